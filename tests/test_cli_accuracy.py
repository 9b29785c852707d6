"""The commands with an accuracy, and with optodes that have a width."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fastdot as fd
from fastdot.cli import main

SLAB = """\
[grid]
shape = [40, 15]
spacing = 2
[medium]
mua = 0.03
musp = 1.5
[probe]
sources = [[20, 0], [24, 0]]
detectors = [[40, 0], [50, 0], [60, 0]]
"""
STEADY, TIMED = "frequencies_mhz = [0, 100]\n", "times_ns = { first = 0.05, last = 3, count = 60 }\n"
WIDE, ACCURATE = "source_width = [1, 2]\ndetector_width = 1.5\n", "[simulate]\naccuracy = 0.02\n"
DISC = "[[inclusion]]\nshape = 'disc'\ncentre = [35, 8]\nradius = 5\nmua = 0.06\n"
WIDTHS = {"source_width": [1, 2], "detector_width": 1.5}
MEDIUM = fd.Medium(fd.Grid((40, 15), 2.0), 0.03, 1.5)
PROBE = fd.Probe([(20, 0), (24, 0)], [(40, 0), (50, 0), (60, 0)], [0, 100])


@pytest.fixture
def fastdot(tmp_path, monkeypatch, capsys):
    """Run a command line, on the slab with these further lines as case.toml. Gives the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(lines, command="simulate case.toml --out scan"):
        Path("case.toml").write_text(SLAB + lines)
        return main(command.split()), *capsys.readouterr()

    return run


def warnings_in(text):
    return re.findall("fastdot: warning: (.*)", text)


def test_a_case_is_simulated_to_its_accuracy_with_its_widths(fastdot):
    status, out, err = fastdot(STEADY + WIDE + ACCURATE)
    assert (status, warnings_in(err)) == (0, [])
    expected = fd.simulate(MEDIUM, replace(PROBE, **WIDTHS), accuracy=0.02)
    for data in (fd.load("scan/data.npz"), fd.io.read_table("scan/data.csv")):
        np.testing.assert_allclose(data.values, expected.values, rtol=1e-9)
        np.testing.assert_allclose(data.sigma, expected.sigma, rtol=1e-6)
        assert data.probe.source_width.tolist() == [1, 2] and data.probe.detector_width == 1.5
    assert "sources 1 to 2 mm, detectors 1.5 mm" in out
    worst = float(re.search(r"Accuracy: 2% was asked for; .* at most (\S+)%", out)[1])
    assert worst == pytest.approx(100 * np.max(expected.sigma / abs(expected.values)), rel=0.01)


def test_the_option_overrides_the_case(fastdot):
    status, out, _ = fastdot(STEADY + ACCURATE, "simulate case.toml --out scan --accuracy 0.005")
    assert status == 0 and "Accuracy: 0.5% was asked for" in out
    np.testing.assert_allclose(fd.load("scan/data.npz").values, fd.simulate(MEDIUM, PROBE, accuracy=0.005).values)


@pytest.mark.parametrize("kind", ["relative", "uniform"])
def test_the_noise_and_the_values_own_error_add_in_quadrature(fastdot, kind):
    lines = STEADY + "max_distance = 37\n" + DISC
    assert fastdot(lines + ACCURATE)[0] == 0
    clean = fd.load("scan/data.npz")
    assert fastdot(lines + ACCURATE + f"[noise]\nlevel = 0.002\nkind = '{kind}'")[0] == 0
    noisy, size = fd.load("scan/data.npz"), abs(clean.values)
    noise = 0.002 * (size if kind == "relative" else np.sqrt(np.nanmean(size**2)))
    assert np.isnan(size).sum() == 2 and np.nanmax(clean.sigma / noise) > 0.1
    np.testing.assert_allclose(noisy.sigma, np.sqrt(noise**2 + clean.sigma**2))
    assert 0.4 < np.sqrt(np.nanmean((abs(noisy.values - clean.values) / noise) ** 2)) < 1.8


def test_curves_are_simulated_to_the_accuracy_with_the_widths(fastdot):
    status, out, _ = fastdot(TIMED + WIDE + ACCURATE)
    assert status == 0 and "of a curve's peak" in out and "detectors 1.5 mm" in out
    found = fd.load("scan/data.npz")
    expected = fd.simulate_curves(MEDIUM, PROBE.sources, PROBE.detectors, found.times_ns, accuracy=0.02, **WIDTHS)
    np.testing.assert_allclose([found.counts, found.sigma], [expected.counts, expected.sigma])
    assert found.source_width.tolist() == [1, 2] and found.detector_width == 1.5


def test_a_coarse_grid_is_one_warning_that_says_where_to_ask_for_accuracy(fastdot):
    status, _, err = fastdot(STEADY)
    (warning,) = warnings_in(err)
    assert status == 0 and "accuracy = 0.02 under [simulate]" in warning and fd.load("scan/data.npz").sigma is None


def test_an_inversion_that_simulates_on_a_coarse_grid_does_not_warn_of_it(fastdot):
    with pytest.warns(fd.GridWarning):
        fd.simulate(MEDIUM, PROBE).save("a.npz")
    lines = STEADY + "[data]\nfile = 'a.npz'\nrelative_sigma = 0.01\n[invert]\nunknown = ['bulk']"
    Path("fitted.toml").write_text(SLAB.replace("[medium]", "[medium]\nfit_background = true") + lines)
    status, _, err = fastdot("", "invert fitted.toml --out found")
    assert (status, warnings_in(err)) == (0, [])


def test_pairs_that_miss_the_accuracy_are_not_told_to_ask_for_one(fastdot):
    near = SLAB.replace("[40, 0]", "[24.5, 0]") + STEADY + DISC + ACCURATE
    Path("near.toml").write_text(near)
    status, _, err = fastdot("", "simulate near.toml --out scan")
    assert status == 0 and "1 of 6 pairs miss the accuracy" in err and "[simulate]" not in err


@pytest.mark.parametrize(
    ("lines", "option", "cause"),
    [
        ("[simulate]\naccuracy = 2", "", r"case.toml: \[simulate\]: accuracy is 2, .* 0.02 for 2%"),
        ("[simulate]\naccuracy = '2%'", "", "accuracy .*number"),
        ("", "--accuracy 0", "accuracy is 0, "),
        ("accuracy = 0.02", "", r"It belongs under \[simulate\]"),
        ("source_width = -1", "", r"\[probe\]: source_width .*not negative"),
    ],
)
def test_a_wrong_accuracy_or_width_is_one_line_and_writes_nothing(fastdot, lines, option, cause):
    status, out, err = fastdot(STEADY + lines, f"simulate case.toml --out scan {option}")
    assert (status, out) == (2, "") and re.fullmatch(f"fastdot: error: .*{cause}.*\n", err)
    assert not Path("scan").exists()


def test_the_sensitivity_is_that_of_the_wide_optodes(fastdot):
    assert fastdot(STEADY + WIDE, "sensitivity case.toml --out seen --source 1 --detector 0")[0] == 0
    path = float(re.search(r"d mua: (\S+) mm", Path("seen/summary.txt").read_text())[1])
    wide, points = (
        fd.sensitivity(MEDIUM, each).image(0, 0, 1).real.sum() for each in (replace(PROBE, **WIDTHS), PROBE)
    )
    assert path == pytest.approx(wide, rel=1e-3) and path != pytest.approx(points, rel=0.02)


def test_inspect_tells_the_widths_and_writes_those_that_it_is_given(fastdot):
    fd.simulate(MEDIUM, replace(PROBE, **WIDTHS), accuracy=0.02).save("a.npz")
    status, out, _ = fastdot("", "inspect a.npz --detector-width 0.5")
    assert status == 0 and "sources 1 to 2 mm, detectors 0.5 mm" in out
    assert tomllib.loads(out)["data"] == {"file": "a.npz", "detector_width": 0.5}


@pytest.mark.filterwarnings("ignore::fastdot.GridWarning")
def test_an_inversion_has_the_datas_widths_and_says_so_of_the_probes(fastdot):
    fd.simulate(MEDIUM, replace(PROBE, source_width=1)).save("a.npz")
    lines = STEADY + WIDE + "[data]\nfile = 'a.npz'\nrelative_sigma = 0.01\n[invert]\nunknown = ['bulk']"
    status, _, err = fastdot(lines, "invert case.toml --out found")
    assert (status, warnings_in(err)) == (
        0,
        ["detector_width under [probe] does not apply to the data: put it under [data]"],
    )
    probe = fd.load("found/result.npz").data.probe
    assert (probe.source_width, probe.detector_width) == (1, 0)
