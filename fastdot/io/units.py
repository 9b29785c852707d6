"""The units that files name, as multiples of mm, MHz and radians."""

import math
import re
import warnings

import numpy as np

from fastdot.errors import InputError
from fastdot.problem import Probe
from fastdot.storage import PathLike

RADIAN, DEGREE = 1.0, math.pi / 180

_METRIC = {"": 1e3, "d": 1e2, "c": 10.0, "m": 1.0, "u": 1e-3, "n": 1e-6}
_SCALES = {
    "length": {f"{prefix}m": scale for prefix, scale in _METRIC.items()} | {"in": 25.4},
    "frequency": {"hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3, "rad/s": 1e-6 / math.tau},
    "phase": {"rad": RADIAN, "mrad": 1e-3, "deg": DEGREE},
}
_SPELLINGS = {
    "met(er|re)s?$": "m",
    "hertz$": "hz",
    "^(radians?|rads)$": "rad",
    "^(degrees?|degs|°|º|o)$": "deg",
    "^inch(es)?$": "in",
    "^microns?$": "um",
    "^(µ|μ|micro)": "u",
    "^(milli|mega)": "m",
    "^centi": "c",
    "^deci": "d",
    "^nano": "n",
    "^kilo": "k",
    "^giga": "g",
}

# Diffusion needs several scattering lengths between two optodes, and no light crosses a metre of tissue.
_PLAUSIBLE_MM = (2.0, 1000.0)


def known_scale(quantity: str, unit: str) -> float | None:
    """What one `unit` of "length", "frequency" or "phase" is worth, or None if it is no such unit."""
    symbol = unit.strip().lower()
    for spelling, short in _SPELLINGS.items():
        symbol = re.sub(spelling, short, symbol)
    return _SCALES[quantity].get(symbol)


def scale(quantity: str, unit: str, name: str) -> float:
    """As `known_scale`, with an error that calls an unknown unit by `name`."""
    found = known_scale(quantity, unit) if isinstance(unit, str) else None
    if found is None:
        raise InputError(f"{name} is {unit!r}, but it must be one of {', '.join(_SCALES[quantity])}")
    return found


def convert(values: np.ndarray, factor: float) -> np.ndarray:
    """Scaled values. Dividing by 1e6 gives round numbers where multiplying by 1e-6 does not."""
    with np.errstate(over="ignore"):
        return values * factor if factor >= 1 else values / round(1 / factor, 9)


def check_lengths(path: PathLike, probe: Probe, remedy: str) -> None:
    """Warn of a probe whose size shows that its positions are in another unit."""
    with np.errstate(over="ignore"):
        span = np.ptp(np.vstack([probe.sources, probe.detectors]), axis=0).max()
    if span > 0 and not _PLAUSIBLE_MM[0] <= span <= _PLAUSIBLE_MM[1]:
        guess = "cm or m" if span < _PLAUSIBLE_MM[0] else "a smaller unit"
        message = f"{path}: the optodes span {span:g} mm. Are the lengths in {guess}? {remedy}"
        warnings.warn(message, stacklevel=3)
