"""Tissue as triangles or tetrahedra, and the ways between it and a grid."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastdot.errors import InputError
from fastdot.problem.checks import instance, numbers, require, settle
from fastdot.problem.grid import Grid
from fastdot.problem.medium import Medium, fresnel_reflection
from fastdot.problem.simplices import FLATNESS, Simplices
from fastdot.problem.thin import lost_parts, thin_tissues
from fastdot.problem.voxelization import Voxelization

# By the number of axes: the default spacing is the finest of these that gives at most so many voxels, or the last.
_SPACINGS = {2: ((0.25, 0.5, 1.0, 2.0), 50_000), 3: ((0.5, 1.0, 1.5, 2.0), 600_000)}
_MOST_VOXELS = 2**28
_TINY, _SMALL = 2.0, 15.0  # mm across: light does not diffuse in a body of the first size, and hardly in the second
_USUAL_INDEX = 1.37
_SAME_INDEX = 1e-6  # single precision's rounding


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Mesh:
    """Triangles or tetrahedra: `nodes` in mm, and `elements` of node numbers from 0, in any order and orientation.

    `mua`, `musp`, `n` and `labels` are each a number, or one for each node or for each element.
    """

    nodes: np.ndarray
    elements: np.ndarray
    mua: np.ndarray | None
    musp: np.ndarray | None
    n: np.ndarray | None
    labels: np.ndarray | None
    # What is known of these nodes and elements. `dataclasses.replace` hands it on, so new values cost no new geometry.
    _known: "_Geometry" = field(default=None)  # type: ignore[assignment]

    def __init__(
        self,
        nodes: ArrayLike,
        elements: ArrayLike,
        mua: ArrayLike | None = None,
        musp: ArrayLike | None = None,
        n: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        _known: "_Geometry | None" = None,
    ) -> None:
        if _known is None or nodes is not _known.shape.nodes or elements is not _known.shape.elements:
            _known = _Geometry(_checked_shape(nodes, elements))
        settle(self, nodes=_known.shape.nodes, elements=_known.shape.elements, _known=_known)
        given = {"mua": (mua, 0), "musp": (musp, 0), "n": (n, 1), "labels": (labels, 0)}
        settle(self, **{name: self._checked(name, *each) for name, each in given.items()})

    def __repr__(self) -> str:
        held = [name for name in ("mua", "musp", "n", "labels") if getattr(self, name) is not None]
        kind = "triangles" if self.nodes.shape[1] == 2 else "tetrahedra"
        counts = f"{len(self.nodes):,} nodes and {len(self.elements):,} {kind}"
        return f"<Mesh of {counts}, with {', '.join(held) or 'no values'}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh, (self.nodes, self.elements, self.mua, self.musp, self.n, self.labels)

    @property
    def faces(self) -> np.ndarray:
        """The nodes of each triangle of the surface, or in 2D of each segment."""
        return self._known.shape.faces

    def grid(self, spacing: ArrayLike | None = None) -> Grid:
        """That of `medium`. It ends on the mesh's flat sides, for which the spacing gives way a little."""
        shape = self._known.shape
        if (size := shape.sides.max()) < _TINY:
            raise InputError(
                f"the mesh is only {size:.3g} across. Are its lengths in m (metres)? They must be in mm: give "
                "length_unit where it is read, or use dataclasses.replace(mesh, nodes=1000 * mesh.nodes)."
            )
        if spacing is None:
            steps, most = _SPACINGS[shape.ndim]
            spacing = next((step for step in steps if np.prod(shape.sides / step) <= most), steps[-1])
        return shape.grid(np.array(Grid((1,) * shape.ndim, spacing).spacing))

    def medium(self, spacing: ArrayLike | Grid | None = None) -> Medium:
        """The tissue on voxels of about this size, or on this grid, with the surface as a signed distance.

        Each voxel takes the mean of μa and μs′ over it, and the label that has most of it. A label 0, which a medium
        keeps for the air, becomes the one after the last. What the voxels cannot hold is named in a warning.
        """
        if missing := [name for name in ("mua", "musp") if getattr(self, name) is None]:
            raise InputError(
                f"the mesh has no {' and no '.join(missing)}. Use dataclasses.replace(mesh, mua=..., musp=...) or, "
                "for NIRFAST's spectral meshes, read_mesh(path, wavelength=...)."
            )
        assert self.mua is not None and self.musp is not None
        voxels = self._known.on(spacing if isinstance(spacing, Grid) else self.grid(spacing))
        mua, musp = (
            voxels.means(values[:, None], self._rows(values))[0] if np.ptp(values) else float(values[0])
            for values in (self.mua, self.musp)
        )
        n, outer = self._indices()
        reflection, labels = None if n == outer else fresnel_reflection(outer), self._labels(voxels)
        medium = Medium(voxels.grid, mua, musp, n, region=voxels.region, reflection=reflection, labels=labels)
        for doubt in self._doubts(medium):
            warnings.warn(doubt, stacklevel=2)
        return medium

    def interpolation(self, grid: Grid) -> sparse.csr_array:
        """The sparse (voxels, nodes) that takes values at the nodes to their flat image, as `medium` does.

        `sensitivity(...).matrix(onto=this)` is the Jacobian by the nodes.
        """
        return self._known.on(grid).interpolation.copy()

    def sample(self, image: ArrayLike, grid: Grid) -> np.ndarray:
        """An image's values at the nodes, from the tissue's voxels alone. A node far from them all gets NaN.

        Axes before the grid's are kept, so that `fluence` comes back as [frequency, source, node]. A node on the
        surface gets the value of the voxels under it, where a field is larger.
        """
        weights = self._known.on(grid).sampling
        images = numbers(image, "image", complex if np.iscomplexobj(image) else float)
        images = np.broadcast_to(images, images.shape or grid.shape)  # a uniform medium's values are numbers
        if images.shape[-grid.ndim :] != grid.shape:
            raise InputError(f"image has shape {images.shape}, but the grid's shape is {grid.shape}")
        values = (weights @ images.reshape(-1, grid.size).T).T
        values[:, np.diff(weights.indptr) == 0] = np.nan
        return values.reshape(*images.shape[: -grid.ndim], -1)

    def _checked(self, name: str, given: ArrayLike | None, least: float) -> np.ndarray | None:
        if given is None:
            return None
        values, counts = numbers(given, name), (len(self.nodes), len(self.elements))
        values = values[:, 0] if values.shape[1:] == (1,) else values
        if values.ndim > 1 or (values.ndim and len(values) not in counts):
            raise InputError(
                f"{name} has shape {values.shape}, but it needs one number for each of the {counts[0]} nodes, "
                f"or for each of the {counts[1]} elements"
            )
        good = np.isfinite(values) & (values > least if name == "musp" else values >= least)
        if values.shape == counts[:1] and not good.all():  # a node of no element may hold anything
            idle = ~good & (np.bincount(self.elements.ravel(), minlength=counts[0]) == 0)
            values, good = np.where(idle, values[self.elements[0, 0]], values), good | idle
        require(good, values, name, "positive" if name == "musp" else f"at least {least}")
        if name == "labels":
            require((values == np.rint(values)) & (abs(values) < 2**24), values, name, "a whole number under 2²⁴")
            values = values.astype(np.int64)
        return np.broadcast_to(values, values.shape or counts[0])

    def _rows(self, values: np.ndarray) -> np.ndarray:
        """Which of the values holds at each corner of each element."""
        if len(values) == len(self.nodes):
            return self.elements
        return np.broadcast_to(np.arange(len(values))[:, None], self.elements.shape)

    def _labels(self, voxels: Voxelization) -> np.ndarray | None:
        if self.labels is None or not np.ptp(self.labels):
            return None
        names, kinds = np.unique(self.labels, return_inverse=True)
        return np.where(names > 0, names, names[-1] + 1)[voxels.labels(kinds[self._rows(kinds)])] * voxels.inside

    def _indices(self) -> tuple[float, float]:
        """The mean refractive index, which sets the light's speed, and the surface's, which sets its reflection."""
        if self.n is None:
            return _USUAL_INDEX, _USUAL_INDEX
        shape, by_node = self._known.shape, len(self.n) == len(self.nodes)
        outer = float(np.median(self.n[shape.faces if by_node else shape.owners]))
        if np.ptp(self.n) <= _SAME_INDEX:
            return outer, outer
        mean = float(np.average(self.n[self._rows(self.n)].mean(axis=1), weights=shape.volumes))
        return outer if abs(mean - outer) <= _SAME_INDEX else mean, outer

    def _doubts(self, medium: Medium) -> list[str]:
        shape, doubts = self._known.shape, []
        if (size := shape.sides.max()) < _SMALL:
            doubts.append(f"the mesh is only {size:.3g} across. Are its lengths in cm? They must be in mm.")
        if self.n is not None and np.ptp(self.n) and np.ptp(used := self.n[self._rows(self.n)]) > _SAME_INDEX:
            doubts.append(
                f"the mesh's refractive index n varies from {used.min():g} to {used.max():g}, but a medium has one. "
                f"Light travels as in their mean, {medium.n:.4g}, and is reflected by the surface's alone."
            )

        def at(values: Any, chosen: np.ndarray) -> np.ndarray:
            return np.asarray(values[self._rows(values)[chosen]])

        def tissues(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            means = np.mean([at(self.mua, chosen), at(self.musp, chosen)], axis=2).T
            return means, None if medium.labels is None else at(self.labels, chosen).max(axis=1)

        voxels = self._known.on(medium.grid)
        return doubts + lost_parts(voxels) + thin_tissues(voxels, medium, tissues)


class _Geometry:
    """A mesh's shape, and its voxelization on the last grid that was asked for."""

    def __init__(self, shape: Simplices) -> None:
        self.shape = shape
        self._last: Voxelization | None = None

    def on(self, grid: Grid) -> Voxelization:
        instance(grid, "grid", Grid)
        if (last := self._last) and last.grid == grid:
            return last
        if grid.ndim != self.shape.ndim:
            raise InputError(f"the grid has {grid.ndim} axes, but the mesh has {self.shape.ndim}")
        if grid.size > _MOST_VOXELS:
            raise InputError(
                f"a grid of shape {grid.shape} is too large for a mesh's image. Give a larger spacing, and check "
                "that the nodes are in mm."
            )
        self._last = voxels = Voxelization(self.shape, grid)
        if not voxels.inside.any():
            self._last = None
            raise InputError(
                f"no voxel's centre lies in the mesh, which spans {self.shape.bounds[0].round(3).tolist()} to "
                f"{self.shape.bounds[1].round(3).tolist()}. Check the grid's origin, or give a smaller spacing."
            )
        return voxels


def _checked_shape(nodes: ArrayLike, elements: ArrayLike) -> Simplices:
    points, corners = numbers(nodes, "nodes"), numbers(elements, "elements")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.size:
        raise InputError(f"nodes has shape {points.shape}, but it needs a row of 2 or 3 coordinates for each node")
    require(np.isfinite(points) & (abs(points) < 1e30), points, "nodes", "finite")
    if corners.ndim != 2 or corners.shape[1] not in (3, points.shape[1] + 1) or not corners.size:
        raise InputError(
            f"elements has shape {corners.shape}, but it needs a row of {points.shape[1] + 1} node numbers for each "
            "triangle or tetrahedron. Give a column of labels as labels; read_mesh subdivides other kinds of element."
        )
    if corners.min() >= 1 and corners.max() == len(points):
        raise InputError("the elements seem to be numbered from 1, but the first node is 0: subtract 1")
    good = (corners >= 0) & (corners < len(points)) & (corners == np.rint(corners))
    require(good, corners, "elements", f"a node's number, from 0 to {len(points) - 1}")
    indices = corners.astype(np.int64)
    if indices.shape[1] == points.shape[1]:
        if np.ptp(points[indices, 2]) > FLATNESS * np.ptp(points, axis=0).max():
            raise InputError(
                "the mesh is a surface with no volume: its triangles do not lie in one plane of z. "
                "Fill it with tetrahedra, as Gmsh, TetGen or iso2mesh do; or, if it is flat, give two coordinates."
            )
        points = points[:, :2].copy()
    points.flags.writeable = indices.flags.writeable = False
    return Simplices(points, indices)
