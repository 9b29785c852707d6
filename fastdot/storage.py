"""Versioned files, written atomically and read without pickle.

A file is a NumPy ``.npz`` archive. Its member ``header`` is JSON text with the keys ``format``
(always "fastdot"), ``kind``, ``version`` and ``fields``; every other member is an array.
"""

import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastdot.errors import InputError

PathLike = str | os.PathLike[str]

# The version that each kind is written in. Raise one only together with an entry in `_MIGRATIONS`.
VERSIONS = {"measurements": 2, "result": 3, "checkpoint": 4, "curves": 2}
VERSIONS |= {"recording": 1, "series": 1, "spectral results": 1}


def _measurements_2(fields: dict[str, Any]) -> dict[str, Any]:
    """Optodes were points."""
    return fields | {"source_width": 0.0, "detector_width": 0.0}


def _curves_2(fields: dict[str, Any]) -> dict[str, Any]:
    return _measurements_2(fields) | {"sigma": None}


def _result_2(fields: dict[str, Any]) -> dict[str, Any]:
    return fields | dict.fromkeys(("musp", "medium", "unknown", "probability", "found"))


def _result_3(fields: dict[str, Any]) -> dict[str, Any]:
    """Optodes stayed where they were said to be, and only the message told of a fresh start."""
    lacking = dict.fromkeys(("bulk", "found_sources", "found_detectors"))
    return _measurements_2(fields) | lacking | {"restarted": "started over" in fields["message"]}


def _checkpoint_2(fields: dict[str, Any]) -> dict[str, Any]:
    """A run goes on from its shape, or from its best one if it was in a further attempt, and learns the noise anew."""
    other = fields.get("best") is not None
    kept = {name: fields[name] for name in ("fingerprint", "history", "cost", "vectors", "static") if name in fields}
    return kept | {
        "parameters": fields["best" if other else "x"],
        "phase": "start",
        "level": fields.get("level", 0),
        "round": fields.get("round", 0),
        "radius": fields.get("radius", 1.0),
        "restarted": fields.get("restarted", False),
        "reframed": 0,
        "bridges": 0,
        "check": (),
    }


def _checkpoint_3(fields: dict[str, Any]) -> dict[str, Any]:
    """A run goes on from its shape and its background's modes, and learns the noise anew.

    Its fingerprint stays silent on widths, so it also goes on if its data's file turns out to give some.
    """
    kept = "fingerprint", "history", "cost", "round", "restarted", "parameters"
    shape = {name: value for name, value in fields.items() if name in kept or name.startswith("shape_")}
    return shape | {"modes": fields.get("background")}


def _checkpoint_4(fields: dict[str, Any]) -> dict[str, Any]:
    """No optode had a prior of its own."""
    return fields | {"strays": np.zeros(np.size(fields.get("place_shifts", ())), bool)}


# For each kind and old version, what makes its fields those of the next version.
_MIGRATIONS = {
    ("measurements", 1): _measurements_2,
    ("curves", 1): _curves_2,
    ("result", 1): _result_2,
    ("result", 2): _result_3,
    ("checkpoint", 1): _checkpoint_2,
    ("checkpoint", 2): _checkpoint_3,
    ("checkpoint", 3): _checkpoint_4,
}


class Record(NamedTuple):
    """What a file holds: its kind, and its arrays and plain values by name."""

    kind: str
    fields: dict[str, Any]


def as_path(path: PathLike) -> Path:
    """The path as a `Path`, or an error if it is not one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file's path must be a str or os.PathLike, not {type(path).__name__}")
    return Path(path)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same ending, which replaces `path` only if the block finishes."""
    target = Path(os.path.realpath(as_path(path)))
    scratch = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def write(path: PathLike, kind: str, fields: Mapping[str, Any]) -> None:
    """Store arrays and JSON values under exactly this path."""
    arrays: dict[str, Any] = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in fields.items() if name not in arrays}
    header = json.dumps({"format": "fastdot", "kind": kind, "version": VERSIONS[kind], "fields": plain})
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.array(header), **arrays)


def write_figure(figure: Any, path: PathLike) -> None:
    """Store a Matplotlib figure in the format that the path's ending names."""
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150)


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[zipfile.ZipFile, int]]:
    """The archive, and its size in bytes."""
    try:
        file = as_path(path).open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    with file, interpreting(path), zipfile.ZipFile(file) as archive:
        yield archive, os.fstat(file.fileno()).st_size


def read(path: PathLike) -> Record:
    """Read a file that `write` made, in this release or an earlier one."""
    with _opened(path) as (archive, size):
        arrays = {name.removesuffix(".npy"): _array(archive, name, size) for name in archive.namelist()}
        header = json.loads(arrays.pop("header").item())
        kind, version = header["kind"], header["version"]
        if header["format"] != "fastdot" or kind not in VERSIONS:
            raise ValueError(f"it holds {kind!r}")
        fields, version = migrated(kind, version, header["fields"] | arrays)
    if version != VERSIONS[kind]:
        raise InputError(
            f"{path} is in version {version} of the {kind} format, and this fastdot reads "
            f"up to version {VERSIONS[kind]}. Upgrade fastdot."
        )
    return Record(kind, fields)


def migrated(kind: str, version: int, fields: dict[str, Any]) -> tuple[dict[str, Any], int]:
    """The fields in the latest version that they can be brought to, and that version."""
    while (kind, version) in _MIGRATIONS:
        fields, version = _MIGRATIONS[kind, version](fields), version + 1
    return fields, version


@contextmanager
def interpreting(path: PathLike) -> Iterator[None]:
    """Report whatever goes wrong while making sense of a stored file as damage to that file."""
    try:
        yield
    except Exception as error:  # zipfile, zlib, json and NumPy each have exceptions of their own
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged, truncated or not a fastdot file: {cause}") from error


def _array(archive: zipfile.ZipFile, name: str, file_size: int) -> np.ndarray:
    """One member. Members are stored uncompressed, so none can honestly be larger than the file."""
    formats = np.lib.format
    with archive.open(name) as member:
        first = formats.read_magic(member) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(member)
        if math.prod(shape) * dtype.itemsize > file_size:
            raise ValueError(f"{name} declares the shape {shape}, more than the file holds")
        member.seek(0)
        array = formats.read_array(member, allow_pickle=False)
        if member.read(1):  # reading to the end also verifies the checksum
            raise ValueError(f"{name} is longer than it declares")
        return array
