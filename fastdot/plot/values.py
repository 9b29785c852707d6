"""Measured values against the distance between source and detector."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

MOST_LABELS = 6
DISTANCE = "source–detector distance (mm)"
# The phase is followed across this many bands of distance, in each of which it moves far less than a turn.
PHASE_BANDS = 16


def measurements_figure(distances: np.ndarray, frequencies_mhz: np.ndarray, values: np.ndarray) -> Figure:
    """Amplitude and phase lag of `values[frequency, detector, source]`. NaN and 0 are left out."""
    values = _drawable(values)
    figure, (row,) = _layout(frequencies_mhz, rows=1)
    _draw_data(row, distances, frequencies_mhz, values)
    _add_legend(figure, frequencies_mhz, [])
    return figure


def fit_figure(
    distances: np.ndarray,
    frequencies_mhz: np.ndarray,
    values: np.ndarray,
    fitted: np.ndarray,
    ignored: np.ndarray,
) -> Figure:
    """The data with the model's values, and below them what is left. `ignored` values are crossed out."""
    values = _drawable(values)
    with np.errstate(invalid="ignore"):
        ratio = _drawable(fitted) / values
    ratio[ignored] = np.nan
    figure, (above, below) = _layout(frequencies_mhz, rows=2)
    data = _draw_data(above, distances, frequencies_mhz, values)
    model = [data[0] * np.abs(ratio), data[1] - np.angle(ratio, deg=True)]
    left = [100 * (1 / np.abs(ratio) - 1), data[1] - model[1]]
    names = ["amplitude: data / fit − 1 (%)", "phase lag: data − fit (°)"]
    size = _marker_size(values)
    everywhere = np.broadcast_to(distances, values.shape)
    for column, (top, bottom) in enumerate(zip(above, below, strict=True)):
        top.plot(everywhere.ravel(), model[column].ravel(), "k.", ms=size / 2, mew=0, rasterized=True)
        top.plot(everywhere[ignored], data[column][ignored], "x", color="C3", ms=4, rasterized=True)
        bottom.axhline(0, color="0.3", lw=0.8, zorder=3)
        _scatter(bottom, distances, left[column], size)
        bottom.set_ylabel(names[column])
    keys = [Line2D([], [], ls="", marker=".", color="k", label="fit")]
    if ignored.any():
        keys.append(Line2D([], [], ls="", marker="x", color="C3", label=f"set aside ({ignored.sum()})"))
    _add_legend(figure, frequencies_mhz, keys)
    return figure


def _drawable(values: np.ndarray) -> np.ndarray:
    """Zero has no logarithm and no phase."""
    return np.where(np.isfinite(values) & (values != 0), values, np.nan)


def _layout(frequencies_mhz: np.ndarray, rows: int) -> tuple[Figure, np.ndarray]:
    """A column for the amplitude, and one for the phase if the light is modulated."""
    columns = 2 if np.any(frequencies_mhz) else 1
    figure = Figure(figsize=(4.4 * columns + 1.2, 2.9 * rows + 1.1), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True)
    for lowest in axes[-1]:
        lowest.set_xlabel(DISTANCE)
    return figure, axes


def _draw_data(
    row: np.ndarray, distances: np.ndarray, frequencies_mhz: np.ndarray, values: np.ndarray
) -> list[np.ndarray]:
    """Draw the amplitudes and lags, and return both."""
    lags = np.full(values.shape, np.nan)
    for index in np.flatnonzero(frequencies_mhz):
        lags[index] = _lag(distances, values[index])
    quantities = [np.abs(values), lags]
    for axes, quantity, name in zip(row, quantities, ["amplitude", "phase lag (°)"], strict=False):
        _scatter(axes, distances, quantity, _marker_size(values))
        axes.set_ylabel(name)
    if not np.isnan(values).all():
        row[0].set_yscale("log")
    return quantities


def _lag(distances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The phase lag in degrees, unwrapped along its trend with distance."""
    measured = ~np.isnan(values)
    lag = np.full(values.shape, np.nan)
    if measured.any():
        angles, apart = -np.angle(values[measured]), distances[measured]
        edges = np.linspace(apart.min(), apart.max(), PHASE_BANDS, endpoint=False)
        _, band = np.unique(np.digitize(apart, edges), return_inverse=True)
        trend = np.unwrap(np.arctan2(np.bincount(band, np.sin(angles)), np.bincount(band, np.cos(angles))))
        trend += 2 * np.pi * (trend[0] < -np.pi / 4)  # light never leads, so this is a lag of over 180°
        lag[measured] = np.degrees(trend[band] + np.angle(np.exp(1j * (angles - trend[band]))))
    return lag


def _marker_size(values: np.ndarray) -> float:
    return float(np.clip(40 / (1 + np.isfinite(values).sum()) ** 0.27, 2, 9))


def _colours(count: int) -> np.ndarray:
    return np.asarray(colormaps["plasma"](np.linspace(0.2, 0.85, count)))


def _scatter(axes: Axes, distances: np.ndarray, quantity: np.ndarray, size: float) -> None:
    """One colour a frequency. The dots are a bitmap even in a PDF, which would otherwise be huge."""
    for layer, colour in zip(quantity, _colours(len(quantity)), strict=True):
        axes.plot(distances.ravel(), layer.ravel(), ".", color=colour, ms=1.3 * size, mew=0, rasterized=True)


def _add_legend(figure: Figure, frequencies_mhz: np.ndarray, more: list[Line2D]) -> None:
    colours = _colours(len(frequencies_mhz))
    keys = [
        Line2D([], [], ls="", marker="o", color=colours[index], label=f"{frequencies_mhz[index]:g} MHz")
        for index in np.unique(np.linspace(0, len(colours) - 1, MOST_LABELS).round().astype(int))
    ]
    figure.legend(handles=keys + more, loc="outside lower center", ncols=MOST_LABELS + 2, frameon=False)
