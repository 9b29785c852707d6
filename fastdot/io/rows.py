"""Lines of text to rows of cells: at a table's own delimiter, or at any, as toolboxes write numbers and keywords."""

import csv
import re
from collections.abc import Iterator, Sequence

import numpy as np

from fastdot.errors import InputError
from fastdot.io.cells import (
    FAILED,
    Converter,
    Row,
    as_number,
    check_lines,
    is_datum,
    is_plain,
    line_error,
    looks_like_data,
    warn_of_skipped,
)
from fastdot.io.once import once
from fastdot.io.text import lines_of
from fastdot.storage import PathLike

COMMENT = re.compile(f"(?!{FAILED.pattern})(?:#|%|```)")


def split_cells(line: str, delimiter: str) -> list[str]:
    """A blank stands for any run of them."""
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def quoted_cells(lines: Iterator[str], delimiter: str) -> tuple[list[str], int]:
    """The cells of the first row, in which quotation marks count, and the number of lines that it takes."""
    spaced = ((" ".join(line.split()) if delimiter == " " else line) + "\n" for line in lines)
    reader = csv.reader(spaced, delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)], reader.line_num


@once
def split_rows(path: PathLike, text: str, *, decimal_commas: bool = False) -> list[Row]:
    """The lines without comments and closing notes, split at blanks, semicolons, and commas that are not decimal.

    Commas are decimal if the caller knows so, or if something else separates a line's numbers.
    """
    lines, skipped = [], []
    for number, line in lines_of(text):
        lines.append(COMMENT.split(re.sub(r'["\[\]|]', " ", line), maxsplit=1)[0].strip().strip("`"))
        if not lines[-1] and looks_like_data(line):
            skipped.append(number)
    spaced = (re.split(r"[\s;]+", re.sub(r" ?, +| ,", ",", line), maxsplit=2) for line in lines)
    decimal_commas |= any(len(cells) > 1 and all(map(is_plain, cells[:2])) for cells in spaced)
    blanks = str.maketrans(dict.fromkeys(";" if decimal_commas else ";,", " "))
    rows = [Row(k, cells) for k, line in enumerate(lines, 1) if (cells := split_cells(line.translate(blanks), " "))]
    while rows and rows[-1].cells[0][0].isalpha() and _share_of_numbers(rows[-1].cells) < 0.5:
        rows.pop()
    warn_of_skipped(path, skipped)
    return rows


@once
def split_titles(path: PathLike, text: str, *, decimal_commas: bool = False) -> tuple[list[str], list[Row]]:
    """The lines above the numbers, comments too, and the rows from there on. A title may recur between those."""
    rows = split_rows(path, text, decimal_commas=decimal_commas)
    for index, row in enumerate(rows):
        # A row with one damaged cell is still data, but a title with a number has a heading under it.
        share = _share_of_numbers([row.cells[0], *row.cells])  # a title seldom begins with a number
        damaged = share >= 0.5 and all(_share_of_numbers(below.cells) for below in rows[index + 1 : index + 2])
        if (share == 1 and set(row.cells) != {"-"}) or (damaged and any(map(is_datum, row.cells))):
            titles, repeated = text.split("\n", row.line - 1)[:-1], {tuple(title.cells) for title in rows[:index]}
            return list(filter(str.strip, titles)), [
                row,
                *(r for r in rows[index + 1 :] if tuple(r.cells) not in repeated),
            ]
    raise InputError(f"{path} holds no rows of numbers. Is it truncated, or another kind of file?")


def as_vector(path: PathLike, rows: Sequence[Row]) -> np.ndarray:
    """The value of every cell. One that is no number, or that can be read in two ways, is an error."""
    converter = Converter(path)
    values = converter.values(rows)
    converter.check_marks()
    return values


def as_matrix(path: PathLike, rows: Sequence[Row]) -> np.ndarray:
    """The values of rows that must all be equally long."""
    first, values = rows[0], as_vector(path, rows)
    for row in rows:
        if len(row.cells) != len(first.cells):
            raise line_error(
                path,
                row.line,
                f"it has {len(row.cells)} values, but line {first.line} has {len(first.cells)}. "
                "Is the file truncated, or a cell empty? A missing value is NaN.",
            )
    return values.reshape(len(rows), len(first.cells))


def check_rows(path: PathLike, rows: Sequence[Row], good: np.ndarray, problem: str) -> None:
    check_lines(path, [row.line for row in rows], good, problem)


def _share_of_numbers(cells: list[str]) -> float:
    return sum(as_number(cell) is not None or bool(FAILED.match(cell)) for cell in cells) / len(cells)
