import errno
import io
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numba
import numpy as np
import pytest
from matplotlib.figure import Figure

import fastdot as fd
from fastdot.case import read_case
from fastdot.cli import cluster, commands, main, outputs
from fastdot.cli.console import Console
from fastdot.inversion.result import Step

SLAB = """\
[grid]
shape = [30, 20]
spacing = 2
[medium]
mua = 0.01
musp = 1
[probe]
sources = { first = [6, 0], last = [54, 0], count = 10 }
detectors = { first = [6, 40], last = [54, 40], count = 10 }
frequencies_mhz = [0, 100]
[[inclusion]]
shape = "disc"
centre = [36, 20]
radius = 7
mua = 0.02
[noise]
level = 0.005
"""
SIMULATE = "simulate slab.toml --out ."
RING = """\
[grid]
shape = [84, 84]
spacing = 1
origin = -42
[medium]
mua = {mua}
musp = {musp}
n = 1.33
region = {{ shape = "disc", centre = [0, 0], radius = 41 }}
[data]
file = '{folder}/anom.paa'
frequency_mhz = 100
wavelength = {nm}
[reference]
file = '{folder}/homog.paa'
"""


@pytest.fixture
def fastdot(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds slab.toml, and give its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    Path("slab.toml").write_text(SLAB)

    def run(line, *more):
        return main([*line.split(), *map(str, more)]), *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """The folder that simulating the slab gives."""
    folder = tmp_path_factory.mktemp("slab")
    (folder / "slab.toml").write_text(SLAB)
    assert main(["simulate", str(folder / "slab.toml"), "--out", str(folder / "scan")]) == 0
    return folder / "scan"


def edited(scan, old, new):
    """The scan's own case file, changed and saved in the current folder."""
    text = (scan / "invert.toml").read_text().replace('"data.npz"', f"'{scan / 'data.npz'}'")
    Path("case.toml").write_text(text.replace(old, new))


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def raising(error):
    def call(*_, **__):
        raise error

    return call


def assert_one_line(outcome, status, words):
    assert outcome[:2] == (status, "")
    assert re.fullmatch(f"fastdot: .*{words}.*\n", outcome[2])


def test_the_module_runs_as_the_command_and_passes_on_its_status():
    ended = subprocess.run([sys.executable, "-m", "fastdot", "nonsense"], capture_output=True, text=True)
    assert_one_line((ended.returncode, ended.stdout, ended.stderr), 2, "invalid choice")


def test_version_and_help_exit_with_0(fastdot):
    assert fastdot("--version") == (0, f"fastdot {fd.__version__}\n", "")
    status, out, _ = fastdot("invert --help")
    assert (status, "--checkpoint" in out) == (0, True)


def test_simulate_writes_the_librarys_values_with_the_noise_asked_for(scan):
    case, data = read_case(scan.parent / "slab.toml").first, fd.load(scan / "data.npz")
    exact = fd.simulate(case.medium, case.probe, mua=case.true_mua).values
    assert np.sqrt(np.mean(np.abs(data.values / exact - 1) ** 2)) == pytest.approx(0.005, rel=0.2)
    np.testing.assert_allclose(fd.io.read_table(scan / "data.csv").values, data.values)
    assert {path.name for path in scan.iterdir()} | {"truth.nii", "truth_musp.nii"} == set(outputs.SIMULATION_FILES)


@pytest.mark.usefixtures("unrendered")
def test_an_inclusion_with_its_own_scattering_is_simulated_as_a_tissue(fastdot):
    Path("case.toml").write_text(SLAB.replace("[noise]\nlevel = 0.005", "musp = 1.5"))
    assert fastdot("simulate case.toml --out new")[0] == 0
    data, grid = fd.load("new/data.npz"), fd.Grid((30, 20), 2)
    x, y = grid.centres()
    disc = np.hypot(x - 36, y - 20) < 7
    tissue = fd.Medium(grid, np.where(disc, 0.02, 0.01), np.where(disc, 1.5, 1))
    np.testing.assert_allclose(data.values, fd.simulate(tissue, data.probe).values, rtol=1e-5)
    assert read_case("new/invert.toml").first.true_musp.max() == 1.5


def test_invert_finds_what_simulate_hid_and_reports_it(fastdot, scan):
    status, out, err = fastdot("invert --out found --checkpoint state.npz", scan / "invert.toml")
    assert status == 0
    assert "fitting: step" in err
    numbers = re.search(r"Inclusion 1: centroid \((.*), (.*)\) mm, area (.*) mm\^2, absorption (.*) /mm", out)
    piece = fd.load("found/result.npz").pieces()[0]
    assert piece.centroid == pytest.approx((36, 20), abs=1)
    reported = list(map(float, numbers.groups()))
    assert reported == pytest.approx([*piece.centroid, piece.volume, piece.mua], rel=0.01)
    assert Path("found/summary.txt").read_text("utf-8") in out
    optional = {"image.nii", "musp.nii", "probability.nii", "view.png"}
    assert {path.name for path in files("found")} | optional == set(outputs.RESULT_FILES)
    assert Path("state.npz").exists()
    assert numbers[0] in fastdot("inspect found/result.npz")[1]

    edited(scan, "[invert]", "[invert]\nstart = 'found/result.npz'")
    np.testing.assert_array_equal(read_case("case.toml").first.options["start"], fd.load("found/result.npz").parameters)


def test_a_scatterer_is_reported_with_its_intervals_and_its_images(fastdot):
    pytest.importorskip("nibabel")
    Path("case.toml").write_text(SLAB.replace("mua = 0.02", "musp = 2") + "[invert]\nunknown = ['shape', 'scattering']")
    fastdot("simulate case.toml --out new")
    status, out, _ = fastdot("invert new/invert.toml --out found")
    assert (status, "Unknowns that were fitted: shape, scattering\n" in out) == (0, True)
    result = fd.load("found/result.npz")
    (piece,) = result.pieces()
    assert piece.musp == pytest.approx(2, rel=0.3)
    ends = re.search(r"area (.*) to (.*) mm\^2, absorption (.*) to (.*) /mm, reduced scattering (.*) to (.*) /mm", out)
    expected = [end for name in ("volume", "mua", "musp") for end in piece.intervals[name]]
    assert list(map(float, ends.groups())) == pytest.approx(expected, rel=0.01)
    for name in ("musp", "probability"):
        np.testing.assert_array_equal(fd.io.read_image(f"found/{name}.nii")[0], getattr(result, name))
    assert fd.io.read_image("new/truth_musp.nii")[0][18, 10] == 2


def test_a_voxel_image_does_not_say_that_nothing_is_there(fastdot, scan):
    edited(scan, "[invert]", "[invert]\nunknown = ['uneven']")
    out = fastdot("invert case.toml --out found")[1]
    assert ("No inclusion was sought" in out, "was found" in out, "Dice" in out) == (True, False, False)


@pytest.mark.usefixtures("unrendered")
def test_the_floor_the_share_and_the_largest_distance_reach_the_fit(fastdot, scan):
    edited(scan, "[data]", "[data]\nsigma = 1e-7\nrelative_sigma = 0.01\nmax_distance = 55")
    assert fastdot("invert case.toml --out found")[0] == 0
    data = fd.load("found/result.npz").data
    near = data.probe.distances <= 55
    assert np.isnan(data.values[:, ~near]).all()
    np.testing.assert_allclose(data.sigma[:, near], np.hypot(1e-7, 0.01 * abs(data.values[:, near])), rtol=0.01)


def test_a_result_of_version_1_is_summarized_and_drawn_without_what_it_lacks(fastdot):
    stored = Path(__file__).with_name("stored") / "result-1.npz"
    status, out, _ = fastdot("inspect", stored)
    assert (status, "Inclusion 1: centroid" in out, "intervals" in out) == (0, True, False)
    assert sum(bool(axes.images) for axes in fd.load(stored).plot().axes) == 1


def test_the_pieces_are_written_as_a_table(fastdot, scan, unrendered):
    edited(scan, "", "")
    assert fastdot("invert case.toml --out found")[0] == 0
    row, (piece,) = np.genfromtxt("found/pieces.csv", delimiter=",", names=True), fd.load("found/result.npz").pieces()
    found = [float(row[name]) for name in ("x_mm", "mua_per_mm", "mua_low_per_mm", "mua_high_per_mm")]
    assert found == pytest.approx([piece.centroid[0], piece.mua, *piece.intervals["mua"]], rel=1e-5)


def test_a_fit_that_fails_exits_with_1_and_still_writes_its_files(fastdot, scan):
    edited(scan, "[data]", "[data]\nrelative_sigma = 0.0005")
    status, out, _ = fastdot("invert case.toml --out found")
    assert (status, out.startswith("No success")) == (1, True)
    assert not fd.load("found/result.npz").success
    assert Path("found/image.png").exists()


def test_the_background_is_fitted_and_its_gain_and_phase_are_taken_out_of_the_data(fastdot):
    case = read_case("slab.toml").first
    probe = fd.Probe(case.probe.sources, case.probe.detectors, [100, 200])
    exact = fd.simulate(fd.Medium(case.grid, 0.006, 1.2), probe).values
    measured = exact * np.reshape([100 * np.exp(-0.5j), 25 * np.exp(2j)], (2, 1, 1))
    fd.Measurements(probe, measured, 0.01 * np.abs(measured)).save("plain.npz")
    Path("case.toml").write_text(SLAB.split("[probe]")[0] + "fit_background = true\n[data]\nfile = 'plain.npz'")
    status, out, _ = fastdot("background case.toml")
    fitted = re.search(r"mua = (.*) /mm, musp = (.*) /mm, gain (.*), phase (.*) degrees", out).groups()
    assert (status, list(map(float, fitted))) == (0, pytest.approx([0.006, 1.2, 50, -28.6], rel=0.01))

    status, out, _ = fastdot("invert case.toml --out found")
    assert (status, "No inclusion was found" in out) == (0, True)
    np.testing.assert_allclose(fd.load("found/result.npz").data.values, exact, rtol=0.01)


@pytest.mark.parametrize(
    ("nm", "mua", "musp", "centre"),
    [(849, 0.0078, 0.86, (-15.3, -0.9)), (808, 0.006, 0.94, (-14.0, -0.8)), (761, 0.0061, 1.0, (-15.3, -0.9))],
)
@pytest.mark.usefixtures("unrendered")
def test_a_case_file_finds_the_ring_phantoms_absorber(fastdot, public_data, nm, mua, musp, centre):
    Path("ring.toml").write_text(RING.format(folder=public_data / "ring_phantom", nm=nm, mua=mua, musp=musp))
    assert fastdot("invert ring.toml --out ring")[0] == 0
    result = fd.load("ring/result.npz")
    centroid = result.grid.positions(np.flatnonzero(result.inclusion)).mean(axis=0)
    assert np.linalg.norm(centroid - centre) < 5


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required"),
        ("invert slab.toml", "required: --out"),
        ("demo --fast", "unrecognized arguments: --fast"),
        ("invert absent.toml --out new", "cannot read absent.toml"),
        ("invert slab.toml --out new", r"the table \[data\] is missing"),
        ("simulate slab.toml --out slab.toml", "slab.toml is a file"),
        ("demo --out slab.toml/deeper", "slab.toml is a file"),
        ("inspect slab.toml", "cannot tell the format"),
        ("inspect slab.toml --format snirf", "slab.toml"),
        ("inspect . --wavelength red", "invalid float"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing_behind(fastdot, line, words):
    assert_one_line(fastdot(line), 2, words)
    assert [path.name for path in Path().iterdir()] == ["slab.toml"]


def test_what_the_library_refuses_is_one_line_too(fastdot):
    Path("far.toml").write_text(SLAB.replace("last = [54, 40]", "last = [54, 400]"))
    assert_one_line(fastdot("simulate far.toml --out new"), 2, "outside")


def test_a_grid_past_the_memory_is_refused(fastdot, monkeypatch):
    monkeypatch.setenv("FASTDOT_MEMORY_GIB", "1")
    Path("huge.toml").write_text(SLAB.replace("[30, 20]", "[15000, 15000]"))
    assert_one_line(fastdot("simulate huge.toml --out new"), 2, "GiB of memory")


def test_an_unwritable_folder_is_found_before_the_work(fastdot, monkeypatch):
    # Permissions do not bind the superuser, who may be running this.
    monkeypatch.setattr(tempfile, "TemporaryFile", raising(OSError(errno.EACCES, "Permission denied")))
    monkeypatch.setattr(fd, "simulate", raising(AssertionError("the work began")))
    assert_one_line(fastdot("simulate slab.toml --out new"), 2, "cannot write to --out new: Permission denied")


def test_an_input_is_never_overwritten(fastdot):
    Path("invert.toml").write_text(SLAB)
    assert_one_line(fastdot("simulate invert.toml --out ."), 2, "is an input of this run")
    assert Path("invert.toml").read_text() == SLAB


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (fd.ConvergenceError("the residual\nis 0.3"), 1, "did not converge: the residual is 0.3"),
        (ZeroDivisionError("oh"), 1, "internal error: ZeroDivisionError"),
        (MemoryError(), 2, "out of memory"),
    ],
)
def test_a_run_that_is_cut_short_ends_in_one_line_and_keeps_the_old_files(
    fastdot, scan, monkeypatch, error, status, words
):
    before = files(scan)
    monkeypatch.setattr(fd, "invert", raising(error))
    assert_one_line(fastdot("invert --out", scan, scan / "invert.toml"), status, words)
    assert files(scan) == before


def test_a_full_disk_leaves_the_old_picture(fastdot, monkeypatch):
    def write_half(_, path, **__):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("data.png").write_text("old")
    monkeypatch.setattr(Figure, "savefig", write_half)
    status, _, err = fastdot("simulate slab.toml --out .")
    assert (status, Path("data.png").read_text()) == (2, "old")
    assert err.endswith("\nfastdot: error: cannot write data.png: No space left on device\n")


@pytest.mark.usefixtures("unrendered")
def test_files_that_are_not_fastdots_own_are_moved_aside_and_its_own_are_replaced(fastdot):
    Path("data.csv").write_text("mine")
    assert "data.csv was not fastdot's own, or had been changed. It is now data.kept-1.csv" in fastdot(SIMULATE)[2]
    status, _, err = fastdot(SIMULATE)
    assert (status, "kept" in err) == (0, False)
    Path("data.csv").write_text("edited")
    Path("data.png").unlink()
    Path("data.png").symlink_to("data.kept-1.csv")
    assert fastdot(SIMULATE)[0] == 0
    kept = {path.name: path.read_text() for path in Path().glob("*.kept-*")}
    assert kept == {"data.kept-1.csv": "mine", "data.kept-2.csv": "edited", "data.kept-1.png": "mine"}


@pytest.mark.usefixtures("unrendered")
def test_a_rerun_leaves_no_file_of_the_run_before(fastdot, monkeypatch):
    pytest.importorskip("nibabel")
    fastdot(SIMULATE)
    assert Path("truth.nii").exists()
    monkeypatch.setattr(outputs, "find_spec", lambda _: None)
    fastdot(SIMULATE)
    assert [path.name for path in Path().glob("truth.*")] == ["truth.vtk"]


@pytest.mark.parametrize("fails", ["writing", "interrupt", "renaming"])
@pytest.mark.usefixtures("unrendered")
def test_a_run_that_cannot_be_stored_whole_leaves_the_one_before(fastdot, monkeypatch, fails):
    fastdot(SIMULATE)
    Path("slab.toml").write_text(SLAB.replace("[36, 20]", "[20, 20]"))
    Path("data.csv").write_text("mine")
    before, replace, error = files("."), Path.replace, OSError(errno.EACCES, "Permission denied")
    if fails == "renaming":
        refuse = raising(error)
        monkeypatch.setattr(Path, "replace", lambda a, b: (refuse if str(b) == ".fastdot.json" else replace)(a, b))
    else:
        monkeypatch.setattr(Figure, "savefig", raising(error if fails == "writing" else KeyboardInterrupt()))
    assert fastdot(SIMULATE)[0] == (130 if fails == "interrupt" else 2)
    assert files(".") == before


@pytest.mark.usefixtures("unrendered")
def test_the_start_of_a_run_is_an_input_too(fastdot, scan):
    fastdot("invert --out found", scan / "invert.toml")
    edited(scan, "[invert]", "[invert]\nstart = 'found/result.npz'")
    assert_one_line(fastdot("invert case.toml --out found"), 2, "result.npz is an input of this run")


@pytest.mark.usefixtures("unrendered")
def test_a_parked_optode_stops_nothing_and_the_summary_names_the_inputs(fastdot, scan):
    data = fd.load(scan / "data.npz")
    probe = fd.Probe(data.probe.sources, [(0, -90), *data.probe.detectors], [0, 100])
    values, sigma = (np.insert(each, 0, np.nan, axis=1) for each in (data.values, data.sigma))
    fd.io.write_table("scan.csv", fd.Measurements(probe, values, sigma), wavelength=785)
    Path("case.toml").write_text(SLAB.split("[probe]")[0] + "[data]\nfile = 'scan.csv'")
    assert fastdot("invert case.toml --out found")[0] == 0
    assert fd.load("found/result.npz").pieces()[0].centroid == pytest.approx((36, 20), abs=1)
    assert Path("found/summary.txt").read_text("utf-8").splitlines()[-3:] == [
        f"Input files: {Path('case.toml').absolute()}, {Path('scan.csv').absolute()}",
        "Wavelength: 785 nm",
        f"Written by fastdot {fd.__version__}",
    ]
    assert "two faces across y" in fastdot("inspect scan.csv")[1]


def test_too_many_optodes_are_blamed_and_not_the_grid(fastdot):
    Path("many.toml").write_text(SLAB.replace("count = 10", "count = 1000000"))
    assert_one_line(fastdot("simulate many.toml --out new"), 2, "1,000,000 sources .* Use fewer optodes")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251", "ascii"])
@pytest.mark.parametrize("name", ["Фантом 😀.npz", "a\x1b[31m\x7f\x9b\u202e.npz", '~ "a"\\b\n.npz'], ids=range(3))
def test_any_file_name_stays_text_and_finds_its_file_again(fastdot, scan, monkeypatch, name, encoding):
    Path(name).write_bytes((scan / "data.npz").read_bytes())
    assert fastdot("inspect", f"no {name}")[2].removesuffix("\n").isprintable()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), encoding))
        assert main(["inspect", name]) == 0
    Path("case.toml").write_bytes(stdout.buffer.getvalue())
    assert Path("case.toml").read_text("utf-8").replace("\n", "").isprintable()
    assert read_case("case.toml").first.data.values.shape == (2, 10, 10)


@pytest.mark.parametrize("closed", ["stdout", "stderr"])
def test_a_stream_that_takes_nothing_gives_no_traceback_and_loses_no_file(fastdot, closed):
    reading, writing = os.pipe()
    os.close(reading)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, closed: writing}
    ended = subprocess.run([sys.executable, "-m", "fastdot", *SIMULATE.split()], text=True, **streams)
    os.close(writing)
    assert (ended.returncode, Path("data.npz").exists()) == (2 if closed == "stdout" else 0, True)
    if closed == "stdout":
        assert ended.stderr.endswith("\nfastdot: error: cannot write to the standard output: Broken pipe\n")


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="this system ends a process without a signal")
def test_a_run_that_is_ended_while_it_writes_says_so_and_leaves_nothing(fastdot, scan, monkeypatch):
    monkeypatch.setattr(fd.Measurements, "plot", lambda _: signal.raise_signal(signal.SIGTERM))
    Path("new/.fastdot-k1ll3d_x").mkdir(parents=True)  # as a run that was killed leaves it
    status, _, err = fastdot("simulate --out new", scan.parent / "slab.toml")
    assert (status, err.splitlines()[-1], os.listdir("new")) == (143, "fastdot: ended by SIGTERM", [])
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_simulate_keeps_to_the_pairs_of_the_data_that_give_its_probe(fastdot, unrendered):
    probe = fd.Probe([(10, 0)], [(30, 0), (0, -90)], 100)
    fd.Measurements(probe, [[[1.0], [np.nan]]]).save("a.npz")
    Path("a.toml").write_text(
        "grid = {shape = [20, 9], spacing = 2}\nmedium = {mua = 0.01, musp = 1}\ndata.file = 'a.npz'"
    )
    assert fastdot("simulate a.toml --out new")[0] == 0
    assert np.isnan(fd.load("new/data.npz").values).ravel().tolist() == [False, True]


def test_without_numbas_compiler_the_error_names_its_variable():
    code = """
import numpy as np, fastdot as fd
medium = fd.Medium(fd.Grid((8, 8, 6), 4.0), np.random.default_rng(0).uniform(0.01, 0.02, (8, 8, 6)), 1.0)
fd.simulate(medium, fd.Probe([(8, 16, 0)], [(24, 16, 0)], 100), solver="multigrid")
"""
    ended = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )
    assert b"InputError: fastdot needs Numba's compiler, which NUMBA_DISABLE_JIT" in ended.stderr.splitlines()[-1]


def test_ctrl_c_while_numpy_loads_is_one_line():
    code = f"""
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, what: (event, *what[:1]) == ("import", "numpy") and signal.raise_signal({signal.SIGINT}))
runpy.run_module("fastdot", run_name="__main__")
"""
    ended = subprocess.run([sys.executable, "-c", code, "--version"], capture_output=True, text=True)
    assert_one_line((ended.returncode, ended.stdout, ended.stderr), 130, "interrupted")


@pytest.mark.parametrize("begins", [True, False])
def test_a_warning_is_one_line_or_part_of_the_error_that_follows_at_once(fastdot, scan, monkeypatch, begins):
    def doubting(*_, progress, **__):
        for _ in range(2):
            warnings.warn("are the lengths\nin cm?", stacklevel=1)
        if begins:
            progress(Step(0, 0, 2.0, 1, 0, 0, 0.0))
        raise fd.InputError("no good")

    monkeypatch.setattr(fd, "invert", doubting)
    err = fastdot("invert --out new", scan / "invert.toml")[2]
    assert err.count("in cm") == 1
    if begins:
        assert err.startswith("fastdot: warning: are the lengths in cm?\n")
    else:
        assert err == "fastdot: error: no good (warning: are the lengths in cm?)\n"


def test_inspect_describes_the_ring_phantom_and_its_starter_finds_the_absorber(fastdot, public_data):
    ring = public_data / "ring_phantom"
    _, out, _ = fastdot("inspect --wavelength 808 --reference", ring / "homog.paa", ring / "anom.paa")
    for fact in ("661, 761, 785, 808, 826, 849 nm", "16 sources and 16 detectors", "240 of 256", "radius 41 mm"):
        assert fact in out
    Path("ring.toml").write_text(out, "utf-8")
    assert fastdot("invert ring.toml --out ring")[0] == 0
    assert fd.load("ring/result.npz").pieces()[0].centroid == pytest.approx((-14.0, -0.8), abs=5)


@pytest.mark.parametrize(("name", "axes"), [("snirf/Simple_Probe.snirf", 3), ("toast_formats/fmod_real_direct.fem", 2)])
def test_the_starter_for_a_public_file_has_its_optodes_on_the_tissue(fastdot, public_data, name, axes):
    Path("case.toml").write_text(fastdot("inspect", public_data / name)[1], "utf-8")
    case = read_case("case.toml").first
    assert case.grid.ndim == axes
    assert np.all(fd.simulate(case.medium, case.probe).values.real > 0)


def test_paper_prints_its_table_and_draws_its_figures(fastdot):
    status, out, _ = fastdot("paper --quick")
    assert status == 0
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in out.splitlines() if line.startswith("|")]
    table = [dict(zip(rows[0], row, strict=True)) for row in rows[2:]]
    # Samples × frequencies is 12 in both examples, for 16 + 16 optodes or 8 + 8 directions.
    assert [row["First basis"] for row in table] == ["–", "384", "192", "–"] * 2
    assert [row["Paper: large"] for row in table[:4]] == ["18,900", "5,400", "1,200", "–"]
    assert all(float(row["True misfit"]) <= 1.15 for row in table)
    written = {path.name for path in Path("fastdot-paper").iterdir()}
    figures = ("start", "example1", "example2", "singular_values", "canonical_angles", "gap")
    assert written == {".fastdot.json", "table.md", *(f"{name}.png" for name in figures)}


@pytest.mark.usefixtures("unrendered")
def test_a_scheduler_in_the_case_file_does_the_solves(fastdot, scan):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as local:
        Path("case.toml").write_text(f"{SLAB}[dask]\nscheduler = '{local.scheduler_address}'")
        assert fastdot("simulate case.toml --out new")[0] == 0
        assert local.scheduler.n_tasks > 0
    np.testing.assert_allclose(fd.load("new/data.npz").values, fd.load(scan / "data.npz").values, rtol=1e-5)


@pytest.mark.usefixtures("unrendered")
def test_work_that_an_executor_loses_is_done_here_and_said_in_one_line(fastdot, monkeypatch):
    pool = ThreadPoolExecutor()
    pool.shutdown()
    monkeypatch.setattr(commands, "executor_at", lambda _: nullcontext(pool))
    status, _, err = fastdot("simulate slab.toml --out new")
    assert (status, err.count("fastdot: warning: the executor takes no more work")) == (0, 1)


def test_a_scheduler_that_does_not_answer_is_bad_input(fastdot, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert_one_line(fastdot("simulate slab.toml --out new --scheduler", address), 2, "cannot reach")


def test_a_command_says_once_that_it_compiles_and_only_if_it_does(monkeypatch, capsys):
    monkeypatch.setattr("fastdot.cli.compiling.PATIENCE", 0.0)
    kernels = [numba.njit(lambda x: x + 1), numba.njit(lambda x: 2 * x)]
    for lines in (1, 0):
        with Console():
            assert [kernel(3) for kernel in kernels] == [4, 6]
        assert capsys.readouterr().err.count("Compiling kernels") == lines
