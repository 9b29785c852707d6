"""What the slices and the 3D view show."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

# A true absorption image has an inclusion only if it departs this far, relatively, from its background.
LEAST_CONTRAST = 0.1


@dataclass(frozen=True, eq=False)
class Scene:
    """An absorption image with the boolean images of its inclusion and tissue, and the optodes, in mm.

    `mua` is None where only the inclusion's shape is known.
    """

    mua: np.ndarray | None
    inclusion: np.ndarray
    tissue: np.ndarray
    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    sources: np.ndarray
    detectors: np.ndarray

    @property
    def limits(self) -> np.ndarray:
        """Where the grid begins and ends, one row an axis."""
        return np.column_stack([self.origin, self.origin + np.multiply(self.tissue.shape, self.spacing)])

    def showing(self, image: np.ndarray) -> "Scene":
        """The same set-up with another image: a shape of 0s and 1s, or an absorption.

        An absorption's inclusion is where it departs from its median by half of its largest departure.
        """
        if np.all((image == 0) | (image == 1)):
            return replace(self, mua=None, inclusion=image == 1)
        background = np.median(image[self.tissue])
        departure = np.abs(image - background) * self.tissue
        least = max(departure.max() / 2, LEAST_CONTRAST * background)
        return replace(self, mua=image, inclusion=departure > least)

    def draw_optodes(self, axes: Axes, shown: list[int]) -> None:
        """Mark the optodes' projections on the `shown` coordinates: the more of them, the smaller."""
        sources, detectors = (np.unique(p[:, shown], axis=0) for p in (self.sources, self.detectors))
        crowd = max(len(sources), len(detectors)) * max(len(self.sources), len(self.detectors))
        size = float(np.clip(20 / crowd**0.25, 2, 5))
        style: dict[str, Any] = {"ls": "", "clip_on": False, "in_layout": False, "mew": size / 6, "zorder": 2.6}
        axes.plot(*detectors.T, "s", color="#2aa7e0", mfc="none", ms=1.5 * size, label="detectors", **style)
        axes.plot(*sources.T, "o", color="#e8491d", ms=0.75 * size, label="sources", **style)


def beside(scene: Scene, truth: Scene | None) -> dict[str, Scene]:
    """The scenes to draw, by caption."""
    return {"": scene} if truth is None else {"Truth": truth, "Reconstruction": scene}
