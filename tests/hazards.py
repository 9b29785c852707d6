"""Scans as patients give them, made on a grid twice as fine: with misplaced optodes, layers, and a guessed bulk."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from blood import ball, share_of
from scenes import drifted, without_sigma
from scipy import ndimage

import fastdot as fd
from fastdot.studies.phantoms import with_noise

HAZARDS = ("uneven", "misplaced", "skin", "index")
HAND_SOURCES = [
    (-27, -13),
    (-24.5, 1),
    (-27, 14),
    (-14, -23),
    (0, -20.5),
    (14, -23),
    (-13, -9.5),
    (13, -9.5),
    (26, -12),
]
HAND_ROWS = {10.3: (-13, -4.5, 4.5, 13, 22), 18.7: (-17, -8.5, 0, 8.5, 17), 26.2: (-12, -4, 4, 12)}


@dataclass(frozen=True)
class Patient:
    """What a user has; and the true probe, the lesion's voxels on the user's grid, and its μa."""

    medium: fd.Medium
    data: fd.Measurements
    reference: fd.Measurements | None
    probe: fd.Probe
    truth: np.ndarray
    mua: float

    def inverted(self, **options):
        return fd.invert(self.medium, self.data, reference=self.reference, **options)


def line(reflection):
    """A strip of 100 × 40 mm under 12 + 12 optodes."""
    across = np.linspace(17, 83, 12)
    sources, detectors = [(x - 3 * reflection, 0) for x in across], [(x, 40 * (not reflection)) for x in across]
    return fd.Grid((50, 20), 2.0), fd.Probe(sources, detectors, 100)


def plates(reflection):
    """A slab of 60 × 60 × 30 mm under 16 + 16 optodes."""
    places = [(x, y) for x in np.linspace(14, 46, 4) for y in np.linspace(14, 46, 4)]
    detectors = [(x + 5 * reflection, y + 5 * reflection, 30 * (not reflection)) for x, y in places]
    return fd.Grid((30, 30, 15), 2.0), fd.Probe([(*place, 0) for place in places], detectors, 100)


def hand_held():
    """Nine sources and fourteen detectors on one face, round the origin."""
    detectors = [(x, y, 0) for y, row in HAND_ROWS.items() for x in row]
    return fd.Grid((44, 44, 20), 2.0, (-44, -44, 0)), fd.Probe([(*p, 0) for p in HAND_SOURCES], detectors, 140)


def patient(setting, seed, hazards=(), *, lesion=None, bulk=(0.01, 1.0), reference=None, sigma=True, finer=2.0):
    """`lesion` is a ball (*centre, radius) of 2.5 times the μa. The guess is 0.01 and 1 /mm, whatever the `bulk`.

    The `reference` is None, the same "tissue" without the lesion, or a uniform "phantom".
    """
    (grid, given), rng = setting, np.random.default_rng(seed)
    fine = fd.Grid(np.round(np.multiply(grid.shape, finer)), np.divide(grid.spacing, finer), grid.origin)
    depth, (mua, musp) = fine.centres()[-1], (np.full(fine.shape, value) for value in bulk)
    if "uneven" in hazards:
        logs = [ndimage.gaussian_filter(rng.normal(size=fine.shape), 5 / fine.spacing[0]) for _ in range(2)]
        mua, musp = (
            v * np.exp(s * (g - g.mean()) / g.std()) for v, s, g in zip((mua, musp), (0.1, 0.05), logs, strict=True)
        )
    for name, within, factors in (("skin", depth < 2, (2, 1.4)), ("chest wall", depth > 20, (4, 0.7))):
        mua, musp = (v * np.where(within & (name in hazards), k, 1) for v, k in zip((mua, musp), factors, strict=True))
    along = np.r_[np.ones(grid.ndim - 1), 0] * ("misplaced" in hazards)
    probe = replace(given, **{k: rng.normal(getattr(given, k), along) for k in ("sources", "detectors")})
    tissue = fd.Medium(fine, mua, musp, 1.45 if "index" in hazards else 1.37)
    shares = [share_of(on, ball(lesion[:-1], lesion[-1])) if lesion else np.zeros(on.shape) for on in (fine, grid)]
    far = 45 if given.sources[0, -1] == given.detectors[0, -1] and len(given.sources) > 9 else np.inf

    def measured(medium):
        with warnings.catch_warnings(action="ignore", category=fd.GridWarning):
            clean = fd.simulate(medium, probe, pairs=(given.distances > 6) & (given.distances < far))
        gained = drifted(fd.Measurements(given, clean.values), 0.2, np.random.default_rng([seed, 1]))
        scan = with_noise(gained, 0.01, "relative", rng)
        return scan if sigma else without_sigma(scan)

    before = reference and measured(tissue if reference == "tissue" else fd.Medium(fine, *bulk))
    data = measured(replace(tissue, mua=mua * (1 + 1.5 * shares[0])))
    return Patient(fd.Medium(grid, 0.01, 1.0), data, before, probe, shares[1] > 0.5, 2.5 * bulk[0])


def empty(seed):
    """Any mix of the hazards, with or without a sigma and a reference. One in five is in 3D."""
    rng = np.random.default_rng([seed, 2])
    setting = (line if seed % 5 else plates)(bool(rng.integers(2)))
    hazards, reference = [name for name in HAZARDS if rng.random() < 0.5], [None, None, "phantom"][rng.integers(3)]
    return patient(
        setting, seed, hazards, reference=reference, sigma=bool(rng.integers(2)), finer=2 if seed % 5 else 1.5
    )
