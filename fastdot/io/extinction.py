"""A chromophore's spectrum from a table of wavelengths and coefficients."""

import math
import re
import warnings

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.once import once
from fastdot.io.rows import as_matrix, split_titles
from fastdot.io.table.headings import Meaning, meaning
from fastdot.io.table.layout import find_header
from fastdot.io.table.sheet import known_columns, read_sheet
from fastdot.io.text import read_text
from fastdot.storage import PathLike

_DECADIC = re.compile(r"decadic|\blog ?10\b|base[ -]?10\b|(?-i:\bOD\b)", re.IGNORECASE)
_NATURAL = re.compile(r"natural log|\(natural\)|nap[ie]+rian|base[ -]?e\b|\bln\b(?!\W?10)", re.IGNORECASE)
_COEFFICIENT = re.compile(r"mu_?a|[µμ]_?a|absor|extinc|epsilon|ε|coeff|\bhb|[/⁻]|-1|per[ _]", re.IGNORECASE)


@once
def read_spectrum(path: PathLike, amounts: str | None = None) -> np.ndarray:
    """Two rows: nm, and the absorption in 1/mm of one unit of the chromophore, for the natural logarithm.

    That unit is `amounts`, which is "uM" or "share", or without one the table's own.
    """
    titles, nm, values = _columns(path)
    titles = [title[:1000].replace("_", " ") for title in titles]
    per, molar = units.divisors(path, titles)
    if molar and amounts == "share":
        raise InputError(f"{path} is per {molar}, but this amount is a share of the volume. Give the pure substance's.")
    if molar and amounts:
        per *= units.scale("concentration", molar, "the unit") / units.scale("concentration", amounts, "the unit")
    decadic, natural = (any(word.search(title) for title in titles) for word in (_DECADIC, _NATURAL))
    if decadic == natural and (decadic or (molar and amounts)):
        warnings.warn(
            f"{path} does not settle its logarithm, and is read as absorption, for the natural one. Most molar "
            "tables are decadic, and 2.303 times smaller. Write `decadic` or `natural logarithm` above the numbers.",
            stacklevel=3,
        )
    return np.array([nm, values * (math.log(10) if decadic and not natural else 1) / per])


def _meaning(heading: str) -> Meaning | None:
    if (known := meaning(heading)) and known.name == "wavelength":
        return known
    if units.symbol(bare := heading.strip("()[] ")) in ("nm", "um"):
        return Meaning("wavelength", bare)
    return Meaning("absorption", "") if _COEFFICIENT.search(heading) else None


def _columns(path: PathLike) -> tuple[list[str], np.ndarray, np.ndarray]:
    """All that is written above the numbers, the wavelengths in nm, and the coefficients as they are."""
    text = read_text(path)
    header = find_header(text, _meaning)
    if header and header.delimiter != " " and len(columns := known_columns(path, header, _meaning)) == 2:
        sheet = read_sheet(path, text, header, columns)
        return text.split("\n", header.last_line)[:-1], sheet.wavelengths(), sheet.numbers["absorption"]
    titles, lines = split_titles(path, text)
    if (rows := as_matrix(path, lines)).shape[1] != 2:
        raise InputError(f"{path} has {rows.shape[1]} columns, but a spectrum has two: nm, and absorption in 1/mm")
    return titles, rows[:, 0], rows[:, 1]
