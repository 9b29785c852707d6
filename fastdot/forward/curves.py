"""The response to a pulse, at all times at once, from a reduced model.

The fluence is φ(t) = v·exp(−vM⁻¹At)·M⁻¹q, for the speed of light v and the mass matrix M. In the Krylov space of
M⁻¹A, each pair's curve is a sum of a few hundred exponentials. Their rates are the Chebyshev nodes of the spectrum,
which all pairs share, and their weights are the cosine transform of the detector's readings of Chebyshev's
polynomials. That takes one product with the stencil for each rate, and no solve and no stored basis.
In a uniform box the exponential is a product of one for each axis, and is known exactly.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastdot.forward import memory
from fastdot.forward.accuracy import Body, accurate, at_times, checked_accuracy, past_the_peaks
from fastdot.forward.operator import Operator
from fastdot.forward.pairs import Used, checked_pairs
from fastdot.forward.simulate import checked_system
from fastdot.kernels.chebyshev import COLUMNS, sample_terms
from fastdot.kernels.matmul import aligned_zeros
from fastdot.problem import Curves, Grid, Medium, Probe
from fastdot.problem.checks import instance
from fastdot.problem.curves import checked_times
from fastdot.problem.medium import LIGHT_SPEED
from fastdot.solvers.layers import onto_voxels
from fastdot.solvers.threads import serial_blas, thread_map

_TOLERANCE = 1e-14  # the series ends before its coefficients are this small
_ROUNDING = 2e-15  # of the largest term of a sum
_ACCURACY, _DEPTH = 0.01, 1e-4  # a curve that is less accurate above this share of its peak is a warning
_SPREAD = 1e-4  # of the source: about what a detector would read that the terms have not yet reached
_LAST = 4  # terms, which outweigh all that are left out
_STIFFEST = 8.0  # a sliver's rate is held to this many times a whole voxel's: that moves curves by 1e-4, and 4 by 3e-3
_VOXEL_BYTES, _THREAD_BYTES, _COUNT_BYTES = 200, 16 * COLUMNS, 24

# For each source in turn: curves[time, detector], and the size of their errors.
_Answers = Iterator[tuple[np.ndarray, np.ndarray]]


def simulate_curves(
    medium: Medium,
    sources: ArrayLike,
    detectors: ArrayLike,
    times_ns: ArrayLike,
    *,
    pairs: ArrayLike | None = None,
    accuracy: float | None = None,
    source_width: ArrayLike = 0,
    detector_width: ArrayLike = 0,
) -> Curves:
    """The fluence per ns at each detector, at these times after a pulse of unit energy from each source.

    `pairs[detector, source]` marks those that are wanted; the others are NaN. With an `accuracy`, each curve is the
    diffusion equation's own: to that share of its peak while it rises, and of itself while it falls to 1% of the
    peak. `sigma` is then the estimated error at each time. The widths are those of a `Probe`.
    """
    instance(medium, "medium", Medium)
    probe = Probe(sources, detectors, 0, source_width=source_width, detector_width=detector_width)
    times, grid, wanted = checked_times(times_ns), medium.grid, checked_pairs(pairs, probe)
    accuracy = None if accuracy is None else checked_accuracy(accuracy)
    needed = (_VOXEL_BYTES + _THREAD_BYTES * _threads(grid, wanted)) * grid.size
    needed += _COUNT_BYTES * len(times) * wanted.size
    memory.require(needed, "simulating these curves", grid, ", or fewer times or optodes")
    system = checked_system(medium, probe, wanted, solver="auto", executor=None)
    if accuracy:
        longer = past_the_peaks(medium, times, probe.distances[wanted].max())
        quantity = at_times(medium, longer, lambda finer, used: _on_grid(_Series, finer.operator, used, longer)[0])
        counts, sigma = accurate(Body(system), probe, wanted, quantity, accuracy)
        counts, sigma = counts[: len(times)], sigma[: len(times)]
        np.maximum(counts, 0, out=counts)
    else:
        uniform = medium.region is None and not (np.ptp(medium.mua) or np.ptp(medium.musp))
        used = Used.of(system.operator, probe, wanted)
        counts, faint = _on_grid(_Product if uniform else _Series, system.operator, used, times)
        counts, sigma = used.scattered(counts, wanted.shape), None
        if faint:
            warnings.warn(
                f"{faint} curves are so faint at these times that rounding blurs them above 1e-4 of their peaks. "
                "What it hides is given as 0. Leave distant pairs out with pairs.",
                stacklevel=2,
            )
    return Curves(
        probe.sources,
        probe.detectors,
        times,
        counts,
        simulated=True,
        source_width=probe.source_width,
        detector_width=probe.detector_width,
        sigma=sigma,
    )


def _threads(grid: Grid, pairs: np.ndarray) -> int:
    return memory.threads(grid, -(-min(pairs.shape) // COLUMNS), _VOXEL_BYTES, _THREAD_BYTES)


def _on_grid(
    kind: "type[_Series | _Product]", operator: Operator, used: Used, times: np.ndarray
) -> tuple[np.ndarray, int]:
    """The grid's curves[time, detector, source] of the optodes in use, and how many of them rounding blurs."""
    counts = np.full((len(times), *used.pairs.shape), np.nan)
    given, read, wanted, into = used.sources, used.detectors, used.pairs, counts
    if read.shape[0] < given.shape[0]:  # the matrices are symmetric, so start from the fewer
        given, read, wanted, into = read, given, wanted.T, counts.swapaxes(1, 2)

    def fill(block: np.ndarray) -> int:
        rows, faint = np.flatnonzero(wanted[:, block].any(axis=1)), 0
        for source, (curves, errors) in zip(block, model.curves(given[block], read[rows]), strict=True):
            own = wanted[rows, source]
            into[:, rows[own], source] = np.where(curves > errors, curves, 0)[:, own]
            blurred = (errors > _ACCURACY * abs(curves)) & (curves + errors > _DEPTH * curves.max(axis=0))
            faint += int(np.count_nonzero(own & blurred.any(axis=0)))
        return faint

    with serial_blas():
        model = kind.of(operator, times)
        blocks = np.split(np.arange(given.shape[0]), range(COLUMNS, given.shape[0], COLUMNS))
        return counts, sum(thread_map(fill, blocks, _threads(operator.medium.grid, wanted)))


@dataclass(frozen=True)
class _Series:
    """`stencil` is 2B, for B = M^-½·A·M^-½ with its spectrum mapped onto [−1, 1], padded as the kernels take it.

    `scale` is M^-½, and 0 in air. `course[time, k]` takes the readings of the polynomials of B to a curve, whose
    error is `errors[time]` times the largest reading.
    """

    stencil: np.ndarray
    shape: tuple[int, int, int]
    scale: np.ndarray
    course: np.ndarray
    errors: np.ndarray
    runs: np.ndarray
    speed: float

    @classmethod
    def of(cls, operator: Operator, times: np.ndarray) -> "_Series":
        static, speed = operator.static, LIGHT_SPEED / operator.medium.n
        shape, mass = static.shape, _mass(operator)
        tissue = mass > 0
        scale = np.divide(1, np.sqrt(mass), out=np.zeros(shape), where=tissue)
        # Gershgorin's discs of M⁻¹A hold the spectrum.
        centres, radii = (each[tissue] / mass[tissue] for each in (static.diagonal, -onto_voxels(static.links)))
        low, high = max(float((centres - radii).min()), 0.0), float((centres + radii).max()) * (1 + 1e-6)
        stencil = aligned_zeros((shape[0] + 2, *shape[1:], 4), float)
        for axis in range(3):
            stencil[1:-1, ..., axis] = static.links[axis] * scale * np.roll(scale, -1, axis)
        stencil[1:-1, ..., 3] = (static.diagonal * scale**2 - (high + low) / 2) * tissue
        stencil *= -4 / (high - low)  # so that the slowest rate is at +1
        planes = tissue.reshape(shape[0], -1)
        first, last = planes.argmax(axis=1), planes.shape[1] - planes[:, ::-1].argmax(axis=1)
        runs = (
            np.column_stack([first, last * planes.any(axis=1)]) + planes.shape[1] * np.arange(1, shape[0] + 1)[:, None]
        )
        course = _course(low, high, speed * times)
        errors = _ROUNDING * course.sum(axis=1) + abs(course[:, -_LAST:]).sum(axis=1)
        return cls(stencil.reshape(-1, 4), shape, scale.ravel(), course, errors, runs, speed)

    def curves(self, sources: sparse.csr_array, detectors: sparse.csr_array) -> _Answers:
        plane, fields = self.shape[1] * self.shape[2], aligned_zeros((2, len(self.stencil), COLUMNS), float)
        given = sources.tocoo()
        fields[0, plane + given.col, given.row] = given.data * self.scale[given.col]
        voxels, columns = np.unique(detectors.indices, return_inverse=True)
        entries = (detectors.data * self.scale[detectors.indices] * self.speed, columns, detectors.indptr)
        weights = sparse.csr_array(entries, shape=(detectors.shape[0], len(voxels)))
        padded, samples = (
            voxels.astype(np.intp) + plane,
            np.zeros((sources.shape[0], len(voxels), self.course.shape[1])),
        )
        runs = np.hstack([self.runs, np.searchsorted(padded, self.runs)])
        least = _SPREAD * np.outer(fields[0].max(axis=0), weights.sum(axis=1))
        sample_terms(samples, fields, self.stencil, self.shape, runs, padded)
        for each, floor in zip(samples, least, strict=False):
            readings = (weights @ each).T
            readings[2:] -= readings[:-2].copy()  # 2·T_k = U_k − U_(k−2)
            yield self.course @ readings, np.outer(self.errors, np.maximum(abs(readings).max(axis=0), floor))


@dataclass(frozen=True)
class _Product:
    """For each axis of a uniform box, its modes [voxel, mode] and their decays [time, mode]."""

    modes: list[np.ndarray]
    decays: list[np.ndarray]
    common: np.ndarray

    @classmethod
    def of(cls, operator: Operator, times: np.ndarray) -> "_Product":
        static, speed = operator.static, LIGHT_SPEED / operator.medium.n
        paths, slowest, modes, decays = speed * np.maximum(times, 0), -2 * static.diagonal[0, 0, 0], [], []
        for axis in range(3):
            diagonal, links = (np.moveaxis(each, axis, 0)[:, 0, 0] for each in (static.diagonal, static.links[axis]))
            rates, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(links[:-1], -1))
            modes.append(vectors)
            decays.append(_decay(np.outer(paths, rates - rates[0])))
            slowest += rates[0]
        return cls(modes, decays, speed * _decay(slowest * paths)[:, None] * (times >= 0)[:, None])

    def curves(self, sources: sparse.csr_array, detectors: sparse.csr_array) -> _Answers:
        shape, totals = [len(modes) for modes in self.modes], detectors.sum(axis=1)
        given, read = (
            [_marginals(rows, shape, axis) @ modes for axis, modes in enumerate(self.modes)]
            for rows in (sources, detectors)
        )
        for source, total in enumerate(sources.sum(axis=1)):
            curves, errors = self.common * total * totals, _ROUNDING * self.common * total
            for decays, ours, theirs in zip(self.decays, given, read, strict=True):
                curves *= decays @ (ours[source] * theirs).T
                errors *= decays @ abs(ours[source, :, None] * theirs.T).max(axis=1, keepdims=True)
            yield curves, errors * (totals > 0)


def _marginals(rows: sparse.csr_array, shape: list[int], axis: int) -> np.ndarray:
    """Each optode's shares along one axis. Multilinear weights are the product of those, wide ones too."""
    shares = rows.data / np.repeat(rows.sum(axis=1), np.diff(rows.indptr))
    along = np.unravel_index(rows.indices, shape)[axis]
    return sparse.csr_array((shares, along, rows.indptr), shape=(rows.shape[0], shape[axis])).toarray()


def _mass(operator: Operator) -> np.ndarray:
    """The diagonal of M. A sliver of a voxel is made heavier, for its fast rate would lengthen the series."""
    mass = operator.mass.reshape(operator.static.shape)
    stiffness = (operator.static.diagonal - onto_voxels(operator.static.links)) * (mass > 0)
    return np.maximum(mass, stiffness / (_STIFFEST * stiffness.max()))


def _decay(exponents: np.ndarray) -> np.ndarray:
    """exp(−x), kept from the slow numbers near underflow."""
    return np.exp(-np.minimum(exponents, 150))


def _course(low: float, high: float, paths: np.ndarray) -> np.ndarray:
    """exp(−rate·path) as course[path, k] @ (T_0, 2·T_1, 2·T_2, ...), with rates from high to low put on [−1, 1]."""
    from scipy.fft import dct, next_fast_len

    # The k-th is about exp(−low·path − k²/((high − low)·path)), so the path that needs the most may not be the last.
    digits, elapsed = -math.log(_TOLERANCE), np.maximum(paths, 0)
    order = int(np.sqrt((high - low) * np.max(elapsed * np.maximum(digits - low * elapsed, 0))) + digits / 2)
    nodes = next_fast_len(order, real=True)
    rates = low + (high - low) * np.sin(np.pi * (np.arange(nodes) + 0.5) / (2 * nodes)) ** 2
    decays = _decay(np.outer(elapsed, rates)) * (paths >= 0)[:, None]
    return np.ascontiguousarray(dct(decays, axis=1)[:, :order]) / (2 * nodes)
