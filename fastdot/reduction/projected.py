"""The paper's reduced model Ψᵣ = CV (VᵀA(p)V)⁻¹ VᵀB, with the basis of its Algorithm 1 or 2."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.forward.model import FieldReader, Fields, FullModel, Response, alike, joined
from fastdot.forward.sites import NO_VOXELS, Change
from fastdot.forward.solves import Reading
from fastdot.reduction.basis import Basis, real_times, signs
from fastdot.solvers.threads import chunks, thread_map

# Of a field's norm. The error of Ψ goes with its square, and transmitted values are 1e-7 of the peak.
TOLERANCE = 1e-4

# Only what the change adds to a solution is in single precision, whose rounding is then under that error.
PRECISION: type = np.float32
_AT_ONCE = 450  # fields: the range finder's work goes with what is new in a batch, and its memory with the batch


class _Plain(NamedTuple):
    """For one basis with no change: the solutions for Vᵀ[Cᵀ B] at each frequency, and Ψᵣ."""

    solutions: list[np.ndarray]
    values: np.ndarray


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
        self._plain: _Plain | None = None

    def candidates(self, change: Change, rng: np.random.Generator, *, whole: bool = True) -> Iterator[Candidates]:
        """The candidate basis for one sample: sources, then detectors, for each frequency in turn.

        Once the basis holds the background, the highest frequency may stand for the `whole` list.
        """
        full = self.full
        everywhere = Reading(None, np.arange(full.sources.shape[1]), TOLERANCE / 10, by_source=True)
        each = whole or not alike(full.system.medium, full.frequencies)
        for frequency in full.frequencies if each else [max(full.frequencies)]:
            for optodes, count in zip((full.sources, full.detectors), self.directions or (0, 0), strict=True):
                mixing = signs(rng, count, optodes.shape[0]) if count else None
                given = optodes if mixing is None else sparse.csr_array(mixing) @ optodes
                yield Candidates(full.system.solve(frequency, given, everywhere, change)[1], mixing)

    def extend(self, change: Change, rng: np.random.Generator, *, whole: bool = True) -> int:
        """Interpolate at one more sample. Returns the number of directions that it added."""
        blocks, before = self.candidates(change, rng, whole=whole), len(self.basis)
        at_once = max(_AT_ONCE // max(self.directions or (self.full.sources.shape[0], self.full.detectors.shape[0])), 1)
        while batch := [block.fields for block in islice(blocks, at_once)]:
            self.basis.extend(batch, TOLERANCE, rng)
        return len(self.basis) - before

    def evaluate(self, change: Change) -> Response:
        from scipy.linalg import lu_factor, lu_solve

        basis, frequencies, plain = self.basis, self.full.frequencies, self._background()
        projected, split = basis.project(change, PRECISION), len(plain.values[0])

        def solve(k: int) -> tuple[np.ndarray, np.ndarray]:
            """X = X₀ − A⁻¹ΔX₀, and Ψ = Ψ₀ − X₀ᵀΔX. A is symmetric, so its transpose is A in LAPACK's order."""
            factors = lu_factor(basis.matrix(frequencies[k], projected, PRECISION).T, True, check_finite=False)
            induced = real_times(projected, plain.solutions[k])
            solution = plain.solutions[k] - lu_solve(factors, induced, check_finite=False)
            return plain.values[k] - induced[:, :split].T @ solution[:, split:], solution

        order = np.argsort(np.equal(frequencies, 0), kind="stable")  # the longer complex solves go first
        solved = thread_map(solve, order)
        values, solutions = zip(*(solved[k] for k in np.argsort(order)), strict=True)
        self.full.system.tally.small += sum(x.shape[1] for x in solutions)

        def fields(sites: np.ndarray) -> FieldReader:
            directions = basis.reader(self.full.system.operator.ends(sites))

            def formed(run: slice | np.ndarray) -> Fields:
                rows: np.ndarray = directions(run)[:, : len(projected)].astype(PRECISION)
                return [(both[:, :split], both[:, split:]) for both in (real_times(rows, x) for x in solutions)]

            return formed

        return Response(np.array(values), _Formed(fields).reader)

    def _background(self) -> _Plain:
        full, basis, split = self.full, self.basis, self.full.detectors.shape[0]
        if not self._plain or len(self._plain.solutions[0]) != len(basis):
            both = sparse.vstack([full.detectors, full.sources], format="csr")
            touched = np.unique(both.indices)
            optodes = np.ascontiguousarray((both[:, touched] @ basis.vectors[:, touched].T).T)
            solved = thread_map(lambda f: np.linalg.solve(basis.matrix(f), optodes), full.frequencies[::-1])[::-1]
            full.system.tally.small += len(solved) * optodes.shape[1]
            values = np.array([real_times(optodes[:, :split].T, x[:, split:]) for x in solved], complex)
            rounded = [
                x.astype(np.result_type(PRECISION, np.complex64) if x.dtype.kind == "c" else PRECISION) for x in solved
            ]
            self._plain = _Plain(rounded, values)
        return self._plain


class _Formed:
    """A response's fields, each formed once: a step asks for much the same sites several times."""

    def __init__(self, form: Callable[[np.ndarray], FieldReader]) -> None:
        self._form = form
        self._sites, self._fields = NO_VOXELS, list[tuple[np.ndarray, np.ndarray]]()

    def reader(self, sites: np.ndarray) -> FieldReader:
        if (new := np.setdiff1d(sites, self._sites)).size or not self._fields:
            parts = [self._fields] * bool(self._fields) + thread_map(self._form(new), chunks(len(new), 1024))
            self._sites, self._fields = np.r_[self._sites, new], joined(parts)
        order, fields = np.argsort(self._sites), self._fields
        places = order[np.searchsorted(self._sites, sites, sorter=order)]
        return lambda run: [(z.take(places[run], 0), y.take(places[run], 0)) for z, y in fields]
