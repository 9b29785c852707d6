import pickle
from dataclasses import replace

import numpy as np
import pytest

import fastdot as fd

GRID = fd.Grid((3, 2), 1.0)
LABELS = np.array([[0, 1], [7, 7], [1, 0]])
TISSUES = {1: (0.01, 1.0), 7: (0.03, 0.5), 9: (1, 1)}


def test_each_voxel_takes_its_tissues_values_and_zero_is_air():
    medium = fd.Medium.from_labels(GRID, LABELS.astype(np.float32), TISSUES, 1.4, reflection=2.0)
    assert medium.inside.tolist() == [[False, True], [True, True], [True, False]]
    assert medium.mua[medium.inside].tolist() == [0.01, 0.03, 0.03, 0.01]
    assert medium.musp[medium.inside].tolist() == [1.0, 0.5, 0.5, 1.0]
    assert (medium.n, medium.reflection, medium.labels.dtype.kind) == (1.4, 2.0, "i")


def test_labels_survive_replace_and_pickle():
    medium = pickle.loads(pickle.dumps(replace(fd.Medium.from_labels(GRID, LABELS, TISSUES), mua=0.02)))
    assert np.array_equal(medium.labels, LABELS)
    assert medium.mua == 0.02


def test_a_medium_pickled_before_there_were_labels_has_none():
    medium = fd.Medium(GRID, 0.01, 1.0)
    del vars(medium)["labels"]
    assert replace(pickle.loads(pickle.dumps(medium)), mua=0.02).labels is None


@pytest.mark.parametrize(
    ("labels", "tissues", "words"),
    [
        (LABELS, {1: (0.01, 1)}, "no entry for the label 7 "),
        (LABELS, {"1": (0.01, 1), "7": (0.01, 1)}, "labels 1, 7 of the image; it has '1', '7'"),
        (LABELS, [(0.01, 1)], "must be a dictionary"),
        (LABELS, TISSUES | {7: (0.01, 1, 0.9, 1.37)}, r"tissues\[7\] must be two numbers"),
        (LABELS, TISSUES | {7: (-0.01, 1)}, "mua of the label 7 is -0.01"),
        (LABELS, TISSUES | {7: (0.01, 0)}, "musp of the label 7 is 0"),
        (LABELS / 2, TISSUES, r"labels\[0, 1\] is 0.5.*nearest"),
        (-LABELS, TISSUES, r"labels\[0, 1\] is -1"),
        (0 * LABELS, TISSUES, "0 everywhere"),
        (LABELS.T, TISSUES, "transposed"),
    ],
)
def test_bad_labels_and_tissues_are_named(labels, tissues, words):
    with pytest.raises(fd.InputError, match=words):
        fd.Medium.from_labels(GRID, labels, tissues)


def test_labels_that_are_nearly_whole_are_rounded_and_coefficients_are_not():
    assert np.array_equal(fd.Medium.from_labels(GRID, np.rint(LABELS * 255 / 12) * 12 / 255, TISSUES).labels, LABELS)
    with pytest.raises(fd.InputError, match="whole number"):
        fd.Medium.from_labels(GRID, LABELS / 100, TISSUES)
