"""The search on each level in turn, and then the fine grid's correction.

A round depends only on the `Progress` and the seed, so a run that is resumed from a checkpoint takes the same path as
an unbroken one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastdot.inversion.scale.bridge import SKELETONS, TRUSTED
from fastdot.inversion.scale.ladder import Ladder, Rung
from fastdot.inversion.search import loop
from fastdot.inversion.search.choice import rested
from fastdot.inversion.search.descent import Walk, converged, current, reliable
from fastdot.inversion.search.fit import Fit, ScanFit
from fastdot.inversion.search.linear import Place
from fastdot.inversion.search.moves import fit_at, on_other_data, relinearized
from fastdot.inversion.search.scan import Scan
from fastdot.unknowns.shape import Shape

ROUNDS = 60  # on one level: several times what any fit that succeeds has taken
_AT_REST = 0.05  # of the cost: what a step may still promise when a shape that grew from the data stops


@dataclass(frozen=True, eq=False)
class Progress:
    """A fit, with each wavelength's rung. `rounds` counts those on this level, and `round` all.

    `restarted` is None while a given start may still be replaced. `bridges` counts the estimates of the defect, and
    `corrections` the checks that sent the fit back. `spreads` is how well the bulk was known when the nuisances went.
    """

    fit: Fit
    rungs: tuple[Rung, ...]
    round: int = 0
    rounds: int = 0
    restarted: bool | None = False
    bridges: int = 0
    corrections: int = 0
    spreads: tuple[np.ndarray, ...] = ()
    done: bool = False

    @property
    def level(self) -> int:
        return self.rungs[0].level

    @property
    def spent(self) -> bool:
        return self.rounds >= ROUNDS


class Climb:
    """The wavelengths' ladders, climbed together. A fit that is `astray` does not grow, and has fewer rounds."""

    def __init__(self, ladders: Sequence[Ladder], astray: Callable[[Ladder, ScanFit], object]) -> None:
        self.ladders, self.job, self._astray = ladders, ladders[0].job, astray
        self._top = max(len(ladder.levels) for ladder in ladders) - 1

    def walk(self, round: int, level: int) -> Walk:
        def record(fit: Fit) -> None:
            for ladder, each in zip(self.ladders, fit.scans, strict=True):
                ladder.ledger.record(round, level, each.misfit, len(fit.shape.functions), each.models.order)

        return Walk(np.random.default_rng([self.job.seed, round]), record, partial(self._content, level=level))

    def started(self, shapes: Sequence[Shape], bulks: Sequence[np.ndarray] = (), round: int = 0) -> Progress:
        """From these shapes, and these coefficients of the bulk. A given start may need no nuisance and no search."""
        job, walk, rungs = self.job, self.walk(round, 0), self._rungs(0, plain=False)
        progress = Progress(Fit(()), rungs, round, restarted=False if job.from_data or not job.refine else None)
        if job.chooses and not job.from_data:
            plain = self._rungs(0, plain=True)
            scans = self._scans(plain)
            fit = loop.started(scans, list(map(Place.first, scans)), shapes, walk)
            if self._content(fit := converged(fit, walk, -np.inf)):
                return replace(progress, fit=fit, rungs=plain)
        if job.mua_inside is None and job.method == "adaptive":  # the paper's edge would fade into a haze
            shapes = [shape.sharpened() for shape in shapes]
        places = list(map(Place.first, scans := self._scans(rungs)))
        for place, bulk in zip(places, bulks, strict=False):
            place.background[:, : bulk.shape[1]] = bulk
        return replace(progress, fit=loop.started(scans, places, shapes, walk))

    def next_round(self, progress: Progress) -> Progress | None:
        """None once the last level's fit is at rest."""
        walk = self.walk(progress.round, progress.level)
        patience = 1 if progress.fit.scan.shape_only else ROUNDS // 4  # nuisances may yet bring it back
        over = progress.spent or (
            progress.rounds >= patience and all(map(self._astray, self.ladders, progress.fit.scans))
        )
        if not over and (better := loop.next_round(progress.fit, walk, grow=self._may_grow(progress))):
            return replace(progress, fit=better, rounds=progress.rounds + 1)
        return (
            self._afresh(progress, walk)
            or self._plainer(progress, walk)
            or self._higher(progress, walk)
            or (self.bridged(progress, walk) if progress.bridges < TRUSTED else None)
        )

    def first_level(self, progress: Progress) -> Progress | None:
        """The same for a fit that need go no higher, and whose field need not be exact."""
        walk = self.walk(progress.round, 0)
        if better := loop.next_round(progress.fit, walk, field=False):
            return replace(progress, fit=better)
        return self._plainer(progress, walk)

    def bridged(self, progress: Progress, walk: Walk) -> Progress | None:
        """With the fine grid's defect estimated anew, if the fit is on a coarser grid."""
        if not (progress.bridges < len(SKELETONS) and self.ladders[0].coarser):
            return None
        fit, rungs = reliable(progress.fit.each(_homed), walk), []
        moved = [any(map(np.any, each.linear.place)) for each in fit.scans]
        if fit.empty and not any(moved):
            return None
        for ladder, rung, each, away in zip(self.ladders, progress.rungs, fit.scans, moved, strict=True):
            fine = ladder.fine(rung, each)
            rungs.append(rung._replace(defect=fine and fine.estimated(each, progress.bridges, moved=away)))
        fit = rested(fit.of(map(on_other_data, fit.scans, self._scans(rungs))), walk)
        return replace(progress, fit=fit, rungs=tuple(rungs), bridges=progress.bridges + 1)

    def _content(self, fit: Fit, level: int = 0) -> bool:
        """The paper's stop: the noise level, with nothing unknown but the shape, from a given start or with a given μa.

        Growing from the data it must also leave no more than a grid would, since a faint piece hardly shows in the
        misfit.
        """
        job, scans = self.job, fit.scans
        if not fit.scan.shape_only or any(each.above_noise or not each.scan.errors.has_sigma for each in scans):
            return False
        if not job.from_data:
            return True
        sharp = all(each.structure < each.model_error for each in scans)
        return sharp and (level > 0 or (job.mua_inside is not None and fit.promise < _AT_REST * fit.count))

    def _may_grow(self, progress: Progress) -> bool:
        """Shapes are found on the first level. Later they grow only to reach the noise level."""
        if not progress.fit.empty and all(map(self._astray, self.ladders, progress.fit.scans)):
            return False
        corrected = progress.bridges >= TRUSTED or not self.ladders[0].coarser
        return not (progress.level or progress.bridges) or (
            corrected and any(e.above_noise for e in progress.fit.scans)
        )

    def _afresh(self, progress: Progress, walk: Walk) -> Progress | None:
        """The shape that grows from nothing, in place of a given start that has less evidence."""
        if progress.restarted is not None or self._content(fit := progress.fit):
            return None
        fresh = replace(fit.at(each.shape.emptied() for each in fit.scans), radius=1.0)
        fresh = rested(fresh, walk)
        for _ in range(ROUNDS):
            if not (better := loop.next_round(fresh, walk, grow=self._may_grow(replace(progress, fit=fresh)))):
                break
            fresh = better
        wins = fresh.score < fit.score - fresh.margin
        return replace(
            progress, fit=fresh if wins else fit.each(current), restarted=wins, rounds=0 if wins else progress.rounds
        )

    def _plainer(self, progress: Progress, walk: Walk) -> Progress | None:
        if not self.job.chooses or progress.fit.scan.shape_only or all(e.scan.referenced for e in progress.fit.scans):
            return None
        rungs = tuple(rung._replace(plain=True, defect=_of_the_pieces(rung.defect)) for rung in progress.rungs)
        if not (fit := loop.plainer(progress.fit, self._scans(rungs), walk)):
            return None
        return replace(progress, fit=fit, rungs=rungs, spreads=tuple(progress.fit.bulk_covariances))

    def _higher(self, progress: Progress, walk: Walk) -> Progress | None:
        """On the next level, with the groups that are left."""
        if progress.level == self._top:
            return None
        rungs = self._rungs(progress.level + 1, plain=progress.rungs[0].plain)
        fit = Fit(tuple(map(_carried, progress.fit.scans, self._scans(rungs))), progress.fit.radius / 4)
        progress = replace(progress, fit=fit, rungs=rungs, rounds=0, restarted=bool(progress.restarted))
        walk = replace(self.walk(progress.round, progress.level), rng=walk.rng)
        return self.bridged(progress, walk) or replace(progress, fit=rested(fit, walk))

    def _rungs(self, level: int, *, plain: bool) -> tuple[Rung, ...]:
        return (Rung(level, plain),) * len(self.ladders)

    def _scans(self, rungs: Sequence[Rung]) -> list[Scan]:
        return [ladder.scan(rung) for ladder, rung in zip(self.ladders, rungs, strict=True)]


def _homed(fit: ScanFit) -> ScanFit:
    """Back at the first guess if that has proved right, since its values on the fine grid are known."""
    away = any(map(np.any, fit.linear.place)) and not any(map(np.any, fit.estimate))
    return relinearized(fit, 0, field=True, near=0) if away else fit


def _of_the_pieces(defect: np.ndarray | None) -> np.ndarray | None:
    return None if defect is None else np.array([0 * defect[0], defect[1]])


def _carried(fit: ScanFit, scan: Scan) -> ScanFit:
    """A thinned probe's shifts are found anew, since it lacks most optodes."""
    place, thinned = fit.estimate, scan.probe.shape != fit.scan.probe.shape
    place = place._replace(shifts=Place.first(scan).shifts) if thinned else place
    elsewhere = not np.array_equal(place.background, fit.linear.place.background)
    basis = fit.models.basis(elsewhere=elsewhere) if scan.medium is fit.scan.medium else {}
    scales = fit.noise.scales if thinned else fit.noise.revived()
    return fit_at(scan, place, fit.shape, scales, fit.noise.variance, basis)
