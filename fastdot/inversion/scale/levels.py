"""Rough versions of a large problem, on which most of the fit is done: a coarser grid, and fewer optodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastdot.forward.model import alike
from fastdot.forward.surface import Surface
from fastdot.inversion.comparison import usable
from fastdot.problem import Grid, Measurements, Medium
from fastdot.unknowns.proposals import spread

_COARSE_VOXELS = {2: 128**2, 3: 32**3}
RESOLVING = 2.0  # mm: on voxels up to this size, a fit's derivatives are good enough for any finer grid
_WORTH = 2.5  # a rough version must be smaller by this factor
_FEW_OPTODES = 48  # a side
_FEW_FREQUENCIES = 4
_ENOUGH_PAIRS = 1500  # of those that remain must have been measured


@dataclass(frozen=True)
class Level:
    medium: Medium
    data: Measurements
    reference: Measurements | None

    @property
    def has_sigma(self) -> bool:
        return any(scan is not None and scan.sigma is not None for scan in (self.data, self.reference))


def working_level(fine: Level) -> Level:
    """The problem on the grid that it is fitted on: its own, unless that is far finer than light can resolve."""
    medium = coarsened(fine.medium, RESOLVING)
    return fine if medium is fine.medium else Level(medium, fine.data, fine.reference)


def rough_level(fine: Level, *, thin: bool) -> Level | None:
    """None if the problem is small already."""
    medium, scans = coarsened(fine.medium), (fine.data, fine.reference)
    if thin and (kept := _few_optodes(fine)):
        return Level(medium, _thinned(fine.data, *kept), fine.reference and _thinned(fine.reference, *kept))
    return None if medium is fine.medium else Level(medium, *scans)


def coarse_grid(medium: Medium, widest: float = np.inf) -> Grid:
    """The same box with fewer voxels, none of them wider than this. It is the medium's own if that saves too little."""
    grid, count = medium.grid, np.count_nonzero(medium.inside)
    step = min((count * grid.voxel_volume / _COARSE_VOXELS[grid.ndim]) ** (1 / grid.ndim), widest)
    shape = np.clip(np.round(grid.sides / step), np.minimum(grid.shape, 8), grid.shape).astype(int)
    return grid if step**grid.ndim < _WORTH * grid.voxel_volume else Grid(shape, grid.sides / shape, grid.origin)


def coarsened(medium: Medium, widest: float = np.inf) -> Medium:
    """On that grid."""
    from scipy import ndimage

    grid, inside, coarse = medium.grid, medium.inside, coarse_grid(medium, widest)
    if coarse is grid:
        return medium
    shape = np.array(coarse.shape)
    factors = grid.shape / shape
    places = np.meshgrid(*((np.arange(n) + 0.5) * f - 0.5 for n, f in zip(shape, factors, strict=True)), indexing="ij")

    def sampled(image: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(image, places, order=1, mode="nearest")

    def averaged(value: float | np.ndarray) -> float | np.ndarray:
        if not isinstance(value, np.ndarray):
            return value
        total, weight = (
            sampled(ndimage.gaussian_filter(image, factors / 3)) for image in (value * inside, 1.0 * inside)
        )
        return np.where(weight > 1e-6, total / np.maximum(weight, 1e-6), value[inside].mean())

    surface = Surface.of(medium)
    return Medium(
        coarse,
        averaged(medium.mua),
        averaged(medium.musp),
        medium.n,
        region=None if surface is None else sampled(surface.distance),
        reflection=medium.reflection,
        zero_faces=medium.zero_faces,
        labels=None if medium.labels is None else _nearest_labels(medium.labels, inside, places),
    )


def _nearest_labels(labels: np.ndarray, inside: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
    """The air's places take a tissue's label from near by, since a coarse surface may cover them."""
    from scipy import ndimage

    tissue = labels * inside
    found = ndimage.map_coordinates(tissue, places, order=0, mode="nearest")
    nearest = ndimage.distance_transform_edt(found == 0, return_distances=False, return_indices=True)
    return np.asarray(found[tuple(nearest)])


def _few_optodes(level: Level) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Frequencies, and evenly spread detectors and sources: the fewest that leave enough measured pairs."""
    probe, used = level.data.probe, usable(level.data, level.reference)
    counts = used.sum(axis=(1, 2))
    full = np.flatnonzero(2 * counts >= counts.max())
    # Neighbouring frequencies say much the same. Of many, the highest may be too faint to stand for the rest.
    picks = [0, -1] if len(full) <= _FEW_FREQUENCIES else [0, len(full) // 3, -1]
    picks = [-1] if alike(level.medium, probe.frequencies_mhz[full]) else picks
    frequencies = np.unique(full[np.argsort(probe.frequencies_mhz[full])[picks]])
    count, (_, all_detectors, all_sources) = _FEW_OPTODES, probe.shape
    while _WORTH * min(count, all_detectors) * min(count, all_sources) <= all_detectors * all_sources:
        detectors, sources = (_representatives(optodes, count) for optodes in (probe.detectors, probe.sources))
        if np.count_nonzero(used[np.ix_(frequencies, detectors, sources)].any(axis=0)) >= _ENOUGH_PAIRS:
            return frequencies, detectors, sources
        count += count // 4
    return None


def _representatives(points: np.ndarray, count: int) -> np.ndarray:
    """The points nearest to the centres of `count` clusters (Lloyd's method)."""
    if count >= len(points):
        return np.arange(len(points))
    centres = points[spread(points, count)]
    for _ in range(8):
        distances = np.linalg.norm(points[:, None] - centres, axis=-1)
        members = distances.argmin(axis=1) == np.arange(count)[:, None]
        centres = (members @ points + 1e-9 * centres) / (members.sum(axis=1, keepdims=True) + 1e-9)
    return np.unique(distances.argmin(axis=0))


def _thinned(scan: Measurements, frequencies: np.ndarray, detectors: np.ndarray, sources: np.ndarray) -> Measurements:
    probe, kept = scan.probe, np.ix_(frequencies, detectors, sources)
    sigma = None if scan.sigma is None else np.broadcast_to(scan.sigma, probe.shape)[kept]
    few = replace(probe.subset(sources, detectors), frequencies_mhz=probe.frequencies_mhz[frequencies])
    return Measurements(few, scan.values[kept], sigma)
