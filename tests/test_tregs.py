"""TREGS on the problems of Moré, Garbow and Hillstrom, which have nothing to do with optics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from fastdot.tregs import _DensePoint, filter_factors, leap, tregs

BARD = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def powell_singular(x):
    return np.array([x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2])


def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))


def box(x):
    t = np.arange(1, 11) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def bard(x):
    u = np.arange(1, 16)
    return BARD - (x[0] + u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2]))


def jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def complex_step(fun):
    return lambda x: np.column_stack([fun(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(x))])


@pytest.mark.parametrize(
    ("fun", "x0"), [(rosenbrock, [-1.2, 1]), (powell_singular, [3, -1, 0, 1]), (beale, [1, 1]), (box, [0, 10, 20])]
)
def test_a_problem_with_a_root_is_solved_in_few_steps(fun, x0):
    solution = tregs(fun, complex_step(fun), x0, target=1e-20)
    assert solution.converged and solution.steps < 40
    assert np.linalg.norm(fun(solution.x)) <= 1e-10


@pytest.mark.parametrize(
    ("fun", "x0"), [(bard, [1, 1, 1]), (jennrich_sampson, [0.3, 0.4]), (brown_dennis, [25, 5, -5, -1])]
)
def test_a_problem_with_a_residual_ends_at_scipys_minimum(fun, x0):
    expected = least_squares(fun, x0, complex_step(fun), ftol=1e-14, xtol=1e-14, max_nfev=2000)
    assert tregs(fun, complex_step(fun), x0, steps=1000).cost == pytest.approx(2 * expected.cost, rel=1e-6)


def test_a_linear_problem_of_low_rank_gets_its_shortest_solution_in_one_step():
    rng = np.random.default_rng(0)
    matrix, wanted = rng.normal(size=(20, 3)) @ rng.normal(size=(3, 8)), rng.normal(size=20)
    solution = tregs(lambda x: matrix @ x - wanted, lambda x: matrix, np.zeros(8), radius=10)
    np.testing.assert_allclose(solution.x, np.linalg.pinv(matrix, 1e-10) @ wanted, atol=1e-10)


def test_it_stops_at_the_target_and_admits_running_out_of_steps():
    early = tregs(rosenbrock, complex_step(rosenbrock), [-1.2, 1], target=4.5)
    assert early.converged and 1e-3 < early.cost <= 4.5
    assert not tregs(rosenbrock, complex_step(rosenbrock), [-1.2, 1], steps=1).converged


def test_a_step_to_where_the_function_is_undefined_is_shortened():
    def fun(x):
        return np.log(x) if x[0] > 0 else np.array([np.nan])

    assert tregs(fun, lambda x: np.diag(1 / x), [50.0], radius=1000).x == pytest.approx(1)


@given(st.integers(0, 10**6), st.floats(1e-3, 1e3))
def test_a_step_keeps_within_the_radius_and_drops_no_critical_component(seed, radius):
    rng = np.random.default_rng(seed)
    singular, components = np.sort(10 ** rng.uniform(-4, 2, 12))[::-1], rng.normal(size=12)
    critical = rng.random(12) < 0.4
    factors = filter_factors(singular, components, critical, radius)
    assert ((factors >= 0) & (factors <= 1)).all() and (factors[critical] > 0).all()
    assert np.linalg.norm(factors * components / singular) <= radius * (1 + 1e-5)


@pytest.mark.parametrize("error", [0, 3])
def test_leaps_reach_the_root_with_fewer_evaluations_even_if_what_they_foresee_is_off(error):
    jac, calls = complex_step(rosenbrock), []

    def at(x, off=0):
        return _DensePoint(x, np.asarray(rosenbrock(x), float) + off, jac)

    def foresight(known):
        return lambda x: at(x, error * np.sum((x - known.x) ** 2))

    point, radius = at(np.array([-1.2, 1])), 1.0
    while point.cost > 1e-20:
        move = leap(lambda x: calls.append(x) or at(x), foresight, point, radius, 1e-9 * point.cost)
        assert move.point.cost < point.cost
        point, radius = move.point, move.radius
    plain = []
    tregs(lambda x: plain.append(x) or rosenbrock(x), jac, [-1.2, 1], target=1e-20)
    assert len(calls) < len(plain) / (1 if error else 2)
