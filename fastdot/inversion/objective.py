"""Parameters → change of absorption → model → residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastdot.forward.model import Model, Response
from fastdot.forward.solves import Change
from fastdot.inversion.comparison import Comparison
from fastdot.inversion.sensitivity import Sensitivity
from fastdot.levelset import LevelSet, Shape

PAIRS = 512  # a frequency: enough rows for the Hessian of a few hundred parameters


@dataclass(frozen=True)
class Objective:
    level_set: LevelSet
    model: Model
    comparison: Comparison
    seed: int = 0

    def at(self, x: np.ndarray, shape: Shape | None = None) -> "Point":
        shape = shape or self.level_set.shape(x)
        return Point(self, x, shape, self.model.evaluate(Change(shape.voxels, shape.change)))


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

    def jacobian(self, budget: int | None = PAIRS) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Rows of J (without a budget all of them, in double precision), and the exact map from r to Jᵀr."""
        level_set, shape = self.objective.level_set, self.shape
        moving = level_set.moving(shape)
        sensitivity = self.sensitivity(shape.voxels[moving], budget)
        columns = level_set.derivatives(shape, moving, np.float32 if budget else np.float64)
        return sensitivity.rows(columns), lambda r: np.einsum("pv,v->p", columns, sensitivity.gradient(r))


def squared_norm(residuals: np.ndarray) -> float:
    return float(np.vdot(residuals, residuals).real)
