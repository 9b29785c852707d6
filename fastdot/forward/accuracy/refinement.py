"""Richardson's rule on finer grids, over the parts of a body where the light of some pairs goes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from fastdot.forward import memory
from fastdot.forward.accuracy.crops import Crops, voxels
from fastdot.forward.accuracy.interpolation import cubic_weights
from fastdot.forward.accuracy.quantity import Quantity
from fastdot.forward.accuracy.resampling import Body, Box
from fastdot.forward.operator import Operator
from fastdot.forward.optodes import Points, rows
from fastdot.forward.pairs import Used, in_use, stood
from fastdot.problem import Probe

_WIDENING = 1.4  # of a margin that lets too much light out
_MOST_LOST = 0.05  # of a value, to the faces of its crop
_LOST_ERROR = 0.3  # of the grid's error: by so much may that of the lost light differ from that of the rest
_IRREGULAR = (0.1, 0.25)  # of Richardson's correction, that is not smooth: by optodes alone, and with cut voxels
_TAILS = 1.5  # of the error's RMS: it has heavier tails than a Gaussian, and twice the estimate must hold 95% of it
_NEIGHBOURS = 15  # pairs about as far apart, whose errors tell of each other's
_APART = 2.0  # voxels: nearer than this, a detector's weights reach the source's peak


@dataclass(frozen=True)
class Refinement:
    """All arrays are [frequency or time, pair], in the order of `np.nonzero(pairs)`. A crop may lose `accuracy`."""

    body: Body
    quantity: Quantity
    probe: Probe
    centres: tuple[np.ndarray, np.ndarray]  # where those of the sources and of the detectors act
    pairs: np.ndarray
    accuracy: float

    @classmethod
    def of(cls, body: Body, quantity: Quantity, probe: Probe, pairs: np.ndarray, accuracy: float) -> "Refinement":
        """It keeps the optodes that are in some pair."""
        lit, read = in_use(pairs)
        probe = stood(body.system.operator, probe, lit, read)
        sources, detectors = body.acting(replace(probe, source_width=0, detector_width=0))
        centres = sources.places[lit], detectors.places[read]
        return cls(body, quantity, probe.subset(lit, read), centres, pairs[np.ix_(read, lit)], accuracy)

    @cached_property
    def optodes(self) -> tuple[Points, Points]:
        return self.body.acting(self.probe)

    @cached_property
    def distances(self) -> np.ndarray:
        """Between the places where the optodes act, with their widths added in quadrature."""
        detector, source = np.nonzero(self.pairs)
        widths = np.hypot(self.probe.widths[0][source], self.probe.widths[1][detector])
        return np.hypot(np.linalg.norm(self.centres[0][source] - self.centres[1][detector], axis=1), widths)

    @cached_property
    def plain(self) -> np.ndarray:
        """The values on the whole of the medium's own grid."""
        whole = tuple(slice(0, count) for count in self.body.grid.shape)
        return self._solved(np.arange(len(self.distances)), whole, 1, _linear_weights)

    def extrapolated(
        self, chosen: np.ndarray, factors: tuple[float, ...]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Pairs, their values and their errors, from grids so many times finer. Those that do not fit are left out."""
        grid = self.body.grid
        most = memory.most_voxels(grid, self.probe) / factors[-1] ** grid.ndim
        chosen = chosen[self.distances[chosen] >= _APART * max(grid.spacing) / factors[-2]]
        for group in self._crops.groups(chosen, most):
            box, regained = self._crop(group, most)
            values, errors = richardson(
                [self._solved(group, box, factor, cubic_weights) for factor in factors],
                np.array([max(self.body.part(box, factor).spacing) for factor in factors]),
                self.distances[group],
                _IRREGULAR[self.body.system.operator.surface is not None],
            )
            values *= np.exp(regained)
            lost = _LOST_ERROR * abs(regained * log_ratio(values, self.plain[:, group]) * values)
            yield group, values, np.hypot(errors, lost)

    @cached_property
    def _crops(self) -> Crops:
        """Light that strays sideways by m has a path longer by 2m²/r, along which it fades."""
        mua, musp = self.body.system.medium.bulk
        distances = np.maximum(self.distances, 1 / musp)
        fading = np.sqrt(3 * mua * (mua + musp)) + 2 / distances
        margins = np.sqrt(-np.log(min(self.accuracy, _MOST_LOST)) * distances / (2 * fading))
        return Crops.of(self.body.grid, self.optodes, self.pairs, margins)

    def _crop(self, group: np.ndarray, most: float) -> tuple[Box, np.ndarray]:
        """A box that loses little of these pairs' light, and the logarithm of what gives that back."""
        plain, widening = self.plain[:, group], 1.0
        while voxels(box := self._crops.box(group, widening)) < self.body.grid.size:
            cropped = self._solved(group, box, 1, _linear_weights)
            widening *= _WIDENING
            enough = self.quantity.relative(plain, abs(cropped - plain)).max() <= min(self.accuracy, _MOST_LOST)
            if enough or voxels(self._crops.box(group, widening)) > most:
                return box, log_ratio(plain, cropped)
        return box, np.zeros_like(plain)

    def _solved(
        self, group: np.ndarray, box: Box, factor: float, weights: Callable[[Operator, Points], sparse.csr_array]
    ) -> np.ndarray:
        (read, detector), (lit, source) = (np.unique(k[group], return_inverse=True) for k in np.nonzero(self.pairs))
        pairs, system = np.zeros((len(read), len(lit)), bool), self.body.resampled(box, factor)
        pairs[detector, source] = True
        sources, detectors = (
            weights(system.operator, side.take(used)) for side, used in zip(self.optodes, (lit, read), strict=True)
        )
        used = Used(sources / system.medium.grid.voxel_volume, detectors, pairs, np.ix_(read, lit))
        return self.quantity.on_grid(system, used)[:, detector, source]


def _linear_weights(operator: Operator, optodes: Points) -> sparse.csr_array:
    return optodes.summed(partial(rows, operator))


def richardson(
    values: list[np.ndarray], spacings: np.ndarray, distances: np.ndarray, irregular: float
) -> tuple[np.ndarray, np.ndarray]:
    """The limit of the last two of two or three ever finer grids, and its error.

    Beside the smooth error, each grid is taken to have an irregular one that falls with its spacing squared too.
    Its size shows in how the limit of the first two grids differs from that of the last two.
    """
    squares = spacings**2
    beyond = squares[1:] / -np.diff(squares)  # of a step from one grid to the next, that is still to come
    steps = [log_ratio(finer, coarser) for coarser, finer in pairwise(values)]
    limit, errors = values[-1] * np.exp(beyond[-1] * steps[-1]), abs(beyond[-1] * steps[-1])
    if len(steps) == 2:
        first, last = np.array([-beyond[0], 1 + beyond[0], 0]), np.array([0, -beyond[1], 1 + beyond[1]])
        share = np.linalg.norm(last * squares) / np.linalg.norm((last - first) * squares)
        own = share * abs((1 + beyond[1]) * steps[1] - beyond[0] * steps[0])
        errors = _TAILS * np.sqrt(own**2 + _typical(own, distances) ** 2 + (irregular * errors) ** 2)
    defined = np.all([_alike(each, values[-1]) for each in values], axis=0)
    return limit, np.where(defined, errors * abs(limit), np.max(np.abs(values), axis=0))


def _typical(errors: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """One pair's grids may agree by chance. The median among its neighbours in distance does not."""
    from scipy.ndimage import median_filter

    order, out = np.argsort(distances), np.empty_like(errors)
    out[:, order] = median_filter(errors[:, order], (1, min(_NEIGHBOURS, len(order))), mode="reflect")
    return out


def _alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray((first * second.conj()).real > 0)


def log_ratio(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """It is 0 where one of the two is 0, or they point opposite ways."""
    return np.log(np.divide(first, second, out=np.ones_like(first), where=_alike(first, second)))
