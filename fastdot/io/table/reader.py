"""Reading a table's values."""

import warnings

import numpy as np

from fastdot.errors import InputError
from fastdot.io import phase, units
from fastdot.io.cells import line_error
from fastdot.io.limits import TABLE_MIB
from fastdot.io.once import once, parsing_once
from fastdot.io.readings import Places, first_repeat, naming, spread
from fastdot.io.spectrum import choose_wavelength
from fastdot.io.table.headings import Meaning, meaning
from fastdot.io.table.layout import MOST_TITLES, Header, find_header
from fastdot.io.table.probe import read_probe
from fastdot.io.table.sheet import Sheet, known_columns, read_sheet, warn_of_ignored
from fastdot.io.text import read_text
from fastdot.problem import Measurements, Probe
from fastdot.problem.checks import one_of
from fastdot.storage import PathLike

_EXAMPLE = "source_x, source_y, source_z, detector_x, detector_y, detector_z, frequency_mhz, amplitude, phase_deg"
_FLAGS = {
    "1": True,
    "1.0": True,
    "true": True,
    "yes": True,
    "0": False,
    "0.0": False,
    "false": False,
    "no": False,
}
_LOGARITHMS = {"ln_amplitude": np.e, "log10_amplitude": 10.0}
_SHARES = dict.fromkeys([*units.NO_UNIT, "rel", "relative", "fraction"], 1.0)
_SHARES |= {"%": 0.01, "percent": 0.01, "pct": 0.01, "‰": 1e-3, "ppm": 1e-6}
# Two forms of a value that were rounded to three digits still agree this well.
_ROUNDING = 0.02


def read_table(
    path: PathLike,
    *,
    wavelength: float | None = None,
    frequency_mhz: float | None = None,
    phase_unit: str | None = None,
    phase_sign: str | None = None,
) -> Measurements:
    """Read a CSV or TSV file with one measurement in each row.

    Its header names the positions (source_x ... detector_z), frequency_mhz, either amplitude and
    phase_deg or real and imag, and optionally sigma, wavelength, source_width and detector_width.
    `frequency_mhz` stands in for that column.
    `phase_unit` ("deg", "rad") and `phase_sign` ("negative", "lag") override the header.
    """
    sheet = _at_wavelength(path, wavelength)
    probe, places = read_probe(sheet, frequency_mhz)
    _check_unique(sheet, places)
    with np.errstate(all="ignore"):  # an overflow is reported with its line
        readings = np.where(_active(sheet), _readings(sheet, probe, places, phase_unit, phase_sign), np.nan)
        sheet.check(~np.isinf(readings), "the value is not finite")
        sigma = _sigma(sheet, readings)
    if isinstance(sigma, np.ndarray):
        sigma = spread(probe, places, sigma)
    with naming(path):
        data = Measurements(probe, spread(probe, places, readings), sigma)
    remedy = "If so, put their unit in the header, as in source_x_cm."
    units.check_distances(path, data, remedy, sheet.scale("source_x") or 1.0)
    if "real" in sheet.numbers and phase_sign is None:
        phase.check_phases(path, data, "real + i·imag. For the conjugate, give phase_sign='lag'")
    return data


def wavelengths(path: PathLike) -> list[float]:
    """The wavelengths in a table's column of them, or in its headings."""
    columns = _opened(path)[2]
    if bands := _bands(columns):
        return bands
    listed = any(known.name == "wavelength" for known in columns.values())
    return np.unique(_sheet(path, None).wavelengths()).tolist() if listed else []


@once
def _opened(path: PathLike) -> tuple[str, Header, dict[int, Meaning]]:
    text = read_text(path, TABLE_MIB)
    header = find_header(text, meaning)
    if header is None:
        raise InputError(
            f"{path} is not a table of measurements: none of its first {MOST_TITLES} lines is a header "
            f"such as: {_EXAMPLE}"
        )
    columns = known_columns(path, header, meaning)
    names = {known.name for known in columns.values()}
    axes = "xyz" if {"source_z", "detector_z"} & names else "xy"
    needed = [f"{kind}_{axis}" for kind in ("source", "detector") for axis in axes]
    if absent := [name for name in needed if name not in names]:
        raise InputError(f"{path} has no column {', '.join(absent)}. A table's header is such as: {_EXAMPLE}")
    # Beside a plain amplitude, amplitude_830 is one more unknown column.
    plain = {known.name for known in columns.values() if known.nm is None}
    return text, header, {index: each for index, each in columns.items() if each.nm is None or each.name not in plain}


def _at_wavelength(path: PathLike, wanted: float | None) -> Sheet:
    """The columns, or the rows, of one wavelength."""
    with parsing_once():
        header, columns = _opened(path)[1:]
        unknown = (heading for index, heading in enumerate(header.headings) if index not in columns)
        warn_of_ignored(path, unknown, [known.name for known in columns.values()])
        band = choose_wavelength(path, _bands(columns), wanted)
        sheet = _sheet(path, band)
    if "wavelength" not in sheet.numbers:
        return sheet
    nm = sheet.wavelengths()
    keep = nm == choose_wavelength(path, np.unique(nm).tolist(), band or wanted)
    return sheet if keep.all() else sheet.select(keep)


@once
def _sheet(path: PathLike, band: float | None) -> Sheet:
    """Without the columns whose headings give another wavelength."""
    text, header, columns = _opened(path)
    return read_sheet(path, text, header, {index: each for index, each in columns.items() if each.nm in (None, band)})


def _bands(columns: dict[int, Meaning]) -> list[float]:
    return sorted({known.nm for known in columns.values() if known.nm})


def _check_unique(sheet: Sheet, places: Places) -> None:
    if repeat := first_repeat(np.column_stack(places)):
        first, again = (sheet.lines[index] for index in repeat)
        raise line_error(
            sheet.path,
            again,
            f"it repeats the source, detector and frequency of line {first}. Keep one row for each, or "
            "tell them apart by a column wavelength, source or detector.",
        )


def _active(sheet: Sheet) -> np.ndarray:
    flags = [_FLAGS.get(cell.lower().replace(",", ".")) for cell in sheet.texts.get("active", ["1"])]
    sheet.check(np.array([flag is not None for flag in flags]), "active must be 1 or 0, true or false")
    return np.array(flags)


def _readings(sheet: Sheet, probe: Probe, places: Places, unit: str | None, sign: str | None) -> np.ndarray:
    """Each row's complex value, from whichever form the table has."""
    frequency = probe.frequencies_mhz[places[0]]
    factor = None if sign is None else phase.SIGNS[one_of(sign, "phase_sign", phase.SIGNS)]
    amplitude = _amplitude(sheet)
    if "real" in sheet.numbers:
        real = sheet.numbers["real"]
        values = real + 1j * (factor or 1) * _second_part(sheet, "imag", real, frequency) * _signal_scale(sheet, "imag")
        if amplitude is not None:
            differs = np.abs(np.abs(values) - amplitude) > _ROUNDING * np.abs(amplitude)
            sheet.check(~differs, "its amplitude contradicts its real and imaginary parts. Keep one form.")
        return values
    if amplitude is None:
        raise InputError(
            f"{sheet.path} has no values: it needs a column amplitude, or real and imag. Each wavelength may have "
            "its own, as amplitude_830, but each frequency needs rows of its own."
        )
    if {"phase", "phase_lag"} <= sheet.numbers.keys():
        raise InputError(f"{sheet.path} has columns for both the phase and its lag. Remove one.")

    name = "phase_lag" if "phase_lag" in sheet.numbers else "phase"
    written = _second_part(sheet, name, amplitude, frequency)
    phases = phase.Phases.at(probe, places, written, amplitude)
    if unit is None:
        radians = written * phase.phase_unit(sheet.path, phases, sheet.scale(name) if name in sheet.units else None)
    else:
        radians = written * units.scale("phase", unit, "phase_unit")
    if factor is None and name == "phase":
        factor = phase.phase_sign(sheet.path, phases._replace(written=radians), lag_is_usual=False)
    return amplitude * np.exp(1j * (factor or phase.SIGNS["lag"]) * radians)


def _amplitude(sheet: Sheet) -> np.ndarray | None:
    name = next((name for name in ("amplitude", *_LOGARITHMS) if name in sheet.numbers), None)
    if name is None:
        return None
    column, unit = sheet.numbers[name], sheet.units[name].lower()
    if name in _LOGARITHMS:
        sheet.check(~np.isinf(_LOGARITHMS[name] ** column), f"{name} is too large for a logarithm")
        return _LOGARITHMS[name] ** column * _signal_scale(sheet, name)
    if unit.startswith(("db", "log", "ln")):
        raise InputError(
            f"{sheet.path} has amplitudes in {sheet.units[name]}, whose scale is not fixed. "
            "Give a linear amplitude, ln_amplitude or log10_amplitude."
        )
    sheet.check(
        ~((column < 0) & _active(sheet)),
        "the amplitude is negative. Leave a dead channel empty, and head a logarithm ln_amplitude.",
    )
    return column * _signal_scale(sheet, name)


def _signal_scale(sheet: Sheet, name: str) -> float:
    """What brings a column to the values' unit, which is that of their real part or else of their amplitude."""
    first = next(each for each in ("real", "amplitude", *_LOGARITHMS) if each in sheet.units)
    unit, standard = sheet.units.get(name, ""), sheet.units[first]
    if (ratio := units.signal_ratio(unit, standard)) is not None:
        return ratio
    if units.symbol(standard) not in units.NO_UNIT:
        raise InputError(f"{sheet.path} has {name} in {unit}, which cannot be turned into the {standard} of {first}")
    warnings.warn(f"{sheet.path} has {name} in {unit}, so {first} is taken to be in that too", stacklevel=5)
    return 1.0


def _second_part(sheet: Sheet, name: str, first: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """The phase or the imaginary part, which steady light may leave out."""
    if name not in sheet.numbers and frequency.any():
        raise InputError(
            f"{sheet.path} has data at {frequency.max():g} MHz, but no column {name} for it. "
            "Only continuous-wave data, at 0 MHz, needs none."
        )
    column = sheet.numbers.get(name, np.full(len(first), np.nan))
    column = np.where(np.isnan(column) & (frequency == 0), 0.0, column)
    lacking = np.isnan(column) & ~np.isnan(first) & _active(sheet)
    sheet.check(~lacking, f"{name} is missing. For a pair that was not measured, leave its whole value empty.")
    return column


def _sigma(sheet: Sheet, readings: np.ndarray) -> np.ndarray | float | None:
    """One number if all rows agree, and None if the table gives none."""
    if {"sigma", "relative_sigma"} <= sheet.numbers.keys():
        warnings.warn(f"{sheet.path}: the column relative_sigma is ignored beside sigma. Keep one.", stacklevel=3)
    name = next((name for name in ("sigma", "relative_sigma") if name in sheet.numbers), None)
    if name is None or np.isnan(sheet.numbers[name]).all():
        return None
    sigma, unit = sheet.numbers[name], sheet.units[name].lower()
    if unit.startswith("db") or units.known_scale("phase", unit):
        raise InputError(f"{sheet.path}: sigma must be in the unit of the amplitude or in %, not {unit}")
    measured = ~np.isnan(readings)
    sheet.check((sigma > 0) | ~measured | ((sigma == 0) & (readings == 0)), "sigma must be a positive number")
    if name == "sigma" and (unit not in _SHARES or unit in units.NO_UNIT):
        sigma = sigma * _signal_scale(sheet, name)
    elif unit in _SHARES:
        sigma = sigma * np.abs(readings) * _SHARES[unit]
    else:
        raise InputError(f"{sheet.path}: relative_sigma must be a plain share or in %, not {unit}")
    distinct = np.unique(sigma[measured])
    return float(distinct[0]) if len(distinct) == 1 else sigma
