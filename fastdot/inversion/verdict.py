"""Whether a finished fit succeeded, and what the user should be told."""

from dataclasses import dataclass

import numpy as np

from fastdot.inversion.check import Check
from fastdot.inversion.comparison import squared_norm
from fastdot.inversion.fit import NEAR, NOISE_LEVEL, Fit
from fastdot.inversion.job import Job
from fastdot.inversion.plausibility import faint

# Without a sigma: an RMS relative error that no working instrument and model leave, and one that needs no explanation.
_HOPELESS, _NEGLIGIBLE = 0.3, 1e-3
_SYSTEMATIC = 0.05  # and one that, with no reference, only noise may exceed
# Of how the data differ from the plain medium. With a given mua_inside it is less: a piece of the wrong sign, in the
# wrong place, can explain two thirds.
_UNEXPLAINED = {False: 0.4, True: 0.2}
_HAZY = 0.1  # of the tissue


@dataclass(frozen=True)
class Outcome:
    """`fit` holds the background at its estimate, which the given one was scaled to by `bulk` and by `unevenness`."""

    job: Job
    fit: Fit
    check: Check
    unknown: tuple[str, ...]
    bulk: dict[int, np.ndarray]
    unevenness: np.ndarray
    plain_cost: float
    spent: bool
    implausible: str | None
    doubted: bool

    def size(self, misfit: float) -> str:
        return f"{misfit:.3g} times the noise" if self.job.problem.has_sigma else f"{100 * misfit:.3g}% (RMS)"


def failure(outcome: Outcome) -> str | None:
    job, fit, (misfit, _, gap) = outcome.job, outcome.fit, outcome.check
    size, has_sigma, advice = outcome.size(misfit), job.problem.has_sigma, _advice(job)
    if outcome.implausible:
        return f"No tissue explains the data: at a misfit of {size}, {outcome.implausible}. {advice}"
    if outcome.doubted:
        return f"The fit has a misfit of {size}, but the data seem to hold a mistake."
    if has_sigma and misfit <= NOISE_LEVEL:
        return None
    if outcome.spent:
        return f"The fit ran out of steps at a misfit of {size}. Go on with start=result.parameters. {advice}"
    if gap > 0.5 * misfit > 1e-4:
        return (
            f"The fit stalled on a reduced model that is too coarse: it gives a misfit of "
            f"{outcome.size(fit.misfit)}, but the full model gives {size}. "
            + ('Try method="full".' if job.refine else "Use refine=True, or more samples and directions.")
        )
    if has_sigma and fit.only_noise:
        return (
            f"The model cannot explain the data to within sigma: the misfit stays at {size}. What is left looks "
            f"like noise, so sigma may be about {misfit:.2g} times too small, or lack a floor. "
            "Correct it, or leave it out."
        )
    if has_sigma and misfit < NEAR:
        cause = "Sigma may leave out the model's own error, or the grid be too coarse."
        return f"The fit stalled at a misfit of {size}. {cause} {advice}"
    if has_sigma or misfit > _HOPELESS:
        return f"The model cannot explain the data: the misfit stays at {size}. {advice}"
    hazy = fit.point.placed.shares[faint(fit)].sum() / np.count_nonzero(fit.models.level_set.inside)
    if hazy > _HAZY and job.problem.reference is None and "bulk" not in job.unknown:
        return (
            f"Faint pieces fill {hazy:.0%} of the tissue, at a misfit of {size}. With neither a sigma nor a reference, "
            f"they cannot be told from a background or a gain that is wrong. {advice}"
        )
    left = squared_norm(fit.residuals) / (outcome.plain_cost or 1)
    systematic = left > _UNEXPLAINED[job.mua_inside is not None]
    systematic |= job.problem.reference is None and misfit > _SYSTEMATIC
    if systematic and misfit > _NEGLIGIBLE and not fit.only_noise:
        return (
            f"The model cannot explain the data: it accounts for {max(1 - left, 0):.0%} of how they differ from the "
            f"plain medium, and the misfit of {size} that is left is not noise. {advice}"
        )
    return None


def finding(outcome: Outcome, found: bool, smallest: float | None) -> str:
    """Of a success. `smallest` is the radius of a piece that could have been missed."""
    size = outcome.size(outcome.check.misfit)
    if smallest is not None:
        missed = (
            "These data are too noisy to show a piece of any size with twice the background's mua."
            if smallest > outcome.fit.models.level_set.unit / 2
            else f"A piece with twice the background's mua could have been missed if its radius is under "
            f"{smallest:.2g} mm, or if it lies in the half of the tissue that the probe sees less."
        )
        nothing = "Nothing was found: no piece explains the data better than the background."
        return f"{nothing} The misfit is {size}. {missed}"
    if not found and "shape" in outcome.unknown:
        return (
            f"Nothing was found that fills half a voxel, though a faint change fits the data to {size}. "
            "Try a finer grid, or a mua_inside nearer to the background's."
        )
    reached = "reached the noise level" if outcome.job.problem.has_sigma else "converged"
    return f"The fit {reached}: the misfit is {size}."


def account(outcome: Outcome, dead: int) -> list[str]:
    """What was fitted beside the shape, how large the noise is, and what was set aside."""
    fit, unknown, frame, sentences = outcome.fit, outcome.unknown, outcome.fit.frame, []
    bulks = {label: np.exp(logs) * outcome.job.problem.medium.bulk_of(label) for label, logs in outcome.bulk.items()}
    words = {
        "scattering": "each piece's musp" + ", which is no different from the background's" * fit.shape.follows,
        "bulk": ", ".join(
            f"{f'label {label}' if label else 'the background'}'s mua ({mua:.3g}/mm) and musp ({musp:.3g}/mm)"
            for label, (mua, musp) in bulks.items()
        ),
        "uneven": "an uneven background (by {:.1%} in mua and {:.1%} in musp)".format(*outcome.unevenness),
        "gains": f"each optode's {'gain and phase' if outcome.job.problem.reference is None else 'drift'}",
    }
    if fitted := [words[name] for name in unknown if name in words]:
        sentences.append(f"Fitted{' beside the shape' * ('shape' in unknown)}: {'; '.join(fitted)}.")
    if (counted := frame.weights > 0).any():
        noise = fit.noise.size * np.median(
            (np.sqrt(1 + frame.modulated) / np.where(counted, frame.weights, 1))[counted]
        )
        sentences.append(f"The noise, with the model's own error, is about {100 * noise:.2g}% of a typical value.")
    if dark := int((frame.dark & ~frame.wild).sum()):
        sentences.append(f"{dark} of the values are too dark to tell from the noise floor, and weigh nothing.")
    kinds = [
        f"{count} {kind}"
        for count, kind in ((dead, "dead or unreferenced"), (int(frame.wild.sum()), "outlying"))
        if count
    ]
    return sentences + [f"Values left out of the fit and the misfit: {' and '.join(kinds)}."] * bool(kinds)


def _advice(job: Job) -> str:
    things = [
        "the background's mua and musp",
        *["mua_inside"] * (job.mua_inside is not None),
        *["sigma"] * job.problem.has_sigma,
    ]
    advice = f"Check {', '.join(things)}, the optodes' positions and order, and the frequency."
    if not job.refine and job.method != "full":
        advice = f"The reduced model may be too coarse: try refine=True. {advice}"
    if job.problem.reference is None and "gains" not in job.unknown:
        advice += " If the data are not calibrated, give a reference, or add 'gains' to unknown."
    return advice + " Adding 'bulk' and 'uneven' to unknown fits the background." * ("bulk" not in job.unknown)
