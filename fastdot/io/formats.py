"""The one table of data formats, and which of them a file is in."""

import re
from typing import Any, NamedTuple

from fastdot import storage
from fastdot.errors import InputError
from fastdot.io.mesh import is_mesh
from fastdot.io.once import once
from fastdot.io.table.curves import holds_curves
from fastdot.io.text import read_bytes
from fastdot.storage import PathLike, as_path


class Format(NamedTuple):
    """Its files' endings, a pattern of how they begin if that is fixed, and the options with which they are read."""

    endings: tuple[str, ...]
    signature: bytes | None
    options: tuple[str, ...] = ()


_PHASES = "phase_unit", "phase_sign"
FORMATS = {
    "snirf": Format(
        (".snirf",),
        b"\x89HDF",
        ("wavelength", "run", "block", "length_unit", "frequency_unit", *_PHASES, "kind", "frequencies_mhz", "sigma"),
    ),
    "nirfast": Format((".paa",), None, ("mesh", "frequency_mhz", "wavelength")),
    "toast": Format((".fem",), None, ("mesh", "frequency_mhz", "phase", "link_order")),
    "table": Format((".csv", ".tsv", ".txt"), None, ("wavelength", "frequency_mhz", *_PHASES)),
    "fastdot": Format((".npz",), rb"PK\x03\x04.{26}header\.npy"),
    "curves": Format((), None, ("wavelength",)),
    "nirs": Format((".nirs",), b"MATLAB", ("landmarks", "length_unit")),
    "mesh": Format((), None, ("wavelength", "length_unit")),  # its readers know its endings
}
SCAN_FORMATS = [name for name in FORMATS if name not in ("nirs", "mesh")]


@once
def container(path: PathLike) -> str | None:
    """The format that a file's first bytes tell, or else its ending."""
    ending = as_path(path).suffix.lower()
    by_ending = next((name for name, each in FORMATS.items() if ending in each.endings), None)
    if by_ending is None and is_mesh(path):  # some are in HDF5, and NIRFAST's go by a stem
        return "mesh"
    start = read_bytes(path, 64)
    signed = (name for name, each in FORMATS.items() if each.signature and re.match(each.signature, start, re.DOTALL))
    return next(signed, by_ending)


def format_of(path: PathLike, named: str | None = None, *, modulated: bool = False) -> str:
    """The format that is `named`, or else the file's. One that is not known to be `modulated` may hold curves."""
    found = container(path)  # a missing file is the first thing to report
    if (name := named or found) is None:
        endings = ", ".join(ending for each in FORMATS.values() for ending in each.endings)
        raise InputError(
            f"cannot tell the format of {path}, since data files end in {endings}. "
            f"If it holds measurements, give its format: {', '.join(SCAN_FORMATS)}."
        )
    if name == "fastdot":
        return "curves" if stored(path).kind == "curves" else name
    return "curves" if name == "table" and not (named or modulated) and holds_curves(path) else name


@once
def stored(path: PathLike) -> storage.Record:
    return storage.read(path)


def saved(path: PathLike, kind: str, cls: Any) -> Any:
    """The value of this kind and class that its `save` wrote."""
    held, fields = stored(path)
    if held != kind:
        raise InputError(f"{path} holds {_a(held)}, not {_a(kind)}. fastdot.load reads whatever was saved.")
    with storage.interpreting(path):
        return cls.from_fields(fields)


def _a(kind: str) -> str:
    return kind if kind.endswith("s") else f"a {kind}"
