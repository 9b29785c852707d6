"""The bulk μa and μs′ of a plain medium, from a scan that is not calibrated.

With the gains unknown, all that tells of the medium is how the light fades and lags from pair to pair.
That is one complex attenuation √(3(μa + μs′)(μa + iωn/c)), whose two parts give the two coefficients.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.forward import memory, optodes
from fastdot.forward.operator import Operator
from fastdot.forward.simulate import transfer
from fastdot.forward.solves import System
from fastdot.inversion.calibration import Comparison, Gains, Regression
from fastdot.inversion.diagnose import doubts, geometry_doubts, phase_doubts
from fastdot.problem import Measurements, Medium, Probe
from fastdot.problem.checks import instance

_NEAREST = 5.0  # mm; light has not become diffuse over less
_CLEAR = 3.0  # times its sigma: a weaker value has no logarithm worth fitting
_SOLVED, _READ = 16, 64  # the optodes that are kept of the kind that has fewer, and of the other
_ONE_DISTANCE = 0.05  # distances within this share of each other count as one
_NUDGE = 1e-3  # in the logarithms, for the derivatives: the values are right to 1e-6
_SETTLED, _CONVERGED = 0.1, 1e-3  # steps in the logarithms
_FARTHEST = np.log(30.0)  # a fit that goes this far from the first guess is running away
_STEPS = 12
_BETTER = 0.75  # more gains, or fewer values, must cut the errors to this share, or they only add uncertainty
_NOISY, _FEWEST = 0.2, 40  # above this misfit the nearer half is tried alone, if it has so many values
_NOISE_PHASE = 0.25  # of the error in log amplitude, which under a floor of noise has no bound as the phase has
_UNCERTAIN = 0.25  # the largest relative standard error of a success
_POOR = 0.6  # the largest misfit of a success; uncalibrated instruments leave about 0.3


@dataclass(frozen=True, eq=False)
class Background:
    """The uniform medium that explains a plain scan: data ≈ gain · exp(i·phase) · simulate(medium).

    Each frequency has a factor of its own. `gain` is their geometric mean, and `phase`, in radians, that
    of the lowest frequency above 0. `misfit` is the RMS relative error of the values that were used,
    wild ones aside, once the gains of single optodes, if any, are fitted too.
    """

    mua: float
    musp: float
    gain: float
    phase: float
    misfit: float
    success: bool
    message: str
    medium: Medium = field(repr=False)


class _Scan(NamedTuple):
    """The values to fit, from the nearest pair to the farthest, and their [frequency, detector, source]."""

    data: Measurements
    places: tuple[np.ndarray, ...]
    noise: np.ndarray

    @property
    def frequencies(self) -> np.ndarray:
        return self.data.probe.frequencies_mhz[self.places[0]]


class _Fit(NamedTuple):
    """`quotients` are the scan's values over the medium's."""

    scan: _Scan
    medium: Medium
    quotients: np.ndarray
    regression: Regression
    each_optode: bool
    converged: bool

    @property
    def misfit(self) -> float:
        errors, wild = self.regression.errors, self.regression.wild
        return float(np.sqrt(np.mean(abs(np.expm1(-errors[~wild | wild.all()])) ** 2)))


def fit_background(medium: Medium, data: Measurements) -> Background:
    """Fit one μa and one μs′, with unknown gains and phase offsets, to a scan of the plain medium.

    The medium's own `mua` and `musp` are a first guess, which may be off threefold. Missing pairs, dead
    channels and wild values are passed over. What the data cannot determine keeps its first guess, and
    `success` is then false.
    """
    instance(medium, "medium", Medium)
    instance(data, "data", Measurements)
    memory.require(memory.simulation_bytes(medium.grid, data.probe), "fitting the background", medium.grid)
    optodes.weights(Operator(medium), data.probe)  # a misplaced optode is named by its number in the whole probe
    scan = _thinned(data)
    unknowns, limitation = _determinable(scan)
    fit = _fitted_above_the_noise(medium, scan, unknowns)
    trouble = limitation or _trouble(fit)
    if not trouble and phase_doubts(scan.data, None, _model(fit.medium, scan.data.probe)):
        trouble = "No uniform medium explains the phases."
    hints = (
        doubts(medium, scan.data, None, _model(medium, scan.data.probe))
        if trouble
        else geometry_doubts(medium, data.probe)
    )
    message = " ".join([trouble or _account(fit), *(f"Note that {hint}" for hint in hints)])
    return Background(*fit.medium.bulk, *_mean_factor(fit), fit.misfit, not trouble, message, fit.medium)


def _thinned(data: Measurements) -> _Scan:
    """The values that are worth fitting, of a few optodes: two numbers do not need hundreds."""
    probe, size = data.probe, abs(data.values)
    sigma = np.broadcast_to(0.0 if data.sigma is None else data.sigma, probe.shape)
    usable = (size > _CLEAR * sigma) & (probe.distances >= _NEAREST)
    if not usable.any():
        raise InputError(
            f"no value can be fitted: each is missing, 0, under {_CLEAR:g} times its sigma, or of a pair less "
            f"than {_NEAREST:g} mm apart. Are the optodes' positions in mm, and not in cm or m?"
        )
    generator, kept = np.random.default_rng(0), [np.flatnonzero(usable.any(axis=(1, 2)))] * 3
    fewer = 1 if probe.shape[1] < probe.shape[2] else 2
    for axis, count in ((fewer, _SOLVED), (3 - fewer, _READ)):
        live = usable.any(axis=(0, 3 - axis))
        kept[axis] = np.sort(generator.permutation(np.flatnonzero(live))[:count])
        usable &= np.expand_dims(np.isin(np.arange(len(live)), kept[axis]), (0, 3 - axis))
    few = Probe(probe.sources[kept[2]], probe.detectors[kept[1]], probe.frequencies_mhz[kept[0]])
    chosen = np.ix_(*kept)
    found = np.argwhere(usable[chosen])
    places = tuple(found[np.argsort(few.distances[found[:, 1], found[:, 2]], kind="stable")].T)
    values = np.where(usable[chosen], data.values[chosen], np.nan)
    return _Scan(Measurements(few, values), places, sigma[chosen][places] / size[chosen][places])


def _determinable(scan: _Scan) -> tuple[int, str | None]:
    """How many of μa and μs′, in this order, the scan can determine, and why not both."""
    distances = scan.data.probe.distances[scan.places[1:]]
    if np.ptp(distances) < _ONE_DISTANCE * distances.max():
        return 0, (
            f"All pairs are about {distances.mean():.3g} mm apart, so mua and musp cannot be told from the unknown "
            "gain and phase, and keep their first guess. Measure at two or more distances."
        )
    if not scan.frequencies.any():
        return 1, (
            "At 0 MHz with an unknown gain, only the product of mua and musp shows: they cannot be told apart. "
            "musp keeps its first guess, and mua is as right as that is. A frequency above 0 separates them."
        )
    return 2, None


def _fitted_above_the_noise(medium: Medium, scan: _Scan, unknowns: int) -> _Fit:
    """Without a sigma, nothing marks far pairs that read noise alone. Drop them while that helps much."""
    fit = _fitted(medium, scan, unknowns)
    while fit.converged and fit.misfit > _NOISY and (half := len(scan.noise) // 2) >= _FEWEST:
        if not _swamped(fit.regression.errors[half:], scan.frequencies[half:] > 0):
            break
        scan = _Scan(scan.data, tuple(along[:half] for along in scan.places), scan.noise[:half])
        if _determinable(scan)[0] < unknowns:
            break
        nearer = _fitted(fit.medium, scan, unknowns)
        if not (nearer.converged and nearer.misfit < _BETTER * fit.misfit):
            break
        fit = nearer
    return fit


def _swamped(errors: np.ndarray, modulated: np.ndarray) -> bool:
    """Noise moves the phase as much as the log amplitude. A medium that is not uniform moves it far less."""
    amplitude, phase = (np.linalg.norm(part[modulated]) for part in (errors.real, errors.imag))
    return bool(phase >= _NOISE_PHASE * amplitude)


def _fitted(medium: Medium, scan: _Scan, unknowns: int) -> _Fit:
    """Gauss–Newton steps in the logarithms of the first `unknowns` of μa and μs′."""
    frequency, detector, source = scan.places
    common, each = Gains(frequency), Gains(frequency * _READ + detector, frequency * _READ + source)
    candidates = [common, each] if each.spare > 2 * unknowns else [common]
    first = np.log(np.maximum(medium.bulk, 1e-4))
    x, size, measured = first.copy(), np.inf, scan.data.values[scan.places]
    for _ in range(_STEPS):
        current = _uniform(medium, x)
        model = _model(current, scan.data.probe)[scan.places]
        if size > _SETTLED:  # or else the last derivatives still serve
            nudges = x + _NUDGE * np.eye(2)[:unknowns]
            nudged = [_model(_uniform(medium, nudge), scan.data.probe)[scan.places] for nudge in nudges]
            slopes = np.log(np.reshape(nudged, (unknowns, len(model))) / model).T / _NUDGE
        comparison = Comparison(np.log(measured / model), slopes, scan.noise, scan.frequencies > 0)
        gains, regression = _simplest(candidates, comparison, reach=6 * min(size, 1))
        size = abs(regression.step).max(initial=0)
        x[:unknowns] += regression.step / max(size, 1)
        if size < _SETTLED:
            candidates = [gains]
        if size < _CONVERGED or abs(x - first).max() > _FARTHEST:
            break
    return _Fit(scan, current, measured / model, regression, gains is each, bool(size < 10 * _CONVERGED))


def _simplest(candidates: list[Gains], comparison: Comparison, reach: float) -> tuple[Gains, Regression]:
    """The first of the gains, unless the last fit much better and still leave the coefficients determined."""
    regressions = [gains.regress(comparison, reach) for gains in candidates]
    simple, rich = regressions[0], regressions[-1]
    determined = rich.uncertainty.max(initial=0) < max(_UNCERTAIN, 2 * simple.uncertainty.max(initial=0))
    return (candidates[-1], rich) if determined and rich.scatter < _BETTER * simple.scatter else (candidates[0], simple)


def _uniform(medium: Medium, logarithms: np.ndarray) -> Medium:
    mua, musp = np.exp(logarithms)
    return replace(medium, mua=mua, musp=musp)


def _model(medium: Medium, probe: Probe) -> np.ndarray:
    """The medium's values. An optode on a zero face gives 0, which has no logarithm."""
    values = transfer(System(medium), probe)
    return np.where(values == 0, 1e-100, values)


def _mean_factor(fit: _Fit) -> tuple[float, float]:
    """The one gain and phase that stand for all the fitted factors."""
    factors, frequencies = fit.quotients / np.exp(fit.regression.errors), fit.scan.frequencies
    lowest = frequencies == frequencies.min(initial=frequencies.max(), where=frequencies > 0)
    phase = np.angle(np.sum(factors[lowest] / abs(factors[lowest]))) if frequencies.any() else 0.0
    return float(np.exp(np.log(abs(factors)).mean())), float(phase)


def _trouble(fit: _Fit) -> str | None:
    advice = "Check the optodes' positions, the region and the frequency."
    if not fit.converged:
        return f"No uniform medium near the first guess explains the data: the fit did not settle. {advice}"
    if fit.misfit > _POOR:
        return f"No uniform medium explains the data: the best is {fit.misfit:.0%} off. {advice}"
    if (uncertainty := fit.regression.uncertainty.max()) > _UNCERTAIN:
        return (
            f"mua and musp cannot be told apart: they are uncertain by {uncertainty:.0%}. "
            "A wider range of distances, a higher frequency or more pairs would settle them."
        )
    return None


def _account(fit: _Fit) -> str:
    wild, (mua, musp) = fit.regression.wild, fit.regression.uncertainty
    return (
        f"Fitted {len(wild)} values{f', {wild.sum()} of them wild,' if wild.any() else ''} with "
        f"{'a gain and a phase for each optode' if fit.each_optode else 'one gain and phase for all optodes'}. "
        f"Their scatter leaves mua uncertain by {mua:.1%} and musp by {musp:.1%}."
    )
