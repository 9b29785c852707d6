"""From each wavelength's own fit to one shape for all: the best of their shapes, grown, pruned and checked."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fastdot.inversion import relinearize
from fastdot.inversion.descent import HASTY, PATIENT, bout, reliable, tuned
from fastdot.inversion.fit import Fit
from fastdot.inversion.noise import KINDS, fitted_kinds
from fastdot.inversion.plausibility import faint
from fastdot.inversion.problem import Problem
from fastdot.inversion.progress import Progress
from fastdot.inversion.rivals import BOUTS, contest, without
from fastdot.inversion.rounds import CORRECTIONS, REFRAMINGS, bridged, finished
from fastdot.inversion.spectral import rivals
from fastdot.inversion.spectral.joint import Joint

logger = logging.getLogger(__name__)

_ROUNDS = 12  # of growth: several times what a fit takes that starts from the wavelengths' own


def shared(problems: Sequence[Problem], states: Sequence[Progress]) -> list[Progress]:
    """The finished progress of each problem with the shape that all share, from that which each reached alone."""
    job = problems[0].job
    rng = np.random.default_rng([job.seed, len(problems)])
    needed = [kind for state in states for kind in fitted_kinds(state.known.scales)]
    kinds = {kind for kind in needed if 2 * needed.count(kind) >= len(states)}
    if any(problem.job.problem.reference for problem in problems):  # drifts say nothing of a scan with no reference
        kinds.discard("gains")
    states = [_with(kinds, problem, state) for problem, state in zip(problems, states, strict=True)]
    alone = _fits(problems, states)
    joint = _tuned(Joint.of(alone).at(rivals.adopted(problems, alone, alone[0].shape.emptied(), False)))
    for rival in rivals.own_shapes(problems, alone):
        joint = _winner(problems, joint, [rival], rng) or joint
    for _ in range(_ROUNDS):
        states, joint = _settled(problems, states, joint, rng)
        if better := _winner(problems, joint, _richer(problems, joint), rng):
            joint = better
        elif short := _short(problems, states, joint):
            fits = list(joint.fits)
            for k in short:
                states[k] = relinearize.widened(problems[k], _carried(problems[k], states[k], fits[k]))
                fits[k] = tuned(problems[k].fit(states[k]))
            joint = Joint.of(fits)
        else:
            break
    if (pruned := _pruned(problems, joint, rng)) is not joint:
        states, joint = _settled(problems, states, pruned, rng)
    return _checked(problems, states, joint, rng)


def _with(kinds: set[str], problem: Problem, state: Progress) -> Progress:
    """With the kinds of nuisance that half of the wavelengths needed. Else pieces stand in for them at the rest."""
    state = replace(state, phase="settle", restarted=False)
    while kinds & problem.waiting(state.known):
        state = relinearize.widened(problem, state)
    return state


def _fits(problems: Sequence[Problem], states: Sequence[Progress]) -> list[Fit]:
    for problem, state in zip(problems, states, strict=True):
        problem.progress = state
    return [tuned(problem.fit(state)) for problem, state in zip(problems, states, strict=True)]


def _settled(
    problems: Sequence[Problem], states: Sequence[Progress], joint: Joint, rng: np.random.Generator
) -> tuple[list[Progress], Joint]:
    """At rest, in frames that suit it."""
    for _ in range(REFRAMINGS):
        states = [_carried(*one) for one in zip(problems, states, joint.fits, strict=True)]
        joint, rested = _descend(problems, Joint.of(_fits(problems, states)), rng, PATIENT)
        logger.debug("jointly: %s", joint)
        if rested and all(_suits(*one) for one in zip(problems, states, joint.fits, strict=True)):
            break
    return list(states), joint


def _suits(problem: Problem, state: Progress, fit: Fit) -> bool:
    """A fit that no tissue could be is not followed further."""
    if problem.implausible(fit):
        return True
    return relinearize.is_steady(state.known, fit) and not relinearize.is_curved(problem, state, fit)


def _short(problems: Sequence[Problem], states: Sequence[Progress], joint: Joint) -> list[int]:
    """The wavelengths that miss the noise level, or that no tissue could be, while a kind of nuisance is left."""
    each = enumerate(zip(problems, states, joint.fits, strict=True))
    return [
        index
        for index, (problem, state, fit) in each
        if problem.waiting(state.known) and (fit.above_noise or problem.implausible(fit))
    ]


def _carried(problem: Problem, state: Progress, fit: Fit) -> Progress:
    move = relinearize.is_curved(problem, state, fit) and not problem.implausible(fit)
    return replace(relinearize.carried(problem, state, fit, move=move), round=state.round + 1)


def _tuned(joint: Joint) -> Joint:
    return Joint.of(map(tuned, joint.fits))


def _descend(problems: Sequence[Problem], joint: Joint, rng: np.random.Generator, haste: float) -> tuple[Joint, bool]:
    """One bout, and whether it came to rest."""
    fits = []
    for problem, fit in zip(problems, joint.fits, strict=True):
        sure = reliable(problem, tuned(fit, 1), rng)  # building the paper's basis takes steps of its own
        fits.append(sure if sure.shape is fit.shape else sure.at(fit.shape))

    def record(joint: Joint) -> None:
        for problem, fit in zip(problems, joint.fits, strict=True):
            problem.record(fit)

    return bout(_tuned(Joint.of(fits).within(1.0)), haste, _tuned, record)


def _winner(
    problems: Sequence[Problem], joint: Joint, offers: Iterable[rivals.Rival], rng: np.random.Generator
) -> Joint | None:
    """The first rival that has more evidence. It goes on to its rest, since the next one is measured against it."""

    def lead(rival: Joint, claim: bool) -> float:
        worse = rival.layout.size <= joint.layout.size and _failing(problems, rival) > _failing(problems, joint)
        return -np.inf if worse else rival.lead(joint, claim=claim)

    fitted = ((joint.at(shapes), claim) for shapes, claim in offers)
    found, rested = contest(joint, fitted, lambda rival: _descend(problems, rival, rng, HASTY), lead), False
    for _ in range(BOUTS - 1):
        if found and not rested:
            found, rested = _descend(problems, found, rng, HASTY)
    return found


def _failing(problems: Sequence[Problem], joint: Joint) -> int:
    """To be simpler, a rival may not give up the noise level, or a tissue that could be, at any wavelength."""
    return sum(
        fit.above_noise + bool(problem.implausible(fit)) for problem, fit in zip(problems, joint.fits, strict=True)
    )


def _richer(problems: Sequence[Problem], joint: Joint) -> Iterable[rivals.Rival]:
    job = problems[0].job
    if "shape" in job.unknown:
        yield from rivals.richer(problems, joint)
    if "scattering" in job.unknown and joint.shape.musp is None and (len(joint.shape.mua) or not job.chooses):
        yield rivals.other_scattering(joint)


def _pruned(problems: Sequence[Problem], joint: Joint, rng: np.random.Generator) -> Joint:
    """Each part must pay again, and each kind of unknown that the user left open: beside a faint piece, those first."""
    chooses = problems[0].job.chooses
    plausible = not any(problem.implausible(fit) for problem, fit in zip(problems, joint.fits, strict=True))
    if chooses and plausible and np.all([faint(fit) for fit in joint.fits], axis=0).any():
        joint = _leaner(joint)
    while better := _winner(problems, joint, rivals.simpler(joint), rng):
        joint = better
    if not chooses:
        return joint
    if joint.shape.musp is not None and len(joint.shape.mua):
        joint = _winner(problems, joint, [rivals.other_scattering(joint)], rng) or joint
    joint = _leaner(joint)
    fits = joint.fits
    follows = joint.shape.musp is None and bool(len(joint.shape.mua)) and not all(fit.is_papers for fit in fits)
    return joint if follows == joint.shape.follows else joint.at(replace(fit.shape, follows=follows) for fit in fits)


def _leaner(joint: Joint) -> Joint:
    """Without the kinds of nuisance that do not pay, summed over the wavelengths."""
    for kind in KINDS:
        fewer = [_without(fit, kind) for fit in joint.fits]
        both = [(lesser, fit) for lesser, fit in zip(fewer, joint.fits, strict=True) if lesser is not fit]
        if sum(lesser.lead(fit, claim=kind == "uneven") for lesser, fit in both) > 0:
            joint = Joint.of(fewer)
    return joint


def _without(fit: Fit, kind: str) -> Fit:
    """The fit without a kind of nuisance, unless it then misses the noise level."""
    fewer = (tuned(rival.fit) for rival in without(fit, kind))
    return next((lesser for lesser in fewer if not lesser.above_noise), fit)


def _checked(
    problems: Sequence[Problem], states: Sequence[Progress], joint: Joint, rng: np.random.Generator
) -> list[Progress]:
    """With the full models' misfits. Where only the model in use reached the noise level, that is corrected."""
    states = [replace(state, bridges=0) for state in states]
    states, joint = _rebridged(problems, states, joint, rng)
    for left in range(CORRECTIONS * problems[0].job.refine, -1, -1):
        checks = [
            problem.check(state, fit, rng) for problem, state, fit in zip(problems, states, joint.fits, strict=True)
        ]
        missed = [
            fit for fit, check in zip(joint.fits, checks, strict=True) if left and check.gap and check.belies(fit)
        ]
        if not missed:
            break
        for fit in missed:
            if fit.models.reduced:
                fit.models.reduced.extend(fit.point.change, rng)
        joint = _descend(problems, joint.at(fit.shape for fit in joint.fits), rng, 0.0)[0]
        states, joint = _rebridged(problems, states, joint, rng)
    each = zip(problems, states, joint.fits, checks, strict=True)
    return [replace(finished(state, fit, check), history=tuple(one.history)) for one, state, fit, check in each]


def _rebridged(
    problems: Sequence[Problem], states: Sequence[Progress], joint: Joint, rng: np.random.Generator
) -> tuple[list[Progress], Joint]:
    """With the fine grid's defects estimated anew for the shared shape, if the fits are on a coarser grid."""
    each = zip(problems, states, joint.fits, strict=True)
    anew = [bridged(problem, state, fit, rng) for problem, state, fit in each]
    if not any(anew):
        return list(states), joint
    states = [
        replace(new, phase="settle") if new else relinearize.carried(problem, state, fit)
        for new, problem, state, fit in zip(anew, problems, states, joint.fits, strict=True)
    ]
    return states, _descend(problems, Joint.of(_fits(problems, states)), rng, PATIENT)[0]
