"""A real, orthonormal, one-sided basis V, and the operator projected onto it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastdot.forward.operator import Operator
from fastdot.forward.sites import Change, Ends
from fastdot.reduction.pencil import Pencil
from fastdot.reduction.range_finder import inner_products, new_directions
from fastdot.solvers.threads import chunks, runs, thread_map, thread_sum

_GATHERED = 2**17  # entries that stay in cache while they are transposed


class Basis:
    """`vectors` is Vᵀ, one row a direction, and `static` is VᵀA₀V at frequency 0."""

    _rows: np.ndarray

    def __init__(self, operator: Operator, vectors: np.ndarray, static: np.ndarray | None = None) -> None:
        """Without `static`, the vectors may be those of another operator on the same grid."""
        self.operator, self.vectors, self._room, self._mass = operator, vectors, vectors, np.empty((0, 0))
        if static is None:
            thread_map(self._apply_in_place, applied := vectors.copy())
            static = inner_products(applied, vectors)
            static = (static + static.T) / 2
        self.static = static
        self._forget()

    @classmethod
    def empty(cls, operator: Operator, precision: type) -> "Basis":
        return cls(operator, np.empty((0, operator.medium.grid.size), precision), np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.vectors)

    def extend(self, fields: list[np.ndarray], tolerance: float, rng: np.random.Generator) -> int:
        """Add what V lacks of some fields[voxel, column], above this share of a field. Returns the number added."""
        rows = candidate_rows(fields, self.vectors.dtype)
        new = new_directions(self.vectors, rows, tolerance, rng)
        if len(new):
            self._append(new)
            thread_map(self._apply_in_place, new)
            border, old = inner_products(new, self.vectors), len(self.static)
            self.static = np.block([[self.static, border[:, :old].T], [border]])
            self.static = (self.static + self.static.T) / 2
        return len(new)

    def matrix(self, frequency_mhz: float, projected: np.ndarray) -> np.ndarray:
        """VᵀA(p)V, real at 0 MHz, from the `projected` change VᵀΔV."""
        real = self.static + projected
        return real + 1j * self.operator.medium.modulation(frequency_mhz) * self.mass if frequency_mhz else real

    def pencil(self, change: Change) -> Pencil:
        """VᵀA(p)V for every frequency at once."""
        return Pencil.of(self.static + self.project(change), self.mass if self.operator.cut else None)

    def project(self, change: Change) -> np.ndarray:
        """VᵀΔV, from the rows that changed. BLAS forms a matrix times its own transpose in half the time."""
        read = self.reader(self.operator.ends(change.sites))

        def part(run: slice) -> list[np.ndarray]:
            values, total = change.values[run], np.zeros(self.static.shape)
            for sign, add in ((1, np.add), (-1, np.subtract)):
                if (own := sign * values > 0).any():
                    rows = read(run.start + np.flatnonzero(own)) * np.sqrt(sign * values[own, None])
                    add(total, rows.T @ rows, out=total)
            return [total]

        return np.asarray(thread_sum(part, chunks(len(change.sites), 4096))[0])

    @property
    def mass(self) -> np.ndarray:
        """VᵀMV: the identity, less what the cut voxels lack. V is 0 in the rest of the air."""
        if len(self._mass) != len(self):
            mass = np.eye(len(self))
            if cut := self.operator.cut:
                rows = self.vectors[:, cut.voxels].astype(float)
                mass -= inner_products(rows * (1 - cut.shares), rows)
            self._mass = mass
        return self._mass

    def reader(self, ends: Ends) -> Callable[[slice | np.ndarray], np.ndarray]:
        """FV for a run of these ends, as [site, direction]. Gathering a voxel is slow, so it is then kept as a row."""
        voxels = ends.voxels
        if (new := voxels[self._slots[voxels] < 0]).size:
            self._slots[new] = len(self._rows) + np.arange(len(new))
            self._rows = np.concatenate([self._rows, self._gathered(new)])
        return partial(ends.through(self._slots).read, self._rows)

    def _gathered(self, voxels: np.ndarray) -> np.ndarray:
        rows = np.empty((len(voxels), len(self)), self.vectors.dtype)

        def fill(run: slice) -> None:
            rows[:, run] = self.vectors[run].take(voxels, axis=1).T

        thread_map(fill, runs(len(self), _GATHERED // len(voxels) + 16))
        return rows

    def _forget(self) -> None:
        self._slots = np.full(self.vectors.shape[1], -1, np.int32)
        self._rows = np.empty((0, len(self)), self.vectors.dtype)

    def _append(self, new: np.ndarray) -> None:
        old, order = len(self), len(self) + len(new)
        if order > len(self._room):  # spare rows take no memory until they are written
            self._room = np.empty((3 * order, new.shape[1]), new.dtype)
            self._room[:old] = self.vectors
        self._room[old:order] = new
        self.vectors = self._room[:order]
        self._forget()

    def _apply_in_place(self, vector: np.ndarray) -> None:
        product = np.zeros(len(vector))
        self.operator.static.subtract_product(product, vector.astype(float))
        np.negative(product, out=vector, casting="same_kind")


def candidate_rows(blocks: list[np.ndarray], precision: np.dtype) -> np.ndarray:
    """Fields scaled to norm 1 as real rows, a complex one as two. Such a basis serves −ω as well as ω."""
    fields = [field for block in blocks for field in block.T]
    starts = np.cumsum([0, *(1 + (field.dtype.kind == "c") for field in fields)])
    rows = np.empty((starts[-1], len(blocks[0])), precision)

    def fill(run: slice) -> None:
        for field, start, stop in zip(fields[run], starts[run], starts[1:][run], strict=True):
            scale = 1 / (float(np.vdot(field, field).real) ** 0.5 or 1.0)
            for row, part in zip(rows[start:stop], (np.real, np.imag), strict=False):
                np.multiply(part(field), scale, out=row)

    thread_map(fill, chunks(len(fields), 128))
    return rows


def real_times(real: np.ndarray, other: np.ndarray) -> np.ndarray:
    """real @ other, in real arithmetic even if the other is complex."""
    if other.dtype.kind != "c":
        return real @ other
    return (real @ np.ascontiguousarray(other).view(other.real.dtype)).view(np.result_type(real, other))


def single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)


def signs(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Rademacher weights for mixing optodes."""
    return rng.integers(2, size=shape) * 2.0 - 1
