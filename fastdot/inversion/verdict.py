"""Turning a finished fit into a result: did it succeed, and what should the user be told."""

import numpy as np

from fastdot.inversion import statistics
from fastdot.inversion.result import Result
from fastdot.inversion.rounds import NOISE_LEVEL, Rounds
from fastdot.inversion.stage import FILLED
from fastdot.problem import Measurements

_HOPELESS = 0.3  # without sigma: an RMS relative error that no working instrument and model leave
_SYSTEMATIC = 0.05  # without sigma or reference: a relative error that only noise may exceed
_NEGLIGIBLE = 1e-3  # a relative error that needs no explanation
_MOST = 0.6  # of how the data differ from the background: an inclusion that explains less is doubtful
_BACKGROUND = "Check the background's mua and musp (fit_background estimates them)"


def result_of(rounds: Rounds, doubts: list[str]) -> Result:
    state, stage, job = rounds.state, rounds.stage, rounds.job
    assert state.check is not None and state.wild is not None
    point, data = stage.point, job.problem.data
    misfit, uncertainty, gap = state.check
    mua, inclusion = stage.level_set.images(point.shape)
    values = point.response.values if point.shape.voxels.size else stage.background
    failure, wild = _failure(rounds, misfit, gap, inclusion), state.wild
    dead = ~np.isnan(data.values) & (stage.everything.weights == 0)
    sentences = [failure or _finding(rounds, misfit, inclusion), *_set_aside(int(dead.sum()), int(wild.sum())), *doubts]
    if state.restarted and not job.from_data:
        sentences.insert(1, "The given start led to a poor fit, so this one started over from the data.")
    calibrated = np.where(stage.everything.weights > 0, stage.comparison.calibrated(values), np.nan)
    weights = np.where(stage.everything.weights > 0, stage.everything.weights, np.nan)
    sigma = (abs(calibrated) if stage.everything.ratio else 1) / weights if job.has_sigma else None
    return Result(
        success=not failure,
        message=" ".join(sentences),
        misfit=misfit,
        misfit_uncertainty=uncertainty,
        mua_inside=point.shape.mua_inside if point.shape.voxels.size else job.mua_inside,
        method=job.method,
        cost=state.cost,
        grid=stage.level_set.grid,
        mua=mua,
        inclusion=inclusion,
        tissue=stage.level_set.inside,
        parameters=point.x,
        history=tuple(state.history),
        data=Measurements(data.probe, calibrated, sigma),
        fitted=values,
        ignored=dead | wild,
    )


def _size(rounds: Rounds, misfit: float) -> str:
    return f"{misfit:.3g} times the noise" if rounds.job.has_sigma else f"{100 * misfit:.3g}% (RMS)"


def _only_noise(rounds: Rounds) -> bool:
    return statistics.looks_like_noise(rounds.stage.point.residuals, rounds.stage.level.data.probe)


def _finding(rounds: Rounds, misfit: float, inclusion: np.ndarray) -> str:
    size, stage = _size(rounds, misfit), rounds.stage
    if not stage.point.shape.voxels.size:
        found = f"Nothing was found: no inclusion explains the data better than the background. The misfit is {size}."
        if rounds.job.has_sigma or misfit < _NEGLIGIBLE or _only_noise(rounds):
            return found
        fit_it = ", and try mua_inside=None" * (rounds.job.mua_inside is not None)
        return f"{found} That is not noise, though. {_BACKGROUND}{fit_it}."
    if not inclusion.any():
        return (
            f"Nothing was found that fills half a voxel, though a faint change fits the data to {size}. "
            "Try a finer grid, or a mua_inside nearer to the background's."
        )
    if rounds.job.has_sigma:
        return f"The fit reached the noise level: the misfit is {size}."
    explained = 1 - stage.point.cost / stage.empty_cost()
    if explained < _MOST and not _only_noise(rounds):
        return (
            f"The fit converged, at a misfit of {size}. But the inclusion explains only {explained:.0%} of how the "
            f"data differ from the background, and the rest is not noise, so do not trust the image. {_BACKGROUND}."
        )
    return f"The fit converged: the misfit is {size}."


def _failure(rounds: Rounds, misfit: float, gap: float, inclusion: np.ndarray) -> str | None:
    job, stage, ending = rounds.job, rounds.stage, rounds.state.ending
    size = _size(rounds, misfit)
    calibration = ", and that the data are calibrated: if not, give a reference" * (job.problem.reference is None)
    filled = ending == "filled" or inclusion.sum() > FILLED * stage.level_set.inside.sum()
    if job.has_sigma and misfit <= NOISE_LEVEL and not filled:
        return None
    if gap > 0.5 * misfit > 1e-4:
        return (
            f"The fit stalled on a reduced model that is too coarse: it gives a misfit of "
            f"{_size(rounds, stage.point.misfit)}, but the full model gives {size}. "
            + ('Try method="full".' if job.refine else "Use refine=True, or more samples and directions.")
        )
    if filled:
        return (
            f"The model cannot explain the data with an inclusion: it took over most of what the probe sees, at a "
            f"misfit of {size}. {_BACKGROUND}{calibration}."
        )
    systematic = job.problem.reference is None and misfit > _SYSTEMATIC and not _only_noise(rounds)
    if not job.has_sigma and ending != "steps" and misfit < _HOPELESS and not systematic:
        return None
    if job.has_sigma and _only_noise(rounds):
        return (
            f"The model cannot explain the data to within sigma: the misfit stays at {size}. What is left looks "
            f"like noise, so sigma may be about {misfit:.2g} times too small. Correct it, or leave it out."
        )
    recent = [step.misfit for step in rounds.state.history[-20:] if step.level == rounds.state.level]
    if ending == "steps" and recent and recent[-1] < 0.9 * recent[0]:
        return (
            f"The fit ran out of steps at a misfit of {size}, which was still falling. "
            f"Go on with start=result.parameters. {_BACKGROUND} too."
        )
    if job.has_sigma and misfit < 2 and inclusion.any():
        return (
            f"The fit stalled at a misfit of {size}. Sigma may leave out the model's own error; "
            f"or try a finer grid, another start, or a fitted mua_inside. {_BACKGROUND} too."
        )
    return (
        f"The model cannot explain the data: the misfit stays at {size}. {_BACKGROUND}, mua_inside, "
        f"{'sigma, ' * job.has_sigma}the optodes' positions and the frequency{calibration}."
    )


def _set_aside(dead: int, wild: int) -> list[str]:
    kinds = [f"{count} {kind}" for count, kind in ((dead, "dead or unreferenced"), (wild, "wild")) if count]
    return [f"Values left out of the fit and the misfit: {' and '.join(kinds)}."] if kinds else []
