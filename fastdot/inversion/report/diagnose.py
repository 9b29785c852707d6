"""Mistakes of sign, unit and order that show when data are set beside the background's model.

An instrument adds gains and phase offsets, so values are never judged alone. The quotient of two values
is free of a common offset, and the closure v₁₁v₂₂/(v₁₂v₂₁) of two sources and two detectors is free
of each optode's own.
"""

from typing import NamedTuple

import numpy as np

from fastdot.forward.units import geometry_doubts
from fastdot.problem import Measurements, Medium

__all__ = ["doubts", "geometry_doubts", "phase_doubts"]

_DRAWS = 2000  # quotients a frequency: enough to settle a trend, and the work does not grow with the data
_FEWEST = 6  # values; fewer show no trend
_CLEAR = 5.0  # a value this many times its sigma has a phase that means something
_COHERENT = 0.6  # the mean cosine of the phase errors, where each value is 40° off
_FLAT = 0.2  # radians taken as degrees give 1/57 of the model's phases, and a background threefold off 1/3
_SHRUNK_TURN = np.radians(2 * np.pi)  # what a whole turn becomes if radians are taken as degrees
_STEEP = 3.5  # a background whose μa and μs′ are both threefold off changes the decay by less than this factor
_OWN_GAINS = 0.05  # the median error of a closure's log amplitude, where the pairs' gains scatter by 4%
_BETTER_PLACE = 5.0  # times less variance: no piece in the tissue makes one optode look so much like another
_PHASE_CHANGE = 0.1  # rad; noise of 1.7° in each value stays under this in nine closures out of ten
_PHASE_TO_AMPLITUDE = 3.0  # neither an absorber nor noise moves the phase this much more than the log amplitude


class _Quotients(NamedTuple):
    """Quotients of values: the flat indices of those `above` and `below` the line, one column a quotient."""

    above: np.ndarray
    below: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """The complex logarithm of each quotient."""
        return np.log((values.ravel()[self.above] / values.ravel()[self.below]).prod(axis=0))

    def trend(self, measured: np.ndarray, model: np.ndarray) -> int:
        """1 or −1 if two real numbers for each quotient rise together or against each other beyond chance."""
        scale = np.linalg.norm(measured) * np.linalg.norm(model)
        count = np.unique(self.above).size
        if count < _FEWEST or scale == 0:
            return 0
        correlation = measured @ model / scale
        return int(np.sign(correlation)) if abs(correlation) > np.clip(3.3 / np.sqrt(count), 0.5, 0.9) else 0


def doubts(
    medium: Medium, data: Measurements, reference: Measurements | None, background_values: np.ndarray
) -> list[str]:
    """One sentence for each likely mistake of sign or unit. `background_values` is the medium's simulation.

    Where `geometry_doubts` finds something, that alone is returned: the model is then no standard.
    """
    if found := geometry_doubts(medium, data.probe):
        return found
    model = background_values
    return (
        _order_doubts(data, model)
        or _decay_doubts(data, model, reference is None)
        or phase_doubts(data, reference, model)
    )


def phase_doubts(data: Measurements, reference: Measurements | None, model: np.ndarray) -> list[str]:
    """Those of the doubts that concern the sign and the unit of the phases."""
    scans = {"data": data} if reference is None else {"data": data, "reference": reference}
    usable = _usable(list(scans.values()), model) & (data.probe.frequencies_mhz > 0)[:, None, None]
    if np.count_nonzero(usable) < _FEWEST:
        return []
    levels = _draw(usable)
    verdicts = {name: _phase_verdict(scan.values, model, levels) for name, scan in scans.items()}
    if reference is not None and _may_have_offsets(data.values, reference.values, model, levels[-1]):
        verdicts = {name: verdict for name, verdict in verdicts.items() if verdict != _SCRAMBLED}
    return [
        verdict.format(" and the ".join(name for name in verdicts if verdicts[name] == verdict))
        for verdict in dict.fromkeys(verdicts.values())
        if verdict
    ]


def _usable(scans: list[Measurements], model: np.ndarray) -> np.ndarray:
    """The values that stand clear of the noise. Without a sigma, the dimmer half of many may not."""
    brightness = abs(model)
    usable = brightness > 0
    for scan in scans:
        usable &= abs(scan.values) > (0 if scan.sigma is None else _CLEAR * scan.sigma)
    if scans[0].sigma is None and np.count_nonzero(usable) > 500:
        usable &= brightness >= np.median(brightness[usable])
    return usable


def _draw(usable: np.ndarray) -> list[_Quotients]:
    """Random quotients within each frequency and, if the measured pairs form enough of them, closures."""
    generator, sources = np.random.default_rng(0), usable.shape[2]
    places = [np.flatnonzero(plane) + k * plane.size for k, plane in enumerate(usable) if plane.any()]
    first, second = np.concatenate([generator.choice(among, (2, _DRAWS)) for among in places], axis=1)
    shift = second % sources - first % sources
    crossed = np.stack([first + shift, second - shift])
    closed = usable.ravel()[crossed].all(axis=0) & (shift != 0) & (first // sources != second // sources)
    quotients = _Quotients(first[None], second[None])
    closures = _Quotients(np.stack([first, second])[:, closed], crossed[:, closed])
    return [quotients, closures] if np.unique(closures.above).size >= 2 * _FEWEST else [quotients]


def _order_doubts(data: Measurements, model: np.ndarray) -> list[str]:
    """A doubt if the amplitudes of some optodes match the model far better in each other's places."""
    from scipy.optimize import linear_sum_assignment

    k = np.argmin(data.probe.frequencies_mhz)
    usable = (
        abs(data.values[k]) > (0 if data.sigma is None else _CLEAR * np.broadcast_to(data.sigma, model.shape)[k])
    ) & (model[k] != 0)
    measured, expected = np.log(np.where(usable, abs(data.values[k]), 1)), np.log(np.maximum(abs(model[k]), 1e-100))
    found = []
    for kind, points, turn in (
        ("sources", data.probe.sources, np.asarray),
        ("detectors", data.probe.detectors, np.transpose),
    ):
        costs = _place_costs(turn(measured), turn(expected), turn(usable))
        places = linear_sum_assignment(costs)[1]
        moved = np.flatnonzero(_BETTER_PLACE * costs[np.arange(len(places)), places] < costs.diagonal())
        if len(moved) > 1:
            first, second = (f"({', '.join(f'{x:.4g}' for x in points[n])})" for n in (moved[0], places[moved[0]]))
            found.append(
                f"{len(moved)} of the {kind} seem to be swapped or out of order: the values of the one at {first} "
                f"belong at {second}. Check that the data and the positions list the {kind} in the same order."
            )
    return found


def _place_costs(measured: np.ndarray, expected: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The variance between each column of log amplitudes and each of the model's, but for the optodes' gains."""
    weights, counts = usable.astype(float), usable.sum(axis=0)[:, None]

    def centred(logs: np.ndarray) -> np.ndarray:
        for axis in (0, 1, 0, 1):
            logs = logs - np.sum(weights * logs, axis, keepdims=True) / np.maximum(weights.sum(axis, keepdims=True), 1)
        return logs

    left, right = weights * centred(measured), centred(expected)
    right *= np.linalg.norm(left) / (np.linalg.norm(weights * right) or 1)  # a wrong background changes the decay
    squares = np.sum(left**2, axis=0)[:, None] - 2 * left.T @ right + weights.T @ right**2
    means = (left.sum(axis=0)[:, None] - weights.T @ right) / np.maximum(counts, 1)
    variances = np.maximum(squares / np.maximum(counts, 1) - means**2, 0) + _OWN_GAINS**2
    return np.where(counts < _FEWEST, 1e6 * (1 - np.eye(len(counts))), variances)


def _decay_doubts(data: Measurements, model: np.ndarray, calibrated: bool) -> list[str]:
    """A doubt if the light fades with distance at quite another rate than the model's."""
    if np.count_nonzero(usable := _usable([data], model)) < _FEWEST:
        return []
    quotients = _draw(usable)[0]
    measured, expected = quotients.of(data.values).real, quotients.of(model).real
    if quotients.trend(measured, expected) != 1 or expected.std() < 0.5:
        return []
    rate = measured @ expected / (expected @ expected)
    if rate > _STEEP:
        return [
            f"the amplitude falls with distance {rate:.2g} times as fast as in the model. "
            "Are the lengths in cm or m? The grid and the optodes must be in mm."
        ]
    if rate < 1 / _STEEP and calibrated:  # an instrument may well turn up its gain for the far pairs
        return [
            f"the amplitude falls with distance {1 / rate:.2g} times as slowly as in the model. "
            "Are mua and musp in 1/cm? They must be in 1/mm, and lengths in mm."
        ]
    return []


_REVERSED = (
    "the phase of the {} seems to have the wrong sign: light arrives earlier the farther it goes. "
    "A delay is a negative phase, so a value is amplitude·exp(−i·lag). Take the complex conjugate."
)
_FLATTENED = (
    "the phase of the {} hardly changes with distance. Were radians taken as degrees, or is the phase missing? "
    "A value is amplitude·exp(−i·lag), with the lag in radians."
)
_SCRAMBLED = (
    "the phase of the {} does not follow the model, with either sign. Were degrees taken as radians? "
    "A value is amplitude·exp(−i·lag), with the lag in radians. If every pair has an offset of its own, "
    "give a reference scan with the same offsets."
)


def _phase_verdict(values: np.ndarray, model: np.ndarray, levels: list[_Quotients]) -> str | None:
    phases = [(level.of(values).imag, level.of(model).imag) for level in levels]
    measured, expected = (np.quantile(abs(phase), 0.75) for phase in phases[0])
    if expected > 0.01 and measured < _FLAT * expected:
        return _FLATTENED
    trends = {
        level.trend(np.sin(measured), np.sin(expected))
        for level, (measured, expected) in zip(levels, phases, strict=True)
        if max(np.cos(measured - expected).mean(), np.cos(measured + expected).mean()) > _COHERENT
    }
    if not trends:
        return _SCRAMBLED
    largest, delay = (abs(np.angle(scan.ravel()[levels[0].above])).max() for scan in (values, model))
    if trends == {0} and largest < _SHRUNK_TURN < delay / 3:  # the optodes' offsets, shrunk too, hide the trend
        return _FLATTENED
    return _REVERSED if -1 in trends and 1 not in trends else None


def _may_have_offsets(values: np.ndarray, reference: np.ndarray, model: np.ndarray, quotients: _Quotients) -> bool:
    """Whether an offset of each pair's own, which the reference cancels, can explain scrambled phases.

    Such pairs have gains of their own too, and the two scans do not differ far more in phase than in amplitude.
    """
    plain, expected = quotients.of(reference), quotients.of(model).real
    gains = plain.real - expected * np.linalg.lstsq(expected[:, None], plain.real, rcond=None)[0]
    change = np.log(np.exp(quotients.of(values) - plain))
    amplitude, phase = (np.quantile(abs(part), [0.5, 0.9]) for part in (change.real, change.imag))
    honest = np.minimum(_PHASE_TO_AMPLITUDE * amplitude, 0.6 + amplitude)  # a phase wraps, so its lead is bounded
    return bool(np.median(abs(gains)) > _OWN_GAINS and (phase <= np.maximum(honest, _PHASE_CHANGE)).all())
