"""Moving the linearization. The background and the optodes enter a fit to first order only."""

from dataclasses import replace

import numpy as np

from fastdot.inversion.comparison import as_parts
from fastdot.inversion.search.descent import Walk, extended, reliable, tuned
from fastdot.inversion.search.fit import NOT_NOISE, Fit, ScanFit
from fastdot.inversion.search.groups import BULK, COMMON, EACH, FIELD, INDEX, OF_OPTODES, priors
from fastdot.inversion.search.linear import Instrument, Linear, Place, models_at
from fastdot.inversion.search.models import Point
from fastdot.inversion.search.noise import Noise
from fastdot.inversion.search.scan import Scan
from fastdot.inversion.search.variance import Variance
from fastdot.unknowns.shape import Shape

# Distances are in the logarithms of the background.
NEAR = 0.1  # within this, the first order serves
FAR = 0.3  # and within this, it serves to find the pieces
_LONGEST, _SHORTER = 0.7, 0.8  # the first move at most, and each against the last: so they end, if they go in a circle
_STALE = 0.02  # of the pieces' signal
_FLICKER = 0.02  # of the values may lie so near the noise floor that they come and go


def first_fit(scan: Scan, place: Place, shape: Shape, walk: Walk) -> ScanFit:
    """With all the columns. The costly ones wait until the bulk is near, and the optodes' until they are called for."""
    scales = priors(scan)[0]
    if scales[BULK].any():
        fit = completed(bulk_fit(scan, place, shape, scales, walk), scales)
    else:
        fit = fit_at(scan, place, shape, scales, Variance() if scan.shape_only else scan.errors.wary)
    return fit.under(fit.noise.scaled(fit.noise.scales * ~np.isin(np.arange(len(scales)), OF_OPTODES)))


def bulk_fit(scan: Scan, place: Place, shape: Shape, scales: np.ndarray, walk: Walk) -> ScanFit:
    """Of the bulk and the gains alone. The first step trusts only the brighter values."""
    few = np.isin(np.arange(len(scales)), [*BULK, *EACH, *COMMON, INDEX["pair's gain"]])
    return settled(fit_at(scan, place, shape, scales * few, scan.errors.wary, exact=False), walk, NEAR)


def completed(fit: ScanFit, scales: np.ndarray) -> ScanFit:
    """With the grid's error taken off, and with the other groups that have these scales. They may explain what
    seemed to be outliers."""
    scan, place, noise = fit.scan, fit.linear.place, fit.noise
    linear = Linear(scan, place, fit.shape, scales > 0, fit.models, Instrument(scan, place))
    scales = np.where(noise.scales > 0, noise.scales, scales)
    return fit.under(Noise.of(linear, scales, noise.variance, abs(fit.point.signal), np.zeros_like(noise.outlying), 0))


def settled(fit: ScanFit, walk: Walk, near: float) -> ScanFit:
    """After Gauss–Newton steps in the nuisances alone."""
    while True:
        fit = tuned(reliable(Fit((fit,)), walk)).scans[0]
        if (further := updated(fit, field=False, near=near)) is fit:
            return fit
        fit = further


def updated(fit: ScanFit, *, field: bool, near: float = NEAR) -> ScanFit:
    """About its own estimate, and without the values that it shows to be outlying or dark. It is the same fit if it
    is `near` enough to that already."""
    noise, known = fit.noise, fit.scan.errors
    if _reach(noise.moves) <= min(near, NEAR):
        return fit
    if distance(fit, field=field) > near:
        return relinearized(fit, noise.moves + 1, field=field, near=near)
    flickering = (known.dark(noise.variance) != noise.dark) & ~fit.outlying
    same = np.array_equal(fit.outlying, noise.outlying)
    return (
        fit
        if same and flickering.sum() <= _FLICKER * known.used.sum()
        else _screened(fit, fit.linear, fit.point, noise.moves + 1)
    )


def fit_at(
    scan: Scan,
    place: Place,
    shape: Shape,
    scales: np.ndarray,
    variance: Variance,
    basis: dict[str, np.ndarray] | None = None,
    *,
    exact: bool = True,
) -> ScanFit:
    """With columns for the groups that have a scale, and no outlier. Unless `exact`, the grid's error is left in."""
    models, instrument = models_at(scan, place, basis), Instrument(scan, place) if exact else None
    linear, point = Linear(scan, place, shape, scales > 0, models, instrument), models.at(shape)
    return ScanFit(Noise.of(linear, scales, variance, abs(point.signal), np.zeros(scan.probe.shape, bool), 0), point)


def distance(fit: ScanFit, *, field: bool) -> float:
    """From the linearization to the estimate."""
    return _step(fit, field).length(fit.scan)


def relinearized(fit: ScanFit, moves: int, *, field: bool, near: float = NEAR) -> ScanFit:
    """After a move towards the estimate, and with the pieces as they are now."""
    scan, old, step, point = fit.scan, fit.linear, _step(fit, field), fit.point
    place, models = old.place, old.models
    if (length := step.length(scan)) > near:
        share = min(_reach(max(moves - 1, 0)) / length, 1)
        shifts = step.shifts * (step._replace(background=0 * step.background).length(scan) > NEAR)
        place = Place(place.background + share * step.background, place.shifts + share * shifts)
        models = models_at(scan, place, models.basis(elsewhere=True))
        point = models.at(fit.shape)
    instrument = old.instrument and _instrument(old.instrument, place)
    return _screened(fit, Linear(scan, place, fit.shape, old.wanted, models, instrument), point, moves)


def reanchored(fit: ScanFit) -> ScanFit:
    """With the columns formed anew, if they hold other pieces' signal and that matters. A step in the background
    changes the signal by about its length. New pieces begin the count of moves anew."""
    anchor, length = fit.linear.anchor, _step(fit, True)._replace(shifts=0 * fit.estimate.shifts).length(fit.scan)
    moves = (fit.noise.moves + 1) * (len(anchor.mua) == len(fit.shape.mua))
    if not length or _reach(moves) <= NEAR:
        return fit
    signal, held = (as_parts(point.signal) for point in (fit.point, fit.models.at(anchor)))
    change, *sizes = (fit.noise.split(each).cost for each in (signal - held, signal, held))
    stale = length**2 * change > max(_STALE**2 * max(sizes), NOT_NOISE * fit.structure)
    return relinearized(fit, moves, field=False, near=_STALE) if stale else fit


def anchored(fit: ScanFit) -> ScanFit:
    """With the columns formed for its own pieces, and all else as it is."""
    return fit.under(fit.noise.about(replace(fit.linear, anchor=fit.shape), fit.noise.scales))


def on_other_data(fit: ScanFit, scan: Scan) -> ScanFit:
    """For a scan that differs in its values alone."""
    old = fit.linear
    linear = replace(old, scan=scan, instrument=old.instrument and Instrument(scan, old.instrument.place))
    return fit.under(fit.noise.about(linear, fit.noise.scales))


def held(fit: ScanFit, rng: np.random.Generator, precision: float) -> ScanFit:
    """With the model at the background's estimate, and only the instrument's nuisances left to move."""
    scan, old, noise = fit.scan, fit.linear, fit.noise
    if np.array_equal(fit.estimate.background, old.place.background):
        return fit
    place = old.place._replace(background=fit.estimate.background)
    instrument = np.arange(len(noise.scales)) > FIELD.max()
    models = models_at(scan, place, old.models.basis(elsewhere=True))
    linear = Linear(scan, place, fit.shape, old.wanted & instrument, models, old.instrument)
    fit = ScanFit(noise.about(linear, noise.scales * instrument), models.at(fit.shape, in_full=models.unbuilt))
    return extended(fit, rng, precision) if models.order and fit.point.change.sites.size else fit


def _screened(fit: ScanFit, linear: Linear, point: Point, moves: int) -> ScanFit:
    noise, scales = fit.noise, fit.noise.scales.copy()
    scales[EACH] = noise.revived()[EACH]
    return ScanFit(Noise.of(linear, scales, noise.variance, abs(point.signal), fit.outlying, moves), point)


def _reach(moves: int) -> float:
    return _LONGEST * _SHORTER**moves


def _step(fit: ScanFit, field: bool) -> Place:
    estimate, place = fit.estimate, fit.linear.place
    return Place(
        (estimate.background - place.background) * (field | (fit.scan.modes.groups == 0)),
        estimate.shifts - place.shifts,
    )


def _instrument(old: Instrument, place: Place) -> Instrument:
    """The old one serves while the optodes stay, and the bulk is near."""
    step = Place((place.background - old.place.background) * (old.scan.modes.bands < 0), 0 * place.shifts)
    near = np.array_equal(old.place.shifts, place.shifts) and step.length(old.scan) <= 2 * NEAR
    return old if near else Instrument(old.scan, place)
