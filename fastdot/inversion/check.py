"""Checking a reduced model against the full one, with fresh solves that its basis has not seen."""

from typing import NamedTuple

import numpy as np

from fastdot.forward.model import FullModel
from fastdot.inversion.objective import Point, squared_norm

_FIRST_DRAWS = 12
_PRECISE = 0.008  # of the misfit: the standard error at which no more sources are drawn


class Check(NamedTuple):
    """The full model's misfit with its standard error, and the RMS gap between the models in the same unit."""

    misfit: float
    uncertainty: float
    gap: float


def spot_check(point: Point, full: FullModel, rng: np.random.Generator, draws: int = 2) -> Check:
    """A rough check, from so many sources."""
    return _Sampler(point, full, rng).draw(draws)


def final_check(point: Point, full: FullModel, rng: np.random.Generator) -> Check:
    """Draw ever more sources until the misfit is precise. If that takes half of them, it is exact."""
    sampler, draws = _Sampler(point, full, rng), _FIRST_DRAWS
    while (check := sampler.draw(draws)).uncertainty > _PRECISE * check.misfit:
        draws = len(sampler.drawn)
    return check


class _Sampler:
    """Corrects the reduced misfit by the difference that random single sources show (Hansen and Hurwitz).

    Mixtures would not do: they can neither carry a weight for each value nor skip a missing pair.
    """

    def __init__(self, point: Point, full: FullModel, rng: np.random.Generator) -> None:
        self._point, self._full, self._rng = point, full, rng
        self._comparison = comparison = point.objective.comparison
        values = point.response.values
        # The model errs most for the sources that see most of the inclusion, or that fit worst.
        signal = comparison.slopes(values) * (values - full.background())
        shares = [(abs(part) ** 2).sum(axis=(0, 1)) for part in (np.sign(comparison.weights), signal, point.residuals)]
        chances = sum(share / (share.sum() or 1) for share in shares)
        self._chances = chances / np.sum(chances)
        self._exact, self._known = values.copy(), np.zeros(len(self._chances), dtype=bool)
        self.drawn = np.zeros(0, int)

    def draw(self, count: int) -> Check:
        comparison, point, live = self._comparison, self._point, np.flatnonzero(self._chances)
        self.drawn = drawn = np.r_[self.drawn, self._rng.choice(len(self._chances), count, p=self._chances)]
        if 2 * len(drawn) >= len(live):
            self._solve(live)
            residuals = comparison.residuals(self._exact)
            gap = squared_norm(residuals - point.residuals)
            return Check(comparison.misfit(squared_norm(residuals)), 0.0, comparison.misfit(gap))
        self._solve(drawn)
        weights, reduced = comparison.weights[:, :, drawn], point.residuals[:, :, drawn]
        exact, rough = (comparison.differences(v[:, :, drawn], drawn) for v in (self._exact, point.response.values))
        shift = weights * (exact - rough)
        if comparison.ratio:  # the source's own coupling takes up what its values share
            shift -= weights * np.sum(weights * shift, 1, keepdims=True) / np.sum(weights**2 + 1e-300, 1, keepdims=True)
        gains = np.sum(abs(reduced + shift) ** 2 - abs(reduced) ** 2, axis=(0, 1)) / self._chances[drawn]
        gaps = np.sum(abs(shift) ** 2, axis=(0, 1)) / self._chances[drawn]
        cost, error = max(point.cost + gains.mean(), 0), gains.std(ddof=1) / np.sqrt(len(drawn))
        misfit = comparison.misfit(cost)
        return Check(misfit, comparison.misfit(cost + error) - misfit, comparison.misfit(gaps.mean()))

    def _solve(self, sources: np.ndarray) -> None:
        if (fresh := np.unique(sources[~self._known[sources]])).size:
            self._exact[:, :, fresh] = self._full.solve(self._point.change, only=fresh)[0]
            self._known[fresh] = True
