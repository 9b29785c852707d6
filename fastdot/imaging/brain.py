"""Where the brain is in a medium."""

from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.imaging.skin import air_around
from fastdot.problem import Medium
from fastdot.problem.checks import numbers, require

_FLUID = 0.45  # 1/mm of μs′: CSF is given 0.3 or less, and no solid tissue of a head scatters under 0.5
_COVER = 12.0  # mm of scalp and skull, where nothing tells
_MOST_TISSUES = 256  # a medium without labels that has more pairs of values is no segmentation
_TOP = 0.1  # the share of a tissue that lies above the depth at which it is said to begin


def brain_of(medium: Medium, optodes: np.ndarray, given: Any) -> np.ndarray:
    """The boolean image that is `given` as such or as labels.

    Else it is the tissues that begin under the CSF or, in a medium without any, what lies deeper than 12 mm.
    """
    if given is not None:
        return _checked(medium, given)
    inside, out = medium.inside, np.zeros(medium.grid.shape, bool)
    depth, musp = _depth(medium, optodes)[inside], np.broadcast_to(medium.musp, inside.shape)[inside]
    out[inside] = depth > min(_COVER, depth.max() / 2)
    kinds = (
        musp + 1j * np.broadcast_to(medium.mua, inside.shape)[inside]
        if medium.labels is None
        else medium.labels[inside]
    )
    if len(tissues := np.unique(kinds)) <= _MOST_TISSUES:
        tops, scattering = np.transpose(
            [(np.quantile(depth[kinds == k], _TOP), musp[kinds == k].mean()) for k in tissues]
        )
        fluid = tops[scattering.argmin()]
        if scattering.min() < _FLUID and tops.min() < fluid < tops.max():
            out[inside] = np.isin(kinds, tissues[tops > fluid])
    return out


def _depth(medium: Medium, optodes: np.ndarray) -> np.ndarray:
    """Under the skin. A face of the grid is skin only if many optodes lie on it: the others cut through the body."""
    from scipy import ndimage

    grid, air = medium.grid, air_around(medium)
    for axis, (first, side, step) in enumerate(zip(grid.origin, grid.sides, grid.spacing, strict=True)):
        for end, face in ((0, first), (-1, first + side)):
            if np.mean(abs(optodes[:, axis] - face) <= 2 * step) < 1 / 3:
                np.moveaxis(air, axis, 0)[end] = False
    air = air if air.any() else air_around(medium)
    padded = ndimage.distance_transform_edt(~air, grid.spacing)
    return np.asarray(padded[(slice(1, -1),) * grid.ndim] - min(grid.spacing) / 2)


def _checked(medium: Medium, given: Any) -> np.ndarray:
    array = numbers(given, "brain")
    if array.ndim > 1:
        require((medium.grid.image(array, "brain") == 0) | (array == 1), array, "brain", "true or false")
    elif medium.labels is None:
        raise InputError("brain lists labels, but the medium has none. Give a boolean image.")
    found = (array == 1 if array.ndim > 1 else np.isin(medium.labels, array)) & medium.inside  # type: ignore[arg-type]
    if not found.any():
        raise InputError("brain holds no voxel of the tissue")
    return np.asarray(found)
