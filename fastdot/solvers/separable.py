"""The separable solver: A = M + E, with a fast inverse of the layered box M to precondition COCG.

Where E is confined to a small box, so are all residuals after the first guess M⁻¹b, and the iteration
runs there alone, in double precision. Otherwise it runs on the whole grid in single precision, which is
twice as fast, and the caller's refinement with the true residual restores the digits.
"""

import math
from typing import NamedTuple

import numpy as np

from fastdot.errors import ConvergenceError
from fastdot.kernels import layout
from fastdot.kernels.cocg import Operator, cocg
from fastdot.kernels.matmul import aligned_zeros, padded
from fastdot.kernels.separable import ascend, descend
from fastdot.solvers.fast_inverse import FastInverse, parts_last
from fastdot.solvers.layers import Layers, layering_axis, nearest_layers, onto_voxels
from fastdot.solvers.stencil import Box, Patch, Stencil, box_of, extent, whole

_ROUNDING = 1e-14  # entries of E under this share of the diagonal are no part of the matrix
_CONFINED_SHARE = 0.6  # of the grid; a larger box gains less than single precision does
_REACH = {np.float32: 2e-6, np.float64: 1e-14}  # the most that one pass over the whole grid cuts a residual


class _Workspace(NamedTuple):
    """One thread's buffers. Fresh ones would cost their page faults in every solve."""

    modes: np.ndarray
    fields: np.ndarray
    scratch: np.ndarray
    boxes: dict[tuple[int, ...], np.ndarray]


class Separable:
    """Set up once, then called from any number of threads. A pass takes at most `limit` iterations."""

    def __init__(self, stencil: Stencil, limit: int, *, single: bool = True) -> None:
        self._limit, self._free = limit, list[_Workspace]()
        inner, layers = self._orient(stencil)
        rest = layers.subtracted_from(inner)
        noise = _ROUNDING * abs(inner.diagonal.real)
        rest.links[abs(rest.links) <= noise] = 0
        differs = (abs(rest.diagonal) > noise) | onto_voxels(rest.links != 0)
        self._box = _around(differs) if differs.any() else None
        size = math.prod(extent(self._box)) if self._box else 0
        self.windowed = self._alone is None and size <= _CONFINED_SHARE * differs.size
        self._inverse = inverse = FastInverse(layers, np.float32 if single and not self.windowed else np.float64)
        if not self.windowed:
            self._box = whole(inner.shape)
        if self._box:
            self._operator = self._confined_to(self._box, rest if self.windowed else inner)
            self._preconditioner = (
                inverse.transform(self._box, forward=True),
                inverse.confined_sweep(self._box[0]) if self.windowed else inverse.sweep,
                inverse.transform(self._box, forward=False),
            )

    def improve(self, field: Patch, source: Patch, tolerance: float) -> float:
        """Add an approximation of A⁻¹·source to `field`, and return the norm of its residual."""
        return self._pass(field, source, tolerance, iterate=True)

    def precondition(self, field: Patch, source: Patch) -> None:
        """Add M⁻¹·source to `field`."""
        self._pass(field, source, 0.0, iterate=False)

    def _orient(self, stencil: Stencil) -> tuple[Stencil, Layers]:
        """Crop to the voxels that have links, put the layers first, and scale the diagonal to about 1."""
        linked = onto_voxels(stencil.links != 0)
        self._alone = None if linked.all() else np.flatnonzero(~linked)
        self._alone_diagonal = stencil.diagonal[~linked]
        if not (self._alone_diagonal.all() and linked.any()):
            raise ConvergenceError("the matrix is singular" if linked.any() else "the matrix has no links")
        self._crop, self._grid = _around(linked), stencil.shape
        sample = stencil.links.ravel()[:: max(1, linked.size // 997)]
        link = sample.sum() or stencil.links.sum() or -1.0
        scale = np.median(abs(stencil.diagonal[linked][:: max(1, linked.size // 997)])) or 1.0
        self._size, self._phase = float(scale), -link / abs(link)
        linked = linked[self._crop]
        factor = 1 / (self._size * self._phase)
        inner = Stencil(stencil.diagonal[self._crop] * (linked * factor), stencil.links[:, *self._crop] * factor)
        sums = inner.diagonal + onto_voxels(inner.links)
        first = layering_axis(inner, sums, linked)
        # The last axis is padded to whole vectors, so it should not be the short one.
        second, third = (axis for axis in range(3) if axis != first)
        order = (first, third, second) if 2 * inner.shape[third] < inner.shape[second] else (first, second, third)
        self._order = order
        links = inner.links.transpose(0, *np.add(order, 1))
        inner = Stencil(inner.diagonal.transpose(order), links if order == (0, 1, 2) else links[list(order)])
        return inner, nearest_layers(inner, sums.transpose(order), linked.transpose(order))

    def _confined_to(self, box: Box, stencil: Stencil) -> Operator:
        inverse, links = self._inverse, stencil.links[:, *box]
        layers, rows, columns = extent(box)
        parts = [links.real, links.imag] if links.dtype.kind == "c" else [links] if links.any() else []
        width = padded(columns, inverse.precision)
        packed = aligned_zeros((len(parts), 3, layers + 2, rows, width), inverse.precision)
        for into, part in zip(packed, parts, strict=True):
            into[:, 1:-1, :, :columns] = part
        flat = packed.reshape(len(parts), 3, (layers + 2) * rows * width)
        return Operator(inverse.field(stencil.diagonal[box]), flat, width, self.windowed)

    def _pass(self, field: Patch, source: Patch, tolerance: float, iterate: bool) -> float:
        if not (norm := source.norm()):
            return 0.0
        if self._alone is not None:
            if source.values.shape != self._grid:
                spread = np.zeros(self._grid, source.values.dtype)
                spread[source.box] = source.values
                source = Patch(whole(self._grid), spread)
            flat = field.values.reshape(-1)
            alone = flat[self._alone] + source.values.ravel()[self._alone] / self._alone_diagonal
            source = Patch(source.box, source.values.copy())
            source.values.reshape(-1)[self._alone] = 0
        if self._phase != 1:
            source = Patch(source.box, source.values / self._phase)
        try:
            work = self._free.pop()
        except IndexError:
            work = self._workspace()
        field, source = self._inward(field), self._inward(source)
        if self.windowed or not iterate:
            solution, left = self._from_first_guess(work, field.box, source, 1 / norm, tolerance / norm, iterate)
        else:
            solution, left = self._on_whole_grid(work, source, 1 / norm, tolerance / norm)
        layout.unpack(parts_last(field.values), solution, norm / self._size)
        self._free.append(work)
        if self._alone is not None:
            flat[self._alone] = alone
        return left * norm

    def _from_first_guess(
        self, work: _Workspace, window: Box, source: Patch, scale: float, tolerance: float, iterate: bool
    ) -> tuple[np.ndarray, float]:
        inverse, (modes, spare), left = self._inverse, work.modes, 0.0
        given = self._buffer(work, source.box)
        layout.pack(given, parts_last(source.values), scale)
        descend(modes, given, inverse.transform(source.box, forward=True), inverse.sweep, work.scratch)
        if self._box and iterate:
            forward, _, backward = self._preconditioner
            reached = slice(forward.first + 1, None)
            spare[reached] = modes[reached]
            ascend(work.fields[3], spare, backward, inverse.sweep, work.scratch)
            left = self._iterate(work, tolerance)
            descend(spare, work.fields[0], forward, inverse.sweep, work.scratch)
            modes[reached] += spare[reached]
        solution = self._buffer(work, window)
        ascend(solution, modes, inverse.transform(window, forward=False), inverse.sweep, work.scratch)
        return solution, left

    def _on_whole_grid(
        self, work: _Workspace, source: Patch, scale: float, tolerance: float
    ) -> tuple[np.ndarray, float]:
        shape, residual, reach = self._inverse.shape, work.fields[1], _REACH[self._inverse.precision]
        if source.values.shape == shape:
            layout.pack(residual, parts_last(source.values), scale)
        else:
            residual.fill(0)
            image = np.moveaxis(residual[1:-1].reshape(shape[0], self._inverse.parts, shape[1], -1), 1, -1)
            image[source.box] = scale * parts_last(source.values)
        return work.fields[0], max(self._iterate(work, max(tolerance, reach)), reach / 4)

    def _iterate(self, work: _Workspace, tolerance: float) -> float:
        left, count = cocg(
            work.fields,
            self._operator,
            self._preconditioner,
            work.modes[-1],
            work.scratch,
            tolerance,
            self._limit,
        )
        if not left <= tolerance:
            raise ConvergenceError(f"the residual is {left:.1e} of the right-hand side after {count} iterations")
        return left

    def _inward(self, patch: Patch) -> Patch:
        """A view of a patch on the cropped and reordered grid."""
        if self._alone is not None:
            patch = Patch(whole(extent(self._crop)), patch.values[self._crop])
        return Patch(tuple(patch.box[axis] for axis in self._order), patch.values.transpose(self._order))

    def _buffer(self, work: _Workspace, box: Box) -> np.ndarray:
        if (shape := extent(box)) not in work.boxes:
            if len(work.boxes) > 8:
                work.boxes.clear()
            work.boxes[shape] = self._inverse.zeros(shape)
        return work.boxes[shape]

    def _workspace(self) -> _Workspace:
        inverse = self._inverse
        fields = inverse.zeros(extent(self._box) if self._box else (0, 1, 1), 5)
        return _Workspace(inverse.zeros(inverse.shape, 2), fields, inverse.zeros((0, *inverse.shape[1:])), {})


def _around(marked: np.ndarray) -> Box:
    return box_of(tuple(np.flatnonzero(marked.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))))
