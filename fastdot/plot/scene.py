"""What the slices and the 3D view show."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

# A true image has an inclusion only if it departs this far, relatively, from its background.
LEAST_CONTRAST = 0.1
SEEN = 35.0  # mm round the optodes: a probe that covers a small part of the grid is shown with this much
SURROUNDINGS = 3  # voxels round a piece, with which it is compared
FACE = 0.15  # of the tissue's depth: optodes that all lie within this of one face measure in reflection
FADINGS = 3.0  # a detour this long leaves a twentieth of a pair's light, and what lies beyond it is unseen
MOST_PAIRS = 500


@dataclass(frozen=True, eq=False)
class Scene:
    """Images of μa and μs′ with the boolean images of their inclusion and tissue, and the optodes, in mm.

    `mua` is None where only the inclusion's shape is known, and `musp` where it is not to be drawn.
    `probability` is each voxel's chance to lie in a piece. `sought` is false for a plain voxel image.
    With `labels`, a piece is compared with each tissue by itself. `pairs` marks the [detector, source] that were
    fitted, and light fades by e within the length `fading`.
    """

    mua: np.ndarray | None
    inclusion: np.ndarray
    tissue: np.ndarray
    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    sources: np.ndarray
    detectors: np.ndarray
    musp: np.ndarray | None = None
    probability: np.ndarray | None = None
    sought: bool = True
    labels: np.ndarray | None = None
    pairs: np.ndarray | None = None
    fading: float = np.inf

    @property
    def limits(self) -> np.ndarray:
        """Where the grid begins and ends, one row an axis."""
        return np.column_stack([self.origin, self.origin + np.multiply(self.tissue.shape, self.spacing)])

    @property
    def window(self) -> np.ndarray:
        """The same for the part that slices show."""
        optodes, limits = np.vstack([self.sources, self.detectors]), self.limits
        if not optodes.size:
            return limits
        near = np.column_stack([optodes.min(axis=0) - SEEN, optodes.max(axis=0) + SEEN]).clip(
            limits[:, :1], limits[:, 1:]
        )
        return near if 0 < np.prod(np.ptp(near, axis=1) / np.ptp(limits, axis=1)) < 1 / 4 else limits

    @cached_property
    def face(self) -> tuple[int, int] | None:
        """In reflection, the axis of depth, and the end of it (0 or 1) at which the optodes lie."""
        optodes, ndim = np.vstack([self.sources, self.detectors]), self.tissue.ndim
        for axis in reversed(range(ndim if len(optodes) else 0)):
            filled = np.flatnonzero(self.tissue.any(axis=tuple(set(range(ndim)) - {axis})))
            ends = self.origin[axis] + (filled[[0, -1]] + [0, 1]) * self.spacing[axis]
            for end in (0, 1):
                if abs(optodes[:, axis] - ends[end]).max() < FACE * np.ptp(ends):
                    return axis, end
        return None

    def detours(self, cut: tuple) -> np.ndarray | None:
        """In reflection: for each voxel of a slice, the least detour through it of any pair's light, in fadings."""
        if self.face is None or self.pairs is None or not self.pairs.any():
            return None
        lines = [self.origin[k] + (np.arange(n) + 0.5) * self.spacing[k] for k, n in enumerate(self.tissue.shape)]
        points = np.stack([along[cut] for along in np.meshgrid(*lines, indexing="ij", copy=False)], axis=-1)
        pairs, least = np.argwhere(self.pairs), np.full(points.shape[:-1], np.inf)
        for detector, source in np.random.default_rng(0).permutation(pairs)[:MOST_PAIRS]:
            ends = self.detectors[detector], self.sources[source]
            path = sum(np.linalg.norm(points - end, axis=-1) for end in ends)
            least = np.minimum(least, path - np.linalg.norm(ends[0] - ends[1]))
        return least / self.fading

    @property
    def remark(self) -> str:
        return "No inclusion" if self.sought and not self.inclusion.any() else ""

    @cached_property
    def lighter(self) -> np.ndarray:
        """The part of the inclusion in which light fades more slowly than round it: μa·μs′ is smaller."""
        lighter = np.zeros_like(self.inclusion)
        if self.mua is None:
            return lighter
        labels, _ = ndimage.label(self.inclusion, np.ones((3,) * lighter.ndim))
        for label, box in enumerate(ndimage.find_objects(labels), start=1):
            near = tuple(slice(max(span.start - SURROUNDINGS, 0), span.stop + SURROUNDINGS) for span in box)
            fading = self.mua[near] * (1 if self.musp is None else self.musp[near])
            kinds = np.zeros(fading.shape) if self.labels is None else self.labels[near]
            for kind in np.unique(kinds[labels[near] == label]):
                if (around := self.tissue[near] & ~self.inclusion[near] & (kinds == kind)).any():
                    nearest = ndimage.distance_transform_edt(~around, return_distances=False, return_indices=True)
                    plain = np.minimum(fading[*nearest], np.median(fading[around]))  # the background may have layers
                    lighter[near] |= (labels[near] == label) & (kinds == kind) & (fading < plain)
        return lighter

    def showing(self, image: np.ndarray, musp: np.ndarray | None = None, outline: np.ndarray | None = None) -> "Scene":
        """The same set-up with another image: a shape of 0s and 1s, or an absorption with or without its `musp`."""
        if np.all((image == 0) | (image == 1)):
            return replace(self, mua=None, musp=None, probability=None, sought=True, pairs=None, inclusion=image == 1)
        if outline is None:
            outline = _standing_out(image, self.tissue) | (musp is not None and _standing_out(musp, self.tissue))
        return replace(self, mua=image, musp=musp, probability=None, sought=True, pairs=None, inclusion=outline)

    def draw_optodes(self, axes: Axes, shown: list[int]) -> None:
        """Mark the optodes' projections on the `shown` coordinates: the more of them, the smaller."""
        sources, detectors = (np.unique(p[:, shown], axis=0) for p in (self.sources, self.detectors))
        crowd = max(len(sources), len(detectors)) * max(len(self.sources), len(self.detectors)) or 1
        size = float(np.clip(20 / crowd**0.25, 2, 5))
        style: dict[str, Any] = {"ls": "", "clip_on": False, "in_layout": False, "mew": size / 6, "zorder": 2.6}
        axes.plot(*detectors.T, "s", color="#2aa7e0", mfc="none", ms=1.5 * size, label="detectors", **style)
        axes.plot(*sources.T, "o", color="#e8491d", ms=0.75 * size, label="sources", **style)


def _standing_out(image: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Where an image is more than halfway from its median to its highest value, or to its lowest."""
    low, middle, high = np.percentile(image[tissue], [0, 50, 100])
    above, below = (max(departure / 2, LEAST_CONTRAST * middle) for departure in (high - middle, middle - low))
    return np.asarray(tissue & ((image > middle + above) | (image < middle - below)))


def beside(scene: Scene, truth: Scene | None) -> dict[str, Scene]:
    """The scenes to draw, by caption."""
    return {"": scene} if truth is None else {"Truth": truth, "Reconstruction": scene}
