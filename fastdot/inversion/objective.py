"""Parameters → change of absorption → model → residuals, in the form that TREGS takes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastdot.forward.model import Model, Response
from fastdot.forward.solves import Change
from fastdot.inversion.comparison import Comparison
from fastdot.inversion.sensitivity import Sensitivity
from fastdot.levelset import LevelSet, Shape

PAIRS = 768  # a frequency: enough rows for the Hessian of a few hundred parameters
_CONTRASTS = 100.0  # a fitted absorption stays within this factor of the background's


@dataclass(frozen=True)
class Objective:
    level_set: LevelSet
    model: Model
    comparison: Comparison
    seed: int = 0

    def at(self, x: np.ndarray, shape: Shape | None = None) -> "Point":
        shape = shape or self.level_set.shape(x)
        return Point(self, x, shape, self.model.evaluate(Change(shape.voxels, shape.change)))

    def trial(self, x: np.ndarray, before: "Point") -> "Point | None":
        """The same, unless a fitted contrast runs away: it grows while the shape fades into its band."""
        shape = self.level_set.shape(x)
        if self.level_set.fitted:
            faded = not (shape.share == 1).any() and (before.shape.share == 1).any()
            contrasts = abs(np.log(np.array([shape.mua_inside, before.shape.mua_inside]) / self.level_set.typical_mua))
            if faded or contrasts[0] > max(np.log(_CONTRASTS), contrasts[1]):
                return None
        return self.at(x, shape)


@dataclass(frozen=True)
class Point:
    """The objective at the parameters x."""

    objective: Objective
    x: np.ndarray
    shape: Shape
    response: Response

    @property
    def change(self) -> Change:
        return Change(self.shape.voxels, self.shape.change)

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.objective.comparison.residuals(self.response.values)

    @cached_property
    def cost(self) -> float:
        return squared_norm(self.residuals)

    @property
    def count(self) -> int:
        return self.objective.comparison.freedom

    @property
    def misfit(self) -> float:
        return self.objective.comparison.misfit(self.cost)

    def sensitivity(self, voxels: np.ndarray, budget: int | None = PAIRS) -> Sensitivity:
        return Sensitivity(self.objective.comparison, self.response, voxels, budget, self.objective.seed)

    def jacobian(self, budget: int | None = PAIRS) -> tuple[np.ndarray, np.ndarray]:
        """Rows of J (all of them, in double precision, if there is no budget) and the exact Jᵀr."""
        level_set, shape = self.objective.level_set, self.shape
        moving = level_set.moving(shape)
        return self.sensitivity(shape.voxels[moving], budget).linearize(
            self.residuals, lambda run, precision: level_set.derivatives(shape, moving[run], precision)
        )

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, gradient = self.jacobian()
        return rows.T @ rows, gradient, self.objective.level_set.scales(self.x)


def squared_norm(residuals: np.ndarray) -> float:
    return float(np.vdot(residuals, residuals).real)
