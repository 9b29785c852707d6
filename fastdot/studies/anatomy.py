"""Simulated scans of real anatomy, made at 1 mm: a lesion in a compressed breast, and a patch of active cortex.

The anatomy is public data, which the caller loads: see the documentation of the formats.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastdot.forward.simulate import grid_values
from fastdot.problem import Grid, Measurements, Medium, Probe
from fastdot.spectra import absorption
from fastdot.studies.phantoms import with_noise
from fastdot.studies.scans import GAIN_SCATTER, NOISE, PHASE_SCATTER, Lesion, Scan

_WAVELENGTH, _WATER = 830, 0.3
_PLATES = 1, 29  # mm: the breast's flat faces
_CSF_MUSP, _GRAY = 0.3, 4
_PITCH, _FARTHEST = 13.0, 42.0  # mm between a dense probe's nearest source and detector, and between its farthest


def breast_scan(stored: Mapping[str, np.ndarray], *, seed: int = 0, spacing: int = 2) -> Scan:
    """A ball of radius 8 mm with three times the μa, between plates of 7 × 7 optodes with unknown gains.

    The `medium` holds the breast's outline alone.
    """
    from scipy.ndimage import binary_erosion

    rng, between = np.random.default_rng(seed), np.s_[:, :, slice(*_PLATES)]
    region, glands = stored["tissue"][between] > 0, stored["glandularity"][between]
    grid, thickness = Grid(region.shape, 1.0), region.shape[2]
    mua, musp = (
        fat + glands * (gland - fat)
        for fat, gland in (
            absorption(_WAVELENGTH, hbo=stored["hbo"], hbr=stored["hbr"], water=_WATER),
            stored[f"musp_{_WAVELENGTH}"],
        )
    )
    plain = Medium(grid, mua, musp, region=region)
    middles = np.argwhere(binary_erosion(region.all(axis=2), np.ones((79, 79))))
    middle, across = rng.choice(middles), np.linspace(-36, 36, 7)
    spots = [middle + np.array([x, y]) for x in across for y in across]
    probe = Probe([(*spot, 0) for spot in spots], [(*spot, thickness) for spot in spots], 100)
    centre = np.r_[middle + rng.uniform(-18, 18, 2), thickness / 2 + rng.uniform(-3, 3)]
    lesion = Lesion(centre, np.full(3, 8.0), np.eye(3), 3 * plain.bulk[0], plain.bulk[1])
    tissue = replace(plain, mua=mua * (1 + 2 * _ball(grid, centre, 8)))
    sides = [rng.normal(size=(*shape, 2)) @ [GAIN_SCATTER, 1j * PHASE_SCATTER] for shape in ((49, 1), (1, 49))]
    values = np.exp(sides[0] + sides[1]) * grid_values(tissue, probe).values
    outline = _shares(region, spacing) >= 0.5
    medium = Medium(Grid(outline.shape, spacing), 0.005, 1.0, region=outline)
    data = with_noise(Measurements(probe, values), NOISE, "relative", rng)
    return Scan(medium, data, None, tissue, _ball(medium.grid, centre, 8) > 0.5, [lesion])


def labelled_head(stored: Mapping[str, np.ndarray], spacing: int) -> Medium:
    """The head with μs′ = 0.3/mm in its CSF, as diffusion needs. A coarser voxel takes the label of one in it."""
    labels = stored["labels"][::spacing, ::spacing, ::spacing]
    tissues = {k: (stored["mua"][k], max(stored["musp"][k], _CSF_MUSP)) for k in range(1, len(stored["mua"]))}
    return Medium.from_labels(Grid(labels.shape, spacing, (1 - spacing) / 2), labels, tissues)


def cortex_scan(stored: Mapping[str, np.ndarray], *, seed: int = 0, spacing: int = 2, noise: float = 0.002) -> Scan:
    """Grey matter within 10 mm of a point on the cortex absorbs 1.5 times as much as in the reference.

    18 + 18 optodes lie over it like the squares of a chessboard.
    """
    from scipy.ndimage import binary_erosion, binary_fill_holes
    from scipy.spatial import KDTree

    rng, head, scalp = np.random.default_rng(seed), labelled_head(stored, 1), stored["scalp_points"].astype(float)
    cortex = head.grid.positions(np.flatnonzero(head.labels == _GRAY))
    depths, nearest = KDTree(cortex).query(scalp)
    site = rng.choice(np.flatnonzero(depths < np.quantile(depths, 0.25)))
    inward = (cortex[nearest[site]] - scalp[site]) / depths[site]
    sideways = np.linalg.svd(inward[None])[2][1:]
    squares = np.indices((6, 6)).reshape(2, -1).T
    skin = head.grid.positions(np.flatnonzero(head.inside & ~binary_erosion(binary_fill_holes(head.inside))))
    optodes = skin[KDTree(skin).query(scalp[site] + (_PITCH * (squares - 2.5) + rng.uniform(-6, 6, 2)) @ sideways)[1]]
    black = squares.sum(axis=1) % 2 == 0
    probe = Probe(optodes[black], optodes[~black], 100)
    active = (_ball(head.grid, cortex[nearest[site]], 10) > 0.5) & (head.labels == _GRAY)
    tissue = replace(head, mua=head.mua * (1 + 0.5 * active))
    data, reference = (
        with_noise(grid_values(medium, probe, pairs=probe.distances <= _FARTHEST), noise, "relative", rng)
        for medium in (tissue, head)
    )
    radius, centre = (3 * active.sum() / 4 / np.pi) ** (1 / 3), head.grid.positions(np.flatnonzero(active)).mean(axis=0)
    mua, musp = head.bulk_of(_GRAY)
    patch = Lesion(centre, np.full(3, radius), np.eye(3), 1.5 * mua, musp)
    return Scan(
        labelled_head(stored, spacing), data, reference, tissue, active[::spacing, ::spacing, ::spacing], [patch]
    )


def _ball(grid: Grid, centre: np.ndarray, radius: float) -> np.ndarray:
    """About the share of each voxel that it fills."""
    distance = np.sqrt(sum((axis - at) ** 2 for axis, at in zip(grid.centres(), centre, strict=True)))
    return np.asarray(np.clip(0.5 + (radius - distance) / grid.spacing[0], 0, 1))


def _shares(image: np.ndarray, step: int) -> np.ndarray:
    padded = np.pad(image, [(0, -size % step) for size in image.shape])
    return np.asarray(padded.reshape([n for size in padded.shape for n in (size // step, step)]).mean(axis=(1, 3, 5)))
