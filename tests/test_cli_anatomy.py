"""Labels in a case file, and the command that draws a sensitivity over them."""

import re
from pathlib import Path

import numpy as np
import pytest

import fastdot as fd
from fastdot.case import read_case
from fastdot.cli import main, outputs
from fastdot.plot import Map, Scene, maps_figure

pytest.importorskip("nibabel")

GRID = fd.Grid((64, 48), 1.0, (-32, -8))
RADIUS = np.hypot(*GRID.centres())
LABELS = np.select([RADIUS < 18, RADIUS < 24, RADIUS < 30], [7, 2, 1])
TISSUES = {1: (0.015, 0.8), 2: (0.01, 1.2), 7: (0.01, 1.2)}
CASE = """\
[medium]
labels = "head.nii.gz"
n = 1.4
[[tissue]]
label = 1
name = "scalp"
mua = 0.015
musp = 0.8
[[tissue]]
label = [2, 7]
name = "brain"
mua = 0.01
musp = 1.2
[probe]
sources = [[-18, 24], [24, 18]]
detectors = [[0, 30], [18, 24], [-24, 18]]
frequencies_mhz = [0, 100]
max_distance = 40
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fd.io.write_nifti("head.nii.gz", LABELS, GRID)
    Path("case.toml").write_text(CASE)


def case_of(text):
    Path("case.toml").write_text(text)
    return read_case("case.toml").first


def values(tissues, probe):
    return fd.simulate(fd.Medium.from_labels(GRID, LABELS, tissues, 1.4), probe).values


@pytest.mark.usefixtures("unrendered")
def test_labels_and_tissues_are_simulated_for_the_near_pairs_and_handed_on_to_invert():
    assert main(["simulate", "case.toml", "--out", "scan"]) == 0
    data = fd.load("scan/data.npz")
    expected = np.where(data.probe.distances <= 40, values(TISSUES, data.probe), np.nan)
    assert np.isnan(expected).sum() == 2
    np.testing.assert_allclose(data.values, expected, rtol=1e-5)
    following = read_case("scan/invert.toml").first
    np.testing.assert_array_equal(following.medium.labels, LABELS)
    np.testing.assert_array_equal(following.pairs, ~np.isnan(expected[0]))


@pytest.mark.usefixtures("unrendered")
def test_a_patch_that_is_simulated_in_labelled_tissue_is_found_again():
    angles = np.radians(np.linspace(10, 170, 16))
    rim = 30 * np.column_stack([np.cos(angles), np.sin(angles)])
    Path("case.toml").write_text(
        f"{CASE.split('[probe]')[0]}[probe]\nsources = {rim[::2].tolist()}\ndetectors = {rim[1::2].tolist()}\n"
        "frequencies_mhz = 100\nmax_distance = 45\n[noise]\nlevel = 0.005\n"
        "[[inclusion]]\nshape = 'disc'\ncentre = [6, 18]\nradius = 5\nmua = 0.03"
    )
    assert main(["simulate", "case.toml", "--out", "scan"]) == 0
    assert main(["invert", "scan/invert.toml", "--out", "found"]) == 0
    (piece,) = fd.load("found/result.npz").pieces()
    assert piece.centroid == pytest.approx((6, 18), abs=1)


@pytest.mark.parametrize("grid", ["spacing = 3", "spacing = 0.7\nshape = [100, 50]\norigin = [-40, 0]"])
def test_labels_are_resampled_onto_the_cases_grid_where_their_file_places_them(grid):
    medium = case_of(f"[grid]\n{grid}\n{CASE}").medium
    radius = np.hypot(*medium.grid.centres())
    clear = abs(radius[..., None] - [18, 24, 30]).min(axis=-1) > 0.75
    expected = np.select([radius < 18, radius < 24, radius < 30], [7, 2, 1])
    np.testing.assert_array_equal(medium.labels[clear], expected[clear])
    assert medium.grid.shape in [(22, 16), (100, 50)]


def test_an_inclusions_mask_is_resampled_with_the_labels():
    x, y = GRID.centres()
    fd.io.write_nifti("patch.nii", np.hypot(x - 5, y - 14) < 6, GRID)
    case = case_of(f"[grid]\nspacing = 2\n{CASE}[[inclusion]]\nfile = 'patch.nii'\nmua = 0.03")
    voxels = np.flatnonzero(case.true_mua == 0.03)
    assert 4 * len(voxels) == pytest.approx(np.pi * 6**2, rel=0.15)
    assert case.grid.positions(voxels).mean(axis=0) == pytest.approx((5, 14), abs=0.5)


def test_an_image_that_holds_no_labels_is_refused_for_that_on_any_grid():
    fd.io.write_nifti("head.nii.gz", LABELS / 2, GRID)
    with pytest.raises(fd.InputError, match=r"is 0\.5, but it must be a whole number"):
        _ = case_of(f"[grid]\nspacing = 2\n{CASE}").medium


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[2, 7]", "2", "no entry for the label 7"),
        ("[2, 7]", "[1, 2, 7]", "label 1 twice"),
        ("[2, 7]", "[0, 2, 7]", "0 is air"),
        ("n = 1.4", "mua = 0.01", "give its mua: leave that key out"),
        ("n = 1.4", "fit_background = true", "would make the labelled tissues one"),
        ('labels = "head.nii.gz"', "mua = 0.01\nmusp = 1", "needs the key labels"),
        ("[medium]", "[grid]\nspacing = 2\norigin = 0\n[medium]", "needs the key shape"),
        ("[medium]", "[grid]\nspacing = 2\nshape = [9, 9]\norigin = 90\n[medium]", "holds none of the labels"),
        ("max_distance = 40", "max_distance = 4", "leaves no pair"),
        ("[24, 18]]", "[24, 1e308]]", "sources has 1e+308, but a number must be finite"),
        ("[[-18, 24], [24, 18]]", f"{{ first = [0, 0], last = [{'9' * 30}, 0], count = 2 }}", "last must hold"),
    ],
)
def test_a_case_that_does_not_describe_its_labels_says_why(capsys, old, new, words):
    Path("case.toml").write_text(CASE.replace(old, new))
    assert main(["simulate", "case.toml", "--out", "scan"]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(("of", "frequency"), [("mua", 0), ("musp", 100)])
def test_the_sensitivity_and_the_coverage_agree_with_differences_of_simulations(capsys, of, frequency):
    line = f"sensitivity case.toml --out seen --source 0 --detector 1 --of {of} --frequency-mhz {frequency}"
    assert main(line.split()) == 0
    assert {path.name for path in Path("seen").iterdir()} == set(outputs.SENSITIVITY_FILES)
    probe = read_case("case.toml").first.probe

    def slopes(step):
        """Of ln(values), by the brain's coefficients."""
        brains = (np.add(TISSUES[2], sign * np.array(step)) for sign in (1, -1))
        more, less = (values(TISSUES | {2: brain, 7: brain}, probe) for brain in brains)
        return np.log(more / less) / (2 * sum(step))

    amplitude, phase, coverage = (
        fd.io.read_image(f"seen/{name}.nii")[0] for name in ("amplitude", "phase", "coverage")
    )
    by_mua = slopes((1e-4, 0))
    pair = (by_mua if of == "mua" else slopes((0, 0.01)))[int(frequency > 0), 1, 0]
    path = -by_mua[0][probe.distances <= 40].real.mean()
    assert (amplitude + 1j * phase)[LABELS > 1].sum() == pytest.approx(pair, rel=2e-3)
    assert coverage[LABELS > 1].sum() == pytest.approx(path, rel=2e-3)
    said = list(map(float, re.findall(r"brain (\S+)\)", capsys.readouterr().out)))
    assert said == pytest.approx([pair.real, path], rel=0.01)


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("", 0, "source 0 and detector 0, 19.0 mm apart, at 0 MHz"),
        ("--detector 2", 0, "source 0 and detector 2"),
        ("--detector 2 --source 1", 0, "48.0 mm apart"),
        ("--source 2", 2, "counted from 0 to 1"),
        ("--frequency-mhz -5", 2, "frequenc"),
    ],
)
@pytest.mark.usefixtures("unrendered")
def test_the_pair_is_the_one_that_is_named_or_one_of_median_distance(capsys, flags, status, words):
    assert main(f"sensitivity case.toml --out seen {flags}".split()) == status
    assert words in "".join(capsys.readouterr())


def test_a_map_is_cut_through_its_centre_and_cropped_with_the_optodes_near_each_plane():
    grid = fd.Grid((60, 50, 40), 2.0, (-60, 0, 0))
    x, y, z = grid.centres()
    blob, tissue = -np.exp(-((x - 21) ** 2 + (y - 41) ** 2 + (z - 31) ** 2) / 20), np.ones(grid.shape, bool)
    optodes = np.array([[21.0, 41, 40]]), np.array([[21.0, 41, 50]])
    scene = Scene(None, ~tissue, tissue, grid.origin, grid.spacing, *optodes)
    top, side, _, _ = maps_figure(scene, 1 + (z > 34) * tissue, [Map(blob, "", *optodes)]).axes
    assert (top.get_title(), side.get_title(), top.get_xlim()) == ("z = 31.0 mm", "y = 41.0 mm", (-2, 44))
    assert [[len(line.get_xdata()) for line in axes.lines[1:]] for axes in (top, side)] == [[0, 1], [1, 1]]
    assert np.nanmin(side.lines[0].get_ydata()) == np.nanmax(side.lines[0].get_ydata()) == 34
