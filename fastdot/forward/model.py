"""The seam between the physics and the fit, and the full model.

A model takes a change and gives the transfer matrices Ψ, with the fields from which their derivatives
follow: ∂Ψ[d, s]/∂δ(site) = −Z[site, d]·Y[site, s].
"""

from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fastdot.forward import optodes
from fastdot.forward.sites import NO_VOXELS, Change
from fastdot.forward.solves import Reading, System
from fastdot.problem import Medium, Probe

# The detectors' and the sources' fields (Z, Y) at each frequency, as [site, optode].
Fields = list[tuple[np.ndarray, np.ndarray]]
# Gives the fields on some of the sites that it was made for. Threads may call it at once.
FieldReader = Callable[[slice | np.ndarray], Fields]


@dataclass(frozen=True)
class Response:
    """Ψ as values[frequency, detector, source], and `fields(sites)` for any sites."""

    values: np.ndarray
    fields: Callable[[np.ndarray], FieldReader]


class Model(Protocol):
    def evaluate(self, change: Change) -> Response: ...


def alike(medium: Medium, frequencies_mhz: Collection[float]) -> bool:
    """Whether the highest frequency can stand for all. A field's two parts also hold its slope by the frequency, which
    serves while the modulations differ by less than the absorption."""
    return medium.modulation(max(frequencies_mhz) - min(frequencies_mhz)) < medium.bulk[0]


class FullModel:
    """One large solve for each source and frequency, and one for each detector if fields are asked for.

    Values are right to `accuracy` of themselves. Fields are kept in single precision if `single`. `plain` holds the
    values without a change, if they are known.
    """

    def __init__(
        self,
        system: System,
        probe: Probe,
        *,
        accuracy: float = 1e-6,
        single: bool = False,
        plain: np.ndarray | None = None,
    ) -> None:
        self.system, self.frequencies = system, probe.frequencies_mhz.tolist()
        self.sources, self.detectors = optodes.weights(system.operator, probe)
        self.accuracy, self.single = accuracy, single
        self._background = plain

    def at(self, frequencies_mhz: list[float]) -> "FullModel":
        other = copy(self)
        other.frequencies, other._background = frequencies_mhz, None
        return other

    def evaluate(self, change: Change) -> Response:
        operator = self.system.operator
        touched = operator.ends(change.sites).voxels
        values, forward = self.solve(change, touched)

        def fields(sites: np.ndarray) -> FieldReader:
            ends = operator.ends(sites)
            voxels = ends.voxels
            known = np.isin(voxels, touched).all()
            adjoint = self.solve(change, voxels, adjoint=True)[1]
            kept = forward if known else self.solve(change, voxels)[1]
            left, right = ends.among(voxels), ends.among(touched if known else voxels)
            return lambda run: [(left.read(z, run), right.read(y, run)) for z, y in zip(adjoint, kept, strict=True)]

        return Response(values, fields)

    def background(self) -> np.ndarray:
        """Ψ without an inclusion."""
        return self.solve(Change())[0] if self._background is None else self._background

    def solve(
        self, change: Change, voxels: np.ndarray = NO_VOXELS, *, adjoint: bool = False, only: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The values, and the fields on some voxels, of all sources or `only` some. `adjoint` swaps the roles."""
        given, read = (self.detectors, self.sources) if adjoint else (self.sources, self.detectors)
        reading = Reading(read, voxels, self.accuracy, self.single)
        answers = [
            self.system.solve(f, given if only is None else given[only], reading, change) for f in self.frequencies
        ]
        values = np.array([answer[0] for answer in answers])
        if not (change.sites.size or adjoint) and only is None:
            self._background = values
        return values, [answer[1] for answer in answers]
