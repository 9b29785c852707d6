"""Writing measurements as a SNIRF file of one time point."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastdot import storage
from fastdot.errors import InputError
from fastdot.io.snirf.channels import (
    AMPLITUDE,
    FREQUENCIES_TAG,
    INDEX_FIELDS,
    PHASE,
    SIGMA_TAG,
    SIGN_TAG,
    STEADY,
    WIDTH_TAGS,
)
from fastdot.problem import Measurements
from fastdot.problem.checks import instance, number

# Version 1.1 has one group a channel, and each costs about a millisecond to read, and 2 kB.
MOST_GROUPS = 2**15

_TAGS = {
    "SubjectID": "unknown",
    "MeasurementDate": "unknown",
    "MeasurementTime": "unknown",
    "LengthUnit": "mm",
    "TimeUnit": "s",
    "FrequencyUnit": "MHz",
    SIGN_TAG: "negative",
}


def write_snirf(
    path: storage.PathLike,
    measurements: Measurements | Mapping[float, Measurements],
    *,
    wavelength: float | None = None,
) -> None:
    """Write a file that `read_snirf` reads back. Without a `wavelength` in nm, the file's is NaN.

    `measurements` may be a dict by wavelength. Those share their optodes, but need not share pairs or frequencies.
    """
    import h5py

    scans = _by_wavelength(measurements, wavelength)
    probe, pairs = next(iter(scans.values())).probe, _steady_pairs(list(scans.values()))
    tags: dict[str, Any] = dict(_TAGS)
    widths = zip(WIDTH_TAGS, (probe.source_width, probe.detector_width), strict=True)
    tags |= {tag: width for tag, width in widths if np.any(width)}
    frequencies, parts = list[float](), []
    for index, scan in enumerate(scans.values(), 1):
        own, suffix = scan.probe.frequencies_mhz.tolist(), index if len(scans) > 1 else ""
        if own != frequencies[-len(own) :]:
            frequencies += own
        first = len(frequencies) - len(own) + 1
        if suffix:
            tags[f"{FREQUENCIES_TAG}{suffix}"] = [first, len(frequencies)]
        if scan.sigma is not None:
            tags[f"{SIGMA_TAG}{suffix}"] = scan.sigma
        parts += _channels(scan, index, first, pairs)
    indices, samples = (np.concatenate(each) for each in zip(*parts, strict=True))
    if as_lists := len(indices) > MOST_GROUPS:
        warnings.warn(
            f"{path} has {len(indices):,} channels, too many for a group each. They go into one measurementLists, "
            "which is in the draft of SNIRF's next version: its validator and some programs do not read that.",
            stacklevel=2,
        )
    # HDF5 does not survive a full disk, so it writes to memory. The layout of 1.8 has checksums, which show damage.
    with h5py.File(content := io.BytesIO(), "w", libver="v108") as file:
        file["formatVersion"] = "1.1"
        file.create_group("nirs/metaDataTags").update(tags)
        layout = f"Pos{probe.sources.shape[1]}D"
        file[f"nirs/probe/source{layout}"] = probe.sources
        file[f"nirs/probe/detector{layout}"] = probe.detectors
        file["nirs/probe/wavelengths"] = list(scans)
        file["nirs/probe/frequencies"] = frequencies
        block = file.create_group("nirs/data1")
        block["time"] = [0.0, 1.0]  # a start and a step, for MNE needs a rate
        block.create_dataset("dataTimeSeries", data=samples[None], fletcher32=True)
        _describe(block, indices.astype(np.int32), as_lists)
    with storage.replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def _by_wavelength(measurements: Any, wavelength: float | None) -> dict[float, Measurements]:
    """Checked, and in ascending order."""
    if not isinstance(measurements, Mapping):
        instance(measurements, "measurements", Measurements)
        return {np.nan if wavelength is None else _checked_nm(wavelength): measurements}
    if wavelength is not None or not measurements:
        raise InputError("a dict of measurements must hold at least one, and its keys replace wavelength")
    keys = sorted(measurements, key=_checked_nm)
    first = measurements[keys[0]]
    for key in keys:
        instance(scan := measurements[key], f"measurements[{key}]", Measurements)
        for name in ("sources", "detectors"):
            if not np.array_equal(getattr(scan.probe, name), getattr(first.probe, name)):
                raise InputError(
                    f"the {name} at {key} nm differ from those at {keys[0]} nm, but a SNIRF file has one probe. "
                    "List all optodes at each wavelength, with NaN for the pairs that it lacks."
                )
        if not all(map(np.array_equal, scan.probe.widths, first.probe.widths)):
            raise InputError(
                f"the optodes' widths at {key} nm differ from those at {keys[0]} nm, but a SNIRF file has one probe. "
                "Write a file for each wavelength."
            )
    return {float(key): measurements[key] for key in keys}


def _checked_nm(wavelength: Any) -> float:
    if (nm := number(wavelength, "wavelength")) <= 0:
        raise InputError(f"wavelength is {nm:g}, but it must be positive, in nm")
    return nm


def _steady_pairs(scans: list[Measurements]) -> np.ndarray | None:
    """For steady light at several wavelengths, which MNE reads, the pairs that any has. It needs each at all."""
    if len(scans) == 1 or any(scan.probe.frequencies_mhz.any() for scan in scans):
        return None
    return ~np.isnan(np.concatenate([scan.values for scan in scans])).all(axis=0)


def _channels(
    scan: Measurements, wavelength: int, first: int, pairs: np.ndarray | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Rows of `INDEX_FIELDS` with their samples, for these pairs or else for the measured ones."""
    found = []
    for index, (frequency, values) in enumerate(zip(scan.probe.frequencies_mhz, scan.values, strict=True), first):
        source, detector = np.nonzero(~np.isnan(values.T) if pairs is None else pairs.T)
        measured = values[detector, source]
        parts = {AMPLITUDE: np.abs(measured), PHASE: np.angle(measured)}
        if frequency == 0 and not measured.imag[~np.isnan(measured)].any():
            parts = {STEADY: np.where(np.isnan(measured), np.nan, measured.real)}
        for kind, part in parts.items():
            found.append(
                (np.column_stack(np.broadcast_arrays(kind, source + 1, detector + 1, wavelength, index)), part)
            )
    return found


def _describe(block: Any, indices: np.ndarray, as_lists: bool) -> None:
    import h5py

    is_phase = indices[:, 0] == PHASE
    if as_lists:
        lists = block.create_group("measurementLists")
        lists.update(zip(INDEX_FIELDS, indices.T, strict=True))
        lists["dataUnit"] = np.where(is_phase, "rad", "").astype(h5py.string_dtype())
        return
    scalar = h5py.h5s.create(h5py.h5s.SCALAR)
    for position, row in enumerate(indices):
        channel = block.create_group(f"measurementList{position + 1}")
        for name, index in zip(INDEX_FIELDS, row, strict=True):  # h5py's own way takes five times as long
            dataset = h5py.h5d.create(channel.id, name.encode(), h5py.h5t.STD_I32LE, scalar)
            dataset.write(scalar, scalar, np.array(index))
        if is_phase[position]:
            channel["dataUnit"] = "rad"
