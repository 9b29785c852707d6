"""Other shapes to try. A richer one comes with its promise: what it would gain to first order, once the parameters
that are there already and the nuisances have done what they can."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastdot.inversion.search.balls import Balls
from fastdot.inversion.search.descent import Walk, converged, tuned
from fastdot.inversion.search.fit import MARGIN, Fit, ScanFit
from fastdot.inversion.search.groups import FIELD
from fastdot.unknowns import proposals
from fastdot.unknowns.functions import level
from fastdot.unknowns.shape import Shape

_STIFFER = 0.25  # of the field's scales while a piece is proposed and first fitted, or the field would absorb it
_FIRST_CONTRASTS = np.array([2.5, 1.7])  # of a new piece's μa and μs′, or their inverses
_FAR_LESS = 0.22  # in ln(variance). A false second ball has gained up to 0.17, and a true one 0.29 or more.
_SIMPLER = 10.0  # margins: the promise that a simpler shape is ranked by, since it is quickly tried
_BUMP_HEIGHT, _AT_ONCE = 0.5, 10
_DAMPING = 0.02  # of what is not noise: what a step of length 1 in the shape's own parameters must gain
_BLANK = np.full(2, 0.02)  # in ln μa and ln μs′: what differs less from the background is no piece
_FUNCTIONS = 64  # beyond, steps grow slow, and no shape that light can resolve has needed so many


class Candidate(NamedTuple):
    """A shape for each scan. It starts under the noise of `start`, and must gain so many `margins`."""

    promise: float
    start: Fit
    shapes: list[Shape]
    margins: float


def ranked(fit: Fit, walk: Walk, *, grow: bool) -> Iterator[Candidate]:
    """In the order of their promise. While the fit still descends, only those that promise more than its pace."""
    grow = grow and "shape" in fit.scan.unknown and len(fit.shape.functions) < _FUNCTIONS
    yield from _first_balls(fit, walk) if grow else ()
    offers = [*(_richer(fit) if grow else ()), *(() if fit.pace else simpler(fit))]
    yield from sorted((one for one in offers if not fit.pace or one.promise > fit.pace), key=lambda one: -one.promise)


def _richer(fit: Fit) -> list[Candidate]:
    stiff = fit.each(partial(_stiffer, share=_STIFFER))
    balls = [] if fit.empty and stiff is fit else _new_balls(stiff)  # or they were the first
    return [*balls, *_new_bumps(stiff), *_scattering(fit), *_apart(fit)]


def simpler(fit: Fit) -> Iterator[Candidate]:
    """Without a part, with two pieces as one, or with the background's D in the pieces."""
    if not len(fit.shape.mua):
        return
    blank = np.all([_blank(each) for each in fit.scans], axis=0)
    if blank.any():  # it can only serve to thin another piece, where the two overlap
        yield Candidate(np.inf, fit, [each.shape.without(blank) for each in fit.scans], -np.inf)
    each = (proposals.simpler(each.point.level_set, each.point.placed) for each in fit.scans)
    for shapes in zip(*each, strict=True):
        yield Candidate(_SIMPLER * fit.margin, fit, list(shapes), -0.5)
    if fit.scan.chooses and fit.shape.musp is not None:
        yield Candidate(_SIMPLER * fit.margin, fit, [replace(each.shape, musp=None) for each in fit.scans], 0.0)


def _blank(fit: ScanFit) -> np.ndarray:
    """The pieces that do not differ from the bulk's estimate."""
    shape, step = fit.shape, (fit.estimate.background - fit.linear.place.background)[:, 0] * (not fit.scan.relative)
    musp = None if shape.musp is None else shape.musp / np.exp(step[1])
    return fit.point.level_set.within(replace(shape, mua=shape.mua / np.exp(step[0]), musp=musp), _BLANK)


def _stiffer(fit: ScanFit, share: float) -> ScanFit:
    scales = fit.noise.scales.copy()
    scales[FIELD] *= share
    return fit if np.array_equal(scales, fit.noise.scales) else fit.under(fit.noise.scaled(scales))


def _first_balls(fit: Fit, walk: Walk) -> Iterator[Candidate]:
    """Fitted with no field at all, since what even a stiff one leaves of a large piece does not show where that lies.
    Two take the place of one only if they leave far less."""
    if not fit.empty:
        return
    best, bare = None, tuned(fit.each(partial(_stiffer, share=0.0)))
    for _, _, shapes, margins in _new_balls(bare):
        rival = best.score - _FAR_LESS * fit.count if best else np.inf
        if (trial := converged(bare.at(shapes), walk, rival)).score < rival:
            best, count = trial, margins
    if best:
        start = tuned(best.each(lambda each: each.under(each.noise.scaled(each.noise.revived()))))
        yield Candidate(np.inf, start, [each.shape for each in best.scans], count)


def _new_balls(fit: Fit) -> Iterator[Candidate]:
    """The best ball, however little it promises, unless the model's error could give that. For a start also the
    best two: one alone may settle between two pieces, or leave the field to stand in for the other."""
    balls, kinds = Balls.of(fit), [1] * (fit.shape.musp is None) + [2] * ("scattering" in fit.scan.unknown)
    one, two = (max((balls.best(count, k) for k in kinds), key=lambda choice: choice.promise) for count in (1, 2))
    if one.promise + MARGIN < fit.model_error / 4:
        return
    left = max(fit.structure - one.promise, 0)
    both = fit.empty and fit.scan.mua_inside is None and two.promise - one.promise > fit.margin + left / 3
    for choice in [one, two][: 1 + both]:
        shapes = [each.shape for each in fit.scans]
        if choice.amounts.shape[-1] > 1:
            shapes = [each.point.level_set.scattering(each.point.placed) for each in fit.scans]
        for voxel, amounts in zip(choice.voxels, choice.amounts.swapaxes(0, 1), strict=True):
            shapes = _with_ball(fit, shapes, voxel, amounts)
        yield Candidate(one.promise, fit, shapes, len(choice.voxels))


def _with_ball(fit: Fit, shapes: list[Shape], voxel: int, amounts: np.ndarray) -> list[Shape]:
    """Of a size at which the largest of its amounts[scan, property] makes a usual contrast, or the given one."""
    level_sets, given = [each.point.level_set for each in fit.scans], [each.scan.mua_inside for each in fit.scans]
    plain = np.array([level_set.background(voxel) for level_set in level_sets])
    units = np.maximum(plain[:, 0], [level_set.typical[0] for level_set in level_sets])
    if fit.scan.mua_inside is None:
        volume = max(
            float(np.max(amounts / (_FIRST_CONTRASTS[: amounts.shape[1]] ** np.where(amounts < 0, -1, 1) - 1))), 1e-9
        )
        mua = np.maximum(plain[:, 0] + amounts[:, 0] / volume * units, units / 4)
    else:
        mua = np.array(given)
        volume = max(float(np.max(amounts[:, 0] * units / (mua - plain[:, 0] + 1e-300))), 1e-9)
    ball, first = proposals.ball(level_sets[0], voxel, volume), shapes[0]
    if len(first.mua) and fit.scan.mua_inside is not None and first.musp is None:  # with nothing of their own, one
        voxels, phi, _ = level(level_sets[0].grid, first.functions[first.owners == 0])
        ball[0, 0] -= phi[voxels == voxel].sum()
        return [shape.plus(ball, [0]) for shape in shapes]
    musp = plain[:, 1] * np.clip(1 + amounts[:, -1] / volume, 0.4, 2.5)
    return [shape.with_piece(*own).plus(ball, [len(first.mua)]) for shape, *own in zip(shapes, mua, musp, strict=True)]


def _new_bumps(fit: Fit) -> Iterator[Candidate]:
    """Functions with α = 0 on the pieces' surfaces, which let them bend there; by forward selection."""
    first = fit.scans[0].point
    functions, owners = proposals.bumps(first.level_set, first.placed)
    if not len(functions):
        return
    hessian, gradient = np.eye(len(owners)), np.zeros(len(owners))
    cross = np.zeros((len(fit.x), len(owners)))
    for each, slots in zip(fit.scans, fit.slots, strict=True):
        point, noise = each.point, each.noise
        heights = _BUMP_HEIGHT * point.level_set.heights(point.placed, functions, owners)
        rows = point.derivatives[0].weighted(noise.weighting.sample[0]).rows(heights)
        own, new = np.vsplit(noise.curvature(np.hstack([each.rows, rows]))[:, len(slots) :], [len(slots)])
        cross[slots] += own
        hessian += new
        gradient += heights @ point.derivatives[0].gradient(each.pulls)
    through = np.linalg.solve(fit.hessian + np.diag((fit.precision + _DAMPING * fit.structure) / fit.steps**2), cross)
    hessian, gradient = hessian - cross.T @ through, gradient - fit.gradient @ through
    picks, promises = list[int](), [0.0]
    for _ in range(min(len(fit.shape.functions) + 3, _AT_ONCE)):
        gains = gradient**2 / np.maximum(hessian.diagonal(), 1)
        if gains[best := int(np.argmax(gains))] < max(1.5 * fit.margin, max(promises) / 20):
            break
        picks, promises, column = [*picks, best], [*promises, gains[best]], hessian[best] / hessian[best, best]
        gradient, hessian = gradient - column * gradient[best], hessian - np.outer(column, hessian[best])
    if picks:
        yield Candidate(
            sum(promises), fit, [each.shape.plus(functions[picks], owners[picks]) for each in fit.scans], 1.0
        )


def _scattering(fit: Fit) -> Iterator[Candidate]:
    """With a μs′ for each piece."""
    if "scattering" in fit.scan.unknown and fit.shape.musp is None and not fit.empty:
        points = [e.point.freed(e.point.level_set, e.point.level_set.scattering(e.point.placed)) for e in fit.scans]
        freed = fit.of(ScanFit(each.noise, point) for each, point in zip(fit.scans, points, strict=True))
        if (promise := freed.promise - fit.promise + fit.score - freed.score) > fit.margin / 2:
            yield Candidate(promise, fit, [point.placed.shape for point in points], 0.5)


def _apart(fit: Fit) -> Iterator[Candidate]:
    """With each connected part as a piece of its own."""
    if fit.scan.mua_inside is None and not fit.empty:
        shapes = [proposals.apart(each.point.level_set, each.point.placed) for each in fit.scans]
        if len(shapes[0].mua) > len(fit.shape.mua):
            yield Candidate(0.0, fit, shapes, 1.0)
