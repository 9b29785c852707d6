"""Heads with usual optical values at any wavelength: from an image of labels, or built from layers."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.io.dispatch import read_image
from fastdot.io.limits import check_size
from fastdot.io.oblique import covering, placed
from fastdot.io.recordings import Landmarks, read_landmarks
from fastdot.problem import Grid, Medium, Recording
from fastdot.problem.checks import instance, number, numbers
from fastdot.spectra import absorption
from fastdot.storage import PathLike


class Tissue(NamedTuple):
    """Haemoglobin in µM, the share of water, and μs′ at 800 nm with the power by which it falls."""

    hbo: float
    hbr: float
    water: float
    musp: float
    power: float


# Round values for an adult. CSF is nearly clear, where diffusion fails: it has the μs′ that diffusion codes give it.
TISSUES = {
    "scalp": Tissue(55, 25, 0.5, 0.75, 1.2),
    "skull": Tissue(45, 20, 0.3, 0.9, 0.8),
    "csf": Tissue(2, 1, 1.0, 0.3, 0.0),
    "grey": Tissue(60, 28, 0.8, 0.8, 1.3),
    "white": Tissue(50, 25, 0.7, 1.2, 1.0),
}
_SPELLINGS = {"skin": "scalp", "bone": "skull", "gray": "grey", "gm": "grey", "brain": "grey", "wm": "white"}
_BOTTOMS = 6.0, 12.0, 14.0, 18.0  # mm under the skin, of the first four tissues
_SEMI_AXES = 78.0, 98.0, 95.0  # mm: a head of 55 cm round
_AROUND, _DEPTH = 30.0, 50.0  # mm of a slab beyond its optodes, and under them
_FLAT = 1.0  # mm by which the optodes of a flat layout may differ in z


@dataclass(frozen=True, eq=False)
class Head:
    """An image of `labels` with 0 for air, the name of each label's tissue, and landmarks in mm.

    The tissues are "scalp", "skull", "csf", "grey" and "white". `region` is a signed distance from the skin, or None.
    """

    grid: Grid
    labels: np.ndarray
    tissues: Mapping[int, str]
    landmarks: Mapping[str, np.ndarray] = field(default_factory=dict)
    region: np.ndarray | None = None

    @classmethod
    def read(
        cls,
        path: PathLike,
        tissues: Sequence[str] | Mapping[int, str],
        landmarks: Landmarks | None = None,
        *,
        spacing: float = 2.0,
    ) -> "Head":
        """From a NIfTI image of labels, resampled to `spacing`. `tissues` names the labels 1, 2, … in turn."""
        if isinstance(tissues, str) or not isinstance(tissues, Iterable):
            raise InputError(f'tissues must be a list of names, such as ["scalp", "csf", "grey"], not {tissues!r}')
        listed = tissues.items() if isinstance(tissues, Mapping) else enumerate(tissues, 1)
        names = {label: tissue_name(name) for label, name in listed}
        image, stored = read_image(path)
        if stored is None or stored.ndim != 3:
            raise InputError(f"{path} is no NIfTI image with three axes, so it does not place a head in mm")
        if (last := round(float(image.max()))) != len(names) and not isinstance(tissues, Mapping):
            raise InputError(
                f"tissues has {len(names)} names, but the labels of {path} run to {last}: name each in turn"
            )
        grid = covering(stored, spacing)
        check_size("the grid", "one image", grid.shape, 8)
        given = Medium.from_labels(grid, placed(image, stored, grid), dict.fromkeys(names, (0, 1)))
        if (cleaned := given.cleaned()) is not given:
            count = np.count_nonzero(cleaned.inside != given.inside)
            warnings.warn(f"{path}: {count:,} voxels of enclosed air or of stray specks are mended", stacklevel=2)
        found = cleaned.labels
        assert found is not None
        return cls(grid, found, names, {} if landmarks is None else read_landmarks(landmarks))

    @classmethod
    def ellipsoid(cls, spacing: float = 2.0) -> "Head":
        """An adult's head as five layers. It is centred on 0, with x to the right, y to the nose and z up."""
        semi, step = np.array(_SEMI_AXES), number(spacing, "spacing")
        grid = _box(-np.array([*semi[:2] + 2 * step, 70]), semi + 2 * step, step)
        scaled = [axis / length for axis, length in zip(grid.centres(), semi, strict=True)]
        radius = np.sqrt(sum(each**2 for each in scaled))
        slope = np.sqrt(sum((each / length) ** 2 for each, length in zip(scaled, semi, strict=True)))
        distance = (radius - 1) * np.maximum(radius, 1e-9) / np.maximum(slope, 1e-11)
        rays = {"Nz": (0, 1, -0.27), "Iz": (0, -1, -0.27), "LPA": (-1, 0, -0.4), "RPA": (1, 0, -0.4), "Cz": (0, 0, 1)}
        landmarks = {name: semi * ray / np.linalg.norm(ray) for name, ray in rays.items()}
        return cls(grid, _layers(-distance), dict(enumerate(TISSUES, 1)), landmarks, distance)

    @classmethod
    def slab(cls, recording: Recording, spacing: float = 2.0) -> "Head":
        """The same layers, flat, under a flat layout of optodes. Depth runs along z."""
        instance(recording, "recording", Recording)
        if (height := flat_height(recording)) is None:
            raise InputError(
                "a slab needs a flat layout, but these optodes differ in z. With landmarks, put them on "
                "Head.ellipsoid() or on an atlas."
            )
        flat = used_optodes(recording)[:, :2]
        low, high = np.floor(flat.min(axis=0) - _AROUND), flat.max(axis=0) + _AROUND
        grid = _box(np.r_[low, height], np.r_[high, height + _DEPTH], number(spacing, "spacing"))
        labels = np.broadcast_to(_layers(grid.centres()[2] - height), grid.shape)
        return cls(grid, labels, dict(enumerate(TISSUES, 1)))

    @property
    def cortex(self) -> np.ndarray:
        """The boolean image of the grey matter."""
        return np.isin(self.labels, [label for label, name in self.tissues.items() if tissue_name(name) == "grey"])

    def medium(self, wavelength_nm: float = 800) -> Medium:
        """With each tissue's usual values."""
        nm, values = number(wavelength_nm, "wavelength_nm"), {}
        for label, name in self.tissues.items():
            hbo, hbr, water, musp, power = TISSUES[tissue_name(name)]
            values[label] = absorption(nm, hbo=hbo, hbr=hbr, water=water), musp * (800 / nm) ** power
        plain = Medium.from_labels(self.grid, self.labels, values)
        if self.region is None:
            return plain
        return Medium(self.grid, plain.mua, plain.musp, region=self.region, labels=plain.labels)

    def media(self, wavelengths_nm: Iterable[float]) -> dict[float, Medium]:
        """What `reconstruct` takes."""
        return {nm: self.medium(nm) for nm in np.ravel(numbers(wavelengths_nm, "wavelengths_nm")).tolist()}


def tissue_name(name: str) -> str:
    """One of `TISSUES`, from any usual spelling. Of "scalp and skull", the first word counts."""
    word = re.split(r"[\W_]+", str(name).strip().lower())[0]
    if (known := _SPELLINGS.get(word, word)) not in TISSUES:
        raise InputError(f"there are no usual values for the tissue {name!r}, but only for {', '.join(TISSUES)}")
    return known


def used_optodes(recording: Recording) -> np.ndarray:
    """The positions of the sources, and then of the detectors, that have a channel."""
    return np.concatenate([recording.sources, recording.detectors])[in_use(recording)]


def in_use(recording: Recording) -> np.ndarray:
    return np.r_[recording.pairs.any(axis=0), recording.pairs.any(axis=1)]


def flat_height(recording: Recording) -> float | None:
    """The z of a flat layout, or None if it is not one."""
    heights = used_optodes(recording)[:, 2:]
    if not heights.size:
        return 0.0
    return float(heights.min()) if np.ptp(heights) <= _FLAT else None


def _box(low: np.ndarray, high: np.ndarray, step: float) -> Grid:
    grid = covering(Grid((1, 1, 1), high - low, low), step)
    check_size("the grid", "one image", grid.shape, 8)
    return grid


def _layers(depth: np.ndarray) -> np.ndarray:
    return np.asarray((depth > 0) * (1 + np.digitize(depth, _BOTTOMS)), np.int32)
