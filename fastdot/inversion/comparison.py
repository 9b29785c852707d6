"""The data as the model should give them, and the misfit that users are told."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastdot.errors import InputError
from fastdot.problem import Measurements
from fastdot.solvers.threads import chunks, thread_map

_RUN = 2**16  # values that one thread takes at a time
_ALIGNMENTS = 20


@dataclass(frozen=True, eq=False)
class Comparison:
    """Residuals are weights·(model − target)/|target| or, for a `ratio` to a reference, weights·ln(model / target).

    All arrays are indexed [frequency, detector, source]. A weight is a value over its sigma, or 1 if there is no
    sigma, and 0 leaves the value out.
    """

    target: np.ndarray
    weights: np.ndarray
    ratio: bool

    @classmethod
    def of(cls, data: Measurements, reference: Measurements | None, factors: np.ndarray | float) -> "Comparison":
        """The target is `factors` times the data, or times data / reference."""
        used = usable(data, reference) & (factors != 0)
        scans = [(np.where(used, scan.values, 1), scan.sigma) for scan in (data, reference) if scan is not None]
        variance = sum((np.where(used, sigma, 1) / abs(values)) ** 2 for values, sigma in scans if sigma is not None)
        target = factors * (scans[0][0] if reference is None else scans[0][0] / scans[1][0])
        return cls(
            np.where(used, target, 1), used / np.sqrt(variance if np.any(variance) else 1), reference is not None
        )

    def without(self, ignored: np.ndarray) -> "Comparison":
        return replace(self, weights=self.weights * ~ignored) if ignored.any() else self

    @cached_property
    def size(self) -> int:
        """The number of values that count."""
        return int(np.count_nonzero(self.weights))

    def misfit(self, cost: float) -> float:
        return float(np.sqrt(cost / max(self.size, 1)))

    def errors(self, values: np.ndarray, sources: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The relative errors of the values of all sources, or of some."""
        target = self.target[:, :, sources]
        return logarithm(values / target) if self.ratio else (values - target) / abs(target)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return self.weights * self.errors(values)


def usable(data: Measurements, reference: Measurements | None) -> np.ndarray:
    """The values that each scan measured. Exactly 0 is a dead channel."""
    used = np.logical_and.reduce([abs(scan.values) > 0 for scan in (data, reference) if scan is not None])
    if not used.any():
        where = "" if reference is None else " in the data or in the reference"
        raise InputError(f"nothing was measured: every value is NaN or 0{where}")
    return used


def quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Or 1, for an optode that reads nothing."""
    return np.asarray(np.divide(above, below, out=np.ones_like(above), where=(above != 0) & (below != 0)))


def logarithm(values: np.ndarray) -> np.ndarray:
    """Finite even at 0, and faster than NumPy's."""
    flat, logs = values.ravel(), np.empty(values.size, complex)

    def fill(run: slice) -> None:
        logs[run].real, logs[run].imag = np.log(np.maximum(abs(flat[run]), 1e-100)), np.angle(flat[run])

    thread_map(fill, chunks(len(flat), _RUN))
    return logs.reshape(values.shape)


def optode_phases(quotients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The a[detector] + b[source] at each frequency that best match the quotients' phases, however those wrap."""
    arrows = weights * quotients / np.maximum(abs(quotients), 1e-300)
    # Power iteration from the best linked detector, with every optode held to unit size.
    best = np.argmax(np.count_nonzero(weights, axis=2), axis=1)
    sources = arrows[np.arange(len(arrows)), best][:, :, None]
    for _ in range(_ALIGNMENTS):
        detectors = _unit(arrows @ sources.conj())
        sources = _unit(arrows.swapaxes(1, 2) @ detectors.conj())
    sources = np.where(sources == 0, 1, sources)  # those that no measured pair links to that detector
    for _ in range(_ALIGNMENTS):
        detectors = _unit(arrows @ sources.conj())
        sources = _unit(arrows.swapaxes(1, 2) @ detectors.conj())
    return _about_their_mean(detectors) + _about_their_mean(sources.swapaxes(1, 2))


def _unit(arrows: np.ndarray) -> np.ndarray:
    return arrows / np.maximum(abs(arrows), 1e-300)


def _about_their_mean(arrows: np.ndarray) -> np.ndarray:
    mean = np.angle(arrows.sum(axis=(1, 2), keepdims=True))
    return mean + np.angle(arrows * np.exp(-1j * mean))


def squared_norm(residuals: np.ndarray) -> float:
    return float(np.vdot(residuals, residuals).real)


def as_parts(values: np.ndarray) -> np.ndarray:
    """From complex [frequency, ...] to real [frequency, part, ...]."""
    return np.stack([values.real, values.imag], axis=1)


def as_complex(parts: np.ndarray) -> np.ndarray:
    return np.asarray(parts[:, 0] + 1j * parts[:, 1])
