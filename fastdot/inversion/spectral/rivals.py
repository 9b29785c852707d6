"""Other shapes for all wavelengths. Each comes as one `Shape` a wavelength, with a first guess of its values there."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastdot.forward.costate import Sensitivity
from fastdot.inversion import growth
from fastdot.inversion.balls import Balls
from fastdot.inversion.fit import Fit
from fastdot.inversion.problem import Problem
from fastdot.inversion.spectral.joint import Joint
from fastdot.unknowns import proposals
from fastdot.unknowns.levelset import Placement
from fastdot.unknowns.shape import Shape

_ALIKE = 0.7  # the cosine between two shapes' shares, above which both descend to the same place
_FIRST_CONTRAST = 2.0  # of a new ball's μa, at the wavelength where it is largest
_FAINTEST = 0.2  # of the background's value: no first guess is lower


class Rival(NamedTuple):
    shapes: list[Shape]
    claim: bool


def own_shapes(problems: Sequence[Problem], fits: Sequence[Fit]) -> Iterator[Rival]:
    """Those that the wavelengths found alone, the simplest first."""
    scatters = any(fit.shape.musp is not None and len(fit.shape.mua) for fit in fits)
    found = [fit.point.placed for fit in fits if fit.point.placed.voxels.size]
    tried: list[Placement] = []
    for placed in sorted(found, key=lambda placed: len(placed.shape.functions)):
        if not any(_alike(placed, other) for other in tried):
            tried.append(placed)
            yield Rival(adopted(problems, fits, placed.shape, scatters), claim=True)


def richer(problems: Sequence[Problem], joint: Joint) -> Iterator[Rival]:
    """What all wavelengths together propose, and then the best that any one of them does of each kind."""
    fits, first, scatters = joint.fits, joint.fits[0], joint.shape.musp is not None
    free = problems[0].job.mua_inside is None
    if free and (shapes := _with_summed_ball(joint)):
        yield Rival(shapes, claim=True)
    for claim in (True, False):
        offers = [
            (offer, index)
            for index, (problem, fit) in enumerate(zip(problems, fits, strict=True))
            if not growth.hopeless(fit, claim=claim)
            for offer in (growth.new_balls(fit, problem.job.mua_inside) if claim else growth.new_bumps(fit))
        ]
        if offers:
            offer, index = max(offers, key=lambda both: both[0].gain)
            shapes = adopted(problems, fits, offer.shape, scatters)
            shapes[index] = offer.shape
            yield Rival(shapes, claim)
    if free and first.point.placed.voxels.size:
        apart = [proposals.apart(fit.models.level_set, fit.point.placed) for fit in fits]
        if len(apart[0].mua) > len(joint.shape.mua):
            yield Rival(apart, claim=False)


def simpler(joint: Joint) -> Iterator[Rival]:
    """Without a part, or with two pieces as one. That hangs on the functions alone, so all wavelengths agree."""
    each = (proposals.simpler(fit.models.level_set, fit.point.placed) for fit in joint.fits)
    return (Rival(list(shapes), claim=True) for shapes in zip(*each, strict=True))


def other_scattering(joint: Joint) -> Rival:
    """With a μs′ for each piece at each wavelength if it has none, and else without."""
    if joint.shape.musp is None:
        return Rival([fit.models.level_set.scattering(fit.point.placed) for fit in joint.fits], claim=True)
    return Rival([replace(fit.shape, musp=None, follows=True) for fit in joint.fits], claim=True)


def adopted(problems: Sequence[Problem], fits: Sequence[Fit], shape: Shape, scatters: bool) -> list[Shape]:
    """The shape at each wavelength, with the values that come nearest to the image of the fit there."""
    placed, shapes = fits[0].models.level_set.place(shape), []
    shares, follows = placed.weights, not scatters and any(fit.shape.follows for fit in fits)
    ridge = 1e-6 * np.eye(len(shares))  # for a piece that covers nothing
    for problem, fit in zip(problems, fits, strict=True):
        level_set, values = fit.models.level_set, []
        tissue, plain = level_set.tissue(fit.point.placed), level_set.background(placed.voxels)
        images = np.array([np.ravel(image)[placed.voxels] for image in (tissue.mua, tissue.musp)])
        changes = images / np.maximum(level_set.relief(placed.voxels), 1e-9) - plain
        for change, background, typical in zip(changes, plain, level_set.typical, strict=True):
            around = (shares @ background + 1e-6 * typical) / (shares.sum(axis=1) + 1e-6)
            more = np.linalg.solve(shares @ shares.T + ridge, shares @ change)
            values.append(np.maximum(around + more, _FAINTEST * typical))
        mua = values[0] if (given := problem.job.mua_inside) is None else np.full(len(shares), given)
        shapes.append(replace(shape, mua=mua, musp=values[1] if scatters else None, follows=follows))
    return shapes


def _alike(one: Placement, other: Placement) -> bool:
    if (len(one.shape.functions), len(one.shape.mua)) != (len(other.shape.functions), len(other.shape.mua)):
        return False
    _, here, there = np.intersect1d(one.voxels, other.voxels, assume_unique=True, return_indices=True)
    cosines = one.shares[:, here] @ other.shares[:, there].T
    cosines /= np.outer(*(np.linalg.norm(each.shares, axis=1) + 1e-9 for each in (one, other)))
    return bool(cosines.max(axis=1).min() > _ALIKE)


def _with_summed_ball(joint: Joint) -> list[Shape] | None:
    """A ball where the wavelengths' first-order gains have the largest sum, though each alone may be too small."""
    fits, placed = joint.fits, joint.fits[0].point.placed
    balls = [Balls.best(fit, fit.temperature(), scatters=False) for fit in fits]
    voxels = np.setdiff1d(np.concatenate([each.voxels for each in balls]), placed.voxels)
    if not voxels.size:
        return None
    gains, amounts = np.zeros(len(voxels)), []
    for fit, each in zip(fits, balls, strict=True):
        level_set = fit.models.level_set
        sensitivity = Sensitivity(fit.point.response, voxels, fit.frame.sample[0])
        doubling = np.maximum(level_set.background(voxels)[0], level_set.typical[0]) * level_set.relief(voxels)[0]
        doubling *= each.volume / level_set.grid.voxel_volume
        gradient = sensitivity.gradient(fit.pulls) * doubling
        rows = sensitivity.site_rows(np.arange(len(voxels))) * doubling
        step = -gradient / (fit.noise.curvature(rows).diagonal() + fit.temperature())
        gains -= step * gradient
        amounts.append(step * each.volume)
    best = int(np.argmax(gains))
    if gains[best] - len(fits) < 2 * growth.WORTH * joint.temperature():  # noise alone gains 1 for each wavelength
        return None
    voxel, own = voxels[best], np.array(amounts)[:, best]
    volume = max(own.max() / (_FIRST_CONTRAST - 1), own.min() / (1 / _FIRST_CONTRAST - 1))
    ball, shapes = proposals.ball(fits[0].models.level_set, voxel, volume), []
    for fit, amount in zip(fits, own, strict=True):
        level_set, shape = fit.models.level_set, fit.shape
        mua, musp = level_set.background(voxel)
        mua = max(mua + max(mua, level_set.typical[0]) * amount / volume, _FAINTEST * level_set.typical[0])
        shapes.append(shape.with_piece(mua, musp).plus(ball, [len(shape.mua)]))
    return shapes
