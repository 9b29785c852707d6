"""A file with a named point in each row: a table with the columns name, x, y and z, or such rows with no header."""

import re

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.cells import Row, as_number, line_error
from fastdot.io.rows import as_matrix, check_rows, split_rows
from fastdot.io.table.headings import Meaning, optode_meaning
from fastdot.io.table.layout import find_header
from fastdot.io.table.sheet import known_columns, read_sheet, warn_of_ignored
from fastdot.io.text import read_text
from fastdot.storage import PathLike

_NAME = re.compile(r"(landmark|fiducial|point|electrode)?(name|label|id)?s?")


def read_landmark_table(path: PathLike) -> dict[str, np.ndarray]:
    """Positions in mm by name."""
    text = read_text(path)
    names, positions, lines = _headed(path, text) or _bare(path, text)
    found: dict[str, np.ndarray] = {}
    for name, position, line in zip(names, positions, lines, strict=True):
        if name and not np.array_equal(found.setdefault(name, position), position):
            raise line_error(path, line, f"{name} was given before, at another place")
    return found


def _meaning(heading: str) -> Meaning | None:
    letters = re.sub(r"[\W_]", "", heading.lower())
    if letters and _NAME.fullmatch(letters):
        return Meaning("number", "")  # a column of text
    known = optode_meaning(heading)
    return known if known and known.name != "number" else None


def _headed(path: PathLike, text: str) -> tuple[list[str], np.ndarray, list[int]] | None:
    if not (header := find_header(text, _meaning)):
        return None
    columns = known_columns(path, header, _meaning)
    if all(known.name != "number" for known in columns.values()) and 0 not in columns:
        columns[0] = Meaning("number", "")
    given = {known.name for known in columns.values()}
    if absent := [name for name in ("number", "x", "y", "z") if name not in given]:
        raise InputError(f"{path} has no column {absent[0].replace('number', 'name')}. A header is: name, x, y, z")
    warn_of_ignored(path, (heading for heading in header.headings if "unit" in heading.lower()), given)
    sheet = read_sheet(path, text, header, columns)
    return sheet.texts["number"].tolist(), sheet.positions(list("xyz")), sheet.lines.tolist()


def _bare(path: PathLike, text: str) -> tuple[list[str], np.ndarray, list[int]]:
    """As digitizers write them: `nz: 1.0 2.0 3.0`."""
    rows = split_rows(path, text)
    first = next((k for k, row in enumerate(rows) if sum(as_number(c) is not None for c in row.cells[1:]) > 2), None)
    if first is None or any(len(row.cells) != 4 for row in rows[first:]):
        raise InputError(f"{path} is no table of landmarks: each row needs a name, x, y and z, under such a header")
    rows = rows[first:]
    units.check_titles(path, text.split("\n")[: rows[0].line - 1])
    positions = as_matrix(path, [Row(line, cells[1:]) for line, cells in rows])
    check_rows(path, rows, np.isfinite(positions).all(axis=1), "a coordinate is missing")
    return [row.cells[0].rstrip(":") for row in rows], positions, [row.line for row in rows]
