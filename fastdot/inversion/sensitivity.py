"""The co-state Jacobian: how the residuals move when the absorption does.

The gradient is exact. The Hessian need not be, so among many pairs the Jacobian's rows are formed
for a random few, which are weighted to stand for all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdot.forward.model import FieldReader, Response
from fastdot.inversion.comparison import Comparison
from fastdot.inversion.couplings import Couplings
from fastdot.kernels.projection import pair_products
from fastdot.solvers.threads import chunks, thread_map, thread_sum

_CHUNK = 1024  # voxels
_PAIR_BLOCK = 128  # pairs whose products stay in cache until they are multiplied
_PAIRS_PER_COUPLING = 5

# ∂μa/∂x as [column, voxel], on a run of the voxels.
Columns = Callable[[slice, type], np.ndarray]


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
        self._read: FieldReader = response.fields(voxels)
        self._slopes = comparison.slopes(response.values)
        self._shape = self._slopes.shape[1], self._slopes.shape[2]
        self._precision: type = np.float64 if budget is None else np.float32
        if budget and comparison.ratio:
            budget = max(budget, _PAIRS_PER_COUPLING * sum(self._shape))
        self._pairs = self._choose(budget, np.random.default_rng(seed))

    def linearize(
        self, residuals: np.ndarray, columns: Columns | None = None, part: slice | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The real rows of J, and Jᵀr, for these columns; or for one column a voxel, if there are none.

        `part` limits the work to a run of the voxels.
        """
        first, last, _ = (part or slice(None)).indices(self._count)
        runs = [slice(first + run.start, first + run.stop) for run in chunks(last - first, _CHUNK)]
        pulls = residuals.conj() * self._slopes
        size = abs(pulls).max() or 1.0  # keeps single precision in range

        def work(run: slice) -> list[np.ndarray]:
            mixing = None if columns is None else columns(run, self._precision)
            gradient, products = np.zeros(run.stop - run.start), []
            for (z, y), pull, pairs in zip(self._read(run), pulls, self._pairs, strict=True):
                pulled = z @ ((pull if z.dtype.kind == "c" else pull.real) / size).astype(z.dtype)
                gradient -= size * np.einsum("vs,vs->v", pulled, y).real
                products.append(self._products(z, y, pairs, mixing))
            return [gradient if mixing is None else mixing @ gradient, *products]

        if columns is None:
            gradient, *products = (np.concatenate(part, axis=-1) for part in zip(*thread_map(work, runs), strict=True))
        else:
            gradient, *products = thread_sum(work, runs)
        return np.concatenate(thread_map(lambda k: self._rows(k, products[k]), range(len(products)))), gradient

    def _products(self, z: np.ndarray, y: np.ndarray, pairs: Pairs, mixing: np.ndarray | None) -> np.ndarray:
        """Σᵥ Z[v, d] Y[v, s] mixing[column, v] as [part, pair, column]."""
        adjoint, forward = (
            np.array([side.real.T, side.imag.T] if side.dtype.kind == "c" else [side.T], self._precision, order="C")
            for side in (z, y)
        )
        parts, count = len(adjoint), len(pairs.detectors)
        out: np.ndarray = np.empty((parts, count, len(z) if mixing is None else len(mixing)), self._precision)
        if mixing is None:
            pair_products(out, adjoint, forward, pairs.detectors, pairs.sources)
            return out
        used = np.flatnonzero(mixing.any(axis=1))  # each function touches only its own ball
        right = mixing[used].T
        buffer: np.ndarray = np.empty(parts * _PAIR_BLOCK * len(z), self._precision)
        dense: np.ndarray = np.empty((parts, count, len(used)), self._precision)
        for start in range(0, count, _PAIR_BLOCK):
            block, rows = slice(start, start + _PAIR_BLOCK), min(_PAIR_BLOCK, count - start)
            products = buffer[: parts * rows * len(z)].reshape(parts, rows, len(z))
            pair_products(products, adjoint, forward, pairs.detectors[block], pairs.sources[block])
            np.matmul(products, right, out=dense[:, block])
        if len(used) == len(mixing):
            return dense
        out.fill(0)
        out[:, :, used] = dense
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
            z, y = self._read(slice(None, None, max(1, self._count // 128)))[0]
            overlap = abs(z).T.astype(float) ** 2 @ abs(y).astype(float) ** 2
            for chance, slopes in zip(chances, self._slopes, strict=True):
                norms = overlap * abs(slopes) ** 2
                chance[...] = np.minimum(budget * (chance / max(chance.sum(), 1) + norms / (norms.sum() or 1)) / 2, 1)
        taken = rng.random(used.shape) < chances
        return [Pairs(*np.array(np.nonzero(t)), 1 / np.sqrt(c[t])) for t, c in zip(taken, chances, strict=True)]
