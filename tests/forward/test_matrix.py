import importlib
import pickle
from concurrent.futures import ThreadPoolExecutor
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


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(importlib.import_module("fastdot.forward.sensitivity"), "_DOUBLE_BYTES", 0)


def cap(frequencies=0, ndim=3):
    """Channels of 8–30 mm along a dome with a clear layer, and the voxels under that layer."""
    grid = fd.Grid((110, 30, 18)[:: 4 - ndim], 2.0)
    x, *y, z = grid.centres()
    depth = 34 - z - (x - 110) ** 2 / 2000 - sum((each - 30) ** 2 for each in y) / 400
    clear = abs(depth - 11) < 1
    medium = fd.Medium(grid, np.where(clear, 0.003, 0.03), np.where(clear, 0.3, 1.0), region=-depth)
    along = np.arange(14, 210, 4.0)
    points = np.column_stack([along, 30 + 0 * along, 34 - (along - 110) ** 2 / 2000])[:, :: 4 - ndim]
    probe = fd.Probe(points[::2], points[1::2], frequencies, source_width=np.arange(25) % 2)
    return medium, probe, abs(probe.distances - 19) < 11, depth > 12


@pytest.mark.parametrize(("ndim", "frequencies", "of"), [(3, 0, "mua"), (2, [0, 200], "mua"), (3, 100, "musp")])
def test_groups_that_are_solved_where_their_light_goes_give_the_whole_fields_rows(ndim, frequencies, of, large):
    medium, probe, pairs, brain = cap(frequencies, ndim)
    jacobian = fd.sensitivity(medium, probe, of=of, pairs=pairs)
    rows, whole = dense(jacobian.matrix()), jacobian.toarray()
    assert (abs(rows - whole).sum(axis=1) < 0.01 * abs(whole).sum(axis=1)).all()
    alone, beside = (jacobian.matrix(np.c_[brain.ravel(), ~brain.ravel()][:, :count]) for count in (1, 2))
    errors = [abs(dense(each)[:, 0] - whole @ brain.ravel()) / (abs(whole) @ brain.ravel()) for each in (alone, beside)]
    assert errors[0].max() < 0.01 and errors[1].max() < 0.03


def test_a_large_matrix_comes_from_an_executor_as_rows_and_not_as_fields(large):
    class Watched(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            futures.append(super().submit(function, *pickle.loads(pickle.dumps(arguments))))
            return futures[-1]

    (medium, probe, pairs, brain), futures = cap(), []
    with Watched(2) as executor:
        paths = fd.sensitivity(medium, probe, pairs=pairs, executor=executor).matrix(brain.reshape(-1, 1))
    assert len(futures) > 1 and sum(len(pickle.dumps(each.result())) for each in futures) < 4 * medium.grid.size
    assert paths == pytest.approx(fd.sensitivity(medium, probe, pairs=pairs).matrix(brain.reshape(-1, 1)), rel=1e-5)


def test_a_pair_in_the_dark_and_an_onto_that_is_empty_give_zeros(large):
    medium = fd.Medium(fd.Grid((40, 12), 2.0), 0.01, 1.0, zero_faces=["x+"])
    jacobian = fd.sensitivity(medium, fd.Probe([(10, 0)], [(25, 0), (80, 10)], 0))
    assert dense(jacobian.matrix()).any(axis=1).tolist() == [True, False]
    assert not dense(jacobian.matrix(sparse.csr_array((medium.grid.size, 3)))).any()


def test_a_matrix_that_would_not_fit_is_refused(monkeypatch):
    jacobian = fd.sensitivity(*dome())
    monkeypatch.setenv("FASTDOT_MEMORY_GIB", "1e-4")
    with pytest.raises(fd.InputError, match="give onto"):
        jacobian.matrix()
