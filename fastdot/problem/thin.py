"""Tissues, parts and gaps of a mesh that its voxels do not hold."""

from collections.abc import Callable

import numpy as np

from fastdot.problem.medium import Medium
from fastdot.problem.voxelization import Voxelization

_BLURRED = np.log(1.5)  # a voxel whose μa or μs′ is off by this logarithm no longer stands for an element in it
_FAINT = 0.01  # 1/mm, added to both sides: between smaller coefficients, a ratio changes little light
_SAMPLE = 20_000  # elements tell this well enough
_SHARE = 0.01  # of the elements or of the surface's faces: fewer are lost at any sharp edge
_FEWEST = 20  # of them; a tissue with fewer is a speck

# For some elements: their (μa, μs′), and their labels if there are any.
Tissues = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


def lost_parts(voxels: Voxelization) -> list[str]:
    """One sentence each for what lies beyond the grid, for parts that fall between the voxels, and for such gaps."""
    grid, shape = voxels.grid, voxels.shape
    around, _, beyond = grid.corners(shape.nodes[shape.elements[_sample(voxels)]].mean(axis=1))
    outside = (abs(beyond) > 0.5001 * np.array(grid.spacing)).any(axis=1)
    size = f"thinner than the voxels of {max(grid.spacing):.2g} mm"
    between, cure = ~outside & ~voxels.inside.take(around).any(axis=1), "Pass a smaller `spacing`."
    losses = [
        (outside, "elements lie beyond the grid, and are left out. Check its origin and its shape."),
        (between, f"elements are in parts {size}, and are left out. {cure}"),
        (voxels.bridged, f"surface borders on gaps {size}, which light then crosses. {cure}"),
    ]
    return [f"{lost.mean():.0%} of the mesh's {words}" for lost, words in losses if lost.mean() > _SHARE]


def _sample(voxels: Voxelization) -> np.ndarray:
    count = len(voxels.shape.elements)
    return np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)


def thin_tissues(voxels: Voxelization, medium: Medium, tissues: Tissues) -> list[str]:
    """One sentence for each tissue most of which is lost in the voxels' means."""
    if np.ndim(medium.mua) == np.ndim(medium.musp) == 0:
        return []
    grid, shape, chosen = medium.grid, voxels.shape, _sample(voxels)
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
