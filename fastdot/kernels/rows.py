"""One row of a Jacobian, from its pair's two fields. Only the voxels from `spans[k, 0]` up to `spans[k, 1]` count."""

import numpy as np

from fastdot.kernels.jit import lean_kernel


@lean_kernel
def products(
    z: np.ndarray, y: np.ndarray, places: np.ndarray, slopes: np.ndarray, spans: np.ndarray, out: np.ndarray
) -> None:
    """A voxel's z·y times slopes[voxel, 0], and Δz·Δy to each of its six neighbours times the other slopes. The fields
    hold it and them at places[voxel]."""
    for span in range(len(spans)):
        for voxel in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            z_here, y_here = z[places[voxel, 0]], y[places[voxel, 0]]
            total = np.float64(slopes[voxel, 0]) * z_here * y_here
            for k in range(1, 7):
                total += np.float64(slopes[voxel, k]) * (z_here - z[places[voxel, k]]) * (y_here - y[places[voxel, k]])
            out[voxel] = total


@lean_kernel
def large_entries(
    row: np.ndarray,
    moves: np.ndarray,
    numbers: np.ndarray,
    spans: np.ndarray,
    factor: complex,
    cutoff: float,
    out: tuple[np.ndarray, np.ndarray],
) -> int:
    """Write the entries over `cutoff` times the largest, times the factor, and their `numbers`; and count them.

    First the entry at each of `moves[0]` goes over to that at `moves[1]`.
    """
    for k in range(moves.shape[1]):
        row[moves[1, k]] += row[moves[0, k]]
        row[moves[0, k]] = 0
    values, indices = out
    peak, count = 0.0, 0
    for span in range(len(spans)):
        for voxel in range(spans[span, 0], spans[span, 1]):
            if row[voxel].real ** 2 + row[voxel].imag ** 2 > peak:
                peak = row[voxel].real ** 2 + row[voxel].imag ** 2
    for span in range(len(spans)):
        for voxel in range(spans[span, 0], spans[span, 1]):
            if row[voxel].real ** 2 + row[voxel].imag ** 2 > cutoff**2 * peak:
                values[count], indices[count] = row[voxel] * factor, numbers[voxel]
                count += 1
    return count
