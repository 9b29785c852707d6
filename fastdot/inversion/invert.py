"""The inversion's public function."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor

from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.inversion.job import Job
from fastdot.inversion.meter import Host, Work
from fastdot.inversion.result import Result, Step
from fastdot.inversion.run import inverted
from fastdot.problem import Curves, Measurements, Medium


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

    reference: the same probe on the tissue before a change, or on a phantom, of which `medium` is the first guess.
    unknown: what to fit, out of "shape", "scattering", "bulk", "uneven", "gains" and "positions". "auto" takes those
        that the data call for, or with `mua_inside` or one of the paper's methods, the shape alone.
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
    return inverted({None: job}, {None: checkpoint}, host)[0][None]
