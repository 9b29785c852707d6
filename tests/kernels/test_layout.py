import numpy as np
import pytest

from fastdot.kernels import layout
from fastdot.kernels.jit import alone

pack, unpack = alone(layout.pack), alone(layout.unpack)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_packing_pads_a_box_of_an_image_and_unpacking_adds_it_back(unit, order):
    values, box = np.random.default_rng(0).standard_normal((5, 6, 4)) * unit, (slice(1, 5), slice(2, 5), slice(1, 3))
    view = values[box].transpose(order)
    parts = np.stack([view.real, view.imag] if np.iscomplexobj(view) else [view], axis=1)
    expected = np.pad(2 * parts, ((1, 1), (0, 0), (0, 0), (0, 8 - view.shape[2])))
    field = np.zeros(expected.shape).reshape(*expected.shape[:2], -1)
    pack(field, layout.Image.of(values, box, order), 2.0, 8, (0, 0, 0))
    np.testing.assert_array_equal(field, expected.reshape(field.shape))

    total, wanted = np.ones_like(values), np.ones_like(values)
    unpack(layout.Image.of(total, box, order), field, 0.25)
    wanted[box] += values[box] / 2
    np.testing.assert_allclose(total, wanted)
