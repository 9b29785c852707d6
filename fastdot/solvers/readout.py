"""What is kept of a solution, and how small a residual makes that right."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from fastdot.solvers.stencil import Stencil, box_of, extent

# A residual of norm 1 moves no voxel by more than this over the diagonal: the norm of a Green's function.
GAIN = 30.0
_FAINTEST = 1e-15  # values under this share of the peak field are as accurate as one of that size
_FIRST_GUESS = 1e-11  # a first pass aims at values this far under the peak


class Readout:
    """Weighted sums of a solution, one a row of `weights`, and the solution itself on some `voxels`.

    Each wanted sum is right to `accuracy` of itself. Where none is wanted, the voxels' values are right to
    that share of their RMS.
    """

    def __init__(self, stencil: Stencil, weights: sparse.csr_array, voxels: np.ndarray, accuracy: float) -> None:
        self.summed, self.voxels, self.accuracy = weights.indices, voxels, accuracy
        self._grid = stencil.shape
        shape = weights.shape[0], weights.nnz
        self.sum = sparse.csr_array((weights.data, np.arange(weights.nnz), weights.indptr), shape=shape)
        self.seeing = np.diff(weights.indptr) > 0  # a row without weights reads 0 exactly
        sample = stencil.diagonal.ravel()[:: max(1, stencil.diagonal.size // 997)]
        self._diagonal = float(np.median(abs(sample)))

    @cached_property
    def window(self) -> "Window":
        return Window(self, self._grid)

    def sums(self, image: np.ndarray) -> np.ndarray:
        """From the solution on the window."""
        return np.asarray(self.sum @ image[self.window.summed])

    def first_goal(self, norm: float, wanted: np.ndarray) -> float:
        """The residual to aim at before any value is known, for a source of this norm."""
        return self.accuracy * norm * (_FIRST_GUESS if wanted.any() else 0.1 / GAIN)

    def field_goal(self, norm: float) -> float:
        """The residual for a whole field of the least norm: its source's, over twice the typical diagonal."""
        return self.goal(norm, norm / (2 * self._diagonal * math.sqrt(math.prod(self._grid))))

    def goal(self, norm: float, weakest: float) -> float:
        """The residual at which a value of this size is right."""
        return self.accuracy * max(weakest * self._diagonal, _FAINTEST * norm) / GAIN


class Window:
    """The smallest box that holds what a readout needs, and where that lies in it."""

    def __init__(self, readout: Readout, shape: tuple[int, ...]) -> None:
        needed, count = np.concatenate([readout.summed, readout.voxels]), len(readout.summed)
        places = np.unravel_index(needed if needed.size else [0], shape)
        self.box = box_of(places)
        within = tuple(along - span.start for along, span in zip(places, self.box, strict=True))
        self.summed = tuple(along[:count] for along in within)
        self._kept = np.ravel_multi_index(within, extent(self.box))[count : len(needed)]
        self._whole = np.array_equal(self._kept, np.arange(math.prod(extent(self.box))))

    def kept(self, image: np.ndarray) -> np.ndarray:
        return image.ravel() if self._whole else image.take(self._kept)
