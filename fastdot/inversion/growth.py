"""New functions for the level set, where the sensitivity best matches the residual.

There are two kinds. A *ball* opens a new piece, or a hole, at one of the survey's voxels. A *bump* sits on a piece's
surface with α = 0, and lets it bend there. Each is judged by what it would gain to first order, once the parameters
that are there already and the nuisances have done what they can.
"""

from typing import NamedTuple

import numpy as np

from fastdot.inversion.balls import Balls
from fastdot.inversion.fit import MARGIN, Fit
from fastdot.unknowns import proposals
from fastdot.unknowns.functions import level
from fastdot.unknowns.shape import LEVEL, Shape

# In log evidence, what a function must promise to be tried at all: placing it costs twice the margin, or more.
WORTH = 3 * MARGIN

_VETTED = 24
_AT_ONCE = 10
_BESIDE_THE_BEST = 0.05  # of the best bump's gain, that another must promise
_BUMP_HEIGHT = 0.5
_FIRST_CONTRASTS = np.array([2.5, 1.7])  # of a new piece's μa and μs′, or their inverses
_DAMPING = 0.02  # a step of length 1 is worth taking if it gains this share of what is not noise


class Proposal(NamedTuple):
    """A richer shape, and the fall of the cost that it promises."""

    shape: Shape
    gain: float


def hopeless(fit: Fit, *, claim: bool) -> bool:
    """Whether not even all that is left, and all that noise could hide, would pay for anything."""
    return bool(fit.structure + 6 * np.sqrt(fit.count) < _least(fit, claim=claim))


def new_balls(fit: Fit, mua_inside: float | None) -> list[Proposal]:
    """The best ball and, if they do far better, the best two: one alone may settle between two pieces."""
    (one, two), least = _one_and_two(fit, mua_inside), _least(fit, claim=True)
    far_better = two.gain - one.gain > max(least, (fit.structure - one.gain) / 3)
    return [one] * bool(one.gain > least) + [two] * bool(far_better)


def new_pair(fit: Fit) -> Shape:
    return _one_and_two(fit, None)[1].shape


def _one_and_two(fit: Fit, mua_inside: float | None) -> tuple[Proposal, Proposal]:
    balls = Balls.best(fit, _damping(fit), scatters=fit.shape.musp is not None)
    (hessian, gradient), places = _vetted(fit, balls), len(balls.voxels)

    def best(groups: np.ndarray) -> Proposal:
        """Of the rows of columns that are tried together."""
        amounts = -np.linalg.solve(hessian[groups[:, :, None], groups[:, None]], gradient[groups, None])[..., 0]
        gains = -np.sum(amounts * gradient[groups], axis=1)
        for k in np.argsort(-gains)[:places]:
            shape: Shape | None = fit.shape
            for place in np.unique(groups[k] % places):
                own = amounts[k, groups[k] % places == place] * balls.volume
                shape = shape and _with_ball(fit, shape, balls.voxels[place], own, mua_inside)
            if shape:
                return Proposal(shape, gains[k])
        return Proposal(fit.shape, 0.0)

    return best(np.arange(len(gradient)).reshape(-1, places).T), best(np.column_stack(np.triu_indices(places, 1)))


def new_bumps(fit: Fit) -> list[Proposal]:
    level_set, placed = fit.models.level_set, fit.point.placed
    functions, owners = proposals.bumps(level_set, placed)
    if not len(functions):
        return []
    heights, sensitivity = _BUMP_HEIGHT * level_set.heights(placed, functions, owners), fit.jacobian.parts[0]
    candidates = _beyond_own(fit, sensitivity.rows(heights), heights @ sensitivity.gradient(fit.pulls))
    picks, gain = _select(
        *candidates,
        min(len(fit.shape.functions) + 3, _AT_ONCE),
        min(2 * WORTH * (fit.resolution if fit.wary and not fit.close else fit.temperature()), max(fit.wanting, 2)),
    )
    return [Proposal(fit.shape.plus(functions[picks], owners[picks]), gain)] * bool(picks)


def _least(fit: Fit, *, claim: bool) -> float:
    """Among few values no promise is large, since the noise is taken to be as large as all that is left."""
    return min(2 * WORTH, fit.count / 4) * fit.temperature(fit if claim else None)


def _vetted(fit: Fit, balls: Balls) -> tuple[np.ndarray, np.ndarray]:
    """The balls' Hessian and gradient. A ball beside an optode shows in few pairs, and in a sample of them the gains
    seem to hide it. It would promise far too much, so the best are weighed again on all pairs."""
    noise, rows = fit.noise, balls.rows(fit.frame.sample[0])
    hessian, gradient = _beyond_own(fit, rows, balls.gradient)
    if fit.frame.gains and noise.sampled is not noise.marginal:
        columns = np.arange(len(gradient)).reshape(-1, len(balls.voxels))
        best = np.argsort(-np.sum((gradient**2 / hessian.diagonal())[columns], axis=0))[:_VETTED]
        exact = noise.marginal.curvature(balls.rows(fit.frame.weights, best)).diagonal() / noise.size**2
        own = columns[:, best].ravel()
        hessian[own, own] += np.maximum(exact - noise.curvature(rows[:, own]).diagonal(), 0)
    return hessian, gradient


def _with_ball(fit: Fit, shape: Shape, voxel: int, amounts: np.ndarray, mua_inside: float | None) -> Shape | None:
    """The shape with a ball whose volume times its relative changes of μa and μs′ are these amounts, if it can be."""
    level_set, placed = fit.models.level_set, fit.point.placed
    mua, musp = level_set.background(voxel)
    unit = max(mua, level_set.typical[0])
    if (placed.share[within := placed.voxels == voxel] > 0.5).any():
        owner = int(np.argmax(placed.shares[:, within]))
        if amounts[0] * (contrast := mua - shape.mua[owner]) <= 0:
            return None
        voxels, phi, _ = level(level_set.grid, shape.functions[shape.owners == owner])
        depth = max(phi[voxels == voxel].item(), LEVEL)
        return shape.plus(proposals.ball(level_set, voxel, amounts[0] * unit / contrast, -0.7 - depth), [owner])
    if mua_inside is None:
        usual = _FIRST_CONTRASTS[: len(amounts)] ** np.sign(amounts) - 1
        volume = np.max(amounts / np.where(usual == 0, 1, usual))
    elif amounts[0] * (mua_inside - mua) > 0:
        volume = amounts[0] * unit / (mua_inside - mua)
    else:
        return None
    ball = proposals.ball(level_set, voxel, volume)
    if len(shape.mua) and mua_inside is not None and shape.musp is None:  # pieces with nothing of their own are one
        voxels, phi, _ = level(level_set.grid, shape.functions)
        ball[0, 0] -= phi[voxels == voxel].sum()
        return shape.plus(ball, [0])
    changes = np.r_[amounts / (volume or 1), 0]
    own = max(mua + changes[0] * unit, mua / 4, unit / 20) if mua_inside is None else mua_inside
    return shape.with_piece(own, musp * np.clip(1 + changes[1], 0.4, 2.5)).plus(ball, [len(shape.mua)])


def _damping(fit: Fit) -> float:
    return fit.temperature() + _DAMPING * fit.structure


def _beyond_own(fit: Fit, rows: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The candidates' damped Hessian and their gradient, after a damped step in the fit's own parameters."""
    own, scales = len(fit.x), fit.models.level_set.scales(fit.shape)
    hessian = fit.noise.curvature(np.hstack([fit.jacobian.rows * scales, rows]) if own else rows)
    hessian += np.diag(np.r_[(fit.prior[1] * scales) ** 2, np.zeros(len(gradient))] + _damping(fit))
    weights = np.linalg.solve(hessian[:own, :own], hessian[:own, own:])
    return hessian[own:, own:] - hessian[own:, :own] @ weights, gradient - (
        fit.gradient * scales
    ) @ weights if own else gradient


def _select(hessian: np.ndarray, gradient: np.ndarray, most: int, least: float) -> tuple[list[int], float]:
    """Forward selection: the columns that each gain at least so much, and their gain in all."""
    picks, gains = list[int](), list[float]()
    while len(picks) < min(most, len(gradient)):
        promises = gradient**2 / np.maximum(hessian.diagonal(), 1)
        best = int(np.argmax(promises))
        if not promises[best] > max(least, _BESIDE_THE_BEST * max(gains, default=0)):
            break
        picks.append(best)
        gains.append(promises[best])
        column = hessian[best] / hessian[best, best]
        gradient, hessian = gradient - column * gradient[best], hessian - np.outer(column, hessian[best])
    return picks, sum(gains)
