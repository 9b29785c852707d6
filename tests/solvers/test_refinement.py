from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fastdot as fd
from fastdot.forward.sites import Change
from fastdot.forward.solves import Reading, System
from fastdot.solvers.separable import Separable


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5, 1e-7])
def test_a_whole_field_around_a_confined_change_is_right_after_one_pass(accuracy):
    medium, mua = fd.Medium(fd.Grid((16, 16, 14), 2.0), 0.01, 1.0), np.full((16, 16, 14), 0.01)
    mua[5:10, 6:11, 3:8] = 0.04
    source = np.zeros(mua.shape)
    source[::2, ::2, 0] = np.random.default_rng(0).choice([-1, 1], (8, 8))  # whose field is small for its norm
    change = Change(voxels := np.flatnonzero(mua > 0.01), np.full(len(voxels), 0.03))
    reading, system = Reading(None, np.arange(mua.size), accuracy), System(medium, solver="separable")
    with mock.patch.object(Separable, "improve", autospec=True, side_effect=Separable.improve) as passes:
        found = system.solve(100, sparse.csr_array(source.reshape(1, -1)), reading, change)[1][:, 0]
    expected = spsolve(fd.assemble(medium, 100, mua=mua).tocsc(), source.ravel())
    assert np.linalg.norm(found - expected) < accuracy * np.linalg.norm(expected)
    assert passes.call_count == 1
