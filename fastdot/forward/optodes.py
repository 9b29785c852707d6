"""Optodes as weights on the voxels."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward.cut import height
from fastdot.forward.operator import Operator, face_reflection
from fastdot.forward.spots import spot
from fastdot.forward.surface import unit
from fastdot.problem import Grid, Measurements, Medium, Probe
from fastdot.problem.probe import counting
from fastdot.solvers.threads import runs

_SLACK = 4.0  # mm, or two voxels if more: how far outside an optode may be and still move to the surface
_ON = 1e-3  # mm; a point this near to the surface needs no second step toward it
_VAGUE = (0.35, 0.5)  # voxels under a mask's surface: up to the first is on it, and from the second on is meant
_FLAT = 1e-3  # voxels²: corners that spread less than this along an axis tell no slope along it
_STEP = 0.38  # voxels between the points of a wide optode: no simple fraction, so that they fall all over a voxel
_POINTS = 2**15  # whose weights are formed at a time


class Points(NamedTuple):
    """Optodes as the points at which they act: places[point, axis], and each optode's shares[optode, point]."""

    places: np.ndarray
    shares: sparse.csr_array

    @classmethod
    def single(cls, places: np.ndarray) -> "Points":
        return cls(places, sparse.eye_array(len(places), format="csr"))

    def take(self, optodes: np.ndarray) -> "Points":
        shares = self.shares[optodes]
        own = (shares.data, np.arange(shares.nnz), shares.indptr)
        return Points(self.places[shares.indices], sparse.csr_array(own, shape=(shares.shape[0], shares.nnz)))

    def summed(self, rows_of: Callable[[np.ndarray], sparse.csr_array], most: int = _POINTS) -> sparse.csr_array:
        """Each optode's row, from those of its points, which are formed so many at a time."""
        if self.shares.shape[0] == len(self.places) <= most:
            return rows_of(self.places)
        first, *rest = (self.shares[:, run] @ rows_of(self.places[run]) for run in runs(len(self.places), most))
        return sparse.csr_array(sum(rest, first).sorted_indices())


def weights(operator: Operator, probe: Probe) -> tuple[sparse.csr_array, sparse.csr_array]:
    """One row of voxel weights for each source (per unit volume) and each detector."""
    grid = operator.medium.grid
    sources, detectors = (side.summed(partial(rows, operator)) for side in acting(operator, probe))
    return sources / grid.voxel_volume, detectors


def acting(operator: Operator, probe: Probe, step: float | None = None) -> tuple[Points, Points]:
    """Where the sources and the detectors act. The points of a wide one are about `step` mm apart."""
    step = step or _STEP * min(operator.medium.grid.spacing)
    sources = _onto_tissue(operator, probe.sources, "source")
    detectors = _onto_tissue(operator, probe.detectors, "detector")
    lit, depth, normals = _spread(operator, sources, probe.widths[0], step)
    read = _spread(operator, detectors, probe.widths[1], step)[0]
    return lit._replace(places=_sunk(operator, lit.places, depth, normals)), read


def _spread(
    operator: Operator, centres: np.ndarray, widths: np.ndarray, step: float
) -> tuple[Points, np.ndarray, np.ndarray]:
    """The optodes' points, each as deep as its centre, with that depth and the outward normal."""
    depth, normals = depths(operator, centres)
    if not widths.any():
        return Points.single(centres), depth, normals
    grid, surface = operator.medium.grid, operator.surface
    spots = [spot(grid, surface, *each, step) for each in zip(centres, depth, normals, widths, strict=True)]
    places, outward, shares = (np.concatenate(parts) for parts in zip(*spots, strict=True))
    counts = [len(each.shares) for each in spots]
    matrix = sparse.csr_array((shares, np.arange(len(shares)), np.cumsum([0, *counts])))
    return Points(places, matrix), np.repeat(depth, counts), outward


def placed(
    medium: Medium, data: Measurements, reference: Measurements | None = None
) -> tuple[Measurements, Measurements | None]:
    """The scans, with each optode that has no data and lies off the tissue moved onto one that has data.

    Instruments list optodes that are parked. These keep their numbers, and stop nothing.
    """
    probe, used = data.probe, data.used_optodes()
    if all(each.all() for each in used) or probe.sources.shape[1] != medium.grid.ndim:
        return data, reference
    operator = Operator(medium)
    parked = [~within_reach(operator, points) for points in (probe.sources, probe.detectors)]

    def moved(scan: Measurements) -> Measurements:
        if scan.probe.shape != probe.shape:  # another probe, which is refused later
            return scan
        sources, detectors = (
            np.where((off & ~has_data)[:, None], points[np.argmax(has_data)], points)
            for points, off, has_data in zip((scan.probe.sources, scan.probe.detectors), parked, used, strict=True)
        )
        return Measurements(replace(scan.probe, sources=sources, detectors=detectors), scan.values, scan.sigma)

    return moved(data), reference and moved(reference)


def reach(grid: Grid) -> float:
    return max(_SLACK, 2 * max(grid.spacing))


def within_reach(operator: Operator, points: np.ndarray) -> np.ndarray:
    return to_surface(operator, points)[1] <= reach(operator.medium.grid)


def to_surface(operator: Operator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points, with those outside the tissue moved to its surface, and how far outside each was."""
    grid = operator.medium.grid
    if points.shape[1] != grid.ndim:
        raise InputError(
            f"the optodes have {points.shape[1]} coordinates ({points.shape[1]}D), "
            f"but the grid has {grid.ndim} axes ({grid.ndim}D)"
        )
    low, high = np.array(grid.origin), grid.origin + grid.sides
    moved, outside = np.clip(points, low, high), np.arange(len(points))
    if operator.surface:
        for _ in range(3):
            depth, normals = operator.surface.at(moved[outside])
            moved[outside] = np.clip(moved[outside] + np.minimum(depth, 0)[:, None] * normals, low, high)
            outside, depth = outside[depth < -_ON], depth[depth < -_ON]
        lost = outside[depth < -min(grid.spacing) / 2]  # so far out, the distance need not lead to the surface
        moved[lost] = grid.positions(nearest_voxels(operator, points[lost]))
    return moved, np.linalg.norm(moved - points, axis=1)


def _onto_tissue(operator: Operator, points: np.ndarray, kind: str) -> np.ndarray:
    """Move optodes that are slightly outside to the surface."""
    grid = operator.medium.grid
    moved, gaps = to_surface(operator, points)
    if gaps[worst := int(np.argmax(gaps))] > reach(grid):
        spans = []
        for axis, centres in enumerate(grid.axes):
            used = centres[operator.inside.any(axis=tuple(set(range(grid.ndim)) - {axis}))]
            half = grid.spacing[axis] / 2
            spans.append(f"{'xyz'[axis]} = {used[0] - half:g} to {used[-1] + half:g}")
        raise InputError(
            f"{kind} {worst} at ({', '.join(f'{x:g}' for x in points[worst])}) is {gaps[worst]:.3g} mm outside "
            f"the tissue, which spans {', '.join(spans)}. Are the positions in mm, and is the grid's origin right? "
            f"{counting(kind, worst)}"
        )
    if operator.surface and not operator.surface.given:
        # A mask tells its surface only to a part of a voxel. What lies within that is on it, unless it names a voxel.
        depth, normals = operator.surface.at(moved)
        vague = np.interp(depth / np.maximum(np.linalg.norm(normals * grid.spacing, axis=1), _ON), _VAGUE, (1, 0))
        vague *= grid.corners(moved)[1].max(axis=1) < 1
        moved = np.clip(moved + (vague * depth)[:, None] * normals, grid.origin, grid.origin + grid.sides)
    return moved


def depths(operator: Operator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's depth under the nearest surface, flat or curved, and the outward normal there."""
    grid = operator.medium.grid
    flat = np.concatenate([points - grid.origin, grid.origin + grid.sides - points], axis=1)
    depth, outward = flat.min(axis=1), np.concatenate([-np.eye(grid.ndim), np.eye(grid.ndim)])
    normals = outward[flat.argmin(axis=1)]
    if operator.surface:
        curved_depth, curved_normals = operator.surface.at(points)
        nearer = curved_depth < depth + 0.01 * min(grid.spacing)
        return np.where(nearer, curved_depth, depth), np.where(nearer[:, None], curved_normals, normals)
    return depth, normals


def _sunk(operator: Operator, points: np.ndarray, depth: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Move each source that is less than one scattering length under the nearest surface to that depth."""
    grid = operator.medium.grid
    wanted = _scattering_depths(operator, points + depth[:, None] * normals, -normals)
    return np.clip(points - np.maximum(wanted - depth, 0)[:, None] * normals, grid.origin, grid.origin + grid.sides)


def _scattering_depths(operator: Operator, starts: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far each ray runs, from voxel to voxel, until ∫μs′ is 1."""
    grid, musp = operator.medium.grid, operator.medium.musp
    if not isinstance(musp, np.ndarray):
        return np.full(len(starts), 1 / musp)
    gaps = [
        axis + step / 2 - start[:, None] for axis, step, start in zip(grid.axes, grid.spacing, starts.T, strict=True)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = np.hstack([gap / along[:, None] for gap, along in zip(gaps, directions.T, strict=True)])
    longest = np.linalg.norm(grid.sides)
    crossings = np.sort(np.where((crossings > 0) & (crossings < longest), crossings, longest), axis=1)
    run, left, live = np.zeros(len(starts)), np.ones(len(starts)), np.arange(len(starts))
    for ahead in (*crossings.T, np.full(len(starts), longest)):
        step = ahead[live] - run[live]
        middles = starts[live] + (run[live] + np.minimum(step, min(grid.spacing)) / 2)[:, None] * directions[live]
        scattering = musp.take(nearest_voxels(operator, middles))
        run[live] += np.minimum(step, left[live] / scattering)
        left[live] -= step * scattering
        if not (live := live[left[live] > 0]).size:
            break
    return run


def rows(operator: Operator, points: np.ndarray, scale: float = 1.0) -> sparse.csr_array:
    """Multilinear weights for points of the tissue. Near a surface the field falls linearly, to 0 at ℓ outside it.

    They depend on the D of each point's nearest voxel alone, which is taken `scale` times.
    """
    medium, grid = operator.medium, operator.medium.grid
    nearest = nearest_voxels(operator, points)
    diffusion, (voxels, shares, beyond) = scale * operator.diffusion.take(nearest), grid.corners(points)
    factor = np.ones(len(points))
    for (axis, step), end in itertools.product(enumerate(grid.spacing), (0, 1)):
        past = np.where(abs(beyond[:, axis]) > (0.5 - 1e-9) * step, step / 2, abs(beyond[:, axis]))
        past *= (beyond[:, axis] > 0) == end
        factor *= 1 - past / (step / 2 + 2 * face_reflection(medium, axis, end) * diffusion)
    if operator.surface:
        near = np.flatnonzero((operator.surface.distance.take(voxels) > -max(grid.spacing)).any(axis=1))
        depth, normals = operator.surface.at(points[near])
        around, kept = voxels[near], shares[near] * operator.covered.take(voxels[near])
        lost = ~kept.any(axis=1)
        around[lost, 0], kept[lost, 0] = nearest[near][lost], 1
        length = 2 * medium.reflection * diffusion[near]
        heights = height(-operator.surface.distance.take(around), length[:, None])
        # It is φ / (depth + ℓ) that is smooth across the surface, and it hardly changes along the normal.
        offsets = (grid.positions(around) - (points - beyond)[near, None]) / grid.spacing
        centred = _centred(kept, offsets, normals * grid.spacing)
        level = height(depth + np.sum(normals * beyond[near], axis=1), length)
        voxels[near], shares[near] = around, centred * level[:, None] / heights
        factor[near] = np.minimum(factor[near], height(depth, length) / level)
    numbers = np.repeat(np.arange(len(points)), shares.shape[1])
    entries = (shares * factor[:, None]).ravel()
    matrix = sparse.csr_array((entries, (numbers, voxels.ravel())), shape=(len(points), grid.size))
    matrix.eliminate_zeros()
    return matrix


def _centred(shares: np.ndarray, offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Shares[point, corner] that sum to 1, tilted so that their centroid lies on the normal through each point."""
    shares = shares / shares.sum(axis=1, keepdims=True)
    normals = unit(normals)
    along = offsets - (offsets @ normals[:, :, None]) * normals[:, None]
    mean = shares[:, None] @ along
    along -= mean
    spread = along.swapaxes(1, 2) @ (along * shares[..., None]) + _FLAT * np.eye(offsets.shape[2])
    tilted = shares * np.maximum(1 - (along @ np.linalg.solve(spread, mean.swapaxes(1, 2)))[..., 0], 0)
    return tilted / tilted.sum(axis=1, keepdims=True)


def nearest_voxels(operator: Operator, points: np.ndarray) -> np.ndarray:
    """The flat index of the voxel of tissue that holds each point, or else of one that is nearest to it."""
    grid, cut = operator.medium.grid, operator.cut
    places = np.clip((points - grid.origin) / grid.spacing, 0, np.subtract(grid.shape, 1)).astype(np.intp)
    voxels = np.ravel_multi_index(tuple(places.T), grid.shape)
    if cut and (off := ~operator.inside.take(voxels)).any():
        voxels[off] = cut.owners[cut.nearest(points[off])]
    return voxels
