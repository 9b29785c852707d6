"""NIRFAST: data in a .paa file, and the probe in a mesh's .source, .meas and .link files."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.io.cells import Row, as_matrix, as_numbers, check_rows, line_error, read_rows, split_heading
from fastdot.io.phase import check_phases
from fastdot.io.readings import at_one_frequency, first_repeat
from fastdot.io.spectrum import choose_wavelength
from fastdot.problem import Measurements
from fastdot.storage import PathLike, as_path

_WAVELENGTH = re.compile(r"w([0-9]{1,5}(?:\.[0-9]+)?)")
_FLUORESCENCE = re.compile(r"(x|fl|mm?)(phase|amplitude)")
_STANDARD_COLUMNS = ("source", "det", "active", "amplitude", "phase")
_MESH_ENDINGS = (".source", ".meas", ".link", ".node", ".elem", ".param")

Pair = tuple[float, float]  # the numbers of a source and a detector, as the files give them


class _Scan(NamedTuple):
    """One wavelength of a .paa file. Files of 2010 name no `pairs`."""

    rows: list[Row]
    pairs: list[Pair] | None
    active: np.ndarray
    amplitude: np.ndarray
    lag_deg: np.ndarray | None


def read_nirfast(
    path: PathLike, mesh_stem: PathLike, *, frequency_mhz: float, wavelength: float | None = None
) -> Measurements:
    """Read a .paa file in the standard or the spectral layout, of today or of 2010.

    `mesh_stem` is the path of the .source, .meas and .link files without their endings. A pair that is
    inactive in either the data or the links is NaN.
    """
    heading, rows = _data_rows(path)
    available = _wavelengths(path, heading)
    chosen = choose_wavelength(path, available, wavelength)
    band = 0 if chosen is None else available.index(chosen)
    scan = _scan(path, rows, band, len(available))

    detector_numbers, detectors = _optodes(_mesh_file(mesh_stem, ".meas"))
    source_numbers, sources = _optodes(_mesh_file(mesh_stem, ".source"), detectors.shape[1])
    link_file = _mesh_file(mesh_stem, ".link")
    pairs, linked = _match(path, scan, link_file, _links(link_file, band, len(available)))

    active = scan.active & linked
    check_rows(path, rows, ~(active & (scan.amplitude < 0)), "the amplitude is negative, but must be linear")
    used = [pair for pair, on in zip(pairs, active, strict=True) if on]
    indices = np.column_stack(
        [
            _indices(link_file, "source", [pair[0] for pair in used], source_numbers),
            _indices(link_file, "detector", [pair[1] for pair in used], detector_numbers),
        ]
    )
    phase = None if scan.lag_deg is None else -np.radians(scan.lag_deg[active])
    data = at_one_frequency(path, (sources, detectors), indices, scan.amplitude[active], phase, frequency_mhz)
    check_phases(path, data, "NIRFAST writes it, a positive lag in degrees")
    return data


def wavelengths(path: PathLike) -> list[float]:
    """The wavelengths that a .paa file's heading names."""
    return _wavelengths(path, _data_rows(path)[0])


def _data_rows(path: PathLike) -> tuple[list[str], list[Row]]:
    heading, rows = split_heading(path, read_rows(path))
    if found := list(filter(_FLUORESCENCE.fullmatch, heading)):
        raise InputError(
            f"{path} holds fluorescence data (columns {', '.join(found)}), which fastdot does not model. "
            "It reads NIRFAST's standard and spectral data."
        )
    return heading, _in_standard_order(path, heading, rows)


def _in_standard_order(path: PathLike, heading: list[str], rows: list[Row]) -> list[Row]:
    """Where the heading names every column, the known ones as NIRFAST orders them."""
    names = ["det" if word == "detector" else word for word in heading]
    if "amplitude" not in names or any(map(_WAVELENGTH.fullmatch, names)):
        return rows
    if len(names) != len(rows[0].cells) and not {"source", "det"} <= set(names):  # only a title
        return rows
    lengths = np.array([len(row.cells) for row in rows])
    check_rows(path, rows, lengths == len(names), f"it must have {len(names)} values. Is the file truncated?")
    known = [name for name in _STANDARD_COLUMNS if name in names or (name == "active" and "source" in names)]
    named = (dict(zip(names, row.cells, strict=True)) for row in rows)
    return [Row(row.line, [cells.get(name, "1") for name in known]) for row, cells in zip(rows, named, strict=True)]


def _wavelengths(path: PathLike, heading: list[str]) -> list[float]:
    found = [float(match[1]) for match in map(_WAVELENGTH.fullmatch, heading) if match]
    if len(set(found)) < len(found):
        raise InputError(f"{path} names a wavelength twice in its heading: {' '.join(heading)}")
    return found


def _scan(path: PathLike, rows: list[Row], band: int, bands: int) -> _Scan:
    """Tell the layout from the number of columns, and take one wavelength's."""
    table = as_matrix(path, rows)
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


def _mesh_file(stem: PathLike, ending: str) -> Path:
    path = as_path(stem)
    base = path.with_suffix("") if path.suffix in _MESH_ENDINGS and path.is_file() else path
    return Path(f"{base}{ending}")


def _optodes(path: Path, ndim: int | None = None) -> tuple[list[float], np.ndarray]:
    """The optodes' numbers and positions. With no heading, a source's width may follow its `ndim` axes."""
    heading, rows = split_heading(path, read_rows(path))
    table = as_matrix(path, rows)
    check_rows(path, rows, np.isfinite(table).all(axis=1), "a value is missing")
    width = table.shape[1]
    if not {"x", "y"} <= set(heading):
        if width not in ((2, 3) if ndim is None else (ndim, ndim + 1)):
            raise InputError(f"{path} has {width} columns, and no heading (num x y z) that names them")
        heading = [*"xyz"[: ndim or width], "fwhm"][:width]
    if len(heading) != width:
        raise InputError(f"{path} has {width} columns, but its heading names {len(heading)}")
    columns = dict(zip(heading, table.T, strict=True))
    numbers = columns.get("num", np.arange(1.0, len(table) + 1))
    if repeat := first_repeat(numbers):
        raise line_error(path, rows[repeat[1]].line, f"it repeats the number of line {rows[repeat[0]].line}")
    return numbers.tolist(), np.column_stack([columns[axis] for axis in "xyz" if axis in columns])


def _links(path: Path, band: int, bands: int) -> list[tuple[Pair, bool]]:
    """Each pair in the file's order, and whether it is active at this one of the data's wavelengths."""
    heading, rows = split_heading(path, read_rows(path))
    if not {"source", "active"} <= set(heading):
        # 2010: a line for each source lists its detectors, with 0 for one that is left out.
        lines = enumerate(as_numbers(path, rows), 1)
        return [((source, detector), detector != 0) for source, line in lines for detector in line]
    table = as_matrix(path, rows)
    flags = table[:, 2:]
    if not flags.size or (flags.shape[1] != bands and np.ptp(flags, axis=1).any()):
        raise InputError(f"{path} has {flags.shape[1]} active flags a pair, but the data needs {bands or 1}")
    active = _active(path, rows, flags[:, band if flags.shape[1] == bands else 0])
    return list(zip(_pairs(path, rows, table), active.tolist(), strict=True))


def _match(
    path: PathLike, scan: _Scan, link_file: Path, links: list[tuple[Pair, bool]]
) -> tuple[list[Pair], np.ndarray]:
    """The pair of each row of data, and whether its link is active."""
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
        return pairs, np.array([on for _, on in listed])
    if scan.pairs == [pair for pair, _ in links[:count]] and any(on for _, on in links[count:]):
        raise mismatch
    state = dict(links)
    known = np.array([pair in state for pair in scan.pairs]) | ~scan.active
    check_rows(path, scan.rows, known, f"its pair is not in {link_file}. Is that truncated, or another probe's?")
    return scan.pairs, np.array([state.get(pair, False) for pair in scan.pairs])


def _indices(link_file: Path, kind: str, wanted: list[float], numbers: list[float]) -> np.ndarray:
    place = {number: index for index, number in enumerate(numbers)}
    for number in wanted:
        if number not in place:
            raise InputError(
                f"{link_file} uses {kind} {number:g}, which is not among the mesh's {len(numbers)} {kind}s. "
                "Is their file truncated?"
            )
    return np.array([place[number] for number in wanted], dtype=int)
