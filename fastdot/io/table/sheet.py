"""Finding a table's header, its delimiter and the cells of its known columns."""

import csv
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.cells import Row, as_matrix, check_rows, line_error
from fastdot.io.table.headings import QUANTITIES, Meaning, meaning, resemblance
from fastdot.io.text import read_text
from fastdot.storage import PathLike

EXAMPLE = "source_x, source_y, source_z, detector_x, detector_y, detector_z, frequency_mhz, amplitude, phase_deg"

_DELIMITERS = ("\t", ";", ",", "|", " ")
_TEXT_COLUMNS = ("source", "detector", "active")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
# Lines of titles and notes that may stand above the header.
_MOST_TITLES = 200


@dataclass(frozen=True)
class Sheet:
    """The known columns under their standard names: as floats, as text, and the units in their headings."""

    path: PathLike
    rows: list[Row]
    numbers: dict[str, np.ndarray]
    texts: dict[str, np.ndarray]
    units: dict[str, str]

    def select(self, keep: np.ndarray) -> "Sheet":
        rows = [row for row, kept in zip(self.rows, keep, strict=True) if kept]
        numbers = {name: column[keep] for name, column in self.numbers.items()}
        texts = {name: column[keep] for name, column in self.texts.items()}
        return Sheet(self.path, rows, numbers, texts, self.units)

    def check(self, good: np.ndarray, problem: str) -> None:
        check_rows(self.path, self.rows, good, problem)

    def scale(self, name: str) -> float | None:
        """What the unit in a column's heading is worth, if it gives one."""
        unit = self.units[name]
        return units.scale(QUANTITIES[name], unit, f"{self.path}: the unit of {name}") if unit else None

    def complete(self, name: str) -> np.ndarray:
        """A column that must have a number in every row."""
        self.check(~np.isnan(self.numbers[name]), f"{name} is missing")
        return self.numbers[name]


def read_sheet(path: PathLike) -> Sheet:
    lines = read_text(path).split("\n")
    start, delimiter = _find_header(path, lines)
    headings = _headings(lines[start], delimiter)
    rows = [row for row in _records(path, lines, start + 1, delimiter) if row.cells != headings]
    if rows and _are_units(rows[0].cells, headings):
        headings = list(map(_with_unit, headings, rows.pop(0).cells))
    columns = _columns(path, headings)
    if not rows:
        raise InputError(f"{path} has a header but no rows: nothing was measured, or it is truncated")
    _check_widths(path, rows, headings)
    numeric = {known.name: index for index, known in columns.items() if known.name not in _TEXT_COLUMNS}
    table = as_matrix(path, [Row(row.line, [row.cells[index] for index in numeric.values()]) for row in rows])
    texts = {
        known.name: np.array([row.cells[index] for row in rows], dtype=object)
        for index, known in columns.items()
        if known.name in _TEXT_COLUMNS
    }
    return Sheet(path, rows, dict(zip(numeric, table.T, strict=True)), texts, dict(columns.values()))


def _find_header(path: PathLike, lines: list[str]) -> tuple[int, str]:
    """The line and the delimiter that give the most known names."""
    best, most = (0, ""), 0
    for index, line in enumerate(lines[:_MOST_TITLES]):
        for delimiter in _DELIMITERS:
            known = {found.name for found in map(meaning, _headings(line, delimiter)[:100]) if found}
            if len(known) > most:
                best, most = (index, delimiter), len(known)
    if most < 2:
        raise InputError(f"{path} is not a table of measurements: no line is a header such as: {EXAMPLE}")
    return best


def _headings(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#% ")  # numpy.savetxt writes its header as a comment
    if delimiter == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)
    try:
        return _cells(next(csv.reader([_spaced(line, delimiter)], delimiter=delimiter, skipinitialspace=True)))
    except csv.Error:
        return []


def _spaced(line: str, delimiter: str) -> str:
    return " ".join(line.split()) if delimiter == " " else line


def _cells(record: list[str]) -> list[str]:
    return [cell.strip() for cell in record]


def _records(path: PathLike, lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    """The rows below the header, without empty ones, comments and totals."""
    kept = ("" if re.match(r"\s*(#(?!N/A)|```)", line) else _spaced(line, delimiter) for line in lines[start:])
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    finished = start
    try:
        for record in reader:
            line, finished = finished + 1, start + reader.line_num
            if finished > line and "\n".join(lines[line - 1 : finished]).count('"') % 2:
                raise line_error(path, line, "a quotation mark is never closed")
            cells = _cells(record)
            if any(cells) and not _SUMMARY.fullmatch(next(filter(None, cells))):
                yield Row(line, cells)
    except csv.Error as error:
        raise line_error(path, finished + 1, f"{error}. Is a quotation mark never closed?") from error


def _are_units(cells: list[str], headings: list[str]) -> bool:
    """Whether a row under the header gives the columns' units, and no value."""
    if len(cells) != len(headings) or any(re.match("[-+.]?[0-9]+(?![0-9]*/)", cell) for cell in cells):
        return False
    return any(units.known_scale(kind, cell.strip("()[]")) for kind in QUANTITIES.values() for cell in cells)


def _with_unit(heading: str, cell: str) -> str:
    known, unit = meaning(heading), cell.strip("()[]-")
    return f"{heading} ({unit})" if known and unit and not known.unit else heading


def _columns(path: PathLike, headings: list[str]) -> dict[int, Meaning]:
    columns = {index: known for index, known in enumerate(map(meaning, headings)) if known}
    seen: dict[str, str] = {}
    for index, known in columns.items():
        if known.name in seen:
            raise InputError(
                f"{path}: the columns {seen[known.name]!r} and {headings[index]!r} both give {known.name}. "
                "Remove or rename one."
            )
        seen[known.name] = headings[index]
    needed = ["source_x", "source_y", "detector_x", "detector_y"]
    if {"source_z", "detector_z"} & seen.keys():
        needed += ["source_z", "detector_z"]
    if absent := [name for name in needed if name not in seen]:
        raise InputError(f"{path} has no column {', '.join(absent)}. A table's header is such as: {EXAMPLE}")
    for index, heading in enumerate(headings):
        if index not in columns and (name := resemblance(heading)) and name not in seen:
            warnings.warn(f"{path}: the column {heading!r} is ignored. Did you mean {name}?", stacklevel=4)
    return columns


def _check_widths(path: PathLike, rows: list[Row], headings: list[str]) -> None:
    width = max(index for index, heading in enumerate(headings) if heading) + 1
    for row in rows:
        if len(row.cells) < width or any(row.cells[len(headings) :]):
            short = len(row.cells) < width
            cause = "Is the file truncated?" if short else "Do commas mark both decimals and columns?"
            raise line_error(path, row.line, f"it has {len(row.cells)} cells, but the header has {width}. {cause}")
