"""The background's fields, kept only where they are needed."""

import logging

import numpy as np

from fastdot.forward import memory
from fastdot.forward.model import FieldReader, Fields, FullModel, reader
from fastdot.forward.sites import Change, Ends
from fastdot.problem import Grid

logger = logging.getLogger(__name__)

WHOLE_BYTES = 2**27  # fields this small are kept on the whole grid
MARGIN = 1 / 16  # of the longest side


def bytes_per_voxel(frequencies_mhz: list[float], optodes: int) -> int:
    """What the fields of so many optodes take in single precision."""
    return optodes * sum(8 if frequency else 4 for frequency in frequencies_mhz)


class Window:
    """Z₀ and Y₀ around the inclusion. It moves when the inclusion leaves it.

    `survey` holds lone voxels throughout the tissue, which are kept too: from the start or, where fields are sums and
    need no solve, once they are asked for.
    """

    def __init__(self, full: FullModel, survey: np.ndarray) -> None:
        self._full, self._grid = full, full.system.medium.grid
        self._survey, self._surveys = survey, not full.system.sums(full.sources)
        self._slots = np.full(self._grid.size, -1, np.int32)
        self._fields: Fields = []
        self._margin = MARGIN * self._grid.sides.max()

    def reader(self, ends: Ends) -> FieldReader:
        if not self._fields or (self._slots[np.r_[ends.here, ends.there[ends.there >= 0]]] < 0).any():
            self._move(ends.voxels)
        return reader(self._fields, ends.through(self._slots))

    def _move(self, voxels: np.ndarray) -> None:
        full, grid = self._full, self._grid
        size = bytes_per_voxel(full.frequencies, full.sources.shape[0] + full.detectors.shape[0])
        wanted = full.system.operator.inside.flatten()
        if np.count_nonzero(wanted) * size > WHOLE_BYTES:
            if (own := np.setdiff1d(voxels, self._survey)).size:
                wanted &= near(grid, own, self._margin)
                self._margin *= 1.25  # a shape that has left once is on its way
            else:
                wanted, self._surveys = self._slots >= 0, True
            wanted[self._survey] |= self._surveys
            wanted[voxels] = True
        kept = np.flatnonzero(wanted)
        memory.require(len(kept) * size, "keeping the fields around this inclusion", grid, ", or fewer optodes")
        logger.info("solving the background, and keeping it on %d voxels", len(kept))
        self._fields = []
        forward, adjoint = (full.solve(Change(), kept, adjoint=side)[1] for side in (False, True))
        self._fields = list(zip(adjoint, forward, strict=True))
        self._slots.fill(-1)
        self._slots[kept] = np.arange(len(kept))


def near(grid: Grid, voxels: np.ndarray, margin: float) -> np.ndarray:
    """The flat boolean image of what lies within so many mm of some voxels, and at least beside them."""
    from scipy.ndimage import distance_transform_edt

    away = np.ones(grid.shape, dtype=bool)
    away.reshape(-1)[voxels] = False
    if not voxels.size:
        return ~away.ravel()
    return np.asarray(distance_transform_edt(away, grid.spacing).ravel() <= max(margin, *grid.spacing))
