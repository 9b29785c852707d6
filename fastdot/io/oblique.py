"""Resampling an image onto a grid of other voxels, or of other axes."""

import itertools
import warnings

import numpy as np
from numpy.typing import ArrayLike

from fastdot.problem import Grid
from fastdot.problem.segmentation import are_labels

_KEPT = 1.5  # a tissue whose volume changes by more than this factor is too thin for the new voxels


def enclosing_grid(shape: tuple[int, ...], steps: np.ndarray, first: np.ndarray) -> Grid:
    """The upright grid around an image whose voxel i lies at first + steps @ i. It keeps the voxels' sides."""
    sides = np.linalg.norm(steps, axis=0)
    order = max(itertools.permutations(range(len(shape))), key=lambda axes: np.trace(abs(steps / sides)[:, axes]))
    spacing = np.array([float(f"{side:.6g}") for side in sides[list(order)]])
    counts = np.ceil(abs(steps) @ shape / spacing - 1e-3)
    middle = first + steps @ np.subtract(shape, 1) / 2
    return Grid(counts, spacing, middle - counts * spacing / 2)


def covering(stored: Grid, spacing: ArrayLike) -> Grid:
    """The grid of this spacing that covers another."""
    steps = Grid(stored.shape, spacing).spacing
    with np.errstate(over="ignore"):  # the grid refuses an endless shape
        return Grid(np.ceil(stored.sides / steps - 1e-4), steps, stored.origin)


def placed(image: np.ndarray, stored: Grid | None, grid: Grid) -> np.ndarray:
    """The image on this grid, resampled if its file places it on another."""
    if stored is None or stored == grid or stored.ndim != grid.ndim:
        return image
    return resampled(image, np.diag(stored.spacing), stored.positions(np.array(0)), grid)


def resampled(image: np.ndarray, steps: np.ndarray, first: np.ndarray, grid: Grid) -> np.ndarray:
    """The image on that grid.

    A mask or labels get no new values, and are 0 beyond the image. A warning names a tissue that does not survive.
    Anything else is interpolated linearly, and continues as it ends. Its air, which is NaN or, in an image that is
    nowhere negative, 0, goes where a mask's would, and blends into no tissue.
    """
    from scipy import ndimage

    inverse = np.linalg.inv(steps)
    matrix, offset = inverse * grid.spacing, inverse @ (grid.positions(np.array(0)) - first)
    if image.dtype == bool or are_labels(image):
        out = _voted(np.pad(image, 1), matrix, offset + 1, grid)
        _warn_of_lost(image, out, matrix, offset, grid)
        return out

    def linear(values: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.affine_transform(values, matrix, offset, grid.shape, order=1, mode="nearest"))

    missing = np.isnan(image)
    tissue = ~missing & ((image != 0) | (image < 0).any())
    if tissue.all():
        return linear(image)
    kept, out = _voted(tissue, matrix, offset, grid), np.full(grid.shape, np.nan if missing.any() else 0.0)
    return np.divide(linear(np.where(tissue, image, 0.0)), linear(1.0 * tissue), out=out, where=kept)


def _voted(image: np.ndarray, matrix: np.ndarray, offset: np.ndarray, grid: Grid) -> np.ndarray:
    """The nearest voxel alone would lay one staircase over another. Where labels meet, the voxels around take a vote.

    The first is between air and tissue, so that a body has one outline however it is labelled.
    """
    from scipy import ndimage

    out = ndimage.affine_transform(image, matrix, offset, grid.shape, order=0, mode="nearest")
    mixed = np.zeros(grid.shape, bool)
    for axis in range(grid.ndim):
        lines, marks = np.moveaxis(out, axis, 0), np.moveaxis(mixed, axis, 0)
        differ = abs(lines[1:].astype(np.float32) - lines[:-1]) > 0.5
        marks[1:] |= differ
        marks[:-1] |= differ
    indices = Grid(image.shape, 1.0, -0.5)
    for k, plane in enumerate(mixed):
        places = np.nonzero(plane)
        voxels, shares, _ = indices.corners(np.column_stack([np.full(len(places[0]), k), *places]) @ matrix.T + offset)
        values, rows = image.take(voxels), np.arange(len(voxels))
        labels = np.rint(values.astype(float))
        sides, votes = (np.einsum("pab,pb->pa", e[:, :, None] == e[:, None], shares) for e in (labels > 0, labels))
        won = (labels > 0) == (labels[rows, sides.argmax(axis=1)] > 0)[:, None]
        out[k][places] = values[rows, (votes * won).argmax(axis=1)]
    return np.asarray(out)


def _warn_of_lost(image: np.ndarray, out: np.ndarray, matrix: np.ndarray, offset: np.ndarray, grid: Grid) -> None:
    """Compare each label's volume within the grid, before and after."""
    back = np.linalg.inv(matrix)
    indices, within = np.indices(image.shape, sparse=True), np.ones(image.shape, bool)
    for row, count in zip(back, grid.shape, strict=True):
        place = sum(row[axis] * indices[axis] for axis in np.flatnonzero(row)) - row @ offset
        within &= (place >= -0.5) & (place <= count - 0.5)
    before, after = (
        dict(zip(*np.unique(np.rint(each[each > 0.5].astype(np.float32)), return_counts=True), strict=True))
        for each in (image[within], out)
    )
    shares = {label: after.get(label, 0) * abs(np.linalg.det(matrix)) / count for label, count in before.items()}
    lost = [f"label {label:g} has {share:.0%}" for label, share in shares.items() if not 1 / _KEPT <= share <= _KEPT]
    if lost:
        warnings.warn(
            f"on voxels of {max(grid.spacing):.3g} mm, {', '.join(lost[:10])} of its volume: such a tissue is thinner "
            "than they are. Use a finer spacing, or join it to a neighbour.",
            stacklevel=4,
        )
