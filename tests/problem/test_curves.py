"""Values from raw histograms, against the Fourier sums of the clean curves that they were drawn from."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from histograms import TIMES, blurred, bump, counted, laser

import fastdot as fd
from fastdot import storage
from fastdot.problem import Curves

pytestmark = pytest.mark.filterwarnings("error")

DISTANCES = np.array([13.0, 20, 30, 44])
SOURCES, DETECTORS = np.zeros((8, 2)), np.column_stack([DISTANCES, 0 * DISTANCES])
LATE = np.maximum(TIMES, 1e-3)[:, None, None]
SHAPES = LATE**-2.5 * np.exp(-(DISTANCES[:, None] ** 2) / (290 * LATE) - 2.2 * LATE) * np.ones(8)
CLEAN = SHAPES / SHAPES.sum(axis=0) * np.array([3e5, 3e5, 5e4, 8e3])[:, None]
TRUTH = np.tensordot(np.exp(-2e-3j * np.pi * np.outer([0, 250, 500], TIMES)), CLEAN, 1)
PHOTONS = 1e6


def raw(pulse=None, stray=0.0, response_stray=0.0, **counter):
    pulse, rng = laser(1.5) if pulse is None else pulse, np.random.default_rng(0)
    counts = counted(blurred(CLEAN, pulse) + np.multiply.outer(stray, CLEAN.sum(axis=0)), rng, **counter)
    return Curves(SOURCES, DETECTORS, TIMES, counts, counted(PHOTONS * (pulse + response_stray), rng, **counter))


def errors(data, truth=TRUTH / PHOTONS):
    return abs(data.values - truth) / data.sigma


def rms(array):
    return np.sqrt(np.mean(np.square(array)))


@pytest.mark.parametrize("counter", [{}, {"dark": 0}, {"dark": 0.05}, {"dark": 50}, {"dead": 0}], ids=str)
def test_the_values_are_the_clean_curves_and_sigma_is_the_size_of_their_error(counter):
    data = raw(**counter).measurements(drift=0)
    assert data.probe.frequencies_mhz.tolist() == [0, 250, 500]
    assert rms(errors(data)) == pytest.approx(1, abs=0.25)
    assert (data.sigma[0, 0] / abs(data.values[0, 0])).max() < 0.004


TROUBLES = {
    "a stray reflection after the pulse": {"stray": 0.1 * bump(4.5)},
    "a stray reflection before it, and taller": {"stray": 0.4 * bump(0.9, 0.03)},
    "the same in the response too": {"stray": 0.1 * bump(4.5), "response_stray": 0.1 * bump(4.5)},
    "an echo of the pulse": {"pulse": laser(1.5) + 0.1 * laser(4.5)},
    "a curve that wraps": {"pulse": laser(7.0), "dead": 0},
    "a peak that wraps behind the response": {"pulse": laser(7.9), "dead": 0},
    "a response that wraps": {"pulse": laser(0.0), "dead": 0},
    "a tail that wraps across the dead bins": {"pulse": laser(4.6)},
    "a pulse just after the dead bins": {"pulse": laser(0.6)},
}


@pytest.mark.parametrize("name", TROUBLES)
def test_an_instruments_faults_do_not_bias_the_values(name):
    data = raw(**TROUBLES[name]).measurements(drift=0.002)
    assert rms(errors(data)) < 1.3 and np.median(data.sigma / abs(data.values)) < 0.025


def test_a_window_that_cuts_the_curves_is_a_warning():
    with pytest.warns(UserWarning, match="cut off by the window"):
        raw(laser(6.5)).measurements()
    with pytest.warns(UserWarning, match="cut off by their times, 0 to 0.998 ns"):
        Curves(SOURCES, DETECTORS, TIMES[:500], CLEAN[:500], simulated=True).measurements()


def warned_and_bias(counts, times=TIMES - 1.5, truth=TRUTH[:, :1, :1]):
    """What is said of the first pair's curve, and its value's error in sigmas."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = Curves(SOURCES[:1], DETECTORS[:1], times, counts[:, None, None]).measurements()
    return " ".join(str(each.message) for each in caught), errors(data, truth).max()


def first_pair(light=1.0, more=0.0):
    return counted(light * np.roll(CLEAN[:, 0, 0], 750) + more, np.random.default_rng(0), dead=0)


@pytest.mark.parametrize(("limit", "wraps"), [(65535, False), (65535, True), (50000, False), (74000, False)])
def test_a_saturated_counter_is_named_if_it_biases_the_values(limit, wraps):
    light = 76000 / CLEAN[:, 0, 0].max()
    counts = first_pair(light) % (limit + 1) if wraps else np.minimum(first_pair(light), limit)
    said, bias = warned_and_bias(counts, truth=light * TRUTH[:, :1, :1])
    assert ("saturated" in said, bias > 1) == (limit < 70000,) * 2


@pytest.mark.parametrize(("share", "named"), [(0.02, False), (0.3, True), (0.9, True)])
def test_a_second_lasers_pulse_is_named_if_it_has_much_of_the_light(share, named):
    said, bias = warned_and_bias(first_pair(more=share * np.roll(CLEAN[:, 0, 0], 2750)))
    assert ("second pulse" in said) == named and (named or bias < 1)


@pytest.mark.parametrize(("first", "last"), [(0, 1200), (0, 1500), (0, 2200), (840, 4096), (770, 4096)])
def test_a_window_is_said_to_cut_a_curve_just_if_that_biases_it(first, last):
    said, bias = warned_and_bias(first_pair(30)[first:last], TIMES[first:last] - 1.5, 30 * TRUTH[:, :1, :1])
    assert ("cut off" in said) == (bias > 1)


def test_gates_that_begin_at_the_pulse_hold_a_near_pairs_whole_curve():
    gates = counted(CLEAN[:2500, 0, 0].reshape(-1, 100).sum(axis=1), np.random.default_rng(0), dark=0, dead=0)
    data = Curves([(0, 0)], [(13, 0)], 0.1 + 0.2 * np.arange(25), gates[:, None, None]).measurements([0])
    assert gates[0] > 0.5 * gates.max() and errors(data, 3e5).max() < 1


def test_without_a_response_the_values_keep_the_instruments_delay_on_the_given_times():
    counts = raw(bump(1.5, 0.002)).counts
    data = Curves(SOURCES, DETECTORS, TIMES - 1.5, counts).measurements(drift=0)
    assert rms(errors(data, TRUTH)) < 1.25


@pytest.mark.parametrize("dark", [0, 5])
def test_a_pulse_in_the_first_bins_takes_its_dark_level_from_the_last(dark):
    counts = counted(CLEAN, np.random.default_rng(0), dark, dead=0)
    assert rms(errors(Curves(SOURCES, DETECTORS, TIMES, counts).measurements(drift=0), TRUTH)) < 1.25


def test_each_pair_may_have_its_own_response():
    rng, delays = np.random.default_rng(1), np.linspace(1.2, 2.5, 32).reshape(4, 8)
    pulses = np.moveaxis([[laser(delay) for delay in row] for row in delays], -1, 0)
    light = np.fft.irfft(np.fft.rfft(CLEAN, axis=0) * np.fft.rfft(pulses, axis=0), axis=0).clip(0)
    data = Curves(SOURCES, DETECTORS, TIMES, counted(light, rng), counted(3e4 * pulses, rng)).measurements(drift=0)
    assert rms(errors(data, TRUTH / 3e4)) == pytest.approx(1, abs=0.25)


def test_the_drift_joins_the_photon_noise_in_quadrature():
    curves = raw()
    usual, bare = curves.measurements([0, 100]), curves.measurements([0, 100], drift=0)
    np.testing.assert_allclose(usual.sigma, np.hypot(bare.sigma, 0.015 * abs(bare.values)))


@pytest.mark.parametrize("factor", [1e-7, 1 / 30])
def test_scaled_counts_keep_their_photon_noise(factor):
    curves = raw()
    scaled = Curves(SOURCES, DETECTORS, TIMES, curves.counts * factor, curves.response).measurements(drift=0)
    np.testing.assert_allclose(scaled.sigma, curves.measurements(drift=0).sigma * factor, rtol=0.15)


def test_curves_without_noise_give_their_sums():
    data = Curves(SOURCES, DETECTORS, TIMES, blurred(CLEAN, laser(1.5)) + 3, laser(1.5)).measurements()
    np.testing.assert_allclose(data.values, TRUTH, rtol=1e-3)


@pytest.mark.parametrize(
    "edges", [np.arange(0, 4097, 64), np.r_[0:1500:10, 1500:4096:44, 4096]], ids=["wide", "uneven"]
)
def test_wide_and_uneven_gates_give_the_same_values(edges):
    curves = raw(dead=0)
    counts, response, times = (np.add.reduceat(each, edges[:-1]) for each in (curves.counts, curves.response, TIMES))
    data = Curves(SOURCES, DETECTORS, times / np.diff(edges), counts, response).measurements()
    assert rms(errors(data)) < 0.8


def test_gates_too_wide_for_500_mhz_lower_the_frequencies():
    curves = Curves([(0, 0)], [(30, 0)], np.arange(6.0), np.reshape([0, 0, 900, 200, 20, 0], (6, 1, 1)))
    data = curves.measurements()
    assert data.probe.frequencies_mhz.tolist() == [0, 125, 250] and data.values[0, 0, 0] == pytest.approx(1120)


def test_pairs_without_light_are_nan_and_those_that_were_measured_are_counted():
    curves = raw()
    counts = curves.counts.copy()
    counts[:, 0, 0], counts[:, 1, 1], counts[:, 2] = np.nan, 0, counted(np.zeros((4096, 8)), np.random.default_rng(2))
    with pytest.warns(UserWarning, match="9 pairs show no light"):
        data = Curves(SOURCES, DETECTORS, TIMES, counts, curves.response).measurements()
    assert np.isnan(data.values).sum() == 30 and np.nanmax(errors(data)) < 3
    with pytest.raises(fd.InputError, match="every pair shows no light"):
        Curves(SOURCES, DETECTORS[2:3], TIMES, counts[:, 2:3]).measurements()


def altered(index, value):
    counts = CLEAN.copy()
    counts[index] = value
    return counts


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"times_ns": TIMES * 1e3}, "in ps"),
        ({"times_ns": TIMES * 1e-9}, r"in s \(seconds"),
        ({"times_ns": np.minimum(TIMES, 8)}, r"times_ns\[4001\] is 8"),
        ({"counts": CLEAN.T}, "transposed"),
        ({"counts": CLEAN - 1}, "Leave the dark counts in"),
        ({"counts": altered((7, 1, 2), np.nan)}, r"counts\[7, 1, 2\] is NaN"),
        ({"counts": altered((7, 1, 2), np.inf)}, "finite"),
        ({"counts": CLEAN * np.nan}, "nothing was measured"),
        ({"response": TIMES[1:]}, "on the same times"),
        ({"response": 0 * TIMES}, "no light"),
        ({"response": altered((slice(None), 1, 2), np.nan)}, "where a pair was measured"),
        ({"response": TIMES, "simulated": True}, "no response"),
    ],
)
def test_bad_curves_are_refused_with_the_cause(changes, cause):
    with pytest.raises(fd.InputError, match=cause):
        Curves(**{"sources": SOURCES, "detectors": DETECTORS, "times_ns": TIMES, "counts": CLEAN} | changes)


@pytest.mark.parametrize(("options", "cause"), [({"frequencies_mhz": 3000}, "under 2500 MHz"), ({"drift": 1.5}, "%")])
def test_bad_options_are_refused_with_the_cause(options, cause):
    with pytest.raises(fd.InputError, match=cause):
        Curves(SOURCES, DETECTORS, TIMES[::100], CLEAN[::100]).measurements(**options)


@pytest.mark.parametrize("options", [{"response": laser(1)}, {"simulated": True}], ids=["measured", "simulated"])
def test_curves_are_stored_and_drawn(options, tmp_path):
    curves = Curves(SOURCES, DETECTORS, TIMES, altered((slice(None), 0, 0), np.nan), **options)
    curves.save(tmp_path / "curves.npz")
    np.testing.assert_equal(vars(Curves.from_fields(storage.read(tmp_path / "curves.npz").fields)), vars(curves))
    axes = curves.plot().axes[0]
    assert len(axes.collections[0].get_paths()) == 31 and len(axes.lines) == ("response" in options)


def simulated(**options):
    return Curves(SOURCES, DETECTORS, TIMES, CLEAN, simulated=True, **options)


def test_the_values_have_the_widths_of_their_curves():
    widths = {"source_width": 2, "detector_width": [1, 2, 3, 4]}
    for curves in (simulated(**widths), replace(raw(), **widths)):
        probe = curves.measurements().probe
        assert probe.source_width == 2 and probe.detector_width.tolist() == [1, 2, 3, 4]


def test_the_sigma_of_simulated_values_is_the_integral_of_their_curves():
    data = simulated(sigma=0.02 * CLEAN).measurements()
    np.testing.assert_allclose(data.sigma * np.ones((3, 1, 1)), 0.02 * data.values[[0, 0, 0]].real)
    assert simulated().measurements().sigma is None


def test_curves_with_no_error_or_no_pair_still_give_values():
    counts = CLEAN * np.array([1, 0, np.nan, 1])[:, None]
    data = Curves(SOURCES, DETECTORS, TIMES, counts, simulated=True, sigma=0 * counts).measurements()
    assert (data.sigma[:, 0] < 1e-15 * abs(data.values[:, 0])).all() and np.isnan(data.values[:, 2]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": CLEAN, "simulated": False}, "sigma is for simulated curves"),
        ({"sigma": 0.1}, r"sigma has shape \(\), but it must have that of the counts"),
        ({"sigma": -CLEAN}, "not negative"),
        ({"sigma": np.nan * CLEAN}, "is NaN, but it must be finite"),
        ({"detector_width": [1, 2]}, "one for each of the 4 detectors"),
    ],
)
def test_a_bad_sigma_or_width_is_refused_with_its_cause(options, cause):
    with pytest.raises(fd.InputError, match=cause):
        replace(simulated(), **options)
