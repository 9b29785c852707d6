"""The elimination of the nuisances, against the dense formulas."""

import numpy as np
import pytest
from scipy import sparse

from fastdot.inversion.search.marginal import Design, Marginal


@pytest.mark.parametrize("gains", [False, True])
@pytest.mark.parametrize("modes", [0, 3, 90])
def test_cost_curvature_determinant_and_variances_are_those_of_the_dense_covariance(gains, modes):
    rng = np.random.default_rng(modes)
    weights = rng.uniform(1, 3, (2, 2, 5, 4)) * (rng.random((2, 2, 5, 4)) < 0.8)
    columns = rng.normal(size=(*weights.shape, modes))
    widths, gain_widths = rng.random(modes) * (rng.random(modes) < 0.8), rng.random((4, 10 * gains))
    plane, detector, source = np.indices((4, 5, 4)).reshape(3, -1)
    each = np.hstack([np.eye(5)[detector], np.eye(4)[source], np.ones((80, 1))])[:, : 10 * gains]
    own = np.eye(4)[plane, :, None] * each[:, None] * gain_widths
    b = np.hstack([columns.reshape(80, modes) * widths, own.reshape(80, -1)]) * weights.reshape(80, 1)
    b = b[weights.ravel() > 0]
    covariance, rows = np.eye(len(b)) + b @ b.T, rng.normal(size=(len(b), 3))
    dense, scattered = np.hsplit(columns.reshape(80, modes), [modes - modes // 3])
    marginal = Marginal(Design(weights, dense, sparse.csr_array(scattered), gains), widths, gain_widths)
    expected = rows.T @ np.linalg.solve(covariance, rows)
    np.testing.assert_allclose(marginal.curvature(rows), expected, rtol=1e-8)
    assert marginal.split(rows[:, 0]).cost == pytest.approx(expected[0, 0])
    assert marginal.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-8)
    variances = np.concatenate([part.ravel() for part in marginal.variances()])
    np.testing.assert_allclose(variances, np.linalg.inv(np.eye(b.shape[1]) + b.T @ b).diagonal(), rtol=1e-8)
