"""The inversion's public function."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor

from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.errors import InputError
from fastdot.inversion import diagnose
from fastdot.inversion.job import Job
from fastdot.inversion.result import Result, Step
from fastdot.inversion.rounds import Rounds
from fastdot.inversion.state import Checkpoint
from fastdot.inversion.verdict import result_of
from fastdot.problem import Measurements, Medium
from fastdot.solvers.threads import serial_blas


def invert(
    medium: Medium,
    data: Measurements,
    *,
    reference: Measurements | None = None,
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
) -> Result:
    """Find the shape of what absorbs differently from the background `medium`.

    reference: the same probe on the background alone. Gains, phase offsets and drifting couplings cancel.
    mua_inside: the inclusion's absorption; None fits it.
    method: "adaptive", "full", or the paper's "interpolatory" or "randomized".
    start: "auto" (from the data), "lattice" (the paper's), or an earlier result's `parameters`.
    samples, directions: the paper's n_k and ℓ, for its two algorithms. ℓ may be a pair (sources, detectors).
    refine: False keeps the paper's basis fixed. The result is checked against the full model either way.
    checkpoint: a file that is written after every round. If it exists, the run goes on from it.
    executor: where the large solves run. Default: this machine's threads.
    progress: called with each `Step`.
    """
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function of one Step, not {type(progress).__name__}")
    options = {"method": method, "samples": samples, "directions": directions, "refine": refine, "seed": seed}
    job = Job.checked(medium, data, reference, mua_inside, start, **options)
    file = None if checkpoint is None else Checkpoint(checkpoint, job)
    stored = file.read() if file else None
    with serial_blas():
        rounds = Rounds(job, executor, progress, stored)
        level = rounds.stage.level
        doubts = diagnose.geometry_doubts(medium, data.probe)
        doubts = doubts or diagnose.doubts(level.medium, level.data, level.reference, rounds.stage.background)
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        while not rounds.state.ending:
            rounds.next_round()
            if file:
                file.write(rounds.state, rounds.basis())
        return result_of(rounds, doubts)
