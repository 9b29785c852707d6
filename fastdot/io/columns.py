"""From a table of frames with one column for each source, detector and wavelength, to a `Recording`."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.io.limits import check_size
from fastdot.io.readings import first_repeat
from fastdot.problem import Recording, frames
from fastdot.problem.recording import frozen

_HEADS = 50.0, 500.0  # mm across the smallest and the largest


class Columns(NamedTuple):
    """For each column: its source and its detector, counted from 0, and its wavelength in nm."""

    source: np.ndarray
    detector: np.ndarray
    nm: np.ndarray


@np.errstate(over="ignore", divide="ignore", invalid="ignore")  # the recording refuses what is infinite
def assembled(
    optodes: tuple[np.ndarray, np.ndarray],
    columns: Columns,
    times: np.ndarray,
    pieces: Iterable[np.ndarray],
    is_light: bool,
    **more: Any,
) -> Recording:
    """`pieces` are runs of frames, of light or else of optical density. `more` are keywords of `Recording`.

    A pair that lacks a wavelength is NaN there, and so is a frame without light.
    """
    if repeat := first_repeat(np.column_stack(columns)):
        source, detector, nm = (each[repeat[0]] for each in columns)
        pair = f"source {source + 1} and detector {detector + 1}, counted from 1,"
        raise InputError(f"there are two channels for {pair} at {nm:g} nm")
    check_size("the probe", "the array of its pairs", [len(each) for each in optodes], 8)
    pairs = np.zeros((len(optodes[1]), len(optodes[0])), bool)
    pairs[columns.detector, columns.source] = True
    wavelengths, wavelength = np.unique(columns.nm, return_inverse=True)
    channel = np.searchsorted(np.flatnonzero(pairs), columns.detector * pairs.shape[1] + columns.source)
    shape = len(times), len(wavelengths), int(pairs.sum())
    density: np.ndarray = np.empty(shape, frames.precision(int(np.prod(shape))))
    table, order = density.reshape(len(times), -1), np.full(shape[1] * shape[2], -1)
    order[wavelength * shape[2] + channel] = np.arange(len(channel))
    # Logarithms are taken against a first level, so that single precision keeps their digits.
    level, (total, count), done = np.full(len(order), np.nan), np.zeros((2, len(order))), 0
    for piece in pieces:
        values = np.asarray(piece, float).take(order, axis=1)
        good = np.isfinite(values) & (order >= 0) & (values > 0 if is_light else True)
        np.copyto(values, np.nan, where=~good)
        if is_light:
            total += values.sum(axis=0, where=good)
            count += good.sum(axis=0)
            level = np.where(np.isnan(level) & (count > 0), total / np.maximum(count, 1), level)
            values = np.log(level / values)
        table[done : done + len(values)] = values
        done += len(values)
    if is_light:
        table += np.log(np.where(count > 0, total, np.nan) / np.maximum(count, 1) / level).astype(table.dtype)
    landmarks = _beside(np.concatenate(optodes), more.pop("landmarks", None) or {})
    return Recording(*optodes, wavelengths, times, pairs, frozen(density), landmarks=landmarks, **more)


def _beside(optodes: np.ndarray, landmarks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """MNE 1.13 divides a file's landmarks by the factor that it should multiply them by, and writes them so.

    Those of a file in cm are then 1e4 times too far apart, and those of one in mm 1e6 times.
    """
    if len(landmarks) > 1 and np.ptp(optodes, axis=0).max() < _HEADS[1]:
        size = np.linalg.norm(np.ptp(list(landmarks.values()), axis=0))
        for factor in (1e4, 1e6):
            if _HEADS[0] < size / factor < _HEADS[1]:
                return {name: place / factor for name, place in landmarks.items()}
    return landmarks
