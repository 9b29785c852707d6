"""Reading back whatever a `save` wrote."""

from typing import Any

from fastdot import storage
from fastdot.errors import InputError
from fastdot.imaging.series import Series
from fastdot.inversion.result import Result
from fastdot.inversion.spectral.results import SpectralResults
from fastdot.problem import Curves, Measurements, Recording

_KINDS: dict[str, Any] = {"result": Result, "spectral results": SpectralResults, "series": Series}
_KINDS |= {"measurements": Measurements, "curves": Curves, "recording": Recording}


def load(path: storage.PathLike) -> Any:
    """Read what the `save` of a result, spectral results, measurements, curves, a recording or a series wrote."""
    kind, fields = storage.read(path)
    if kind == "checkpoint":
        raise InputError(f"{path} is a checkpoint, not a result. Pass it to invert as checkpoint= to go on.")
    with storage.interpreting(path):
        return _KINDS[kind].from_fields(fields)
