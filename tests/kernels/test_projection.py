import numpy as np
import pytest

from fastdot.kernels.projection import pair_products


@pytest.mark.parametrize("units", [[1], [1, 1j]], ids=["real", "complex"])
def test_the_pair_products_are_numpys(units):
    rng = np.random.default_rng(0)
    adjoint, forward, out = (rng.normal(size=(len(units), count, 37)) for count in (4, 6, 9))
    detectors, sources = rng.integers(4, size=9), rng.integers(6, size=9)
    pair_products(out, adjoint, forward, detectors, sources)
    z, y, found = (np.tensordot(units, parts, 1) for parts in (adjoint, forward, out))
    np.testing.assert_allclose(found, z[detectors] * y[sources], rtol=1e-12)
