"""How the equation moves with a voxel's μa or μs′: the stencil does, and so do the weights of an optode next to the
surface, for they depend on D."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.forward import optodes
from fastdot.forward.operator import Operator
from fastdot.forward.pairs import Used, in_use, stood
from fastdot.forward.sites import faces, strides
from fastdot.problem import Probe

_NUDGE = 1e-5  # of D: the surface's terms are smooth, so their central difference is right to 1e-10


class StencilSlopes:
    """A voxel's terms move with the tissue of its owner, which is itself unless it is a cut one in the air."""

    def __init__(self, operator: Operator, of: str) -> None:
        self._operator, diffusion = operator, operator.diffusion.ravel()
        self._diagonal = operator.covered.ravel() * float(of == "mua")
        self.owners = np.arange(diffusion.size, dtype=np.int32 if 8 * diffusion.size < 2**31 else np.intp)
        if cut := operator.cut:
            self._diagonal[cut.voxels] *= operator.volumes(cut.voxels)
            self.owners[cut.voxels] = cut.owners
        for (voxels, more), (_, less) in zip(operator.leaks(1 + _NUDGE), operator.leaks(1 - _NUDGE), strict=True):
            self._diagonal[voxels] -= 3 * diffusion[voxels] * (more - less) / (2 * _NUDGE)  # dD = −3D² dμ

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """[4, voxel]: the slopes of the diagonal, and of the conductance to the next voxel along the stencil's axes.
        That is in inverse proportion to the sum of the two voxels' μa + μs′."""
        operator, slopes = self._operator, np.zeros((4, len(voxels)))
        slopes[0], here = self._diagonal[voxels], operator.diffusion.take(voxels)
        for axis, stride in zip(operator.link_axes, strides(operator.medium.grid), strict=True):
            links, there = (
                operator.static.links[axis].take(voxels),
                operator.diffusion.take(voxels + stride, mode="clip"),
            )
            np.divide(3 * links * here * there, here + there, out=slopes[1 + axis], where=links != 0)
        return slopes

    def by_sites(self, voxels: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        """The sites, and ∂δ[site]/∂μ[voxel]. Here the δ of one of the `voxels` is that of its diagonal entry."""
        grid, slopes, owners = self._operator.medium.grid, self.at(voxels), self.owners
        sites, columns, entries = [voxels], [owners[voxels]], [slopes[0]]
        for after, axis, stride in zip(faces(grid, voxels), self._operator.link_axes, strides(grid), strict=True):
            here = voxels[linked := slopes[1 + axis] != 0]
            sites.append(after[linked])
            columns.append(np.column_stack([owners[here], owners[here + stride]]).ravel())
            entries.append(np.repeat(slopes[1 + axis, linked], 2))
        count = sum(map(len, sites))
        starts = np.r_[: len(voxels), len(voxels) : 2 * count - len(voxels) + 1 : 2].astype(owners.dtype)
        matrix = sparse.csr_array((np.concatenate(entries), np.concatenate(columns), starts), (count, grid.size))
        return np.concatenate(sites), matrix.tocsc()


class Side(NamedTuple):
    """The sources' or the detectors' weights[optode, voxel]. Each of the `terms` is the slope of the weights of one of
    the `optodes`, which ascend, by one of the `voxels`."""

    weights: sparse.csr_array
    terms: sparse.csr_array
    optodes: np.ndarray
    voxels: np.ndarray

    def take(self, optodes: np.ndarray) -> "Side":
        """They ascend."""
        kept = np.flatnonzero(np.isin(self.optodes, optodes))
        return Side(
            self.weights[optodes], self.terms[kept], np.searchsorted(optodes, self.optodes[kept]), self.voxels[kept]
        )

    def entries(
        self, ours: np.ndarray, theirs: np.ndarray, read: Callable[[np.ndarray], np.ndarray]
    ) -> sparse.csr_array:
        """The values' slopes [pair, voxel] through these weights, for pairs of our optodes and theirs. `read` gives
        their fields[voxel, optode] on some voxels."""
        count, terms = len(self.optodes), self.terms
        owned = sparse.csr_array((np.ones(count), (self.optodes, np.arange(count))), (self.weights.shape[0], count))
        (pair, term), (touched, columns) = owned[ours].nonzero(), np.unique(terms.indices, return_inverse=True)
        readings = sparse.csr_array((terms.data, columns, terms.indptr), (count, len(touched))) @ read(touched)
        return sparse.csr_array((readings[term, theirs[pair]], (pair, self.voxels[term])), (len(ours), terms.shape[1]))


def sides_of(operator: Operator, probe: Probe, pairs: np.ndarray, used: Used) -> tuple[Side, Side]:
    """The detectors and the sources that are used."""
    grid, (lit, read) = operator.medium.grid, in_use(pairs)

    def side(weights: sparse.csr_array, points: optodes.Points, strength: float) -> Side:
        places, shares = points
        nearest, owners = optodes.nearest_voxels(operator, places), shares.tocoo().row.astype(np.intp)
        more, less = (optodes.rows(operator, places, 1 + step) for step in (_NUDGE, -_NUDGE))
        moved = np.flatnonzero(np.diff((changes := more - less).indptr))
        keys, terms = np.unique(owners[moved] * grid.size + nearest[moved], return_inverse=True)
        scales = -3 * operator.diffusion.take(nearest) * shares.data * strength / (2 * _NUDGE)
        sums = sparse.csr_array((scales[moved], (terms, moved)), (len(keys), len(places)))
        return Side(weights, sums @ changes, *np.divmod(keys, grid.size))

    sources, detectors = optodes.acting(operator, stood(operator, probe, lit, read))
    return (
        side(used.detectors, detectors.take(np.flatnonzero(read)), 1.0),
        side(used.sources, sources.take(np.flatnonzero(lit)), 1 / grid.voxel_volume),
    )


def through_weights(
    sides: tuple[Side, Side], pairs: np.ndarray, read: Callable[[int, np.ndarray], np.ndarray], values: np.ndarray
) -> sparse.csr_array:
    """That part of one frequency's rows. `read(side, voxels)` gives fields[voxel, optode], and `values` are by pair."""
    detector, source = np.nonzero(pairs)
    both = sides[0].entries(detector, source, lambda voxels: read(1, voxels))
    both += sides[1].entries(source, detector, lambda voxels: read(0, voxels))
    return sparse.csr_array(sparse.diags_array(reciprocal(values)) @ both)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """With 0 for a pair that sees no light."""
    return np.asarray(1 / np.where(values == 0, np.inf, values))
