"""The noise model: the covariance diag(variance) + B diag(scales²) Bᵀ, and how the evidence tunes it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastdot.inversion.comparison import as_complex
from fastdot.inversion.search.groups import COMMON, EACH, FIELD, GROUPS, INDEX, priors
from fastdot.inversion.search.linear import Linear, far_out
from fastdot.inversion.search.marginal import Design, Marginal, Split
from fastdot.inversion.search.variance import TAIL, Variance

_SCALES = 2.0  # the prior's width for the logarithm of a group's scale
_LOCAL = 6.0  # for each band of a field: tissue is expected to be heterogeneous, but a change from a reference local
_FADED = 0.5  # of one coefficient: a shrinking group of which the data fix less leaves the factor
_POSITION, _STRAY = INDEX["position"], 5.0  # and the prior's width in mm for an optode that is far out
_CALLED = 2.0  # in −2 ln likelihood: what a group that has left must seem to gain, to be tried again
_REWEIGHTED = 0.1  # the RMS change of the variances' logarithms up to which the weights stay as they are
# The Hessian needs so many pairs a frequency, and so many for each nuisance, which take more of few rows than of all.
PAIRS, _PAIRS_PER_NUISANCE = 512, 5


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weight of each value's parts, and with it the columns of the `live` groups. The pieces have this `signal`."""

    linear: Linear
    weights: np.ndarray
    live: np.ndarray
    signal: np.ndarray

    @cached_property
    def columns(self) -> np.ndarray:
        return self.live[self.linear.owners]

    @cached_property
    def design(self) -> Design:
        return self._design(self.weights)

    @cached_property
    def sample(self) -> tuple[np.ndarray, Design]:
        """Among many pairs, JᵀJ comes from a random few: their weights, which make them stand for all, and design."""
        nuisances = self.design.normal.shape[1] + np.count_nonzero(self.columns) / len(self.weights)
        return self.drawn(max(PAIRS, _PAIRS_PER_NUISANCE * nuisances))

    def drawn(self, pairs: float) -> tuple[np.ndarray, Design]:
        """About so many a frequency: half of them evenly, and half where the pieces show."""
        counted = self.weights > 0
        if counted.sum(axis=(1, 2)).max() <= 1.3 * pairs:
            return self.weights, self.design
        parts = counted, (self.weights * (self.signal if self.signal.any() else 1)) ** 2
        shares = [part / np.maximum(part.sum(axis=(1, 2), keepdims=True), 1e-300) for part in parts]
        chances = np.minimum(pairs * sum(shares) / 2, 1)
        taken = np.random.default_rng(self.linear.scan.method.seed).random(chances.shape) < chances
        weights = taken * self.weights / np.sqrt(np.maximum(chances, 1e-300))
        return weights, self._design(weights)

    def _design(self, weights: np.ndarray) -> Design:
        linear, parts = self.linear, np.stack([weights, weights * self.linear.scan.modulated], axis=1)
        dense, rest = (np.flatnonzero(self.live[owners]) for _, owners in (linear.dense, linear.sparse))
        gains = bool(self.live[[*EACH, *COMMON]].any())
        return Design(parts, linear.dense[0].take(dense, axis=1), linear.sparse[0][:, rest], gains)


@dataclass(frozen=True, eq=False)
class Noise:
    """The errors are `size` in units of the weights, which follow the `variance`. A scale of 0 leaves its group out.

    Values that are `outlying`, or `dark` under the noise floor, weigh nothing. `moves` counts how often those, or the
    linearization, have changed since the pieces did. Shifts that are `strays` have a wide prior of their own: or one
    optode that is far out would cost as much as if all were, and pieces beside it would be the cheaper story.
    Scales that are `held` are not tuned.
    """

    weighting: Weighting
    scales: np.ndarray
    size: float
    variance: Variance
    outlying: np.ndarray
    dark: np.ndarray
    moves: int
    strays: np.ndarray
    held: bool = False

    @classmethod
    def of(
        cls,
        linear: Linear,
        scales: np.ndarray,
        variance: Variance,
        signal: np.ndarray,
        outlying: np.ndarray,
        moves: int,
    ) -> "Noise":
        dark = linear.scan.errors.dark(variance)
        weights = _weights(linear, variance, signal) * ~(outlying | dark)
        strays = far_out(linear.place.shifts).ravel()
        weighting = Weighting(linear, weights, _live(scales, strays), signal)
        return cls(weighting, scales, 1.0, variance, outlying, dark, moves, strays)

    @property
    def linear(self) -> Linear:
        return self.weighting.linear

    @property
    def weights(self) -> np.ndarray:
        """1 over the standard deviation of each value's parts."""
        return self.weighting.weights / self.size

    def scaled(self, scales: np.ndarray) -> "Noise":
        """Columns are weighted anew if a group returns, or if half of them have left."""
        weighting, live = self.weighting, _live(scales, self.strays)
        if (live & ~weighting.live).any() or 2 * live[self.linear.owners].sum() < weighting.columns.sum():
            weighting = replace(weighting, live=live)
        return replace(self, weighting=weighting, scales=scales)

    def about(self, linear: Linear, scales: np.ndarray) -> "Noise":
        """The same weights of the same values, with other nuisances: so the two can be compared."""
        strays = self.strays & linear.wanted[_POSITION]
        weighting = replace(self.weighting, linear=linear, live=_live(scales, strays))
        return replace(self, weighting=weighting, scales=scales, strays=strays)

    def revived(self) -> np.ndarray:
        """The scales, with the groups that have left at their usual ones."""
        return np.where(self.scales > 0, self.scales, priors(self.linear.scan)[0] * self.linear.wanted)

    def recalled(self, split: Split, least: float) -> "Noise":
        """With each group that has left, if by Rao's score test it would gain the `least`. A step of Fisher's scoring
        gives its scale."""
        linear, scales, most = self.linear, self.scales.copy(), priors(self.linear.scan)[1]
        for group in () if self.held else np.unique(linear.owners[scales[linear.owners] == 0]):
            columns = self.weighting.design.weighted(linear.of_group(group))
            slopes, curvature = split.errors @ columns, self.marginal.curvature(columns)
            excess, information = slopes @ slopes - curvature.trace(), np.sum(curvature**2)
            if excess > np.sqrt(2 * information * (_CALLED + least)):
                scales[group] = min(self.size * np.sqrt(excess / information), most[group])
        return self if np.array_equal(scales, self.scales) else self.scaled(scales)

    @cached_property
    def marginal(self) -> Marginal:
        return Marginal(self.weighting.design, *self._widths)

    @cached_property
    def sampled(self) -> Marginal:
        return self.on(self.weighting.sample[1])

    def on(self, design: Design) -> Marginal:
        return self.marginal if design is self.weighting.design else Marginal(design, *self._widths)

    def split(self, residuals: np.ndarray) -> Split:
        design = self.weighting.design
        return self.marginal.split(residuals.ravel()[design.rows] * design.weights / self.size)

    def curvature(self, rows: np.ndarray) -> np.ndarray:
        """JᵀC⁻¹J, from the Jacobian's rows on the sample."""
        return self.sampled.curvature(rows) / self.size**2

    def coefficients(self, split: Split) -> np.ndarray:
        """For each of the linearization's columns."""
        found = np.zeros(len(self.linear.owners))
        found[self.weighting.columns] = split.shared * self._widths[0] * self.size
        return found

    def gains(self, split: Split) -> np.ndarray:
        """What the optodes' gains add to each ln Ψ."""
        if not split.gains.size:
            return np.zeros((1, 2, 1, 1))
        numbers = (split.gains * self._widths[1] * self.size).reshape(-1, 2, split.gains.shape[1], 1)
        detectors, sources, common = np.split(numbers, [self.dark.shape[1], -1], axis=2)
        return np.asarray(detectors + sources.swapaxes(2, 3) + common)

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """From the design's rows to complex [frequency, detector, source]."""
        parts = np.zeros(self.linear.goal.shape)
        parts.reshape(-1)[self.weighting.design.rows] = rows
        return as_complex(parts)

    @cached_property
    def determined(self) -> np.ndarray:
        """For each group, how many of its coefficients the data fix."""
        return self._summed(*(np.maximum(1 - variance, 0) for variance in self.marginal.variances()))

    @cached_property
    def free(self) -> np.ndarray:
        """The groups whose scales come from the data."""
        return np.asarray((priors(self.linear.scan)[1] > 0) & (self.scales > 0) & (not self.held))

    @cached_property
    def price(self) -> float:
        """Its share of −2 ln evidence: the covariance's log determinant, and Laplace's term for each free scale."""
        own = -2 * np.log(self.weighting.design.weights / self.size).sum() + self.marginal.log_determinant
        pooled = self.linear.scan.errors.pooled(self.weights, self.linear.scan.shape_only)
        odds = _LOCAL * np.count_nonzero(self.scales[FIELD]) * self.linear.scan.referenced
        odds += 2 * np.log(self.strays.size) * self.strays.sum()
        return float(own + pooled + odds + np.log1p(2 * _SCALES**2 * self.determined[self.free]).sum())

    def tuned(self, split: Split, variance: Variance, signal: np.ndarray, errors: np.ndarray) -> "Noise":
        """With this variance, and after one step of MacKay's rule: a scale's square is its coefficients' sum of
        squares over the number that the data fix."""
        best = self.scales * np.sqrt(self._summed(split.shared**2, split.gains**2) / np.maximum(self.determined, 1e-12))
        best = np.minimum(best, priors(self.linear.scan)[1]) * ((self.determined > _FADED) | (best > self.scales))
        scales, old = np.where(self.free, best, self.scales), self.weighting.weights
        weights = _weights(self.linear, variance, signal, errors) * (old > 0)
        change = np.log(old[old > 0] / weights[old > 0]) if old.any() else np.zeros(1)
        shifts = self.coefficients(split)[self.linear.owners == _POSITION]
        new = replace(self, variance=variance, strays=far_out(shifts) if shifts.size else self.strays)
        if 2 * change.std() < _REWEIGHTED and np.ptp(change) < 1:
            return replace(new, size=float(np.exp(change.mean()))).scaled(scales)
        weighting = Weighting(self.linear, weights, _live(scales, new.strays), signal)
        return replace(new, weighting=weighting, scales=scales, size=1.0)

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        planes, size = self.weighting.design.normal.shape[:2]
        parts = np.arange(planes)[:, None] % 2
        gains = np.where(np.arange(size) < size - 1, EACH[parts], COMMON[parts])
        shared = self.linear.owners[self.weighting.columns]
        if (shifts := np.flatnonzero(shared == _POSITION)).size:
            shared[shifts[self.strays]] = len(GROUPS)
        return shared, gains

    @cached_property
    def _widths(self) -> list[np.ndarray]:
        return [np.r_[self.scales, _STRAY][groups] / self.size for groups in self._groups]

    def _summed(self, shared: np.ndarray, gains: np.ndarray) -> np.ndarray:
        groups, values = (np.r_[both[0], both[1].ravel()] for both in (self._groups, (shared, gains)))
        return np.bincount(groups, values, len(GROUPS))[: len(GROUPS)]


def _live(scales: np.ndarray, strays: np.ndarray) -> np.ndarray:
    return np.asarray((scales > 0) | (strays.any() & (np.arange(len(scales)) == _POSITION)))


def _weights(linear: Linear, variance: Variance, signal: np.ndarray, errors: np.ndarray | float = 0.0) -> np.ndarray:
    """A variance is that of a complex error, which two real parts share above 0 MHz."""
    scan = linear.scan
    lit = scan.errors.used & (linear.models.full.background() != 0)
    variances = np.maximum(scan.errors.variances(variance, signal), np.square(np.abs(errors) / TAIL))
    return np.asarray(lit * np.sqrt((1 + scan.modulated) / variances))
