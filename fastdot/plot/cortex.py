"""Images on the brain's surface, as it is seen from the probe, beside their course in time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from fastdot.plot.maps import HALO
from fastdot.plot.recording import mark_events

COLOURS = {"HbO": "#c8281e", "HbR": "#1f5fbf"}
PIXELS = 300  # across the picture of a brain
UNDER = np.linspace(0, 6, 4)  # mm under the surface, of which a pixel shows the largest change
FLAT = 2.0  # mm: optodes that spread less than this in z are a flat layout
MOST_LANDMARKS = 8


class Activation(NamedTuple):
    """Images and courses in µM by name, with the span of time of the former, and the peaks' positions in mm."""

    images: Mapping[str, np.ndarray]
    courses: Mapping[str, np.ndarray]
    times: np.ndarray
    span: tuple[float, float]
    events: Mapping[str, np.ndarray]
    peaks: np.ndarray
    verdict: str
    doubted: bool


class _View(NamedTuple):
    """The rows of `axes` point right, up and at the viewer. `hits` is the surface's place [row, column, axis]."""

    axes: np.ndarray
    extent: tuple[float, float, float, float]
    hits: np.ndarray
    light: np.ndarray


def cortex_figure(
    brain: np.ndarray,
    first: np.ndarray,
    spacing: np.ndarray,
    optodes: tuple[np.ndarray, np.ndarray],
    landmarks: Mapping[str, np.ndarray],
    shown: Activation,
) -> Figure:
    """`first` is the centre of the first voxel of the boolean image `brain`."""
    points, voxels = np.concatenate(optodes), first + np.argwhere(brain) * spacing
    flat, middle = np.ptp(points[:, 2]) < FLAT, voxels.mean(axis=0)
    turned = (
        np.diag([1, 1, np.sign(points[0, 2] - middle[2]) or 1]) if flat else _facing(points, middle, shown.peaks[0])
    )
    view = _cast(brain, first, spacing, voxels, turned)
    wide = view.light.shape[1] > 1.6 * view.light.shape[0]
    figure = Figure(figsize=(11, 6.4 if wide else 7.8), layout="constrained")
    panels = figure.subplot_mosaic([list(shown.images), ["time"] * 2], height_ratios=[1.2 if wide else 1.8, 1])
    for name, image in shown.images.items():
        axes = panels[name]
        scale = _paint(axes, view, image, brain, first, spacing, shown.doubted)
        figure.colorbar(scale, ax=axes, label=f"Δ{name} (µM)", shrink=0.7, aspect=25)
        axes.set_title(f"{name}, {shown.span[0]:.4g} to {shown.span[1]:.4g} s")
        marks = (("o", "#222222", "sources"), ("s", "none", "detectors"))
        for places, (marker, face, label) in zip(optodes, marks, strict=True):
            near = places[flat | ((places - middle) @ turned[2] > 0)] @ turned[:2].T
            axes.plot(*near.T, marker, ms=3.5, mfc=face, mec="#222222", mew=0.6, ls="", label=label)
        axes.plot(*(shown.peaks @ turned[:2].T).T, "+", color="#f5c431", ms=11, mew=1.8, ls="", label="peak of HbO")
        if flat:
            axes.set(xlabel="x (mm)", ylabel="y (mm)")
        else:
            _orient(axes, turned, landmarks, middle)
    _draw_courses(panels["time"], shown)
    keys = [*axes.lines[:3], *panels["time"].get_legend_handles_labels()[0]]
    figure.legend(handles=keys, loc="outside lower center", ncols=8, frameon=False)
    figure.suptitle(shown.verdict.replace("$", r"\$"), color="#b00020" if shown.doubted else "black")
    return figure


def _facing(optodes: np.ndarray, middle: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """From between the probe and the peak, with z up, or y if that is from above."""
    rays = _unit(np.vstack([optodes, peak]) - middle)
    toward = _unit(rays[:-1].mean(axis=0) + 0.5 * rays[-1])
    right = _unit(np.cross((0, 1, 0) if abs(toward[2]) > 0.85 else (0, 0, 1), toward))
    return np.array([right, np.cross(toward, right), toward])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12))


def _cast(brain: np.ndarray, first: np.ndarray, spacing: np.ndarray, voxels: np.ndarray, axes: np.ndarray) -> _View:
    """March parallel rays to the first place where the smoothed brain is half there."""
    turned, step = voxels @ axes.T, spacing.min() / 2
    low, high = turned.min(axis=0) - 2 * spacing.max(), turned.max(axis=0) + 2 * spacing.max()
    pixel = np.max(high[:2] - low[:2]) / PIXELS
    x, y = np.meshgrid(*(np.arange(low[k], high[k], pixel) for k in (0, 1)))
    starts = (x[..., None] * axes[0] + y[..., None] * axes[1]).reshape(-1, 3)
    smooth = ndimage.gaussian_filter(np.pad(brain, 2).astype(np.float32), 0.6)
    heights, before, live = np.full(len(starts), np.nan), np.zeros(len(starts)), np.arange(len(starts))
    for height in np.arange(high[2], low[2], -2 * step):
        now = ndimage.map_coordinates(smooth, ((starts[live] + height * axes[2] - first) / spacing + 2).T, order=1)
        hit = now >= 0.5
        heights[live[hit]] = height + 2 * step * (now[hit] - 0.5) / (now[hit] - before[hit])
        live, before = live[~hit], now[~hit]
    hits = starts + np.nan_to_num(heights)[:, None] * axes[2]
    places = ((hits - first) / spacing + 2).T
    slopes = [ndimage.map_coordinates(slope, places, order=1) for slope in np.gradient(smooth, *spacing)]
    lit = np.clip(-_unit(np.transpose(slopes)) @ (_unit(np.array([-0.3, 0.4, 1])) @ axes), 0, 1).reshape(x.shape)
    # Sulci lie lower than what is around them, and are darker.
    relief = heights.reshape(x.shape)
    there = ~np.isnan(relief)
    around, share = (ndimage.gaussian_filter(each, 4 / pixel) for each in (np.nan_to_num(relief), there * 1.0))
    sunk = np.clip((around / np.maximum(share, 1e-9) - relief) / 8, 0, 0.45)
    return _View(axes, (low[0], x.max(), low[1], y.max()), hits.reshape(*x.shape, 3), (0.4 + 0.6 * lit) * (1 - sunk))


def _paint(
    axes: Axes, view: _View, image: np.ndarray, brain: np.ndarray, first: np.ndarray, spacing: np.ndarray, faint: bool
) -> ScalarMappable:
    """What the probe does not see is grey."""
    places = np.moveaxis((view.hits - UNDER[:, None, None, None] * view.axes[2] - first) / spacing, -1, 0)
    layers, seen = (
        ndimage.map_coordinates(each, places, order=1) for each in (np.nan_to_num(image), 1.0 * ~np.isnan(image))
    )
    values = np.take_along_axis(layers, abs(layers).argmax(axis=0)[None], 0)[0]
    most = np.max(abs(np.nan_to_num(image[brain]))) or 1.0
    scale = ScalarMappable(Normalize(-most, most), "RdBu_r")
    cover = seen.max(axis=0)[..., None]
    colours = (cover * scale.to_rgba(values)[..., :3] + (1 - cover) * 0.72) * np.nan_to_num(view.light)[..., None]
    opacity = ~np.isnan(view.light) * (0.45 if faint else 1.0)
    axes.imshow(np.dstack([colours.clip(0, 1), opacity]), origin="lower", extent=view.extent, interpolation="bilinear")
    return scale


def _orient(axes: Axes, turned: np.ndarray, landmarks: Mapping[str, np.ndarray], middle: np.ndarray) -> None:
    """Two of the grid's axes in a corner, and the landmarks that are not behind the brain."""
    axes.set_axis_off()
    for axis in np.argsort(abs(turned[2]) * (1, 1, 0.6))[:2]:
        name, direction = "xyz"[axis], turned[:2, axis]
        arrow = {"arrowstyle": "<-", "color": "0.35", "shrinkB": 0}
        at: dict[str, Any] = {
            "xycoords": "axes fraction",
            "textcoords": "offset points",
            "ha": "center",
            "va": "center",
        }
        axes.annotate(name, (0.04, 0.04), 30 * direction, arrowprops=arrow, size=9, color="0.35", **at)
    for name, place in landmarks.items() if len(landmarks) <= MOST_LANDMARKS else ():
        if len(place) == 3 and _unit(place - middle) @ turned[2] > -0.5:
            x, y = turned[:2] @ place
            axes.text(x, y, name, ha="center", va="center", size=9, color="#1b6e3c", weight="bold", path_effects=HALO)
            axes.update_datalim([(x, y)])
    axes.use_sticky_edges = False
    axes.margins(0.04)


def _draw_courses(axes: Axes, shown: Activation) -> None:
    axes.axvspan(*shown.span, color="0.92", label="span of the images")
    axes.axhline(0, color="0.6", lw=0.6)
    for name, course in shown.courses.items():
        axes.plot(shown.times, course, color=COLOURS[name], lw=1.8 if len(course) < 1000 else 0.8, label=name)
    mark_events(axes, shown.events)
    place = ", ".join(f"{x:.0f}" for x in shown.peaks[0].round() + 0.0)
    axes.set(xlabel="time (s)", ylabel="change (µM)", title=f"Around ({place}) mm")
    axes.set_xlim(shown.times[0], max(shown.times[-1], shown.times[0] + 1e-3))
    axes.spines[["top", "right"]].set_visible(False)
