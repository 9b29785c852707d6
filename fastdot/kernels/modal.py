"""Summing a layered box's modes into the fields of many sources, one row of voxels at a time."""

from typing import NamedTuple

import numpy as np

from fastdot.kernels.jit import lean_kernel
from fastdot.kernels.matmul import ZERO, matmul


class Rows(NamedTuple):
    """Wanted voxels, row by row. Those of row k, which is `rows[k]` of `layers[k]`, lie from `starts[k]` to the next
    start in `columns` and in `places`, their numbers in the output."""

    layers: np.ndarray
    rows: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    places: np.ndarray


class Sources(NamedTuple):
    """A complex source counts as two real ones. `down[group, mode]` and `along[mode, source]` are the transformed
    weights, and those of a group share a row. `picks[source]` holds the group, and the part; `targets` its column."""

    down: np.ndarray
    along: np.ndarray
    picks: np.ndarray
    targets: np.ndarray
    parts: np.uint32


def workspace(modes: np.ndarray, along: np.ndarray, sources: Sources) -> tuple[np.ndarray, ...]:
    """One thread's."""
    shapes = sources.down.shape, (len(sources.down), modes.shape[2]), sources.along.shape, along.shape
    return *map(np.zeros, shapes), np.empty((len(along), sources.along.shape[1]))


@lean_kernel
def sum_modes(
    outs: tuple[np.ndarray, ...],
    modes: np.ndarray,
    vectors: tuple[np.ndarray, np.ndarray],
    sources: Sources,
    wanted: Rows,
    first: int,
    last: int,
    work: tuple[np.ndarray, ...],
) -> None:
    """Fill out[voxel, source] for some of the rows, from the real modes[layer, mode down, mode along · part].

    `outs` are one in single precision and one in double, of which one is empty. The last axes of `modes` and
    `sources.along` are padded. `work` is the `workspace`.
    """
    (down, along), (groups, depth), (count, width) = vectors, sources.down.shape, sources.along.shape
    (mixing, lines, terms, chosen, found), (single, double) = work, outs
    for k in range(first, last):
        for group in range(groups):
            for mode in range(depth):
                mixing[group, mode] = down[wanted.rows[k], mode] * sources.down[group, mode]
        matmul(lines, ZERO, mixing, ZERO, modes[wanted.layers[k]], ZERO, (groups, depth, depth, modes.shape[2]))
        for mode in range(count):
            for source in range(len(sources.picks)):
                line = lines[sources.picks[source, 0], sources.picks[source, 1] + mode * sources.parts]
                terms[mode, source] = line * sources.along[mode, source]
        start, voxels = wanted.starts[k], wanted.starts[k + 1] - wanted.starts[k]
        for voxel in range(voxels):
            for mode in range(count):
                chosen[voxel, mode] = along[wanted.columns[start + voxel], mode]
        matmul(found, ZERO, chosen, ZERO, terms, ZERO, (voxels, count, count, width))
        for voxel in range(voxels):
            place = np.uintp(wanted.places[start + voxel])
            for source in range(len(sources.targets)):
                if single.size:
                    single[place, sources.targets[source]] = found[voxel, source]
                else:
                    double[place, sources.targets[source]] = found[voxel, source]
