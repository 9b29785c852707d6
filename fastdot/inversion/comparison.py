"""How a model's values are compared with the data: weights, missing pairs, and the reference."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastdot.errors import InputError
from fastdot.inversion.couplings import Couplings
from fastdot.problem import Measurements


@dataclass(frozen=True)
class Comparison:
    """Residuals are weights·(model − target) or, for a `ratio`, weights·(ln(model / target) − couplings).

    All arrays are indexed [frequency, detector, source]. A weight of 0 leaves a value out.
    """

    target: np.ndarray
    weights: np.ndarray
    ratio: bool

    @classmethod
    def of(cls, data: Measurements, reference: Measurements | None, background: np.ndarray) -> "Comparison":
        """With a reference, the target is the model's `background` times data / reference."""
        used = usable(data, reference)
        if reference is None:
            errors = abs(data.values) if data.sigma is None else data.sigma
            return cls(np.where(used, data.values, 0), used / np.where(used, errors, 1), False)
        used &= background != 0
        scans = [(np.where(used, scan.values, 1), scan.sigma) for scan in (data, reference)]
        variance = sum((np.where(used, sigma, 1) / abs(values)) ** 2 for values, sigma in scans if sigma is not None)
        change = _without_common_phases(scans[0][0] / scans[1][0], used)
        return cls(np.where(used, background * change, 1), used / np.sqrt(variance if np.any(variance) else 1), True)

    def rescaled(self, old: np.ndarray, new: np.ndarray) -> "Comparison":
        """For a model whose background gives the values `new`, where the true one gives `old`."""
        factors = np.divide(new, old, out=np.ones_like(new), where=(old != 0) & (new != 0))
        return replace(self, target=self.target * factors, weights=self.weights / abs(factors))

    def without(self, ignored: np.ndarray) -> "Comparison":
        return replace(self, weights=self.weights * ~ignored) if ignored.any() else self

    @cached_property
    def size(self) -> int:
        """The number of values that count."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def freedom(self) -> int:
        """The number of real residuals, less the couplings."""
        counts = np.count_nonzero(self.weights, axis=(1, 2))
        fitted = [couplings.count for couplings in self._couplings] if self.ratio else 0
        return int((counts - fitted) @ (1 + self.target.imag.any(axis=(1, 2))))

    def misfit(self, cost: float) -> float:
        return float(np.sqrt(cost / self.size))

    def errors(self, values: np.ndarray) -> np.ndarray:
        """The residuals before they are weighted. Couplings are fitted to the values that count."""
        errors = self.differences(values)
        if self.ratio:
            for error, weights, couplings in zip(errors, self.weights, self._couplings, strict=True):
                fitted = couplings.fit((weights * error).reshape(-1, 1).view(float)).view(complex)
                error -= fitted[: len(error)] + fitted[len(error) :].T
        return errors

    def differences(self, values: np.ndarray, sources: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The errors of some sources' values, with no couplings fitted."""
        if not self.ratio:
            return values - self.target[:, :, sources]
        quotient = values / self.target[:, :, sources]
        return np.log(np.maximum(abs(quotient), 1e-100)) + 1j * np.angle(quotient)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return self.weights * self.errors(values)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Each residual's derivative by its own value, with the couplings held."""
        return self.weights / np.where(values == 0, 1, values) if self.ratio else self.weights.astype(complex)

    def calibrated(self, values: np.ndarray) -> np.ndarray:
        """The data as the model should give them."""
        return values * np.exp(-self.errors(values)) if self.ratio else self.target

    @cached_property
    def _couplings(self) -> list[Couplings]:
        shape = self.weights.shape[1], self.weights.shape[2]
        detectors, sources = np.indices(shape).reshape(2, -1)
        return [Couplings(detectors, sources, weights.ravel(), shape) for weights in self.weights]


def usable(data: Measurements, reference: Measurements | None) -> np.ndarray:
    """The values that each scan measured. Exactly 0 is a dead channel."""
    used = np.logical_and.reduce([abs(scan.values) > 0 for scan in (data, reference) if scan is not None])
    if not used.any():
        where = "" if reference is None else " in the data or in the reference"
        raise InputError(f"nothing was measured: every value is NaN or 0{where}")
    return used


def _without_common_phases(change: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Turn each optode's values so that their mean phase is 0. Then no phase lies near the cut at ±π."""
    for axis in (1, 2, 1, 2):
        mean = np.sum(used * change / abs(change), axis=axis, keepdims=True)
        change = change * np.where(mean == 0, 1, mean.conj() / np.maximum(abs(mean), 1e-300))
    return change
