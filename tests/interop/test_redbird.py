import copy
import subprocess
import sys

import numpy as np
import pytest
from exact import layered_integral
from redbird_data import ball_cfg, slab_cfg
from scipy.special import eval_legendre, spherical_in, spherical_kn

import fastdot as fd
from fastdot.interop.redbird import cfg as read
from fastdot.interop.redbird import runforward
from fastdot.problem.medium import fresnel_reflection

DARKER = (0.02, 15, 0.9, 1.37)


def small_slab():
    return slab_cfg((30, 24, 15), 1.5, (2, 2), (3, 1), 70)


@pytest.fixture
def cfg():
    return small_slab()


@pytest.fixture(scope="module")
def redbird():
    return pytest.importorskip("redbirdpy")


@pytest.fixture(scope="module")
def their_plain_values(redbird):
    return redbird.runforward(prepared(redbird, small_slab()))[0]


def prepared(redbird, cfg):
    return redbird.meshprep(copy.deepcopy(cfg))[0]


def assert_near(ours, theirs, share, degrees):
    assert ours.shape == theirs.shape
    assert abs(abs(ours / theirs) - 1).max() < share
    assert abs(np.angle(ours / theirs, deg=True)).max() < degrees


def with_second_tissue(cfg, chosen):
    """Label the elements whose centres are `chosen` as a darker tissue that scatters more."""
    centres = cfg["node"][cfg["elem"] - 1].mean(axis=1)
    return cfg | {"seg": 1 + chosen(*centres.T), "prop": np.vstack([cfg["prop"], DARKER])}


def ball_series(cfg, radius, core):
    """The exact values in a ball with a core, as a sum over Legendre polynomials."""
    mua, mus, g, n = cfg["prop"][1:].T
    diffusion = 1 / (3 * (mua + mus * (1 - g)))
    k = np.sqrt((mua + 1j * cfg["omega"] * n / 299792458e3) / diffusion)
    order, ring = np.arange(110), radius - 3 * diffusion[0]

    def value_and_flux(bessel, tissue, r):
        z, scale = k[tissue] * r, bessel(order, k[tissue] * ring)
        return np.array([bessel(order, z), diffusion[tissue] * k[tissue] * bessel(order, z, True)]) / scale

    def ratio_at_ring(r, ratio):
        """Flux over value at the optodes' radius, of the outer tissue's solution that has this ratio at r."""
        first, second = (value_and_flux(bessel, 0, r) for bessel in (spherical_in, spherical_kn))
        value, flux = (second[1] - ratio * second[0]) * value_and_flux(spherical_in, 0, ring) - (
            first[1] - ratio * first[0]
        ) * value_and_flux(spherical_kn, 0, ring)
        return flux / value

    value, flux = value_and_flux(spherical_in, 1, core)
    jump = ratio_at_ring(core, flux / value) - ratio_at_ring(radius, -1 / (2 * fresnel_reflection(n[0])))
    taper = np.exp(-((order / 70) ** 8))  # sums the series away from the source, where it only oscillates
    cosines = cfg["detdir"] @ cfg["srcdir"].T
    return eval_legendre(order, cosines[..., None]) @ (taper * (2 * order + 1) / (4 * np.pi * ring**2 * jump))


def test_a_slab_with_127_optodes_is_within_12_percent_and_2_degrees_of_redbird(redbird):
    pytest.importorskip("pypardiso")
    cfg = prepared(redbird, slab_cfg((60, 48, 30), 1.5, (8, 8), (9, 7), 70))
    (detval, phi), (their_detval, their_phi) = runforward(cfg), redbird.runforward(cfg)
    assert_near(detval, their_detval, 0.12, 2)
    assert (phi.shape, phi.dtype) == (their_phi.shape, their_phi.dtype)
    assert np.median(abs(phi / their_phi - 1), axis=0).max() < 0.12


def test_a_ball_of_two_tissues_is_near_redbird_and_near_its_series(redbird):
    cfg = ball_cfg(15, 10.5, 1.5, 8, 7, 70)
    (detval, phi), (their_detval, their_phi) = runforward(cfg), redbird.runforward(prepared(redbird, cfg))
    apart = np.linalg.norm(cfg["detpos"][:, None] - cfg["srcpos"], axis=-1) > 10
    assert_near(detval[apart], their_detval[apart], 0.22, 2)
    assert_near(detval[apart], ball_series(cfg, 15, 10.5)[apart], 0.13, 1)
    assert np.median(abs(phi / their_phi - 1)) < 0.08


def test_smaller_voxels_bring_a_ball_within_5_percent_of_its_series():
    cfg = ball_cfg(15, 10, 1.25, 3, 4, 70)
    apart = np.linalg.norm(cfg["detpos"][:, None] - cfg["srcpos"], axis=-1) > 10
    assert_near(runforward(cfg, spacing=0.6)[0][apart], ball_series(cfg, 15, 10)[apart], 0.05, 0.3)


@pytest.mark.parametrize("frequency_mhz", [0, 70])
def test_with_an_accuracy_a_coarse_slab_gives_the_equations_own_values(frequency_mhz):
    cfg = slab_cfg((120, 120, 24), 6, (1, 1), (1, 1), frequency_mhz, mua=0.02)
    cfg |= {"srcpos": np.array([[60.0, 57, 0]]), "detpos": np.array([[60.0, 57, 24], [80, 57, 24]])}
    layers, options = [(24, 0.02, 1.0)], {"n": 1.37, "reflection": fresnel_reflection(1.37), "start": 1 / 1.02}
    exact = layered_integral(layers, np.array([0, 20]), 24 - 1 / 1.02, frequency_mhz, **options)
    (plain, _), (detval, _) = runforward(cfg), runforward(cfg, accuracy=0.005)
    assert detval.dtype == plain.dtype
    assert abs(detval[:, 0] / exact - 1).max() < 0.005 < abs(plain[:, 0] / exact - 1).max()


def test_with_an_accuracy_a_ball_of_one_tissue_is_near_its_series():
    cfg = ball_cfg(15, 10, 1.25, 3, 4, 70)
    cfg["prop"][2] = cfg["prop"][1]
    apart = np.linalg.norm(cfg["detpos"][:, None] - cfg["srcpos"], axis=-1) > 10
    assert_near(runforward(cfg, spacing=2, accuracy=0.02)[0][apart], ball_series(cfg, 15, 10)[apart], 0.03, 0.3)


def on_nodes(cfg):
    prop = np.tile(cfg["prop"][1], (len(cfg["node"]), 1))
    prop[:, 0] += 0.03 * np.exp(-np.sum((cfg["node"] - [12, 12, 8]) ** 2, axis=1) / 30)
    return cfg | {"prop": prop}


def on_elements(cfg):
    cfg = with_second_tissue(cfg, lambda x, y, z: abs(z - 7.5) < 1.5)
    return cfg | {"prop": cfg["prop"][cfg["seg"]]}


def labelled_on_nodes(cfg):
    return cfg | {"prop": np.vstack([cfg["prop"], DARKER]), "seg": 1 + (abs(cfg["node"][:, 2] - 7.5) < 3)}


CHANGES = {
    "two labels at the surface": lambda cfg: with_second_tissue(cfg, lambda x, y, z: z > 9),
    "labels on the nodes": labelled_on_nodes,
    "properties on the nodes": on_nodes,
    "properties on the elements": on_elements,
    "a bulk": lambda cfg: cfg | {"bulk": {"mua": 0.01, "musp": 0.4, "n": 1.2}},
    "a reflectance": lambda cfg: cfg | {"reff": 0.2},
    "slanted sources": lambda cfg: cfg | {"srcdir": np.array([[1, 0, 2], [0, 1, 2], [-1, 0, 2], [0, 0, 3.0]])},
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_of_the_cfg_changes_the_values_as_it_does_redbirds(redbird, their_plain_values, cfg, change):
    ours = runforward(change(cfg))[0] / runforward(cfg)[0]
    changed = prepared(redbird, change(cfg))
    theirs = redbird.runforward(changed)[0] / their_plain_values
    assert abs(np.log(theirs)).max() > 0.2
    assert_near(ours, theirs, 0.07, 0.5)
    assert_near(runforward(changed)[0], runforward(change(cfg))[0], 0.005, 0.01)


def test_a_box_gives_what_simulate_gives_at_the_sunken_optodes(cfg):
    cfg["prop"][1, 0] = 0  # so that Redbird's depth is simulate's
    probe = fd.Probe(cfg["srcpos"], cfg["detpos"] + cfg["detdir"], 70)
    expected = fd.simulate(fd.Medium(fd.Grid((20, 16, 10), 1.5), 0, 1.0), probe).values[0]
    np.testing.assert_allclose(runforward(cfg, spacing=1.5)[0], expected, rtol=1e-6)


def test_phi_holds_the_sources_fields_and_then_the_detectors(cfg):
    nodes = [np.argmin(np.linalg.norm(cfg["node"] - place, axis=1)) for place in ([6, 6, 3], [21, 15, 12])]
    source, detector = cfg["node"][nodes]
    detval, phi = runforward(cfg | {"srcpos": source, "detpos": detector, "srcdir": [0, 0, 0], "detdir": None})
    np.testing.assert_allclose([phi[nodes[1], 0], phi[nodes[0], 1]], detval[0, 0], rtol=1e-5)


def test_without_omega_both_arrays_are_real(cfg):
    at_zero = runforward(cfg | {"omega": 0})
    del cfg["omega"]
    for array, expected in zip(runforward(cfg), at_zero, strict=True):
        assert array.dtype == float
        np.testing.assert_array_equal(array, expected)


def test_without_detectors_phi_holds_the_sources_alone(cfg):
    detval, phi = runforward(cfg | {"detpos": []})
    assert detval.size == 0
    np.testing.assert_allclose(phi, runforward(cfg)[1][:, :4], rtol=1e-5)


SPELLINGS = {
    "lists": lambda cfg: {key: np.asarray(value).tolist() for key, value in cfg.items()},
    "labels in elem": lambda cfg: cfg | {"elem": np.column_stack([cfg["elem"], cfg["seg"]]) * 1.0, "seg": None},
    "no labels": lambda cfg: cfg | {"seg": None},
    "a direction each": lambda cfg: cfg | {"detdir": np.tile(cfg["detdir"], (3, 1))},
    "detectors with radii": lambda cfg: cfg | {"detpos": np.column_stack([cfg["detpos"], np.ones(3)])},
    "two columns of prop": lambda cfg: cfg | {"prop": cfg["prop"][:, :2]},
    "one of several wavelengths": lambda cfg: cfg | {"omega": dict.fromkeys(["690", "830"], cfg["omega"])},
    "one wavelength": lambda cfg: cfg | {"prop": {"830": cfg["prop"]}, "omega": {"830": cfg["omega"]}},
    "another origin": lambda cfg: cfg | {key: cfg[key] - 40.3 for key in ("node", "srcpos", "detpos")},
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_other_spellings_of_a_cfg_give_the_same_values(cfg, spell):
    same = runforward(spell(cfg), spacing=1.5, sd=None, method="pardiso")[0]
    np.testing.assert_allclose(same, runforward(cfg, spacing=1.5)[0], rtol=1e-6)


def test_the_callers_cfg_is_left_as_it_was(cfg):
    cfg = SPELLINGS["one wavelength"](cfg) | {"face": None}
    before = copy.deepcopy(cfg)
    runforward(cfg)
    np.testing.assert_equal(cfg, before)
    assert cfg["node"].flags.writeable


def test_neither_adapter_imports_its_package_on_import():
    code = (
        "import sys, fastdot.interop.redbird, fastdot.interop.pymor;"
        "assert not {'redbirdpy', 'iso2mesh', 'pymor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"srctype": "planar"}, "wide-field sources"),
        ({"dettype": "pattern"}, "wide-field detectors"),
        ({"widesrc": np.ones((5, 1))}, "wide-field sources"),
        ({"srcpos": np.ones((2, 6))}, "line sources"),
        ({"nphoton": 1e6}, "Monte Carlo"),
        ({"tstart": 0, "tstep": 1e-10, "tend": 1e-9}, "time-domain"),
        ({"bulk": {"epsilon": 78}}, "Helmholtz"),
        ({"prop": {"690": [], "830": []}, "omega": {"690": 0}}, "no entry for the wavelength '830'"),
        ({"reff": {"690": 0.4, "830": 0.5}}, "differs between the wavelengths 690, 830"),
        ({"prop": {"690": []}, "param": {"hbo": 15}}, "chromophores"),
        ({"reff": [0.4, 0.5]}, "differing reflectances"),
        ({"reff": 1.0}, "below 1"),
        ({"node": None}, "no 'node'"),
        ({"node": np.ones((9, 2))}, "rows of x, y, z"),
        ({"elem": [[0, 1, 2, 3]]}, "a node's number, from 1"),
        ({"elem": [[1, 2, 3, 4]]}, "no volume"),
        ({"seg": [1, 1, 1]}, "has 3 labels"),
        ({"prop": [[0.01, 1, 0, 1.37]]}, "names a row of"),
        ({"prop": [[0, 0, 1, 1], [-0.01, 1, 0, 1.37]]}, "row 1 of .* μa = -0.01"),
        ({"prop": [[0, 0, 1, 1], [np.nan, 1, 0, 1.37]]}, "NaN"),
        ({"prop": np.ones((3, 4)), "seg": None}, "no 'seg'"),
        ({"omega": -1}, "omega"),
        ({"omega": 1e15}, "far too high"),
        ({"srcdir": None}, "no 'srcdir'"),
        ({"srcdir": np.eye(3)}, "3 directions for the 4 rows"),
        ({"srcdir": [0, 0, -1]}, "source 0 lies outside.*srcdir"),
        ({"detdir": None}, "detector 0 lies outside.*detdir"),
    ],
)
def test_what_is_wrong_or_not_supported_is_refused_by_name(cfg, entries, cause):
    with pytest.raises(fd.InputError, match=cause):
        runforward(cfg | entries)


def test_tissues_of_differing_refractive_index_are_refused(cfg):
    cfg = with_second_tissue(cfg, lambda x, y, z: z > 9)
    cfg["prop"][2, 3] = 1.45
    with pytest.raises(fd.InputError, match=r"differing refractive indices.*1\.37 to 1\.45"):
        runforward(cfg)


def test_a_node_of_no_element_far_from_the_mesh_is_refused(cfg):
    with pytest.raises(fd.InputError, match="belong to no element"):
        runforward(cfg | {"node": np.vstack([cfg["node"], [99, 0, 0]])})


def test_a_mesh_in_micrometres_is_refused_before_its_grid_is_made(cfg):
    with pytest.raises(fd.InputError, match="nodes are in mm"):
        runforward(cfg | {"node": 1000 * cfg["node"]})


@pytest.mark.parametrize("option", [{"acuracy": 0.02}, {"rfcw": [1, 3]}])
def test_an_unknown_option_is_refused(cfg, option):
    with pytest.raises(fd.InputError, match=next(iter(option))):
        runforward(cfg, **option)


@pytest.mark.parametrize("given", ["plain", "reff", "by wavelength", "changed after meshprep"])
def test_optodes_sink_by_their_own_label_just_where_redbirds_do(redbird, cfg, given):
    cfg = with_second_tissue(cfg, lambda x, y, z: z > 9)
    cfg |= {"reff": {"reff": 0.468}, "by wavelength": {"prop": {"830": cfg["prop"]}}}.get(given, {})
    ready = prepared(redbird, cfg)
    if given == "changed after meshprep":
        cfg = ready = ready | {"prop": ready["prop"] * [1, 0.5, 1, 1]}
    theirs = redbird.getoptodes(ready)[1]
    for each in (cfg, ready):
        mesh = read.mesh(each := read.by_wavelength(each).popitem()[1])
        np.testing.assert_allclose(read.optodes(each, "det", mesh, read.tissues(each, mesh)), theirs)


@pytest.mark.parametrize(("depth", "by_element"), [(0, False), (0, True), (6, False)])
def test_a_layer_thinner_than_a_voxel_is_named(cfg, depth, by_element):
    heights = cfg["node"][:, 2]
    heights[heights == depth + 1.5] = depth + 0.07
    cfg = with_second_tissue(cfg, lambda x, y, z: abs(z - depth - 0.035) < 0.035)
    cfg["prop"][2] = 1, 4, 0, 1.37
    with pytest.warns(
        UserWarning, match=f"{'a tissue' if by_element else 'label 2'} of .*mua = 1/mm.*thinner.*spacing"
    ):
        runforward(cfg | {"prop": cfg["prop"][cfg["seg"]]} if by_element else cfg)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_tissues_that_the_voxels_hold_give_no_warning(cfg, change):
    runforward(change(cfg))
