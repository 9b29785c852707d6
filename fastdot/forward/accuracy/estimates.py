"""Choosing the means for each pair: an exact sum, or ever finer grids until its estimated error is small enough."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import GridWarning, InputError
from fastdot.forward import memory, optodes
from fastdot.forward.accuracy.layered import LayeredBox, Side
from fastdot.forward.accuracy.quantity import Quantity
from fastdot.forward.accuracy.refinement import Refinement
from fastdot.forward.accuracy.resampling import Body
from fastdot.forward.pairs import Used, checked_pairs, stood
from fastdot.forward.solves import System
from fastdot.problem import Medium, Probe
from fastdot.problem.checks import instance, number

LEAST_ERROR = 1e-6  # of a value: the solves promise no more
_TIGHTEST, _LOOSEST = 1e-5, 0.5
_NEAR = 3.0  # scattering lengths. Diffusion does not hold nearer to a source, so no finer grid is spent there.
_STEP = 0.7  # scattering lengths between the points of a wide optode, so that no source's peak falls between them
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
    system: System,
    probe: Probe,
    pairs: np.ndarray,
    quantity: Quantity,
    accuracy: float,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Values and their errors as [frequency or time, detector, source]. The caller's caller is warned of misses."""
    estimate = _Estimate(system, probe, pairs, quantity, accuracy)
    for factors in _triples(max(system.medium.grid.spacing)):
        left = (estimate.reached > accuracy) & ~estimate.near
        if progress:
            progress(int(np.sum(~left)), len(left))
        hopeful = left & (estimate.reached * (estimate.factors / factors[-1]) ** _FASTEST <= accuracy)
        estimate.refine(hopeful | (estimate.reached > accuracy) & estimate.near & (estimate.factors == 0), factors)
        if not left.any():
            break
    if progress and left.any():
        progress(len(left), len(left))
    if (missed := estimate.reached > accuracy).any():
        warnings.warn(_shortfall(estimate, missed), GridWarning, stacklevel=3)
    errors = np.maximum(estimate.errors, LEAST_ERROR * abs(estimate.values))
    return _scattered(estimate.values, pairs), _scattered(errors, pairs)


def grid_error(medium: Medium, probe: Probe, pairs: ArrayLike | None = None) -> np.ndarray:
    """ln(the grid's value / the equation's), complex and indexed as the values are, with NaN where not in `pairs`.

    It is exact in a layered box. Elsewhere it takes one grid of half the spacing where the light goes, and is right
    to about a tenth of the largest errors. A pair within two voxels has 0.
    """
    instance(medium, "medium", Medium)
    instance(probe, "probe", Probe)
    memory.require(memory.simulation_bytes(medium.grid, probe), "the grid's error", medium.grid)
    system, wanted = System(medium), checked_pairs(pairs, probe)
    quantity = at_frequencies(medium, probe, _CHEAP)
    used = Used.of(system.operator, probe, wanted)
    plain = quantity.on_grid(system, used)[:, used.pairs]
    estimate = _Estimate(system, probe, wanted, quantity, _CHEAP)
    estimate.refine(estimate.reached > _CHEAP, (1, 2))
    known = (estimate.errors < abs(estimate.values)) & (plain != 0)
    return _scattered(np.log(np.divide(plain, estimate.values, out=np.ones_like(plain), where=known)), wanted)


def at_frequencies(medium: Medium, probe: Probe, accuracy: float) -> Quantity:
    """The solves' bound is a tenth of the accuracy. Their errors are far under their bound."""
    frequencies = probe.frequencies_mhz
    shifts = 1j * np.array([medium.modulation(frequency) for frequency in frequencies])
    return Quantity(lambda system, used: used.values(system, frequencies, accuracy / 10), shifts)


class _Estimate:
    """The best so far, as [frequency or time, pair]. For each pair: the accuracy `reached`, and the finest grid tried."""

    def __init__(self, system: System, probe: Probe, pairs: np.ndarray, quantity: Quantity, accuracy: float) -> None:
        self.quantity, self.accuracy = quantity, accuracy
        body, length = Body(system), 1 / system.medium.bulk[1]
        lit, read = pairs.any(axis=0), pairs.any(axis=1)
        probe, pairs = stood(system.operator, probe, lit, read), pairs[np.ix_(read, lit)]
        centres = body.acting(replace(probe, source_width=0, detector_width=0), length)
        places = [side.places[used] for side, used in zip(centres, (lit, read), strict=True)]
        probe = probe.subset(lit, read)
        detector, source = np.nonzero(pairs)
        widths = np.hypot(probe.widths[0][source], probe.widths[1][detector])
        distances = np.hypot(np.linalg.norm(places[0][source] - places[1][detector], axis=1), widths)
        self.nearest, self.factors = _NEAR * length, np.zeros(len(distances))
        self.near = distances < self.nearest

        def refinement() -> Refinement:
            return Refinement(body, quantity, probe, body.acting(probe, _STEP * length), pairs, distances, accuracy)

        self._refinement = cache(refinement)
        normals = [
            optodes.depths(system.operator, optodes.to_surface(system.operator, points)[0])[1]
            for points in (probe.sources, probe.detectors)
        ]
        sources, detectors = map(Side, places, probe.widths, normals)
        if box := LayeredBox.of(system, (sources, detectors)):
            self.values, self.errors = box.values(quantity, pairs, distances, self.nearest, accuracy)
        if not box or np.isinf(self.errors).any():
            plain = self._refinement().plain
            summed = np.isfinite(self.errors) if box else False
            self.values = np.where(summed, self.values, plain) if box else plain.copy()
            self.errors = np.where(summed, self.errors, abs(plain)) if box else abs(plain)
        self.reached = quantity.reached(self.values, self.errors)

    def refine(self, chosen: np.ndarray, factors: tuple[float, ...]) -> None:
        if not chosen.any():
            return
        for group, values, errors in self._refinement().extrapolated(np.flatnonzero(chosen), factors):
            reached = self.quantity.reached(values, errors)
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


def _shortfall(estimate: _Estimate, missed: np.ndarray) -> str:
    near, causes = int(np.sum(missed & estimate.near)), []
    if near:
        causes.append(f"{near:,} lie within {estimate.nearest:.2g} mm, too near for diffusion")
    if far := int(missed.sum()) - near:
        causes.append(f"{far:,} would need a finer grid than fits into memory ({memory.allowance()})")
    return (
        f"{missed.sum():,} of {len(missed):,} pairs miss the accuracy of {estimate.accuracy:g}: {', and '.join(causes)}. "
        "Their sigma tells how far they may be off. Leave them out with pairs, or ask for less."
    )
