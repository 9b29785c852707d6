"""Products of fields at the few sites where the tissue changed."""

import numpy as np

from fastdot.kernels.jit import lean_kernel


@lean_kernel
def pair_products(
    out: np.ndarray, adjoint: np.ndarray, forward: np.ndarray, detectors: np.ndarray, sources: np.ndarray
) -> None:
    """out[part, k] = adjoint[:, detectorsₖ]·forward[:, sourcesₖ], for fields stored as [part, optode, voxel]."""
    for k in range(len(detectors)):
        d, s = detectors[k], sources[k]
        if len(out) == 1:
            for v in range(out.shape[2]):
                out[0, k, v] = adjoint[0, d, v] * forward[0, s, v]
        else:
            for v in range(out.shape[2]):
                out[0, k, v] = adjoint[0, d, v] * forward[0, s, v] - adjoint[1, d, v] * forward[1, s, v]
            for v in range(out.shape[2]):
                out[1, k, v] = adjoint[0, d, v] * forward[1, s, v] + adjoint[1, d, v] * forward[0, s, v]
