"""Bodies whose values a series or an integral gives, with optodes that lie anywhere between the voxels."""

from typing import NamedTuple

import numpy as np
from exact import layered_integral, round_series

import fastdot as fd

BOUNDARY, MHZ = {"n": 1.37, "reflection": 2.759}, 100
FLAT = {  # layers as (thickness, mua, musp), and whether the detectors face the sources
    "half space": ([(60, 0.01, 1.0)], False),
    "dark half space": ([(60, 0.03, 1.5)], False),
    "two layers": ([(12, 0.018, 0.8), (48, 0.008, 1.3)], False),
    "slab": ([(24, 0.01, 1.0)], True),
}
ROUND = {"disc": (2, 41, 0.01, 1.0), "dark disc": (2, 41, 0.03, 1.5), "ball": (3, 30, 0.01, 1.0)}  # axes, radius


class Body(NamedTuple):
    medium: fd.Medium
    probe: fd.Probe
    pairs: np.ndarray  # those 10–45 mm apart
    exact: np.ndarray  # of those pairs

    def simulated(self, **options):
        """The relative errors of the pairs, and what they are said to be."""
        data = fd.simulate(self.medium, self.probe, pairs=self.pairs, **options)
        errors = abs(data.values[0, self.pairs] / self.exact - 1)
        return errors, None if data.sigma is None else data.sigma[0, self.pairs] / abs(self.exact)


def body(name, spacing=2.0, seed=None):
    """8 sources and 24 detectors."""
    rng = np.random.default_rng(seed)
    return flat(*FLAT[name], spacing, rng) if name in FLAT else round_body(*ROUND[name], spacing, rng)


def flat(layers, through, spacing, rng):
    thickness, mua, musp = np.transpose(layers)
    grid = fd.Grid(np.rint(np.divide((132, 132, thickness.sum()), spacing)), spacing, (-66, -66, 0))
    own = np.searchsorted(np.cumsum(thickness), grid.centres()[2])
    medium = fd.Medium(grid, *(np.broadcast_to(value[own], grid.shape) for value in (mua, musp)), **BOUNDARY)
    sources, detectors = rng.uniform(-20, 20, (8, 2)), rng.uniform(-20, 20, (24, 2))
    depth = thickness.sum() * through
    probe = fd.Probe(np.c_[sources, np.zeros(8)], np.c_[detectors, np.full(24, depth)], MHZ)
    pairs, apart = _wanted(probe), np.linalg.norm(detectors[:, None] - sources, axis=2)
    return Body(medium, probe, pairs, layered_integral(layers, apart[pairs], depth, MHZ, **BOUNDARY))


def round_body(ndim, radius, mua, musp, spacing, rng):
    count = int(np.ceil(2 * radius / spacing)) + 4
    grid = fd.Grid((count,) * ndim, spacing, spacing * (rng.uniform(-0.5, 0.5, ndim) - count / 2))
    medium = fd.Medium(grid, mua, musp, region=np.sqrt(sum(axis**2 for axis in grid.centres())) - radius, **BOUNDARY)
    points = rng.standard_normal((32, ndim))
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    probe = fd.Probe(points[:8], points[8:], MHZ)
    pairs = _wanted(probe)
    exact = round_series(radius, probe.sources, probe.detectors, MHZ, mua=mua, musp=musp, **BOUNDARY)
    return Body(medium, probe, pairs, exact[pairs])


def _wanted(probe):
    return (probe.distances >= 10) & (probe.distances <= 45)
