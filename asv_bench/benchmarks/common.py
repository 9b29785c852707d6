"""The yardstick, the PyAMG solve that is our unit of time, and other things that the benchmarks share."""

import importlib
import os
import time

import numpy as np
from scipy import sparse

import fastdot as fd

RTOL = 1e-10
SMOKE = bool(os.environ.get("FASTDOT_BENCH_SMOKE"))  # tiny cases, which show only that the benchmarks run


def sized(usual, tiny):
    return tiny if SMOKE else usual


def peer(name):
    """Another package, or a skipped benchmark."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise NotImplementedError(f"{name} is not installed") from error


def seconds(function, *arguments, repeat=1):
    """The shortest wall time."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def yardstick(side, *, rough=False, frequency_mhz=100):
    """A 64 mm cube with an absorbing ball: its matrix, 225 point sources on one face, and its shape."""
    grid, rng = fd.Grid((side,) * 3, 64 / side), np.random.default_rng(0)
    x, y, z = grid.centres()
    mua = np.where((x - 32) ** 2 + (y - 32) ** 2 + (z - 32) ** 2 < 10**2, 0.015, 0.005)
    total = np.full(grid.shape, 1.005)
    if rough:
        mua, total = (image * rng.uniform(0.8, 1.2, grid.shape) for image in (mua, total))
    matrix = fd.assemble(fd.Medium(grid, 0.005, total - 0.005), frequency_mhz, mua=mua)
    across = (np.linspace(0.15, 0.85, 15) * side).astype(int)
    voxels = np.ravel_multi_index((across[:, None], across, 0), grid.shape).ravel()
    return matrix, sparse.csc_array((np.ones(225), (voxels, np.arange(225))), shape=(grid.size, 225)), grid.shape


def pyamg_seconds(matrix, sources, columns=(112, 0, 60)):
    """The quickest of some right-hand sides by smoothed aggregation and BiCGStab, without the set-up."""
    levels = peer("pyamg").smoothed_aggregation_solver(sparse.csr_matrix(matrix), symmetry="symmetric")
    times = []
    for column in columns:
        b, start = sources[:, [column]].toarray().ravel().astype(matrix.dtype), time.perf_counter()
        x = levels.solve(b, tol=RTOL, accel="bicgstab")
        times.append(time.perf_counter() - start)
        assert np.linalg.norm(matrix @ x - b) < 10 * RTOL
    return min(times)
