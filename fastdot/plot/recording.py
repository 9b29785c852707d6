"""A recording's channels over time."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

MOST_FRAMES = 1500  # a picture has no more columns, so longer recordings are averaged
COLOURS = ("#1b6e3c", "#7b3fa0", "#d98500", "#00838f", "#6d4c41", "#c2185b", "#827717", "#455a64")


def recording_figure(
    times: np.ndarray,
    wavelengths: np.ndarray,
    distances: np.ndarray,
    density: np.ndarray,
    events: Mapping[str, np.ndarray],
) -> Figure:
    """For each wavelength, a row of colour for each channel of density[frame, wavelength, channel], by its length."""
    step = np.median(np.diff(times)) if len(times) > 1 else 1.0
    count = int(np.clip(np.ptp(times) / step + 1.5, 1, MOST_FRAMES))
    edges, order = np.linspace(times[0] - step / 2, times[-1] + step / 2, count + 1), np.argsort(distances)
    firsts, means = np.searchsorted(times, edges), np.full((count, *density.shape[1:]), np.nan)
    for column in np.flatnonzero(np.diff(firsts)):
        means[column] = density[firsts[column] : firsts[column + 1]].mean(axis=0)
    most = np.quantile(abs(means[np.isfinite(means)]), 0.98) if np.isfinite(means).any() else 0
    figure = Figure(figsize=(11, 1 + 2.8 * len(wavelengths)), layout="constrained")
    panels = figure.subplots(len(wavelengths), sharex=True, squeeze=False)[:, 0]
    ticks = np.unique(np.linspace(0, len(order) - 1, 6).round().astype(int))
    for axes, nm, plane in zip(panels, wavelengths, means.swapaxes(0, 1), strict=True):
        extent, limit = (edges[0], edges[-1], len(order) - 0.5, -0.5), most or 1
        shown = axes.imshow(plane.T[order], "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", extent=extent)
        axes.set(title=f"{nm:g} nm", ylabel="channels, by length (mm)", facecolor="0.6")
        axes.set_yticks(ticks, [f"{length:.0f}" for length in distances[order][ticks]])
        mark_events(axes, events)
        axes.set_xlim(extent[:2])
    panels[-1].set_xlabel("time (s)")
    figure.colorbar(shown, ax=panels, label="optical density", shrink=0.8, aspect=30)
    if (keys := panels[0].get_legend_handles_labels())[0]:
        figure.legend(*keys, loc="outside lower center", ncols=4, frameon=False)
    return figure


def mark_events(axes: Axes, events: Mapping[str, np.ndarray]) -> None:
    """A line at each onset, and a bar along the foot for as long as it lasts."""
    for (name, rows), colour in zip(events.items(), COLOURS, strict=False):
        along = axes.get_xaxis_transform()
        axes.vlines(rows[:, 0], 0, 1, colour, lw=0.8, transform=along, label=name.replace("$", r"\$"))
        axes.hlines(np.full(len(rows), 0.015), rows[:, 0], rows.sum(axis=1), colour, lw=4, transform=along)
