"""Fitting a job into memory by using fewer threads, or refusing it before any work."""

import os
from contextlib import suppress
from typing import NamedTuple

from fastdot.errors import InputError
from fastdot.problem import Grid, Probe
from fastdot.solvers.quotas import ON_ADDRESSES, THREAD_SPACE, memory_limits
from fastdot.solvers.threads import core_count

# Bytes a voxel, measured at their worst: an uneven medium at a frequency above 0.
MATRIX_BYTES = 330
_SOLVER_BYTES = 300
_THREAD_BYTES = 130
_KEPT_BYTES = 120  # an operator and its images, with no solver
_VALUE_BYTES = 48
_THREADS_SHARE = 0.75  # of the memory that the threads' common arrays leave
_TRIFLE = 2**24  # bytes, for which the limits are not worth reading


class Allowance(NamedTuple):
    """The bytes that this process may use, and the words for what sets them."""

    limit: float
    words: str

    def __str__(self) -> str:
        return f"{self.words} {_size(self.limit)}"


def installed() -> float:
    return allowance().limit


def allowance() -> Allowance:
    if setting := os.environ.get("FASTDOT_MEMORY_GIB"):
        with suppress(ValueError):
            if (gib := float(setting)) > 0:
                return Allowance(gib * 2**30, "FASTDOT_MEMORY_GIB allows")
        raise InputError(f"FASTDOT_MEMORY_GIB must be a number above 0, not {setting!r}")
    return min(Allowance(limit, words) for words, limit in memory_limits().items())


def mapped() -> float:
    """What an inversion's threads and late imports map but hardly use, if the limit is one that counts it."""
    return THREAD_SPACE * core_count() if allowance().words in ON_ADDRESSES else 0


def threads(grid: Grid, tasks: int, common: int = _SOLVER_BYTES, each: int = _THREAD_BYTES) -> int:
    """How many threads so many tasks get, if they take these bytes a voxel in `common`, and `each` for itself."""
    wanted = min(core_count(), tasks)
    if wanted * each * grid.size < _TRIFLE:
        return wanted
    return int(max(min(wanted, _THREADS_SHARE * (installed() / grid.size - common) / each), 1))


def simulation_bytes(grid: Grid, probe: Probe, *, both_kinds: bool = False) -> float:
    """What `simulate` needs: one solver, a few fields for each thread that gets an optode, and the values.

    It solves for the sources or the detectors, whichever are fewer; an inversion solves for `both_kinds`.
    Values that would not fit beside any grid are refused here, so that the grid is not blamed.
    """
    frequencies, detectors, sources = probe.shape
    if (for_values := _VALUE_BYTES * frequencies * detectors * sources) > (allowed := allowance()).limit:
        raise InputError(
            f"the values of {sources:,} sources × {detectors:,} detectors × {frequencies:,} frequencies need about "
            f"{_size(for_values)} of memory, and {allowed}. Use fewer optodes or frequencies."
        )
    count = threads(grid, sources + detectors if both_kinds else min(sources, detectors))
    return float(grid.size) * (_SOLVER_BYTES + _THREAD_BYTES * count) + for_values


def most_voxels(grid: Grid, probe: Probe) -> float:
    """Of a finer grid that is solved while this one is kept."""
    each = _SOLVER_BYTES + _THREAD_BYTES * min(core_count(), *probe.shape[1:])
    return (installed() - _KEPT_BYTES * grid.size) / each


def require(needed: float, job: str, grid: Grid, advice: str = "") -> None:
    """Raise unless `needed` bytes fit."""
    if needed > (allowed := allowance()).limit:
        raise InputError(
            f"{job} on a grid of {' × '.join(map(str, grid.shape))} voxels needs about {_size(needed)} of memory, "
            f"and {allowed}. Shrink the grid or use a coarser spacing{advice}."
        )


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.0f} MiB"
