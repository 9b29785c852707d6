"""Connecting to a Dask scheduler."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from fastdot.errors import InputError

PATIENCE = 10.0  # seconds for the scheduler to answer, and for its first worker to join


@contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    """The executor of the scheduler at this address, or None, which means this machine's threads."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("a scheduler needs Dask: pip install 'dask[distributed]'") from error
    # Dask logs a traceback for each connection that breaks, even after closing. What matters is said in one line.
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    with ExitStack() as stack:
        try:
            client = Client(address, timeout=PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from error
        stack.callback(_close, client)
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError as error:
            raise InputError(
                f"the Dask scheduler at {address} has no workers. Start one: dask worker {address}"
            ) from error
        yield client.get_executor(pure=False)


def _close(client: Any) -> None:
    """The work is done, so a scheduler that takes no leave must neither delay nor spoil it."""
    with suppress(Exception):
        client.close(timeout=2)
