"""Homer's .nirs files: MATLAB files with the light d, the times t, the onsets s and the probe SD.

The DOT-HUB toolbox adds SD3D, the probe as it was digitized, with five landmarks.
"""

from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.io import hdf5, units
from fastdot.io.columns import Columns, assembled
from fastdot.io.matlab import read_variables
from fastdot.io.readings import damage_reported, naming
from fastdot.io.text import read_bytes
from fastdot.problem import Recording
from fastdot.storage import PathLike

_ARRAYS, _PROBES, _FIELDS = ("d", "t", "s"), ("SD", "SD3D"), ("SrcPos", "DetPos", "MeasList", "Lambda", "Landmarks")
_LANDMARKS = "Nz", "Iz", "RPA", "LPA", "Cz"  # DOT-HUB's order


def read_nirs(path: PathLike, length_unit: str | None) -> Recording:
    """Onsets that were switched off, which are negative in s, are left out."""
    held = _variables(path)
    with damage_reported(path, "a .nirs file"), naming(path):
        name = "SD3D" if "SD3D" in held else "SD"
        probe, times = _field(held, name), np.ravel(_field(held, "t"))
        listed = np.atleast_2d(_field(probe, "MeasList")).astype(int)
        light = np.asarray(_field(held, "d")).reshape(len(times), len(listed))
        unit = length_unit or probe.get("SpatialUnit")
        if not isinstance(unit, str):
            raise InputError(f"{name} has no SpatialUnit. Name the unit as length_unit.")
        factor = units.scale("length", unit, "the unit of length")
        sources, detectors = (factor * np.atleast_2d(_field(probe, key)) for key in ("SrcPos", "DetPos"))
        if not (sources[:, 2:].any() or detectors[:, 2:].any()):
            sources, detectors = sources[:, :2], detectors[:, :2]
        nm, indices = np.atleast_1d(_field(probe, "Lambda")).astype(float), listed[:, [0, 1, 3]] - 1
        if ((indices < 0) | (indices >= [len(sources), len(detectors), len(nm)])).any():
            raise InputError(f"{name}.MeasList names a source, a detector or a wavelength that {name} lacks")
        marks = factor * np.asarray(probe.get("Landmarks", ()), float)
        recording = assembled(
            (sources, detectors),
            Columns(indices[:, 0], indices[:, 1], nm[indices[:, 2]]),
            times,
            [light],
            True,
            events=_events(held, times),
            landmarks=dict(zip(_LANDMARKS, marks, strict=True)) if marks.shape == (5, 3) else None,
        )
    units.check_lengths(path, recording.distances, "If so, name their unit as length_unit.", factor)
    return recording


def _variables(path: PathLike) -> dict[str, Any]:
    """MATLAB's format 7.3 is HDF5, with the axes reversed."""
    if read_bytes(path, 10) != b"MATLAB 7.3":
        with damage_reported(path, "a .nirs file"):
            return read_variables(path, [*_ARRAYS, *_PROBES, "CondNames"])
    with hdf5.opened(path, "a .nirs file") as root:
        held: dict[str, Any] = {name: root.numbers(name).T for name in _ARRAYS if name in root.members}
        for name in filter(root.members.__contains__, _PROBES):
            probe = root.group(name)
            held[name] = {key: np.squeeze(probe.numbers(key).T) for key in _FIELDS if key in probe.members}
            held[name]["SpatialUnit"] = probe.text("SpatialUnit") or None
        return held | {"CondNames": root.referenced_texts("CondNames")}


def _field(held: dict[str, Any], name: str) -> Any:
    if name not in held:
        raise InputError(f"it lacks {name}, which a .nirs file must have")
    return held[name]


def _events(held: dict[str, Any], times: np.ndarray) -> dict[str, np.ndarray]:
    """A run of marked frames is one trial, which lasts from its first frame to its last."""
    marks = np.asarray(held.get("s", ()))
    names, found = [str(name).strip() for name in np.ravel(held.get("CondNames", ()))], {}
    for k, column in enumerate(marks.reshape(len(times), -1).T if marks.size else ()):
        edges = np.flatnonzero(np.diff(column > 0, prepend=False, append=False))
        onsets = times[edges[::2]]
        found[names[k] if k < len(names) else str(k + 1)] = np.column_stack([onsets, times[edges[1::2] - 1] - onsets])
    return found
