"""Reading back whatever a `save` wrote."""

from typing import Any

from fastdot import storage
from fastdot.imaging.series import Series
from fastdot.inversion import result
from fastdot.problem import Recording

_OVER_TIME: dict[str, Any] = {"recording": Recording, "series": Series}


def load(path: storage.PathLike) -> Any:
    """Read what the `save` of a result, measurements, curves, a recording or a series wrote."""
    if (kind := storage.kind_of(path)) not in _OVER_TIME:
        return result.load(path)
    fields = storage.read(path).fields
    with storage.interpreting(path):
        return _OVER_TIME[kind].from_fields(fields)
