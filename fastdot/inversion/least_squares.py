"""The inverse problem as plain residuals and a Jacobian, for any optimizer."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.forward.model import FullModel
from fastdot.forward.solves import System
from fastdot.inversion.comparison import Comparison
from fastdot.inversion.job import Job
from fastdot.inversion.objective import Objective, Point
from fastdot.inversion.rounds import Rounds
from fastdot.levelset import LevelSet
from fastdot.problem import Measurements, Medium
from fastdot.problem.checks import numbers, require
from fastdot.solvers.threads import serial_blas

_USUAL_ERROR = 0.01  # without sigma, residuals are in units of this relative error


class LeastSquares:
    """The full model's residuals `fun(x)`, their Jacobian `jac(x)`, a start `x0`, and `image(x)`.

    The residuals are real, and in units of sigma (without it, of 1% of each value), so that an
    optimizer's absolute tolerances mean what they should. `x` is the change of the level set's parameters
    from the start, scaled so that a step of length 1 moves a function by about its own size. So `x0` is 0:
    SciPy's first step may be as long as `x0`, and one as long as the parameters can wipe out the shape.

    An optimizer cannot add functions, so `start="auto"` has as many as `invert` finds that the data need,
    as they stood when the last was added.
    """

    def __init__(
        self,
        medium: Medium,
        data: Measurements,
        *,
        reference: Measurements | None = None,
        mua_inside: float | None = None,
        start: str | ArrayLike = "auto",
    ) -> None:
        job = Job.checked(medium, data, reference, mua_inside, start)
        level_set, model = LevelSet(medium, job.mua_inside), FullModel(System(medium), data.probe, accuracy=1e-8)
        comparison = Comparison.of(data, reference, model.background())
        if not job.has_sigma:
            comparison = replace(comparison, weights=comparison.weights / _USUAL_ERROR)
        self._objective, self._modulated = Objective(level_set, model, comparison), data.probe.frequencies_mhz > 0
        self._last: Point | None = None
        self._start = _start_from_data(job, level_set) if job.from_data else job.first_parameters(level_set)
        self._scales, self.x0 = level_set.scales(self._start, steady=False), np.zeros(len(self._start))
        needed = 4 * 8 * 2 * comparison.size * len(self.x0)
        memory.require(needed, "the dense Jacobian", medium.grid, ", or fewer optodes: invert never stores it")

    def fun(self, x: ArrayLike) -> np.ndarray:
        """For each frequency, the real parts of the measured pairs' residuals, then above 0 MHz the imaginary."""
        residuals, used = self._at(x).residuals, self._objective.comparison.weights > 0
        parts = [
            (r[u].real, r[u].imag)[: 1 + m] for r, u, m in zip(residuals, used, self._modulated.tolist(), strict=True)
        ]
        return np.concatenate([part for pair in parts for part in pair])

    def jac(self, x: ArrayLike) -> np.ndarray:
        """∂fun/∂x as a dense array, from one co-state solve for each detector and frequency."""
        return self._at(x).jacobian(budget=None)[0] * self._scales

    def image(self, x: ArrayLike) -> np.ndarray:
        """The absorption image."""
        level_set = self._objective.level_set
        return level_set.images(level_set.shape(self.parameters(x)))[0]

    def parameters(self, x: ArrayLike) -> np.ndarray:
        """The level set's parameters, as `start=` takes them."""
        array = numbers(x, "x")
        if array.shape != self.x0.shape:
            raise InputError(f"x has shape {array.shape}, but this problem's parameters have {self.x0.shape}")
        require(np.isfinite(array), array, "x", "finite")
        return self._start + self._scales * array

    def _at(self, x: ArrayLike) -> Point:
        point, parameters = self._last, self.parameters(x)
        if point is None or not np.array_equal(point.x, parameters):
            self._last = point = self._objective.at(parameters)
        return point


def _start_from_data(job: Job, level_set: LevelSet) -> np.ndarray:
    with serial_blas():
        rounds, starts = Rounds(job), dict[int, np.ndarray]()
        while not rounds.state.ending:
            rounds.next_round()
            if rounds.state.best is not None:  # a further attempt, which may or may not be the one that is kept
                starts.clear()
            elif rounds.state.proposed is not None and not rounds.state.attempts:
                starts[len(rounds.state.proposed)] = rounds.state.proposed
    found = rounds.state.x
    if len(found) < level_set.width:  # nothing is there, but an optimizer needs something to move
        return replace(job, start="lattice").first_parameters(level_set)
    return np.array(starts.get(len(found), found))
