"""The multigrid against SciPy's direct solver, on the shapes and coefficients that anatomy brings."""

import logging

import numpy as np
import pytest
from matrices import assert_solves, diffusion_matrix, noise
from scipy import sparse
from scipy.sparse import linalg

import fastdot as fd
from fastdot.forward.solves import Reading, System
from fastdot.kernels import multigrid as kernels
from fastdot.solvers import hierarchy, multigrid
from fastdot.solvers.readout import Readout
from fastdot.solvers.solver import Solver
from fastdot.solvers.stencil import Patch, Stencil


def body(share, absorption=0.02 + 0.005j, weights=(1.0, 1.0, 1.0)):
    """Voxels with these shares of tissue, linked by the smaller share of two. The air's rows are the identity's."""
    links = np.zeros((3, *share.shape))
    for axis, weight in enumerate(weights):
        low, high = ((slice(None),) * axis + (span,) for span in (slice(-1), slice(1, None)))
        links[axis][low] = -weight * np.minimum(share[low], share[high])
    between = Stencil(np.zeros(share.shape), links).to_sparse()
    own = np.where(share > 0, absorption * share, 1).ravel()
    return sparse.csr_array(between + sparse.diags_array(own - between.sum(axis=1)))


def ball(*shape):
    return 1.0 * (sum(((k + 0.5) / n - 0.5) ** 2 for k, n in zip(np.indices(shape), shape, strict=True)) < 0.24)


def points(shape, voxels, dtype=complex):
    return [Patch.scatter(np.array([voxel]), np.ones(1, dtype), shape) for voxel in voxels]


@pytest.fixture
def cycles(monkeypatch):
    """Counts the multigrid's cycles."""
    seen, iterate = [], kernels.iterate

    def counting(schedule, *arguments):
        seen.extend([1] * int(schedule[-1, 0] == kernels.MULTIPLY))
        iterate(schedule, *arguments)

    monkeypatch.setattr(kernels, "iterate", counting)
    return seen


@pytest.mark.parametrize("seed", range(12))
def test_random_islands_and_threads_of_tissue_are_solved(seed):
    generator = np.random.default_rng(seed)
    shape = tuple(generator.integers(1, 15, 3).tolist())
    share = generator.uniform(0.2, 1, shape) * (generator.random(shape) < generator.uniform(0.4, 0.9))
    assert_solves(body(share, 0.02 + 0.01j if seed % 2 else 0.02), shape, "multigrid")


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 9, 19])
@pytest.mark.parametrize("absorption", [0.02, 0.02 + 0.01j])
def test_a_columns_answer_does_not_depend_on_the_others(count, absorption):
    matrix = body(ball(12, 11, 13), absorption)
    b = noise(matrix.shape[0], count) * (noise(matrix.shape[0], count) > np.linspace(-3, 3, count))
    solve = fd.factorized(matrix, (12, 11, 13), solver="multigrid")
    together = solve(b)
    np.testing.assert_allclose(together, linalg.splu(matrix.tocsc()).solve(b), atol=1e-7)
    np.testing.assert_array_equal(together[:, -1], solve(b[:, -1]))


@pytest.mark.parametrize(
    ("shape", "weights"),
    [((16, 16, 16), (1, 1, 1)), ((47, 50, 45), (1, 1, 1)), ((40, 40, 14), (1, 1, 1 / 9)), ((150, 1, 131), (1, 1, 1))],
)
def test_a_cycle_gains_a_digit_whatever_the_size_and_the_spacings(shape, weights, cycles):
    share = ball(*shape)
    b = np.arange(share.size) == np.flatnonzero(share)[0]
    fd.factorized(body(share, 0.003 + 0.001j, weights), shape, solver="multigrid", rtol=1e-10)(b)
    assert 4 <= len(cycles) <= 12


def test_walking_in_strips_gives_what_whole_planes_give(monkeypatch):
    matrix, b = body(ball(20, 23, 18)), noise(20 * 23 * 18)
    planes = fd.factorized(matrix, (20, 23, 18), solver="multigrid", rtol=1e-2)(b)
    monkeypatch.setattr(hierarchy, "_TILE", 20)
    strips = fd.factorized(matrix, (20, 23, 18), solver="multigrid", rtol=1e-2)(b)
    assert np.linalg.norm(matrix @ planes - b) > 1e-4 * np.linalg.norm(b)  # so any other order would show
    np.testing.assert_allclose(strips, planes, atol=2e-6 * abs(planes).max())


@pytest.mark.parametrize("smallest", [1e-4, 1e-25])
def test_slivers_of_voxels_have_values_as_right_as_whole_ones(smallest):
    shape, generator = (40, 10, 11), np.random.default_rng(0)
    share = np.pad(np.ones((38, 6, 7)), ((1, 1), (2, 2), (2, 2)))
    rim = np.pad(np.ones((40, 8, 9)), ((0, 0), (1, 1), (1, 1))) > share
    share[rim] = smallest ** generator.random(rim.sum())
    matrix, tissue = body(share, 0.2 + 0.05j), np.flatnonzero(share)
    source, rows = np.ravel_multi_index((1, 5, 5), shape), sparse.diags_array(1 / matrix.diagonal())
    exact = linalg.spsolve(rows @ matrix, rows @ (np.arange(share.size) == source))[tissue]
    stencil = Stencil.from_sparse(matrix, shape)
    readout = Readout(stencil, sparse.eye_array(share.size, format="csr")[tissue], tissue[:0], 1e-6)
    plan = Solver(stencil, "multigrid").plan(1, paired=True)
    found = plan.read(points(shape, [source]), readout, np.ones((1, len(tissue)), bool), np.empty((1, 0)))
    np.testing.assert_allclose(found[0], exact, rtol=1e-6)


def test_values_far_under_the_rounding_of_the_peak_still_converge():
    shape = (90, 4, 5)
    matrix, voxels = body(np.ones(shape), 0.15), np.arange(0, 1800, 7)
    exact = linalg.spsolve(matrix, 1.0 * (np.arange(1800) == 0))[voxels]
    assert exact.min() < 1e-15 * exact.max()
    stencil = Stencil.from_sparse(matrix, shape)
    readout = Readout(stencil, sparse.eye_array(1800, format="csr")[voxels], voxels[:0], 1e-6)
    plan = Solver(stencil, "multigrid").plan(1, paired=False)
    found = plan.read(points(shape, [0], float), readout, np.ones((1, len(voxels)), bool), np.empty((1, 0)))
    np.testing.assert_allclose(found[0], exact, rtol=1e-6, atol=1e-21 * exact.max())


MEDIUM = fd.Medium(fd.Grid((40, 9, 10), 2.0), 0.02, 1.0, region=np.broadcast_to(ball(9, 10) > 0, (40, 9, 10)))
UNITS = sparse.eye_array(3600, format="csr")


@pytest.mark.parametrize("solver", ["multigrid", "separable"])
def test_fields_are_read_in_tissue_and_air_and_an_empty_source_gives_none(solver):
    sources = sparse.csr_array(sparse.vstack([UNITS[[135]], sparse.csr_array((1, 3600)), UNITS[[0]] + UNITS[[945]]]))
    fields = System(MEDIUM, solver=solver).solve(100, sources, Reading(None, np.arange(3600)))[1]
    exact = linalg.spsolve(fd.assemble(MEDIUM, 100), sources.T.toarray())
    assert exact[0, 2] and not fields[:, 1].any()
    np.testing.assert_allclose(fields, exact, atol=1e-6 * np.linalg.norm(exact[:, 0]) / 60)


def test_pairs_that_are_not_wanted_cost_no_iterations(cycles):
    system, reading = System(MEDIUM, solver="multigrid"), Reading(UNITS[[405, 3555]])
    both = system.solve(100, UNITS[[135]], reading)[0]
    for_both = len(cycles)
    near = system.solve(100, UNITS[[135]], reading, pairs=np.array([[True], [False]]))[0]
    assert len(cycles) - for_both < 0.75 * for_both
    assert np.isnan(near[1, 0]) and near[0, 0] == pytest.approx(both[0, 0], rel=1e-6)


def test_fewer_columns_go_into_a_block_where_memory_is_short():
    stencil = Stencil.from_sparse(body(ball(12, 12, 12)), (12, 12, 12))
    solvers = [Solver(stencil, "multigrid", room) for room in (lambda: 1e9, lambda: 1e3)]
    assert [solver.plan(64, paired=True).width for solver in solvers] == [8, 2]


def test_a_multigrid_that_runs_out_of_iterations_says_so_and_auto_goes_on(monkeypatch, caplog):
    monkeypatch.setattr(multigrid, "_LIMIT", 1)
    matrix = body(ball(12, 12, 12))
    with pytest.raises(fd.ConvergenceError, match=r"multigrid: the residual is .* after 1 iterations"):
        assert_solves(matrix, (12, 12, 12), "multigrid")
    caplog.clear()
    with caplog.at_level(logging.INFO, "fastdot"):
        assert_solves(matrix, (12, 12, 12))
    assert "gave up: multigrid" in caplog.text


def test_links_of_both_signs_are_refused_by_name():
    matrix = diffusion_matrix(np.where(noise(6, 7, 8) > 1, -2.0, 1.0), 50.0)
    with pytest.raises(fd.ConvergenceError, match="links of one sign"):
        assert_solves(matrix, (6, 7, 8), "multigrid")
    assert_solves(matrix, (6, 7, 8))


SIDE = (48, 48, 48)
KINDS = {
    "uniform": lambda: np.ones(SIDE),
    "a few changed voxels": lambda: 1 + np.pad(np.ones((6, 6, 6)), 21),
    "a large contrast": lambda: 1 + 4 * np.pad(np.ones((38, 38, 38)), 5),
    "rough": lambda: np.random.default_rng(0).uniform(0.6, 1.4, SIDE),
    "smooth": lambda: 1 + 0.1 * np.cos(np.indices(SIDE).sum(axis=0) / 9),
    "curved": lambda: ball(*SIDE),
}


@pytest.mark.parametrize(
    ("kind", "count", "method"),
    [
        ("uniform", 200, "separable"),
        ("a few changed voxels", 200, "separable"),
        ("a large contrast", 200, "multigrid"),
        ("rough", 200, "multigrid"),
        ("smooth", 1, "separable"),
        ("curved", 1, "multigrid"),
    ],
)
def test_auto_chooses_from_the_matrix_and_the_number_of_columns(kind, count, method):
    stencil = Stencil.from_sparse(body(KINDS[kind]()), SIDE)
    assert Solver(stencil).plan(count, paired=True).names[0] == method
