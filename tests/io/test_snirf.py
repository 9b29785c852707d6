import contextlib

import h5py
import numpy as np
import pytest

import fastdot as fd

pytestmark = pytest.mark.filterwarnings("error")

SERIES = "data1/dataTimeSeries"


@pytest.mark.parametrize("name", ["Simple_Probe", "neuro_run01"])
def test_the_formats_own_samples_give_their_means(public_data, name):
    path = public_data / "snirf" / f"{name}.snirf"
    data = fd.io.read_snirf(path, wavelength=830)
    expected = np.full(data.probe.shape, np.nan)
    with h5py.File(path) as file:
        for number, samples in enumerate(file[f"nirs/{SERIES}"][()].T, 1):
            channel = {key: value[()] for key, value in file[f"nirs/data1/measurementList{number}"].items()}
            if channel["wavelengthIndex"] == 2:
                expected[0, channel["detectorIndex"] - 1, channel["sourceIndex"] - 1] = samples.mean()
        np.testing.assert_array_equal(data.probe.sources, 10 * file["nirs/probe/sourcePos2D"][()])
    np.testing.assert_allclose(data.values, expected)
    assert data.probe.frequencies_mhz.tolist() == [0]
    assert fd.io.wavelengths(path) == [690, 830]
    with pytest.raises(fd.InputError, match="690, 830 nm"):
        fd.io.read_snirf(path)


def test_the_sample_without_data_is_refused_for_that(public_data):
    with pytest.raises(fd.InputError, match="holds no data"):
        fd.io.read_snirf(public_data / "snirf/minimum_example.snirf")


def in_an_array(value):
    return np.array([value], "S" if isinstance(value, str) else float)


@pytest.mark.parametrize(
    ("changes", "style"),
    [
        ({}, {}),
        ({}, {"root": "nirs1"}),
        ({}, {"lists": True}),
        ({}, {"store": in_an_array}),
        ({"dataTypeIndex": [0] * 12}, {}),
        ({"dataTypeIndex": None, "dataUnit": None}, {"lists": True}),
        ({"dataTypeIndex": [2] * 12, "probe/frequencies": [50, 100]}, {}),
        ({"probe/frequencies": 1e8, "metaDataTags/FrequencyUnit": "Hz"}, {}),
        ({"probe/frequencies": [[0.1]], "metaDataTags/FrequencyUnit": "GHz"}, {}),
        ({"probe/sourcePos2D": np.ones((2, 2)), "probe/detectorPos2D": np.ones((3, 2))}, {}),
    ],
)
def test_every_instruments_way_of_writing_gives_the_same_scan(snirf_file, scan, changes, style):
    scan.assert_read(fd.io.read_snirf(snirf_file(changes, **style)))


@pytest.mark.parametrize(("unit", "mm"), [("m", 1e3), ("cm", 10), ("um", 1e-3), ("μm", 1e-3), ("Meters", 1e3)])
def test_lengths_come_back_in_mm(snirf_file, scan, unit, mm):
    positions = {"probe/sourcePos3D": scan.sources / mm, "probe/detectorPos3D": scan.detectors / mm}
    scan.assert_read(fd.io.read_snirf(snirf_file(positions | {"metaDataTags/LengthUnit": unit})))


def test_metres_labelled_as_mm_are_a_warning_that_an_option_settles(snirf_file, scan):
    path = snirf_file({"probe/sourcePos3D": scan.sources / 1e3, "probe/detectorPos3D": scan.detectors / 1e3})
    with pytest.warns(UserWarning, match="cm or m"):
        fd.io.read_snirf(path, phase_sign="negative")
    scan.assert_read(fd.io.read_snirf(path, length_unit="m"))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("turns", [0, 1])
@pytest.mark.parametrize(("unit", "scale"), [("rad", 1), ("deg", 180 / np.pi), ("", 1), ("", 180 / np.pi)])
def test_either_unit_and_sign_of_phase_is_told_from_the_data(snirf_file, scan, sign, turns, unit, scale):
    phase = (sign * scan.lag) % (2 * np.pi) if turns else sign * scan.lag
    changes = {SERIES: [np.r_[scan.amplitude, phase * scale]], "dataUnit": [""] * 6 + [unit] * 6}
    scan.assert_read(fd.io.read_snirf(snirf_file(changes, lists=True)))


def test_a_sign_that_cannot_be_told_is_a_warning_that_an_option_settles(snirf_file, scan):
    path = snirf_file({SERIES: [np.r_[scan.amplitude, [0.5] * 6]]})
    with pytest.warns(UserWarning, match="taken as lags.*phase_sign"):
        np.testing.assert_allclose(np.angle(fd.io.read_snirf(path).values), -0.5)
    np.testing.assert_allclose(np.angle(fd.io.read_snirf(path, phase_sign="negative").values), 0.5)


def test_the_mean_over_time_passes_over_gaps_and_wraps(snirf_file, scan):
    first, second = np.r_[0.5 * scan.amplitude, 0.2 - scan.lag], np.r_[1.5 * scan.amplitude, -0.2 - scan.lag]
    second[6:] += 2 * np.pi
    scan.assert_read(fd.io.read_snirf(snirf_file({SERIES: [first, first * np.nan, second]})))


def test_an_offset_is_added_and_a_transposed_series_is_turned(snirf_file, scan):
    changes = {SERIES: np.zeros((12, 3)), "data1/dataOffset": np.r_[scan.amplitude, -scan.lag]}
    scan.assert_read(fd.io.read_snirf(snirf_file(changes)))


def test_steady_light_beside_modulated_light_is_0_mhz(snirf_file, scan):
    changes = {
        SERIES: [np.r_[scan.amplitude, -scan.lag, 7.0, 9.0]],
        "sourceIndex": np.r_[scan.source, scan.source, 1, 0] + 1,
        "detectorIndex": np.r_[scan.detector, scan.detector, 2, 0] + 1,
        "dataType": [101] * 6 + [102] * 6 + [1, 99999],
    }
    data = fd.io.read_snirf(snirf_file(changes | dict.fromkeys(["dataUnit", "wavelengthIndex", "dataTypeIndex"])))
    assert data.probe.frequencies_mhz.tolist() == [0, 100]
    np.testing.assert_array_equal(data.values[0], [[np.nan, np.nan], [np.nan, np.nan], [np.nan, 7]])
    np.testing.assert_allclose(data.values[1], scan.values[0])


@pytest.mark.parametrize(
    ("original", "copy", "option"), [("nirs1", "nirs2", "run"), ("nirs1/data1", "nirs1/data2", "block")]
)
def test_one_of_several_scans_must_be_named(snirf_file, scan, original, copy, option):
    path = snirf_file(root="nirs1", lists=True)
    with h5py.File(path, "r+") as file:
        file.copy(original, copy)
        file[f"nirs1/{SERIES}"][...] = 1
    with pytest.raises(fd.InputError, match=f"by number as {option}"):
        fd.io.read_snirf(path)
    scan.assert_read(fd.io.read_snirf(path, **{option: 2}))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dataType": [99999] * 12, "dataTypeLabel": ["HbO", "HbR"] * 6}, "haemoglobin.*HbO, HbR, not light"),
        ({"dataType": [1] * 12, "dataTypeLabel": ["dOD"] * 12}, "processed"),
        ({"dataType": [151] * 12}, "fluorescence"),
        ({"dataType": [401] * 12}, "diffuse correlation"),
        ({"dataType": [101] * 6 + [401] * 6}, "lack a phase"),
        ({"dataUnit": ["dB"] * 6 + ["rad"] * 6}, "dB"),
        ({"metaDataTags/LengthUnit": None}, "no LengthUnit"),
        ({"metaDataTags/FrequencyUnit": "Hz"}, "100 Hz.*frequency_unit"),
        ({"probe/frequencies": [1e8]}, "Is it in Hz"),
        ({"probe/frequencies": [50, 100], "dataTypeIndex": None}, "does not say which"),
        ({"probe/frequencies": [0]}, "modulation frequency is 0"),
        ({"probe/sourcePos3D": [[0, 0, 0], [np.nan] * 3]}, "must be finite"),
        ({"probe/sourcePos3D": None}, "no optode positions"),
        ({"probe/useLocalIndex": 1}, "within modules"),
        ({"sourceIndex": [0, 0, 0, 1, 1, 1] * 2}, "sourceIndex is 0"),
        ({"sourceIndex": [1.5] * 12}, "1.5, which is no index"),
        ({SERIES: np.ones((3, 11))}, "describes 12 channels"),
        ({SERIES: np.full((3, 12), np.nan)}, "nothing was measured"),
        ({SERIES: h5py.ExternalLink("other.snirf", "series")}, "another file"),
    ],
)
def test_what_cannot_be_read_as_light_is_refused_with_its_cause(snirf_file, changes, cause):
    with pytest.raises(fd.InputError, match=cause):
        fd.io.read_snirf(snirf_file(changes, lists=True))


def test_a_written_file_holds_what_the_specification_asks(scan, tmp_path):
    probe = fd.Probe(scan.sources, scan.detectors, [100, 0])
    values = np.concatenate([scan.values, np.abs(scan.values)])
    fd.io.write_snirf(tmp_path / "a.snirf", fd.Measurements(probe, values), wavelength=785)
    with h5py.File(tmp_path / "a.snirf") as file:
        assert file["formatVersion"][()] == b"1.1"
        assert file["nirs/probe/wavelengths"][()].tolist() == [785]
        channels = [file[f"nirs/data1/measurementList{number}"] for number in range(1, 19)]
        assert [channel["dataType"][()] for channel in channels] == [101] * 6 + [102] * 6 + [1] * 6
        assert [channel["detectorIndex"][()] for channel in channels] == [1, 2, 3] * 6
        np.testing.assert_allclose(file[f"nirs/{SERIES}"], [np.r_[scan.amplitude, -scan.lag, scan.amplitude]])


def large_scan(sources, detectors):
    rng = np.random.default_rng(0)
    probe = fd.Probe(rng.uniform(0, 50, (sources, 3)), rng.uniform(0, 50, (detectors, 3)), 100)
    return fd.Measurements(probe, np.exp(rng.normal(size=probe.shape) + 3j * rng.random(probe.shape)))


def test_thousands_of_channels_are_written_as_version_1_1_has_them(tmp_path):
    fd.io.write_snirf(tmp_path / "a.snirf", large_scan(33, 32))
    with h5py.File(tmp_path / "a.snirf") as file:
        last = {name: value[()] for name, value in file["nirs/data1/measurementList2112"].items()}
        assert file["formatVersion"][()] == b"1.1" and "measurementLists" not in file["nirs/data1"]
    assert (last["sourceIndex"], last["detectorIndex"], last["dataType"], last["dataUnit"]) == (33, 32, 102, b"rad")


def test_a_cameras_channels_are_written_as_lists_with_a_warning_and_read_back(tmp_path):
    data = large_scan(20, 900)
    with pytest.warns(UserWarning, match="36,000 channels.*measurementLists"):
        fd.io.write_snirf(tmp_path / "a.snirf", data)
    assert (tmp_path / "a.snirf").stat().st_size < 100 * 2 * data.values.size
    np.testing.assert_allclose(fd.io.read_snirf(tmp_path / "a.snirf").values, data.values)
    assert fd.io.wavelengths(tmp_path / "a.snirf") == []


@pytest.mark.parametrize("lists", [False, True])
def test_what_a_channel_says_of_its_laser_and_its_gain_is_named(snirf_file, scan, lists):
    scan.assert_read(fd.io.read_snirf(snirf_file({"wavelengthActual": [830.4] * 12, "sourcePower": [0] * 12})))
    with pytest.warns(UserWarning, match="830 nm have a wavelengthActual of 826 to 837 nm"):
        fd.io.read_snirf(snirf_file({"wavelengthActual": [826, 837] * 6}, lists=lists))
    with pytest.warns(UserWarning, match="detectorGain runs from 1 to 10"):
        scan.assert_read(fd.io.read_snirf(snirf_file({"detectorGain": [1, 10] * 6}, lists=lists)))


def noisy_samples(scan, count, seed):
    """Amplitudes that scatter by 3% and phases by 0.04 rad, each wrapped into another turn."""
    rng = np.random.default_rng(seed)
    phases = rng.normal(-scan.lag, 0.04, (count, 6)) + 2 * np.pi * rng.integers(0, 2, (count, 6))
    return np.hstack([scan.amplitude * rng.normal(1, 0.03, (count, 6)), phases])


def test_sigma_from_the_samples_is_the_rms_error_of_the_mean(snirf_file, scan):
    read = [
        fd.io.read_snirf(snirf_file({SERIES: noisy_samples(scan, 100, seed)}, lists=True), sigma=True, phase_unit="rad")
        for seed in range(30)
    ]
    np.testing.assert_allclose(np.mean([data.sigma for data in read], axis=0), 0.005 * abs(scan.values), rtol=0.04)
    errors = [abs(data.values - scan.values) / data.sigma for data in read]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.12)


def test_steady_channels_without_a_scatter_are_named_and_left_out(snirf_file):
    nan = np.nan
    samples = np.transpose([[1, 3, nan], [0.1, 0.1, 0.1], [nan, 5, nan], [0, 0, 0], [1, 2, 3], [2, 4, 6]])
    changes = {SERIES: np.hstack([samples, samples]), "dataType": [1] * 6 + [99999] * 6}
    with pytest.warns(UserWarning, match="2 values are NaN.*too few samples"):
        data = fd.io.read_snirf(snirf_file(changes, lists=True), sigma=True)
    np.testing.assert_allclose(data.values[0].T.ravel(), [2, nan, nan, 0, 2, 4])
    np.testing.assert_allclose(data.sigma[0].T.ravel()[[0, 4, 5]], [1, 3**-0.5, 2 * 3**-0.5])


@pytest.mark.parametrize(("count", "sigma", "cause"), [(1, True, "too few samples"), (9, 0.01, "must be True")])
def test_a_sigma_that_the_samples_cannot_give_is_refused(snirf_file, scan, count, sigma, cause):
    with pytest.raises(fd.InputError, match=cause):
        fd.io.read_snirf(snirf_file({SERIES: noisy_samples(scan, count, 0)}), sigma=sigma, phase_unit="rad")


def test_millimetres_labelled_as_cm_are_a_warning_that_names_them(snirf_file):
    with pytest.warns(UserWarning, match=r"121 to 451 mm apart, too long.*in mm\?"):
        fd.io.read_snirf(snirf_file({"metaDataTags/LengthUnit": "cm"}), phase_sign="negative")


def test_each_amplitude_is_brought_to_the_first_channels_unit(snirf_file, scan):
    samples = [np.r_[scan.amplitude * [1, 1, 1e3, 1e-3, 1, 1], -scan.lag]]
    units = ["mV", "millivolts", "µV", "V", "mV", ""] + ["rad"] * 6
    scan.assert_read(fd.io.read_snirf(snirf_file({SERIES: samples, "dataUnit": units})))
    with pytest.warns(UserWarning, match="in 'mV' and in 'W'"):
        fd.io.read_snirf(snirf_file({"dataUnit": ["mV"] * 5 + ["W"] + ["rad"] * 6}))


def test_raw_channels_of_another_kind_are_named(snirf_file):
    with pytest.warns(UserWarning, match="6 channels of time-domain data"):
        fd.io.read_snirf(snirf_file({"dataType": [1] * 6 + [301] * 6}))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_reads_while_it_is_open_in_h5py(snirf_file, scan, mode):
    with h5py.File(path := snirf_file(), mode):
        scan.assert_read(fd.io.read_snirf(path))


def test_an_unused_optode_needs_no_position(snirf_file, scan):
    data = fd.io.read_snirf(snirf_file({"probe/detectorPos3D": [*scan.detectors, [np.nan] * 3]}))
    np.testing.assert_allclose(data.values, np.insert(scan.values, 3, np.nan, axis=1))


def test_modulated_channels_at_0_mhz_do_not_vanish_behind_steady_ones(snirf_file):
    changes = dict.fromkeys(["dataUnit", "wavelengthIndex", "dataTypeIndex"]) | {"probe/frequencies": [0]}
    changes |= {SERIES: [[2, 1, 0]], "dataType": [1, 101, 102], "sourceIndex": [1] * 3, "detectorIndex": [1] * 3}
    with pytest.raises(fd.InputError, match="modulation frequency is 0"):
        fd.io.read_snirf(snirf_file(changes))


def test_a_full_disk_is_one_error_and_leaves_no_file(tmp_path):
    resource, data = pytest.importorskip("resource"), large_scan(8, 8)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(fd.InputError, match="cannot write"), contextlib.ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
        fd.io.write_snirf(tmp_path / "a.snirf", data)
    assert not list(tmp_path.iterdir())
