"""A body's outer surface, and the part of the body that lies around some optodes."""

import numpy as np

from fastdot.forward import optodes
from fastdot.forward.accuracy.resampling import Box
from fastdot.forward.operator import Operator
from fastdot.forward.surface import unit
from fastdot.problem import Grid, Medium
from fastdot.problem.medium import FACES
from fastdot.problem.region import beside

_PATCH = 8.0  # mm of skin whose mean plane gives the direction in which an optode moves: wider than any stair
_ROOM = 12.0  # mm of tissue that tell the surface at a point


class Skin:
    """The voxels of tissue that touch the air around the body, or a face of the grid. Cavities are no part of it."""

    def __init__(self, medium: Medium) -> None:
        from scipy.spatial import KDTree

        self.medium, grid = medium, medium.grid
        around, own = air_around(medium), (slice(1, -1),) * grid.ndim
        self.points = grid.positions(np.flatnonzero(beside(around)[own] & ~around[own]))
        self._tree = KDTree(self.points, balanced_tree=False)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Of each point from the surface, to about a voxel."""
        return np.asarray(self._tree.query(points)[0])

    def onto(self, points: np.ndarray) -> np.ndarray:
        """The points, moved in or out to the surface. The nearest voxel alone would scatter them sideways."""
        grid, nearest = self.medium.grid, self.points[self._tree.query(points)[1]]
        operator = Operator(cropped(self.medium, box_around(grid, nearest, _ROOM + _PATCH + 4 * max(grid.spacing))))
        for _ in range(3):
            patches = self._tree.query_ball_point(nearest, max(_PATCH, 2 * max(grid.spacing)))
            starts = np.cumsum([0, *map(len, patches[:-1])])
            normals = unit(np.add.reduceat(optodes.depths(operator, self.points[np.concatenate(patches)])[1], starts))
            moved = points - np.sum((points - nearest) * normals, axis=1, keepdims=True) * normals
            nearest = self.points[self._tree.query(moved)[1]]
        for _ in range(3):
            depth, normals = optodes.depths(operator, moved)
            moved = moved + depth[:, None] * normals
        return np.asarray(moved)


def air_around(medium: Medium) -> np.ndarray:
    """The boolean image of the air outside the body, on a grid that has one more voxel at each face."""
    from scipy import ndimage

    air = ndimage.label(np.pad(~medium.inside, 1, constant_values=True))[0]
    return np.asarray(air == air.flat[0])


def box_around(grid: Grid, points: np.ndarray, margin: float) -> Box:
    first = np.floor((points.min(axis=0) - margin - grid.origin) / grid.spacing).clip(0, None)
    last = np.ceil((points.max(axis=0) + margin - grid.origin) / grid.spacing).clip(None, grid.shape)
    return tuple(map(slice, first.astype(int).tolist(), last.astype(int).tolist()))


def cropped(medium: Medium, box: Box) -> Medium:
    """Where the box cuts through the tissue, light escapes as it does from the skin."""
    grid, region = medium.grid, medium.region
    first, last = np.array([(span.start, span.stop) for span in box]).T
    ends = np.column_stack([first == 0, last == grid.shape]).ravel()
    mua, musp = (image[box] if isinstance(image, np.ndarray) else image for image in (medium.mua, medium.musp))
    return Medium(
        Grid(last - first, grid.spacing, grid.origin + first * grid.spacing),
        mua,
        musp,
        medium.n,
        region=None if region is None else region[box],
        reflection=medium.reflection,
        zero_faces=[face for face in medium.zero_faces if ends[FACES.index(face)]],
        labels=None if medium.labels is None else medium.labels[box],
    )
