"""M⁻¹ for a layered box, in the form that the kernels take."""

from typing import Any

import numpy as np

from fastdot.errors import ConvergenceError
from fastdot.kernels.matmul import aligned_zeros, padded
from fastdot.kernels.separable import Sweep, Transform
from fastdot.solvers.layers import Layers
from fastdot.solvers.stencil import Box


class FastInverse:
    """The eigenvectors and pivots of M in one precision. Fields are as `kernels/separable.py` describes."""

    def __init__(self, layers: Layers, precision: Any) -> None:
        self.shape, self.precision = layers.shape, precision
        self.parts = 2 if layers.excess.dtype.kind == "c" else 1
        (rows, self._down), (columns, self._along) = layers.modes(1), layers.modes(2)
        self._links = np.r_[0.0, layers.links[0]]
        self._diagonals = layers.diagonal(rows, columns)
        self._pivots = np.empty_like(self._diagonals)
        with np.errstate(all="ignore"):
            for i, diagonal in enumerate(self._diagonals):
                self._pivots[i] = 1 / (diagonal - self._links[i] ** 2 * self._pivots[i - 1] if i else diagonal)
        if not np.isfinite(self._pivots).all():
            raise ConvergenceError("the nearest layered box is singular")
        self.sweep = self._sweep(0, self._pivots)
        self._factors: dict[tuple[int, int, int, bool], np.ndarray] = {}

    def zeros(self, shape: tuple[int, ...], *copies: int) -> np.ndarray:
        """A field on a box of this shape, or several."""
        plane = shape[1] * padded(shape[2], self.precision)
        return aligned_zeros((*copies, shape[0] + 2, self.parts, plane), self.precision)

    def field(self, image: np.ndarray) -> np.ndarray:
        """An image of a box as a field."""
        field = self.zeros(image.shape)
        planes = field[1:-1].reshape(len(image), self.parts, image.shape[1], -1)
        for part, values in enumerate((image.real, image.imag) if self.parts == 2 else (image,)):
            planes[:, part, :, : image.shape[2]] = values
        return field

    def confined_sweep(self, span: slice) -> Sweep:
        """The sweep over some layers alone, with the layers beyond them folded into the last."""
        beyond = 0.0
        for i in range(self.shape[0] - 1, span.stop - 1, -1):
            beyond = self._links[i] ** 2 / (self._diagonals[i] - beyond)
        pivots = self._pivots[span].copy()
        pivots[-1] = 1 / (1 / pivots[-1] - beyond)
        return self._sweep(span.start, pivots)

    def transform(self, box: Box, *, forward: bool) -> Transform:
        """From a box to the modes, or back."""
        left, right = (self._factor(axis, box[axis].start, box[axis].stop, forward) for axis in (1, 2))
        return Transform(box[0].start, box[0].stop - box[0].start, left, right)

    def _factor(self, *key: Any) -> np.ndarray:
        if key not in self._factors:
            axis, start, stop, forward = key
            vectors = (self._down if axis == 1 else self._along)[start:stop]
            matrix = vectors.T if forward == (axis == 1) else vectors
            width = matrix.shape[1] if axis == 1 else padded(matrix.shape[1], self.precision)
            factor = aligned_zeros((len(matrix), width), self.precision)
            factor[:, : matrix.shape[1]] = matrix
            self._factors[key] = factor
        return self._factors[key]

    def _sweep(self, first: int, pivots: np.ndarray) -> Sweep:
        return Sweep(first, self.field(pivots)[1:-1], self._links.astype(self.precision))
