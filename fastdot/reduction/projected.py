"""The paper's reduced model Ψᵣ = CV (VᵀA(p)V)⁻¹ VᵀB, with the basis of its Algorithm 1 or 2."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.forward.model import FieldReader, Fields, FullModel, Response
from fastdot.forward.sites import Change
from fastdot.forward.solves import Reading
from fastdot.reduction.basis import Basis, real_times, signs
from fastdot.solvers.threads import thread_map

# Of a field's norm. The error of Ψ goes with its square, and transmitted values are 1e-7 of the peak.
TOLERANCE = 1e-4


class Candidates(NamedTuple):
    """The fields of one side at one frequency, and the optodes' weights in each: None for one optode each."""

    fields: np.ndarray
    mixing: np.ndarray | None


class ProjectedModel:
    """`directions` is (ℓ_s, ℓ_d) for Algorithm 2, or None for Algorithm 1, which solves for every optode."""

    slack = 0.3  # of the misfit: an extension costs hundreds of solves, so the model may err this much

    def __init__(self, full: FullModel, directions: tuple[int, int] | None, basis: Basis | None = None) -> None:
        self.full, self.directions = full, directions
        self.basis = Basis.empty(full.system.operator, np.float64) if basis is None else basis
        self._optodes = np.empty((0, 0))

    def candidates(self, change: Change, rng: np.random.Generator) -> Iterator[Candidates]:
        """The candidate basis for one sample: sources, then detectors, for each frequency in turn."""
        full = self.full
        everywhere = Reading(None, np.arange(full.sources.shape[1]), TOLERANCE / 10, by_source=True)
        for frequency in full.frequencies:
            for optodes, count in zip((full.sources, full.detectors), self.directions or (0, 0), strict=True):
                mixing = signs(rng, count, optodes.shape[0]) if count else None
                given = optodes if mixing is None else sparse.csr_array(mixing) @ optodes
                yield Candidates(full.system.solve(frequency, given, everywhere, change)[1], mixing)

    def extend(self, change: Change, rng: np.random.Generator) -> int:
        """Interpolate at one more sample. Returns the number of directions that it added."""
        return sum(self.basis.extend(block.fields, TOLERANCE, rng) for block in self.candidates(change, rng))

    def evaluate(self, change: Change) -> Response:
        full, basis, split = self.full, self.basis, self.full.detectors.shape[0]
        if len(self._optodes) != len(basis):
            both = sparse.vstack([full.detectors, full.sources], format="csr")
            touched = np.unique(both.indices)
            self._optodes = np.ascontiguousarray((both[:, touched] @ basis.vectors[:, touched].T).T)  # Vᵀ[Cᵀ B]
        given = self._optodes
        # The complex solves are the longer ones, so they go first.
        solved = thread_map(lambda a: np.linalg.solve(a, given), basis.matrices(basis.project(change), full.frequencies)[::-1])[::-1]
        full.system.tally.small += len(solved) * given.shape[1]

        def fields(sites: np.ndarray) -> FieldReader:
            def read(run: slice | np.ndarray) -> Fields:
                rows = basis.rows(sites[run])
                return [(both[:, :split], both[:, split:]) for both in (real_times(rows, x) for x in solved)]

            return read

        return Response(np.array([real_times(given[:, :split].T, x[:, split:]) for x in solved], complex), fields)
