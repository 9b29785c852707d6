"""A SNIRF file's optodes, wavelengths and frequencies, and the channels' places among them."""

import warnings

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.hdf5 import Group
from fastdot.io.readings import Places, checked_probe
from fastdot.io.snirf.channels import AMPLITUDE, FREQUENCIES_TAG, PHASE, SIGN_TAG, WIDTH_TAGS, Channels
from fastdot.problem import Probe

# Below this many MHz a phase is too small to measure, so the file has mislabelled its unit.
_LEAST_MHZ = 1e-3
# Near 690 nm, each nm changes deoxyhaemoglobin's absorption by over 1%.
_NOMINAL_NM = 1.0


def read_probe(
    nirs: Group, channels: Channels, length_unit: str | None, frequency_unit: str | None
) -> tuple[Probe, Places]:
    """All of the file's optodes, with the frequencies that these channels use."""
    sources, detectors, source, detector = placed_channels(nirs, channels, length_unit)
    frequencies, frequency = _frequencies(nirs, channels, frequency_unit)
    factor = unit_scale(nirs, "length", length_unit)
    widths = _width(nirs, WIDTH_TAGS[0], factor), _width(nirs, WIDTH_TAGS[1], factor)
    return checked_probe(nirs.path, sources, detectors, frequencies, widths), (frequency, detector, source)


def placed_channels(nirs: Group, channels: Channels, length_unit: str | None) -> tuple[np.ndarray, ...]:
    """The sources and the detectors in mm, and each channel's index into the former and into the latter."""
    group = nirs.group("probe")
    if group.numbers("useLocalIndex").any():
        raise InputError(
            f"{nirs.path} numbers its optodes within modules (useLocalIndex), and does not say which "
            "positions belong to which module. Export it with global indices."
        )
    factor = unit_scale(nirs, "length", length_unit)
    sources, detectors = (units.convert(positions, factor) for positions in _optodes(group))
    detector = _from_zero(group, "detectorIndex", channels.detector, len(detectors))
    source = _from_zero(group, "sourceIndex", channels.source, len(sources))
    return _filled(sources, source), _filled(detectors, detector), source, detector


def channel_wavelengths(nirs: Group, channels: Channels) -> np.ndarray:
    """Each channel's wavelength in nm, or NaN if the file names none."""
    group = nirs.group("probe")
    listed = group.numbers("wavelengths").ravel()
    named = np.isfinite(listed) & (listed > 0)
    if not named.all() or not listed.size:
        if len(set(channels.wavelength)) > 1:
            raise InputError(f"{nirs.path} has several wavelengths, but {group.name} does not give them all")
        if not named.any():
            return np.full(len(channels.kind), np.nan)
    index = np.maximum(channels.wavelength, 1) if len(listed) == 1 else channels.wavelength
    nm = np.where(named, listed, np.nan)[_from_zero(group, "wavelengthIndex", index, len(listed))]
    for nominal in np.unique(nm[abs(channels.actual_nm - nm) > _NOMINAL_NM]):
        actual = channels.actual_nm[nm == nominal]
        span = " to ".join(dict.fromkeys(f"{end:g}" for end in (np.nanmin(actual), np.nanmax(actual))))
        warnings.warn(
            f"{nirs.path}: the channels of {nominal:g} nm have a wavelengthActual of {span} nm, but go by the nominal "
            f"one, which biases the haemoglobin. To use the actual one, put it into {group.name}/wavelengths.",
            stacklevel=4,
        )
    return nm


def unit_scale(nirs: Group, quantity: str, given: str | None) -> float:
    """What the given unit of "length" or "frequency" is worth, or else the file's."""
    option, tag = f"{quantity}_unit", f"{quantity.title()}Unit"
    if given is not None:
        return units.scale(quantity, given, option)
    written = nirs.group("metaDataTags").text(tag) if "metaDataTags" in nirs.members else ""
    factor = units.known_scale(quantity, written)
    if factor is None:
        found = f"the unknown {tag} {written[:40]!r}" if written else f"no {tag}"
        raise InputError(f"{nirs.path} has {found}. Name the unit as {option}.")
    return factor


def _optodes(group: Group) -> list[np.ndarray]:
    """3D if the file has it. Some programs fill an unused layout with zeros or NaN."""
    for layout, ndim in (("Pos3D", 3), ("Pos2D", 2), ("Pos", 3)):
        both = [_rows(group.numbers(kind + layout), ndim) for kind in ("source", "detector")]
        if all(each.size for each in both) and any(np.nan_to_num(each).any() for each in both):
            flat = ndim == 2 and not any(each[:, 2:].any() for each in both)
            return [each[:, :2] for each in both] if flat else both
    raise InputError(
        f"{group.path} has no optode positions: {group.name} needs sourcePos3D and detectorPos3D, "
        "or sourcePos2D and detectorPos2D"
    )


def _width(nirs: Group, tag: str, factor: float) -> float | np.ndarray:
    """Only our own files have any."""
    written = nirs.group("metaDataTags").numbers(tag) if "metaDataTags" in nirs.members else np.empty(0)
    return units.convert(written.squeeze(), factor) if written.size else 0.0


def _filled(positions: np.ndarray, used: np.ndarray) -> np.ndarray:
    """An optode that no channel uses may have no position. It then lies on one that is used, and keeps its number."""
    unplaced = np.setdiff1d(np.flatnonzero(np.isnan(positions).any(axis=tuple(range(1, positions.ndim)))), used)
    filled = positions.copy()
    filled[unplaced] = positions[used[0]]
    return filled


def _rows(positions: np.ndarray, ndim: int) -> np.ndarray:
    """One row for each optode, where MATLAB may have left one column."""
    positions = np.atleast_2d(positions)
    return positions.T if len(positions) == ndim and positions.shape[1] not in (ndim, 3) else positions


def _frequencies(nirs: Group, channels: Channels, unit: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The probe's frequencies in MHz, and each channel's index into them."""
    group = nirs.group("probe")
    listed = group.numbers("frequencies").ravel()
    if "metaDataTags" in nirs.members and SIGN_TAG in nirs.group("metaDataTags").members:
        # Our own files index every channel, and keep their order and any unmeasured frequency.
        index = _from_zero(group, "dataTypeIndex", channels.frequency, len(listed))
        listed = units.convert(listed, unit_scale(nirs, "frequency", unit))
        if (own := nirs.group("metaDataTags").numbers(f"{FREQUENCIES_TAG}{channels.wavelength[0]}")).size:
            # Of several wavelengths, each has a run of the listed frequencies.
            first, last = _from_zero(group, FREQUENCIES_TAG, own.astype(int), len(listed))
            return listed[first : last + 1], _from_zero(group, "dataTypeIndex", index + 1 - first, last + 1 - first)
        return listed, index
    modulated = np.isin(channels.kind, (AMPLITUDE, PHASE))
    each = np.zeros(len(modulated))
    if modulated.any():
        if not listed.size:
            raise group.lacks("frequencies")
        listed = units.convert(listed, unit_scale(nirs, "frequency", unit))
        each[modulated] = listed[type_indices(group, channels.frequency[modulated], len(listed), "frequencies")]
    if (slow := (each > 0) & (each < _LEAST_MHZ)).any() or not np.isfinite(each).all():
        raise InputError(
            f"{nirs.path} gives a modulation frequency of {each[slow | ~np.isfinite(each)][0] * 1e6:g} Hz, "
            "at which no phase can be measured. If its FrequencyUnit is wrong, name the right one as "
            "frequency_unit."
        )
    used = [value for value in dict.fromkeys([0.0, *listed.tolist()]) if value in each]
    return np.array(used), np.argsort(used)[np.searchsorted(sorted(used), each)]


def type_indices(group: Group, written: np.ndarray, count: int, name: str) -> np.ndarray:
    """Each channel's dataTypeIndex into the probe's list of this name, from 0."""
    if count == 1 and len(set(written)) == 1:
        return np.zeros_like(written)
    if set(written) == set(range(count)):  # counted from 0, as nothing else fits
        return written
    if not written.all():
        raise InputError(
            f"{group.path} has {count} {name}, but a channel's dataTypeIndex is 0 or missing, "
            "so it does not say which is that channel's"
        )
    return _from_zero(group, "dataTypeIndex", written, count)


def _from_zero(group: Group, name: str, indices: np.ndarray, count: int) -> np.ndarray:
    outside = (indices < 1) | (indices > count)
    if outside.any():
        raise InputError(
            f"{group.path} has a channel whose {name} is {indices[outside][0]}, but {group.name} "
            f"allows only 1 to {count}"
        )
    return indices - 1
