"""Recordings and landmarks, from whichever format a file is in."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.errors import InputError
from fastdot.io.nirs import read_nirs
from fastdot.io.snirf.recording import read_snirf_landmarks, read_snirf_recording
from fastdot.io.table.landmarks import read_landmark_table
from fastdot.io.text import read_bytes
from fastdot.problem import Recording
from fastdot.problem.recording import checked_landmarks
from fastdot.storage import PathLike

Landmarks = Mapping[str, ArrayLike] | PathLike


def read_recording(
    path: PathLike,
    *,
    landmarks: Landmarks | None = None,
    length_unit: str | None = None,
    run: int | None = None,
    block: int | None = None,
) -> Recording:
    """Every frame of a SNIRF file of raw intensity or of optical density, of a .nirs file, or of a saved recording.

    `landmarks` replace the file's: a dict, a table, or another SNIRF file of the same cap. `length_unit` overrides
    the file's. `run` and `block` choose SNIRF's /nirs<run>/data<block>.
    """
    start = read_bytes(path, 6)
    if start == b"MATLAB":
        recording = read_nirs(path, length_unit)
    elif start.startswith(b"PK"):
        if (kind := storage.kind_of(path)) != "recording":
            raise InputError(f"{path} holds {kind}, not a recording")
        if length_unit not in (None, "mm"):
            raise InputError(f"{path} is a saved recording, whose positions are in mm: length_unit does not apply")
        fields = storage.read(path).fields
        with storage.interpreting(path):
            recording = Recording.from_fields(fields)
    else:
        recording = read_snirf_recording(path, run, block, length_unit)
    return recording if landmarks is None else recording.with_(landmarks=read_landmarks(landmarks))


def read_landmarks(source: Landmarks) -> dict[str, np.ndarray]:
    """Positions in mm by name, from a table with a name, x, y and z in each row, from a SNIRF file, or from a dict."""
    if isinstance(source, Mapping):
        return checked_landmarks(source, "landmarks")
    found = read_snirf_landmarks(source) if read_bytes(source, 4) == b"\x89HDF" else read_landmark_table(source)
    if not found:
        raise InputError(f"{source} has no landmarks")
    return checked_landmarks(found, str(source))
