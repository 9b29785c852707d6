"""Some of a grid's voxels, and the box around them. Boxes have three axes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fastdot.problem import Grid
from fastdot.solvers.stencil import Box, around, three_axes


@dataclass(frozen=True)
class Part:
    """The `members` of a `box` of the grid. Values on it are in the order of its voxels."""

    grid: Grid
    box: Box
    members: np.ndarray

    @classmethod
    def of(cls, grid: Grid, marked: np.ndarray) -> "Part":
        marked = marked.reshape(three_axes(grid.shape))
        return cls(grid, box := around(marked), np.ascontiguousarray(marked[box]))

    @cached_property
    def places(self) -> np.ndarray:
        """Each voxel's flat index in the box."""
        return np.flatnonzero(self.members)

    @cached_property
    def voxels(self) -> np.ndarray:
        """And in the grid."""
        (x, y, z), (_, rows, length) = np.ogrid[self.box], three_axes(self.grid.shape)
        return np.asarray(((x * rows + y) * length + z)[self.members])

    def neighbours(self, some: np.ndarray) -> np.ndarray:
        """For some voxels by their order, that of the one before and the one after along each axis, as [voxel, axis,
        2]. Where that is no member, the voxel's own."""
        numbers = np.pad(self.image(np.arange(len(self.places), dtype=np.int32), -1), 1, constant_values=-1)
        places, (_, rows, length) = np.flatnonzero(numbers >= 0)[some], numbers.shape
        found = numbers.take(places[:, None, None] + np.outer([rows * length, length, 1], [-1, 1]))
        return np.where(found >= 0, found, some.astype(np.int32)[:, None, None])

    @property
    def joined(self) -> np.ndarray:
        """Whether the next voxel along an axis is a member too, as [axis, voxel]."""
        wider = np.pad(self.members, (0, 1))
        return np.array(
            [each[self.members] for each in (wider[1:, :-1, :-1], wider[:-1, 1:, :-1], wider[:-1, :-1, 1:])]
        )

    def image(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """From values[..., voxel]."""
        image = np.full((*values.shape[:-1], self.members.size), fill, values.dtype)
        image[..., self.places] = values
        return image.reshape(*values.shape[:-1], *self.members.shape)

    def among(self, voxels: np.ndarray) -> np.ndarray:
        """Each of the grid's voxels by its place in the order of ours, or −1."""
        found = np.minimum(np.searchsorted(self.voxels, voxels), len(self.voxels) - 1)
        return np.where(self.voxels[found] == voxels, found, -1)

    def weights(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Rows over the grid's voxels, as rows over the box's."""
        found = self.among(rows.indices)
        parts = rows.data * (found >= 0), self.places[found], rows.indptr
        return sparse.csr_array(parts, (rows.shape[0], self.members.size))
