"""A medium as a body that no longer depends on its grid: uniform voxels of tissue within a smooth surface."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastdot.forward import optodes
from fastdot.forward.operator import Operator
from fastdot.forward.solves import System
from fastdot.forward.surface import Surface, Traced
from fastdot.problem import Grid, Probe
from fastdot.problem.medium import FACES

Box = tuple[slice, ...]

_STEP = 0.7  # scattering lengths between the points of a wide optode, so that no source's peak falls between them
_BAND = 2.5  # voxels of air next to the tissue, which a finer surface or an optode's weights may reach


@dataclass(frozen=True)
class Body:
    """Gives any part of a system on any finer or coarser grid. Unless it `sinks` them, sources act where given."""

    system: System
    sinks: bool = True

    @property
    def grid(self) -> Grid:
        return self.system.medium.grid

    def acting(self, probe: Probe) -> tuple[optodes.Points, optodes.Points]:
        """Where the optodes act, by the surface that the finer grids have."""
        operator = copy.copy(self.system.operator)
        if operator.surface:
            operator.surface = _Cubic(operator.surface)
        sources, detectors = optodes.acting(operator, probe, _STEP / self.system.medium.bulk[1])
        return sources if self.sinks else optodes.Points.single(probe.sources), detectors

    def part(self, box: Box, factor: float) -> Grid:
        """The grid of a box of voxels, with each divided so many times along each axis."""
        first, counts = np.array([(span.start, span.stop - span.start) for span in box]).T
        shape = np.ceil(counts * factor)
        return Grid(shape, counts / shape * self.grid.spacing, self.grid.origin + first * self.grid.spacing)

    def resampled(self, box: Box, factor: float) -> System:
        """Where the box cuts through the tissue, light escapes as it does from the surface."""
        medium, surface, grid = self.system.medium, self.system.operator.surface, self.part(box, factor)
        if grid == self.grid:
            return self.system
        means = [_means(span.stop - span.start, count) for span, count in zip(box, grid.shape, strict=True)]
        mua, musp, absorption = (
            along_axes(image[box], means) if isinstance(image, np.ndarray) else image for image in self._images
        )
        region = None
        if surface:
            region = along_axes(surface.distance, [_cubic(self.grid, *each) for each in enumerate(grid.axes)])
        ends = [
            at for span, count in zip(box, self.grid.shape, strict=True) for at in (not span.start, span.stop == count)
        ]
        faces = [face for face in medium.zero_faces if ends[FACES.index(face)]]
        part = Traced(grid, mua, musp, medium.n, region=region, reflection=medium.reflection, zero_faces=faces)  # type: ignore[arg-type]
        return self.system.alike(part, absorption)

    @cached_property
    def _images(self) -> list[float | np.ndarray | None]:
        """μa, μs′ and what replaces μa in the absorption term. The air has the values of the tissue next to it."""
        medium, operator = self.system.medium, self.system.operator
        images = [medium.mua, medium.musp, self.system.mua]
        if not any(isinstance(image, np.ndarray) for image in images) or not operator.cut:
            return images
        owners = _owners(operator)
        return [image.take(owners) if isinstance(image, np.ndarray) else image for image in images]


class _Cubic(Surface):
    """Between the voxels' centres, a multilinear distance would make a convex body smaller."""

    def __init__(self, surface: Surface) -> None:
        vars(self).update(vars(surface))

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        voxels, shares = np.zeros((len(points), 1), np.intp), np.ones((len(points), 1))
        for axis, count in enumerate(self.grid.shape):
            nodes, weights = _lagrange(self.grid, axis, points[:, axis])
            voxels = (voxels[:, :, None] * count + nodes[:, None]).reshape(
                len(points), voxels.shape[1] * nodes.shape[1]
            )
            shares = (shares[:, :, None] * weights[:, None]).reshape(voxels.shape)
        return -np.sum(shares * self.distance.take(voxels), axis=1), super().at(points)[1]


def _owners(operator: Operator) -> np.ndarray:
    """The image of the voxel of tissue whose values each voxel takes."""
    assert operator.cut is not None and operator.surface is not None
    grid, inside = operator.medium.grid, operator.inside
    owners = np.where(inside, np.arange(grid.size).reshape(grid.shape), operator.cut.owners[0])
    band = np.flatnonzero(~inside & (operator.surface.distance < _BAND * max(grid.spacing)))
    owners.put(band, optodes.nearest_voxels(operator, grid.positions(band)))
    owners.put(operator.cut.voxels, operator.cut.owners)
    return owners


def _lagrange(grid: Grid, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place along an axis, four voxels and their weights."""
    count, order = grid.shape[axis], min(grid.shape[axis], 4)
    index = np.clip((places - grid.origin[axis]) / grid.spacing[axis], 0, count) - 0.5
    first = np.clip(np.floor(index).astype(np.intp) - 1, 0, count - order)
    powers = np.vander(index - first, order) @ np.linalg.inv(np.vander(np.arange(order)))
    return first[:, None] + np.arange(order), powers


def _cubic(grid: Grid, axis: int, places: np.ndarray) -> np.ndarray:
    matrix = np.zeros((len(places), grid.shape[axis]))
    np.put_along_axis(matrix, *_lagrange(grid, axis, places), axis=1)
    return matrix


def _means(old: int, new: int) -> np.ndarray:
    """The share [new, old] that each of so many equal parts of a line has of each of those of another division."""
    ends = np.arange(new + 1)[:, None] * old - np.arange(old) * new
    return np.diff(np.clip(ends, 0, new), axis=0) / old


def along_axes(image: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    used = [np.flatnonzero(matrix.any(axis=0)) for matrix in matrices]
    image = image[np.ix_(*used)]
    for matrix, columns in zip(matrices, used, strict=True):  # each pass makes the first axis the last
        image = np.tensordot(image, matrix[:, columns], (0, 1))
    return image
