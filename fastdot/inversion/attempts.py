"""Further attempts after a poor fit, of which the best is kept.

A start that was given may lead to a shape whose edges are too sharp to move, so the fit starts over from
the data. And with a fitted contrast, the best single ball is not always a step towards the truth: it may
swell over several pieces, or sit between them with the wrong sign. So the fit starts over with the contrast
held while the pieces are found, first above the background's absorption and then below it.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdot.inversion import statistics
from fastdot.inversion.job import Job
from fastdot.inversion.objective import squared_norm
from fastdot.inversion.stage import Stage
from fastdot.inversion.state import State

logger = logging.getLogger(__name__)

_CONTRASTS = (3.0, 1 / 3)  # times the background's absorption
_STEPS = 20  # after so many the contrast is freed, and after as many again an attempt that lags is dropped
_UNEXPLAINED = 0.005  # of the background's cost: another code's data leave less
_FAR_ABOVE_NOISE = 3.0
_BETTER = 0.5  # of the cost. Fits that are closer than this may differ by the model's own error.


@dataclass(frozen=True)
class Attempts:
    """Acts on a stage and its state. `target` is the misfit that is good enough."""

    job: Job
    stage: Stage
    state: State
    target: float

    def exhausted(self) -> bool:
        """Whether a further attempt has had the steps that it is due."""
        state = self.state
        if state.best is None or state.steps < _STEPS:
            return False
        return state.held is not None or self.stage.point.cost > self._cost(state.best)

    def after(self, ending: str) -> State | str:
        """What follows a fit that has ended: the state to go on from, or the ending of the best fit."""
        state, stage = self.state, self.stage
        if state.held is not None:
            stage.hold(None, stage.point.shape.functions)
            if ending != "filled" and stage.point.shape.voxels.size:
                return self._afresh()
        if state.best is not None:
            if ending != "filled" and self._beats(state.best):
                state.restarted = True
            else:
                stage.move_to(state.best)
                ending, state.wild = state.best_ending, stage.find_wild()
                stage.ignore(state.wild)
        plans = self._plans()
        if state.attempts >= len(plans) or not self._poor():
            state.best, state.attempts = None, len(plans)
            return ending
        best, held = stage.point.x, plans[state.attempts]
        logger.debug("starting over from the data, with mua_inside held at %s", held)
        stage.hold(self.job.mua_inside if held is None else held, np.zeros(0))
        return self._afresh(attempts=state.attempts + 1, held=held, best=best, best_ending=ending)

    def _plans(self) -> list[float | None]:
        """For each further attempt, the absorption at which it holds a fitted contrast."""
        if self.state.level or not self.job.refine:
            return []
        if self.job.mua_inside is None:
            return [contrast * self.stage.level_set.typical_mua for contrast in _CONTRASTS]
        return [] if self.job.from_data else [None]

    def _afresh(self, **changes: Any) -> State:
        kept = {
            name: getattr(self.state, name)
            for name in ("attempts", "best", "best_ending", "restarted", "wild", "history")
        }
        return State(self.stage.point.x, **kept | changes)

    def _cost(self, x: np.ndarray) -> float:
        return squared_norm(self.stage.residuals_at(x))

    def _beats(self, best: np.ndarray) -> bool:
        point = self.stage.point
        share = 1 if self.state.best_ending == "filled" or point.misfit <= self.target else _BETTER
        return point.cost < share * self._cost(best)

    def _poor(self) -> bool:
        stage, point = self.stage, self.stage.point
        if point.misfit <= self.target:
            return False
        if self.job.has_sigma and not (self.job.from_data or self.state.attempts):
            return True
        if statistics.looks_like_noise(point.residuals, stage.level.data.probe):
            return False
        far = self.job.has_sigma and point.misfit > _FAR_ABOVE_NOISE
        return far or point.cost > _UNEXPLAINED * stage.empty_cost()
