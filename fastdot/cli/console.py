"""What a command says: its summary on stdout, and progress, warnings and errors on stderr."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self, TextIO

from tqdm import tqdm

from fastdot.case.syntax import escaped
from fastdot.cli.compiling import noticing_compilation
from fastdot.errors import GridWarning, InputError
from fastdot.inversion.meter import Work
from fastdot.inversion.result import Step
from fastdot.inversion.run import at_wavelength

LOG_INTERVAL = 10.0  # seconds between updates of a bar that goes to a file, where each one stays
_WORTH_SAYING = 3.0  # seconds of solves to come: under that, the steps take longer
_COMPILING = "Compiling kernels for this machine. That takes some seconds, and they are kept for later runs."


@contextmanager
def labelled(nm: float) -> Iterator[None]:
    """Say which wavelength an error or a warning is about. It takes over the warnings of all threads."""
    caught: list[warnings.WarningMessage] = []
    try:
        with at_wavelength(nm), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        for warning in caught:
            warnings.warn(f"at {nm:g} nm: {warning.message}", warning.category, stacklevel=1)


class _Stderr:
    """Progress that cannot be shown, as on a full disk, is no reason to stop the work."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)

    def write(self, text: str) -> None:
        try:
            print(text, end="", file=sys.stderr or io.StringIO(), flush=True)
        except OSError:
            _discard(sys.stderr)

    def flush(self) -> None:
        self.write("")


class _Logged(logging.Handler):
    """Turns what the library logs as a warning into one."""

    def emit(self, record: logging.LogRecord) -> None:
        warnings.warn(record.getMessage(), stacklevel=1)


class Console:
    """While it is open, each warning becomes one line.

    Warnings wait until the work is seen to begin, so that bad input still gives one line in all.
    """

    def __init__(self) -> None:
        self._warnings: list[str] = []
        self._shown, self._misfit, self._solves, self._left = 0, "", "", ""
        self._grid_advice: str | None = None
        self._working = False
        self._bar: tqdm | None = None
        self._stack = ExitStack()
        self._stderr: Any = _Stderr()

    def __enter__(self) -> Self:
        self._stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = self._warn
        logger, handler = logging.getLogger("fastdot"), _Logged(logging.WARNING)
        logger.addHandler(handler)
        self._stack.callback(logger.removeHandler, handler)
        self._stack.enter_context(noticing_compilation(lambda: self._aside(_COMPILING)))
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has Greek letters
        return self

    def __exit__(self, *_: object) -> None:
        self._settle()
        self._stack.close()

    def say(self, text: str) -> None:
        """Print on stdout, below all that went to stderr."""
        self._settle()
        self.flush(printable(text) + "\n")

    def say_file(self, text: str) -> None:
        """Print TOML to be saved. It is read as UTF-8, so in another encoding only ASCII is safe."""
        unicode = str(getattr(sys.stdout, "encoding", None) or "utf").lower().startswith("utf")
        self.say(text if unicode else escaped(text, str.isascii))

    def flush(self, text: str = "") -> None:
        """Hand this text, and all that waits for stdout, to the system, which may refuse it."""
        try:
            print(text, end="", flush=True)
        except OSError as error:
            _discard(sys.stdout)
            raise InputError(f"cannot write to the standard output: {error.strerror}") from error

    def note(self, text: str) -> None:
        """Report a stage of the work."""
        self._settle()
        self._stderr.write(_one_line(text) + "\n")

    def fail(self, text: str) -> None:
        """Report the end in one line, with the warnings that are still waiting, which may explain it."""
        waiting = "".join(f" (warning: {warning})" for warning in self._warnings[self._shown :])
        self._shown = len(self._warnings)
        self.note(f"fastdot: {text}{waiting}")

    @contextmanager
    def showing_grid_warnings(self, advice: str) -> Iterator[None]:
        """Show them, with what the command's user can do. Elsewhere no values are handed out, and they are dropped."""
        self._grid_advice = advice
        try:
            yield
        finally:
            self._grid_advice = None

    def solves(self, done: int, total: int, unit: str = "solve") -> None:
        """The progress callback of `simulate`."""
        bar = self._open_bar(desc="simulating", total=total, unit=unit)
        bar.update(done - bar.n)

    def step(self, step: Step) -> None:
        """The progress callback of `invert`."""
        self._misfit, self._solves = f"misfit {step.misfit:.3g}, ", self._solves or f"{step.large_solves:,} solves"
        self._fitting().update()

    def work(self, work: Work) -> None:
        """Its `watch`."""
        left = work.seconds_left or 0
        self._solves = f"{work.solves:,} solves"
        self._fitting(f", about {tqdm.format_interval(left)} left" * (left > _WORTH_SAYING)).update(0)

    def _fitting(self, left: str | None = None) -> tqdm:
        bar = self._open_bar(desc="fitting", bar_format="{desc}: step {n}{postfix} [{elapsed}]")
        self._left = self._left if left is None else left
        bar.set_postfix_str(self._misfit + self._solves + self._left, refresh=False)
        return bar

    def _open_bar(self, **options: Any) -> tqdm:
        if self._bar is None:
            self._settle()
            terminal = bool(sys.stderr and sys.stderr.isatty())
            interval = 0.1 if terminal else LOG_INTERVAL
            self._bar = tqdm(file=self._stderr, mininterval=interval, miniters=0, dynamic_ncols=terminal, **options)
        return self._bar

    def _warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if isinstance(message, GridWarning):
            if self._grid_advice is None:
                return
            message = f"{message} {self._grid_advice}"
        if (line := _one_line(str(message))) not in self._warnings:
            self._warnings.append(line)
        if self._working:
            self._show_warnings()

    def _show_warnings(self) -> None:
        for warning in self._warnings[self._shown :]:
            self._aside(f"fastdot: warning: {warning}")
        self._shown = len(self._warnings)

    def _aside(self, line: str) -> None:
        """A line of its own, also while a bar is open."""
        if self._bar is not None:
            self._bar.clear()
        self._stderr.write(line + "\n")

    def _settle(self) -> None:
        """Finish the bar, and stop holding warnings back."""
        if self._bar is not None:
            if self._left:
                self._fitting("")
            self._bar.close()
            self._bar = None
        self._working = True
        self._show_warnings()


def printable(text: str) -> str:
    """Text whose control characters, but for line ends, are spelt out, so that none can act on a terminal."""
    return escaped(text, lambda character: character.isprintable() or character == "\n")


def _one_line(text: str) -> str:
    return printable(" ".join(line.strip(" ") for line in text.split("\n")))


def _discard(stream: TextIO) -> None:
    """Send a broken stream nowhere, or Python would try it again at exit and print a traceback."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
