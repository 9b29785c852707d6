"""The same values from executors, threads and forked children."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from exact import refined_solve
from processes import exit_code_of_fork, local_cluster

import fastdot as fd
from fastdot.forward import solves

GRID = fd.Grid((12, 10, 8), 2.0)
MEDIUM = fd.Medium(GRID, np.random.default_rng(0).uniform(0.005, 0.015, GRID.shape), 1.0)
VOXELS = np.arange(GRID.size).reshape(GRID.shape)[1:-1, 1:-1]
SOURCES, DETECTORS = VOXELS[..., 1].ravel(), VOXELS[..., -1].ravel()
PROBE = fd.Probe(GRID.positions(SOURCES), GRID.positions(DETECTORS), [0, 100])
UNITS = np.equal.outer(np.arange(GRID.size), SOURCES) / GRID.voxel_volume


@pytest.fixture(scope="module")
def check():
    exact = [refined_solve(fd.assemble(MEDIUM, frequency), UNITS)[DETECTORS] for frequency in (0, 100)]
    return lambda values: np.testing.assert_allclose(values, exact, rtol=1e-6)


def simulated(**options):
    return fd.simulate(MEDIUM, PROBE, **options).values


def factored():
    return [
        fd.factorized(fd.assemble(MEDIUM, frequency), GRID.shape, rtol=1e-12)(UNITS)[DETECTORS]
        for frequency in (0, 100)
    ]


def test_two_dask_workers_both_work_and_losing_one_loses_no_value(check):
    with local_cluster() as client:
        executor = client.get_executor(pure=False)
        check(simulated(executor=executor))
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count > 0).values())

        doomed = [min(client.run(os.getpid).values())]

        def kill_one(done, total):
            if doomed:
                assert done < total / 4
                os.kill(doomed.pop(), 9)

        check(simulated(executor=executor, progress=kill_one))
        assert not doomed


def test_a_process_pool_does_the_work(check, caplog):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check(simulated(executor=pool))
    assert "solving" not in caplog.text


def test_an_executor_that_was_shut_down_loses_no_value(check):
    with ThreadPoolExecutor(2) as pool:
        check(simulated(executor=pool))
    check(simulated(executor=pool))


def test_several_threads_at_once_get_the_right_answers(check):
    with ThreadPoolExecutor(4) as pool:
        for future in [pool.submit(job) for job in (simulated, factored) * 2]:
            check(future.result())


@pytest.mark.parametrize("solver", ["auto", "multigrid", "amg", "direct"])
def test_threads_can_share_one_factorization(solver):
    matrix = fd.assemble(MEDIUM, 100)
    blocks = np.split(UNITS[:, :12], 4, axis=1)
    with ThreadPoolExecutor(4) as pool:
        solutions = np.hstack(list(pool.map(fd.factorized(matrix, GRID.shape, solver=solver), blocks)))
    assert np.linalg.norm(matrix @ solutions - UNITS[:, :12], axis=0).max() <= 1e-10 / GRID.voxel_volume


def test_a_forked_child_gets_the_right_answers(check):
    check(simulated())
    assert exit_code_of_fork(lambda: (check(simulated()), check(factored()))) == 0


@pytest.mark.parametrize("solver", ["auto", "multigrid", "amg", "direct"])
def test_numpys_global_generator_is_left_as_it_was(solver):
    before = np.random.get_state()  # noqa: NPY002
    fd.simulate(MEDIUM, fd.Probe(PROBE.sources[0], PROBE.detectors, 100), solver=solver)
    fd.factorized(fd.assemble(MEDIUM, 0), GRID.shape, solver=solver)(UNITS[:, 0])
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_a_worker_forms_its_operator_once_and_a_solver_once_for_each_frequency(check, monkeypatch):
    made = []
    for name in ("Operator", "Solver"):
        kind = getattr(solves, name)
        monkeypatch.setattr(solves, name, lambda *given, kind=kind, **more: made.append(kind) or kind(*given, **more))
    with ThreadPoolExecutor(2) as pool:
        check(simulated(executor=pool))
    assert [kind.__name__ for kind in made] == ["Operator", "Operator", "Solver", "Solver"]  # the first is the caller's
