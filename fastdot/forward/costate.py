"""The co-state Jacobian: how ln Ψ moves with a change at some sites.

The gradient is exact. The Hessian need not be, so the Jacobian's rows are formed only for pairs that have a weight.
"""

from copy import copy

import numpy as np

from fastdot.forward.model import FieldReader, Fields, Response
from fastdot.kernels.projection import pair_products
from fastdot.solvers.threads import chunks, thread_map, thread_sum

_CHUNK = 1024  # sites
_PAIR_BLOCK = 128  # pairs whose products stay in cache until they are multiplied
_KEPT_BYTES = 2**28  # fields up to this size are formed once, and kept


class Sensitivity:
    """The derivatives of weights·ln Ψ at one response. Rows hold, for each frequency, the real parts and then any
    imaginary ones."""

    def __init__(
        self,
        response: Response,
        sites: np.ndarray,
        weights: np.ndarray,
        precision: type = np.float32,
        pairs: np.ndarray | None = None,
    ) -> None:
        self._count, self._precision = len(sites), precision
        self._reader: FieldReader = response.fields(sites)
        self._inverse = 1 / np.where(response.values == 0, np.inf, response.values)
        self._pairs = [np.array(np.nonzero(plane)) for plane in (weights if pairs is None else pairs)]
        self._slopes = -weights * self._inverse
        self._kept: dict[tuple[int, int], Fields] = {}
        self._keeping = 8 * len(sites) * len(weights) * sum(weights.shape[1:]) < _KEPT_BYTES

    def weighted(self, weights: np.ndarray) -> "Sensitivity":
        """With other weights, on the same fields."""
        other = copy(self)
        other._pairs, other._slopes = [np.array(np.nonzero(plane)) for plane in weights], -weights * self._inverse
        return other

    def gradient(self, pulls: np.ndarray) -> np.ndarray:
        """At each site, the derivative of Re Σ conj(pulls)·ln Ψ over all pairs."""
        pulls = pulls.conj() * self._inverse
        size = abs(pulls).max() or 1.0  # keeps single precision in range
        pulls /= size

        def work(run: slice) -> np.ndarray:
            total = np.zeros(run.stop - run.start)
            for (z, y), pull in zip(self._read(run), pulls, strict=True):
                pulled = z @ (pull if z.dtype.kind == "c" else pull.real).astype(z.dtype)
                total -= np.einsum("vs,vs->v", pulled, y).real
            return total

        return size * np.concatenate(thread_map(work, chunks(self._count, _CHUNK)))

    def rows(self, columns: np.ndarray) -> np.ndarray:
        """The rows of J for columns[column, site] of ∂δ/∂x."""

        def work(run: slice) -> list[np.ndarray]:
            live = np.flatnonzero(columns[:, run].any(axis=1))  # a function reaches only the sites near it
            mixing, found = columns[live, run], list[np.ndarray]()
            for both, pairs in zip(self._read(run), self._pairs, strict=True):
                products = self._products(*both, pairs, mixing)
                found.append(np.zeros((*products.shape[:2], len(columns)), self._precision))
                found[-1][..., live] = products
            return found

        return self._rows(thread_sum(work, chunks(self._count, _CHUNK)))

    def squared_norms(self) -> np.ndarray:
        """Of every site's column."""
        terms = zip(self._reader(slice(None)), abs(self._slopes) ** 2, strict=True)
        return np.sum([np.sum((_power(z) @ weights) * _power(y), axis=1) for (z, y), weights in terms], axis=0)

    def _read(self, run: slice) -> Fields:
        fields = self._kept.get((run.start, run.stop)) or self._reader(run)
        if self._keeping:
            self._kept[run.start, run.stop] = fields
        return fields

    def _products(self, z: np.ndarray, y: np.ndarray, pairs: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """Σᵥ Z[v, d] Y[v, s] mixing[column, v] as [part, pair, column]."""
        adjoint, forward = _parts(z, self._precision), _parts(y, self._precision)
        parts, count, sites = len(adjoint), pairs.shape[1], len(z)
        out: np.ndarray = np.empty((parts, count, len(mixing)), self._precision)
        buffer: np.ndarray = np.empty(parts * _PAIR_BLOCK * sites, self._precision)
        for start in range(0, count, _PAIR_BLOCK):
            block, rows = slice(start, start + _PAIR_BLOCK), min(_PAIR_BLOCK, count - start)
            products = buffer[: parts * rows * sites].reshape(parts, rows, sites)
            pair_products(products, adjoint, forward, *np.ascontiguousarray(pairs[:, block]))
            out[:, block] = (products.reshape(parts * rows, sites) @ mixing.T).reshape(parts, rows, len(mixing))
        return out

    def _rows(self, products: list[np.ndarray]) -> np.ndarray:
        rows = []
        for parts, slopes, pairs in zip(products, self._slopes, self._pairs, strict=True):
            real, imaginary = slopes[*pairs].real[:, None], slopes[*pairs].imag[:, None]
            if len(parts) == 1:
                rows.append(real * parts[0])
            else:
                rows += [real * parts[0] - imaginary * parts[1], real * parts[1] + imaginary * parts[0]]
        return np.concatenate(rows)


def _parts(fields: np.ndarray, precision: type) -> np.ndarray:
    """From [site, column] to real [part, column, site]."""
    return np.array([fields.real.T, fields.imag.T] if fields.dtype.kind == "c" else [fields.T], precision, order="C")


def _power(fields: np.ndarray) -> np.ndarray:
    return np.square(abs(fields), dtype=float)
