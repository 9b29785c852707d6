"""How the values move when μa or μs′ is scaled by a cosine of the box, for hundreds of cosines at once.

The sensitivity of a pair is the product of two fields, and a cosine is a product over the axes. So the sum over the
voxels is taken one axis at a time, and no voxel's sensitivity is stored.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from fastdot.forward import optodes
from fastdot.forward.model import FullModel
from fastdot.forward.operator import Operator
from fastdot.forward.sites import Change
from fastdot.forward.solves import Reading
from fastdot.kernels.cosines import LANES, Terms, cosine_sums
from fastdot.kernels.matmul import aligned_zeros
from fastdot.problem import Grid, Probe
from fastdot.solvers.layers import onto_voxels
from fastdot.solvers.stencil import three_axes
from fastdot.solvers.threads import core_count, runs, thread_map

_NUDGE = 0.05  # of ln μs′: wide, because an optode's weights have a kink at each voxel's centre
_ACCURACY = 1e-3
_DETECTORS = 13  # that share the sources' fields while those are in cache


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
    own = np.array([-(exposed[0] * medium.mua * volumes).ravel(), -surface.ravel()], np.float32)
    terms = Terms(own, exposed[1].ravel().astype(np.float32) / 2, links.reshape(3, -1).astype(np.float32), shape)
    spatial, waves = orders, [box.cosines(k, orders[:, k].max() + 1, axis) for k, axis in enumerate(grid.axes)]
    if grid.ndim == 2:
        spatial, waves = np.insert(orders, 1, 0, axis=1), [waves[0], np.ones((1, 1)), waves[1]]
    at_sources, at_detectors = (
        _at(operator, points, box, orders, labels) for points in (probe.sources, probe.detectors)
    )
    ratios = np.array([np.divide(*medium.bulk_of(label)) for label in labels.tolist()], np.float32)
    out = np.zeros((*probe.shape, 2, len(orders)), np.complex64)
    for plane, frequency in zip(out, full.frequencies, strict=True):
        (values, y), (_, z) = (
            full.system.solve(frequency, given, Reading(read, np.arange(grid.size), _ACCURACY, True, apart), change)
            for given, read, apart in ((full.sources, full.detectors, False), (full.detectors, full.sources, True))
        )
        for label in np.unique(labels):
            voxels, mine = _voxels_of(operator, label).ravel(), np.flatnonzero(labels == label)
            tissue = terms._replace(own=terms.own * voxels, faces=terms.faces * voxels)
            plane[..., mine if len(mine) < len(labels) else slice(None)] = _contracted(
                z, y, tissue, waves, spatial[mine]
            )
        plane[:, :, 1] += _read(nudged[0], z).T[..., None] * at_sources
        plane[:, :, 1] += _read(nudged[1], y)[..., None] * at_detectors[:, None]
        plane[:, :, 0] += plane[:, :, 1] * ratios  # D follows μa too
        plane *= 1 / np.where(values == 0, np.inf, values)[..., None, None]
    return out


def _read(weights: sparse.csr_array, fields: np.ndarray) -> np.ndarray:
    touched = np.unique(weights.indices)
    return np.asarray(weights[:, touched] @ fields[touched], np.complex64)


def _voxels_of(operator: Operator, label: int) -> np.ndarray:
    """Those that take their values from this tissue, or from any for 0."""
    voxels = operator.covered & (operator.medium.labels == label) if label else operator.covered.copy()
    if cut := operator.cut:
        voxels.put(cut.voxels, voxels.take(cut.owners))
    return voxels


def _at(operator: Operator, points: np.ndarray, box: Grid, orders: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The cosines at the voxels whose D sets these optodes' weights."""
    medium, voxels = operator.medium, optodes.nearest_voxels(operator, points)
    places = medium.grid.positions(voxels).T
    waves = [box.cosines(axis, order.max() + 1, places[axis])[order].T for axis, order in enumerate(orders.T)]
    own = True if medium.labels is None else (labels == 0) | (labels == medium.labels.take(voxels)[:, None])
    return np.asarray(np.prod(waves, axis=0) * own, np.float32)


def _contracted(z: np.ndarray, y: np.ndarray, terms: Terms, waves: list[np.ndarray], orders: np.ndarray) -> np.ndarray:
    """The terms' sums as [detector, source, sensitivity, cosine]. Each cosine is a product of the axes' waves."""
    used = tuple(wave[: most + 1].astype(np.float32) for wave, most in zip(waves, orders.max(0), strict=True))
    (planes, lines, length), counts, sources = terms.shape, tuple(map(len, used)), y.shape[1]
    width = -(-2 * sources // LANES) * LANES
    lanes, out = aligned_zeros((len(y), width), np.float32), np.empty((z.shape[1], sources, 2, len(orders)), "c8")
    lanes.view(np.complex64)[:, :sources] = y

    def work(own: slice) -> None:
        sizes = length, lines * counts[2], planes * counts[1] * counts[2], math.prod(counts)
        shapes = (6, 2 * block), (6, width), *((size, 2 * block * width) for size in sizes)
        *room, sums = (aligned_zeros(shape, np.float32) for shape in shapes)
        some = np.zeros((len(z), block), np.complex64)
        for start in range(own.start, own.stop, block):
            count = min(block, own.stop - start)
            some[:, :count] = z[:, start : start + count]
            cosine_sums(sums, some.view(np.float32), lanes, terms, used, tuple(room))
            found = sums.view(np.complex64).reshape(*counts, block, 2, -1)[*orders.T, :count, :, :sources]
            out[start : start + count] = found.transpose(1, 3, 2, 0)

    shares = runs(len(out), -(-len(out) // core_count()))
    block = -(-shares[0].stop // -(-shares[0].stop // _DETECTORS))
    thread_map(work, shares)
    return out
