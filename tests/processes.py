"""Other processes for a test to run work in."""

import multiprocessing
import os
import warnings
from contextlib import contextmanager

import pytest


@contextmanager
def local_cluster():
    """The client of two Dask workers on this machine."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def exit_code_of_fork(work):
    """Run `work` in a forked child. One that hangs gives None."""
    if not hasattr(os, "fork"):
        pytest.skip("this system cannot fork")
    child = multiprocessing.get_context("fork").Process(target=work)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        child.start()
    child.join(120)
    code = child.exitcode
    child.kill()
    return code
