"""Handing tasks to someone else's executor, without losing any."""

import logging
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from typing import Any, TypeVar

from fastdot.errors import ConvergenceError

logger = logging.getLogger(__name__)
Task = TypeVar("Task")

_IN_FLIGHT = 256  # tasks at a time, which bounds the answers that wait in memory


def delegate(
    executor: Executor,
    function: Callable[..., Any],
    arguments: Callable[[Task], tuple],
    tasks: list[Task],
    keep: Callable[[Task, Any], None],
) -> list[Task]:
    """Run `function(*arguments(task))` for each task, and `keep` each answer as it comes.

    Returns the tasks that the executor lost, with a worker or altogether.
    """
    waiting, lost = tasks[::-1], list[Task]()
    running: dict[Future, Task] = {}
    try:
        while waiting or running:
            while waiting and len(running) < _IN_FLIGHT:
                task = waiting.pop()
                try:
                    running[executor.submit(function, *arguments(task))] = task
                except (RuntimeError, OSError) as error:
                    logger.warning("the executor takes no more work (%r); solving here instead", error)
                    lost, waiting = [*lost, task, *waiting], []
            # `wait` is not told of a future that was cancelled before it ran, so look again now and then.
            wait(running, timeout=1.0, return_when=FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                task = running.pop(future)
                failure = CancelledError() if future.cancelled() else future.exception()
                if isinstance(failure, ConvergenceError):
                    raise failure
                if failure is None:
                    keep(task, future.result())
                else:
                    logger.warning("the executor lost a task (%r); solving it here instead", failure)
                    lost.append(task)
    finally:
        for future in running:
            future.cancel()
    return lost
