"""One level of the problem, set up for fitting: its models, its comparison, and the present point."""

import logging
from dataclasses import replace

import numpy as np

from fastdot.forward.model import FullModel
from fastdot.forward.solves import Change, System
from fastdot.inversion import growth, statistics
from fastdot.inversion.check import Check, final_check, spot_check
from fastdot.inversion.comparison import Comparison, usable
from fastdot.inversion.job import Job
from fastdot.inversion.levels import Level
from fastdot.inversion.objective import Objective, Point, squared_norm
from fastdot.inversion.state import State
from fastdot.levelset import LevelSet
from fastdot.reduction.basis import Basis
from fastdot.reduction.projected import ProjectedModel
from fastdot.reduction.scattered import ScatteredModel

logger = logging.getLogger(__name__)

FILLED = 0.5
_SPRAWL_SHARE, _SPRAWL_BOX = 1 / 3, 2 / 3  # of the tissue's voxels, and of the box around them
_DENSE = 1500  # pairs
_EXTENSIONS = 5  # in one round, at most
# A wild value is off by at least so many sigmas, and by such a share of itself. With a sigma, success hangs
# on what is set aside, and a bright value that a poor shape misses by a few percent must count.
_WILD_WITH_SIGMA, _WILD_WITHOUT = (6.0, 0.05), (0.0, 0.01)


class Stage:
    """`fine` is the system of the problem's own grid, to which a coarser level's data are calibrated."""

    def __init__(self, job: Job, level: Level, system: System, fine: System, state: State, basis: Basis | None) -> None:
        self.job, self.level, x = job, level, state.x
        self.level_set = LevelSet(level.medium, job.mua_inside if state.held is None else state.held)
        self.sites = growth.survey(level.medium)
        accuracy = _accuracy(level)
        self.full = FullModel(system, level.data.probe, accuracy=accuracy, single=True)
        self.reduced: ScatteredModel | ProjectedModel | None = None
        if job.method == "adaptive":
            self.reduced = ScatteredModel(self.full, basis, self.sites, state.surveying)
        elif basis is not None:
            self.reduced = self.projected(basis)
        model, shape = self.reduced or self.full, self.level_set.shape(x)
        response = model.evaluate(Change(shape.voxels, shape.change))  # first, as it may solve the background
        self.background = self.full.background()
        self.everything = Comparison.of(level.data, level.reference, self.background)
        if system is not fine and level.reference is None:
            self.everything = self.everything.rescaled(
                FullModel(fine, level.data.probe, accuracy=accuracy).background(), self.background
            )
        self._empty: tuple[Comparison | None, float] = None, 0.0
        self.point = Point(Objective(self.level_set, model, self.everything, job.seed), x, shape, response)

    @property
    def comparison(self) -> Comparison:
        """Without the wild values."""
        return self.point.objective.comparison

    def projected(self, basis: Basis | None = None) -> ProjectedModel:
        return ProjectedModel(self.full, self.job.directions if self.job.method == "randomized" else None, basis)

    def use(self, model: ProjectedModel) -> None:
        self.reduced = model
        self.point = replace(self.point.objective, model=model).at(self.point.x)

    def hold(self, mua_inside: float | None, functions: np.ndarray) -> None:
        """Go on from these functions, with the inclusion's absorption held at a value or, for None, fitted."""
        self.level_set = LevelSet(self.level.medium, mua_inside)
        x = self.level_set.join(functions, self.point.shape.mua_inside)
        self.point = replace(self.point.objective, level_set=self.level_set).at(x)

    def move_to(self, x: np.ndarray) -> None:
        self.point = self.point.objective.at(x)

    def residuals_at(self, x: np.ndarray) -> np.ndarray:
        if self.level_set.split(x)[0].size:
            return self.point.objective.at(x).residuals
        return self.comparison.residuals(self.background)

    def check(self, rng: np.random.Generator) -> Check:
        """The full model's misfit at the present point."""
        if not self.point.shape.voxels.size:
            cost = self.empty_cost()
            return Check(self.comparison.misfit(cost), 0.0, self.comparison.misfit(abs(cost - self.point.cost)))
        return final_check(self.point, self.full, rng) if self.reduced else Check(self.point.misfit, 0.0, 0.0)

    def empty_cost(self) -> float:
        """The cost of the background alone."""
        if self._empty[0] is not self.comparison:
            self._empty = self.comparison, squared_norm(self.comparison.residuals(self.background))
        return self._empty[1]

    def stake(self) -> float:
        """The cost against which gains are measured: all of it, or the little that a faint inclusion explains."""
        cost = self.point.cost
        return min(cost, max(abs(self.empty_cost() - cost), 30 * cost / max(self.point.count, 1)))

    def extend(self, rng: np.random.Generator) -> bool:
        """Extend the basis at the present shape. False if that added nothing."""
        if not (self.reduced and self.point.shape.voxels.size and self.reduced.extend(self.point.change, rng)):
            return False
        self.move_to(self.point.x)
        return True

    def make_reliable(self, rng: np.random.Generator, floor: float) -> bool:
        """Extend until fresh solves show an error well under the misfit, or the floor. True if it had to."""
        for count in range(_EXTENSIONS if self.reduced and self.point.shape.voxels.size else 0):
            assert self.reduced
            if len(self.reduced.basis):
                check = spot_check(self.point, self.full, rng)
                logger.debug("order %d: %s", len(self.reduced.basis), check)
                if check.gap <= self.reduced.slack * max(min(check.misfit, self.point.misfit), floor):
                    return count > 0
            if not self.extend(rng):
                return count > 0
        return bool(self.reduced and self.point.shape.voxels.size)

    def fills_the_view(self) -> bool:
        """Whether the shape stands in for a wrong background.

        It then reaches most of the tissue or most optodes, or else sprawls from side to side.
        """
        voxels, touched = self.point.shape.voxels, np.r_[self.full.sources.indices, self.full.detectors.indices]
        tissue, grid = np.flatnonzero(self.level_set.inside), self.level_set.grid
        share = len(voxels) / len(tissue)
        if share > _SPRAWL_SHARE and self.job.has_sigma:
            spans = [np.ptp(grid.positions(part), axis=0) for part in (voxels, tissue)]
            if spans[0].prod() > _SPRAWL_BOX * spans[1].prod():
                return True
        return bool(max(share, np.isin(touched, voxels).mean()) > FILLED)

    def only_noise_is_left(self) -> bool:
        """On a dense probe, any signal is shared by neighbouring optodes."""
        dense = self.comparison.size > _DENSE * len(self.background)
        return dense and statistics.looks_like_noise(self.point.residuals, self.level.data.probe)

    def find_wild(self) -> np.ndarray:
        least = _WILD_WITH_SIGMA if self.job.has_sigma else _WILD_WITHOUT
        return statistics.wild_values(self.everything, self.point.response.values, self.level.data.probe, *least)

    def ignore(self, wild: np.ndarray) -> None:
        if not np.array_equal(wild, (self.everything.weights > 0) & (self.comparison.weights == 0)):
            objective = replace(self.point.objective, comparison=self.everything.without(wild))
            self.point = replace(self.point, objective=objective)


def _accuracy(level: Level) -> float:
    """How right each value must be, as a share of itself: a tenth of the least noise, by the solver's own bound."""
    if level.data.sigma is None:
        return 1e-5
    used = usable(level.data, level.reference)
    relative = np.broadcast_to(level.data.sigma, used.shape)[used] / abs(level.data.values[used])
    return float(np.clip(relative.min() / 10, 1e-7, 1e-4))
