"""A file with one optode in each row: a table with the columns x, y and z, or bare numbers."""

import json
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.cells import Row, as_number
from fastdot.io.once import once
from fastdot.io.readings import damage_reported, one_or_each
from fastdot.io.rows import as_matrix, check_rows, split_titles
from fastdot.io.table.headings import OPTODES, POSITIONS, Meaning, is_size, optode_meaning, size_advice
from fastdot.io.table.layout import Header, find_header
from fastdot.io.table.sheet import known_columns, read_sheet, warn_of_ignored
from fastdot.io.table.widths import read_widths
from fastdot.io.text import read_text
from fastdot.storage import PathLike, as_path

_NO_OPTODE = re.compile(r"(n/?a|fiducial|landmark|[nic]z|[lr]pa|a[lr12]|nasion|inion):?", re.IGNORECASE)
_TELLING = {"type": ("type", "kind", "role"), "name": ("name", "label", "id")}


class Optodes(NamedTuple):
    """Positions in mm, each one's line and its cell in a column num, the lines above them, and their widths."""

    positions: np.ndarray
    lines: list[int]
    numbers: list[str] | None
    titles: list[str]
    widths: float | np.ndarray


@once
def read_optodes(path: PathLike, ndim: int | None = None, kind: str | None = None) -> Optodes:
    """With no header, every column is a coordinate, but for a first one of names and for a fwhm after `ndim`.

    Of a file that tells sources from detectors, by a column of types or by names such as S1, only this `kind` is read.
    """
    text = read_text(path)
    header = find_header(text, optode_meaning)
    return _named(path, text, header, kind) if header else _bare(path, text, ndim, kind)


def _of_kind(path: PathLike, kind: str | None, words: Sequence[str], *, named: bool) -> np.ndarray | None:
    """Which rows are of this kind, by their types or names. None if those do not tell."""
    ending = r"[\W_]*[0-9]+\w*:?" if named else r"s?\W*"
    rows = {
        each: np.array([bool(re.fullmatch(spelling + ending, normalize("NFKC", word).lower())) for word in words])
        for each, spelling in OPTODES.items()
    }
    present = [each for each in rows if rows[each].any()]
    if kind is None or len(present) <= named:  # a file of S1, S2 and so on may serve for the detectors too
        return None
    if kind not in present:
        raise InputError(f"{path} has no {kind}: by its column of types, it lists {present[0]}s")
    strays = [word for word, *kinds in zip(words, *rows.values(), strict=True) if not any(kinds)]
    if strays := [word for word in strays if not _NO_OPTODE.fullmatch(word)]:
        warnings.warn(f"{path}: {len(strays)} rows, as {strays[0]!r}, are of neither kind and left out", stacklevel=4)
    return rows[kind]


def _telling(header: Header) -> dict[int, Meaning]:
    """The first column of types and the first of names."""
    letters = [re.sub(r"[\W_]|optode", "", heading.lower()) for heading in header.headings]
    places = {name: [k for k, word in enumerate(letters) if word in words] for name, words in _TELLING.items()}
    return {found[0]: Meaning(name, "") for name, found in places.items() if found}


def _stated_unit(path: PathLike) -> str:
    """BIDS gives the unit of an optodes.tsv in the coordsystem.json beside it."""
    file = as_path(path)
    beside = file.with_name(file.name.removesuffix("optodes.tsv") + "coordsystem.json")
    if not (file.name.endswith("optodes.tsv") and beside.is_file()):
        return ""
    with damage_reported(beside, "a JSON file"):
        unit = str(json.loads(read_text(beside)).get("NIRSCoordinateUnits", ""))
    return "" if unit.lower() in units.NO_UNIT else unit


def _named(path: PathLike, text: str, header: Header, kind: str | None) -> Optodes:
    columns, stated = known_columns(path, header, optode_meaning), _stated_unit(path)
    columns = {k: each._replace(unit=each.unit or stated * (each.name in POSITIONS)) for k, each in columns.items()}
    names = {known.name for known in columns.values()}
    if absent := {"x", "y"} - names:
        raise InputError(f"{path} has no column {' or '.join(sorted(absent))}. A header is such as: x, y, z")
    unknown = [heading for index, heading in enumerate(header.headings) if index not in columns]
    warn_of_ignored(path, (heading for heading in unknown if "unit" in heading.lower()), names)
    for heading in [heading for heading in unknown if is_size(f"optode {heading}")][:1]:
        warnings.warn(f"{path}: the column {heading!r} is ignored. {size_advice('width')}", stacklevel=3)
    if "z" not in names and (like_z := [heading for heading in unknown if re.match(r"[zZ][\W_]", heading)]):
        raise InputError(f"{path}: is the column {like_z[0]!r} the third coordinate? Head it z, or rename it.")
    sheet = read_sheet(path, text, header, columns | _telling(header))
    told = (_of_kind(path, kind, list(sheet.texts.get(name, ())), named=name == "name") for name in _TELLING)
    if (keep := next((rows for rows in told if rows is not None), None)) is not None:
        sheet = sheet.select(keep)
    positions = sheet.positions([axis for axis in "xyz" if axis in names])
    numbers = sheet.texts["number"].tolist() if "number" in names else None
    return Optodes(
        positions, sheet.lines.tolist(), numbers, header.titles, read_widths(sheet, np.arange(len(positions)))
    )


def _bare(path: PathLike, text: str, ndim: int | None, kind: str | None) -> Optodes:
    titles, rows = split_titles(path, text)
    last_title = titles[-1].strip("#% ").replace(",", " ").replace(";", " ").split() if titles else []
    unknown_header = len(last_title) == len(rows[0].cells) > 1
    if all(row.cells[0][0].isalpha() and as_number(row.cells[0]) is None for row in rows):
        keep = _of_kind(path, kind, [row.cells[0] for row in rows], named=True)
        rows = [Row(line, cells[1:]) for k, (line, cells) in enumerate(rows) if keep is None or keep[k]]
    table = as_matrix(path, rows)
    check_rows(path, rows, np.isfinite(table).all(axis=1), "a coordinate is missing")
    if table.shape[1] not in ((2, 3) if ndim is None else (ndim, ndim + 1)):
        raise InputError(f"{path} has {table.shape[1]} columns of numbers, and no header (num x y z) that names them")
    positions, fwhm = table[:, :ndim], np.zeros(len(table))
    counted = table.shape[1] > 2 and len(table) > 2 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    if unknown_header or counted:
        doubt = "its first column looks like the optodes' numbers" if counted else f"{titles[-1][:60]!r} names no axes"
        axes = ", ".join("xyz"[: positions.shape[1]])
        rest = ", with the last left out" * (table.shape[1] > positions.shape[1])
        warnings.warn(f"{path}: {doubt}, and its columns are read as {axes} in mm{rest}. Head them so.", stacklevel=3)
    else:
        units.check_titles(path, titles)
        if table.shape[1] > positions.shape[1]:
            fwhm = table[:, -1]
            check_rows(path, rows, fwhm >= 0, f"the number after the {ndim} coordinates is a fwhm, and so not negative")
    return Optodes(positions, [row.line for row in rows], None, titles, one_or_each(fwhm / units.FWHM))
