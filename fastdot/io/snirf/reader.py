"""Reading a SNIRF file's light, averaged over time."""

import math
import warnings

import numpy as np

from fastdot.errors import InputError
from fastdot.io import hdf5, phase, units
from fastdot.io.hdf5 import Group
from fastdot.io.readings import Places, first_repeat, naming, spread
from fastdot.io.snirf.channels import (
    AMPLITUDE,
    PHASE,
    SIGMA_TAG,
    SIGN_TAG,
    STEADY,
    Channels,
    read_channels,
    read_series,
)
from fastdot.io.snirf.probe import channel_wavelengths, read_probe
from fastdot.io.spectrum import choose_wavelength
from fastdot.problem import Measurements, Probe
from fastdot.problem.checks import one_of, whole_number
from fastdot.storage import PathLike

_KIND = "a SNIRF file"
_NO_UNIT = ("", "unknown", "none", "n/a", "a.u.", "au")


def read_snirf(
    path: PathLike,
    *,
    wavelength: float | None = None,
    run: int | None = None,
    block: int | None = None,
    length_unit: str | None = None,
    frequency_unit: str | None = None,
    phase_unit: str | None = None,
    phase_sign: str | None = None,
) -> Measurements:
    """Read one wavelength's continuous-wave and frequency-domain channels, each averaged over time.

    `run` and `block` choose /nirs<run>/data<block>; by default the blocks of the only run are joined.
    The units override the file's. `phase_sign` is "lag" if a delay is positive in the file, or "negative".
    A unit or sign of phase that nothing states is told from the data, with a warning if it is in doubt.
    """
    with hdf5.opened(path, _KIND) as root:
        nirs = _run(root, run)
        channels, series = _light(nirs, block, wavelength)
        probe, places = read_probe(nirs, channels, length_unit, frequency_unit)
        tags = nirs.group("metaDataTags") if "metaDataTags" in nirs.members else nirs
        sigma, stated_sign = tags.numbers(SIGMA_TAG), tags.text(SIGN_TAG) or None
    units.check_lengths(path, probe, "If so, name their unit as length_unit.")
    _check_unique(path, channels, places)
    sign = stated_sign if phase_sign is None else phase_sign
    with np.errstate(all="ignore"):  # infinite samples are reported when the values are checked
        values = _values(path, probe, places, channels, series, phase_unit, sign)
    with naming(path):
        return Measurements(probe, values, sigma if sigma.size else None)


def wavelengths(path: PathLike) -> list[float]:
    """The wavelengths that the file's probes list."""
    with hdf5.opened(path, _KIND) as root:
        probes = [root.group(name).group("probe") for name in _runs(root).values()]
        listed = np.concatenate([probe.numbers("wavelengths").ravel() for probe in probes])
    return _named(listed)


def _named(nm: np.ndarray) -> list[float]:
    return list(dict.fromkeys(nm[np.isfinite(nm) & (nm > 0)].tolist()))


def _runs(root: Group) -> dict[int, str]:
    runs = root.numbered("nirs")
    if not runs:
        raise InputError(f"{root.path} is an HDF5 file but not {_KIND}: it has no group /nirs")
    return runs


def _run(root: Group, run: int | None) -> Group:
    names = _chosen(root, _runs(root), run, "run")
    if len(names) > 1:
        raise InputError(f"{root.path} holds several runs: {', '.join(names)}. Name one by number as run.")
    return root.group(names[0])


def _chosen(parent: Group, names: dict[int, str], wanted: int | None, option: str) -> list[str]:
    if wanted is None:
        return list(names.values())
    if whole_number(wanted, option, least=0) not in names:
        raise InputError(f"{parent.path} has no {option} {wanted}. It has {', '.join(map(str, names))}.")
    return [names[wanted]]


def _light(nirs: Group, block: int | None, wavelength: float | None) -> tuple[Channels, list[np.ndarray]]:
    """The channels that are light of the chosen wavelength, and the samples of each."""
    blocks = [nirs.group(name) for name in _chosen(nirs, nirs.numbered("data"), block, "block")]
    blocks = [each for each in blocks if "dataTimeSeries" in each.members]
    if not blocks:
        raise InputError(f"{nirs.path} holds no data: no block of {nirs.name} has a dataTimeSeries")
    described = [read_channels(each) for each in blocks]
    channels = Channels(*map(np.concatenate, zip(*described, strict=True)))
    keep = channels.is_light()
    if not keep.any():
        raise InputError(
            f"{nirs.path} holds {channels.describe()}, not light that fastdot can model. "
            "Export the raw amplitudes and phases (dataType 1, or 101 and 102)."
        )
    nm = channel_wavelengths(nirs, channels.select(keep))
    chosen = choose_wavelength(nirs.path, sorted(_named(nm)), wavelength)
    if chosen is not None:
        keep[keep] = nm == chosen
    series = [read_series(each, len(its.kind)) for each, its in zip(blocks, described, strict=True)]
    columns = (column for samples in series for column in samples.T)
    return channels.select(keep), [column for column, kept in zip(columns, keep, strict=True) if kept]


def _check_unique(path: PathLike, channels: Channels, places: Places) -> None:
    if repeat := first_repeat(np.column_stack([*places, channels.kind == PHASE])):
        raise InputError(
            f"{path} has two channels for source {channels.source[repeat[0]]} and detector "
            f"{channels.detector[repeat[0]]} at one wavelength and frequency. "
            "If its data blocks are separate scans, name one by number as block."
        )


def _values(
    path: PathLike,
    probe: Probe,
    places: Places,
    channels: Channels,
    series: list[np.ndarray],
    unit: str | None,
    sign: str | None,
) -> np.ndarray:
    """Mean amplitudes, turned by the mean phases."""

    def arrange(kind: int, readings: np.ndarray) -> np.ndarray:
        keep = channels.kind == kind
        return spread(probe, (places[0][keep], places[1][keep], places[2][keep]), readings[keep])

    if any(text.lower().startswith("db") for text in channels.unit):
        raise InputError(f"{path} has amplitudes in dB, whose scale SNIRF does not fix. Export linear ones.")
    means = np.array([_mean(samples) for samples in series])
    steady, amplitude = arrange(STEADY, means), arrange(AMPLITUDE, means)
    if (channels.kind == STEADY).all():
        return steady

    found = phase.Phases.at(probe, places, means, amplitude[places])
    radians = _mean_phases(path, found, channels, series, unit)
    if sign is None:
        factor = phase.phase_sign(path, found._replace(written=radians), lag_is_usual=True)
    else:
        factor = phase.SIGNS[one_of(sign, "phase_sign", phase.SIGNS)]
    modulated = _paired(path, amplitude, factor * arrange(PHASE, radians), np.isnan(steady).all())
    return np.where(np.isnan(steady), modulated, steady)


def _mean(samples: np.ndarray) -> float:
    present = samples[~np.isnan(samples)]
    return float(present.mean()) if present.size else math.nan


def _mean_phases(
    path: PathLike, found: phase.Phases, channels: Channels, series: list[np.ndarray], unit: str | None
) -> np.ndarray:
    """Each phase channel's mean in radians. Other channels get NaN."""
    radians = np.full(len(series), np.nan)
    is_phase = channels.kind == PHASE
    for name in sorted(set(channels.unit[is_phase])):
        members = is_phase & (channels.unit == name)
        if unit is None:
            declared = None
            if name.lower() not in _NO_UNIT:
                declared = units.scale("phase", name, f"{path}: the dataUnit of a phase")
            factor = phase.phase_unit(path, found.select(members), declared)
        else:
            factor = units.scale("phase", unit, "phase_unit")
        for index in np.flatnonzero(members):
            radians[index] = _mean_angle(series[index] * factor)
    return radians


def _mean_angle(samples: np.ndarray) -> float:
    """The mean of angles, each moved by whole turns to lie around their common direction."""
    present = samples[~np.isnan(samples)]
    if present.size < 2:
        return _mean(present)
    centre = present[0] + np.angle(np.exp(1j * (present - present[0])).sum())
    return _mean(present - math.tau * np.round((present - centre) / math.tau))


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
