import csv
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tapping

import fastdot as fd
from fastdot.cli import main

SLAB = '[recording]\nfile = "a.snirf"\n{}\n[head]\nmodel = "slab"\nspacing = 3\n'


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        found, said = main(list(map(str, arguments))), capsys.readouterr()
        assert found == status, said.err
        return said.err if status else said.out

    return command


@pytest.fixture(scope="module")
def made():
    return tapping.recorded(tapping.half_space({"tap": (5, -5, 16)}, 4), np.random.default_rng(0), trials=10, rate=3)


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_the_public_tapping_goes_from_inspect_to_an_overlay_of_the_atlas(run, public_data):
    import nibabel

    anatomy = ["--anatomy", public_data / "anatomy/colin27.nii.gz"]
    anatomy += ["--landmarks", public_data / "anatomy/colin27_landmarks.tsv"]
    case = run("inspect", public_data / "recordings/unts_tapping.snirf", *anatomy)
    assert all(words in case for words in ("2031 frames", "tapping (20)", "Nz, Iz, RPA, LPA, Cz"))
    Path("case.toml").write_text(case)
    said = run("image", "case.toml")
    assert "It stands out" in said and "15 saturated" in said and "disagree by" in said
    for name, sign in (("hbo", 1), ("hbr", -1)):
        volume = nibabel.load(f"fastdot-image/{name}.nii")
        peak = np.unravel_index(np.nanargmax(sign * volume.get_fdata()), volume.shape)
        assert np.linalg.norm(nibabel.affines.apply_affine(volume.affine, peak) - tapping.HAND) < 12
    assert sum(bool(row["dropped"]) for row in table("fastdot-image/channels.csv")) == 65
    assert max(float(row["hbo_uM"]) for row in table("fastdot-image/course.csv")) > 2
    assert Path("fastdot-image/image.png").stat().st_size > 50_000
    assert "mean of 20 trials" in run("inspect", "fastdot-image/series.npz")


def test_a_public_flat_layout_is_imaged_on_a_slab(run, public_data, unrendered):
    case = run("inspect", public_data / "recordings/homer3_tapping.snirf")
    assert {"recording", "head", "data", "invert"} <= set(tomllib.loads(case))
    Path("case.toml").write_text(case.replace("spacing = 2.0", "spacing = 4"))
    run("image", "case.toml", "--out", "out")
    peak = fd.load("out/series.npz").peaks()[0]
    assert peak.value > 1 and 30 < abs(peak.position[0]) < 100  # over either hand's cortex


def test_the_summary_claims_nothing_of_a_response_that_cancels(run, made, unrendered):
    """Onsets all through the cycle are as random ones are on average, whatever the noise."""
    onsets = np.linspace(10, made.times_s[-1] - 30, 41)
    tapping.write("a.snirf", replace(made, events={"none": np.column_stack([onsets, 0 * onsets])}))
    Path("case.toml").write_text(SLAB.format(""))
    said = run("image", "case.toml")
    assert "Nothing stands out from chance" in said and "Peak" not in said and "µM" not in said


def test_optical_density_without_events_is_inspected_and_imaged_untested(run, made, unrendered):
    tapping.write("a.snirf", replace(made, events={}), "dOD")
    Path("case.toml").write_text(run("inspect", "a.snirf").replace("spacing = 2.0", "spacing = 3"))
    assert "not tested against chance" in run("image", "case.toml")


OWN = """
[recording]
file = "a.snirf"
[grid]
shape = [30, 30, 12]
spacing = 3
origin = [-45, -45, 0]
[medium]
labels = "labels.npy"
[[tissue]]
label = 1
name = "cover"
mua = { 760 = 0.017, 850 = 0.018 }
musp = 0.8
[[tissue]]
label = 2
name = "brain"
mua = { hbo = 60, hbr = 25 }
musp = 1.0
[image]
brain = [2]
"""


def test_a_medium_of_ones_own_is_imaged_and_its_paths_are_tabled(run, made, unrendered):
    tapping.write("a.snirf", made)
    np.save("labels.npy", np.broadcast_to(1 + (np.arange(12) > 3), (30, 30, 12)))
    Path("case.toml").write_text(OWN)
    assert "It stands out" in run("image", "case.toml")
    assert np.linalg.norm(np.subtract(fd.load("fastdot-image/series.npz").peaks()[0].position, (5, -5, 16))) < 7
    run("sensitivity", "case.toml", "--out", "paths")
    rows, series = table("paths/paths.csv"), fd.load("fastdot-image/series.npz")
    grid, placed = series.grid, series.recording
    deep, mua = np.broadcast_to(grid.centres()[2] > 12, grid.shape), fd.absorption(760, hbo=60, hbr=25)
    with pytest.warns(fd.GridWarning):
        rest, darker = (
            fd.simulate(fd.Medium(grid, np.where(deep, mua + more, 0.017), np.where(deep, 1.0, 0.8)), placed.probe)
            for more in (-2e-4, 2e-4)
        )
    paths = np.log(rest.values / darker.values).real[0][placed.pairs] / 4e-4
    assert [float(row["path_in_brain_mm"]) for row in rows] == pytest.approx(paths, rel=0.01)
    assert float(rows[0]["path_mm"]) == pytest.approx(float(rows[0]["path_in_cover_mm"]) + paths[0], rel=1e-3)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (SLAB.format('event = "taps"'), "[recording]: the recording has no event 'taps'"),
        (SLAB.format("end_s = 900"), "past the end"),
        (SLAB.format("band_hz = [0.5, 0.01]"), "band_hz must be (low, high)"),
        (SLAB.format("").replace("slab", "ellipsoid"), "three landmarks"),
        (SLAB.format("") + "[image]\nstart_s = 40\nend_s = 50", "[image]: no recorded frame"),
        (SLAB.format("") + 'tissues = ["scalp"]', "model and tissues"),
        ('[recording]\nfile = "a.snirf"', "[head] needs model"),
        ("[medium]\nmua = 0.01", "[recording] is missing"),
        (OWN.replace("850 =", "830 ="), "no value for 850 nm"),
    ],
)
def test_a_wrong_case_is_named_and_leaves_an_earlier_run_as_it_was(run, made, case, words):
    tapping.write("a.snirf", made)
    np.save("labels.npy", np.broadcast_to(1 + (np.arange(12) > 3), (30, 30, 12)))
    Path("case.toml").write_text(case)
    Path("out").mkdir()
    Path("out/summary.txt").write_text("earlier")
    assert words in run("image", "case.toml", "--out", "out", status=2)
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


def test_another_command_sends_a_recording_to_its_own(run):
    Path("case.toml").write_text(SLAB.format(""))
    assert "`fastdot image`" in run("invert", "case.toml", "--out", "out", status=2)
