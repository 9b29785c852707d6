"""What is to be made accurate: the values at some frequencies, or the curves at some times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastdot.forward.pairs import Used
from fastdot.forward.solves import System

_CONFIDENCE = 2  # estimated errors that must fit into the accuracy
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
        """The accuracy that can be claimed for each pair."""
        return _CONFIDENCE * self.relative(values, errors)


def bromwich(times: np.ndarray, first: float) -> tuple[np.ndarray, np.ndarray]:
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
