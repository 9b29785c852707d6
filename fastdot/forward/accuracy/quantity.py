"""What is to be made accurate: the values at some frequencies, or the curves at some times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastdot.forward.pairs import Used
from fastdot.forward.solves import System
from fastdot.problem import Medium, Probe
from fastdot.problem.medium import LIGHT_SPEED

_CONFIDENCE = 2  # estimated errors that must fit into the accuracy
_FAINT = 0.01  # of a curve's peak
_EARLIEST = 1e-3  # ns. The light has not been scattered once by then, and a curve is 0.
_DIGITS = 28.0  # natural ones, of the contour integral: rounding leaves no more
_ANGLES = np.linspace(0.8, 1.3, 51)  # between which the best hyperbola lies


@dataclass(frozen=True)
class Quantity:
    """`on_grid` gives [frequency or time, detector, source] for the optodes in use.

    The same follows from the equation with each of the complex `shifts` added to μa: they give the values themselves
    or, where there is a `course[time, shift]`, the curves as the real part of its product with those.
    What is under `depth` times its pair's peak need only be as accurate as a value of that size.
    """

    on_grid: Callable[[System, Used], np.ndarray]
    shifts: np.ndarray
    course: np.ndarray | None = None
    depth: float = 0.0

    def sizes(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(abs(values), np.maximum(self.depth * abs(values).max(axis=0), np.finfo(float).tiny))

    def relative(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The largest relative error of each pair."""
        with np.errstate(over="ignore"):
            return np.asarray((errors / self.sizes(values)).max(axis=0))

    def reached(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The accuracy that can be claimed for each pair.

        A curve's rising edge is measured against its peak: to hold its foot to a share of itself would take grids
        four times finer than all the rest needs.
        """
        if self.course is not None:
            values = np.maximum.accumulate(abs(values[::-1]))[::-1]
        return _CONFIDENCE * self.relative(values, errors)


def at_frequencies(medium: Medium, probe: Probe, accuracy: float) -> Quantity:
    """The solves' bound is a tenth of the accuracy. Their errors are far under their bound."""
    frequencies = probe.frequencies_mhz
    shifts = 1j * np.array([medium.modulation(frequency) for frequency in frequencies])
    return Quantity(lambda system, used: used.values(system, frequencies, accuracy / 10), shifts)


def at_times(medium: Medium, times: np.ndarray, on_grid: Callable[[System, Used], np.ndarray]) -> Quantity:
    """The decay that all the tissue shares is taken out of the integral, which keeps the digits of a curve's tail."""
    speed, least = LIGHT_SPEED / medium.n, float(np.min(medium.mua))
    rates, course = _bromwich(times, max(times[times > 0].min(initial=abs(times).max()), _EARLIEST))
    decay = np.exp(-speed * least * np.maximum(times, 0))
    return Quantity(on_grid, rates / speed - least, course * decay[:, None], _FAINT)


def past_the_peaks(medium: Medium, times: np.ndarray, distance: float) -> np.ndarray:
    """The times, and ever later ones until the light has come so far. A curve's accuracy is a share of its peak."""
    mua, musp = medium.bulk
    spread = 3 * (mua + musp) * distance**2
    peak = spread / (5 + np.sqrt(25 + 4 * mua * spread)) * medium.n / LIGHT_SPEED  # on a half space
    later = peak / 2.0 ** np.arange(12)[::-1]
    return np.r_[times, later[later > max(times[-1], _EARLIEST)]]


def _bromwich(times: np.ndarray, first: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates s in 1/ns and course[time, rate], so that f(t) = Re(course @ F(s)) from the time `first` on, and 0 before.

    It is the trapezoidal rule on the hyperbola of Weideman and Trefethen, Math. Comp. 76 (2007), 1341.
    """
    last = max(float(times.max()), first)
    excess = 4 * _ANGLES - np.pi
    lengths = np.arccosh(((np.pi - 2 * _ANGLES) * last / first + excess) / (excess * np.sin(_ANGLES)))
    digits = np.pi * (np.pi - 2 * _ANGLES) / lengths  # that each node gains
    best = digits.argmax()
    count = int(np.ceil(_DIGITS / digits[best]))
    step, size = lengths[best] / count, np.pi * excess[best] / lengths[best] * count / last
    angles = 1j * step * (np.arange(count) + 0.5) - _ANGLES[best]
    rates = size * (1 + np.sin(angles))
    course = step / np.pi * size * np.cos(angles) * np.exp(np.outer(np.maximum(times, first), rates))
    return rates, course * (times >= first)[:, None]
