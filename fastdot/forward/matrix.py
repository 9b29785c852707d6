"""The Jacobian as a sparse matrix, row by row from the pairs' fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.forward.part import Part
from fastdot.kernels import rows as kernels
from fastdot.problem import Grid
from fastdot.solvers.stencil import three_axes
from fastdot.solvers.threads import chunks, thread_map

_ENTRY_BYTES = 24  # an entry is copied twice
_VISITED = 2**23  # entries that a thread has room for at a time


class Rows(NamedTuple):
    """What comes through the `stencil`, by the columns of any `onto`; and through the optodes' `weights`, by voxel."""

    stencil: sparse.csr_array
    weights: sparse.csr_array

    @classmethod
    def of_blocks(cls, blocks: Sequence["Rows"]) -> "Rows":
        return cls(*map(stacked, zip(*blocks, strict=True)))

    def matrix(self, onto: sparse.csr_array | None) -> sparse.csr_array | np.ndarray:
        own = self.weights if onto is None else self.weights @ onto
        own = own if self.stencil.dtype.kind == "c" else own.real
        return smaller_form(self.stencil + smaller_indices(own.astype(self.stencil.dtype)))


@dataclass(frozen=True)
class Products:
    """The table of `kernels.products` for those `voxels` of a part that count, by their flat indices in the grid.

    An entry goes to its voxel's column, or with `onto` to its row of that. But first that of each voxel in `moves[0]`
    joins its owner's in `moves[1]`.
    """

    grid: Grid
    voxels: np.ndarray
    places: np.ndarray
    slopes: np.ndarray
    moves: np.ndarray
    onto: sparse.csr_array | None
    cutoff: float

    @classmethod
    def of(
        cls, part: Part, slopes: np.ndarray, owners: np.ndarray, onto: sparse.csr_array | None, cutoff: float
    ) -> "Products":
        """From the slopes and the owners of the part's voxels, as `StencilSlopes` has them."""
        owned, counted = np.flatnonzero(owners != part.voxels), np.ones(len(owners), bool)
        counted[owned] = part.among(owners[owned]) >= 0
        some = np.flatnonzero(counted if onto is None else counted & (onto.indptr[owners + 1] > onto.indptr[owners]))
        voxels, owners, neighbours = part.voxels[some], owners[some], part.neighbours(some)
        faces = np.stack([slopes[[1, 2, 3], neighbours[..., 0]], slopes[1:, some].T], axis=2)
        owned = np.flatnonzero(owners != voxels)
        return cls(
            part.grid,
            voxels,
            np.column_stack([some.astype(np.int32), neighbours.reshape(-1, 6)]).view(np.uint32),
            np.column_stack([slopes[0, some], faces.reshape(-1, 6)]),
            np.array([owned, np.searchsorted(voxels, owners[owned])]),
            None if onto is None else onto[voxels],
            cutoff,
        )

    def rows(
        self,
        fields: tuple[Sequence[np.ndarray], Sequence[np.ndarray]],
        pairs: np.ndarray,
        factors: np.ndarray,
        corners: np.ndarray | None = None,
        threads: int | None = None,
    ) -> sparse.csr_array:
        """From the detectors' and the sources' fields on the part. Each pair has its factor, and may need only the box
        corners[pair, low or high, axis]."""
        (detector, source), both, count = np.nonzero(pairs), np.iscomplexobj(fields[0][0]), len(self.voxels)
        factors, counts = factors.astype(complex) if both else factors.real, list[int]()
        numbers, columns = (self.voxels, self.grid.size) if self.onto is None else (np.arange(count), count)
        numbers = numbers.astype(np.int32 if columns < 2**31 else np.int64)

        def formed(run: slice) -> sparse.csr_array:
            room, row, ends = (run.stop - run.start) * count, np.zeros(count, factors.dtype), [0]
            values, indices = np.empty(room, np.complex64 if both else np.float32), np.empty(room, numbers.dtype)
            for k in range(run.start, run.stop):
                spans, end = np.array([[0, count]]) if corners is None else self._spans(*corners[k]), ends[-1]
                kernels.products(fields[0][detector[k]], fields[1][source[k]], self.places, self.slopes, spans, row)
                out = values[end:], indices[end:]
                ends.append(end + kernels.large_entries(row, self.moves, numbers, spans, factors[k], self.cutoff, out))
            block = _compact(values, indices, np.array(ends), columns)
            block = block.copy() if self.onto is None else block @ self.onto
            counts.append(block.nnz)
            check_entries(sum(counts), self.grid)
            return block

        return stacked(thread_map(formed, chunks(len(detector), 1 + _VISITED // (count + 1)), threads))

    def _spans(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The runs of the voxels that lie within a box along the first two axes."""
        _, rows, length = three_axes(self.grid.shape)
        return np.searchsorted(self.voxels, (np.arange(low[0], high[0])[:, None] * rows + [low[1], high[1]]) * length)


def check_entries(count: int, grid: Grid) -> None:
    memory.require(_ENTRY_BYTES * count, "the sensitivity's matrix", grid, ", fewer pairs, or give onto")


def stacked(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return blocks[0] if len(blocks) == 1 else sparse.csr_array(sparse.vstack(blocks, format="csr"))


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
