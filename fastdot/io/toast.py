"""TOAST++: the probe in a .qm file, and the logarithm of the data in two vectors."""

import re

import numpy as np

from fastdot.errors import InputError
from fastdot.io.cells import Row, as_matrix, as_numbers, check_rows, line_error, read_rows, split_heading
from fastdot.io.phase import check_phases
from fastdot.io.readings import at_one_frequency
from fastdot.io.text import read_text
from fastdot.problem import Measurements
from fastdot.storage import PathLike

_KEYWORDS = ("Dimension", "SourceList", "MeasurementList", "LinkList")
_LARGEST_LOGARITHM = np.log(np.finfo(float).max)


def read_toast(
    qm: PathLike, log_amplitude: PathLike, phase: PathLike | None = None, *, frequency_mhz: float
) -> Measurements:
    """Read the vectors of ln(amplitude) and of phase in radians, which follow the links of the .qm file.

    Only continuous-wave data, at `frequency_mhz=0`, has no `phase`.
    """
    dimension, source_list, detector_list, link_list = _sections(qm)
    ndim = _count(qm, dimension[0])
    if ndim not in (2, 3):
        raise line_error(qm, dimension[0].line, f"the dimension is {ndim}, but it must be 2 or 3")
    sources, detectors = _optodes(qm, source_list, ndim), _optodes(qm, detector_list, ndim)
    pairs = _links(qm, link_list, len(sources), len(detectors))
    logarithm = _vector(log_amplitude, qm, len(pairs))
    if (logarithm > _LARGEST_LOGARITHM).any():
        raise InputError(f"{log_amplitude} holds {np.nanmax(logarithm):g}, which is no ln(amplitude)")
    radians = None if phase is None else _vector(phase, qm, len(pairs))
    data = at_one_frequency(log_amplitude, (sources, detectors), pairs, np.exp(logarithm), radians, frequency_mhz)
    if phase is not None:
        check_phases(phase, data, "TOAST++ writes it, in radians and negative")
    return data


def _sections(qm: PathLike) -> list[list[Row]]:
    """For each keyword, the rows from it up to the next."""
    rows = read_rows(qm)
    first_words = [row.cells[0].lower() for row in rows]
    starts = [0]
    for keyword in _KEYWORDS:
        if keyword.lower() not in first_words[starts[-1] :]:
            raise InputError(f"{qm} is truncated or not a TOAST++ .qm file: it lacks the line {keyword}")
        starts.append(first_words.index(keyword.lower(), starts[-1]))
    return [rows[start:stop] for start, stop in zip(starts[1:], [*starts[2:], len(rows)], strict=True)]


def _count(qm: PathLike, row: Row) -> int:
    if len(row.cells) < 2 or not re.fullmatch("[0-9]{1,30}", row.cells[1]):
        raise line_error(qm, row.line, f"a whole number must follow {row.cells[0]}")
    return int(row.cells[1])


def _optodes(qm: PathLike, section: list[Row], ndim: int) -> np.ndarray:
    """The positions. The name of a profile may follow the coordinates, and is passed over."""
    heading, *rows = section
    count = _count(qm, heading)
    if count != len(rows) or not rows:
        raise line_error(qm, heading.line, f"it declares {count} optodes, but {len(rows)} follow")
    complete = [len(row.cells) == ndim or "".join(row.cells[ndim:][:1]).isalpha() for row in rows]
    check_rows(qm, rows, np.array(complete), f"an optode needs {ndim} coordinates, as Dimension says")
    positions = as_matrix(qm, [Row(row.line, row.cells[:ndim]) for row in rows])
    check_rows(qm, rows, np.isfinite(positions).all(axis=1), "a coordinate is missing")
    return positions


def _links(qm: PathLike, section: list[Row], sources: int, detectors: int) -> np.ndarray:
    """A source and a detector in each row. A source's list begins with `count:`, and may run over lines."""
    lists: list[tuple[int, int, list[float]]] = []
    for row in section[1:]:
        count, colon, rest = " ".join(row.cells).rpartition(":")
        if colon and re.fullmatch("[0-9]{1,30} ?", count):
            lists.append((row.line, int(count), []))
        elif colon or not lists:
            raise line_error(qm, row.line, "a source's links must begin with their number and a colon")
        lists[-1][2].extend(as_numbers(qm, [Row(row.line, rest.split())])[0])
    if len(lists) != sources:
        raise InputError(f"{qm} has links for {len(lists)} sources, but has {sources}. Is it truncated?")
    known = set(range(detectors))
    for line, declared, linked in lists:
        if declared != len(linked):
            raise line_error(qm, line, f"it declares {declared} links, but has {len(linked)}. Is it truncated?")
        if len(known.intersection(linked)) < len(linked):
            raise line_error(qm, line, f"links must be different detectors out of 0 to {detectors - 1}")
    pairs = [(source, detector) for source, (_, _, linked) in enumerate(lists) for detector in linked]
    return np.array(pairs, dtype=int).reshape(-1, 2)


def _vector(path: PathLike, qm: PathLike, links: int) -> np.ndarray:
    text = read_text(path)
    if text.count("[") > text.count("]"):
        raise InputError(f"{path} is truncated: its vector has no closing ]")
    _, rows = split_heading(path, read_rows(path, decimal_commas="." not in text))
    values = np.concatenate(as_numbers(path, rows))
    if len(values) != links:
        raise InputError(
            f"{path} has {len(values)} values, but {qm} has {links} links. "
            "Is it truncated, or are they of different probes?"
        )
    return values
