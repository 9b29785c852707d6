"""What is wrong with most segmentations: labels that are only nearly whole, enclosed air, and specks of tissue."""

import numpy as np

from fastdot.problem.grid import Grid

_NEARLY = 0.1  # labels up to 50 that were stretched over a byte come back this near to whole numbers
_SPECK = 0.01  # of the largest body's voxels


def is_nearly_whole(image: np.ndarray) -> np.ndarray:
    return np.asarray(abs(image - np.rint(image)) <= _NEARLY)


def are_labels(image: np.ndarray) -> bool:
    """Whether an image holds whole numbers from 0 on or, if it has air, numbers that are nearly so."""
    whole = is_nearly_whole(image) if image.min() <= _NEARLY else image == np.rint(image)
    return bool(image.min() >= -_NEARLY and image.max() >= 1 - _NEARLY and whole.all())


def pockets(inside: np.ndarray) -> np.ndarray:
    """The air that has no way out of the grid, numbered from 1 by pocket, and 0 elsewhere."""
    from scipy import ndimage

    parts = ndimage.label(np.pad(~inside, 1, constant_values=True), np.ones((3,) * inside.ndim))[0]
    return np.asarray(np.maximum(parts[(slice(1, -1),) * inside.ndim] - 1, 0))  # the first is round the grid


def specks(inside: np.ndarray) -> np.ndarray:
    """The small bits of tissue that share no face with the body."""
    from scipy import ndimage

    parts, count = ndimage.label(inside)
    if count == 1:
        return np.zeros_like(inside)
    sizes = np.bincount(parts.ravel())[1:]
    return np.asarray(np.r_[False, sizes < _SPECK * sizes.max()][parts])


def donors(grid: Grid, body: np.ndarray, holes: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each voxel of the holes, in their order, the index of the nearest one of the body."""
    from scipy import ndimage, spatial

    walls = np.flatnonzero(ndimage.binary_dilation(holes, np.ones((3,) * grid.ndim)) & body)
    nearest = spatial.KDTree(grid.positions(walls)).query(grid.positions(np.flatnonzero(holes)))[1]
    return np.unravel_index(walls[nearest], grid.shape)
