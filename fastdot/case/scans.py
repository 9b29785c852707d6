"""Measurements from a [data] or [reference] table, in whichever format."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.case import schema, spectral, timed
from fastdot.errors import InputError
from fastdot.io import dispatch, formats
from fastdot.io.nirfast import mesh_files
from fastdot.problem import Curves, Measurements, Probe
from fastdot.problem.checks import number

Scan = Mapping[str, Any]

# The keys that only some formats use: their readers' options, and what turns curves into values.
CURVE_KEYS = {"drift", "response"}
FORMAT_KEYS = {name: set(formats.FORMATS[name].options) - {"sigma"} for name in formats.SCAN_FORMATS}
FORMAT_KEYS["snirf"] |= CURVE_KEYS
FORMAT_KEYS["curves"] |= {"frequencies_mhz", *CURVE_KEYS}
SIGMAS = {"sigma", "relative_sigma"}
MESH_ENDINGS = dispatch.LAYOUT_ENDINGS


def format_of(scan: Scan) -> str:
    name = formats.format_of(scan["file"], scan.get("format"), modulated="frequency_mhz" in scan)
    if name not in FORMAT_KEYS:
        held = "a mesh, for [medium] mesh" if name == "mesh" else "a MATLAB file. A .nirs recording is for [recording]"
        raise InputError(f"{scan['file']} is no scan: it is {held}. If it holds measurements, give its format.")
    return name


def inheriting(reference: Scan, data: Scan) -> Scan:
    """The reference's keys, with those of the data that it leaves out and can use."""
    if "format" in data and reference["file"].suffix == data["file"].suffix:
        reference = {"format": data["format"], **reference}
    hint = {key: data[key] for key in ["frequency_mhz"] if key in data}  # which tells a table from curves
    own = {"phase", "format"} | _unused_by(format_of({**hint, **reference}))
    if SIGMAS & set(reference) or (data.get("sigma") == "samples" and format_of(reference) != "snirf"):
        own |= SIGMAS
    return {**{key: value for key, value in data.items() if key not in own}, **reference}


def read_scan(scan: Scan) -> Measurements:
    """Read the file, and apply the table's `z`, widths, sigma and `max_distance`."""
    name = format_of(scan)
    if unused := sorted(_unused_by(name) & set(scan)):
        raise InputError(f"{unused[0]} has no use for {scan['file']}, which is in the {name} format: leave it out")
    if scan.get("sigma") == "samples" and name != "snirf":
        raise InputError(f'sigma = "samples" needs a SNIRF recording, but {scan["file"]} is in the {name} format')
    data = _read(name, scan)
    probe = _lifted(data.probe, scan["z"]) if "z" in scan else data.probe
    data = Measurements(with_widths(probe, scan), data.values, _sigma(scan, data))
    return data.within(scan["max_distance"]) if "max_distance" in scan else data


def with_widths(probe: Probe, keys: Mapping[str, Any]) -> Probe:
    """With the widths that a table of the case file gives, in place of its own."""
    return replace(probe, **{key: keys[key] for key in schema.WIDTHS if key in keys})


def mesh_of(scan: Scan) -> Path:
    return dispatch.layout_of(scan["file"], format_of(scan), scan.get("mesh"))


def files_of(scan: Scan) -> list[Path]:
    """All that is read for this scan."""
    name = format_of(scan)
    mesh = mesh_files(mesh_of(scan)) if name == "nirfast" else [mesh_of(scan)] if name == "toast" else []
    return [*(scan[key] for key in ("file", "phase", "response") if key in scan), *filter(Path.exists, mesh)]


def wavelengths_of(scan: Scan) -> list[float]:
    """Those that the scan's file names."""
    return dispatch.wavelengths_in(scan["file"], format_of(scan))


def wanted_wavelengths(scan: Scan) -> list[float]:
    """Those that the table names, or for which it has a file; else all of its file's."""
    if scan.get("wavelength", "all") != "all":
        return spectral.listed(scan["wavelength"])
    if isinstance(scan["file"], dict):
        return spectral.listed(scan["file"])
    named = wavelengths_of(scan)
    if "wavelength" in scan and not named:
        raise InputError(
            f'wavelength is "all", but {scan["file"]} names none. Give a file for each, as {{ 690 = ... }}'
        )
    if len(named) > 1 and "wavelength" not in scan and format_of(scan) == "snirf":
        with suppress(InputError):  # a probe may list wavelengths that no channel has
            read_scan(scan)
            return []
    return named


def require_several(scan: Scan, data: Scan) -> None:
    """Refuse a scan that would give the same values at each of the data's wavelengths."""
    if isinstance(scan.get("wavelength"), int | float):
        raise InputError("it has one wavelength, but [data] has several: leave its key out")
    if isinstance(scan["file"], Path):
        inherited = {key: data[key] for key in ("format", "frequency_mhz") if key in data}
        like = isinstance(data["file"], Path) and data["file"].suffix == scan["file"].suffix
        if not wavelengths_of({**inherited, **scan} if like else scan):
            raise InputError(f"{scan['file']} names no wavelength. Give a file for each, as file = {{ 690 = ... }}")


def at_wavelength(scan: Scan, nm: float | None) -> Scan:
    """With one wavelength, in a table that names several or none."""
    if nm is None or isinstance(scan.get("wavelength"), int | float):
        return scan
    rest = {key: value for key, value in scan.items() if key != "wavelength"}
    return rest | {"wavelength": nm} if "wavelength" in FORMAT_KEYS[format_of(scan)] else rest


def curves_of(scan: Scan) -> Curves | None:
    """The scan's curves, if it is read as such. SNIRF's gates need that only for a response or a drift."""
    name = format_of(scan)
    if name == "snirf" and (keys := sorted(CURVE_KEYS & set(scan))):
        if scan.get("kind", "gated") != "gated" or scan.get("sigma") == "samples":
            raise InputError(f'{keys[0]} is for gated counts, with kind = "gated" and their own sigma: leave it out')
    elif name != "curves":
        return None
    return timed.read_curves(scan)


def _unused_by(name: str) -> set[str]:
    return set[str]().union(*FORMAT_KEYS.values()) - FORMAT_KEYS[name]


def _read(name: str, scan: Scan) -> Measurements:
    if curves := curves_of(scan):
        return curves.measurements(**{key: scan[key] for key in ("frequencies_mhz", "drift") if key in scan})
    options = {key: scan[key] for key in FORMAT_KEYS[name] if key in scan}
    samples = {"sigma": True} if scan.get("sigma") == "samples" else {}
    return dispatch.read_measurements(scan["file"], name, **options, **samples)


def _lifted(probe: Probe, z: float) -> Probe:
    """A flat layout of optodes, placed in the plane at this height."""
    if probe.sources.shape[1] == 3:
        raise InputError("z places optodes that have two coordinates, but these have three: leave it out")
    sources, detectors = (np.insert(p, 2, number(z, "z"), axis=1) for p in (probe.sources, probe.detectors))
    return replace(probe, sources=sources, detectors=detectors)


def _sigma(scan: Scan, data: Measurements) -> Any:
    """The file's, unless the table gives a floor, a share, or both, which are independent errors."""
    if not SIGMAS & set(scan):
        return data.sigma
    floor = data.sigma if scan.get("sigma") == "samples" else number(scan.get("sigma", 0), "sigma", least=0)
    if "relative_sigma" not in scan:
        return floor
    share = scan["relative_sigma"]
    if not 0 < share < 1:
        raise InputError(f"relative_sigma is {share:g}, but it must lie between 0 and 1: 2% is 0.02")
    return np.hypot(np.asarray(floor), share * np.abs(data.values))
