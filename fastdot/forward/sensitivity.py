"""The Jacobian of ln(values) by each voxel's μa or μs′.

It is the co-state Jacobian by the stencil's sites, times the sparse derivative of the stencil by the voxels.
An optode next to the surface adds a few entries, for its weights depend on D too.
"""

from concurrent.futures import Executor
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.forward.costate import Sensitivity
from fastdot.forward.derivative import StencilSlopes, reciprocal, sides_of, through_weights
from fastdot.forward.groups import rows_by_groups
from fastdot.forward.matrix import Products, Rows, checked_onto, stacked
from fastdot.forward.model import FieldReader, Fields, Response
from fastdot.forward.pairs import Used, checked_pairs
from fastdot.forward.part import Part
from fastdot.forward.simulate import checked_system
from fastdot.forward.sites import Ends
from fastdot.forward.solves import Reading, System
from fastdot.problem import Medium, Probe
from fastdot.problem.checks import instance, number, one_of, whole_number
from fastdot.solvers.threads import chunks, serial_blas, thread_map

_DOUBLE_BYTES = 2**29  # a Jacobian with more of fields is large
_SITE_BYTES = 400  # for the sites of one voxel of tissue, and their derivatives
_BLOCK = 2**17  # entries of the dense matrix that are formed at a time


def sensitivity(
    medium: Medium,
    probe: Probe,
    *,
    of: str = "mua",
    pairs: ArrayLike | None = None,
    solver: str = "auto",
    executor: Executor | None = None,
) -> "Jacobian":
    """d ln(value) / d(a voxel's μa or μs′), with D following both, and the optodes held where they act.

    The rows are `values[:, pairs].ravel()`, and the columns the grid's voxels. The operator keeps the fields of the
    optodes, and no matrix.
    """
    instance(medium, "medium", Medium)
    instance(probe, "probe", Probe)
    memory.require(memory.simulation_bytes(medium.grid, probe), "the sensitivity", medium.grid)
    of, wanted = one_of(of, "of", ("mua", "musp")), checked_pairs(pairs, probe)
    return Jacobian(checked_system(medium, probe, wanted, solver=solver, executor=executor), probe, wanted, of)


class Jacobian(LinearOperator):
    """What `sensitivity` returns: a complex `LinearOperator` with `matrix`, `toarray` and `image`.

    If it is `large`, `matrix` takes no whole field, and those wait until something else needs them.
    """

    def __init__(self, system: System, probe: Probe, pairs: np.ndarray, of: str, *, large: bool = False) -> None:
        operator = system.operator
        self._system, self._probe, self._pairs, self._grid = system, probe, pairs, operator.medium.grid
        self._used, self._modulated = Used.of(operator, probe, pairs), probe.frequencies_mhz > 0
        super().__init__(complex, (len(self._modulated) * int(pairs.sum()), self._grid.size))
        self._stencil, self._sides = StencilSlopes(operator, of), sides_of(operator, probe, pairs, self._used)
        self._voxels = np.flatnonzero(operator.covered)
        self._double = 8 * len(self._voxels) * sum(self._used.pairs.shape) * int(np.sum(1 + self._modulated))
        self._large = large or self._double > _DOUBLE_BYTES
        if not self._large:
            _ = self._solved  # now, while the executor is open

    @cached_property
    def _solved(self) -> "_Solved":
        used, voxels, single = self._used, self._voxels, self._large
        needed = memory.simulation_bytes(self._grid, self._probe) + self._double / (1 + single)
        advice = ", or fewer pairs or frequencies at a time" + ", or matrix(), which keeps no field" * single
        memory.require(needed + _SITE_BYTES * len(voxels), "the sensitivity", self._grid, advice)
        sides = ((used.detectors, used.sources, used.pairs.T), (used.sources, used.detectors, used.pairs))
        solved = [
            [self._system.solve(f, given, Reading(read, voxels, single=single), pairs=by) for given, read, by in sides]
            for f in self._probe.frequencies_mhz.tolist()
        ]
        fields = [(adjoint[1], forward[1]) for adjoint, forward in solved]
        values = np.where(used.pairs, [forward[0] for _, forward in solved], 0)

        def own(both: tuple[np.ndarray, np.ndarray], plane: np.ndarray) -> sparse.csr_array:
            read = lambda side, some: both[side][np.searchsorted(voxels, some)]  # noqa: E731
            return through_weights(self._sides, used.pairs, read, plane[used.pairs])

        by_weights = sparse.csr_array(sparse.vstack(list(map(own, fields, values))))
        return _Solved(fields, values, -reciprocal(values), by_weights)

    @cached_property
    def _sites(self) -> "_Sites":
        (sites, by_voxels), values = self._stencil.by_sites(self._voxels), self._solved.values
        reader = _reader(ends := Ends.of(self._grid, sites).among(self._voxels), self._solved.fields)
        pairs = np.broadcast_to(self._used.pairs, values.shape)
        costate = Sensitivity(Response(values, lambda _: reader), sites, 1.0 * (values != 0), float, pairs)
        return _Sites(ends, by_voxels, costate)

    def image(self, frequency: int, detector: int, source: int) -> np.ndarray:
        """One row as an image, by the indices of `values`."""
        counts = {"frequency": len(self._modulated), "detector": len(self._pairs), "source": self._pairs.shape[1]}
        for (name, count), index in zip(counts.items(), (frequency, detector, source), strict=True):
            if whole_number(index, f"the index of the {name}", -count) >= count:
                raise InputError(f"the index of the {name} is {index}, but the probe's run from 0 to {count - 1}")
        if not self._pairs[detector, source]:
            raise InputError(
                f"detector {detector} and source {source} are not among the pairs that were asked for, counting from 0"
            )
        d, s = (
            np.searchsorted(kept.ravel(), index % count)
            for kept, index, count in zip(self._used.among, (detector, source), self._pairs.shape, strict=True)
        )
        z, y = (
            self._sites.ends.read(_double(side[:, k]))
            for side, k in zip(self._solved.fields[frequency], (d, s), strict=True)
        )
        pair = np.count_nonzero(self._used.pairs.ravel()[: d * self._used.pairs.shape[1] + s])
        own = self._solved.by_weights[
            [frequency % len(self._modulated) * np.count_nonzero(self._pairs) + pair]
        ].toarray()
        return (z * y @ self._sites.by_voxels * self._solved.slopes[frequency, d, s] + own).reshape(self._grid.shape)

    def toarray(self) -> np.ndarray:
        """The dense matrix."""
        memory.require(16.0 * self.shape[0] * self.shape[1], "the dense sensitivity", self._grid, ", or fewer pairs")
        out = np.zeros((self.shape[1], len(self._modulated), self.shape[0] // len(self._modulated)), complex)
        table, wanted = self._sites.by_voxels, np.flatnonzero(self._used.pairs)
        counts, slopes = np.diff(table.indptr), self._solved.slopes[:, self._used.pairs]
        tissue, read = np.flatnonzero(counts), _reader(self._sites.ends, self._solved.fields)

        def work(run: slice) -> None:
            """A voxel's column is Zᵀ diag(∂δ) Y over its few sites."""
            voxels = tissue[run]
            slots = np.arange(counts[voxels].max())
            places = table.indptr[voxels, None] + np.minimum(slots, counts[voxels, None] - 1)
            weights = (table.data[places] * (slots < counts[voxels, None]))[..., None]
            for k, both in enumerate(read(table.indices[places].ravel())):
                z, y = (side.reshape(*places.shape, -1) for side in both)
                products = (z.swapaxes(1, 2) @ (weights * y)).reshape(len(voxels), -1)
                out[voxels, k] = (products if len(wanted) == products.shape[1] else products.take(wanted, 1)) * slopes[
                    k
                ]

        with serial_blas():
            thread_map(work, chunks(len(tissue), max(_BLOCK // self._used.pairs.size, 1)))
        matrix, own = out.reshape(len(out), -1).T, self._solved.by_weights.tocoo()
        matrix[own.row, own.col] += own.data
        return matrix

    def matrix(self, onto: Any = None, *, cutoff: float = 1e-6) -> sparse.csr_array | np.ndarray:
        """The rows in single precision: real if every frequency is 0, and sparse unless dense is smaller.

        They are multiplied on the right by `onto`, a sparse (voxels, columns) that takes them to vertices, parcels or
        a mesh's nodes. Among the voxels that it uses, entries under `cutoff` times their row's largest are left out.
        """
        onto, cutoff = None if onto is None else checked_onto(onto, self._grid), number(cutoff, "cutoff", least=0)
        pairs, probe, slopes = self._used.pairs, self._probe, self._stencil
        if self._large:
            detector, source = np.nonzero(self._pairs)
            places, frequencies = np.hstack([probe.detectors[detector], probe.sources[source]]), probe.frequencies_mhz
            rows = rows_by_groups(self._system, slopes, self._sides, pairs, places, frequencies, onto, cutoff)
            return rows.matrix(onto)
        part, (fields, _, factors, by_weights) = Part.of(self._grid, self._system.operator.covered), self._solved
        products = Products.of(part, slopes.at(part.voxels), slopes.owners[part.voxels], onto, cutoff)
        planes = [
            products.rows((list(z.T.copy()), list(y.T.copy())), pairs, plane[pairs])
            for (z, y), plane in zip(fields, factors, strict=True)
        ]
        return Rows(stacked(planes), by_weights).matrix(onto)

    def _matmat(self, images: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(images):
            real, imaginary = np.hsplit(self._matmat(np.hstack([images.real, images.imag])), 2)
            return real + 1j * imaginary
        with serial_blas():
            rows = self._sites.costate.rows(np.ascontiguousarray((self._sites.by_voxels @ np.asarray(images)).T))
        parts = iter(np.split(rows, np.sum(1 + self._modulated)))
        changes = np.concatenate([next(parts) + 1j * (next(parts) if both else 0) for both in self._modulated])
        return changes + self._solved.by_weights @ images

    def _rmatvec(self, residuals: np.ndarray) -> np.ndarray:
        pulls = np.zeros(self._solved.slopes.shape, complex)
        pulls[:, self._used.pairs] = np.asarray(residuals).reshape(len(pulls), -1)
        with serial_blas():
            real, imaginary = (self._sites.costate.gradient(turn * pulls) @ self._sites.by_voxels for turn in (1, -1j))
        return real + 1j * imaginary + (np.ravel(residuals).conj() @ self._solved.by_weights).conj()


class _Solved(NamedTuple):
    """`slopes` is −1 over the values, and `by_weights` the part of the rows that comes through the optodes' weights."""

    fields: Fields
    values: np.ndarray
    slopes: np.ndarray
    by_weights: sparse.csr_array


class _Sites(NamedTuple):
    ends: Ends
    by_voxels: sparse.csc_array
    costate: Sensitivity


def _double(fields: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(fields, np.result_type(fields, float))


def _reader(ends: Ends, fields: Fields) -> FieldReader:
    return lambda run: [(_double(ends.read(z, run)), _double(ends.read(y, run))) for z, y in fields]
