"""Slices through an absorption image."""

from collections.abc import Collection
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from scipy import ndimage

from fastdot.errors import InputError
from fastdot.plot.scene import Scene, beside

MOST_PIECES = 3  # rows of slices that still fit on a page
PLANES = ([0, 1], [0, 2], [1, 2])
COLOURS = "viridis"
SHAPE_COLOURS = ListedColormap(["0.85", "0.45"])
# Light lines with a dark edge show on either end of the colour map.
EDGE = [withStroke(linewidth=2.4, foreground="black")]
OUTLINES = {"inclusion": ("white", "solid"), "true outline": ("#ff9de6", "dashed")}


def slices_figure(scene: Scene, truth: Scene | None = None, through: np.ndarray | None = None) -> Figure:
    """The image in 2D, or three planes through each of the inclusion's largest pieces or `through` a point.

    A `truth` is drawn beside it on the same colour scale, and both are cut through its largest piece.
    """
    scenes = beside(scene, truth)
    flat = scene.tissue.ndim == 2
    if through is not None:
        voxels = [_voxel_at(scene, through)]
    else:
        guide = truth if truth is not None and truth.inclusion.any() else scene
        voxels = _centres(guide)[: MOST_PIECES if truth is None and not flat else 1]
    panels = list(product(voxels, scenes, PLANES[: 1 if flat else 3]))
    figure, grid_of_axes = _layout(scene, len(panels))
    scale = _scale(scenes.values())
    for axes, (voxel, caption, plane) in zip(grid_of_axes.flat, panels, strict=True):
        cut = tuple(slice(None) if axis in plane else index for axis, index in enumerate(voxel))
        _draw_slice(axes, scenes[caption], cut, plane, scale)
        if truth is not None:
            _draw_outline(axes, truth, cut, plane, "true outline")
        if scenes[caption] is scene:
            _draw_outline(axes, scene, cut, plane, "inclusion")
        axes.set_title(", ".join(filter(None, [caption, _position(scene, voxel, plane)])), size=10, pad=9)
    colours = ScalarMappable(scale, COLOURS)
    figure.colorbar(colours, ax=grid_of_axes, label=r"absorption $\mu_a$ (1/mm)", shrink=0.85, aspect=25)
    _add_legend(figure, scene, truth)
    return figure


def _centres(scene: Scene) -> list[tuple[int, ...]]:
    """The voxel at each piece's centroid, largest piece first, or the tissue's if there is none."""
    labels = scene.tissue.astype(int)
    if scene.inclusion.any():
        labels, _ = ndimage.label(scene.inclusion, np.ones((3,) * labels.ndim))
    largest = np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")[:MOST_PIECES] + 1
    return [tuple(np.rint(np.argwhere(labels == label).mean(axis=0)).astype(int)) for label in largest]


def _voxel_at(scene: Scene, point: np.ndarray) -> tuple[int, ...]:
    low, high = scene.limits.T
    if point.shape != low.shape or not np.all((low <= point) & (point <= high)):
        raise InputError(
            f"through is {point.tolist()}, but it must be a point in mm between {low.tolist()} and {high.tolist()}"
        )
    return tuple(np.minimum((point - low) // scene.spacing, np.subtract(scene.tissue.shape, 1)).astype(int))


def _layout(scene: Scene, panels: int) -> tuple[Figure, np.ndarray]:
    """Axes as wide as their planes, so that all have one scale."""
    sides = np.ptp(scene.limits, axis=1)
    widths = np.repeat(sides[0], panels) if len(sides) == 2 else sides[[0, 0, 1]]
    rows, columns = panels // len(widths), len(widths)
    inches_per_mm = (4.2 if len(sides) == 2 else 3.0) / sides.max()
    width = inches_per_mm * widths.sum() + 0.75 * columns + 1.2
    height = rows * (inches_per_mm * sides[1:].max() + 0.85) + 0.45
    figure = Figure(figsize=(max(width, 5.5), max(height, 2.6)), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, width_ratios=widths.tolist())


def _scale(scenes: Collection[Scene]) -> Normalize:
    """From the least to the most absorption in the tissue, widened if the image is all but uniform."""
    values = np.concatenate([scene.mua[scene.tissue] for scene in scenes if scene.mua is not None] or [[0]])
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low <= 1e-3 * high:
        return Normalize(low / 2, 1.5 * high or 0.01)
    return Normalize(low, high)


def _draw_slice(axes: Axes, scene: Scene, cut: tuple, plane: list[int], scale: Normalize) -> None:
    image = scene.inclusion if scene.mua is None else scene.mua
    (left, right), (bottom, top) = scene.limits[plane]
    axes.imshow(
        np.ma.masked_array(image[cut], ~scene.tissue[cut], dtype=float).T,
        cmap=SHAPE_COLOURS if scene.mua is None else COLOURS,
        norm=Normalize(0, 1) if scene.mua is None else scale,
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="nearest",
    )
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set(xlabel=f"{'xyz'[plane[0]]} (mm)", ylabel=f"{'xyz'[plane[1]]} (mm)")
    scene.draw_optodes(axes, plane)


def _draw_outline(axes: Axes, scene: Scene, cut: tuple, plane: list[int], name: str) -> None:
    # The padding closes an outline that touches the grid's edge.
    inside = np.pad(scene.inclusion[cut], 1).astype(float)
    if inside.any():
        x, y = (
            scene.origin[axis] + (np.arange(count) - 0.5) * scene.spacing[axis]
            for axis, count in zip(plane, inside.shape, strict=True)
        )
        colour, dashes = OUTLINES[name]
        lines = axes.contour(x, y, inside.T, [0.5], colors=colour, linestyles=dashes, linewidths=1.2)
        lines.set(path_effects=EDGE, label=name)


def _position(scene: Scene, voxel: tuple[int, ...], plane: list[int]) -> str:
    """Where a plane cuts the third axis, if there is one."""
    centre = scene.origin + np.add(voxel, 0.5) * scene.spacing
    return "".join(f"{'xyz'[axis]} = {at:.1f} mm" for axis, at in enumerate(centre) if axis not in plane)


def _add_legend(figure: Figure, scene: Scene, truth: Scene | None) -> None:
    handles = list(figure.axes[0].lines)[::-1]
    labels = [f"{line.get_label()}{' (projected)' * (scene.tissue.ndim == 3)}" for line in handles]
    for (name, (colour, dashes)), shown in zip(OUTLINES.items(), (scene, truth), strict=True):
        if shown is not None and shown.inclusion.any():
            handles.append(Line2D([], [], color=colour, ls=dashes, lw=1.2, path_effects=EDGE))
            labels.append(name)
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, markerscale=1.3)
    if not scene.inclusion.any():
        figure.suptitle("No inclusion")
