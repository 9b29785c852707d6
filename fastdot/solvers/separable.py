"""The separable solver: A = M + E, with a fast inverse of the layered box M to precondition COCG.

Where E is confined to a small box, so are all residuals after the first guess M⁻¹b, and the iteration
runs there alone, in double precision. Otherwise it runs on the whole grid in single precision, which is
twice as fast, and the caller's refinement with the true residual restores the digits.
"""

import math
from typing import NamedTuple

import numpy as np

from fastdot.errors import ConvergenceError
from fastdot.kernels.cocg import Operator
from fastdot.kernels.layout import Image
from fastdot.kernels.matmul import aligned_zeros, padded
from fastdot.kernels.passes import Buffers, End, Iteration, confined_pass, whole_pass
from fastdot.solvers.fast_inverse import FastInverse
from fastdot.solvers.layers import Layers, layering_axis, nearest_layers, onto_voxels
from fastdot.solvers.stencil import Box, Patch, Stencil, around, extent, whole

_ROUNDING = 1e-14  # entries of E under this share of the diagonal are no part of the matrix
_CONFINED_SHARE = 0.6  # of the grid; a larger box gains less than single precision does
_FEWEST, _MOST = 3, 30  # iterations that a column takes, but for extreme contrasts
_TRIAL_DIGITS = 4
_HEAD_START = 2.0  # a source away from a confined E has half its digits from the first guess, and needs half the memory
_REACH = {np.float32: 2e-6, np.float64: 1e-14}  # the most that one pass over the whole grid cuts a residual


class _Workspace(NamedTuple):
    """One thread's buffers. Fresh ones would cost their page faults in every solve."""

    buffers: Buffers
    boxes: dict[tuple[int, ...], np.ndarray]


class Separable:
    """Set up once, then called from any number of threads. A pass takes at most `limit` iterations."""

    def __init__(self, stencil: Stencil, limit: int, *, single: bool = True) -> None:
        self._free, self._dtype = list[_Workspace](), stencil.dtype
        inner, layers = self._orient(stencil)
        rest = layers.subtracted_from(inner)
        noise = _ROUNDING * abs(inner.diagonal.real)
        rest.links[abs(rest.links) <= noise] = 0
        differs = (abs(rest.diagonal) > noise) | onto_voxels(rest.links != 0)
        box = around(differs) if differs.any() else whole((1, 1, 1))
        self._windowed = self._alone is None and math.prod(extent(box)) <= _CONFINED_SHARE * differs.size
        self._inverse = inverse = FastInverse(layers, np.float32 if single and not self._windowed else np.float64)
        self._box = box = box if self._windowed else whole(inner.shape)
        back = np.argsort(self._order)
        self.support = Patch(tuple(box[k] for k in back), differs[box].transpose(back)) if self._windowed else None
        self._worst = self._largest(rest, box)
        iterates = differs.any() or not self._windowed
        sweep = inverse.confined_sweep(box[0]) if self._windowed and iterates else inverse.sweep
        self._iteration = (
            self._confined_to(box, rest if self._windowed else inner),
            (inverse.transform(box, forward=True), sweep, inverse.transform(box, forward=False)),
            limit if iterates else 0,
        )

    def improve(self, field: Patch, source: Patch, tolerance: float) -> float:
        """Add an approximation of A⁻¹·source to `field`, and return the norm of its residual."""
        return self._pass(field, source, tolerance, iterate=True)

    def precondition(self, field: Patch, source: Patch) -> None:
        """Add M⁻¹·source to `field`."""
        self._pass(field, source, 0.0, iterate=False)

    def costs_under(self, budget: float) -> bool:
        """Whether a column to 1e-10 takes less than so many nanoseconds, judged by a short trial where E is largest.

        The prices were measured on one core with AVX2. Only their ratio to `multigrid.cost` counts.
        """
        operator, transforms, limit = self._iteration
        (layers, rows, columns), inverse = extent(self._box), self._inverse
        values = layers * inverse.shape[1] * inverse.shape[2] * inverse.parts
        price = values * ((4 if self._windowed else 3.5) + (rows + columns) / (10 if self._windowed else 20))
        affordable = _HEAD_START * budget / price if self._windowed else budget / price - 1.5  # less the true residuals
        if not limit or not _FEWEST < affordable < _MOST:
            return not limit or affordable >= _MOST
        box = whole((1, 1, 1) if self._windowed else self._grid)
        source = Patch.scatter(self._worst, np.ones(len(self._worst), self._dtype), self._grid)
        if self._alone is not None:
            image = np.zeros(self._grid, self._dtype)
            image[source.box] = source.values
            source = Patch(box, image)
        trial = operator, transforms, math.ceil(affordable * _TRIAL_DIGITS / 10)
        left, count = self._linked_pass(
            Patch(box, np.zeros(extent(box), self._dtype)), source, 10.0**-_TRIAL_DIGITS, trial
        )
        return bool(left < 1 and left**affordable <= 1e-10**count)

    def _orient(self, stencil: Stencil) -> tuple[Stencil, Layers]:
        """Crop to the voxels that have links, put the layers first, and scale the diagonal to about 1."""
        linked = onto_voxels(stencil.links != 0)
        self._alone = None if linked.all() else np.flatnonzero(~linked)
        self._alone_diagonal = stencil.diagonal[~linked]
        if not (self._alone_diagonal.all() and linked.any()):
            raise ConvergenceError("the matrix is singular" if linked.any() else "the matrix has no links")
        self._crop, self._grid = around(linked), stencil.shape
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

    def _largest(self, rest: Stencil, box: Box) -> np.ndarray:
        """The grid's voxels at which E's diagonal and its row sum are largest."""
        diagonal, links = rest.diagonal[box], rest.links[:, *box]
        images = abs(diagonal), abs(diagonal + onto_voxels(links))
        places = np.array(np.unravel_index([image.argmax() for image in images], diagonal.shape))
        places = (places + [[span.start] for span in box])[np.argsort(self._order)]
        return np.unique(np.ravel_multi_index(tuple(places + [[span.start] for span in self._crop]), self._grid))

    def _confined_to(self, box: Box, stencil: Stencil) -> Operator:
        inverse, links = self._inverse, stencil.links[:, *box]
        layers, rows, columns = extent(box)
        parts = [links.real, links.imag] if links.dtype.kind == "c" else [links] if links.any() else []
        width = padded(columns, inverse.precision)
        packed = aligned_zeros((len(parts), 3, layers + 2, rows, width), inverse.precision)
        for into, part in zip(packed, parts, strict=True):
            into[:, 1:-1, :, :columns] = part
        flat = packed.reshape(len(parts), 3, (layers + 2) * rows * width)
        return Operator(inverse.field(stencil.diagonal[box]), flat, width, self._windowed)

    def _pass(self, field: Patch, source: Patch, tolerance: float, iterate: bool) -> float:
        if self._alone is None:
            return self._checked_pass(field, source, tolerance, iterate)
        given = np.zeros(self._grid, source.values.dtype)
        given[source.box] = source.values
        flat = field.values.reshape(-1)
        alone = flat[self._alone] + given.ravel()[self._alone] / self._alone_diagonal
        given.reshape(-1)[self._alone] = 0
        left = self._checked_pass(field, Patch(field.box, given), tolerance, iterate)
        flat[self._alone] = alone
        return left

    def _checked_pass(self, field: Patch, source: Patch, tolerance: float, iterate: bool) -> float:
        if not (norm := source.norm()):
            return 0.0
        reach = _REACH[self._inverse.precision] if iterate and not self._windowed else 0.0
        tolerance = max(tolerance / norm, reach)
        left, count = self._linked_pass(field, source, tolerance, self._iteration if iterate else None)
        if not left <= tolerance:
            raise ConvergenceError(f"the residual is {left:.1e} of the right-hand side after {count} iterations")
        return max(left, reach / 4) * norm

    def _linked_pass(
        self, field: Patch, source: Patch, tolerance: float, iteration: Iteration | None
    ) -> tuple[float, int]:
        """Returns the residual and the iterations. The residual and `tolerance` are shares of the source's norm."""
        norm = source.norm()
        if self._phase != 1:
            source = Patch(source.box, source.values / self._phase)
        try:
            work = self._free.pop()
        except IndexError:
            work = self._workspace()
        scales = 1 / norm, norm / self._size
        if self._windowed or iteration is None:
            out, given = self._end(work, field, forward=False), self._end(work, source, forward=True)
            on_box = iteration or (*self._iteration[:2], 0)
            left, count = confined_pass(out, given, scales, self._inverse.sweep, work.buffers, on_box, tolerance)
        else:
            (_, solution), (box, image) = self._inward(field), self._inward(source)
            corner = box[0].start, box[1].start, box[2].start
            left, count = whole_pass(solution, image, corner, scales, work.buffers, iteration, tolerance)
        if np.isfinite(left):
            self._free.append(work)
        return left, count

    def _inward(self, patch: Patch) -> tuple[Box, Image]:
        """A patch on the cropped and reordered grid."""
        crop = None if self._alone is None else self._crop
        box = patch.box if crop is None else whole(extent(crop))
        return tuple(box[axis] for axis in self._order), Image.of(patch.values, crop, self._order)

    def _end(self, work: _Workspace, patch: Patch, *, forward: bool) -> End:
        box, image = self._inward(patch)
        if image.shape not in work.boxes:
            if len(work.boxes) > 8:
                work.boxes.clear()
            work.boxes[image.shape] = self._inverse.zeros(image.shape)
        return image, work.boxes[image.shape], self._inverse.transform(box, forward=forward)

    def _workspace(self) -> _Workspace:
        inverse = self._inverse
        modes, scratch = inverse.zeros(inverse.shape, 2), inverse.zeros((0, *inverse.shape[1:]))
        return _Workspace((modes, inverse.zeros(extent(self._box), 5), scratch), {})
