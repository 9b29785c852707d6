"""Putting a recording's optodes on a head."""

import warnings
from collections.abc import Mapping

import numpy as np

from fastdot.errors import InputError
from fastdot.imaging.heads import in_use
from fastdot.imaging.landmarks import Map, Match, canonical, matched
from fastdot.imaging.skin import Skin
from fastdot.io.recordings import Landmarks, read_landmarks
from fastdot.problem import Medium, Recording
from fastdot.problem.checks import instance
from fastdot.problem.recording import Registration, frozen

_FAR, _LOST = 20.0, 35.0  # mm from the skin. Holders, hair and the shape of a head account for up to 15
_PLANAR = 0.2  # of their length: landmarks that spread less than this across their plane lie in it
_OFF, _TALLER = 4.0, 0.08  # the usual mm between a cap and a head, and how much heads of one girth differ in height
_SMALLEST = 15.0  # mm across: a smaller cap sees no brain, and is one in cm
_UNDER = 15.0  # mm under the plane of the ears and the nasion, where no cap has its middle


def register(recording: Recording, medium: Medium, landmarks: Landmarks | None = None) -> Recording:
    """The recording with its optodes on the medium's surface, by the landmarks that both have.

    `landmarks` are the medium's: a dict, or the path of a table. Without any, the optodes must be in the medium's
    frame already, and a flat layout lies on a face in z. The result's `registration` tells how well it went.
    """
    instance(recording, "recording", Recording)
    instance(medium, "medium", Medium)
    theirs, used = {} if landmarks is None else read_landmarks(landmarks), in_use(recording)
    match = matched(recording.landmarks, theirs) if theirs else None
    if match and {recording.sources.shape[1], medium.grid.ndim} != {3}:
        raise InputError("landmarks register optodes that have three coordinates on a grid that has three axes")
    points, skin, own = lifted(recording, medium), Skin(medium), recording.landmarks
    if match:
        _check_head(match, skin)
        _check_side(match, points[used], skin, theirs)
        mapped = _raised(match, points[used], skin)
        points, own = mapped(points), {name: frozen(mapped(place)) for name, place in own.items()}
    advice = (
        "Are the optodes in the frame and the unit of the landmarks?"
        if match
        else "Give the medium's landmarks, or positions in its frame. A flat layout needs Head.slab(recording)."
    )
    check_near(recording, np.where(used, skin.distances(points), 0), _LOST, advice)
    if (span := np.linalg.norm(np.ptp(points[used], axis=0))) < _SMALLEST:
        raise InputError(f"on the medium, all the optodes lie within {span:.2g} mm of each other. {advice}")
    placed = points.copy()
    placed[used] = skin.onto(points[used])
    moved = np.where(used, np.linalg.norm(placed - points, axis=1), np.nan)
    if (far := moved > _FAR).any():
        warnings.warn(f"{far.sum()} optodes lay up to {moved[far].max():.0f} mm from the skin. {advice}", stacklevel=2)
    errors = dict(zip(match.names, match.errors().tolist(), strict=True)) if match else {}
    sources, detectors = np.split(frozen(placed), [len(recording.sources)])
    report = Registration(match.scale if match else 1.0, errors, moved.tolist())
    return recording.with_(sources=sources, detectors=detectors, landmarks=own, registration=report)


def lifted(recording: Recording, medium: Medium) -> np.ndarray:
    """The sources and then the detectors, with a flat layout laid on the grid's face at z = 0, or else its first."""
    points, grid = np.concatenate([recording.sources, recording.detectors]), medium.grid
    if points.shape[1] > grid.ndim:
        raise InputError("the optodes have three coordinates, but the medium's grid has two axes")
    if points.shape[1] == grid.ndim:
        return points
    return np.insert(points, 2, 0 if np.isclose(grid.origin[2], -grid.sides[2]) else grid.origin[2], axis=1)


def check_near(recording: Recording, distances: np.ndarray, most: float, advice: str) -> None:
    """Refuse optodes that are farther than this from the skin."""
    if (off := distances > most).any():
        worst, sources = int(distances.argmax()), len(recording.sources)
        name = f"source {worst}" if worst < sources else f"detector {worst - sources}"
        raise InputError(
            f"{off.sum()} of {in_use(recording).sum()} optodes are not on the medium's surface: "
            f"{name} is {distances[worst]:.0f} mm from it. {advice}"
        )


def _raised(match: Match, points: np.ndarray, skin: Skin) -> Map:
    """The landmarks' map. If they lie in a plane they do not tell the head's height, and the optodes do."""
    mapped, middle = match.affine(), match.theirs.mean(axis=0)
    _, spreads, axes = np.linalg.svd(match.theirs - middle, full_matrices=False)
    if spreads[2] > _PLANAR * spreads[0]:
        return mapped

    def stretched(more: float) -> Map:
        change = more * np.outer(axes[2], axes[2])
        return Map(mapped.matrix + mapped.matrix @ change, mapped.shift + (mapped.shift - middle) @ change)

    def cost(more: float) -> float:
        beyond = np.maximum(skin.distances(stretched(more)(points)) - max(skin.medium.grid.spacing), 0)
        return float(np.mean(beyond**2) / _OFF**2 + (more / _TALLER) ** 2)

    return stretched(min(_TALLER * np.linspace(-3, 3, 61), key=cost))


def _check_head(match: Match, skin: Skin) -> None:
    """An image may end above the ears, so only the middle one counts."""
    if (distance := np.median(skin.distances(match.theirs))) > _FAR:
        raise InputError(
            f"the head's landmarks lie about {distance:.0f} mm from the medium's surface. They must be in mm, and in "
            "the frame of its grid, and not in voxels."
        )


def _check_side(match: Match, points: np.ndarray, skin: Skin, theirs: Mapping[str, np.ndarray]) -> None:
    """Landmarks in one plane fit their own mirror image. Only the optodes tell, by landing under the head."""
    placed, mirrored = (match.similarity(mirrored=flag)(points) for flag in (False, True))
    if match.errors(mirrored=True).max() > match.errors().max() + _FAR:
        return
    named = {canonical(name): place for name, place in theirs.items()}
    distance, otherwise = (np.mean(skin.distances(each)) for each in (placed, mirrored))
    wrong = distance > max(_FAR, 2 * otherwise)
    if {"nz", "lpa", "rpa"} <= set(named):
        base = np.mean([named[key] for key in ("nz", "lpa", "rpa")], axis=0)
        up = np.cross(named["rpa"] - named["lpa"], named["nz"] - base)
        if "cz" in named:  # the head's own frame may be left-handed
            up *= np.sign(up @ (named["cz"] - base))
        wrong |= (placed.mean(axis=0) - base) @ up < -_UNDER * np.linalg.norm(up)
    if wrong:
        raise InputError(
            f"by {', '.join(match.names[:8])} the optodes land under the head, and their mirror image lands on it: "
            "one of the two frames is left-handed, or two landmarks such as LPA and RPA are swapped. Mend the names, "
            "or negate one coordinate of every position."
        )
    if otherwise < max(_FAR / 2, 2 * distance) and not {"nz", "lpa", "rpa"} <= set(map(canonical, match.names)):
        warnings.warn(
            f"{', '.join(match.names[:8])} lie in one plane, and the optodes' mirror image in it lands on the head as "
            "well. Their side is right only if both frames are right-handed and no names are swapped. Nz, LPA and RPA "
            "together would settle it.",
            stacklevel=3,
        )
