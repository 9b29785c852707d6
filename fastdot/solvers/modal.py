"""The fields of many optodes in a layered box, as sums over its modes, with no solve.

An optode's weights are a product over the three axes. So all optodes at one depth share one sweep through the layers,
and those in one row share the transform along that row too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from fastdot.kernels.matmul import padded
from fastdot.kernels.modal import Rows, Sources, sum_modes, workspace
from fastdot.solvers.layers import Layers, nearest_layers, onto_voxels
from fastdot.solvers.stencil import Stencil
from fastdot.solvers.threads import chunks, thread_map

_SAME = 1e-13  # a relative difference that is rounding
_NOISE = 1e-14  # of a layer's strongest field: what rounding leaves in the rest of that layer
_SHARING = 4  # optodes for each depth, under which solves are as quick
_WORK = 2**19  # numbers in the rows of one task


class Layered:
    """A real stencil, and along which axes it is exactly a layered box. Each is tried when it is first asked for."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self._layers = stencil, dict[tuple[int, ...], Layers | None]()

    def along(self, axes: tuple[int, ...], shift: complex) -> Layers | None:
        """With the layers' axis first, and a `shift` added to the diagonal."""
        if axes not in self._layers:
            self._layers[axes] = _exact_layers(self.stencil, axes)
        layers = self._layers[axes]
        return replace(layers, excess=layers.excess + shift) if layers and shift else layers


class Modal:
    """`factors` holds the sources' weights along each axis, as [source, voxel], with the layers' axis first."""

    def __init__(self, layers: Layers, axes: tuple[int, ...], factors: list[np.ndarray]) -> None:
        self._layers, self._axes, self._factors = layers, axes, factors
        (rows, self._down), (columns, self._along) = layers.modes(1), layers.modes(2)
        self._eigenvalues = rows, columns

    @classmethod
    def of(cls, box: Layered, shift: complex, sources: sparse.csr_array) -> "Modal | None":
        """None unless the stencil is a layered box, and the sources lie at a few depths in it."""
        stencil = box.stencil
        if sources.shape[0] < _SHARING or not (factors := _factors(sources, stencil.shape)):
            return None
        *factors, totals = factors
        depths = [len(_groups(factor)) for factor in factors]
        for first in np.argsort(depths, kind="stable").tolist():
            axes = (first, *(axis for axis in range(3) if axis != first))
            few = depths[first] * _SHARING <= sources.shape[0] and stencil.shape[first] > 1
            if few and (layers := box.along(axes, shift)):
                return cls(layers, axes, [factors[first], factors[axes[1]], factors[axes[2]] * totals[:, None]])
        return None

    def read(
        self, rows: sparse.csr_array, wanted: np.ndarray, accuracy: float, voxels: np.ndarray, fields: np.ndarray
    ) -> np.ndarray | None:
        """Return sums[row, source] and fill fields[voxel, source], unless a wanted sum would drown in rounding."""
        summed, places = np.unique(rows.indices, return_inverse=True)
        weights = sparse.csr_array((rows.data, places, rows.indptr), shape=(rows.shape[0], len(summed)))
        at_rows = np.empty((len(summed), fields.shape[1]), self._layers.excess.dtype)
        read, kept = self._rows(summed), self._rows(voxels)
        by_voxel = fields if fields.flags.c_contiguous else np.empty(fields.shape, fields.dtype)
        for sources in _groups(self._factors[0]):
            modes = self._swept(self._factors[0][sources[0]])
            fill = self._filler(modes, sources)
            fill(read, at_rows)
            strengths = self._factors[2][sources].sum(axis=1)
            noise = _NOISE * strengths * abs(modes[np.unique(read.layers)]).mean(axis=(1, 2)).max(initial=0)
            drowned = accuracy * abs(weights @ at_rows[:, sources]) < np.outer(abs(weights).sum(axis=1), noise)
            if (drowned & wanted[:, sources]).any():
                return None
            fill(kept, by_voxel)
        if by_voxel is not fields:
            fields[...] = by_voxel
        return np.asarray(weights @ at_rows)

    def _rows(self, voxels: np.ndarray) -> Rows:
        shape = self._layers.shape
        places = np.unravel_index(voxels, np.take(shape, np.argsort(self._axes)))
        layer, row, column = (places[axis] for axis in self._axes)
        order = np.argsort(keys := layer * shape[1] + row, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return Rows(layer[order[starts]], row[order[starts]], np.r_[starts, len(order)], column[order], order)

    def _swept(self, profile: np.ndarray) -> np.ndarray:
        """For each mode, the field through the layers of a source with this profile."""
        pivots, links = self._layers.diagonal(*self._eigenvalues), self._layers.links[0]
        modes = np.empty_like(pivots)
        for k, weight in enumerate(profile):
            pivots[k] = 1 / (pivots[k] - links[k - 1] ** 2 * pivots[k - 1] if k else pivots[k])
            modes[k] = (weight - links[k - 1] * modes[k - 1] if k else weight) * pivots[k]
        for k in range(len(profile) - 2, -1, -1):
            modes[k] -= links[k] * pivots[k] * modes[k + 1]
        return modes

    def _filler(self, modes: np.ndarray, sources: np.ndarray) -> Callable[[Rows, np.ndarray], None]:
        """What puts these sources' fields on any rows into out[voxel, source], which is in C's order."""
        groups, parts = _groups(self._factors[1][sources]), modes.itemsize // 8
        group = np.repeat(np.arange(len(groups)), list(map(len, groups)))[np.argsort(np.concatenate(groups))]
        part = np.tile(np.arange(parts), len(sources))
        weights = Sources(
            self._factors[1][sources[[own[0] for own in groups]]] @ self._down,
            _padded(np.repeat((self._factors[2][sources] @ self._along).T, parts, axis=1)),
            np.column_stack([group.repeat(parts), part]).astype(np.uint32),
            (parts * sources.repeat(parts) + part).astype(np.uint32),
            np.uint32(parts),
        )
        vectors = np.ascontiguousarray(self._down), np.ascontiguousarray(self._along)
        given, most = (_padded(modes.view(float)), vectors, weights), _WORK // weights.along.size + 1

        def fill(wanted: Rows, out: np.ndarray) -> None:
            real = out.view(out.real.dtype)
            outs = tuple(real if real.dtype == kind else np.empty((0, 0), kind) for kind in (np.float32, np.float64))

            def work(run: slice) -> None:
                sum_modes(outs, *given, wanted, run.start, run.stop, workspace(given[0], vectors[1], weights))

            thread_map(work, chunks(len(wanted.rows), most))

        return fill


def _padded(array: np.ndarray) -> np.ndarray:
    wider = np.zeros((*array.shape[:-1], padded(array.shape[-1], float)))
    wider[..., : array.shape[-1]] = array
    return wider


def _groups(factor: np.ndarray) -> list[np.ndarray]:
    """The numbers of the rows that are the same."""
    keys: dict[bytes, list[int]] = {}
    for k, row in enumerate((factor / (abs(factor).max() or 1) / _SAME / 10).round() + 0.0):
        keys.setdefault(row.tobytes(), []).append(k)
    return [np.array(group) for group in keys.values()]


def _factors(sources: sparse.csr_array, shape: tuple[int, ...]) -> list[np.ndarray] | None:
    """Each source's weights along each axis, which sum to 1, and then its strength; if it is their product."""
    if sources.dtype.kind == "c" or sources.nnz > 8 * sources.shape[0] or not (sources.data > 0).all():
        return None
    count, places = sources.shape[0], np.unravel_index(sources.indices, shape)
    owners = np.repeat(np.arange(count), np.diff(sources.indptr))
    totals = np.bincount(owners, sources.data, count)
    factors = [
        np.bincount(owners * size + along, sources.data / totals[owners], count * size).reshape(count, size)
        for along, size in zip(places, shape, strict=True)
    ]
    products = np.prod([factor[owners, along] for factor, along in zip(factors, places, strict=True)], axis=0)
    return [*factors, totals] if np.allclose(products * totals[owners], sources.data, 100 * _SAME, 0) else None


def _exact_layers(stencil: Stencil, axes: tuple[int, ...]) -> Layers | None:
    diagonal = stencil.diagonal.transpose(axes)
    middle = diagonal[len(diagonal) // 2, *(slice(1, -1) if size > 2 else slice(1) for size in diagonal.shape[1:])]
    if not (abs(middle - middle[0, 0]) <= _SAME * abs(middle)).all():
        return None
    turned = Stencil(diagonal, stencil.links.transpose(0, *np.add(axes, 1))[list(axes)])
    linked = onto_voxels(turned.links != 0)
    if not linked.all():
        return None
    layers = nearest_layers(turned, turned.diagonal + onto_voxels(turned.links), linked)
    rest, noise = layers.subtracted_from(turned), _SAME * abs(diagonal)
    return layers if (abs(rest.diagonal) <= noise).all() and (abs(rest.links) <= noise).all() else None
