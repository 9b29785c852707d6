"""An image's values on their way into a file and out of one."""

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.problem import Grid
from fastdot.problem.checks import instance, numbers
from fastdot.storage import PathLike


def to_write(image: ArrayLike, grid: Grid) -> np.ndarray:
    """A boolean image as bytes of 0 and 1, and any other as floats. NaN is allowed."""
    instance(grid, "grid", Grid)
    values = numbers(image, "image")
    grid.image(np.zeros(values.shape, bool), "image")  # only the shape is checked
    return values.astype(np.uint8) if np.asarray(image).dtype == bool else values


def from_file(path: PathLike, array: np.ndarray) -> np.ndarray:
    """A mask as booleans, and any other image as floats."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {array.dtype}, but an image needs real numbers")
    if array.ndim not in (2, 3) or not array.size:
        raise InputError(f"{path} has shape {array.shape}, but an image needs voxels along two or three axes")
    inside = array != 0
    whole = array.dtype.kind != "f" or 0 < inside.sum() < inside.size
    if whole and ((array[inside] == 1).all() or (array.dtype == np.uint8 and (array[inside] == 255).all())):
        return np.array(inside, order="C")
    return np.array(array, float, order="C")
