"""The fields of many optodes in a layered box, as sums over its modes, with no solve.

An optode's weights are a product over the three axes. So all optodes at one depth share one sweep through the layers,
and those in one row share the transform along that row too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.solvers.layers import Layers, nearest_layers, onto_voxels
from fastdot.solvers.stencil import Stencil
from fastdot.solvers.threads import runs, thread_map

_SAME = 1e-13  # a relative difference that is rounding
_NOISE = 1e-14  # of a layer's strongest field: what rounding leaves in the rest of that layer
_SHARING = 4  # optodes for each depth, under which solves are as quick
_CACHED = 2**17  # numbers in one product


class _Slab(NamedTuple):
    """Some of the wanted voxels, in one layer: their `places` among all, and where they are in the block of `rows`
    and `columns`."""

    layer: int
    rows: np.ndarray
    columns: np.ndarray
    within: np.ndarray
    places: np.ndarray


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
        slabs = [self._slabs(each, fields.shape[1]) for each in (summed, voxels)]
        for sources in _groups(self._factors[0]):
            modes = self._swept(self._factors[0][sources[0]])
            self._fill(modes, sources, slabs[0], at_rows)
            strengths = self._factors[2][sources].sum(axis=1)
            noise = (
                _NOISE
                * strengths
                * abs(modes[list({slab.layer for slab in slabs[0]})]).mean(axis=(1, 2)).max(initial=0)
            )
            drowned = accuracy * abs(weights @ at_rows[:, sources]) < np.outer(abs(weights).sum(axis=1), noise)
            if (drowned & wanted[:, sources]).any():
                return None
            self._fill(modes, sources, slabs[1], fields)
        return np.asarray(weights @ at_rows)

    def _slabs(self, voxels: np.ndarray, sources: int) -> list[_Slab]:
        shape, slabs = self._layers.shape, []
        places = np.unravel_index(voxels, np.take(shape, np.argsort(self._axes)))
        layer, row, column = (places[axis] for axis in self._axes)
        order = np.argsort(layer * shape[1] + row, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(layer[order])) + 1) if voxels.size else ():
            (rows, down), (columns, along) = (np.unique(each[own], return_inverse=True) for each in (row, column))
            for run in runs(len(rows), max(_CACHED // (sources * shape[2]), 1)):
                part = slice(*np.searchsorted(down, [run.start, run.stop]))
                within = (down[part] - run.start) * len(columns) + along[part]
                slabs.append(_Slab(layer[own[0]], rows[run], columns, within, own[part]))
        return slabs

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

    def _fill(self, modes: np.ndarray, sources: np.ndarray, slabs: list[_Slab], out: np.ndarray) -> None:
        groups, parts = _groups(self._factors[1][sources]), modes.itemsize // 8
        group = np.repeat(np.arange(len(groups)), list(map(len, groups)))[np.argsort(np.concatenate(groups))]
        down = self._factors[1][sources[[own[0] for own in groups]]] @ self._down
        along = np.repeat((self._factors[2][sources] @ self._along).T, parts, axis=1)

        def fill(slab: _Slab) -> None:
            mixing = (self._down[slab.rows, None] * down).reshape(-1, down.shape[1])
            lines = (mixing @ modes[slab.layer].view(float)).view(modes.dtype).reshape(len(slab.rows), len(down), -1)
            lines = np.ascontiguousarray(lines.swapaxes(1, 2)).take(group, axis=2).view(float)  # [row, mode, source]
            lines *= along
            found = (self._along[slab.columns] @ lines).view(modes.dtype).reshape(-1, len(sources))
            out[slab.places if len(sources) == out.shape[1] else np.ix_(slab.places, sources)] = found[slab.within]

        thread_map(fill, slabs)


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
