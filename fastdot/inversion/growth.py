"""New functions for the level set, where the sensitivity best matches the residual.

There are two kinds. A *ball* opens a new piece, or a hole, at one of the survey's voxels. A *bump* sits
on the present surface with α = 0, and lets it bend there. Candidates are taken one at a time by what
they would gain, once the parameters that are there already have done what they can.
"""

import math
from typing import NamedTuple

import numpy as np

from fastdot.inversion.objective import Point
from fastdot.inversion.sensitivity import Sensitivity
from fastdot.levelset import BALL, LEVEL, LevelSet, Shape
from fastdot.problem import Medium

_SURVEY = 1800  # voxels at which a ball is tried
_BALL_SITES, _BUMP_SITES = 64, 40
_BUMP_RADII = (1.7, 1.0, 0.6)  # in radii of a ball of the inclusion's volume
_BUMP_HEIGHT = 0.5
_LARGEST_BALL = 0.3  # radius, in longest sides
_SMALLEST_BALL = 1.2  # radius, in voxels
_ROUNDING = 1e-7  # a misfit that leaves nothing to explain
_DAMPING = 0.02  # a step of length 1 is worth taking if it gains this share of the cost
_FIRST_CONTRAST = 2.5
_WORTH = 0.05  # of the best candidate's gain


class Proposal(NamedTuple):
    """Parameters with more functions, the fall of the cost that those promise, and whether any is a ball.

    `left` is the share of the cost that the old parameters alone would leave.
    """

    x: np.ndarray
    gain: float
    opens: bool
    left: float


def survey(medium: Medium) -> np.ndarray:
    """An even lattice of voxels throughout the tissue."""
    grid, inside = medium.grid, medium.inside
    pitch = (np.count_nonzero(inside) * grid.voxel_volume / _SURVEY) ** (1 / grid.ndim)
    counts = np.clip(np.round(grid.sides / pitch), 1, grid.shape).astype(int)
    lines = [
        ((np.arange(count) + 0.5) * size / count).astype(int) for count, size in zip(counts, grid.shape, strict=True)
    ]
    voxels = np.ravel_multi_index(np.ix_(*lines), grid.shape).ravel()
    voxels = voxels[inside.ravel()[voxels]]
    return voxels if voxels.size else np.flatnonzero(inside)[:1]


def propose(point: Point, sites: np.ndarray, most: int, ball_worth: float, *, bumps: bool = True) -> Proposal | None:
    """Up to `most` new functions. One may be a ball at one of the `sites`, if it promises `ball_worth`."""
    level_set, shape = point.objective.level_set, point.shape
    if point.misfit < _ROUNDING:
        return None
    shapes = _bumps(level_set, shape) if bumps else np.empty((0, level_set.width))
    moving = level_set.moving(shape)
    sensitivity = point.sensitivity(np.r_[shape.voxels[moving], sites])
    own = level_set.derivatives(shape, moving, np.float32) * level_set.scales(point.x)[:, None].astype(np.float32)
    columns = np.vstack([own, _BUMP_HEIGHT * level_set.heights(shapes, shape, moving)])
    pulls = sensitivity.gradient(point.residuals)
    balls = _Balls.best(point, sensitivity, sites, pulls[len(moving) :], len(moving))
    rows = np.hstack([sensitivity.rows(columns), sensitivity.voxel_rows(balls.places) * balls.largest])
    gradient = np.r_[columns @ pulls[: len(moving)], pulls[balls.places] * balls.largest]
    rows, gradient, gained = _beyond_own(rows, gradient, len(own), damping := _DAMPING * point.cost)
    left = max(1 - gained / point.cost, 0.1)
    smallest = _SMALLEST_BALL * max(level_set.grid.spacing) / (_LARGEST_BALL * level_set.unit)
    least = smallest**level_set.grid.ndim / 2 if shape.voxels.size else 0.0
    if not (picks := _select(rows, gradient, len(shapes), damping, most, least, ball_worth * left)):
        return None
    functions, mua_inside = [shape.functions], shape.mua_inside
    for column, amount, _ in picks:
        if (k := column - len(shapes)) < 0:
            functions.append(shapes[column])
        else:
            functions.append(_ball(level_set, balls.sites[k], amount, balls.phi[k]))
            mua_inside = balls.mua_inside[k]
    x = level_set.join(np.vstack(functions), mua_inside)
    return Proposal(x, sum(pick[2] for pick in picks), any(pick[0] >= len(shapes) for pick in picks), left)


class _Balls(NamedTuple):
    """Candidates: their voxels, those voxels' places in the sensitivity, φ there, and the absorption to use.

    `largest` is the absorption that the largest ball would add, or as a hole take away, summed over voxels.
    """

    sites: np.ndarray
    places: np.ndarray
    phi: np.ndarray
    mua_inside: np.ndarray
    largest: np.ndarray

    @classmethod
    def best(cls, point: Point, sensitivity: Sensitivity, sites: np.ndarray, pulls: np.ndarray, first: int) -> "_Balls":
        """The sites whose sensitivity, taken alone, best matches the residual."""
        level_set, shape, grid = point.objective.level_set, point.shape, point.objective.level_set.grid
        phi, background = level_set.phi(shape.functions)[sites], level_set.background[sites]
        mua_inside = np.full(len(sites), shape.mua_inside)
        if level_set.fitted and not shape.voxels.size:  # the first may go whichever way helps
            mua_inside = np.maximum(background, 1e-4) * _FIRST_CONTRAST ** np.where(pulls < 0, 1, -1)
        voxels = _volume(_LARGEST_BALL * level_set.unit, grid.ndim) / grid.voxel_volume
        largest = (mua_inside - background) * np.where(phi > LEVEL, -voxels, voxels)
        norms = sensitivity.squared_norms(slice(first, None)) * largest**2 + _DAMPING * point.cost
        best = np.argsort(pulls * largest / np.sqrt(norms))[: 3 * _BALL_SITES]
        best = best[spread(level_set.coordinates(sites[best]), _BALL_SITES)]
        return cls(sites[best], first + best, phi[best], mua_inside[best], largest[best])


def _beyond_own(
    rows: np.ndarray, gradient: np.ndarray, own: int, damping: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The candidates' columns and gradient, after a damped fit of the first `own` columns; and that fit's gain."""
    present, candidates = rows[:, :own], rows[:, own:]
    inverse = np.linalg.inv(present.T @ present + damping * np.eye(own))
    weights = inverse @ (present.T @ candidates)
    beyond = np.vstack([candidates - present @ weights, np.sqrt(damping) * weights])
    return beyond, gradient[own:] - gradient[:own] @ weights, float(gradient[:own] @ inverse @ gradient[:own])


def _select(
    rows: np.ndarray, gradient: np.ndarray, bumps: int, damping: float, most: int, least: float, worth: float
) -> list[tuple[int, float, float]]:
    """Forward selection: each pick's column, its amount and its gain.

    The columns after the `bumps` are balls. One of them may be picked, if its amount is above `least` and
    its gain above `worth`.
    """
    norms, picks = np.einsum("ij,ij->j", rows, rows) + damping, list[tuple[int, float, float]]()
    free, factors = np.ones(len(norms), dtype=bool), np.empty((0, len(norms)))
    while len(picks) < most and free.any():
        amounts = -gradient / np.maximum(norms, damping)
        gains = -gradient * amounts * free
        gains[bumps:] *= (amounts[bumps:] > least) & (gains[bumps:] > worth)
        best = int(np.argmax(gains))
        if not gains[best] > _WORTH * (picks[0][2] if picks else 0):
            break
        picks.append((best, amounts[best], gains[best]))
        factor = (rows[:, best] @ rows - factors[:, best] @ factors) / np.sqrt(norms[best])
        gradient = gradient - factor * gradient[best] / np.sqrt(norms[best])
        norms, factors = norms - factor**2, np.vstack([factors, factor])
        free[best if best < bumps else slice(bumps, None)] = False
    return picks


def _ball(level_set: LevelSet, site: int, amount: float, phi: float) -> np.ndarray:
    """A function that turns this share of the largest ball from outside to inside, or the reverse."""
    grid = level_set.grid
    radius = max(_LARGEST_BALL * min(amount, 1) ** (1 / grid.ndim), _SMALLEST_BALL * max(grid.spacing) / level_set.unit)
    return np.r_[1 - phi if phi <= LEVEL else -(phi + 0.7), BALL / radius, level_set.coordinates(site)]


def _bumps(level_set: LevelSet, shape: Shape) -> np.ndarray:
    """Functions of a few sizes, spread evenly over the surface."""
    grid = level_set.grid
    band = shape.voxels[shape.slope > 0.3 * shape.slope.max(initial=0)]
    if not band.size:
        return np.empty((0, level_set.width))
    points = level_set.coordinates(band[:: max(1, len(band) // 2000)])
    chosen = points[spread(points, _BUMP_SITES)]
    size = _radius(shape.share.sum() * grid.voxel_volume, grid.ndim)
    radii = np.unique(np.maximum(np.multiply(_BUMP_RADII, size), 3 * max(grid.spacing))) / level_set.unit
    return np.array([[0.0, 1 / radius, *centre] for radius in radii for centre in chosen])


def spread(points: np.ndarray, count: int) -> list[int]:
    """Up to `count` of the points, each the farthest from those before it."""
    chosen, gaps = [], np.full(len(points), np.inf)
    for _ in range(min(count, len(points))):
        chosen.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    return chosen


def _volume(radius: float, ndim: int) -> float:
    return math.pi * radius**ndim * (4 / 3 if ndim == 3 else 1)


def _radius(volume: float, ndim: int) -> float:
    return float((volume / _volume(1, ndim)) ** (1 / ndim))
