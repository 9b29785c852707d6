"""From a file's list of readings to `Measurements`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.limits import check_size
from fastdot.problem import Curves, Measurements, Probe
from fastdot.problem.checks import number
from fastdot.problem.probe import checked_frequencies
from fastdot.storage import PathLike

# Each reading's frequency, detector and source, counted from 0.
Places = tuple[np.ndarray, np.ndarray, np.ndarray]
# The sources' and the detectors', as a `Probe` takes them.
Widths = tuple[ArrayLike, ArrayLike]

# Steady light has no phase. Its noise leaves a typical value far below this many radians.
_STEADY_PHASE = 0.02
# A complex value, with the copies that reading and checking it take.
_BYTES_A_VALUE = 64


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Add the file's name to a complaint about what it holds."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@contextmanager
def damage_reported(path: PathLike, kind: str) -> Iterator[None]:
    """Report a library's failure to decode a file as damage to that file."""
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:  # h5py, meshio, nibabel, gzip and NumPy each have exceptions of their own
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(f"{path} is damaged, truncated or not {kind}: {cause}") from error


class Layout(NamedTuple):
    """The sources and the detectors, rows of the source and the detector of each link, and the two kinds' widths."""

    optodes: tuple[np.ndarray, np.ndarray]
    links: np.ndarray
    widths: tuple[float | np.ndarray, float | np.ndarray] = (0.0, 0.0)


def checked_probe(
    path: PathLike, sources: np.ndarray, detectors: np.ndarray, frequencies: np.ndarray, widths: Widths = (0, 0)
) -> Probe:
    """A file's probe. A few readings can name so many optodes that all their pairs would not fit."""
    with naming(path):
        probe = Probe(sources, detectors, frequencies, source_width=widths[0], detector_width=widths[1])
    check_size(path, "the array of values", probe.shape, _BYTES_A_VALUE)
    return probe


def curves_at(probe: Probe, times_ns: np.ndarray, counts: np.ndarray, response: np.ndarray | None = None) -> Curves:
    """The counts that were measured with this probe's optodes."""
    return Curves(
        probe.sources,
        probe.detectors,
        times_ns,
        counts,
        response,
        source_width=probe.source_width,
        detector_width=probe.detector_width,
    )


def one_or_each(widths: np.ndarray) -> float | np.ndarray:
    """One number, if all optodes have the same width."""
    return float(widths[0]) if (widths == widths[0]).all() else widths


def spread(probe: Probe, places: Places, readings: np.ndarray) -> np.ndarray:
    """An array of the probe's shape with the readings at their places, and NaN elsewhere."""
    array = np.full(probe.shape, np.nan, readings.dtype)
    array[places] = readings
    return array


def grouped(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index of each distinct row of `keys`, and for every row which of those it is.

    A column at a time takes a fraction of the memory and time of `numpy.unique` along an axis.
    """
    first = group = np.zeros(len(keys), int)
    for column in np.atleast_2d(keys.T):
        combined = group * len(keys) + np.searchsorted(np.unique(column), column)
        _, first, group = np.unique(combined, return_index=True, return_inverse=True)
    return first, group


def first_repeat(keys: np.ndarray) -> tuple[int, int] | None:
    """The indices of the first row of `keys` that occurs again, and of that repetition."""
    first, group = grouped(keys)
    original = first[group]
    repeats = np.flatnonzero(original != np.arange(len(keys)))
    return (int(original[repeats[0]]), int(repeats[0])) if repeats.size else None


def is_modulated(radians: np.ndarray) -> bool:
    """Whether most of the phases are too large for steady light."""
    return bool(2 * np.sum(np.abs(radians) > _STEADY_PHASE) > np.sum(~np.isnan(radians)))


def at_one_frequency(
    path: PathLike,
    optodes: tuple[np.ndarray, np.ndarray],
    pairs: np.ndarray,
    amplitude: np.ndarray,
    phase: np.ndarray | None,
    frequency_mhz: float,
    widths: Widths = (0, 0),
) -> Measurements:
    """Readings of a format that stores no frequency. `pairs` has a source and a detector in each row."""
    (frequency,) = checked_frequencies(number(frequency_mhz, "frequency_mhz"), "frequency_mhz")
    if phase is None and frequency > 0:
        raise InputError(
            f"{path} holds amplitudes alone, but data at {frequency:g} MHz needs its phase too. "
            "For continuous-wave data, give frequency_mhz=0."
        )
    if phase is not None and frequency == 0 and is_modulated(phase):
        raise InputError(f"{path} comes with phases, but frequency_mhz is 0. Give the modulation frequency.")
    probe = checked_probe(path, *optodes, frequency, widths)
    radians = np.zeros(len(pairs)) if phase is None else phase
    if frequency == 0:
        radians = np.nan_to_num(radians)
    elif lacking := np.count_nonzero(np.isnan(radians) != np.isnan(amplitude)):
        warnings.warn(f"{path}: {lacking} pairs have only an amplitude or only a phase, and are NaN", stacklevel=3)
    readings = amplitude * np.exp(1j * radians)
    values = spread(probe, (np.zeros(len(pairs), int), pairs[:, 1], pairs[:, 0]), readings)
    with naming(path):
        data = Measurements(probe, values)
    units.check_distances(path, data, "The optodes' file must give them in mm.")
    return data
