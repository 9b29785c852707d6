"""Telling a watcher of the large solves as they go, and how long those that are known to come will take."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from fastdot.forward.solves import Block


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
