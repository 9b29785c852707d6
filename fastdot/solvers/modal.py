"""The fields of many optodes in a layered box, as sums over its modes, with no solve.

An optode's weights are a product over the three axes. So all optodes at one depth share one sweep through the layers,
and those in one row share the transform along that row too.
"""

from collections.abc import Iterator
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
_CACHED = 2**16  # numbers in one product


class _Lines(NamedTuple):
    """Voxels by the lines along the last axis on which they lie. They are sorted by `line`, which `back` undoes."""

    layers: np.ndarray
    rows: np.ndarray
    crossings: np.ndarray
    back: np.ndarray
    line: np.ndarray
    column: np.ndarray

    @classmethod
    def of(cls, places: list[np.ndarray]) -> "_Lines":
        (layers, layer), (rows, row) = (np.unique(along, return_inverse=True) for along in places[:2])
        crossings, line = np.unique(layer * len(rows) + row, return_inverse=True)
        order = np.argsort(line, kind="stable")
        return cls(layers, rows, crossings, np.argsort(order), line[order], places[2][order])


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
        lines = [self._lines(each) for each in (summed, voxels)]
        for sources in _groups(self._factors[0]):
            modes = self._swept(self._factors[0][sources[0]])
            self._fill(modes, sources, lines[0], at_rows)
            strengths = self._factors[2][sources].sum(axis=1)
            noise = _NOISE * strengths * abs(modes[lines[0].layers]).mean(axis=(1, 2)).max(initial=0)
            drowned = accuracy * abs(weights @ at_rows[:, sources]) < np.outer(abs(weights).sum(axis=1), noise)
            if (drowned & wanted[:, sources]).any():
                return None
            self._fill(modes, sources, lines[1], fields)
        return np.asarray(weights @ at_rows)

    def _lines(self, voxels: np.ndarray) -> _Lines:
        places = np.unravel_index(voxels, np.take(self._layers.shape, np.argsort(self._axes)))
        return _Lines.of([places[axis] for axis in self._axes])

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

    def _fill(self, modes: np.ndarray, sources: np.ndarray, lines: _Lines, out: np.ndarray) -> None:
        if not lines.line.size:
            return
        modes = modes[lines.layers]
        parts = np.stack([modes.real, modes.imag], axis=2) if modes.dtype.kind == "c" else modes[:, :, None]
        count, width = parts.shape[2:]

        def row(own: np.ndarray) -> None:
            down = self._down[lines.rows] * (self._factors[1][own[0]] @ self._down)
            across = (down @ parts.reshape(*parts.shape[:2], -1)).reshape(-1, count, width)
            along = (self._along.T[:, :, None] * (self._factors[2][own] @ self._along).T[:, None]).reshape(width, -1)
            block = np.empty((len(lines.line), len(own)), out.dtype)
            for run, voxels in _runs(lines, max(_CACHED // along.shape[1], 16)):
                found = (across[lines.crossings[run]].reshape(-1, width) @ along).reshape(-1, len(own))
                first = (lines.line[voxels] - run.start) * count * width + lines.column[voxels]
                for k, part in enumerate((block.real, block.imag) if count == 2 else (block,)):
                    part[voxels] = found.take(first + k * width, axis=0)
            out[:, slice(own[0], own[-1] + 1) if np.ptp(own) < len(own) else own] = block.take(lines.back, 0)

        thread_map(row, [sources[group] for group in _groups(self._factors[1][sources])])


def _runs(lines: _Lines, size: int) -> Iterator[tuple[slice, slice]]:
    for run in runs(len(lines.crossings), size):
        yield run, slice(*np.searchsorted(lines.line, [run.start, run.stop]))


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
