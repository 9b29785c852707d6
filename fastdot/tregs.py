"""TREGS: a trust region with a regularized model solution, for any least-squares problem.

It follows the outline of de Sturler and Kilmer's method (SIAM J. Sci. Comput., 2011), not their text.
It needs only JᵀJ and Jᵀr, so that J is never stored whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

_WHOLE = 0.75  # of the radius is spent on undamped components
_ACCEPT, _SHRINK, _EXPAND = 0.01, 0.25, 0.75  # gain ratios
_BEND = 0.25  # of a step: a longer correction would need one of its own
_THRIFT = 0.8  # of the gain that the whole radius promises
_AHEAD = 3  # steps of a leap
_RANK = 1e-14  # eigenvalues of JᵀJ under this share of the largest are rounding


class Linearization(NamedTuple):
    """JᵀJ and Jᵀr at a point, and the change of each parameter that counts as a step of length 1.

    `pull(other)` is this J's transpose times another point's residuals.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    scale: np.ndarray
    pull: Callable[[Any], np.ndarray]


class Point(Protocol):
    """A least-squares problem at the parameters `x`: `cost` is ‖r‖² for `count` real residuals."""

    @property
    def x(self) -> np.ndarray: ...
    @property
    def cost(self) -> float: ...
    @property
    def count(self) -> int: ...

    def linearize(self) -> Linearization: ...


AnyPoint = TypeVar("AnyPoint", bound=Point)


@dataclass(frozen=True)
class Move(Generic[AnyPoint]):
    """Where a step ended, the next radius, and the gain that a generous step seemed to offer."""

    point: AnyPoint
    radius: float
    promise: float


def advance(
    evaluate: Callable[[np.ndarray], AnyPoint | None], point: AnyPoint, radius: float, least_gain: float
) -> Move[AnyPoint] | None:
    """Take one accepted step, or none if no step promises to lower the cost by `least_gain`.

    `evaluate` may refuse parameters by returning None.
    """
    hessian, gradient, scale, pull = point.linearize()
    squares, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    kept = np.flatnonzero(squares > _RANK * squares.max(initial=0))[::-1]
    singular, vectors = np.sqrt(squares[kept]), vectors[:, kept] * scale[:, None]
    components = gradient @ vectors / singular  # uᵢᵀr
    critical = _critical(components, point.cost, point.count)

    def plan(length: float) -> tuple[np.ndarray, float]:
        factors = filter_factors(singular, components, critical, length)
        return factors, float(components**2 @ (factors * (2 - factors)))

    while True:
        (factors, promised), reach = plan(radius), radius
        if not promised > least_gain:
            return None
        most = promised
        while (shorter := plan(reach / 2))[1] > _THRIFT * most:  # length that gains little only adds error
            (factors, promised), reach = shorter, reach / 2
        step = -factors * components / singular
        length = float(np.linalg.norm(step))
        trial = evaluate(point.x + vectors @ step)
        if trial is not None and point.cost - trial.cost < _EXPAND * promised:
            # A straight step leaves a curved valley. Take out what it did beyond the linear model.
            excess = pull(trial) @ vectors / singular - (1 - factors) * components
            shares = _damped(singular**2, (excess / singular) ** 2, (_BEND * length) ** 2)
            hope = excess**2 @ (shares * (2 - shares))
            if hope > max(_SHRINK * promised, trial.cost - point.cost):
                bent = evaluate(trial.x - vectors @ (shares * excess / singular))
                trial = bent if bent is not None and bent.cost < trial.cost else trial
        ratio = -1.0 if trial is None else (point.cost - trial.cost) / promised
        expands = ratio > _EXPAND and length > _WHOLE * radius
        radius = 2 * radius if expands else radius if ratio >= _SHRINK else length / 2
        if trial is not None and ratio > _ACCEPT:
            return Move(trial, radius, plan(2 * radius)[1])


def leap(
    evaluate: Callable[[np.ndarray], AnyPoint],
    foresight: Callable[[AnyPoint], Callable[[np.ndarray], AnyPoint | None]],
    point: AnyPoint,
    radius: float,
    least_gain: float,
) -> Move[AnyPoint] | None:
    """The same for a costly function: a few steps on a cheap one, and then one look.

    `foresight(other)` is that cheap function, with this point's slopes and the other's values. If the look disappoints,
    a few short steps from there take out what the cheap one missed.
    """
    steps = _AHEAD
    while ahead := _ahead(foresight(point), point, radius, least_gain, steps):
        trial, promised = evaluate(ahead.point.x), point.cost - ahead.point.cost
        if point.cost - trial.cost < _SHRINK * promised and (seen := (foresee := foresight(trial))(trial.x)):
            bent = _ahead(foresee, seen, _BEND * radius, least_gain, _AHEAD)
            if bent and point.cost - bent.point.cost > _SHRINK * promised:
                trial = min(trial, evaluate(bent.point.x), key=lambda each: each.cost)
        if (ratio := (point.cost - trial.cost) / promised) > _ACCEPT:
            return Move(trial, ahead.radius if ratio >= _SHRINK else ahead.radius / 2, ahead.promise)
        steps, radius = 1, radius if steps > 1 else min(radius, ahead.radius) / 4
    return None


def _ahead(
    foresee: Callable[[np.ndarray], AnyPoint | None],
    point: AnyPoint,
    radius: float,
    least_gain: float,
    steps: int,
) -> Move[AnyPoint] | None:
    """Up to so many steps. The radius does not follow them far down: they may be at rest where the truth is not."""
    if not (first := advance(foresee, point, radius, least_gain)):
        return None
    last = first
    for _ in range(steps - 1):
        if not (further := advance(foresee, last.point, min(last.radius, 2 * radius), least_gain)):
            break
        last = further
    return replace(last, radius=max(last.radius, first.radius / 2))


def filter_factors(singular: np.ndarray, components: np.ndarray, critical: np.ndarray, radius: float) -> np.ndarray:
    """The fᵢ in [0, 1] of the step −Σ fᵢ (uᵢᵀr / σᵢ) vᵢ, for descending σᵢ."""
    lengths = (components / singular) ** 2
    if lengths.sum() <= radius**2:
        return np.ones(len(lengths))
    whole = np.cumsum(lengths) <= (_WHOLE * radius) ** 2
    factors = whole.astype(float)
    for group in (critical & ~whole, ~critical & ~whole):
        room = radius**2 - lengths @ factors**2
        if group.any() and room > 1e-3 * radius**2:
            factors[group] = _damped(singular[group] ** 2, lengths[group], room)
    return factors


def _critical(components: np.ndarray, cost: float, count: int) -> np.ndarray:
    """Generalized cross-validation: which of the largest |uᵢᵀr| are signal and not noise."""
    order = np.argsort(-abs(components))[: max(count - 1, 1)]
    left = np.maximum(cost - np.cumsum(components[order] ** 2), 0)
    scores = left / np.maximum(count - 1 - np.arange(len(order)), 1) ** 2
    critical = np.zeros(len(components), dtype=bool)
    if len(order):
        critical[order[: np.argmin(scores) + 1]] = True
    return critical


def _damped(squares: np.ndarray, lengths: np.ndarray, room: float) -> np.ndarray:
    """Tikhonov's factors σ²/(σ² + μ) for the least μ at which the step's squared length fits the room."""
    damping = 0.0
    for _ in range(50):  # Newton's method on 1/length, which is nearly linear in μ
        factors = squares / (squares + damping)
        size = lengths @ factors**2
        if size <= room * (1 + 1e-6):
            break
        damping += (np.sqrt(size / room) - 1) * size / (lengths @ (factors**2 / (squares + damping)))
    return factors


class Solution(NamedTuple):
    x: np.ndarray
    cost: float
    steps: int
    converged: bool


@dataclass(frozen=True)
class _DensePoint:
    x: np.ndarray
    residuals: np.ndarray
    jac: Callable[[np.ndarray], np.ndarray]

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def count(self) -> int:
        return len(self.residuals)

    def linearize(self) -> Linearization:
        rows = np.asarray(self.jac(self.x), float)
        return Linearization(rows.T @ rows, self.residuals @ rows, np.ones(len(self.x)), lambda at: at.residuals @ rows)


def tregs(
    fun: Callable[[np.ndarray], np.ndarray],
    jac: Callable[[np.ndarray], np.ndarray],
    x0: np.ndarray,
    *,
    radius: float = 1.0,
    target: float = 0.0,
    rtol: float = 1e-12,
    steps: int = 200,
) -> Solution:
    """Minimize ‖fun(x)‖², until it is at most `target` or no step promises to lower it by `rtol` of itself."""

    def evaluate(x: np.ndarray) -> _DensePoint:
        return _DensePoint(x, np.asarray(fun(x), float), jac)

    point = evaluate(np.asarray(x0, float))
    for taken in range(steps):
        move = advance(evaluate, point, radius, rtol * point.cost) if point.cost > target else None
        if move is None:
            return Solution(point.x, point.cost, taken, bool(np.isfinite(point.cost)))
        point, radius = move.point, move.radius
    return Solution(point.x, point.cost, steps, point.cost <= target)
