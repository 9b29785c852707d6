"""Lengths and coefficients in the wrong unit, as far as the geometry alone shows them."""

import numpy as np

from fastdot.problem import Medium, Probe

_SMALL = 15.0  # mm; a probe or a tissue under this size is a few scattering lengths, too few for light to diffuse
_FINE = 0.5  # mm; voxels given in cm come out smaller than this
_TINY = 0.5  # mm; what is smaller than this is too small even for cm
_MOST_SCATTERING = 5.0  # 1/mm; bulk tissue has 0.5 to 2, which in 1/cm is 5 to 20
_SLACK = 4.0  # mm that an optode may lie outside the grid


def geometry_doubts(medium: Medium, probe: Probe) -> list[str]:
    """One sentence for each length or coefficient that seems not to be in mm or 1/mm."""
    doubts = (_small_grid(medium) or _small_probe(medium, probe), _strong_scattering(medium))
    return [doubt for doubt in doubts if doubt]


def _small_grid(medium: Medium) -> str | None:
    side = medium.grid.sides.max()
    if side >= _SMALL or max(medium.grid.spacing) >= _FINE:
        return None
    return (
        f"the grid is only {side:.3g} mm across, too small for light to diffuse. Are its lengths in {_unit(side)}? "
        "The spacing, the origin and the optodes' positions must be in mm, and mua and musp in 1/mm."
    )


def _small_probe(medium: Medium, probe: Probe) -> str | None:
    """A probe that is small, and would still lie on the grid if its positions were read in a larger unit."""
    grid, points = medium.grid, np.concatenate([probe.sources, probe.detectors])
    span = float(np.linalg.norm(np.ptp(points, axis=0)))
    if not 0 < span < _SMALL or points.shape[1] != grid.ndim:
        return None
    enlarged = points * (1000 if span < _TINY else 10) - grid.origin
    if (enlarged < -_SLACK).any() or (enlarged > grid.sides + _SLACK).any():
        return None
    return (
        f"the optodes all lie within {span:.3g} mm of each other, on a grid {grid.sides.max():.3g} mm across. "
        f"Are their positions in {_unit(span)}? They must be in mm."
    )


def _strong_scattering(medium: Medium) -> str | None:
    musp = medium.bulk[1]
    if musp < _MOST_SCATTERING:
        return None
    return (
        f"musp is {musp:.3g}/mm, where tissue has 0.5 to 2. Are the coefficients in "
        f"1/{'m' if musp > 50 * _MOST_SCATTERING else 'cm'}? mua and musp must be in 1/mm."
    )


def _unit(size: float) -> str:
    return "m (metres)" if size < _TINY else "cm"
