"""The search from end to end:

fit = started(scans, places, shapes, walk)
while better := next_round(fit, walk):
    fit = better

A round takes a candidate from `candidates.py` or `sketch.py`, lets it descend (`descent.py`) and keeps it if it has
more evidence (`choice.py`); or it moves the linearization (`moves.py`). `scale/climb.py` runs this loop on each level.
It bounds the rounds, lets a given start compete with one from the data, and tries `plainer` at the end.
"""

from collections.abc import Sequence
from functools import partial
from itertools import chain

from fastdot.inversion.search import candidates, sketch
from fastdot.inversion.search.choice import first_better, rested
from fastdot.inversion.search.descent import Walk, is_resolved, reliable, tuned
from fastdot.inversion.search.fit import Fit, ScanFit
from fastdot.inversion.search.groups import priors
from fastdot.inversion.search.linear import Place
from fastdot.inversion.search.moves import FAR, NEAR, first_fit, fit_at, reanchored, updated
from fastdot.inversion.search.scan import Scan
from fastdot.unknowns.shape import Shape


def started(scans: Sequence[Scan], places: Sequence[Place], shapes: Sequence[Shape], walk: Walk) -> Fit:
    fit = Fit(tuple(first_fit(*each, walk) for each in zip(scans, places, shapes, strict=True)))
    return tuned(reliable(fit, walk)) if fit.scan.shape_only else rested(fit, walk)


def next_round(fit: Fit, walk: Walk, *, grow: bool = True, field: bool = True) -> Fit | None:
    """A better fit, or None at the end. The `field` moves last: until a piece is there, it stands in for one."""
    if walk.enough(fit):  # unless that is owed to values which an earlier shape missed, and which were set aside
        return moved(fit, walk, FAR) if any(each.noise.outlying.any() for each in fit.scans) else None
    return moved(fit, walk, FAR) or improved(fit, walk, grow) or moved(fit, walk, NEAR, field=field)


def moved(fit: Fit, walk: Walk, near: float, *, field: bool = False) -> Fit | None:
    """The fit linearized about its own estimate and its own pieces, and without the outliers that it shows; or None
    if it is near enough to that."""
    new = fit.each(partial(updated, field=field, near=near))
    return None if new is fit and (new := fit.each(reanchored)) is fit else rested(new, walk)


def improved(fit: Fit, walk: Walk, grow: bool) -> Fit | None:
    """The first candidate with more evidence, in the order of their promise."""
    grow = grow and "shape" in fit.scan.unknown and all(is_resolved(each, walk.rng) for each in fit.scans)
    return first_better(fit, walk, chain(sketch.offered(fit, walk) if grow else (), candidates.ranked(fit, walk, grow)))


def plainer(fit: Fit, scans: Sequence[Scan], walk: Walk) -> Fit | None:
    """The fit of these scans, which have no nuisances, if the data need no more: as when this very grid made them."""

    def plain(each: ScanFit, scan: Scan) -> ScanFit:
        scales, basis = priors(scan)[0], each.models.basis(elsewhere=True)
        new = fit_at(scan, Place.first(scan), each.shape, scales, each.noise.variance, basis)
        return new.under(each.noise.about(new.linear, scales))

    offer = candidates.Candidate("no nuisances", 0.0, -fit.lead, lambda: fit.of(map(plain, fit.scans, scans)))
    return first_better(fit, walk, [offer])
