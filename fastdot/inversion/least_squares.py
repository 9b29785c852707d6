"""The inverse problem as plain residuals and a Jacobian, for any optimizer."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.forward.costate import Sensitivity
from fastdot.forward.model import FullModel, Response
from fastdot.forward.solves import System
from fastdot.inversion.comparison import Comparison, as_parts, optode_phases
from fastdot.inversion.invert import invert
from fastdot.inversion.job import Job
from fastdot.inversion.search.marginal import Design, Marginal
from fastdot.problem import Measurements, Medium
from fastdot.problem.checks import numbers, require
from fastdot.unknowns import proposals
from fastdot.unknowns.levelset import LevelSet, Placement
from fastdot.unknowns.shape import Shape

_USUAL_ERROR = 0.01  # without sigma, residuals are in units of this relative error
_ANY_DRIFT = 100.0  # the width of a prior that leaves the optodes' drifts free


class LeastSquares:
    """The full model's residuals `fun(x)`, their Jacobian `jac(x)`, a start `x0`, and `image(x)`.

    The residuals are real, and in units of sigma (without it, of 1% of each value), so that an
    optimizer's absolute tolerances mean what they should. `x` is the change of the level set's parameters
    from the start, scaled so that a step of length 1 moves a function by about its own size. So `x0` is 0:
    SciPy's first step may be as long as `x0`, and one as long as the parameters can wipe out the shape.

    An optimizer cannot add functions, so `start="auto"` has as many as `invert` finds that the data need.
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
        job = Job.checked(medium, data, reference, mua_inside, start, method="full", unknown=["shape"])
        self._level_set = LevelSet(medium, job.mua_inside is None)
        self._model = FullModel(System(medium), data.probe, accuracy=1e-8)
        background = self._model.background()
        comparison = Comparison.of(data, reference, 1.0 if reference is None else background)
        self._weights = comparison.weights / (1 if job.problem.has_sigma else _USUAL_ERROR)
        parts = np.stack([self._weights, self._weights * (data.probe.frequencies_mhz > 0)[:, None, None]], axis=1)
        design = Design(parts, np.zeros((parts.size, 0)), sparse.csr_array((parts.size, 0)), gains=comparison.ratio)
        self._drifts = Marginal(design, np.zeros(0), np.full(design.normal.shape[:2], _ANY_DRIFT))
        if comparison.ratio:  # then no phase lies near the cut at ±π
            turns = optode_phases(comparison.target / np.where(background == 0, 1, background), np.sign(self._weights))
            comparison = replace(comparison, target=comparison.target * np.exp(-1j * turns))
        self._comparison, self._last = comparison, list[tuple[np.ndarray, Placement, Response]]()
        self._shape = _start_from_data(job, self._level_set) if job.from_data else job.start_shape()
        if not isinstance(job.start, str):
            self._shape = _as_given(job, self._shape)
        self._start, self._scales = self._level_set.pack(self._shape), self._level_set.scales(self._shape, steady=False)
        self.x0 = np.zeros(len(self._start))
        needed = 4 * 8 * 2 * comparison.size * len(self.x0)
        memory.require(needed, "the dense Jacobian", medium.grid, ", or fewer optodes: invert never stores it")

    def fun(self, x: ArrayLike) -> np.ndarray:
        """For each frequency, the real parts of the measured pairs' residuals, then above 0 MHz the imaginary."""
        errors = self._weights * self._comparison.errors(self._at(x)[1].values)
        return self._drifts.left(as_parts(errors).reshape(-1, 1)[self._drifts.design.rows])[:, 0]

    def jac(self, x: ArrayLike) -> np.ndarray:
        """∂fun/∂x as a dense array, from one co-state solve for each detector and frequency."""
        placed, response = self._at(x)
        sites, columns = self._level_set.derivatives(placed)
        weights = self._weights * (1 if self._comparison.ratio else response.values / abs(self._comparison.target))
        rows = Sensitivity(response, sites, weights, np.float64, pairs=self._weights).rows(columns)
        return self._drifts.left(rows) * self._scales

    def image(self, x: ArrayLike) -> np.ndarray:
        """The absorption image."""
        return np.array(self._level_set.tissue(self._level_set.place(self._shape_at(x))).mua)

    def parameters(self, x: ArrayLike) -> np.ndarray:
        """The level set's parameters, as `start=` takes them."""
        shape = self._shape_at(x)
        if not self._level_set.fitted:
            return shape.vector(None)
        return shape.vector(shape.mua[np.argmax(self._level_set.place(shape).shares.sum(axis=1))])

    def _shape_at(self, x: ArrayLike) -> Shape:
        array = numbers(x, "x")
        if array.shape != self.x0.shape:
            raise InputError(f"x has shape {array.shape}, but this problem's parameters have {self.x0.shape}")
        require(np.isfinite(array), array, "x", "finite")
        return self._level_set.unpack(self._shape, self._start + self._scales * array) if array.any() else self._shape

    def _at(self, x: ArrayLike) -> tuple[Placement, Response]:
        shape = self._shape_at(x)
        if not (self._last and np.array_equal(self._last[0][0], x)):
            placed = self._level_set.place(shape)
            self._last = [(np.array(x), placed, self._model.evaluate(self._level_set.change(placed)))]
        return self._last[0][1:]


def _as_given(job: Job, shape: Shape) -> Shape:
    """A start with no function still has the paper's one value."""
    return shape if len(shape.mua) else Shape.round(np.zeros((0, shape.ndim + 2)), job.first_mua)


def _start_from_data(job: Job, level_set: LevelSet) -> Shape:
    """What `invert` finds, as the paper's level set."""
    level = job.problem
    found = invert(level.medium, level.data, reference=level.reference, unknown=["shape"], mua_inside=job.mua_inside)
    shape = job.shape_from(found.parameters)
    if not len(shape.functions):  # nothing is there, but an optimizer needs something to move
        return replace(job, start="lattice").start_shape()
    return Shape.round(proposals.rounded(level_set, shape), found.mua_inside or job.first_mua)
