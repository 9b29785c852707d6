"""A layered box's values and fields by sums over its modes, against SciPy's sparse solver."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

import fastdot as fd
from fastdot.forward import optodes
from fastdot.forward.operator import Operator
from fastdot.solvers.modal import Layered, Modal

RNG = np.random.default_rng(0)
BOX, STRIP = fd.Grid((9, 12, 7), (2.0, 1.5, 2.5)), fd.Grid((20, 11), 2.0)


def on_face(grid, axis, end, regular):
    shares = (
        np.indices((3,) * grid.ndim).reshape(grid.ndim, -1).T / 3 + 0.13
        if regular
        else RNG.uniform(0.2, 0.8, (9, grid.ndim))
    )
    shares = np.where(np.arange(grid.ndim) == axis, end, shares)
    return shares * grid.sides


def summed(medium, probe, voxels):
    operator, (frequency,) = Operator(medium), probe.frequencies_mhz
    sources, detectors = optodes.weights(operator, probe)
    modal = Modal.of(Layered(operator.static), 1j * operator.medium.modulation(frequency), sources)
    fields = np.zeros((len(voxels), sources.shape[0]), complex if frequency else float)
    values = modal and modal.read(detectors, np.ones(probe.shape[1:], bool), 1e-6, voxels, fields)
    matrix = fd.assemble(medium, frequency).tocsc()
    exact = splu(matrix).solve(sources.T.toarray().astype(matrix.dtype))
    return values, fields, detectors @ exact, exact[voxels]


@pytest.mark.parametrize("frequency", [0, 100])
@pytest.mark.parametrize("regular", [False, True])
@pytest.mark.parametrize(("grid", "axis"), [(BOX, 0), (BOX, 1), (BOX, 2), (STRIP, 0), (STRIP, 1)])
def test_values_and_fields_are_those_of_a_direct_solve(grid, axis, regular, frequency):
    mua = np.broadcast_to(0.01 + 0.001 * grid.centres()[axis], grid.shape)
    medium = fd.Medium(grid, mua, 1.01 - mua, zero_faces=["x-"] * (axis > 0))
    sources = np.vstack([on_face(grid, axis, end, regular) for end in (0, 1)])
    probe = fd.Probe(RNG.permutation(sources), RNG.uniform(0.1, 1, (5, grid.ndim)) * grid.sides, frequency)
    values, fields, exact_values, exact_fields = summed(medium, probe, RNG.permutation(grid.size)[:100])
    np.testing.assert_allclose(values, exact_values, rtol=1e-9)
    np.testing.assert_allclose(fields, exact_fields, rtol=1e-9)


def test_one_odd_voxel_is_noticed():
    mua = np.full(BOX.shape, 0.01)
    mua[1, 2, 1] *= 1 + 1e-6
    probe = fd.Probe(on_face(BOX, 2, 0, True), on_face(BOX, 2, 1, True), 100)
    assert summed(fd.Medium(BOX, mua, 1), probe, np.arange(3))[0] is None


def test_values_that_rounding_would_spoil_are_left_to_the_solvers():
    medium = fd.Medium(fd.Grid((80, 10), 2.0), 0.02, 1)
    probe = fd.Probe([(x, 0) for x in range(4, 20, 2)], [(150, 0)], 100)
    values = summed(medium, probe, np.arange(3))[0]
    assert values is None
