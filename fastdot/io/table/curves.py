"""A time-domain instrument's curves, from a table with one bin in each row."""

import re

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.cells import line_error
from fastdot.io.limits import TABLE_MIB, check_size
from fastdot.io.once import once
from fastdot.io.readings import curves_at, first_repeat, naming
from fastdot.io.spectrum import choose_wavelength
from fastdot.io.table.headings import POSITIONS, WIDTHS, Meaning, meaning
from fastdot.io.table.layout import find_header
from fastdot.io.table.probe import read_probe
from fastdot.io.table.sheet import Sheet, known_columns, read_sheet, warn_of_ignored
from fastdot.io.text import read_text
from fastdot.io.times import UNITS, ns_per_unit, time_unit
from fastdot.problem import Curves, Measurements
from fastdot.storage import PathLike

_EXAMPLE = "source_x, source_y, source_z, detector_x, detector_y, detector_z, time_ns, counts"
# Each is matched by a heading's letters and digits alone, in lower case.
_TIME = re.compile("(?:timeofflight|(?:bin|gate|arrival)?(?:times?|delay)|tof|t)(?:in)?(.*)")
_NAMES = {"counts": "(photon)?counts?|photons|dtof|tpsf", "response": "(instrument)?response(function)?|irf(counts)?"}
_SHARED = {*POSITIONS, *WIDTHS, "source", "detector", "wavelength"}


def holds_curves(path: PathLike) -> bool:
    """Whether a table has times and counts, and no frequency."""
    if (header := find_header(read_text(path, TABLE_MIB), curve_meaning)) is None:
        return False
    names = {known.name for words in (curve_meaning, meaning) for known in map(words, header.headings) if known}
    return {"time", "counts"} <= names and "frequency" not in names


def curve_wavelengths(path: PathLike) -> list[float]:
    sheet = curve_sheet(path)
    return np.unique(sheet.wavelengths()).tolist() if "wavelength" in sheet.numbers else []


def read_curve_table(path: PathLike, wavelength: float | None) -> Curves:
    sheet = curve_sheet(path)
    if "wavelength" in sheet.numbers:
        nm = sheet.wavelengths()
        sheet = sheet.select(nm == choose_wavelength(path, np.unique(nm).tolist(), wavelength))
    return _curves(sheet)


def curve_meaning(heading: str) -> Meaning | None:
    letters = re.sub(r"[\W_]", "", heading.lower())
    if (match := _TIME.fullmatch(letters)) and (not match[1] or time_unit(match[1])):
        return Meaning("time", match[1])
    bare = re.sub(r"[\W_]", "", re.sub(r"(?<=\w) *[(\[].*", "", heading.lower()))
    if name := next((name for name, pattern in _NAMES.items() if re.fullmatch(pattern, bare)), None):
        return Meaning(name, "")
    known = meaning(heading)
    return known if known and known.name in _SHARED else None


@once
def curve_sheet(path: PathLike) -> Sheet:
    text = read_text(path, TABLE_MIB)
    header = find_header(text, curve_meaning)
    if header is None:
        raise InputError(f"{path} is not a table of curves: it has no header such as: {_EXAMPLE}")
    columns = known_columns(path, header, curve_meaning)
    names = {known.name for known in columns.values()}
    axes = "xyz" if {"source_z", "detector_z"} & names else "xy"
    needed = [*(f"{kind}_{axis}" for kind in ("source", "detector") for axis in axes), "time", "counts"]
    if absent := [name for name in needed if name not in names]:
        raise InputError(
            f"{path} has no column {', '.join(absent)}. A table of curves has a header such as: {_EXAMPLE}"
        )
    warn_of_ignored(path, (heading for index, heading in enumerate(header.headings) if index not in columns), names)
    return read_sheet(path, text, header, columns)


def _curves(sheet: Sheet) -> Curves:
    path, (probe, (_, detector, source)) = sheet.path, read_probe(sheet, None)
    sheet.check(np.isfinite(sheet.complete("time")), "the time is not finite")
    times, time = np.unique(sheet.numbers["time"], return_inverse=True)
    if (unit := time_unit(sheet.units["time"] or "ns")) is None:
        raise InputError(
            f"{path}: the unit of time is {sheet.units['time']!r}, but it must be one of {', '.join(UNITS)}"
        )
    if repeat := first_repeat(np.column_stack([time, detector, source])):
        first, again = (sheet.lines[index] for index in repeat)
        raise line_error(
            path, again, f"it repeats the source, detector and time of line {first}. Keep one row for each."
        )
    shape, arrays = (len(times), *probe.shape[1:]), {}
    check_size(path, "the array of counts", shape, 32)
    for name in sorted(_NAMES.keys() & sheet.numbers.keys()):
        column, arrays[name] = sheet.numbers[name], np.full(shape, np.nan)
        sheet.check(~(column < 0) & ~np.isinf(column), f"{name} must be raw, and so finite and not negative")
        arrays[name][time, detector, source] = column
        filled = np.count_nonzero(~np.isnan(arrays[name]), axis=0)[detector, source]
        problem = f"this pair lacks {name} at some of the table's {len(times)} times. All pairs must share their times."
        sheet.check(np.isin(filled, (0, len(times))), problem)
    if np.isnan(arrays.get("response", 0.0)).all():
        del arrays["response"]
    factor = ns_per_unit(path, "times", abs(times).max(), unit)
    with naming(path):
        curves = curves_at(probe, units.convert(times, factor), arrays["counts"], arrays.get("response"))
    remedy = "If so, put their unit in the header, as in source_x_cm."
    units.check_distances(path, Measurements(probe, curves.counts[:1]), remedy, sheet.scale("source_x") or 1.0)
    return curves
