import errno
import os
import subprocess
import sys

import numba
from numba.core.caching import IndexDataCacheFile

from fastdot.kernels.jit import kernel


def fresh():
    """The same kernel as a new process would find it."""

    @kernel
    def doubled(x):
        return 2 * x

    return doubled


def was_cached():
    doubled = fresh()
    assert doubled(3) == 6
    return bool(doubled.stats.cache_hits)


def test_a_full_disk_or_a_damaged_cache_only_costs_a_compilation(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert [was_cached(), was_cached()] == [False, False]
    assert [was_cached(), was_cached()] == [False, True]
    for ending in ("nbc", "nbi"):
        (file,) = tmp_path.rglob(f"*.{ending}")
        file.write_bytes(file.read_bytes()[:40])
        assert [was_cached(), was_cached()] == [False, True]


SOLVE = """
import numpy as np, fastdot as fd
medium, mua = fd.Medium(fd.Grid((40, 24), 1.5), 0.01, 1.0), np.full((40, 24), 0.01)
mua[10:23, 6:15] = 0.04
print(fd.simulate(medium, fd.Probe([[10, 0], [30, 0]], [[20, 36], [50, 36]], [0, 100]), mua=mua).values.tobytes().hex())
"""


def test_the_run_that_compiles_gives_the_same_bits_as_later_ones(tmp_path):
    def solved():
        return subprocess.check_output([sys.executable, "-c", SOLVE], env=os.environ | {"NUMBA_CACHE_DIR": tmp_path})

    first = solved()
    assert list(tmp_path.rglob("passes.*.nbc"))
    assert solved() == first
