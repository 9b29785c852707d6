import numpy as np
import pytest

from fastdot.reduction.range_finder import new_directions

NONE = np.empty((0, 500))


def with_singular_values(values, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(size, len(values))))[0] for size in (len(values), 500))
    return (left * values) @ right.T


def found(basis, candidates, tolerance):
    return new_directions(basis, candidates, tolerance, np.random.default_rng(0))


@pytest.mark.parametrize(("count", "known"), [(20, 0), (300, 0), (300, 310)], ids=["few", "many", "sketched"])
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-4), (np.float64, 1e-9), (np.float32, 1e-3)])
def test_the_rank_and_the_error_are_near_the_svds(count, known, precision, tolerance):
    values = np.geomspace(1, 1e-12, count)
    candidates = np.c_[with_singular_values(values), np.zeros((count, known))]
    rows = found(np.eye(known, 500 + known, 500, precision), candidates.astype(precision), tolerance)
    np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1000 * np.finfo(precision).eps)
    assert np.sum(values > 3 * tolerance) <= len(rows) <= np.sum(values > tolerance / 3)
    assert np.linalg.norm(candidates - candidates @ rows.T @ rows, 2) < 4 * tolerance


def test_only_what_the_basis_lacks_is_added():
    old, new = with_singular_values(np.ones(10)), with_singular_values(np.ones(4), seed=1)
    candidates = np.random.default_rng(2).normal(size=(100, 14)) @ np.vstack([old, new])
    rows = found(old, candidates, 1e-6)
    assert len(rows) == 4 and abs(rows @ old.T).max() < 1e-12
    assert not len(found(np.vstack([old, rows]), candidates, 1e-6))


def test_candidates_that_are_all_zero_add_nothing():
    assert not len(found(NONE, np.zeros((5, 500)), 1e-4))
