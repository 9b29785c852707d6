"""The `fastdot` command: arguments in, files and a summary out."""

from collections.abc import Sequence

from fastdot.cli.arguments import parser
from fastdot.cli.console import Console
from fastdot.errors import ConvergenceError, InputError

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    with Console() as console:
        try:
            arguments = vars(parser().parse_args(argv))
            succeeded = arguments.pop("run")(console, **arguments)
        except SystemExit:  # argparse has printed the help or the version
            return DONE
        except InputError as error:
            console.fail(f"error: {error}")
            return BAD_INPUT
        except MemoryError as error:
            console.fail(f"error: out of memory. Use a coarser grid or fewer optodes. {error}")
            return BAD_INPUT
        except ConvergenceError as error:
            console.fail(f"a solver did not converge: {error}")
            return FAILED
        except KeyboardInterrupt:
            console.fail("interrupted")
            return INTERRUPTED
    return DONE if succeeded else FAILED
