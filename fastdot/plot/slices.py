"""Slices through the images of absorption and scattering."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import NullLocator
from scipy import ndimage, special

from fastdot.errors import InputError
from fastdot.plot.scene import FADINGS, Scene, beside

MOST_PIECES = 3  # whose slices still fit on a page; beside a truth, one fewer
PLANES = ([0, 1], [0, 2], [1, 2])
QUANTITIES = {
    "mua": (r"absorption $\mu_a$ (1/mm)", "viridis"),
    "musp": (r"reduced scattering $\mu_s'$ (1/mm)", "cividis"),
}
WIDEST_SCALE = 100  # the highest value over the lowest: a clear piece must not flatten all else
UNIFORM = {"mua": 1e-3, "musp": 0.05}  # where a piece holds D, its μs′ is lower by a few percent, which means nothing
SHAPE_COLOURS = ListedColormap(["0.85", "0.45"])
# Light lines with a dark edge show on either end of the colour map.
EDGE = [withStroke(linewidth=2.4, foreground="black")]
UNSEEN, VEIL = "not seen by the probe", (0.85, 0.85, 0.85, 0.65)
OUTLINES = {
    "inclusion": ("white", "solid", 1.2, EDGE),
    "lighter inclusion": ("#5ce1ff", "solid", 1.2, EDGE),
    "95% range of the edge": ("white", "dotted", 0.9, [withStroke(linewidth=1.5, foreground="0.25")]),
    "true outline": ("#ff9de6", "dashed", 1.2, EDGE),
}


def slices_figure(scene: Scene, truth: Scene | None = None, through: np.ndarray | None = None) -> Figure:
    """The image in 2D, or three planes through each of the inclusion's largest pieces or `through` a point.

    A `truth` is drawn beside it on the same colour scale, and both are cut through its pieces. Where the scene
    has μs′, all is drawn again for that.
    """
    scenes = beside(scene, truth)
    flat = scene.tissue.ndim == 2
    if through is not None:
        voxels = [_voxel_at(scene, through)]
    else:
        guide = truth if truth is not None and truth.inclusion.any() else scene
        voxels = piece_centres(guide)[: 1 if flat else MOST_PIECES - (truth is not None)]
    panels = list(product(voxels, scenes, PLANES[: 1 if flat else 3]))
    quantities = list(QUANTITIES)[: 1 if scene.musp is None else 2]
    figure, blocks = layout(scene, len(panels), len(quantities))
    for quantity, block in zip(quantities, blocks, strict=True):
        images = {caption: getattr(shown, quantity) for caption, shown in scenes.items()}
        colours = _colours([image[scene.tissue] for image in images.values() if image is not None], quantity)
        for axes, (voxel, caption, plane) in zip(block.flat, panels, strict=True):
            cut = tuple(slice(None) if axis in plane else index for axis, index in enumerate(voxel))
            _draw_slice(axes, scenes[caption], images[caption], cut, plane, colours)
            for name, (level, heights) in outlines_of(scenes[caption], truth, cut).items():
                draw_outline(axes, scene, plane, name, level, heights)
            axes.set_title(", ".join(filter(None, [caption, position(scene, voxel, plane)])), size=10, pad=9)
        _add_colour_bar(figure, block, colours, quantity)
    add_legend(figure, "" if flat else " (projected)")
    if scene.remark:
        figure.suptitle(scene.remark)
    return figure


def piece_centres(scene: Scene) -> list[tuple[int, ...]]:
    """The voxel at each piece's centroid, largest first. Else a voxel image's extreme, or the tissue's centroid."""
    pieces = []
    for side in (scene.inclusion & ~scene.lighter, scene.lighter):
        labels, _ = ndimage.label(side, np.ones((3,) * side.ndim))
        largest = np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")[:MOST_PIECES] + 1
        pieces += [np.argwhere(labels == label) for label in largest]
    if not scene.sought and scene.mua is not None and np.ptp(values := scene.mua[scene.tissue]):
        pieces = [np.argwhere(scene.tissue)[[np.argmax(abs(values - np.median(values)))]]]
    pieces = sorted(pieces, key=len, reverse=True) or [np.argwhere(scene.tissue)]
    return [tuple(np.rint(piece.mean(axis=0)).astype(int)) for piece in pieces]


def _voxel_at(scene: Scene, point: np.ndarray) -> tuple[int, ...]:
    low, high = scene.limits.T
    if point.shape != low.shape or not np.all((low <= point) & (point <= high)):
        raise InputError(
            f"through is {point.tolist()}, but it must be a point in mm between {low.tolist()} and {high.tolist()}"
        )
    return tuple(np.minimum((point - low) // scene.spacing, np.subtract(scene.tissue.shape, 1)).astype(int))


def layout(scene: Scene, panels: int, blocks: int) -> tuple[Figure, list[np.ndarray]]:
    """Blocks of axes as wide as their planes, so that all have one scale. Tall blocks stand side by side."""
    sides = np.ptp(scene.window, axis=1)
    widths = np.repeat(sides[0], panels) if len(sides) == 2 else sides[[0, 0, 1]]
    rows = panels // len(widths)
    across = blocks if rows >= len(widths) else 1
    widths, rows = np.tile(widths, across), rows * blocks // across
    inches_per_mm = (4.2 if len(sides) == 2 else 3.0 if across == 1 else 2.0) / sides.max()
    width = inches_per_mm * widths.sum() + 0.75 * len(widths) + 1.2 * across
    height = rows * (inches_per_mm * sides[1:].max() + 0.85) + 0.65
    figure = Figure(figsize=(max(width, 5.5), max(height, 2.6)), layout="constrained")
    axes = figure.subplots(rows, len(widths), squeeze=False, width_ratios=widths.tolist())
    return figure, np.split(axes, blocks, axis=int(across > 1))


def _colours(images: list[np.ndarray], quantity: str) -> ScalarMappable:
    """Logarithmic, so that half and twice the background stand out alike. Widened if all is nearly uniform."""
    values = np.concatenate(images or [np.zeros(1)])
    high = np.nanmax(values) or 0.01
    low = max(np.nanmin(values), high / WIDEST_SCALE)
    flat = high - low <= UNIFORM[quantity] * high
    scale = LogNorm(low / 1.5, 1.5 * high) if flat else LogNorm(low, high)
    return ScalarMappable(scale, QUANTITIES[quantity][1])


def _add_colour_bar(figure: Figure, block: np.ndarray, colours: ScalarMappable, quantity: str) -> None:
    low, high = colours.get_clim()
    digits = max(2, int(np.ceil(1.3 - np.log10(np.log(high / low)))))
    ticks = [float(f"{tick:.{digits}g}") for tick in np.geomspace(low, high, 13)[1::2]]
    label, shrink = QUANTITIES[quantity][0], min(0.85, 2 / len(block))
    bar = figure.colorbar(colours, ax=block, label=label, shrink=shrink, aspect=25, ticks=ticks, format="{x:g}")
    bar.ax.set_ylim(low, high)
    bar.ax.yaxis.set_minor_locator(NullLocator())


def _draw_slice(
    axes: Axes, scene: Scene, image: np.ndarray | None, cut: tuple, plane: list[int], colours: ScalarMappable
) -> None:
    """Without an image, the inclusion's shape is drawn in grey."""
    if image is None:
        draw_image(axes, scene, plane, scene.inclusion[cut], scene.tissue[cut], cmap=SHAPE_COLOURS, vmin=0, vmax=1)
    else:
        values = np.maximum(image[cut], colours.get_clim()[0])
        draw_image(axes, scene, plane, values, scene.tissue[cut], cmap=colours.cmap, norm=colours.norm)
    shade_unseen(axes, scene, plane, cut)
    scene.draw_optodes(axes, plane)


def shade_unseen(axes: Axes, scene: Scene, plane: list[int], cut: tuple) -> None:
    """There the image shows the first guess, or what the fit carried over from nearer the optodes."""
    if (detours := scene.detours(cut)) is not None and (unseen := (detours > FADINGS) & scene.tissue[cut]).any():
        edges = [
            scene.origin[axis] + scene.spacing[axis] * np.arange(count + 1)
            for axis, count in zip(plane, unseen.shape, strict=True)
        ]
        veil = np.ma.masked_array(unseen, ~unseen, dtype=float).T
        axes.pcolormesh(*edges, veil, cmap=ListedColormap([VEIL]), label=UNSEEN, rasterized=True)


def draw_image(
    axes: Axes, scene: Scene, plane: list[int], values: np.ndarray, shown: np.ndarray, **colours: Any
) -> ScalarMappable:
    """A slice's `values` where they are `shown`, on axes in mm."""
    (left, right), (bottom, top) = scene.limits[plane]
    masked = np.ma.masked_array(values, ~shown, dtype=float).T
    image = axes.imshow(masked, origin="lower", extent=(left, right, bottom, top), interpolation="nearest", **colours)
    axes.set(xlim=scene.window[plane[0]], ylim=scene.window[plane[1]])
    if scene.face == (plane[1], 0):  # depth runs downward
        axes.invert_yaxis()
    axes.set(xlabel=f"{'xyz'[plane[0]]} (mm)", ylabel=f"{'xyz'[plane[1]]} (mm)")
    return image


def outlines_of(shown: Scene, truth: Scene | None, cut: tuple) -> dict[str, tuple[np.ndarray, list[float]]]:
    """By name, a slice that is 0 far from the inclusion, and the heights at which to draw its contours."""
    outlines = {} if truth is None else {"true outline": (truth.inclusion[cut], [0.5])}
    if shown.probability is not None:
        # In standard deviations, which unlike the chance itself are nearly linear between two voxels.
        far = 5.0
        deviations = np.clip(special.ndtri(shown.probability[cut]), -far, far)
        outlines["95% range of the edge"] = far + deviations, list(far + special.ndtri([0.025, 0.975]))
    if shown is not truth:
        outlines["inclusion"] = shown.inclusion[cut] & ~shown.lighter[cut], [0.5]
        outlines["lighter inclusion"] = shown.lighter[cut], [0.5]
    return outlines


def draw_outline(axes: Axes, scene: Scene, plane: list[int], name: str, level: np.ndarray, heights: list) -> None:
    level = np.pad(level, 1).astype(float)  # which closes an outline that touches the grid's edge
    if heights := [height for height in heights if height < level.max()]:
        x, y = (
            scene.origin[axis] + (np.arange(count) - 0.5) * scene.spacing[axis]
            for axis, count in zip(plane, level.shape, strict=True)
        )
        colour, dashes, width, edge = OUTLINES[name]
        lines = axes.contour(x, y, level.T, heights, colors=colour, linestyles=dashes, linewidths=width)
        lines.set(path_effects=edge, label=name)


def position(scene: Scene, voxel: tuple[int, ...], plane: list[int]) -> str:
    """Where a plane cuts the third axis, if there is one."""
    centre = scene.origin + np.add(voxel, 0.5) * scene.spacing
    return "".join(f"{'xyz'[axis]} = {at:.1f} mm" for axis, at in enumerate(centre) if axis not in plane)


def add_legend(figure: Figure, remark: str) -> None:
    """The optodes, with a remark on which are shown, and the outlines that were drawn."""
    handles: list[Any] = list(figure.axes[0].lines)[:-3:-1]
    labels = [f"{line.get_label()}{remark}" for line in handles]
    drawn = {lines.get_label() for axes in figure.axes for lines in axes.collections}
    for name, (colour, dashes, width, edge) in OUTLINES.items():
        if name in drawn:
            handles.append(Line2D([], [], color=colour, ls=dashes, lw=width, path_effects=edge))
            labels.append(name)
    if UNSEEN in drawn:
        handles, labels = [*handles, Patch(color=VEIL)], [*labels, UNSEEN]
    columns = int(figure.get_figwidth() / (1.9 if remark else 1.4))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, markerscale=1.3)
