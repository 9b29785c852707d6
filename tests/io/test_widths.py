"""Optodes' widths in every format: they are carried, in mm, or a warning says that they are not."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastdot as fd
from fastdot.case import read_case
from fastdot.io.table import read_optodes

pytestmark = pytest.mark.filterwarnings("error")

TISSUE = "[grid]\nshape = [30, 10, 10]\nspacing = 2\n[medium]\nmua = 0.01\nmusp = 1\n"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def wide(scan):
    probe = fd.Probe(scan.sources, scan.detectors, 100, source_width=[0, 1 / 3], detector_width=1.25)
    return fd.Measurements(probe, scan.values)


def assert_widths(probe, sources, detectors):
    for found, expected in zip(probe.widths, (sources, detectors), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def written(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def table(heading, cells, *, units=""):
    """Two sources and two detectors, source by source, with one more column."""
    rows = ["0,0,20,0,1e-3", "0,0,30,0,1e-4", "5,0,20,0,3e-3", "5,0,30,0,3e-4"]
    lines = [f"{row},{cell}\n" for row, cell in zip(rows, cells, strict=True)]
    return fd.io.read_table(written("a.csv", f"sx,sy,dx,dy,amplitude,{heading}\n{units}{''.join(lines)}")).probe


def case(text):
    return read_case(written("case.toml", TISSUE + text)).first


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.snirf"])
def test_what_is_written_reads_back_with_its_widths(wide, scan, name):
    write, read = (fd.io.write_snirf, fd.io.read_snirf) if "snirf" in name else (fd.io.write_table, fd.io.read_table)
    write(name, wide)
    scan.assert_read(data := read(name))
    assert data.probe.source_width.tolist() == [0, 1 / 3] and data.probe.detector_width == 1.25


def test_points_are_written_with_no_word_of_widths(scan):
    data = fd.Measurements(fd.Probe(scan.sources, scan.detectors, 100), scan.values)
    fd.io.write_table("a.csv", data)
    fd.io.write_snirf("a.snirf", data)
    with h5py.File("a.snirf") as file:
        assert "width" not in (" ".join(file["nirs/metaDataTags"]) + Path("a.csv").read_text()).lower()


@pytest.mark.parametrize(
    ("heading", "cells", "sources", "detectors"),
    [
        ("source_width", [1, 1, 2, 2], [1, 2], 0),
        ("Det Width (cm)", [0.1, 0.2, 0.1, 0.2], 0, [1, 2]),
        ("srcWidth_um", [400] * 4, 0.4, 0),
        ("source FWHM [mm]", ["2.355 mm", 2.355, 4.71, 4.71], [1, 2], 0),
        ("source_width", ["", 1, 2, ""], [1, 2], 0),
        ("source_width", [""] * 4, 0, 0),
    ],
)
def test_a_table_gives_widths_in_any_spelling_and_unit(heading, cells, sources, detectors):
    probe = table(heading, cells)
    assert probe.shape == (1, 2, 2)
    assert_widths(probe, sources, detectors)


def test_an_optode_with_no_width_beside_others_is_a_point_and_a_warning():
    with pytest.warns(UserWarning, match="source_width is empty for 1 of 2 optodes"):
        assert_widths(table("source_width", [1, 1, "", ""]), [1, 0], 0)


@pytest.mark.parametrize(
    ("heading", "units"),
    [
        ("source_fwhm_nm", ""),
        ("source width (ps)", ""),
        ("source_fwhm", "mm,mm,mm,mm,V,nm\n"),
        ("fwhm", ""),
        ("fibre diameter (mm)", ""),
        ("detectorRadius", ""),
        ("src_dia", ""),
        ("source_sigma_mm", ""),
    ],
)
def test_a_size_that_is_no_width_of_an_optode_is_left_out_with_a_warning(heading, units):
    with pytest.warns(UserWarning, match="is ignored. An optode's size is read from source_width"):
        assert_widths(table(heading, [30] * 4, units=units), 0, 0)


@pytest.mark.parametrize(
    ("heading", "cells", "cause"),
    [
        ("source_width", [1, 1, -2, -2], "line 4: source_width must not be negative"),
        ("detector_fwhm", [1, 1, 1, "inf"], "line 5: 'inf' is not a finite number"),
        ("source_width", [1, 2, 2, 2], "line 3: an earlier row gives this source another source_width"),
        ("source_width,source_fwhm", ["1,2"] * 4, "both source_width and source_fwhm"),
    ],
)
def test_a_wrong_width_names_its_cause(heading, cells, cause):
    with pytest.raises(fd.InputError, match=cause):
        table(heading, cells)


def test_a_table_of_curves_hands_its_widths_to_the_curves(text_files):
    head, *rows = Path("scan.dtof").read_text().splitlines()
    text = f"{head},source_fwhm,detector_width_cm\n" + "".join(f"{row},4.71,0.1\n" for row in rows)
    assert_widths(fd.io.read_curves(written("curves.csv", text)).probe(), 2, 1)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,width\n10,0,1\n30,0,2",
        "x_cm;y_cm;Fibre FWHM (mm)\n1;0;2,355\n3;0;4,71",
        "x,y,width\nmm,mm,cm\n10,0,.1\n30,0,.2",
    ],
)
def test_a_file_of_optodes_gives_widths(text):
    found = read_optodes(written("a.csv", text))
    assert found.positions.tolist() == [[10, 0], [30, 0]] and found.widths == pytest.approx([1, 2])


def test_a_width_with_no_unit_has_that_of_the_positions():
    with pytest.warns(UserWarning, match="width has no unit, and is read in cm"):
        assert read_optodes(written("a.csv", "x_cm,y_cm,width\n1,0,0.2\n3,0,0.2")).widths == 2


def test_a_very_large_width_is_doubted_unless_it_names_its_unit():
    with pytest.warns(UserWarning, match="source_width is read as up to 400 mm.*source_width_um"):
        assert_widths(table("source_width", [400] * 4), 400, 0)
    assert_widths(table("source_width_mm", [8] * 4), 8, 0)


@pytest.mark.parametrize("heading", ["diameter", "radius", "widht", "core size", "sigma"])
def test_another_size_in_a_file_of_optodes_is_a_warning(heading):
    with pytest.warns(UserWarning, match=f"'{heading}' is ignored.* from width, .*a quarter"):
        assert read_optodes(written("a.csv", f"x,y,{heading}\n10,0,3\n30,0,3")).widths == 0


@pytest.mark.parametrize("heading", ["fixed\nnum x y z fwhm\n", "fixed\n", ""])
def test_nirfasts_fwhm_is_read_as_a_standard_deviation(text_files, scan, heading):
    numbers = [[1, 2]] if "num" in heading else []
    written("scan.source", heading + scan.lines(*numbers, *scan.sources.T, [2.355, 7.065]))
    scan.assert_read(data := fd.io.read_nirfast("scan.paa", text_files, frequency_mhz=100))
    assert_widths(data.probe, [1, 3], 0)


def test_a_negative_fwhm_under_no_heading_is_refused(text_files, scan):
    written("scan.source", scan.lines(*scan.sources.T, [1, -1]))
    with pytest.raises(fd.InputError, match=r"line 2: .* is a fwhm"):
        fd.io.read_nirfast("scan.paa", text_files, frequency_mhz=100)


def test_toasts_profiles_are_said_to_be_left_out(text_files, scan):
    written("scan.qm", Path("scan.qm").read_text().replace("8.5 3 0", "8.5 3 0 tophat 2"))
    with pytest.warns(UserWarning, match="gives 1 optodes the profile TOPHAT, but they are read as points"):
        scan.assert_read(data := fd.io.read_toast("scan.qm", "scan.fmod", "scan.farg", frequency_mhz=100))
    assert_widths(data.probe, 0, 0)


def test_snirfs_widths_are_in_the_unit_of_its_positions(snirf_file, scan):
    in_cm = {"probe/sourcePos3D": scan.sources / 10, "probe/detectorPos3D": scan.detectors / 10}
    in_cm |= {"metaDataTags/fastdotSourceWidth": [0.1, 0.2], "metaDataTags/fastdotDetectorWidth": [0.3]}
    assert_widths(fd.io.read_snirf(snirf_file(in_cm), length_unit="cm").probe, [1, 2], 3)
    assert_widths(fd.io.read_snirf(snirf_file(in_cm | {"metaDataTags/LengthUnit": "cm"})).probe, [1, 2], 3)


def test_too_many_widths_in_snirf_are_refused(snirf_file):
    with pytest.raises(fd.InputError, match=r"scan\.snirf.*one for each of the 2 sources"):
        fd.io.read_snirf(snirf_file({"metaDataTags/fastdotSourceWidth": [1, 2, 3]}))


def test_snirfs_gates_and_moments_keep_the_widths(snirf_file):
    timed = {"metaDataTags/TimeUnit": "ns", "metaDataTags/fastdotSourceWidth": 2, "dataUnit": None}
    timed |= {"dataTypeIndex": np.repeat([1, 2], 6), "data1/dataTimeSeries": [np.repeat([9e4, 0.8], 6)] * 3}
    gates = {"dataType": [201] * 12, "probe/timeDelays": [0.5, 1.5], "probe/timeDelayWidths": [1.0, 1.0]}
    assert_widths(fd.io.read_curves(snirf_file(timed | gates)).probe(), 2, 0)
    moments = {"dataType": [301] * 12, "probe/momentOrders": [0, 1]}
    assert_widths(fd.io.read_snirf(snirf_file(timed | moments)).probe, 2, 0)


def test_wavelengths_share_their_widths_in_snirf_or_are_refused(wide):
    fd.io.write_snirf("a.snirf", {690: wide, 830: wide})
    other = replace(wide, probe=replace(wide.probe, detector_width=2))
    with pytest.raises(fd.InputError, match="widths at 830 nm differ from those at 690 nm"):
        fd.io.write_snirf("a.snirf", {690: wide, 830: other})
    assert_widths(fd.io.read_snirf("a.snirf", wavelength=830).probe, [0, 1 / 3], 1.25)


def test_a_cases_probe_has_its_files_widths_unless_it_gives_its_own():
    written("fibres.csv", "x,y,z,width\n10,0,0,1\n30,0,0,2")
    text = "[probe]\nsources = 'fibres.csv'\ndetectors = 'fibres.csv'\nfrequencies_mhz = 0\n"
    assert_widths(case(text).probe, [1, 2], [1, 2])
    assert_widths(case(text + "source_width = 0").probe, 0, [1, 2])
    assert_widths(case(text + "detector_width = [3, 4]").probe, [1, 2], [3, 4])
    with pytest.raises(fd.InputError, match=r"\[probe\]: detector_width must be .* each of the 2 detectors"):
        _ = case(text + "detector_width = [3, 4, 5]").probe


def test_the_datas_keys_replace_the_files_widths_and_the_reference_inherits_them(wide):
    wide.save("a.npz")
    found = case("[data]\nfile = 'a.npz'\ndetector_width = 2\nmax_distance = 40\n[reference]\nfile = 'a.npz'")
    assert_widths(found.data.probe, [0, 1 / 3], 2)
    assert_widths(found.reference.probe, [0, 1 / 3], 2)


def test_a_flat_layout_keeps_its_widths_when_it_is_placed():
    table("source_width", [1, 1, 2, 2])
    probe = case("[data]\nfile = 'a.csv'\nz = 5").data.probe
    assert probe.sources.tolist() == [[0, 0, 5], [5, 0, 5]]
    assert_widths(probe, [1, 2], 0)


def test_curves_keep_their_widths_beside_a_response_from_another_file():
    times = np.arange(200) * 0.04
    pulse, late = (
        np.rint(1e5 * np.exp(-(((times - at) / span) ** 2)))[:, None, None] for at, span in [(1, 0.1), (2, 0.4)]
    )
    fd.Curves([(0, 0, 0)], [(20, 0, 0)], times, late, source_width=1.5).save("a.npz")
    fd.Curves([(0, 0, 0)], [(0, 0, 0)], times, pulse).save("irf.npz")
    assert_widths(case("[data]\nfile = 'a.npz'\nresponse = 'irf.npz'\ndetector_width = 2").data.probe, 1.5, 2)
