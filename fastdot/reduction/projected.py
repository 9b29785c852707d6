"""The paper's reduced model Ψᵣ = CV (VᵀA(p)V)⁻¹ VᵀB, with the basis of its Algorithm 1 or 2."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.forward.model import FieldReader, Fields, FullModel, Response, alike, joined, reader
from fastdot.forward.operator import Operator
from fastdot.forward.sites import Change, Ends
from fastdot.forward.solves import Reading
from fastdot.reduction.basis import Basis, real_times, signs, single
from fastdot.solvers.dense import product
from fastdot.solvers.threads import runs, thread_map

# Of a field's norm. The error of Ψ goes with its square, and transmitted values are 1e-7 of the peak.
TOLERANCE = 1e-4
_AT_ONCE = 450  # fields: the range finder's work goes with what is new in a batch, and its memory with the batch
_VOXELS = 4096  # whose fields are held in double precision at once


class Candidates(NamedTuple):
    """The fields of one side at one frequency, and the optodes' weights in each: None for one optode each."""

    fields: np.ndarray
    mixing: np.ndarray | None


class ProjectedModel:
    """`directions` is (ℓ_s, ℓ_d) for Algorithm 2, or None for Algorithm 1, which solves for every optode."""

    slack = 10.0  # times a fit's tolerance: an extension costs hundreds of solves, so the model may err so much

    def __init__(self, full: FullModel, directions: tuple[int, int] | None, basis: Basis | None = None) -> None:
        self.full, self.directions = full, directions
        self.basis = Basis.empty(full.system.operator, np.float64) if basis is None else basis
        self._known = np.empty((0, full.detectors.shape[0] + full.sources.shape[0]))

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
        """In double precision: far from a source, a value or a field is a tiny share of the products that make it."""
        basis, full, split = self.basis, self.full, self.full.detectors.shape[0]
        pencil, given = basis.pencil(change), self._optodes()
        optodes = product(pencil.axes.T, given)

        def solve(frequency: float) -> tuple[np.ndarray, np.ndarray]:
            solution = pencil.solve(full.system.medium.modulation(frequency), optodes)
            return real_times(optodes[:, :split].T, solution[:, split:]), solution

        values, solutions = zip(*thread_map(solve, full.frequencies), strict=True)
        full.system.tally.small += len(values) * optodes.shape[1]

        def on(voxels: np.ndarray) -> Fields:
            rows = product(
                basis.reader(Ends.of(full.system.medium.grid, voxels))(slice(None))[:, : len(optodes)], pencil.axes
            )
            fields = (single(product(rows, each.view(float)).view(each.dtype)) for each in solutions)
            return [(both[:, :split], both[:, split:]) for both in fields]

        return Response(np.array(values, complex), _Formed(full.system.operator, on).reader)

    def _optodes(self) -> np.ndarray:
        """Vᵀ[Cᵀ B], with rows for the directions that are new."""
        if len(self._known) < len(self.basis):
            both = sparse.vstack([self.full.detectors, self.full.sources], format="csr")
            touched = np.unique(both.indices)
            new = both[:, touched] @ self.basis.vectors[len(self._known) :, touched].T
            self._known = np.vstack([self._known, new.T])
        return self._known


class _Formed:
    """A response's fields, formed once on each voxel: a step asks for much the same sites several times."""

    def __init__(self, operator: Operator, form: Callable[[np.ndarray], Fields]) -> None:
        self._operator, self._form = operator, form
        self._slots, self._fields = np.full(operator.medium.grid.size, -1, np.int32), Fields()

    def reader(self, sites: np.ndarray) -> FieldReader:
        voxels = (ends := self._operator.ends(sites)).voxels
        if (new := voxels[self._slots[voxels] < 0]).size or not self._fields:
            parts = [self._fields] * bool(self._fields) + [self._form(new[run]) for run in runs(len(new) or 1, _VOXELS)]
            self._fields = joined(parts)
            self._slots[new] = np.arange(len(self._fields[0][0]) - len(new), len(self._fields[0][0]))
        return reader(self._fields, ends.through(self._slots))
