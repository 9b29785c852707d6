"""Other fits to try. Each comes with its promise: what it would gain to first order, once the parameters that are there
already and the nuisances have done what they can."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastdot.inversion.search.balls import Balls, Choice
from fastdot.inversion.search.descent import Walk, converged, current
from fastdot.inversion.search.fit import NOT_NOISE, Fit, ScanFit
from fastdot.inversion.search.groups import FIELD
from fastdot.unknowns import proposals
from fastdot.unknowns.functions import level
from fastdot.unknowns.shape import Shape

_STIFFER = 0.25  # of the field's scales while a piece is proposed and first fitted, or the field would absorb it
_FIRST_CONTRASTS = np.array([2.5, 1.7])  # of a new piece's μa and μs′, or their inverses
_SIMPLER = 10.0  # margins: the promise that a simpler shape is ranked by, since it is quickly tried
_KEPT = 0.8  # of the margin that a new part must gain: what it must still be worth later, or it goes
_ALIKE = 0.3  # of what is not noise: a ball that also scatters must promise so much more, since it is slow to fit
_BUMP_HEIGHT, _AT_ONCE = 0.5, 10
_BLANK = np.full(2, 0.02)  # in ln μa and ln μs′: what differs less from the background is no piece
_FAINT = np.array([0.35, 0.2])  # and what a field could be
_FUNCTIONS = 64  # beyond, steps grow slow, and no shape that light can resolve has needed so many


class Candidate(NamedTuple):
    """From its `start` it must gain this `lead` over the fit. A simpler one may lose a little."""

    name: str
    promise: float
    lead: float
    start: Callable[[], Fit]


def ranked(fit: Fit, walk: Walk, grow: bool) -> Iterator[Candidate]:
    offers = list(_further(fit))
    promise = min([_SIMPLER * fit.margin, *(one.promise for one in offers)])  # a fit is judged once it is at rest
    offers += [*_without_blanks(fit), *simpler(fit, promise)]
    yield from _by_promise([*offers, *(richer(fit, walk) if grow else ())])


def richer(fit: Fit, walk: Walk) -> list[Candidate]:
    if len(fit.shape.functions) >= _FUNCTIONS:
        return []
    stiff = fit.each(_stiffer)
    offers = [*new_ball(stiff, walk), *_new_bumps(stiff), *_scattering(stiff), *_apart(fit)]
    return _by_promise([one for one in offers if one.promise + fit.margin > one.lead / 4])


def _by_promise(offers: list[Candidate]) -> list[Candidate]:
    return sorted(offers, key=lambda one: -one.promise)


def is_faint(fit: Fit) -> bool:
    """Whether more than noise is left beside a piece whose contrast heterogeneous tissue could have."""
    faint = np.all([each.point.level_set.within(each.shape, _FAINT) for each in fit.scans], axis=0)
    return bool(faint.any() and fit.structure > NOT_NOISE * fit.count)


def _at(fit: Fit, shapes: Sequence[Shape]) -> Fit:
    return replace(fit.at(shapes), radius=1.0)


def _further(fit: Fit) -> Iterator[Candidate]:
    """The same shape, after more steps."""
    lead = (fit.precision + fit.model_error / 4) * fit.lead / fit.margin
    if not fit.empty and (promise := fit.gradient @ np.linalg.solve(fit.damped, fit.gradient)) > lead:
        yield Candidate("more steps", promise, lead, lambda: fit)


def simpler(fit: Fit, promise: float) -> Iterator[Candidate]:
    """Without a part, with two pieces as one, or with the background's D in the pieces."""

    def without(shapes: Sequence[Shape]) -> Fit:
        """With the nuisances that could take its place, unless it is the one piece in a background with no field."""
        rivals = len(fit.shape.mua) > 1 or any(each.has_field for each in fit.scans)
        return _at(fit, shapes).each(ScanFit.recalled) if rivals else _at(fit, shapes)

    if not len(fit.shape.mua):
        return
    for shapes in zip(*(proposals.simpler(e.point.level_set, e.point.placed) for e in fit.scans), strict=True):
        yield Candidate("fewer parts", promise, -_KEPT * fit.margin, partial(without, shapes))
    if fit.scan.chooses and fit.shape.musp is not None:
        yield Candidate(
            "no scattering",
            promise,
            -fit.margin / 4,
            partial(_at, fit, [replace(e.shape, musp=None) for e in fit.scans]),
        )


def _without_blanks(fit: Fit) -> Iterator[Candidate]:
    """A piece that is like the bulk's estimate can only serve to thin another, where the two overlap."""

    def blank(each: ScanFit) -> np.ndarray:
        shape = each.shape
        factors = np.exp((each.estimate.background - each.linear.place.background)[:, 0] * (not each.scan.relative))
        musp = None if shape.musp is None else shape.musp / factors[1]
        return each.point.level_set.within(replace(shape, mua=shape.mua / factors[0], musp=musp), _BLANK)

    if (blanks := np.all([blank(each) for each in fit.scans], axis=0)).any():
        shapes = [each.shape.without(blanks) for each in fit.scans]
        yield Candidate("no blank piece", np.inf, -np.inf, partial(_at, fit, shapes))


def _stiffer(fit: ScanFit) -> ScanFit:
    scales = fit.noise.scales.copy()
    scales[FIELD] *= _STIFFER
    return fit.under(fit.noise.scaled(scales)) if fit.has_field else fit


def new_ball(fit: Fit, walk: Walk) -> Iterator[Candidate]:
    """The best one, however little it promises. A first one may settle in the gap between two pieces, with the
    opposite contrast: so if two promise far more, they take its place once they prove as much."""
    balls, kinds = Balls.of(fit), [1] * (fit.shape.musp is None) + [2] * ("scattering" in fit.scan.unknown)

    def best(count: int) -> Choice:
        plain, both = (balls.best(count, kinds[k]) for k in (0, -1))
        return both if both.promise > plain.promise + _ALIKE * fit.structure else plain

    def start() -> Fit:
        first = _with_balls(fit, one)
        if not fit.empty or fit.scan.mua_inside is not None:
            return first
        if (two := best(2)).promise - one.promise < fit.margin + max(fit.structure - one.promise, 0) / 3:
            return first
        first = converged(first, walk)
        rival = first.score - max(first.margin, first.far_less)
        both = converged(_with_balls(fit, two), walk.unless(is_faint), rival)
        return both if both.score < rival and not is_faint(both) else first.each(current)

    if np.isfinite((one := best(1)).promise):
        yield Candidate("a ball", one.promise, fit.lead, start)


def _with_balls(fit: Fit, choice: Choice) -> Fit:
    scatters = choice.amounts.shape[-1] > 1
    shapes = [each.point.level_set.scattering(each.point.placed) if scatters else each.shape for each in fit.scans]
    for voxel, amounts in zip(choice.voxels, choice.amounts, strict=True):
        shapes = _with_ball(fit, shapes, voxel, amounts)
    return _at(fit, shapes)


def _with_ball(fit: Fit, shapes: list[Shape], voxel: int, amounts: np.ndarray) -> list[Shape]:
    """Of a size at which the largest of its amounts[scan, property] makes a usual contrast, or the given one."""
    level_sets, given = [each.point.level_set for each in fit.scans], [each.scan.mua_inside for each in fit.scans]
    plain = np.array([level_set.background(voxel) for level_set in level_sets])
    units = np.maximum(plain[:, 0], [level_set.typical[0] for level_set in level_sets])
    if fit.scan.mua_inside is None:
        changes = _FIRST_CONTRASTS[: amounts.shape[1]] ** np.where(amounts < 0, -1, 1) - 1
        volume = max(float(np.max(amounts / changes)), 1e-9)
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
    through = np.linalg.solve(fit.damped, cross)
    hessian, gradient = hessian - cross.T @ through, gradient - fit.gradient @ through
    picks, promises = list[int](), [0.0]
    for _ in range(min(len(fit.shape.functions) + 3, _AT_ONCE)):
        gains = gradient**2 / np.maximum(hessian.diagonal(), 1)
        if gains[best := int(np.argmax(gains))] < max(1.5 * fit.margin, max(promises) / 20):
            break
        picks, promises, column = [*picks, best], [*promises, gains[best]], hessian[best] / hessian[best, best]
        gradient, hessian = gradient - column * gradient[best], hessian - np.outer(column, hessian[best])
    if sum(promises) > fit.lead:
        shapes = [each.shape.plus(functions[picks], owners[picks]) for each in fit.scans]
        yield Candidate("bumps", sum(promises), fit.lead, partial(_at, fit, shapes))


def _scattering(fit: Fit) -> Iterator[Candidate]:
    """With a μs′ for each piece."""
    if "scattering" in fit.scan.unknown and fit.shape.musp is None and not fit.empty:
        points = [e.point.freed(e.point.level_set, e.point.level_set.scattering(e.point.placed)) for e in fit.scans]
        freed = fit.of(ScanFit(each.noise, point) for each, point in zip(fit.scans, points, strict=True))
        if (promise := freed.promise - fit.promise + fit.score - freed.score) > 0:
            yield Candidate(
                "scattering", promise, fit.lead / 2, partial(_at, fit, [point.placed.shape for point in points])
            )


def _apart(fit: Fit) -> Iterator[Candidate]:
    """With each connected part as a piece of its own."""
    if fit.scan.mua_inside is None and not fit.empty:
        shapes = [proposals.apart(each.point.level_set, each.point.placed) for each in fit.scans]
        if len(shapes[0].mua) > len(fit.shape.mua):
            yield Candidate("parts apart", 0.0, fit.lead, partial(_at, fit, shapes))
