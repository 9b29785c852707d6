"""The inverse of a layered box M: eigenvector transforms within each layer, a tridiagonal sweep across.

A *field* has shape (layers + 2, parts, plane). Its first and last layers are zero, `parts` is 1 or 2
(real, imaginary), and a plane's rows are padded with zeros to whole vectors. One right-hand side is
solved at a time, so that a plane stays in cache from its transform to its elimination.
"""

from typing import Any, NamedTuple

import numpy as np

from fastdot.kernels.jit import subroutine
from fastdot.kernels.matmul import ZERO, matmul

# Added in every layer, so that fast-decaying modes never become subnormal numbers, which are slow.
_FLOOR = 1e-30

_ONE: Any = np.intp(1)  # as `ZERO`


class Transform(NamedTuple):
    """Between a field on a box, whose layers begin at `first`, and the modes of those layers.

    A plane U becomes `left` U `right`, in either direction.
    """

    first: int
    layers: int
    left: np.ndarray
    right: np.ndarray


class Sweep(NamedTuple):
    """The factors of each mode's tridiagonal matrix, for the layers from `first` on.

    `pivots` has one layer of inverse pivots for each; `links[i]` joins the grid's layers i − 1 and i.
    """

    first: int
    pivots: np.ndarray
    links: np.ndarray


@subroutine
def clear(field: np.ndarray, i: int) -> None:
    """Set layer i to zero."""
    for part in range(field.shape[1]):
        plane = field[i, part]
        for k in range(len(plane)):
            plane[k] = 0


@subroutine
def _sandwich(
    out: np.ndarray, to: int, field: np.ndarray, start: int, layers: int, by: Transform, scratch: np.ndarray
) -> None:
    """Transform `layers` layers of `field`, from `start` on, into those of `out` from `to` on."""
    left, right = by.left, by.right
    parts, size, new_size = field.shape[1], field.shape[2], out.shape[2]
    new_rows, rows = left.shape
    columns, new_width = right.shape
    width, zero = size // rows, ZERO
    at, new_at = start * parts * size, to * parts * new_size
    if rows == new_rows == 1:  # a 2D grid: the layers are rows of one matrix, and `left` is 1
        matmul(out, new_at, field, at, right, zero, (layers * parts, width, columns, new_width))
        return
    for _ in range(layers * parts):
        if rows * new_width * (columns + new_rows) <= new_rows * (rows * width + columns * new_width):
            matmul(scratch, zero, field, at, right, zero, (rows, width, columns, new_width))
            matmul(out, new_at, left, zero, scratch, zero, (new_rows, rows, rows, new_width))
        else:
            matmul(scratch, zero, left, zero, field, at, (new_rows, rows, rows, width))
            matmul(out, new_at, scratch, zero, right, zero, (new_rows, width, columns, new_width))
        at += size
        new_at += new_size


@subroutine
def descend(modes: np.ndarray, source: np.ndarray, by: Transform, sweep: Sweep, scratch: np.ndarray) -> None:
    """Transform a source and eliminate forward, into the sweep's layers of `modes`."""
    real = modes.dtype.type
    floor, flat = real(_FLOOR), by.left.size == 1
    if flat:
        _sandwich(modes, by.first + 1, source, _ONE, by.layers, by, scratch)
    for n in range(len(sweep.pivots)):
        i = sweep.first + n
        if not by.first <= i < by.first + by.layers:
            clear(modes, i + 1)
        elif not flat:
            _sandwich(modes, i + 1, source, i - by.first + 1, _ONE, by, scratch)
        if i < by.first:
            continue
        link, before = sweep.links[i], i if i > by.first else 0
        y, y_before, g = modes[i + 1, 0], modes[before, 0], sweep.pivots[n, 0]
        if modes.shape[1] == 1:
            for k in range(len(y)):
                y[k] = (y[k] - link * y_before[k]) * g[k] + floor
        else:
            z, z_before, h = modes[i + 1, 1], modes[before, 1], sweep.pivots[n, 1]
            for k in range(len(y)):
                re, im = y[k] - link * y_before[k], z[k] - link * z_before[k]
                y[k], z[k] = re * g[k] - im * h[k] + floor, re * h[k] + im * g[k] + floor


@subroutine
def ascend(out: np.ndarray, modes: np.ndarray, by: Transform, sweep: Sweep, scratch: np.ndarray) -> None:
    """Substitute backward in `modes`, and transform the solution into a field on a box."""
    floor, flat = modes.dtype.type(_FLOOR), by.left.size == 1
    last = sweep.first + len(sweep.pivots) - 1
    for i in range(last, by.first - 1, -1):
        if i < last:
            link, n = sweep.links[i + 1], i - sweep.first
            y, y_after, g = modes[i + 1, 0], modes[i + 2, 0], sweep.pivots[n, 0]
            if modes.shape[1] == 1:
                for k in range(len(y)):
                    y[k] += floor - link * g[k] * y_after[k]
            else:
                z, z_after, h = modes[i + 1, 1], modes[i + 2, 1], sweep.pivots[n, 1]
                for k in range(len(y)):
                    re, im = link * y_after[k], link * z_after[k]
                    y[k] += floor - (re * g[k] - im * h[k])
                    z[k] += floor - (re * h[k] + im * g[k])
        if i < by.first + by.layers and not flat:
            _sandwich(out, i - by.first + 1, modes, i + 1, _ONE, by, scratch)
    if flat:
        _sandwich(out, _ONE, modes, by.first + 1, by.layers, by, scratch)
