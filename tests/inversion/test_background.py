"""`fit_background` on series solutions and on a measured phantom."""

from dataclasses import replace

import numpy as np
import pytest
from exact import box_series, rim, round_series

import fastdot as fd

TRUTH = {"mua": 0.01, "musp": 1.2, "n": 1.37, "reflection": 2.759}
GRID = fd.Grid((64, 64), 1.0, -32)
DISC = fd.Medium(GRID, 0.02, 0.6, region=np.hypot(*GRID.centres()) - 30)
SLAB = fd.Medium(fd.Grid((40, 40, 20), 1.5), 0.005, 2.0, zero_faces=("x-", "x+", "y-", "y+"))


def disc_scan(*frequencies):
    probe = fd.Probe(rim(30, 12), rim(30, 12), frequencies)
    values = [round_series(30, probe.sources, probe.detectors, frequency, **TRUTH) for frequency in frequencies]
    return probe, np.where(probe.distances > 0, values, np.nan)


def slab_scan(sources, detectors, frequency):
    values = box_series((60, 60, 30), sources, detectors, frequency, **TRUTH, terms=200)
    return fd.Probe(sources, detectors, frequency), values[None]


def square(count, depth, first=12, last=48):
    return [(x, y, depth) for x in np.linspace(first, last, count) for y in np.linspace(first, last, count)]


def noise(*shape):
    return np.random.default_rng(sum(shape)).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def assert_found(fit, within=0.04):
    assert fit.success, fit.message
    assert (fit.mua, fit.musp) == pytest.approx((TRUTH["mua"], TRUTH["musp"]), rel=within)


@pytest.mark.parametrize(("mua", "musp"), [(3, 3), (3, 1 / 3), (1 / 3, 3), (1 / 3, 1 / 3)])
def test_a_guess_that_is_threefold_off_finds_the_medium_the_gain_and_the_phase_though_it_wraps(mua, musp):
    probe, values = disc_scan(400)
    data = fd.Measurements(probe, 250 * np.exp(2.9j) * values * (1 + 0.01 * noise(*values.shape)))
    fit = fd.fit_background(replace(DISC, mua=0.01 * mua, musp=1.2 * musp), data)
    assert_found(fit)
    assert fit.gain == pytest.approx(250, rel=0.1)
    assert fit.phase == pytest.approx(2.9, abs=0.05)
    assert 0.005 < fit.misfit < 0.03
    assert (fit.medium.mua, fit.medium.musp, fit.medium.grid) == (fit.mua, fit.musp, GRID)
    np.testing.assert_array_equal(fit.medium.region, DISC.region)


def test_gains_of_each_optode_missing_pairs_dead_channels_and_wild_values_do_no_harm():
    probe, values = disc_scan(0, 100)
    values = values * np.exp((0.5 + 3j) * (noise(2, 12, 1).real + noise(2, 1, 12).imag))
    luck = np.random.default_rng(0).random(values.shape)
    values = np.select([luck < 0.04, luck < 0.08, luck < 0.25], [30j * values, 0, np.nan], values)
    values[:, 3] = 0
    fit = fd.fit_background(DISC, fd.Measurements(probe, values))
    assert_found(fit)
    assert "each optode" in fit.message
    assert "outlying" in fit.message
    assert fit.misfit < 0.03


def test_hundreds_of_optodes_on_a_slab_are_thinned():
    fit = fd.fit_background(SLAB, fd.Measurements(*slab_scan(square(10, 0), square(11, 30), 100)))
    assert_found(fit)
    assert "1024 values" in fit.message


@pytest.mark.parametrize("known", [True, False], ids=["with sigma", "without"])
def test_far_pairs_that_read_noise_alone_do_no_harm(known):
    probe, values = slab_scan(square(4, 0, 8, 52), square(3, 0, 15, 45), 140)
    sigma = np.quantile(abs(values), 0.3)
    data = fd.Measurements(probe, values + sigma * noise(*values.shape), sigma if known else None)
    assert_found(fd.fit_background(SLAB, data), within=0.1)


def test_steady_light_alone_gives_the_product_and_says_so():
    fit = fd.fit_background(DISC, fd.Measurements(*disc_scan(0)))
    assert not fit.success
    assert "0 MHz" in fit.message
    assert fit.musp == pytest.approx(DISC.musp)
    assert fit.mua * fit.musp == pytest.approx(0.012, rel=0.1)


def test_pairs_at_one_distance_keep_the_guess_and_say_so():
    probe, values = disc_scan(100)
    fit = fd.fit_background(DISC, fd.Measurements(probe, np.where(probe.distances > 59, values, np.nan)))
    assert not fit.success
    assert "two or more distances" in fit.message
    assert (fit.mua, fit.musp) == pytest.approx((DISC.mua, DISC.musp))


def test_a_single_curve_tells_both_by_its_shape():
    times, ends = np.arange(0, 8, 0.01), rim(30, 8)[:2]
    truth = fd.Medium(GRID, TRUTH["mua"], TRUTH["musp"], region=DISC.region)
    fit = fd.fit_background(DISC, fd.simulate_curves(truth, ends[:1], ends[1:], times, accuracy=0.01))
    assert_found(fit)
    assert "one gain for each curve" in fit.message


def test_two_values_say_what_they_assume_of_the_gains():
    probe, values = disc_scan(100)
    fit = fd.fit_background(DISC, fd.Measurements(probe.subset([0], [1, 2]), values[:, 1:3, :1]))
    assert "calibrated alike" in fit.message and "No value is to spare" in fit.message


def test_a_phase_of_the_wrong_sign_is_no_success_and_is_named():
    probe, values = disc_scan(100)
    fit = fd.fit_background(DISC, fd.Measurements(probe, values.conj()))
    assert not fit.success
    assert "wrong sign" in fit.message


def test_a_random_gain_and_phase_for_every_pair_is_no_success():
    probe, values = disc_scan(100)
    assert not fd.fit_background(DISC, fd.Measurements(probe, values * np.exp(2 * noise(*values.shape)))).success


def test_bad_input_is_refused_with_its_cause():
    probe, values = disc_scan(100)
    with pytest.raises(fd.InputError, match="no value can be fitted"):
        fd.fit_background(DISC, fd.Measurements(probe, 0 * values))
    with pytest.raises(fd.InputError, match="2D"):
        fd.fit_background(SLAB, fd.Measurements(probe, values))
    with pytest.raises(fd.InputError, match="must be a Measurements"):
        fd.fit_background(DISC, values)


@pytest.mark.parametrize(("wavelength", "mua", "musp"), [(849, 0.0078, 0.86), (808, 0.006, 0.94), (761, 0.0061, 1.0)])
def test_the_ring_phantom_agrees_with_an_independent_fit_to_a_tenth(public_data, wavelength, mua, musp):
    folder, grid = public_data / "ring_phantom", fd.Grid((84, 84), 1.0, -42)
    data = fd.io.read_nirfast(folder / "homog.paa", folder / "circle_spec", frequency_mhz=100, wavelength=wavelength)
    fit = fd.fit_background(fd.Medium(grid, 0.015, 0.5, 1.33, region=np.hypot(*grid.centres()) - 41), data)
    assert fit.success
    assert (fit.mua, fit.musp) == pytest.approx((mua, musp), rel=0.1)


def test_far_pairs_are_not_dropped_to_make_an_uneven_medium_look_uniform(public_data):
    names = "circle25_32x32.qm", "fmod_cplx_direct.fem", "farg_cplx_direct.fem"
    files = [public_data / "toast_formats" / name for name in names]
    grid = fd.Grid((52, 52), 1.0, -26)
    medium = fd.Medium(grid, 0.01, 1.0, 1.4, region=np.hypot(*grid.centres()) - 25)
    fit = fd.fit_background(medium, fd.io.read_toast(*files, frequency_mhz=100))
    assert not fit.success and "No uniform medium" in fit.message
