"""What the search is given: for each wavelength, the data on one grid and what may be fitted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastdot.forward.solves import System
from fastdot.inversion.search.neighbours import Neighbours
from fastdot.inversion.search.variance import Errors
from fastdot.problem import Medium, Probe
from fastdot.unknowns.background import Modes

UNKNOWNS = ("shape", "scattering", "bulk", "uneven", "gains", "positions")
NUISANCES = frozenset(UNKNOWNS[2:])


class Method(NamedTuple):
    """The model that is fitted, with the paper's n_k and ℓ. `refine` lets its basis grow."""

    name: str
    samples: int
    directions: tuple[int, int]
    refine: bool
    seed: int


@dataclass(frozen=True, eq=False)
class Scan:
    """`medium` and `probe` are the first guess, and `system` gives any medium's equation.

    If the search `chooses`, a piece's μs′ must earn its place. A `relative` piece scales each tissue that it covers.
    The field's columns are formed on the `coarse` copy of the medium. `finer` is what the user's grid adds to this
    one's ln Ψ, and is taken off the data already. With `pair_gains`, each pair has one gain for all frequencies.
    """

    medium: Medium
    probe: Probe
    errors: Errors
    system: Callable[[Medium], System]
    method: Method
    unknown: frozenset[str]
    chooses: bool
    mua_inside: float | None
    relative: bool
    modes: Modes
    coarse: Medium
    finer: np.ndarray | float = 0.0
    pair_gains: bool = False

    @property
    def referenced(self) -> bool:
        return self.errors.comparison.ratio

    @property
    def shape_only(self) -> bool:
        """Whether the grid's own values are fitted, with no nuisance but a reference's drifts."""
        return not self.unknown & NUISANCES

    @cached_property
    def modulated(self) -> np.ndarray:
        return (self.probe.frequencies_mhz > 0)[:, None, None]

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.probe)
