"""The units that files name, as multiples of mm, MHz and radians."""

import math
import re
import warnings
from collections.abc import Iterable

import numpy as np

from fastdot.errors import InputError
from fastdot.problem import Measurements
from fastdot.problem.probe import pair_distances
from fastdot.storage import PathLike

RADIAN, DEGREE = 1.0, math.pi / 180
FWHM = 2.355  # a Gaussian's full width at half maximum, in standard deviations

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
    "volts?$": "v",
    "watts?$": "w",
    "amp(ere)?s?$": "a",
    "^pico": "p",
    "^(milli|mega)": "m",
    "^centi": "c",
    "^deci": "d",
    "^nano": "n",
    "^kilo": "k",
    "^giga": "g",
}

# A signal has no standard unit, so one unit is only ever compared with another.
_SIGNAL = re.compile(r"([kmunpf]?)(v|w|a|counts|cps|hz)((?:/[cm]?m\^?[2²])?)")
_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_AREAS = {"": 1.0, "/m": 1.0, "/cm": 1e4, "/mm": 1e6}
NO_UNIT = ("", "unknown", "none", "n/a", "a.u.", "a.u", "au", "arb", "arb.", "1")

# In mm. Light needs several scattering lengths to diffuse, and hardly any crosses 100 mm of tissue.
_LEAST_MEDIAN, _USUAL, _MOST_NEAREST, _MOST_MEDIAN = 8.0, 30.0, 100.0, 200.0
_TITLED_LENGTH = re.compile(r"(?<![0-9] )(?:\bin |\bunits?\W{1,3}|[(\[])([^\W\d]+)(?![\w/^²⁻-])", re.IGNORECASE)
# 1/cm, per cm, 1/(mM·cm), cm-1 and cm⁻¹. Letter case tells mm from mM.
_PER_LENGTH = re.compile(
    r"(?:/ ?(?:\((?:\w{1,3}[ ·*])?)?|(?<![a-z])per[ _])([cm]?m)(?![^\W_])|(?<![^\W_])([cm]?m)(?:\^?[({]?[-−]1|⁻¹)"
)


def symbol(unit: str) -> str:
    """One spelling for each unit, in lower case."""
    short = unit.strip().lower()
    for spelling, letters in _SPELLINGS.items():
        short = re.sub(spelling, letters, short)
    return short


def known_scale(quantity: str, unit: str) -> float | None:
    """What one `unit` of "length", "frequency" or "phase" is worth, or None if it is no such unit."""
    return _SCALES[quantity].get(symbol(unit))


def is_signal(unit: str) -> bool:
    return bool(_SIGNAL.fullmatch(symbol(unit)))


def signal_ratio(unit: str, standard: str) -> float | None:
    """What one `unit` of a signal is worth in the `standard` one, or None if they cannot be compared."""
    if symbol(unit) == symbol(standard) or symbol(unit) in NO_UNIT:
        return 1.0
    ours, theirs = (_SIGNAL.fullmatch(symbol(each)) for each in (unit, standard))
    if not (ours and theirs and ours[2] == theirs[2] and bool(ours[3]) == bool(theirs[3])):
        return None
    size, other = (_PREFIXES[each[1]] * _AREAS[each[3].rstrip("^2²")] for each in (ours, theirs))
    return size / other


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


def check_distances(path: PathLike, data: Measurements, remedy: str, read_as: float = 1.0) -> None:
    """Warn of measured pairs whose distances no instrument has. The file's unit was taken as `read_as` mm."""
    with np.errstate(over="ignore"):
        distances = pair_distances(data.probe, *np.nonzero(~np.isnan(data.values).all(axis=0)))
    check_lengths(path, distances, remedy, read_as)


def check_lengths(path: PathLike, distances: np.ndarray, remedy: str, read_as: float) -> None:
    """The same, for the pairs' distances themselves."""
    distances = np.sort(distances[(distances > 0) & (distances < np.inf)])
    if not distances.size:
        return
    median = float(distances[len(distances) // 2])
    if median < _LEAST_MEDIAN:
        doubt = "too short for diffuse light, as lengths in cm or m would be"
    elif distances[0] > _MOST_NEAREST or median > _MOST_MEDIAN:
        doubt = "too long for light to cross"
    else:
        return
    sizes = {unit: _SCALES["length"][unit] for unit in ("um", "mm", "cm", "m")}
    others = [unit for unit, size in sizes.items() if size != read_as]
    likely = min(others, key=lambda unit: abs(math.log(median) + math.log(sizes[unit] / read_as / _USUAL)))
    warnings.warn(
        f"{path}: the measured pairs are {distances[0]:.3g} to {distances[-1]:.3g} mm apart, {doubt}. "
        f"Are the positions in {likely}? {remedy}",
        stacklevel=4,
    )


def check_titles(path: PathLike, titles: Iterable[str]) -> None:
    """Warn if the lines above positions that are read as mm name another unit."""
    for title in titles:
        for unit in _TITLED_LENGTH.findall(title[:1000]):
            if known_scale("length", unit) in (10.0, 1e3, 25.4):
                advice = f"If they are in {unit}, say so in each one's heading, as in x ({unit})."
                warnings.warn(f"{path} mentions {unit}, but its positions are read as mm. {advice}", stacklevel=4)
                return


def per_length(path: PathLike, titles: Iterable[str]) -> float:
    """The length in mm per which the lines above a coefficient give it: 10 for 1/cm, and 1 if they name none."""
    named = sorted({"".join(found) for title in titles for found in _PER_LENGTH.findall(title[:1000])})
    if len(named) > 1:
        raise InputError(f"{path} mentions both 1/{named[0]} and 1/{named[1]}. Keep the unit of its values alone.")
    return _SCALES["length"][named[0]] if named else 1.0
