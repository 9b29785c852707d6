"""The parametric level set φ(x) = Σ αⱼ ψ(rⱼ), with rⱼ² = (x − χⱼ)ᵀQⱼ(x − χⱼ) + γ² and ψ(r) = (1 − r)₊⁴ (4r + 1).

`terms` has one row for each function: α, the three of χ, and Q's entries xx, yy, zz, xy, xz and yz.
"""

import numpy as np

from fastdot.kernels.jit import inlined, lean_kernel

GAMMA_SQUARED = 1e-4
RUN = 256  # points whose ten derivatives stay in the first cache


@inlined
def _ten(terms: np.ndarray, n: int) -> tuple[float, ...]:
    row = terms[n]
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9]


@lean_kernel
def add_functions(
    out: np.ndarray, terms: np.ndarray, boxes: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> None:
    """Add φ and its gradient to out[4, x, y, z]. Each function lies within the indices boxes[function, axis, :]."""
    for n in range(len(terms)):
        alpha, cx, cy, cz, xx, yy, zz, xy, xz, yz = _ten(terms, n)
        first, last = boxes[n, 2, 0], boxes[n, 2, 1]
        along = z[first:last]
        for i in range(boxes[n, 0, 0], boxes[n, 0, 1]):
            for j in range(boxes[n, 1, 0], boxes[n, 1, 1]):
                dx, dy = x[i] - cx, y[j] - cy
                phi, gx = out[0, i, j, first:last], out[1, i, j, first:last]
                gy, gz = out[2, i, j, first:last], out[3, i, j, first:last]
                for k in range(len(along)):
                    dz = along[k] - cz
                    ux, uy, uz = xx * dx + xy * dy + xz * dz, xy * dx + yy * dy + yz * dz, xz * dx + yz * dy + zz * dz
                    r = np.sqrt(dx * ux + dy * uy + dz * uz + GAMMA_SQUARED)
                    rest = max(1 - r, 0.0)
                    cubed = alpha * rest * rest * rest
                    phi[k] += cubed * rest * (4 * r + 1)
                    gx[k] -= 20 * cubed * ux
                    gy[k] -= 20 * cubed * uy
                    gz[k] -= 20 * cubed * uz


@lean_kernel
def derivatives(
    out: np.ndarray, terms: np.ndarray, chain: np.ndarray, points: np.ndarray, weights: np.ndarray, raw: np.ndarray
) -> None:
    """out[n, p, v] = ∂(weights[0, v]·φ + weights[1:, v]·∇φ)/∂p at points[:, v], for each function's parameters p.

    chain[n, p] holds the derivatives of that function's terms by p. `raw` has room for a run of ten derivatives.
    """
    for start in range(0, points.shape[1], RUN):
        end = min(start + RUN, points.shape[1])
        px, py, pz = points[0, start:end], points[1, start:end], points[2, start:end]
        w, ex, ey, ez = weights[0, start:end], weights[1, start:end], weights[2, start:end], weights[3, start:end]
        for n in range(len(terms)):
            alpha, cx, cy, cz, xx, yy, zz, xy, xz, yz = _ten(terms, n)
            for v in range(end - start):
                dx, dy, dz = px[v] - cx, py[v] - cy, pz[v] - cz
                ux, uy, uz = xx * dx + xy * dy + xz * dz, xy * dx + yy * dy + yz * dz, xz * dx + yz * dy + zz * dz
                r = np.sqrt(dx * ux + dy * uy + dz * uz + GAMMA_SQUARED)
                rest, along = max(1 - r, 0.0), ex[v] * ux + ey[v] * uy + ez[v] * uz
                slope = -20 * rest * rest * rest  # ψ′(r) / r
                g, m = alpha * slope, alpha * (w[v] * slope + 60 * rest * rest * along / r)
                raw[0, v] = w[v] * rest * rest * rest * rest * (4 * r + 1) + slope * along
                raw[1, v] = -m * ux - g * (xx * ex[v] + xy * ey[v] + xz * ez[v])
                raw[2, v] = -m * uy - g * (xy * ex[v] + yy * ey[v] + yz * ez[v])
                raw[3, v] = -m * uz - g * (xz * ex[v] + yz * ey[v] + zz * ez[v])
                raw[4, v] = (m * dx / 2 + g * ex[v]) * dx
                raw[5, v] = (m * dy / 2 + g * ey[v]) * dy
                raw[6, v] = (m * dz / 2 + g * ez[v]) * dz
                raw[7, v] = m * dx * dy + g * (ex[v] * dy + ey[v] * dx)
                raw[8, v] = m * dx * dz + g * (ex[v] * dz + ez[v] * dx)
                raw[9, v] = m * dy * dz + g * (ey[v] * dz + ez[v] * dy)
            for p in range(chain.shape[1]):
                row, factors = out[n, p, start:end], _ten(chain[n], p)
                for v in range(end - start):
                    total = 0.0
                    for term in range(10):
                        total += factors[term] * raw[term, v]
                    row[v] = total
