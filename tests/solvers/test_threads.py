import os
import subprocess
import sys
import threading
import time

import pytest
from processes import exit_code_of_fork

from fastdot.solvers.threads import serial_blas, thread_map


@pytest.fixture(autouse=True)
def _three_threads(monkeypatch):
    monkeypatch.setenv("FASTDOT_THREADS", "3")


def at_once(count=3):
    """The threads that ran so many tasks, all of which wait for each other."""
    barrier = threading.Barrier(count, timeout=20)
    return set(thread_map(lambda _: (barrier.wait(), threading.current_thread())[1], range(count)))


def test_threads_serve_several_calls_and_end_with_the_outermost_hold():
    with serial_blas():
        helpers = at_once() - {threading.current_thread()}
        assert len(helpers) == 2 and at_once() > helpers
    for helper in helpers:
        helper.join(20)
        assert not helper.is_alive()


def test_blas_is_held_and_restored_by_whichever_thread_comes_next():
    code = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from fastdot.solvers.threads import serial_blas
import numpy

def counts():
    return {library["num_threads"] for library in threadpool_info()}

def held():
    with serial_blas():
        return counts()

before = counts()
assert held() == ThreadPoolExecutor(1).submit(held).result() == held() == {1} and counts() == before
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, check=True)


def test_a_task_may_spread_work_itself():
    assert thread_map(lambda n: sum(thread_map(lambda k: k, range(n))), range(9)) == [sum(range(n)) for n in range(9)]


def test_an_error_stops_the_tasks_not_begun_and_leaves_the_threads_usable():
    begun = []

    def task(k):
        begun.append(k)
        time.sleep(0.01)
        raise ValueError(k)

    with serial_blas():
        with pytest.raises(ValueError):
            thread_map(task, range(100))
        assert len(begun) <= 3 and len(at_once()) == 3


def test_a_child_forked_beside_waiting_threads_starts_its_own():
    with serial_blas():
        at_once()
        assert exit_code_of_fork(at_once) == 0
