"""One call reads every kind of data file, and a case parses each of its files once."""

import sys
from collections import Counter
from dataclasses import replace

import h5py
import numpy as np
import pytest

import fastdot as fd
from fastdot.case import read_case
from fastdot.io.table import sheet

pytestmark = pytest.mark.filterwarnings("error")

ONE = {"sourceIndex": [1] * 3, "wavelengthIndex": [1] * 3, "dataUnit": None}


def test_a_scan_is_read_from_any_format(text_files, snirf_file, scan):
    fd.io.read(f"{text_files}.csv").save(text_files.with_suffix(".saved"))
    snirf = snirf_file().rename(text_files.with_suffix(".h5"))
    for ending, options in {
        "csv": {},
        "saved": {},
        snirf.suffix[1:]: {},
        "paa": {"frequency_mhz": 100},
        "fmod": {"frequency_mhz": 100, "format": "toast", "phase": f"{text_files}.farg"},
    }.items():
        scan.assert_read(fd.io.read(f"{text_files}.{ending}", **options))


def test_curves_come_from_a_table_from_gates_and_from_their_own_file(text_files, snirf_file):
    curves = fd.io.read(text_files.with_suffix(".dtof").rename(text_files.with_name("curves.csv")))
    assert curves.counts[:, 0, 0].tolist() == [3, 950, 410, 88, 12]
    curves.save(saved := text_files.with_suffix(".npz"))
    np.testing.assert_equal(vars(fd.io.read(saved)), vars(curves))
    gates = {"dataType": [201] * 3, "detectorIndex": [1] * 3, "dataTypeIndex": [1, 2, 3], **ONE}
    gates |= {"probe/timeDelays": [1e-9, 2e-9, 3e-9], "data1/dataTimeSeries": [[5, 90, 20]]}
    assert fd.io.read(snirf_file(gates)).counts[:, 0, 0].tolist() == [5, 90, 20]


def test_frames_of_steady_light_are_a_recording_unless_one_wavelength_is_asked_for(snirf_file, tmp_path):
    steady = {"dataType": [1] * 3, "detectorIndex": [1, 2, 3], "dataTypeIndex": [1] * 3, **ONE}
    path = snirf_file(steady | {"data1/dataTimeSeries": [[1, 1, 1], [3, 1, 1]]})
    recording = fd.io.read(path)
    np.testing.assert_allclose(recording.density[:, 0, 0], np.log([2, 2 / 3]))
    assert fd.io.read(path, wavelength=830).values[0, 0, 0] == 2
    recording.save(tmp_path / "a.npz")
    assert np.array_equal(fd.io.read(tmp_path / "a.npz").density, recording.density)
    assert fd.io.wavelengths(tmp_path / "a.npz") == [830]


@pytest.mark.parametrize("name", ["scan.node", "scan", "scan.msh", "scan.vtu"])
def test_a_mesh_is_read_by_its_name(text_files, name):
    fd.io.write_mesh(f"{text_files}.vtu", fd.io.read_mesh(text_files))
    mesh = fd.io.read(text_files.with_name(name), length_unit="cm")
    assert (mesh.nodes[2].tolist(), mesh.mua[1]) == ([105, 105], 0.02)


@pytest.mark.parametrize(
    ("ending", "options", "cause"),
    [
        ("csv", {"run": 1}, "run has no use for .* table format, whose options are: wavelength"),
        ("csv", {"format": "excel"}, "format must be one of"),
        ("msh", {"wavelength": [], "length_unit": []}, "length_unit is"),
        ("paa", {}, "give it as frequency_mhz"),
        ("toml", {}, "cannot tell the format"),
        ("npy", {}, "read_image"),
        ("nim", {}, "read_nim"),
        ("qm", {}, "read_probe"),
        ("absent", {}, "No such file"),
    ],
)
def test_what_cannot_be_read_says_why(text_files, ending, options, cause):
    with pytest.raises(fd.InputError, match=cause):
        fd.io.read(f"{text_files}.{ending}", **options)


@pytest.mark.parametrize("ending", ["csv", "snirf"])
def test_a_case_at_three_wavelengths_parses_each_of_its_files_once(text_files, monkeypatch, ending):
    data, wavelengths = fd.io.read(f"{text_files}.csv"), [690, 780, 830]
    scans = {nm: replace(data, values=nm * data.values) for nm in wavelengths}
    monkeypatch.chdir(text_files.parent)
    for name in ("a", "b"):
        fd.io.write_snirf(f"{name}.snirf", scans)
        with open(f"{name}.csv", "w") as table:
            for nm, each in scans.items():
                fd.io.write_table("one.csv", each, wavelength=nm)
                table.write(text_files.with_name("one.csv").read_text())
    np.save("labels.npy", np.ones((30, 10, 10)))
    text_files.with_name("case.toml").write_text(
        "grid = { shape = [30, 10, 10], spacing = 2 }\nmedium.labels = 'labels.npy'\n"
        f"tissue = [{{ label = 1, mua = {{ hbo = 20 }}, musp = 1 }}]\n"
        f"data.file = 'a.{ending}'\nreference.file = 'b.{ending}'"
    )
    counts = Counter()

    def count(owner, name, label):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **more: counts.update([label(*given)]) or real(*given, **more))

    count(sheet, "Layout", lambda path, *_: path.name)
    count(sys.modules["fastdot.io.text"], "_decode", lambda _: "texts")
    count(np, "load", lambda path: path.name)
    count(h5py.Dataset, "__getitem__", lambda dataset, _: dataset.name.endswith("Series") and dataset.file.filename)
    runs = read_case("case.toml").runs
    for nm, run in runs.items():
        np.testing.assert_allclose([run.data.values, run.reference.values], [nm * data.values] * 2)
        assert run.medium.mua.max() == fd.absorption(nm, hbo=20)
    del counts[False]
    assert list(runs) == wavelengths
    assert counts == {f"a.{ending}": 1, f"b.{ending}": 1, "labels.npy": 1, "texts": 3 if ending == "csv" else 1}


def test_nirfasts_numbers_are_converted_once_for_all_wavelengths(text_files, scan, monkeypatch):
    bands = [1, scan.amplitude, np.degrees(scan.lag)] * 3
    rows = scan.lines(scan.source + 1, scan.detector + 1, *bands)
    text_files.with_suffix(".paa").write_text(f"source det w690 w780 w830\n{rows}")
    tables = "grid = { shape = [30, 10, 10], spacing = 2 }\nmedium = { mua = 0.01, musp = 1 }\n"
    text_files.with_suffix(".toml").write_text(tables + "data = { file = 'scan.paa', frequency_mhz = 100 }")
    module, converted = sys.modules["fastdot.io.rows"], []
    real = module.Converter
    monkeypatch.setattr(module, "Converter", lambda path: converted.append(path.suffix) or real(path))
    for run in read_case(text_files.with_suffix(".toml")).runs.values():
        scan.assert_read(run.data)
    assert sorted(converted) == [".link", ".meas", ".paa", ".source"]
