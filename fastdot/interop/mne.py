"""MNE-Python's fNIRS data as a `Recording`."""

import re
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.io.columns import Columns, assembled
from fastdot.problem import Recording, frames

_KINDS = "fnirs_od", "fnirs_cw_amplitude", "fnirs_fd_ac_amplitude"  # the first that is there is read
_CHANNEL = re.compile(r"S(\d+)_D(\d+)\b")
_CARDINAL, _FIDUCIALS = 1, {1: "LPA", 2: "Nz", 3: "RPA"}  # FIFF's kind of point, and its idents
_MM = 1e3


def recording(raw: Any) -> Recording:
    """From a `Raw` of intensity or of optical density, which is left as it is.

    Annotations become events, but for those that begin with "bad": no trial may touch these. A pair with a channel in
    `info["bads"]` is dropped.
    """
    if not all(hasattr(raw, name) for name in ("get_channel_types", "annotations", "first_time")):
        raise InputError(f"raw must be MNE's Raw, not {type(raw).__name__}")
    kinds = np.array(raw.get_channel_types())
    if (kind := next((each for each in _KINDS if each in kinds), None)) is None:
        raise InputError(
            f"raw has channels of {', '.join(sorted(set(kinds)))}, but a recording needs {' or '.join(_KINDS[:2])}. "
            "Take it before beer_lambert_law: the image gives the haemoglobin."
        )
    picks = np.flatnonzero(kinds == kind)
    names, places = [raw.ch_names[k] for k in picks], np.array([raw.info["chs"][k]["loc"] for k in picks])
    if odd := [name for name in names if not _CHANNEL.match(name)]:
        raise InputError(f"the channel {odd[0]!r} is not named as MNE names light, such as 'S1_D2 760'")
    if not np.isfinite(places[:, 3:10]).all() or not places[:, 3:9].any():
        raise InputError("raw does not place all of its optodes. Give it a montage, with raw.set_montage.")
    flat = not places[:, [5, 8]].any()  # MNE gives a flat layout the landmarks of a template, which it does not lie on
    source, detector = np.array([_CHANNEL.findall(name)[0] for name in names], int).T
    sources, source = _optodes(source, _MM * places[:, 3 : 6 - flat])
    detectors, detector = _optodes(detector, _MM * places[:, 6 : 9 - flat])
    marked = np.isin(names, raw.info["bads"])
    bad = dict.fromkeys(zip(detector[marked].tolist(), source[marked].tolist(), strict=True), "marked bad in MNE")
    keep = np.array([pair not in bad for pair in zip(detector.tolist(), source.tolist(), strict=True)])
    if not keep.any():
        raise InputError('every pair of raw has a channel in info["bads"]')
    times, (events, spoilt) = raw.times, _annotations(raw)
    runs = frames.frame_blocks(len(times), keep.sum())
    return assembled(
        (sources, detectors),
        Columns(source[keep], detector[keep], places[keep, 9]),
        times,
        (raw.get_data(picks[keep], run.start, min(run.stop, len(times))).T for run in runs),
        kind != "fnirs_od",
        events=events,
        spoilt=spoilt,
        dropped=bad,
        landmarks=None if flat else _landmarks(raw.info["dig"] or [], places),
    )


def _optodes(numbers: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions, and each channel's index. S1 is source 0, and one that no channel names lies on one that is."""
    indices = numbers - min(numbers.min(), 1)
    positions = np.tile(places[0], (indices.max() + 1, 1))
    positions[indices] = places
    return positions, indices


def _annotations(raw: Any) -> tuple[dict[str, np.ndarray], np.ndarray]:
    notes = raw.annotations
    rows = np.column_stack([notes.onset - raw.first_time, np.nan_to_num(notes.duration)])
    names = np.array([str(name) for name in notes.description], object)
    bad = np.array([name.lower().startswith(("bad", "edge")) for name in names], bool)
    return {name: rows[names == name] for name in dict.fromkeys(names[~bad])}, rows[bad].cumsum(axis=1)


def _landmarks(points: list[Any], places: np.ndarray) -> dict[str, np.ndarray]:
    """MNE names three. The others are numbered, and `register` tells the inion and the vertex among a few."""
    own, found = places[:, :9].reshape(-1, 3), {}
    for count, point in enumerate(points, 1):
        if point["kind"] == _CARDINAL and point["ident"] in _FIDUCIALS:
            found[_FIDUCIALS[point["ident"]]] = _MM * point["r"]
        elif abs(own - point["r"]).max(axis=1).min() > 1e-6:
            found[f"point {count}"] = _MM * point["r"]
    return {name: place for name, place in found.items() if np.isfinite(place).all()}
