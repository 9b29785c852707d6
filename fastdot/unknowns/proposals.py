"""Other shapes to try: with a new ball or bumps, without a part, or with parts joined or set apart."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from fastdot.problem import Medium
from fastdot.unknowns.functions import coordinates
from fastdot.unknowns.levelset import LevelSet, Placement
from fastdot.unknowns.shape import BALL, Shape

_SURVEY = 1800  # voxels at which a ball is tried
_BUMP_PLACES = 40
_BUMP_RADII = (1.7, 1.0, 0.6)  # in radii of a ball of the piece's volume
_LARGEST_BALL = 0.3  # radius, in longest sides
_SMALLEST_BALL = 1.2  # radius, in voxels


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


def spread(points: np.ndarray, count: int) -> list[int]:
    """Up to `count` of the points, each the farthest from those before it."""
    chosen, gaps = [], np.full(len(points), np.inf)
    for _ in range(min(count, len(points))):
        chosen.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    return chosen


def volume_of(radius: float, ndim: int) -> float:
    return math.pi * radius**ndim * (4 / 3 if ndim == 3 else 1)


def radius_of(volume: float, ndim: int) -> float:
    return float((volume / volume_of(1, ndim)) ** (1 / ndim))


def ball(level_set: LevelSet, voxel: int, volume: float, height: float = 1.0) -> np.ndarray:
    """A function that alone would enclose about this volume in mm³."""
    grid, unit = level_set.grid, level_set.unit
    radius = max(min(radius_of(volume, grid.ndim), _LARGEST_BALL * unit), _SMALLEST_BALL * max(grid.spacing))
    return Shape.round(np.r_[height, BALL * unit / radius, coordinates(grid, voxel)][None], 0).functions


def bumps(level_set: LevelSet, placed: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Functions with α = 0 of a few sizes, spread evenly over the pieces' surfaces; and their owners."""
    grid, rows, owners = level_set.grid, [], []
    edge = np.flatnonzero(abs(placed.share - 0.5) < 0.45)
    edge = edge[:: max(1, len(edge) // 2000)]
    points = coordinates(grid, placed.voxels[edge])
    for k in spread(points, _BUMP_PLACES):
        owner = np.argmax(placed.shares[:, edge[k]])
        size = radius_of(placed.shares[owner].sum() * grid.voxel_volume, grid.ndim)
        for radius in np.unique(np.maximum(np.multiply(_BUMP_RADII, size), 3 * max(grid.spacing))):
            rows.append([0.0, level_set.unit / radius, *points[k]])
            owners.append(owner)
    return Shape.round(np.reshape(rows, (-1, grid.ndim + 2)), 0).functions, np.array(owners, int)


def simpler(level_set: LevelSet, placed: Placement) -> Iterator[Shape]:
    """The shape without each connected part, the smallest first; and with each two pieces that touch as one.

    Where pieces overlap they mix, and those that stay keep the values of the mixture.
    """
    shape, total = placed.shape, np.maximum(placed.weights.sum(axis=0), 1e-300)

    def mixed(values: np.ndarray) -> np.ndarray:
        changes = placed.shares * (values @ placed.weights / total - values[:, None])
        return np.asarray(values + changes.sum(axis=1) / (placed.shares.sum(axis=1) + 1e-9))

    if level_set.fitted:
        shape = replace(shape, mua=mixed(shape.mua), musp=None if shape.musp is None else mixed(shape.musp))
    for members in _parts(level_set, placed):
        yield shape.owned(np.where(members, -1, shape.owners))
    sizes = placed.shares.sum(axis=1)
    for larger, smaller in combinations(np.argsort(-sizes), 2):
        if placed.shares[larger] @ placed.shares[smaller] > 0:
            yield shape.owned(np.where(shape.owners == smaller, larger, shape.owners))


def apart(level_set: LevelSet, placed: Placement) -> Shape:
    """The shape with each connected part as a piece of its own."""
    shape, parts = placed.shape, np.array(_parts(level_set, placed))
    former = shape.owners[parts.argmax(axis=1)]
    musp = None if shape.musp is None else shape.musp[former]
    return replace(shape, owners=parts.argmax(axis=0), mua=shape.mua[former], musp=musp, classic=False)


def rounded(level_set: LevelSet, shape: Shape) -> np.ndarray:
    """Rows (α, β, χ) for the paper's level set. It has no stretch, so each piece gets bumps to make up for it."""
    grid, rows = level_set.grid, shape.functions[:, : 2 + shape.ndim]
    added, _ = bumps(level_set, level_set.place(shape))
    sizes = len(_BUMP_RADII)
    return np.vstack([rows, added[1::sizes][: 2 * grid.ndim * len(shape.mua), : 2 + grid.ndim]])


def _parts(level_set: LevelSet, placed: Placement) -> list[np.ndarray]:
    """For each connected part of each piece, the smallest first, which functions lie nearest to it."""
    from scipy import ndimage, spatial

    grid, shape, parts = level_set.grid, placed.shape, []
    for piece, cover in enumerate(placed.covers):
        own, voxels = shape.owners == piece, cover.voxels[cover.share > 0.5]
        image = np.zeros(grid.size, bool)
        image[voxels] = True
        labels = ndimage.label(image.reshape(grid.shape), np.ones((3,) * grid.ndim))[0].ravel()[voxels]
        nearest = labels[spatial.KDTree(coordinates(grid, voxels)).query(shape.centres)[1]] if voxels.size else 0 * own
        parts += [(np.count_nonzero(labels == label), own & (nearest == label)) for label in np.unique(nearest[own])]
    return [members for _, members in sorted(parts, key=lambda part: part[0])]
