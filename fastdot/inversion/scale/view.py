"""The box of a medium that a probe's light reaches. On a head that is a small part, and the fit is done there alone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastdot.forward.simulate import transfer
from fastdot.forward.solves import System
from fastdot.forward.surface import Surface, Traced
from fastdot.inversion.comparison import usable
from fastdot.inversion.result import Result
from fastdot.inversion.scale.levels import Level
from fastdot.problem import Grid, Medium
from fastdot.problem.medium import FACES
from fastdot.unknowns.shape import Shape

# Light that strays out of the box is this much fainter than a pair's own, even if the tissue attenuates half as much
# as its first guess. The result is checked on the whole grid all the same.
_STRAYS = 1e-3
_CLEARER = 0.2  # of the tissue: a thinner layer carries little light far
_LEAK = 0.1  # of the misfit: what the box may change in it
_WORTH = 2 / 3  # of the grid: a larger box saves too little
_DETOUR = 12.0  # mm: most of a pair's light runs less than this much farther than the straight line would take it
_AIR = 3  # voxels around the tissue, which its surface is read from


@dataclass(frozen=True)
class View:
    """The voxels `box` of the `whole` medium, which the fit sees as `medium`."""

    whole: Medium
    box: tuple[slice, ...]
    medium: Medium

    @classmethod
    def of(cls, level: Level, others: Iterable[Level] = ()) -> "View":
        """A box that also serves the `others`, which are on the same grid."""
        whole, grid = level.medium, level.medium.grid
        ends = np.array([_reached(each, _far(each)) for each in (level, *others)])
        low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        box = tuple(map(slice, low.tolist(), high.tolist()))
        if np.prod(high - low) > _WORTH * grid.size or not whole.inside[box].any():
            return cls.entire(whole)
        given = {name: getattr(whole, name) for name in ("mua", "musp", "region", "labels")}
        images: dict[str, Any] = {name: image[box] for name, image in given.items() if isinstance(image, np.ndarray)}
        kind = Medium
        if (surface := Surface.of(whole)) and not surface.given:  # a part of a mask would give another surface
            kind, images["region"] = Traced, surface.distance[box]
        cut = np.column_stack([low > 0, high < grid.shape]).ravel()
        faces = [face for face in whole.zero_faces if not cut[FACES.index(face)]]
        part = kind(_part(grid, low, high), n=whole.n, reflection=whole.reflection, zero_faces=faces, **given | images)
        return cls(whole, box, part)

    @classmethod
    def entire(cls, medium: Medium) -> "View":
        return cls(medium, (slice(None),) * medium.grid.ndim, medium)

    def within(self, shape: Shape) -> Shape:
        """A shape of the whole grid, in the box's units."""
        return shape.moved(self.whole.grid, self.medium.grid)

    def leaks(self, result: Result) -> bool:
        """Whether light that strays from the box would change the fit of the outermost sources."""
        data, fitted = result.data, result.medium
        if self.medium is self.whole or fitted is None:
            return False
        used = np.isfinite(data.values) & ~result.ignored
        lit = np.flatnonzero(used.any(axis=(0, 1)))
        outer = np.unique(lit[np.r_[data.probe.sources[lit].argmin(axis=0), data.probe.sources[lit].argmax(axis=0)]])
        lowest = int(np.argmin(np.where(used.any(axis=(1, 2)), data.probe.frequencies_mhz, np.inf)))  # it strays most
        probe = replace(data.probe.subset(outer, slice(None)), frequencies_mhz=data.probe.frequencies_mhz[lowest])
        pairs, part = (
            used[:, :, outer].any(axis=0),
            replace(self.medium, mua=result.mua[self.box], musp=np.asarray(fitted.musp)[self.box]),
        )
        ours, true = (transfer(System(medium), probe, pairs=pairs)[0][pairs] for medium in (part, fitted))
        sizes = (
            1.0
            if data.sigma is None
            else np.broadcast_to(data.sigma / abs(data.values), used.shape)[lowest][:, outer][pairs]
        )
        gaps = abs(ours - true) / np.maximum(abs(true), 1e-300) / sizes
        return bool(np.sqrt(np.nanmean(gaps**2)) > _LEAK * result.misfit + (1e-5 if data.sigma is None else 0))

    def widened(self, result: Result, fitted: Callable[[Medium], Medium]) -> Result:
        """A result of the box on the whole grid. Beyond the box lies the background that was `fitted`."""
        if self.medium is self.whole:
            return result
        background = fitted(self.whole)
        grid, count = self.whole.grid, len(result.parameters) % (self.whole.grid.ndim + 2)

        def image(part: np.ndarray | None, beyond: float | np.ndarray) -> np.ndarray:
            assert part is not None
            found = np.array(np.broadcast_to(beyond, grid.shape), part.dtype)
            found[self.box] = part
            return found

        mua, musp = image(result.mua, background.mua), image(result.musp, background.musp)
        shape = Shape.from_vector(result.parameters, grid.ndim, 1.0).moved(self.medium.grid, grid)
        return replace(
            result,
            grid=grid,
            mua=mua,
            musp=musp,
            medium=replace(self.whole, mua=mua, musp=musp),
            tissue=self.whole.inside,
            inclusion=image(result.inclusion, 0),
            probability=image(result.probability, 0),
            parameters=np.r_[shape.vector(None), result.parameters[len(result.parameters) - count :]],
        )


def core(level: Level) -> Grid:
    """The box that most of the light stays in."""
    return _part(level.medium.grid, *_reached(level, _DETOUR))


def _part(grid: Grid, low: np.ndarray, high: np.ndarray) -> Grid:
    return Grid(high - low, grid.spacing, grid.origin + low * grid.spacing)


def _far(level: Level) -> float:
    """The detour beyond which light is lost, in the clearer tissue near the probe."""
    medium, near = level.medium, tuple(map(slice, *_reached(level, _DETOUR).tolist()))
    products = np.broadcast_to(medium.mua * medium.musp, medium.grid.shape)[near][medium.inside[near]]
    return float(-np.log(_STRAYS) / (np.sqrt(3 * np.quantile(products, _CLEARER) if products.size else 0) / 2 + 1e-9))


def _reached(level: Level, detour: float) -> np.ndarray:
    """Along each axis, the first voxel and the one after the last that a pair's light reaches by such a detour."""
    medium, probe, grid = level.medium, level.data.probe, level.medium.grid
    detectors, sources = np.nonzero(usable(level.data, level.reference).any(axis=0))
    first, second = probe.detectors.T.take(detectors, axis=1), probe.sources.T.take(sources, axis=1)
    squares = (first - second) ** 2
    reach = np.sqrt(detour * (detour + 2 * np.sqrt(squares.sum(axis=0))) + squares)
    low, high = (first + second - reach).min(axis=1), (first + second + reach).max(axis=1)
    low, high = ((end / 2 - grid.origin) / grid.spacing for end in (low, high))
    inside, axes = medium.inside, set(range(grid.ndim))
    tissue = np.array([np.flatnonzero(inside.any(axis=tuple(axes - {axis})))[[0, -1]] for axis in sorted(axes)]).T
    low, high = np.maximum(np.floor(low), tissue[0] - _AIR), np.minimum(np.ceil(high), tissue[1] + 1 + _AIR)
    # An optode that is off the tissue, or has no data, stays where it is judged as on the whole grid.
    optodes = (np.vstack([probe.sources, probe.detectors]) - grid.origin) / grid.spacing
    low, high = np.minimum(low, optodes.min(axis=0) - _AIR), np.maximum(high, optodes.max(axis=0) + _AIR + 1)
    return np.clip([low, high], 0, grid.shape).astype(int)
