"""Images as multilinear functions on a lattice of nodes, and the channels' sensitivity to each node."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fastdot.forward import memory
from fastdot.forward.accuracy.resampling import along_axes
from fastdot.forward.matrix import smaller_indices
from fastdot.forward.pairs import in_use
from fastdot.forward.sensitivity import Jacobian
from fastdot.forward.simulate import checked_system
from fastdot.imaging.skin import box_around, cropped
from fastdot.problem import Grid, Medium, Probe
from fastdot.solvers.threads import runs

_PITCH = 4.0  # mm between nodes. Light resolves 10 mm at best
_REACH = 7.0  # decay lengths of tissue around the probe, beyond which a cut changes a row by under 1%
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

    def rows(
        self, media: Sequence[Medium], probe: Probe, pairs: np.ndarray, executor: Executor | None
    ) -> list[sparse.csr_array]:
        """d(density)/d(μa at a node) in mm, as [channel, node], for each of some media of one region."""
        fading = min(np.sqrt(3 * mua * (mua + musp)) for mua, musp in (medium.bulk for medium in media))
        lit, read = in_use(pairs)
        box = box_around(self.grid, np.r_[probe.sources[lit], probe.detectors[read]], _REACH / max(fading, 1e-3))
        parts = [cropped(medium, box) for medium in media]
        onto = self._onto(parts[0])
        return [_rows(part, probe, pairs, onto, executor) for part in parts]

    def _onto(self, part: Medium) -> sparse.csr_array:
        inside = part.inside.ravel()
        rows = self.at(part.grid.positions(np.flatnonzero(inside)))
        pointers = rows.indptr[np.r_[0, np.cumsum(inside)]]
        return sparse.csr_array((rows.data, rows.indices, pointers), (part.grid.size, self.nodes.size))


def _rows(
    medium: Medium, probe: Probe, pairs: np.ndarray, onto: sparse.csr_array, executor: Executor | None
) -> sparse.csr_array:
    memory.require(memory.simulation_bytes(medium.grid, probe), "the sensitivity", medium.grid)
    system = checked_system(medium, probe, pairs, solver="auto", executor=executor)
    return sparse.csr_array(-Jacobian(system, probe, pairs, "mua", large=True).matrix(onto, cutoff=_CUTOFF))
