"""Telling signal from noise in the residuals: wild values, significant gains, and structure that is left."""

import numpy as np

from fastdot.inversion.comparison import Comparison
from fastdot.inversion.objective import squared_norm
from fastdot.problem import Probe

_WILD = 9.0  # times the median residual: six standard deviations of real noise
_ISOLATED = 4.0  # times its neighbours' residuals; light is diffuse, so a true signal is never so lonely
_NEIGHBOURS = 4
_MOST_WILD = 0.3  # of the values
# χ² that pure noise reaches about once in 1e5 searches of a whole medium for a ball.
_CHANCE = 34.0


def wild_values(comparison: Comparison, values: np.ndarray, probe: Probe, least: float, share: float) -> np.ndarray:
    """The values whose residual is far above the rest, and shared by no neighbouring optode.

    Each residual is also above `least`, and its error above a `share` of the value.
    """
    used, wild = comparison.weights > 0, np.zeros(values.shape, dtype=bool)
    for _ in range(12):
        errors = abs(comparison.without(wild).errors(values))
        sizes, large = comparison.weights * errors, errors > share * (1 if comparison.ratio else abs(values))
        suspects = np.nonzero((sizes > max(_WILD * np.median(sizes[used]), least)) & large & ~wild)
        if not suspects[0].size:
            break
        k, d, s = (index[:, None] for index in suspects)
        near_d, near_s = neighbours(probe.detectors)[suspects[1]], neighbours(probe.sources)[suspects[2]]
        around = [_second_largest(np.where(used[at], sizes[at], np.nan)) for at in ((k, near_d, s), (k, d, near_s))]
        found = sizes[suspects] * (sizes[suspects] > _ISOLATED * np.fmin(*around))
        if not found.any():
            break
        # Through the couplings a wild value spills onto its optodes' other values, so the worst go first.
        wild[suspects] = found > (0.3 * found.max() if comparison.ratio else 0)
    return wild if wild.sum() <= _MOST_WILD * used.sum() else np.zeros_like(wild)


def neighbours(optodes: np.ndarray) -> np.ndarray:
    """Each optode's nearest others."""
    distances = np.linalg.norm(optodes[:, None] - optodes[None], axis=-1)
    np.fill_diagonal(distances, -1)
    return np.argsort(distances, axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]


def _second_largest(rows: np.ndarray) -> np.ndarray:
    """NaN counts as absent. Of fewer than three entries, the largest is taken."""
    ordered = -np.sort(-np.column_stack([rows, np.full((len(rows), 2), np.nan)]), axis=1)
    return np.where(np.isnan(ordered[:, 2:3]).all(axis=1), ordered[:, 0], ordered[:, 1])


def chance_gain(cost: float, freedom: int, parameters: int) -> float:
    """The fall of the cost that so many new parameters can win from noise alone."""
    return cost * float(-np.expm1(-(_CHANCE + 2 * max(parameters - 5, 0)) / max(freedom, 1)))


def stands_out(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a fall of the residuals beats chance even by the noise of just those values that moved."""
    moved = (before - after).view(float) ** 2
    variance = np.sum(moved * after.view(float) ** 2) / moved.sum()
    return bool(squared_norm(before) - squared_norm(after) > 0.7 * _CHANCE * variance)


def looks_like_noise(residuals: np.ndarray, probe: Probe) -> bool:
    """Whether neighbouring optodes' residuals are unrelated, as far as so many values can show."""
    related = np.clip(2.5 / np.sqrt(np.count_nonzero(residuals) or 1), 0.2, 0.5)
    for axis, optodes in ((1, probe.detectors), (2, probe.sources)):
        if len(optodes) > 1:
            beside = residuals.take(neighbours(optodes)[:, 0], axis=axis)
            if np.vdot(residuals, beside).real > related * squared_norm(residuals):
                return False
    return True
