"""Images as multilinear functions on a lattice of nodes, and the channels' sensitivity to each node."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fastdot.forward.accuracy.crops import Crops
from fastdot.forward.accuracy.resampling import along_axes
from fastdot.forward.matrix import smaller_indices
from fastdot.forward.optodes import Points
from fastdot.forward.sensitivity import sensitivity
from fastdot.imaging.skin import cropped
from fastdot.problem import Grid, Medium, Probe
from fastdot.solvers.threads import runs

_PITCH = 4.0  # mm between nodes. Light resolves 10 mm at best
_REACH = 7.0  # decay lengths of tissue around a pair, beyond which a cut changes its row by under 1%
_CUTOFF = 1e-5  # of a row's peak: a hundredth of the faintest that an image shows
_BLOCK = 2**17  # voxels whose shares are formed at a time


@dataclass(frozen=True)
class Basis:
    """A node lies on the centre of every so many voxels, and on one beyond each face if need be."""

    grid: Grid

    @cached_property
    def nodes(self) -> Grid:
        grid = self.grid
        strides = np.maximum(np.round(np.divide(_PITCH, grid.spacing)), 1)
        spacing = strides * grid.spacing
        return Grid(
            np.ceil(np.subtract(grid.shape, 1) / strides) + 1, spacing, grid.positions(np.array(0)) - spacing / 2
        )

    def at(self, points: np.ndarray) -> sparse.csr_array:
        """The matrix [point, node] of interpolation."""
        blocks = [sparse.csr_array((0, self.nodes.size), dtype=np.float32)]
        for run in runs(len(points), _BLOCK):
            corners, shares, _ = self.nodes.corners(points[run])
            parts = shares.ravel().astype(np.float32), corners.ravel(), np.arange(0, shares.size + 1, shares.shape[1])
            blocks.append(smaller_indices(sparse.csr_array(parts, (len(shares), self.nodes.size))))
            blocks[-1].eliminate_zeros()
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))

    def image(self, values: np.ndarray) -> np.ndarray:
        """From a value for each node."""
        return along_axes(values.reshape(self.nodes.shape), self._lines)

    def sums(self, image: np.ndarray) -> np.ndarray:
        """The adjoint of `image`."""
        return along_axes(image, [line.T for line in self._lines]).ravel()

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        """The interpolation [voxel, node] along each axis."""
        axes = zip(self.grid.axes, self.nodes.axes, self.nodes.spacing, strict=True)
        return [np.maximum(1 - abs(voxels[:, None] - nodes) / pitch, 0) for voxels, nodes, pitch in axes]

    def rows(self, medium: Medium, probe: Probe, pairs: np.ndarray, executor: Executor | None) -> sparse.csr_array:
        """d(density)/d(μa at a node) in mm, as [channel, node]. Neighbouring pairs are solved on their own tissue."""
        mua, musp = medium.bulk
        reach = _REACH / max(np.sqrt(3 * mua * (mua + musp)), 1e-3)
        optodes, listed = (Points.single(probe.sources), Points.single(probe.detectors)), np.flatnonzero(pairs)
        crops = Crops.of(self.grid, optodes, pairs, np.full(len(listed), reach))
        groups, blocks = [np.sort(each) for each in crops.groups(np.arange(len(listed)), np.inf)], []
        for group in groups:
            part, some = cropped(medium, crops.box(group)), np.zeros_like(pairs)
            some.flat[listed[group]] = True
            jacobian = sensitivity(part, probe, pairs=some, executor=executor)
            blocks.append(sparse.csr_array(-jacobian.matrix(self._onto(part), cutoff=_CUTOFF)))
            del jacobian  # its fields, before the next group's are made
        return sparse.csr_array(sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(groups))])

    def _onto(self, part: Medium) -> sparse.csr_array:
        inside = part.inside.ravel()
        rows = self.at(part.grid.positions(np.flatnonzero(inside)))
        pointers = rows.indptr[np.r_[0, np.cumsum(inside)]]
        return sparse.csr_array((rows.data, rows.indices, pointers), (part.grid.size, self.nodes.size))
