"""The equation's own values in a layered box: a sum over its modes across the layers, each exact through them.

The sum for a point converges slowly, or not at all. A window on the wavenumbers that is flat to high order smears
the point over a short length and leaves a smooth field as it is. The next order's term tells the error.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, roots_legendre

from fastdot.forward import optodes
from fastdot.forward.accuracy.quantity import Quantity
from fastdot.forward.operator import face_reflection
from fastdot.forward.solves import System
from fastdot.problem import Medium, Probe
from fastdot.solvers.threads import chunks, runs, thread_map

_ORDER = 6  # the window is 1 − O((q·length)¹²)
_CUTOFF = 7.2  # q·length, at which it is down to rounding
_APART = 12.0  # lengths between a source and a detector, over which the smear fades by eight digits
_SHARE = 0.02  # of the accuracy, that is left to the window
_ROUNDING = 4e-15  # of the sum of the terms' sizes
_DEPTHS = 64  # of the optodes; with more, finer grids are as quick
_MODES = 2**24  # and so they are with more of these
_NUMBERS = 2**19  # in the arrays of one task
_TAIL = 8.0  # standard deviations of a wide optode, beyond which even the side that faces the other is nothing
_SAME = 9  # decimals of a depth in mm


@dataclass(frozen=True)
class Side:
    """Sources or detectors: where their centres act, and their widths."""

    places: np.ndarray
    widths: np.ndarray


@dataclass(frozen=True)
class LayeredBox:
    """The layers end at `ends` along `axis`, and each has a D and a μa."""

    medium: Medium
    axis: int
    ends: np.ndarray
    diffusion: np.ndarray
    mua: np.ndarray
    sides: tuple[Side, Side]

    @classmethod
    def of(cls, system: System, probe: Probe, centres: tuple[np.ndarray, np.ndarray]) -> "LayeredBox | None":
        """None unless the tissue fills the grid and changes along one axis alone, across which wide optodes lie."""
        medium, grid = system.medium, system.medium.grid
        if system.operator.surface:
            return None
        images = (
            system.operator.diffusion,
            np.broadcast_to(medium.mua if system.mua is None else system.mua, grid.shape),
        )
        places, widths = np.concatenate(centres), np.concatenate(probe.widths)
        given = optodes.to_surface(system.operator, np.concatenate([probe.sources, probe.detectors]))[0]
        normals = optodes.depths(system.operator, given)[1]
        sides = Side(centres[0], probe.widths[0]), Side(centres[1], probe.widths[1])
        depths = [len(np.unique(along.round(_SAME))) for along in places.T]
        for axis in np.argsort(depths, kind="stable").tolist():
            lines = [np.moveaxis(image, axis, -1) for image in images]
            profiles = np.array([line[(0,) * (grid.ndim - 1)] for line in lines])
            flat = depths[axis] <= _DEPTHS and normals[widths > 0, axis].all()
            if flat and all((line == profile).all() for line, profile in zip(lines, profiles, strict=True)):
                last = np.flatnonzero(np.r_[np.diff(profiles).any(axis=0), True])
                return cls(medium, axis, (last + 1) * grid.spacing[axis], profiles[0, last], profiles[1, last], sides)
        return None

    def values(
        self, quantity: Quantity, pairs: np.ndarray, distances: np.ndarray, nearest: float, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and errors as [frequency or time, pair]. The smear is halved until a pair is right, or `nearest`."""
        count, kind = (len(quantity.shifts), complex) if quantity.course is None else (len(quantity.course), float)
        values, errors = np.zeros((count, len(distances)), kind), np.full((count, len(distances)), np.inf)
        indices, left, reach = np.argwhere(pairs), np.ones(len(distances), bool), np.maximum(distances, nearest)
        apart = 2 * reach.max()
        while left.any() and apart > nearest:
            apart = min(apart / 2, reach[left].max())
            apart = max(reach[left & (reach > apart / 2)].min(initial=apart), nearest)
            if np.prod(np.delete(self.medium.grid.sides, self.axis) * _CUTOFF * _APART / apart / np.pi) > _MODES:
                break
            now = np.flatnonzero(left & (reach >= apart))
            values[:, now], window, rest = self._estimate(quantity, indices[now], apart / _APART)
            errors[:, now] = np.hypot(window, rest)
            left[now] = quantity.relative(values[:, now], np.maximum(window - rest, 0)) > _SHARE * accuracy
        return values, errors

    def _estimate(self, quantity: Quantity, pairs: np.ndarray, length: float) -> tuple[np.ndarray, ...]:
        """Values, the window's error, and the rest.

        The modes have one extrapolation length at the box's sides, and each layer its own. The truth lies between
        the sums for the least and for the largest.
        """
        extremes = np.unique([self.diffusion.min(), self.diffusion.max()])
        sums, sizes = map(
            np.array, zip(*(self._sums(quantity.shifts, pairs, length, d) for d in extremes), strict=True)
        )
        if quantity.course is not None:
            sums, sizes = (quantity.course @ sums).real, abs(quantity.course) @ sizes
        values, better = sums.mean(axis=0)
        return values, abs(better - values), abs(sums[0, 0] - values) + _ROUNDING * sizes[0]

    def _sums(
        self, shifts: np.ndarray, pairs: np.ndarray, length: float, diffusion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums as [order, shift, pair], and the sizes of their terms as [shift, pair]."""
        grid = self.medium.grid
        across = [self._modes(axis, length, diffusion) for axis in range(grid.ndim) if axis != self.axis]
        if grid.ndim == 2:
            sources, detectors = (np.ones((len(side.places), 1)) for side in self.sides)
            across.append(_Modes(np.zeros(1), sources, detectors, np.ones((2, 1))))
        rows, columns = across
        detector, source = pairs.T
        depths = [(side.places[:, self.axis] - grid.origin[self.axis]).round(_SAME) for side in self.sides]
        own = np.sort(np.clip([depths[0][source], depths[1][detector]], 0, self.ends[-1]), axis=0)
        nodes = np.unique(np.r_[0, self.ends, own.ravel()])
        spans, kinds = np.unique(np.searchsorted(nodes, own), axis=1, return_inverse=True)
        members = [np.flatnonzero(kinds.ravel() == k) for k in range(spans.shape[1])]

        def work(task: tuple[complex, slice]) -> tuple[np.ndarray, np.ndarray]:
            shift, run = task
            sums, sizes = np.empty((2, len(pairs)), complex), np.empty(len(pairs))
            squares = rows.wavenumbers[run, None] ** 2 + columns.wavenumbers**2
            peaks, ratios = self._swept(squares, shift if shift.imag else shift.real, nodes)
            for (upper, lower), chosen in zip(spans.T, members, strict=True):
                green = peaks[lower] * ratios[upper:lower].prod(axis=0)
                sizes[chosen] = abs(rows.windows[0, run] @ abs(green) @ columns.windows[0])
                for some in (chosen[part] for part in runs(len(chosen), _NUMBERS // green.shape[1] + 1)):
                    down = rows.sources[source[some], run] * rows.detectors[detector[some], run]
                    along = columns.sources[source[some]] * columns.detectors[detector[some]]
                    lines = ((down * rows.windows[:, None, run]) @ green.view(float)).view(green.dtype)
                    sums[:, some] = np.einsum("opb,opb->op", lines, along * columns.windows[:, None])
            return sums, sizes

        blocks = chunks(len(rows.wavenumbers), _NUMBERS // (len(columns.wavenumbers) * len(nodes)) + 1)
        sums, sizes = np.zeros((2, len(shifts), len(pairs)), complex), np.zeros((len(shifts), len(pairs)))
        for k, shift in enumerate(shifts.astype(complex).tolist()):
            for more, larger in thread_map(work, itertools.product([shift], blocks)):
                sums[:, k] += more
                sizes[k] += larger
        return sums, sizes

    def _modes(self, axis: int, length: float, diffusion: float) -> "_Modes":
        """They are cos(qx − θ₀), with cot θ = qℓ at each end and q·side = θ₀ + θ₁ + a multiple of π."""
        side, origin = self.medium.grid.sides[axis], self.medium.grid.origin[axis]
        beyond = np.array([[2 * face_reflection(self.medium, axis, end) * diffusion] for end in (0, 1)])
        turns = np.pi * np.arange(int(_CUTOFF / length * side / np.pi) + 1)
        waves = turns / side
        for _ in range(40):  # Newton's method, which rises to the root of a concave function
            angles, slopes = np.arctan2(1, waves * beyond), side + np.sum(beyond / (1 + (waves * beyond) ** 2), axis=0)
            waves = waves + (turns + angles.sum(axis=0) - waves * side) / slopes
        sources, detectors = (
            _means(each.places[:, axis] - origin, each.widths, side, waves, angles[0]) for each in self.sides
        )
        windows = gammaincc([[_ORDER], [_ORDER + 1]], (waves * length) ** 2) * 2 / slopes
        return _Modes(waves, sources, detectors, windows)

    def _swept(self, squares: np.ndarray, shift: complex, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each mode: at each node the field of a source there, and above it each node's field over the next's."""
        layers = np.searchsorted(self.ends, (nodes[1:] + nodes[:-1]) / 2)
        rates = [np.sqrt(squares + (mua + shift) / d) for mua, d in zip(self.mua, self.diffusion, strict=True)]
        stiffness = [rate * d for rate, d in zip(rates, self.diffusion, strict=True)]
        fading = np.array([np.exp(-rates[k] * depth) for k, depth in zip(layers, np.diff(nodes), strict=True)])
        cosh = 1 + fading**2  # and the sinh is 2 less that, both over exp(rate·depth)/2
        above, below = np.empty((2, len(nodes), *squares.shape), fading.dtype)  # the field over its flux
        above[0], below[-1] = (2 * face_reflection(self.medium, self.axis, end) for end in (0, 1))
        for k, layer in enumerate(layers):
            field = cosh[k] * above[k] + (2 - cosh[k]) / stiffness[layer]
            above[k + 1] = field / (cosh[k] + (2 - cosh[k]) * stiffness[layer] * above[k])
            fading[k] *= 2 * above[k] / field
        for k, layer in reversed(list(enumerate(layers))):
            field = cosh[k] * below[k + 1] + (2 - cosh[k]) / stiffness[layer]
            below[k] = field / (cosh[k] + (2 - cosh[k]) * stiffness[layer] * below[k + 1])
        return above * below / (above + below), fading


@dataclass(frozen=True)
class _Modes:
    """Along one axis: the modes at the optodes as [optode, mode], and windows[order, mode] over their squared norms."""

    wavenumbers: np.ndarray
    sources: np.ndarray
    detectors: np.ndarray
    windows: np.ndarray


def _means(places: np.ndarray, widths: np.ndarray, side: float, waves: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Each optode's mean of each mode, under a Gaussian that ends at the box's edges."""
    means = np.cos(np.outer(places, waves) - angles)
    for width in np.unique(widths[widths > 0]):
        nodes, weights = roots_legendre(int(waves[-1] * min(_TAIL * width, side / 2) * 0.6) + 30)
        for k in np.flatnonzero(widths == width):
            low, high = np.clip([places[k] - _TAIL * width, places[k] + _TAIL * width], 0, side)
            along = low + (high - low) * (nodes + 1) / 2
            shares = weights * np.exp(-(((along - places[k]) / width) ** 2) / 2)
            means[k] = shares @ np.cos(np.outer(along, waves) - angles) / shares.sum()
    return means
