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
from fastdot.inversion import growth, statistics
from fastdot.inversion.check import final_check
from fastdot.inversion.job import Job
from fastdot.inversion.levels import Level, rough_level
from fastdot.inversion.objective import squared_norm
from fastdot.inversion.restraint import Restrained
from fastdot.inversion.result import Cost, Step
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
_TRIAL_STEPS, _REFUSALS = 8, 2
_CONVINCING = 0.33  # of the cost
_STEPS, _GROWING_STEPS = 140, 110  # on one level
_FUNCTIONS = 64
_BALL_WORTH = 0.16  # of the cost: a ball upsets the fit far more than a bump
_CORRECTIONS = 4
FILLED = 0.5  # an inclusion that takes this share of the tissue stands in for a wrong background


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
        self.proposed: np.ndarray | None = None  # the parameters just after functions were last added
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
        state, stage = self.state, self.stage
        rng = np.random.default_rng([self.job.seed, state.round])
        size = len(stage.point.shape.voxels)
        if self._make_reliable(rng) and state.pace != "fast":
            state.pace = "target" if stage.point.misfit <= self._target() else "slow"
        state.wild = stage.find_wild()
        stage.ignore(state.wild)
        if ending := self._decide():
            self._end_level(ending, rng)
        elif stage.reduced is None and self.job.method != "full":
            self._build_basis(rng)
        else:
            if len(stage.point.shape.voxels) > 1.3 * size:  # a new ball is not what the model was checked on
                self._make_reliable(rng)
            self._descend()
        state.x, state.round, state.cost = self.stage.point.x, state.round + 1, self.cost()

    def _enter(self, basis: Basis | None) -> None:
        level, system = self._levels[self.state.level]
        self.stage = Stage(self.job, level, system, self._levels[-1][1], self.state, basis)
        if self.state.wild is not None:
            self.stage.ignore(self.state.wild)

    def _make_reliable(self, rng: np.random.Generator) -> bool:
        return self.job.refine and self.stage.make_reliable(rng, self._target())

    def _target(self) -> float:
        """The misfit at which the steps stop."""
        if not self.job.has_sigma:
            return _EXACT
        return NOISE_LEVEL * _MARGIN ** (self.state.corrections + len(self._levels) - 1 - self.state.level)

    def _decide(self) -> str | None:
        """Judge the functions on trial and add new ones, as the pace asks. Returns why this level is over."""
        state, stage = self.state, self.stage
        if state.steps >= _STEPS:
            return "steps"
        if stage.point.shape.share.sum() > FILLED * np.count_nonzero(stage.level_set.inside) and state.pace != "fast":
            return "filled"
        if not stage.point.shape.voxels.size:
            state.pace = "converged"
        if state.pace == "fast" and not state.steps and stage.point.misfit <= self._target():
            state.pace = "target"
        if state.pace == "fast" or (state.before is not None and not self._judge(state.before)):
            return None
        reached = stage.point.misfit <= self._target() and stage.point.shape.voxels.size
        if reached and not (self.job.from_data and self.job.has_sigma):
            return "target"
        if self._grow():
            return None
        if state.sure is not None and state.pace == "converged":
            self._retreat(state.sure)
        elif reached or state.pace == "converged":
            return "target" if stage.point.misfit <= self._target() else "converged"
        state.patient = True
        return None

    def _hungry(self, cost: float) -> bool:
        return self.job.has_sigma and self.stage.comparison.misfit(cost) > self._target()

    def _weigh(self, before: np.ndarray) -> None:
        """Functions that leave structure behind may be fitting the model's error. They stay only if, with
        those that follow, they come to explain most of what was left."""
        state, stage = self.state, self.stage
        sure = before if state.sure is None else state.sure
        convincing = stage.point.cost < _CONVINCING * squared_norm(stage.residuals_at(sure))
        state.sure = (
            None if convincing or statistics.looks_like_noise(stage.point.residuals, stage.level.data.probe) else sure
        )

    def _retreat(self, sure: np.ndarray) -> None:
        logger.debug("going back to the last functions that were convincing")
        self.stage.move_to(sure)
        self.state.sure, self.state.refusals, self.state.radius = None, _REFUSALS, FIRST_RADIUS / 2

    def _required(self, cost: float, opens: bool, first: bool) -> float:
        """The fall of the cost for which new functions are kept.

        A misfit above the given noise asks for any real gain. Otherwise the error may be the model's
        own, which would pass every test of chance, so the gain must be large.
        """
        if self._hungry(cost):
            return cost * (0.015 if self.stage.comparison.misfit(cost) < 2 else 0.05)
        return cost * (0.04 if first else 0.3 if opens else 0.15)

    def _grow(self) -> bool:
        state, stage, point = self.state, self.stage, self.stage.point
        count, first = len(point.shape.functions), not point.shape.voxels.size
        if state.refusals >= _REFUSALS or count >= _FUNCTIONS or state.steps >= _GROWING_STEPS:
            return False
        hungry = self._hungry(point.cost)
        if not (first or hungry) and stage.only_noise_is_left():
            return False
        # After a refusal, try the other kind of function alone.
        sites = stage.sites[:0] if state.refusals and state.opens else stage.sites
        # A promise is linear, and for fixed places, so it is held to half of what will be asked.
        worth = max(self._required(point.cost, True, first), 0 if first else _BALL_WORTH * point.cost) / 2
        proposal = growth.propose(point, sites, min(count + 3, 10), worth, bumps=state.opens or not state.refusals)
        if proposal is None:
            return False
        added = len(proposal.x) - len(point.x)
        logger.debug("%d new parameters promise %.3g of the cost", added, proposal.gain / point.cost)
        required = self._required(point.cost, proposal.opens, first) * proposal.left
        if 2 * proposal.gain <= max(required, statistics.chance_gain(point.cost, point.count, added)):
            return False
        state.before, state.opens, state.trial_steps, state.patient = point.x, proposal.opens, 0, False
        self.proposed = proposal.x
        stage.move_to(proposal.x)
        return True

    def _judge(self, before: np.ndarray) -> bool:
        """Keep the functions on trial or take them back. False if they need more steps to show their worth."""
        state, stage, point = self.state, self.stage, self.stage.point
        residuals = stage.residuals_at(before)
        cost, first = squared_norm(residuals), len(before) < stage.level_set.width
        worth = cost - point.cost > self._required(cost, state.opens, first)
        reached = point.misfit <= self._target() < stage.comparison.misfit(cost)
        if (worth or reached) and statistics.significant(
            residuals, point.residuals, point.count, len(point.x) - len(before)
        ):
            state.refusals, state.patient = 0, False
            if not (first or self._hungry(cost)):
                self._weigh(before)
        elif state.pace != "converged" and state.trial_steps < _TRIAL_STEPS:
            state.patient = True
            return False
        else:
            logger.debug("the new functions gained only %.3g", 1 - point.cost / cost)
            stage.move_to(before)
            state.refusals, state.pace = state.refusals + 1, "converged" if first else "slow"
        state.before = None
        return True

    def _descend(self) -> None:
        state, stage, from_data = self.state, self.stage, self.job.from_data
        start, state.pace = stage.point.misfit, "fast"
        for _ in range(_ROUND_STEPS):
            gain = self._step(_CONVERGED / 4)
            reached = stage.point.misfit <= self._target()
            if gain < _CONVERGED:
                state.pace = "converged"
            elif reached and not (from_data and self.job.has_sigma and gain > _POLISHED):
                state.pace = "target"
            elif gain < _SLOW and not (state.patient or reached):
                state.pace = "slow"
            if state.pace != "fast" or stage.point.misfit < start / _ROUND_CUT:
                break

    def _step(self, least: float) -> float:
        """One step of TREGS. Returns the share of the stake that it gained, or 1 if only the radius held it back."""
        state, stage = self.state, self.stage
        stake, noise = stage.stake(), stage.comparison.size * self.job.has_sigma
        excess = max(stake - noise, 0) if self.job.mua_inside is not None else stake
        here = Restrained(stage.point, excess, stage.point.cost / max(stage.point.count, 1))
        if not (move := tregs.advance(here.trial, here, state.radius, least * stake)):
            return 0.0
        stage.point, state.radius = move.point.point, min(move.radius, 4 * FIRST_RADIUS)
        state.steps, state.trial_steps, cost = state.steps + 1, state.trial_steps + 1, self.cost()
        functions = len(stage.point.shape.functions)
        step = Step(
            state.round, state.level, stage.point.misfit, functions, cost.order, cost.large_solves, cost.seconds
        )
        state.history.append(step)
        if self._progress:
            self._progress(step)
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
        state, stage = self.state, self.stage
        self._drop_if_chance()
        if state.level + 1 < len(self._levels):
            self._spent = replace(self._spent, small_solves=self.cost().small_solves)
            same_grid = self._levels[0][1] is self._levels[1][1]
            basis = stage.reduced.basis if stage.reduced and same_grid else None
            # What has failed on a rough level gets a few steps more, and no new functions.
            hopeless = ending in ("steps", "filled") or (
                self.job.has_sigma and stage.point.misfit > 3 * NOISE_LEVEL and same_grid
            )
            vars(state).update(vars(State(stage.point.x, state.round, state.level + 1, history=state.history)))
            state.surveying = not (stage.point.shape.voxels.size and stage.only_noise_is_left())
            state.radius, state.steps = FIRST_RADIUS / 4, _STEPS - _ROUND_STEPS if hopeless else 0
            del stage, self.stage  # its fields, before the next level's are solved
            self._enter(basis)
            return
        point = stage.point
        if stage.reduced is None or not point.shape.voxels.size:
            values = point.response.values if point.shape.voxels.size else stage.background
            check = [stage.comparison.misfit(squared_norm(stage.comparison.residuals(values))), 0.0, 0.0]
        else:
            check = list(final := final_check(point, stage.full, rng))
            logger.debug("final %s", final)
            missed = self.job.has_sigma and point.misfit <= NOISE_LEVEL < final.misfit + final.uncertainty
            rough = final.gap > 2 * stage.reduced.slack * max(final.misfit, self._target())
            if (missed or rough) and self.job.refine and state.corrections < _CORRECTIONS:
                state.corrections, state.pace = state.corrections + 1, "fast"
                stage.extend(rng)
                return
        state.ending, state.check = ending, check

    def _drop_if_chance(self) -> None:
        """A shape that explains no more than noise would let it is no finding."""
        stage, point = self.stage, self.stage.point
        empty = stage.comparison.residuals(stage.background)
        explained = statistics.significant(empty, point.residuals, point.count, 5)
        noise = not self.job.has_sigma or stage.comparison.misfit(squared_norm(empty)) <= NOISE_LEVEL
        if point.shape.functions.size and noise and not explained:
            stage.move_to(stage.level_set.join(np.zeros(0), point.shape.mua_inside))
