import numpy as np
import pytest
from exact import random_stencil

from fastdot.kernels.cocg import Operator, cocg, multiply
from fastdot.kernels.jit import alone
from fastdot.kernels.matmul import padded

cocg, multiply = alone(cocg), alone(multiply)


def packed(inverse, diagonal, links, confined):
    width = padded(diagonal.shape[2], float)
    parts = np.array([links.real, links.imag] if np.iscomplexobj(links) else [links])
    flat = np.pad(parts, ((0, 0), (0, 0), (1, 1), (0, 0), (0, width - diagonal.shape[2]))).reshape(len(parts), 3, -1)
    return Operator(inverse.field(diagonal), flat, width, confined)


def iterate(layered, inverse, box, fields, operator, limit):
    sweep = inverse.confined_sweep(box[0])
    preconditioner = inverse.transform(box, forward=True), sweep, inverse.transform(box, forward=False)
    modes, scratch = inverse.zeros(layered.shape), inverse.zeros((0, *layered.shape[1:]))
    return cocg(fields, operator, preconditioner, modes, scratch, 1e-11, limit)


def test_the_stencils_product_equals_the_dense_one(layered):
    inverse, x = layered.inverse(np.float64), layered.noise(layered.shape)
    diagonal, links, matrix = random_stencil(layered.shape, type(x.item(0)))
    factor = x.item(0)  # makes the links complex too
    out, operator = inverse.zeros(x.shape), packed(inverse, factor * diagonal, factor * links, False)
    for layer in range(1, len(x) + 1):
        multiply(out, operator, inverse.field(x), layer)
    np.testing.assert_allclose(layered.image(out, x.shape).ravel(), factor * matrix @ x.ravel())


@pytest.mark.parametrize("limit", [2, 100])
def test_on_the_whole_grid_the_reported_residual_is_the_true_one(layered, limit):
    inverse, b = layered.inverse(np.float64), layered.noise(layered.shape)
    diagonal, links, matrix = random_stencil(b.shape, type(b.item(0)))
    fields = inverse.zeros(b.shape, 5)
    fields[1] = inverse.field(b)
    left, count = iterate(layered, inverse, layered.whole, fields, packed(inverse, diagonal, links, False), limit)
    residual = b.ravel() - matrix @ layered.image(fields[0], b.shape).ravel()
    assert left == pytest.approx(np.linalg.norm(residual), abs=1e-13)
    assert count == limit if limit == 2 else left <= 1e-11


def test_iterating_on_the_box_of_the_change_alone_solves_the_whole_system(layered):
    inverse, b = layered.inverse(np.float64), layered.noise(layered.shape).ravel()
    voxels = np.arange(b.size).reshape(layered.shape)[layered.inner]
    diagonal, links, change = random_stencil(voxels.shape, type(b.item(0)))
    matrix, fields = layered.matrix.copy(), inverse.zeros(voxels.shape, 5)
    matrix[np.ix_(voxels.ravel(), voxels.ravel())] += change
    fields[3] = inverse.field(np.linalg.solve(layered.matrix, b)[voxels])
    iterate(layered, inverse, layered.inner, fields, packed(inverse, diagonal, links, True), 100)
    corrected = b.copy()
    corrected[voxels] += layered.image(fields[0], voxels.shape)
    np.testing.assert_allclose(np.linalg.solve(layered.matrix, corrected), np.linalg.solve(matrix, b), atol=1e-10)
