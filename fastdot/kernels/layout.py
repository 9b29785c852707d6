"""Copies between images, indexed [layer, row, column, part] with any strides, and padded fields."""

import numpy as np

from fastdot.kernels.jit import kernel


@kernel
def pack(field: np.ndarray, image: np.ndarray, scale: float) -> None:
    """field = scale·image, leaving the padding as it is."""
    layers, rows, columns, parts = image.shape
    width = field.shape[2] // rows
    for i in range(layers):
        for part in range(parts):
            for j in range(rows):
                at = j * width
                for k in range(columns):
                    field[i + 1, part, np.uintp(at + k)] = scale * image[i, j, k, part]


@kernel
def unpack(image: np.ndarray, field: np.ndarray, scale: float) -> None:
    """image += scale·field."""
    layers, rows, columns, parts = image.shape
    width = field.shape[2] // rows
    for i in range(layers):
        for j in range(rows):
            at = j * width
            for part in range(parts):
                for k in range(columns):
                    image[i, j, k, part] += scale * field[i + 1, part, np.uintp(at + k)]
