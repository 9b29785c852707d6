import numpy as np
import pytest
from scipy import ndimage

import fastdot as fd
from fastdot.studies.phantoms import SHAPES, dice, paper_case

FINE = fd.Grid((64, 64, 50), 1.0)


def small_case(**options):
    return paper_case(voxels=12, optodes=6, frequencies_mhz=(0, 100), **options)


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_is_some_30_mm_across_and_nowhere_thinner_than_6(name):
    image = SHAPES[name](*FINE.centres())
    assert image.dtype == bool
    assert image.shape == FINE.shape
    assert 28 <= np.ptp(np.argwhere(image), axis=0).max() <= 38
    ball = np.linalg.norm(np.indices((7, 7, 7)) - 3, axis=0) < 3
    assert ndimage.distance_transform_edt(~ndimage.binary_opening(image, ball))[image].max() <= 2
    assert ndimage.label(image)[1] == (3 if name == "pieces" else 1)


def test_the_ring_has_a_hole_right_through_and_the_cup_has_a_bottom():
    assert not SHAPES["ring"](*FINE.centres())[32, 32].any()
    cup = SHAPES["cup"](*FINE.centres())
    assert cup[32, 32, 17]
    assert not cup[32, 32, 22:].any()


@pytest.mark.parametrize("noise", ["uniform", "relative"])
def test_sigma_is_the_rms_size_of_the_error_which_is_real_at_0_mhz(noise):
    phantom = small_case(noise=noise)
    clean = fd.simulate(phantom.medium, phantom.data.probe, mua=phantom.mua).values
    errors = (phantom.data.values - clean) / phantom.data.sigma
    np.testing.assert_allclose(np.sqrt(np.mean(np.abs(errors) ** 2, axis=(1, 2))), 1, atol=0.06)
    assert not phantom.data.values[0].imag.any()
    size = np.abs(clean) if noise == "relative" else np.sqrt(np.mean(np.abs(clean) ** 2))
    np.testing.assert_allclose(phantom.data.sigma, 1e-3 * size, rtol=1e-5)


def test_the_true_image_varies_by_half_a_percent_and_the_medium_does_not():
    phantom = small_case()
    ratio = phantom.mua / np.where(phantom.truth, phantom.mua_inside, phantom.medium.mua)
    assert ratio.std() == pytest.approx(0.005, rel=0.1)
    assert (phantom.medium.mua, phantom.mua_inside) == (0.005, 0.015)


def test_the_seed_fixes_the_data():
    first, again, other = (small_case(seed=seed).data.values for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_unknown_shape_is_refused_with_the_known_ones():
    with pytest.raises(fd.InputError, match=r"'cup'.*not 'mug'"):
        paper_case("mug")


def test_dice_is_the_shared_part_over_the_mean_size():
    assert dice([1, 1, 1, 0], [0, 0, 1, 0]) == 0.5
    assert dice([1, 0], [0, 1]) == 0
    assert dice([0, 0], [0, 0]) == 1
