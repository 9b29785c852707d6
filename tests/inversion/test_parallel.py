"""The same inclusion from executors, threads and forked children."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from processes import exit_code_of_fork, local_cluster
from scenes import strip

import fastdot as fd

CASE = strip((24, 17, 6), optodes=20, spacing=2.0)


@pytest.fixture(scope="module")
def check():
    local = fd.invert(CASE.medium, CASE.data())

    def invert(**options):
        result = fd.invert(CASE.medium, CASE.data(), **options)
        assert result.success and np.array_equal(result.inclusion, local.inclusion)
        assert result.misfit == pytest.approx(local.misfit, rel=1e-3)
        assert result.cost.large_solves == local.cost.large_solves

    return invert


def test_two_dask_workers_share_an_inversion_that_survives_losing_one(check):
    with local_cluster() as client:
        doomed = [min(client.run(os.getpid).values())]

        def kill_one(step):
            if doomed:
                assert all(client.run(lambda dask_worker: dask_worker.state.executed_count > 0).values())
                os.kill(doomed.pop(), 9)

        check(executor=client.get_executor(pure=False), progress=kill_one)
        assert not doomed


def test_a_process_pool_does_the_solves(check, caplog):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check(executor=pool)
    assert "here instead" not in caplog.text


def test_several_threads_invert_at_once(check):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: check(), range(4)))


def test_a_forked_child_inverts(check):
    assert exit_code_of_fork(check) == 0
