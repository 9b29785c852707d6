"""A result tells the truth about itself."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import disc, strip, times, true_misfit, without_sigma

import fastdot as fd
from fastdot.inversion.scale import climb
from fastdot.inversion.search import candidates
from fastdot.studies.phantoms import paper_case

CASE = strip((24, 17, 6))
DATA = CASE.data()


def test_a_starved_model_reports_its_true_misfit_and_no_success():
    case = paper_case(voxels=16, optodes=8)
    starved = {"method": "randomized", "samples": 1, "directions": 24, "refine": False, "start": "lattice"}
    result = fd.invert(case.medium, case.data, mua_inside=case.mua_inside, **starved)
    true = true_misfit(case.medium, case.data, result)
    assert result.misfit == pytest.approx(true, rel=0.03) and result.history[-1].misfit != pytest.approx(true, rel=0.1)
    assert not result.success and "refine=True" in result.message
    assert result.cost.basis_solves == 3 * 48


def test_refining_rescues_a_starved_model():
    starved = {"method": "randomized", "samples": 1, "directions": 2, "mua_inside": 0.03}
    fixed, refined = (fd.invert(CASE.medium, DATA, refine=refine, **starved) for refine in (False, True))
    assert refined.success and not fixed.success
    assert refined.cost.basis_solves == fixed.cost.basis_solves and refined.cost.order > fixed.cost.order


@pytest.mark.parametrize("seed", range(3))
def test_refining_goes_on_until_a_single_direction_has_spanned_the_optodes(seed):
    case = disc((8, 5, 7))
    result = fd.invert(case.medium, case.data(), method="randomized", samples=1, directions=1, seed=seed)
    assert result.success and case.dice(result) > 0.9


def test_an_estimated_misfit_lies_within_its_uncertainty_of_the_true_one():
    case = strip((24, 17, 6), optodes=70)
    result = fd.invert(case.medium, case.data())
    assert 0 < result.misfit_uncertainty < 0.01
    assert abs(result.misfit - true_misfit(case.medium, case.data(), result)) < 4 * result.misfit_uncertainty + 1e-3


def test_among_few_values_a_misfit_that_noise_often_gives_is_a_success():
    case = strip(optodes=4, frequencies=[0])
    signs = np.where(np.random.default_rng(0).random((1, 4, 4)) < 0.5, 1, -1)
    results = [
        fd.invert(case.medium, fd.Measurements(case.scan.probe, values, 0.01 * abs(case.scan.values)), unknown=["bulk"])
        for values in (case.scan.values * (1 + size * signs) for size in (0.0135, 0.03))
    ]
    assert results[0].misfit > 1.1 and [result.success for result in results] == [True, False]


def test_a_sigma_ten_times_too_small_is_named():
    result = fd.invert(CASE.medium, fd.Measurements(DATA.probe, DATA.values, DATA.sigma / 10))
    assert not result.success and "too small" in result.message
    assert result.misfit == pytest.approx(10, rel=0.1) and CASE.dice(result) > 0.9


@pytest.mark.parametrize("data", [DATA, without_sigma(DATA)], ids=["sigma", "no sigma"])
@pytest.mark.parametrize("factor", [0.5, 1.1, 2])
def test_a_wrong_background_that_may_not_be_fitted_ends_soon_and_is_named(data, factor):
    result = fd.invert(replace(CASE.medium, mua=factor * CASE.medium.mua), data, unknown=["shape"])
    assert not result.success and "background's mua" in result.message
    assert len(result.history) < 200 / 3


@pytest.mark.parametrize("gain", [1.2, 1e6])
def test_uncalibrated_data_are_told_to_get_a_reference(gain):
    result = fd.invert(CASE.medium, without_sigma(times(DATA, gain)), unknown=["shape"])
    assert not result.success and "give a reference" in result.message


@pytest.mark.parametrize("ball", [(24, 17, 6), (30, 12, 5), (40, 22, 7)])
def test_a_contrast_of_the_wrong_sign_is_not_passed_off_as_a_plain_medium(ball):
    case = strip(ball)
    scans = {"data": without_sigma(case.data()), "reference": without_sigma(case.reference())}
    assert not fd.invert(case.medium, case.data(), mua_inside=0.003).success
    assert "not noise" in fd.invert(case.medium, **scans, mua_inside=0.003).message


def test_an_inclusion_far_below_the_noise_is_not_found():
    result = fd.invert(CASE.medium, fd.Measurements(DATA.probe, DATA.values, 1.0))
    assert result.success and not result.inclusion.any() and "Nothing was found" in result.message


def test_a_fit_that_is_cut_short_says_how_to_go_on(monkeypatch):
    case = strip((17, 17, 5), (43, 20, 7), inside=0.1)
    with monkeypatch.context() as patch:
        patch.setattr(climb, "ROUNDS", 2)
        result = fd.invert(case.medium, case.data(), mua_inside=0.1)
    assert not result.success and "ran out of steps" in result.message
    assert fd.invert(case.medium, case.data(), mua_inside=0.1, start=result.parameters).success


def test_a_start_that_leads_nowhere_gives_way_to_one_from_the_data_and_says_so(monkeypatch):
    fills_the_box = {"mua_inside": 0.03, "start": [2, 0.1, 0.5, 0.3]}
    monkeypatch.setattr(candidates, "simpler", lambda *_: [])  # or the search would drop that start by itself
    result = fd.invert(CASE.medium, DATA, **fills_the_box)
    assert result.success and CASE.dice(result) > 0.9 and result.restarted and "started over" in result.message
    monkeypatch.setattr(climb.Climb, "_afresh", lambda *_: None)
    assert "started over" not in fd.invert(CASE.medium, DATA, **fills_the_box).message


def test_a_reduced_model_that_stops_short_of_the_noise_level_is_corrected():
    assert fd.invert(CASE.medium, DATA, mua_inside=0.03, start=[1, 3, 0.8, 0.3]).success


def test_no_success_is_won_by_calling_a_bright_value_wild():
    data = CASE.data(kind="uniform")
    brightest = abs(data.values) == abs(data.values).max()
    result = fd.invert(CASE.medium, fd.Measurements(data.probe, data.values * (1 + 0.03 * brightest), data.sigma))
    assert not (result.success or result.ignored[brightest].any())


def test_the_fitted_values_are_those_of_simulate():
    result = fd.invert(CASE.medium, DATA)
    np.testing.assert_allclose(result.fitted, fd.simulate(CASE.medium, DATA.probe, mua=result.mua).values, rtol=5e-4)
