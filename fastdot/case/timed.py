"""A time-domain instrument's curves as a [data] or [reference] table."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.io import dispatch
from fastdot.io.formats import container
from fastdot.problem import Curves
from fastdot.problem.matching import matched


def read_curves(scan: Mapping[str, Any]) -> Curves:
    """The file's curves, with those of the file `response` as their response."""
    options = {key: scan[key] for key in ("wavelength", "run", "block", "length_unit") if key in scan}
    found = dispatch.read_curves(scan["file"], **options)
    if "response" not in scan:
        return found
    with warnings.catch_warnings():  # a response is taken with the source right on the detector
        warnings.filterwarnings("ignore", ".*too short for diffuse light")
        response = dispatch.read_curves(scan["response"], **_for_response(scan))
    times, theirs = found.times_ns, response.times_ns
    if times.shape != theirs.shape or not np.allclose(times, theirs, rtol=1e-4, atol=1e-6):
        spans = (f"{len(each)} from {each[0]:g} to {each[-1]:g} ns" for each in (times, theirs))
        raise InputError("the curves and the response must share their times, but have {} and {}".format(*spans))
    detectors = _own(scan["response"], "detector", found.detectors, response.detectors)
    sources = _own(scan["response"], "source", found.sources, response.sources)
    return replace(found, response=response.counts[:, detectors][:, :, sources])


def _for_response(scan: Mapping[str, Any]) -> dict[str, Any]:
    is_snirf = container(scan["response"]) == "snirf"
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
