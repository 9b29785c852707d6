"""The `fastdot` command: arguments in, files and a summary out."""

import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from fastdot.cli.interrupts import Terminated, deferred, unwinding
from fastdot.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from fastdot.cli.console import Console

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        # Loading takes a second, and a compiled module would turn Ctrl-C into an ImportError.
        with deferred():
            from fastdot.cli.arguments import parser
            from fastdot.cli.console import Console
    except KeyboardInterrupt:
        print("fastdot: interrupted", file=sys.stderr)
        return INTERRUPTED

    with Console() as console:
        try:
            succeeded = True
            with unwinding(), suppress(SystemExit):  # argparse has printed the help or the version
                arguments = vars(parser().parse_args(argv))
                succeeded = arguments.pop("run")(console, **arguments)
            console.flush()
        except (Exception, KeyboardInterrupt) as error:
            return _reported(console, error)
    return DONE if succeeded else FAILED


def _reported(console: "Console", error: BaseException) -> int:
    """Say in one line what ended the command, and give its exit status."""
    match error:
        case Terminated():
            status, line = 128 + error.number, f"ended by {signal.Signals(error.number).name}"
        case KeyboardInterrupt():
            status, line = INTERRUPTED, "interrupted"
        case InputError() | OSError():
            status, line = BAD_INPUT, f"error: {error}"
        case MemoryError():
            status, line = BAD_INPUT, f"error: out of memory. Use a coarser grid, fewer optodes or less data. {error}"
        case ConvergenceError():
            status, line = FAILED, f"a solver did not converge: {error}"
        case _ if sys.flags.dev_mode:
            raise error
        case _:
            status, line = FAILED, f"internal error: {error!r}. With PYTHONDEVMODE=1, the traceback is shown."
    console.fail(line)
    return status
