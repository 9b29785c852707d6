"""Choosing a method, and refining its answer with the true residual until it is right."""

import logging
import threading
from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from fastdot.errors import ConvergenceError, InputError
from fastdot.solvers.general import Direct, Multigrid
from fastdot.solvers.separable import Separable
from fastdot.solvers.stencil import Box, Patch, Stencil, extent, whole

logger = logging.getLogger(__name__)
Answer = TypeVar("Answer")

SOLVERS = ("auto", "separable", "amg", "direct")

# One PyAMG solve costs about as much as 300 separable iterations in single precision: two such passes.
_PATIENCE = 150
_LIMIT = 2000
_PASSES = 10
# In 2D a separable iteration costs n^1.5 and a direct solve n log n; ten of one match the other here.
_WIDE_2D = 200
_FACTORABLE_3D = 300_000  # voxels; beyond, SuperLU needs hours and tens of GiB

# A residual of norm 1 moves no voxel by more than this over the diagonal: the norm of a Green's function.
_GAIN = 30.0
_ROUNDING = 1e-15  # the transforms' error in every voxel, as a share of the peak field
_FAINTEST = 1e-15  # values under this share of the peak field are as accurate as one of that size
_FIRST_GUESS = 1e-11  # a first pass aims at values this far under the peak


class Method(Protocol):
    """`windowed` tells whether `improve` can fill a part of the grid, with no refinement needed after."""

    windowed: bool

    def improve(self, field: Patch, source: Patch, tolerance: float) -> float:
        """Add an approximation of A⁻¹·source to `field`, and return its residual's estimated norm."""


def check_solver(name: object) -> None:
    if not isinstance(name, str) or name not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(map(repr, SOLVERS))}, not {name!r}")


class Solver:
    """Solves with one stencil, from any number of threads. A method that fails hands over to the next."""

    def __init__(self, stencil: Stencil, name: str = "auto") -> None:
        self.stencil, self._grid = stencil, whole(stencil.shape)
        self._waiting, self._failures = _candidates(stencil, name), list[str]()
        self._lock, self._residuals = threading.Lock(), list[np.ndarray]()
        sample = stencil.diagonal.ravel()[:: max(1, stencil.diagonal.size // 997)]
        self._diagonal = float(np.median(abs(sample)))
        self._advance()

    def solve(self, source: Patch, out: np.ndarray, rtol: float) -> None:
        """Fill the zero image `out`, so that the true residual is within `rtol` of the source's norm."""
        goal = rtol * source.norm()

        def attempt(method: Method) -> None:
            try:
                method.improve(Patch(self._grid, out), source, goal / 2)
                self._refine(method, out, source, lambda: goal)
            except ConvergenceError:
                out.fill(0)
                raise

        self._persist(attempt)

    def field(
        self,
        source: Patch,
        window: Box,
        accuracy: float,
        weakest: Callable[[np.ndarray], float],
        *,
        rough: bool,
    ) -> np.ndarray:
        """The solution on a window, so accurate that a value of size `weakest(it)` is right to `accuracy`.

        A small residual alone does not protect a value that is 1e-13 of the peak. But the rounding in
        a true residual is local, so that each refinement with it shrinks the error everywhere.
        `rough` says that no such weak value is expected.
        """
        norm = source.norm()

        def allowed(values: np.ndarray) -> float:
            return accuracy * max(weakest(values) * self._diagonal, _FAINTEST * norm) / _GAIN

        def attempt(method: Method) -> np.ndarray:
            first = accuracy * norm * (0.1 / _GAIN if rough else _FIRST_GUESS)
            if method.windowed:
                part = np.zeros(extent(window), self.stencil.dtype)
                if method.improve(Patch(window, part), source, first) + _ROUNDING * norm / _GAIN <= allowed(part):
                    return part
            out = np.zeros(self.stencil.shape, self.stencil.dtype)
            left = method.improve(Patch(self._grid, out), source, first)
            if left + _ROUNDING * norm > allowed(out[window]):
                self._refine(method, out, source, lambda: allowed(out[window]), estimated=True)
            return out[window]

        return self._persist(attempt) if norm else np.zeros(extent(window), self.stencil.dtype)

    def _refine(
        self, method: Method, x: np.ndarray, source: Patch, goal: Callable[[], float], estimated: bool = False
    ) -> None:
        """Correct x until the true residual meets the goal or, if `estimated`, the last correction's does."""
        try:
            residual = self._residuals.pop()
        except IndexError:
            residual = np.empty_like(x)
        before = np.inf
        for _ in range(_PASSES):
            residual.fill(0)
            residual[source.box] = source.values
            if (norm := self.stencil.subtract_product(residual, x)) <= goal():
                break
            if not norm < before / 2 and not (estimated and norm < 1e-10 * source.norm()):
                raise ConvergenceError(f"the residual stays at {norm / source.norm():.1e} of the right-hand side")
            left = method.improve(Patch(self._grid, x), Patch(self._grid, residual), goal() / 2)
            if estimated and max(left, _ROUNDING * norm) <= goal():
                break
            before = norm
        else:
            raise ConvergenceError(f"the residual is {norm / source.norm():.1e} after {_PASSES} refinements")
        self._residuals.append(residual)

    def _persist(self, attempt: Callable[[Method], Answer]) -> Answer:
        while True:
            name, method = self._current
            try:
                return attempt(method)
            except ConvergenceError as error:
                with self._lock:
                    if method is self._current[1]:  # or else another thread has moved on already
                        self._advance(f"{name}: {error}")

    def _advance(self, failure: str | None = None) -> None:
        """Set up the next method that can be set up."""
        while True:
            if failure and failure not in self._failures:
                logger.info("solver gave up: %s", failure)
                self._failures.append(failure)
            if not self._waiting:
                raise ConvergenceError(
                    f"no solver converged ({'; '.join(self._failures[-3:])}). "
                    "Is the matrix singular, or the tolerance too near to rounding?"
                )
            name, build = self._waiting.pop(0)
            try:
                self._current = name, build(self.stencil)
                return
            except ConvergenceError as error:
                failure = f"{name}: {error}"


def _candidates(stencil: Stencil, name: str) -> list[tuple[str, Callable[[Stencil], Method]]]:
    """The methods to try, fastest first."""
    amg, direct = ("amg", Multigrid), ("direct", Direct)
    single = ("separable", partial(Separable, limit=_PATIENCE))
    if name == "separable":
        return [single, ("separable", partial(Separable, limit=_LIMIT, single=False))]
    if name != "auto":
        return [amg if name == "amg" else direct]
    if not stencil.links.any():
        return [direct]
    if min(stencil.shape) > 1:
        return [single, amg, direct] if stencil.diagonal.size <= _FACTORABLE_3D else [single, amg]
    return [("separable", _separable_2d), direct, amg]


def _separable_2d(stencil: Stencil) -> Method:
    method = Separable(stencil, limit=_PATIENCE // 3)
    if not method.windowed and sorted(stencil.shape)[1] > _WIDE_2D:
        raise ConvergenceError("a direct solver is faster on this wide, uneven 2D grid")
    return method
