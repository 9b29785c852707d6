"""One rule for every choice of model: a rival takes the fit's place if, after some steps, it has more evidence."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastdot.inversion import growth
from fastdot.inversion.descent import HASTY, AnyFit, descend, tuned
from fastdot.inversion.fit import NOISE_LEVEL, Fit
from fastdot.inversion.noise import KINDS, first_scales, fitted_kinds
from fastdot.inversion.plausibility import faint
from fastdot.inversion.problem import Problem
from fastdot.inversion.progress import Progress
from fastdot.inversion.relinearize import is_curved
from fastdot.unknowns import proposals

logger = logging.getLogger(__name__)

BACKGROUND = ["uneven", "bulk"]

BOUTS = 3  # for one rival, while it is closing in
_FUNCTIONS = 64  # beyond, steps grow slow, and no shape that light can resolve has needed so many
_LEAN = 0.25
_MOST = 0.6  # of what is left: while other unknowns wait, a shape must promise more, as it seldom can of unevenness
_OUTSTANDING = 4.0  # times what is left: the largest of many patches of unevenness explains less
_AFRESH = 15  # additions to a shape that starts from nothing


class Rival(NamedTuple):
    """A `claim` about the tissue needs more evidence than a detail of the shape."""

    fit: Fit
    claim: bool


def contest(
    fit: AnyFit,
    rivals: Iterable[tuple[AnyFit, bool]],
    descend: Callable[[AnyFit], tuple[AnyFit, bool]],
    lead_of: Callable[[AnyFit, bool], float],
) -> AnyFit | None:
    """The first rival that leads, after as many bouts as it keeps closing in."""
    for rival, claim in rivals:
        for _ in range(BOUTS):
            before = rival.log_posterior
            rival, rested = descend(rival)
            lead = lead_of(rival, claim)
            logger.debug("a rival leads by %.4g: %s", lead, rival)
            if lead > 0:
                return rival
            if rested or rival.log_posterior - before < -lead * fit.temperature():
                break
    return None


def grown(problem: Problem, fit: Fit, rng: np.random.Generator) -> Fit | None:
    """The fit with new balls or bumps, or with its parts as separate pieces, if that pays."""
    if "shape" not in problem.job.unknown or len(fit.shape.functions) >= _FUNCTIONS:
        return None
    return _split(problem, fit, rng) or _winner(problem, fit, _richer(problem, fit, rng), rng)


def pruned(problem: Problem, fit: Fit, rng: np.random.Generator) -> Fit:
    """Each part of the shape must pay again. Faint ones must also beat a field that takes their place."""
    while better := _winner(problem, fit, _hopeful(fit, _simpler(fit)), rng):
        fit = better
    return _winner(problem, fit, _blurred(problem, fit), rng) or fit


def leanest(problem: Problem, progress: Progress, fit: Fit, rng: np.random.Generator) -> Fit:
    """So must each kind of unknown that the user left open."""
    if not problem.job.chooses:
        return fit
    fit = leaner(problem, progress, fit, ["scattering", *KINDS], rng)
    follows = fit.shape.musp is None and bool(len(fit.shape.mua)) and not fit.is_papers
    return fit if follows == fit.shape.follows else fit.at(replace(fit.shape, follows=follows))


def leaner(problem: Problem, progress: Progress, fit: Fit, kinds: list[str], rng: np.random.Generator) -> Fit:
    """Without those of these kinds that do not pay. A background far from the model's own cannot be judged yet."""
    for kind in kinds if problem.job.chooses else ():
        rivals = [Rival(tuned(rival), claim) for rival, claim in without(fit, kind)]
        if kind in BACKGROUND:
            rivals = [rival for rival in rivals if not is_curved(problem, progress, rival.fit)]
        if kind == "uneven" and rivals and rivals[0].fit.only_noise and not rivals[0].fit.above_noise:
            fit, rivals = rivals[0].fit, []  # an instrument's small errors would pay for it too
        fit = _winner(problem, fit, _hopeful(fit, rivals), rng) or fit
    return fit


def sifted(fit: Fit) -> Fit:
    """Without the parts that explain little more than the fit leaves. They may stand in for the field."""
    least = _OUTSTANDING * fit.structure
    while True:
        rivals = (rival for rival, _ in _simpler(fit) if len(rival.shape.functions) < len(fit.shape.functions))
        before = fit.cost - 2 * fit.promise
        if not (lesser := next((rival for rival in rivals if rival.cost - 2 * rival.promise - before < least), None)):
            return fit
        fit = lesser


def afresh(problem: Problem, fit: Fit, rng: np.random.Generator) -> Fit | None:
    """The shape that grows from nothing, if it beats one that grew from a given start and left more than noise."""
    if fit.only_noise and not fit.above_noise:
        return None
    fresh = tuned(fit.at(fit.shape.emptied()).within(1.0))
    for _ in range(_AFRESH):
        if not (better := grown(problem, fresh, rng)):
            break
        fresh = descend(problem, better, rng, HASTY)[0]
    return fresh if _lead(problem, fresh, fit, claim=False) > 0 else None


def _winner(problem: Problem, fit: Fit, rivals: Iterable[Rival], rng: np.random.Generator) -> Fit | None:
    return contest(
        fit,
        rivals,
        lambda rival: descend(problem, rival, rng, HASTY),
        lambda rival, claim: _lead(problem, rival, fit, claim=claim),
    )


def _lead(problem: Problem, rival: Fit, fit: Fit, *, claim: bool) -> float:
    """In log evidence. A detail that reaches a trusted sigma wins. And to be simpler, a rival may not give up the
    noise level, or a tissue that could be."""
    if not claim and np.isfinite(fit.wanting) and not rival.above_noise:
        return np.inf
    worse = (rival.above_noise and not fit.above_noise) or (problem.implausible(rival) and not problem.implausible(fit))
    return -np.inf if worse and len(rival.x) <= len(fit.x) else rival.lead(fit, claim=claim)


def _richer(problem: Problem, fit: Fit, rng: np.random.Generator) -> Iterator[Rival]:
    """The most promising first. Nuisances that mimic a piece would never let it pay, so it is proposed and first
    fitted with their scales cut."""
    job, level_set, placed, lean = problem.job, fit.models.level_set, fit.point.placed, _lean(fit)
    balls = [] if lean is fit and growth.hopeless(fit, claim=True) else growth.new_balls(lean, job.mua_inside)
    offers = balls + ([] if growth.hopeless(fit, claim=False) else growth.new_bumps(fit))
    offers.sort(key=lambda offer: -offer.gain)
    if fit.wary and not fit.close:
        offers = [offer for offer in offers if offer.gain > _MOST * (lean if offer in balls else fit).structure]
    for offer in offers:
        rival = (lean if offer in balls else fit).at(offer.shape).within(max(fit.radius, 0.5))
        held = offer in balls and lean is not fit
        yield Rival(descend(problem, rival, rng, HASTY, tuning=0)[0] if held else rival, claim=offer in balls)
    if (
        job.mua_inside is None
        and placed.voxels.size
        and len((apart := proposals.apart(level_set, placed)).mua) > len(fit.shape.mua)
    ):
        yield Rival(fit.at(apart), claim=False)


def _lean(fit: Fit) -> Fit:
    noise = fit.noise
    scales = noise.scales * np.where(noise.estimated, _LEAN, 1)
    return replace(fit, noise=replace(noise, scales=scales)) if noise.estimated.any() else fit


def _split(problem: Problem, fit: Fit, rng: np.random.Generator) -> Fit | None:
    """Two balls in place of the first, if they leave far less. One whose μa is free can be a haze over both."""
    if len(fit.shape.functions) != 1 or problem.job.mua_inside is not None or fit.only_noise or fit.close:
        return None
    empty = fit.at(fit.shape.emptied()).within(1.0)
    pair = growth.new_pair(replace(empty, noise=empty.noise.resized(empty.split)))
    two = _winner(problem, fit, [Rival(empty.at(pair), claim=True)], rng) if len(pair.functions) else None
    return two if two and two.noise.size**2 < (1 - _MOST) * fit.noise.size**2 else None


def _simpler(fit: Fit) -> Iterator[Rival]:
    return (Rival(fit.at(shape), claim=True) for shape in proposals.simpler(fit.models.level_set, fit.point.placed))


def _blurred(problem: Problem, fit: Fit) -> Iterator[Rival]:
    if (doubtful := faint(fit)).any() and len(fit.frame.linear.point) > 2 * problem.modes.bulks:
        scales = np.maximum(fit.noise.scales, first_scales(BACKGROUND, referenced=False))
        plain = fit.at(fit.shape.without(doubtful))
        yield Rival(tuned(replace(plain, noise=replace(plain.noise, scales=scales))), claim=True)


def without(fit: Fit, kind: str) -> Iterator[Rival]:
    """The fit without a kind of unknown that it has, unless that is a reference's drift or a field's mean."""
    kinds = fitted_kinds(fit.noise.scales)
    if kind == "scattering":
        if fit.shape.musp is not None and len(fit.shape.mua):
            yield Rival(fit.at(replace(fit.shape, musp=None)), claim=True)
    elif kind in kinds and not {"gains": fit.frame.errors.comparison.ratio, "bulk": "uneven" in kinds}.get(kind):
        scales = fit.noise.scales.copy()
        scales[:, KINDS[kind]] = 0
        # Without a reference, a field also takes up the model's error in the background, which would bias the pieces.
        claim = kind == "uneven" and fit.frame.errors.comparison.ratio
        yield Rival(replace(fit, noise=replace(fit.noise, scales=scales)), claim)


def _hopeful(fit: Fit, rivals: Iterable[Rival]) -> Iterator[Rival]:
    """Those that twice the gain of a whole Gauss–Newton step could bring level with the fit."""
    for rival, claim in rivals:
        rival = tuned(rival)
        best = rival.misfit * np.sqrt(max(1 - 4 * rival.promise / (rival.cost or 1), 0))
        if rival.above_noise and best > NOISE_LEVEL and not fit.above_noise:
            continue
        # The promise is in the rival's own noise, which may be far larger than the fit's.
        hope = 2 * rival.promise * (rival.noise.size / fit.noise.size) ** 2 / fit.temperature(rival if claim else None)
        if rival.lead(fit, claim=claim) + hope > -growth.WORTH:
            yield Rival(rival, claim)
