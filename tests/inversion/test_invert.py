"""The default method serves every kind of problem."""

import numpy as np
import pytest
from scenes import disc, scene, slab, strip, times, true_misfit, without_sigma

import fastdot as fd
from fastdot.forward.solves import System
from fastdot.inversion.job import Job
from fastdot.inversion.meter import Host, Ledger
from fastdot.inversion.scale.ladder import Ladder
from fastdot.studies.phantoms import dice, paper_case

pytestmark = pytest.mark.filterwarnings("error")

BALL = (24, 17, 6)


def layered():
    x, y = strip().medium.grid.centres()
    return strip(BALL, mua=0.008 + 0.004 * (y > 18) + 0 * x, musp=0.8 + x / 150 + 0 * y)


def probed(sources=slice(None), detectors=slice(None)):
    plain = strip()
    probe = plain.scan.probe
    return scene(plain.medium, fd.Probe(probe.sources[sources], probe.detectors[detectors], [0, 100]), BALL)


CASES = {
    "2D": lambda: strip(BALL),
    "3D": lambda: slab((20, 27, 15, 7)),
    "two pieces": lambda: strip((17, 17, 5), (43, 20, 5)),
    "curved": lambda: disc((10, -6, 7)),
    "near the rim": lambda: disc((22, 0, 6)),
    "uneven background": layered,
    "background that does not absorb": lambda: strip(BALL, mua=0.0),
    "four optodes a side": lambda: strip(BALL, optodes=4),
    "one source": lambda: probed(sources=[3]),
    "one detector": lambda: probed(detectors=[3]),
    "only 0 MHz": lambda: strip(BALL, frequencies=[0]),
    "unsorted frequencies without 0": lambda: strip(BALL, frequencies=[200, 70, 140]),
}


def found(case, data=None, **options):
    """The result, which must be a success with the right shape."""
    result = fd.invert(case.medium, data or case.data(), **options)
    assert result.success, result.message
    assert case.dice(result) >= 0.85
    return result


@pytest.mark.parametrize("mua_inside", [0.03, None])
@pytest.mark.parametrize("name", CASES)
def test_the_inclusion_is_found_and_its_misfit_is_the_full_models(name, mua_inside):
    case = CASES[name]()
    result = found(case, mua_inside=mua_inside)
    assert result.misfit == pytest.approx(true_misfit(case.medium, case.data(), result), abs=0.02)
    assert result.mua_inside == pytest.approx(0.03, rel=0.2)
    assert not result.ignored.any()


def test_the_papers_case_meets_its_marks_at_full_size():
    case = paper_case("bent", noise="relative", seed=7)
    result = fd.invert(case.medium, case.data, mua_inside=case.mua_inside)
    misfit = true_misfit(case.medium, case.data, result)
    assert result.success and misfit <= 1.15 and abs(result.misfit - misfit) <= 0.05
    assert dice(result.inclusion, case.truth) >= 0.8
    assert result.cost.large_solves <= 400


@pytest.mark.parametrize("inside", [0.0, 0.003, 0.2])
def test_an_inclusion_may_absorb_nothing_or_less_or_far_more(inside):
    case = strip(BALL, inside=inside)
    found(case, mua_inside=inside)
    assert found(case).mua_inside == pytest.approx(inside, rel=0.2, abs=0.0015)


@pytest.mark.parametrize(("optodes", "referenced"), [(6, False), (40, False), (40, True)])
def test_a_fine_grids_answer_comes_from_a_coarse_fit_and_a_few_fine_solves(optodes, referenced, monkeypatch):
    case, solved, solve = strip(BALL, spacing=0.2, optodes=optodes, frequencies=[100]), [], System.solve

    def counted(system, frequency, sources, reading, change=None, *rest, **options):
        if system.medium.grid == case.medium.grid and change and change.sites.size:
            solved.append((sources.shape[0], len(reading.voxels)))
        return solve(system, frequency, sources, reading, change, *rest, **options)

    data = case.data(0.001)
    with monkeypatch.context() as patch:
        patch.setattr(System, "solve", counted)
        result = found(case, data, reference=case.reference(1e-5) if referenced else None)
    counts, kept = np.transpose(solved)
    most = 3 * optodes if referenced else 80  # a bulk that moves by a hair needs each source's fine values, twice
    assert counts.sum() <= most and not kept.any() and case.dice(result) > 0.97
    exact = fd.simulate(result.medium, data.probe).values
    assert np.sqrt(np.mean(abs(result.fitted / exact - 1) ** 2)) < 3e-4
    assert result.misfit == pytest.approx(
        np.sqrt(np.mean(abs((exact - result.data.values) / result.data.sigma) ** 2)), abs=0.03
    )


def test_many_optodes_are_first_fitted_by_a_few():
    case = strip(BALL, optodes=200)
    result = found(case)
    assert result.history[0].misfit > 2 and result.history[0].level == 0
    (rough, fine) = Ladder(Job.checked(case.medium, case.data(), None, None, "auto"), Ledger(Host())).levels
    assert rough.data.values.size < fine.data.values.size / 2.5
    assert sum(step.level == 1 for step in result.history) < sum(step.level == 0 for step in result.history)
    assert all(step.misfit < 2 for step in result.history if step.level == 1)
    assert result.fitted.shape == case.scan.values.shape
    assert result.misfit == pytest.approx(true_misfit(case.medium, case.data(), result), abs=0.03)


@pytest.mark.parametrize(
    ("optodes", "measured"),
    [
        (10, lambda k, d, s: (7 * d + 3 * s + k) % 5 < 3),
        (10, lambda k, d, s: abs(d - s) < 2),
        (10, lambda k, d, s: k == 1),
        (10, lambda k, d, s: (s != 3) & (d != 0)),
        (120, lambda k, d, s: (d + 3 * s) % 40 == 0),
    ],
    ids=["scattered", "a band", "one frequency", "whole optodes", "sparse"],
)
def test_pairs_may_be_missing(optodes, measured):
    case = strip(BALL, optodes=optodes)
    data = times(case.data(), np.where(measured(*np.indices(case.scan.probe.shape)), 1, np.nan))
    result = found(case, data)
    assert result.misfit == pytest.approx(true_misfit(case.medium, data, result), abs=0.03)


@pytest.mark.parametrize("shape", [(), (2, 1, 1), (10, 1), (10,), (2, 10, 10)], ids=str)
def test_sigma_may_have_any_shape_that_broadcasts(shape):
    case, rng = strip(BALL), np.random.default_rng(0)
    sigma = 1e-3 * abs(case.scan.values).mean() * 10 ** rng.uniform(-0.7, 0.7, shape)
    data = fd.Measurements(case.scan.probe, case.scan.values + sigma * rng.normal(0, 0.9, (2, 10, 10)), sigma)
    assert found(case, data).misfit == pytest.approx(0.9, abs=0.15)


def test_without_sigma_the_misfit_is_the_relative_error():
    case = strip(BALL)
    assert found(case, without_sigma(case.data(0.01))).misfit == pytest.approx(0.01, rel=0.15)
    assert found(case, case.scan).misfit < 3e-4


@pytest.mark.parametrize("kind", ["uniform", "relative"])
def test_a_detector_on_a_zero_face_does_no_harm(kind):
    plain = strip(zero_faces=["x-"])
    probe = plain.scan.probe
    case = scene(plain.medium, fd.Probe(probe.sources, [*probe.detectors, (0, 20)], [0, 100]), BALL)
    assert not case.scan.values[:, -1].any()
    found(case, case.data(kind=kind))
    found(case, case.data(kind=kind), reference=case.reference())


def test_earlier_parameters_are_a_start_on_any_grid_with_the_contrast_given_or_not():
    case = strip(BALL)
    earlier = found(case)
    assert not found(case, start=earlier.parameters).history
    assert len(found(case, start=earlier.parameters.tolist(), mua_inside=0.03).history) <= 2
    assert len(found(strip(BALL, spacing=1.0), start=earlier.parameters).history) <= 2


@pytest.mark.parametrize("start", ["lattice", [], [1, 8, 3, 3], [1, 0, 0.3, 0.3]], ids=str)
def test_a_poor_start_is_overcome(start):
    found(strip(BALL), start=start, mua_inside=0.03)


@pytest.mark.parametrize("inside", [0.003, 0.03])
@pytest.mark.parametrize("referenced", [False, True])
def test_pieces_that_one_ball_would_mistake_for_a_haze_or_for_the_gap_between_them_are_found(inside, referenced):
    case = strip((13, 18, 6), (47, 18, 6), optodes=12, inside=inside)
    options = {"data": without_sigma(case.data()), "reference": without_sigma(case.reference())} if referenced else {}
    assert found(case, **options).mua_inside == pytest.approx(inside, rel=0.2)


def test_a_parked_optode_and_the_plain_mediums_exact_values_show_nothing():
    case = strip()
    probe, values = case.scan.probe, np.pad(case.scan.values, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    parked = fd.Probe(probe.sources, [*probe.detectors, (0, -50)], probe.frequencies_mhz)
    result = fd.invert(case.medium, fd.Measurements(parked, values))
    assert result.success and not result.pieces()


def test_a_result_describes_its_pieces():
    larger, smaller = found(strip((17, 17, 6), (43, 20, 4.5)), mua_inside=0.03).pieces()
    np.testing.assert_allclose([larger.centroid, smaller.centroid], [(17, 17), (43, 20)], atol=0.5)
    assert larger.volume == pytest.approx(np.pi * 36, rel=0.15) and larger.mua == pytest.approx(0.03, rel=0.1)


def test_the_background_is_left_as_it_is_away_from_the_inclusion():
    case = layered()
    result = found(case, mua_inside=0.03)
    np.testing.assert_array_equal(result.mua[28:], case.medium.mua[28:])


@pytest.mark.parametrize(("shape", "voxels"), [("cup", 16), ("cup", 18), ("bent", 16)])
def test_few_values_are_fitted_down_to_a_given_sigma(shape, voxels):
    case = paper_case(shape, voxels=voxels, optodes=3, frequencies_mhz=[0])
    result = fd.invert(case.medium, case.data, mua_inside=case.mua_inside)
    assert result.success and dice(result.inclusion, case.truth) > 0.85


def test_few_values_are_not_fitted_down_to_a_sigma_that_is_too_small():
    case = strip(BALL, optodes=7, frequencies=[0])
    data = case.data(0.01)
    result = fd.invert(case.medium, fd.Measurements(data.probe, data.values, data.sigma / 4), mua_inside=0.03)
    assert not result.success and result.misfit > 2 and case.dice(result) > 0.7


@pytest.mark.parametrize(("highest", "kept"), [(100, [100]), (500, [0, 500])])
def test_the_highest_frequency_stands_for_those_whose_modulation_is_within_the_absorption(highest, kept):
    case = strip(BALL, optodes=100, frequencies=(0, 50, highest))
    rough = Ladder(Job.checked(case.medium, case.data(), None, None, "auto"), Ledger(Host())).levels[0]
    assert rough.data.probe.frequencies_mhz.tolist() == kept
