"""One wavelength's job as the scans that the search is given: a rough one, and one with all the data."""

from typing import NamedTuple

import numpy as np

from fastdot.forward import optodes
from fastdot.forward.model import FullModel
from fastdot.forward.simulate import transfer
from fastdot.forward.solves import System
from fastdot.inversion.comparison import logarithm, quotient
from fastdot.inversion.job import Job
from fastdot.inversion.meter import Ledger
from fastdot.inversion.scale.bridge import Fine
from fastdot.inversion.scale.levels import coarsened, rough_level, working_level
from fastdot.inversion.scale.view import core
from fastdot.inversion.search.fit import ScanFit
from fastdot.inversion.search.linear import Place
from fastdot.inversion.search.scan import NUISANCES, Method, Scan
from fastdot.inversion.search.variance import Errors
from fastdot.problem import Medium
from fastdot.unknowns.background import GRAIN, Modes
from fastdot.unknowns.levelset import LevelSet

_IMAGE_GRAIN = 2.5  # mm, half a wavelength: the finest that a voxel image may be, if it has the modes for that
# Of the optodes' mean normal along an axis. Light that crosses the tissue cannot tell its layers from a wide piece.
_ONE_SIDE = 0.8


class Rung(NamedTuple):
    """A level, perhaps with no nuisances and so `plain`, and perhaps with the fine grid's `defect` taken off."""

    level: int
    plain: bool = False
    defect: np.ndarray | None = None


class Ladder:
    """The levels of a job, and the costly things that they share."""

    def __init__(self, job: Job, ledger: Ledger, modes: Modes | None = None) -> None:
        problem, self.job, self.ledger = job.problem, job, ledger
        self.levels = [working_level(problem) if job.bridged else problem]
        self._fine = ledger.system(problem.medium)
        self.operator, probe = self._fine.operator, problem.data.probe
        optodes.weights(self.operator, probe)  # refuses a misplaced optode by its own number
        if job.method in ("adaptive", "full") and (rough := rough_level(self.levels[0], thin=job.method == "adaptive")):
            self.levels.insert(0, rough)
        facing = optodes.depths(self.operator, np.vstack([probe.sources, probe.detectors]))[1].mean(axis=0)
        depth = int(np.argmax(abs(facing))) if abs(facing).max() > _ONE_SIDE else None
        grain = GRAIN if "shape" in job.unknown else _IMAGE_GRAIN
        self.modes = modes or Modes.of(problem.medium, core(problem), job.most_modes, depth, grain)
        self._coarse = coarsened(self.levels[0].medium)
        self._plains = dict[tuple[int, bool], np.ndarray]()
        self._last: tuple[Place, FullModel] | None = None

    @property
    def coarser(self) -> bool:
        """Whether the last level is on a coarser grid than the job's."""
        return self.levels[-1].medium is not self.job.problem.medium

    def scan(self, rung: Rung) -> Scan:
        """A reference calibrates its data, or on a coarser grid the fine grid's background does."""
        job, level = self.job, self.levels[index := min(rung.level, len(self.levels) - 1)]
        factors = 1 / self._to_fine(index) if level.reference is None else self.plain(index, level.medium)
        finer = np.zeros(()) if level.reference else -logarithm(np.atleast_1d(factors) + 0j)
        if rung.defect is not None:
            factors, finer = factors * np.exp(-rung.defect.sum(axis=0)), finer + rung.defect[0]
        return Scan(
            level.medium,
            level.data.probe,
            Errors(level.data, level.reference, factors),
            self.system,
            Method(job.method, job.samples, job.directions, job.refine, job.seed),
            frozenset(job.unknown) - (NUISANCES if rung.plain else set()),
            job.chooses,
            job.mua_inside,
            job.relative,
            self.modes,
            self._coarse,
            finer,
        )

    def system(self, medium: Medium) -> System:
        return self._fine if medium is self._fine.medium else self.ledger.system(medium)

    def plain(self, index: int, medium: Medium) -> np.ndarray:
        """The values of a level's probe on its own first guess, or on the fine one."""
        if (key := (index, medium is self.levels[index].medium)) not in self._plains:
            self._plains[key] = transfer(self.system(medium), self.levels[index].data.probe)
        return self._plains[key]

    def fine(self, rung: Rung, fit: ScanFit) -> Fine | None:
        """The fine grid under a fit's background and optodes, if that fit is on the last level and a coarser grid."""
        job, place, last = self.job, fit.linear.place, len(self.levels) - 1
        if rung.level < last or not self.coarser:
            return None
        if not (self._last and all(map(np.array_equal, self._last[0], place))):
            self._last, medium = None, self.modes.applied(job.problem.medium, place.background)
            plain = None if any(map(np.any, place)) else self.plain(last, medium)
            accuracy = fit.scan.errors.accuracy
            self._last = place, FullModel(self.system(medium), fit.models.probe, accuracy=accuracy, plain=plain)
        full = self._last[1]
        defect = np.zeros((2, *fit.scan.probe.shape)) if rung.defect is None else rung.defect
        level_set = LevelSet(full.system.medium, job.mua_inside is None, job.relative)
        return Fine(full, level_set, self._to_fine(last), defect)

    def _to_fine(self, index: int) -> np.ndarray:
        """The first guess's values on the fine grid, over those on a level's."""
        media = self.levels[index].medium, self.job.problem.medium
        if media[0] is media[1]:
            return np.ones(())
        coarse, exact = (self.plain(index, medium) for medium in media)
        return quotient(exact, coarse)
