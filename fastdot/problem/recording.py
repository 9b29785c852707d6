"""Light over time: a probe's channels at several wavelengths, frame by frame."""

import copy
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.errors import InputError
from fastdot.problem import cleaning, frames
from fastdot.problem.checks import number, numbers, require, settle
from fastdot.problem.probe import Probe, pair_distances

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDING_S = 1e-6  # a trial that ends on the last frame stays, however its times were rounded


@dataclass(frozen=True)
class Registration:
    """How a cap was put on a head: the factor on its size, each landmark's mm from the head's under the best
    similarity, and the mm that each source and then each detector moved to reach the surface."""

    scale: float
    landmark_errors: dict[str, float]
    moved: list[float]

    def __str__(self) -> str:
        errors, moved = self.landmark_errors, [mm for mm in self.moved if not np.isnan(mm)]
        steps = f"optodes moved {min(moved):.1f} to {max(moved):.1f} mm onto the surface"
        if not errors:
            return f"No landmarks were used; {steps if max(moved) >= 0.05 else 'the optodes lay on the surface'}."
        names, worst = ", ".join(errors) if len(errors) < 9 else f"{len(errors)} landmarks", max(errors, key=errors.get)  # type: ignore[arg-type]
        return (
            f"Registered by {names}, which disagree by {np.sqrt(np.mean(np.square(list(errors.values())))):.1f} mm RMS "
            f"({worst} by {errors[worst]:.1f}); the cap was scaled by {self.scale:.2f}; {steps}."
        )


@dataclass(frozen=True, eq=False)
class Trials:
    """What an average was made of: the onsets, and the standard error [wavelength, channel] of a frame's mean.

    `whole` is the recording that they were cut from. It is not stored with the average.
    """

    onsets: np.ndarray
    error: np.ndarray | None
    whole: "Recording | None" = None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Recording:
    """Optical density, −ln(light / its mean), indexed [frame, wavelength, channel], with NaN where it is missing.

    The channels are those of `np.argwhere(pairs)`, for a boolean array [detector, source]. `events` has rows of
    (onset, duration) in s by name, and `landmarks` positions in the optodes' frame. `dropped` tells why each
    (detector, source) was left out. `spoilt` has rows (start, end) of times that no trial may touch.
    """

    sources: np.ndarray
    detectors: np.ndarray
    wavelengths_nm: np.ndarray
    times_s: np.ndarray
    pairs: np.ndarray
    density: np.ndarray
    events: dict[str, np.ndarray]
    landmarks: dict[str, np.ndarray]
    dropped: dict[tuple[int, int], str]
    spoilt: np.ndarray
    registration: Registration | None = field(default=None, init=False)
    trials: Trials | None = field(default=None, init=False)

    def __init__(
        self,
        sources: ArrayLike,
        detectors: ArrayLike,
        wavelengths_nm: ArrayLike,
        times_s: ArrayLike,
        pairs: ArrayLike,
        density: ArrayLike,
        *,
        events: Mapping[str, ArrayLike] | None = None,
        landmarks: Mapping[str, ArrayLike] | None = None,
        dropped: Mapping[tuple[int, int], str] | None = None,
        spoilt: ArrayLike = (),
    ) -> None:
        probe, nm, times = Probe(sources, detectors, 0), _wavelengths(wavelengths_nm), _times(times_s)
        used = _pairs(pairs, probe)
        settle(
            self,
            sources=probe.sources,
            detectors=probe.detectors,
            wavelengths_nm=nm,
            times_s=times,
            pairs=used,
            density=_density(density, (len(times), len(nm), int(used.sum()))),
            events={str(name): _spans(rows, f"events[{name!r}]") for name, rows in _named(events, "events")},
            landmarks=checked_landmarks(landmarks, "landmarks"),
            dropped=dict(dropped or {}),
            spoilt=_spans(spoilt, "spoilt"),
        )

    def __repr__(self) -> str:
        sizes = zip(self.density.shape, ("frames", "wavelengths", "channels"), strict=True)
        return f"<Recording of {' × '.join(f'{count} {name}' for count, name in sizes)}>"

    def __str__(self) -> str:
        times, distances = self.times_s, self.distances
        events = ", ".join(f"{name} ({len(rows)})" for name, rows in self.events.items())
        names = list(self.landmarks)
        lines = [
            f"{len(times)} frames from {times[0]:g} to {times[-1]:g} s, at {1 / frames.step_of(times):.4g} Hz"
            + (f": the mean of {len(self.trials.onsets)} trials" if self.trials else ""),
            f"{len(distances)} channels of {distances.min():.3g} to {distances.max():.3g} mm between "
            f"{len(self.sources)} sources and {len(self.detectors)} detectors, at {listed(self.wavelengths_nm)} nm",
            f"Events: {events or 'none'}",
            f"Landmarks: {', '.join(names[:8]) or 'none'}" + f" and {len(names) - 8} more" * (len(names) > 8),
            *([f"Gaps: {_spanned(self.gaps)}"] if len(self.gaps) else []),
            *([f"Dropped channels: {_counted(self.dropped)}"] if self.dropped else []),
            *([str(self.registration)] if self.registration else []),
        ]
        return "\n".join(lines)

    @property
    def probe(self) -> Probe:
        """The optodes, at 0 MHz."""
        return Probe(self.sources, self.detectors, 0)

    @property
    def distances(self) -> np.ndarray:
        """Each channel's straight distance in mm."""
        return pair_distances(self.probe, *np.nonzero(self.pairs))

    @cached_property
    def gaps(self) -> np.ndarray:
        """Rows (start, end) of the spans that are spoilt, or in which most channels have no frame for over 2 s."""
        times, counts = self.times_s, self._missing[0]
        kept = times[2 * (counts - counts.min()) < self.density[0].size - counts.min()]
        found = frames.gaps_in(np.unique(np.r_[times[0], kept, times[-1]]))
        return np.unique(np.concatenate([self.spoilt, found]), axis=0)

    def cleaned(
        self,
        *,
        band_hz: tuple[float, float] | None = (0.01, 0.5),
        max_distance: float | None = 45.0,
        min_snr: float | None = 12.0,
        drop_saturated: bool = True,
        short_distance: float | None = 15.0,
    ) -> "Recording":
        """Without bad channels, band-passed, and less what short channels see of the scalp. None skips a step.

        A channel is bad if it is longer than `max_distance` mm, dead, saturated, or if its light over that light's
        scatter is under `min_snr`. `dropped` tells which. Missing frames are bridged, and every frame is kept.
        """
        if self.trials:
            raise InputError("this recording is an average of trials. Clean the whole recording, and average that.")
        band, distances = _band(band_hz, frames.step_of(self.times_s)), self.distances
        farthest = np.inf if max_distance in (None, np.inf) else number(max_distance, "max_distance", least=0)
        short = distances < number(short_distance or 0, "short_distance", least=0)
        faults = cleaning.faults(self.times_s, self.density, number(min_snr or 0, "min_snr", 0), bool(drop_saturated))
        reasons = {k: f"{verdict} at {self.wavelengths_nm[nm]:g} nm" for k, (nm, verdict) in faults.items()}
        reasons |= {int(k): f"too long at {distances[k]:.1f} mm" for k in np.flatnonzero(distances > farthest)}
        good = ~np.isin(np.arange(len(distances)), list(reasons))
        channels = [(detector, source) for detector, source in np.argwhere(self.pairs).tolist()]
        dropped = {channels[k]: reasons[k] for k in sorted(reasons)}
        if not good.any():
            raise InputError(
                f"cleaning leaves no channel: {_counted(dropped)}. If most are too long, are the positions in mm? If "
                "noisy, one large movement may be the cause: correct it first, as MNE, Homer3 and Cedalion can. "
                "max_distance, min_snr and drop_saturated set what is dropped."
            )
        self.warn_of_missing(good)
        density = cleaning.filtered(self.times_s, self.density, np.flatnonzero(good), band)
        if short[good].any() and not short[good].all():
            cleaning.remove_scalp(self.times_s, density, distances[good], short[good])
        pairs = np.zeros_like(self.pairs)
        pairs[self.pairs] = good
        out = replace(self, pairs=pairs, density=frozen(density), dropped=self.dropped | dropped, spoilt=self.gaps)
        return out.with_(registration=self.registration)

    def average(self, event: str, start_s: float = -5, end_s: float = 25) -> "Recording":
        """The mean over an event's trials, less its mean before the onset. Its times count from the onset.

        A trial that reaches beyond the recording or into a gap is left out, with a warning.
        """
        start, end, step = number(start_s, "start_s"), number(end_s, "end_s"), frames.step_of(self.times_s)
        first, last = np.ceil(start / step - 1e-6), np.floor(end / step + 1e-6)
        if last <= first:
            raise InputError(f"start_s is {start:g} and end_s {end:g}, but the end must be a frame or more later")
        rows = self._whole_trials(event, first * step, last * step)
        lags, table = step * np.arange(first, last + 1), self.density.reshape(len(self.times_s), -1)
        reading = frames.interpolation(self.times_s, np.add.outer(rows[:, 0], lags).ravel())
        mean, error = np.empty((len(lags), table.shape[1])), np.empty(table.shape[1])
        self.warn_of_missing()
        for block in frames.column_blocks(max(reading.shape), table.shape[1]):
            trials = (reading @ frames.bridged(self.times_s, table[:, block])).reshape(len(rows), len(lags), -1)
            if first < 0:
                trials -= trials[:, lags < 0].mean(axis=1, keepdims=True)
            mean[:, block] = trials.mean(axis=0)
            error[block] = np.sqrt(trials.var(axis=0).mean(axis=0) / max(len(rows) - 1, 1))
        shape, events = self.density.shape[1:], {str(event): [(0, np.median(rows[:, 1]))]}
        out = replace(self, times_s=lags, density=mean.reshape(-1, *shape), events=events, spoilt=())  # type: ignore[arg-type]
        made_of = Trials(rows[:, 0], error.reshape(shape) if len(rows) > 1 else None, self)
        return out.with_(registration=self.registration, trials=made_of)

    def plot(self) -> "Figure":
        """Every channel's density over time at each wavelength, with the events."""
        from fastdot.plot import recording_figure

        return recording_figure(self.times_s, self.wavelengths_nm, self.distances, self.density, self.events)

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `fastdot.load` reads back."""
        storage.write(path, "recording", self.to_fields())

    def to_fields(self) -> dict[str, Any]:
        """What a stored file holds of this recording."""
        return {name: getattr(self, name) for name in (*_POSITIONAL, "spoilt")} | {
            "events": {name: rows.tolist() for name, rows in self.events.items()},
            "landmarks": {name: place.tolist() for name, place in self.landmarks.items()},
            "dropped": [[*map(int, pair), reason] for pair, reason in self.dropped.items()],
            "registration": self.registration and asdict(self.registration),
            "onsets": self.trials and self.trials.onsets,
            "error": self.trials and self.trials.error,
        }

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Recording":
        frozen(fields["density"])
        dropped = {(detector, source): reason for detector, source, reason in fields["dropped"]}
        named = {name: fields[name] for name in ("events", "landmarks", "spoilt")}
        return cls(*(fields[name] for name in _POSITIONAL), dropped=dropped, **named).with_(
            registration=fields["registration"] and Registration(**fields["registration"]),
            trials=None if fields["onsets"] is None else Trials(fields["onsets"], fields["error"]),
        )

    def with_(self, **checked: Any) -> "Recording":
        """A copy with these fields, which are not checked again and must leave the frames as they are."""
        settle(out := copy.copy(self), **checked)
        return out

    def warn_of_missing(self, channels: np.ndarray | slice = slice(None)) -> None:
        """Tell of the NaN among these channels, which is about to be bridged."""
        counts = self._missing[1][:, channels]
        if (partly := (counts > 0) & (counts < len(self.times_s))).any():
            gaps = f" Trials that touch the gaps at {_spanned(self.gaps)} are left out." * bool(len(self.gaps))
            warnings.warn(
                f"{partly.any(axis=0).sum()} channels are NaN, or have no light, in up to {counts[partly].max()} of "
                f"{len(self.times_s)} frames. Straight lines stand in for what is missing.{gaps}",
                stacklevel=3,
            )

    @cached_property
    def _missing(self) -> tuple[np.ndarray, np.ndarray]:
        """The count of NaN in each frame, and in each [wavelength, channel]."""
        by_frame, by_column = np.zeros(len(self.density), int), np.zeros(self.density.shape[1:], int)
        for run in frames.frame_blocks(len(by_frame), by_column.size):
            if (lost := np.isnan(self.density[run])).any():
                by_frame[run] = lost.sum(axis=(1, 2))
                by_column += lost.sum(axis=0)
        return by_frame, by_column

    def fitting(self, onsets: np.ndarray, start: float, end: float) -> np.ndarray:
        """Which of the trials at these onsets lie wholly on recorded frames."""
        inside = (onsets + start >= self.times_s[0] - _ROUNDING_S) & (onsets + end <= self.times_s[-1] + _ROUNDING_S)
        return np.asarray(inside & frames.clear_of(self.gaps, onsets + start, onsets + end))

    def _whole_trials(self, event: str, start: float, end: float) -> np.ndarray:
        if (rows := self.events.get(str(event))) is None:
            close = get_close_matches(str(event), self.events, n=1)
            known = f"Its events are {', '.join(map(repr, self.events))}." if self.events else "It has no events."
            raise InputError(
                f"the recording has no event {event!r}. {known}" + "".join(f" Did you mean {c!r}?" for c in close)
            )
        if not len(rows):
            raise InputError(f"the event {event!r} has no trials")
        whole = self.fitting(rows[:, 0], start, end)
        if not whole.all():
            problem = (
                f"reach past the end or the start of the recording ({self.times_s[0]:g} to {self.times_s[-1]:g} s)"
                + f", or into a gap ({_spanned(self.gaps)})" * bool(len(self.gaps))
            )
            onsets = listed(rows[~whole, 0])
            trials = f"trials of {event!r}, from {start:.3g} to {end:.3g} s around the onsets at {onsets} s,"
            if not whole.any():
                raise InputError(f"all {trials} {problem}. Shorten start_s and end_s. Are the onsets in s?")
            warnings.warn(f"{(~whole).sum()} of {len(rows)} {trials} {problem}, and are left out", stacklevel=3)
        return np.asarray(rows[whole])


_POSITIONAL = "sources", "detectors", "wavelengths_nm", "times_s", "pairs", "density"


def frozen(array: np.ndarray) -> np.ndarray:
    """The array itself, read-only. A recording takes such a one as it is, for a copy may not fit beside it."""
    array.flags.writeable = False
    return array


def listed(values: ArrayLike) -> str:
    shown = [f"{value:g}" for value in np.ravel(values)[:7]]
    return ", ".join(shown[:6]) + ", …" * (len(shown) > 6)


def checked_landmarks(landmarks: Mapping[str, ArrayLike] | None, name: str) -> dict[str, np.ndarray]:
    found = {str(key): numbers(place, f"{name}[{key!r}]") for key, place in _named(landmarks, name)}
    for key, place in found.items():
        if place.shape not in ((2,), (3,)):
            raise InputError(f"{name}[{key!r}] must be a position of 2 or 3 coordinates, not shape {place.shape}")
        require(np.isfinite(place), place, f"{name}[{key!r}]", "finite")
    return found


def _named(mapping: Mapping[str, Any] | None, name: str) -> list[tuple[str, Any]]:
    if not (mapping is None or isinstance(mapping, Mapping)):
        raise InputError(f"{name} must be a dict by name, not {type(mapping).__name__}")
    return list((mapping or {}).items())


def _counted(dropped: Mapping[tuple[int, int], str]) -> str:
    counts = Counter(reason.partition(" at ")[0] for reason in dropped.values())
    return ", ".join(f"{count} {reason}" for reason, count in counts.most_common())


def _spanned(gaps: np.ndarray) -> str:
    return ", ".join(f"{start:g} to {end:g} s" for start, end in gaps[:4]) + ", …" * (len(gaps) > 4)


def _wavelengths(value: ArrayLike) -> np.ndarray:
    nm = np.atleast_1d(numbers(value, "wavelengths_nm"))
    if nm.ndim != 1 or not nm.size or len(np.unique(nm)) < nm.size:
        raise InputError(f"wavelengths_nm must be a list of one or more that differ, not {nm.tolist()}")
    require(np.isfinite(nm) & (nm > 0), nm, "wavelengths_nm", "positive and finite")
    return nm


def _times(value: ArrayLike) -> np.ndarray:
    times = numbers(value, "times_s")
    if times.ndim != 1 or not times.size:
        raise InputError(f"times_s must be a list with a time for each frame, not shape {times.shape}")
    require(np.isfinite(times), times, "times_s", "finite")
    require(np.diff(times, prepend=-np.inf) > 0, times, "times_s", "later than the time of the frame before it")
    return times


def _pairs(value: ArrayLike, probe: Probe) -> np.ndarray:
    array, shape = numbers(value, "pairs"), probe.shape[1:]
    if array.shape != shape:
        hint = " It looks transposed." * (array.shape == shape[::-1])
        raise InputError(f"pairs has shape {array.shape}, but it must be (detectors, sources) = {shape}.{hint}")
    require((array == 0) | (array == 1), array, "pairs", "true or false")
    if not array.any():
        raise InputError("pairs is false everywhere: a recording needs at least one channel")
    return frozen(array == 1)


def _density(value: ArrayLike, shape: tuple[int, int, int]) -> np.ndarray:
    array: Any = value
    if type(array) is not np.ndarray or array.dtype.kind != "f":
        array = numbers(value, "density")
    if array.shape != shape:
        hint = " It looks transposed." * (sorted(array.shape) == sorted(shape))
        raise InputError(
            f"density has shape {array.shape}, but it must be (frames, wavelengths, channels) = {shape}.{hint}"
        )
    if array.flags.writeable or not array.flags.c_contiguous or getattr(array.base, "flags", array.flags).writeable:
        array = frozen(np.array(array, frames.precision(array.size), order="C"))
    if np.isinf([np.fmin.reduce(array, axis=None), np.fmax.reduce(array, axis=None)]).any():
        require(~np.isinf(array), array, "density", "finite, or NaN where it is missing")
    return np.asarray(array)


def _spans(value: ArrayLike, name: str) -> np.ndarray:
    rows = numbers(value, name)
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 2):
        raise InputError(
            f"{name} must have rows of two times in s, such as [(30, 10), (70, 10)], not shape {rows.shape}"
        )
    require(np.isfinite(rows), rows, name, "finite")
    return rows.reshape(-1, 2)


def _band(value: Any, step: float) -> tuple[float, float] | None:
    if value is None:
        return None
    band = numbers(value, "band_hz")
    if band.shape != (2,) or not 0 <= band[0] < band[1]:
        raise InputError(f"band_hz must be (low, high) with 0 <= low < high, or None, not {value!r}")
    if band[0] >= 0.5 / step:
        raise InputError(
            f"band_hz begins at {band[0]:g} Hz, but frames {step:g} s apart hold nothing above {0.5 / step:g} Hz. "
            "Are the times in s?"
        )
    return float(band[0]), float(band[1])
