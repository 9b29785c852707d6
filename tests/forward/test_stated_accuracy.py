"""Values to a stated accuracy, the grid's error and the warning of it, against series and integrals."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from bodies import BOUNDARY, FLAT, body
from exact import box_series, half_space_curve, round_series

import fastdot as fd
from fastdot.forward.simulate import grid_values

pytestmark = pytest.mark.filterwarnings("error")


def with_a_speck(medium):
    """The same values, but no longer those of a layered box."""
    mua = np.array(np.broadcast_to(medium.mua, medium.grid.shape))
    mua.flat[0] *= 1.001
    return replace(medium, mua=mua)


@pytest.mark.parametrize("name", FLAT)
def test_a_flat_body_is_within_half_a_percent(name):
    errors, sigma = body(name, seed=1).simulated(accuracy=0.005)
    assert errors.max() < 0.005 and sigma.max() < 0.0025


def test_two_percent_hold_on_every_body_and_sigma_tells_the_errors_size():
    names = [*FLAT, "ball", "dark disc", *["disc"] * 4]
    found = [body(name, seed=seed).simulated(accuracy=0.02) for seed, name in enumerate(names)]
    for name, (errors, sigma) in zip(names, found, strict=True):
        assert errors.max() < 0.03, name
        assert np.linalg.norm(sigma) < 10 * max(np.linalg.norm(errors), 1e-4), name
    errors, sigma = np.concatenate(found, axis=1)
    assert np.mean(errors < 2 * sigma) >= 0.95


def test_a_box_that_is_not_layered_is_as_right():
    case = body("two layers", seed=2)
    errors, sigma = case._replace(medium=with_a_speck(case.medium)).simulated(accuracy=0.02)
    assert errors.max() < 0.02 and np.mean(errors < 2 * sigma) >= 0.95


@pytest.mark.parametrize(("spacing", "accuracy"), [(0.5, 0.02), (5, 0.02), (2, 0.005)])
def test_the_accuracy_does_not_hang_on_the_mediums_spacing(spacing, accuracy):
    assert body("disc", spacing, seed=3).simulated(accuracy=accuracy)[0].max() < 1.5 * accuracy


def test_an_image_stands_for_uniform_voxels():
    rng = np.random.default_rng(0)
    mua, musp = (value * rng.uniform(0.5, 1.5, (30, 15)) for value in (0.02, 1.0))
    probe = fd.Probe([(14.3, 0), (30, 30)], [(30.9, 0), (47.2, 0), (60, 11)], [0, 200])
    fine = fd.Medium(fd.Grid((480, 240), 0.125), *(np.kron(image, np.ones((16, 16))) for image in (mua, musp)))
    values = fd.simulate(fd.Medium(fd.Grid((30, 15), 2.0), mua, musp), probe, accuracy=0.01).values
    np.testing.assert_allclose(values, fd.simulate(fine, probe).values, rtol=0.01)


def test_mua_replaces_the_absorption_term_on_the_finer_grids_too():
    medium, probe, pairs, _ = body("disc", seed=4)
    exact = round_series(41, probe.sources, probe.detectors, 100, mua=0.02, musp=0.99, **BOUNDARY)
    values = fd.simulate(medium, probe, mua=0.02, pairs=pairs, accuracy=0.02).values[0]
    np.testing.assert_allclose(values[pairs], exact[pairs], rtol=0.03)
    assert np.isnan(values[~pairs]).all()


@pytest.mark.parametrize("change", [replace, with_a_speck])
def test_zero_faces_are_kept_and_read_as_nothing(change):
    medium = fd.Medium(fd.Grid((16, 16, 10), 2.0), 0.01, 1.0, zero_faces=("x-", "x+", "y-", "y+"), **BOUNDARY)
    probe = fd.Probe([(13.1, 16.4, 0)], [(25.5, 9, 20), (0, 16, 10), (32, 16, 20)], [100])
    values = fd.simulate(change(medium), probe, accuracy=0.01).values[0, :, 0]
    exact = box_series((32, 32, 20), probe.sources, probe.detectors[:1], 100, mua=0.01, musp=1.0, **BOUNDARY)
    np.testing.assert_allclose(values, [exact.item(), 0, 0], rtol=0.01)


def test_pairs_that_lie_too_near_are_counted_in_one_warning():
    medium, probe, *_ = body("disc", seed=5)
    with pytest.warns(fd.GridWarning, match="3 of 9 pairs miss.*too near") as said:
        data = fd.simulate(medium, fd.Probe(*[[(41, 0), (0, 41), (-41, 0)]] * 2, probe.frequencies_mhz), accuracy=0.02)
    assert len(said) == 1 and said[0].filename == __file__
    np.testing.assert_array_equal(data.sigma[0] > 0.01 * abs(data.values[0]), np.eye(3))


def test_pairs_that_memory_holds_back_are_counted_and_their_sigma_tells(monkeypatch):
    case = body("ball", 3.0, seed=6)
    monkeypatch.setenv("FASTDOT_MEMORY_GIB", "0.05")
    with pytest.warns(fd.GridWarning, match=r"\d+ would need a finer grid than fits into memory") as said:
        errors, sigma = case.simulated(accuracy=0.001)
    assert len(said) == 1 and np.mean(errors < 2 * sigma) >= 0.9


@pytest.mark.parametrize("accuracy", [0, -0.02, 2, 1e-9, np.nan, "fine", [0.01, 0.02]])
def test_a_wrong_accuracy_is_refused(accuracy):
    with pytest.raises(fd.InputError, match="accuracy"):
        body("disc", seed=0).simulated(accuracy=accuracy)


@pytest.mark.parametrize(("change", "foot", "accuracy"), [(replace, 0.01, 0.005), (with_a_speck, 1, 0.05)])
def test_curves_on_a_half_space_are_right_down_to_a_hundredth_of_their_peaks(change, foot, accuracy):
    medium, times = fd.Medium(fd.Grid((42, 36, 18), 2.0), 0.015, 1.0, **BOUNDARY), np.linspace(0.02, 2, 100)
    curves = fd.simulate_curves(
        change(medium), [(30.3, 36.6, 0)], [(45.3, 36.6, 0), (54.3, 36.6, 0)], times, accuracy=accuracy
    )
    exact = half_space_curve(np.array([15, 24]), times[:, None], 0.015, 1.0, BOUNDARY["reflection"])
    least = np.where(np.c_[times] < times[exact.argmax(axis=0)], foot, 0.01) * exact.max(axis=0)
    errors, sizes = abs(curves.counts[..., 0] - exact), np.maximum(exact, least)
    assert (errors / sizes).max() < accuracy and (curves.sigma[..., 0] / sizes).max() < accuracy / 2


def test_the_fourier_integral_of_a_discs_curves_is_its_series():
    (medium, probe, pairs, exact), times = body("disc", seed=7), np.arange(0, 5, 0.01)
    counts = fd.simulate_curves(medium, probe.sources, probe.detectors, times, pairs=pairs, accuracy=0.03).counts
    np.testing.assert_allclose(0.01 * np.exp(-0.2j * np.pi * times) @ counts[:, pairs], exact, rtol=0.03)


@pytest.mark.parametrize(
    ("name", "spacing", "left"),
    [("dark half space", 2, 0.01), ("two layers", 3, 0.01), ("ball", 2, 0.2), ("disc", 4, 0.2)],
)
def test_grid_error_takes_most_of_the_grids_error_away(name, spacing, left):
    medium, probe, pairs, exact = body(name, spacing, seed=8)
    errors = np.log(grid_values(medium, probe, pairs=pairs).values[0, pairs] / exact)
    found = fd.grid_error(medium, probe, pairs)[0]
    assert np.linalg.norm(errors - found[pairs]) < left * np.linalg.norm(errors)
    assert np.isnan(found[~pairs]).all()


@pytest.mark.parametrize("spacing", [1.2, 2, 3])
@pytest.mark.parametrize("name", [*FLAT, "disc", "dark disc", "ball"])
def test_plain_simulate_warns_of_large_errors_and_not_of_small_ones(name, spacing):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", fd.GridWarning)
        worst = body(name, spacing, seed=9).simulated()[0].max()
    assert all("accuracy=0.02" in str(each.message) and each.filename.endswith("bodies.py") for each in said)
    assert len(said) in ((1,) if worst > 0.27 else (0,) if worst < 0.13 else (0, 1))


@pytest.mark.parametrize("surface", [4.99, 4.999, 5, 3.9999, 5.0001])
def test_a_surface_on_a_face_of_the_finer_voxels_is_as_right(surface):
    grid, places = fd.Grid((60, 30), 2.0), np.array([(45.4, 0), (57, 0), (75.4, 0)])
    box, lift = fd.Medium(grid, 0.01, 1.0), np.array([0, surface])
    exact = fd.simulate(box, fd.Probe(places[:1], places[1:], 100), accuracy=0.001).values
    medium = replace(box, region=np.broadcast_to(surface - grid.centres()[1], grid.shape))
    data = fd.simulate(medium, fd.Probe(places[:1] + lift, places[1:] + lift, 100), accuracy=0.02)
    assert (abs(data.values - exact) < 2 * data.sigma).all()


@pytest.mark.parametrize(("place", "width"), [(0.1, 2), (2, 2), (3, 3)])
def test_a_wide_optode_over_an_edge_is_the_same_by_sums_and_by_finer_grids(place, width):
    box, probe = (
        fd.Medium(fd.Grid((30, 20), 2.0), 0.01, 1.0),
        fd.Probe([(30, 0)], [(place, 0)], 100, detector_width=width),
    )
    exact, refined = (fd.simulate(each, probe, accuracy=0.002).values for each in (box, with_a_speck(box)))
    np.testing.assert_allclose(refined, exact, rtol=0.003)


def test_the_warning_goes_by_the_tissue_that_the_light_passes():
    grid, dark, pale = fd.Grid((42, 24, 20), 2.0), (0.03, 1.8), (0.005, 0.5)
    labels = np.broadcast_to(1 + (grid.centres()[2] > 14), grid.shape)
    probe = fd.Probe([(18, 24, 0)], [(x, 24, 0) for x in (30, 42, 54)], 100)
    fd.simulate(fd.Medium.from_labels(grid, labels, {1: pale, 2: dark}), probe)
    with pytest.warns(fd.GridWarning, match="all of the pairs"):
        fd.simulate(fd.Medium.from_labels(grid, labels, {1: dark, 2: pale}), probe)


def test_curves_that_end_before_their_light_arrives_are_measured_against_the_peak_to_come():
    medium, times = fd.Medium(fd.Grid((50, 40, 20), 2.0), 0.01, 1.0, **BOUNDARY), np.array([0.05, 0.1])
    counts = fd.simulate_curves(medium, [(30, 40, 0)], [(45, 40, 0), (70, 40, 0)], times, accuracy=0.02).counts[..., 0]
    exact = half_space_curve(np.array([15, 40]), np.c_[np.r_[times, 0.7]], 0.01, 1.0, BOUNDARY["reflection"])
    assert (abs(counts - exact[:2]) < 0.001 * exact.max(axis=0)).all()


def test_a_detector_on_the_zero_face_of_its_source_reads_nothing():
    medium = fd.Medium(fd.Grid((30, 30, 15), 2.0), 0.01, 1.0, zero_faces=["z-"])
    assert fd.simulate(medium, fd.Probe([(20, 30, 0)], [(40, 30, 0)], 100), accuracy=0.02).values.item() == 0
