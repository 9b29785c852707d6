"""Misplaced optodes, layers and a guessed bulk. The data come from a finer grid."""

from dataclasses import replace

import numpy as np
import pytest
from hazards import empty, line, patient
from scenes import gains, times

import fastdot as fd

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::fastdot.GridWarning")


def shifts(probe, given):
    return np.r_[probe.sources[:, 0] - given.sources[:, 0], probe.detectors[:, 0] - given.detectors[:, 0]]


@pytest.mark.parametrize("reference", [None, "tissue"])
@pytest.mark.parametrize(("reflection", "depth"), [(False, 20), (True, 11)], ids=["transmission", "reflection"])
def test_misplaced_optodes_are_found_with_the_piece_and_a_guessed_bulk(reflection, depth, reference, tmp_path):
    bulk = 0.013, 0.8
    case = patient(line(reflection), 0, ["misplaced"], lesion=(52, depth, 6.5), bulk=bulk, reference=reference)
    result, given = case.inverted(), case.data.probe
    (piece,) = result.pieces()
    assert result.success and np.hypot(*np.subtract(piece.centroid, (52, depth))) < 2.5
    assert "positions" in result.unknown and "from their given positions" in result.message
    assert not shifts(result.data.probe, given).any()
    assert np.corrcoef(shifts(result.probe, given), shifts(case.probe, given))[0, 1] > 0.7
    assert [result.bulk[0][name][0] for name in ("mua", "musp")] == pytest.approx(bulk, rel=0.15)
    result.save(tmp_path / "result.npz")
    again = fd.load(tmp_path / "result.npz")
    assert again.bulk == result.bulk and not shifts(again.probe, result.probe).any()


@pytest.mark.filterwarnings("ignore::fastdot.GridWarning")
def test_an_optode_that_is_far_out_is_named_and_the_fit_is_told_for_the_given_places():
    grid, probe = line(False)
    moved = replace(probe, detectors=probe.detectors + np.outer(np.arange(12) == 11, (4.5, 0)))
    case = patient((grid, moved), 1)
    result = fd.invert(case.medium, fd.Measurements(probe, case.data.values, case.data.sigma))
    assert result.success and not result.pieces() and "Detector 11, given at (83, 40)" in result.message
    gaps = [np.ptp(each.detectors[10:, 0]) for each in (result.probe, moved)]
    assert gaps[0] == pytest.approx(gaps[1], abs=1.5)
    np.testing.assert_allclose(fd.simulate(result.medium, result.data.probe).values, result.fitted, rtol=1e-3)


def test_empty_scans_with_any_mix_of_hazards_seldom_show_a_piece():
    results = [empty(seed).inverted() for seed in (1, 2, 3, 4, 6, 7, 8, 9)]
    assert sum(bool(result.pieces()) or not result.success for result in results) <= 1


def test_a_chest_wall_is_a_layer_and_no_piece():
    result = patient(line(True), 0, ["chest wall"]).inverted()
    assert result.success and not result.pieces() and "with depth" in result.message
    assert result.mua[25, 11] > 1.2 * result.mua[25, 3]


def test_a_reference_with_a_gain_for_each_pair_leaves_the_bulk_and_widens_the_intervals():
    case = patient(line(False), 2, lesion=(52, 20, 6.5), bulk=(0.013, 1.3), reference="tissue")
    factors = gains(case.probe, 0.5, case.probe.shape, np.random.default_rng(0))
    told, untold = (
        case.inverted(),
        fd.invert(case.medium, times(case.data, factors), reference=times(case.reference, factors)),
    )
    assert "assumed to be the first guess" in untold.message and "first guess" not in told.message
    for name, truth in (("mua", 0.013), ("musp", 1.3)):
        (_, low, high), (_, lower, higher) = told.bulk[0][name], untold.bulk[0][name]
        assert told.bulk[0][name][0] == pytest.approx(truth, rel=0.08) and lower < low < high < higher
    narrow, wide = (result.pieces()[0].intervals["mua"] for result in (told, untold))
    assert wide[0] < case.mua < wide[1] and wide[1] / wide[0] > narrow[1] / narrow[0]


def test_at_0_mhz_the_bulk_keeps_much_of_its_priors_width_and_the_message_says_so():
    grid, probe = line(False)
    result = patient((grid, replace(probe, frequencies_mhz=0)), 3, bulk=(0.013, 1.0)).inverted()
    _, low, high = result.bulk[0]["mua"]
    assert result.success and low < 0.013 < high and high / low > 2 and "cannot fix" in result.message


@pytest.mark.filterwarnings("ignore:musp is 5.5")
def test_a_bulk_that_no_tissue_has_is_no_success_though_it_fits():
    case = patient(line(False), 4, bulk=(0.002, 5.5))
    case = replace(case, medium=replace(case.medium, mua=0.004, musp=2.0))
    result = case.inverted()
    assert not result.success and result.misfit < 1.1 and "where tissue has 0.15 to 4" in result.message
