import re
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fastdot as fd
from fastdot.case import read_case, schema
from fastdot.case.geometry import signed_distance
from fastdot.case.starter import guess_tissue

CASE = """\
# A disc with μa in 1/mm
[grid]
shape = [20, 10]
spacing = [1.0, 2.0]
origin = -10

[medium]
mua = 0.01
musp = 1.0
region = { shape = "disc", centre = [0, 0], radius = 9 }

[probe]
sources = [[-9, 0], [0, 9]]
detectors = { first = [-5, -7], last = [5, -7], count = 3 }
frequencies_mhz = 100
"""
BOX = "[grid]\nshape = [20, 20, 20]\nspacing = 1\n[medium]\nmua = 0.01\nmusp = 1\n"
PROBE = fd.Probe([(-9, 0), (0, 9)], [(9, 0)], 100)
DATA = fd.Measurements(PROBE, [[[0.2 - 0.1j, 0.4 - 0.1j]]])


@pytest.fixture
def case_of(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return read_case(tmp_path / "case.toml").first

    return read


def everything(case):
    return case.medium, case.probe, case.true_mua, case.case.noise, case.options, case.reference, case.data


def test_a_case_gives_its_medium_and_probe(case_of):
    case = case_of(CASE)
    assert case.grid == fd.Grid((20, 10), (1, 2), -10)
    np.testing.assert_allclose(case.medium.region, np.hypot(*case.grid.centres()) - 9)
    assert case.probe.detectors.tolist() == [[-5, -7], [0, -7], [5, -7]]
    assert (case.true_mua, case.reference, case.options, case.case.noise.level) == (None, None, {}, 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encoding_line_ends_and_letter_case_change_nothing(case_of, encoding):
    windows = CASE.upper().replace("Μ", "µ").replace("\n", "\r\n")
    assert case_of(windows, encoding).tables == case_of(CASE).tables


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("musp", "mups", "[medium] has no key mups. Did you mean musp?"),
        ("musp", "scattering", "Did you mean musp?"),
        ("centre", "center", "[medium] region has no key center. Did you mean centre?"),
        ("[probe]", "[porbe]", "porbe. Did you mean probe?"),
        ("origin = -10", "wavelength = 830", "It belongs under [data] or [reference]."),
        ("[grid]", "", "It belongs under [grid]"),
        ('"disc"', '"disk"', "Did you mean disc?"),
        ("musp = 1.0", "", "[medium] needs the key musp"),
        ("musp = 1.0", "musp = 1.0\nMusp = 2", "musp is given twice"),
        ("radius = 9", "radius = true", "radius must be a number, not true"),
        ("[20, 10]", "[20.5, 10]", "shape must be a list of whole numbers, not the list [20.5, 10]"),
        ("0.01", '"0,01"', 'not the text "0,01". Write it with a decimal point'),
        ("[grid]", "[[grid]]", "not a list of tables"),
        ("0.01", "0,01", "line 8, column 8), in `mua = 0,01`. Write decimals with a point"),
        ("0.01", "image.nii", "Put text and file names in quotes"),
        ('"disc"', "“disc”", "straight quotes"),
        ("0.01", '"C:\\data\\mua.nii"', "Write paths with /"),
        ("0.01", "-0.01", "[medium]: mua is -0.01"),
        ("0.01", '"absent.npy"', "absent.npy: No such file"),
        ('"disc"', '"ball"', 'a ball does not fit a grid with 2 axes: use "disc"'),
        ("[0, 0]", "[50, 0]", "holds no voxel of the grid, which spans x = -10 to 10"),
        ("[20, 10]", "[200000, 100000]", "the grid is too large"),
        ("count = 3", "count = [2, 3, 4]", "differ along 1 axes"),
        ("count = 3", "count = 3000000000", "count is too large"),
        pytest.param("mua", "a." * 40 + "mua", "line 8: a key has more than 32 dotted parts", id="key"),
        pytest.param("0.01", "9" * 400, "line 8: a number has more than 100 digits", id="number"),
        ("= 100", "= 100e6", "Is it in Hz?"),
        ("= 100", "= 100\n[[inclusion]]\nmua = 0.02", "[[inclusion]] 1: an inclusion without a file needs"),
        ("= 100", "= 100\n[noise]\nlevel = 2", "2% is 0.02"),
        ("= 100", "= 100\n[invert]\nmethod = 'randomised'", "Did you mean randomized?"),
        ("= 100", "= 100\n[invert]\nstart = 'latice'", "Did you mean lattice?"),
        ("= 100", "= 100\n[invert]\nunknown = ['shape', 'gain']", "Did you mean gains?"),
        ("= 100", "= 100\n[invert]\nunknown = []", 'must be "auto" or a list of one or more of "shape"'),
        ("= 100", "= 100\n[[inclusion]]\nfile = 'a.npy'", "needs the key mua, or musp"),
        ("= 100", "= 100", "the table [data] is missing"),
    ],
)
def test_a_mistake_is_named_with_its_file(case_of, old, new, message):
    with pytest.raises(fd.InputError, match=f"case.toml.*{re.escape(message)}"):
        everything(case_of(CASE.replace(old, new)))


def test_a_cylinder_with_a_length_is_a_true_signed_distance(case_of):
    region = 'region = { shape = "cylinder", axis = "y", centre = [9.5, 9.5, 9.5], radius = 4, length = 10 }'
    distance = case_of(BOX + region).medium.region
    assert [distance[9, 9, 9], distance[9, 13, 9], distance[9, 16, 9], distance[16, 18, 9]] == [-4, -1, 2, 5]


def test_a_later_inclusion_lies_over_an_earlier_one(case_of, tmp_path):
    np.save(tmp_path / "half.npy", np.indices((20, 20, 20))[0] < 10)
    ball = '[[inclusion]]\nshape = "ball"\ncentre = [10, 10, 10]\nradius = 3\nmua = 0.03\n'
    image = case_of(f'{BOX}[[inclusion]]\nfile = "half.npy"\nmua = 0.02\n{ball}').true_mua
    assert image[[2, 9, 11, 18], 10, 10].tolist() == [0.02, 0.03, 0.03, 0.01]


def test_an_inclusion_has_the_mediums_scattering_unless_it_gives_its_own(case_of):
    ball = '[[inclusion]]\nshape = "ball"\ncentre = [10, 10, 10]\nradius = {}\n{}\n'.format
    assert case_of(BOX + ball(3, "mua = 0.03")).true_musp is None
    case = case_of(BOX + ball(8, "musp = 2") + ball(3, "mua = 0.03"))
    assert case.true_musp[[0, 4, 10], 10, 10].tolist() == [1, 2, 1]
    assert case.true_mua[[0, 4, 10], 10, 10].tolist() == [0.01, 0.01, 0.03]


@pytest.mark.parametrize(("written", "meant"), [("'Auto'", "auto"), ("['Shape', 'gains']", ["shape", "gains"])])
def test_what_is_unknown_is_passed_on(case_of, written, meant):
    assert case_of(f"{CASE}[invert]\nunknown = {written}").options == {"unknown": meant}


def test_a_floor_and_a_share_add_in_quadrature_and_far_pairs_are_left_out_of_both_scans(case_of, tmp_path):
    DATA.save(tmp_path / "scan.npz")
    keys = "sigma = 0.03\nrelative_sigma = 0.1\nmax_distance = 15"
    case = case_of(f"{CASE}[data]\nfile = 'scan.npz'\n{keys}\n[reference]\nfile = 'scan.npz'")
    for scan in (case.data, case.reference):
        np.testing.assert_array_equal(scan.values.ravel(), [np.nan, 0.4 - 0.1j])
        assert scan.sigma[0, 0, 1] == pytest.approx((0.03**2 + 0.01 * 0.17) ** 0.5)


def test_the_scatter_of_a_recording_is_a_floor(case_of, snirf_file, scan):
    snirf_file({"data1/dataTimeSeries": [np.r_[gain * scan.amplitude, -scan.lag] for gain in (0.97, 1.03)]})
    text = f"{BOX}[data]\nfile = 'scan.snirf'\nsigma = 'samples'\n"
    np.testing.assert_allclose(case_of(text).data.sigma, 0.03 * abs(scan.values))
    np.testing.assert_allclose(case_of(text + "relative_sigma = 0.04").data.sigma, 0.05 * abs(scan.values))


def test_optodes_come_from_a_lattice_or_from_a_file_with_named_columns(case_of, tmp_path):
    (tmp_path / "fibres.csv").write_text("number;y;x;z\n1;2,5;4;20\n2;7,5;4;20\n")
    lattice = "{ first = [2, 0, 4], last = [6, 0, 8], count = [3, 2] }"
    probe = case_of(f'{BOX}[probe]\nsources = {lattice}\ndetectors = "fibres.csv"\nfrequencies_mhz = 0').probe
    assert probe.sources.tolist() == [[x, 0, z] for x in (2, 4, 6) for z in (4, 8)]
    assert probe.detectors.tolist() == [[4, 2.5, 20], [4, 7.5, 20]]


def test_a_nifti_image_gives_the_grid_and_is_doubted_if_the_case_has_another(case_of, tmp_path):
    pytest.importorskip("nibabel")
    grid = fd.Grid((20, 20, 20), 1.5, -3)
    fd.io.write_nifti(tmp_path / "mua.nii", np.full(grid.shape, 0.25), grid)
    medium = case_of('[medium]\nmua = "mua.nii"\nmusp = 1').medium
    assert (medium.grid, medium.mua.mean()) == (grid, 0.25)
    with pytest.warns(UserWarning, match=r"mua.nii has spacing \(1.5"):
        assert case_of(BOX.replace("0.01", '"mua.nii"')).medium.grid.spacing == (1, 1, 1)


@pytest.mark.parametrize("name", ["scan.npz", "scan.csv", "scan.snirf"])
def test_data_in_any_format_is_found_from_the_case_file(case_of, tmp_path, name):
    path = tmp_path / "scans" / name
    writers = {".csv": fd.io.write_table, ".snirf": lambda *both: fd.io.write_snirf(*both, wavelength=830)}
    writers.get(path.suffix, lambda path, data: data.save(path))(path, DATA)
    data = case_of(f"{CASE}[data]\nfile = 'scans\\{name}'\nrelative_sigma = 0.02").data
    np.testing.assert_allclose(data.values, DATA.values)
    np.testing.assert_allclose(data.sigma, 0.02 * np.abs(DATA.values))


def test_a_reference_takes_the_keys_of_the_data_that_it_can_use(case_of, public_data, tmp_path):
    ring = public_data / "ring_phantom"
    data = f"{CASE}[data]\nfile = '{ring}/anom.paa'\nfrequency_mhz = 100\nwavelength = 808\nsigma = 0.1\n"
    reference = case_of(f"{data}[reference]\nfile = '{ring}/homog.paa'").reference
    assert (abs(reference.values[0, 1, 0]), reference.sigma) == (pytest.approx(5.8858), 0.1)
    DATA.save(tmp_path / "plain.npz")
    reference = case_of(f"{data}[reference]\nfile = 'plain.npz'\nrelative_sigma = 0.5").reference
    np.testing.assert_allclose(reference.sigma, np.abs(DATA.values) / 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("file = 'scan.npz'\nwavelength = 830", "wavelength has no use"),
        ("file = 'scan.npz'\nsigma = -1\nrelative_sigma = 0.1", "sigma is -1"),
        ("file = 'scan.npz'\nsigma = 'samples'", "needs a SNIRF recording"),
        ("file = 'scan.npz'\nmax_distance = 3", "no measured pair lies within 3 mm"),
        ("file = 'scan.npz'\nsigma = 0", "sigma is 0"),
        ("file = 'scan.paa'", "give it as frequency_mhz"),
        ("file = 'scan.paa'\nfrequency_mhz = 100", "0 .link files. Name the right one as mesh"),
        ("file = 'case.toml'", "cannot tell the format"),
        ("file = 'absent.dat'", "No such file"),
    ],
)
def test_a_data_table_that_cannot_be_read_says_why(case_of, tmp_path, keys, message):
    DATA.save(tmp_path / "scan.npz")
    (tmp_path / "scan.paa").write_text("1 2 0.5 30")
    with pytest.raises(fd.InputError, match=rf"\[data\]: .*{message}"):
        everything(case_of(f"{CASE}[data]\n{keys}"))


@pytest.mark.parametrize("name", ["ref", "target", "new", "bulk", "first"])
def test_a_single_backslash_that_toml_takes_for_an_escape_still_parts_folders(case_of, tmp_path, name):
    DATA.save(tmp_path / "scans" / f"{name}.npz")
    np.testing.assert_array_equal(case_of(f'{CASE}[data]\nfile = "scans\\{name}.npz"').data.values, DATA.values)


def test_nirfast_data_find_a_mesh_that_has_no_links(case_of, text_files, scan):
    text_files.with_suffix(".link").unlink()
    case = case_of(f"{BOX}[data]\nfile = 'scan.paa'\nfrequency_mhz = 100")
    scan.assert_read(case.data)
    assert [file.suffix for file in case.files("data")] == [".toml", ".paa", ".source", ".meas"]


def test_z_places_a_flat_layout_in_3d(case_of, tmp_path):
    DATA.save(tmp_path / "scan.npz")
    assert case_of(f"{BOX}[data]\nfile = 'scan.npz'\nz = 20").probe.detectors.tolist() == [[9, 0, 20]]


def test_a_case_written_into_another_folder_describes_the_same_medium(case_of, tmp_path):
    np.save(tmp_path / "µs.npy", np.linspace(1, 2, 200).reshape(20, 10))
    case = case_of(CASE.replace("musp = 1.0", 'musp = "µs.npy"'))
    DATA.save(tmp_path / "out" / "data.npz")
    (tmp_path / "out" / "next.toml").write_text(case.case.text_for(tmp_path / "out" / "data.npz"), "utf-8")
    again = read_case(tmp_path / "out" / "next.toml").first
    np.testing.assert_array_equal(again.medium.musp, case.medium.musp)
    np.testing.assert_array_equal(again.medium.region, case.medium.region)
    np.testing.assert_array_equal(again.data.values, DATA.values)


def test_the_docs_list_every_key():
    page = (Path(__file__).parents[2] / "docs" / "case-file.md").read_text("utf-8")
    keys = {key for table in [*schema.TABLES.values(), schema.ARRAY] for key in table.keys}
    assert [key for key in keys if f"`{key}`" not in page] == []
    assert [name for name in schema.TABLES if f"[{name}]" not in page] == []


ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
RING = np.column_stack([5 + 30 * np.cos(ANGLES), 30 * np.sin(ANGLES)])
PLATE = np.array([(x, y, 0.0) for x in (0, 13, 26, 39) for y in (0, 20)])


@pytest.mark.parametrize(
    ("sources", "detectors", "description"),
    [
        (RING, RING, "a disc of radius 30 mm"),
        (np.insert(RING, 0, 0, axis=1), np.insert(RING, 0, 10, axis=1), "a cylinder of radius 30 mm"),
        (PLATE, PLATE, "a slab 36 mm deep in z"),
        (PLATE, np.add(PLATE, (0, 0, 33.3)), "two faces across z"),
        (PLATE[:, ::-1], np.add(PLATE, (0, 0, 33.3))[:, ::-1], "two faces across x"),
    ],
)
def test_the_guessed_tissue_has_the_optodes_on_its_surface(sources, detectors, description):
    guess = guess_tissue(fd.Probe(sources, detectors, 0))
    assert description in guess.description
    grid, points = fd.Grid(**guess.grid()), np.concatenate([sources, detectors])
    depths = np.minimum(points - grid.origin, grid.origin + grid.sides - points).min(axis=1)
    if guess.region:
        assert depths.min() > 0
        assert guess.region["centre"][-2:] == [5, 0]
    else:
        np.testing.assert_allclose(depths, 0, atol=1e-3)


def digitized(form):
    """A pad of 60 × 40 mm as a digitizer may give it."""
    x, y = np.mgrid[-30:31:15, -20:21:20].reshape(2, -1)
    scatter = np.random.default_rng(0).uniform(-1.3, 1.3, x.size)
    z = {"rough": scatter, "tilted": 0 * x, "curved": np.sqrt(85**2 - x**2 - y**2), "both": scatter / 2}[form]
    turn = Rotation.from_rotvec([0.5, -0.3, 0.2] if form != "rough" else [0, 0, 0])
    return turn.apply(np.column_stack([x, y, z])) + np.array([40, -7, 100])


@pytest.mark.filterwarnings("error", "ignore::fastdot.GridWarning")
@pytest.mark.parametrize("form", ["rough", "tilted", "curved", "both"])
def test_the_guessed_tissue_holds_the_light_of_digitized_optodes(form):
    points = digitized(form)
    probe = fd.Probe(points[[0, 7]], np.delete(points, [0, 7], axis=0), 0)
    pairs = probe.distances < 55
    guess = guess_tissue(probe, pairs)
    grid = fd.Grid(**guess.grid())
    more = 6 * np.array([np.ones(3), np.ones(3)], int)
    more[0, guess.exact] = 0
    larger = fd.Grid(grid.shape + more.sum(axis=0), grid.spacing, grid.origin - more[0] * grid.spacing)

    def values(grid):
        region = signed_distance(guess.region, grid) if guess.region else None
        return fd.simulate(fd.Medium(grid, 0.005, 0.8, region=region), probe, pairs=pairs).values

    np.testing.assert_allclose(values(grid), values(larger), rtol=0.02)


def test_a_reference_in_another_order_is_matched_by_position_and_frequency(case_of, tmp_path):
    values = np.arange(1.0, 9).reshape(2, 2, 2)
    fd.Measurements(fd.Probe(PROBE.sources, [(9, 0), (0, -9)], [0, 100]), values).save(tmp_path / "scan.npz")
    other = fd.Probe(PROBE.sources[::-1], [(0, -9), (9, 0)], [100, 0])
    fd.Measurements(other, np.flip(values), np.flip(values) / 10).save(tmp_path / "plain.npz")
    case = case_of(f"{CASE}[data]\nfile = 'scan.npz'\n[reference]\nfile = 'plain.npz'")
    np.testing.assert_equal(vars(case.reference.probe), vars(case.data.probe))
    np.testing.assert_allclose([case.reference.values, 10 * case.reference.sigma], [values, values])


def test_a_response_is_matched_to_its_pair_by_position(case_of, tmp_path):
    times, places = np.arange(0, 8, 0.05), np.array([(20, 0), (28, 0), (36, 0)])

    def save(name, order, lag, shift=0):
        counts = 5 + np.rint(1e4 * np.exp(-(((times[:, None] - 1 - 0.25 * np.array(order) - lag) / 0.2) ** 2)))
        fd.Curves([(0, 0)], places[order] + shift, times, counts[..., None]).save(tmp_path / name)

    def delays():
        data = case_of(f"{CASE}[data]\nfile = 'a.npz'\nresponse = 'r.npz'").data
        return -np.angle(data.values[1].ravel()) / (2e-3 * np.pi * 250)

    save("a.npz", [0, 1, 2], 0.8)
    save("r.npz", [2, 0, 1], 0)
    np.testing.assert_allclose(delays(), 0.8, atol=0.01)
    save("r.npz", [0, 1, 2], 0, shift=-19)
    with pytest.warns(UserWarning, match="by their order"):
        np.testing.assert_allclose(delays(), 0.8, atol=0.01)
    save("r.npz", [2, 0], 0)
    with pytest.raises(fd.InputError, match=r"no detector at \(28, 0\)"):
        delays()


def test_clean_fills_enclosed_air_and_a_mask_of_255_has_that_label(case_of, tmp_path):
    np.save(tmp_path / "a.npy", np.pad(np.zeros((1, 1), "u1"), 4, constant_values=255))
    text = "[grid]\nshape = [9, 9]\nspacing = 1\n[[tissue]]\nlabel = 255\nmua = 0.02\nmusp = 1\n"
    text += "[medium]\nlabels = 'a.npy'\n"
    assert case_of(text).medium.labels[4, 3:5].tolist() == [255, 0]
    assert case_of(text + "clean = true").medium.mua.min() == 0.02
