"""The yardstick, the PyAMG solve that is our unit of time, and other things that the benchmarks share."""

import importlib
import os
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import fastdot as fd
from fastdot.studies.anatomy import labelled_head

RTOL = 1e-10
SMOKE = bool(os.environ.get("FASTDOT_BENCH_SMOKE"))  # tiny cases, which show only that the benchmarks run
LONG = bool(os.environ.get("FASTDOT_BENCH_LONG"))  # 256³, and all of the scoreboard's seeds
DATA = Path(os.environ.get("FASTDOT_DATA", Path(__file__).parents[3] / "shared" / "data"))


class _Board:
    """`setup_cache` runs the cases, and gives a dictionary of figures: an empty one to skip, since asv drops None."""

    param_names, unit, timeout = ["figure"], "", 7200

    def setup(self, figures, figure):
        if not figures:
            raise NotImplementedError("it needs the data, a peer or FASTDOT_BENCH_LONG")

    def track_figure(self, figures, figure):
        return float(figures[figure])


def sized(usual, tiny):
    return tiny if SMOKE else usual


def seeds(long, usual):
    return range(1 if SMOKE else long if LONG else usual)


def peer(name):
    """Another package, or a skipped benchmark."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise NotImplementedError(f"{name} is not installed") from error


def public(name):
    """The path of some public data, or None if it is missing."""
    return DATA / name if (DATA / name).exists() else None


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


def head(spacing):
    """An adult's MRI head at this spacing in whole mm, with μs′ = 0.3/mm in its CSF, and points on its scalp.

    A smoke run takes a small layered ball, which needs no data.
    """
    if SMOKE:
        grid, directions = fd.Grid((14,) * 3, 2.0), np.random.default_rng(0).standard_normal((200, 3))
        radius = np.sqrt(sum((axis - 14) ** 2 for axis in grid.centres()))
        medium = fd.Medium.from_labels(grid, np.add(radius < 12, radius < 8, dtype=int), {1: (0.02, 1), 2: (0.01, 2)})
        return medium, 14 + 12 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if not (path := public("anatomy/head.npz")):
        raise NotImplementedError("anatomy/head.npz is missing: set FASTDOT_DATA")
    with np.load(path) as stored:
        return labelled_head(stored, spacing), stored["scalp_points"].astype(float)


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
