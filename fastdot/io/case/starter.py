"""A first guess at the tissue's shape and a grid for it, from where the optodes are."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastdot.problem import Probe

USUAL_MHZ = 100.0
USUAL_TISSUE = {"mua": 0.01, "musp": 1.0, "n": 1.37}
MARGIN = 20.0  # mm of tissue beyond the outermost optode: about two decay lengths of diffuse light
DEPTH = 30.0  # mm under a reflection probe, which sees little below that
FLAT = 1.5  # mm by which optodes on one face may differ, since files often put the sources 1/μs′ deep
ROUND = 0.04  # of the radius, by which optodes on a round surface may differ
SPACINGS = (0.25, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)
MOST_VOXELS = {2: 12_000, 3: 100_000}  # by the number of axes: a first run should take seconds


@dataclass(frozen=True)
class Guess:
    """A box round the tissue, a region within it, and the height at which to place a flat layout.

    Along the `exact` axes the box's faces hold optodes, so a grid must end there.
    """

    description: str
    low: np.ndarray
    high: np.ndarray
    exact: list[int] = field(default_factory=list)
    region: dict[str, Any] = field(default_factory=dict)
    z: float | None = None

    def grid(self) -> dict[str, Any]:
        """The [grid] of the finest round spacing that stays small."""
        sides = self.high - self.low
        step = quick_spacing(sides)
        shape = np.maximum(np.ceil(sides / step - 1e-6), 2).astype(int)
        spacing = np.full(len(sides), step)
        spacing[self.exact] = (sides / shape)[self.exact]
        origin = (self.low + self.high - shape * spacing) / 2
        steps = _rounded(spacing, 5)
        return {
            "shape": shape.tolist(),
            "spacing": steps[0] if len(set(steps)) == 1 else steps,
            "origin": _rounded(origin, 3),
        }


def quick_spacing(sides: np.ndarray) -> float:
    finest = (sides.prod() / MOST_VOXELS[len(sides)]) ** (1 / len(sides))
    return next((step for step in SPACINGS if step >= finest), float(np.ceil(finest)))


def guess_tissue(probe: Probe, *, layout: bool = False) -> Guess:
    """A round body or a slab that has the optodes on its surface, or failing that the box round them.

    With `layout`, positions in 2D are a map of the skin, as SNIRF's are, and not a cross-section.
    """
    points = np.unique(np.concatenate([probe.sources, probe.detectors]), axis=0)
    if guess := _round_body(points):
        return guess
    if layout and points.shape[1] == 2:
        slab = _slab(np.insert(points, 2, 0.0, axis=1), 2)
        return replace(slab, description=f"{slab.description}, with the file's flat layout at z = 0", z=0.0)
    low, high = points.min(axis=0), points.max(axis=0)
    on_faces = np.minimum(points - low, high - points).max(axis=0) <= FLAT
    for axis in reversed(range(points.shape[1])):
        if high[axis] - low[axis] <= FLAT:
            return _slab(points, axis)
    if on_faces.any():
        # Of the axes that qualify, light crosses the one that parts the sources from the detectors.
        parted = np.abs(probe.sources.mean(axis=0) - probe.detectors.mean(axis=0))
        return _slab(points, int(np.argmax(np.where(on_faces, parted, -1))))
    return Guess(
        "the box round the optodes, which lie on no simple surface: give a region", low, high, list(range(len(low)))
    )


def _slab(points: np.ndarray, axis: int) -> Guess:
    """Tissue between the two faces that hold the optodes, or on the positive side of the only one."""
    low, high = np.floor(points.min(axis=0)) - MARGIN, np.ceil(points.max(axis=0)) + MARGIN
    low[axis], high[axis] = points[:, axis].min(), points[:, axis].max()
    if high[axis] - low[axis] > FLAT:
        return Guess(f"a slab between the optodes' two faces across {'xyz'[axis]}", low, high, [axis])
    high[axis] = low[axis] + DEPTH
    return Guess(f"a slab {DEPTH:g} mm deep in {'xyz'[axis]} under a reflection probe", low, high, [axis])


def _round_body(points: np.ndarray) -> Guess | None:
    """The disc, cylinder or ball on whose surface the points lie."""
    trials = [("disc", [0, 1])]
    if points.shape[1] == 3:
        trials = [("cylinder", [0, 1]), ("cylinder", [0, 2]), ("cylinder", [1, 2]), ("ball", [0, 1, 2])]
    for shape, across in trials:
        if (sphere := _sphere(points[:, across])) is None:
            continue
        low, high = points.min(axis=0) - MARGIN, points.max(axis=0) + MARGIN
        middle, radius = sphere
        low[across], high[across] = middle - radius - 1, middle + radius + 1
        region = {"shape": shape, "centre": _rounded((low + high) / 2, 1), "radius": radius}
        if shape == "cylinder":
            region["axis"] = "xyz"[3 - sum(across)]
        return Guess(f"a {shape} of radius {radius:g} mm through the optodes", low, high, region=region)
    return None


def _sphere(points: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The centre and radius of the circle or sphere that the points lie on and spread round, if any."""
    # Two plates seen edge on, or the corners of a box, also lie on a circle, but in few places.
    if len(np.unique(np.round(points / (2 * FLAT)), axis=0)) <= 2 ** points.shape[1] + 1:
        return None
    # |p|² = 2 c·p + r² − |c|² is linear in the centre c.
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=1e-6)
    radii = np.linalg.norm(points - solution[:-1], axis=1)
    radius = radii.max()
    spread = np.ptp(points, axis=0).min() > radius / 2
    if rank < design.shape[1] or np.ptp(radii) > ROUND * radius or not spread:
        return None
    return np.round(solution[:-1], 1), round(float(radius), 1)


def _rounded(values: np.ndarray, digits: int) -> list[float]:
    return [round(float(value), digits) + 0.0 for value in values]  # adding 0 turns -0.0 into 0.0
