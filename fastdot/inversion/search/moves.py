"""Moving the linearization. The background and the optodes enter a fit to first order only."""

from dataclasses import replace

import numpy as np

from fastdot.inversion.search.descent import Walk, extended, reliable, tuned
from fastdot.inversion.search.fit import Fit, ScanFit
from fastdot.inversion.search.groups import BULK, COMMON, EACH, FIELD, FLEXIBLE, INDEX, priors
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


def first_fit(scan: Scan, place: Place, shape: Shape, walk: Walk, *, sketch: bool) -> ScanFit:
    """The costly columns wait until the bulk is near. The flexible groups wait until the data call for them, and a
    `sketch` has no columns for those."""
    scales = priors(scan)[0]
    wanted, scales[FLEXIBLE] = scales > 0, 0
    wanted[FLEXIBLE] &= not sketch
    if scales[BULK].any():
        return completed(bulk_fit(scan, place, shape, scales, walk), scales, wanted)
    return fit_at(scan, place, shape, scales, Variance() if scan.shape_only else scan.errors.wary, wanted=wanted)


def bulk_fit(scan: Scan, place: Place, shape: Shape, scales: np.ndarray, walk: Walk) -> ScanFit:
    """Of the bulk and the gains alone. The first step trusts only the brighter values."""
    few = np.isin(np.arange(len(scales)), [*BULK, *EACH, *COMMON, INDEX["pair's gain"]])
    return settled(fit_at(scan, place, shape, scales * few, scan.errors.wary, exact=False), walk, NEAR)


def completed(fit: ScanFit, scales: np.ndarray, wanted: np.ndarray) -> ScanFit:
    """With the grid's error taken off, and with the other groups that have these scales. They may explain what
    seemed to be outliers."""
    scan, place, noise = fit.scan, fit.linear.place, fit.noise
    linear = Linear(scan, place, fit.shape, wanted, fit.models, Instrument(scan, place))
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
        else _screened(fit, fit.linear, fit.point, noise.moves + 1, fit.outlying)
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
    wanted: np.ndarray | None = None,
) -> ScanFit:
    """With columns for the groups that have a scale, and no outlier. Unless `exact`, the grid's error is left in."""
    models, instrument = models_at(scan, place, basis), Instrument(scan, place) if exact else None
    linear, point = (
        Linear(scan, place, shape, scales > 0 if wanted is None else wanted, models, instrument),
        models.at(shape),
    )
    return ScanFit(Noise.of(linear, scales, variance, abs(point.signal), np.zeros(scan.probe.shape, bool), 0), point)


def distance(fit: ScanFit, *, field: bool) -> float:
    """From the linearization to the estimate."""
    return _step(fit, field).length(fit.scan)


def relinearized(fit: ScanFit, moves: int = 0, *, field: bool = False, near: float = NEAR) -> ScanFit:
    """After a move towards the estimate, and with the pieces as they are now. If they alone have changed, and
    leave nothing for a field, its costly columns are not formed again."""
    return _screened(fit, *_moved(fit, moves, field=field, near=near), moves, fit.outlying)


def _moved(fit: ScanFit, moves: int, *, field: bool, near: float) -> tuple[Linear, Point]:
    scan, old, step, point = fit.scan, fit.linear, _step(fit, field), fit.point
    place, models = old.place, old.models
    if (length := step.length(scan)) > near:
        share = min(_reach(max(moves - 1, 0)) / length, 1)
        shifts = step.shifts * (step._replace(background=0 * step.background).length(scan) > NEAR)
        place = Place(place.background + share * step.background, place.shifts + share * shifts)
        models = models_at(scan, place, models.basis(elsewhere=True))
        point = models.at(fit.shape)
    instrument = old.instrument and _instrument(old.instrument, place)
    wanted = old.wanted.copy()
    wanted[FIELD] &= place is not old.place or fit.noise.scales[FIELD].any()
    return Linear(scan, place, fit.shape, wanted, models, instrument), point


def is_stale(fit: ScanFit) -> bool:
    """A step in the background changes the pieces' signal by about its length, and the columns hold the anchor's."""
    if not (length := _step(fit, True)._replace(shifts=0 * fit.estimate.shifts).length(fit.scan)):
        return False
    signal, held = (fit.noise.weights * point.signal for point in (fit.point, fit.models.at(fit.linear.anchor)))
    return bool(length * np.linalg.norm(signal - held) > _STALE * max(np.linalg.norm(signal), np.linalg.norm(held)))


def reanchored(fit: ScanFit) -> ScanFit:
    return relinearized(fit, near=_STALE)


def with_every_group(fit: ScanFit) -> ScanFit:
    """At the bulk's estimate. The columns are the background's own, so that they can do any piece's work, and may
    explain what seemed to be outliers."""
    linear, point = _moved(fit, 0, field=False, near=_STALE)
    linear = replace(linear, anchor=fit.shape.emptied(), wanted=priors(fit.scan)[0] > 0)
    return _screened(fit, linear, point, 0, np.zeros_like(fit.noise.outlying))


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
    fit = ScanFit(noise.about(linear, noise.scales * instrument), models.at(fit.shape))
    return extended(fit, rng, precision) if models.order and fit.point.change.sites.size else fit


def _screened(fit: ScanFit, linear: Linear, point: Point, moves: int, outlying: np.ndarray) -> ScanFit:
    noise, scales = fit.noise, fit.noise.scales.copy()
    scales[EACH] = noise.revived()[EACH]
    return ScanFit(Noise.of(linear, scales, noise.variance, abs(point.signal), outlying, moves), point)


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
