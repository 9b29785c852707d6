"""Optodes' weights whose error does not hang on where they fall between voxels, as Richardson's rule needs.

They read the cubic that fits the field around a point best: moving least squares. Cut voxels, whose values are the
roughest, count by their share of tissue.
"""

import itertools
from functools import partial

import numpy as np
from scipy import sparse

from fastdot.forward.operator import Operator
from fastdot.forward.optodes import Points, nearest_voxels

_DEGREE = 3
_REACH = 3  # voxels to each side of the nearest one of tissue: a point on the surface needs four under it
_WIDTH = 0.65  # voxels, of the Gaussian that weighs them. A wider one has the larger bias, a narrower one the noise.
_RIDGE = (1e-14, 1e-13, 1e-12, 1e-10)  # by degree: leaves out the highest terms, where too few voxels cannot fix all
_POINTS = 2048  # at a time


def cubic_weights(operator: Operator, optodes: Points) -> sparse.csr_array:
    """One row of voxel weights for each optode. Some are negative."""
    return optodes.summed(partial(_rows, operator, operator.mass), _POINTS)


def _rows(operator: Operator, mass: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    grid, count = operator.medium.grid, len(points)
    index = (points - grid.origin) / grid.spacing - 0.5
    centres, stride = nearest_voxels(operator, points), grid.size
    voxels, kernel, powers = centres[:, None], np.ones((count, 1)), []
    for size, own, place in zip(grid.shape, np.unravel_index(centres, grid.shape), index.T, strict=True):
        stride //= size
        line = own[:, None] + np.arange(-_REACH, _REACH + 1)
        steps = stride * (np.clip(line, 0, size - 1) - own[:, None])
        weights = np.exp(-(((line - place[:, None]) / _WIDTH) ** 2) / 2) * ((line >= 0) & (line < size))
        voxels = (voxels[:, :, None] + steps[:, None]).reshape(count, -1)
        kernel = (kernel[:, :, None] * weights[:, None]).reshape(count, -1)
        # It is the flux that is continuous. By the coordinate ∫dx/D, the field has no kink where two tissues meet.
        lengths = operator.diffusion.take(centres)[:, None] / operator.diffusion.take(centres[:, None] + steps)
        along = np.cumsum(lengths, axis=1) - lengths / 2
        along += (own - place - along[:, _REACH])[:, None]
        powers.append(np.polynomial.polynomial.polyvander(along, 2 * _DEGREE))
    kernel *= mass.take(voxels)
    kernel /= np.maximum(kernel.sum(axis=1, keepdims=True), np.finfo(float).tiny)

    terms = np.array([term for term in itertools.product(range(_DEGREE + 1), repeat=grid.ndim) if sum(term) <= _DEGREE])
    moments = _contracted(kernel, powers).reshape(count, *[2 * _DEGREE + 1] * grid.ndim)
    gram = moments[:, *(terms[:, None] + terms).T] + np.diag(np.take(_RIDGE, terms.sum(axis=1)))
    cubic = np.zeros((count, *[_DEGREE + 1] * grid.ndim))
    cubic[:, *terms.T] = np.linalg.solve(gram, np.eye(len(terms), 1)[None])[..., 0]
    kernel *= _contracted(cubic, [each[..., : _DEGREE + 1].swapaxes(1, 2) for each in powers])
    used = kernel != 0
    starts = np.r_[0, np.cumsum(used.sum(axis=1))]
    return sparse.csr_array((kernel[used], voxels[used], starts), shape=(count, grid.size))


def _contracted(blocks: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Each point's block, with that point's matrix applied along each axis."""
    for matrix in matrices:  # each pass makes the first axis the last
        blocks = blocks.reshape(len(blocks), matrix.shape[1], -1).swapaxes(1, 2) @ matrix
    return blocks.reshape(len(blocks), -1)
