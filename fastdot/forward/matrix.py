"""The Jacobian as a sparse matrix, formed only where a pair's light goes.

The tissue is cut into bricks. By Cauchy–Schwarz, the largest energies of a pair's two fields in a brick bound its
entries there, so a brick that can hold none above the cutoff is never visited for that pair.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.forward.sites import Ends
from fastdot.kernels import rows as kernels
from fastdot.problem import Grid
from fastdot.solvers.threads import thread_map, thread_sum

_SIDE = 6  # voxels along a brick: smaller ones bound more tightly, but there are more bounds to take
_ENTRY_BYTES = 12  # for each entry that is visited: about half are kept, and they are copied twice


@dataclass(frozen=True)
class Bricks:
    """The voxels that have entries, brick by brick. Each slab is a run of bricks that spans whole planes of x."""

    grid: Grid
    table: kernels.Table
    voxels: np.ndarray
    edges: np.ndarray
    slabs: list[slice]

    @classmethod
    def of(cls, grid: Grid, by_voxels: sparse.csc_array, ends: Ends) -> "Bricks":
        """`by_voxels` is ∂δ[site]/∂μ[voxel], and `ends` are those of the sites."""
        voxels, counts = np.flatnonzero(np.diff(by_voxels.indptr)), -(-np.array(grid.shape) // _SIDE)
        bricks = np.ravel_multi_index([place // _SIDE for place in np.unravel_index(voxels, grid.shape)], counts)
        order = np.argsort(bricks, kind="stable")
        edges = np.flatnonzero(np.diff(bricks[order], prepend=-1, append=-1))
        firsts = np.flatnonzero(np.diff(bricks[order[edges[:-1]]] // counts[1:].prod(), prepend=-1, append=-1))
        table = by_voxels.indptr, by_voxels.indices, by_voxels.data, ends.here, ends.there
        return cls(grid, table, voxels[order], edges, list(map(slice, firsts[:-1], firsts[1:])))

    def rows(
        self,
        fields: tuple[np.ndarray, np.ndarray],
        pairs: np.ndarray,
        factors: np.ndarray,
        onto: sparse.csr_array | None,
        cutoff: float,
    ) -> sparse.csr_array:
        """One frequency's rows, from the detectors' and the sources' fields. Each is multiplied by its factor."""
        detector, source = (np.ascontiguousarray(each) for each in np.nonzero(pairs))
        z, y = (np.sqrt(self._energies(field)) for field in fields)
        kind = np.complex64 if np.iscomplexobj(fields[0]) else np.float32
        factors = np.array(factors if kind is np.complex64 else factors.real)

        def entries(slab: slice, live: np.ndarray, least: np.ndarray) -> sparse.csr_array:
            edges = self.edges[slab.start : slab.stop + 1]
            room = int(np.diff(edges) @ live.sum(axis=1))
            out: Any = np.empty(room, kind), np.empty(room, np.int32), np.empty(edges[-1] - edges[0] + 1, np.int64)
            kernels.large_entries(
                *fields, self.table, self.voxels, edges, live, (detector, source, factors, least), out
            )
            return _compact(out[0], out[1], out[2], len(least))

        def bounds(slab: slice) -> np.ndarray:
            return np.asarray(z[slab].take(detector, 1) * y[slab].take(source, 1) * abs(factors))

        # The brick with a row's largest bound tells its peak, or less, which only keeps more.
        highest = np.max([bounds(slab).max(axis=0) for slab in self.slabs], axis=0)
        peaks = thread_map(
            lambda slab: abs(entries(slab, bounds(slab) == highest, 0 * highest)).max(axis=0), self.slabs
        )
        least = cutoff * np.max([peak.toarray().ravel() for peak in peaks], axis=0).astype(float)

        def formed(slab: slice) -> sparse.csr_array:
            """[voxel, pair] for the slab's voxels in ascending order, or with `onto` their part of [pair, column]."""
            voxels = self.voxels[self.edges[slab.start] : self.edges[slab.stop]]
            block = entries(slab, bounds(slab) > least, least)
            return block[np.argsort(voxels)] if onto is None else sparse.csr_array(block.T) @ onto[voxels]

        if onto is not None:
            return sparse.csr_array(thread_sum(lambda slab: [formed(slab)], self.slabs)[0])
        visited = sum(np.diff(self.edges)[slab] @ (bounds(slab) > least).sum(axis=1) for slab in self.slabs)
        memory.require(_ENTRY_BYTES * visited, "the sensitivity's matrix", self.grid, ", fewer pairs, or give onto")
        stacked = sparse.vstack(thread_map(formed, self.slabs), format="csr")
        pointers = np.zeros(self.grid.size + 1, stacked.indptr.dtype)
        pointers[np.sort(self.voxels) + 1] = np.diff(stacked.indptr)
        np.cumsum(pointers, out=pointers)
        return sparse.csc_array((stacked.data, stacked.indices, pointers), (len(least), self.grid.size)).tocsr()

    def _energies(self, field: np.ndarray) -> np.ndarray:
        out = np.zeros((len(self.edges) - 1, field.shape[1]))

        def work(slab: slice) -> None:
            kernels.largest_energies(field, self.table, self.voxels, self.edges[slab.start : slab.stop + 1], out[slab])

        thread_map(work, self.slabs)
        return out


def checked_onto(onto: Any, grid: Grid) -> sparse.csr_array:
    """In single precision."""
    try:
        matrix = sparse.csr_array(onto)
    except (TypeError, ValueError) as error:
        raise InputError(f"onto must be a matrix of shape (voxels, columns), not {type(onto).__name__}") from error
    if matrix.ndim != 2 or matrix.shape[0] != grid.size:
        hint = " It looks transposed." * (matrix.ndim == 2 and matrix.shape[1] == grid.size)
        raise InputError(f"onto has shape {matrix.shape}, but it needs a row for each of {grid.size} voxels.{hint}")
    if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
        raise InputError("onto must hold finite real numbers")
    return smaller_indices(matrix.astype(np.float32, copy=False))


def smaller_form(matrix: sparse.csr_array) -> sparse.csr_array | np.ndarray:
    """Dense if that takes less memory."""
    if matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize < matrix.nnz * (matrix.dtype.itemsize + 4):
        return np.asarray(matrix.toarray())
    return smaller_indices(matrix)


def smaller_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    return _compact(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])


def _compact(values: np.ndarray, indices: np.ndarray, pointers: np.ndarray, columns: int) -> sparse.csr_array:
    """SciPy keeps indices of 64 bits where it is given any."""
    count, index = pointers[-1], np.int32 if max(pointers[-1], columns) < 2**31 else np.int64
    parts = values[:count], indices[:count].astype(index, copy=False), pointers.astype(index, copy=False)
    return sparse.csr_array(parts, (len(pointers) - 1, columns))
