"""How the values move when μa or μs′ is scaled by a cosine of the box, for hundreds of cosines at once.

The sensitivity of a pair is the product of two fields, and a cosine is a product over the axes. So the sum over the
voxels is taken one axis at a time, and no voxel's sensitivity is stored.
"""

from dataclasses import replace

import numpy as np

from fastdot.forward import optodes
from fastdot.forward.model import FullModel
from fastdot.forward.operator import Operator
from fastdot.forward.sites import Change
from fastdot.forward.solves import Reading
from fastdot.problem import Grid, Probe
from fastdot.solvers.layers import onto_voxels
from fastdot.solvers.stencil import three_axes
from fastdot.solvers.threads import chunks, thread_map

_NUDGE = 0.05  # of ln μs′: wide, because an optode's weights have a kink at each voxel's centre
_ACCURACY = 1e-3
_PAIRS = 700  # whose sums over one plane of voxels stay in cache


def cosine_derivatives(
    full: FullModel,
    probe: Probe,
    change: Change,
    exposed: np.ndarray,
    box: Grid,
    orders: np.ndarray,
    labels: np.ndarray,
) -> np.ndarray:
    """∂ ln Ψ as [frequency, detector, source, μa or μs′, cosine], for the box's cosines of so many half waves.

    Each keeps to the voxels of its one of the `labels`, unless that is 0.
    `exposed` holds two images: the share of each voxel's absorption, and of its D, that is the background's.
    """
    operator, grid = full.system.operator, full.system.medium.grid
    medium, shape = operator.medium, three_axes(grid.shape)
    more, less = (
        Operator(replace(medium, musp=medium.musp * np.exp(step)), like=operator) for step in (_NUDGE, -_NUDGE)
    )
    links = (more.static.links - less.static.links) / (2 * _NUDGE)
    surface = (more.static.diagonal - less.static.diagonal) / (2 * _NUDGE) + onto_voxels(links)
    nudged = [
        (up - down) / (2 * _NUDGE) for up, down in zip(*(optodes.weights(o, probe) for o in (more, less)), strict=True)
    ]
    volumes = operator.volumes(np.arange(grid.size)).reshape(grid.shape) * operator.inside
    absorbing, exposed = (image.reshape(shape) for image in (exposed[0] * medium.mua * volumes, exposed[1]))
    spatial, waves = orders, [box.cosines(k, orders[:, k].max() + 1, axis) for k, axis in enumerate(grid.axes)]
    if grid.ndim == 2:
        spatial, waves = np.insert(orders, 1, 0, axis=1), [waves[0], np.ones((1, 1)), waves[1]]
    at_sources, at_detectors = (
        _at(operator, points, box, orders, labels) for points in (probe.sources, probe.detectors)
    )
    # Cosines along one axis may be far finer than the rest, which would pay for that if they were summed together.
    lone = (orders > orders[np.count_nonzero(orders, axis=1) > 1].max(axis=0, initial=-1)).any(axis=1)
    batches = [(labels == label) & side for label in np.unique(labels) for side in (lone, ~lone)]
    tissues = [(own, _voxels_of(operator, labels[own][0]).reshape(shape)) for own in batches if own.any()]

    def summed(z: np.ndarray, y: np.ndarray, weights: np.ndarray, between: int = -1) -> np.ndarray:
        sums = np.empty((z.shape[-1], y.shape[-1], len(orders)), z.dtype)
        for own, voxels in tissues:
            part = weights * (voxels if between < 0 else _on_faces(voxels * exposed, between))
            used = [_on_faces(wave, 1) if axis == between else wave for axis, wave in enumerate(waves)]
            sums[..., own] = _contracted(z, y, part, used, spatial[own])
        return sums

    out = np.zeros((*probe.shape, 2, len(orders)), np.complex64)
    for plane, frequency in zip(out, full.frequencies, strict=True):
        (values, y), (_, z) = (
            full.system.solve(frequency, given, Reading(read, np.arange(grid.size), _ACCURACY, single=True), change)
            for given, read in ((full.sources, full.detectors), (full.detectors, full.sources))
        )
        by_optodes = (nudged[0] @ z).T[..., None] * at_sources + (nudged[1] @ y)[..., None] * at_detectors[:, None]
        z, y = z.reshape(*shape, -1), y.reshape(*shape, -1)
        by_musp = by_optodes - summed(z, y, surface)
        for axis in np.flatnonzero(np.array(shape) > 1).tolist():
            below = (slice(None),) * axis + (slice(-1),)
            by_musp += summed(np.diff(z, axis=axis), np.diff(y, axis=axis), links[axis][below], axis)
        ratios = np.array([np.divide(*medium.bulk_of(label)) for label in labels.tolist()], np.float32)
        by_mua = by_musp * ratios - summed(z, y, absorbing)  # D follows μa too
        plane[...] = np.stack([by_mua, by_musp], axis=2) / np.where(values == 0, np.inf, values)[..., None, None]
    return out


def _voxels_of(operator: Operator, label: int) -> np.ndarray:
    """Those that take their values from this tissue, or from any for 0."""
    voxels = operator.covered & (operator.medium.labels == label) if label else operator.covered.copy()
    if cut := operator.cut:
        voxels.put(cut.voxels, voxels.take(cut.owners))
    return voxels


def _on_faces(image: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray((np.delete(image, 0, axis) + np.delete(image, -1, axis)) / 2)


def _at(operator: Operator, points: np.ndarray, box: Grid, orders: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The cosines at the voxels whose D sets these optodes' weights."""
    medium, voxels = operator.medium, optodes.nearest_voxels(operator, points)
    places = medium.grid.positions(voxels).T
    waves = [box.cosines(axis, order.max() + 1, places[axis])[order].T for axis, order in enumerate(orders.T)]
    own = True if medium.labels is None else (labels == 0) | (labels == medium.labels.take(voxels)[:, None])
    return np.asarray(np.prod(waves, axis=0) * own)


def _contracted(
    z: np.ndarray, y: np.ndarray, weights: np.ndarray, waves: list[np.ndarray], orders: np.ndarray
) -> np.ndarray:
    """Σᵥ weights[v]·cosine(v)·z[v, d]·y[v, s] as [d, s, cosine]. Each cosine is a product of the axes' waves."""
    # The work goes with the number of waves along the axis that is summed first.
    last = min((2, 1, 0), key=lambda axis: (weights.shape[axis] == 1, orders[:, axis].max()))
    axes = [*(axis for axis in range(3) if axis != last), last]
    z, y, orders = z.transpose(*axes, 3), y.transpose(*axes, 3), orders[:, axes]
    first, second, third = (
        waves[axis][: most + 1].astype(np.float32) for axis, most in zip(axes, orders.max(0), strict=True)
    )
    weights = weights.transpose(axes).astype(np.float32)
    detectors, sources = z.shape[-1], y.shape[-1]

    def work(run: slice) -> np.ndarray:
        count = run.stop - run.start
        planes = np.empty((len(z), len(second), len(third) * count * sources), z.dtype)
        for i, plane in enumerate(planes):
            left = (weights[i][:, :, None] * third.T)[..., None] * z[i, :, :, None, run]
            lines = left.reshape(*left.shape[:2], -1).swapaxes(1, 2) @ y[i]
            plane[...] = (second @ lines.reshape(len(lines), -1).view(np.float32)).view(z.dtype)
        sums = (first @ planes.reshape(len(z), -1).view(np.float32)).view(z.dtype)
        return sums.reshape(len(first), len(second), len(third), count, sources)[*orders.T]

    return np.concatenate(thread_map(work, chunks(detectors, max(_PAIRS // sources, 1))), axis=1).transpose(1, 2, 0)
