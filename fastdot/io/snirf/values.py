"""From the channels' samples to complex values, and to the errors that their scatter shows."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.io import phase, units
from fastdot.io.readings import Places, spread
from fastdot.io.snirf.channels import AMPLITUDE, PHASE, STEADY, Channels
from fastdot.problem import Probe
from fastdot.problem.checks import one_of
from fastdot.storage import PathLike


class Recording(NamedTuple):
    """One wavelength's channels, with each one's place in the probe's values and its samples."""

    path: PathLike
    probe: Probe
    places: Places
    channels: Channels
    series: list[np.ndarray]

    def arranged(self, kind: int, readings: np.ndarray) -> np.ndarray:
        """The readings of the channels of one kind, in the shape of the probe's values."""
        keep = self.channels.kind == kind
        frequency, detector, source = (index[keep] for index in self.places)
        return spread(self.probe, (frequency, detector, source), readings[keep])


def averaged(recording: Recording, unit: str | None, sign: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Mean amplitudes turned by the mean phases, and the RMS size of their errors: NaN for a single sample."""
    path, probe, places, channels, series = recording
    means, errors = np.transpose([mean_of(samples) for samples in series]) * signal_scales(path, channels)
    steady, steady_error = (recording.arranged(STEADY, each) for each in (means, errors))
    if (channels.kind == STEADY).all():
        return steady, steady_error

    amplitude, amplitude_error = (recording.arranged(AMPLITUDE, each) for each in (means, errors))
    found = phase.Phases.at(probe, places, means, amplitude[places])
    radians, spreads = _mean_phases(recording, found, unit)
    if sign is None:
        factor = phase.phase_sign(path, found._replace(written=radians), lag_is_usual=True)
    else:
        factor = phase.SIGNS[one_of(sign, "phase_sign", phase.SIGNS)]
    modulated = _paired(path, amplitude, factor * recording.arranged(PHASE, radians), np.isnan(steady).all())
    # The amplitude's error lies along the value, and the phase's across it.
    error = np.sqrt(amplitude_error**2 + (amplitude * recording.arranged(PHASE, spreads)) ** 2)
    return np.where(np.isnan(steady), modulated, steady), np.where(np.isnan(steady), error, steady_error)


def with_scatter(path: PathLike, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The values whose samples show an error. A dead channel's 0 needs none."""
    measured = ~np.isnan(values) & (values != 0)
    unknown = measured & ~(errors > 0)
    problem = "too few samples to show their scatter: it takes at least two that differ"
    if unknown.sum() == measured.sum():
        raise InputError(f"{path} gives no sigma, for its channels have {problem}. Give sigma another way.")
    if unknown.any():
        warnings.warn(f"{path}: {unknown.sum()} values are NaN, for they have {problem}", stacklevel=3)
    return np.where(unknown | np.isnan(errors), np.nan, values)


def signal_scales(path: PathLike, channels: Channels) -> np.ndarray:
    """What brings each amplitude to the first unit that one of them states."""
    is_amplitude, scales = channels.kind != PHASE, np.ones(len(channels.kind))
    stated = [unit for unit in dict.fromkeys(channels.unit[is_amplitude]) if unit.lower() not in units.NO_UNIT]
    for unit in stated:
        if unit.lower().startswith("db"):
            raise InputError(f"{path} has amplitudes in dB, whose scale SNIRF does not fix. Export linear ones.")
        if (ratio := units.signal_ratio(unit, stated[0])) is None:
            message = f"{path} has amplitudes in {stated[0]!r} and in {unit!r}, which are read as if they were alike"
            warnings.warn(message, stacklevel=4)
        scales[is_amplitude & (channels.unit == unit)] = ratio or 1.0
    for name, each in (("sourcePower", channels.power), ("detectorGain", channels.gain)):
        if len(levels := np.unique(each[is_amplitude & np.isfinite(each)])) > 1:
            warnings.warn(
                f"{path}: {name} runs from {levels[0]:g} to {levels[-1]:g}, and the amplitudes are not divided by it, "
                "for SNIRF does not say whether they have been. A reference or fitted gains take it out.",
                stacklevel=4,
            )
    return scales


def mean_of(samples: np.ndarray) -> tuple[float, float]:
    """The mean, and its standard error if the samples are independent."""
    present = samples[~np.isnan(samples)]
    if present.size < 2:
        return present[0] if present.size else math.nan, math.nan
    # Without the first sample taken off, rounding would give a constant channel a scatter.
    return present.mean(), (present - present[0]).std(ddof=1) / math.sqrt(present.size)


def _mean_phases(recording: Recording, found: phase.Phases, unit: str | None) -> np.ndarray:
    """Each phase channel's mean and its error, as two rows in radians. Other channels get NaN."""
    path, _, _, channels, series = recording
    radians = np.full((2, len(series)), np.nan)
    is_phase = channels.kind == PHASE
    for name in sorted(set(channels.unit[is_phase])):
        members = is_phase & (channels.unit == name)
        if unit is None:
            declared = None
            if name.lower() not in units.NO_UNIT:
                declared = units.scale("phase", name, f"{path}: the dataUnit of a phase")
            factor = phase.phase_unit(path, found.select(members), declared)
        else:
            factor = units.scale("phase", unit, "phase_unit")
        for index in np.flatnonzero(members):
            radians[:, index] = mean_of(_unwrapped(series[index] * factor))
    return radians


def _unwrapped(samples: np.ndarray) -> np.ndarray:
    """Angles, each moved by whole turns to lie around their common direction."""
    present = samples[~np.isnan(samples)]
    if present.size < 2:
        return present
    centre = present[0] + np.angle(np.exp(1j * (present - present[0])).sum())
    return present - math.tau * np.round((present - centre) / math.tau)


def _paired(path: PathLike, amplitude: np.ndarray, radians: np.ndarray, nothing_else: bool) -> np.ndarray:
    """Complex values. Half of one is of no use, and neither is a negative amplitude."""
    whole = (amplitude >= 0) & ~np.isnan(radians)
    partial = ~whole & ~(np.isnan(amplitude) & np.isnan(radians))
    problem = "lack a phase (dataType 102) or an amplitude (101) that is not negative"
    if partial.any() and not whole.any() and nothing_else:
        raise InputError(f"{path}: all of its frequency-domain pairs {problem}")
    if partial.any():
        warnings.warn(f"{path}: {partial.sum()} frequency-domain pairs {problem}, and are NaN", stacklevel=4)
    return np.where(whole, amplitude * np.exp(1j * radians), np.nan)
