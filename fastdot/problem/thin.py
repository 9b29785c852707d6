"""Tissues of a mesh that the voxels are too large to hold."""

from collections.abc import Callable

import numpy as np

from fastdot.problem.medium import Medium
from fastdot.problem.voxelization import Voxelization

_BLURRED = np.log(2)  # a voxel whose μa or μs′ is off by this logarithm no longer stands for an element in it
_FAINT = 0.01  # 1/mm, added to both sides: between smaller coefficients, a ratio changes little light
_SAMPLE = 20_000  # elements tell this well enough
_FEWEST = 20  # of them; a tissue with fewer is a speck

# For some elements: their (μa, μs′), and their labels if there are any.
Tissues = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


def thin_tissues(voxels: Voxelization, medium: Medium, tissues: Tissues) -> list[str]:
    """One sentence for each tissue most of which is lost in the voxels' means."""
    if np.ndim(medium.mua) == np.ndim(medium.musp) == 0:
        return []
    grid, shape, count = medium.grid, voxels.shape, len(voxels.shape.elements)
    chosen = np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)
    (own, labels), centres = tissues(chosen), shape.nodes[shape.elements[chosen]].mean(axis=1)
    around, shares, _ = grid.corners(centres)
    shares = shares * voxels.inside.take(around)
    nearest = around[np.arange(len(around)), shares.argmax(axis=1)]
    means = np.column_stack([np.broadcast_to(value, grid.shape).flat[nearest] for value in (medium.mua, medium.musp)])
    logs = np.log(np.maximum(own, 0) + _FAINT)
    lost = shares.any(axis=1) & (abs(logs - np.log(means + _FAINT)) > _BLURRED).any(axis=1)
    # Without labels, elements whose coefficients are alike are one tissue.
    kinds = np.round(logs / _BLURRED) @ [1000, 1] if labels is None else labels
    doubts = []
    for kind in np.unique(kinds[lost]):
        if (members := kinds == kind).sum() >= _FEWEST and lost[members].mean() > 0.5:
            mua, musp = np.median(own[members], axis=0)
            doubts.append(
                f"{'a tissue' if labels is None else f'label {kind}'} of the mesh (mua = {mua:.2g}/mm, musp = "
                f"{musp:.2g}/mm) is thinner than the voxels of {max(grid.spacing):.2g} mm, and is smeared over them: "
                "values can be far off. Pass a `spacing` under its thickness."
            )
    return doubts
