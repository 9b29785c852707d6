"""The search from end to end:

    fit = started(scans, places, shapes, walk)
    while better := next_round(fit, walk):
        fit = better

A smooth field, or a shift of each optode, can stand in for a piece and so hide where it lies. So the first rounds
`sketch` the shape without those. Then they join the fit, and each part stays only if it has more evidence than they.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fastdot.inversion.search import candidates
from fastdot.inversion.search.candidates import Candidate
from fastdot.inversion.search.descent import Walk, converged, current, is_resolved, pruned, reliable, tuned
from fastdot.inversion.search.fit import MARGIN, NOT_NOISE, Fit, ScanFit
from fastdot.inversion.search.groups import priors
from fastdot.inversion.search.linear import Place
from fastdot.inversion.search.moves import (
    FAR,
    NEAR,
    anchored,
    first_fit,
    fit_at,
    is_stale,
    reanchored,
    updated,
    with_every_group,
)
from fastdot.inversion.search.scan import Scan
from fastdot.unknowns.shape import Shape

logger = logging.getLogger(__name__)

# A simpler fit is not tried if so many times the gain of a Gauss–Newton step leaves it so many margins behind.
_HOPE, _HOPELESS = 1.3, 30.0
_IDLE = MARGIN  # the most that a group costs for which the data do not call


def started(scans: Sequence[Scan], places: Sequence[Place], shapes: Sequence[Shape], walk: Walk) -> Fit:
    sketch = "shape" in scans[0].unknown and not scans[0].shape_only and not len(shapes[0].functions)
    fits = (first_fit(*each, walk, sketch=sketch) for each in zip(scans, places, shapes, strict=True))
    fit = Fit(tuple(fits), sketch=sketch)
    return tuned(reliable(fit, walk)) if fit.scan.shape_only else rested(fit, walk)


def next_round(fit: Fit, walk: Walk, *, grow: bool = True, field: bool = True) -> Fit | None:
    """A better fit, or None at the end. The linearization follows the `field` last of all."""
    if walk.enough(fit):  # unless that is owed to values which an earlier shape missed, and which were set aside
        return moved(fit, walk, FAR, False) if any(each.noise.outlying.any() for each in fit.scans) else None
    grow = grow and all(is_resolved(each, walk.rng) for each in fit.scans)
    if fit.sketch:
        return sketched(fit, walk, grow) or unsketched(fit, walk)
    return (
        with_pieces_in_columns(fit, walk)
        or moved(fit, walk, FAR, False)
        or improved(fit, walk, candidates.ranked(fit, walk, grow))
        or moved(fit, walk, NEAR, field)
    )


def sketched(fit: Fit, walk: Walk, grow: bool) -> Fit | None:
    """A round without the flexible nuisances. A faint piece may well stand for them, so the sketch ends at one."""
    if fit.empty:
        return improved(fit, walk, candidates.ranked(fit, walk, grow))
    if candidates.is_faint(fit):
        return None
    better = (
        with_pieces_in_columns(fit, walk)
        or moved(fit, walk, FAR, False)
        or improved(fit, walk.unless(candidates.is_faint), candidates.ranked(fit, walk, grow))
    )
    return None if better and candidates.is_faint(better) else better


def with_pieces_in_columns(fit: Fit, walk: Walk) -> Fit | None:
    """The nuisances' columns formed anew, if the pieces have changed enough for that to matter."""
    return rested(fit.each(reanchored), walk) if any(map(is_stale, fit.scans)) else None


def moved(fit: Fit, walk: Walk, near: float, field: bool) -> Fit | None:
    """The fit about its own estimate, and without the outliers that it shows; or None if it is near enough to that."""
    return None if (new := fit.each(partial(updated, field=field, near=near))) is fit else rested(new, walk)


def improved(fit: Fit, walk: Walk, offers: Sequence[Candidate]) -> Fit | None:
    """The first that gains its lead in evidence."""
    for name, promise, margins, start in offers:
        trial = challenger(start(), fit, lead := fit.lead(margins), walk)
        fit = fit.each(current)  # on the same reduced basis
        logger.debug("%s, promising %.0f: %s, against %.1f less %.1f", name, promise, trial, fit.score, lead)
        if trial and trial.score < fit.score - lead:
            return trial
    return None


def unsketched(fit: Fit, walk: Walk) -> Fit:
    """With every nuisance, and without the parts whose work those do as well. A sketch that leaves more than noise
    keeps only its first function: the others may stand for a field, and true ones are soon found again."""
    fit = fit.each(current)
    if fit.structure > NOT_NOISE * fit.count:
        fit = fit.at(e.shape.owned(np.where(np.arange(len(e.shape.owners)) > 0, -1, e.shape.owners)) for e in fit.scans)
    fit = rested(replace(fit.each(with_every_group), sketch=False), walk)
    while fewer := improved(fit, walk, list(candidates.in_place_of_parts(fit))):
        fit = rested(fewer, walk)
    return fit


def plainer(fit: Fit, scans: Sequence[Scan], walk: Walk) -> Fit | None:
    """The fit of these scans, which have no nuisances, if the data need no more: as when this very grid made them."""

    def plain(each: ScanFit, scan: Scan) -> ScanFit:
        scales, basis = priors(scan)[0], each.models.basis(elsewhere=True)
        new = fit_at(scan, Place.first(scan), each.shape, scales, each.noise.variance, basis)
        return new.under(each.noise.about(new.linear, scales))

    lead = -fit.lead(1.0)
    trial = challenger(fit.of(map(plain, fit.scans, scans)), fit, lead, walk)
    logger.debug("no nuisances: %s, against %.1f less %.1f", trial, fit.score, lead)
    return trial if trial and trial.score < fit.score - lead else None


def challenger(trial: Fit, fit: Fit, lead: float, walk: Walk) -> Fit | None:
    """The trial after as many steps as could bring it that `lead` over the fit, or None if none could."""
    rival = fit.score - lead
    if lead <= 0 and trial.deviance - _HOPE * trial.promise > fit.deviance - lead + _HOPELESS * fit.margin:
        return None
    if len(trial.shape.mua) < len(trial.scans[0].linear.anchor.mua) and not fit.scan.shape_only:
        trial = trial.each(anchored)  # or the background could not change where the piece was
    trial = converged(trial, walk, rival)
    idle = _IDLE * sum(np.count_nonzero(each.noise.free) for each in trial.scans)  # the fit has shed its own
    if trial.score - rival < idle and (fewer := trial.each(pruned)) is not trial:
        return converged(fewer, walk, rival)
    return trial


def rested(fit: Fit, walk: Walk) -> Fit:
    """After its data or its linearization have changed."""
    fit = converged(tuned(reliable(fit, walk)).each(ScanFit.recalled), walk)
    if (fewer := fit.each(pruned)) is not fit:
        fit = converged(fewer, walk)
    logger.debug("at rest: %s", fit)
    return fit
