"""Methods that take one column at a time, with their answers refined by the true residual until they are right."""

import threading
from collections.abc import Callable
from typing import Protocol, runtime_checkable
from weakref import WeakKeyDictionary

import numpy as np

from fastdot.errors import ConvergenceError
from fastdot.solvers.readout import GAIN, Readout
from fastdot.solvers.stencil import Patch, Stencil, extent, whole

PASSES = 10
SETTLED = 1e-10  # a true residual that stalls under this share of the source holds rounding alone
_ROUNDING = 1e-15  # the transforms' error in every voxel, as a share of the peak field
_PROBES, _SAFETY = 2, 10.0  # random residuals that show a sum's gain; and what it is multiplied by, for being so few
SHELTERED_VOXELS = 100_000  # on a smaller grid, finding that out costs more than the iterations that it saves
_DIMMING = 10.0  # a confined change seldom makes a value smaller by more


class Improver(Protocol):
    def improve(self, field: Patch, source: Patch, tolerance: float) -> float:
        """Add an approximation of A⁻¹·source to `field`, and return its residual's estimated norm."""


@runtime_checkable
class Confinable(Improver, Protocol):
    """If it has a `support`, `improve` can fill a part of the grid, and leaves a residual on those voxels alone."""

    support: Patch | None

    def precondition(self, field: Patch, source: Patch) -> None:
        """Add a rough A⁻¹·source to `field`."""


class Refined:
    """An improver as a `solver.Method`."""

    def __init__(self, stencil: Stencil, method: Improver) -> None:
        self._stencil, self.method = stencil, method
        self._grid, self._residuals = whole(stencil.shape), list[np.ndarray]()
        self._confined = method if isinstance(method, Confinable) and method.support else None
        self._lock, self._known_gains = threading.Lock(), WeakKeyDictionary[Readout, np.ndarray]()

    def columns(self, paired: bool) -> int:
        return 1

    def solve(self, sources: list[Patch], out: np.ndarray, rtol: float) -> None:
        for source, image in zip(sources, out, strict=True):
            image.fill(0)  # reading a fresh page before writing it would fault twice
            if image.dtype == self._stencil.dtype:
                self._solve(source, image, rtol)
                continue
            for part, into in ((source.values.real, image.real), (source.values.imag, image.imag)):
                self._solve(Patch(source.box, part.copy()), real := np.zeros(image.shape), rtol)
                into[...] = real

    def read(self, sources: list[Patch], readout: Readout, wanted: np.ndarray, fields: np.ndarray) -> np.ndarray:
        sums = np.zeros(wanted.shape, self._stencil.dtype)
        for k, source in enumerate(sources):
            image = self._field(source, readout, wanted[k])
            sums[k] = readout.sums(image)
            if fields.size:
                fields[k] = readout.window.kept(image)
        return sums

    def _solve(self, source: Patch, out: np.ndarray, rtol: float) -> None:
        if goal := rtol * source.norm():
            self.method.improve(Patch(self._grid, out), source, goal / 2)
            self._refine(out, source, lambda: goal)

    def _field(self, source: Patch, readout: Readout, wanted: np.ndarray) -> np.ndarray:
        """The solution on the readout's window.

        A small residual alone does not protect a value that is 1e-13 of the peak. But the rounding in
        a true residual is local, so that each refinement with it shrinks the error everywhere.
        """
        method, norm, box = self.method, source.norm(), readout.window.box
        if not norm:
            return np.zeros(extent(box), self._stencil.dtype)

        def allowed(image: np.ndarray) -> float:
            if wanted.any():
                return readout.goal(norm, abs(readout.sums(image))[wanted].min())
            return readout.goal(norm, Patch(box, image).norm() / np.sqrt(image.size))

        first = readout.first_goal(norm, wanted)
        if confined := self._confined:
            part = np.zeros(extent(box), self._stencil.dtype)
            sheltered = self._sheltered(confined, part, source, readout, wanted)
            goal = first if wanted.any() else readout.field_goal(norm)  # this pass cannot be taken further
            left = 0.0 if sheltered else confined.improve(Patch(box, part), source, goal)
            if left + _ROUNDING * norm / GAIN <= allowed(part):
                return part
        out = np.zeros(self._stencil.shape, self._stencil.dtype)
        left = method.improve(Patch(self._grid, out), source, first)
        if left + _ROUNDING * norm > allowed(out[box]):
            self._refine(out, source, lambda: allowed(out[box]), estimated=True)
        return out[box]

    def _sheltered(
        self, method: Confinable, part: np.ndarray, source: Patch, readout: Readout, wanted: np.ndarray
    ) -> bool:
        """Fill the window only as well as the sums need, which lie far from the residual; or leave it 0."""
        if readout.voxels.size or not wanted.any() or self._stencil.diagonal.size < SHELTERED_VOXELS:
            return False
        if not (gains := self._gains(method, readout)[wanted]).all():
            return False
        window, usual = Patch(readout.window.box, part), readout.first_goal(source.norm(), wanted)

        def enough() -> float:
            return readout.accuracy * float((abs(readout.sums(part))[wanted] / gains).min())

        method.precondition(window, source)
        for margin in (_DIMMING, 2.0):
            if (goal := enough() / margin) < usual:
                break
            part.fill(0)
            if method.improve(window, source, goal) <= enough():
                return True
        part.fill(0)
        return False

    def _gains(self, method: Confinable, readout: Readout) -> np.ndarray:
        """The most that a residual of norm 1 on the support moves each sum, which is what white noise there does."""
        assert method.support
        (box, differs), window, dtype = method.support, readout.window.box, self._stencil.dtype
        with self._lock:
            if readout not in self._known_gains:
                rng, squares = np.random.default_rng(0), np.zeros(len(readout.seeing))
                for _ in range(_PROBES * differs.any()):
                    noise, part = np.zeros(differs.shape, dtype), np.zeros(extent(window), dtype)
                    noise[differs] = rng.standard_normal(np.count_nonzero(differs))
                    method.precondition(Patch(window, part), Patch(box, noise))
                    squares += abs(readout.sums(part)) ** 2
                self._known_gains[readout] = _SAFETY * np.sqrt(squares / _PROBES)
            return self._known_gains[readout]

    def _refine(self, x: np.ndarray, source: Patch, goal: Callable[[], float], estimated: bool = False) -> None:
        """Correct x until the true residual meets the goal or, if `estimated`, the last correction's does."""
        try:
            residual = self._residuals.pop()
        except IndexError:
            residual = np.empty_like(x)
        before = np.inf
        for _ in range(PASSES):
            residual.fill(0)
            residual[source.box] = source.values
            if (norm := self._stencil.subtract_product(residual, x)) <= goal():
                break
            if not norm < before / 2 and not (estimated and norm < SETTLED * source.norm()):
                raise ConvergenceError(f"the residual stays at {norm / source.norm():.1e} of the right-hand side")
            left = self.method.improve(Patch(self._grid, x), Patch(self._grid, residual), goal() / 2)
            if estimated and max(left, _ROUNDING * norm) <= goal():
                break
            before = norm
        else:
            raise ConvergenceError(f"the residual is {norm / source.norm():.1e} after {PASSES} refinements")
        self._residuals.append(residual)
