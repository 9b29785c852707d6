import numpy as np
import pytest

from fastdot.kernels import layout


@pytest.mark.parametrize("parts", [1, 2])
def test_packing_pads_a_strided_image_and_unpacking_adds_it_back(parts):
    image = np.random.default_rng(0).standard_normal((5, 4, 3, parts)).transpose(2, 1, 0, 3)
    field = np.zeros((3 + 2, parts, 4 * 8))
    layout.pack(field, image, 2.0)
    expected = np.pad(2 * np.moveaxis(image, 3, 1), ((1, 1), (0, 0), (0, 0), (0, 3)))
    np.testing.assert_array_equal(field, expected.reshape(field.shape))
    total = np.ones_like(image)
    layout.unpack(total, field, 0.25)
    np.testing.assert_allclose(total, 1 + image / 2)
