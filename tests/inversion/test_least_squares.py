from dataclasses import replace

import numpy as np
import pytest
from scenes import drifted, slab, strip, times, without_sigma
from scipy.optimize import least_squares

import fastdot as fd
from fastdot.studies.phantoms import paper_case

BALL = (24, 17, 6)


def reduction(problem, evaluations):
    fit = least_squares(problem.fun, problem.x0, jac=problem.jac, max_nfev=evaluations)
    return np.linalg.norm(problem.fun(problem.x0)) / np.linalg.norm(fit.fun), fit


def assert_matches_differences(problem):
    rng = np.random.default_rng(0)
    x = problem.x0 + rng.normal(0, 0.05, problem.x0.shape)
    jacobian = problem.jac(x)
    assert jacobian.dtype == problem.fun(x).dtype == float
    for step in 1e-5 * np.vstack([rng.normal(size=(2, len(x))), np.eye(len(x))[-1]]):
        expected = (problem.fun(x + step) - problem.fun(x - step)) / 2
        assert np.linalg.norm(jacobian @ step - expected) <= 1e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("frequencies", [[0], [0, 100]], ids=str)
@pytest.mark.parametrize("mua_inside", [0.03, None])
@pytest.mark.parametrize("referenced", [False, True])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_jacobian_matches_finite_differences(frequencies, mua_inside, referenced, missing):
    case = strip(BALL, optodes=6, frequencies=frequencies, spacing=2.0)
    data = times(case.data(), np.where(np.random.default_rng(0).random(case.scan.probe.shape) < missing, np.nan, 1))
    options = {"reference": case.reference() if referenced else None, "mua_inside": mua_inside}
    assert_matches_differences(fd.LeastSquares(case.medium, data, start="lattice", **options))


def test_the_jacobian_matches_finite_differences_in_3d_without_sigma():
    case = slab((20, 27, 15, 7), optodes=2)
    assert_matches_differences(fd.LeastSquares(case.medium, case.scan, start="lattice"))


def test_the_residuals_are_those_of_simulate_in_units_of_sigma():
    case = strip(BALL, frequencies=[100])
    data = case.data()
    problem = fd.LeastSquares(case.medium, data, start="lattice")
    expected = (fd.simulate(case.medium, data.probe, mua=problem.image(problem.x0)).values - data.values) / data.sigma
    np.testing.assert_allclose(problem.fun(problem.x0), np.ravel([expected.real, expected.imag]), atol=1e-3)


def test_scipy_cuts_the_residual_twentyfold_on_the_papers_case():
    case = paper_case(voxels=20, optodes=6)
    problem = fd.LeastSquares(case.medium, case.data, mua_inside=case.mua_inside, start="lattice")
    assert reduction(problem, 12)[0] >= 20


@pytest.mark.parametrize("ball", [BALL, (42, 12, 5), (30, 22, 9)])
@pytest.mark.parametrize("start", ["lattice", "auto"])
def test_scipy_finds_the_absorber_against_a_reference_with_its_contrast_fitted(ball, start):
    case = strip(ball, frequencies=[100], spacing=2.0)
    data = without_sigma(drifted(case.data(), 0.05, np.random.default_rng(0)))
    problem = fd.LeastSquares(case.medium, data, reference=without_sigma(case.reference()), start=start)
    cut, fit = reduction(problem, 80)
    if start == "lattice":
        assert cut >= 20
    else:
        assert np.sqrt(np.sum(fit.fun**2) / data.values.size) < 0.4  # in %, where the two scans' noise is 0.28
    assert problem.image(fit.x)[case.truth].mean() > 0.018


def test_parameters_pass_to_and_from_invert():
    case = strip(BALL)
    result = fd.invert(case.medium, case.data())
    problem = fd.LeastSquares(case.medium, case.data(), start=result.parameters)
    np.testing.assert_array_equal(problem.image(problem.x0), result.mua)
    np.testing.assert_array_equal(problem.parameters(problem.x0), result.parameters)


def test_plain_data_still_give_an_optimizer_something_to_move():
    case = strip()
    problem = fd.LeastSquares(case.medium, case.data())
    assert problem.jac(problem.x0).any()


def test_a_wrong_x_and_a_wrong_medium_are_refused():
    case = strip(BALL)
    problem = fd.LeastSquares(case.medium, case.scan, start="lattice")
    with pytest.raises(fd.InputError, match=r"shape \(3,\)"):
        problem.fun([1, 2, 3])
    with pytest.raises(fd.InputError, match="finite"):
        problem.jac(problem.x0 + np.nan)
    with pytest.raises(fd.InputError, match="outside"):
        fd.LeastSquares(replace(case.medium, grid=fd.Grid((10, 10), 1.0)), case.scan)
