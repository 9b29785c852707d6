"""Regions and arrays of optodes from a few numbers."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.io.limits import MOST_OPTODES
from fastdot.io.table import read_optodes
from fastdot.problem import Grid
from fastdot.problem.checks import number, numbers, require, whole_number


def signed_distance(shape: Mapping[str, Any], grid: Grid) -> np.ndarray:
    """The image of the distance in mm from a disc, ball or cylinder, which is negative inside."""
    kind, centre = shape["shape"], numbers(shape["centre"], "centre")
    if (kind == "disc") != (grid.ndim == 2):
        fitting = '"disc"' if grid.ndim == 2 else '"ball" or "cylinder"'
        raise InputError(f"a {kind} does not fit a grid with {grid.ndim} axes: use {fitting}")
    if len(centre) != grid.ndim:
        raise InputError(f"centre has {len(centre)} coordinates, but the grid has {grid.ndim} axes")
    require(np.isfinite(centre), centre, "centre", "finite")
    if kind != "cylinder" and (extra := sorted({"axis", "length"} & set(shape))):
        raise InputError(f"a {kind} has no {extra[0]}: only a cylinder has")

    offsets = [axis - at for axis, at in zip(grid.centres(), centre, strict=True)]
    along = offsets.pop("xyz".index(shape.get("axis", "z"))) if kind == "cylinder" else 0.0
    distance = np.sqrt(sum(offset**2 for offset in offsets)) - number(shape["radius"], "radius", least=0)
    if "length" in shape:
        beyond = np.abs(along) - number(shape["length"], "length", least=0) / 2
        outside = np.hypot(np.maximum(distance, 0), np.maximum(beyond, 0))
        distance = outside + np.minimum(np.maximum(distance, beyond), 0)
    if distance.min() >= 0:
        spans = zip("xyz", grid.origin, grid.origin + grid.sides, strict=False)
        raise InputError(
            f"the {kind} of radius {shape['radius']:g} at {shape['centre']} holds no voxel of the grid, which "
            f"spans {', '.join(f'{axis} = {low:g} to {high:g}' for axis, low, high in spans)} mm"
        )
    return np.broadcast_to(distance, grid.shape)


def optodes(value: list | Mapping[str, Any] | Path, kind: str) -> tuple[Any, float | np.ndarray]:
    """Positions from a list, a text file with one row each, or an even array; and the widths, which a file may give."""
    if isinstance(value, Path):
        found = read_optodes(value, kind=kind)
        return found.positions, found.widths
    return value if isinstance(value, list) else _array(**value), 0.0


def _array(first: list[float], last: list[float], count: int | list[int]) -> np.ndarray:
    """A line of `count` points, or a lattice with a count for each axis along which the corners differ."""
    if len(first) != len(last):
        raise InputError(f"first has {len(first)} coordinates, but last has {len(last)}")
    counts = [whole_number(each, "count", 1) for each in (count if isinstance(count, list) else [count])]
    if len(first) not in (2, 3):
        raise InputError(f"first has {len(first)} coordinates, but a position has two or three")
    if math.prod(counts) > MOST_OPTODES:
        raise InputError(f"count is too large: the limit is {MOST_OPTODES:,} optodes")
    low, high = numbers(first, "first"), numbers(last, "last")
    if isinstance(count, int):
        return np.linspace(low, high, count)
    differing = low != high
    if len(counts) not in (differing.sum(), len(first)):
        raise InputError(f"count is {count}, but first and last differ along {differing.sum()} axes: give one for each")
    along = np.ones(len(first), dtype=int)
    along[differing if len(counts) < len(first) else ...] = counts
    axes = np.meshgrid(*map(np.linspace, low, high, along), indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, len(first))
