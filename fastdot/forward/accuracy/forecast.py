"""How far the grid's values are likely to be off, from the leading terms of its error and with no solve."""

import numpy as np

from fastdot.forward import optodes
from fastdot.forward.operator import Operator
from fastdot.problem import Probe

_NEAREST = 10.0  # mm. Nearer pairs are far off on any grid that a body fits on, and diffusion hardly holds there.
_MOST = 0.2  # of a value
_SAMPLE = 2048  # pairs, which tell of all
_WAY = (1 / 6, 1 / 2, 5 / 6)  # of the way from a source to a detector, where the tissue is looked at
_DIP = 0.2  # of their distance: how deep the light goes between two optodes on one face


def grid_doubt(operator: Operator, probe: Probe, pairs: np.ndarray) -> str | None:
    """What to tell one who takes these pairs' values for the equation's."""
    chosen = np.flatnonzero(pairs)
    if len(chosen) > _SAMPLE:  # an even stride could keep to a few sources
        chosen = chosen[np.random.default_rng(0).integers(len(chosen), size=_SAMPLE)]
    distances, errors = likely_errors(operator, probe, *np.unravel_index(chosen, pairs.shape))
    far = distances >= _NEAREST
    if not (off := far & (errors > np.log1p(_MOST))).any():
        return None
    worst = np.argmax(errors * off)
    size = f"{np.expm1(errors[worst]):.0%}" if errors[worst] < np.log(2) else "a factor of two or more"
    share = off.sum() / far.sum()
    return (
        f"voxels of {max(operator.medium.grid.spacing):.3g} mm are too large for these values: "
        f"{'all' if share == 1 else 'most' if share > 0.5 else 'some'} of the pairs beyond {_NEAREST:g} mm are likely "
        f"to be over {_MOST:.0%} off, one at {distances[worst]:.0f} mm by {size}. For the diffusion equation's own "
        "values, give accuracy=0.02."
    )


def likely_errors(
    operator: Operator, probe: Probe, detectors: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's distance r, and |ln(the grid's value / the equation's)| mostly to within a factor of 1.5.

    The light is taken to fade as exp(−kr)/rᵖ in the tissue on its way. Each error is its curvature times an area:
    the stencil lets it fade too slowly, most along the axes; an optode is smeared over the voxels around it; and one
    that faces the light reads a little too low, since the field is continued to the surface in a straight line.
    """
    medium, grid = operator.medium, operator.medium.grid
    points = optodes.to_surface(operator, np.concatenate([probe.sources, probe.detectors]))[0]
    normals, steps = optodes.depths(operator, points)[1], np.array(grid.spacing)
    between = ((points - grid.origin) / steps - 0.5) % 1
    variances = np.where(np.c_[np.concatenate(probe.widths)] > 0, 1 / 6, between * (1 - between)) * steps**2
    ends = np.array([sources, detectors + len(probe.sources)])

    gaps = points[ends[1]] - points[ends[0]]
    distances = np.maximum(np.linalg.norm(gaps, axis=1), min(steps))
    directions = gaps / distances[:, None]
    facing = np.sum(normals[ends] * directions, axis=2) ** 2
    inward = -normals[ends].mean(axis=0) * (_DIP * distances * (1 - facing.mean(axis=0)))[:, None]
    way = np.concatenate([points[ends[0]] + share * gaps + 4 * share * (1 - share) * inward for share in _WAY])
    mua, musp = (
        value.take(optodes.nearest_voxels(operator, way)).reshape(len(_WAY), -1)
        if isinstance(value, np.ndarray)
        else value
        for value in (medium.mua, medium.musp)
    )
    rates = np.sqrt(3 * (mua + musp) * np.hypot(mua, medium.modulation(probe.frequencies_mhz.max())))
    rate = np.atleast_2d(rates).mean(axis=0)
    power = (grid.ndim + 1) / 2 - facing.mean(axis=0)

    stencil = directions**4 @ steps**2 * (rate * distances + 1) / 24
    smear = np.sum((variances * (1 - normals**2))[ends] * directions**2, axis=(0, 2)) / 2
    surface = np.sum(np.sum((normals * steps) ** 2, axis=1)[ends] * facing, axis=0) / 24
    curvature = (rate + power / distances) ** 2 + power / distances**2
    return distances, curvature * abs(stencil + smear - surface)
