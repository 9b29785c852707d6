"""The tables and keys of a case file, and what each may hold."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from fastdot.io.formats import SCAN_FORMATS


@dataclass(frozen=True)
class Kind:
    """A kind of value. A path is taken from the case file's folder, and `choices` are words in any case."""

    description: str
    accepts: Callable[[Any], bool]
    is_path: bool = False
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """Keys with the kinds that each may hold. A `repeated` table is written [[name]]."""

    keys: Mapping[str, tuple["Kind | Table", ...]]
    required: tuple[str, ...] = ()
    repeated: bool = False

    @property
    def description(self) -> str:
        return f"a table of {', '.join(self.keys)}"

    def accepts(self, value: Any) -> bool:
        entries = value if self.repeated and isinstance(value, list) else [value]
        return all(isinstance(entry, dict) for entry in entries)


@dataclass(frozen=True)
class _Keys(Mapping[str, tuple[Kind, ...]]):
    """Every key of a pattern."""

    pattern: str
    kinds: tuple[Kind, ...]

    def __getitem__(self, key: str) -> tuple[Kind, ...]:
        if not re.fullmatch(self.pattern, key, re.IGNORECASE):
            raise KeyError(key)
        return self.kinds

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0


@dataclass(frozen=True)
class _Open(Table):
    """A table whose keys are the user's own."""

    example: str = ""

    @property
    def description(self) -> str:
        return self.example

    def accepts(self, value: Any) -> bool:
        return isinstance(value, dict) and bool(value) and all(key in self.keys for key in value)


def _by_wavelength(*kinds: Kind) -> tuple[Kind | Table, ...]:
    """These kinds, or a table of them by wavelength."""
    return *kinds, _Open(
        _Keys(r"[0-9]{1,5}(\.[0-9]+)?", kinds), example='a table by wavelength such as { 690 = ..., "830.5" = ... }'
    )


def is_by_wavelength(value: Any) -> bool:
    return _by_wavelength()[0].accepts(value)


def _list_of(description: str, entry: Kind) -> Kind:
    return Kind(description, lambda value: isinstance(value, list) and all(map(entry.accepts, value)))


def _choice(*words: str) -> Kind:
    return Kind(
        " or ".join(f'"{word}"' for word in words),
        lambda value: isinstance(value, str) and value.strip().lower() in words,
        choices=words,
    )


NUMBER = Kind("a number", lambda value: type(value) in (int, float))
WHOLE = Kind("a whole number", lambda value: type(value) is int)
FLAG = Kind("true or false", lambda value: isinstance(value, bool))
OFF = Kind("false", lambda value: value is False)
TEXT = Kind("text in quotes", lambda value: isinstance(value, str) and bool(value.strip()))
FILE = Kind("a file's name in quotes", lambda value: TEXT.accepts(value) and "\0" not in value, is_path=True)
RESULT = Kind("a result's .npz file", lambda value: FILE.accepts(value) and value.endswith(".npz"), True)
NUMBERS = _list_of("a list of numbers", NUMBER)
WHOLES = _list_of("a list of whole numbers", WHOLE)
TEXTS = _list_of("a list of texts in quotes", TEXT)
UNKNOWN = _choice("shape", "scattering", "bulk", "uneven", "gains", "positions")
UNKNOWNS = Kind(
    f"a list of one or more of {UNKNOWN.description}",
    lambda value: isinstance(value, list) and bool(value) and all(map(UNKNOWN.accepts, value)),
    choices=UNKNOWN.choices,
)
POINTS = _list_of("a list of positions such as [[0, 5], [0, 15]]", NUMBERS)
AMOUNTS = _Open(_Keys("[a-z][a-z0-9_]{0,40}", (NUMBER,)), example="amounts such as { hbo = 15, hbr = 5, water = 0.4 }")
NAME = Kind("a name of letters and digits", lambda value: isinstance(value, str) and value in AMOUNTS.keys)
NAMES = _list_of('a list of names such as ["hbo", "hbr"]', NAME)
MUA, MUSP = (*_by_wavelength(NUMBER), AMOUNTS), _by_wavelength(NUMBER)

WIDTHS = dict.fromkeys(("source_width", "detector_width"), (NUMBER, NUMBERS))

SHAPE = Table(
    {
        "shape": (_choice("disc", "ball", "cylinder"),),
        "centre": (NUMBERS,),
        "radius": (NUMBER,),
        "axis": (_choice("x", "y", "z"),),
        "length": (NUMBER,),
    },
    required=("shape", "centre", "radius"),
)
ARRAY = Table({"first": (NUMBERS,), "last": (NUMBERS,), "count": (WHOLE, WHOLES)}, ("first", "last", "count"))
SCAN = Table(
    {
        "file": _by_wavelength(FILE),
        "format": (_choice(*SCAN_FORMATS),),
        "mesh": (FILE,),
        "phase": _by_wavelength(FILE),
        "link_order": (_choice("listed", "ascending"),),
        "frequency_mhz": _by_wavelength(NUMBER),
        "wavelength": (NUMBER, NUMBERS, _choice("all")),
        "kind": (_choice("amplitude", "gated", "moments"),),
        "frequencies_mhz": _by_wavelength(NUMBER, NUMBERS),
        "drift": (NUMBER,),
        "response": _by_wavelength(FILE),
        "run": (WHOLE,),
        "block": (WHOLE,),
        "length_unit": (TEXT,),
        "frequency_unit": (TEXT,),
        "phase_unit": (TEXT,),
        "phase_sign": (TEXT,),
        "z": (NUMBER,),
        **WIDTHS,
        "max_distance": _by_wavelength(NUMBER),
        "sigma": _by_wavelength(NUMBER, _choice("samples")),
        "relative_sigma": _by_wavelength(NUMBER),
    },
    required=("file",),
)
TABLES = {
    "grid": Table({"shape": (WHOLES,), "spacing": (NUMBER, NUMBERS), "origin": (NUMBER, NUMBERS)}, ("spacing",)),
    "medium": Table(
        {
            "mua": (*_by_wavelength(NUMBER, FILE), AMOUNTS),
            "musp": _by_wavelength(NUMBER, FILE),
            "labels": (FILE,),
            "mesh": (FILE,),
            "length_unit": (TEXT,),
            "n": (NUMBER,),
            "region": (FILE, SHAPE),
            "reflection": (NUMBER,),
            "zero_faces": (TEXTS,),
            "fit_background": (FLAG,),
            "clean": (FLAG,),
        }
    ),
    "tissue": Table(
        {"label": (WHOLE, WHOLES), "name": (TEXT,), "mua": MUA, "musp": MUSP},
        required=("label", "mua", "musp"),
        repeated=True,
    ),
    "probe": Table(
        {
            "file": (FILE,),
            "sources": (POINTS, ARRAY, FILE),
            "detectors": (POINTS, ARRAY, FILE),
            "frequencies_mhz": _by_wavelength(NUMBER, NUMBERS),
            "times_ns": (NUMBERS, Table({"first": (NUMBER,), "last": (NUMBER,), "count": (WHOLE,)}, ARRAY.required)),
            "wavelengths_nm": (NUMBER, NUMBERS),
            "max_distance": (NUMBER,),
            **WIDTHS,
        }
    ),
    "inclusion": Table({**SHAPE.keys, "file": (FILE,), "mua": MUA, "musp": MUSP}, repeated=True),
    "simulate": Table({"accuracy": (NUMBER,)}),
    "noise": Table({"level": (NUMBER,), "kind": (_choice("relative", "uniform"),), "seed": (WHOLE,)}, ("level",)),
    "data": SCAN,
    "reference": SCAN,
    "invert": Table(
        {
            "unknown": (_choice("auto"), UNKNOWNS),
            "mua_inside": _by_wavelength(NUMBER),
            "method": (_choice("adaptive", "full", "interpolatory", "randomized"),),
            "start": (_choice("auto", "lattice"), RESULT),
            "samples": (WHOLE,),
            "directions": (WHOLE, WHOLES),
            "refine": (FLAG,),
            "seed": (WHOLE,),
            "checkpoint": (FILE,),
        }
    ),
    "recording": Table(
        {
            "file": (FILE,),
            "landmarks": (FILE,),
            "length_unit": (TEXT,),
            "run": (WHOLE,),
            "block": (WHOLE,),
            "band_hz": (NUMBERS, OFF),
            "max_distance": (NUMBER, OFF),
            "min_snr": (NUMBER, OFF),
            "drop_saturated": (FLAG,),
            "short_distance": (NUMBER, OFF),
            "event": (TEXT, WHOLE, OFF),
            "start_s": (NUMBER,),
            "end_s": (NUMBER,),
        },
        required=("file",),
    ),
    "head": Table(
        {
            "model": (_choice("ellipsoid", "slab"),),
            "labels": (FILE,),
            "tissues": (TEXTS,),
            "spacing": (NUMBER,),
            "landmarks": (FILE,),
        }
    ),
    "image": Table(
        {"start_s": (NUMBER,), "end_s": (NUMBER,), "brain": (WHOLES,), "regularization": (NUMBER,), "seed": (WHOLE,)}
    ),
    "unmix": Table({"solve_for": (NAMES,), "known": (AMOUNTS,)}),
    "spectrum": Table({"name": (NAME,), "mua": (FILE, MUSP[1])}, required=("name", "mua"), repeated=True),
    "dask": Table({"scheduler": (TEXT,)}, ("scheduler",)),
}
CASE = Table({name: (table,) for name, table in TABLES.items()})
