import numpy as np
import pytest

import fastdot as fd

pytestmark = pytest.mark.filterwarnings("error")


def read(stem):
    return fd.io.read_toast(f"{stem}.qm", f"{stem}.fmod", f"{stem}.farg", frequency_mhz=100)


def test_the_public_files_give_their_own_numbers(public_data):
    folder = public_data / "toast_formats"
    qm = folder / "circle25_32x32.qm"
    files = [folder / f"{name}_direct.fem" for name in ("fmod_cplx", "farg_cplx", "fmod_real")]
    logarithm, phase, steady = (np.array(file.read_text().strip("[]\n").split(), float) for file in files)
    data = fd.io.read_toast(qm, *files[:2], frequency_mhz=100)
    np.testing.assert_allclose(data.values[0].T.ravel(), np.exp(logarithm + 1j * phase))
    np.testing.assert_array_equal(data.probe.detectors, np.loadtxt(qm, skiprows=38, max_rows=32))
    continuous = fd.io.read_toast(qm, files[2], frequency_mhz=0)
    np.testing.assert_allclose(continuous.values[0].T.ravel(), np.exp(steady))


def test_values_follow_the_order_of_the_links(tmp_path):
    probe = "Dimension 2\nSourceList 3\n0 0 POINT\n5 0\n7 0\nMeasurementList 3\n0 9\n5 9\n9 9\n"
    (tmp_path / "a.qm").write_text(probe + "LinkList\n2: 2\n0\n0:\n1:1\n")
    (tmp_path / "a.fem").write_text("[-1 -2 -3]")
    files, nan = (tmp_path / "a.qm", tmp_path / "a.fem"), np.nan
    with pytest.warns(UserWarning, match="order of the values is in doubt"):
        data = fd.io.read_toast(*files, frequency_mhz=0)
    for order, first in (("listed", [-2, nan, -1]), ("ascending", [-1, nan, -2])):
        settled = fd.io.read_toast(*files, frequency_mhz=0, link_order=order)
        np.testing.assert_allclose(settled.values[0, :, 0], np.exp(first))
    np.testing.assert_allclose(data.values[0].T, np.exp([[-2, nan, -1], [nan, nan, nan], [nan, -3, nan]]))


@pytest.mark.parametrize(("ndim", "rest"), [(2, "0"), (2, "7.5"), (2, "0 -1"), (3, "0 0 -1"), (3, "0 0 1 POINT")])
def test_a_normal_or_a_spare_z_after_a_position_is_passed_over(tmp_path, ndim, rest):
    source, detector = (f"{x} 4{' 1' * (ndim - 2)} {rest}" for x in (0, 25))
    text = f"QM file\nDimension {ndim}\nSourceList 1\n{source}\nMeasurementList 1\n{detector}\nLinkList\n1: 0"
    (tmp_path / "a.qm").write_text(text)
    (tmp_path / "a.fem").write_text("[-5]")
    probe = fd.io.read_toast(tmp_path / "a.qm", tmp_path / "a.fem", frequency_mhz=0).probe
    assert probe.detectors.tolist() == [[25, 4, 1][:ndim]]


def test_a_unit_in_the_heading_of_the_phases_is_applied(text_files, scan):
    text_files.with_suffix(".farg").write_text("phase (deg)\n" + scan.lines(-np.degrees(scan.lag)))
    scan.assert_read(read(text_files))


def test_modulated_light_without_its_phase_is_refused(text_files):
    with pytest.raises(fd.InputError, match="needs its phase"):
        fd.io.read_toast(f"{text_files}.qm", f"{text_files}.fmod", frequency_mhz=100)


@pytest.mark.parametrize(
    ("ending", "old", "new", "cause"),
    [
        (".qm", "SourceList 2", "SourceList 99999999999999", "declares 99999999999999 optodes, but 2 follow"),
        (".qm", "3: 0 1 2", "3: 1 2 3", "out of 0 to 2"),
        (".qm", "3: 0 1 2", "2: 0 1", "has 6 values, but .* has 4 links"),
        (".qm", "Dimension 3", "Dimension 2", "needs 2 coordinates"),
        (".qm", "LinkList", "", "lacks the line LinkList"),
        (".fmod", "]", "", "truncated"),
    ],
)
def test_a_wrong_file_names_the_cause(text_files, ending, old, new, cause):
    file = text_files.with_suffix(ending)
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(fd.InputError, match=cause):
        read(text_files)


@pytest.mark.parametrize("links", ["0:2:0 1\n0:", "0: 2: 0 1 0:", "0:\n2:0\n1\n0:"])
def test_a_source_without_links_needs_no_line_of_its_own(tmp_path, links):
    optodes = "SourceList 3\n25 0\n0 -25\n9 9\nMeasurementList 2\n0 25\n-25 0\n"
    (tmp_path / "a.qm").write_text(f"QM file\nDimension 2\n{optodes}LinkList\n{links}\n")
    (tmp_path / "a.fem").write_text("[-5 -6]")
    values = fd.io.read_toast(tmp_path / "a.qm", tmp_path / "a.fem", frequency_mhz=0).values[0]
    np.testing.assert_allclose(np.log(values.real), [[np.nan, -5, np.nan], [np.nan, -6, np.nan]])
