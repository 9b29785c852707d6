"""Whether a finished fit succeeded, and what the user should be told."""

from dataclasses import dataclass

import numpy as np

from fastdot.inversion.comparison import as_parts, logarithm, quotient, squared_norm
from fastdot.inversion.job import Job
from fastdot.inversion.report.check import Check
from fastdot.inversion.report.plausibility import faint
from fastdot.inversion.search.fit import NOISE_LEVEL, NOT_NOISE, ScanFit
from fastdot.problem import Probe

_RARELY = 1e-3  # of scans: among few values, a misfit that noise alone exceeds more often is no failure
_NEAR = 2.0  # a fit under this may only lack a detail; above it, something else is wrong
_UNFIXED = 1.5  # a bulk value whose interval reaches this factor comes more from its first guess than from the data
_NAMED, _NAMED_MM = 3.5, 2.0  # an optode's distance, in medians of all; and at least
# Without a sigma: an RMS relative error that no working instrument and model leave, and one that needs no explanation.
_HOPELESS, _NEGLIGIBLE = 0.3, 1e-3
_SYSTEMATIC = 0.05  # and one that, with no reference, only noise may exceed
# Of how the data differ from the plain medium. With a given mua_inside it is less: a piece of the wrong sign, in the
# wrong place, can explain two thirds.
_UNEXPLAINED = {False: 0.4, True: 0.2}
_HAZY = 0.1  # of the tissue


@dataclass(frozen=True)
class Outcome:
    """`fit` holds the background at its estimate. `unevenness` and `layering` are the RMS of its field and its profile.

    `probes` are the given one and the one that was found, and `first` holds the first guess's values.
    `guessed` says that a reference told nothing of the bulk.
    """

    job: Job
    fit: ScanFit
    check: Check
    unknown: tuple[str, ...]
    bulk: dict[int, dict[str, tuple[float, float, float]]]
    unevenness: np.ndarray
    layering: np.ndarray
    probes: tuple[Probe, Probe]
    first: np.ndarray
    guessed: bool
    spent: bool
    implausible: str | None
    doubted: bool

    @property
    def only_noise(self) -> bool:
        return self.fit.structure <= NOT_NOISE * squared_norm(self.fit.residuals)

    def size(self, misfit: float) -> str:
        return f"{misfit:.3g} times the noise" if self.job.problem.has_sigma else f"{100 * misfit:.3g}% (RMS)"


def noise_level(count: int) -> float:
    """The largest misfit of a success, among so many real numbers."""
    from scipy.special import chdtri

    return max(NOISE_LEVEL, float(np.sqrt(chdtri(max(count, 1), _RARELY) / max(count, 1))))


def failure(outcome: Outcome) -> str | None:
    job, fit, (misfit, _, gap) = outcome.job, outcome.fit, outcome.check
    size, has_sigma, advice = outcome.size(misfit), job.problem.has_sigma, _advice(job)
    if outcome.implausible:
        told = " What is left is not noise." * (not outcome.only_noise)
        return f"No tissue explains the data: at a misfit of {size}, {outcome.implausible}.{told} {advice}"
    if outcome.doubted:
        return f"The fit has a misfit of {size}, but the data seem to hold a mistake."
    if has_sigma and misfit <= noise_level(len(fit.split.errors)):
        return None
    if outcome.spent:
        return f"The fit ran out of steps at a misfit of {size}. Go on with start=result.parameters. {advice}"
    if gap > 0.5 * misfit > 1e-4:
        return (
            f"The fit stalled on a reduced model that is too coarse: it gives a misfit of "
            f"{outcome.size(fit.misfit)}, but the full model gives {size}. "
            + ('Try method="full".' if job.refine else "Use refine=True, or more samples and directions.")
        )
    if has_sigma and outcome.only_noise:
        return (
            f"The model cannot explain the data to within sigma: the misfit stays at {size}. What is left looks "
            f"like noise, so sigma may be about {misfit:.2g} times too small, or lack a floor. "
            "Correct it, or leave it out."
        )
    if has_sigma and misfit < _NEAR:
        cause = "Sigma may leave out the model's own error, or the grid be too coarse."
        return f"The fit stalled at a misfit of {size}. {cause} {advice}"
    if has_sigma or misfit > _HOPELESS:
        return f"The model cannot explain the data: the misfit stays at {size}. {advice}"
    hazy = fit.point.placed.shares[faint(fit)].sum() / np.count_nonzero(fit.point.level_set.inside)
    if hazy > _HAZY and job.problem.reference is None and "bulk" not in job.unknown:
        return (
            f"Faint pieces fill {hazy:.0%} of the tissue, at a misfit of {size}. With neither a sigma nor a reference, "
            f"they cannot be told from a background or a gain that is wrong. {advice}"
        )
    plain = fit.linear.goal + as_parts(logarithm(quotient(fit.point.plain, outcome.first)))
    left = squared_norm(fit.residuals) / (squared_norm(fit.noise.split(plain).errors) or 1)
    systematic = left > _UNEXPLAINED[job.mua_inside is not None]
    systematic |= job.problem.reference is None and misfit > _SYSTEMATIC
    if systematic and misfit > _NEGLIGIBLE and not outcome.only_noise:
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
            if smallest > outcome.fit.point.level_set.unit / 2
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
    fit, unknown, noise, sentences = outcome.fit, outcome.unknown, outcome.fit.noise, []
    spreads = {"from place to place": outcome.unevenness, "with depth": outcome.layering}
    varies = [f"by {rms[0]:.1%} in mua and {rms[1]:.1%} in musp {how}" for how, rms in spreads.items() if rms.any()]
    words = {
        "scattering": "each piece's musp",
        "bulk": ", ".join(
            f"{_whose(label)}'s mua ({own['mua'][0]:.3g}/mm) and musp ({own['musp'][0]:.3g}/mm)"
            for label, own in outcome.bulk.items()
        ),
        "uneven": f"an uneven background ({', and '.join(varies) or 'by nothing that the data show'})",
        "gains": f"each optode's {'gain and phase' if outcome.job.problem.reference is None else 'drift'}",
        "positions": "each optode's place",
    }
    if fitted := [words[name] for name in unknown if name in words]:
        sentences.append(f"Fitted{' beside the shape' * ('shape' in unknown)}: {'; '.join(fitted)}.")
    sentences += [*_of_the_bulk(outcome), *_of_the_optodes(*outcome.probes)]
    if (counted := noise.weights > 0).any():
        typical = np.median((np.sqrt(1 + fit.scan.modulated) / np.where(counted, noise.weights, 1))[counted])
        sentences.append(f"The noise, with the model's own error, is about {100 * typical:.2g}% of a typical value.")
    if dark := int((noise.dark & ~noise.outlying).sum()):
        sentences.append(f"{dark} of the values are too dark to tell from the noise floor, and weigh nothing.")
    counts = (dead, "dead or unreferenced"), (int(noise.outlying.sum()), "outlying")
    kinds = [f"{count} {kind}" for count, kind in counts if count]
    return sentences + [f"Values left out of the fit and the misfit: {' and '.join(kinds)}."] * bool(kinds)


def unfixed(bulk: dict[int, dict[str, tuple[float, float, float]]]) -> list[str]:
    """The bulk values that the data cannot fix."""
    each = ((label, name, ends) for label, own in bulk.items() for name, ends in own.items())
    return [f"{_whose(label)}'s {name}" for label, name, (value, _, high) in each if high > _UNFIXED * value]


def _whose(label: int) -> str:
    return f"label {label}" if label else "the background"


def _of_the_bulk(outcome: Outcome) -> list[str]:
    if outcome.guessed:
        return [
            "No tissue with one gain for each optode explains the reference, so its mua and musp are assumed to be "
            "the first guess, and the intervals allow for an error in that."
        ]
    names = unfixed(outcome.bulk)
    return [f"These data cannot fix {' and '.join(names)}: the first guess has a large share there."] * bool(names)


def _of_the_optodes(given: Probe, found: Probe) -> list[str]:
    """How far they seem to be off, and which is farthest if it stands out."""
    points = np.vstack([given.sources, given.detectors])
    gaps = np.linalg.norm(np.vstack([found.sources, found.detectors]) - points, axis=1)
    if not gaps.any():
        return []
    worst, sources = int(np.argmax(gaps)), len(given.sources)
    sentences = [f"The optodes seem to lie {np.sqrt(np.mean(gaps**2)):.2g} mm (RMS) from their given positions."]
    if gaps[worst] > max(_NAMED * float(np.median(gaps)), _NAMED_MM):
        name = f"Source {worst}" if worst < sources else f"Detector {worst - sources}"
        place = ", ".join(f"{x:.4g}" for x in points[worst])
        advice = "check its position and its fibre. Optodes count from 0."
        sentences.append(f"{name}, given at ({place}), is {gaps[worst]:.2g} mm off: {advice}")
    return sentences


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
