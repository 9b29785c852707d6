"""Simulated scans of tissue: uneven, uncalibrated, and made on a finer grid than the one that inverts them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fastdot.forward.simulate import grid_values, simulate
from fastdot.problem import Grid, Measurements, Medium, Probe
from fastdot.problem.checks import one_of, whole_number
from fastdot.studies.phantoms import with_noise

MUA, MUSP = 0.01, 1.0
SIDES, SPACING, REFINEMENT = (72.0, 72.0, 40.0), 2.0, 1.5
NOISE = 0.01
GRAIN = 5.0  # mm: uneven tissue is white noise smoothed by a Gaussian of this width
UNEVENNESS = (0.10, 0.05)  # of ln μa and ln μs′
GAIN_SCATTER, PHASE_SCATTER = 0.2, 0.1
FARTHEST = 45.0  # mm between the pairs that are measured in reflection


class Recipe(NamedTuple):
    """The contrasts (μa, μs′) of each piece, the range of their radii in mm, and what else is not known."""

    contrasts: tuple[tuple[float, float], ...]
    radii: tuple[float, float] = (6.0, 9.0)
    bulk_off: bool = False
    uneven: bool = False
    gains: bool = False
    referenced: bool = False


RECIPES = {
    "known background": Recipe(((2.5, 1),)),
    "wrong bulk": Recipe(((2.5, 1),), bulk_off=True, gains=True),
    "uneven with reference": Recipe(((3, 1),), (9, 9), uneven=True, gains=True, referenced=True),
    "uneven": Recipe(((3, 1),), (9, 9), uneven=True, gains=True),
    "absorbs and scatters": Recipe(((2.5, 1.5),), gains=True, referenced=True),
    "only scatters": Recipe(((1, 2),), gains=True, referenced=True),
    "tumour and cyst": Recipe(((2.5, 1), (0.4, 1)), (7, 9), gains=True, referenced=True),
    "nothing": Recipe((), uneven=True, gains=True),
    "uneven with tumour and cyst": Recipe(((3, 1.3), (0.3, 0.5)), (9, 9), uneven=True, gains=True),
}


class Lesion(NamedTuple):
    """An ellipsoid with these semi-axes along the rows of `axes`, and its μa and μs′."""

    centre: np.ndarray
    radii: np.ndarray
    axes: np.ndarray
    mua: float
    musp: float

    @property
    def volume(self) -> float:
        return float(4 / 3 * np.pi * self.radii.prod())

    def share(self, grid: Grid) -> np.ndarray:
        """How much of each voxel it fills, from 27 points."""
        points = Grid(np.multiply(grid.shape, 3), np.divide(grid.spacing, 3)).centres()
        offsets = [along - centre for along, centre in zip(points, self.centre, strict=True)]
        inside = sum(sum(map(np.multiply, offsets, axis)) ** 2 for axis in self.axes / self.radii[:, None]) < 1
        return np.reshape(inside, [n for size in grid.shape for n in (size, 3)]).mean(axis=(1, 3, 5))


@dataclass(frozen=True, eq=False)
class Scan:
    """What a user would have (`medium`, `data`, `reference`), and on that medium's grid the true `tissue`."""

    medium: Medium = field(repr=False)
    data: Measurements = field(repr=False)
    reference: Measurements | None = field(repr=False)
    tissue: Medium = field(repr=False)
    truth: np.ndarray = field(repr=False)
    lesions: list[Lesion]


def tissue_scan(
    name: str, *, seed: int = 0, reflection: bool = False, accuracy: float | None = None, misplaced: float = 0.0
) -> Scan:
    """A slab of 40 mm under 49 + 49 optodes at 100 MHz, with the pieces of a recipe at random places.

    The data come from a finer grid or, with an `accuracy`, are the diffusion equation's own for the scan's `tissue`.
    Each optode is `misplaced` by so many mm (RMS) in each direction along the surface.
    """
    recipe, rng = RECIPES[one_of(name, "name", RECIPES)], np.random.default_rng(whole_number(seed, "seed", 0))
    grid, fine = (Grid(np.round(np.divide(SIDES, step)), step) for step in (SPACING, SPACING / REFINEMENT))
    bulk = np.multiply((MUA, MUSP), 1 + 0.3 * rng.choice([-1, 1], 2) * recipe.bulk_off)
    logs = [size * _smooth_noise(fine, rng) * recipe.uneven for size in UNEVENNESS]
    lesions, probe = _lesions(recipe, bulk, reflection, rng), _probe(reflection)

    def tissue(on: Grid) -> Medium:
        images = [value * np.exp(_resampled(log, on)) for value, log in zip(bulk, logs, strict=True)]
        for lesion in lesions:
            share = lesion.share(on)
            images = [image + share * (own - image) for image, own in zip(images, lesion[3:], strict=True)]
        return Medium(on, *images)

    sides = [rng.normal(size=(*shape, 2)) @ [GAIN_SCATTER, 1j * PHASE_SCATTER] for shape in ((49, 1), (1, 49))]
    gains = np.exp((sides[0] + sides[1]) * recipe.gains)
    gains[reflection & (probe.distances > FARTHEST)] = np.nan

    shifts = np.random.default_rng([seed, 1]).normal(size=(2, 49, 3)) * [misplaced, misplaced, 0]
    true = replace(probe, sources=probe.sources + shifts[0], detectors=probe.detectors + shifts[1])

    def measured(medium: Medium) -> Measurements:
        clean = (
            simulate(medium, true, accuracy=accuracy, pairs=np.isfinite(gains))
            if accuracy
            else grid_values(medium, true)
        )
        return with_noise(Measurements(probe, gains * clean.values), NOISE, "relative", rng)

    medium, given = Medium(grid, MUA, MUSP), grid if accuracy else fine
    reference = measured(replace(medium, grid=given)) if recipe.referenced else None
    truth = sum((lesion.share(grid) for lesion in lesions), np.zeros(grid.shape)) > 0.5
    return Scan(medium, measured(tissue(given)), reference, tissue(grid), truth, lesions)


def _probe(reflection: bool) -> Probe:
    """Seven by seven a side. In reflection each detector lies between four sources."""
    across, shift = np.linspace(12, 60, 7), 2.0 * reflection
    sources = [(x - shift, y - shift, 0) for x in across for y in across]
    return Probe(sources, [(x + shift, y + shift, SIDES[2] * (not reflection)) for x in across for y in across], [100])


def _lesions(recipe: Recipe, bulk: np.ndarray, reflection: bool, rng: np.random.Generator) -> list[Lesion]:
    """Balls, or as often ellipsoids, 28 mm or more apart: mid-slab, or in reflection 3 to 6 mm under the surface."""
    while True:
        places = rng.uniform(21, 51, (len(recipe.contrasts), 2))
        if len(places) < 2 or np.linalg.norm(places[0] - places[1]) > 28:
            break
    lesions = []
    for place, contrasts in zip(places, recipe.contrasts, strict=True):
        radii = np.resize(rng.uniform(*recipe.radii, rng.choice([1, 3])), 3)
        depth = radii.max() + rng.uniform(3, 6) if reflection else rng.uniform(15, 25)
        lesions.append(Lesion(np.r_[place, depth], radii, np.linalg.qr(rng.normal(size=(3, 3)))[0], *bulk * contrasts))
    return lesions


def _smooth_noise(grid: Grid, rng: np.random.Generator) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    noise = gaussian_filter(rng.normal(size=grid.shape), GRAIN / grid.spacing[0])
    return (noise - noise.mean()) / noise.std()


def _resampled(image: np.ndarray, grid: Grid) -> np.ndarray:
    from scipy.ndimage import zoom

    return zoom(image, np.divide(grid.shape, image.shape), order=1, mode="nearest", grid_mode=True)
