"""A Jacobian's entries, brick by brick. A voxel's entry is Σ w·(Fz)·(Fy) over its few sites.

Voxel `v` has the sites `sites[starts[v]:starts[v + 1]]`, with the weights w. F reads a field [place, optode] `here`,
less `there` unless that is −1. Brick `b` has the voxels `voxels[edges[b]:edges[b + 1]]`.
"""

import numpy as np

from fastdot.kernels.jit import kernel

Table = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # starts, sites, weights, here, there


@kernel
def largest_energies(field: np.ndarray, table: Table, voxels: np.ndarray, edges: np.ndarray, out: np.ndarray) -> None:
    """out[brick, optode] = max of Σ |w|·|F·field|² over the brick's voxels."""
    starts, sites, weights, here, there = table
    energy = np.empty(field.shape[1])
    for brick in range(len(edges) - 1):
        for voxel in voxels[edges[brick] : edges[brick + 1]]:
            for k in range(len(energy)):
                energy[k] = 0
            for slot in range(starts[voxel], starts[voxel + 1]):
                weight, a, b = abs(weights[slot]), here[sites[slot]], there[sites[slot]]
                across, b = 1.0 * (b >= 0), max(b, 0)
                for k in range(len(energy)):
                    value = field[a, k] - across * field[b, k]
                    energy[k] += weight * (value.real * value.real + value.imag * value.imag)
            for k in range(len(energy)):
                out[brick, k] = max(out[brick, k], energy[k])


@kernel
def large_entries(
    z: np.ndarray,
    y: np.ndarray,
    table: Table,
    voxels: np.ndarray,
    edges: np.ndarray,
    live: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """The entries of the pairs that are live[brick, pair], as a CSR matrix [voxel, pair] without the small ones.

    `pairs` has each one's detector, source, factor and least size. `out` is the values, the indices and the pointers.
    """
    starts, sites, weights, here, there = table
    detector, source, factor, least = pairs
    values, indices, pointers = out
    chosen, sums = np.empty((3, len(detector)), np.uint32), np.empty(len(detector), factor.dtype)
    filled = pointers[0] = 0
    for brick in range(len(edges) - 1):
        count = 0
        for pair in range(len(detector)):
            if live[brick, pair]:
                chosen[0, count], chosen[1, count], chosen[2, count] = detector[pair], source[pair], pair
                count += 1
        for place in range(edges[brick], edges[brick + 1]):
            for k in range(count):
                sums[k] = 0
            for slot in range(starts[voxels[place]], starts[voxels[place] + 1] if count else 0):
                weight, a, b = weights[slot], here[sites[slot]], there[sites[slot]]
                across, b = 1.0 * (b >= 0), max(b, 0)
                for k in range(count):
                    d, s = chosen[0, k], chosen[1, k]
                    sums[k] += weight * (z[a, d] - across * z[b, d]) * (y[a, s] - across * y[b, s])
            for k in range(count):
                value = sums[k] * factor[chosen[2, k]]
                if value.real * value.real + value.imag * value.imag > least[chosen[2, k]] ** 2:
                    values[filled], indices[filled] = value, chosen[2, k]
                    filled += 1
            pointers[place - edges[0] + 1] = filled
