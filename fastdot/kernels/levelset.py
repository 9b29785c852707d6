"""The parametric level set φ(x) = Σ αⱼ ψ(√(βⱼ²‖x − χⱼ‖² + γ²)), with ψ(r) = (1 − r)₊⁴ (4r + 1).

`functions` has one row (α, β, χ) for each term.
"""

import numpy as np

from fastdot.kernels.jit import kernel

GAMMA_SQUARED = 1e-4


@kernel
def add_functions(phi: np.ndarray, functions: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    """Add each function to a 3D image with these ascending coordinates, within its own ball alone."""
    for n in range(len(functions)):
        alpha, beta = functions[n, 0], functions[n, 1]
        for i in range(len(x)):
            along_x = (beta * (x[i] - functions[n, 2])) ** 2 + GAMMA_SQUARED
            if along_x >= 1:
                continue
            for j in range(len(y)):
                along_xy = along_x + (beta * (y[j] - functions[n, 3])) ** 2
                if along_xy >= 1:
                    continue
                centre = functions[n, 4]
                for k in range(len(z)):
                    r = np.sqrt(along_xy + (beta * (z[k] - centre)) ** 2)
                    squared = max(1 - r, 0.0) ** 2
                    phi[i, j, k] += alpha * squared * squared * (4 * r + 1)


@kernel
def derivatives(out: np.ndarray, functions: np.ndarray, points: np.ndarray, weights: np.ndarray) -> None:
    """out[p, v] = weights[v]·∂φ/∂p at points[:, v], for the parameters p in the order of `functions`."""
    ndim, count = points.shape
    distances, slopes = np.empty(count), np.empty(count)
    for n in range(len(functions)):
        alpha, beta, row = functions[n, 0], functions[n, 1], n * (ndim + 2)
        distances.fill(0)
        for axis in range(ndim):
            centre = functions[n, 2 + axis]
            for v in range(count):
                distances[v] += (points[axis, v] - centre) ** 2
        for v in range(count):
            r = np.sqrt(beta**2 * distances[v] + GAMMA_SQUARED)
            rest = max(1 - r, 0.0)
            cubed = weights[v] * rest * rest * rest
            slopes[v] = -20 * alpha * beta * cubed  # α β ψ′(r) / r
            out[row, v] = cubed * rest * (4 * r + 1)
            out[row + 1, v] = slopes[v] * distances[v]
        for axis in range(ndim):
            centre = functions[n, 2 + axis]
            for v in range(count):
                out[row + 2 + axis, v] = slopes[v] * beta * (centre - points[axis, v])
