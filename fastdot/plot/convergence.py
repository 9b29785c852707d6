"""The misfit along an inversion."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator


def convergence_figure(
    misfits: Sequence[float],
    rounds: Sequence[int],
    final: float,
    uncertainty: float = 0.0,
    *,
    has_sigma: bool = True,
) -> Figure:
    """The misfit after each step, every other round shaded, and the full model's `final` one at the end."""
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    count = len(misfits)
    starts = [*np.flatnonzero(np.diff(rounds, prepend=np.nan) != 0), count]
    for begin, end in zip(starts[1::2], starts[2::2], strict=False):
        label = "every other round" if begin == starts[1] else None
        axes.axvspan(begin + 0.5, end + 0.5, color="0.93", label=label)
    if count:
        axes.plot(np.arange(1, count + 1), misfits, "o-", ms=3.5, label="model in use")
    axes.errorbar(count, final, uncertainty or None, fmt="D", color="C3", label=f"full model: {final:.3g}")
    if has_sigma:
        axes.axhline(1, color="0.3", ls="--", lw=1, label="noise level")
    if np.all(np.greater([*misfits, final], 0)):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(_PlainMinorTicks())
    axes.set(xlabel="step", ylabel="misfit (RMS error / sigma)" if has_sigma else "misfit (RMS relative error)")
    axes.set_xlim(min(count, 1) - 0.5, count + 0.5 + count / 50)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()
    return figure


class _PlainMinorTicks(LogFormatter):
    """Label the ticks that Matplotlib would, as 0.03 in place of 3e-02."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""
