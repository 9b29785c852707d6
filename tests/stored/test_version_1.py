"""Files in version 1 of each format, which every later release must open. They are never written anew.

They hold a scan of MEDIUM with a ball at (24, 17), of radius 7 mm and μa = 0.03; the result of inverting
it with default settings; and that run's checkpoint after its first round.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scenes import true_misfit

import fastdot as fd

FOLDER = Path(__file__).parent
MEDIUM = fd.Medium(fd.Grid((20, 12), 3.0), 0.01, 1.0)


def assert_is_the_ball(result):
    (piece,) = result.pieces()
    assert result.success and piece.centroid == pytest.approx((24, 17), abs=1)
    assert result.mua_inside == pytest.approx(0.03, rel=0.1)


def test_the_measurements_open():
    data = fd.load(FOLDER / "measurements-1.npz")
    assert data.values.shape == data.sigma.shape == (2, 6, 6)
    assert data.probe.frequencies_mhz.tolist() == [0, 100] and data.probe.detectors[0] == pytest.approx((7.2, 36))
    assert data.values[1, 2, 3] == pytest.approx(5.65845e-05 - 4.92369e-05j, rel=1e-5)
    assert np.argwhere(np.isnan(data.values)).tolist() == [[0, 0, 5]]


def test_the_result_opens_and_still_explains_them():
    result, data = fd.load(FOLDER / "result-1.npz"), fd.load(FOLDER / "measurements-1.npz")
    assert_is_the_ball(result)
    assert (result.method, len(result.history), result.cost.large_solves) == ("adaptive", 14, 80)
    assert result.misfit == pytest.approx(true_misfit(MEDIUM, data, result), abs=0.02)
    assert not fd.invert(MEDIUM, data, start=result.parameters).history


def test_the_checkpoint_goes_on_from_its_second_round(tmp_path):
    path, steps = shutil.copy(FOLDER / "checkpoint-1.npz", tmp_path), []
    result = fd.invert(MEDIUM, fd.load(FOLDER / "measurements-1.npz"), checkpoint=path, progress=steps.append)
    assert_is_the_ball(result)
    assert steps[0].round == 1 and result.history[0].round == 0
