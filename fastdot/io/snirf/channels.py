"""What each column of a SNIRF data block measures."""

from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.io.hdf5 import Group
from fastdot.io.once import once

# The values of dataType that are light.
STEADY, AMPLITUDE, PHASE, GATED, MOMENTS = 1, 101, 102, 201, 301
# The kinds of light by name. Of those that a file has, the first is read.
KINDS = {"amplitude": (STEADY, AMPLITUDE, PHASE), "gated": (GATED,), "moments": (MOMENTS,)}
PROCESSED = 99999

# Tags in metaDataTags for what the format has no place for. With several wavelengths, the last two end in an index.
SIGN_TAG, SIGMA_TAG, FREQUENCIES_TAG = "fastdotPhaseSign", "fastdotSigma", "fastdotFrequencies"
WIDTH_TAGS = "fastdotSourceWidth", "fastdotDetectorWidth"  # in the unit of the positions

INDEX_FIELDS = ("dataType", "sourceIndex", "detectorIndex", "wavelengthIndex", "dataTypeIndex")
_REQUIRED = INDEX_FIELDS[:3]
_TEXT_FIELDS = ("dataUnit", "dataTypeLabel")
_STATED_FIELDS = ("wavelengthActual", "sourcePower", "detectorGain")
_PROCESSED_LABELS = ("dod", "hbo", "hbr", "hbt", "hrf", "mua", "musp", "sto2", "h2o", "lipid", "bfi")


class Channels(NamedTuple):
    """One entry for each column. Indices are as the file has them, from 1, and are 0 where it has none.

    `frequency` is the dataTypeIndex, which names a gate or a moment in the time domain. The last three are
    NaN where the file states none.
    """

    kind: np.ndarray
    source: np.ndarray
    detector: np.ndarray
    wavelength: np.ndarray
    frequency: np.ndarray
    unit: np.ndarray
    label: np.ndarray
    actual_nm: np.ndarray
    power: np.ndarray
    gain: np.ndarray

    def select(self, keep: np.ndarray) -> "Channels":
        return Channels(*(column[keep] for column in self))

    def is_light(self, kind: str) -> np.ndarray:
        return np.isin(self.kind, KINDS[kind]) & ~self.is_processed()

    def is_processed(self) -> np.ndarray:
        """Some programs leave dataType at 1 after processing, and change only the label."""
        processed = [label.lower().startswith(_PROCESSED_LABELS) for label in self.label]
        return (self.kind == PROCESSED) | np.array(processed)

    def describe(self) -> str:
        """In words, what channels that are not read hold."""
        labels = ", ".join(sorted(set(self.label) - {""})[:6])
        kinds = {
            f"{_kind_name(PROCESSED if processed else kind)} (dataType {kind})"
            for kind, processed in zip(self.kind.tolist(), self.is_processed(), strict=True)
        }
        return " and ".join(sorted(kinds)) + (f", labelled {labels}" if labels else "")


@once
def read_channels(block: Group) -> Channels:
    """From one group for each channel, or from one group `measurementLists` of vectors."""
    if "measurementLists" in block.members:
        lists = block.group("measurementLists")
        return Channels(*_fields(lists, lists.numbers("dataType").size))
    names = block.numbered("measurementList")
    if not names:
        raise block.lacks("measurementList1")
    if max(names) - min(names) >= len(names) or min(names) > 1:
        raise block.lacks(f"measurementList{min(set(range(1, len(names) + 2)) - set(names))}")
    each = (_fields(block.group(name), 1) for name in names.values())
    return Channels(*map(np.concatenate, zip(*each, strict=True)))


@once
def read_series(block: Group, count: int) -> np.ndarray:
    """The samples of `count` channels, indexed [time, channel]."""
    series = np.atleast_2d(block.numbers("dataTimeSeries"))
    if not series.size:
        raise InputError(f"{block.path} holds no data: {block.name}/dataTimeSeries is missing or empty")
    if series.shape[1] != count and len(series) == count:
        series = series.T
    offset = block.numbers("dataOffset").ravel()
    if series.shape[1:] != (count,) or offset.size not in (0, count):
        raise InputError(
            f"{block.path}: {block.name} describes {count} channels, but its dataTimeSeries has shape "
            f"{series.shape}" + (f" and its dataOffset has {offset.size} values" if offset.size else "")
        )
    return series + offset if offset.size else series


def _fields(group: Group, count: int) -> list[np.ndarray]:
    texts = [group.texts(name) if count > 1 else [group.text(name)] for name in _TEXT_FIELDS]
    stated = (group.numbers(name).ravel() for name in _STATED_FIELDS)
    return [
        *(_indices(group, name, count) for name in INDEX_FIELDS),
        *(np.array(text if len(text) == count else ["".join(text[:1])] * count, dtype=object) for text in texts),
        *(np.where(each > 0, each, np.nan) if len(each) == count else np.full(count, np.nan) for each in stated),
    ]


def _indices(group: Group, name: str, count: int) -> np.ndarray:
    values = group.numbers(name)
    if not values.size:
        if name in _REQUIRED:
            raise group.lacks(name)
        return np.zeros(count, int)
    if values.size % count:
        raise InputError(f"{group.path}: {group.name}/{name} has {values.size} values for {count} channels")
    first = values.reshape(count, -1)[:, 0]  # time-domain channels have a second dataTypeIndex
    if name not in _REQUIRED:
        first = np.nan_to_num(first)
    whole = (first == np.round(first)) & (np.abs(first) < 2**31)
    if not whole.all():
        raise InputError(f"{group.path}: {group.name}/{name} holds {first[~whole][0]:g}, which is no index")
    return first.astype(int)


def _kind_name(kind: int) -> str:
    if kind in KINDS["amplitude"]:
        return "amplitudes or phases"
    if kind == PROCESSED:
        return "processed data such as haemoglobin"
    if kind in (51, 151, 152, 251, 351):
        return "fluorescence"
    if 200 < kind <= 400:
        return "time-domain data"
    return "diffuse correlation data" if 400 < kind <= 500 else "data of an unknown type"
