"""A wide optode as a lattice of points, whose shares are a Gaussian of their distance from its centre."""

from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.forward.surface import Surface
from fastdot.problem import Grid

_TAIL = 4.5  # standard deviations. The side that faces the other optode counts for far more than its share.
_STEPS = (1 / 8, 1 / 2)  # standard deviations between the points, at the least and at the most
_PASSES = 4  # each brings a point about ten times nearer to its place on a curved surface
_ASTRAY = 0.1  # of its distance from the centre: a point that stays further from its place has none
_ROUNDING = 1e-9  # mm


class Spot(NamedTuple):
    """One row for each point. The shares sum to 1."""

    places: np.ndarray
    normals: np.ndarray
    shares: np.ndarray


def spot(
    grid: Grid, surface: Surface | None, centre: np.ndarray, depth: float, normal: np.ndarray, width: float, step: float
) -> Spot:
    """The points lie at the centre's depth. What would hang over an edge is left out, and the rest makes up for it."""
    if not width:
        return Spot(centre[None], normal[None], np.ones(1))
    if width > grid.sides.max():
        raise InputError(f"an optode's width is {width:g}, more than the grid's {grid.sides.max():g} mm. Is it in mm?")
    step = float(np.clip(step / width, *_STEPS))
    line = step * np.arange(-round(_TAIL / step), round(_TAIL / step) + 1)
    lattice = np.stack(np.meshgrid(*[line] * (grid.ndim - 1)), axis=-1).reshape(-1, grid.ndim - 1)
    places, radii = centre + width * lattice @ tangents(normal), width * np.linalg.norm(lattice, axis=1)
    normals, kept = np.tile(normal, (len(places), 1)), np.ones(len(places), bool)
    if surface and abs(surface.at(centre[None])[0][0] - depth) <= _ROUNDING:
        for _ in range(_PASSES):
            chords = np.maximum(np.linalg.norm(places - centre, axis=1), _ROUNDING)
            places = centre + (places - centre) * (radii / chords)[:, None]
            own, normals = surface.at(places)
            places += (own - depth)[:, None] * normals
        misses = abs(np.linalg.norm(places - centre, axis=1) - radii) + abs(surface.at(places)[0] - depth)
        kept = misses <= _ASTRAY * radii + _ROUNDING
    elif surface:
        kept = surface.at(places)[0] >= 0
    # A point stands for a square of the lattice, of which the grid's edges may leave a part.
    half = np.maximum(step * width / 2 * np.sqrt(np.maximum(1 - normals**2, 0)), _ROUNDING)
    low, high = (np.clip(places + end * half, grid.origin, grid.origin + grid.sides) for end in (-1, 1))
    parts = np.where(half > _ROUNDING, (high - low) / (2 * half), high > low)
    radii += np.linalg.norm((low + high) / 2 - centre, axis=1) - np.linalg.norm(places - centre, axis=1)
    kept[len(kept) // 2] = True
    kept &= parts.all(axis=1)
    shares = np.exp(-((radii[kept] / width) ** 2) / 2) * parts[kept].prod(axis=1)
    return Spot(
        np.where(half > _ROUNDING, (low + high) / 2, np.clip(places, low, high))[kept],
        normals[kept],
        shares / shares.sum(),
    )


def tangents(normal: np.ndarray) -> np.ndarray:
    """Orthonormal rows along the surface. On a face of the grid they are its axes."""
    axis = int(np.argmax(abs(normal)))
    mirror = normal + np.copysign(np.eye(len(normal))[axis], normal[axis])
    return np.delete(np.eye(len(normal)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror), axis, axis=0)
