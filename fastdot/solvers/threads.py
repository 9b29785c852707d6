"""Spreading work over this machine's cores.

Threads live only as long as the outermost `serial_blas`, and a forked child forgets those that it lacks.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

from fastdot.solvers.quotas import usable_cores

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def core_count() -> int:
    """The cores that this process may use, or FASTDOT_THREADS."""
    if (setting := os.environ.get("FASTDOT_THREADS", "")).isdecimal():
        return max(1, int(setting))
    return usable_cores()


def thread_map(function: Callable[[Item], Answer], items: Iterable[Item], threads: int | None = None) -> list[Answer]:
    """Apply a function that releases the GIL to each item, on so many threads or on all cores.

    An error, or Ctrl-C, stops the items not begun.
    """
    tasks = list(items)
    answers: list[Any] = [None] * len(tasks)
    waiting, errors = iter(range(len(tasks))), list[BaseException]()

    def work() -> None:
        try:
            for k in waiting:
                if errors:
                    break
                answers[k] = function(tasks[k])
        except BaseException as error:
            errors.append(error)

    with serial_blas():
        helpers = [_hold.helper() for _ in range(min(threads or core_count(), len(tasks)) - 1)]
        try:
            for helper in helpers:
                helper.tasks.put(work)
            work()
            while helpers:
                helpers[-1].done.get()
                _hold.idle.append(helpers.pop())
        finally:
            for helper in helpers:
                helper.tasks.put(None)
    if errors:
        raise errors[0]
    return answers


def runs(count: int, size: int) -> list[slice]:
    """Runs of `size` items, and a last one of those that are left."""
    return [slice(start, min(start + size, count)) for start in range(0, count, max(size, 1))]


def chunks(count: int, largest: int) -> list[slice]:
    """Equal runs of at most `largest` items: an even number of them, unless they would be tiny."""
    runs = 2 * -(-count // (2 * largest)) if count > largest // 4 else 1
    return [slice(count * k // runs, count * (k + 1) // runs) for k in range(runs)]


def thread_sum(function: Callable[[Item], list[Any]], items: list[Item]) -> list[Any]:
    """Add up the lists of arrays that a function gives, in a fixed order, holding few at a time."""
    total: list[Any] = []
    for start in range(0, len(items), wave := 4 * core_count()):
        for terms in thread_map(function, items[start : start + wave]):
            total = [old + new for old, new in zip(total, terms, strict=True)] if total else terms
    return total


class _Helper:
    """A thread that waits for tasks, until it is given None. Starting one for each would cost as much as small ones."""

    def __init__(self) -> None:
        self.tasks, self.done = SimpleQueue[Callable[[], None] | None](), SimpleQueue[None]()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while task := self.tasks.get():
            task()
            del task  # and with it the arrays that it holds
            self.done.put(None)


class _Hold:
    """BLAS's thread count belongs to the process, so the first holder lowers it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.holders, self.idle = threading.Lock(), 0, list[_Helper]()
        self.limits: Any = None

    def helper(self) -> _Helper:
        with self.lock:
            return self.idle.pop() if self.idle else _Helper()

    def after_fork(self) -> None:
        self.lock, self.idle = threading.Lock(), []


_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.after_fork)


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _give_up_control() -> None:
    """threadpoolctl ignores all other threads until the one that set a limit has left a `with` block."""
    with _controller().limit():
        pass


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Its idle threads spin, and would take cores from ours."""
    with _hold.lock:
        if not _hold.holders:
            _hold.limits = _controller().limit(limits=1, user_api="blas")
            _give_up_control()
        _hold.holders += 1
    try:
        yield
    finally:
        with _hold.lock:
            _hold.holders -= 1
            if not _hold.holders:
                _hold.limits.restore_original_limits()
                _give_up_control()
                while _hold.idle:
                    _hold.idle.pop().tasks.put(None)
