"""A symmetric 7-point stencil on flat images in C order. A 2D grid has a middle axis of length 1.

`links[axis, v]` joins voxel v to the next one along that axis, and is 0 where there is none.
"""

import numpy as np

from fastdot.kernels.jit import lean_kernel

Shape = tuple[int, int, int]


@lean_kernel
def assemble(
    diagonal: np.ndarray,
    links: np.ndarray,
    diffusion: np.ndarray,
    inside: np.ndarray,
    shape: Shape,
    spacing: np.ndarray,
) -> None:
    """Add −∇·D∇ for the faces between voxels that are inside, with harmonic means of D."""
    strides = (shape[1] * shape[2], shape[2], 1)
    for axis in range(3):
        stride, run = strides[axis], strides[axis] * shape[axis]
        for start in range(0, len(diagonal), run):
            for v in range(start, start + run - stride):
                if inside[v] and inside[v + stride]:
                    here, there = diffusion[v], diffusion[v + stride]
                    conductance = 2 * here * there / ((here + there) * spacing[axis] ** 2)
                    links[axis, v] = -conductance
                    diagonal[v] += conductance
                    diagonal[v + stride] += conductance


@lean_kernel
def add_absorption(diagonal: np.ndarray, voxels: np.ndarray, change: np.ndarray) -> None:
    """Add the inclusion's extra absorption to the operator's diagonal, in place."""
    for k in range(len(voxels)):
        diagonal[voxels[k]] += change[k]


@lean_kernel
def subtract_product(r: np.ndarray, diagonal: np.ndarray, links: np.ndarray, x: np.ndarray, shape: Shape) -> float:
    """r −= A x. Returns the new norm of r."""
    n, plane, row = len(r), shape[1] * shape[2], shape[2]
    strides = (plane, row, 1)
    squared = 0.0
    for start in range(0, n, max(n - plane, plane)):  # the first and the last plane lack a neighbour
        for v in range(start, start + plane):
            total = r[v] - diagonal[v] * x[v]
            for axis in range(3):
                if v + strides[axis] < n:
                    total -= links[axis, v] * x[v + strides[axis]]
                if v >= strides[axis]:
                    total -= links[axis, v - strides[axis]] * x[v - strides[axis]]
            r[v] = total
            squared += total.real**2 + total.imag**2
    y, d, u = r[plane:], diagonal[plane:], x[plane:]
    l0, l1, l2 = links[0, plane:], links[1, plane:], links[2, plane:]
    m0, m1, m2 = links[0], links[1, plane - row :], links[2, plane - 1 :]
    u0, u1, u2 = x[2 * plane :], x[plane + row :], x[plane + 1 :]
    v1, v2 = x[plane - row :], x[plane - 1 :]
    for k in range(n - 2 * plane):
        ahead = l0[k] * u0[k] + l1[k] * u1[k] + l2[k] * u2[k]
        total = y[k] - (d[k] * u[k] + ahead + m0[k] * x[k] + m1[k] * v1[k] + m2[k] * v2[k])
        y[k] = total
        squared += total.real**2 + total.imag**2
    return float(np.sqrt(squared))


@lean_kernel
def read_rows(
    diagonal: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    shape: Shape,
) -> tuple[int, int]:
    """Sort a CSR matrix's entries into a diagonal and the links of either triangle.

    Returns the row and column of the first entry that is off the stencil, or (−1, −1).
    """
    entries, columns, starts = matrix
    strides = (shape[1] * shape[2], shape[2], 1)
    for v, place in enumerate(np.ndindex(shape)):
        for k in range(starts[v], starts[v + 1]):
            offset = columns[k] - v
            if offset == 0:
                diagonal[v] += entries[k]
            elif entries[k] != 0:
                for axis in range(3):
                    if offset == strides[axis] and place[axis] + 1 < shape[axis]:
                        upper[axis, v] += entries[k]
                        break
                    if offset == -strides[axis] and place[axis] > 0:
                        lower[axis, v + offset] += entries[k]
                        break
                else:
                    return v, v + offset
    return -1, -1


@lean_kernel
def bounding_boxes(low: np.ndarray, high: np.ndarray, columns: np.ndarray, shape: Shape) -> None:
    """Widen low[axis, j]:high[axis, j] to hold the nonzero entries of each column j of an (n, k) array."""
    for v, place in enumerate(np.ndindex(shape)):
        found = False
        for j in range(columns.shape[1]):
            found |= columns[v, j] != 0
        if found:
            for axis in range(3):
                at = place[axis]
                for j in range(columns.shape[1]):
                    used = columns[v, j] != 0
                    low[axis, j] = min(low[axis, j], at if used else shape[axis])
                    high[axis, j] = max(high[axis, j], at + 1 if used else 0)
