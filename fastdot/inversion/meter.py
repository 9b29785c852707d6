"""Counting an inversion's work, and telling those who listen of its steps, its solves and the time that is left."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

from fastdot.errors import InputError
from fastdot.forward.solves import Block, System, Tally
from fastdot.inversion.result import Cost, Step
from fastdot.problem import Medium


@dataclass(frozen=True)
class Work:
    """The `solves` so far, with and without pieces, and the `seconds` that the inversion has taken.

    `seconds_left` is for the solves that are known to come, and None if there are none or none has been timed. The
    steps that a fit still needs cannot be known, but on a large grid they are a small part.
    """

    solves: int
    seconds: float
    seconds_left: float | None


class Meter:
    """One for all the fits of a call."""

    def __init__(self, watch: Callable[[Work], None]) -> None:
        self._watch, self._voxels, self._planned = watch, 0, 0
        self._started = self._last = time.perf_counter()
        self._solves, self._timed = 0, dict[int, tuple[float, int]]()

    def plan(self, voxels: int, columns: int) -> None:
        """At least so many more real columns are to be solved on the finest grid, which has so many voxels."""
        self._voxels, self._planned = voxels, columns + max(self._planned, 0) * (voxels == self._voxels)

    def __call__(self, block: Block) -> None:
        now, fine = time.perf_counter(), block.voxels == self._voxels
        self._solves += block.done
        if block.parts and block.done:
            seconds, columns = self._timed.get(block.voxels, (0.0, 0))
            self._timed[block.voxels] = seconds + now - self._last, columns + block.parts * block.done
        self._planned -= block.parts * block.done * fine
        self._last, left, waiting = now, None, block.parts * block.left
        if self._timed:
            later = max(self._planned - waiting * fine, 0)
            left = waiting * self._pace(block.voxels) + later * self._pace(self._voxels)
        self._watch(Work(self._solves, now - self._started, left or None))

    def _pace(self, voxels: int) -> float:
        """The seconds for one real column, if need be from the largest grid that has been timed."""
        known = voxels if voxels in self._timed else max(self._timed)
        seconds, columns = self._timed[known]
        return seconds / columns * voxels / known


@dataclass(frozen=True)
class Host:
    """Where the large solves run, and who is told of each step and of the solves. No result depends on it."""

    executor: Executor | None = None
    progress: Callable[[Step], None] | None = None
    watch: Callable[[Work], None] | None = None

    def __post_init__(self) -> None:
        for name, given, of in (("progress", self.progress, "Step"), ("watch", self.watch, "Work")):
            if not (given is None or callable(given)):
                raise InputError(f"{name} must be a function of one {of}, not {type(given).__name__}")

    @cached_property
    def meter(self) -> Meter | None:
        return None if self.watch is None else Meter(self.watch)


class Ledger:
    """All that a call spends on one wavelength."""

    def __init__(self, host: Host) -> None:
        self.host, self.history, self._started = host, list[Step](), time.perf_counter()
        self._tally, self._before = Tally(hear=host.meter), Cost()

    def resume(self, history: list[Step], cost: Cost) -> None:
        self.history, self._before = history, cost

    def system(self, medium: Medium) -> System:
        return System(medium, executor=self.host.executor, tally=self._tally, frugal=True)

    def cost(self, order: int) -> Cost:
        before, tally = self._before, self._tally
        return Cost(
            before.large_solves + tally.large,
            before.basis_solves or tally.basis,
            before.background_solves + tally.background,
            before.small_solves + tally.small,
            order,
            before.seconds + time.perf_counter() - self._started,
        )

    def record(self, round: int, level: int, misfit: float, functions: int, order: int) -> None:
        cost = self.cost(order)
        self.history.append(Step(round, level, misfit, functions, order, cost.large_solves, cost.seconds))
        if self.host.progress:
            self.host.progress(self.history[-1])
