"""A wide optode as a lattice of points, whose shares are a Gaussian of their distance from its centre."""

from typing import NamedTuple

import numpy as np

from fastdot.forward.surface import Surface
from fastdot.problem import Grid

TAIL = 4.5  # standard deviations. The side that faces the other optode counts for far more than its share.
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
    step = float(np.clip(step / width, *_STEPS))
    line = step * np.arange(-round(TAIL / step), round(TAIL / step) + 1)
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
    kept &= (abs(places - grid.origin - grid.sides / 2) <= grid.sides / 2 + _ROUNDING).all(axis=1)
    kept[len(kept) // 2] = True
    shares = np.exp(-((radii[kept] / width) ** 2) / 2)
    return Spot(np.clip(places[kept], grid.origin, grid.origin + grid.sides), normals[kept], shares / shares.sum())


def tangents(normal: np.ndarray) -> np.ndarray:
    """Orthonormal rows along the surface. On a face of the grid they are its axes."""
    axis = int(np.argmax(abs(normal)))
    mirror = normal + np.copysign(np.eye(len(normal))[axis], normal[axis])
    return np.delete(np.eye(len(normal)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror), axis, axis=0)
