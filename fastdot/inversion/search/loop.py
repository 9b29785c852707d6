"""The search from end to end:

fit = started(scans, shapes)
while better := next_round(fit):
    fit = better
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fastdot.inversion.search import candidates
from fastdot.inversion.search.descent import HASTY, PATIENT, Walk, converged, current, is_resolved, reliable, tuned
from fastdot.inversion.search.fit import Fit, ScanFit
from fastdot.inversion.search.groups import priors
from fastdot.inversion.search.linear import Place
from fastdot.inversion.search.moves import FAR, NEAR, first_fit, fit_at, relinearized, updated
from fastdot.inversion.search.scan import Scan
from fastdot.unknowns.shape import Shape

logger = logging.getLogger(__name__)

# A simpler shape is not tried if so many times the gain of a Gauss–Newton step leaves it so many margins behind.
_HOPE, _HOPELESS = 1.3, 30.0
_PAYS = 50.0  # coefficients: a group of which the data fix so many is not tried for removal


def started(scans: Sequence[Scan], places: Sequence[Place], shapes: Sequence[Shape], walk: Walk) -> Fit:
    return Fit(tuple(first_fit(*each, walk) for each in zip(scans, places, shapes, strict=True)))


def next_round(fit: Fit, walk: Walk, *, grow: bool = True, field: bool = True) -> Fit | None:
    """A better fit, or None at the end. The field moves last: until a piece is there, it stands in for one."""
    if walk.enough(fit):  # unless that is owed to values which an earlier shape missed, and which were set aside
        return moved(fit, walk, FAR, False) if any(each.noise.outlying.any() for each in fit.scans) else None
    if np.isinf(fit.pace):
        return _rested(fit, walk)
    return moved(fit, walk, FAR, False) or improved(fit, walk, grow) or moved(fit, walk, NEAR, field)


def improved(fit: Fit, walk: Walk, grow: bool) -> Fit | None:
    """The first candidate with more evidence, in the order of their promise."""
    grow = grow and all(is_resolved(each, walk.rng) for each in fit.scans)
    for promise, start, shapes, margins in candidates.ranked(fit, walk, grow=grow):
        trial, lead = replace(start.at(shapes), radius=1.0), margins * fit.margin
        if -np.inf < margins <= 0 and _is_hopeless(trial, fit):
            continue
        trial = converged(trial, walk, fit.score - lead, haste=HASTY if margins > 0 else PATIENT)
        if 0 <= trial.score - (fit.score - lead) < 2 * fit.margin:  # the fit has shed its idle groups already
            trial = trial.each(pruned)
        fit = fit.each(current)  # on the same reduced basis
        logger.debug("promise %.0f: %s, against %.1f less %.1f", promise, trial, fit.score, lead)
        if trial.score < fit.score - lead:
            if len(trial.shape.mua) == len(fit.shape.mua) or fit.scan.shape_only:
                return trial
            return _rested(trial.each(lambda each: relinearized(each, 0, field=False)), walk)
    return converged(fit, walk, haste=PATIENT, bouts=2) if fit.pace else None


def moved(fit: Fit, walk: Walk, near: float, field: bool) -> Fit | None:
    """The fit about its own estimate, and without the outliers that it shows; or None if it is near enough to that."""
    return None if (new := fit.each(partial(updated, field=field, near=near))) is fit else _rested(new, walk)


def plainer(fit: Fit, scans: Sequence[Scan], walk: Walk) -> Fit | None:
    """The fit of these scans, which have no nuisances, if the data need no more: as when this very grid made them."""

    def plain(each: ScanFit, scan: Scan) -> ScanFit:
        scales = priors(scan)[0]
        new = fit_at(
            scan, Place.first(scan), each.shape, scales, each.noise.variance, each.models.basis(elsewhere=True)
        )
        return new.under(each.noise.about(new.linear, scales))

    trial = fit.of(map(plain, fit.scans, scans))
    if _is_hopeless(trial, fit):
        return None
    trial = converged(trial, walk, fit.score + fit.margin, haste=PATIENT)
    logger.debug("with no nuisances: %s, against %.1f", trial, fit.score)
    return trial if trial.score < fit.score + fit.margin else None


def _is_hopeless(simpler: Fit, fit: Fit) -> bool:
    return simpler.cost - _HOPE * simpler.promise > fit.cost + _HOPELESS * fit.margin


def _rested(fit: Fit, walk: Walk) -> Fit:
    if fit.scan.shape_only:  # a round is what an interruption loses, and from a given start the way is long
        return converged(tuned(reliable(fit, walk)), walk, bouts=1)
    fit = converged(tuned(reliable(fit, walk)), walk)
    if (fewer := fit.each(pruned)) is not fit:
        fit = converged(fewer, walk)
    logger.debug("at rest: %s", fit)
    return fit


def pruned(fit: ScanFit) -> ScanFit:
    """Without the groups that do not pay for their scales, the least first. They return with the next columns."""
    for group in np.argsort(fit.noise.determined):
        if fit.noise.free[group] and fit.noise.determined[group] < _PAYS:
            fewer = fit.under(fit.noise.scaled(fit.noise.scales * (np.arange(len(fit.noise.scales)) != group)))
            if fewer.split.cost + fewer.noise.price < fit.split.cost + fit.noise.price + Fit((fit,)).model_error:
                fit = fewer
    return fit
