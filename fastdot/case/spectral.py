"""What a case file gives by wavelength."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.case.schema import is_by_wavelength
from fastdot.errors import InputError
from fastdot.io.extinction import read_spectrum
from fastdot.io.spectrum import TOLERANCE_NM

_AMOUNTS = {"hbo": "uM", "hbr": "uM", "water": "share", "lipid": "share"}
_TAKEN = "hbt", "saturation", "spectra", "solve_for", "self", "wavelength_nm", "mua_by_wavelength"  # results, arguments


def listed(given: Any) -> list[float]:
    """The wavelengths of a key that holds one or several."""
    found = [float(nm) for nm in (given if isinstance(given, list | dict) else [given])]
    if not found or min(found) <= 0:
        raise InputError(f"the wavelengths are {found}, but must be one or more positive numbers in nm")
    if (gaps := np.diff(sorted(found))).size and gaps.min() <= TOLERANCE_NM:
        raise InputError(f"the wavelength {sorted(found)[np.argmin(gaps)]:g} nm is given twice")
    return found


def resolved(table: Mapping[str, Any], nm: float | None) -> dict[str, Any]:
    """The table at one wavelength."""
    values = dict(table)
    for key, value in table.items():
        if not is_by_wavelength(value):
            continue
        if nm is None:
            raise InputError(f"{key} is by wavelength: give wavelength under [data], or wavelengths_nm under [probe]")
        gaps = abs(np.subtract(listed(value), nm))
        if gaps.min() > TOLERANCE_NM:
            raise InputError(f"{key} has no value for {nm:g} nm, but only for {', '.join(value)} nm")
        values[key] = list(value.values())[np.argmin(gaps)]
    return values


def quoted(value: Any) -> Any:
    """Tables to be written, with quotes round each wavelength whose point would make it a dotted key."""
    if isinstance(value, dict):
        return {f'"{key}"' if "." in key else key: quoted(each) for key, each in value.items()}
    return list(map(quoted, value)) if isinstance(value, list) else value


def spectra_of(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Those of the [[spectrum]] tables, as (wavelengths, coefficients) by name."""
    found: dict[str, Any] = {}
    for table in tables:
        name, mua = table["name"].lower(), table["mua"]
        if name in found:
            raise InputError(f"the name {name} is given twice")
        if name in _TAKEN:
            raise InputError(f"the name {name} has another meaning: choose a different one")
        if isinstance(mua, Path):
            found[name] = read_spectrum(mua, _AMOUNTS.get(name))
        else:
            found[name] = list(map(float, mua)), list(mua.values())
    return found
