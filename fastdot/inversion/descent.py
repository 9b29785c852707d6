"""A few steps downhill: TREGS on the shape and MacKay's rule on the scales, on a model that is kept reliable."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np

from fastdot import tregs
from fastdot.inversion.check import spot_check
from fastdot.inversion.fit import Fit
from fastdot.inversion.problem import Problem

HASTY, PATIENT = 0.15, 0.01  # shares of what is not noise that a step must gain: while growing, and at the end
_BOUT = 5  # steps between two checks of the reduced model
_WIDEST = 4.0  # the trust region: a longer step moves a function far beyond its own size
_TUNINGS = 4
_EXTENSIONS = 5  # in one check: at most, unless it takes more to span the optodes
_UNSEEN = 100.0  # of this cost, the reduced model's slack is about 1, and moves no parameter by more than its error


class Descending(tregs.Point, Protocol):
    """What a `Fit` and a joint one have in common."""

    @property
    def empty(self) -> bool: ...
    @property
    def radius(self) -> float: ...
    @property
    def structure(self) -> float: ...
    @property
    def log_posterior(self) -> float: ...
    @property
    def foresee(self) -> Callable[[np.ndarray], Self | None] | None: ...

    def temperature(self) -> float: ...
    def trial(self, x: np.ndarray) -> Self: ...
    def within(self, radius: float) -> Self: ...


AnyFit = TypeVar("AnyFit", bound=Descending)


def descend(
    problem: Problem, fit: Fit, rng: np.random.Generator, haste: float, tuning: int = _TUNINGS
) -> tuple[Fit, bool]:
    """One bout, and whether it came to rest. A step must gain what noise could, and `haste` of what is not noise."""
    fit = tuned(reliable(problem, tuned(fit, min(tuning, 1)), rng), tuning)
    return bout(fit, haste, partial(tuned, most=tuning), problem.record, partial(content, problem))


def bout(
    fit: AnyFit,
    haste: float,
    tune: Callable[[AnyFit], AnyFit],
    record: Callable[[AnyFit], None],
    enough: Callable[[AnyFit], bool] = lambda _: False,
) -> tuple[AnyFit, bool]:
    """Its steps, for one fit or for several that share their shape."""
    for _ in range(_BOUT):
        if enough(fit):
            return fit, True
        least, before = fit.temperature() + haste * fit.structure, fit
        moved, promise = step(fit, least, record)
        fit = tune(moved)
        if max(2 * (fit.log_posterior - before.log_posterior), promise / 2) < least:
            return fit, True
    return fit, False


def content(problem: Problem, fit: Fit) -> bool:
    """The paper's stop: the noise level, with nothing unknown but the shape, from a given start or with a given μa.

    Growing from the data it must also leave no more than a grid would, since a faint piece hardly shows in the misfit.
    """
    job = problem.job
    if not (fit.noise.plain and (job.chooses or not fit.wary) and fit.frame.errors.has_sigma) or fit.above_noise:
        return False
    return not job.from_data or (job.mua_inside is not None and fit.sharp)


def tuned(fit: Fit, most: int = _TUNINGS) -> Fit:
    """With the noise's scales moved towards their most likely, while that gains more than 1 in the cost."""
    for _ in range(most):
        noise = fit.noise.tuned(fit.split, len(fit.x))
        if noise is fit.noise:
            break
        fit, before = replace(fit, noise=noise), fit
        if fit.log_posterior - before.log_posterior < 0.5:
            break
    return fit


def reliable(problem: Problem, fit: Fit, rng: np.random.Generator) -> Fit:
    """Extend the reduced model until fresh solves show an error well under what the fit could resolve.

    The first extension may leave frequencies out.
    """
    reduced, models = fit.models.reduced, fit.models
    if fit.empty or not reduced:
        return fit
    if models.exact:
        fit = _first_basis(problem, fit, rng)
    for attempt in range(max(_EXTENSIONS, problem.job.spanning_samples) * problem.job.refine):
        if models.order and spot_check(fit, rng) <= tolerance(fit):
            break
        if not reduced.extend(fit.point.change, rng, whole=attempt > 0):
            break
        fit = fit.anew()
        fit = replace(fit, noise=fit.noise.resized(fit.split))
    return fit


def tolerance(fit: Fit) -> float:
    """The cost that the gap between the reduced and the full model may have."""
    assert fit.models.reduced
    return fit.models.reduced.slack**2 * (min(fit.model_error, fit.count) + _UNSEEN)


def step(fit: AnyFit, least: float, record: Callable[[AnyFit], None]) -> tuple[AnyFit, float]:
    """One step of TREGS, if any promises enough; and what a generous one seemed to offer."""
    advance = partial(tregs.leap, fit.trial, foresee) if (foresee := fit.foresee) else partial(tregs.advance, fit.trial)
    if fit.empty or not (move := advance(fit, fit.radius, least / 4)):
        return fit, 0.0
    record(move.point)
    return move.point.within(min(move.radius, _WIDEST)), move.promise


def _first_basis(problem: Problem, fit: Fit, rng: np.random.Generator) -> Fit:
    """The paper's recipe: interpolate at the first iterates. They are foreseen, since a sample need not be exact."""
    assert fit.models.reduced
    reduced, samples = fit.models.reduced, [fit.point.change]
    foresee = fit.foresee
    assert foresee
    while len(samples) < problem.job.samples:
        if move := tregs.advance(foresee, fit, fit.radius, fit.temperature()):
            fit = move.point.within(min(move.radius, _WIDEST))
        samples.append(fit.point.change)
    before = problem.cost().large_solves
    for change in samples:
        reduced.extend(change, rng)
    problem.basis_solves = problem.basis_solves or problem.cost().large_solves - before
    return fit.anew()
