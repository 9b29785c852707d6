"""The surface of a curved region, as a signed distance and its normals."""

import numpy as np

from fastdot.problem import Medium

_NARROW = 1.2  # voxels; this smoothing rounds off a single step
_WIDE = 6.0  # voxels; this one also evens out the long treads of a gentle slope
_TREAD, _EDGE = 0.5, 0.6  # voxels that smoothing moves a staircase at the most, and an edge at the least


class Surface:
    """The signed distance in mm to the region's own surface. The grid's faces are no part of it."""

    def __init__(self, medium: Medium) -> None:
        assert medium.region is not None
        self.grid = medium.grid
        self.distance = _distance(medium) if medium.region.dtype == bool else medium.region
        self._slopes = [
            np.gradient(self.distance, step, axis=axis) if self.grid.shape[axis] > 1 else 0 * self.distance
            for axis, step in enumerate(self.grid.spacing)
        ]

    @classmethod
    def of(cls, medium: Medium) -> "Surface | None":
        """None if the tissue fills the grid."""
        return None if medium.region is None or medium.inside.all() else cls(medium)

    def normals(self, voxels: tuple[np.ndarray, ...]) -> np.ndarray:
        """The outward unit normals at some voxels, one row each."""
        return _unit(np.stack([slope[voxels] for slope in self._slopes], axis=-1))

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The depth under the surface and the outward normal at each point."""
        from scipy.ndimage import map_coordinates

        index = (points - self.grid.origin) / self.grid.spacing - 0.5
        within = np.clip(index, 0, np.subtract(self.grid.shape, 1))
        distance, *slopes = (map_coordinates(image, within.T, order=1) for image in (self.distance, *self._slopes))
        normals = _unit(np.stack(slopes, axis=-1))
        return -distance - np.sum(normals * (index - within) * self.grid.spacing, axis=-1), normals


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def _distance(medium: Medium) -> np.ndarray:
    """A smooth signed distance with the same sign in every voxel as a boolean region."""
    from scipy import ndimage

    inside, spacing = medium.inside, medium.grid.spacing
    distance = np.zeros(inside.shape)
    for side, sign in ((inside, -1), (~inside, 1)):
        across, nearest = ndimage.distance_transform_edt(side, spacing, return_indices=True)
        # The surface lies half a voxel short of the nearest centre on its other side.
        voxels = abs(nearest[:, side] - np.array(np.nonzero(side))).max(axis=0)
        distance[side] = sign * across[side] * (1 - 0.5 / voxels)
    narrow, wide = _smoothed(distance, _NARROW), _smoothed(distance, _WIDE)
    wide += _smoothed(distance - wide, _WIDE)  # gives back what smoothing takes from a curved surface
    smooth, step = distance, max(spacing)
    for smoother, width in ((narrow, _NARROW), (wide, _WIDE)):
        # Where a filter moves the surface by more than a staircase accounts for, it is rounding off a real edge.
        moved = ndimage.maximum_filter(abs(smoother - smooth) * (abs(distance) < 2 * step), round(4 * width) | 1)
        smooth = smooth + (smoother - smooth) * np.clip((_EDGE - moved / step) / (_EDGE - _TREAD), 0, 1)
    least = 0.01 * min(spacing)
    return np.where(inside, np.minimum(smooth, -least), np.maximum(smooth, least))


def _smoothed(image: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian filter that leaves a linear function as it is, up to the grid's faces."""
    from scipy.ndimage import gaussian_filter1d

    margin = round(3.4 * width)
    for _ in range(image.ndim):  # each pass filters the last axis and then makes it the first
        extended = np.pad(image, [(0, 0)] * (image.ndim - 1) + [(margin, margin)], "reflect", reflect_type="odd")
        image = np.moveaxis(gaussian_filter1d(extended, width, radius=margin)[..., margin:-margin], -1, 0)
    return np.ascontiguousarray(image)
