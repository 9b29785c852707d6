"""A job, set up: its levels, and the costly things that rounds can share. It turns a `Progress` into a `Fit`."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastdot.errors import InputError
from fastdot.forward import memory, optodes
from fastdot.forward.model import FullModel
from fastdot.forward.simulate import transfer
from fastdot.forward.smooth import cosine_derivatives
from fastdot.forward.solves import System, Tally
from fastdot.forward.validity import validity_doubts
from fastdot.inversion import diagnose
from fastdot.inversion.bridge import Fine, planned
from fastdot.inversion.check import Check, final_check
from fastdot.inversion.comparison import Comparison, quotient
from fastdot.inversion.fit import Fit
from fastdot.inversion.job import COLUMN_BYTES, Job
from fastdot.inversion.levels import coarsened, rough_level, working_level
from fastdot.inversion.meter import Meter, Work
from fastdot.inversion.models import Models, accuracy
from fastdot.inversion.noise import KINDS, Frame, Linear, Noise, as_parts, fitted_kinds, modes_in_use
from fastdot.inversion.plausibility import implausible
from fastdot.inversion.progress import Estimates, Progress
from fastdot.inversion.result import Cost, Step
from fastdot.inversion.variance import Errors
from fastdot.inversion.view import core
from fastdot.problem import Medium, Probe
from fastdot.reduction.basis import Basis
from fastdot.unknowns.background import Modes
from fastdot.unknowns.levelset import LevelSet

_ALIKE = 0.1  # in the bulk's logarithms: backgrounds that are nearer than this scatter alike


@dataclass(frozen=True)
class Host:
    """Where the large solves run, and who is told of each step and of the solves. No result depends on it."""

    executor: Executor | None = None
    progress: Callable[[Step], None] | None = None
    watch: Callable[[Work], None] | None = None

    def __post_init__(self) -> None:
        for name, given, of in (("progress", self.progress, "Step"), ("watch", self.watch, "Work")):
            if not (given is None or callable(given)):
                raise InputError(f"{name} must be a function of one {of}, not {type(given).__name__}")

    @cached_property
    def meter(self) -> Meter | None:
        return None if self.watch is None else Meter(self.watch)


class Problem:
    """Whatever it keeps, it could form anew from a `Progress` and the `basis` that goes with it."""

    def __init__(
        self, job: Job, host: Host | None = None, stored: tuple[Progress, dict[str, np.ndarray]] | None = None
    ) -> None:
        self._started, self.job, self._host = time.perf_counter(), job, host or Host()
        self._tally, self.levels = Tally(), [working_level(job.problem) if job.bridged else job.problem]
        self._fine = System(job.problem.medium, executor=self._host.executor, tally=self._tally, frugal=True)
        optodes.weights(self._fine.operator, job.problem.data.probe)  # refuses a misplaced optode by its own number
        if job.method in ("adaptive", "full") and (rough := rough_level(self.levels[0], thin=job.method == "adaptive")):
            self.levels.insert(0, rough)
        self.modes = Modes.of(job.problem.medium, core(job.problem), job.most_modes)
        self.progress, self._basis = stored or (Progress(job.start_shape()), {})
        self.progress = replace(self.progress, level=min(self.progress.level, len(self.levels) - 1))
        self.history, self.basis_solves = list(self.progress.history), self.progress.cost.basis_solves
        self._spent, self._errors = self.progress.cost, dict[int, tuple[np.ndarray | None, Errors]]()
        self._plains = dict[tuple[int, bool], np.ndarray]()
        self._models: tuple[int, np.ndarray, Models] | None = None
        self._linear: tuple[int, np.ndarray, Linear] | None = None
        self._moved: tuple[np.ndarray, FullModel] | None = None
        if meter := self._host.meter:
            fine, self._tally.hear = job.problem, meter
            if self.levels[-1].medium is not fine.medium:
                meter.plan(fine.medium.grid.size, planned(fine.medium, fine.data.probe, self.progress.bridges))
            elif not (job.bridged or stored):
                meter.plan(fine.medium.grid.size, job.first_columns)

    def fit(self, progress: Progress) -> Fit:
        """The fit that this progress stands for, in a frame of its own."""
        known, probe = progress.known, self.levels[progress.level].data.probe
        models = self.models(progress.level, known.background)
        models.kept = point = models.at(progress.shape)
        frame = Frame(
            self.errors(progress.level, known.defect),
            known.variance,
            np.zeros(probe.shape, bool) if known.wild is None else known.wild,
            models.full.background(),
            models.signal(point),
            self._columns(progress.level, known),
            modulated=probe.frequencies_mhz > 0,
            gains="gains" in fitted_kinds(known.scales),
            trusted=self.job.unknown == ("shape",) or not known.scales.any(),
            seed=self.job.seed,
        )
        wary = progress.phase in ("grow", "refine") and bool(self.waiting(known))
        return Fit.of(models, point, Noise(frame, known.scales, 1.0), progress.radius, wary)

    def waiting(self, known: Estimates) -> set[str]:
        """The kinds of nuisance that may be fitted, and are not."""
        return set(self.job.unknown) & set(KINDS) - set(fitted_kinds(known.scales))

    def models(self, index: int, background: np.ndarray) -> Models:
        level, basis, system = self.levels[index], self._basis, None
        if self._models:
            former, coefficients, models = self._models
            same = np.array_equal(coefficients, background) and self.levels[former].medium is level.medium
            if same and former == index:
                return models
            basis, system = self._basis_for(index, background), models.full.system if same else None
            del models
        self._models, self._basis = None, {}  # their fields go before the next are solved
        basis = basis if basis and basis["vectors"].shape[1] == level.medium.grid.size else {}  # of an older release
        system = system or self.system(self.modes.applied(level.medium, background))
        self._models = (
            index,
            background,
            Models(self.job, level, system, Basis(system.operator, **basis) if basis else None),
        )
        return self._models[2]

    def system(self, medium: Medium) -> System:
        if medium is self._fine.medium:
            return self._fine
        return System(medium, executor=self._host.executor, tally=self._tally, frugal=True)

    def errors(self, index: int, defect: np.ndarray | None = None) -> Errors:
        """A level's data. A reference calibrates them, or on a coarser grid the fine grid's background does."""
        if index not in self._errors or self._errors[index][0] is not defect:
            level = self.levels[index]
            factors = 1 / self._to_fine(index) if level.reference is None else self.plain(index, level.medium)
            factors = factors if defect is None else factors * np.exp(-defect.sum(axis=0))
            self._errors[index] = defect, Errors(level, Comparison.of(level.data, level.reference, factors))
        return self._errors[index][1]

    def plain(self, index: int, medium: Medium) -> np.ndarray:
        """The values of a level's probe on its own first guess, or on the fine one."""
        if (key := (index, medium is self.levels[index].medium)) not in self._plains:
            if self._models is None:
                known = self.progress.estimates
                self.models(self.progress.level, known.background if known else np.zeros((2, len(self.modes))))
            if self._models and self._models[0] == index and self._models[2].full.system.medium is medium:
                self._plains[key] = self._models[2].background(self.progress.shape)
            else:
                self._plains[key] = transfer(self.system(medium), self.levels[index].data.probe)
        return self._plains[key]

    def fine(self, progress: Progress) -> Fine | None:
        """The fine grid, if the last level is on a coarser one."""
        index, known, job = progress.level, progress.known, self.job
        if index + 1 < len(self.levels) or self.levels[index].medium is job.problem.medium:
            return None
        if not (self._moved and np.array_equal(self._moved[0], known.background)):
            self._moved, medium = None, self.modes.applied(job.problem.medium, known.background)
            plain = None if known.background.any() else self.plain(index, medium)
            model = FullModel(self.system(medium), job.problem.data.probe, accuracy=accuracy(job.problem), plain=plain)
            self._moved = known.background, model
        full, factors = self._moved[1], self._to_fine(index)
        level_set = LevelSet(full.system.medium, job.mua_inside is None, job.relative)
        defect = np.zeros((2, *job.problem.data.probe.shape)) if known.defect is None else known.defect
        return Fine(full, level_set, factors, defect)

    def check(self, progress: Progress, fit: Fit, rng: np.random.Generator, gap: float = np.inf) -> Check:
        """The misfit of the full model on the fine grid. `gap` is `final_check`'s."""
        fine = self.fine(progress) if fit.point.change.sites.size or progress.known.background.any() else None
        return final_check(fit, rng, fine and fine.solver(fit), gap if fine else np.inf)

    def doubts(self) -> tuple[list[str], list[str]]:
        """The mistakes that the data seem to hold; and those, or else what diffusion cannot describe, to warn of."""
        level, probe = self.levels[0], self.job.problem.data.probe
        doubts = diagnose.geometry_doubts(self.job.view.whole, probe)
        doubts = doubts or diagnose.doubts(level.medium, level.data, level.reference, self.plain(0, level.medium))
        return doubts, doubts or validity_doubts(self._fine.operator, probe)

    def estimate(self, fit: Fit) -> np.ndarray:
        """The background's coefficients, as the fit has them."""
        found = fit.noise.coefficients(fit.split).reshape(2, -1)
        return np.pad(found, ((0, 0), (0, len(self.modes) - found.shape[1])))

    def implausible(self, fit: Fit) -> str | None:
        return implausible(self.job.problem.medium, self.modes, self.estimate(fit), fit)

    def basis_for(self, progress: Progress) -> dict[str, np.ndarray]:
        """What the next round will use of the basis."""
        return self._basis_for(progress.level, progress.known.background) if self._models else self._basis

    def _basis_for(self, index: int, background: np.ndarray) -> dict[str, np.ndarray]:
        """The pieces' scattered fields hardly change with a small move, and fresh ones are right at one shape alone."""
        assert self._models
        former, coefficients, models = self._models
        if not models.order or not models.reduced or self.levels[former].medium is not self.levels[index].medium:
            return {}
        basis = models.reduced.basis
        if np.array_equal(coefficients, background):
            return {"vectors": basis.vectors, "static": basis.static}
        alike = background[:, self.modes.bulks :].any() or abs(background - coefficients).max() < _ALIKE
        return {"vectors": basis.vectors} if alike and self.job.method == "adaptive" else {}

    def cost(self) -> Cost:
        spent, tally = self._spent, self._tally
        return replace(
            spent,
            large_solves=spent.large_solves + tally.large,
            basis_solves=self.basis_solves,
            background_solves=spent.background_solves + tally.background,
            small_solves=spent.small_solves + tally.small,
            order=self._models[2].order if self._models else 0,
            seconds=spent.seconds + time.perf_counter() - self._started,
        )

    def record(self, fit: Fit) -> None:
        """Note a step of the present round, and tell the listener."""
        cost, at = self.cost(), self.progress
        functions = len(fit.shape.functions)
        self.history.append(
            Step(at.round, at.level, fit.misfit, functions, cost.order, cost.large_solves, cost.seconds)
        )
        if self._host.progress:
            self._host.progress(self.history[-1])

    def _to_fine(self, index: int) -> np.ndarray:
        """The first guess's values on the fine grid, over those on a level's."""
        media = self.levels[index].medium, self.job.problem.medium
        if media[0] is media[1]:
            return np.ones(())
        coarse, exact = (self.plain(index, medium) for medium in media)
        return quotient(exact, coarse)

    def _columns(self, index: int, known: Estimates) -> Linear:
        """The derivatives by those of the background's modes that are fitted. The field's need no fine grid."""
        level, modes = self.levels[index], self.modes
        count = modes_in_use(known.scales, modes)
        if (
            self._linear
            and self._linear[0] == index
            and self._linear[1] is known.background
            and len(self._linear[2].point) == 2 * count
        ):
            return self._linear[2]
        self._linear, probe = None, level.data.probe
        columns = np.zeros((*probe.shape, 2, 0), np.complex64)
        if count > modes.bulks:
            needed = self.job.memory() + COLUMN_BYTES * count * level.data.values.size
            memory.require(needed, "fitting an uneven background", level.medium.grid, ", or leave it out of unknown")
        if count:
            own = modes.bulks * (modes.bulks > 1)  # thin tissues need the level's own grid
            runs = (level.medium, slice(own)), (coarsened(self.levels[0].medium), slice(own, count))
            parts = [self._derivatives(medium, probe, known, run) for medium, run in runs if modes.bands[run].size]
            columns = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        groups = (np.array([[0], [known.scales.shape[1]]]) + modes.bands[:count] + 1).ravel()
        linear = Linear(as_parts(columns.reshape(*probe.shape, 2 * count)), known.background[:, :count].ravel(), groups)
        self._linear = index, known.background, linear
        return linear

    def _derivatives(self, plain: Medium, probe: Probe, known: Estimates, run: slice) -> np.ndarray:
        modes, medium = self.modes, self.modes.applied(plain, known.background)
        level_set = LevelSet(medium, True, self.job.relative)
        placed, exposed = level_set.place(known.anchor), np.ones((2, *medium.grid.shape))
        own = 1 + (known.anchor.musp is not None)
        if level_set.relative:
            exposed.reshape(2, -1)[0, placed.voxels] = placed.mua / np.maximum(level_set.mua[placed.voxels], 1e-9)
        else:
            exposed.reshape(2, -1)[:own, placed.voxels] -= placed.share
        full, change = FullModel(self.system(medium), probe), level_set.change(placed)
        columns = cosine_derivatives(full, probe, change, exposed, modes.box, modes.orders[run], modes.labels[run])
        columns *= modes.amplitudes[run].astype(np.float32)
        return columns
