"""Radial functions on a grid: φ, its gradient, and their derivatives by the functions' parameters.

A function's metric is Q = β² exp(2S), where the stretch gives the symmetric, traceless S in an orthonormal basis.
"""

from functools import cache

import numpy as np

from fastdot.kernels import levelset as kernels
from fastdot.problem import Grid
from fastdot.solvers.stencil import three_axes

_ENTRIES = ((0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2))
_SPATIAL = {2: [0, 2], 3: [0, 1, 2]}  # a 2D grid has a middle axis of length 1
_MOST_STRETCH = 20.0  # keeps the exponential finite at a wild trial step


def coordinates(grid: Grid, voxels: np.ndarray | int) -> np.ndarray:
    """The voxels' centres in the level set's own units."""
    return (grid.positions(np.asarray(voxels)) - grid.origin) / grid.sides.max()


def level(grid: Grid, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voxels of a box round all functions with α > 0, and there φ and its gradient [axis, voxel]."""
    spatial, shape = _SPATIAL[grid.ndim], np.array(three_axes(grid.shape))
    terms, logs, axes = _terms(grid.ndim, functions)
    reach = np.sqrt(np.sum(axes**2 * np.exp(-logs)[:, None], axis=2)) / np.maximum(abs(functions[:, 1:2]), 1e-9)
    steps = np.ones(3)
    steps[spatial] = grid.spacing / grid.sides.max()
    ends = np.stack([terms[:, 1:4] - reach, terms[:, 1:4] + reach], axis=-1) / steps[:, None] + 0.5
    if grid.ndim == 2:
        ends[:, 1] = 0, 1
    boxes, raised = np.clip(ends, 0, shape[:, None]).astype(np.intp), terms[:, 0] > 0
    low = boxes[raised, :, 0].min(axis=0, initial=shape.max())
    high = np.maximum(boxes[raised, :, 1].max(axis=0, initial=0), low)
    places = [np.arange(first, last) for first, last in zip(low, high, strict=True)]
    lines = [(place + 0.5) * steps[axis] * (axis in spatial) for axis, place in enumerate(places)]
    out = np.zeros((4, *(high - low)))
    kernels.add_functions(out, terms, np.clip(boxes, low[:, None], high[:, None]) - low[:, None], *lines)
    voxels = ((places[0][:, None, None] * shape[1] + places[1][:, None]) * shape[2] + places[2]).ravel()
    return voxels, out[0].ravel(), out[1 :: 4 - grid.ndim].reshape(grid.ndim, -1)


def derivatives(grid: Grid, functions: np.ndarray, count: int, voxels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """∂(weights[0]·φ + weights[1:]·∇φ)/∂p as [function, p, voxel], for the first `count` parameters of each."""
    spatial = _SPATIAL[grid.ndim]
    terms, logs, axes = _terms(grid.ndim, functions)
    chain = _chain(grid.ndim, functions, logs, axes)
    points, spread = np.zeros((3, len(voxels))), np.zeros((4, len(voxels)))
    points[spatial], spread[[0, *np.add(spatial, 1)][: len(weights)]] = coordinates(grid, voxels).T, weights
    out = np.empty((len(functions), count, len(voxels)))
    kernels.derivatives(out, terms, np.ascontiguousarray(chain[:, :count]), points, spread, np.empty((10, kernels.RUN)))
    return out


def _terms(ndim: int, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernels' terms, and the eigenvalues and eigenvectors of each function's 2S."""
    logs, axes = np.linalg.eigh((2 * functions[:, 2 + ndim :] @ _stretches(ndim).reshape(-1, 9)).reshape(-1, 3, 3))
    logs, terms = np.clip(logs, -_MOST_STRETCH, _MOST_STRETCH), np.zeros((len(functions), 10))
    terms[:, 0], terms[:, np.add(_SPATIAL[ndim], 1)] = functions[:, 0], functions[:, 2 : 2 + ndim]
    terms[:, 4:] = functions[:, 1:2] ** 2 * _metric(logs, axes)
    return terms, logs, axes


def _metric(logs: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return np.asarray((axes * np.exp(logs)[:, None]) @ axes.swapaxes(1, 2))[:, *_ENTRIES]


def _chain(ndim: int, functions: np.ndarray, logs: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The terms' derivatives [function, parameter, term]."""
    beta, back, chain = functions[:, 1:2], axes.swapaxes(1, 2)[:, None], np.zeros((*functions.shape, 10))
    gaps = (logs[:, :, None] - logs[:, None]) / 2 + 1e-30
    quotients = np.exp((logs[:, :, None] + logs[:, None]) / 2) * np.sinh(gaps) / gaps  # of exp's differences
    turned = axes[:, None] @ (back @ _stretches(ndim) @ axes[:, None] * quotients[:, None]) @ back
    chain[:, [0, *range(2, 2 + ndim)], [0, *np.add(_SPATIAL[ndim], 1)]] = 1
    chain[:, 1, 4:] = 2 * beta * _metric(logs, axes)
    chain[:, 2 + ndim :, 4:] = 2 * beta[:, None] ** 2 * turned[:, :, *_ENTRIES]
    return chain


@cache
def _stretches(ndim: int) -> np.ndarray:
    """An orthonormal basis of the symmetric, traceless matrices on the grid's axes."""
    pairs = [(0, 2)] if ndim == 2 else [(0, 1), (0, 2), (1, 2)]
    shears = [np.outer(*np.eye(3)[[i, j]]) + np.outer(*np.eye(3)[[j, i]]) for i, j in pairs]
    basis = np.array([np.diag([1.0, 0, -1]), *[np.diag([1.0, -2, 1])] * (ndim == 3), *shears])
    return basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)
