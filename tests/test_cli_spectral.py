"""Several wavelengths, chromophores and curves on the command line."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastdot as fd
from fastdot.case import read_case
from fastdot.cli import main

GRID = "[grid]\nshape = [30, 18]\nspacing = 2\n"
PROBE = """\
[probe]
sources = { first = [6, 0], last = [54, 0], count = 8 }
detectors = { first = [6, 36], last = [54, 36], count = 8 }
"""
DISC = '[[inclusion]]\nshape = "disc"\ncentre = [36, 18]\nradius = 6\n'
BLOOD = f"""\
{GRID}[medium]
mua = {{ hbo = 15, hbr = 5, water = 0.4, ink = 0.1 }}
musp = {{ 690 = 1.2, "830.5" = 1.0 }}
[[spectrum]]
name = "Ink"
mua = "ink.txt"
{DISC}mua = {{ hbo = 30, hbr = 20, water = 0.4, ink = 0.1 }}
{PROBE}frequencies_mhz = 100
wavelengths_nm = [690, 830.5]
[noise]
level = 0.003
"""
PLAIN = f"{GRID}[medium]\nmua = 0.01\nmusp = 1\n"
TIMES = np.arange(100) * 0.05


@pytest.fixture
def fastdot(tmp_path, monkeypatch, capsys):
    """Run a command line beside case.toml with this text, and give its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    Path("ink.txt").write_text("nm;mua\n650;0,02\n1000;0,01\n")

    def run(line, case=BLOOD):
        Path("case.toml").write_text(case, "utf-8")
        return main(line.split()), *capsys.readouterr()

    return run


def test_simulated_blood_comes_back_with_pictures_and_intervals(fastdot):
    assert fastdot("simulate case.toml --out scan")[0] == 0
    ink = {"ink": ([650, 1000], [0.02, 0.01])}
    mua = fd.absorption(690, hbo=15, hbr=5, water=0.4, ink=0.1, spectra=ink)
    data = fd.load("scan/data-690nm.npz")
    plain = fd.simulate(fd.Medium(fd.Grid((30, 18), 2), mua, 1.2), data.probe)
    assert data.values[0, 0, 0] == pytest.approx(plain.values[0, 0, 0], rel=0.03)

    status, out, _ = fastdot("invert scan/invert.toml --out found")
    assert status == 0 and out.startswith("Success") and "water = 0.4, ink = 0.1" in out
    assert "Total haemoglobin 20 uM\n  Saturation 0.75\n" in out
    for words, truth in (("Total haemoglobin", 50), ("Saturation", 0.6)):
        value, low, high = map(float, re.search(rf"{words} ([\d.]+) ?u?M? \(95%: (\S+) to (\S+)\)", out).groups())
        assert value == pytest.approx(truth, rel=0.08) and low < truth < high
    assert {"image.png", "hbt.vtk", "saturation.vtk", "fit-690nm.png"} <= {p.name for p in Path("found").iterdir()}
    assert np.array_equal(*(fd.load(f"found/result-{nm}nm.npz").inclusion for nm in (690, 830.5)))

    one = Path("scan/invert.toml").read_text().replace("[data]", "[data]\nwavelength = 690")
    Path("scan/one.toml").write_text(one)
    assert fastdot("invert scan/one.toml --out found")[0] == 0
    assert not [p for p in Path("found").iterdir() if re.search("nm|hb|saturation", p.name)]
    assert fastdot("background scan/invert.toml")[1].count(" nm: Background") == 2


def test_sensitivity_takes_the_first_wavelength(fastdot):
    status, out, _ = fastdot("sensitivity case.toml --out seen")
    assert status == 0 and "Wavelength: 690 nm" in out


@pytest.mark.parametrize(
    ("key", "found"), [("", [690, 830]), ('wavelength = "all"', [690, 830]), ("wavelength = [830]", [830])]
)
def test_a_files_wavelengths_are_all_taken_unless_some_are_named(fastdot, key, found):
    probe = fd.Probe([(0, 0, 0)], [(20, 0, 0), (30, 0, 0)], 0)
    fd.io.write_snirf("scan.snirf", {nm: fd.Measurements(probe, np.full((1, 2, 1), nm)) for nm in (690, 830)})
    Path("case.toml").write_text(f'{PLAIN}[data]\nfile = "scan.snirf"\n{key}\n[reference]\nfile = "scan.snirf"')
    cases = read_case("case.toml").runs
    assert [(case.data.values.flat[0], case.reference.values.flat[0]) for case in cases.values()] == [
        (nm, nm) for nm in found
    ]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"830.5" = 1.0', "785 = 1.0", "[medium]: musp has no value for 830.5 nm"),
        ('"830.5" = 1.0', "830.5 = 1.0", "musp 830 must be a number"),
        ("wavelengths_nm = [690, 830.5]", "", "wavelengths_nm under [probe]"),
        ("[690, 830.5]", "[690, 690]", "690 nm is given twice"),
        ("[690, 830.5]", "[]", "one or more positive"),
        ("hbo = 15", "oxy = 15", "oxy is no known chromophore"),
        ("hbr = 5, water = 0.4", "hbr = 5, water = 40", "not in %"),
        ('"Ink"', '"hbt"', "another meaning"),
        ('"ink.txt"', "{ 700 = 0.1, 900 = 0.1 }", "690 nm is outside the spectrum of ink"),
        ("frequencies_mhz = 100", "times_ns = [1, 2]", "[noise] is for frequencies"),
        ("frequencies_mhz = 100", "frequencies_mhz = 100\ntimes_ns = [1, 2]", "keep one"),
        ("frequencies_mhz = 100", "", "needs the key frequencies_mhz"),
    ],
)
def test_a_mistake_in_a_simulation_is_named(fastdot, old, new, cause):
    status, _, err = fastdot("simulate case.toml --out scan", BLOOD.replace(old, new))
    assert status == 2 and cause in err and not Path("scan").exists()


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ('file = { 830 = "a.npz", 832 = "a.npz" }', "cannot tell hbo, hbr apart"),
        ('file = { 532 = "a.npz", 830 = "a.npz" }', "solve_for = []"),
        ('file = { 690 = "a.npz", 830 = "b.npz" }', "at 830 nm"),
        ('file = { 690 = "a.npz", 830 = "a.npz" }\n[unmix]\nsolve_for = ["hbo", "hbr", "water"]', "too few"),
        ('file = { 690 = "a.npz", 830 = "a.npz" }\n[unmix]\nknown = { fat = 0.2 }', "fat is no known"),
        (
            'file = { 690 = "a.npz", 830 = "a.npz" }\n[reference]\nfile = "a.npz"\nwavelength = 690',
            "has one wavelength",
        ),
        ('file = "a.npz"\nwavelength = "all"', "names none"),
        ('file = "a.npz"\nwavelength = [690, 830]', "names no wavelength"),
        ('file = { 690 = "a.npz", 830 = "a.npz" }\n[reference]\nfile = "a.npz"', "[reference]: a.npz names no"),
        ('file = "a.npz"\ndrift = 0.02', "drift has no use"),
    ],
)
def test_a_mistake_in_an_inversion_is_named_before_the_work(fastdot, tables, cause):
    fd.Measurements(fd.Probe([(10, 0)], [(10, 36)], 0), np.ones((1, 1, 1))).save("a.npz")
    status, _, err = fastdot("invert case.toml --out found", f"{PLAIN}[data]\n{tables}")
    assert status == 2 and cause in err and not Path("found").exists()


def test_simulated_curves_are_inspected_and_inverted(fastdot):
    case = f"{PLAIN}{DISC}mua = 0.02\n{PROBE}times_ns = {{ first = 0, last = 8, count = 400 }}"
    assert fastdot("simulate case.toml --out scan", case)[0] == 0
    assert fd.load("scan/data.npz").counts.shape == (400, 8, 8)
    assert "# Curves: 64 of 64 pairs" in fastdot("inspect scan/data.npz")[1]
    assert fastdot("invert scan/invert.toml --out found")[0] == 0
    assert fd.load("found/result.npz").pieces()[0].centroid == pytest.approx((36, 18), abs=1)


def pulse(centre):
    return np.round(1e5 * np.exp(-0.5 * ((TIMES - centre) / 0.15) ** 2)) + 20


def write_table(name, curves):
    rows = [
        f"0,0,{x},0,{nm},{t:g},{n:g}" for (nm, x), counts in curves.items() for t, n in zip(TIMES, counts, strict=True)
    ]
    Path(name).write_text("\n".join(["source_x,source_y,detector_x,detector_y,wavelength,time_ns,counts", *rows]))


@pytest.mark.filterwarnings("error")
def test_a_table_of_curves_takes_a_response_frequencies_and_a_drift(fastdot):
    write_table("scan.csv", {(nm, x): pulse(1 + nm / 1000 + x / 50) for nm in (690, 830) for x in (20, 30)})
    write_table("irf.csv", {(nm, 0): pulse(1) for nm in (690, 830)})
    keys = 'file = "scan.csv"\nresponse = "irf.csv"\nfrequencies_mhz = 200\ndrift = 0.1'
    Path("case.toml").write_text(f'{PLAIN}[data]\n{keys}\n[reference]\nfile = "scan.csv"')
    for nm, case in read_case("case.toml").runs.items():
        delays = nm / 1000 + np.array([20, 30]) / 50
        for scan in (case.data, case.reference):
            np.testing.assert_allclose(scan.values.ravel(), np.exp(-0.4j * np.pi * delays), atol=2e-3)
            np.testing.assert_allclose(scan.sigma, 0.1, rtol=0.01)
    status, out, _ = fastdot("inspect scan.csv")
    assert status == 0 and "curves format" in out and "690, 830 nm" in out and 'wavelength = "all"' in out


def test_snirfs_gates_take_a_kind_frequencies_and_a_drift(fastdot):
    with h5py.File("gates.snirf", "w") as file:
        nirs, ones = file.create_group("nirs"), np.ones(len(TIMES), int)
        nirs.update(
            {"metaDataTags/LengthUnit": "mm", "metaDataTags/TimeUnit": "ns", "data1/dataTimeSeries": [pulse(2)]}
        )
        probe = {"wavelengths": [830], "sourcePos3D": [[0, 0, 0]], "detectorPos3D": [[20, 0, 0]], "timeDelays": TIMES}
        nirs.create_group("probe").update(probe)
        lists = dict.fromkeys(["sourceIndex", "detectorIndex", "wavelengthIndex"], ones)
        nirs.create_group("data1/measurementLists").update(
            lists | {"dataType": 201 * ones, "dataTypeIndex": ones.cumsum()}
        )
    case = f'{PLAIN}[data]\nfile = "gates.snirf"\nfrequencies_mhz = [100]\n'
    for keys, share in (('kind = "gated"', 0.015), ("drift = 0.05", 0.05)):
        Path("case.toml").write_text(case + keys)
        data = read_case("case.toml").first.data
        assert np.angle(data.values.item()) == pytest.approx(-0.4 * np.pi, abs=1e-3)
        assert data.sigma / abs(data.values) == pytest.approx(share, rel=0.02)
    assert "of the kind 'moments'" in fastdot("invert case.toml --out found", case + 'kind = "moments"')[2]
    assert "# Curves: 1 of 1 pairs" in fastdot("inspect gates.snirf")[1]
