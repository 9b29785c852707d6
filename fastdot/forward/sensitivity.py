"""The Jacobian of ln(values) by each voxel's μa or μs′.

It is the co-state Jacobian by the stencil's sites, times the sparse derivative of the stencil by the voxels.
An optode next to the surface adds a few entries, for its weights depend on D too.
"""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from fastdot.errors import InputError
from fastdot.forward import memory, optodes
from fastdot.forward.costate import Sensitivity
from fastdot.forward.matrix import Bricks, checked_onto, smaller_form, smaller_indices
from fastdot.forward.model import FieldReader, Fields, Response
from fastdot.forward.operator import Operator
from fastdot.forward.pairs import Used, checked_pairs, in_use, stood
from fastdot.forward.simulate import checked_system
from fastdot.forward.sites import Ends, faces, strides
from fastdot.forward.solves import Reading, System
from fastdot.problem import Medium, Probe
from fastdot.problem.checks import instance, number, one_of, whole_number
from fastdot.solvers.threads import chunks, serial_blas, thread_map

_DOUBLE_BYTES = 2**29  # larger fields are kept in single precision
_SITE_BYTES = 400  # for the sites of one voxel of tissue, and their derivatives
_BLOCK = 2**17  # entries of the dense matrix that are formed at a time
_NUDGE = 1e-5  # of D: the surface's terms are smooth, so their central difference is right to 1e-10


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
    """What `sensitivity` returns: a complex `LinearOperator` with `matrix`, `toarray` and `image`."""

    def __init__(self, system: System, probe: Probe, pairs: np.ndarray, of: str, *, single: bool = False) -> None:
        operator, frequencies = system.operator, probe.frequencies_mhz.tolist()
        self._grid, self._pairs, self._modulated = operator.medium.grid, pairs, probe.frequencies_mhz > 0
        super().__init__(complex, (len(frequencies) * int(pairs.sum()), self._grid.size))
        self._used = used = Used.of(operator, probe, pairs)
        voxels = np.flatnonzero(operator.covered)
        double = 8 * len(voxels) * sum(used.pairs.shape) * int(np.sum(1 + self._modulated))
        single |= double > _DOUBLE_BYTES
        needed = memory.simulation_bytes(self._grid, probe) + double / (1 + single) + _SITE_BYTES * len(voxels)
        memory.require(needed, "the sensitivity", self._grid, ", or fewer pairs or frequencies at a time")
        sides = ((used.detectors, used.sources, used.pairs.T), (used.sources, used.detectors, used.pairs))
        solved = [
            [system.solve(f, given, Reading(read, voxels, single=single), pairs=by) for given, read, by in sides]
            for f in frequencies
        ]
        self._fields: Fields = [(adjoint[1], forward[1]) for adjoint, forward in solved]
        values = np.where(used.pairs, [forward[0] for _, forward in solved], 0)
        self._slopes = -1 / np.where(values == 0, np.inf, values)
        sites, self._by_voxels = _stencil_derivative(operator, voxels, of)
        self._by_weights = _weights_derivative(operator, probe, pairs, voxels, self._fields, values)
        self._ends = Ends.of(self._grid, sites).among(voxels)
        reader = _reader(self._ends, self._fields)
        self._costate = Sensitivity(
            Response(values, lambda _: reader),
            sites,
            1.0 * (values != 0),
            float,
            np.broadcast_to(used.pairs, values.shape),
        )

    def image(self, frequency: int, detector: int, source: int) -> np.ndarray:
        """One row as an image, by the indices of `values`."""
        counts = {"frequency": len(self._fields), "detector": len(self._pairs), "source": self._pairs.shape[1]}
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
        z, y = (self._ends.read(_double(side[:, k])) for side, k in zip(self._fields[frequency], (d, s), strict=True))
        pair = np.count_nonzero(self._used.pairs.ravel()[: d * self._used.pairs.shape[1] + s])
        own = self._by_weights[[frequency % len(self._fields) * np.count_nonzero(self._pairs) + pair]].toarray()
        return (z * y @ self._by_voxels * self._slopes[frequency, d, s] + own).reshape(self._grid.shape)

    def toarray(self) -> np.ndarray:
        """The dense matrix."""
        memory.require(16.0 * self.shape[0] * self.shape[1], "the dense sensitivity", self._grid, ", or fewer pairs")
        out = np.zeros((self.shape[1], len(self._fields), self.shape[0] // len(self._fields)), complex)
        table, wanted = self._by_voxels, np.flatnonzero(self._used.pairs)
        counts, slopes = np.diff(table.indptr), self._slopes[:, self._used.pairs]
        tissue, read = np.flatnonzero(counts), _reader(self._ends, self._fields)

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
        matrix, own = out.reshape(len(out), -1).T, self._by_weights.tocoo()
        matrix[own.row, own.col] += own.data
        return matrix

    def matrix(self, onto: Any = None, *, cutoff: float = 1e-6) -> sparse.csr_array | np.ndarray:
        """The rows in single precision: real if every frequency is 0, and sparse unless dense is smaller.

        Entries under `cutoff` times their row's largest are left out. The rows are then multiplied on the right by
        `onto`, a sparse (voxels, columns) that takes them to vertices, parcels or a mesh's nodes.
        """
        onto, cutoff = None if onto is None else checked_onto(onto, self._grid), number(cutoff, "cutoff", least=0)
        bricks, pairs = Bricks.of(self._grid, self._by_voxels, self._ends), self._used.pairs
        planes = [
            bricks.rows(fields, pairs, slopes[pairs], onto, cutoff)
            for fields, slopes in zip(self._fields, self._slopes, strict=True)
        ]
        rows = planes.pop() if len(planes) == 1 else sparse.vstack(planes, format="csr")
        own = self._by_weights if onto is None else self._by_weights @ onto
        return smaller_form(rows + smaller_indices((own if self._modulated.any() else own.real).astype(rows.dtype)))

    def _matmat(self, images: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(images):
            real, imaginary = np.hsplit(self._matmat(np.hstack([images.real, images.imag])), 2)
            return real + 1j * imaginary
        with serial_blas():
            rows = self._costate.rows(np.ascontiguousarray((self._by_voxels @ np.asarray(images)).T))
        parts = iter(np.split(rows, np.sum(1 + self._modulated)))
        changes = np.concatenate([next(parts) + 1j * (next(parts) if both else 0) for both in self._modulated])
        return changes + self._by_weights @ images

    def _rmatvec(self, residuals: np.ndarray) -> np.ndarray:
        pulls = np.zeros(self._slopes.shape, complex)
        pulls[:, self._used.pairs] = np.asarray(residuals).reshape(len(pulls), -1)
        with serial_blas():
            real, imaginary = (self._costate.gradient(turn * pulls) @ self._by_voxels for turn in (1, -1j))
        return real + 1j * imaginary + (np.ravel(residuals).conj() @ self._by_weights).conj()


def _double(fields: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(fields, np.result_type(fields, float))


def _reader(ends: Ends, fields: Fields) -> FieldReader:
    return lambda run: [(_double(ends.read(z, run)), _double(ends.read(y, run))) for z, y in fields]


def _stencil_derivative(operator: Operator, voxels: np.ndarray, of: str) -> tuple[np.ndarray, sparse.csc_array]:
    """The sites, and ∂δ[site]/∂μ[voxel]. Here the δ of one of the covered `voxels` is that of its diagonal entry."""
    grid, diffusion = operator.medium.grid, operator.diffusion.ravel()
    owners = np.arange(grid.size, dtype=np.int32 if 8 * grid.size < 2**31 else np.intp)
    if operator.cut:
        owners[operator.cut.voxels] = operator.cut.owners
    own = operator.volumes(voxels) * (of == "mua")
    for (leaking, more), (_, less) in zip(operator.leaks(1 + _NUDGE), operator.leaks(1 - _NUDGE), strict=True):
        own[np.searchsorted(voxels, leaking)] -= 3 * diffusion[leaking] * (more - less) / (2 * _NUDGE)  # dD = −3D² dμ
    sites, columns, entries = [voxels], [owners[voxels]], [own]
    for after, axis, stride in zip(faces(grid, voxels), operator.link_axes, strides(grid), strict=True):
        links = operator.static.links[axis].take(voxels)
        here = voxels[links != 0]
        there = here + stride
        sites.append(after[links != 0])
        columns.append(np.column_stack([owners[here], owners[there]]).ravel())
        # A link is in inverse proportion to the sum of its two voxels' μa + μs′.
        entries.append(np.repeat(3 * links[links != 0] / (1 / diffusion[here] + 1 / diffusion[there]), 2))
    count = sum(map(len, sites))
    starts = np.r_[: len(voxels), len(voxels) : 2 * count - len(voxels) + 1 : 2].astype(owners.dtype)
    matrix = sparse.csr_array((np.concatenate(entries), np.concatenate(columns), starts), (count, grid.size))
    return np.concatenate(sites), matrix.tocsc()


def _weights_derivative(
    operator: Operator, probe: Probe, pairs: np.ndarray, voxels: np.ndarray, fields: Fields, values: np.ndarray
) -> sparse.csr_array:
    """The part of the Jacobian that comes through the optodes' weights. The fields are those on the `voxels`."""
    grid, (lit, read) = operator.medium.grid, in_use(pairs)
    acting, pairs = optodes.acting(operator, stood(operator, probe, lit, read)), pairs[np.ix_(read, lit)]
    planes = [sparse.csr_array((np.count_nonzero(pairs), grid.size), dtype=complex) for _ in fields]
    detector, source = np.nonzero(pairs)
    sides = zip(acting, (lit, read), (source, detector), (detector, source), (1 / grid.voxel_volume, 1), strict=True)
    for side, (points, used, ours, theirs, strength) in enumerate(sides):
        places, shares = points.take(np.flatnonzero(used))
        nearest, owners = optodes.nearest_voxels(operator, places), shares.tocoo().row.astype(np.intp)
        more, less = (optodes.rows(operator, places, 1 + step) for step in (_NUDGE, -_NUDGE))
        moved = np.flatnonzero(np.diff((changes := more - less).indptr))
        # A group is the points of one optode that take their D from one voxel.
        groups, members = np.unique(owners[moved] * grid.size + nearest[moved], return_inverse=True)
        scales = -3 * operator.diffusion.take(nearest) * shares.data * strength / (2 * _NUDGE)
        slopes = sparse.csr_array((scales[moved], (members, moved)), (len(groups), len(places))) @ changes
        touched, columns = np.unique(slopes.indices, return_inverse=True)
        slopes = sparse.csr_array((slopes.data, columns, slopes.indptr), (len(groups), len(touched)))
        of_optodes = (np.ones(len(groups)), (groups // grid.size, np.arange(len(groups))))
        pair, group = sparse.csr_array(of_optodes, (shares.shape[0], len(groups)))[ours].nonzero()
        for k, (both, own) in enumerate(zip(fields, values[:, pairs], strict=True)):
            readings = slopes @ both[side][np.searchsorted(voxels, touched)]
            entries = readings[group, theirs[pair]] / np.where(own == 0, np.inf, own)[pair]
            planes[k] += sparse.csr_array((entries, (pair, groups[group] % grid.size)), planes[k].shape)
    return sparse.csr_array(sparse.vstack(planes))
