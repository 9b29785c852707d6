"""A first shape, grown with no field: what even a stiff one leaves of a large piece does not show where that lies.

It is only a candidate, and must then prove itself beside the field.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastdot.inversion.search import candidates
from fastdot.inversion.search.candidates import Candidate
from fastdot.inversion.search.choice import first_better
from fastdot.inversion.search.descent import Walk, converged, current, tuned
from fastdot.inversion.search.fit import NOT_NOISE, Fit, ScanFit
from fastdot.inversion.search.groups import FIELD, FLEXIBLE


def offered(fit: Fit, walk: Walk) -> Iterator[Candidate]:
    """If a field stands in for whatever is there. Unless the sketch leaves noise alone, its later functions may stand
    in for a true field, and only its first balls count."""
    if not (fit.empty and any(each.has_field for each in fit.scans)):
        return
    for ball in candidates.new_ball(tuned(fit.each(_bare)), walk):
        first = best = converged(ball.start(), walk)
        while better := _far_better(best, walk):
            best = better
        best = (best if best.structure <= NOT_NOISE * best.count else first).each(current)
        start = tuned(best.each(lambda each: each.under(replace(each.noise, held=False)).recalled()))
        yield Candidate("a sketch", np.inf, fit.lead * len(best.shape.mua), lambda: start)  # noqa: B023


def _bare(fit: ScanFit) -> ScanFit:
    """Optodes that have not had to move stay. The other nuisances keep their scales, or they would take its place."""
    scales = fit.noise.scales.copy()
    scales[FIELD if fit.linear.place.shifts.any() else FLEXIBLE] = 0
    return fit.under(replace(fit.noise.scaled(scales), held=True))


def _far_better(fit: Fit, walk: Walk) -> Fit | None:
    """A further piece must halve the variance, and any other detail leave far less than there is."""
    if fit.empty or candidates.is_faint(fit):
        return None
    offers = [
        one._replace(lead=max(one.lead, np.log(2) * fit.count if one.name == "a ball" else fit.far_less))
        for one in candidates.richer(fit, walk)
    ]
    return first_better(fit, walk.unless(candidates.is_faint), (one for one in offers if one.promise > one.lead / 3))
