import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import fastdot as fd
from fastdot.forward import memory
from fastdot.solvers import quotas
from fastdot.solvers.threads import core_count

SLURM = {
    "version 1": {
        "self/cgroup": "4:memory:/slurm/job:7/step\n2:cpu,cpuacct:/slurm/job:7/step\n1:name=systemd:/other",
        "memory/memory.limit_in_bytes": "9223372036854771712",
        "memory/slurm/job:7/memory.limit_in_bytes": str(2**27),
        "memory/slurm/job:7/step/memory.limit_in_bytes": str(2**28),
        "memory/other/memory.limit_in_bytes": "1",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/slurm/job:7/cpu.cfs_quota_us": "250000",
        "cpu/slurm/job:7/cpu.cfs_period_us": "100000",
    },
    "version 2": {
        "self/cgroup": "0::/slurm/job/step",
        "slurm/job/memory.max": str(2**27),
        "slurm/job/step/memory.max": "max",
        "slurm/other/memory.max": "1",
        "slurm/cpu.max": "250000 100000",
        "slurm/job/step/cpu.max": "max 100000",
    },
    "a container that sees the host's names": {
        "self/cgroup": "0::/docker/abc",
        "memory.max": str(2**27),
        "cpu.max": "300000 100000",
    },
}


@pytest.fixture
def host(monkeypatch, tmp_path):
    """A machine of 128 cores, whose control groups are the files in this folder."""
    monkeypatch.delenv("FASTDOT_MEMORY_GIB", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(128)), raising=False)
    monkeypatch.setattr(quotas, "_CGROUPS", tmp_path)
    monkeypatch.setattr(quotas, "_PROCESS", tmp_path / "self")
    quotas._cpu_quotas.cache_clear()
    yield tmp_path
    quotas._cpu_quotas.cache_clear()


@pytest.mark.skipif(os.name == "nt", reason="control groups are Linux's")
@pytest.mark.parametrize("files", SLURM.values(), ids=SLURM)
def test_the_tightest_limit_of_a_control_group_and_those_above_it_binds(host, files, monkeypatch):
    monkeypatch.delenv("FASTDOT_THREADS", raising=False)
    for name, text in files.items():
        (host / name).parent.mkdir(parents=True, exist_ok=True)
        (host / name).write_text(text + "\n")
    assert core_count() == 3
    with pytest.raises(fd.InputError, match="this container or batch job may use 128 MiB"):
        fd.assemble(fd.Medium(fd.Grid((100, 100, 100), 1.0), 0.01, 1.0), 0)


def test_without_control_groups_the_machine_is_the_limit(host):
    assert quotas.usable_cores() == 128
    assert str(memory.allowance()).startswith("this machine has")


def test_only_the_threads_that_get_an_optode_are_counted(monkeypatch):
    def needed(threads, **options):
        monkeypatch.setenv("FASTDOT_THREADS", str(threads))
        probe = fd.Probe([(1, 0), (2, 0)], [(x, 9) for x in range(5)], 0)
        return memory.simulation_bytes(fd.Grid((10, 10), 1.0), probe, **options)

    assert needed(1) < needed(2) == needed(128) < needed(7, both_kinds=True) == needed(128, both_kinds=True)


def test_many_cores_and_little_memory_give_fewer_threads_and_no_refusal(monkeypatch):
    medium = fd.Medium(fd.Grid((40, 40, 40), 1.0), 0.01, 1.0)
    probe = fd.Probe([(8 + x, 20, 0) for x in range(24)], [(8 + x, 20, 40) for x in range(24)], 0)
    mua = np.random.default_rng(0).uniform(0.009, 0.011, medium.grid.shape)
    expected, solving = fd.simulate(medium, probe, mua=mua, solver="separable").values, set()
    monkeypatch.setenv("FASTDOT_THREADS", "24")  # which would take 0.2 GiB
    monkeypatch.setenv("FASTDOT_MEMORY_GIB", "0.045")
    progress = lambda done, _: done and solving.add(threading.current_thread())  # noqa: E731
    assert np.allclose(
        fd.simulate(medium, probe, mua=mua, solver="separable", progress=progress).values, expected, 1e-9, 0
    )
    assert 1 <= len(solving) <= 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says how much is mapped")
def test_a_job_that_ulimit_leaves_no_room_for_is_refused_by_that_name():
    code = """
import resource, fastdot as fd
medium = fd.Medium(fd.Grid((80, 80, 80), 1.0), 0.01, 1.0)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 100 * 2**20,) * 2)
fd.assemble(medium, 0)
"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "InputError: the matrix on a grid of 80" in error
    assert "ulimit -v leaves" in error


@pytest.mark.parametrize("setting", ["0", "-1", "nan", "4 GiB"])
def test_a_setting_that_is_no_size_is_named(monkeypatch, setting):
    monkeypatch.setenv("FASTDOT_MEMORY_GIB", setting)
    with pytest.raises(fd.InputError, match="FASTDOT_MEMORY_GIB must be a number above 0"):
        fd.assemble(fd.Medium(fd.Grid((4, 4), 1.0), 0.01, 1.0), 0)


def test_ulimit_caps_the_threads_and_is_charged_for_what_they_map(monkeypatch):
    monkeypatch.delenv("FASTDOT_THREADS", raising=False)
    monkeypatch.setattr(quotas.os, "sched_getaffinity", lambda _: set(range(128)), raising=False)
    monkeypatch.setattr(quotas, "_cpu_quotas", list)
    monkeypatch.setattr(quotas, "_ulimit", lambda _: 4 * 2**30)
    assert quotas.usable_cores() == 8
    monkeypatch.setattr(memory, "memory_limits", lambda: {"ulimit -v leaves": 2**30, "this machine has": 2**33})
    medium, probe = fd.Medium(fd.Grid((8, 8), 1.0), 0.01, 1.0), fd.Probe([(4, 0)], [(4, 8)], 0)
    with pytest.raises(fd.InputError, match="ulimit -v leaves 1"):
        fd.invert(medium, fd.simulate(medium, probe))
