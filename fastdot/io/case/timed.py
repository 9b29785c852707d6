"""A time-domain instrument's curves as a [data] or [reference] table."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastdot import storage
from fastdot.errors import InputError
from fastdot.io import curves
from fastdot.io.limits import TABLE_MIB
from fastdot.io.table.headings import meaning
from fastdot.io.table.layout import find_header
from fastdot.io.text import read_bytes, read_text
from fastdot.problem import Curves
from fastdot.problem.matching import matched


def holds_curves(file: Path) -> bool:
    """Whether saved data are curves, or a table has times and counts, and no frequency."""
    if _is_saved(file):
        return storage.read(file)[0] == "curves"
    if (header := find_header(read_text(file, TABLE_MIB), curves.curve_meaning)) is None:
        return False
    names = {known.name for words in (curves.curve_meaning, meaning) for known in map(words, header.headings) if known}
    return {"time", "counts"} <= names and "frequency" not in names


def wavelengths(file: Path) -> list[float]:
    if _is_saved(file) or "wavelength" not in (sheet := curves.curve_sheet(file)).numbers:
        return []
    return np.unique(np.round(sheet.complete("wavelength") * 1e6 * (sheet.scale("wavelength") or 1e-6), 9)).tolist()


def read_curves(scan: Mapping[str, Any]) -> Curves:
    """The file's curves, with those of the file `response` as their response."""
    options = {key: scan[key] for key in ("wavelength", "run", "block", "length_unit") if key in scan}
    found = _read(scan["file"], options)
    if "response" not in scan:
        return found
    with warnings.catch_warnings():  # a response is taken with the source right on the detector
        warnings.filterwarnings("ignore", ".*too short for diffuse light")
        response = _read(scan["response"], _for_response(scan))
    times, theirs = found.times_ns, response.times_ns
    if times.shape != theirs.shape or not np.allclose(times, theirs, rtol=1e-4, atol=1e-6):
        spans = (f"{len(each)} from {each[0]:g} to {each[-1]:g} ns" for each in (times, theirs))
        raise InputError("the curves and the response must share their times, but have {} and {}".format(*spans))
    detectors = _own(scan["response"], "detector", found.detectors, response.detectors)
    sources = _own(scan["response"], "source", found.sources, response.sources)
    return replace(found, response=response.counts[:, detectors][:, :, sources])


def _for_response(scan: Mapping[str, Any]) -> dict[str, Any]:
    is_snirf = read_bytes(scan["response"], 4) == b"\x89HDF"
    return {key: scan.get(key) for key in ("wavelength", *["length_unit"] * is_snirf)}


def _own(file: Path, kind: str, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Which of the response's optodes serves each of the data's. A single one serves all."""
    if len(theirs) == 1:
        return np.zeros(1, int)
    order = matched(ours, theirs)
    if order.min() >= 0:
        return order
    stray = f"{file} has no {kind} at ({', '.join(f'{x:g}' for x in ours[np.argmin(order)])})"
    if len(ours) != len(theirs) or (order != np.arange(len(order)))[order >= 0].any():
        raise InputError(f"{stray}. Give a response for each of the data's {kind}s, at its position, or one for all.")
    warnings.warn(f"{stray}, so its {kind}s are matched to the data's by their order", stacklevel=2)
    return np.arange(len(ours))


def _read(file: Path, options: Mapping[str, Any]) -> Curves:
    if not _is_saved(file):
        return curves.read_curves(file, **options)
    kind, fields = storage.read(file)
    if kind != "curves":
        raise InputError(f"{file} holds {kind}, not curves")
    with storage.interpreting(file):
        return Curves.from_fields(fields)


def _is_saved(file: Path) -> bool:
    return file.suffix.lower() == ".npz"
