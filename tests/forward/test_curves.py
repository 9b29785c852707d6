"""Curves against an eigendecomposition, the half space's closed form, and `simulate`."""

import numpy as np
import pytest
from exact import half_space_curve

import fastdot as fd
from fastdot.forward import optodes
from fastdot.forward.curves import simulate_curves
from fastdot.forward.operator import Operator

pytestmark = pytest.mark.filterwarnings("error", "ignore::fastdot.GridWarning")

TIMES = np.linspace(0, 6, 601)
SPEED = 299.792458 / 1.37


def box(uneven=True, **options):
    grid, rng = fd.Grid((15, 8, 7), (4, 3, 3.5)), np.random.default_rng(0)
    mua, musp = (value * rng.uniform(0.5, 2, grid.shape) if uneven else value for value in (0.01, 1.0))
    detectors = [(14, 11, 0), (31, 5, 24.5), (57, 13, 0), (40, 12, 12)]
    return fd.Medium(grid, mua, musp, **options), [(4, 12, 0), (22, 0, 9)], detectors


def round_body(ndim):
    radius, count = (15.3, 11) if ndim == 3 else (30.2, 32)
    grid = fd.Grid((count,) * ndim, 2.13 * radius / count, -1.05 * radius)
    angles = np.array([0.1, 0.8, 1.7, 3.2])
    rim = radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])[:, :ndim]
    return fd.Medium(grid, 0.01, 1.0, region=np.sqrt(sum(x**2 for x in grid.centres())) - radius), rim[:1], rim[1:]


def by_eigenvectors(medium, sources, detectors, times):
    matrix = fd.assemble(medium, 100).toarray()
    mass = matrix.diagonal().imag / medium.modulation(100)
    kept = np.flatnonzero(mass)
    scale = mass[kept] ** -0.5
    rates, modes = np.linalg.eigh(matrix.real[np.ix_(kept, kept)] * np.outer(scale, scale))
    weights = optodes.weights(Operator(medium), fd.Probe(sources, detectors, 0))
    given, read = (rows.toarray()[:, kept] * scale @ modes for rows in weights)
    return SPEED * np.einsum("tk,dk,sk->tds", np.exp(-SPEED * np.outer(times, rates)), read, given)


CASES = {
    "uneven box": box(),
    "uniform box": box(uneven=False, zero_faces=["x+", "y+"]),
    "uniform rectangle": (fd.Medium(fd.Grid((20, 12), 2.5), 0.02, 0.8), [(9, 0), (20, 0)], [(33, 30)]),
    "ball": round_body(3),
    "disc": round_body(2),
}


@pytest.mark.parametrize("name", CASES)
def test_curves_agree_with_an_eigendecomposition_down_to_a_ten_thousandth_of_their_peaks(name):
    exact, counts = by_eigenvectors(*CASES[name], TIMES), simulate_curves(*CASES[name], TIMES).counts
    seen = exact > 1e-4 * exact.max(axis=0)
    np.testing.assert_allclose(counts[seen], exact[seen], rtol=2e-4)
    assert (counts >= 0).all() and (counts[~seen] < 2e-4 * np.broadcast_to(exact.max(axis=0), seen.shape)[~seen]).all()


@pytest.mark.parametrize("name", CASES)
def test_the_fourier_integral_of_a_curve_is_the_value_of_simulate(name):
    medium, sources, detectors = CASES[name]
    data = simulate_curves(medium, sources, detectors, np.r_[0, np.geomspace(0.005, 12, 800)]).measurements()
    assert data.sigma is None and data.probe.frequencies_mhz.tolist() == [0, 250, 500]
    np.testing.assert_allclose(data.values, fd.simulate(medium, data.probe).values, rtol=2e-3)


def test_curves_approach_the_half_spaces_as_the_square_of_the_spacing():
    errors, times = [], np.linspace(0.4, 3, 27)
    for spacing in (1, 0.5):
        medium = fd.Medium(fd.Grid(np.array([110, 90, 50]) / spacing, spacing), 0.01, 1.0)
        counts = simulate_curves(medium, [(45, 45, 0)], [(65, 45, 0)], times).counts[:, 0, 0]
        errors.append(abs(counts / half_space_curve(20, times, 0.01, 1.0, medium.reflection) - 1).max())
    assert errors[1] < 0.01 and errors[0] / errors[1] == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("uneven", [False, True])
def test_a_time_has_its_value_whatever_the_other_times_are_and_none_before_the_pulse(uneven):
    usual, odd = (simulate_curves(*box(uneven), times).counts for times in (TIMES, [-1, 1, 400]))
    np.testing.assert_allclose(odd[1], usual[100], rtol=1e-7)
    assert not odd[0].any() and (odd[2] < 1e-30).all()


@pytest.mark.parametrize("wanted", [[[1, 0], [0, 1], [0, 0], [1, 1]], [[0, 0], [1, 1], [0, 0], [0, 0]]])
def test_only_the_wanted_pairs_are_given(wanted):
    counts = simulate_curves(*box(), TIMES, pairs=np.array(wanted, bool)).counts
    np.testing.assert_allclose(counts, np.where(wanted, simulate_curves(*box(), TIMES).counts, np.nan), atol=1e-14)


@pytest.mark.parametrize("mua", [0.05, np.r_[0.001, [0.05] * 399].reshape(100, 4)], ids=["uniform", "uneven"])
def test_a_curve_that_rounding_hides_is_a_warning(mua):
    with pytest.warns(UserWarning, match="1 curves are so faint"):
        counts = simulate_curves(
            fd.Medium(fd.Grid((100, 4), 2.0), mua, 1.0), [(8, 0)], [(18, 0), (195, 0)], TIMES
        ).counts
    assert counts[:, 0].any() and not counts[:50, 1].any()


@pytest.mark.parametrize(
    ("times", "pairs", "cause"),
    [
        (TIMES * 1e3, None, "in ps"),
        (TIMES * 1e-9, None, r"in s \(seconds"),
        (TIMES[::-1], None, "later than the time before"),
        (TIMES, np.ones((2, 4), bool), "pairs"),
    ],
)
def test_bad_input_is_refused_with_its_cause(times, pairs, cause):
    with pytest.raises(fd.InputError, match=cause):
        simulate_curves(*box(), times, pairs=pairs)
