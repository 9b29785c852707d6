"""A medium that was stored still knows whether its reflection follows its refractive index."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fastdot as fd

RESULT = Path(__file__).parent / "result-2.npz"


def saved(medium, folder):
    replace(fd.load(RESULT), medium=medium).save(folder / "result.npz")
    return fd.load(folder / "result.npz").medium


def pickled(medium, _):
    return pickle.loads(pickle.dumps(medium))


def pickled_by_an_earlier_release(medium, _):
    """On a machine that rounds otherwise."""
    del vars(medium)["_fresnel"]
    vars(medium)["reflection"] = float(np.nextafter(medium.reflection, 9))
    return pickle.loads(pickle.dumps(medium))


@pytest.mark.parametrize("stored", [saved, pickled, pickled_by_an_earlier_release])
@pytest.mark.parametrize(("given", "against_air"), [(None, 1), (2.57, 2.57)])
def test_the_reflection_follows_a_new_index_unless_it_was_chosen(stored, given, against_air, tmp_path):
    medium = fd.Medium(fd.load(RESULT).grid, 0.01, 1.0, 1.4, reflection=given)
    before, back = medium.reflection, stored(medium, tmp_path)
    assert back.reflection == pytest.approx(before, rel=1e-14) and before > 2
    assert replace(back, n=1.0).reflection == pytest.approx(against_air)


def test_the_medium_of_a_released_result_follows_a_new_index():
    assert replace(fd.load(RESULT).medium, n=1.0).reflection == pytest.approx(1)
