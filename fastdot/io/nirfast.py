"""NIRFAST: data in a .paa file, and the probe in a mesh's .source, .meas and .link files."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.cells import Row, line_error
from fastdot.io.once import once
from fastdot.io.phase import check_phases
from fastdot.io.readings import Layout, at_one_frequency, first_repeat
from fastdot.io.rows import as_matrix, as_vector, check_rows, split_titles
from fastdot.io.spectrum import choose_wavelength
from fastdot.io.table import read_optodes
from fastdot.io.table.headings import Meaning, is_unit, meaning
from fastdot.io.text import read_text
from fastdot.problem import Measurements
from fastdot.storage import PathLike, as_path

_WAVELENGTH = re.compile(r"w([0-9]{1,5}(?:\.[0-9]+)?)")
_FLUORESCENCE = re.compile(r"(x|fl|mm?)(phase|amplitude)")
_COLUMNS = ("source", "detector", "active", "amplitude", "phase")
_MESH_ENDINGS = (".source", ".meas", ".link", ".node", ".elem", ".param")

Pair = tuple[float, float]  # the numbers of a source and a detector, as the files give them


class _Scan(NamedTuple):
    """One wavelength of a .paa file. Files of 2010 name no `pairs`."""

    rows: list[Row]
    pairs: list[Pair] | None
    active: np.ndarray
    amplitude: np.ndarray
    lag: np.ndarray | None


def read_nirfast(
    path: PathLike, mesh_stem: PathLike, *, frequency_mhz: float, wavelength: float | None = None
) -> Measurements:
    """Read a .paa file in the standard or the spectral layout, of today or of 2010.

    `mesh_stem` is the path of the .source, .meas and .link files without their endings. Data that name
    their pairs need no links. A pair that is inactive in either the data or the links is NaN.
    A source's fwhm, over 2.355, is its width.
    """
    heading, rows = _read_rows(path)
    available = _wavelengths(path, heading)
    chosen = choose_wavelength(path, available, wavelength)
    band = 0 if chosen is None else available.index(chosen)
    scan = _scan(path, rows, band, len(available))

    source_file, detector_file, link_file = mesh_files(mesh_stem)
    detector_numbers, detectors, detector_width = _optodes(detector_file)
    source_numbers, sources, source_width = _optodes(source_file, detectors.shape[1])
    if scan.pairs is None or link_file.exists():
        pairs, active = _match(path, scan, link_file, _links(link_file, chosen, available, scan.pairs is not None))
    else:
        pairs, active = scan.pairs, scan.active

    check_rows(path, rows, ~(active & (scan.amplitude < 0)), "the amplitude is negative, but must be linear")
    used = [pair for pair, on in zip(pairs, active, strict=True) if on]
    indices = np.column_stack(
        [
            _indices(path, source_file, "source", [pair[0] for pair in used], source_numbers),
            _indices(path, detector_file, "detector", [pair[1] for pair in used], detector_numbers),
        ]
    )
    unit = next((word.unit for word in heading if word.name == "phase"), "") or "deg"
    phase = None if scan.lag is None else -scan.lag[active] * units.scale("phase", unit, f"{path}: the unit of phase")
    widths = source_width, detector_width
    data = at_one_frequency(path, (sources, detectors), indices, scan.amplitude[active], phase, frequency_mhz, widths)
    check_phases(path, data, "NIRFAST writes it, a positive lag in degrees")
    return data


def read_layout(mesh_stem: PathLike) -> Layout:
    """The pairs that are active at any wavelength, or without a .link file all of them."""
    source_file, detector_file, link_file = mesh_files(mesh_stem)
    detector_numbers, detectors, detector_width = _optodes(detector_file)
    source_numbers, sources, source_width = _optodes(source_file, detectors.shape[1])
    used = [(source, detector) for source in source_numbers for detector in detector_numbers]
    if link_file.exists():
        used = [pair for pair, on in _links(link_file, None, [], True) if on]
    sides = (source_file, "source", source_numbers), (detector_file, "detector", detector_numbers)
    links = [
        _indices(link_file, file, kind, [pair[k] for pair in used], own) for k, (file, kind, own) in enumerate(sides)
    ]
    return Layout((sources, detectors), np.column_stack(links), (source_width, detector_width))


def mesh_files(stem: PathLike) -> list[Path]:
    """The .source, .meas and .link files of a stem, or of any one file of a mesh."""
    path = as_path(stem)
    base = path.with_suffix("") if path.suffix in _MESH_ENDINGS and path.is_file() else path
    return [Path(f"{base}{ending}") for ending in _MESH_ENDINGS[:3]]


def wavelengths(path: PathLike) -> list[float]:
    """The wavelengths that a .paa file's heading names."""
    return _wavelengths(path, _read_rows(path)[0])


@once
def _read_rows(path: PathLike) -> tuple[list[Meaning], list[Row]]:
    """The heading of a file of data or links, which is the title that names the most, and the rows."""
    titles, rows = split_titles(path, read_text(path))
    heading = max(map(_words, reversed(titles[-100:])), key=lambda words: sum(map(_is_known, words)), default=[])
    below = re.findall(r'[^\s,;"#%()\[\]]+', titles[-1][:1000]) if titles else []
    unit = next((word for word in below if units.known_scale("phase", word)), "")
    if all(word == "-" or is_unit(word) or word.lower() in units.NO_UNIT for word in below):  # a row of units
        heading = [word._replace(unit=word.unit or unit) if word.name == "phase" else word for word in heading]
    if found := [word.name for word in heading if _FLUORESCENCE.fullmatch(word.name)]:
        raise InputError(
            f"{path} holds fluorescence data (columns {', '.join(found)}), which fastdot does not model. "
            "It reads NIRFAST's standard and spectral data."
        )
    if any(word.name.endswith("_amplitude") or word.unit.lower().startswith("db") for word in heading):
        raise InputError(f"{path} has logarithms of amplitudes, but NIRFAST's amplitudes are linear")
    return heading, _in_standard_order(path, heading, rows)


@once
def _table(path: PathLike) -> np.ndarray:
    return as_matrix(path, _read_rows(path)[1])


def _words(title: str) -> list[Meaning]:
    words = re.findall(r'[^\s,;"#%|]+', re.sub(r" (?=[(\[])", "", title[:10_000].lower()))
    known = (meaning(word) or Meaning(word, "") for word in words)
    return [word._replace(name=word.name.removesuffix("_lag")) for word in known]


def _is_known(word: Meaning) -> bool:
    return word.name in _COLUMNS or any(kind.fullmatch(word.name) for kind in (_WAVELENGTH, _FLUORESCENCE))


def _in_standard_order(path: PathLike, heading: list[Meaning], rows: list[Row]) -> list[Row]:
    """Where the heading names every column, the known ones as NIRFAST orders them."""
    names, width = [word.name for word in heading], max(len(row.cells) for row in rows[:2])
    paired = {"source", "detector"} <= set(names)
    if names[width:] == ["phase"]:  # NIRFAST heads amplitudes alone like this too
        names.pop()
    if len(names) != width or any(map(_WAVELENGTH.fullmatch, names)) or not (paired or set(names) >= set(_COLUMNS[3:])):
        return rows
    known = [name for name in _COLUMNS[0 if paired else 3 :] if name in names or name == "active"]
    if any(names.count(name) > 1 for name in known):  # a flag for each wavelength
        return rows
    lengths = np.array([len(row.cells) for row in rows])
    check_rows(path, rows, lengths == width, f"it must have {width} values. Is one empty, or the file truncated?")
    named = (dict(zip(names, row.cells, strict=True)) for row in rows)
    return [Row(row.line, [cells.get(name, "1") for name in known]) for row, cells in zip(rows, named, strict=True)]


def _wavelengths(path: PathLike, heading: list[Meaning]) -> list[float]:
    found = [float(match[1]) for word in heading if (match := _WAVELENGTH.fullmatch(word.name))]
    if len(set(found)) < len(found):
        raise InputError(f"{path} names a wavelength twice in its heading: {' '.join(f'{nm:g}' for nm in found)}")
    return found


def _scan(path: PathLike, rows: list[Row], band: int, bands: int) -> _Scan:
    """Tell the layout from the number of columns, and take one wavelength's."""
    table = _table(path)
    width = table.shape[1]
    old_widths, new_widths = ((2 * bands,), (2 + 3 * bands,)) if bands else ((1, 2), (4, 5))
    if width in old_widths:
        pairs, flags, values = None, np.ones(len(rows)), table[:, 2 * band :][:, :2]
    elif width in new_widths:
        block = table[:, 2 + 3 * band :]
        pairs, flags, values = _pairs(path, rows, table), block[:, 0], block[:, 1:3]
    else:
        layout = f"{bands} wavelengths" if bands else "no wavelengths (w785 w830 ...) in its heading"
        raise InputError(
            f"{path} has {width} columns, but a NIRFAST data file with {layout} has "
            f"{' or '.join(map(str, old_widths + new_widths))}. Is it truncated, or another kind of file?"
        )
    lag = values[:, 1] if values.shape[1] == 2 else None
    return _Scan(rows, pairs, _active(path, rows, flags), values[:, 0], lag)


def _pairs(path: PathLike, rows: list[Row], table: np.ndarray) -> list[Pair]:
    numbers = table[:, :2]
    whole = ((numbers >= 1) & (numbers == np.round(numbers))).all(axis=1)
    check_rows(path, rows, whole, "it must begin with a source's and a detector's number, counted from 1")
    if repeat := first_repeat(numbers):
        raise line_error(path, rows[repeat[1]].line, f"it repeats the pair of line {rows[repeat[0]].line}")
    return [(source, detector) for source, detector in numbers.tolist()]


def _active(path: PathLike, rows: list[Row], flags: np.ndarray) -> np.ndarray:
    check_rows(path, rows, (flags == 0) | (flags == 1), "the active flag must be 0 or 1")
    return flags == 1


@once
def _optodes(path: Path, ndim: int | None = None) -> tuple[list[float], np.ndarray, float | np.ndarray]:
    """The optodes' numbers, positions and widths. With no heading, a source's fwhm may follow its `ndim` axes."""
    positions, lines, written, titles, widths = read_optodes(path, ndim)
    if len(positions) > 1 and any(title.strip(' \t,;"').lower().startswith("distributed") for title in titles):
        raise InputError(
            f"{path} is marked distributed, so NIRFAST lit all its sources at once. fastdot models one at a time."
        )
    numbers = np.arange(1.0, len(lines) + 1)
    if written:
        numbers = as_vector(path, [Row(line, [cell]) for line, cell in zip(lines, written, strict=True)])
    if repeat := first_repeat(numbers):
        raise line_error(path, lines[repeat[1]], f"it repeats the number of line {lines[repeat[0]]}")
    return numbers.tolist(), positions, widths


def _links(path: Path, nm: float | None, available: list[float], flagged: bool) -> list[tuple[Pair, bool]]:
    """Each pair in the file's order, and whether it is active at `nm`. Data that are `flagged` say that too."""
    heading, rows = _read_rows(path)
    names = {word.name for word in heading}
    if "source" not in names or not ("active" in names or ("detector" in names and len(heading) == 2)):
        # 2010: a line for each source lists its detectors, with 0 for one that is left out.
        sources = np.repeat(np.arange(1.0, len(rows) + 1), [len(row.cells) for row in rows])
        listed = zip(sources.tolist(), as_vector(path, rows).tolist(), strict=True)
        return [(pair, pair[1] != 0) for pair in listed]
    table = _table(path)
    flags = table[:, 2:]
    if not flags.size:
        raise InputError(f"{path} has 0 active flags a pair, but the data needs {len(available) or 1}")
    own = _flag_column(path, flags.shape[1], nm, available) if np.ptp(flags, axis=1).any() else 0
    if own is None and not flagged:
        raise InputError(f"{path} has {flags.shape[1]} active flags a pair, and no .excoef names their wavelengths")
    active = _active(path, rows, flags.max(axis=1) if own is None else flags[:, own])
    return list(zip(_pairs(path, rows, table), active.tolist(), strict=True))


def _flag_column(link_file: Path, count: int, nm: float | None, available: list[float]) -> int | None:
    """The flags follow the mesh's wavelengths, which its .excoef lists. Data may have any of them, in any order."""
    listed, spectra = available if available == sorted(available) else [], link_file.with_suffix(".excoef")
    if nm is not None and spectra.exists():
        rows = split_titles(spectra, read_text(spectra))[1]
        if len(rows) == count:
            listed = as_vector(spectra, [Row(line, cells[:1]) for line, cells in rows]).tolist()
    if nm is None or len(listed) != count:
        return None
    return listed.index(choose_wavelength(spectra, listed, nm) or nm)


def _match(
    path: PathLike, scan: _Scan, link_file: Path, links: list[tuple[Pair, bool]]
) -> tuple[list[Pair], np.ndarray]:
    """The pair of each row of data, and whether both it and its link are active."""
    count = len(scan.rows)
    mismatch = InputError(
        f"{path} has {count} rows of data, but {link_file} has {len(links)} links. "
        "Is one of them truncated, or are they of different probes?"
    )
    if scan.pairs is None:
        listed = links if count == len(links) else [link for link in links if link[1]]
        if count != len(listed):
            raise mismatch
        pairs = [pair for pair, _ in listed]
        if first_repeat(np.array([pair for pair, on in listed if on]).reshape(-1, 2)):
            raise InputError(f"{link_file} lists a detector twice for one source, or has lost its heading")
        return pairs, np.array([on for _, on in listed], bool)
    if scan.pairs == [pair for pair, _ in links[:count]] and any(on for _, on in links[count:]):
        raise mismatch
    state = dict(links)
    if list(state) == scan.pairs[: len(state)]:
        known = (np.arange(count) < len(state)) | ~scan.active
        check_rows(path, scan.rows, known, f"its pair is not in {link_file}. Is that truncated? It may be removed.")
    # NIRFAST goes by the data's own flags, so links that differ may merely be out of date.
    linked = np.array([state.get(pair, True) for pair in scan.pairs])
    if dropped := np.count_nonzero(scan.active & ~linked):
        message = f"{link_file} marks {dropped} active pairs of {path} as inactive, so they are NaN."
        warnings.warn(f"{message} To keep them, remove that file.", stacklevel=3)
    if absent := sum(pair not in state for pair, on in zip(scan.pairs, scan.active, strict=True) if on):
        warnings.warn(f"{link_file} lacks {absent} pairs of {path}. Is the mesh another probe's?", stacklevel=3)
    return scan.pairs, scan.active & linked


def _indices(path: PathLike, file: Path, kind: str, wanted: list[float], numbers: list[float]) -> np.ndarray:
    place = {number: index for index, number in enumerate(numbers)}
    for number in wanted:
        if number not in place:
            raise InputError(
                f"{path} uses {kind} {number:g}, which is not among the mesh's {len(numbers)} {kind}s. "
                f"Is {file} truncated?"
            )
    return np.array([place[number] for number in wanted], dtype=int)
