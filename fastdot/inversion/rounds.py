"""The fit, one round at a time: grow the shape while the evidence rises, let everything pay again, and check.

A round depends only on the `Progress`, the basis and the seed, so a run that is resumed from a checkpoint takes the
same path as an unbroken one.
"""

import logging
from dataclasses import replace

import numpy as np

from fastdot.inversion import relinearize, rivals
from fastdot.inversion.bridge import SKELETONS, TRUSTED
from fastdot.inversion.check import Check
from fastdot.inversion.descent import HASTY, PATIENT, content, descend, reliable, tuned
from fastdot.inversion.fit import NOISE_LEVEL, Fit
from fastdot.inversion.plausibility import faint
from fastdot.inversion.problem import Problem
from fastdot.inversion.progress import Checkpoint, Progress
from fastdot.inversion.relinearize import carried, is_curved

logger = logging.getLogger(__name__)

STEPS, _ROUNDS = 200, 80  # on one level, from one start: several times what any fit that succeeds has taken
CORRECTIONS = 4  # of the reduced model after a failed check
_GAP = 0.4  # of the misfit: a coarse grid's values that are this far from the fine grid's add a tenth to it
REFRAMINGS = 6  # in a row: estimates of the background or of the outliers that still move then go in a circle
_FAR = 0.3  # a relative error: pieces leave a tenth of the values nearer than this to the plain medium's


def all_rounds(problem: Problem, file: Checkpoint | None) -> Progress:
    progress = problem.progress
    while progress.phase not in ("done", "reported"):
        progress = next_round(problem, progress)
        if file:
            file.write(progress, problem.basis_for(progress))
    return progress


def next_round(problem: Problem, progress: Progress) -> Progress:
    problem.progress, rng = progress, np.random.default_rng([problem.job.seed, progress.round])
    progress = _advanced(problem, _started(problem, progress, rng) if progress.phase == "start" else progress, rng)
    return replace(progress, round=progress.round + 1, history=tuple(problem.history), cost=problem.cost())


def spent(problem: Problem, progress: Progress) -> bool:
    """Whether this level has had all its steps."""
    starts, steps = 1 + (progress.restarted is not None), sum(step.level == progress.level for step in problem.history)
    return steps >= STEPS * starts or progress.round >= _ROUNDS * (progress.level + starts)


def _advanced(problem: Problem, progress: Progress, rng: np.random.Generator) -> Progress:
    growing, fit = progress.phase == "grow", problem.fit(progress)
    if progress.phase == "refine" and not progress.bridges and (anew := bridged(problem, progress, fit, rng)):
        return anew
    fit, rested = descend(problem, fit, rng, HASTY if growing else PATIENT)
    logger.debug("round %d, %s: %s", progress.round, progress.phase, fit)
    if spent(problem, progress) or content(problem, fit):
        return _ended(problem, progress, fit, rng)
    astray = bool(problem.implausible(fit))
    fixed = astray or progress.reframed >= REFRAMINGS
    curved, steady = (
        not fixed and is_curved(problem, progress, fit),
        fixed or relinearize.is_steady(progress.known, fit),
    )
    again = replace(progress, reframed=progress.reframed + (curved or (rested and not steady)))
    progress = replace(progress, reframed=0)
    if curved or not (rested and (steady or fit.wary or fit.noise.plain)):
        return carried(problem, again, fit, move=curved and (rested or not growing))
    may_grow = progress.phase != "settle" or np.isfinite(fit.wanting)
    if may_grow and not astray and (grown := rivals.grown(problem, fit, rng)):
        return carried(problem, replace(progress, phase="grow"), grown)
    if growing and steady and not _calls_for_more(problem, progress, fit):
        fit = rivals.leaner(problem, progress, fit, ["uneven"] * bool(faint(fit).any()), rng)
        fit = rivals.pruned(problem, fit, rng)
    if _calls_for_more(problem, progress, fit):
        progress = carried(problem, replace(progress, phase="grow"), _trusted(problem, progress, fit))
        return relinearize.widened(problem, progress)
    if not steady:
        return carried(problem, again, fit)
    progress = replace(progress, phase="settle")
    lean = fit if growing else rivals.leaner(problem, progress, fit, rivals.BACKGROUND, rng)
    if growing or lean is not fit:
        fit = rivals.leanest(problem, progress, lean, rng)
        return carried(problem, progress, fit, move=is_curved(problem, progress, fit) and not astray)
    return _ended(problem, progress, fit, rng)


def _ended(problem: Problem, progress: Progress, fit: Fit, rng: np.random.Generator) -> Progress:
    """What follows a level's fit: a start from the data in place of a given one, the next level, or the check."""
    if progress.restarted is None and not content(problem, fit):
        fresh = rivals.afresh(problem, fit, rng)
        return replace(carried(problem, progress, fresh or fit), phase="grow", restarted=bool(fresh))
    if progress.level + 1 < len(problem.levels):
        return relinearize.on_next_level(carried(problem, progress, fit))
    return _checked(problem, progress, fit, rng)


def _started(problem: Problem, progress: Progress, rng: np.random.Generator) -> Progress:
    """The simplest explanation comes first, unless the data are so far off that no piece could be the cause."""
    job = problem.job
    progress = replace(
        relinearize.started(problem, progress),
        restarted=False if job.from_data or not job.refine else progress.restarted,
    )
    fit = problem.fit(progress)
    if not job.from_data and content(problem, reliable(problem, tuned(fit), rng)):
        return progress
    if job.mua_inside is None and job.method == "adaptive":  # the paper's edge would fade into a haze
        progress = replace(progress, shape=progress.shape.sharpened())
    if "scattering" in job.unknown:
        progress = replace(progress, shape=fit.models.level_set.scattering(fit.models.level_set.place(progress.shape)))
    errors = abs(fit.comparison.errors(fit.point.response.values))[fit.comparison.weights > 0]
    far = fit.wary and (not job.chooses or np.quantile(errors, 0.1) > _FAR)
    return relinearize.widened(problem, progress) if far else progress


def _calls_for_more(problem: Problem, progress: Progress, fit: Fit) -> bool:
    """Without a sigma, what a wrong bulk leaves can pass for noise, and a faint piece could be uneven tissue."""
    if not fit.wary:
        return False
    waiting = problem.waiting(progress.known)
    calibrated = fit.noise.plain and problem.job.problem.reference is None  # uneven tissue would have moved the gains
    untried = ("bulk" in waiting and not fit.frame.errors.has_sigma) or (
        "uneven" in waiting and not calibrated and any(faint(fit))
    )
    if (untried and not progress.level) or not problem.job.chooses or problem.implausible(fit):
        return True
    if fit.above_noise:  # a field would only chase the model's own error
        return not (fit.close and waiting == {"uneven"})
    return not (fit.close or fit.only_noise)


def _trusted(problem: Problem, progress: Progress, fit: Fit) -> Fit:
    """What is kept of a shape when more unknowns come in. Any piece could be standing in for the bulk or the gains."""
    if not problem.job.from_data:
        return fit
    if problem.implausible(fit):
        return fit.at(fit.shape.emptied())
    if problem.waiting(progress.known) != {"uneven"}:
        return fit if fit.close else fit.at(fit.shape.emptied())
    # Tissue is expected to be uneven, but a change from a reference to be local.
    if faint(fit).any() and not (fit.only_noise and problem.job.problem.reference):
        return rivals.sifted(tuned(fit.at(fit.shape.without(faint(fit)))))
    return fit if fit.close else rivals.sifted(fit)


def bridged(problem: Problem, progress: Progress, fit: Fit, rng: np.random.Generator) -> Progress | None:
    """With the fine grid's defect estimated anew, if the fit is on a coarser grid."""
    changed = fit.point.change.sites.size or progress.known.background.any()
    if not (changed and progress.bridges < len(SKELETONS) and (fine := problem.fine(progress))):
        return None
    fit = reliable(problem, tuned(fit, 1), rng)
    defect = fine.estimated(fit, progress.bridges, moved=bool(progress.known.background.any()))
    fit.models.kept, known = fit.point, replace(progress.known, scales=fit.noise.scales, defect=defect)
    return replace(progress, shape=fit.shape, estimates=known, phase="refine", bridges=progress.bridges + 1)


def _checked(problem: Problem, progress: Progress, fit: Fit, rng: np.random.Generator) -> Progress:
    """With the full model's misfit. Where only the model in use reached the noise level, that is corrected."""
    if progress.bridges < TRUSTED and (anew := bridged(problem, progress, fit, rng)):
        return anew
    gap = _GAP if progress.bridges < len(SKELETONS) else np.inf
    check, reduced = problem.check(progress, fit, rng, gap), fit.models.reduced
    for _ in range(CORRECTIONS * problem.job.refine):
        missed = check.belies(fit)
        if (missed or check.gap > _GAP * check.misfit) and (anew := bridged(problem, progress, fit, rng)):
            return anew
        if not (missed and reduced and check.gap and reduced.extend(fit.point.change, rng)):
            break
        fit = descend(problem, fit.anew(), rng, 0.0)[0]
        if fit.misfit > NOISE_LEVEL and not spent(problem, progress):
            return replace(carried(problem, progress, fit), phase="grow")
        check = problem.check(progress, fit, rng)
    return finished(progress, fit, check)


def finished(progress: Progress, fit: Fit, check: Check) -> Progress:
    fit.models.kept, known = fit.point, replace(progress.known, scales=fit.noise.scales)
    return replace(progress, shape=fit.shape, estimates=known, phase="done", check=tuple(check))
