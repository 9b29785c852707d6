from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import fastdot as fd

pytestmark = pytest.mark.filterwarnings("ignore::fastdot.GridWarning")


def dome(frequencies=0, **widths):
    grid = fd.Grid((22, 19, 14), 2.0)
    x, y, z = grid.centres()
    distance = np.sqrt((x - 22) ** 2 + (y - 19) ** 2 + z**2) - 24
    rng = np.random.default_rng(0)
    medium = fd.Medium(grid, rng.uniform(0.01, 0.03, grid.shape), rng.uniform(0.8, 1.2, grid.shape), region=distance)
    rays = np.array([(-0.5, 0, 1), (0.1, 0.4, 1), (0.6, -0.1, 1), (0, -0.5, 1), (-0.3, 0.4, 1)])
    optodes = (22, 19, 0) + 24 * rays / np.linalg.norm(rays, axis=1, keepdims=True)
    return medium, fd.Probe(optodes[:2], optodes[2:], frequencies, **widths)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("of", ["mua", "musp"])
@pytest.mark.parametrize(("frequencies", "kind"), [(0, np.float32), ([0, 100], np.complex64)])
def test_the_matrix_has_the_operators_rows_with_wide_optodes_and_some_pairs(of, frequencies, kind):
    medium, probe = dome(frequencies, source_width=[0, 2], detector_width=1.5)
    jacobian = fd.sensitivity(medium, probe, of=of, pairs=[[1, 1], [0, 0], [0, 1]])
    rows, matrix = jacobian.toarray(), jacobian.matrix()
    assert matrix.dtype == kind
    assert (abs(dense(matrix) - rows).max(axis=1) < 2e-6 * abs(rows).max(axis=1)).all()


def test_the_matrix_onto_parcels_is_the_slope_of_the_values_by_each_parcels_absorption():
    medium, probe = dome()
    parcels = np.broadcast_to(medium.grid.centres()[2] // 8, medium.grid.shape).astype(int)
    onto = sparse.csr_array((np.ones(parcels.size), (np.arange(parcels.size), parcels.ravel())))
    matrix = fd.sensitivity(medium, probe).matrix(onto)
    assert isinstance(matrix, np.ndarray)
    for parcel in (1, 2):
        more, less = (
            fd.simulate(replace(medium, mua=medium.mua + h * (parcels == parcel)), probe) for h in (1e-4, -1e-4)
        )
        assert matrix[:, parcel] == pytest.approx(np.log(more.values / less.values).real.ravel() / 2e-4, rel=2e-3)


@pytest.mark.parametrize("shape", [(120, 60), (90, 40, 30)])
def test_a_row_in_a_large_body_is_sparse_and_keeps_the_lights_path(shape):
    medium = fd.Medium(fd.Grid(shape, 2.0), 0.02, 1.0)
    probe = fd.Probe([(40, 40, 0)[:: 4 - len(shape)]], [(65, 40, 0)[:: 4 - len(shape)]], 0)
    jacobian = fd.sensitivity(medium, probe)
    matrix = jacobian.matrix()
    assert sparse.issparse(matrix) and matrix.nnz < medium.grid.size / 5
    assert matrix.sum() == pytest.approx(jacobian.image(0, 0, 0).real.sum(), rel=1e-3)
    assert dense(jacobian.matrix(cutoff=0)) == pytest.approx(jacobian.toarray().real, rel=1e-5, abs=1e-20)


def test_a_wrong_onto_is_named():
    jacobian = fd.sensitivity(*dome())
    with pytest.raises(fd.InputError, match="transposed"):
        jacobian.matrix(sparse.eye_array(3, jacobian.shape[1]))
    with pytest.raises(fd.InputError, match="onto must be a matrix"):
        jacobian.matrix("vertices")
