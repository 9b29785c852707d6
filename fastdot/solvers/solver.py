"""Choosing a method from the matrix and the number of columns. A method that fails hands over to the next."""

import logging
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar, cast

import numpy as np

from fastdot.errors import ConvergenceError, InputError
from fastdot.solvers.general import Algebraic, Direct
from fastdot.solvers.layers import onto_voxels
from fastdot.solvers.multigrid import Multigrid, cost
from fastdot.solvers.readout import Readout
from fastdot.solvers.refinement import Refined
from fastdot.solvers.separable import Separable
from fastdot.solvers.stencil import Patch, Stencil, around
from fastdot.solvers.threads import core_count, runs, serial_blas

logger = logging.getLogger(__name__)
Answer = TypeVar("Answer")

SOLVERS = ("auto", "separable", "multigrid", "amg", "direct")

# One PyAMG solve costs about as much as 300 separable iterations in single precision: two such passes.
_PATIENCE = 150
_LIMIT = 2000
_FACTORABLE_3D = 300_000  # voxels; beyond, SuperLU needs hours and tens of GiB


class Method(Protocol):
    """Set up once, then called from any number of threads. It is right, or raises `ConvergenceError`."""

    def columns(self, paired: bool) -> int:
        """How many columns it takes at once: complex ones if `paired`."""

    def solve(self, sources: list[Patch], out: np.ndarray, rtol: float) -> None:
        """Fill the zero images `out`, so that each true residual is within `rtol` of its source's norm."""

    def read(self, sources: list[Patch], readout: Readout, wanted: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return the readout's sums[source, row], accurate where `wanted`, and fill fields[source, voxel]."""


def check_solver(name: object) -> None:
    if not isinstance(name, str) or name not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(map(repr, SOLVERS))}, not {name!r}")


class Solver:
    """The methods for one stencil, each set up when first needed. All threads' vectors should fit in `room()` bytes."""

    def __init__(self, stencil: Stencil, name: str = "auto", room: Callable[[], float] = lambda: math.inf) -> None:
        self.stencil, self._name, self._room = stencil, name, room
        self._lock, self._methods, self._failures = threading.Lock(), dict[str, Method](), dict[str, str]()
        self._choices = dict[tuple[int, bool], bool]()

    def plan(self, count: int, *, paired: bool) -> "Plan":
        """How to solve so many columns, complex ones if `paired`."""
        with serial_blas():
            names = self._candidates(count, paired)
            return Plan(self, names, count, self.first(names)[1].columns(paired))

    def first(self, names: list[str]) -> tuple[str, Method]:
        """The first of these methods that can be set up, and has not failed."""
        with self._lock:
            for name in names:
                if name not in self._failures:
                    try:
                        return name, self._methods.get(name) or self._methods.setdefault(name, self._build(name))
                    except ConvergenceError as error:
                        self.give_up(name, error)
        failures = "; ".join(f"{name}: {self._failures[name]}" for name in names)
        raise ConvergenceError(
            f"no solver converged ({failures}). Is the matrix singular, or the tolerance too near to rounding?"
        )

    def give_up(self, name: str, error: ConvergenceError) -> None:
        logger.info("solver gave up: %s: %s", name, error)
        self._failures.setdefault(name, str(error))
        self._methods.pop(name, None)

    @cached_property
    def _linked(self) -> np.ndarray:
        return onto_voxels(self.stencil.links != 0)

    def _build(self, name: str) -> Method:
        stencil = self.stencil
        if name == "multigrid":
            return Multigrid(stencil, self._linked, self._room() / core_count())
        if name == "separable":
            return Refined(stencil, Separable(stencil, _PATIENCE))
        if name == "separable in double precision":
            return Refined(stencil, Separable(stencil, _LIMIT, single=False))
        return Refined(stencil, Algebraic(stencil) if name == "amg" else Direct(stencil))

    def _candidates(self, count: int, paired: bool) -> list[str]:
        """The methods to try, fastest first."""
        if self._name != "auto":
            return ["separable", "separable in double precision"] if self._name == "separable" else [self._name]
        if not self._linked.any():
            return ["direct"]
        if (key := (count, paired)) not in self._choices:
            self._choices[key] = self._separable_is_faster(count, paired)
            if True not in list(self._choices.values()):
                self._methods.pop("separable", None)
        ours = ["separable", "multigrid"] if self._choices[key] else ["multigrid", "separable"]
        if min(self.stencil.shape) == 1:
            return [*ours, "direct", "amg"]
        return [*ours, "amg", "direct"] if self._linked.size <= _FACTORABLE_3D else [*ours, "amg"]

    def _separable_is_faster(self, count: int, paired: bool) -> bool:
        """Never around air, which no layered box resembles."""
        filled = self._linked[around(self._linked)]
        if not filled.all():
            return False
        try:
            method = cast(Refined, self.first(["separable"])[1]).method
        except ConvergenceError:
            return False
        columns = max(count, 1) * (2 if paired and self.stencil.dtype.kind != "c" else 1)
        return cast(Separable, method).costs_under(cost(filled.size, count * (2 if paired else 1)) / columns)


@dataclass(frozen=True)
class Plan:
    """The methods to try for `count` columns. `solve` and `read` are a `Method`'s, for up to `width` at once."""

    solver: Solver
    names: list[str]
    count: int
    width: int

    def blocks(self, most: int = 1) -> list[slice]:
        """Equal runs of columns that keep all cores busy: up to `width` long or, if that is 1, up to `most`."""
        size = most if self.width == 1 else self.width
        rounds = max(1, -(-self.count // (size * core_count())))
        return runs(self.count, -(-self.count // (rounds * core_count())))

    def solve(self, sources: list[Patch], out: np.ndarray, rtol: float) -> None:
        def attempt(method: Method) -> None:
            try:
                method.solve(sources, out, rtol)
            except ConvergenceError:
                out.fill(0)
                raise

        self._persist(attempt)

    def read(self, sources: list[Patch], readout: Readout, wanted: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return self._persist(lambda method: method.read(sources, readout, wanted, fields))

    def _persist(self, attempt: Callable[[Method], Answer]) -> Answer:
        while True:
            name, method = self.solver.first(self.names)
            try:
                return attempt(method)
            except ConvergenceError as error:
                self.solver.give_up(name, error)
