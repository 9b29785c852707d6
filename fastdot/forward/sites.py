"""A change of the tissue as Δ = Fᵀ diag(δ) F, where F reads a field at some *sites*.

On a grid of N voxels, site v is voxel v, where δ is a change of absorption. Site (1 + axis)·N + v is the face from v
to the next voxel along that axis. F takes the difference across it, and δ is a change of its conductance D/h².

On a curved surface a voxel holds more or less tissue than its volume. `Operator.ends` puts the root of that into F.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.problem import Grid

NO_VOXELS = np.zeros(0, np.intp)


@dataclass(frozen=True, eq=False)
class Change:
    """The δ, in 1/mm, at some distinct sites."""

    sites: np.ndarray = field(default_factory=lambda: NO_VOXELS)
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))


def strides(grid: Grid) -> np.ndarray:
    """How far apart two neighbours along each axis are in a flat image."""
    return np.array([math.prod(grid.shape[axis + 1 :]) for axis in range(grid.ndim)])


def faces(grid: Grid, voxels: np.ndarray) -> np.ndarray:
    """The sites [axis, voxel] of the faces that follow some voxels."""
    return grid.size * np.arange(1, grid.ndim + 1)[:, None] + voxels


class Ends(NamedTuple):
    """The rows of a field that F reads: `here`, less `there` unless that is −1, times any `scales`."""

    here: np.ndarray
    there: np.ndarray
    scales: np.ndarray | None = None

    @classmethod
    def of(cls, grid: Grid, sites: np.ndarray) -> "Ends":
        kinds, here = np.divmod(sites, grid.size)
        return cls(here, np.where(kinds > 0, here + strides(grid)[kinds - 1], -1))

    @property
    def voxels(self) -> np.ndarray:
        """All that are read, in ascending order."""
        voxels = np.concatenate([self.here, self.there[self.there >= 0]])
        return voxels if (voxels[1:] > voxels[:-1]).all() else np.unique(voxels)

    def among(self, kept: np.ndarray) -> "Ends":
        """The same, for a field that holds only these ascending voxels."""
        there = np.where(self.there < 0, -1, np.searchsorted(kept, self.there))
        return Ends(np.searchsorted(kept, self.here), there, self.scales)

    def through(self, slots: np.ndarray) -> "Ends":
        """The same, for a field that holds each voxel in its slot."""
        return Ends(slots[self.here], np.where(self.there < 0, -1, slots[self.there]), self.scales)

    def read(self, fields: np.ndarray, run: slice | np.ndarray = slice(None)) -> np.ndarray:
        """F·fields[voxel, column] for a run of the sites."""
        out, there = fields.take(self.here[run], 0), self.there[run]
        if (across := np.flatnonzero(there >= 0)).size:
            which = slice(across[0], None) if across[0] + len(across) == len(there) else across
            out[which] -= fields.take(there[which], 0)
        if self.scales is not None:
            out.T[...] *= self.scales[run].astype(out.real.dtype)
        return out

    def matrix(self, size: int) -> sparse.csr_array:
        """F itself."""
        rows, across = np.arange(len(self.here)), np.flatnonzero(self.there >= 0)
        entries = np.r_[np.ones(len(rows)) if self.scales is None else self.scales, -np.ones(len(across))]
        return sparse.csr_array(
            (entries, (np.r_[rows, across], np.r_[self.here, self.there[across]])), (len(rows), size)
        )
