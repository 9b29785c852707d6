"""Reading a SNIRF file's light, averaged over time."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.io import hdf5, units
from fastdot.io.hdf5 import Group
from fastdot.io.readings import Places, first_repeat, is_modulated, naming
from fastdot.io.snirf.channels import KINDS, SIGMA_TAG, SIGN_TAG, STEADY, Channels, read_channels, read_series
from fastdot.io.snirf.probe import channel_wavelengths, read_probe, unit_scale
from fastdot.io.snirf.timed import gated_curves, moment_values
from fastdot.io.snirf.values import Recording, averaged, with_scatter
from fastdot.io.spectrum import choose_wavelength
from fastdot.problem import Curves, Measurements
from fastdot.problem.checks import one_of, whole_number
from fastdot.storage import PathLike

KIND = "a SNIRF file"


def read_snirf(
    path: PathLike,
    *,
    wavelength: float | None = None,
    sigma: bool = False,
    kind: str | None = None,
    frequencies_mhz: ArrayLike | None = None,
    run: int | None = None,
    block: int | None = None,
    length_unit: str | None = None,
    frequency_unit: str | None = None,
    phase_unit: str | None = None,
    phase_sign: str | None = None,
) -> Measurements:
    """Read one wavelength's channels, each averaged over time.

    `kind` is "amplitude" (continuous-wave and frequency-domain), "gated" or "moments": by default the first of these
    that the file has. The last two become values at `frequencies_mhz`, and gates always give their photon noise.
    With `sigma`, each value's sigma is the standard error of that mean, from the scatter of the samples.
    `run` and `block` choose /nirs<run>/data<block>; by default the blocks of the only run are joined.
    The units override the file's. `phase_sign` is "lag" if a delay is positive in the file, or "negative".
    A unit or sign of phase that nothing states is told from the data, with a warning if it is in doubt.
    """
    if not isinstance(sigma, bool | np.bool_):
        raise InputError(f"sigma must be True, to take it from the samples, or False, not {sigma!r}")
    with hdf5.opened(path, KIND) as root:
        nirs = only_run(root, run)
        kinds = list(KINDS) if kind is None else [one_of(kind, "kind", KINDS)]
        found, channels, series, others = _light(nirs, block, wavelength, kinds)
        recording = Recording(path, *read_probe(nirs, channels, length_unit, frequency_unit), channels, series)
        read_as = unit_scale(nirs, "length", length_unit)
        _check_unique(recording, found)
        if found == "gated":
            curves, count = gated_curves(nirs, recording), max(map(len, series))
            with naming(path):
                total = curves.measurements(frequencies_mhz)
            data = Measurements(total.probe, total.values / count, np.asarray(total.sigma) / count)
        elif found == "moments":
            data = moment_values(nirs, recording, frequencies_mhz, sigma)
        elif frequencies_mhz is None:
            data = _amplitudes(nirs, recording, sigma, phase_unit, phase_sign)
        else:
            raise InputError(f"{path} has frequencies of its own. frequencies_mhz is for gated data and moments.")
    if others.kind.size and kind is None:
        warnings.warn(f"{path}: {others.kind.size} channels of {others.describe()} are left out", stacklevel=2)
    units.check_distances(path, data, "If so, name their unit as length_unit.", read_as)
    return data


def read_gates(
    path: PathLike, wavelength: float | None, run: int | None, block: int | None, length_unit: str | None
) -> Curves:
    """One wavelength's gated channels, each summed over time."""
    with hdf5.opened(path, KIND) as root:
        nirs = only_run(root, run)
        found, channels, series, _ = _light(nirs, block, wavelength, ["gated"])
        recording = Recording(path, *read_probe(nirs, channels, length_unit, None), channels, series)
        _check_unique(recording, found)
        curves, read_as = gated_curves(nirs, recording), unit_scale(nirs, "length", length_unit)
    pairs = Measurements(recording.probe, curves.counts[:1])
    units.check_distances(path, pairs, "If so, name their unit as length_unit.", read_as)
    return curves


def wavelengths(path: PathLike) -> list[float]:
    """The wavelengths that the file's probes list."""
    with hdf5.opened(path, KIND) as root:
        probes = [root.group(name).group("probe") for name in _runs(root).values()]
        listed = np.concatenate([probe.numbers("wavelengths").ravel() for probe in probes])
    return _named(listed)


def _amplitudes(nirs: Group, recording: Recording, sigma: bool, unit: str | None, sign: str | None) -> Measurements:
    path, probe, places, channels, _ = recording
    tags = nirs.group("metaDataTags") if "metaDataTags" in nirs.members else nirs
    own = f"{SIGMA_TAG}{channels.wavelength[0]}"
    stated_sigma, stated_sign = tags.numbers(own if own in tags.members else SIGMA_TAG), tags.text(SIGN_TAG) or None
    with np.errstate(all="ignore"):  # infinite samples are reported when the values are checked
        values, errors = averaged(recording, unit, stated_sign if sign is None else sign)
    if sigma:
        values, stated_sigma = with_scatter(path, values, errors), errors
    with naming(path):
        data = Measurements(probe, values, stated_sigma if stated_sigma.size else None)
    if stated_sign is None:  # our own files may give steady light a phase
        _check_frequency(path, data, channels, places)
    return data


def _named(nm: np.ndarray) -> list[float]:
    return list(dict.fromkeys(nm[np.isfinite(nm) & (nm > 0)].tolist()))


def _runs(root: Group) -> dict[int, str]:
    runs = root.numbered("nirs")
    if not runs:
        raise InputError(f"{root.path} is an HDF5 file but not {KIND}: it has no group /nirs")
    return runs


def only_run(root: Group, run: int | None) -> Group:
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


def data_blocks(nirs: Group, block: int | None) -> list[Group]:
    blocks = [nirs.group(name) for name in _chosen(nirs, nirs.numbered("data"), block, "block")]
    blocks = [each for each in blocks if "dataTimeSeries" in each.members]
    if not blocks:
        raise InputError(f"{nirs.path} holds no data: no block of {nirs.name} has a dataTimeSeries")
    return blocks


def _light(
    nirs: Group, block: int | None, wavelength: float | None, kinds: list[str]
) -> tuple[str, Channels, list[np.ndarray], Channels]:
    """The first of these kinds that is there, its channels of one wavelength, their samples, and the other raw ones."""
    blocks = data_blocks(nirs, block)
    described = [read_channels(each) for each in blocks]
    channels = Channels(*map(np.concatenate, zip(*described, strict=True)))
    kind = next((kind for kind in kinds if channels.is_light(kind).any()), None)
    if kind is None:
        types = ", ".join(str(each) for kind in kinds for each in KINDS[kind])
        wanted = "light that fastdot can model" if len(kinds) > 1 else f"data of the kind {kinds[0]!r}"
        raise InputError(f"{nirs.path} holds {channels.describe()}, not {wanted}. Export raw data (dataType {types}).")
    keep = channels.is_light(kind)
    others = channels.select(~keep & ~channels.is_processed())
    nm = channel_wavelengths(nirs, channels.select(keep))
    chosen = choose_wavelength(nirs.path, sorted(_named(nm)), wavelength)
    if chosen is not None:
        keep[keep] = nm == chosen
    series = [read_series(each, len(its.kind)) for each, its in zip(blocks, described, strict=True)]
    columns = (column for samples in series for column in samples.T)
    return kind, channels.select(keep), [column for column, kept in zip(columns, keep, strict=True) if kept], others


def _check_unique(recording: Recording, kind: str) -> None:
    path, _, places, channels, _ = recording
    if repeat := first_repeat(np.column_stack([*places, channels.kind if kind == "amplitude" else channels.frequency])):
        raise InputError(
            f"{path} has two channels for source {channels.source[repeat[0]]} and detector "
            f"{channels.detector[repeat[0]]}, counted from 1, at one wavelength and frequency, gate or moment. "
            "If its data blocks are separate scans, name one by number as block."
        )


def _check_frequency(path: PathLike, data: Measurements, channels: Channels, places: Places) -> None:
    """Refuse frequency-domain channels at 0 MHz that hide behind steady ones, or that are plainly modulated."""
    unmodulated = (channels.kind != STEADY) & (data.probe.frequencies_mhz[places[0]] == 0)
    if unmodulated.any() and (STEADY in channels.kind or is_modulated(np.angle(data.values[places][unmodulated]))):
        raise InputError(
            f"{path} has frequency-domain channels (dataType 101 and 102) whose modulation frequency is 0. "
            "Put the true one into its probe/frequencies."
        )
