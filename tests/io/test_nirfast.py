import numpy as np
import pytest

import fastdot as fd

pytestmark = pytest.mark.filterwarnings("error")


def read(stem, **options):
    return fd.io.read_nirfast(f"{stem}.paa", stem, **{"frequency_mhz": 100} | options)


def edit(stem, ending, old, new):
    file = stem.with_suffix(ending)
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("name", "mesh"),
    [
        ("ring_phantom/homog.paa", "ring_phantom/circle_spec"),
        ("ring_phantom/anom.paa", "ring_phantom/circle_spec"),
        ("nirfast_formats/spectral_forward_data.paa", "nirfast_formats/circle2000_86_stnd"),
    ],
)
def test_spectral_files_give_their_own_numbers(public_data, name, mesh):
    table = np.loadtxt(public_data / name, skiprows=1)
    source, detector = table[:, :2].T.astype(int) - 1
    listed = fd.io.wavelengths(public_data / name)
    assert len(listed) == 6 and listed[0] == 661
    for band, nm in enumerate(listed):
        data = fd.io.read_nirfast(public_data / name, public_data / mesh, frequency_mhz=100, wavelength=nm)
        expected = table[:, 3 + 3 * band] * np.exp(-1j * np.radians(table[:, 4 + 3 * band]))
        np.testing.assert_allclose(data.values[0, detector, source], expected)
        assert np.isnan(data.values[0].diagonal()).all()


def test_the_layout_of_2010_gives_the_same_scan_as_todays(public_data):
    old, new = (
        fd.io.read_nirfast(folder / "homog.paa", folder / "circle_spec", frequency_mhz=100, wavelength=785)
        for folder in (public_data / "nirfast_formats/legacy_2010", public_data / "ring_phantom")
    )
    np.testing.assert_array_equal(old.values, new.values)
    assert old.probe.sources[0].tolist() == [39.5898, -7.87494]


@pytest.mark.parametrize(("mesh", "ndim"), [("circle2000_86_stnd", 2), ("rect_stnd", 2), ("cylinder_stnd", 3)])
def test_standard_meshes_give_their_own_optodes_and_links(public_data, tmp_path, mesh, ndim):
    stem = public_data / "nirfast_formats" / mesh
    links = np.loadtxt(f"{stem}.link", skiprows=1, dtype=int)
    amplitude = np.arange(1.0, len(links) + 1)
    np.savetxt(tmp_path / "steady.paa", amplitude)
    data = fd.io.read_nirfast(tmp_path / "steady.paa", stem, frequency_mhz=0)
    np.testing.assert_array_equal(data.values[0, links[:, 1] - 1, links[:, 0] - 1], amplitude)
    for ending, optodes in (("source", data.probe.sources), ("meas", data.probe.detectors)):
        np.testing.assert_array_equal(optodes, np.loadtxt(f"{stem}.{ending}", skiprows=2)[:, 1 : 1 + ndim])


def test_fluorescence_is_refused_by_name(public_data):
    folder = public_data / "nirfast_formats"
    with pytest.raises(fd.InputError, match="holds fluorescence"):
        fd.io.read_nirfast(folder / "fluor_Mouse_head_data.paa", folder / "rect_stnd", frequency_mhz=0)


@pytest.mark.parametrize("wavelength", [None, 700])
def test_an_unnamed_or_absent_wavelength_lists_those_there_are(public_data, wavelength):
    folder = public_data / "ring_phantom"
    with pytest.raises(fd.InputError, match="661, 761, 785, 808, 826, 849 nm"):
        fd.io.read_nirfast(folder / "anom.paa", folder / "circle_spec", frequency_mhz=100, wavelength=wavelength)


def test_a_pair_that_the_data_mark_inactive_is_nan(text_files):
    edit(text_files, ".paa", "\n2 1 1", "\n2 1 0")
    assert np.argwhere(np.isnan(read(text_files).values)).tolist() == [[0, 0, 1]]


def test_links_are_optional_and_drop_no_data_without_a_word(text_files, scan):
    edit(text_files, ".link", "\n2 1 1", "\n2 1 0")
    with pytest.warns(UserWarning, match="marks 1 active pairs"):
        assert np.argwhere(np.isnan(read(text_files).values)).tolist() == [[0, 0, 1]]
    edit(text_files, ".link", "\n2 1 0", "")
    with pytest.warns(UserWarning, match="lacks 1 pairs"):
        scan.assert_read(read(text_files))
    text_files.with_suffix(".link").unlink()
    scan.assert_read(read(text_files))


def test_the_heading_of_five_columns_may_stand_over_amplitudes_alone(text_files, scan):
    rows = scan.lines(scan.source + 1, scan.detector + 1, 1, scan.amplitude)
    text_files.with_suffix(".paa").write_text("source det active amplitude phase\n" + rows)
    np.testing.assert_allclose(read(text_files, frequency_mhz=0).values, abs(scan.values))


def test_headings_count_in_comments_too_and_their_units_are_applied(text_files, scan):
    text_files.with_suffix(".paa").write_text("% phase (rad) amplitude\n" + scan.lines(scan.lag, scan.amplitude))
    rows = scan.lines([1, 2, 3], *scan.detectors.T / 10)
    text_files.with_suffix(".meas").write_text("fixed\n# num x_cm y_cm z_cm\n" + rows)
    text_files.with_suffix(".link").write_text("det src\n" + scan.lines(scan.detector + 1, scan.source + 1))
    scan.assert_read(read(text_files))


def test_a_row_of_units_is_applied(text_files, scan):
    text_files.with_suffix(".paa").write_text("amplitude phase\n- (rad)\n" + scan.lines(scan.amplitude, scan.lag))
    scan.assert_read(read(text_files))
    edit(text_files, ".link", "active\n", "active\n- - -\n")
    scan.assert_read(read(text_files))


def test_a_row_that_is_commented_out_or_has_half_a_value_is_named(text_files):
    edit(text_files, ".paa", "\n1 2 1", "\n#1 2 1")
    with pytest.warns(UserWarning, match="line 3: what looks like data"):
        assert np.isnan(read(text_files).values).sum() == 1
    text_files.with_suffix(".paa").write_text("1 1 1 0.5 NaN\n1 3 1 0.1 40\n")
    with pytest.warns(UserWarning, match="1 pairs have only an amplitude"):
        read(text_files)


def test_optodes_that_are_not_fixed_act_where_nirfast_moves_them(public_data):
    folder, grid = public_data / "ring_phantom", fd.Grid((84, 84), 1.0, -42)
    probe = fd.io.read_nirfast(folder / "anom.paa", folder / "circle_spec", frequency_mhz=100, wavelength=808).probe
    medium = fd.Medium(grid, 0.006, 0.85, region=np.hypot(*grid.centres()) - 41)
    outward = probe.sources / np.linalg.norm(probe.sources, axis=1, keepdims=True)
    moved = fd.Probe(outward * (41 - 1 / 0.85), probe.detectors, 100)
    np.testing.assert_allclose(fd.simulate(medium, probe).values, fd.simulate(medium, moved).values, rtol=5e-3)


def test_each_wavelength_has_its_own_flags(text_files):
    text_files.with_suffix(".paa").write_text("source det w700 w800\n1 1 1 5 0 1 6 0\n1 2 1 3 0 1 4 0\n")
    text_files.with_suffix(".link").write_text("source detector active\n1 1 1 0\n1 2 1 1\n")
    with pytest.warns(UserWarning, match="as inactive"):
        found = [read(text_files, wavelength=nm, frequency_mhz=0).values[0, :2, 0] for nm in (700, 800)]
    np.testing.assert_array_equal(found, [[5, 3], [np.nan, 4]])


@pytest.mark.parametrize("order", [[661, 849], [849, 785, 661]])
def test_the_links_flags_follow_the_meshs_wavelengths_whichever_the_data_have(text_files, order):
    heading, cells = " ".join(f"w{nm}" for nm in order), " 1 5 0" * len(order)
    text_files.with_suffix(".paa").write_text(f"source det {heading}\n1 1{cells}\n1 2{cells}\n")
    text_files.with_suffix(".link").write_text("source detector active\n1 1 1 1 1\n1 2 0 1 1\n")

    def second_pair():
        return [read(text_files, wavelength=nm, frequency_mhz=0).values[0, 1, 0] for nm in (661, 849)]

    assert second_pair() == [5, 5]  # with no list of the mesh's wavelengths, the data's own flags decide
    text_files.with_suffix(".excoef").write_text("HbO\ndeoxyHb\n661 0.07 0.7\n785 0.17 0.2\n849 0.24 0.18\n")
    with pytest.warns(UserWarning, match="as inactive"):
        np.testing.assert_array_equal(second_pair(), [np.nan, 5])


@pytest.mark.parametrize("amplitudes", ["1\n2\n3\n4\n", "1\n9\n2\n3\n4\n9\n"])
def test_a_zero_in_the_links_of_2010_leaves_a_pair_out(text_files, amplitudes):
    text_files.with_suffix(".link").write_text("3 0 1\n1 2 0\n")
    text_files.with_suffix(".paa").write_text(amplitudes)
    np.testing.assert_array_equal(read(text_files, frequency_mhz=0).values[0].T, [[2, np.nan, 1], [3, 4, np.nan]])


def test_named_columns_may_come_in_any_order(text_files, scan):
    rows = scan.lines(np.degrees(scan.lag), scan.detector + 1, 7, scan.amplitude, scan.source + 1)
    text_files.with_suffix(".paa").write_text("phase detector gain amplitude source\n" + rows)
    scan.assert_read(read(text_files))
    assert fd.io.wavelengths(f"{text_files}.paa") == []


@pytest.mark.parametrize(
    ("ending", "old", "new", "cause"),
    [
        (".paa", "\n1 2 1", "\n1 1 1", "line 3: it repeats the pair of line 2"),
        (".paa", "\n1 1 1", "\n0 1 1", "counted from 1"),
        (".paa", "\n1 2 1 ", "\n1 2 1 -", "line 3: the amplitude is negative"),
        (".paa", "\n1 1 1 ", "\n1 1 1 x", "line 2: 'x0.* is not a finite number"),
        (".link", "2 3 1\n", "", "line 7: its pair is not in"),
        (".link", "2 3 1\n", "2 3 1\n2 4 1\n", "6 rows of data, but .* 7 links"),
        (".paa", "\n1 2 1", "\n#REF! 2 1", "line 3: '#REF!' is not"),
        (".paa", "amplitude", "log_amplitude", "logarithms"),
        (".source", "fixed", "distributed\nfixed", "all its sources at once"),
        (".meas", "3 45 -1 2\n", "", "detector 3, which is not among the mesh's 2"),
    ],
)
def test_files_that_do_not_fit_together_name_the_cause(text_files, ending, old, new, cause):
    edit(text_files, ending, old, new)
    with pytest.raises(fd.InputError, match=cause):
        read(text_files)


@pytest.mark.parametrize(("frequency", "cause"), [(1e8, "Is it in Hz"), (0, "frequency_mhz is 0")])
def test_a_frequency_that_cannot_be_right_is_refused(text_files, frequency, cause):
    with pytest.raises(fd.InputError, match=cause):
        read(text_files, frequency_mhz=frequency)


def test_a_phase_that_is_not_a_lag_is_a_warning(text_files, scan):
    text_files.with_suffix(".paa").write_text(scan.lines(scan.amplitude, -np.degrees(scan.lag)))
    with pytest.warns(UserWarning, match="wrong sign"):
        read(text_files)
