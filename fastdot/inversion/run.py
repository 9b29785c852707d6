"""An inversion from checked jobs to results, at one wavelength or several: search, check, report."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fastdot import storage
from fastdot.errors import InputError
from fastdot.forward.validity import validity_doubts
from fastdot.inversion import checkpoint
from fastdot.inversion.baseline import on_baseline
from fastdot.inversion.job import Job
from fastdot.inversion.meter import Host, Ledger
from fastdot.inversion.report import diagnose
from fastdot.inversion.report.check import FIRST_DRAWS, Check, final_check
from fastdot.inversion.report.conclude import Finished, results_of
from fastdot.inversion.report.plausibility import implausible
from fastdot.inversion.result import Result
from fastdot.inversion.scale.bridge import SKELETONS, planned
from fastdot.inversion.scale.climb import Climb, Progress
from fastdot.inversion.scale.ladder import Ladder
from fastdot.inversion.search.choice import rested
from fastdot.inversion.search.descent import Walk, current
from fastdot.inversion.search.fit import ScanFit
from fastdot.inversion.search.moves import held, relinearized
from fastdot.solvers.threads import serial_blas

_CORRECTIONS = 4  # of the models, after checks that failed
_GAP = 0.4  # of the misfit: a coarse grid's values that are this far from the fine grid's add a tenth to it
_CURVED = 0.03  # of the cost: what the background's second order may add when the model moves to its estimate

# The results by wavelength, and for each piece the mean and the covariance of its ln μa at those.
Inverted = tuple[dict[Any, Result], list[tuple[np.ndarray, np.ndarray]]]


def inverted(jobs: Mapping[Any, Job], paths: Mapping[Any, storage.PathLike | None], host: Host) -> Inverted:
    """Jobs and their checkpoints are by wavelength, or under None. If light strays from the box that was fitted, the
    fit is done again on the whole grid."""
    ledgers, files = {nm: Ledger(host) for nm in jobs}, []
    for nm, job in jobs.items():
        with at_wavelength(nm):
            files += [] if (path := paths[nm]) is None else [checkpoint.Checkpoint(path, job)]
    with serial_blas():
        found = _fitted(jobs, ledgers, files)
        if any(job.view.leaks(found[0][nm]) for nm, job in jobs.items()):
            return _fitted({nm: job.widened() for nm, job in jobs.items()}, ledgers, [])
    return found


@contextmanager
def at_wavelength(nm: float | None) -> Iterator[None]:
    """Say which wavelength an error is about."""
    try:
        yield
    except InputError as error:
        if nm is None:
            raise
        raise InputError(f"at {nm:g} nm: {error}") from error


def _fitted(jobs: Mapping[Any, Job], ledgers: Mapping[Any, Ledger], files: Sequence[checkpoint.Checkpoint]) -> Inverted:
    stored, prepared = [file.read() for file in files], []
    for nm, job in jobs.items():
        with at_wavelength(nm):
            ladder = Ladder(job, ledgers[nm])
            _plan(ladder, resumed=any(stored))
            doubts, cautions = _doubts(ladder)
            for caution in cautions:
                warnings.warn(caution if nm is None else f"at {nm:g} nm: {caution}", stacklevel=4)
            prepared.append((*on_baseline(ladder), doubts))
    ladders, baselines, all_doubts = zip(*prepared, strict=True)
    climb = Climb(ladders, implausible)
    if not (progress := checkpoint.resumed(climb, stored)):
        progress = replace(climb.started([job.start_shape() for job in jobs.values()]), round=1)
        checkpoint.write(files, ladders, progress)
    reported = progress.done
    while True:
        if progress.done or not (further := climb.next_round(progress)):
            walk = climb.walk(progress.round + 1, progress.level)
            fits, checks = _checked(climb, progress, walk)
            if progress.done or not (further := _corrected(climb, progress, fits, checks, walk)):
                break
        progress = replace(further, round=progress.round + 1)
        checkpoint.write(files, ladders, progress)
    each = zip(ladders, baselines, all_doubts, progress.rungs, fits, checks, strict=True)
    results, logs = results_of([Finished(*one) for one in each], progress)
    if reported:
        results = [
            replace(result, cost=checkpoint.cost(fields)) for result, fields in zip(results, stored, strict=True)
        ]
    else:
        checkpoint.write(files, ladders, replace(progress, done=True), [result.cost for result in results])
    return dict(zip(jobs, results, strict=True)), logs


def _plan(ladder: Ladder, *, resumed: bool) -> None:
    job, meter = ladder.job, ladder.ledger.host.meter
    medium, probe = job.problem.medium, job.problem.data.probe
    if meter and not resumed and (ladder.coarser or not job.bridged):
        meter.plan(medium.grid.size, planned(medium, probe, 0, FIRST_DRAWS) if ladder.coarser else job.first_columns)


def _doubts(ladder: Ladder) -> tuple[list[str], list[str]]:
    """The mistakes that the data seem to hold; and those, or else what diffusion cannot describe, to warn of."""
    level, probe = ladder.levels[0], ladder.job.problem.data.probe
    doubts = diagnose.geometry_doubts(ladder.job.view.whole, probe)
    doubts = doubts or diagnose.doubts(level.medium, level.data, level.reference, ladder.plain(0, level.medium))
    return doubts, doubts or validity_doubts(ladder.operator, probe)


def _checked(climb: Climb, progress: Progress, walk: Walk) -> tuple[list[ScanFit], list[Check]]:
    """The fits at their backgrounds' estimates, and their misfits by the full model on the fine grid."""
    fits, checks = [held(each, walk.rng, progress.fit.resolution) for each in progress.fit.scans], []
    gap = _GAP if progress.bridges < len(SKELETONS) and progress.corrections < _CORRECTIONS else np.inf
    for ladder, rung, fit in zip(climb.ladders, progress.rungs, fits, strict=True):
        changed = fit.point.change.sites.size or any(map(np.any, fit.linear.place))
        fine = ladder.fine(rung, fit) if changed else None
        checks.append(final_check(fit, walk.rng, fine and fine.solver(fit), gap if fine else np.inf))
    return fits, checks


def _corrected(
    climb: Climb, progress: Progress, fits: list[ScanFit], checks: list[Check], walk: Walk
) -> Progress | None:
    """The fit on a better model, if the check shows the error of one: of the linearization, the grid or the basis."""
    if progress.corrections >= _CORRECTIONS or not climb.job.refine:
        return None
    fit, progress = progress.fit, replace(progress, corrections=progress.corrections + 1)
    curved = [
        new.split.cost > (1 + _CURVED) * old.split.cost + fit.margin for new, old in zip(fits, fit.scans, strict=True)
    ]
    if any(curved) and not all(map(implausible, climb.ladders, fits)):
        scans = (
            relinearized(e, e.noise.moves, field=True, near=0) if far else e
            for e, far in zip(fit.scans, curved, strict=True)
        )
        return replace(progress, fit=rested(fit.of(scans), walk))
    missed = [check.belies(each) for check, each in zip(checks, fits, strict=True)]
    wide = any(check.gap > _GAP * check.misfit for check in checks)
    if (any(missed) or wide) and (anew := climb.bridged(progress, walk)):
        return anew
    models = [(each.models.reduced, each.point.change) for each, miss in zip(fit.scans, missed, strict=True) if miss]
    if sum(reduced.extend(change, walk.rng) for reduced, change in models if reduced and change.sites.size):
        return replace(progress, fit=rested(fit.each(current), walk))
    return None
