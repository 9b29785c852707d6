"""The inversion's public function."""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace

from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.inversion.conclude import result_of
from fastdot.inversion.job import Job
from fastdot.inversion.meter import Work
from fastdot.inversion.problem import Host, Problem
from fastdot.inversion.progress import Checkpoint
from fastdot.inversion.result import Result, Step
from fastdot.inversion.rounds import all_rounds
from fastdot.problem import Curves, Measurements, Medium
from fastdot.solvers.threads import serial_blas


def invert(
    medium: Medium,
    data: Measurements | Curves,
    *,
    reference: Measurements | Curves | None = None,
    unknown: str | Iterable[str] = "auto",
    mua_inside: float | None = None,
    method: str = "adaptive",
    start: str | ArrayLike = "auto",
    samples: int = 4,
    directions: int | tuple[int, int] = 50,
    refine: bool = True,
    seed: int = 0,
    checkpoint: storage.PathLike | None = None,
    executor: Executor | None = None,
    progress: Callable[[Step], None] | None = None,
    watch: Callable[[Work], None] | None = None,
) -> Result:
    """Find the pieces that absorb or scatter differently from the background, of which `medium` is the first guess.

    reference: the same probe on the tissue before a change, or on a phantom with the medium's values.
    unknown: what to fit, out of "shape", "scattering", "bulk", "uneven" and "gains". "auto" takes those that the
        data call for, or with `mua_inside` or one of the paper's methods, the shape alone.
    mua_inside: the inclusion's absorption; None fits it.
    method: "adaptive", "full", or the paper's "interpolatory" or "randomized".
    start: "auto" (from the data), "lattice" (the paper's), or an earlier result's `parameters`.
    samples, directions: the paper's n_k and ℓ, for its two algorithms. ℓ may be a pair (sources, detectors).
    refine: False keeps the paper's basis fixed. The result is checked against the full model either way.
    checkpoint: a file that is written after every round. If it exists, the run goes on from it.
    executor: where the large solves run. Default: this machine's threads.
    progress: called with each `Step`.
    watch: called with the `Work` so far and the time that is left, from the first large solve on.
    """
    host = Host(executor, progress, watch)
    options = {"method": method, "samples": samples, "directions": directions, "refine": refine, "seed": seed}
    job = Job.checked(medium, data, reference, mua_inside, start, unknown=unknown, narrow=True, **options)
    result = _inverted(job, None if checkpoint is None else Checkpoint(checkpoint, job), host)
    if job.view.leaks(result):
        return _inverted(job.widened(), None, host)
    return result


def _inverted(job: Job, file: Checkpoint | None, host: Host) -> Result:
    stored = file.read() if file else None
    with serial_blas():
        problem = Problem(job, host, stored)
        doubts, cautions = problem.doubts()
        for caution in cautions:
            warnings.warn(caution, stacklevel=3)
        state = all_rounds(problem, file)
        basis = problem.basis_for(state) if file else {}
        result = result_of(problem, state, doubts)
    if state.phase == "reported":
        return replace(result, cost=state.cost)
    if file:
        file.write(replace(state, phase="reported", cost=result.cost), basis)
    return result
