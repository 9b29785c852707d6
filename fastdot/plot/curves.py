"""Sequences of numbers, such as singular values."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def curves_figure(values: np.ndarray, title: str, labels: tuple[str, str], *, log: bool = True) -> Figure:
    """Values against 1, 2, 3 and so on. `labels` are those of the two axes."""
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.arange(len(values)) + 1, values, "o-" if len(values) < 60 else "-", ms=4)
    axes.set(title=title, xlabel=labels[0], ylabel=labels[1], yscale="log" if log else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    return figure
