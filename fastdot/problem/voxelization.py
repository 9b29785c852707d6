"""A mesh on a grid. Each voxel takes the mean of 27 points in it, or of 9 in 2D, as far as those lie in the mesh."""

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse

from fastdot.kernels import mesh as kernels
from fastdot.problem.grid import Grid
from fastdot.problem.simplices import FLATNESS, Simplices
from fastdot.solvers.threads import chunks, core_count, thread_map

_REACH = 3  # voxels; the surface's normal is needed no further from it than this
_ELEMENTS = 2**15  # in one task
_DECIMALS = 12  # of a mean: voxels of one tissue are then equal, as the solvers for layers need


class Voxelization:
    """`inside` is the image of the voxels whose centres lie in the mesh. All the others are air."""

    def __init__(self, shape: Simplices, grid: Grid) -> None:
        self.shape, self.grid, self.inside = shape, grid, np.zeros(grid.shape, bool)
        points, counts = shape.padded((shape.nodes - grid.origin) / grid.spacing), (*grid.shape, 1)[:3]
        line = (np.arange(kernels.SAMPLES) + 0.5) / kernels.SAMPLES - 0.5
        offsets = np.array(list(itertools.product(line, line, line if grid.ndim == 3 else [0.0]))).T.copy()

        def work(run: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            elements = np.array(shape.elements[run], order="C")
            voxels, owners, shares = kernels.overlaps(points, elements, counts, self.inside.reshape(-1), offsets)
            return voxels, owners + np.int32(run.start), shares

        self._overlaps = thread_map(work, chunks(len(shape.elements), _ELEMENTS))
        self._samples = self._sums(np.ones((len(points), 1)), shape.elements)[
            :, 0
        ]  # of each voxel, that lie in the mesh

    def means(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The images [column, x, y, z] of a function that is linear in each element, and 0 in the air.

        At corner k of element e it has the values table[rows[e, k]].
        """
        means = np.round(self._sums(table, rows).T * self._scales, _DECIMALS)
        return means.reshape(-1, *self.grid.shape)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """The image of the one of the `rows`, as `means` takes them, that has most of each voxel."""
        votes, image = self._matrix(rows, int(rows.max()) + 1), np.zeros(self.grid.size, np.int64)
        counts = np.diff(votes.indptr)
        most = np.maximum.reduceat(votes.data, votes.indptr[:-1][counts > 0])
        winners = np.flatnonzero(votes.data == np.repeat(most, counts[counts > 0]))
        image[np.repeat(np.arange(self.grid.size), counts)[winners]] = votes.indices[winners]
        return image.reshape(self.grid.shape)

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """[voxel, node]: the image of some values at the nodes is this times them."""
        return self._matrix(self.shape.elements, len(self.shape.nodes))

    @cached_property
    def region(self) -> np.ndarray | None:
        """The signed distance in mm, which levels off a few voxels from the surface. None if there is no air."""
        if self.inside.all():
            return None
        shape, grid = self.shape, self.grid
        on_grid = shape.on_planes(np.array([grid.origin, grid.origin + grid.sides])).any(axis=(1, 2))
        faces, reach = shape.faces[~self._buried & ~on_grid], _REACH * max(grid.spacing)
        points, steps = shape.padded(shape.nodes - grid.origin), np.array((*grid.spacing, 1.0)[:3])

        def work(some: np.ndarray) -> np.ndarray:
            squared = np.full((*grid.shape, 1)[:3], reach**2)
            kernels.lower_to_faces(squared, points, some, steps, reach)
            return squared

        squared = np.minimum.reduce(thread_map(work, np.array_split(faces, min(core_count(), 4))))
        distance = np.maximum(np.sqrt(squared), FLATNESS * reach)  # a centre on the surface keeps its sign
        return np.where(self.inside, -1, 1) * distance.reshape(grid.shape)

    @cached_property
    def sampling(self) -> sparse.csr_array:
        """[node, voxel]: multilinear weights on the tissue alone, or its nearest voxel. A stray node has none."""
        from scipy.spatial import KDTree

        grid, nodes = self.grid, self.shape.nodes
        voxels, shares, beyond = grid.corners(nodes)
        shares = shares * self.inside.take(voxels) * (abs(beyond) <= grid.spacing).all(axis=1, keepdims=True)
        if (lost := np.flatnonzero(~shares.any(axis=1))).size:
            tissue = np.flatnonzero(self.inside)
            gaps, nearest = KDTree(grid.positions(tissue), balanced_tree=False).query(nodes[lost])
            voxels[lost, 0], shares[lost, 0] = tissue[nearest], gaps <= _REACH * max(grid.spacing)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        starts = np.arange(len(nodes) + 1) * voxels.shape[1]
        matrix = sparse.csr_array((shares.ravel(), voxels.ravel(), starts), (len(nodes), grid.size))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def bridged(self) -> np.ndarray:
        """The faces of the surface that border on a gap in which no voxel's centre lies."""
        return self._faces_within(self.inside.ravel()) & ~self._buried

    @cached_property
    def _buried(self) -> np.ndarray:
        """Elements that touch without sharing their nodes leave faces deep in the tissue."""
        return self._faces_within(self._samples > kernels.SAMPLES**self.grid.ndim - 0.5)

    def _faces_within(self, voxels: np.ndarray) -> np.ndarray:
        around, _, beyond = self.grid.corners(self.shape.corners.mean(axis=1))
        return np.asarray(voxels[around].all(axis=1) & ~beyond.any(axis=1))

    @cached_property
    def _scales(self) -> np.ndarray:
        return self.inside.ravel() / np.maximum(self._samples, 0.5)

    def _sums(self, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        sums, table = np.zeros((self.grid.size, table.shape[1])), np.array(table, float, order="C")
        rows = np.broadcast_to(rows, self.shape.elements.shape).view()
        for overlap in self._overlaps:
            kernels.add_values(sums, *overlap, rows, table)
        return sums

    def _matrix(self, rows: np.ndarray, count: int) -> sparse.csr_array:
        def work(overlap: tuple[np.ndarray, np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            voxels, owners, shares = overlap
            kept, places = np.unique(voxels, return_inverse=True)
            entries = (shares * self._scales[voxels, None]).ravel()
            indices = np.repeat(places, shares.shape[1]), rows[owners].ravel()
            part = sparse.csr_array((entries, indices), (len(kept), count)).tocoo()
            return part.data, kept[part.row], part.col

        entries, voxels, columns = map(np.concatenate, zip(*thread_map(work, self._overlaps), strict=True))
        matrix = sparse.csr_array((np.maximum(entries, 0), (voxels, columns)), (self.grid.size, count))
        matrix.eliminate_zeros()
        return matrix
