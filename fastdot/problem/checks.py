"""Turning a user's arguments into checked numbers and read-only arrays."""

from collections.abc import Collection
from typing import Any

import numpy as np

from fastdot.errors import InputError


def numbers(value: Any, name: str, dtype: type = float) -> np.ndarray:
    """A read-only copy in C order. Masked entries become NaN."""
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a number or a rectangular array of numbers") from error
    if array.dtype.kind not in ("biufc" if dtype is complex else "biuf"):
        found = "complex numbers" if array.dtype.kind == "c" else repr(value)[:60]
        raise InputError(f"{name} must hold {'' if dtype is complex else 'real '}numbers, not {found}")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(dtype), np.nan)
    copy: np.ndarray = np.array(array, dtype=dtype, order="C")
    copy.flags.writeable = False
    return copy


def require(good: Any, array: np.ndarray, name: str, rule: str) -> None:
    """Name the first entry of `array` at which `good` is false."""
    if not np.all(good):
        index = tuple(int(i) for i in np.unravel_index(np.argmin(good), np.shape(good)))
        place = f"{name}{list(index)}" if array.ndim else name
        value = np.broadcast_to(array, np.shape(good))[index]
        raise InputError(f"{place} is {'NaN' if np.isnan(value) else f'{value:g}'}, but it must be {rule}")


def number(value: Any, name: str, least: float = -np.inf) -> float:
    """One finite number, no smaller than `least`."""
    array = numbers(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    require(np.isfinite(array), array, name, "finite")
    require(array >= least, array, name, f"at least {least:g}")
    return float(array)


def whole_number(value: Any, name: str, least: int) -> int:
    """One integer, no smaller than `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def instance(value: Any, name: str, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")


def settle(frozen: object, **attributes: Any) -> None:
    """Replace a frozen dataclass's arguments by their checked forms."""
    for name, value in attributes.items():
        object.__setattr__(frozen, name, value)
