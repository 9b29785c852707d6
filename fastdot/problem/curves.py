"""A time-domain instrument's curves, and the values at a few frequencies that carry most of them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.errors import InputError
from fastdot.problem.checks import number, numbers, require, settle
from fastdot.problem.histograms import Histogram, Light, clipped_share, extras, live_bins, photons_per_count
from fastdot.problem.measurements import Measurements
from fastdot.problem.probe import Probe, checked_frequencies

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Diffuse light takes longer than the first to arrive, and no instrument waits for it as long as the second.
SHORTEST_NS, LONGEST_NS = 0.02, 500.0

_TOP_MHZ = 500.0  # higher frequencies of a curve are mostly noise, and need a finer grid
_DETECTED = 5.0  # standard deviations by which a pair's light must exceed its dark counts
_ROUNDING = 1e-9  # of the largest count: a convolution by FFT leaves less than this below 0
_LEFT_OVER = 0.01  # of its peak: a simulated curve that is higher at an end of its times has a wrong integral
_FASTEST = 225.0  # mm/ns: light that flies straight through water
_MOST_BINS = 2**16  # into which uneven bins are divided
_FAULTS = {
    "cut": "are cut off by the window's ends, so their values are biased",
    "clipped": "have saturated the counter at their peaks, so their values are biased. Count for a shorter time.",
    "rivalled": "have a second pulse with a large share of the light, and only the brighter one is kept. If two lasers "
    "fire in turn, give each one's part of the window as curves of its own.",
}


@dataclass(frozen=True, init=False, eq=False)
class Curves:
    """Photon counts, indexed [time, detector, source], with NaN for a pair that was not measured.

    Counts are raw, and `times_ns` are their bins' centres. `response` is the instrument's, raw too and on the same
    times: one curve, or one for each pair. If `simulated`, the counts are a fluence per ns, and have no noise;
    `sigma` may then give the estimated error of each. The widths are those of a `Probe`.
    """

    sources: np.ndarray
    detectors: np.ndarray
    times_ns: np.ndarray
    counts: np.ndarray
    response: np.ndarray | None
    simulated: bool
    source_width: float | np.ndarray = 0.0  # the defaults also serve a pickle from before there were these three
    detector_width: float | np.ndarray = 0.0
    sigma: np.ndarray | None = None

    def __init__(
        self,
        sources: ArrayLike,
        detectors: ArrayLike,
        times_ns: ArrayLike,
        counts: ArrayLike,
        response: ArrayLike | None = None,
        *,
        simulated: bool = False,
        source_width: ArrayLike = 0,
        detector_width: ArrayLike = 0,
        sigma: ArrayLike | None = None,
    ) -> None:
        probe = Probe(sources, detectors, 0, source_width=source_width, detector_width=detector_width)
        times = checked_times(times_ns)
        array, shape = _counts(counts, "counts"), (len(times), *probe.shape[1:])
        if array.shape != shape:
            hint = " They look transposed." if sorted(array.shape) == sorted(shape) else ""
            raise InputError(f"counts have shape {array.shape}, but (times, detectors, sources) is {shape}.{hint}")
        if np.isnan(array).all():
            raise InputError("nothing was measured: all counts are NaN")
        if simulated and response is not None:
            raise InputError("simulated curves have no response. Convolve them with it, and give those as measured.")
        if not simulated and sigma is not None:
            raise InputError("sigma is for simulated curves. The noise of measured ones follows from their raw counts.")
        settle(
            self,
            sources=probe.sources,
            detectors=probe.detectors,
            times_ns=times,
            counts=array,
            response=None if response is None else _response(response, array),
            simulated=bool(simulated),
            source_width=probe.source_width,
            detector_width=probe.detector_width,
            sigma=None if sigma is None else _sigma(sigma, array),
        )

    def probe(self, frequencies_mhz: ArrayLike = 0) -> Probe:
        """These optodes, with their widths, at some frequencies."""
        sources, detectors = self.source_width, self.detector_width
        return Probe(self.sources, self.detectors, frequencies_mhz, source_width=sources, detector_width=detectors)

    def measurements(self, frequencies_mhz: ArrayLike | None = None, *, drift: float = 0.015) -> Measurements:
        """The Fourier integrals of the light, over those of the response. By default at 0, 250 and 500 MHz.

        Measured counts lose their dark level and their stray peaks, and a pair with no light above those is NaN.
        Their sigma is the photon noise, with the share `drift` of each value added in quadrature.
        That of simulated curves is the integral of their own, if they have one.
        """
        drift = number(drift, "drift", least=0)
        require(drift < 1, np.array(drift), "drift", "a share under 1, and not in %")
        probe = self.probe(self._frequencies(frequencies_mhz))
        omega = 2e-3 * np.pi * probe.frequencies_mhz
        if self.simulated:
            values = _integrals(self.times_ns, self.counts, omega)
            if self.sigma is None:
                return Measurements(probe, values)
            errors = np.tensordot(_spans(self.times_ns), self.sigma, 1)
            return Measurements(probe, values, np.maximum(errors, np.spacing(abs(values))))  # a sigma is never 0
        values, variances = _raw_sums(self, omega, drift)
        return Measurements(probe, values, np.sqrt(variances + (drift * abs(values)) ** 2))

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `fastdot.load` reads back."""
        storage.write(path, "curves", {name: getattr(self, name) for name in self.__dataclass_fields__})

    def plot(self) -> "Figure":
        """The curves against time, coloured by the distance between source and detector, with the response."""
        from fastdot.plot import histograms_figure

        label = "fluence per ns" if self.simulated else "counts"
        return histograms_figure(self.times_ns, self.counts, self.probe().distances, self.response, label)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Curves":
        return cls(**{name: fields[name] for name in cls.__dataclass_fields__})

    def _frequencies(self, given: ArrayLike | None) -> np.ndarray:
        """The default follows from the times alone, so that a scan and its reference get the same."""
        if len(self.times_ns) < 2:
            raise InputError("curves of a single time have no Fourier integral: it takes their whole course")
        step = float(np.median(np.diff(self.times_ns)))
        nyquist = 500 / step
        if given is None:
            halvings = max(0, np.ceil(np.log2(2 * _TOP_MHZ / nyquist) - 1e-6))  # until a period has four samples
            return np.linspace(0, _TOP_MHZ / 2**halvings, 3)
        frequencies = checked_frequencies(given)
        rule = f"under {nyquist:.4g} MHz, for times that are {step:.3g} ns apart"
        require(frequencies < nyquist, frequencies, "frequencies_mhz", rule)
        return frequencies


def checked_times(value: ArrayLike) -> np.ndarray:
    """One or more increasing times in ns, as a vector."""
    times = np.atleast_1d(numbers(value, "times_ns"))
    if times.ndim != 1 or not times.size:
        raise InputError(f"times_ns must be a list of at least one time, not shape {times.shape}")
    require(np.isfinite(times), times, "times_ns", "finite")
    require(np.r_[True, np.diff(times) > 0], times, "times_ns", "later than the time before it")
    if not SHORTEST_NS <= (reach := abs(times).max()) <= LONGEST_NS:
        unit, ns = ("ps (picoseconds)", 1e-3) if reach > LONGEST_NS else ("s (seconds)", 1e9)
        raise InputError(
            f"times_ns reach {reach:g}, but diffuse light takes a few ns. Are they in {unit}? "
            f"They must be in ns: if so, multiply them by {ns:g}."
        )
    return times


def _counts(value: ArrayLike, name: str) -> np.ndarray:
    array = numbers(value, name)
    require(~np.isinf(array), array, name, "finite")
    least = -_ROUNDING * np.max(array, where=~np.isnan(array), initial=0)
    require(~(array < least), array, name, "raw, and so not negative. Leave the dark counts in.")
    if array.ndim:
        missing = np.isnan(array)
        require(~missing | missing.all(axis=0), array, name, "a number, unless the pair's whole curve is NaN")
    return array


def _response(value: ArrayLike, counts: np.ndarray) -> np.ndarray:
    array = _counts(value, "response")
    fits = array.ndim == 3 and all(ours in (1, theirs) for ours, theirs in zip(array.shape, counts.shape, strict=True))
    if not (fits or array.ndim == 1) or len(array) != len(counts):
        raise InputError(
            f"response has shape {array.shape}, but it must be one curve on the same times, {counts.shape[:1]}, "
            f"or one for each pair, {counts.shape}"
        )
    require(~np.isnan(array[:1]) | np.isnan(counts[:1]), array[:1], "response", "a number where a pair was measured")
    if not (array > 0).any():
        raise InputError("response holds no light: all of it is 0")
    return array


def _sigma(value: ArrayLike, counts: np.ndarray) -> np.ndarray:
    array = numbers(value, "sigma")
    if array.shape != counts.shape:
        raise InputError(f"sigma has shape {array.shape}, but it must have that of the counts, {counts.shape}")
    require((np.isfinite(array) & (array >= 0)) | np.isnan(counts), array, "sigma", "finite and not negative")
    return array


def _spans(times: np.ndarray) -> np.ndarray:
    """The weights of the trapezoidal rule."""
    return np.convolve(np.diff(times), [0.5, 0.5])


def _integrals(times: np.ndarray, curves: np.ndarray, omega: np.ndarray) -> np.ndarray:
    if cut := np.count_nonzero(curves[[0, -1]].max(axis=0) > _LEFT_OVER * curves.max(axis=0)):
        warnings.warn(
            f"{cut} curves are cut off by their times, {times[0]:g} to {times[-1]:g} ns, so their values lack light",
            stacklevel=3,
        )
    weights = _spans(times) * np.exp(-1j * np.outer(omega, times))
    return np.tensordot(weights.real, curves, 1) + 1j * np.tensordot(weights.imag, curves, 1)


def _raw_sums(curves: Curves, omega: np.ndarray, drift: float) -> tuple[np.ndarray, np.ndarray]:
    """values[frequency, detector, source] of measured counts, and their variances."""
    times, shape, omega = curves.times_ns, curves.counts.shape[1:], np.r_[0, omega]
    histograms, scale = _histograms(times, curves.counts)
    responses: dict[Any, Histogram | None] = {0: None}
    owners, response_scale = np.zeros(shape, int), 1.0
    if curves.response is not None:
        given = curves.response.reshape(len(times), *(curves.response.shape[1:] or (1, 1)))
        each, response_scale = _histograms(times, given)
        responses = {np.ravel_multi_index(pair, given.shape[1:]): response for pair, response in each.items()}
        owners = owners + np.arange(given[0].size).reshape(given.shape[1:])

    values, variances = np.full((len(omega), *shape), np.nan, complex), np.full((len(omega), *shape), np.nan)
    groups: dict[int, list[tuple[int, int]]] = {}
    for pair in histograms:
        groups.setdefault(owners[pair], []).append(pair)
    faults, distances = dict.fromkeys(_FAULTS, 0), curves.probe().distances
    for owner, pairs in groups.items():
        members, response = [histograms[pair] for pair in pairs], responses[owner]
        strays, its_strays, echoes = extras(members, response)
        # Without a response, the pulse is taken to leave at the time 0, which lies times[0] before the first bin.
        ideal = Light(np.exp(1j * omega * times[0]), 0 * omega)
        divisor = response.light(omega, its_strays, echoes) if response else ideal
        its_clipped = clipped_share(given.reshape(len(times), -1)[:, owner]) if response else 0.0
        anchor = response or max(members, key=lambda member: member.counts.sum())
        for pair, member, unwanted in zip(pairs, members, strays, strict=True):
            opens = times[0] - member.step / 2
            earliest = -np.inf if response else distances[pair] / _FASTEST - opens
            light = member.light(omega, unwanted, echoes, earliest)
            if _is_detected(light) and _is_detected(divisor):
                value = light.sums * _turn(member, anchor, omega) / divisor.sums
                values[:, *pair] = value
                variances[:, *pair] = (light.variances + abs(value) ** 2 * divisor.variances) / abs(divisor.sums) ** 2
                error = np.hypot(np.sqrt(variances[0][pair]) / abs(value[0]), drift)
                faults["cut"] += max(light.cut, divisor.cut) > error
                faults["clipped"] += max(clipped_share(curves.counts[:, *pair]), its_clipped) > error
                faults["rivalled"] += light.rivalled
    _report(len(histograms), int(np.count_nonzero(~np.isnan(values[0]))), faults, curves.response is not None)
    return values[1:] * (response_scale / scale), variances[1:] * (response_scale / scale) ** 2


def _histograms(times: np.ndarray, counts: np.ndarray) -> tuple[dict[tuple[int, int], Histogram], float]:
    """The histogram of each measured pair, in photons, and how many of those make one count."""
    measured = ~np.isnan(counts[0])
    scale = photons_per_count(counts[:, measured])
    histograms = {}
    for detector in np.flatnonzero(measured.any(axis=1)).tolist():
        sources = np.flatnonzero(measured[detector]).tolist()
        step, photons = _evened(times, np.maximum(counts[:, detector, sources].T, 0) * scale)
        live = live_bins(photons.sum(axis=0), step)  # dead bins are the detector's
        for source, curve in zip(sources, photons, strict=True):
            histograms[detector, source] = Histogram.of(curve, live, step)
    return histograms, scale


def _evened(times: np.ndarray, curves: np.ndarray) -> tuple[float, np.ndarray]:
    """The step of equal bins from the first time to the last, and curves[curve, bin] in those."""
    span, steps = times[-1] - times[0], np.diff(times)
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if abs(times - even).max() < step / 4:  # they were rounded
        return float(step), curves
    even, step = np.linspace(times[0], times[-1], min(int(span / steps.min()) + 1, _MOST_BINS), retstep=True)
    old, new = (
        np.convolve(np.pad(each, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid") for each in (times, even)
    )
    return float(step), np.array([np.diff(np.interp(new, old, np.r_[0, np.cumsum(curve)])) for curve in curves])


def _turn(curve: Histogram, anchor: Histogram, omega: np.ndarray) -> np.ndarray:
    """The delay by a whole window, if any, that brings a wrapped pulse back behind the anchor's."""
    shift = curve.lag(curve.pulse, anchor.pulse) - (curve.pulse - anchor.pulse)
    return np.exp(-1j * omega * shift * curve.step)


def _is_detected(light: Light) -> bool:
    return bool(light.sums[0].real > _DETECTED * np.sqrt(light.variances[0]))


def _report(measured: int, detected: int, faults: dict[str, int], has_response: bool) -> None:
    problem = "no light above the dark counts" + (", in the curve or in its response" if has_response else "")
    if not detected:
        raise InputError(f"nothing was measured: every pair shows {problem}")
    if detected < measured:
        warnings.warn(f"{measured - detected} pairs show {problem}, and are NaN", stacklevel=4)
    for name, count in faults.items():
        if count:
            warnings.warn(f"{count} curves{', or their responses,' * has_response} {_FAULTS[name]}", stacklevel=4)
