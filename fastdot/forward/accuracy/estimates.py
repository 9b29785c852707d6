"""Choosing the means for each pair: an exact sum, or ever finer grids until its estimated error is small enough."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import GridWarning, InputError
from fastdot.forward import memory
from fastdot.forward.accuracy.layered import LayeredBox
from fastdot.forward.accuracy.quantity import Quantity, at_frequencies
from fastdot.forward.accuracy.refinement import Refinement
from fastdot.forward.accuracy.resampling import Body
from fastdot.forward.pairs import Used, checked_pairs
from fastdot.forward.solves import System
from fastdot.problem import Medium, Probe
from fastdot.problem.checks import instance, number

LEAST_ERROR = 1e-6  # of a value: the solves promise no more
_TIGHTEST, _LOOSEST = 1e-5, 0.5
_NEAR = 3.0  # scattering lengths. Diffusion does not hold nearer to a source, so no finer grid is spent there.
_FACTORS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # whole numbers, so that tissues meet where they did
_COARSEST = 2.5  # mm: voxels are not merged into larger ones than this
_FASTEST = 4  # the power of the spacing, with which an error falls at best
_CHEAP = 0.05  # the accuracy that `grid_error` aims at


def checked_accuracy(accuracy: float) -> float:
    accuracy = number(accuracy, "accuracy")
    if not _TIGHTEST <= accuracy <= _LOOSEST:
        raise InputError(
            f"accuracy is {accuracy:g}, but it must be a share of each value from {_TIGHTEST:g} to {_LOOSEST:g}, "
            "such as 0.02 for 2%"
        )
    return accuracy


def accurate(
    body: Body,
    probe: Probe,
    pairs: np.ndarray,
    quantity: Quantity,
    accuracy: float,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Values and their errors as [frequency or time, detector, source]. The caller's caller is warned of misses."""
    estimate = _Estimate(body, probe, pairs, quantity, accuracy)
    for factors in _triples(max(body.grid.spacing)):
        if not (chosen := estimate.worth_refining(accuracy, factors[-1])).any() and not estimate.left(accuracy).any():
            break
        if progress:
            progress(int(np.sum(~estimate.left(accuracy))), len(chosen))
        estimate.refine(chosen, factors)
    if progress:
        progress(len(estimate.reached), len(estimate.reached))
    if (missed := estimate.reached > accuracy).any():
        warnings.warn(_shortfall(estimate, missed, accuracy), GridWarning, stacklevel=3)
    errors = np.maximum(estimate.errors, LEAST_ERROR * abs(estimate.values) + np.finfo(float).tiny)
    return _scattered(estimate.values, pairs), _scattered(errors, pairs)


def grid_error(medium: Medium, probe: Probe, pairs: ArrayLike | None = None) -> np.ndarray:
    """ln(the grid's value / the equation's), complex and indexed as the values are, with NaN where not in `pairs`.

    In a layered box it is exact, away from the sides. Elsewhere it takes one finer grid where the light goes, and
    leaves a tenth to a fifth of the error. It is 0 for a pair too near to tell.
    """
    instance(medium, "medium", Medium)
    instance(probe, "probe", Probe)
    memory.require(memory.simulation_bytes(medium.grid, probe), "the grid's error", medium.grid)
    system, wanted = System(medium), checked_pairs(pairs, probe)
    quantity = at_frequencies(medium, probe, _CHEAP)
    used = Used.of(system.operator, probe, wanted)
    plain = quantity.on_grid(system, used)[:, used.pairs]
    estimate = _Estimate(Body(system), probe, wanted, quantity, _CHEAP)
    coarse = math.ceil(max(medium.grid.spacing) / _COARSEST)
    estimate.refine(estimate.reached > _CHEAP, (coarse, coarse + 1))
    known = (estimate.errors < abs(estimate.values)) & (plain != 0)
    return _scattered(np.log(np.divide(plain, estimate.values, out=np.ones_like(plain), where=known)), wanted)


class _Estimate:
    """The best so far, as [frequency or time, pair]. For each pair: the accuracy `reached`, and the finest grid."""

    def __init__(self, body: Body, probe: Probe, pairs: np.ndarray, quantity: Quantity, accuracy: float) -> None:
        self._grids = grids = Refinement.of(body, quantity, probe, pairs, accuracy)
        self.nearest = _NEAR / body.system.medium.bulk[1]
        self.near, self.factors = grids.distances < self.nearest, np.zeros(len(grids.distances))
        if box := LayeredBox.of(body.system, grids.probe, grids.centres):
            self.values, self.errors = box.values(quantity, grids.pairs, grids.distances, self.nearest, accuracy)
            if (lost := quantity.relative(self.values, self.errors) >= 1).any():  # in rounding, as on a zero face
                self.values[:, lost], self.errors[:, lost] = grids.plain[:, lost], abs(grids.plain[:, lost])
        else:
            self.values, self.errors = grids.plain.copy(), abs(grids.plain)
        self.reached = quantity.reached(self.values, self.errors)

    def left(self, accuracy: float) -> np.ndarray:
        """The pairs that should still reach the accuracy."""
        return np.asarray((self.reached > accuracy) & ~self.near)

    def worth_refining(self, accuracy: float, factor: float) -> np.ndarray:
        """Every pair that misses it is tried once. After that, only a grid that could be fine enough is spent on it."""
        hopeful = self.reached * (self.factors / factor) ** _FASTEST <= accuracy
        return np.where(self.factors == 0, self.reached > accuracy, self.left(accuracy) & hopeful)

    def refine(self, chosen: np.ndarray, factors: tuple[float, ...]) -> None:
        if not chosen.any():
            return
        for group, values, errors in self._grids.extrapolated(np.flatnonzero(chosen), factors):
            reached = self._grids.quantity.reached(values, errors)
            better = reached < self.reached[group]
            self.values[:, group[better]], self.errors[:, group[better]] = values[:, better], errors[:, better]
            self.reached[group[better]], self.factors[group] = reached[better], factors[-1]


def _triples(spacing: float) -> Iterator[tuple[float, ...]]:
    """By how much three grids are finer than the medium's: each about twice the one before."""
    for finest in _FACTORS:
        coarse, middle = (math.ceil(finest / k) if 2 * finest > k else finest / k for k in (4, 2))
        if coarse >= 1 or spacing / coarse <= _COARSEST:
            yield coarse, middle, finest


def _scattered(columns: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    out = np.full((len(columns), *pairs.shape), np.nan, columns.dtype)
    out[:, pairs] = columns
    return out


def _shortfall(estimate: _Estimate, missed: np.ndarray, accuracy: float) -> str:
    near, causes = int(np.sum(missed & estimate.near)), []
    if near:
        causes.append(f"{near:,} lie within {estimate.nearest:.2g} mm, too near for diffusion")
    if far := int(missed.sum()) - near:
        limits = f"fits into memory ({memory.allowance()}), or one over {_FACTORS[-1]} times finer than the medium's"
        causes.append(f"{far:,} would need a finer grid than {limits}")
    return (
        f"{missed.sum():,} of {len(missed):,} pairs miss the accuracy of {accuracy:g}: {', and '.join(causes)}. "
        "Their sigma tells how far they may be off. Leave them out with pairs, or ask for less."
    )
