"""What a command says: its summary on stdout, and progress, warnings and errors on stderr."""

import io
import sys
import warnings
from contextlib import ExitStack
from typing import Any, Self

from tqdm import tqdm

from fastdot.inversion.result import Step

LOG_INTERVAL = 10.0  # seconds between updates of a bar that goes to a file, where each one stays


class Console:
    """While it is open, each warning becomes one line.

    Warnings wait until the work is seen to begin, so that bad input still gives one line in all.
    """

    def __init__(self) -> None:
        self._warnings: list[str] = []
        self._shown = 0
        self._working = False
        self._bar: tqdm | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = self._warn
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # not every terminal has Greek letters
        return self

    def __exit__(self, *_: object) -> None:
        self._settle()
        self._stack.close()

    def say(self, text: str) -> None:
        """Print on stdout, below all that went to stderr."""
        self._settle()
        print(text)

    def note(self, text: str) -> None:
        """Report a stage of the work."""
        self._settle()
        print(text, file=sys.stderr, flush=True)

    def fail(self, text: str) -> None:
        """Report the end in one line, with the warnings that are still waiting, which may explain it."""
        waiting = "".join(f" (warning: {warning})" for warning in self._warnings[self._shown :])
        self._shown = len(self._warnings)
        self.note(_one_line(f"fastdot: {text}{waiting}"))

    def solves(self, done: int, total: int) -> None:
        """The progress callback of `simulate`."""
        bar = self._open_bar(desc="simulating", total=total, unit="solve")
        bar.update(done - bar.n)

    def step(self, step: Step) -> None:
        """The progress callback of `invert`."""
        bar = self._open_bar(desc="fitting", bar_format="{desc}: step {n}{postfix} [{elapsed}]")
        bar.set_postfix_str(f"misfit {step.misfit:.3g}, {step.large_solves} large solves", refresh=False)
        bar.update()

    def _open_bar(self, **options: Any) -> tqdm:
        if self._bar is None:
            self._settle()
            interval = 0.1 if sys.stderr.isatty() else LOG_INTERVAL
            self._bar = tqdm(file=sys.stderr, mininterval=interval, miniters=1, **options)
        return self._bar

    def _warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := _one_line(str(message))) not in self._warnings:
            self._warnings.append(line)
        if self._working:
            self._show_warnings()

    def _show_warnings(self) -> None:
        for warning in self._warnings[self._shown :]:
            tqdm.write(f"fastdot: warning: {warning}", file=sys.stderr)
        self._shown = len(self._warnings)

    def _settle(self) -> None:
        """Finish the bar, and stop holding warnings back."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        self._working = True
        self._show_warnings()


def _one_line(text: str) -> str:
    return " ".join(line.strip() for line in text.splitlines())
