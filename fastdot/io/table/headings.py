"""What a column's heading means."""

import difflib
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from fastdot.io.units import is_signal, known_scale

OPTODES = {"source": "(source|src|s|tx|emitter)", "detector": "(detector|det|d|rx|receiver)"}
_SIZES = "width", "fwhm"
_AMPLITUDE = "(ac)?(amplitude|ampl?|magnitude|mag|modulus|abs|intensity|fluence)|ac"
_SIGMA = "(sigma|σ|std|stdev|stddev|standarddeviation|noise|uncertainty|error|err)"

# Each is matched by a heading's letters and digits alone, in lower case and without its unit.
_PATTERNS = {
    **{
        f"{kind}_{axis}": f"{words}(pos|position|coord)?{axis}(pos|position)?|{axis}{words}"
        for kind, words in OPTODES.items()
        for axis in "xyz"
    },
    **{f"{kind}_{size}": f"{words}{size}|{size}{words}" for kind, words in OPTODES.items() for size in _SIZES},
    "source": "(source|src|tx|emitter)(index|idx|id|number|num|no|nr|label|name)?",
    "detector": "(detector|det|rx|receiver)(index|idx|id|number|num|no|nr|label|name)?",
    "frequency": "(mod|modulation)?(frequency|freq|f)",
    "wavelength": "(wavelength|lambda|λ|wl)(nm)?",
    "amplitude": f"{_AMPLITUDE}|value",
    "ln_amplitude": f"(ln|log)({_AMPLITUDE}|a)",
    "log10_amplitude": f"log10({_AMPLITUDE}|a)",
    "phase": "phase(shift|angle)?|phi|φ|arg|angle",
    "phase_lag": "(phase)?(lag|delay)",
    "real": "(value)?(real|re)(part)?",
    "imag": "(value)?(imaginary|imag|im)(part)?",
    "sigma": _SIGMA,
    "relative_sigma": f"(relative|rel){_SIGMA}|{_SIGMA}(relative|rel)",
    "active": "active|valid",
}
POSITIONS = {"x", "y", "z", *(name for name in _PATTERNS if name[-2:] in ("_x", "_y", "_z"))}
WIDTHS = {*_SIZES, *(f"{kind}_{size}" for kind in OPTODES for size in _SIZES)}
QUANTITIES = dict.fromkeys([*POSITIONS, *WIDTHS, "wavelength"], "length")
QUANTITIES |= {"frequency": "frequency", "phase": "phase", "phase_lag": "phase"}
# The columns that a table may have once for each wavelength.
_VALUES = _PATTERNS.keys() - POSITIONS - WIDTHS - {"source", "detector", "frequency", "wavelength"}

_OTHER_UNIT = re.compile(r"percent|pct|dbm?|a\.?u\.?|(per_|1/)mm2")
_ANY_NAME = re.compile("|".join(f"(?P<{name}>{pattern})" for name, pattern in _PATTERNS.items()))
_NM = re.compile(
    r"(?<![0-9.x×*/^])(?:w|wl|λ)?((?:[4-9]|1[0-6])[0-9]{2}(?:\.[0-9]+)?)(?![0-9]| ?_?[kmg]?hz)(?:[ _]?nm)?"
)
_NOISE = re.compile(r"sigma|std|uncertain|noise|error|variance|\b(s\.?d|s\.?e\.?m?|var|err|cv|snr|dev)\b")
_OWNER = "(source|src|tx|emitter|detector|det|rx|receiver|optode|fib(re|er)|core|beam|spot)"
_ACROSS = "wid[th]{2}s?|fwhm|dia(m|meter)?|aperture"
_SIZE = re.compile(rf"\W*({_ACROSS})\b|.*\b{_OWNER}\W*({_ACROSS}|radius|size|area|sigma)\b")
_LONGEST_HEADING, _LONGEST_UNIT = 80, len("millimetres")


class Meaning(NamedTuple):
    """A column's standard name, the unit that its heading gives or "", and the wavelength that it gives."""

    name: str
    unit: str
    nm: float | None = None


def meaning(heading: str) -> Meaning | None:
    """Make sense of `source_x`, `Src X (cm)`, `phaseDeg`, `frequency / MHz`, `amp_830` and the like."""
    if len(heading) > _LONGEST_HEADING:
        return None
    text = " ".join(unicodedata.normalize("NFKC", heading.replace("º", "°")).split())
    if band := _NM.search(text.lower()):
        rest = re.sub(r"[(\[]\W*[)\]]|(?<=[(\[])[,;]|[,;] ?(?=[)\]])", "", text[: band.start()] + text[band.end() :])
        if (known := _with_unit(rest.strip(" _-@"))) and known.name in _VALUES:
            return known._replace(nm=float(band[1]))
    return _with_unit(text)


def optode_meaning(heading: str) -> Meaning | None:
    """The same in a file of optodes alone, whose columns are x, y, z, number, and width or fwhm."""
    if heading.lower() in ("num", "number"):
        return Meaning("number", "")
    known = meaning(heading) or meaning(re.sub("^(optode|fib(re|er))?", "source ", heading, count=1, flags=re.I))
    return known._replace(name=known.name.partition("_")[2]) if known and known.name in POSITIONS | WIDTHS else None


def is_unit(text: str) -> bool:
    return text == "%" or is_signal(text) or any(known_scale(kind, text) for kind in set(QUANTITIES.values()))


def is_size(heading: str) -> bool:
    """Whether a column seems to say how large the optodes are, in whatever way."""
    return bool(_SIZE.match(_words(heading)))


def size_advice(columns: str) -> str:
    return f"An optode's size is read from {columns}, a standard deviation in mm: a quarter of a fibre's diameter."


def resemblance(heading: str, given: Collection[str]) -> str | None:
    """Advice on a column that is not read, if it may hold a part of the measurement. `given` are those that are."""
    text = _words(heading)
    if re.search(r"\bunits?\b", text):
        return "A unit belongs in its column's heading, as in x (cm)."
    if is_size(heading):
        return size_advice("source_width or detector_width")
    close = ["sigma"] if _NOISE.search(text) else difflib.get_close_matches(text, _PATTERNS, n=1, cutoff=0.75)
    if close and close[0] not in given:
        return f"Did you mean {close[0]}?"
    if any(word == "dc" or _name(word) in _VALUES for word in re.findall(r"[^\W\d]+", text)):
        return "One row holds one value, and another needs a row of its own."
    return None


def _words(heading: str) -> str:
    return re.sub("_|(?<=[a-z])(?=[A-Z])", " ", heading[:_LONGEST_HEADING]).lower()


def _with_unit(text: str) -> Meaning | None:
    if not re.match(r"\W*[^\W\d]", text):
        return None
    if bracketed := re.fullmatch(r"(.+?)[(\[](.*)[)\]]", text) or re.fullmatch(r"(.+)[ _]in[ _](.+)", text):
        if name := _name(bracketed[1]):
            return Meaning(name, bracketed[2].strip().removeprefix("in "))
        text = bracketed[1] + bracketed[2]  # as in ln(amplitude) and source (x)
    if name := _name(text):
        return Meaning(name, "")
    for split in range(len(text) - 1, 0, -1)[:_LONGEST_UNIT]:
        name, unit = _name(text[:split]), text[split:]
        if name and _is_unit_of(name, unit, set_off=not text[split - 1].isalpha()):
            return Meaning(name, unit)
    return None


def _name(text: str) -> str | None:
    match = _ANY_NAME.fullmatch(re.sub(r"[^\w%°]|_", "", text.lower()))
    return match.lastgroup if match else None


def _is_unit_of(name: str, unit: str, *, set_off: bool) -> bool:
    if name in QUANTITIES:
        return known_scale(QUANTITIES[name], unit) is not None
    signal = is_signal(unit) and unit.lower() != "a" and name in _VALUES  # amplitude_a is the first of several
    return unit == "%" or (set_off and (signal or bool(_OTHER_UNIT.fullmatch(unit.lower()))))
