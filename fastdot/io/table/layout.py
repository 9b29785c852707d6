"""Finding a table's header, and telling its rows of data from its notes."""

import csv
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import NamedTuple

from fastdot.io.cells import Row, as_number, count_words, is_datum, line_error, looks_like_data, warn_of_skipped
from fastdot.io.once import once
from fastdot.io.rows import COMMENT, quoted_cells, split_cells
from fastdot.io.table.headings import Meaning, is_unit
from fastdot.io.text import lines_of
from fastdot.storage import PathLike

# What a heading means in one kind of table.
Vocabulary = Callable[[str], Meaning | None]
Lines = Iterator[tuple[int, str]]

# The header must lie within this many lines and characters of the start, and no row may be longer.
MOST_TITLES, _MOST_CHARACTERS = 1000, 2**20
_DELIMITERS = ("\t", ";", ",", "|", " ")
_TALLEST_HEADER = 100  # lines, where its cells hold line breaks
_COMMENT = re.compile(rf"\s*{COMMENT.pattern}")
_NOTE = re.compile(rf"(?<=\s){COMMENT.pattern}")  # a comment at the end of a row
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_FILLER = re.compile(r"[-:=_ ]*")


class Header(NamedTuple):
    """The headings as they are written, the row of units under them or none, the lines above, and where they end."""

    headings: list[str]
    units: list[str]
    delimiter: str
    titles: list[str]
    last_line: int


@once
def find_header(text: str, vocabulary: Vocabulary) -> Header | None:
    """The line above the data, and the delimiter, that give the most known names: at least two."""
    lines = text[:_MOST_CHARACTERS].split("\n", MOST_TITLES)[:MOST_TITLES]
    meaning, best, most = cache(vocabulary), None, 0
    for index, line in enumerate(lines):
        if best and index < best.last_line:
            continue
        if most > 2 and looks_like_data(line):
            break
        for delimiter in _DELIMITERS:
            headings, height = _headings(lines[index : index + _TALLEST_HEADER], delimiter)
            known = len({found.name for found in map(meaning, headings) if found})
            # A line that knows as much, just above the header, is a comment on its columns.
            follows = best and 0 < index + 1 - best.last_line <= 2 and not _COMMENT.match(line)
            if known > max(most, 1) or (follows and known == most):
                best, most = Header(headings, [], delimiter, lines[:index], index + height), known
    if best is None:
        return None
    below = ((number, line) for number, line in enumerate(lines, 1) if number > best.last_line and line.strip())
    number, line = next(below, (0, ""))
    cells = _headings([line], best.delimiter)[0]
    return best._replace(units=cells, last_line=number) if _are_units(cells, best.headings) else best


@dataclass(frozen=True)
class Layout:
    """A table's text, with its header and the columns of it that hold numbers."""

    path: PathLike
    text: str
    header: Header
    numeric: Collection[int]

    def rows(self) -> Iterator[Row]:
        """The rows of data, each with a cell for every heading. A warning names what looks like one and is left out.

        A row that begins as a comment or a total does is left out, unless all do: that is then a label.
        """
        above = enumerate(self.header.titles, 1)
        skipped = [number for number, line in above if self._is_complete(split_cells(line, self.header.delimiter))]
        marked_too = not any(self._rows([], marked_too=False))
        yield from self._rows(skipped, marked_too=marked_too)
        warn_of_skipped(self.path, skipped)

    def _rows(self, skipped: list[int], *, marked_too: bool) -> Iterator[Row]:
        headings, delimiter, first = self.header.headings, self.header.delimiter, min(self.numeric)
        lines = islice(lines_of(self.text), self.header.last_line, None)
        for number, line in lines:
            if len(line) > _MOST_CHARACTERS:
                raise line_error(self.path, number, f"it is longer than the limit of {_MOST_CHARACTERS:,} characters")
            comment = _COMMENT.match(line)
            cells = split_cells(line, delimiter) if comment or '"' not in line else self._quoted(number, line, lines)
            if comment or _SUMMARY.fullmatch(next(filter(None, cells), "")):
                if not (self._is_complete(cells) or (comment and looks_like_data(line))):
                    continue
                if marked_too and first and len(cells) == len(headings):
                    yield Row(number, cells)
                elif comment or first:  # a total's word in place of a number leaves no doubt
                    skipped.append(number)
            elif len(cells) == len(headings) and cells[first].lstrip("-")[:1].isdigit() and not _NOTE.search(cells[-1]):
                yield Row(number, cells)  # as nearly all rows are
            elif self._is_data(cells := self._mended(line, cells)):
                yield self._fitted(Row(number, cells))
            elif "\0" in line:
                raise line_error(self.path, number, "it holds zero bytes, so the file is damaged")
            elif 2 * count_words(line)[0] > len(self.numeric):
                skipped.append(number)

    def _quoted(self, number: int, line: str, following: Lines) -> list[str]:
        """The cells of a row with quotation marks, between which it may go on over the following lines."""

        def continued() -> Iterator[str]:
            whole = self._is_complete(split_cells(line, self.header.delimiter))
            for _, more in following:
                if whole and self._is_complete(split_cells(more, self.header.delimiter)):
                    break  # two stray marks would hide the rows between them
                yield more
            raise line_error(self.path, number, "a quotation mark is never closed")

        try:
            return quoted_cells(chain([line], continued()), self.header.delimiter)[0]
        except csv.Error as error:
            raise line_error(self.path, number, f"{error}. Is a quotation mark never closed?") from error

    def _mended(self, line: str, cells: list[str]) -> list[str]:
        """The cells of a row that has a row's name, as R writes it, a closing comment, or another delimiter."""
        width = len(self.header.headings)
        if len(cells) == width + 1 and line.startswith('"') and cells[-1] and line.count('"') < 2 * len(cells):
            return cells[1:]
        bare = _NOTE.split(line, maxsplit=1)[0].strip(" []")
        trials = (
            split_cells(bare, delimiter) for delimiter in (self.header.delimiter, *_DELIMITERS) if '"' not in line
        )
        return next((trial for trial in trials if len(trial) == width and self._are_numbers(trial)), cells)

    def _are_numbers(self, cells: list[str]) -> bool:
        return all(as_number(cells[index]) is not None for index in self.numeric)

    def _is_complete(self, cells: list[str]) -> bool:
        """Whether most of the columns of numbers have one."""
        return 2 * sum(is_datum(cells[index]) for index in self.numeric if index < len(cells)) > len(self.numeric)

    def _is_data(self, cells: list[str]) -> bool:
        """Whether a row must be read or refused: it has numbers where they belong, or fills the table with text."""
        headings, own = self.header.headings, [cells[index] for index in self.numeric if index < len(cells)]
        if any(map(is_datum, own)):
            return as_number(own[0]) is not None or is_datum(own[0]) or self._is_complete(cells)
        if sum(map(is_datum, cells)) >= len(self.numeric) and not any(own):  # it has slipped sideways
            return True
        texts = sum(as_number(cell) is None and not _FILLER.fullmatch(cell) for cell in own)
        repeated = [cell.lower() for cell in cells] == [heading.lower() for heading in headings]
        full = len(cells) >= len(headings) and 2 * texts > len(self.numeric)
        prose = self.header.delimiter == " " and len(cells) > len(headings)
        return full and not (repeated or prose or cells == self.header.units)

    def _fitted(self, row: Row) -> Row:
        headings, count = self.header.headings, len(row.cells)
        width = max(index for index, heading in enumerate(headings) if heading) + 1
        if count < width:
            cause = "Is the file truncated? A note must begin with #."
        elif any(row.cells[len(headings) :]):
            commas = "Do commas mark both decimals and columns? " * (self.header.delimiter == ",")
            cause = f"{commas}Every column needs a heading, one of row names too."
        else:
            return row
        raise line_error(self.path, row.line, f"it has {count} cells, but the header has {width}. {cause}")


def _headings(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    line = re.sub(r"^ *[#%]++(?![,;\t|]) *(\w+: )?", "", lines[0])  # numpy.savetxt writes its header as a comment
    line = re.sub(r"\s# [^,;\t|#]*+$", "", line)
    if delimiter == " ":
        line = re.sub(r" (?=[(\[])", "", re.sub(r" in (\S+)", r"(\1)", " ".join(line.split())))
    try:
        return quoted_cells(chain([line], lines[1:]), delimiter)
    except csv.Error:
        return [], 1


def _are_units(cells: list[str], headings: list[str]) -> bool:
    """Whether a row under the header gives the columns' units, and no value."""
    if len(cells) != len(headings) or any(re.match(r"[-+.−]?\d++(?!/)", cell) for cell in cells):
        return False
    return any(is_unit(cell.strip("()[]")) for cell in cells if as_number(cell) is None)  # NA is no current
