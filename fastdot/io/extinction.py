"""A chromophore's spectrum from a table of wavelengths and coefficients."""

import math
import re
import warnings

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.once import once
from fastdot.io.rows import as_matrix, split_titles
from fastdot.io.text import read_text
from fastdot.storage import PathLike

_DECADIC = re.compile(r"decadic|\blog_?10\b|base[ -]?10\b|(?-i:\bOD\b)", re.IGNORECASE)
_NATURAL = re.compile(r"natural log|\(natural\)|nap[ie]+rian|base[ -]?e\b|\bln\b(?!\W?10)", re.IGNORECASE)
_MICRONS = re.compile(r"(?:^|wavelength|lambda|λ)[\W_]*(?:in )?(?:[uµμ]m|microns?)\b", re.IGNORECASE)


@once
def read_spectrum(path: PathLike, amounts: str | None = None) -> np.ndarray:
    """Two rows: nm, and the absorption in 1/mm of one unit of the chromophore, for the natural logarithm.

    That unit is `amounts`, which is "uM" or "share", or without one the table's own.
    """
    titles, lines = split_titles(path, read_text(path))
    rows = as_matrix(path, lines)
    if rows.shape[1] != 2:
        raise InputError(f"{path} has {rows.shape[1]} columns, but a spectrum has two: nm, and absorption in 1/mm")
    per, molar = units.divisors(path, titles)
    if molar and amounts == "share":
        raise InputError(f"{path} is per {molar}, but this amount is a share of the volume. Give the pure substance's.")
    if molar and amounts:
        per *= units.scale("concentration", molar, "the unit") / units.scale("concentration", amounts, "the unit")
    decadic, natural = (any(word.search(title[:1000]) for title in titles) for word in (_DECADIC, _NATURAL))
    if decadic == natural and (decadic or (molar and amounts)):
        warnings.warn(
            f"{path} does not settle its logarithm, and is read as absorption, for the natural one. Most molar "
            "tables are decadic, and 2.303 times smaller. Write `decadic` or `natural logarithm` above the numbers.",
            stacklevel=3,
        )
    nm = 1e3 if any(_MICRONS.search(title[:1000]) for title in titles[-2:]) else 1.0
    return (rows * [nm, math.log(10) if decadic and not natural else 1] / [1, per]).T
