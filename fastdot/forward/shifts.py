"""Optodes that lie a little way along the surface from where they are said to be.

shifts[optode, direction] is in mm, with the sources first.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fastdot.forward import optodes
from fastdot.forward.model import FullModel
from fastdot.forward.operator import Operator
from fastdot.forward.solves import Reading
from fastdot.problem import Probe

_ACCURACY = 1e-4


def shifted(operator: Operator, probe: Probe, shifts: np.ndarray) -> Probe:
    """Each optode stays as deep under the surface as it was."""
    if not shifts.any():
        return probe
    given = np.vstack([probe.sources, probe.detectors])
    start = optodes.to_surface(operator, given)[0]
    depths, normals = optodes.depths(operator, start)
    tangents = np.linalg.svd(normals[:, None])[2][:, 1:]
    points = optodes.to_surface(operator, start + np.einsum("od,odx->ox", shifts, tangents))[0]
    now, normals = optodes.depths(operator, points)
    points += np.maximum(now - depths, 0)[:, None] * normals
    sources, detectors = np.split(np.where(shifts.any(axis=1, keepdims=True), points, given), [len(probe.sources)])
    return replace(probe, sources=sources, detectors=detectors)


def derivatives(full: FullModel, probe: Probe, shifts: np.ndarray) -> np.ndarray:
    """∂ ln Ψ as [frequency, detector, source, the source's or the detector's, direction], for a model of the probe
    with these shifts. A difference spans one voxel, since an optode's weights have a kink at each voxel's centre."""
    operator, count = full.system.operator, shifts.shape[1]
    step = min(operator.medium.grid.spacing) / 2
    moves = [shifts + sign * step * unit for sign in (1, -1) for unit in np.eye(count)]
    sources, detectors = zip(
        *(optodes.weights(operator, shifted(operator, probe, move)) for move in moves), strict=True
    )
    out = np.zeros((*probe.shape, 2, count), complex)
    for side, (given, read) in enumerate(((full.detectors, sources), (full.sources, detectors))):
        reading = Reading(sparse.csr_array(sparse.vstack(read)), accuracy=_ACCURACY)
        for plane, frequency in zip(out, full.frequencies, strict=True):
            ahead, behind = full.system.solve(frequency, given, reading)[0].reshape(2, count, -1, given.shape[0])
            ratios = np.divide(ahead, behind, out=np.ones_like(ahead), where=(ahead != 0) & (behind != 0))
            plane[:, :, side] = np.log(ratios).transpose((1, 2, 0) if side else (2, 1, 0)) / (2 * step)
    return out
