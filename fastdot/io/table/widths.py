"""The optodes' widths, from a table's column of them or of their full widths at half maximum."""

import warnings

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.readings import one_or_each
from fastdot.io.table.sheet import Sheet

_WIDEST = 5.0  # mm: that of a bundle 20 mm across. A larger number is likely in µm, or a spectrum's in nm.


def read_widths(sheet: Sheet, optode: np.ndarray, kind: str = "") -> float | np.ndarray:
    """Standard deviations in mm. `optode` is each row's, counted from 0, and one of an optode's rows is enough.

    The column is width or fwhm, after the `kind` of optode in a table that has both.
    """
    prefix = kind and f"{kind}_"
    names = [name for name in (f"{prefix}width", f"{prefix}fwhm") if np.nan_to_num(sheet.numbers.get(name, 0)).any()]
    if not names:
        return 0.0
    if len(names) > 1:
        raise InputError(f"{sheet.path} has columns for both {' and '.join(names)}. Remove one.")
    (name,) = names
    column, widths = _in_mm(sheet, name, f"{prefix}x"), np.full(optode.max() + 1, np.nan)
    blank = np.isnan(column)
    sheet.check(blank | (column >= 0), f"{name} must not be negative")
    given, first = np.unique(optode[~blank], return_index=True)
    widths[given] = column[~blank][first]
    sheet.check(blank | (column == widths[optode]), f"an earlier row gives this {kind} another {name}")
    if lacking := len(widths) - len(given):
        doubt = f"{name} is empty for {lacking} of {len(widths)} optodes, which are read as points"
        warnings.warn(f"{sheet.path}: {doubt}", stacklevel=4)
    deviations = np.nan_to_num(widths) / (units.FWHM if name.endswith("fwhm") else 1)
    if sheet.scale(name) is None and deviations.max() > _WIDEST:
        doubt = f"{name} is read as up to {np.nanmax(widths):g} mm, which is very wide for an optode"
        warnings.warn(f"{sheet.path}: {doubt}. Put its unit in the header, as in {name}_um.", stacklevel=4)
    return one_or_each(deviations)


def _in_mm(sheet: Sheet, name: str, position: str) -> np.ndarray:
    """A column that names no unit has that of the positions."""
    factor = sheet.scale(name) or sheet.scale(position) or 1.0
    if sheet.scale(name) is None and factor != 1:
        doubt = f"{name} has no unit, and is read in {sheet.units[position]}, as the positions are"
        warnings.warn(f"{sheet.path}: {doubt}", stacklevel=5)
    return units.convert(sheet.numbers[name], factor)
