"""Downhill for one candidate: TREGS on the shape and MacKay's rule on the noise, by turns, on a reliable model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastdot import tregs
from fastdot.inversion.comparison import logarithm, quotient, squared_norm
from fastdot.inversion.search.fit import Fit, ScanFit

_STEPS, _LEAPS = 4, 2  # of a bout, after which the model is checked and the noise tuned
_BOUTS, _AHEAD = 25, 3  # at most; and once it leads, since a round is what an interruption loses
_HOPE = 4.0  # times the last gain: what further steps may yet add
_HASTY = 0.2  # of what is not noise: a fit that leads must gain so much in a bout, or a richer one is the shorter way
_PAYS = 50.0  # coefficients: a group of which the data fix so many is not tried for removal
_FINER = 0.9  # of the precision less, for a fit that leads: so the path to it leaves no mark
_WIDEST = 4.0  # the trust region: a longer step moves a function far beyond its own size
_TUNINGS = 4
_EXTENSIONS = 5  # in one check: at most, unless it takes more to span the optodes
_UNSEEN = 0.003  # of what is not noise: beside that, the reduced model may err more
_SPOTS = 2  # the sources that a check solves afresh


@dataclass(frozen=True)
class Walk:
    """A round's random numbers, who hears of each step, and which fits are good `enough` to stop at."""

    rng: np.random.Generator
    record: Callable[[Fit], None] = lambda _: None
    enough: Callable[[Fit], bool] = lambda _: False

    def unless(self, stop: Callable[[Fit], bool]) -> "Walk":
        return replace(self, enough=lambda fit: self.enough(fit) or stop(fit))


def converged(fit: Fit, walk: Walk, rival: float = np.inf) -> Fit:
    """Bouts of steps, until they gain little or cannot reach the rival's score. With none to beat, a fit leads from the
    start; against −inf it gets one bout."""
    fit, models = reliable(fit, walk, _FINER * np.isinf(rival)), fit.scans[0].models
    for bout in range(1, _BOUTS + 1):
        start, stuck, fine = fit, False, _FINER * (fit.score < rival)
        for _ in range(_LEAPS if models.costly and models.reduced else _STEPS):
            if stuck := walk.enough(fit) or not (further := step(fit, walk, (1 - fine) * _least(fit, rival) / 4)):
                break
            fit = further
        fit = tuned(reliable(fit, walk, fine) if fit is not start else fit)
        gain, least = start.deviance - fit.deviance, _least(fit, rival)
        if gain < least or walk.enough(fit) or (stuck and (fit.empty or fit.promise < least)):
            break
        leads = fit.score < rival
        if (leads and bout >= _AHEAD) or (not leads and fit.score - _HOPE * gain > rival):
            break
    return replace(fit, radius=max(fit.radius, 0.1))


def step(fit: Fit, walk: Walk, least: float = 1.0) -> Fit | None:
    """One step of TREGS, if any promises to gain so much."""
    costly = fit.scans[0].models.costly
    advance = partial(tregs.leap, fit.trial, fit.foresight) if costly else partial(tregs.advance, fit.trial)
    if fit.empty or not (move := advance(fit, fit.radius, least)):
        return None
    walk.record(move.point)
    return replace(move.point, radius=min(move.radius, _WIDEST))


def _least(fit: Fit, rival: float) -> float:
    return fit.precision + _HASTY * fit.structure * (fit.score < rival)


def tuned(fit: Fit) -> Fit:
    """With the noise moved towards its most likely, while that gains enough."""
    for _ in range(_TUNINGS):
        fit, before = fit.each(ScanFit.tuned), fit.deviance
        if abs(before - fit.deviance) < fit.precision / 2:
            break
    return fit


def pruned(fit: ScanFit) -> ScanFit:
    """Without the groups that do not pay for their scales, the least first."""
    for group in np.argsort(fit.noise.determined):
        if fit.noise.free[group] and fit.noise.determined[group] < _PAYS:
            fewer = fit.under(fit.noise.scaled(fit.noise.scales * (np.arange(len(fit.noise.scales)) != group)))
            if fewer.split.cost + fewer.noise.price < fit.split.cost + fit.noise.price + Fit((fit,)).model_error:
                fit = fewer
    return fit


def reliable(fit: Fit, walk: Walk, fine: float = 0.0) -> Fit:
    """With each reduced model extended until, by fresh solves, its error could not sway a choice. If that is cheap
    and `fine` is asked for, until it could not move a parameter by more than its own error. If no step follows, only
    until it could not hide the noise level."""
    if fit.empty or not fit.scans[0].models.reduced:
        return fit
    if fit.scans[0].models.unbuilt:
        fit = _first_basis(fit, walk.rng)
    if walk.enough(fit):
        precision = max(fit.resolution, _UNSEEN * fit.count)
    else:
        precision = fit.resolution * (1 if fit.scans[0].models.costly else 1 - fine)
    return fit.each(partial(extended, rng=walk.rng, precision=precision))


def current(fit: ScanFit) -> ScanFit:
    """On a basis that has grown. It keeps its change, and with that the solver's set-up."""
    point, models = fit.point, fit.models
    return fit if point.order == models.order else ScanFit(fit.noise, models.evaluated(point.placed, point.change))


def extended(fit: ScanFit, rng: np.random.Generator, precision: float) -> ScanFit:
    """The first extension may leave frequencies out."""
    reduced, method, (_, detectors, sources) = fit.models.reduced, fit.scan.method, fit.scan.probe.shape
    assert reduced
    spanning = max(sources // method.directions[0], detectors // method.directions[1]) * (method.name == "randomized")
    for attempt in range(max(_EXTENSIONS, spanning) * method.refine):
        allowed = reduced.slack * (precision + _UNSEEN * max(fit.structure, fit.split.cost - 2 * len(fit.split.errors)))
        if fit.models.order and _gap(fit, rng) <= allowed:
            break
        if not reduced.extend(fit.point.change, rng, whole=attempt > 0):
            break
        fit = current(fit)
    return fit


def is_resolved(fit: ScanFit, rng: np.random.Generator) -> bool:
    """Whether most of what is left is the data's. On a basis that may not grow, it can be the model's own."""
    fixed = not fit.scan.method.refine and fit.models.order and fit.point.change.sites.size
    return not fixed or _gap(fit, rng) < fit.split.cost / 4


def _gap(fit: ScanFit, rng: np.random.Generator) -> float:
    """Roughly, the cost of the gap between the models. It is widest for the sources that see most of the pieces."""
    weights = fit.noise.weights
    shares = [np.sum(part**2, axis=(0, 1)) for part in (np.sign(weights), weights * abs(fit.point.signal))]
    chances = np.sum([share / (share.sum() or 1) for share in shares], axis=0)
    if not chances.any():
        return 0.0
    chances /= chances.sum()
    some, counts = np.unique(rng.choice(len(chances), _SPOTS, p=chances), return_counts=True)
    exact = fit.models.full.solve(fit.point.change, only=some)[0]
    gaps = weights[..., some] * logarithm(quotient(exact, fit.point.response.values[..., some]))
    return squared_norm(gaps * np.sqrt(counts / _SPOTS / chances[some]))


def _first_basis(fit: Fit, rng: np.random.Generator) -> Fit:
    """The paper's recipe: interpolate at the first iterates."""
    samples = [[each.point.change for each in fit.scans]]
    while len(samples) < fit.scan.method.samples:
        fit = step(fit, Walk(rng), fit.precision) or fit
        samples.append([each.point.change for each in fit.scans])
    for each, changes in zip(fit.scans, zip(*samples, strict=True), strict=True):
        each.models.interpolate(changes, rng)
    return fit.each(current)
