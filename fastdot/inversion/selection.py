"""How many functions the data support: new ones are put on trial, and then kept or taken back.

While the misfit is above a given noise level, any real gain counts. Otherwise what is left may be the
model's own error, which would pass every test of chance, so a gain must be large.
"""

import logging
from dataclasses import dataclass

import numpy as np

from fastdot.inversion import growth, statistics
from fastdot.inversion.objective import squared_norm
from fastdot.inversion.stage import Stage
from fastdot.inversion.state import FIRST_RADIUS, State

logger = logging.getLogger(__name__)

_FUNCTIONS, _AT_ONCE = 64, 10
_TRIAL_STEPS, _REFUSALS = 8, 2

# The shares of the cost that new functions must gain.
_NEAR_NOISE, _FAR_ABOVE_NOISE = 0.015, 0.05
_FIRST_BALL, _BALL, _BUMPS = 0.04, 0.3, 0.15
_BALL_WORTH = 0.16  # a further ball upsets the fit far more than a bump, so it is not even tried for less
_FOUND = 4.0  # times what is left
_CONVINCING = 0.67  # for functions that leave structure behind


@dataclass(frozen=True)
class Selection:
    """Acts on a stage and its state. `target` is the misfit that the fit aims at."""

    stage: Stage
    state: State
    target: float

    def grow(self) -> bool:
        """Put new functions on trial, if any promise enough."""
        state, stage, point = self.state, self.stage, self.stage.point
        count, first = len(point.shape.functions), not point.shape.voxels.size
        if state.refusals >= _REFUSALS or count >= _FUNCTIONS:
            return False
        if not (first or self._above_noise(point.cost)) and stage.only_noise_is_left():
            return False
        # After a refusal, the other kind of function is tried alone.
        balls = not state.opens if state.refusals else state.surveying or first
        sites = stage.sites if balls else stage.sites[:0]
        # A promise is linear, and for fixed places, so it is held to half of what will be asked.
        worth = max(self._required(point.cost, True, first), 0 if first else _BALL_WORTH * point.cost) / 2
        proposal = growth.propose(
            point, sites, min(count + 3, _AT_ONCE), worth, bumps=state.opens or not state.refusals
        )
        if proposal is None:
            return False
        added = len(proposal.x) - len(point.x)
        logger.debug("%d new parameters promise %.3g of the cost", added, proposal.gain / point.cost)
        required = self._required(point.cost, proposal.opens, first) * proposal.left
        if 2 * proposal.gain <= max(required, self._by_chance(point.cost, added)):
            return False
        state.before, state.proposed, state.opens = point.x, proposal.x, proposal.opens
        state.trial_steps, state.patient = 0, False
        stage.move_to(proposal.x)
        return True

    def judge(self, before: np.ndarray) -> bool:
        """Keep the functions on trial or take them back. False if they need more steps to show their worth."""
        state, stage, point = self.state, self.stage, self.stage.point
        residuals = stage.residuals_at(before)
        cost, first = squared_norm(residuals), len(before) < stage.level_set.width
        reached = point.misfit <= self.target < stage.comparison.misfit(cost)
        worth = reached or cost - point.cost > self._required(cost, state.opens, first)
        if worth and self._significant(residuals, len(point.x) - len(before)):
            state.refusals, state.patient = 0, False
            if not (first or self._above_noise(cost)):
                self._weigh(before)
        elif state.pace != "converged" and state.trial_steps < _TRIAL_STEPS:
            state.patient = True
            return False
        else:
            logger.debug("the new functions gained only %.3g of the cost", 1 - point.cost / cost)
            stage.move_to(before)
            state.refusals, state.pace = state.refusals + 1, "converged" if first else "slow"
        state.before = None
        return True

    def retreat(self) -> bool:
        """Take back the functions that never became convincing, and add no more. False if there are none."""
        state = self.state
        if state.sure is None:
            return False
        logger.debug("going back to the last functions that were convincing")
        self.stage.move_to(state.sure)
        state.sure, state.refusals, state.radius = None, _REFUSALS, FIRST_RADIUS / 2
        return True

    def drop_if_chance(self) -> None:
        """A shape that explains no more than noise would let it is no finding."""
        stage, shape = self.stage, self.stage.point.shape
        empty = stage.comparison.residuals(stage.background)
        if shape.functions.size and not self._above_noise(squared_norm(empty)):
            small = squared_norm(empty) - stage.point.cost < _FIRST_BALL * squared_norm(empty)
            if small or not self._significant(empty, shape.functions.size):
                stage.move_to(stage.level_set.join(np.zeros(0), shape.mua_inside))

    def _weigh(self, before: np.ndarray) -> None:
        """Functions that leave structure behind stay only if, with those that follow, they explain most of it."""
        state, stage = self.state, self.stage
        sure = before if state.sure is None else state.sure
        convincing = stage.point.cost < (1 - _CONVINCING) * squared_norm(stage.residuals_at(sure))
        noise = statistics.looks_like_noise(stage.point.residuals, stage.level.data.probe)
        state.sure = None if convincing or noise else sure

    def _above_noise(self, cost: float) -> bool:
        return self.stage.job.has_sigma and self.stage.comparison.misfit(cost) > self.target

    def _mostly_signal(self, cost: float) -> bool:
        """Whether sigma says that the cost is not noise, and a shape has been found that explains far more."""
        stage = self.stage
        return self._above_noise(cost) and _FOUND * cost < stage.empty_cost()

    def _required(self, cost: float, opens: bool, first: bool) -> float:
        if self._above_noise(cost):
            return cost * (_NEAR_NOISE if self.stage.comparison.misfit(cost) < 2 else _FAR_ABOVE_NOISE)
        return cost * (_FIRST_BALL if first else _BALL if opens else _BUMPS)

    def _by_chance(self, cost: float, parameters: int) -> float:
        """Noise is taken to be as large as it looks, or as sigma says if that is more; unless it is mostly signal."""
        comparison = self.stage.comparison
        if self._mostly_signal(cost):
            return statistics.chance_gain(cost, comparison.freedom, 0) / 4
        noise = max(cost, comparison.size * (1 if self.stage.job.has_sigma else self.target**2))
        return statistics.chance_gain(noise, comparison.freedom, parameters)

    def _significant(self, before: np.ndarray, parameters: int) -> bool:
        point, cost = self.stage.point, squared_norm(before)
        beats_chance = cost - point.cost > self._by_chance(cost, parameters)
        return beats_chance and (self._mostly_signal(cost) or statistics.stands_out(before, point.residuals))
