"""The threaded dense algebra against NumPy's, on both sides of the size at which threads begin."""

import numpy as np
import pytest
from scipy import sparse

from fastdot.solvers.dense import inner, invert_factor, lower_times, product

SHAPES = [(0, 5, 3), (4, 0, 3), (7, 5, 1), (3001, 400, 1), (1, 400, 3001), (301, 200, 250), (90, 200, 2701)]


def random(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


@pytest.mark.parametrize(("rows", "depth", "columns"), SHAPES)
def test_products(rows, depth, columns):
    left, right = random(rows, depth), random(depth, columns)
    np.testing.assert_allclose(product(left, right), left @ right, atol=1e-11)
    assert product(left.astype("f"), right.astype("f")).dtype == np.float32


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("rows", "wide", "columns"), [(0, 3, 2), (9, 0, 2), (50, 4, 3), (5301, 120, 1), (5301, 40, 90)]
)
def test_inner_products_of_dense_and_sparse_columns(kind, rows, wide, columns):
    left, right = np.maximum(random(rows, wide), 0), random(rows, columns)
    for other in (right, sparse.csr_array(right)):
        np.testing.assert_allclose(inner(kind(left), other), left.T @ right, atol=1e-10)


@pytest.mark.parametrize("order", [1, 128, 129, 259, 600, 803])
def test_the_inverse_factor_comes_from_the_lower_triangle_alone(order):
    half = random(order, order + 5)
    gram = np.eye(order) + half @ half.T
    found = np.where(np.tri(order), gram, 1e9)
    invert_factor(found)
    np.testing.assert_allclose(found, np.linalg.inv(np.linalg.cholesky(gram)), atol=1e-11)
    np.testing.assert_allclose(lower_times(found, half), found @ half, atol=1e-11)


def test_a_matrix_that_is_not_positive_definite_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        invert_factor(np.diag(np.r_[np.ones(299), -1]))


def test_the_rounding_does_not_depend_on_the_cores(monkeypatch):
    tall, answers = random(5301, 600), []
    for threads in "13":
        monkeypatch.setenv("FASTDOT_THREADS", threads)
        invert_factor(factor := inner(tall, tall))
        answers.append(product(tall, factor))
    assert np.array_equal(*answers)
