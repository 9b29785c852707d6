"""Linear nuisances with Gaussian priors, integrated out of weighted residuals.

With the nuisances' columns B, each scaled by its prior, the cost is rᵀ(I + BBᵀ)⁻¹r. The optodes' gains are sparse and
belong to one *plane* each, the real or the imaginary parts at one frequency, so they are eliminated first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.solvers.dense import Matrix, by_rows, inner, invert_factor, lower_times, product
from fastdot.solvers.threads import chunks, thread_map

_RIDGE = 1e-13  # of a diagonal: one constant can pass between the sources' gains and the detectors'
_ENTRIES = 2**19  # that one thread takes at a time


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

    def weighted(self, columns: Matrix) -> Matrix:
        """From columns[value, column] to those of this design's rows."""
        if sparse.issparse(columns):
            return sparse.diags_array(self.weights) @ columns[self.rows]
        out = np.empty((len(self.rows), columns.shape[1]))

        def fill(run: slice) -> None:
            np.multiply(columns[self.rows[run]], self.weights[run, None], out=out[run])

        thread_map(fill, chunks(len(out), _ENTRIES // max(columns.shape[1], 1)))
        return out

    def products(self, columns: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The shared columns' and the gains' products with others, as [shared, other] and [plane, gain, other]."""
        shared = inner(self.dense, columns)
        shared = np.vstack([shared, inner(self.scattered, columns)]) if self.scattered.shape[1] else shared
        return shared, self._with_gains(columns)

    def _with_gains(self, columns: Matrix) -> np.ndarray:
        return inner(self.sparse.T, columns).reshape(*self.normal.shape[:2], columns.shape[1])

    def times(self, shared: np.ndarray, gains: np.ndarray) -> np.ndarray:
        dense, rest = np.split(shared, [self.dense.shape[1]])
        return np.asarray(product(self.dense, dense) + self.scattered @ rest + self.sparse.T @ gains)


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
        self._first = _with_identity(design.normal * self._gains * gains[:, None])
        for plane in self._first if gains.size else ():
            invert_factor(plane)
        self._live = live = np.flatnonzero(shared)
        cross = design.cross.take(live, 2) * shared[live]
        self._mixed = ((self._first * gains[:, None]) @ cross).reshape(gains.size, len(live))
        self._second = self._factored()
        roots = self._first, self._second
        self.log_determinant = -2 * float(sum(np.log(root.diagonal(0, -2, -1)).sum() for root in roots))

    def _factored(self) -> np.ndarray:
        """L⁻¹, where LLᵀ is the shared nuisances' block once the gains are eliminated."""
        gram, live, mixed = self.design.gram, self._live, self._mixed
        widths, block = self._shared[live, 0], np.zeros((len(live),) * 2)

        def fill(run: slice) -> None:
            own = gram[run, : run.stop] if len(live) == len(gram) else gram[live[run]].take(live[: run.stop], 1)
            rows = np.multiply(own, widths[: run.stop], out=block[run, : run.stop])
            rows *= widths[run, None]
            _with_identity(rows[:, run])
            rows -= mixed[:, run].T @ mixed[:, : run.stop]

        if len(live):
            by_rows(fill, len(live), len(mixed))
            invert_factor(block)
        return block

    def split(self, residuals: np.ndarray) -> Split:
        return Split(*(part[..., 0] for part in self._split(residuals[:, None])))

    def left(self, columns: np.ndarray) -> np.ndarray:
        """What the nuisances leave of each column."""
        return self._split(columns).errors

    def curvature(self, rows: Matrix) -> np.ndarray:
        """Jᵀ(I + BBᵀ)⁻¹J. No rows stand for a J of zeros."""
        if not rows.shape[0]:
            return np.zeros((rows.shape[1],) * 2)
        rows = rows.astype(float, copy=False)
        return inner(rows, rows) - sum(inner(half, half) for half in (() if self._empty else self._halves(rows)))

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each nuisance's prior variance that the data leave."""
        through = lower_times(self._second, self._mixed.T).T.reshape(*self._gains.shape[:2], len(self._live))
        through, shared = self._first.swapaxes(1, 2) @ through, np.ones(len(self._shared))

        def sum_squares(run: slice) -> None:
            columns = slice(len(self._live) - run.stop, len(self._live) - run.start)
            lower = self._second[columns.start :, columns]
            shared[self._live[columns]] = np.einsum("ij,ij->j", lower, lower)

        by_rows(sum_squares, len(self._live), 1)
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
        shared[self._live] = live = product(self._second.T, second)
        gains = self._first.swapaxes(1, 2) @ (first - self._mixed @ live).reshape(*self._gains.shape[:2], len(first.T))
        explained = design.times(self._shared * shared, (self._gains * gains).reshape(first.shape))
        return Split(shared, gains, columns - explained)

    def _halves(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared, gains = self.design.products(columns)
        first = (self._first @ (self._gains * gains)).reshape(self._gains.size, shared.shape[1])
        return first, lower_times(self._second, (self._shared * shared)[self._live] - self._mixed.T @ first)


def _with_identity(grams: np.ndarray) -> np.ndarray:
    """Add I to a matrix, or to each of a stack."""
    diagonal = np.arange(grams.shape[-1])
    grams[..., diagonal, diagonal] += 1 + _RIDGE * grams[..., diagonal, diagonal]
    return grams
