import numpy as np
import pytest

from fastdot.reduction.pencil import Pencil


@pytest.mark.parametrize("order", [1, 2, 3, 150])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shift", [0.0, 0.7])
def test_it_solves_as_a_dense_solver_does(order, weighted, shift):
    rng = np.random.default_rng(order)
    stiffness, mass = (rows @ rows.T for rows in rng.normal(size=(2, order, 2 * order)))
    given, mass = rng.normal(size=(order, 4)), mass if weighted else np.eye(order)
    expected = np.linalg.solve(stiffness + 1j * shift * mass, given)
    pencil = Pencil.of(stiffness, mass if weighted else None)
    found = pencil.axes @ pencil.solve(shift, pencil.axes.T @ given)
    np.testing.assert_allclose(found, expected, atol=1e-12 * abs(expected).max())
    assert np.iscomplexobj(found) == bool(shift)
