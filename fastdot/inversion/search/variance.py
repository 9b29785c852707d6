"""How large each value's error is: its sigma or a share of it, a floor, and the model's own error."""

from typing import NamedTuple

import numpy as np

from fastdot.inversion.comparison import Comparison
from fastdot.inversion.search.neighbours import Neighbours
from fastdot.problem import Measurements

_EXACT = 1e-4  # a relative error that no instrument reaches, which stands in for a sigma that is not given
_DARK = 1 / 3  # a value whose sigma and floor are above this share of it has no logarithm worth fitting
_ALL_NOISE = 0.8  # the mean square of a logarithm's error grows little beyond this, once a value is all noise
TAIL = 4.0  # standard deviations, beyond which a value's own variance grows with its error
_WHITE = 0.4  # of the errors' squares
_LEAST_SHARE = 0.1  # of the median variance: without a sigma, no value is trusted far more than most are
_MOST_SIGNAL = 0.03  # of the pieces' signal: given more, a piece could excuse whatever it fails to explain
_NEAR, _NEAREST, _MOST_NEAR = 10.0, 3.0, 0.1  # mm, mm, and of a value at that first distance
# Fewer values than this cannot tell their own noise from a poor shape. So where nothing but a shape is fitted, a given
# sigma makes them up to so many.
_ENOUGH = 1000
_SAMPLE, _ITERATIONS = 4000, 40


class Variance(NamedTuple):
    """A relative error's variance is (sigma/value)² + share² + (floor/value)² + (model·signal)² + (near·nearness²)².

    The floor is in the data's units, the signal is what the pieces do to ln(value), and the nearness is 10 mm over a
    pair's distance.
    """

    share: float = 0.0
    floor: float = 0.0
    model: float = 0.0
    near: float = 0.0


class Errors:
    """A scan's values, with what is known of their errors before any fit. `accuracy` is what its solves need: a tenth
    of the least noise. The `wary` variance trusts bright values alone, since the dimmest may hold no light at all."""

    def __init__(self, data: Measurements, reference: Measurements | None, factors: np.ndarray | float) -> None:
        scans = [scan for scan in (data, reference) if scan is not None]
        self.comparison = comparison = Comparison.of(data, reference, factors)
        self.used, self.has_sigma = comparison.weights > 0, any(scan.sigma is not None for scan in scans)
        self.given = np.where(self.used, comparison.weights, 1) ** -2 * (1 if self.has_sigma else _EXACT**2)
        self.accuracy = float(np.clip(np.sqrt(self.given.min()) / 10, 1e-7, 1e-4))
        self.nearness = _NEAR / np.maximum(data.probe.distances, _NEAREST)
        sizes = [np.where(self.used, abs(scan.values), 1) for scan in scans]
        # A reference may be in other units than the data, so its floor is taken to be as far down its own values.
        self._dimness = np.sum([(np.median((size / sizes[0])[self.used]) / size) ** 2 for size in sizes], axis=0)
        self._parts = 1 + (data.probe.frequencies_mhz > 0)[:, None, None]
        self._missing = max(_ENOUGH - np.sum(self.used * self._parts), 0) * self.has_sigma
        self.wary = Variance(0.1, float(np.quantile(sizes[0][self.used], 0.9)) / 100)

    def variances(self, variance: Variance, signal: np.ndarray | float) -> np.ndarray:
        share, floor, model, near = np.square(variance)
        return np.asarray(self.given + (share + near * self.nearness**4) + floor * self._dimness + model * signal**2)

    def dark(self, variance: Variance) -> np.ndarray:
        return self.used & (self.given + variance.floor**2 * self._dimness > _DARK**2)

    def pooled(self, weights: np.ndarray, trusted: bool) -> float:
        """−2 ln likelihood of the values that a `trusted` sigma stands for, under these weights."""
        if not (trusted and self._missing and weights.any()):
            return 0.0
        ratios = (self.given * weights**2 / self._parts)[weights > 0]
        return float(self._missing * np.mean(ratios - np.log(ratios) - 1))

    def estimate(
        self,
        errors: np.ndarray,
        neighbours: Neighbours,
        signal: np.ndarray,
        counted: np.ndarray,
        spare: float,
        trusted: bool,
    ) -> Variance:
        """The most likely terms for these errors of ln(value), of whose squares the fit has left a `spare` share.

        A given sigma stands for the floor, unless that would leave out values that are all noise.
        """
        places = np.flatnonzero(counted)
        if not places.size:
            return Variance()
        places = places[:: len(places) // _SAMPLE + 1]
        squares = np.minimum(abs(errors.take(places)) ** 2 / spare, 2 * _ALL_NOISE)
        given, near = self.given.take(places), self.nearness.take(places % self.nearness.size)
        squares += (given - squares) * (trusted * self._missing / _ENOUGH) * (squares < _DARK**2)
        terms = np.array([np.ones(len(places)), self._dimness.take(places), signal.take(places) ** 2, near**4])
        sizes = _likeliest(squares, given, terms)
        floors = sizes[1] * terms[1]
        dark = floors > _DARK**2
        white = np.minimum(abs(neighbours.differences(errors * counted, places[dark])) ** 2, 2 * _ALL_NOISE)
        told = self.has_sigma and not np.sum((squares - _ALL_NOISE)[floors > np.maximum(given, _DARK**2)]) > 0
        # No floor has most values far under it, or is shared by neighbours as a piece's shadow is.
        if told or (dark.any() and (np.median(floors[dark]) > _DARK**-2 or white.sum() < _WHITE * squares[dark].sum())):
            sizes = _likeliest(squares, given, terms * [[1], [0], [1], [1]])
        if not self.has_sigma:
            sizes[0] = max(sizes[0], _LEAST_SHARE * min(np.median(sizes @ terms), _DARK**2))
        return Variance(*np.sqrt(sizes).tolist())


def _likeliest(squares: np.ndarray, given: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The sizes for which given + sizes @ terms is the likeliest variance, by a multiplicative fixed point."""
    typical = np.maximum(np.median(terms, axis=1), terms.mean(axis=1) / 1e3)
    sizes = squares.mean() / np.where(typical > 0, typical, np.inf)
    for _ in range(_ITERATIONS):
        inverses = 1 / (given + sizes @ terms)
        pulls = np.where(inverses > 1 / (2 * _ALL_NOISE), inverses, 0)
        sizes *= terms @ (pulls * np.minimum(squares * inverses, TAIL**2)) / np.maximum(terms @ pulls, 1e-300)
        sizes[2:] = np.minimum(sizes[2:], (_MOST_SIGNAL**2, _MOST_NEAR**2))
    return sizes
