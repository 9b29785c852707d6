"""The layered box M that is nearest to a stencil, read from it by medians.

M may change freely from one layer of the first axis to the next, and is uniform within a layer but
for one term on each of its four edges. So each layer has the same eigenvectors.
"""

from dataclasses import dataclass

import numpy as np

from fastdot.solvers.stencil import Stencil

_SAMPLES = 16  # medians look at about this many voxels along each axis of a layer


@dataclass(frozen=True)
class Layers:
    """`links[axis]` and `excess` (the row sum away from the edges) hold one value a layer.

    `edges[axis - 1]` holds what the first and the last voxel along that axis add to the diagonal, in
    units of the layer's link.
    """

    shape: tuple[int, int, int]
    links: np.ndarray
    excess: np.ndarray
    edges: np.ndarray

    def line(self, axis: int) -> np.ndarray:
        """The diagonal of the 1D operator along an axis within the layers, whose links are −1."""
        diagonal = np.full(self.shape[axis], 2.0)
        diagonal[0] += self.edges[axis - 1, 0] - 1
        diagonal[-1] += self.edges[axis - 1, 1] - 1
        return diagonal

    def modes(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """That operator's eigenvalues, and its eigenvectors as columns."""
        count = self.shape[axis]
        values, vectors = np.linalg.eigh(np.diag(self.line(axis)) - np.eye(count, k=-1))
        return values, vectors * np.where(vectors[0] < 0, -1, 1)

    def diagonal(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """M's diagonal from the two lines' diagonals, or its modes' from their eigenvalues."""
        across, down, along = self.links[:, :, None, None]
        return self.excess[:, None, None] - across - np.roll(across, 1, 0) - down * rows[:, None] - along * columns

    def subtracted_from(self, stencil: Stencil) -> Stencil:
        """E = A − M."""
        links = stencil.links - self.links[:, :, None, None]
        links[1, :, -1] = links[2, :, :, -1] = 0
        return Stencil(stencil.diagonal - self.diagonal(self.line(1), self.line(2)), links)


def onto_voxels(links: np.ndarray) -> np.ndarray:
    """The sum of each voxel's links, or for booleans whether it has any."""
    total = links[0] + links[1] + links[2]
    total[1:] += links[0, :-1]
    total[:, 1:] += links[1, :, :-1]
    total[:, :, 1:] += links[2, :, :, :-1]
    return total


def layering_axis(stencil: Stencil, sums: np.ndarray, linked: np.ndarray) -> int:
    """The axis along which the coefficients change most; failing that, the one that is cheapest to sweep."""
    shape = stencil.shape
    cheapest = 0 if 1.3 * shape[0] >= max(shape) else int(np.argmax(shape))  # 0 needs no transposing
    sample = tuple(_interior(length, 12) for length in shape)
    if not linked[sample].any():
        return cheapest
    images = np.stack([image[sample].real for image in (*stencil.links, sums)])
    images[:, ~linked[sample]] = np.nan
    spread = []
    for axis in range(3):
        values = np.moveaxis(images, axis + 1, 1).reshape(4, images.shape[axis + 1], -1)
        spread.append(np.nansum(abs(values - _medians(values)[..., None])))
    best = int(np.argmin(spread))
    noise = 1e-12 * np.nansum(abs(images))
    return best if spread[best] + noise < spread[cheapest] / 2 else cheapest


def nearest_layers(stencil: Stencil, sums: np.ndarray, linked: np.ndarray) -> Layers:
    """Fit M to the voxels that are `linked`, given the stencil's row `sums`."""
    shape = stencil.shape
    inner = (_interior(shape[1], _SAMPLES), _interior(shape[2], _SAMPLES))

    def per_layer(image: np.ndarray, used: np.ndarray, where: tuple[slice, ...]) -> np.ndarray:
        values = np.where(used[:, where[0], where[1]], image[:, where[0], where[1]], np.nan)
        return _medians(values.reshape(shape[0], -1))

    def filled(image: np.ndarray, used: np.ndarray) -> np.ndarray:
        values = per_layer(image, used, inner)
        known = np.flatnonzero(~np.isnan(values))
        return np.interp(np.arange(shape[0]), known, values[known]) if known.size else np.zeros(shape[0])

    links = np.stack([filled(image.real, image != 0) for image in stencil.links])
    links[0, -1] = 0
    excess = filled(sums.real, linked)
    edges = np.zeros((2, 2))
    for axis in (1, 2):
        for end, span in enumerate((slice(0, 1), slice(-1, None))):
            extra = per_layer(sums.real, linked, (span, inner[1]) if axis == 1 else (inner[0], span)) - excess
            edges[axis - 1, end] = np.nan_to_num(_medians(extra / np.where(links[axis], -links[axis], np.nan)))
    if sums.dtype.kind == "c":
        excess = excess + 1j * filled(sums.imag, linked)
    if abs(excess).max() + abs(edges).max() < 1e-12:  # M would be singular where A need not be
        excess = excess + sums[linked].mean() if linked.any() else excess + 1
    return Layers(shape, links, excess, edges)


def _interior(length: int, samples: int) -> slice:
    """Evenly spread indices that avoid both ends, where the length allows."""
    return slice(1, length - 1, -(-(length - 2) // samples)) if length > 2 else slice(0, 1)


def _medians(values: np.ndarray) -> np.ndarray:
    """The lower median along the last axis, passing over NaN. Unlike a mean of two, it is one of the values."""
    middle = np.maximum(np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=-1), middle, axis=-1)[..., 0]
