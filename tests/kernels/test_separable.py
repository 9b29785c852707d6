import numpy as np
import pytest

from fastdot.kernels import separable
from fastdot.kernels.jit import alone

ascend, descend = alone(separable.ascend), alone(separable.descend)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("boxes", ["whole to whole", "inner to whole", "whole to inner", "inner to inner"])
def test_descending_and_ascending_invert_the_layered_box(layered, boxes, precision):
    source, window = (getattr(layered, name) for name in boxes.split(" to "))
    inverse, b = layered.inverse(precision), np.zeros(layered.shape, layered.matrix.dtype)
    b[source] = layered.noise(b[source].shape)
    expected = np.linalg.solve(layered.matrix, b.ravel()).reshape(b.shape)[window]
    sweep = inverse.confined_sweep(source[0]) if boxes == "inner to inner" else inverse.sweep
    modes, out, scratch = (inverse.zeros(shape) for shape in (b.shape, expected.shape, (0, *b.shape[1:])))
    descend(modes, inverse.field(b[source]), inverse.transform(source, forward=True), sweep, scratch)
    ascend(out, modes, inverse.transform(window, forward=False), sweep, scratch)
    np.testing.assert_allclose(layered.image(out, expected.shape), expected, atol=100 * np.finfo(precision).eps)
