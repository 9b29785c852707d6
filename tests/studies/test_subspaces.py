import numpy as np
import pytest

from fastdot.studies.subspaces import SAMPLES, Path


@pytest.fixture(scope="module")
def path():
    return Path.follow(33, 12, (0,), steps=8)


def test_the_candidate_basis_has_far_fewer_large_singular_values_than_columns(path):
    values = path.singular_values()
    assert len(values) == SAMPLES * 12
    assert 12 <= np.count_nonzero(values > 1e-3) < 0.7 * len(values)


def test_more_random_directions_close_the_gap(path):
    few, many = path.gaps(1), path.gaps(12)
    assert few.min() > 0.9  # four vectors a side cannot span twelve sources' fields
    assert many.max() < 0.1


def test_the_two_algorithms_span_nearly_the_same_space(path):
    assert np.median(path.cosines(12)) > 0.999
