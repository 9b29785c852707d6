"""Running many large solves, on this machine's threads or on an executor.

Every large solve of the package passes through `System.solve`. A field is read as soon as it is
solved and then dropped, so that memory does not grow with the number of right-hand sides.
"""

import secrets
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.forward.operator import Operator
from fastdot.forward.sites import NO_VOXELS, Change
from fastdot.problem import Medium
from fastdot.solvers.executors import delegate
from fastdot.solvers.modal import Layered, Modal
from fastdot.solvers.readout import Readout
from fastdot.solvers.solver import Solver
from fastdot.solvers.stencil import Patch
from fastdot.solvers.threads import core_count, runs, serial_blas, thread_map

_BLOCK = 16  # right-hand sides a task: in single precision they fill whole cache lines of a row
_BLOCK_BYTES = 2**26  # but no more than this much of kept fields, unless the solver takes more columns at once
_BLOCK_VOXELS = 2**21  # and here no more than this many voxels in all, so that progress is seen
_CACHED_VOXELS = 4096  # of a block, which stay in cache while they are transposed
_WORKING_SHARE = 0.25  # of the memory, for all threads' vectors: beyond it, the multigrid takes fewer columns at once


class Block(NamedTuple):
    """So many columns of one call are newly `done`, and so many `left`. Each takes `parts` real solves: 2, 1, or 0
    where a sum stands for it. A call begins with a block of none."""

    voxels: int
    parts: int
    done: int
    left: int


@dataclass
class Tally:
    """The right-hand sides solved so far: with a change, without one, and by a reduced model. Of the first,
    so many built the paper's first `basis`.

    `hear` is told of each block, one call at a time.
    """

    large: int = 0
    background: int = 0
    small: int = 0
    basis: int = 0
    hear: Callable[[Block], None] | None = None


@dataclass(frozen=True)
class Reading:
    """What to keep of each field: the values of some detectors, and the field itself on some voxels.

    Each detector's value is right to `accuracy` of itself. Without detectors, the field is right to
    that share of its RMS.
    """

    detectors: sparse.csr_array | None
    voxels: np.ndarray = field(default_factory=lambda: NO_VOXELS)
    accuracy: float = 1e-6
    single: bool = False  # keep the fields in single precision
    by_source: bool = False  # each field is one run of memory, as it was solved, and needs no transposing

    def field_type(self, frequency_mhz: float) -> type:
        real, both = (np.float32, np.complex64) if self.single else (np.float64, np.complex128)
        return both if frequency_mhz else real


@dataclass(frozen=True)
class _Equation:
    """What a worker needs to form a system's operator. `key` names it in the worker's cache."""

    medium: Medium
    mua: float | np.ndarray | None
    solver: str
    key: str = field(default_factory=lambda: secrets.token_hex(8))


@dataclass(frozen=True)
class _Batch:
    """Everything else that it needs, but for the right-hand sides."""

    equation: _Equation
    frequency_mhz: float
    change: Change
    reading: Reading
    count: int
    key: str = field(default_factory=lambda: secrets.token_hex(8))

    def solver(self, operator: Operator) -> Solver:
        stencil = operator.stencil(self.frequency_mhz, self.change)
        return Solver(stencil, self.equation.solver, room=lambda: memory.installed() * _WORKING_SHARE)


class _Worker:
    """A solver, and what to read from its fields."""

    def __init__(self, solver: Solver, reading: Reading, count: int) -> None:
        self.stencil, paired = solver.stencil, solver.stencil.dtype.kind == "c"
        self.plan, self.kind = solver.plan(count, paired=paired), reading.field_type(paired)
        rows = sparse.csr_array((0, self.stencil.diagonal.size)) if reading.detectors is None else reading.detectors
        self.readout = Readout(self.stencil, rows, reading.voxels, reading.accuracy)

    def solve(self, sources: sparse.csr_array, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The detectors' values and the kept fields, one row a source."""
        stencil, kind = self.stencil, self.kind
        values = np.zeros(wanted.shape, stencil.dtype)
        fields: np.ndarray = np.zeros((len(values), len(self.readout.voxels)), kind)
        for block in runs(len(values), self.plan.width):
            rows = map(slice, sources.indptr[block], sources.indptr[1:][block])
            given = [
                Patch.scatter(sources.indices[k], sources.data[k].astype(stencil.dtype), stencil.shape) for k in rows
            ]
            values[block] = self.plan.read(given, self.readout, wanted[block] & self.readout.seeing, fields[block])
        return values, fields


def both_sides(
    solver: Solver,
    weights: Sequence[sparse.csr_array],
    pairs: np.ndarray,
    reading: Reading,
    threads: int | None = None,
) -> tuple[np.ndarray, tuple[list[np.ndarray], list[np.ndarray]]]:
    """For a stencil that is no medium's, and the detectors' and the sources' weights on it: each pair's value, and
    their fields."""
    given, count = sparse.csr_array(sparse.vstack(weights)), len(pairs)
    wanted = np.zeros((given.shape[0],) * 2, bool)
    wanted[:count, count:], wanted[count:, :count] = pairs, pairs.T
    worker = _Worker(solver, replace(reading, detectors=given), len(wanted))
    answers = thread_map(
        lambda run: worker.solve(given[run], wanted[run]), runs(len(wanted), worker.plan.width), threads
    )
    values, blocks = zip(*answers, strict=True)
    fields = [field for block in blocks for field in block]
    return np.concatenate(values)[count:, :count].T[pairs], (fields[:count], fields[count:])


class System:
    """A medium's equation, and how to solve it. Several systems may count into one `tally`.

    A `frugal` one keeps from its executor what needs no solve.
    """

    def __init__(
        self,
        medium: Medium,
        *,
        mua: float | np.ndarray | None = None,
        solver: str = "auto",
        executor: Executor | None = None,
        tally: Tally | None = None,
        frugal: bool = False,
    ) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)  # type: ignore[union-attr]  # a Dask client
        self.medium, self.operator = medium, Operator(medium, mua)
        self._equation, self.executor, self.tally = _Equation(medium, mua, solver), executor, tally or Tally()
        sums = solver == "auto" and not self.operator.cut and (frugal or executor is None)
        self._box = Layered(self.operator.static) if sums else None
        self._last = WeakKeyDictionary[Change, tuple[float, Solver]]()  # one, for as long as its change lives

    @property
    def mua(self) -> float | np.ndarray | None:
        """What replaces the medium's in the absorption term."""
        return self._equation.mua

    @property
    def solver(self) -> str:
        return self._equation.solver

    def alike(self, medium: Medium, mua: float | np.ndarray | None) -> "System":
        """Another equation, solved in the same way."""
        return System(medium, mua=mua, solver=self._equation.solver, executor=self.executor)

    def solve(
        self,
        frequency_mhz: float,
        sources: sparse.csr_array,
        reading: Reading,
        change: Change | None = None,
        *,
        pairs: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for each row of `sources`. Returns values[detector, source] and fields[voxel, source].

        If `pairs[detector, source]` is given, the other values are NaN, and no work goes into their accuracy.
        """
        count, kind = sources.shape[0], reading.field_type(frequency_mhz)
        batch = _Batch(self._equation, frequency_mhz, change or Change(), reading, count)
        values = np.empty((0 if reading.detectors is None else reading.detectors.shape[0], count), complex)
        fields: np.ndarray = np.empty((len(reading.voxels), count), kind, "F" if reading.by_source else "C")
        wanted = np.ones(values.shape[::-1], bool) if pairs is None else pairs.T
        most = max(1, min(_BLOCK, _BLOCK_BYTES // max(1, fields[:, :1].nbytes)))
        lock, voxels, left = threading.Lock(), self.medium.grid.size, count

        def tell(done: int, parts: int = 2 if frequency_mhz else 1) -> None:
            nonlocal left
            with lock:
                left -= done
                if self.tally.hear:
                    self.tally.hear(Block(voxels, parts, done, left))

        def keep(block: slice, answer: tuple[np.ndarray, np.ndarray]) -> None:
            values[:, block] = answer[0].T
            for run in runs(len(fields), len(fields) if reading.by_source else _CACHED_VOXELS):
                fields[run, block] = answer[1][:, run].T
            tell(len(answer[0]))

        def task(block: slice) -> tuple[_Batch, sparse.csr_array, np.ndarray]:
            return batch, sources[block], wanted[block]

        blocks = runs(count, min(most, -(-count // core_count())))
        if (summed := self._summed(batch, sources, wanted.T, fields)) is not None:
            values[...], blocks = summed, []
            tell(count, parts=0)
        else:
            tell(0)
        if blocks and self.executor:
            blocks = delegate(self.executor, _solve_elsewhere, task, blocks, keep)
        if blocks:
            with serial_blas():
                worker = _Worker(self._solver(batch), reading, count)
                blocks = blocks if self.executor else worker.plan.blocks(min(most, _BLOCK_VOXELS // voxels + 1))
                threads = memory.threads(self.medium.grid, len(blocks))
                thread_map(lambda block: keep(block, worker.solve(sources[block], wanted[block])), blocks, threads)
        values[~wanted.T] = np.nan
        if batch.change.sites.size:
            self.tally.large += count
        else:
            self.tally.background += count
        return values, fields

    def sums(self, sources: sparse.csr_array) -> bool:
        """Whether these sources' plain fields need no solve."""
        return bool(self._box and Modal.of(self._box, 0, sources))

    def _summed(
        self, batch: _Batch, sources: sparse.csr_array, wanted: np.ndarray, fields: np.ndarray
    ) -> np.ndarray | None:
        """The values and fields of a plain layered box, which need no solve."""
        reading = batch.reading
        if not self._box or batch.change.sites.size or reading.detectors is None:
            return None
        with serial_blas():
            modal = Modal.of(self._box, 1j * self.medium.modulation(batch.frequency_mhz), sources)
            return modal.read(reading.detectors, wanted, reading.accuracy, reading.voxels, fields) if modal else None

    def _solver(self, batch: _Batch) -> Solver:
        """For a few columns the set-up costs as much as the solves, so the next call may use it again."""
        if (last := self._last.get(batch.change)) and last[0] == batch.frequency_mhz:
            return last[1]
        del last
        self._last.clear()
        self._last[batch.change] = batch.frequency_mhz, (solver := batch.solver(self.operator))
        return solver


# In a worker's process: the operator and the set-up that it used last.
_operators: dict[str, Operator] = {}
_workers: dict[str, _Worker] = {}
_setting_up = threading.Lock()


def _solve_elsewhere(batch: _Batch, sources: sparse.csr_array, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    equation = batch.equation
    with serial_blas():
        with _setting_up:
            if batch.key not in _workers:
                _workers.clear()
                if equation.key not in _operators:
                    _operators.clear()
                    _operators[equation.key] = Operator(equation.medium, equation.mua)
                _workers[batch.key] = _Worker(batch.solver(_operators[equation.key]), batch.reading, batch.count)
            worker = _workers[batch.key]
        return worker.solve(sources, wanted)
