"""Where each pair's light goes, as a coarse grid shows it, and which pairs are best solved together."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from fastdot.forward.operator import Operator
from fastdot.forward.part import Part
from fastdot.forward.solves import Reading, both_sides
from fastdot.solvers.solver import Solver
from fastdot.solvers.stencil import Stencil
from fastdot.solvers.threads import thread_map

_CELLS = 20_000  # of tissue, at most: 6 mm on an adult's head
_COUNTED, _FAINTEST = 30.0, 1e-6  # times the share; and of the whole path, the least in those voxels that is kept right
_LANES = 16  # real columns that are solved for the price of one
_SET_UP = 1.5  # such blocks, that it costs to cut a part out and set its solver up


class Reach:
    """Each pair keeps the cells where it is most sensitive, so that all the others hold this `share` of its path; and
    a somewhat larger one of its path in the `counted` voxels. Light that strays beyond is lost for good, so a path errs
    by about ten times as much.

    Steady light goes the farthest, so it stands for all frequencies.
    """

    def __init__(
        self,
        operator: Operator,
        weights: tuple[sparse.csr_array, sparse.csr_array],
        pairs: np.ndarray,
        counted: np.ndarray,
        share: float,
    ) -> None:
        self._covered, self._share = operator.covered.reshape(operator.static.shape), share
        self._side = math.ceil((self._covered.sum() / _CELLS) ** (1 / operator.covered.ndim))
        self._pairs = np.nonzero(pairs)
        self._grid, sizes = operator.medium.grid, self._summed(self._covered)
        self._shape, self._cells = sizes.shape, np.flatnonzero(sizes)
        self._sizes, self._counted = sizes.take(self._cells), self._summed(counted).take(self._cells) > 0
        self._weights = list(map(self._by_cell, weights))
        reading = Reading(None, self._cells, accuracy=0.1)
        self._fields = both_sides(Solver(self._coarse(operator.static)), self._weights, pairs, reading)[1]
        masks, corners = zip(*thread_map(self._kept, zip(*self._pairs, strict=True)), strict=True)
        self._masks, self.corners = np.array(masks), np.array(corners)

    def part(self, pairs: np.ndarray) -> Part:
        """The voxels that these pairs need, which are given by their numbers."""
        cells = np.zeros(self._shape, bool)
        cells.flat[self._cells] = self._union(pairs)
        low, high = self.corners[pairs, 0].min(axis=0), self.corners[pairs, 1].max(axis=0)
        box = tuple(map(slice, low.tolist(), high.tolist()))
        members = cells[np.ix_(*(np.arange(span.start, span.stop) // self._side for span in box))]
        return Part(self._grid, box, np.ascontiguousarray(members & self._covered[box]))

    def groups(self, places: np.ndarray, lanes: int, most: float) -> list[np.ndarray]:
        """The cheapest way found to share the pairs out, by halving them along the widest of their places[pair, axis].
        A field takes so many `lanes`, and a group's may have at `most` so many lanes times voxels."""

        def split(pairs: np.ndarray) -> tuple[float, list[np.ndarray]]:
            columns = lanes * sum(len(np.unique(side[pairs])) for side in self._pairs)
            voxels = self._sizes @ self._union(pairs)
            fits = len(pairs) == 1 or columns * voxels <= most
            cost = voxels * (_SET_UP + math.ceil(columns / _LANES)) if fits else math.inf
            if fits and columns <= _LANES:
                return cost, [pairs]
            order = np.argsort(places[pairs, np.ptp(places[pairs], axis=0).argmax()], kind="stable")
            (first, some), (second, others) = (split(np.sort(half)) for half in np.array_split(pairs[order], 2))
            return (cost, [pairs]) if cost <= first + second else (first + second, some + others)

        return split(np.arange(len(places)))[1]

    def _kept(self, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Its cells as bits, and the corners of their box."""
        paths = abs(self._fields[0][pair[0]] * self._fields[1][pair[1]])
        whole, counted = paths.sum(), paths[self._counted]
        allowed = _COUNTED * self._share * max(counted.sum(), _FAINTEST * whole)
        level = min(_level(paths, self._share * whole), _level(counted, allowed))
        kept = (paths >= level) & (paths > 0)
        for rows, k in zip(self._weights, pair, strict=True):
            kept[np.searchsorted(self._cells, rows.indices[rows.indptr[k] : rows.indptr[k + 1]])] = True
        kept[0] |= not kept.any()  # both optodes lie on a face where the field is 0
        places = self._places[:, kept]
        corners = self._side * np.array([places.min(axis=1), places.max(axis=1) + 1])
        return np.packbits(kept), np.minimum(corners, self._covered.shape)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.array(np.unravel_index(self._cells, self._shape))

    def _union(self, pairs: np.ndarray) -> np.ndarray:
        return np.unpackbits(np.bitwise_or.reduce(self._masks[pairs]), count=len(self._cells))

    def _summed(self, image: np.ndarray, axes: tuple[int, ...] = (0, 1, 2)) -> np.ndarray:
        image = image.reshape(self._covered.shape) if image.ndim != 3 else image
        for axis in axes[::-1]:
            image = np.add.reduceat(image, np.arange(0, image.shape[axis], self._side), axis, dtype=float)
        return image

    def _by_cell(self, rows: sparse.csr_array) -> sparse.csr_array:
        places = [along // self._side for along in np.unravel_index(rows.indices, self._covered.shape)]
        cells = rows.tocoo().row, np.ravel_multi_index(places, self._shape)
        return sparse.csr_array((abs(rows.data), cells), (rows.shape[0], math.prod(self._shape)))

    def _coarse(self, stencil: Stencil) -> Stencil:
        """A cell loses what its voxels do. Its links are the sums of theirs, over a longer way."""
        losses, links = np.zeros(stencil.shape), np.zeros((3, *self._shape))
        stencil.subtract_product(losses, -1.0 * self._covered)
        diagonal = np.where(self._summed(self._covered) > 0, self._summed(losses), 1)
        for axis, fine in enumerate(stencil.links):
            before, after = ((slice(None),) * axis + (span,) for span in (slice(-1), slice(1, None)))
            last = fine.take(np.arange(1, self._shape[axis]) * self._side - 1, axis)
            links[axis][before] = self._summed(last, tuple({0, 1, 2} - {axis})) / self._side
            diagonal -= links[axis]
            diagonal[after] -= links[axis][before]
        return Stencil(diagonal, links)


def _level(paths: np.ndarray, allowed: float) -> float:
    """The least that is kept if those under it may sum to so much."""
    ascending = np.sort(paths)
    return float(np.r_[ascending, np.inf][np.searchsorted(np.cumsum(ascending), allowed, "right")])
