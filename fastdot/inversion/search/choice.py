"""Choosing between a fit and a candidate, by their evidence."""

import logging
from collections.abc import Iterable

import numpy as np

from fastdot.inversion.search.candidates import Candidate
from fastdot.inversion.search.descent import Walk, converged, current, pruned, reliable, tuned
from fastdot.inversion.search.fit import MARGIN, Fit, ScanFit
from fastdot.inversion.search.moves import anchored

logger = logging.getLogger(__name__)

# A simpler fit is not tried if so many times the gain of a Gauss–Newton step leaves it so many margins behind.
_BEYOND, _HOPELESS = 1.3, 30.0


def first_better(fit: Fit, walk: Walk, offers: Iterable[Candidate]) -> Fit | None:
    for name, promise, lead, start in offers:
        trial = _descended(start(), fit, lead, walk)
        if not (trial and trial.score < fit.score - lead - fit.count):  # no reduced model errs by so much
            fit = fit.each(current)  # on the same basis
        logger.debug("%s, promising %.0f: %s, against %.1f less %.1f", name, promise, trial, fit.score, lead)
        if trial and trial.score < fit.score - lead:
            return trial
    return None


def rested(fit: Fit, walk: Walk) -> Fit:
    """After its data or its linearization have changed: with the nuisances that these call for."""
    fit = converged(tuned(reliable(fit, walk)).each(ScanFit.recalled), walk)
    if (fewer := fit.each(pruned)) is not fit:
        fit = converged(fewer, walk)
    logger.debug("at rest: %s", fit)
    return fit


def _descended(trial: Fit, fit: Fit, lead: float, walk: Walk) -> Fit | None:
    """The trial after as many steps as could bring it that `lead` over the fit, or None if none could."""
    if lead <= 0 and trial.deviance - _BEYOND * trial.promise > fit.deviance - lead + _HOPELESS * fit.margin:
        shares = fit.scans[0].point.placed.shares
        if not np.triu(shares @ shares.T, 1).any():  # where pieces overlap, one can grow into the other's part
            return None
    if len(trial.shape.mua) < len(trial.scans[0].linear.anchor.mua) and not fit.scan.shape_only:
        trial = trial.each(anchored)  # or the background could not change where the piece was
    trial = converged(trial, walk, rival := fit.score - lead)
    idle = MARGIN * sum(np.count_nonzero(each.noise.free) for each in trial.scans)  # the most that pruning gains
    if trial.score - rival < idle and (fewer := trial.each(pruned)) is not trial:
        return converged(fewer, walk, rival)
    return trial
