"""Linear nuisances with Gaussian priors, integrated out of weighted residuals.

With the nuisances' columns B, each scaled by its prior, the cost is rᵀ(I + BBᵀ)⁻¹r. The optodes' gains are sparse and
belong to one *plane* each, the real or the imaginary parts at one frequency, so they are eliminated first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.solvers.threads import chunks, thread_sum

_RIDGE = 1e-13  # of a diagonal: one constant can pass between the sources' gains and the detectors'
_ROWS = 2600  # that one thread takes at a time


class Design:
    """The nuisances' weighted columns on the `rows` where weights[frequency, part, detector, source] is not 0.

    The planes share the columns of `dense` and then those of `scattered`, both as [value, column]. With `gains`, each
    plane also has a number for each detector, one for each source, and one for all.
    """

    def __init__(self, weights: np.ndarray, dense: np.ndarray, scattered: sparse.csr_array, gains: bool) -> None:
        self.rows = np.flatnonzero(weights)
        self.weights = weights.ravel()[self.rows]
        self.dense = dense[self.rows] * self.weights[:, None]
        self.scattered = sparse.csr_array((len(self.rows), 0))
        if scattered.shape[1]:
            self.scattered = sparse.diags_array(self.weights) @ scattered[self.rows]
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
        if extra := self.scattered.shape[1]:
            own, border = (self.scattered.T @ self.scattered).toarray(), self.gram[dense.shape[1] :].T
            self.gram = np.hstack([self.gram, np.vstack([border, own])])
            self.cross = np.dstack([self.cross, (self.sparse @ self.scattered).toarray().reshape(planes, size, extra)])

    def products(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shared columns' and the gains' products with others, as [shared, other] and [plane, gain, other]."""
        runs = chunks(len(columns), _ROWS) if self.dense.shape[1] * columns.shape[1] > _ROWS else [slice(None)]
        (dense,) = thread_sum(lambda run: [self.dense[run].T @ columns[run]], runs)
        shared = np.vstack([dense, self.scattered.T @ columns]) if self.scattered.shape[1] else dense
        return shared, (self.sparse @ columns).reshape(*self.normal.shape[:2], columns.shape[1])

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
        self._mixed = (self._first @ (design.cross * self._gains * shared)).reshape(gains.size, len(shared))
        self._second, live = np.eye(len(shared)), np.flatnonzero(shared)
        block = np.ix_(live, live) if len(live) < len(shared) else np.s_[:, :]
        mixed, widths = self._mixed[:, live], shared[live]
        self._second[block] = _inverse_root(design.gram[block] * widths[:, None] * widths, mixed.T @ mixed)
        roots = self._first, self._second
        self.log_determinant = -2 * float(sum(np.log(root.diagonal(0, -2, -1)).sum() for root in roots))

    def split(self, residuals: np.ndarray) -> Split:
        return Split(*(part[..., 0] for part in self._split(residuals[:, None])))

    def left(self, columns: np.ndarray) -> np.ndarray:
        """What the nuisances leave of each column."""
        return self._split(columns).errors

    def curvature(self, rows: np.ndarray) -> np.ndarray:
        """Jᵀ(I + BBᵀ)⁻¹J. No rows stand for a J of zeros."""
        if not rows.size:
            return np.zeros((rows.shape[1],) * 2)
        rows = rows.astype(float)
        return rows.T @ rows - sum(half.T @ half for half in (() if self._empty else self._halves(rows)))

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each nuisance's prior variance that the data leave."""
        through = self._first.swapaxes(1, 2) @ (self._mixed @ self._second.T).reshape(self.design.cross.shape)
        return np.sum(self._second**2, axis=0), np.sum(self._first**2, axis=1) + np.sum(through**2, axis=2)

    def covariance(self, some: np.ndarray) -> np.ndarray:
        """The posterior's, of some of the shared nuisances in units of their priors."""
        return np.asarray(self._second[:, some].T @ self._second[:, some])

    def explaining(self, columns: np.ndarray) -> np.ndarray:
        """The shared nuisances that would stand in for each column."""
        return self._split(columns).shared

    def _split(self, columns: np.ndarray) -> Split:
        if self._empty:
            return Split(columns[:0], np.zeros((len(self._gains), 0, columns.shape[1])), columns)
        design, (first, second) = self.design, self._halves(columns)
        shared = self._second.T @ second
        gains = self._first.swapaxes(1, 2) @ (first - self._mixed @ shared).reshape(
            *self._gains.shape[:2], columns.shape[1]
        )
        explained = design.times(self._shared * shared, (self._gains * gains).reshape(first.shape))
        return Split(shared, gains, columns - explained)

    def _halves(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared, gains = self.design.products(columns)
        first = (self._first @ (self._gains * gains)).reshape(self._gains.size, columns.shape[1])
        return first, self._second @ (self._shared * shared - self._mixed.T @ first)


def _inverse_root(gram: np.ndarray, less: np.ndarray | float = 0.0) -> np.ndarray:
    """L⁻¹ for LLᵀ = I + gram − less, of one matrix or a stack."""
    if not gram.size:
        return gram
    matrix, diagonal = gram - less, np.arange(gram.shape[-1])
    matrix[..., diagonal, diagonal] += 1 + _RIDGE * gram[..., diagonal, diagonal]
    return _inverse_cholesky(matrix)


def _inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """By halves, so that nearly all the work is in matrix products: NumPy has no triangular inverse."""
    half = matrix.shape[-1] // 2
    if half < 32:
        return np.tril(np.linalg.inv(np.linalg.cholesky(matrix)))
    out = np.zeros_like(matrix)
    out[..., :half, :half] = top = _inverse_cholesky(matrix[..., :half, :half])
    below = matrix[..., half:, :half] @ top.swapaxes(-1, -2)
    out[..., half:, half:] = bottom = _inverse_cholesky(matrix[..., half:, half:] - below @ below.swapaxes(-1, -2))
    out[..., half:, :half] = -bottom @ (below @ top)
    return out
