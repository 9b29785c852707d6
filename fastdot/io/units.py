"""The units that files name, as multiples of mm, MHz, radians, ns and µM. Every reader asks here."""

import math
import re
import warnings
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.problem import Measurements
from fastdot.problem.probe import pair_distances
from fastdot.storage import PathLike

RADIAN, DEGREE = 1.0, math.pi / 180
FWHM = 2.355  # a Gaussian's full width at half maximum, in standard deviations
NO_UNIT = ("", "unknown", "none", "n/a", "a.u.", "a.u", "au", "arb", "arb.", "1")


class _Base(NamedTuple):
    """A unit with no prefix, which is worth `factor` times ten to the `power`, and the prefixes that it takes."""

    quantity: str
    symbol: str
    spellings: str
    prefixes: str = ""
    power: int = 0
    factor: float = 1.0


class _Unit(NamedTuple):
    symbol: str
    size: float


# No unit takes both m and M: a light meter has no megavolts, and a counter no millicounts. So letter case tells
# nothing, but for metres against moles per litre.
_BASES = (
    _Base("length", "m", "m|met(er|re)s?", "dcmun", 3),
    _Base("length", "um", "microns?", power=-3),
    _Base("length", "in", "in|inch(es)?", factor=25.4),
    _Base("frequency", "Hz", "hz|hertz", "kMG", -6),
    _Base("frequency", "rad/s", "rad/s", power=-6, factor=1 / math.tau),
    _Base("phase", "rad", "rads?|radians?", "m"),
    _Base("phase", "deg", "degs?|degrees?|°|º|o", factor=DEGREE),
    _Base("time", "s", "s|sec(ond)?s?", "munpf", 9),
    _Base("voltage", "V", "v|volts?", "kmunpf"),
    _Base("power", "W", "w|watts?", "kmunpf"),
    _Base("current", "A", "a|amp(ere)?s?", "kmunpf"),
    _Base("count", "counts", "counts?|cts|photons", "kMG"),
    _Base("rate", "cps", "cps|hz|hertz|(counts?|cts|photons)/s(ec)?", "kMG"),
    _Base("concentration", "M", "m|molar|mol(es?)?/(l|lit(er|re)s?)", "mun", 6),
)
_PREFIXES = {
    "": ("", 0),
    "G": ("g|giga", 9),
    "M": ("m|mega", 6),
    "k": ("k|kilo", 3),
    "d": ("d|deci", -1),
    "c": ("c|centi", -2),
    "m": ("m|milli", -3),
    "u": ("u|µ|μ|micro", -6),
    "n": ("n|nano", -9),
    "p": ("p|pico", -12),
    "f": ("f|femto", -15),
}
_UNITS = [
    (
        base.quantity,
        re.compile(f"({_PREFIXES[prefix][0]})({base.spellings})"),
        _Unit(prefix + base.symbol, base.factor * float(f"1e{base.power + _PREFIXES[prefix][1]}")),
    )
    for base in _BASES
    for prefix in ("", *base.prefixes)
]
# A signal has no standard unit, so one unit is only ever compared with another.
_SIGNALS = "voltage", "power", "current", "count", "rate"
_PER_AREA = re.compile(r"(.*?)(?:/([cm]?m)\^?[2²])?", re.IGNORECASE | re.DOTALL)
_LONGEST_UNIT = 40

# In mm. Light needs several scattering lengths to diffuse, and hardly any crosses 100 mm of tissue.
_LEAST_MEDIAN, _USUAL, _MOST_NEAREST, _MOST_MEDIAN = 8.0, 30.0, 100.0, 200.0
_TITLED_LENGTH = re.compile(r"(?<![0-9] )(?:\bin |\bunits?\W{1,3}|[(\[])([^\W\d]+)(?![\w/^²⁻-])", re.IGNORECASE)
# What a coefficient is divided by: 1/cm, per cm, 1/(mM·cm), 1/mM*cm, cm-1 and cm⁻¹.
_WORD, _INVERSE = r"[^\W\d_]++", r"(?:\^?[({]?[-−]1|⁻¹)"
_DIVISORS = re.compile(
    rf"(?:/ ?|(?<![a-z])per[ _])(?:\(({_WORD}(?:[ ·⋅*.×]+{_WORD})*)\)|({_WORD}(?:[·⋅*×]{_WORD})*)(?![\d^]))"
    rf"|(?<![^\W\d_])({_WORD}){_INVERSE}",
    re.IGNORECASE,
)
_PER_LITRE = re.compile(r"(?<=mol)(?:es?)? ?/ ?l(?:it(?:er|re)s?)?\b", re.IGNORECASE)
_MOLE, _FINE = re.compile("mol(es?)?$", re.IGNORECASE), re.compile("[uµμn]m|NM")
_LITRE = re.compile(r"\b(l|lit(er|re)s?|dm\^?[3³])\b", re.IGNORECASE)


def symbol(unit: str) -> str:
    """One spelling for each unit that is known, and any other in lower case."""
    return next((each.symbol for each in _readings(unit).values()), unit.strip().lower())


def sizes(quantity: str) -> dict[str, float]:
    """What each unit of a quantity is worth, by its symbol."""
    return {unit.symbol: unit.size for own, _, unit in _UNITS if own == quantity}


def known_scale(quantity: str, unit: str) -> float | None:
    """What one `unit` of "length", "frequency", "phase", "time" or "concentration" is worth, if it is one."""
    found = _readings(unit).get(quantity)
    return found.size if found else None


def is_signal(unit: str) -> bool:
    return _signal(unit) is not None


def signal_ratio(unit: str, standard: str) -> float | None:
    """What one `unit` of a signal is worth in the `standard` one, or None if they cannot be compared."""
    if symbol(unit) == symbol(standard) or symbol(unit) in NO_UNIT:
        return 1.0
    ours, theirs = _signal(unit), _signal(standard)
    return ours.size / theirs.size if ours and theirs and ours.symbol == theirs.symbol else None


def scale(quantity: str, unit: str, name: str) -> float:
    """As `known_scale`, with an error that calls an unknown unit by `name`."""
    found = known_scale(quantity, unit) if isinstance(unit, str) else None
    if found is None:
        raise InputError(f"{name} is {unit!r}, but it must be one of {', '.join(sizes(quantity))}")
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
    mm = sizes("length")
    others = [unit for unit in ("um", "mm", "cm", "m") if mm[unit] != read_as]
    likely = min(others, key=lambda unit: abs(math.log(median) + math.log(mm[unit] / read_as / _USUAL)))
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


def divisors(path: PathLike, titles: Iterable[str]) -> tuple[float, str | None]:
    """Per what the lines above a coefficient give it: a length in mm, by default 1, and any unit of concentration."""
    lengths, molar = set(), set()
    for title in (title[:1000] for title in titles):
        groups = [re.findall(_WORD, "".join(found)) for found in _DIVISORS.findall(_PER_LITRE.sub("", title))]
        words = [word for group in groups for word in group]
        if any(map(_MOLE.search, words)) and not _LITRE.search(title):
            raise InputError(f"{path} gives its values per mole. Give them per length and concentration, as 1/(cm*M).")
        own = [word for word in words if symbol(word) in ("m", "cm", "mm")]  # a finer length is the wavelength's
        moles = [_MOLE.sub("molar", word) for word in words if word not in own and not _FINE.fullmatch(word)]
        # Of two lengths, one is a concentration if its capital says so, or if the two are multiplied.
        either = [word for word in own if known_scale("concentration", word)]
        capital = [word for word in either if word.endswith("M")]
        if (capital or max(map(len, groups), default=0) > 1) and either and len(own) > 1:
            moles.append(own.pop(own.index((capital or either)[0])))
        elif own == ["mM"] or own == ["M"]:
            moles.append(own.pop())
        lengths |= set(map(symbol, own))
        molar |= {found.symbol for word in moles if (found := _readings(word).get("concentration"))}
    for first, second, *_ in (sorted(named) for named in (lengths, molar) if len(named) > 1):
        raise InputError(f"{path} mentions both 1/{first} and 1/{second}. Keep the unit of its values alone.")
    if molar and not lengths:
        warnings.warn(f"{path} is per {min(molar)}, but per no length as in 1/(cm*M), and is read per mm", stacklevel=4)
    return (sizes("length")[lengths.pop()] if lengths else 1.0), (molar.pop() if molar else None)


def _readings(unit: str) -> dict[str, _Unit]:
    """What a text means as a unit of each quantity that has such a one."""
    text = unit.strip().lower()
    return _matches(text) if len(text) <= _LONGEST_UNIT else {}


@lru_cache(4096)
def _matches(text: str) -> dict[str, _Unit]:
    return {quantity: unit for quantity, spelling, unit in _UNITS if spelling.fullmatch(text)}


def _signal(text: str) -> _Unit | None:
    """Its kind in place of a symbol, and its size among the units of that kind."""
    parts = _PER_AREA.fullmatch(text.strip()[: _LONGEST_UNIT + 1])
    assert parts
    area = (known_scale("length", parts[2] or "mm") or 1.0) ** 2
    found = ((kind, unit) for kind, unit in _readings(parts[1]).items() if kind in _SIGNALS)
    return next((_Unit(kind + "/area" * bool(parts[2]), unit.size / area) for kind, unit in found), None)
