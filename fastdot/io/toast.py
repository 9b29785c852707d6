"""TOAST++: the probe in a .qm file, and the logarithm of the data in two vectors."""

import re
import warnings
from itertools import takewhile

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.cells import Row, line_error
from fastdot.io.once import once
from fastdot.io.phase import check_phases
from fastdot.io.readings import Layout, at_one_frequency
from fastdot.io.rows import as_matrix, as_vector, check_rows, split_rows, split_titles
from fastdot.io.table.headings import meaning
from fastdot.io.text import read_text
from fastdot.problem import Measurements
from fastdot.problem.checks import one_of
from fastdot.storage import PathLike

_KEYWORDS = ("Dimension", "SourceList", "MeasurementList", "LinkList")
_WIDE_PROFILES = ("COSINE", "TOPHAT", "GAUSSIAN")
_LARGEST_LOGARITHM = np.log(np.finfo(float).max)


def read_toast(
    qm: PathLike,
    log_amplitude: PathLike,
    phase: PathLike | None = None,
    *,
    frequency_mhz: float,
    link_order: str | None = None,
) -> Measurements:
    """Read the vectors of ln(amplitude) and of phase in radians, which follow the links of the .qm file.

    Only continuous-wave data, at `frequency_mhz=0`, has no `phase`. `link_order` says whether a source's
    values come as its links are "listed", as from TOAST++'s C++, or by "ascending" detector, as from its MATLAB.
    """
    (sources, detectors), links, _ = read_layout(qm)
    pairs = _ordered(qm, links, link_order)
    logarithm = _vector(log_amplitude, qm, len(pairs))
    if (logarithm > _LARGEST_LOGARITHM).any():
        raise InputError(f"{log_amplitude} holds {np.nanmax(logarithm):g}, which is no ln(amplitude)")
    radians = None if phase is None else _vector(phase, qm, len(pairs))
    data = at_one_frequency(log_amplitude, (sources, detectors), pairs, np.exp(logarithm), radians, frequency_mhz)
    if phase is not None:
        check_phases(phase, data, "TOAST++ writes it, in radians and negative")
    return data


@once
def read_layout(qm: PathLike) -> Layout:
    dimension, source_list, detector_list, link_list = _sections(qm)
    ndim = _count(qm, dimension[0])
    if ndim not in (2, 3):
        raise line_error(qm, dimension[0].line, f"the dimension is {ndim}, but it must be 2 or 3")
    sources, detectors = _optodes(qm, source_list, ndim), _optodes(qm, detector_list, ndim)
    _warn_of_profiles(qm, source_list[1:] + detector_list[1:], ndim)
    if lists := [
        rows[0].cells[0] for rows in (source_list, detector_list) if "external" in map(str.lower, rows[0].cells)
    ]:
        warnings.warn(
            f"{qm} marks its {' and '.join(lists)} as external: these optodes stand off the body, and TOAST++ "
            "projects them onto it. They are read where they stand: beyond 4 mm, give their places on the surface.",
            stacklevel=3,
        )
    return Layout((sources, detectors), _links(qm, link_list, len(sources), len(detectors)))


def _sections(qm: PathLike) -> list[list[Row]]:
    """For each keyword, the rows from it up to the next."""
    rows = split_rows(qm, read_text(qm))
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
    """The positions. A normal, the name of a profile, or in 2D the z of their plane may follow, and is passed over."""
    heading, *rows = section
    count = _count(qm, heading)
    if count != len(rows) or not rows:
        raise line_error(qm, heading.line, f"it declares {count} optodes, but {len(rows)} follow")
    spare = [list(takewhile(lambda cell: not cell.isalpha(), row.cells[ndim:])) for row in rows]
    planar = ndim == 2 and all(len(cells) == 1 for cells in spare)
    if planar:
        planar = not np.ptp(as_vector(qm, [Row(row.line, row.cells[2:3]) for row in rows]))
    complete = [
        len(row.cells) >= ndim and (planar or len(rest) in (0, ndim)) for row, rest in zip(rows, spare, strict=True)
    ]
    check_rows(qm, rows, np.array(complete), f"an optode needs {ndim} coordinates, as Dimension says")
    positions = as_matrix(qm, [Row(row.line, row.cells[:ndim]) for row in rows])
    check_rows(qm, rows, np.isfinite(positions).all(axis=1), "a coordinate is missing")
    return positions


def _warn_of_profiles(qm: PathLike, optodes: list[Row], ndim: int) -> None:
    """TOAST++'s profiles have widths of their own kinds, and none is taken for a standard deviation."""
    if wide := [name for row in optodes for name in map(str.upper, row.cells[ndim:]) if name in _WIDE_PROFILES]:
        warnings.warn(
            f"{qm} gives {len(wide)} optodes the profile {' or '.join(sorted(set(wide)))}, but they are read as "
            "points. For Gaussian ones, set source_width and detector_width, in mm.",
            stacklevel=3,
        )


def _links(qm: PathLike, section: list[Row], sources: int, detectors: int) -> np.ndarray:
    """A source and a detector in each row. A source's list begins with `count:`, and may run over lines."""
    lists: list[tuple[int, int, list[float]]] = []
    for row in section[1:]:
        # TOAST++ ends no line after a source without links, so a line may begin several lists.
        rest, *begun = re.split(r"(?<![^ :])([0-9]{1,30}) ?:", " ".join(row.cells))
        if any(":" in part for part in (rest, *begun)) or (rest and not lists):
            raise line_error(qm, row.line, "a source's links must begin with their number and a colon")
        for count, links in zip([None, *begun[::2]], [rest, *begun[1::2]], strict=True):
            if count:
                lists.append((row.line, int(count), []))
            if links.strip():
                lists[-1][2].extend(as_vector(qm, [Row(row.line, links.split())]).tolist())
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


def _ordered(qm: PathLike, pairs: np.ndarray, order: str | None) -> np.ndarray:
    ascending = pairs[np.lexsort(pairs.T[::-1])]
    if order is not None:
        return pairs if one_of(order, "link_order", ("listed", "ascending")) == "listed" else ascending
    if not np.array_equal(pairs, ascending):
        warnings.warn(
            f"{qm} does not list each source's detectors in ascending order, so the order of the values is in "
            "doubt. They are read as listed, as TOAST++'s C++ writes them, but its MATLAB toolbox sorts them. "
            "To settle it, give link_order='listed' or 'ascending'.",
            stacklevel=3,
        )
    return pairs


def _vector(path: PathLike, qm: PathLike, links: int) -> np.ndarray:
    text = read_text(path)
    if text.count("[") > text.count("]"):
        raise InputError(f"{path} is truncated: its vector has no closing ]")
    titles, rows = split_titles(path, text, decimal_commas="." not in text)
    values = as_vector(path, rows)
    if titles and (heading := meaning(titles[-1].strip('#% "'))) and heading.name == "phase" and heading.unit:
        values = values * units.scale("phase", heading.unit, f"{path}: the unit of phase")
    if len(values) != links:
        raise InputError(
            f"{path} has {len(values)} values, but {qm} has {links} links. "
            "Is it truncated, or are they of different probes?"
        )
    return values
