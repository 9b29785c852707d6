"""A first guess at the tissue's shape and a grid for it, from where the optodes are."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastdot.problem import Probe

USUAL_MHZ = 100.0
USUAL_TISSUE = {"mua": 0.01, "musp": 1.0, "n": 1.37}
MARGIN, DEPTH = 20.0, 30.0  # the least mm of tissue beyond the outermost optode, and under a reflection probe
# The same as shares of the longest pair, whose light then loses under 2% through the box's other faces.
MARGIN_SHARE, DEPTH_SHARE = 0.6, 0.8
LONGEST = 60.0  # mm: a longer pair in reflection has no light to speak of
FLAT = 1.5  # mm by which the sources may lie under the detectors, since files often put them 1/μs′ deep
SCATTER = 4.0  # mm by which digitized optodes may lie above the skin, and still be moved onto it
LEVEL = 1e4  # mm: a ball of this radius stands for a plane that is tilted
ROUND = 0.04  # of the radius, by which optodes on a round surface may differ
SPACINGS = (0.25, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)
MOST_VOXELS = {2: 12_000, 3: 100_000}  # by the number of axes: a first run should take seconds


class Room(NamedTuple):
    """The mm of tissue that the light needs beside the optodes, and under them."""

    margin: float
    depth: float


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


def guess_tissue(probe: Probe, pairs: np.ndarray | None = None, *, layout: bool = False) -> Guess:
    """A round body, a slab or a curved patch with the optodes on its surface, or failing that the box round them.

    It holds the light of the `pairs` that are measured. With `layout`, positions in 2D are a map of the skin, as
    SNIRF's are, and not a cross-section.
    """
    points = np.unique(np.concatenate([probe.sources, probe.detectors]), axis=0)
    longest = min(probe.distances[... if pairs is None else pairs].max(), LONGEST)
    room = Room(max(MARGIN, np.ceil(MARGIN_SHARE * longest)), max(DEPTH, np.ceil(DEPTH_SHARE * longest)))
    if layout and points.shape[1] == 2 and not _round_body(points):
        slab = _slab(np.insert(points, 2, 0.0, axis=1), 2, 0.0, None, room)
        return replace(slab, description=f"{slab.description}, with the file's flat layout at z = 0", z=0.0)
    if guess := _round_body(points) or _box(probe, points, room) or _patch(points, room):
        return guess
    low, high = points.min(axis=0), points.max(axis=0)
    return Guess(
        "the box round the optodes, which lie on no simple surface: give a region", low, high, list(range(len(low)))
    )


def _box(probe: Probe, points: np.ndarray, room: Room) -> Guess | None:
    """A slab with the optodes on one face or on two. A face passes through the deepest, so that none is buried."""
    low, high = points.min(axis=0), points.max(axis=0)
    thin = [axis for limit in (FLAT, SCATTER) for axis in np.flatnonzero(high - low <= limit)[::-1].tolist()]
    for axis in thin[:1]:
        sunk = high[axis] - low[axis] <= FLAT and probe.detectors[:, axis].max() == low[axis]
        return _slab(points, axis, low[axis] if sunk else high[axis], None, room)
    on_faces = (np.minimum(points - low, high - points).max(axis=0) <= SCATTER) & (high - low > 3 * SCATTER)
    if not on_faces.any():
        return None
    # Of the axes that qualify, light crosses the one that parts the sources from the detectors.
    parted = np.abs(probe.sources.mean(axis=0) - probe.detectors.mean(axis=0))
    axis = int(np.argmax(np.where(on_faces, parted, -1)))
    along, middle = points[:, axis], (low[axis] + high[axis]) / 2
    faces = [along[along < middle], along[along > middle]]
    if parted[axis] < (high[axis] - low[axis]) / 2 and _patch(points, room) and max(map(np.ptp, faces)) > FLAT:
        return None  # two rows of one pad
    sunk = all(len(set(face)) <= 2 and np.ptp(face) <= FLAT for face in faces)
    return _slab(points, axis, *((low[axis], high[axis]) if sunk else (faces[0].max(), faces[1].min())), room)


def _slab(points: np.ndarray, axis: int, face: float, other: float | None, room: Room) -> Guess:
    """Tissue between two faces, or on the positive side of the only one."""
    low, high = np.floor(points.min(axis=0)) - room.margin, np.ceil(points.max(axis=0)) + room.margin
    low[axis], high[axis] = face, face + room.depth if other is None else other
    if other is not None:
        return Guess(f"a slab between the optodes' two faces across {'xyz'[axis]}", low, high, [axis])
    return Guess(f"a slab {room.depth:g} mm deep in {'xyz'[axis]} under a reflection probe", low, high, [axis])


def _patch(points: np.ndarray, room: Room) -> Guess | None:
    """The part of a ball that lies under optodes on a surface that is tilted, or curved as a head is."""
    middle = points.mean(axis=0)
    normal = np.linalg.svd(points - middle, full_matrices=len(points) < 3)[2][-1]
    centre = middle + LEVEL * normal * np.sign(normal[np.argmax(abs(normal))])
    if len(points) > points.shape[1] + 1 and (fitted := _centre(points)) is not None:
        rough, smooth = (np.std(np.linalg.norm(points - each, axis=1)) for each in (centre, fitted))
        # Scatter alone also gives a curvature, which explains little of it.
        centre = fitted if smooth < rough / 2 and np.linalg.norm(fitted - middle) < LEVEL else centre
    centre = np.round(centre, 2)
    radii = np.linalg.norm(points - centre, axis=1)
    if np.ptp(radii) > SCATTER - 0.1 or radii.min() < room.depth / 2:
        return None
    radius, outward = round(float(radii.min()), 2), (points - centre) / radii[:, None]
    beside = room.margin * np.sqrt(np.maximum(1 - outward**2, 0))  # how far a disc along the surface reaches
    ends = np.concatenate([points + way * beside - depth * outward for way in (-1, 1) for depth in (-1, room.depth)])
    low, high = np.maximum(ends.min(axis=0), centre - radius - 1), np.minimum(ends.max(axis=0), centre + radius + 1)
    region = {"shape": "ball" if len(centre) == 3 else "disc", "centre": _rounded(centre, 2), "radius": radius}
    surface = "a tilted plane" if radius > 0.9 * LEVEL else f"a surface of radius {radius:.0f} mm"
    return Guess(f"what lies within {room.depth:g} mm under {surface} through the optodes", low, high, region=region)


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
    if (centre := _centre(points)) is None:
        return None
    radii = np.linalg.norm(points - centre, axis=1)
    if np.ptp(radii) > ROUND * radii.max() or np.ptp(points, axis=0).min() <= radii.max() / 2:
        return None
    return np.round(centre, 1), round(float(radii.max() if np.ptp(radii) <= FLAT else radii.min()), 1)


def _centre(points: np.ndarray) -> np.ndarray | None:
    """|p|² = 2 c·p + r² − |c|² is linear in the centre c."""
    middle = points.mean(axis=0)
    design = np.column_stack([2 * (points - middle), np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, ((points - middle) ** 2).sum(axis=1), rcond=1e-6)
    return middle + solution[:-1] if rank == design.shape[1] else None


def _rounded(values: np.ndarray, digits: int) -> list[float]:
    return [round(float(value), digits) + 0.0 for value in values]  # adding 0 turns -0.0 into 0.0
