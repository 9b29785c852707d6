"""A result in version 3, checkpoints in 3 and 4, and spectral results in 1. They are never written anew.

All invert `measurements-1.npz`, with its third source said to be 1.5 mm from where it was, from a first guess whose μa
is 30% too high. Each checkpoint is from before round 2. The spectral results have those data at 690 and at 830 nm.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fastdot as fd

FOLDER = Path(__file__).parent
GUESS = fd.Medium(fd.Grid((20, 12), 3.0), 0.013, 1.0)


def misplaced():
    data = fd.load(FOLDER / "measurements-1.npz")
    probe = replace(data.probe, sources=data.probe.sources + np.outer(np.arange(6) == 2, (1.5, 0)))
    return fd.Measurements(probe, data.values, data.sigma)


def assert_is_the_ball_with_its_bulk_and_its_optodes(result):
    (piece,) = result.pieces()
    assert result.success and piece.centroid == pytest.approx((24, 17), abs=1.5)
    assert result.bulk[0]["mua"][1] < 0.01 < result.bulk[0]["mua"][2]
    assert np.array_equal(result.data.probe.sources, misplaced().probe.sources)
    assert (result.probe.sources - result.data.probe.sources)[2, 0] == pytest.approx(-1.5, abs=0.6)


def test_the_result_opens():
    assert_is_the_ball_with_its_bulk_and_its_optodes(fd.load(FOLDER / "result-3.npz"))


def test_the_spectral_results_open_with_their_intervals():
    results = fd.load(FOLDER / "spectral-results-1.npz")
    assert list(results) == [690, 830]
    assert_is_the_ball_with_its_bulk_and_its_optodes(results[830])
    truth, (found,) = fd.unmix({690: 0.03, 830: 0.03}), results.amounts()
    assert found["hbt"].low < truth["hbo"] + truth["hbr"] < found["hbt"].high


@pytest.mark.parametrize("version", [3, 4])
def test_the_checkpoint_goes_on(version, tmp_path):
    path, steps = shutil.copy(FOLDER / f"checkpoint-{version}.npz", tmp_path), []
    result = fd.invert(GUESS, misplaced(), checkpoint=path, progress=steps.append)
    assert_is_the_ball_with_its_bulk_and_its_optodes(result)
    assert steps[0].round >= 2


def test_an_older_result_has_the_given_optodes_and_no_bulk():
    result = fd.load(FOLDER / "result-2.npz")
    assert result.probe is result.data.probe and result.bulk is None and not result.restarted
