"""The seam between the physics and the fit, and the full model.

A model takes a change and gives the transfer matrices Ψ, with the fields from which their derivatives
follow: ∂Ψ[d, s]/∂δ(site) = −Z[site, d]·Y[site, s].
"""

from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass
from functools import cache

import numpy as np

from fastdot.forward import optodes
from fastdot.forward.sites import NO_VOXELS, Change, Ends
from fastdot.forward.solves import Reading, System
from fastdot.problem import Medium, Probe

# The detectors' and the sources' fields (Z, Y) at each frequency, as [site, optode].
Fields = list[tuple[np.ndarray, np.ndarray]]
# Gives the fields on some of the sites that it was made for. Threads may call it at once.
FieldReader = Callable[[slice | np.ndarray], Fields]


@dataclass(frozen=True)
class Response:
    """Ψ as values[frequency, detector, source], and `fields(sites)` for any sites.

    `holds(sites)` tells whether those would come without solving for the sources again.
    """

    values: np.ndarray
    fields: Callable[[np.ndarray], FieldReader]
    holds: Callable[[np.ndarray], bool] = lambda _: True


def reader(fields: Fields, ends: Ends) -> FieldReader:
    return lambda run: [(ends.read(z, run), ends.read(y, run)) for z, y in fields]


def joined(parts: list[Fields]) -> Fields:
    """From the fields on each of some runs of sites to those on all."""
    return [(np.vstack([z for z, _ in each]), np.vstack([y for _, y in each])) for each in zip(*parts, strict=True)]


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

    def evaluate(self, change: Change, around: np.ndarray = NO_VOXELS) -> Response:
        """The fields are kept where the change is, and on the voxels `around` it."""
        operator = self.system.operator
        kept = np.union1d(operator.ends(change.sites).voxels, around)
        values, forward = self.solve(change, kept)
        adjoint = cache(lambda: self.solve(change, kept, adjoint=True)[1])

        def holds(sites: np.ndarray) -> bool:
            return bool(np.isin(operator.ends(sites).voxels, kept).all())

        def fields(sites: np.ndarray) -> FieldReader:
            ends, voxels = operator.ends(sites), kept
            if holds(sites):
                sides = [adjoint(), forward]
            else:
                voxels = ends.voxels
                sides = [self.solve(change, voxels, adjoint=side)[1] for side in (True, False)]
            return reader(list(zip(*sides, strict=True)), ends.among(voxels))

        return Response(values, fields, holds)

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
        if self._background is None and not (change.sites.size or adjoint) and only is None:
            self._background = values
        return values, [answer[1] for answer in answers]
