"""The surface of a curved region, as a signed distance and its normals."""

import numpy as np

from fastdot.forward.outline import signed_distance
from fastdot.problem import Medium
from fastdot.problem.region import is_distance, slopes

_LEVEL = 1e-3  # a distance with less slope than this has levelled off, and points nowhere


class Traced(Medium):
    """Its region is a distance that was estimated from a larger mask, and is no more exact than that."""


class Surface:
    """The signed distance in mm to the region's own surface. The grid's faces are no part of it.

    It is the region itself if that is `given` as a distance, and else an estimate from the voxels inside.
    """

    def __init__(self, medium: Medium) -> None:
        assert medium.region is not None
        self.grid = grid = medium.grid
        traced = isinstance(medium, Traced)
        self.given = not traced and is_distance(grid, medium.region)
        self.distance = medium.region if self.given or traced else signed_distance(medium.inside, grid.spacing)

    @classmethod
    def of(cls, medium: Medium) -> "Surface | None":
        """None if the tissue fills the grid."""
        return None if medium.region is None or medium.inside.all() else cls(medium)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The depth under the surface and the outward normal at each point."""
        voxels, shares, beyond = self.grid.corners(points)
        distinct, places = np.unique(voxels, return_inverse=True)
        gradients = slopes(self.grid, self.distance, distinct)[places.reshape(voxels.shape)]
        normals = unit(np.einsum("pc,pca->pa", shares, gradients))
        return -np.sum(shares * self.distance.take(voxels), axis=1) - np.sum(normals * beyond, axis=1), normals


def unit(gradients: np.ndarray) -> np.ndarray:
    """The normals that belong to rows of gradients, or 0 where there is none."""
    lengths = np.linalg.norm(gradients, axis=-1, keepdims=True)
    return gradients / np.where(lengths > _LEVEL, lengths, np.inf)
