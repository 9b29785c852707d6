"""The co-state Jacobian: how the residuals move when the absorption does.

The gradient is exact. The Hessian need not be, so among many pairs the Jacobian's rows are formed
for a random few, which are weighted to stand for all.
"""

from typing import NamedTuple

import numpy as np

from fastdot.forward.model import FieldReader, Fields, Response
from fastdot.inversion.comparison import Comparison
from fastdot.inversion.couplings import Couplings
from fastdot.kernels.projection import pair_products
from fastdot.solvers.threads import chunks, thread_map, thread_sum

_CHUNK = 1024  # voxels
_PAIR_BLOCK = 128  # pairs whose products stay in cache until they are multiplied
_PAIRS_PER_COUPLING = 5
_KEPT_BYTES = 2**28  # fields up to this size are formed once, and kept


class Pairs(NamedTuple):
    """The pairs of one frequency whose rows are formed, and the factor that makes each stand for others too."""

    detectors: np.ndarray
    sources: np.ndarray
    factors: np.ndarray


class Sensitivity:
    """The derivatives of the residuals at one response, on some voxels. `budget` is in pairs a frequency."""

    def __init__(
        self, comparison: Comparison, response: Response, voxels: np.ndarray, budget: int | None = None, seed: int = 0
    ) -> None:
        self._comparison, self._count = comparison, len(voxels)
        self._reader: FieldReader = response.fields(voxels)
        self._slopes = comparison.slopes(response.values)
        self._shape = self._slopes.shape[1], self._slopes.shape[2]
        self._kept: dict[tuple[int, int], Fields] = {}
        self._keeping = 8 * len(voxels) * len(self._slopes) * sum(self._shape) < _KEPT_BYTES
        self._precision: type = np.float64 if budget is None else np.float32
        if budget and comparison.ratio:
            budget = max(budget, _PAIRS_PER_COUPLING * sum(self._shape))
        self._pairs = self._choose(budget, np.random.default_rng(seed))

    def gradient(self, residuals: np.ndarray) -> np.ndarray:
        """Jᵀr by the absorption of each voxel."""
        pulls = residuals.conj() * self._slopes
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
        """The real rows of J for columns[column, voxel] of ∂μa/∂x, which cover the first so many voxels."""

        def work(run: slice) -> list[np.ndarray]:
            mixing, fields = columns[:, run], self._read(run)
            return [self._products(*both, pairs, mixing) for both, pairs in zip(fields, self._pairs, strict=True)]

        products = thread_sum(work, [run for run in chunks(self._count, _CHUNK) if run.start <= columns.shape[1]])
        return np.concatenate([self._rows(k, product) for k, product in enumerate(products)])

    def voxel_rows(self, places: np.ndarray) -> np.ndarray:
        """The same rows for the absorption of single voxels."""
        rows = []
        for k, ((z, y), pairs) in enumerate(zip(self._reader(places), self._pairs, strict=True)):
            rows.append(self._rows(k, _parts(z[:, pairs.detectors] * y[:, pairs.sources], self._precision)))
        return np.concatenate(rows)

    def squared_norms(self, run: slice) -> np.ndarray:
        """Of those columns, over all pairs and with the couplings held."""
        terms = zip(self._reader(run), abs(self._slopes) ** 2, strict=True)
        return np.sum([np.sum((_power(z) @ weights) * _power(y), axis=1) for (z, y), weights in terms], axis=0)

    def _read(self, run: slice) -> Fields:
        fields = self._kept.get((run.start, run.stop)) or self._reader(run)
        if self._keeping:
            self._kept[run.start, run.stop] = fields
        return fields

    def _products(self, z: np.ndarray, y: np.ndarray, pairs: Pairs, mixing: np.ndarray) -> np.ndarray:
        """Σᵥ Z[v, d] Y[v, s] mixing[column, v] as [part, pair, column]."""
        voxels = mixing.shape[1]
        adjoint, forward = _parts(z[:voxels], self._precision), _parts(y[:voxels], self._precision)
        parts, count = len(adjoint), len(pairs.detectors)
        out: np.ndarray = np.empty((parts, count, len(mixing)), self._precision)
        buffer: np.ndarray = np.empty(parts * _PAIR_BLOCK * voxels, self._precision)
        for start in range(0, count, _PAIR_BLOCK):
            block, rows = slice(start, start + _PAIR_BLOCK), min(_PAIR_BLOCK, count - start)
            products = buffer[: parts * rows * voxels].reshape(parts, rows, voxels)
            pair_products(products, adjoint, forward, pairs.detectors[block], pairs.sources[block])
            out[:, block] = (products.reshape(parts * rows, voxels) @ mixing.T).reshape(parts, rows, len(mixing))
        return out

    def _rows(self, k: int, products: np.ndarray) -> np.ndarray:
        """From the products of frequency k to rows: the real parts, then the imaginary ones if there are any."""
        detectors, sources, factors = self._pairs[k]
        slopes = -(self._slopes[k, detectors, sources] * factors)[:, None]
        rows = slopes.real * products
        if len(products) == 2:
            rows[0] -= slopes.imag * products[1]
            rows[1] += slopes.imag * products[0]
        if self._comparison.ratio and len(detectors):
            weights = self._comparison.weights[k]
            couplings = Couplings(detectors, sources, weights[detectors, sources] * factors, self._shape)
            # Couplings take a larger share of a few rows than of all.
            kept = [max(1 - couplings.count / count, 0.1) for count in (np.count_nonzero(weights), len(detectors))]
            rows = np.array([couplings.remove(part) for part in rows]) * np.sqrt(kept[0] / kept[1])
        return np.concatenate(rows)

    def _choose(self, budget: int | None, rng: np.random.Generator) -> list[Pairs]:
        """Draw pairs with a chance that is partly even and partly in proportion to their sensitivity."""
        used = self._comparison.weights > 0
        chances = used.astype(float)
        if budget and used.sum(axis=(1, 2)).max() > 1.3 * budget:
            z, y = self._reader(slice(None, None, max(1, self._count // 128)))[0]
            overlap = _power(z).T @ _power(y)
            for chance, slopes in zip(chances, self._slopes, strict=True):
                norms = overlap * abs(slopes) ** 2
                chance[...] = np.minimum(budget * (chance / max(chance.sum(), 1) + norms / (norms.sum() or 1)) / 2, 1)
        taken = rng.random(used.shape) < chances
        places = [np.array(np.nonzero(plane)) for plane in taken]
        return [Pairs(d, s, 1 / np.sqrt(chance[d, s])) for (d, s), chance in zip(places, chances, strict=True)]


def _parts(fields: np.ndarray, precision: type) -> np.ndarray:
    """From [voxel, column] to real [part, column, voxel]."""
    return np.array([fields.real.T, fields.imag.T] if fields.dtype.kind == "c" else [fields.T], precision, order="C")


def _power(fields: np.ndarray) -> np.ndarray:
    return np.square(abs(fields), dtype=float)
