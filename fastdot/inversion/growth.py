"""New functions for the level set, where the sensitivity best matches the residual.

There are two kinds. A *ball* opens a new piece, or a hole, at one of the survey's voxels. A *bump* sits
on the present surface with α = 0, and lets it bend there. Candidates are taken one at a time by what
they would gain, once the parameters that are there already have done what they can.
"""

import math
from typing import NamedTuple

import numpy as np

from fastdot.inversion.objective import Point
from fastdot.levelset import BALL, LEVEL, LevelSet, Shape
from fastdot.problem import Medium

_SURVEY = 1800  # voxels at which a ball is tried
_BUMP_SITES = 40
_BUMP_RADII = (1.7, 1.0, 0.6)  # in radii of a ball of the inclusion's volume
_BUMP_HEIGHT = 0.5
_LARGEST_BALL = 0.3  # radius, in longest sides
_SMALLEST_BALL = 1.2  # radius, in voxels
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


def propose(point: Point, sites: np.ndarray, most: int, *, balls: bool = True, bumps: bool = True) -> Proposal | None:
    """Up to `most` new functions, of which at most one is a ball at one of the `sites`."""
    level_set, shape = point.objective.level_set, point.shape
    shapes = _bumps(level_set, shape) if bumps else np.empty((0, level_set.width))
    rows, gradient, own = _linearized(point, shapes, sites if balls else sites[:0])
    rows, gradient, gained = _beyond_own(rows, gradient, own, damping := _DAMPING * point.cost)
    phi = level_set.phi(shape.functions)[sites] if balls else np.zeros(0)
    contrasts = _contrasts(level_set, shape, sites, gradient[len(shapes) :]) if balls else np.zeros(0)
    # A ball's column is for a unit of absorption in one voxel; it can only add a piece, or cut a hole.
    signs = np.r_[np.zeros(len(shapes)), np.sign(contrasts) * np.where(phi > LEVEL, -1, 1)]
    largest = _volume(_LARGEST_BALL * level_set.unit, level_set.grid.ndim) / level_set.grid.voxel_volume
    reach = np.r_[np.full(len(shapes), _BUMP_HEIGHT), abs(contrasts) * largest]
    smallest = _volume(_SMALLEST_BALL * max(level_set.grid.spacing), level_set.grid.ndim) / level_set.grid.voxel_volume
    picks = _select(
        rows * reach, gradient * reach, signs, damping, most, smallest / largest / 2 * bool(shape.voxels.size)
    )
    if not picks:
        return None
    functions, mua_inside = [shape.functions], shape.mua_inside
    for column, amount, _ in picks:
        if (site := column - len(shapes)) < 0:
            functions.append(shapes[column][None])
        else:
            functions.append(_ball(level_set, sites[site], min(abs(amount), 1) * largest, phi[site]))
            if not shape.voxels.size:
                mua_inside = contrasts[site] + level_set.background[sites[site]]
    opens = any(column >= len(shapes) for column, _, _ in picks)
    x = level_set.join(np.vstack(functions), mua_inside)
    return Proposal(x, sum(pick[2] for pick in picks), opens, max(1 - gained / point.cost, 0.1))


def _linearized(point: Point, bumps: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Rows of J and Jᵀr: for the scaled parameters (their number comes third), the bumps, and the sites."""
    level_set, shape = point.objective.level_set, point.shape
    moving = level_set.moving(shape)
    sensitivity = point.sensitivity(np.r_[shape.voxels[moving], sites])
    scales = level_set.scales(point.x)[:, None]

    def columns(run: slice, precision: type) -> np.ndarray:
        own = level_set.derivatives(shape, moving[run], precision)
        own *= scales
        return np.vstack([own, level_set.heights(bumps, shape, moving[run], precision)])

    parts = [sensitivity.linearize(point.residuals, columns, slice(len(moving)))]
    if sites.size:
        parts.append(sensitivity.linearize(point.residuals, None, slice(len(moving), None)))
    return np.hstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts]), len(scales)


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
    rows: np.ndarray, gradient: np.ndarray, signs: np.ndarray, damping: float, most: int, least: float
) -> list[tuple[int, float, float]]:
    """Forward selection: each pick's column, its amount and its gain. A signed column needs an amount above `least`."""
    norms, picks = np.einsum("ij,ij->j", rows, rows) + damping, list[tuple[int, float, float]]()
    free, factors = np.ones(len(norms), dtype=bool), np.empty((0, len(norms)))
    while len(picks) < most and free.any():
        gains = np.where(
            free & ((signs == 0) | (-signs * gradient > least * norms)), gradient**2 / np.maximum(norms, damping), 0
        )
        best = int(np.argmax(gains))
        if not gains[best] > _WORTH * (picks[0][2] if picks else 0):
            break
        picks.append((best, -gradient[best] / norms[best], gains[best]))
        factor = (rows[:, best] @ rows - factors[:, best] @ factors) / np.sqrt(norms[best])
        gradient = gradient - factor * gradient[best] / np.sqrt(norms[best])
        norms, factors = norms - factor**2, np.vstack([factors, factor])
        free[best] = False
        if signs[best]:
            free &= signs == 0
    return picks


def _contrasts(level_set: LevelSet, shape: Shape, sites: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """mua_inside − μa at each site. Before there is a shape, a fitted one may go whichever way helps."""
    background = level_set.background[sites]
    if level_set.fitted and not shape.voxels.size:
        return np.maximum(background, 1e-4) * _FIRST_CONTRAST ** np.where(gradient < 0, 1, -1) - background
    return shape.mua_inside - background


def _ball(level_set: LevelSet, site: int, voxels: float, phi: float) -> np.ndarray:
    """A function that turns about so many voxels around a site from outside to inside, or the reverse."""
    grid = level_set.grid
    radius = max(_radius(voxels * grid.voxel_volume, grid.ndim), _SMALLEST_BALL * max(grid.spacing))
    alpha = 1 - phi if phi <= LEVEL else -(phi + 0.7)
    return np.r_[alpha, BALL * level_set.unit / radius, level_set.coordinates(site)][None]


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
