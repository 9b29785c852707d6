"""The bulk μa and μs′ of a plain medium, from a scan that is not calibrated.

With the gains unknown, all that tells of the medium is how the light fades and lags from pair to pair.
That is one complex attenuation √(3(μa + μs′)(μa + iωn/c)), whose two parts give the two coefficients.
"""

from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from fastdot.errors import InputError
from fastdot.forward import memory, optodes
from fastdot.forward.operator import Operator
from fastdot.inversion.job import Job, measured
from fastdot.inversion.meter import Host, Ledger
from fastdot.inversion.report.diagnose import doubts, geometry_doubts, phase_doubts
from fastdot.inversion.scale.ladder import Ladder, Rung
from fastdot.inversion.search.descent import Walk, pruned
from fastdot.inversion.search.fit import Fit, ScanFit
from fastdot.inversion.search.groups import BULK, EACH, INDEX, priors
from fastdot.inversion.search.linear import Place
from fastdot.inversion.search.moves import NEAR, bulk_fit, completed, distance, settled
from fastdot.inversion.search.scan import Scan
from fastdot.problem import Curves, Measurements, Medium
from fastdot.problem.checks import instance
from fastdot.solvers.threads import serial_blas
from fastdot.unknowns.shape import Shape

_NEAREST = 5.0  # mm; light has not become diffuse over less
_CLEAR = 3.0  # times its sigma: a weaker value has no logarithm worth fitting
_SOLVED, _READ = 16, 64  # the optodes that are kept of the kind that has fewer, and of the other
_ONE_DISTANCE = 0.05  # distances within this share of each other count as one
_TRADES = (1.0, 3.0, 1 / 3)  # of μa for μs′ in the guess: it hardly changes the decay, but can make phases wrap
_GUESS = 1.0  # the prior's width for ln μa and ln μs′
_CONVERGED = 2e-3  # a step in the logarithms
_UNCERTAIN = 0.25  # the largest relative standard error of a success
_POOR = 0.6  # the largest misfit of a success; uncalibrated instruments leave about 0.3


@dataclass(frozen=True, eq=False)
class Background:
    """The uniform medium that explains a plain scan: data ≈ gain · exp(i·phase) · simulate(medium).

    Each frequency has a factor of its own. `gain` is their geometric mean, and `phase`, in radians, that
    of the lowest frequency above 0. `misfit` is the RMS relative error of the values that were used,
    outlying and dark ones aside, once the gains of single optodes, if any, are fitted too.
    """

    mua: float
    musp: float
    gain: float
    phase: float
    misfit: float
    success: bool
    message: str
    medium: Medium = field(repr=False)


def fit_background(medium: Medium, data: Measurements | Curves) -> Background:
    """Fit one μa and one μs′, with unknown gains and phase offsets, to a scan of the plain medium.

    The medium's own `mua` and `musp` are a first guess, which may be off threefold. Missing pairs, dead
    channels and outliers are passed over. What the data cannot determine keeps its first guess, and
    `success` is then false. Curves at one distance are told by their shape, so a single one is enough.
    """
    instance(medium, "medium", Medium)
    curves, data = isinstance(data, Curves), measured(data, "data")
    memory.require(memory.simulation_bytes(medium.grid, data.probe), "fitting the background", medium.grid)
    data = optodes.placed(medium, data)[0]
    optodes.weights(Operator(medium), data.probe)  # a misplaced optode is named by its number in the whole probe
    few, guess = _thinned(data), replace(medium, mua=max(medium.bulk[0], 1e-4), musp=medium.bulk[1], labels=None)
    with serial_blas():
        job = Job.checked(guess, few, None, None, "auto", method="full", unknown=["bulk", "gains"])
        ladder = Ladder(job, Ledger(Host()))
        scan = ladder.scan(Rung(len(ladder.levels) - 1))
        if curves and _at_one_distance(few):
            scan = replace(scan, unknown=frozenset(["bulk"]), pair_gains=True)
        unknowns, limitation = _determinable(few, scan.pair_gains)
        attempts = (_attempt(scan, few, unknowns, np.log([factor, 1 / factor])) for factor in _TRADES)
        first = next(attempts)
        others = () if limitation else attempts
        fit, uncertainty, trouble = next((found for found in chain([first], others) if not found[2]), first)
        trouble = limitation or trouble
        model = ladder.plain(len(ladder.levels) - 1, guess) if trouble else None
        hints = geometry_doubts(medium, data.probe) if model is None else doubts(guess, few, None, model)
    message = " ".join([trouble or _account(fit, uncertainty), *(f"Note that {hint}" for hint in hints)])
    found = fit.point.level_set.medium
    return Background(*found.bulk, *_mean_factor(fit), fit.misfit, not trouble, message, found)


def _attempt(scan: Scan, data: Measurements, unknowns: int, logs: np.ndarray) -> tuple[ScanFit, np.ndarray, str | None]:
    """From the guess times exp(`logs`): the fit, its relative standard errors, and what is wrong with it."""
    scales, walk, place = priors(scan)[0], Walk(np.random.default_rng(0)), Place.first(scan)
    scales[BULK], place.background[:, 0] = _GUESS * (np.arange(2) < unknowns), logs
    scales[INDEX["near pairs"]] = 0  # their trend is much like the bulk's own
    fit = bulk_fit(scan, place, Shape.none(scan.medium.grid.ndim), scales, walk)
    if converged := distance(fit, field=False) <= NEAR and fit.misfit <= _POOR:
        fit = settled(completed(fit, scales), walk, _CONVERGED)
        converged = distance(fit, field=False) <= _CONVERGED
    uncertainty = np.sqrt(Fit((fit,)).bulk_covariances[0].diagonal())
    trouble = _trouble(fit, converged, uncertainty) if unknowns else None
    if not trouble and phase_doubts(data, None, fit.point.response.values):
        trouble = "No uniform medium explains the phases."
    return fit, uncertainty, trouble


def _thinned(data: Measurements) -> Measurements:
    """The values that are worth fitting, of a few optodes: two numbers do not need hundreds."""
    probe = data.probe
    usable = (abs(data.values) > _CLEAR * (0.0 if data.sigma is None else data.sigma)) & (probe.distances >= _NEAREST)
    if not usable.any():
        raise InputError(
            f"no value can be fitted: each is missing, 0, under {_CLEAR:g} times its sigma, or of a pair less "
            f"than {_NEAREST:g} mm apart. Are the optodes' positions in mm, and not in cm or m?"
        )
    generator, kept = np.random.default_rng(0), [np.flatnonzero(usable.any(axis=(1, 2)))] * 3
    fewer = 1 if probe.shape[1] < probe.shape[2] else 2
    for axis, count in ((fewer, _SOLVED), (3 - fewer, _READ)):
        live = np.asarray(usable.any(axis=(0, 3 - axis)))
        kept[axis] = np.sort(generator.permutation(np.flatnonzero(live))[:count])
        usable &= np.expand_dims(np.isin(np.arange(len(live)), kept[axis]), (0, 3 - axis))
    few = replace(probe.subset(kept[2], kept[1]), frequencies_mhz=probe.frequencies_mhz[kept[0]])
    return Measurements(few, np.where(usable, data.values, np.nan)[np.ix_(*kept)])


def _at_one_distance(scan: Measurements) -> bool:
    distances = scan.probe.distances[np.isfinite(scan.values).any(axis=0)]
    return bool(np.ptp(distances) < _ONE_DISTANCE * distances.max())


def _determinable(scan: Measurements, by_shape: bool) -> tuple[int, str | None]:
    """How many of μa and μs′, in this order, the scan can determine, and why not both."""
    if _at_one_distance(scan) and not by_shape:
        distances = scan.probe.distances[np.isfinite(scan.values).any(axis=0)]
        return 0, (
            f"All pairs are about {distances.mean():.3g} mm apart, so mua and musp cannot be told from the unknown "
            "gain and phase, and keep their first guess. Measure at two or more distances."
        )
    if not scan.probe.frequencies_mhz.any():
        return 1, (
            "At 0 MHz with an unknown gain, only the product of mua and musp shows: they cannot be told apart. "
            "musp keeps its first guess, and mua is as right as that is. A frequency above 0 separates them."
        )
    return 2, None


def _mean_factor(fit: ScanFit) -> tuple[float, float]:
    """The one gain and phase that stand for all the fitted factors."""
    logs, counted, frequencies = fit.nuisances, fit.comparison.weights > 0, fit.scan.probe.frequencies_mhz
    lowest = np.argmin(np.where(frequencies > 0, frequencies, np.inf))
    phase = np.angle(np.sum(np.exp(1j * logs[lowest].imag) * counted[lowest])) if frequencies.any() else 0.0
    return float(np.exp(logs.real[counted].mean())), float(phase)


def _trouble(fit: ScanFit, converged: bool, uncertainty: np.ndarray) -> str | None:
    advice = "Check the optodes' positions, the region and the frequency."
    if fit.misfit > _POOR:
        return f"No uniform medium explains the data: the best is {fit.misfit:.0%} off. {advice}"
    if not converged:
        return f"No uniform medium near the first guess explains the data: the fit did not settle. {advice}"
    dark = fit.noise.dark & ~fit.noise.outlying
    if dark.any() and np.median(abs(fit.point.response.values / fit.comparison.target)[dark]) > 1 / (1 - _POOR):
        return f"No uniform medium explains the data: the dimmest are darker than any noise would make them. {advice}"
    if uncertainty.max() > _UNCERTAIN:
        return (
            f"mua and musp cannot be told apart: they are uncertain by {uncertainty.max():.0%}. "
            "A wider range of distances, a higher frequency or more pairs would settle them."
        )
    return None


def _account(fit: ScanFit, uncertainty: np.ndarray) -> str:
    noise, count = fit.noise, fit.scan.errors.comparison.size
    masks = (noise.outlying, "outlying"), (noise.dark, "dark")
    aside = "".join(f", {np.sum(mask)} of them {name}" for mask, name in masks if mask.any())
    if fit.scan.pair_gains:
        gains = "one gain for each curve, whose times are taken to count from the pulse"
    elif pruned(fit).noise.scales[EACH].any():
        gains = "a gain and a phase for each optode"
    else:
        gains = "one gain and phase for all optodes, which are taken to be calibrated alike"
    scatter = f"Their scatter leaves mua uncertain by {uncertainty[0]:.1%} and musp by {uncertainty[1]:.1%}."
    if len(fit.split.errors) - noise.determined.sum() < 1:
        scatter = "No value is to spare, so nothing shows how far mua and musp may be off."
    return f"Fitted {count} values{aside}{',' * bool(aside)} with {gains}. {scatter}"
