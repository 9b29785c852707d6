"""The models of one background on one level: the full one, and the reduced one that the method asks for."""

from typing import NamedTuple

import numpy as np

from fastdot.forward.model import FullModel, Response
from fastdot.forward.sites import Change, Ends, faces
from fastdot.forward.solves import System
from fastdot.inversion.comparison import logarithm, quotient, usable
from fastdot.inversion.job import Job
from fastdot.inversion.levels import Level
from fastdot.inversion.neighbours import Neighbours
from fastdot.reduction.basis import Basis
from fastdot.reduction.foresight import foreseen
from fastdot.reduction.projected import ProjectedModel
from fastdot.reduction.scattered import ScatteredModel
from fastdot.reduction.window import near
from fastdot.unknowns import proposals
from fastdot.unknowns.levelset import LevelSet, Placement
from fastdot.unknowns.shape import Shape

_REACH = 1 / 8  # of the longest side: how far from the pieces the full model keeps its fields, and so a step may go


class Point(NamedTuple):
    """A shape, and the answer of a model whose basis had this `order`."""

    placed: Placement
    change: Change
    response: Response
    order: int


class Models:
    """The paper's two reduced models have an empty basis, and leave the work to the full model, until it is built."""

    def __init__(self, job: Job, level: Level, system: System, basis: Basis | None) -> None:
        medium, probe = system.medium, level.data.probe
        self.level_set, self.neighbours = LevelSet(medium, job.mua_inside is None, job.relative), Neighbours(probe)
        self.full = FullModel(system, probe, accuracy=accuracy(level), single=True)
        self.survey = proposals.survey(medium)
        self.kept: Point | None = None
        self.reduced: ScatteredModel | ProjectedModel | None = None
        self._surveyed = Ends.of(medium.grid, self.survey_sites(scatters="scattering" in job.unknown).ravel()).voxels
        if job.method == "adaptive":
            self.reduced = ScatteredModel(self.full, basis, self._surveyed)
        elif job.method != "full":
            self.reduced = ProjectedModel(self.full, job.directions if job.method == "randomized" else None, basis)

    @property
    def order(self) -> int:
        return len(self.reduced.basis) if self.reduced else 0

    @property
    def exact(self) -> bool:
        """Whether the full model is in use."""
        return self.costly and not self.order

    @property
    def costly(self) -> bool:
        """Whether it pays to foresee a step before the model is asked."""
        return not isinstance(self.reduced, ScatteredModel)

    def survey_sites(self, *, scatters: bool) -> np.ndarray:
        """The survey's voxels and, for scattering, the faces after each. On the surface the voxel stands for those."""
        if not scatters:
            return self.survey[None]
        after = faces(self.level_set.grid, self.survey)
        return np.vstack([self.survey, np.where(self.level_set.interior[self.survey], after, self.survey)])

    def at(self, shape: Shape) -> Point:
        if self.kept and self.kept.placed.shape is shape and self.kept.order == self.order:
            return self.kept
        placed = self.level_set.place(shape)
        return self.evaluated(placed, self.level_set.change(placed))

    def evaluated(self, placed: Placement, change: Change) -> Point:
        if self.reduced and not (self.exact or (self.costly and not change.sites.size)):
            return Point(placed, change, self.reduced.evaluate(change), self.order)
        grid = self.level_set.grid
        around = near(grid, placed.voxels, _REACH * grid.sides.max()) & self.level_set.inside
        around[self._surveyed] = True
        return Point(placed, change, self.full.evaluate(change, np.flatnonzero(around)), self.order)

    def foreseen(self, known: Point, shape: Shape) -> Point | None:
        """None if the shape is too far from the known one."""
        placed = self.level_set.place(shape)
        response = foreseen(known.response, known.change, change := self.level_set.change(placed))
        return Point(placed, change, response, known.order) if response else None

    def background(self, near: Shape) -> np.ndarray:
        """Ψ with no pieces. The adaptive model solves for it anyway, when it keeps the fields `near` a shape."""
        if isinstance(self.reduced, ScatteredModel) and not self.kept:
            self.kept = self.at(near)
        return self.full.background()

    def signal(self, point: Point) -> np.ndarray:
        """What the pieces do to ln Ψ."""
        values = point.response.values
        return logarithm(quotient(values, self.full.background())) if point.change.sites.size else 0 * values


def accuracy(level: Level) -> float:
    """How right each value must be, as a share of itself: a tenth of the least noise, by the solver's own bound."""
    if level.data.sigma is None:
        return 1e-5
    used = usable(level.data, level.reference)
    relative = np.broadcast_to(level.data.sigma, used.shape)[used] / abs(level.data.values[used])
    return float(np.clip(relative.min() / 10, 1e-7, 1e-4))
