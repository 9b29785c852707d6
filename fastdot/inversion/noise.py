"""The noise model: ln(data) = ln(model) + nuisances + errors, with Gaussian priors whose scales the data set.

A `Frame` fixes the weights and the nuisances' columns, and only fits in one frame can be compared. A `Noise` adds the
scales: of the errors, and scales[row, kind] of the nuisances. Row 0 is for μa or amplitudes, and row 1 for μs′ or
phases. A scale of 0 leaves its nuisances out.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastdot.inversion.comparison import logarithm, optode_phases
from fastdot.inversion.marginal import Design, Marginal, Split
from fastdot.inversion.variance import Errors, Variance
from fastdot.unknowns.background import BANDS, Modes

BULK, FIELD, EACH, COMMON = 0, slice(1, 1 + BANDS), 1 + BANDS, 2 + BANDS
KINDS = {"uneven": FIELD, "bulk": slice(BULK, 1), "gains": slice(EACH, None)}

# Where the scales start. The bulk's and the common gain's stay there, and so do drifts from a reference.
_FIRST = np.r_[1.0, [0.03] * BANDS, 0.1, 1.0]
_DRIFT = 10.0
# Tissue's μs′ varies far less than its μa. Given more room, layers of μs′ mimic the grid's error, and never settle.
# Beside pieces μa gets less room too, or the field makes up for their errors, and in the end takes them over.
_LARGEST = [np.array([[1.0, *[band] * BANDS, 3.0, 1.0] for band in bands]) for bands in ((0.25, 0.08), (0.1, 0.06))]
_FAINTEST = 0.1  # of one value's variance: a kind that could explain less of the cost is as good as gone

# While nothing but a shape is fitted, a given sigma makes fewer values up to so many. Else the estimated noise would
# take up all that a poor shape leaves, and no further function would pay.
_ENOUGH_VALUES = 1000

PAIRS = 512  # a frequency: enough rows for the Hessian of a few hundred parameters
_PAIRS_PER_GAIN, _PAIRS_PER_MODE = 5, 3  # nuisances take a larger share of a few rows than of all


def first_scales(kinds: Collection[str], referenced: bool) -> np.ndarray:
    scales = np.zeros((2, len(_FIRST)))
    for kind in set(kinds) & set(KINDS):
        scales[:, KINDS[kind]] = _FIRST[KINDS[kind]]
    if referenced:
        scales[:, KINDS["gains"]] = _DRIFT, 0
    return scales


def fitted_kinds(scales: np.ndarray) -> list[str]:
    return [kind for kind, columns in KINDS.items() if scales[:, columns].any()]


def modes_in_use(scales: np.ndarray, modes: Modes) -> int:
    """How many of the background's modes need columns: all, the bulk alone, or none."""
    return len(modes) if scales[:, FIELD].any() else modes.bulks * bool(scales[:, BULK].any())


@dataclass(frozen=True, eq=False)
class Linear:
    """ln Ψ's derivatives [frequency, part, detector, source, mode] by the background's coefficients, at `point`.

    `groups` gives each mode's scale, as a flat index.
    """

    columns: np.ndarray
    point: np.ndarray
    groups: np.ndarray

    def effect(self, coefficients: np.ndarray) -> np.ndarray:
        """What moving from the point to these coefficients adds to ln Ψ."""
        return as_complex(self.columns @ (coefficients - self.point).astype(np.float32))


class Frame:
    """The data against the background's values, the `pivot`, from which phases are counted. Pieces add a `signal`.

    The errors' size is drawn towards a sigma that is `trusted`.
    """

    def __init__(
        self,
        errors: Errors,
        variance: Variance,
        wild: np.ndarray,
        pivot: np.ndarray,
        signal: np.ndarray,
        linear: Linear,
        *,
        modulated: np.ndarray,
        gains: bool,
        trusted: bool,
        seed: int,
    ) -> None:
        self.errors, self.wild, self.dark, self.linear, self.seed = errors, wild, errors.dark(variance), linear, seed
        self.modulated, self.gains, self.pivot = modulated[:, None, None], gains, np.where(pivot == 0, 1, pivot)
        counted, variances = errors.used & ~wild & ~self.dark & (pivot != 0), errors.variances(variance, signal)
        # A variance is that of a complex error, which two real parts share above 0 MHz.
        self.weights = counted * np.sqrt((1 + self.modulated) / variances)
        self.least = float(np.sqrt(np.mean((errors.given / variances)[counted]))) if counted.any() else 1.0
        self.design = self._design(self.weights)
        self.trusted = trusted and errors.has_sigma
        self.pooled = max(_ENOUGH_VALUES - len(self.design.rows), 0) * self.trusted
        quotients = errors.comparison.target / self.pivot
        turns = optode_phases(quotients, np.minimum(self.weights, 10)) if gains else np.zeros(1)
        logs = logarithm(quotients * np.exp(-1j * turns) if gains else quotients) + 1j * turns
        self.goal = as_parts(logs - linear.effect(0 * linear.point) if linear.point.any() else logs)
        self.offsets = self._offsets(logs, turns) if gains else None
        self._importance = (self.weights * (abs(signal) if signal.any() else 1)) ** 2
        self._last: tuple[np.ndarray, bool, np.ndarray] | None = None  # tuning asks for the same values many times

    def differences(self, values: np.ndarray, gains: bool) -> np.ndarray:
        """What the nuisances and the errors must make up, on the design's rows."""
        if self._last is None or self._last[0] is not values or self._last[1] != gains:
            goal = self.goal - self.offsets if gains else self.goal
            rows = (goal - as_parts(logarithm(values / self.pivot))).ravel()[self.design.rows] * self.design.weights
            self._last = values, gains, rows
        return self._last[2]

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """From the design's rows to complex [frequency, detector, source]."""
        parts = np.zeros(self.goal.shape)
        parts.reshape(-1)[self.design.rows] = rows
        return as_complex(parts)

    @cached_property
    def sample(self) -> tuple[np.ndarray, Design]:
        """Among many pairs, JᵀJ comes from a random few: their weights, which make them stand for all, and design."""
        counted, (frequencies, detectors, sources) = self.weights > 0, self.weights.shape
        budget = max(
            PAIRS,
            _PAIRS_PER_GAIN * (detectors + sources) * self.gains,
            _PAIRS_PER_MODE * len(self.linear.point) / frequencies,
        )
        if counted.sum(axis=(1, 2)).max() <= 1.3 * budget:
            return self.weights, self.design
        shares = [
            part / np.maximum(part.sum(axis=(1, 2), keepdims=True), 1e-300) for part in (counted, self._importance)
        ]
        chances = np.minimum(budget * sum(shares) / 2, 1)
        taken = np.random.default_rng(self.seed).random(chances.shape) < chances
        weights = taken * self.weights / np.sqrt(np.maximum(chances, 1e-300))
        return weights, self._design(weights)

    def _design(self, weights: np.ndarray) -> Design:
        return Design(np.stack([weights, weights * self.modulated], axis=1), self.linear.columns, self.gains)

    def _offsets(self, logs: np.ndarray, turns: np.ndarray) -> np.ndarray:
        """The gains' prior mean: what all pairs share. At 0 MHz a phase is no data, and is just taken off."""
        squares = self.weights**2
        mean = np.sum(squares * logs, (1, 2), keepdims=True) / np.maximum(squares.sum((1, 2), keepdims=True), 1e-300)
        return as_parts(mean.real + 1j * np.where(self.modulated, mean.imag, turns) + 0 * logs)


@dataclass(frozen=True, eq=False)
class Noise:
    """`size` is the errors' scale, in units of the frame's weights."""

    frame: Frame
    scales: np.ndarray
    size: float

    @cached_property
    def marginal(self) -> Marginal:
        return Marginal(self.frame.design, *self._widths)

    @cached_property
    def sampled(self) -> Marginal:
        design = self.frame.sample[1]
        return self.marginal if design is self.frame.design else Marginal(design, *self._widths)

    @property
    def estimated(self) -> np.ndarray:
        """Which scales come from the data."""
        free = np.zeros(self.scales.shape, bool)
        free[:, FIELD], free[:, EACH] = True, not self.frame.errors.comparison.ratio
        return free & (self.scales > 0)

    @property
    def plain(self) -> bool:
        """Whether there are no nuisances but a reference's drifts."""
        return not (self.scales[:, :EACH].any() or self.estimated.any())

    def split(self, values: np.ndarray) -> Split:
        return self.marginal.split(self.frame.differences(values, bool(self.scales[:, EACH:].any())) / self.size)

    def log_likelihood(self, split: Split) -> float:
        frame = self.frame
        cost = split.cost + frame.pooled * (frame.least / self.size) ** 2 + self.marginal.log_determinant
        return float(-cost / 2 - (len(split.errors) + frame.pooled) * np.log(self.size))

    def curvature(self, rows: np.ndarray) -> np.ndarray:
        """The Hessian from the Jacobian's rows on the frame's sample."""
        return self.sampled.curvature(rows) / self.size**2

    def coefficients(self, split: Split) -> np.ndarray:
        """The background's, for each of the frame's modes."""
        return split.dense * self._widths[0] * self.size

    def gains(self, split: Split) -> np.ndarray:
        """The logarithm of each value's gain."""
        frame = self.frame
        if frame.offsets is None or not self.scales[:, EACH:].any():
            return np.zeros(frame.weights.shape, complex)
        numbers = (split.gains * self._widths[1] * self.size).reshape(-1, 2, split.gains.shape[1], 1)
        detectors, sources, common = np.split(numbers, [frame.weights.shape[1], -1], axis=2)
        return as_complex(frame.offsets + detectors + sources.swapaxes(2, 3) + common)

    def freedom(self) -> np.ndarray:
        """For each scale, how many of its nuisances the data determine."""
        return self._summed(*(1 - variance for variance in self.marginal.variances()))

    def tuned(self, split: Split, parameters: int) -> "Noise":
        """One step of MacKay's rule: a scale's square is its nuisances' sum of squares over their freedom."""
        design, scales, freedom = self.frame.design, self.scales, self.freedom()
        spare = max(len(split.errors) - freedom.sum() - parameters, len(split.errors) / 10, 1)
        least, pooled = self.frame.least, self.frame.pooled
        size = max(np.sqrt((self.size**2 * split.errors @ split.errors + pooled * least**2) / (spare + pooled)), least)
        if (free := self.estimated).any():
            reach = self._summed(design.gram.diagonal(), design.normal.diagonal(0, 1, 2)) / size**2
            best = scales * np.sqrt(self._summed(split.dense**2, split.gains**2) / np.maximum(freedom, 1e-9))
            scales = np.where(
                free,
                np.minimum(np.maximum(best, np.sqrt(_FAINTEST / (reach + 1e-300))), _LARGEST[parameters > 0]),
                scales,
            )
        return self if size == self.size and not free.any() else Noise(self.frame, scales, float(size))

    def resized(self, split: Split) -> "Noise":
        """With the errors' size alone set anew, unless nuisances would have to be factored again for it."""
        return self if self.estimated.any() else self.tuned(split, 0)

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        planes, size = self.frame.design.normal.shape[:2]
        kinds = np.where(np.arange(size) < size - 1, EACH, COMMON)
        return self.frame.linear.groups, (np.arange(planes) % 2 * len(_FIRST))[:, None] + kinds

    @cached_property
    def _widths(self) -> list[np.ndarray]:
        return [self.scales.ravel()[groups] / self.size for groups in self._groups]

    def _summed(self, dense: np.ndarray, gains: np.ndarray) -> np.ndarray:
        groups, values = (np.r_[both[0], both[1].ravel()] for both in (self._groups, (dense, gains)))
        return np.bincount(groups, values, self.scales.size).reshape(self.scales.shape)


def as_parts(values: np.ndarray) -> np.ndarray:
    """From complex [frequency, ...] to real [frequency, part, ...]."""
    return np.stack([values.real, values.imag], axis=1)


def as_complex(parts: np.ndarray) -> np.ndarray:
    return parts[:, 0] + 1j * parts[:, 1]
