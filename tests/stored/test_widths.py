"""Measurements and curves in version 2, which brought the optodes' widths. The files are never written anew."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fastdot as fd
from fastdot import storage

FOLDER = Path(__file__).parent
WIDTHS = {"source_width": [1.5, 2.0], "detector_width": 0.75}


def widths(holder):
    return {name: np.asarray(getattr(holder, name)).tolist() for name in WIDTHS}


def are_points(holder):
    return widths(holder) == {"source_width": 0, "detector_width": 0}


def test_the_measurements_open_with_their_widths():
    data = fd.load(FOLDER / "measurements-2.npz")
    assert widths(data.probe) == WIDTHS
    assert data.values[1, 2, 1] == pytest.approx(12e-5 - 12e-5j) and data.sigma[0, 0, 0] == pytest.approx(1e-7)


def test_the_curves_open_with_their_widths_and_their_sigma():
    curves = fd.load(FOLDER / "curves-2.npz")
    assert widths(curves) == WIDTHS and curves.simulated and curves.counts[1, 2, 1] == pytest.approx(24e-5)
    np.testing.assert_allclose(curves.sigma, 0.02 * curves.counts)


def test_the_optodes_of_earlier_versions_are_points():
    curves, results = fd.load(FOLDER / "curves-1.npz"), [fd.load(FOLDER / f"result-{k}.npz") for k in (1, 2)]
    assert are_points(curves) and curves.sigma is None and are_points(fd.load(FOLDER / "measurements-1.npz").probe)
    assert all(are_points(result.data.probe) for result in results)


def test_a_result_keeps_its_widths(tmp_path):
    result = fd.load(FOLDER / "result-2.npz")
    probe = replace(result.data.probe, source_width=np.arange(6), detector_width=2)
    replace(result, data=replace(result.data, probe=probe)).save(tmp_path / "wide.npz")
    assert widths(fd.load(tmp_path / "wide.npz").data.probe) == widths(probe)


def test_what_was_pickled_before_there_were_widths_is_saved_as_points(tmp_path):
    data, curves = fd.load(FOLDER / "measurements-1.npz"), fd.load(FOLDER / "curves-1.npz")
    for name in WIDTHS:
        del vars(data.probe)[name], vars(curves)[name]
    del vars(curves)["sigma"]
    for name, value in {"data": data, "curves": curves}.items():
        pickle.loads(pickle.dumps(value)).save(tmp_path / name)
    assert are_points(fd.load(tmp_path / "data").probe) and are_points(fd.load(tmp_path / "curves"))


def test_a_checkpoint_from_before_there_were_widths_goes_on_with_them_and_then_belongs_to_them(tmp_path):
    path, data = shutil.copy(FOLDER / "checkpoint-2.npz", tmp_path), fd.load(FOLDER / "measurements-1.npz")
    guess, steps = fd.Medium(fd.Grid((20, 12), 3.0), 0.013, 1.0), []
    wide = replace(data, probe=replace(data.probe, source_width=0.2))
    assert fd.invert(guess, wide, checkpoint=path, progress=steps.append).success and steps[0].round == 4
    assert "source_width" in storage.read(path).fields["fingerprint"]
    with pytest.raises(fd.InputError, match=r"differs in: source_width\."):
        fd.invert(guess, data, checkpoint=path)
