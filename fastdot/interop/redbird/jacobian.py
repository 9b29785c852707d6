"""The Jacobian by the nodes' μa, as Redbird's reconstruction takes it: of the values themselves, with D held."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.forward.operator import Operator
from fastdot.problem.checks import numbers
from fastdot.problem.voxelization import Voxelization
from fastdot.solvers.threads import chunks, serial_blas, thread_map

_ENTRIES = 2**12  # of the nodes in one task, whose voxels' fields then stay in cache


def active_pairs(sd: Any, wavelength: Any, sources: int, detectors: int) -> np.ndarray:
    """The flat indices into detval of the active rows of `sd`: a source's column of phi, a detector's, and a flag."""
    if (sd := sd.get(wavelength) if isinstance(sd, Mapping) else sd) is None:
        return np.arange(sources * detectors)
    table = np.atleast_2d(numbers(sd, "sd"))
    source, column = (table[table[:, 2] == 1] if table.shape[1] > 2 else table)[:, :2].astype(int).T
    if not ((source >= 0) & (source < sources) & (column >= sources) & (column < sources + detectors)).all():
        raise InputError(f"sd must pair the columns 0 to {sources - 1} of phi with the {detectors} after them")
    return np.asarray((column - sources) * sources + source)


def by_nodes(
    operator: Operator, voxels: Voxelization, fields: np.ndarray, sources: int, pairs: np.ndarray
) -> np.ndarray:
    """[node, pair], from the fields[covered voxel, source then detector]. A node's is −Zᵀ diag(its shares) Y."""
    covered, count = np.flatnonzero(operator.covered), len(voxels.shape.nodes)
    kind = np.result_type(fields, float)
    memory.require(kind.itemsize * count * len(pairs), "the Jacobian", voxels.grid, ", or fewer pairs")
    table = voxels.interpolation[covered].tocsc()
    shares = (-voxels.grid.voxel_volume * table.data * operator.volumes(covered)[table.indices]).astype(np.float32)
    counts, out = np.diff(table.indptr), np.zeros((count, len(pairs)), kind)
    order = np.flatnonzero(counts)
    order = order[np.argsort(counts[order], kind="stable")]  # nodes with about as many voxels go together
    every = np.array_equal(pairs, np.arange(sources * (fields.shape[1] - sources)))

    def work(run: slice) -> None:
        nodes = order[run]
        slots = np.arange(counts[nodes[-1]])
        places = table.indptr[nodes, None] + np.minimum(slots, counts[nodes, None] - 1)
        both, weights = fields[table.indices[places]], shares[places] * (slots < counts[nodes, None])
        products = (both[..., sources:].swapaxes(1, 2) @ (weights[..., None] * both[..., :sources])).reshape(
            len(nodes), -1
        )
        out[nodes] = products if every else products.take(pairs, axis=1)

    with serial_blas():
        thread_map(work, chunks(len(order), max(_ENTRIES * len(order) // table.nnz, 1)))
    return out
