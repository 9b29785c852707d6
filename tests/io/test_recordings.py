from dataclasses import replace

import h5py
import numpy as np
import pytest
import tapping
from scipy.io import savemat

import fastdot as fd
from fastdot.io import limits
from fastdot.problem import frames

MARKS = {"Nz": (0.0, 90, -30), "Iz": (0, -90, -30), "RPA": (75, 0, -40), "LPA": (-75, 0, -40), "Cz": (0, 0, 95)}


@pytest.fixture(scope="module")
def made():
    flat = tapping.recorded(tapping.half_space({"tap": (0, 0, 15)}, 3, 20), np.random.default_rng(0), trials=2)
    sources, detectors = (np.insert(each, 2, 80 + each[:, 0] / 9, axis=1) for each in (flat.sources, flat.detectors))
    light = np.exp(-flat.density)
    return replace(flat, sources=sources, detectors=detectors, density=-np.log(light / light.mean(0)), landmarks=MARKS)


def assert_alike(found, made, error=1e-12):
    for name in ("sources", "detectors", "wavelengths_nm", "times_s", "pairs", "density"):
        np.testing.assert_allclose(getattr(found, name) * 1.0, getattr(made, name) * 1.0, atol=error)
    for ours, theirs in ((found.events, made.events), (found.landmarks, made.landmarks)):
        assert list(ours) == list(theirs) and np.allclose(list(ours.values()), list(theirs.values()))


@pytest.mark.parametrize("label", [None, "dOD"])
def test_light_and_density_give_the_same_frames_events_and_landmarks(made, label, tmp_path):
    assert_alike(fd.io.read_recording(tapping.write(tmp_path / "a.snirf", made, label)), made)


def test_of_several_stages_of_a_cleaning_the_last_is_read_with_a_word(made, tmp_path):
    with h5py.File(path := tapping.write(tmp_path / "a.snirf", made, "dOD"), "r+") as file:
        file.copy("nirs/data1", "nirs/data2")
        file["nirs/data1/dataTimeSeries"][...] = 0
    with pytest.warns(UserWarning, match="the last is read: /nirs/data2"):
        assert_alike(fd.io.read_recording(path), made)
    assert not fd.io.read_recording(path, block=1).density.any()


def test_other_units_a_start_with_a_step_and_frames_in_columns_read_alike(made, tmp_path):
    changes = {"metaDataTags__LengthUnit": "m", "metaDataTags__TimeUnit": "ms", "data1__time": [0, 200]}
    changes |= {"probe__sourcePos3D": made.sources / 1e3, "probe__detectorPos3D": made.detectors / 1e3}
    changes["probe__landmarkPos3D"] = np.column_stack([np.array(list(MARKS.values())) / 1e3, [5, 4, 3, 2, 1]])
    changes["probe__landmarkLabels"] = np.array(list(MARKS)[::-1], "S")
    changes["data1__dataTimeSeries"] = np.exp(-made.density).reshape(len(made.times_s), -1).T
    assert_alike(fd.io.read_recording(tapping.write(tmp_path / "a.snirf", made, **changes)), made)


def test_a_file_over_the_limit_of_one_array_is_read_in_pieces_in_single_precision(made, tmp_path, monkeypatch):
    path = tapping.write(tmp_path / "a.snirf", made)
    monkeypatch.setattr(limits, "LARGEST_BYTES", made.density.nbytes // 2)
    monkeypatch.setattr(frames, "_BLOCK", 1000)
    monkeypatch.setattr(frames, "_DOUBLE_BYTES", 1000)
    with pytest.raises(fd.InputError, match="too large"):
        fd.io.read_snirf(path, wavelength=760)
    found = fd.io.read_recording(path)
    assert found.density.dtype == np.float32
    assert_alike(found, made, 3e-8)


def test_frames_without_light_are_nan_and_leave_the_others_as_they_were(made, tmp_path):
    light = np.exp(-made.density).reshape(len(made.times_s), -1)
    light[:3, 0], light[:, 1] = (0, -1, np.inf), 0
    density = fd.io.read_recording(tapping.write(tmp_path / "a.snirf", made, data1__dataTimeSeries=light)).density
    assert np.isnan(density[:3, 0, 0]).all() and np.isnan(density[:, 0, 1]).all()
    assert np.ptp(density[3:, 0, 0] - made.density[3:, 0, 0]) < 1e-12


def test_landmarks_come_from_another_file_where_a_writer_dropped_them(made, tmp_path):
    raw, bare = (
        tapping.write(tmp_path / f"{k}.snirf", each) for k, each in enumerate([made, replace(made, landmarks={})])
    )
    assert_alike(fd.io.read_recording(bare, landmarks=raw), made)


@pytest.mark.parametrize(
    ("label", "changes", "words"),
    [
        ("HbO", {}, r"haemoglobin.*raw intensity.*dOD"),
        (None, {"data1__time": np.arange(7.0)}, "its time has 7 values"),
        (None, {"metaDataTags__TimeUnit": "fortnights"}, "unknown TimeUnit"),
        (None, {"data1__measurementList2__sourceIndex": 1}, "two channels for source 1"),
        (None, {"data1__measurementList2__sourceIndex": 9}, "sourceIndex is 9"),
    ],
)
def test_a_file_that_is_no_recording_is_named_with_the_cause(made, label, changes, words, tmp_path):
    with pytest.raises(fd.InputError, match=f"a.snirf.*{words}"):
        fd.io.read_recording(tapping.write(tmp_path / "a.snirf", made, label, **changes))


def test_the_formats_own_sample_keeps_its_frames_and_events(public_data):
    found = fd.io.read_recording(path := public_data / "snirf/neuro_run01.snirf")
    with h5py.File(path) as file:
        light, onsets = file["nirs/data1/dataTimeSeries"][:, 0], file["nirs/stim2/data"][:, :2]
    assert found.density.shape == (8000, 2, 9) and found.distances.min() == 20
    assert found.density[:, 0, 0] == pytest.approx(-np.log(light / light.mean()))
    assert np.array_equal(found.events["2"], onsets)


def test_a_nirs_file_gives_its_digitized_probe_and_its_conditions(made, tmp_path):
    detector, source = np.nonzero(made.pairs)
    listed = [(s + 1, d + 1, 1, k) for k in (1, 2) for d, s in zip(detector, source, strict=True)]
    probe = {"SrcPos": made.sources / 10, "DetPos": made.detectors / 10, "MeasList": listed, "Lambda": tapping.NM}
    probe |= {"SpatialUnit": "cm", "Landmarks": np.array(list(MARKS.values())) / 10}
    marks = np.zeros((len(made.times_s), 1))
    marks[100:151], marks[300] = 1, -1
    held = {"d": np.exp(-made.density).reshape(len(marks), -1), "t": made.times_s[:, None], "s": marks}
    savemat(tmp_path / "a.nirs", held | {"SD3D": probe, "CondNames": np.array(["tap"], object)})
    assert_alike(fd.io.read_recording(tmp_path / "a.nirs"), replace(made, events={"tap": [(20, 10)]}))
    with h5py.File(tmp_path / "large.nirs", "w", userblock_size=512) as file:  # as MATLAB's -v7.3 lays it out
        for name, value in (held | {f"SD3D/{key}": each for key, each in probe.items()} | {"#refs#/b": "tap"}).items():
            file[name] = np.atleast_2d(np.uint16(list(value.encode())) if isinstance(value, str) else value).T
        file.create_dataset("CondNames", data=[[file["#refs#/b"].ref]], dtype=h5py.ref_dtype)
    with (tmp_path / "large.nirs").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_alike(fd.io.read_recording(tmp_path / "large.nirs"), fd.io.read_recording(tmp_path / "a.nirs"))
    savemat(tmp_path / "b.nirs", held)
    with pytest.raises(fd.InputError, match=r"b\.nirs: it lacks SD"):
        fd.io.read_recording(tmp_path / "b.nirs")


@pytest.mark.parametrize(
    "text",
    [
        "name\tx\ty\tz\nNz\t0.5\t92\t-38\nLPA\t-82\t-11\t-42\n",
        "Digitized today\n\nZ (cm);Label;X (cm);Y (cm)\n-3,8;Nz;0,05;9,2\n-4,2;LPA;-8,2;-1,1\n",
        ",x,y,z\nNz,0.5,92,-38\nLPA,-82,-11,-42\n",
        "Nz: 0.5 92 -38\nLPA: -82 -11 -42\n",
    ],
)
def test_a_table_of_landmarks_is_read_as_people_save_it(text, tmp_path):
    (tmp_path / "marks.txt").write_text(text)
    found = fd.io.read_landmarks(tmp_path / "marks.txt")
    assert list(found) == ["Nz", "LPA"] and np.allclose(list(found.values()), [(0.5, 92, -38), (-82, -11, -42)])


@pytest.mark.parametrize(
    ("text", "words"),
    [("name,x,y\nNz,1,2\n", "no column z"), ("1 2 3\n", "no table"), ("Nz 1 2 3\nNz 4 5 6\n", "Nz was given before")],
)
def test_a_wrong_table_of_landmarks_is_named(text, words, tmp_path):
    (tmp_path / "marks.txt").write_text(text)
    with pytest.raises(fd.InputError, match=words):
        fd.io.read_landmarks(tmp_path / "marks.txt")
