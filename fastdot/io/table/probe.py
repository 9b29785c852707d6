"""The optodes and frequencies that a table's rows name."""

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.cells import as_number
from fastdot.io.readings import Places, checked_probe, grouped
from fastdot.io.table.sheet import Sheet
from fastdot.io.table.widths import read_widths
from fastdot.problem import Probe
from fastdot.problem.checks import number

_MODULATED_COLUMNS = {"phase", "phase_lag", "imag"}


def read_probe(sheet: Sheet, frequency_mhz: float | None) -> tuple[Probe, Places]:
    """The probe, and each row's place in its values."""
    axes = "xyz" if "source_z" in sheet.numbers else "xy"
    sources, source = _optodes(sheet, "source", axes)
    detectors, detector = _optodes(sheet, "detector", axes)
    each = _frequencies(sheet, frequency_mhz)
    first, frequency = _by_first_appearance(each)
    widths = read_widths(sheet, source, "source"), read_widths(sheet, detector, "detector")
    return checked_probe(sheet.path, sources, detectors, each[first], widths), (frequency, detector, source)


def _optodes(sheet: Sheet, kind: str, axes: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct optodes and each row's: in the order of their numbers, else as they first appear."""
    positions = sheet.positions([f"{kind}_{axis}" for axis in axes])
    labels = sheet.texts.get(kind)
    if labels is None:
        first, index = _by_first_appearance(positions)
        return positions[first], index
    sheet.check(labels != "", f"the {kind} has no number or name")
    values = {label: as_number(label) for label in set(labels)}
    if all(value is not None and np.isfinite(value) for value in values.values()):
        numbers = np.array([values[label] for label in labels])
        _, first, index = np.unique(numbers, return_index=True, return_inverse=True)
    else:
        codes = {label: code for code, label in enumerate(values)}
        first, index = _by_first_appearance(np.array([codes[label] for label in labels]))
    same = (positions == positions[first][index]).all(axis=1)
    sheet.check(same, f"an earlier row gives this {kind} another position")
    return positions[first], index


def _frequencies(sheet: Sheet, frequency_mhz: float | None) -> np.ndarray:
    if "frequency" in sheet.numbers:
        if frequency_mhz is not None:
            raise InputError(f"{sheet.path} has a column of frequencies, so leave frequency_mhz out")
        return units.convert(sheet.complete("frequency"), sheet.scale("frequency") or 1.0)
    if frequency_mhz is None and _MODULATED_COLUMNS & sheet.numbers.keys():
        raise InputError(f"{sheet.path} has phases but no column frequency_mhz. Add one, or give it as an option.")
    return np.full(len(sheet.lines), 0.0 if frequency_mhz is None else number(frequency_mhz, "frequency_mhz"))


def _by_first_appearance(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each distinct key, and the rank among those of every row's key."""
    first, group = grouped(keys)
    return np.sort(first), np.argsort(np.argsort(first))[group]
