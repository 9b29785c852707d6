"""Reading back what was saved."""

from typing import Any

from fastdot import storage
from fastdot.errors import InputError
from fastdot.inversion.result import Result
from fastdot.inversion.spectral.results import SpectralResults
from fastdot.problem import Curves, Measurements

_KINDS: dict[str, Any] = {
    "result": Result,
    "spectral results": SpectralResults,
    "measurements": Measurements,
    "curves": Curves,
}


def load(path: storage.PathLike) -> Result | SpectralResults | Measurements | Curves:
    """Read what the `save` of any of these wrote."""
    kind, fields = storage.read(path)
    if kind == "checkpoint":
        raise InputError(f"{path} is a checkpoint, not a result. Pass it to invert as checkpoint= to go on.")
    with storage.interpreting(path):
        return _KINDS[kind].from_fields(fields)
