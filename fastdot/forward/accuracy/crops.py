"""Boxes of voxels that hold the light of some pairs."""

import math
from dataclasses import dataclass

import numpy as np

from fastdot.forward.accuracy.resampling import Box
from fastdot.forward.optodes import Points
from fastdot.problem import Grid

_BLOCK = 8  # sources that are solved for about the price of one
_SET_UP = 2.0  # such blocks, that it costs to set a grid up
_LEAST = 3  # voxels around an optode, which its weights reach


@dataclass(frozen=True)
class Crops:
    """For each pair: its source, the corners [pair, axis] of a box around its optodes, and a margin in mm."""

    grid: Grid
    sources: np.ndarray
    low: np.ndarray
    high: np.ndarray
    margins: np.ndarray

    @classmethod
    def of(cls, grid: Grid, optodes: tuple[Points, Points], pairs: np.ndarray, margins: np.ndarray) -> "Crops":
        detector, source = np.nonzero(pairs)

        def corners(bound: np.ufunc) -> np.ndarray:
            lit, read = (bound.reduceat(side.places, side.shares.indptr[:-1]) for side in optodes)
            return np.asarray(bound(lit[source], read[detector]))

        low, high = corners(np.minimum), corners(np.maximum)
        fewer = source if pairs.shape[1] <= pairs.shape[0] else detector  # which stand in for the sources
        return cls(grid, fewer, low, high, margins)

    def box(self, pairs: np.ndarray, widening: float = 1.0) -> Box:
        first, last = self._corners(pairs, widening)
        return tuple(map(slice, first.min(axis=0).tolist(), last.max(axis=0).tolist()))

    def groups(self, pairs: np.ndarray, most: float) -> list[np.ndarray]:
        """The cheapest way found to share these pairs among boxes of at most so many voxels, if they fit into one."""
        first, last = self._corners(pairs, 1.0)
        pairs = pairs[np.prod(last - first, axis=1) <= most]
        return self._split(pairs, most)[1] if pairs.size else []

    def _split(self, pairs: np.ndarray, most: float) -> tuple[float, list[np.ndarray]]:
        """The cost, and the groups. The sources are halved; a source's pairs only where they would not fit."""
        sources, owners = np.unique(self.sources[pairs], return_inverse=True)
        size = voxels(self.box(pairs))
        cost = size * (_SET_UP + math.ceil(len(sources) / _BLOCK)) if size <= most else math.inf
        if len(sources) == 1 and size <= most:
            return cost, [pairs]
        owners = owners if len(sources) > 1 else np.arange(len(pairs))
        middles = np.array([np.bincount(owners, x) for x in (self.low + self.high)[pairs].T]) / np.bincount(owners)
        ranks = np.argsort(np.argsort(middles[np.ptp(middles, axis=1).argmax()]))
        lower = ranks[owners] < len(ranks) // 2
        (first, some), (second, others) = (self._split(pairs[half], most) for half in (lower, ~lower))
        return (cost, [pairs]) if cost <= first + second else (first + second, some + others)

    def _corners(self, pairs: np.ndarray, widening: float) -> tuple[np.ndarray, np.ndarray]:
        grid = self.grid
        margins = np.maximum(widening * self.margins[pairs, None] / grid.spacing, _LEAST)
        first = np.floor((self.low[pairs] - grid.origin) / grid.spacing - margins)
        last = np.ceil((self.high[pairs] - grid.origin) / grid.spacing + margins)
        return np.maximum(first, 0).astype(np.intp), np.minimum(last, grid.shape).astype(np.intp)


def voxels(box: Box) -> int:
    return math.prod(span.stop - span.start for span in box)
