"""Linear nuisances with Gaussian priors, integrated out of weighted residuals.

With the nuisances' columns B, each scaled by its prior, the cost is rᵀ(I + BBᵀ)⁻¹r. The optodes' gains are sparse and
belong to one *plane* each, the real or the imaginary parts at one frequency, so they are eliminated first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fastdot.solvers.threads import chunks, thread_map, thread_sum

_RIDGE = 1e-13  # of a diagonal: one constant can pass between the sources' gains and the detectors'
_ROWS, _ENTRIES = 2600, 2**19  # that one thread takes at a time
_SMALL, _WORTH_THREADS = 128, 2**23  # rows that are factored in one call; and multiplications

Columns = Any  # an array or a sparse one


class Design:
    """The nuisances' weighted columns on the `rows` where weights[frequency, part, detector, source] is not 0.

    The planes share the columns of `dense` and then those of `scattered`, both as [value, column]. With `gains`, each
    plane also has a number for each detector, one for each source, and one for all.
    """

    def __init__(self, weights: np.ndarray, dense: np.ndarray, scattered: sparse.csr_array, gains: bool) -> None:
        self.rows = np.flatnonzero(weights)
        self.weights = weights.ravel()[self.rows]
        self.dense = self.weighted(dense)
        self.scattered = self.weighted(scattered) if scattered.shape[1] else sparse.csr_array((len(self.rows), 0))
        planes, detectors, sources = 2 * len(weights), *weights.shape[2:]
        size = (detectors + sources + 1) * gains
        self.normal = np.zeros((planes, size, size))
        self.sparse = sparse.csr_array((planes * size, len(self.rows)))
        if gains:
            plane, d, s = np.unravel_index(self.rows, (planes, detectors, sources))
            places = plane[:, None] * size + np.column_stack([d, detectors + s, np.full(len(d), size - 1)])
            entries = np.repeat(self.weights, 3), places.ravel(), 3 * np.arange(len(d) + 1)
            self.sparse = sparse.csr_array(entries, shape=self.sparse.shape[::-1]).T
            normal = (self.sparse @ self.sparse.T).tocoo()
            self.normal[normal.row // size, normal.row % size, normal.col % size] = normal.data
        self.gram, self.cross = self.products(self.dense)
        if self.scattered.shape[1]:
            own, border = (self.scattered.T @ self.scattered).toarray(), self.gram[dense.shape[1] :].T
            self.gram = np.hstack([self.gram, np.vstack([border, own])])
            self.cross = np.dstack([self.cross, self._with_gains(self.scattered)])

    def weighted(self, columns: Columns) -> Columns:
        """From columns[value, column] to those of this design's rows."""
        if sparse.issparse(columns):
            return sparse.diags_array(self.weights) @ columns[self.rows]
        out = np.empty((len(self.rows), columns.shape[1]))

        def fill(run: slice) -> None:
            np.multiply(columns[self.rows[run]], self.weights[run, None], out=out[run])

        thread_map(fill, chunks(len(out), _ENTRIES // max(columns.shape[1], 1)))
        return out

    def products(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The shared columns' and the gains' products with others, as [shared, other] and [plane, gain, other]."""
        shared = inner(self.dense, columns)
        shared = np.vstack([shared, inner(self.scattered, columns)]) if self.scattered.shape[1] else shared
        return shared, self._with_gains(columns)

    def _with_gains(self, columns: Columns) -> np.ndarray:
        return inner(self.sparse.T, columns).reshape(*self.normal.shape[:2], columns.shape[1])

    def times(self, shared: np.ndarray, gains: np.ndarray) -> np.ndarray:
        dense, rest = np.split(shared, [self.dense.shape[1]])
        return np.asarray(self.dense @ dense + self.scattered @ rest + self.sparse.T @ gains)


class Split(NamedTuple):
    """Residuals as the nuisances that explain most of them, in units of their priors, and the `errors` left."""

    shared: np.ndarray
    gains: np.ndarray
    errors: np.ndarray

    @property
    def cost(self) -> float:
        return float(sum(np.vdot(part, part) for part in self))


class Marginal:
    """I + BᵀB factored, for priors of these widths in units of the noise: shared[column] and gains[plane, gain]."""

    def __init__(self, design: Design, shared: np.ndarray, gains: np.ndarray) -> None:
        self.design, self._shared, self._gains = design, shared[:, None], gains[:, :, None]
        self._empty = not (shared.size or gains.size)
        self._first = _inverse_root(design.normal * self._gains * gains[:, None])
        self._live = live = np.flatnonzero(shared)
        widths, every = shared[live], len(live) == len(shared)
        cross = (design.cross if every else design.cross[..., live]) * widths
        self._mixed = ((self._first * gains[:, None]) @ cross).reshape(gains.size, len(live))
        gram = design.gram * widths if every else design.gram.take(live, 0).take(live, 1) * widths
        gram *= widths[:, None]
        self._second = _inverse_root(gram, self._mixed.T @ self._mixed)
        roots = self._first, self._second
        self.log_determinant = -2 * float(sum(np.log(root.diagonal(0, -2, -1)).sum() for root in roots))

    def split(self, residuals: np.ndarray) -> Split:
        return Split(*(part[..., 0] for part in self._split(residuals[:, None])))

    def left(self, columns: np.ndarray) -> np.ndarray:
        """What the nuisances leave of each column."""
        return self._split(columns).errors

    def curvature(self, rows: Columns) -> np.ndarray:
        """Jᵀ(I + BBᵀ)⁻¹J. No rows stand for a J of zeros."""
        if not rows.shape[0]:
            return np.zeros((rows.shape[1],) * 2)
        rows = rows.astype(float, copy=False)
        return inner(rows, rows) - sum(half.T @ half for half in (() if self._empty else self._halves(rows)))

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each nuisance's prior variance that the data leave."""
        through = _lower_times(self._second, self._mixed.T).T.reshape(*self._gains.shape[:2], len(self._live))
        through, shared = self._first.swapaxes(1, 2) @ through, np.ones(len(self._shared))
        shared[self._live] = np.einsum("ij,ij->j", self._second, self._second)
        return shared, np.sum(self._first**2, axis=1) + np.einsum("pgj,pgj->pg", through, through)

    def covariance(self, some: np.ndarray) -> np.ndarray:
        """The posterior's, of some of the shared nuisances in units of their priors."""
        half = self._second @ (self._live[:, None] == some)
        return np.asarray(half.T @ half + np.diag(self._shared[some, 0] == 0))

    def explaining(self, columns: np.ndarray) -> np.ndarray:
        """The shared nuisances that would stand in for each column."""
        return self._split(columns).shared

    def _split(self, columns: np.ndarray) -> Split:
        if self._empty:
            return Split(columns[:0], np.zeros((len(self._gains), 0, columns.shape[1])), columns)
        design, (first, second) = self.design, self._halves(columns)
        shared = np.zeros((len(self._shared), columns.shape[1]))
        shared[self._live] = live = self._second.T @ second
        gains = self._first.swapaxes(1, 2) @ (first - self._mixed @ live).reshape(*self._gains.shape[:2], len(first.T))
        explained = design.times(self._shared * shared, (self._gains * gains).reshape(first.shape))
        return Split(shared, gains, columns - explained)

    def _halves(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared, gains = self.design.products(columns)
        first = (self._first @ (self._gains * gains)).reshape(self._gains.size, shared.shape[1])
        return first, _lower_times(self._second, (self._shared * shared)[self._live] - self._mixed.T @ first)


def inner(left: Columns, right: Columns) -> np.ndarray:
    """leftᵀ right, as an array."""
    if sparse.issparse(left) or sparse.issparse(right):
        product = left.T @ right
        return np.asarray(product.toarray() if sparse.issparse(product) else product)
    runs = chunks(len(left), _ROWS) if left.shape[1] * right.shape[1] > _ROWS else [slice(None)]
    return np.asarray(thread_sum(lambda run: [left[run].T @ right[run]], runs)[0])


def _inverse_root(gram: np.ndarray, less: np.ndarray | float = 0.0) -> np.ndarray:
    """L⁻¹ for LLᵀ = I + gram − less, of one matrix or a stack. It takes the place of `gram`."""
    diagonal = np.arange(gram.shape[-1])
    gram[..., diagonal, diagonal] += 1 + _RIDGE * gram[..., diagonal, diagonal]
    gram -= less
    for matrix in gram.reshape(-1, *gram.shape[-2:]) if gram.size else ():
        _invert_factor(matrix)
    return gram


def _invert_factor(matrix: np.ndarray) -> None:
    """By halves, so that nearly all the work is in matrix products, which threads can share."""
    if len(matrix) <= _SMALL:
        root, failed = lapack.dpotrf(matrix, lower=1)
        if failed:
            raise np.linalg.LinAlgError("the nuisances' covariance is not positive definite")
        matrix[...] = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
        return
    half = len(matrix) // 2
    top, bottom = matrix[:half, :half], matrix[half:, half:]
    _invert_factor(top)
    beside = _lower_times(top, matrix[half:, :half].T)

    left = np.empty((len(bottom), half))

    def eliminate(run: slice) -> None:
        bottom[run, : run.stop] -= beside[:, run].T @ beside[:, : run.stop]
        np.matmul(beside[:, run].T, top, out=left[run])

    _by_rows(eliminate, len(bottom), half * len(bottom))
    _invert_factor(bottom)
    matrix[:half, half:] = 0
    matrix[half:, :half] = -_lower_times(bottom, left)


def _lower_times(lower: np.ndarray, other: np.ndarray) -> np.ndarray:
    out = np.empty((len(lower), other.shape[1]))
    _by_rows(lambda run: np.matmul(lower[run, : run.stop], other[: run.stop], out=out[run]), len(lower), other.size)
    return out


def _by_rows(work: Callable[[slice], object], count: int, price: int) -> None:
    """On the runs of a triangle's rows, the longest first. A row takes up to so many multiplications."""
    if count * price < _WORTH_THREADS:
        work(slice(0, count))
    else:
        thread_map(work, [slice(count * k // 4, count * (k + 1) // 4) for k in (3, 2, 1, 0)])
