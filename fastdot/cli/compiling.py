"""Noticing that Numba is compiling."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from numba.core import event

PATIENCE = 1.5  # seconds: a small kernel or two are not worth a line


def noticing_compilation(tell: Callable[[], None]) -> AbstractContextManager[Any]:
    """Call `tell` once, when compiling has taken some time. A kernel that is loaded from the cache does not count."""
    return event.install_listener("numba:run_pass", _Listener(tell))


class _Listener(event.Listener):
    """The compiler runs on one thread at a time, and its passes nest."""

    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell, self._depth, self._last, self._spent = tell, 0, 0.0, 0.0

    def on_start(self, event: event.Event) -> None:
        self._step(1)

    def on_end(self, event: event.Event) -> None:
        self._step(-1)

    def _step(self, deeper: int) -> None:
        before, now = self._spent, time.monotonic()
        self._spent += (now - self._last) * (self._depth > 0)
        self._depth, self._last = self._depth + deeper, now
        if before <= PATIENCE < self._spent:
            self._tell()
