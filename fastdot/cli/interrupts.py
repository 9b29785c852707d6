"""Signals that end a command: each unwinds it as Ctrl-C does, and is held back where that would do harm."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

# A batch queue, `timeout` and `docker stop` send the first. A terminal that closes sends the second.
_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(KeyboardInterrupt):
    """The system has asked the command to end, with the signal of this number."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def unwinding() -> Iterator[None]:
    """Raise `Terminated` for a signal that would end Python on the spot, and leave half-written files."""
    with _handled([each for each in _ENDING if signal.getsignal(each) == signal.SIG_DFL], _terminate):
        yield


@contextmanager
def deferred() -> Iterator[None]:
    """Let the block finish, and only then raise for a signal that came meanwhile."""
    handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, *_ENDING)}
    ours = [each for each, handler in handlers.items() if handler in (signal.default_int_handler, _terminate)]
    received = []
    with _handled(ours, lambda number, _: received.append(number)):
        yield
    if received:
        raise KeyboardInterrupt if received[0] == signal.SIGINT else Terminated(received[0])


def _terminate(number: int, _: Any) -> NoReturn:
    raise Terminated(number)


@contextmanager
def _handled(signals: list[Any], handler: Callable[[int, Any], None]) -> Iterator[None]:
    reaches_us = threading.current_thread() is threading.main_thread()
    earlier = {each: signal.signal(each, handler) for each in signals if reaches_us}
    try:
        yield
    finally:
        for each, its in earlier.items():
            signal.signal(each, its)
