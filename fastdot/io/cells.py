"""The cells of a text file as numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.io.text import read_text
from fastdot.storage import PathLike

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"}
_PLAIN = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,'’\s])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
# In 1,234 and 1.234 the mark may be a decimal one or may set off the thousands.
_TWO_WAYS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TO_PYTHON = str.maketrans(",dD", ".ee")
_LONGEST_NUMBER = 400


class Row(NamedTuple):
    line: int
    cells: list[str]


def line_error(path: PathLike, line: int, problem: str) -> InputError:
    return InputError(f"{path}, line {line}: {problem}")


def as_number(cell: str) -> float | None:
    """A cell's finite value, NaN if it marks a missing one, or None if it is no number."""
    cell = cell.replace("−", "-")
    if len(cell) > _LONGEST_NUMBER:
        return None
    if _PLAIN.fullmatch(cell):
        value = float(cell.translate(_TO_PYTHON))
        return None if abs(value) == np.inf else value
    if grouped := _GROUPED.fullmatch(cell):
        return as_number(cell.replace(grouped[1], ""))
    return np.nan if cell.lower() in _MISSING else None


def as_numbers(path: PathLike, rows: Sequence[Row]) -> list[list[float]]:
    """The value of every cell. One that is no number, or that can be read in two ways, is an error."""
    values = []
    for row in rows:
        found = [value for value in map(as_number, row.cells) if value is not None]
        if len(found) < len(row.cells):
            cell = next(cell for cell in row.cells if as_number(cell) is None)
            raise line_error(path, row.line, f"{cell[:40]!r} is not a finite number. A missing value is NaN.")
        values.append(found)
    _check_decimal_marks(path, rows)
    return values


def as_matrix(path: PathLike, rows: Sequence[Row]) -> np.ndarray:
    """The values of rows that must all be equally long."""
    first = rows[0]
    for row in rows:
        if len(row.cells) != len(first.cells):
            raise line_error(
                path,
                row.line,
                f"it has {len(row.cells)} values, but line {first.line} has {len(first.cells)}. "
                "Is the file truncated? A missing value is NaN.",
            )
    return np.array(as_numbers(path, rows))


def check_rows(path: PathLike, rows: Sequence[Row], good: np.ndarray, problem: str) -> None:
    """Name the first line at which `good` is false."""
    if not good.all():
        raise line_error(path, rows[int(np.argmin(good))].line, problem)


def read_rows(path: PathLike, *, decimal_commas: bool = False) -> list[Row]:
    """A file of numbers and keywords, split at blanks, semicolons, and commas that are not decimal.

    Commas are decimal if the caller knows so, or if something else separates a line's numbers.
    """
    text = re.sub(r'["\[\]]', " ", read_text(path))
    lines = [re.split("[#%`]", line)[0].strip() for line in text.split("\n")]
    spaced = (re.split(r"[\s;]+", re.sub(r" ?, +| ,", ",", line)) for line in lines)
    decimal_commas |= any(len(cells) > 1 and all(map(_PLAIN.fullmatch, cells[:2])) for cells in spaced)
    cell = re.compile(r"[^\s;]+" if decimal_commas else r"[^\s;,]+")
    rows = (Row(number, cell.findall(line)) for number, line in enumerate(lines, 1))
    return [row for row in rows if row.cells]


def split_heading(path: PathLike, rows: Sequence[Row]) -> tuple[list[str], list[Row]]:
    """The words, in lower case, of the last line above the numbers, and the rows from there on."""
    for index, row in enumerate(rows):
        # A row with one damaged cell is still data, but a title with a number has a heading under it.
        share = _share_of_numbers(row)
        if share == 1 or (share >= 0.5 and all(map(_share_of_numbers, rows[index + 1 : index + 2]))):
            heading = rows[index - 1].cells if index else []
            return [word.lower().strip(",") for word in heading], list(rows[index:])
    raise InputError(f"{path} holds no rows of numbers. Is it truncated, or another kind of file?")


def _share_of_numbers(row: Row) -> float:
    """The first cell counts twice, because a title seldom begins with a number."""
    numeric = [as_number(cell) is not None for cell in (row.cells[0], *row.cells)]
    return sum(numeric) / len(numeric)


def _check_decimal_marks(path: PathLike, rows: Sequence[Row]) -> None:
    """Refuse 1,234 unless other cells show decimal commas, and 1.234 if they show only those."""
    if not any("," in cell for row in rows for cell in row.cells):
        return
    shown = _decimal_marks(cell for row in rows for cell in row.cells)
    for row in rows:
        for cell in filter(_TWO_WAYS.fullmatch, row.cells):
            if cell[-4] not in shown:
                raise line_error(
                    path,
                    row.line,
                    f"{cell} is ambiguous: {cell[-4]!r} may be a decimal mark or a thousands separator. "
                    "Save the file with decimal points and no thousands separators.",
                )


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    certain = (cell for cell in cells if _PLAIN.fullmatch(cell) and not _TWO_WAYS.fullmatch(cell))
    return {mark for cell in certain for mark in ".," if mark in cell}
