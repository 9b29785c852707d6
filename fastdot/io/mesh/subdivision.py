"""Other elements as triangles or tetrahedra on the same nodes, which meet face to face as the elements did."""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np

from fastdot.errors import InputError
from fastdot.problem.checks import require

AXES = {"triangle": 2, "quad": 2, "tetra": 3, "pyramid": 3, "wedge": 3, "hexahedron": 3}
# Each face's corners in turn, as VTK numbers them.
_FACES: dict[str, list[tuple[int, ...]]] = {
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_SAMPLE = 101  # elements, whose median tells where each node lies, though some are curved


class Block(NamedTuple):
    """Elements of one of the `AXES`, with their corners first, numbered from 0."""

    kind: str
    nodes: np.ndarray


def subdivided(points: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, np.ndarray]:
    """The simplices, and for each its element's place among all. Those of fewer axes than the rest are left out."""
    axes, start, simplices, parents = max(AXES[block.kind] for block in blocks), 0, [], []
    for kind, nodes in blocks:
        if AXES[kind] == axes:
            good = (nodes >= 0) & (nodes < len(points)) & (nodes == np.rint(nodes))
            require(good, nodes + 1.0, "the elements' nodes", f"from 1 to {len(points)}")
            parts, own = (
                _cones(kind, nodes.astype(int)) if kind in _FACES else _lattice(points, nodes.astype(int), axes)
            )
            simplices.append(parts)
            parents.append(start + own)
        start += len(nodes)
    return np.concatenate(simplices), np.concatenate(parents)


def _cones(kind: str, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From an element's lowest node to each face without it. A face is cut from its own lowest, on both sides."""
    corners = np.max(np.concatenate(_FACES[kind])) + 1
    if nodes.shape[1] > corners:
        warnings.warn(f"elements of the kind {kind}{nodes.shape[1]} are taken by their corners alone", stacklevel=5)
    apex, simplices, parents = nodes[:, :corners].min(axis=1), [], []
    for face in _FACES[kind]:
        own = np.flatnonzero((nodes[:, face] != apex[:, None]).all(axis=1))
        bases = [nodes[own][:, face]]
        if len(face) == 4:
            turned = np.take_along_axis(bases[0], (bases[0].argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
            bases = [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]
        simplices += [np.column_stack([apex[own], base]) for base in bases]
        parents += [own] * len(bases)
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(simplices)[order], np.concatenate(parents)[order]


def _lattice(points: np.ndarray, nodes: np.ndarray, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """A simplex of order p has its nodes on a lattice, which Freudenthal's rule cuts into pᵃˣᵉˢ.

    Formats number those nodes in many ways, so they are told by where they lie.
    """
    order = next((p for p in range(1, 11) if math.comb(p + axes, axes) == nodes.shape[1]), 0)
    if order == 1:
        return nodes, np.arange(len(nodes))
    offsets = points[nodes[:: -(-len(nodes) // _SAMPLE)]]
    offsets = np.nan_to_num(offsets - offsets[:, :1])
    shares = np.median(offsets @ np.linalg.pinv(offsets[:, 1 : axes + 1]), axis=0)
    # In these sums of the shares, the simplex is p ≥ x ≥ y ≥ z ≥ 0.
    places = {tuple(row): k for k, row in enumerate(np.rint(order * shares[:, ::-1].cumsum(axis=1)[:, ::-1]).tolist())}
    cells = []
    for start in itertools.product(range(order), repeat=axes):
        for steps in itertools.permutations(np.eye(axes)):
            if None not in (walk := [places.get(tuple(at)) for at in np.cumsum([start, *steps], axis=0).tolist()]):
                cells.append(walk)
    if not order or len(cells) != order**axes:
        raise InputError(
            f"its elements of {nodes.shape[1]} nodes do not have them evenly spaced, with the corners first"
        )
    return nodes[:, np.array(cells)].reshape(-1, axes + 1), np.repeat(np.arange(len(nodes)), len(cells))
