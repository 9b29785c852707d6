"""Copies between images with any strides, and padded fields."""

from typing import NamedTuple

import numpy as np

from fastdot.kernels.jit import subroutine


class Image(NamedTuple):
    """A view as its flat real memory, with the steps between [layer, row, column] in it.

    Numba would compile a kernel anew for each layout of an array. An imaginary part follows its real one.
    """

    memory: np.ndarray
    shape: tuple[int, int, int]
    steps: tuple[int, int, int]

    @classmethod
    def of(cls, values: np.ndarray, box: tuple[slice, ...] | None, order: tuple[int, int, int]) -> "Image":
        """values[box].transpose(order), for contiguous double-precision values."""
        view = (values if box is None else values[box]).transpose(order)
        start = 0 if box is None else sum(span.start * step for span, step in zip(box, values.strides, strict=True))
        x, y, z = view.strides
        return cls(values.reshape(-1).view(float)[start // 8 :], view.shape, (x // 8, y // 8, z // 8))


@subroutine
def pack(field: np.ndarray, image: Image, scale: float, width: int, corner: tuple[int, int, int]) -> None:
    """Write scale·image into a field whose rows have `width` entries, from `corner` on."""
    layers, rows, columns = image.shape
    step = np.uintp(image.steps[2])
    for i in range(layers):
        for j in range(rows):
            for part in range(field.shape[1]):
                given = image.memory[i * image.steps[0] + j * image.steps[1] + part :]
                row = field[corner[0] + i + 1, part, (corner[1] + j) * width + corner[2] :]
                for k in range(columns):
                    row[k] = scale * given[np.uintp(k) * step]


@subroutine
def unpack(image: Image, field: np.ndarray, scale: float) -> None:
    """image += scale·field."""
    (layers, rows, columns), parts = image.shape, field.shape[1]
    width, step = field.shape[2] // rows, np.uintp(image.steps[2])
    for i in range(layers):
        for j in range(rows):
            row = image.memory[i * image.steps[0] + j * image.steps[1] :]
            re, im = field[i + 1, 0, j * width :], field[i + 1, parts - 1, j * width :]
            if parts == 2 and step == 2:  # a known step lets the loop vectorize
                for k in range(columns):
                    row[2 * k] += scale * re[k]
                    row[2 * k + 1] += scale * im[k]
            elif step == 1 and parts == 1:
                for k in range(columns):
                    row[k] += scale * re[k]
            else:
                for part in range(parts):
                    into, given = row[part:], im if part else re
                    for k in range(columns):
                        into[np.uintp(k) * step] += scale * given[k]
