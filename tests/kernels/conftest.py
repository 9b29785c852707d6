from types import SimpleNamespace

import numpy as np
import pytest
from exact import dense_matrix

from fastdot.solvers.fast_inverse import FastInverse
from fastdot.solvers.layers import Layers


@pytest.fixture(params=[((6, 5, 11), 0.0), ((6, 5, 11), 0.3j), ((7, 1, 9), 0.3j)], ids=["real", "complex", "2D"])
def layered(request):
    """A layered box M: its dense matrix, built voxel by voxel, and its factors as the kernels take them."""
    (shape, shift), generator = request.param, np.random.default_rng(0)
    links, excess = -generator.uniform(0.5, 2, (3, shape[0])), generator.uniform(0.1, 1, shape[0]) + shift
    links[0, -1], edges = 0, generator.uniform(0, 2, (2, 2))
    images = np.broadcast_to(links[:, :, None, None], (3, *shape))
    sums = excess[:, None, None] + np.zeros(shape)
    for axis, end in np.ndindex(2, 2):
        np.moveaxis(sums, axis + 1, 0)[-end] -= edges[axis, end] * links[axis + 1, :, None]
    matrix = dense_matrix(sums, images) - np.diag(dense_matrix(0 * sums, images).sum(axis=1))
    factors = Layers(shape, links, excess, edges)

    def image(field, extent):
        parts = field[1:-1].reshape(extent[0], field.shape[1], extent[1], -1)[..., : extent[2]]
        return np.tensordot(parts, [1, 1j][: field.shape[1]], (1, 0))

    def noise(extent):
        return generator.standard_normal(extent) + shift * generator.standard_normal(extent)

    return SimpleNamespace(
        shape=shape,
        matrix=matrix,
        inverse=lambda precision: FastInverse(factors, precision),
        whole=tuple(slice(0, count) for count in shape),
        inner=(slice(2, 5), slice(shape[1] // 3, shape[1] // 3 + min(shape[1], 3)), slice(3, 8)),
        image=image,
        noise=noise,
    )
