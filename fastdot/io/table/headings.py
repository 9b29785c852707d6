"""What a column's heading means."""

import difflib
import re
import unicodedata
from typing import NamedTuple

from fastdot.io.units import known_scale

_OPTODES = {"source": "(source|src|s|tx|emitter)", "detector": "(detector|det|d|rx|receiver)"}
_AMPLITUDE = "(ac)?(amplitude|ampl?|magnitude|mag|modulus|abs|intensity|fluence)|ac"
_SIGMA = "(sigma|σ|std|stdev|stddev|standarddeviation|noise|uncertainty|error|err)"

# Each is matched by a heading's letters and digits alone, in lower case and without its unit.
_PATTERNS = {
    **{
        f"{kind}_{axis}": f"{words}(pos|position|coord)?{axis}(pos|position)?|{axis}{words}"
        for kind, words in _OPTODES.items()
        for axis in "xyz"
    },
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
QUANTITIES = {name: "length" for name in _PATTERNS if name[-2:] in ("_x", "_y", "_z")}
QUANTITIES |= {"frequency": "frequency", "phase": "phase", "phase_lag": "phase"}

_SIGNAL_UNIT = re.compile(r"percent|pct|dbm?|a\.?u\.?|[munμ]?[vw]|counts|(per_|1/)mm2")
_ANY_NAME = re.compile("|".join(f"(?P<{name}>{pattern})" for name, pattern in _PATTERNS.items()))
_LONGEST_HEADING, _LONGEST_UNIT = 80, len("millimetres")


class Meaning(NamedTuple):
    """A column's standard name, and the unit that its heading gives, or ""."""

    name: str
    unit: str


def meaning(heading: str) -> Meaning | None:
    """Make sense of `source_x`, `Src X (cm)`, `phaseDeg`, `frequency / MHz` and the like."""
    text = unicodedata.normalize("NFKC", heading.replace("º", "°")).strip()
    if len(text) > _LONGEST_HEADING or not re.match(r"\W*[^\W\d]", text):
        return None
    if bracketed := re.fullmatch(r"(.+?)[(\[](.*)[)\]]", text):
        if name := _name(bracketed[1]):
            return Meaning(name, bracketed[2].strip())
        text = bracketed[1] + bracketed[2]  # as in ln(amplitude) and source (x)
    if name := _name(text):
        return Meaning(name, "")
    for split in range(len(text) - 1, 0, -1)[:_LONGEST_UNIT]:
        name, unit = _name(text[:split]), text[split:]
        if name and _is_unit(name, unit, set_off=not text[split - 1].isalpha()):
            return Meaning(name, unit)
    return None


def resemblance(heading: str) -> str | None:
    """The standard name of which an unknown heading may be a misspelling or a variety."""
    text = heading.lower()[:_LONGEST_HEADING]
    if re.search("sigma|std|uncertainty", text):
        return "sigma"
    return next(iter(difflib.get_close_matches(text, _PATTERNS, n=1, cutoff=0.75)), None)


def _name(text: str) -> str | None:
    match = _ANY_NAME.fullmatch(re.sub(r"[^\w%°]|_", "", text.lower()))
    return match.lastgroup if match else None


def _is_unit(name: str, unit: str, *, set_off: bool) -> bool:
    if name in QUANTITIES:
        return known_scale(QUANTITIES[name], unit) is not None
    return unit == "%" or (set_off and bool(_SIGNAL_UNIT.fullmatch(unit.lower())))
