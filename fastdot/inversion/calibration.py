"""Robust linear regression of log(data / model), beside an instrument's unknown gains and phase offsets.

The real part of that logarithm is an error of amplitude, and the imaginary part one of phase.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_LEAST_ERROR = 0.004  # in log amplitude or radians: no grid models a real scan better than this
_WILD = 3.0  # standard deviations at which a value has half its weight
_REWEIGHTINGS = 6
_BAND = 40  # values of like brightness that share one estimate of their scatter, at the least
_MOST_BANDS = 6
_MEDIAN_TO_DEVIATION = 1.4826  # of a normal distribution's absolute values
_RIDGE = 1e-10  # one constant can pass between the sources' gains and the detectors'
_SLOPE_STEP = 0.125  # of a logarithmic parameter: it moves a delay of 4π by under 1 rad


class Comparison(NamedTuple):
    """Values beside a model, from the brightest to the dimmest.

    `logs` is log(data / model), and `slopes` holds the derivatives of log(model), one column a parameter.
    `noise` is each value's known relative error, or 0. Only the `modulated` have a phase.
    """

    logs: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray
    modulated: np.ndarray


class Regression(NamedTuple):
    """The parameters' step and its standard errors, and each value's remaining error in the logarithm.

    `scatter` is a typical such error, and the `wild` values lie far beyond it.
    """

    step: np.ndarray
    uncertainty: np.ndarray
    errors: np.ndarray
    scatter: float
    wild: np.ndarray


class Gains:
    """Unknown complex factors. For each array of `labels`, the values with one label share a factor."""

    def __init__(self, *labels: np.ndarray) -> None:
        rows = np.arange(len(labels[0]))
        self._groups = [
            sparse.csr_array((np.ones(len(rows)), (rows, np.unique(label, return_inverse=True)[1]))) for label in labels
        ]
        self._design = sparse.hstack(self._groups, format="csr")
        self.spare = len(rows) - self._design.shape[1]  # about how many values the factors leave unexplained

    def regress(self, comparison: Comparison, reach: float) -> Regression:
        """Fit a step and the factors. The phases are unwrapped for a step of up to `reach` in the last parameter."""
        logs, slopes, noise, modulated = comparison
        phases = self._unwrapped(logs.imag, slopes[:, -1].imag if slopes.size else 0 * noise, reach)
        parts = np.column_stack([slopes.real, logs.real]), np.column_stack([slopes.imag, phases * modulated])
        least = np.hypot(noise / np.sqrt(2), _LEAST_ERROR)
        weights = np.stack([least, least]) ** -2
        for _ in range(_REWEIGHTINGS):
            left = np.stack([self._removed(part, weight) for part, weight in zip(parts, weights, strict=True)])
            normal = np.einsum("pvi,pv,pvj->ij", left, weights, left)
            covariance = np.linalg.inv(normal[:-1, :-1] + _RIDGE * np.eye(slopes.shape[1]))
            step = covariance @ normal[:-1, -1]
            errors = left @ np.r_[-step, 1]
            scatter = np.stack([self._scatter(errors[0], np.ones_like(modulated)), self._scatter(errors[1], modulated)])
            deviations = np.maximum(scatter, least)
            excess = np.linalg.norm(errors / deviations, axis=0) / _WILD
            weights = deviations**-2 / (1 + excess**2)
        typical = float(np.median(np.linalg.norm(deviations, axis=0)))
        return Regression(step, np.sqrt(abs(covariance.diagonal())), errors[0] + 1j * errors[1], typical, excess > 2)

    def _unwrapped(self, phases: np.ndarray, slope: np.ndarray, reach: float) -> np.ndarray:
        """The phases less some offsets, on the turn nearest to the multiple of `slope` that fits them best."""
        count = int(reach / _SLOPE_STEP)
        multiples = _SLOPE_STEP * np.arange(-count, count + 1)
        arrows = np.exp(1j * (phases[:, None] - np.outer(slope, multiples)))
        for group in self._groups * (1 if len(self._groups) == 1 else 8):
            arrows *= group @ np.exp(-1j * np.angle(group.T @ arrows))
        best = np.argmax(arrows.real.mean(axis=0) - 0.01 * abs(multiples))  # of two aliases, take the nearer
        return np.angle(arrows[:, best]) + multiples[best] * slope

    def _removed(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What the factors cannot explain of each column, by weighted least squares."""
        from scipy.sparse.linalg import splu

        weighted = self._design.T @ sparse.diags_array(weights)
        normal = weighted @ self._design
        factors = splu((normal + _RIDGE * sparse.diags_array(normal.diagonal())).tocsc())
        return columns - self._design @ factors.solve(weighted @ columns)

    def _scatter(self, errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """The standard deviation about each value, in bands of brightness: dim values are often the noisier."""
        scatter, members = np.zeros(len(errors)), np.flatnonzero(counted)
        if members.size:
            for band in np.array_split(members, np.clip(members.size // _BAND, 1, _MOST_BANDS)):
                scatter[band] = np.median(abs(errors[band]))
        return scatter * _MEDIAN_TO_DEVIATION * np.sqrt(len(errors) / max(self.spare, 1))
