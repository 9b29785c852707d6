"""The pairs that are wanted of a probe, and the optodes that take part in them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward import optodes
from fastdot.forward.operator import Operator
from fastdot.forward.solves import Reading, System
from fastdot.problem import Probe
from fastdot.problem.checks import numbers, require


def checked_pairs(pairs: ArrayLike | None, probe: Probe) -> np.ndarray:
    """The boolean array [detector, source]. None stands for all."""
    shape = probe.shape[1:]
    if pairs is None:
        return np.ones(shape, bool)
    array = numbers(pairs, "pairs")
    if array.shape != shape:
        hint = " It looks transposed." if array.shape == shape[::-1] else ""
        raise InputError(
            f"pairs has shape {array.shape}, but it must be a boolean array of shape (detectors, sources) = {shape}, "
            f"such as probe.distances < 50.{hint}"
        )
    require((array == 0) | (array == 1), array, "pairs", "true or false")
    if not array.any():
        raise InputError("pairs is false everywhere: no pair is wanted. Are its distances in mm?")
    return array == 1


def in_use(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which sources, and which detectors, are in some pair."""
    return np.asarray(pairs.any(axis=0)), np.asarray(pairs.any(axis=1))


@dataclass(frozen=True)
class Used:
    """The weights of the optodes that are in some pair, their pairs, and where those lie among all."""

    sources: sparse.csr_array
    detectors: sparse.csr_array
    pairs: np.ndarray
    among: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, operator: Operator, probe: Probe, pairs: np.ndarray) -> "Used":
        lit, read = in_use(pairs)
        sources, detectors = optodes.weights(operator, stood(operator, probe, lit, read))
        among = np.ix_(read, lit)
        return cls(sources[np.flatnonzero(lit)], detectors[np.flatnonzero(read)], pairs[among], among)

    def values(self, system: System, frequencies_mhz: np.ndarray, accuracy: float = Reading.accuracy) -> np.ndarray:
        """[frequency, detector, source]. The matrix is symmetric, so the fewer optodes are solved for."""
        if self.detectors.shape[0] < self.sources.shape[0]:
            swapped = Used(self.detectors, self.sources, self.pairs.T, self.among)
            return swapped.values(system, frequencies_mhz, accuracy).swapaxes(1, 2)
        out, reading = (
            np.empty((len(frequencies_mhz), *self.pairs.shape), complex),
            Reading(self.detectors, accuracy=accuracy),
        )
        for plane, frequency in zip(out, frequencies_mhz, strict=True):
            plane[...] = system.solve(frequency, self.sources, reading, pairs=self.pairs)[0]
        return out

    def scattered(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Values [..., detector, source] among so many optodes in all, with NaN for the others."""
        if self.pairs.shape == shape:
            return values
        out = np.full((len(values), *shape), np.nan, values.dtype)
        out[:, self.among[0], self.among[1]] = values
        return out


def stood(operator: Operator, probe: Probe, lit: np.ndarray, read: np.ndarray) -> Probe:
    """Unused optodes may lie anywhere. They are stood in the tissue, so that an error gives the right number."""
    stand = np.resize(operator.medium.grid.positions(np.array(operator.inside.argmax())), probe.sources.shape[1])
    return replace(
        probe,
        sources=np.where(np.c_[lit], probe.sources, stand),
        detectors=np.where(np.c_[read], probe.detectors, stand),
        source_width=probe.source_width * lit,
        detector_width=probe.detector_width * read,
    )
