"""The map from a digitizer's frame to a head's, by the landmarks that both have."""

import re
import warnings
from collections.abc import Iterable, Mapping
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError

_FIDUCIALS = {
    "nz": "nz|nas|nasion",
    "iz": "iz|ini|inion",
    "lpa": "lpa|al|le|left(ear|tragus|preauricular(point)?)",
    "rpa": "rpa|ar|re|right(ear|tragus|preauricular(point)?)",
    "cz": "cz|vertex",
}
_NAMELESS = re.compile(r"(hp|eeg|point)[0-9]+")  # MNE keeps only three names, and numbers the other landmarks
_MOST_NAMELESS = 6  # more are a head's shape or a cap, and no landmarks
_SIZES = 0.45, 2.2  # of the head over the cap: a newborn's head is 0.6 times an adult's
_UNITS = {"m": 1e3, "dm": 1e2, "inches": 25.4, "cm": 10.0, "tenths of a mm": 0.1, "µm": 1e-3}
_DOUBT, _WRONG = 22.0, 32.0  # mm at one landmark. Heads differ in shape, and people in where they find one, by 5 to 15
_THIN = 0.1  # of their length: landmarks that spread less than this across it lie on a line
_STIFF = 20.0  # mm: along a direction in which the landmarks spread less than this, the cap is not stretched
_SUSPECTS = 8  # the worst landmarks, among which two may be swapped


class Map(NamedTuple):
    """x ↦ x @ matrix + shift."""

    matrix: np.ndarray
    shift: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points @ self.matrix + self.shift)


class Match(NamedTuple):
    """The head's names for the common landmarks, and their places in the recording and on the head."""

    names: list[str]
    ours: np.ndarray
    theirs: np.ndarray

    @property
    def scale(self) -> float:
        ours, theirs = (np.linalg.norm(points - points.mean(axis=0)) for points in (self.ours, self.theirs))
        return float(theirs / ours)

    def similarity(self, *, mirrored: bool = False) -> Map:
        """The best turn, shift and change of size (Procrustes)."""
        ours, theirs = self.ours.mean(axis=0), self.theirs.mean(axis=0)
        left, _, right = np.linalg.svd((self.ours - ours).T @ (self.theirs - theirs))
        left[:, -1] *= np.sign(np.linalg.det(left @ right)) * (-1 if mirrored else 1)
        return Map(matrix := self.scale * left @ right, theirs - ours @ matrix)

    def affine(self) -> Map:
        """The similarity, stretched as far as the landmarks tell."""
        similar, middle = self.similarity(), self.ours.mean(axis=0)
        arms = self.ours - middle
        change = np.linalg.solve(arms.T @ arms + _STIFF**2 * np.eye(3), arms.T @ (self.theirs - similar(self.ours)))
        return Map(similar.matrix + change, similar.shift - middle @ change)

    def errors(self, *, mirrored: bool = False) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.similarity(mirrored=mirrored)(self.ours) - self.theirs, axis=1))

    def swapped(self, first: int, second: int) -> "Match":
        ours = self.ours.copy()
        ours[[first, second]] = ours[[second, first]]
        return self._replace(ours=ours)


def canonical(name: str) -> str:
    letters = re.sub(r"[\W_]", "", name.lower())
    return next((key for key, spellings in _FIDUCIALS.items() if re.fullmatch(spellings, letters)), letters)


def matched(ours: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Match:
    """The landmarks of the recording and of the head that agree in name, if they can be those of one head."""
    if flat := [name for name, place in (*ours.items(), *theirs.items()) if len(place) != 3]:
        raise InputError(f"the landmark {flat[0]} has two coordinates, but registration needs three")
    own, names = {canonical(name): place for name, place in ours.items()}, {canonical(name): name for name in theirs}

    def match(found: Mapping[str, np.ndarray]) -> Match:
        common = [key for key in names if key in found and not _NAMELESS.fullmatch(key)]
        places = [[found[key] for key in common], [theirs[names[key]] for key in common]]
        return Match([names[key] for key in common], *np.reshape(places, (2, -1, 3)))

    best = match(own)
    for guesses in _namings(own, names):
        trials = [(match(own | guess), guess) for guess in guesses]
        trial, guess = min(trials, key=lambda each: _worst(each[0]))
        if _worst(trial) < _DOUBT and len(best.names) > 1 and len(trial.names) > 3:
            if {"nz", "iz"} <= set(guess):
                warnings.warn(
                    "the recording names neither its nasion nor its inion. They were told from each other by "
                    "taking its frame to be right-handed.",
                    stacklevel=3,
                )
            best = trial
            break
    if len(best.names) < 3:
        raise InputError(
            f"registration needs three landmarks that the recording and the head both have, such as Nz, LPA and RPA, "
            f"but they share {_listed(best.names)}. The recording has {_listed(ours)}, and the head {_listed(theirs)}. "
            "Give the missing ones as read_recording(path, landmarks=...), from a table or the raw SNIRF file. "
            "A flat layout with no landmarks is imaged on Head.slab(recording)."
        )
    _check(best)
    return best


def _namings(own: Mapping[str, np.ndarray], names: Iterable[str]) -> Iterable[list[dict[str, np.ndarray]]]:
    """The ways to give a few nameless points the names of missing fiducials: first of the most, and then of fewer."""
    nameless = [place for key, place in own.items() if _NAMELESS.fullmatch(key)]
    wanted = [key for key in ("nz", "iz", "cz") if key in names and key not in own]
    for count in range(min(len(nameless), len(wanted)) * (len(nameless) <= _MOST_NAMELESS), 0, -1):
        yield [
            dict(zip(keys, places, strict=True))
            for keys in combinations(wanted, count)
            for places in permutations(nameless, count)
        ]


def _worst(match: Match) -> float:
    return float(match.errors().max()) if np.ptp(match.ours, axis=0).any() else np.inf


def _check(match: Match) -> None:
    names = _listed(match.names)
    for points, owner in ((match.ours, "recording"), (match.theirs, "head")):
        spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        if spreads[1] <= _THIN * spreads[0]:
            raise InputError(f"the {owner}'s landmarks {names} lie on one line or point, which fixes no frame")
    if not _SIZES[0] < (scale := match.scale) < _SIZES[1]:
        sizes = [np.linalg.norm(np.ptp(points, axis=0)) for points in (match.ours, match.theirs)]
        theirs = abs(np.log(sizes[1] / 250)) > abs(np.log(sizes[0] / 250))  # mm across a head's landmarks
        unit = min(_UNITS, key=lambda each: abs(np.log(_UNITS[each] * (scale if theirs else 1 / scale))))
        raise InputError(
            f"the head's landmarks lie {scale:.3g} times as far apart as the recording's, so a unit is wrong. "
            + (f"Are the head's in {unit}?" if theirs else f"Are the recording's in {unit}? Name it as length_unit.")
            + " Both must be in mm."
        )
    errors = match.errors()
    worst, name = errors.max(), match.names[errors.argmax()]
    if worst <= _DOUBT:
        return
    suspects = np.argsort(-errors)[:_SUSPECTS]
    swaps = sorted((_worst(match.swapped(*pair)), pair) for pair in combinations(sorted(suspects), 2))
    cures = [f"{match.names[a]} and {match.names[b]}" for left, (a, b) in swaps if left < min(_DOUBT, worst / 2)]
    if match.errors(mirrored=True).max() < min(_DOUBT, worst / 2):
        raise InputError(
            "the recording's landmarks are a mirror image of the head's: one of the two frames is left-handed"
            + "".join(f", or {cure} are swapped" for cure in cures[:2])
            + ". Left and right would change places. Mend the names, or negate one coordinate of every position."
        )
    found = f"the landmarks disagree with the head's by up to {worst:.0f} mm"
    if cures:
        raise InputError(f"{found}, but fit if {cures[0]} change places: these two are swapped")
    advice = f"{found}, at {name}. Is it misplaced, or are some swapped? Mend it, or leave it out of the head's."
    if worst > _WRONG:
        raise InputError(advice)
    warnings.warn(advice, stacklevel=4)


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    return (", ".join(names[:8]) or "none") + ", …" * (len(names) > 8)
