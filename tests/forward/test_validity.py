"""Media that diffusion cannot describe, and regions that are not what they seem."""

import numpy as np
import pytest
from exact import rim
from scipy import ndimage

import fastdot as fd
from fastdot.forward import fluence, sensitivity

GRID = fd.Grid((50, 50), 1.0, -25)
RADIUS = np.hypot(*GRID.centres())
LAYERS = 1 * (RADIUS < 20) + (RADIUS < 18) + (RADIUS < 16)
TISSUES = {1: (0.019, 0.78), 2: (0.004, 0.3), 3: (0.02, 0.99)}


def ring(radius=20):
    return fd.Probe(rim(radius, 2), rim(radius, 3, 1.0), 100)


@pytest.mark.parametrize("function", [fd.simulate, fluence, sensitivity])
@pytest.mark.parametrize(
    ("changed", "radius", "words"),
    [
        ({2: (0.0004, 0.009)}, 20, "label 2 is nearly clear.*musp = 0.3"),
        ({3: (0.99, 0.2)}, 20, "label 3 has mua = 0.99.*order"),
        ({1: (0.6, 4)}, 20, "fades within 0.35 mm in the tissue with label 1.*thinner than a voxel"),
        ({}, 15, "all lie under the surface, by [45].* mm"),
    ],
)
def test_a_warning_names_the_tissue_and_points_at_the_caller(function, changed, radius, words):
    with pytest.warns(UserWarning, match=words) as caught:
        function(fd.Medium.from_labels(GRID, LAYERS, TISSUES | changed), ring(radius))
    assert [warning.filename for warning in caught if warning.category is not fd.GridWarning] == [__file__]


def test_a_clear_voxel_without_a_label_is_named_by_its_place():
    musp = np.ones(GRID.shape)
    musp[30, 10] = 0.001
    with pytest.warns(UserWarning, match=r"tissue at \(5.5, -14.5\) is nearly clear"):
        fd.simulate(fd.Medium(GRID, 0.01, musp, region=RADIUS - 20), ring())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("radius", [22, 20, 20 - 1 / 0.78, 8])
def test_optodes_on_the_skin_one_scattering_length_in_or_plainly_buried_give_no_warning(radius):
    fd.simulate(fd.Medium.from_labels(GRID, LAYERS, TISSUES), ring(radius))


@pytest.mark.filterwarnings("ignore:.*nearly clear", "ignore:.*under the surface")
def test_a_source_sinks_until_it_has_crossed_one_scattering_length():
    musp = np.ones((30, 20))
    musp[10, :2] = 0.001, 0.2
    depth = 3 + 1 - 1.5 * 0.201
    probe = fd.Probe([(21, z) for z in (0, 2, depth, depth + 0.3)], [(21, 30)], 0)
    read = fd.simulate(fd.Medium(fd.Grid(musp.shape, (2, 1.5)), 0.01, musp), probe).values.real.ravel()
    np.testing.assert_allclose(read[:2], read[2], rtol=1e-6)
    assert read[3] > 1.03 * read[2]


@pytest.mark.parametrize("height", [1, 255])
def test_an_interpolated_mask_is_refused(height):
    with pytest.raises(fd.InputError, match=r"mask that was interpolated.*region > 0\.5"):
        fd.Medium(GRID, 0.01, 1.0, region=ndimage.rotate(height * 1.0 * (RADIUS < 20), 7, reshape=False))


@pytest.mark.parametrize("level", [RADIUS**2 - 400, (RADIUS - 20) / 10], ids=["squares", "cm"])
def test_a_function_that_is_no_distance_counts_by_its_sign(level):
    given, mask = (fd.simulate(fd.Medium(GRID, 0.01, 1.0, region=each), ring()) for each in (level, level < 0))
    np.testing.assert_allclose(given.values, mask.values, rtol=1e-9)


def test_a_gap_of_one_voxel_stays_dark():
    x = GRID.centres()[0] + 0 * RADIUS
    medium = fd.Medium(GRID, 0.01, 1.0, region=0.3 - abs(x - 0.25))
    lit, dark = abs(fd.simulate(medium, fd.Probe([(-5, -25)], [(-5, 25), (5, 25)], 0)).values.ravel())
    assert dark < 1e-6 * lit


def test_optodes_under_the_skin_are_named_beside_those_on_it():
    probe = fd.Probe([(20, 0), (0, 15)], [(-20, 0), (0, -8)], 100)
    with pytest.warns(UserWarning, match=r"2 of the 4 .*detector at \(0, -8\) by 12 mm, the source at \(0, 15\) by 5"):
        fd.simulate(fd.Medium(GRID, 0.01, 1.0, region=RADIUS - 20), probe)


@pytest.mark.filterwarnings("error", "ignore::fastdot.GridWarning")
@pytest.mark.parametrize(("voxel", "label", "words"), [((30, 30), 0, "encloses 1 voxels"), ((47, 25), 1, "specks")])
def test_enclosed_air_and_specks_are_named_and_cleaning_gives_the_true_body(voxel, label, words):
    flawed = LAYERS.copy()
    flawed[voxel] = label
    medium, probe = fd.Medium.from_labels(GRID, flawed, TISSUES), fd.Probe([(22, 0)], [(0, 20)], 0)
    with pytest.warns(UserWarning, match=words):
        fd.simulate(medium, probe)
    true = fd.Medium.from_labels(GRID, LAYERS, TISSUES)
    assert np.array_equal(medium.cleaned().labels, LAYERS)
    np.testing.assert_allclose(fd.simulate(medium.cleaned(), probe).values, fd.simulate(true, probe).values)


@pytest.mark.filterwarnings("error", "ignore::fastdot.GridWarning")
def test_a_cavity_with_optodes_on_its_wall_is_meant():
    assert abs(fd.simulate(fd.Medium(GRID, 0.01, 1.0, region=8 - RADIUS), ring(8)).values).min() > 0
