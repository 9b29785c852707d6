"""Wide optodes against sums of points, a series, and TOAST++'s own data."""

from dataclasses import replace

import numpy as np
import pytest
from bodies import BOUNDARY, body
from exact import round_series

import fastdot as fd

pytestmark = pytest.mark.filterwarnings("error", "ignore::fastdot.GridWarning")

STEPS = np.linspace(-4.5, 4.5, 37)  # standard deviations


def on_a_plane(centre, width):
    x, y = (axis.ravel() for axis in np.meshgrid(STEPS, STEPS))
    return centre + width * np.c_[x, y, 0 * x], np.exp(-(x**2 + y**2) / 2)


def on_a_round_body(centre, width):
    """Points by their angle from the centre, each with its share of the area."""
    radius = np.linalg.norm(centre)
    along = np.linalg.svd(centre[None])[2][1:]
    arcs = width * np.stack(np.meshgrid(*[STEPS] * len(along)), axis=-1).reshape(-1, len(along))
    angles = np.linalg.norm(arcs, axis=1, keepdims=True) / radius
    shares = np.exp(-((angles * radius / width) ** 2) / 2) * np.sinc(angles / np.pi) ** (len(along) - 1)
    return np.cos(angles) * centre + np.sinc(angles / np.pi) * arcs @ along, shares.ravel()


def summed(values_of, spread, source, detector, widths):
    (lit, powers), (read, shares) = spread(source, widths[0]), spread(detector, widths[1])
    return shares @ values_of(lit, read) @ powers / shares.sum() / powers.sum()


def flat():
    return fd.Medium(fd.Grid((36, 24, 12), 2.0), 0.02, 1.0), on_a_plane, np.array([(22.3, 23.1, 0), (47.9, 25, 0)])


def disc():
    return body("disc", seed=0).medium, on_a_round_body, 41 * np.array([(0.6, 0.8), (0.96, 0.28)])


def ball():
    return body("ball", seed=0).medium, on_a_round_body, 30 * np.array([(0.6, 0.8, 0), (0.8, 0.36, 0.48)])


@pytest.mark.parametrize("case", [flat, disc, ball])
def test_a_wide_optode_gives_the_sum_of_many_points(case):
    medium, spread, (source, detector) = case()
    point = fd.simulate(medium, fd.Probe([source], [detector], 100)).values.item()

    def values_of(lit, read):
        return fd.simulate(medium, fd.Probe(lit, read, 100)).values[0]

    def alone(centre, _):
        return centre[None], np.ones(1)

    for widths in ((2.5, 0), (0, 2.5)):
        probe = fd.Probe([source], [detector], 100, source_width=widths[0], detector_width=widths[1])
        total = summed(values_of, lambda at, width: (spread if width else alone)(at, width), source, detector, widths)
        assert fd.simulate(medium, probe).values.item() == pytest.approx(total, rel=0.005)
        assert abs(total / point - 1) > 0.05


def test_wide_optodes_on_a_disc_reach_the_accuracy_against_its_series():
    medium, spread, (source, detector) = disc()

    def series(lit, read):
        return round_series(41, lit, read, 100, mua=0.01, musp=1.0, **BOUNDARY)

    probe = fd.Probe([source], [detector], 100, source_width=3, detector_width=1.5)
    exact = summed(series, spread, source, detector, (3, 1.5))
    assert fd.simulate(medium, probe, accuracy=0.005).values.item() == pytest.approx(exact, rel=0.005)


def test_a_wide_source_on_a_box_is_the_sum_of_points_with_an_accuracy_too():
    medium, _, (source, detector) = flat()
    points, powers = on_a_plane(source, 2.0)
    each = fd.simulate(medium, fd.Probe(points, [detector], 100), accuracy=0.001).values[0, 0]
    wide = fd.simulate(medium, fd.Probe([source], [detector], 100, source_width=2.0), accuracy=0.001).values.item()
    assert wide == pytest.approx(each @ powers / powers.sum(), rel=0.001)


def test_curves_of_wide_optodes_have_their_values_for_a_fourier_integral():
    (medium, _, (source, detector)), times = disc(), np.arange(0, 6, 0.005)
    widths = {"source_width": 2, "detector_width": 3}
    counts = fd.simulate_curves(medium, [source], [detector], times, **widths).counts.ravel()
    value = fd.simulate(medium, fd.Probe([source], [detector], 100, **widths)).values.item()
    assert 0.005 * np.exp(-0.2j * np.pi * times) @ counts == pytest.approx(value, rel=0.002)


def test_toasts_own_data_are_met_with_widths_and_missed_with_points(public_data):
    folder = public_data / "toast_formats"
    medium = fd.io.read_mesh(folder / "ellips_tri10.msh").medium()
    names = ("circle25_32x32.qm", "fmod_cplx_direct.fem", "farg_cplx_direct.fem")
    data = fd.io.read_toast(*(folder / name for name in names), frequency_mhz=100)
    pairs, misses = data.probe.distances > 10, []
    for width in (0, 2):
        probe = replace(data.probe, source_width=width, detector_width=width)
        misses.append(np.std(np.log(fd.simulate(medium, probe, pairs=pairs).values / data.values)[0, pairs]))
    assert misses[1] < 0.04 and misses[0] > 0.1


def test_a_width_beyond_the_grid_is_refused():
    medium, _, (source, detector) = flat()
    with pytest.raises(fd.InputError, match=r"width is 400.*Is it in mm"):
        fd.simulate(medium, fd.Probe([source], [detector], 100, source_width=400))
