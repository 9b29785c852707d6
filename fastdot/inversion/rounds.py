"""The fit, one round at a time: make the model reliable, decide how to go on, and take a few steps.

A round depends only on the `State`, the basis and the seed, so a run that is resumed from a checkpoint
takes the same path as an unbroken one.
"""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from fastdot import tregs
from fastdot.forward import optodes
from fastdot.forward.solves import System
from fastdot.inversion.attempts import Attempts
from fastdot.inversion.job import Job
from fastdot.inversion.levels import Level, rough_level
from fastdot.inversion.restraint import Restrained
from fastdot.inversion.result import Cost, Step
from fastdot.inversion.selection import Selection
from fastdot.inversion.stage import Stage
from fastdot.inversion.state import FIRST_RADIUS, State
from fastdot.levelset import LevelSet
from fastdot.reduction.basis import Basis

logger = logging.getLogger(__name__)

NOISE_LEVEL = 1.1  # the paper's stop, in units of sigma
_EXACT = 1e-4  # without sigma, the stop is at a relative error that no instrument reaches
_MARGIN = 0.985  # of the stop: what a rough level aims at, and what each failed final check takes off

_ROUND_STEPS, _ROUND_CUT = 5, 6.0  # a round ends after so many steps, or such a fall of the misfit
_SLOW, _POLISHED, _CONVERGED = 0.2, 0.03, 0.004  # shares of the cost that a step gains
_STEPS, _GROWING_STEPS = 120, 90  # on one level
_STALL_STEPS, _STALL_FALL = 15, 0.1  # so many steps must close this share of the way to the noise level
_SETTLING_STEPS = 10  # a shape may swell over everything in its first steps, and shrink again
_CORRECTIONS = 4


class Rounds:
    """Runs one job. `stored` is what a checkpoint held."""

    def __init__(
        self,
        job: Job,
        executor: Executor | None = None,
        progress: Callable[[Step], None] | None = None,
        stored: tuple[State, dict[str, np.ndarray]] | None = None,
    ) -> None:
        self._started, self.job, self._progress = time.perf_counter(), job, progress
        fine = System(job.problem.medium, executor=executor)
        optodes.weights(fine.operator, job.problem.data.probe)  # refuses a misplaced optode by its own number
        self._levels: list[tuple[Level, System]] = [(job.problem, fine)]
        if job.method in ("adaptive", "full") and (rough := rough_level(job.problem, thin=job.method == "adaptive")):
            system = fine if rough.medium is fine.medium else System(rough.medium, executor=executor)
            self._levels.insert(0, (rough, system))
        first = job.first_parameters(LevelSet(self._levels[0][0].medium, job.mua_inside))
        self.state, basis = stored or (State(first), {})
        self._spent = self.state.cost
        self._enter(Basis(self._levels[self.state.level][1].operator, **basis) if basis else None)

    def basis(self) -> dict[str, np.ndarray]:
        reduced = self.stage.reduced
        return {"vectors": reduced.basis.vectors, "static": reduced.basis.static} if reduced else {}

    def cost(self) -> Cost:
        spent, reduced, systems = self._spent, self.stage.reduced, {system for _, system in self._levels}
        return replace(
            spent,
            large_solves=spent.large_solves + sum(system.large_solves for system in systems),
            background_solves=spent.background_solves + sum(system.background_solves for system in systems),
            small_solves=spent.small_solves + (reduced.small_solves if reduced else 0),
            order=len(reduced.basis) if reduced else 0,
            seconds=spent.seconds + time.perf_counter() - self._started,
        )

    def next_round(self) -> None:
        state, rng = self.state, np.random.default_rng([self.job.seed, self.state.round])
        checked = len(self.stage.point.shape.voxels)
        if self._make_reliable(rng) and state.pace != "fast":
            state.pace = "slow"  # at most: the model has changed under the last steps
        state.wild = self.stage.find_wild()
        self.stage.ignore(state.wild)
        if ending := self._decide():
            if isinstance(outcome := self._attempts().after(ending), State):
                self.state = outcome
            else:
                self._end_level(outcome, rng)
        elif self.stage.reduced is None and self.job.method != "full":
            self._build_basis(rng)
        else:
            if len(self.stage.point.shape.voxels) > 1.3 * checked:  # a new ball
                self._make_reliable(rng)
            self._descend()
        self.state = replace(self.state, x=self.stage.point.x, round=state.round + 1, cost=self.cost())

    def _enter(self, basis: Basis | None) -> None:
        level, system = self._levels[self.state.level]
        self.stage = Stage(self.job, level, system, self._levels[-1][1], self.state, basis)
        if self.state.wild is not None:
            self.stage.ignore(self.state.wild)

    def _attempts(self) -> Attempts:
        return Attempts(self.job, self.stage, self.state, self._enough())

    def _make_reliable(self, rng: np.random.Generator) -> bool:
        return self.job.refine and self.stage.make_reliable(rng, self._target())

    def _target(self) -> float:
        """The misfit that the steps aim at."""
        if not self.job.has_sigma:
            return _EXACT
        return NOISE_LEVEL * _MARGIN ** (self.state.corrections + len(self._levels) - 1 - self.state.level)

    def _enough(self) -> float:
        return NOISE_LEVEL if self.job.has_sigma else _EXACT

    def _decide(self) -> str | None:
        """Judge the functions on trial and add new ones, as the pace asks. Returns why this level is over."""
        state, stage, target = self.state, self.stage, self._target()
        selection = Selection(stage, state, target)
        if stage.point.misfit > target and (ending := self._give_up()):
            return ending
        if not stage.point.shape.voxels.size:
            state.pace = "converged"
        elif stage.point.misfit <= target and (not state.steps or state.steps >= _STEPS):
            state.pace = "target"
        if state.pace == "fast" or (state.before is not None and not selection.judge(state.before)):
            return None
        reached = stage.point.misfit <= target and stage.point.shape.voxels.size
        # The paper stops at the noise level. A start from the data also looks for what stands out below it.
        if reached and not (self.job.from_data and self.job.has_sigma):
            return "target"
        if state.steps < _GROWING_STEPS and selection.grow():
            return None
        if reached or state.pace == "converged":
            return None if selection.retreat() else "target" if reached else "converged"
        state.patient = True
        return None

    def _give_up(self) -> str | None:
        state = self.state
        if state.steps >= _SETTLING_STEPS and self.stage.fills_the_view():
            return "filled"
        recent = [step.misfit for step in state.history[-_STALL_STEPS:] if step.level == state.level]
        if self.job.has_sigma and min(len(recent), state.steps) == _STALL_STEPS:
            above = np.log(np.array([min(recent[:3]), min(recent)]) / self._target())
            if above[1] > max((1 - _STALL_FALL) * above[0], 0.2):
                return "stalled"
        return "steps" if state.steps >= _STEPS or self._attempts().exhausted() else None

    def _descend(self) -> None:
        state, stage = self.state, self.stage
        start, state.pace = stage.point.misfit, "fast"
        # Below the noise level a start from the data goes on while that pays, and is cheap or has found little.
        polishing = self.job.from_data and self.job.has_sigma and (state.level == 0 or state.surveying)
        for _ in range(_ROUND_STEPS):
            gain = self._step(_CONVERGED / 4)
            reached = stage.point.misfit <= self._target()
            if gain < _CONVERGED or (state.steps > _GROWING_STEPS and gain < _POLISHED and not self.job.has_sigma):
                state.pace = "converged"
            elif reached and not (polishing and gain > _POLISHED):
                state.pace = "target"
            elif gain < _SLOW and not (state.patient or reached):
                state.pace = "slow"
            if state.pace != "fast" or stage.point.misfit < start / _ROUND_CUT:
                break

    def _step(self, least: float) -> float:
        """One step of TREGS. Returns the share of the stake that it gained, or half of what lies within reach."""
        state, stage = self.state, self.stage
        stake, noise = stage.stake(), stage.comparison.size * self.job.has_sigma
        # With a given contrast, haze may be the only way to the noise level, so the restraint ends there.
        restraint = stake if stage.level_set.fitted else max(stake - noise, 0)
        here = Restrained(stage.point, restraint, stage.point.cost / max(stage.point.count, 1))
        if not (stake and (move := tregs.advance(here.trial, here, state.radius, least * stake))):
            return 0.0
        stage.point, state.radius = move.point.point, min(move.radius, 4 * FIRST_RADIUS)
        state.steps, state.trial_steps, cost = state.steps + 1, state.trial_steps + 1, self.cost()
        misfit, functions = stage.point.misfit, len(stage.point.shape.functions)
        state.history.append(
            Step(state.round, state.level, misfit, functions, cost.order, cost.large_solves, cost.seconds)
        )
        if self._progress:
            self._progress(state.history[-1])
        return max(here.cost - move.point.cost, move.promise / 2) / stake

    def _build_basis(self, rng: np.random.Generator) -> None:
        """The paper's recipe: sample the full model's first iterates, and interpolate there."""
        stage, samples = self.stage, [self.stage.point.change]
        while len(samples) < self.job.samples and self._step(0.0):
            samples.append(stage.point.change)
        model, before = stage.projected(), self.cost().large_solves
        for change in samples:
            model.extend(change, rng)
        self._spent = replace(self._spent, basis_solves=self.cost().large_solves - before)
        stage.use(model)
        self.state.pace = "fast"

    def _end_level(self, ending: str, rng: np.random.Generator) -> None:
        state = self.state
        Selection(self.stage, state, self._enough()).drop_if_chance()
        if state.level + 1 < len(self._levels):
            self._next_level(ending)
            return
        stage, check = self.stage, self.stage.check(rng)
        logger.debug("at the end: %s", check)
        missed = self.job.has_sigma and stage.point.misfit <= NOISE_LEVEL < check.misfit + check.uncertainty
        rough = stage.reduced and check.gap > 2 * stage.reduced.slack * max(check.misfit, self._target())
        if (
            stage.reduced
            and stage.point.shape.voxels.size
            and (missed or rough)
            and self.job.refine
            and state.corrections < _CORRECTIONS
        ):
            state.corrections, state.pace = state.corrections + 1, "fast"
            stage.extend(rng)
            return
        if self.job.has_sigma and check.misfit > NOISE_LEVEL and state.wild is not None and state.wild.any():
            state.wild = np.zeros_like(state.wild)  # a fit that has failed has no standing to call a value wild
            stage.ignore(state.wild)
            check = stage.check(rng)
        state.ending, state.check = ending, list(check)

    def _next_level(self, ending: str) -> None:
        stage, old = self.stage, self.state
        self._spent = replace(self._spent, small_solves=self.cost().small_solves)
        same_grid = self._levels[0][1] is self._levels[1][1]
        basis = stage.reduced.basis if stage.reduced and same_grid else None
        # More optodes cannot mend a fit that has failed, though a finer grid may.
        failed = ending == "filled" or (same_grid and self.job.has_sigma and stage.point.misfit > 1.5 * NOISE_LEVEL)
        self.state = State(
            stage.point.x,
            level=old.level + 1,
            radius=FIRST_RADIUS / 4,
            surveying=not (failed or (stage.point.shape.voxels.size and stage.only_noise_is_left())),
            steps=_STEPS if failed else 0,
            restarted=old.restarted,
            history=old.history,
        )
        del stage, self.stage  # its fields, before the next level's are solved
        self._enter(basis)
