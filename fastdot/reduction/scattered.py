"""The adaptive model: the background exact, and only the scattered field reduced.

With the background's fields Y₀ and Z₀, its operator K and the change Δ,

    Ψ = Ψ₀ − Z₀ᵀΔY₀ + (Z₀ᵀΔV) (Vᵀ(K + Δ)V)⁻¹ (VᵀΔY₀).

The error is the product of what V lacks of a source's and of a detector's scattered field.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve

from fastdot.forward.model import FieldReader, Fields, FullModel, Response, alike, joined, reader
from fastdot.forward.sites import NO_VOXELS, Change, Ends
from fastdot.forward.solves import Reading
from fastdot.reduction.basis import Basis, real_times, signs, single
from fastdot.reduction.window import Window
from fastdot.solvers.threads import chunks, thread_map, thread_sum

_MIXTURES = 5  # a side, for each frequency of an extension
_TOLERANCE = 1e-3  # of a scattered field's norm
_CHUNK = 2048

Factors = tuple[np.ndarray, np.ndarray]


class ScatteredModel:
    """`survey` is the `Window`'s."""

    slack = 3.0  # times a fit's tolerance: what the model's error may cost before its basis is extended

    def __init__(self, full: FullModel, basis: Basis | None = None, survey: np.ndarray = NO_VOXELS) -> None:
        self.full, self._window = full, Window(full, survey)
        self.basis = Basis.empty(full.system.operator, np.float32) if basis is None else basis

    def extend(self, change: Change, rng: np.random.Generator, *, whole: bool = True) -> int:
        """Add the scattered fields of random mixtures of optodes, at the highest frequency and perhaps the lowest.

        They hold no background, so that is as good as the `whole` list of frequencies.
        """
        full, count = self.full, len(change.sites)
        ends = [int(np.argmax(full.frequencies))]
        ends += [] if alike(full.system.medium, full.frequencies) else [int(np.argmin(full.frequencies))]
        sites = full.system.operator.ends(change.sites)
        read, runs = self._window.reader(sites), chunks(count, _CHUNK)
        # Every optode counts alike, however little of its light reaches the inclusion.
        squares = thread_sum(lambda run: [abs(change.values[run]) @ abs(side) ** 2 for side in read(run)[0]], runs)
        mixing = [signs(rng, len(side), min(_MIXTURES, len(side))) / np.sqrt(side + 1e-60)[:, None] for side in squares]

        def mixed(run: slice) -> list[np.ndarray]:
            plain = read(run)
            return [np.hstack([side @ by for side, by in zip(plain[k], mixing, strict=True)]) for k in ends]

        everywhere = Reading(None, np.arange(full.sources.shape[1]), _TOLERANCE, single=True, by_source=True)
        spreading, fields = sites.matrix(len(everywhere.voxels)), []
        for k, parts in zip(ends, zip(*thread_map(mixed, runs), strict=True), strict=True):
            sources = sparse.csr_array((np.concatenate(parts) * change.values[:, None]).T) @ spreading
            fields.append(full.system.solve(full.frequencies[k], sources, everywhere, change)[1])
        return self.basis.extend(fields, _TOLERANCE, rng)

    def evaluate(self, change: Change) -> Response:
        basis, operator = self.basis, self.full.system.operator
        read, directions = self._window.reader(ends := operator.ends(change.sites)), basis.reader(ends)

        def products(run: slice) -> list[np.ndarray]:
            delta, rows = change.values[run, None].astype(np.float32), directions(run)
            weighted = (rows * delta).T
            terms = [weighted @ rows]
            for z, y in read(run):
                terms += [z.T @ (delta * y), real_times(weighted, z), real_times(weighted, y)]
            return [term.astype(np.result_type(term, float)) for term in terms]

        projected, *sums = thread_sum(products, chunks(len(change.sites), _CHUNK))
        order = len(basis)
        matrices = [_factored(basis.matrix(frequency, projected)) for frequency in self.full.frequencies]
        values, lefts, forward = self.full.background() - sums[::3], sums[1::3], []
        for plane, matrix, left, right in zip(values, matrices, lefts, sums[2::3], strict=True):
            forward.append(self._solved(matrix, right))
            plane += left.T @ forward[-1]

        @cache
        def weights() -> list[list[np.ndarray]]:
            sides = zip(map(self._solved, matrices, lefts), forward, strict=True)
            return [[single(side) for side in both] for both in sides]

        def on(ends: Ends) -> FieldReader:
            background, directions, both = self._window.reader(ends), basis.reader(ends), weights()

            def total(run: slice | np.ndarray) -> Fields:
                rows, found = directions(run)[:, :order], background(run)
                for sides, by in zip(found, both, strict=True):
                    for side, weight in zip(sides, by, strict=True):
                        side -= real_times(rows, weight)
                return found

            return total

        def fields(sites: np.ndarray) -> FieldReader:
            """Where faces share their voxels, each voxel's fields are formed only once."""
            ends = operator.ends(sites)
            if 2 * len(voxels := ends.voxels) >= len(sites):
                return on(ends)
            formed = joined(thread_map(on(Ends.of(operator.medium.grid, voxels)), chunks(len(voxels), _CHUNK)))
            return reader(formed, ends.among(voxels))

        return Response(values, fields)

    def _solved(self, factors: Factors | None, given: np.ndarray) -> np.ndarray:
        self.full.system.tally.small += given.shape[1] if factors else 0
        return np.asarray(lu_solve(factors, given, check_finite=False)) if factors else given


def _factored(symmetric: np.ndarray) -> Factors | None:
    return lu_factor(symmetric.T, overwrite_a=True, check_finite=False) if len(symmetric) else None
