import numpy as np
import pytest
from exact import random_stencil
from scipy import sparse

from fastdot.kernels import stencil as kernels

SHAPES = [(5, 4, 3), (6, 1, 7), (1, 4, 5), (2, 3, 1), (1, 1, 1)]


@pytest.mark.parametrize("shape", SHAPES)
def test_assembling_gives_harmonic_means_between_voxels_inside(shape):
    generator, spacing = np.random.default_rng(0), np.array([1.0, 2.0, 0.5])
    diffusion, inside = generator.uniform(0.1, 1, shape), generator.random(shape) < 0.8
    diagonal, links = np.ones(shape), np.zeros((3, *shape))
    kernels.assemble(diagonal.reshape(-1), links.reshape(3, -1), diffusion.ravel(), inside.ravel(), shape, spacing)
    for axis in range(3):
        joined = inside & np.roll(inside, -1, axis) & (np.indices(shape)[axis] < shape[axis] - 1)
        mean = 2 / (1 / diffusion + 1 / np.roll(diffusion, -1, axis))
        np.testing.assert_allclose(links[axis], -mean * joined / spacing[axis] ** 2)
    np.testing.assert_allclose(diagonal, 1 - sum(link + np.roll(link, 1, axis) for axis, link in enumerate(links)))


def test_absorption_is_added_on_its_voxels_alone():
    diagonal = np.full(4, 1j)
    kernels.add_absorption(diagonal, np.array([1, 3]), np.array([0.5, -2.0]))
    np.testing.assert_array_equal(diagonal, np.array([0, 0.5, 0, -2]) + 1j)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_residual_equals_that_of_the_dense_matrix(shape, dtype):
    diagonal, links, matrix = random_stencil(shape, dtype)
    x, r = diagonal.ravel()[::-1] ** 2, np.sin(diagonal.ravel())
    expected = r - matrix @ x
    norm = kernels.subtract_product(r, diagonal.ravel(), links.reshape(3, -1), x, shape)
    np.testing.assert_allclose(r, expected)
    assert norm == pytest.approx(np.linalg.norm(expected))


def read(matrix, shape):
    rows, diagonal, triangles = sparse.csr_array(matrix), np.zeros(len(matrix)), np.zeros((2, 3, len(matrix)))
    stray = kernels.read_rows(diagonal, *triangles, (rows.data, rows.indices, rows.indptr), shape)
    return stray, diagonal.reshape(shape), *triangles.reshape(2, 3, *shape)


@pytest.mark.parametrize("shape", SHAPES)
def test_reading_rows_gives_back_the_stencil(shape):
    diagonal, links, matrix = random_stencil(shape)
    np.testing.assert_equal(read(matrix + np.tril(matrix, -1), shape), ((-1, -1), diagonal, links, 2 * links))


def test_a_link_from_the_end_of_one_row_to_the_start_of_the_next_is_off_the_stencil():
    assert read(np.eye(12, k=1), (2, 2, 3))[0] == (2, 3)


def test_bounding_boxes_hold_just_the_nonzero_entries():
    shape = (6, 5, 7)
    images = 1.0 * (np.random.default_rng(0).random((*shape, 4)) < 0.02)
    low, high = np.full((3, 4), 7, np.int32), np.zeros((3, 4), np.int32)
    kernels.bounding_boxes(low, high, images.reshape(-1, 4), shape)
    places = [np.argwhere(images[..., column]) for column in range(4)]
    np.testing.assert_array_equal(low.T, [found.min(axis=0) for found in places])
    np.testing.assert_array_equal(high.T, [found.max(axis=0) + 1 for found in places])
