"""The shape of a mesh: its triangles or tetrahedra, its surface, and the grid that fits it."""

import itertools
from functools import cached_property

import numpy as np

from fastdot.errors import InputError
from fastdot.kernels import mesh as kernels
from fastdot.problem.grid import Grid

FLATNESS = 1e-6  # of the mesh's size: coordinates may have passed through single precision
_FLAT_SHARE = 0.1  # of a side of the bounding box; less is a facet of a curved surface that touches it


class Simplices:
    """Nodes in mm, and elements of node indices from 0. `faces` are the surface's, of the elements `owners`."""

    def __init__(self, nodes: np.ndarray, elements: np.ndarray) -> None:
        self.nodes, self.elements, self.ndim = np.ascontiguousarray(nodes), elements, nodes.shape[1]
        self.volumes = kernels.volumes(self.padded(self.nodes), np.array(elements, order="C"))
        self.owners, self.faces = _surface(elements, len(nodes))
        # Parts that were meshed apart may each have their own nodes where they touch.
        outer = np.flatnonzero(np.bincount(self.faces.ravel(), minlength=len(nodes)))
        _, first, places = np.unique(nodes[outer], axis=0, return_index=True, return_inverse=True)
        if len(first) < len(outer):
            same = np.arange(len(nodes))
            same[outer] = outer[first[places.ravel()]]
            self.owners, self.faces = _surface(same[elements], len(nodes))
        self.corners = self.nodes[self.faces]
        used = self.nodes[outer] if len(outer) else self.nodes
        self.bounds = np.array([used.min(axis=0), used.max(axis=0)])
        self.sides = np.ptp(self.bounds, axis=0)
        if not len(self.faces) or self.volumes.sum() <= FLATNESS * self.sides.max() ** self.ndim:
            raise InputError("the mesh has no volume: its elements are all flat, or all fold onto each other")

    def padded(self, points: np.ndarray) -> np.ndarray:
        """With three coordinates, as the kernels take them. A plane is that of the centres of one layer of voxels."""
        return np.column_stack([points, np.full((len(points), 3 - self.ndim), 0.5)])

    @property
    def element_size(self) -> float:
        """The edge of a cube that holds six elements of mean volume, or of a square that holds two."""
        return float((self.volumes.mean() * (6 if self.ndim == 3 else 2)) ** (1 / self.ndim))

    @property
    def is_box(self) -> bool:
        return bool(self._on_flat_sides.any(axis=(1, 2)).all())

    def nearest_faces(self, points: np.ndarray) -> np.ndarray:
        """For each point, the face of the surface whose centre is nearest."""
        centres = self.corners.mean(axis=1)
        return np.array([np.argmin(np.einsum("ij,ij->i", gap := centres - point, gap)) for point in points], int)

    def grid(self, spacing: float | np.ndarray) -> Grid:
        """A grid of about this spacing. It ends on the mesh's flat sides, and a voxel beyond its curved ones."""
        flat = self._on_flat_sides.any(axis=0)
        low, high = self.bounds + spacing * np.array([[-1], [1]]) * ~flat
        shape = np.maximum(np.round((high - low) / spacing), 2)
        return Grid(shape, (high - low) / shape, low)

    def on_planes(self, bounds: np.ndarray) -> np.ndarray:
        """Whether a face of the surface lies on a side of this box, indexed [face, low or high, axis]."""
        return np.asarray((abs(self.corners[:, :, None] - bounds) <= FLATNESS * self.sides.max()).all(axis=1))

    @cached_property
    def _on_flat_sides(self) -> np.ndarray:
        on_side, edges = self.on_planes(self.bounds), self.corners[:, 1:] - self.corners[:, :1]
        areas = np.linalg.norm(np.cross(*edges.swapaxes(0, 1)) / 2 if self.ndim == 3 else edges[:, 0], axis=1)
        return on_side & (np.einsum("f,fea->ea", areas, on_side) > _FLAT_SHARE * self.sides.prod() / self.sides)


def _surface(elements: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The element and the nodes of each face that no other element has."""
    ascending, width = np.sort(elements, axis=1), elements.shape[1]
    whole = np.flatnonzero((ascending[:, 1:] > ascending[:, :-1]).all(axis=1))  # the others have collapsed
    owners, opposite = np.nonzero(kernels.unshared_faces(ascending[whole], count))
    face_corners = np.array(list(itertools.combinations(range(width), width - 1)))[::-1]
    return whole[owners], ascending[whole[owners, None], face_corners[opposite]]
