"""What keeps a fitted contrast honest.

The data fix the product of an inclusion's contrast and volume far better than either. Left alone, a fit
trades a sharp shape for a haze in the level set's band, with an ever higher contrast. So the steps see
two more residuals: one against haze, and a weak one against extreme contrast. The misfit does not.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastdot.inversion.objective import Point
from fastdot.tregs import Linearization

_SHARP = 0.08  # the haze ΣH(1 − H)/ΣH that is free; a lone function with α = 1 has 0.12
_HAZE_WEIGHT = 20.0  # in units of the cost at stake
_CONTRASTS = 100.0  # a fitted absorption stays within this factor of the background's,
_BLOOD = 0.3  # or under this, in 1/mm, however clear the background is


@dataclass(frozen=True)
class Restrained:
    """A point as TREGS sees it. `stake` is the cost that the shape can affect, `variance` that of one residual."""

    point: Point
    stake: float
    variance: float

    @property
    def x(self) -> np.ndarray:
        return self.point.x

    @property
    def count(self) -> int:
        return self.point.count

    @property
    def cost(self) -> float:
        return self.point.cost + float(self._extra @ self._extra)

    def trial(self, x: np.ndarray) -> "Restrained | None":
        """The same at other parameters, unless the shape would fade altogether or the contrast run away."""
        objective, before = self.point.objective, self.point.shape
        shape = objective.level_set.shape(x)
        if objective.level_set.fitted:
            faded = not (shape.share == 1).any() and (before.share == 1).any()
            typical = objective.level_set.typical_mua
            allowed = typical / _CONTRASTS, max(typical * _CONTRASTS, _BLOOD), before.mua_inside
            if faded or not min(allowed) <= shape.mua_inside <= max(allowed):
                return None
        return replace(self, point=objective.at(x, shape))

    def linearize(self) -> Linearization:
        level_set, shape = self.point.objective.level_set, self.point.shape
        rows, transposed = self.point.jacobian()
        extra = np.zeros((len(self._extra), len(self.x)))
        if self._extra[0]:
            by_share = (1 - 2 * shape.share - self._haze) / shape.share.sum() * np.sqrt(_HAZE_WEIGHT * self.stake)
            extra[0] = level_set.derivatives(
                replace(shape, contrast=by_share), level_set.moving(shape), np.float32
            ).sum(1)
        if level_set.fitted:
            extra[:, -1] = 0, np.sqrt(self.variance)

        def pull(other: "Restrained") -> np.ndarray:
            return transposed(other.point.residuals) + other._extra @ extra

        return Linearization(rows.T @ rows + extra.T @ extra, pull(self), level_set.scales(self.x), pull)

    @cached_property
    def _haze(self) -> float:
        share = self.point.shape.share
        return float(share @ (1 - share) / (share.sum() or 1))

    @cached_property
    def _extra(self) -> np.ndarray:
        level_set = self.point.objective.level_set
        haze = np.sqrt(_HAZE_WEIGHT * self.stake) * max(self._haze - _SHARP, 0)
        contrast = self.x[-1] - np.log(level_set.typical_mua) if level_set.fitted else 0.0
        return np.array([haze, np.sqrt(self.variance) * contrast])
