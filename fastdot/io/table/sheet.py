"""The cells of a table's known columns."""

import sys
import warnings
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.cells import Converter, Row, check_lines, is_plain
from fastdot.io.table.headings import POSITIONS, QUANTITIES, WIDTHS, Meaning, is_unit, resemblance
from fastdot.io.table.layout import Header, Layout, Vocabulary
from fastdot.storage import PathLike

_TEXT_COLUMNS = ("source", "detector", "active", "number", "type", "name")
_BLOCK = 4096  # rows that are held as text at one time
_LEAST_WIDTH_UNIT = 1e-3  # mm. A width in nm is that of a source's spectrum, as one in ps is that of its pulse.


@dataclass(frozen=True)
class Sheet:
    """The known columns under their standard names: as floats, as text, and the units in their headings."""

    path: PathLike
    lines: np.ndarray
    numbers: dict[str, np.ndarray]
    texts: dict[str, np.ndarray]
    units: dict[str, str]

    def select(self, keep: np.ndarray) -> "Sheet":
        numbers = {name: column[keep] for name, column in self.numbers.items()}
        texts = {name: column[keep] for name, column in self.texts.items()}
        return Sheet(self.path, self.lines[keep], numbers, texts, self.units)

    def check(self, good: np.ndarray, problem: str) -> None:
        check_lines(self.path, self.lines, good, problem)

    def scale(self, name: str) -> float | None:
        """What the unit in a column's heading is worth, if it gives one."""
        unit = self.units[name]
        return units.scale(QUANTITIES[name], unit, f"{self.path}: the unit of {name}") if unit else None

    def complete(self, name: str) -> np.ndarray:
        """A column that must have a number in every row."""
        self.check(~np.isnan(self.numbers[name]), f"{name} is missing")
        return self.numbers[name]

    def wavelengths(self) -> np.ndarray:
        """Each row's in nm, and rounded so that 0.83 µm is 830."""
        with np.errstate(over="ignore"):
            return np.round(self.complete("wavelength") * ((self.scale("wavelength") or 1e-6) / 1e-6), 9)

    def positions(self, names: list[str]) -> np.ndarray:
        """These columns in mm, side by side."""
        given = {name: self.scale(name) for name in self.numbers if name in POSITIONS}
        bare = [name for name, factor in given.items() if factor is None]
        if bare and set(given.values()) - {None, 1.0}:
            raise InputError(f"{self.path}: {bare[0]} has no unit, while other positions are not in mm. Add it.")
        positions = np.column_stack([units.convert(self.complete(name), given[name] or 1.0) for name in names])
        self.check(np.isfinite(positions).all(axis=1), "the position is not finite")
        return positions


def known_columns(path: PathLike, header: Header, vocabulary: Vocabulary) -> dict[int, Meaning]:
    """What the headings mean, by their places, with the units of the row under them."""
    columns = {}
    for index, heading in enumerate(header.headings):
        if known := vocabulary(heading):
            below = header.units[index].strip("()[]-") if header.units else ""
            if known.unit and below and units.symbol(below) != units.symbol(known.unit):
                raise InputError(f"{path}: the column {heading!r} has another unit, {below!r}, under it. Keep one.")
            unit = known.unit or below
            if known.name not in WIDTHS or not unit or (units.known_scale("length", unit) or 0) >= _LEAST_WIDTH_UNIT:
                columns[index] = known._replace(unit=unit)
    return columns


def read_sheet(path: PathLike, text: str, header: Header, columns: dict[int, Meaning]) -> Sheet:
    """Read these columns of the rows under the header."""
    places: dict[str, int] = {}
    for index, known in columns.items():
        if (first := places.setdefault(known.name, index)) != index:
            raise InputError(
                f"{path}: the columns {header.headings[first]!r} and {header.headings[index]!r} both give "
                f"{known.name}. Remove or rename one."
            )
    numeric = {name: index for name, index in places.items() if name not in _TEXT_COLUMNS}
    texts: dict[str, list[str]] = {name: [] for name in places if name not in numeric}
    numbers = {name: array("d") for name in numeric}  # these grow in place, where blocks would have to be joined
    rows, converter, lines = Layout(path, text, header, list(numeric.values())).rows(), Converter(path), array("q")
    suffixes = {index: columns[index].unit for index in numeric.values() if is_unit(columns[index].unit)}
    while block := list(islice(rows, _BLOCK)):
        lines.extend(row.line for row in block)
        _drop_units(block, suffixes)
        values = converter.values([Row(line, [cells[index] for index in numeric.values()]) for line, cells in block])
        for stored, part in zip(numbers.values(), values.reshape(len(block), -1).T, strict=True):
            stored.frombytes(part.tobytes())
        for name, column in texts.items():
            column += [sys.intern(row.cells[places[name]]) for row in block]
    if not lines:
        raise InputError(f"{path} has a header but no rows under it: nothing was measured, or it is truncated")
    converter.check_marks()
    stated = {known.name: known.unit for known in columns.values()}
    if {unit for name, unit in stated.items() if name in POSITIONS} == {""}:
        units.check_titles(path, header.titles)
    return Sheet(
        path,
        np.asarray(lines),
        {name: np.asarray(stored) for name, stored in numbers.items()},
        {name: np.array(column, dtype=object) for name, column in texts.items()},
        stated,
    )


def _drop_units(rows: list[Row], suffixes: dict[int, str]) -> None:
    """A spreadsheet's format may repeat a column's unit after each of its numbers."""
    for index, unit in suffixes.items():
        for _, cells in rows:
            if cells[index].endswith(unit) and is_plain(number := cells[index].removesuffix(unit).rstrip()):
                cells[index] = number


def warn_of_ignored(path: PathLike, headings: Iterable[str], given: Iterable[str]) -> None:
    """Name each of these unread columns that may hold a part of the measurement. `given` are the names in use."""
    for heading in list(dict.fromkeys(headings))[:1000]:
        if advice := resemblance(heading, set(given)):
            warnings.warn(f"{path}: the column {heading!r} is ignored. {advice}", stacklevel=4)
