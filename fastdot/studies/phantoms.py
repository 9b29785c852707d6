"""Simulated data with a known truth: the paper's slab, shapes to hide in it, and noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from fastdot.forward.simulate import grid_values
from fastdot.problem import Grid, Measurements, Medium, Probe
from fastdot.problem.checks import one_of, whole_number

SIDES = (64.0, 64.0, 50.0)
MUA_OUTSIDE = 0.005
MUA_INSIDE = 0.015
VARIATION = 0.005  # of each voxel's absorption, so that the data never come from the model that is fitted
NOISE = 0.001
NOISE_KINDS = ("uniform", "relative")

Point = tuple[float, float, float]


def _tube(coordinates: Sequence[np.ndarray], path: Sequence[Point], radius: float) -> np.ndarray:
    """The points within `radius` of a path of straight segments."""

    def near(start: Point, end: Point) -> np.ndarray:
        offsets = [axis - first for axis, first in zip(coordinates, start, strict=True)]
        step = np.subtract(end, start)
        along = np.clip(sum(map(np.multiply, offsets, step)) / (step @ step), 0, 1)
        return np.asarray(sum((o - along * s) ** 2 for o, s in zip(offsets, step, strict=True)) < radius**2)

    return reduce(np.logical_or, (near(*segment) for segment in pairwise(path)))


def _cup(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A bowl with a wall of 7 mm, open towards the detectors."""
    radius = np.sqrt((x - 32) ** 2 + (y - 32) ** 2 + (z - 30) ** 2)
    return (radius > 9) & (radius < 16) & (z < 33)


def _bent(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A tube 11 mm thick that turns twice and rises as it goes."""
    return _tube((x, y, z), [(21, 42, 21), (22, 23, 23), (41, 22, 27), (43, 36, 29)], 5.5)


def _ring(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A torus 10 mm thick round a hole of 12 mm."""
    return np.asarray(np.hypot(np.hypot(x - 32, y - 32) - 11, z - 25) < 5)


def _pieces(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Three balls of different sizes and depths."""
    balls = [(21, 23, 22, 7.5), (43, 25, 28, 6.5), (31, 43, 24, 6.0)]
    return reduce(np.logical_or, ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < r**2 for a, b, c, r in balls))


def _cross(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Two tubes 10 mm thick at right angles."""
    arms = [[(21, 32, 25), (43, 32, 25)], [(32, 21, 25), (32, 43, 25)]]
    return reduce(np.logical_or, (_tube((x, y, z), arm, 5.0) for arm in arms))


# Each takes x, y and z in mm, as arrays that broadcast, and gives a boolean image of the paper's slab.
SHAPES: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "cup": _cup,
    "bent": _bent,
    "ring": _ring,
    "pieces": _pieces,
    "cross": _cross,
}


@dataclass(frozen=True, eq=False)
class Phantom:
    """A uniform background, noisy data, and the inclusion and absorption image that gave them."""

    medium: Medium = field(repr=False)
    data: Measurements = field(repr=False)
    truth: np.ndarray = field(repr=False)
    mua: np.ndarray = field(repr=False)
    mua_inside: float


def paper_case(
    shape: str = "cup",
    *,
    voxels: int = 32,
    optodes: int = 15,
    frequencies_mhz: ArrayLike = (0, 50, 100),
    noise: str = "uniform",
    seed: int = 0,
) -> Phantom:
    """The paper's slab with `voxels` along each axis and `optodes` × `optodes` on each of its two faces."""
    inside = SHAPES[one_of(shape, "shape", SHAPES)]
    one_of(noise, "noise", NOISE_KINDS)
    generator = np.random.default_rng(whole_number(seed, "seed", 0))
    grid = Grid((whole_number(voxels, "voxels", 1),) * 3, np.divide(SIDES, voxels))
    medium = Medium(grid, MUA_OUTSIDE, 1.0, reflection=1.0, zero_faces=("x-", "x+", "y-", "y+"))
    across = np.linspace(0.15, 0.85, whole_number(optodes, "optodes", 1))
    sources, detectors = ([(x, y, z) for x in across for y in across] for z in (0, 1))
    probe = Probe(np.multiply(sources, SIDES), np.multiply(detectors, SIDES), frequencies_mhz)

    truth = inside(*grid.centres())
    mua = np.where(truth, MUA_INSIDE, MUA_OUTSIDE) * generator.normal(1, VARIATION, grid.shape)
    data = with_noise(grid_values(medium, probe, mua=mua), NOISE, noise, generator)
    return Phantom(medium, data, truth, mua, MUA_INSIDE)


def with_noise(clean: Measurements, level: float, kind: str, generator: np.random.Generator) -> Measurements:
    """Add Gaussian errors of RMS size `level` times each value ("relative") or all values' RMS ("uniform").

    The errors are real at 0 MHz, as the values are.
    """
    size = np.abs(clean.values)
    sigma = level * (size if kind == "relative" else np.sqrt(np.nanmean(size**2)))
    real, imaginary = generator.standard_normal((2, *size.shape))
    steady = (clean.probe.frequencies_mhz == 0)[:, None, None]
    errors = np.where(steady, real, (real + 1j * imaginary) / np.sqrt(2))
    return Measurements(clean.probe, clean.values + sigma * errors, sigma)


def dice(a: ArrayLike, b: ArrayLike) -> float:
    """The overlap 2|a ∩ b| / (|a| + |b|) of two boolean images. Two empty ones agree fully."""
    total = np.count_nonzero(a) + np.count_nonzero(b)
    return float(2 * np.count_nonzero(np.logical_and(a, b)) / total) if total else 1.0
