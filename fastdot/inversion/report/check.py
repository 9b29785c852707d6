"""Checking a reduced model against the full one, with fresh solves that its basis has not seen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdot.inversion.comparison import Comparison, squared_norm
from fastdot.inversion.search.fit import NOISE_LEVEL, ScanFit

Solver = Callable[[np.ndarray], np.ndarray]  # from some sources to their true values

FIRST_DRAWS = 12
_PRECISE = 0.008  # of the misfit: the standard error at which no more sources are drawn


class Check(NamedTuple):
    """The full model's misfit with its standard error, and the RMS gap between the models in the same unit."""

    misfit: float
    uncertainty: float
    gap: float

    def belies(self, fit: ScanFit) -> bool:
        """Whether only the model in use is at the noise level."""
        return fit.scan.errors.has_sigma and fit.misfit <= NOISE_LEVEL < self.misfit + self.uncertainty


def final_check(fit: ScanFit, rng: np.random.Generator, solver: Solver | None = None, gap: float = np.inf) -> Check:
    """Draw ever more sources until the misfit is precise. If that takes half of them, it is exact.

    `solver` stands in for the fit's own full model. A model that is off by this `gap`, as a share of the misfit,
    is to be corrected, so it needs no precise figure.
    """
    if not solver and not (fit.models.reduced and fit.point.change.sites.size):
        return Check(fit.misfit, 0.0, 0.0)
    sampler, draws = _Sampler(fit, fit.comparison, rng, solver), FIRST_DRAWS
    while (check := sampler.draw(draws)).uncertainty > _PRECISE * check.misfit and check.gap / gap <= check.misfit:
        draws = len(sampler.drawn)
    return check


class _Sampler:
    """Corrects the reduced misfit by the difference that random single sources show (Hansen and Hurwitz).

    Mixtures would not do: they can neither carry a weight for each value nor skip a missing pair.
    """

    def __init__(
        self, fit: ScanFit, comparison: Comparison, rng: np.random.Generator, solver: Solver | None = None
    ) -> None:
        self._comparison, self._rng = comparison, rng
        self._solver = solver or (lambda sources: fit.models.full.solve(fit.point.change, only=sources)[0])
        values = fit.point.response.values
        self._residuals = comparison.residuals(values)
        # The model errs most for the sources that see most of the pieces, or that fit worst.
        parts = np.sign(comparison.weights), comparison.weights * fit.point.signal, self._residuals
        shares = [(abs(part) ** 2).sum(axis=(0, 1)) for part in parts]
        chances = sum(share / (share.sum() or 1) for share in shares)
        self._chances = chances / np.sum(chances)
        self._exact, self._known = values.copy(), np.zeros(len(self._chances), dtype=bool)
        self.drawn = np.zeros(0, int)

    def draw(self, count: int) -> Check:
        comparison, live = self._comparison, np.flatnonzero(self._chances)
        self.drawn = drawn = np.r_[self.drawn, self._rng.choice(len(self._chances), count, p=self._chances)]
        if 2 * len(drawn) >= len(live):
            self._solve(live)
            residuals = comparison.residuals(self._exact)
            gap = squared_norm(residuals - self._residuals)
            return Check(comparison.misfit(squared_norm(residuals)), 0.0, comparison.misfit(gap))
        self._solve(drawn)
        reduced = self._residuals[:, :, drawn]
        shift = comparison.weights[:, :, drawn] * comparison.errors(self._exact[:, :, drawn], drawn) - reduced
        gains = np.sum(abs(reduced + shift) ** 2 - abs(reduced) ** 2, axis=(0, 1)) / self._chances[drawn]
        gaps = np.sum(abs(shift) ** 2, axis=(0, 1)) / self._chances[drawn]
        cost, error = max(squared_norm(self._residuals) + gains.mean(), 0), gains.std(ddof=1) / np.sqrt(len(drawn))
        misfit = comparison.misfit(cost)
        return Check(misfit, comparison.misfit(cost + error) - misfit, comparison.misfit(gaps.mean()))

    def _solve(self, sources: np.ndarray) -> None:
        if (fresh := np.unique(sources[~self._known[sources]])).size:
            self._exact[:, :, fresh] = self._solver(fresh)
            self._known[fresh] = True
