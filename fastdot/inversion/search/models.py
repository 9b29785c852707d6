"""The models of one background: the full one, and the reduced one that the method asks for."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from fastdot.forward.costate import Sensitivity
from fastdot.forward.model import FullModel, Response
from fastdot.forward.sites import Change, Ends, faces
from fastdot.forward.solves import System
from fastdot.inversion.comparison import logarithm, quotient
from fastdot.inversion.search.scan import Scan
from fastdot.problem import Probe
from fastdot.reduction.basis import Basis
from fastdot.reduction.foresight import foreseen
from fastdot.reduction.projected import ProjectedModel
from fastdot.reduction.scattered import ScatteredModel
from fastdot.reduction.window import near
from fastdot.unknowns import proposals
from fastdot.unknowns.levelset import LevelSet, Placement
from fastdot.unknowns.shape import Shape

_REACH = 1 / 8  # of the longest side: how far from the pieces the full model keeps its fields, and so a step may go
_EXTENSIONS = 4  # of the adaptive model, at each shape where it stands in for the paper's


@dataclass(frozen=True, eq=False)
class Point:
    """A shape, and the answer of a model whose basis had this `order`. `plain` is Ψ without the pieces."""

    level_set: LevelSet
    placed: Placement
    change: Change
    response: Response
    plain: np.ndarray
    order: int
    _rows: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list, init=False)

    @cached_property
    def signal(self) -> np.ndarray:
        """What the pieces do to ln Ψ."""
        return logarithm(quotient(self.response.values, self.plain)) if self.change.sites.size else 0 * self.plain

    @cached_property
    def derivatives(self) -> tuple[Sensitivity, np.ndarray]:
        """The sensitivity at the sites that move, and the change's derivative there as [parameter, site]."""
        sites, columns = self.level_set.derivatives(self.placed, np.float32)
        return Sensitivity(self.response, sites, np.zeros(self.plain.shape)), columns

    def rows(self, weights: np.ndarray) -> np.ndarray:
        """The Jacobian of weights·ln Ψ, on the pairs that have a weight."""
        if not self.change.sites.size:
            return np.zeros((0, len(self.level_set.pack(self.placed.shape))))
        if not (self._rows and self._rows[0][0] is weights):
            self._rows[:] = [(weights, self.derivatives[0].weighted(weights).rows(self.derivatives[1]))]
        return self._rows[0][1]

    def gradient(self, pulls: np.ndarray) -> np.ndarray:
        if not self.change.sites.size:
            return np.zeros(len(self.level_set.pack(self.placed.shape)))
        return np.asarray(np.einsum("pv,v->p", self.derivatives[1], self.derivatives[0].gradient(pulls)))

    def freed(self, level_set: LevelSet, shape: Shape) -> "Point":
        """The same tissue, described by more parameters."""
        return replace(self, level_set=level_set, placed=level_set.place(shape))


class Models:
    """The paper's two reduced models leave the work to the adaptive one, until it has found their basis's samples."""

    def __init__(self, scan: Scan, system: System, probe: Probe, basis: dict[str, np.ndarray]) -> None:
        medium, method, self.probe = system.medium, scan.method, probe
        self.level_set = LevelSet(medium, scan.mua_inside is None, scan.relative)
        self.full = FullModel(system, probe, accuracy=scan.errors.accuracy, single=True)
        self.survey = proposals.survey(medium)
        self.reduced: ScatteredModel | ProjectedModel | None = None
        self._surveyed = Ends.of(medium.grid, self.survey_sites(scatters="scattering" in scan.unknown).ravel()).voxels
        vectors = Basis(system.operator, **basis) if basis else None
        self._seed = method.seed
        self._stand_in: ScatteredModel | None = None
        if method.name == "adaptive":
            self.reduced = ScatteredModel(self.full, vectors, self._surveyed)
        elif method.name != "full":
            self.reduced = ProjectedModel(
                self.full, method.directions if method.name == "randomized" else None, vectors
            )

    @property
    def order(self) -> int:
        return len(self.reduced.basis) if self.reduced else 0

    @property
    def unbuilt(self) -> bool:
        """Whether the paper's first basis is yet to come."""
        return isinstance(self.reduced, ProjectedModel) and not self.order

    @property
    def costly(self) -> bool:
        """Whether it pays to foresee a step before the model is asked."""
        return not isinstance(self.reduced, ScatteredModel)

    def basis(self, *, elsewhere: bool = False) -> dict[str, np.ndarray]:
        """What another model takes over. The pieces' scattered fields also serve `elsewhere`, in another background."""
        if not (self.reduced and self.order) or (elsewhere and self.costly):
            return {}
        return {"vectors": self.reduced.basis.vectors} | ({} if elsewhere else {"static": self.reduced.basis.static})

    def interpolate(self, samples: Iterable[Change], rng: np.random.Generator) -> None:
        """Build the paper's first basis."""
        assert self.reduced
        tally, before, self._stand_in = self.full.system.tally, self.full.system.tally.large, None
        for change in samples:
            self.reduced.extend(change, rng)
        tally.basis = tally.basis or tally.large - before

    def survey_sites(self, *, scatters: bool) -> np.ndarray:
        """The survey's voxels and, for scattering, the faces after each. On the surface the voxel stands for those."""
        if not scatters:
            return self.survey[None]
        after = faces(self.level_set.grid, self.survey)
        return np.vstack([self.survey, np.where(self.level_set.interior[self.survey], after, self.survey)])

    def at(self, shape: Shape, *, in_full: bool = False) -> Point:
        placed = self.level_set.place(shape)
        return self.evaluated(placed, self.level_set.change(placed), in_full=in_full)

    def evaluated(self, placed: Placement, change: Change, *, in_full: bool = False) -> Point:
        plain = self._plain.values
        if not change.sites.size:
            response = self._plain
        elif in_full or not self.reduced:
            response = self._in_full(change, placed.voxels)
        else:
            response = self._roughly(change) if self.unbuilt else self.reduced.evaluate(change)
        return Point(self.level_set, placed, change, response, plain, self.order)

    def foreseen(self, known: Point, shape: Shape) -> Point | None:
        """None if the shape is too far from the known one."""
        placed = self.level_set.place(shape)
        response = foreseen(known.response, known.change, change := self.level_set.change(placed))
        return replace(known, placed=placed, change=change, response=response) if response else None

    @cached_property
    def _plain(self) -> Response:
        """Without pieces. Its fields are solved only once they are asked for."""
        reduced, full, voxels = self.reduced, self.full, self._surveyed
        solved = cache(
            lambda: (
                reduced.evaluate(Change()) if isinstance(reduced, ScatteredModel) else full.evaluate(Change(), voxels)
            )
        )
        return Response(full.background(), lambda sites: solved().fields(sites), lambda sites: solved().holds(sites))

    def _roughly(self, change: Change) -> Response:
        """Unchecked, since a sample need not be an exact iterate. The first steps go far, so the background's fields
        are kept in all the tissue."""
        model = self._stand_in or ScatteredModel(self.full, None, np.flatnonzero(self.level_set.inside))
        self._stand_in, rng = model, np.random.default_rng([self._seed, len(model.basis)])
        for _ in range(_EXTENSIONS):
            model.extend(change, rng)
        return model.evaluate(change)

    def _in_full(self, change: Change, voxels: np.ndarray) -> Response:
        grid = self.level_set.grid
        around = near(grid, voxels, _REACH * grid.sides.max()) & self.level_set.inside
        around[self._surveyed] = True
        return self.full.evaluate(change, np.flatnonzero(around))
