import numpy as np
import pytest

from fastdot.kernels.jit import alone
from fastdot.kernels.matmul import VECTOR_BYTES, aligned_zeros, matmul, padded

matmul = alone(matmul)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("vectors", [1, 2, 3, 5])
@pytest.mark.parametrize("rows", [1, 3, 4, 9, 17])
def test_the_product_equals_numpys_and_touches_nothing_else(rows, vectors, dtype):
    width, depth, generator = vectors * padded(1, dtype), 7, np.random.default_rng(0)
    a, b = (generator.standard_normal(shape).astype(dtype) for shape in ((rows + 1, depth + 2), (depth + 2, width)))
    c = np.full((rows + 2, width), 7, dtype)
    matmul(c, width, a, depth + 2, b, 2 * width, (rows, depth + 2, depth, width))
    np.testing.assert_allclose(c[1:-1], a[1:, :depth] @ b[2:], atol=50 * np.finfo(dtype).eps)
    assert (c[[0, -1]] == 7).all()


def test_padded_rows_are_whole_vectors_that_begin_on_a_cache_line():
    for length in (1, 8, 33):
        array = aligned_zeros((3, padded(length, np.float32)), np.float32)
        assert array.ctypes.data % 64 == array[0].nbytes % VECTOR_BYTES == 0
        assert 0 <= array[0].nbytes - 4 * length < VECTOR_BYTES
