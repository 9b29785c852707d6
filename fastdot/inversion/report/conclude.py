"""Turning a finished fit into results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastdot.forward import shifts
from fastdot.forward.model import FullModel
from fastdot.inversion.baseline import Baseline
from fastdot.inversion.comparison import quotient
from fastdot.inversion.report import diagnose, verdict
from fastdot.inversion.report.check import Check
from fastdot.inversion.report.plausibility import implausible
from fastdot.inversion.report.posterior import Part, Posterior, bulk_intervals, logs_of, posteriors, smallest_seen
from fastdot.inversion.result import Result
from fastdot.inversion.scale.climb import Progress
from fastdot.inversion.scale.ladder import Ladder, Rung
from fastdot.inversion.search.fit import ScanFit
from fastdot.inversion.search.groups import kinds_in
from fastdot.inversion.search.scan import UNKNOWNS
from fastdot.problem import Measurements, Probe


class Finished(NamedTuple):
    """One wavelength. The model of the `held` fit is at the background's estimate, and the `check` is of that."""

    ladder: Ladder
    baseline: Baseline
    doubts: list[str]
    rung: Rung
    held: ScanFit
    check: Check


def results_of(
    each: Sequence[Finished], progress: Progress
) -> tuple[list[Result], list[tuple[np.ndarray, np.ndarray]]]:
    """The results, and for each piece the mean and the covariance of its ln μa in all of them."""
    marginals, slots, covariance = posteriors(progress.fit, [one.baseline.covariance for one in each])
    spreads = progress.spreads or progress.fit.bulk_covariances
    both = [_result(*one, progress) for one in zip(each, progress.fit.scans, marginals, spreads, strict=True)]
    results, parts = zip(*both, strict=True)
    return list(results), [logs_of(piece, slots, covariance) for piece in zip(*parts, strict=True)]


def _result(
    finished: Finished, free: ScanFit, posterior: Posterior, spread: np.ndarray, progress: Progress
) -> tuple[Result, list[Part]]:
    """`free` is the fit whose background may still move, and `spread` the covariance of its bulks."""
    ladder, baseline, doubts, rung, fit, check = finished
    job, shape, known, data = ladder.job, fit.shape, fit.scan.errors, ladder.job.problem.data
    level_set, placed, full, factors = fit.point.level_set, fit.point.placed, fit.models.full, np.ones(())
    if fine := ladder.fine(rung, fit):
        level_set, placed, full, factors = fine.level_set, fine.level_set.place(shape), fine.full, fine.factors
    tissue, inclusion, posterior = level_set.tissue(placed), level_set.inclusion(placed), posterior.on(level_set)
    parts = posterior.parts(tissue, inclusion)
    mua_inside = job.mua_inside
    if mua_inside is None and len(shape.mua):
        mua_inside = parts[0].core if parts else float(shape.mua[0])
    probe = shifts.shifted(ladder.operator, data.probe, fit.estimate.shifts)
    moved = not _same_places(probe, baseline.given)
    if not _same_places(fit.models.probe, baseline.given):  # the data and the fit are told for the given places
        given = FullModel(full.system, baseline.given, accuracy=full.accuracy).solve(level_set.change(placed))[0]
        factors = quotient(given, fit.point.response.values)
    background = baseline.background + fit.linear.place.background
    steady = not data.probe.frequencies_mhz.any()
    outcome = verdict.Outcome(
        job,
        fit,
        check,
        _fitted(finished, free, moved=moved),
        bulk_intervals(level_set.medium, ladder.modes, spread + baseline.covariance, steady and "gains" in job.unknown),
        ladder.modes.unevenness(background),
        ladder.modes.layering(background),
        (baseline.given, probe),
        ladder.plain(len(ladder.levels) - 1, fit.scan.medium)
        if any(map(np.any, fit.linear.place))
        else fit.point.plain,
        baseline.doubted,
        progress.spent,
        implausible(ladder, fit),
        bool(doubts) and _still_doubted(ladder, fit),
    )
    failure, dead = verdict.failure(outcome), ~np.isnan(data.values) & ~known.used
    smallest = smallest_seen(free) if "shape" in job.unknown and not fit.point.change.sites.size else None
    sentences = [
        failure or verdict.finding(outcome, bool(parts), smallest),
        *["The given start led to a poor fit, so this one started over from the data."] * bool(progress.restarted),
        *(f"Note that {each}" for each in (doubts if failure else diagnose.geometry_doubts(job.problem.medium, probe))),
        *verdict.account(outcome, int(dead.sum())),
    ]
    calibrated = np.where(known.used, fit.comparison.target * factors, np.nan)
    fitted_mua = (mua_inside or 2 * level_set.typical[0]) if job.mua_inside is None else None
    result = Result(
        success=not failure,
        message=" ".join(sentences),
        misfit=check.misfit,
        misfit_uncertainty=check.uncertainty,
        mua_inside=mua_inside,
        method=job.method,
        cost=ladder.ledger.cost(free.models.order),
        grid=level_set.grid,
        mua=np.array(tissue.mua),
        inclusion=inclusion,
        tissue=tissue.inside,
        parameters=level_set.scaled(shape, 1).vector(fitted_mua),
        history=tuple(ladder.ledger.history),
        data=Measurements(
            baseline.given, calibrated, abs(calibrated) * np.sqrt(known.given) if known.has_sigma else None
        ),
        fitted=fit.point.response.values * factors,
        ignored=dead | fit.noise.outlying | fit.noise.dark,
        musp=np.array(tissue.musp),
        medium=tissue,
        unknown=outcome.unknown,
        probability=posterior.probability(),
        found=tuple(part.piece for part in parts),
        bulk=outcome.bulk,
        restarted=bool(progress.restarted),
        shifted=probe if moved else None,
    )
    result = job.view.widened(result, lambda whole: ladder.modes.applied(whole, background))
    return replace(result, cost=ladder.ledger.cost(free.models.order)), parts


def _same_places(probe: Probe, other: Probe) -> bool:
    return np.array_equal(probe.sources, other.sources) and np.array_equal(probe.detectors, other.detectors)


def _fitted(finished: Finished, fit: ScanFit, *, moved: bool) -> tuple[str, ...]:
    """What was asked for or, if the data chose, what they called for."""
    job, before = finished.ladder.job, finished.baseline.background
    kinds = kinds_in(fit.noise.scales) | set(job.unknown if not job.chooses else ["shape"])
    shown = {
        "scattering": fit.shape.musp is not None and len(fit.shape.mua),
        "bulk": before.any(),
        "uneven": before[:, finished.ladder.modes.bulks :].any(),
        "positions": moved,
    }
    return tuple(name for name in UNKNOWNS if name in kinds or shown.get(name))


def _still_doubted(ladder: Ladder, fit: ScanFit) -> bool:
    """Whether a doubt about units had to be met by another background, or one about the data holds against the fit."""
    level = ladder.job.problem
    if diagnose.geometry_doubts(level.medium, level.data.probe):
        return bool(fit.linear.place.background.any())
    values = fit.point.response.values
    if fit.linear.place.shifts.any():  # or shifts would make up for swapped optodes
        values = FullModel(fit.models.full.system, fit.scan.probe).solve(fit.point.change)[0]
    return bool(diagnose.doubts(level.medium, level.data, level.reference, values))
