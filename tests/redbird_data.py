"""Meshes for Redbird, and its scans of a slab. That finite-element code shares only the equation with ours."""

import copy
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

import fastdot as fd

INDEX = 1.37
NOISE = 0.001
SPACING = 1.5


class Case(NamedTuple):
    medium: fd.Medium
    data: fd.Measurements
    reference: fd.Measurements
    truth: np.ndarray
    mua_inside: float


def box_mesh(sides, element):
    """Nodes on a lattice with about this step, and six tetrahedra, numbered from 1, in each of its cells."""
    axes = [np.linspace(0, side, round(side / element) + 1) for side in sides]
    node = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers = 1 + np.arange(node.size // 3).reshape(node.shape[:3])
    walks = [np.cumsum((0, *steps)) for steps in permutations(np.array(numbers.strides) // numbers.itemsize)]
    return node.reshape(-1, 3), (numbers[:-1, :-1, :-1].reshape(-1, 1, 1) + walks).reshape(-1, 4)


def reconstruction(redbird, sides, element, counts, frequency_mhz=0, wavelengths=()):
    """The arguments of Redbird's `run`: its own data of a slab with a ball, and a coarser mesh for the image.

    With wavelengths, the unknowns are the chromophores.
    """
    cfg = slab_cfg(sides, element, counts, counts, frequency_mhz)
    ball = np.linalg.norm(cfg["node"] - np.multiply(sides, (0.35, 0.42, 0.4)), axis=1) < sides[2] / 6
    count, recon = len(ball), {}
    del cfg["seg"]
    if wavelengths:
        others = {"water": np.full(count, 0.2), "lipids": np.full(count, 0.5)}
        plain = cfg | {"prop": dict.fromkeys(wavelengths, cfg["prop"]), "seg": np.ones(len(cfg["elem"]), int)}
        plain, true = (
            plain | {"param": {"hbo": 15 + 15.0 * ball * on, "hbr": np.full(count, 4.0), **others}} for on in (0, 1)
        )
        recon["param"] = copy.deepcopy(plain["param"])
    else:
        plain, true = (cfg | {"prop": cfg["prop"][1] + np.outer(ball * on, [0.008, 0, 0, 0])} for on in (0, 1))
        node = box_mesh(sides, 2 * element)[0]
        found = Delaunay(node)
        owners = found.find_simplex(cfg["node"], tol=1e-9)
        shares = np.einsum("nij,nj->ni", found.transform[owners, :3], cfg["node"] - found.transform[owners, 3])
        recon = {
            "node": node,
            "elem": found.simplices + 1,
            "mapid": owners + 1.0,
            "prop": np.tile(cfg["prop"][1], (len(node), 1)),
        }
        recon["mapweight"] = np.column_stack([shares, 1 - shares.sum(axis=1)])
    (plain, pairs), (true, _) = (redbird.meshprep(copy.deepcopy(each)) for each in (plain, true))
    return plain, recon, true, pairs


def spiral(count):
    """Unit vectors that are spread evenly over all directions."""
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


def face_optodes(sides, counts, z, margin=0.15):
    """A grid of optodes at height z, which keeps this share of each side from the edges."""
    x, y = (np.linspace(margin, 1 - margin, count) * side for side, count in zip(sides[:2], counts, strict=True))
    return np.array([(a, b, z) for a in x for b in y])


def slab_cfg(sides, element, source_counts, detector_counts, frequency_mhz, mua=0.008, musp=1.0):
    """A Redbird cfg, before meshprep, of a plain slab that is lit from below and read from above."""
    node, elem = box_mesh(sides, element)
    return {
        "node": node,
        "elem": elem,
        "seg": np.ones(len(elem), int),
        "prop": np.array([[0, 0, 1, 1], [mua, musp, 0, INDEX]]),
        "srcpos": face_optodes(sides, source_counts, 0.0),
        "srcdir": np.array([0.0, 0.0, 1.0]),
        "detpos": face_optodes(sides, detector_counts, sides[2]),
        "detdir": np.array([0.0, 0.0, -1.0]),
        "omega": 2e6 * np.pi * frequency_mhz,
    }


def ball_cfg(radius, core, element, sources, detectors, frequency_mhz):
    """A cfg of a ball with a core that absorbs twice as much and scatters more. Its nodes lie on shells."""
    radii = np.linspace(0, radius, round(radius / element) + 1)[1:]
    node = np.concatenate([np.zeros((1, 3)), *(r * spiral(round(4 * np.pi * (r / element) ** 2)) for r in radii)])
    elem = Delaunay(node).simplices
    in_core = np.linalg.norm(node, axis=1)[elem].max(axis=1) < core + element / 2
    lit, read = spiral(sources), -spiral(detectors)[:, [2, 0, 1]]
    return {
        "node": node,
        "elem": elem + 1,
        "seg": 1 + in_core,
        "prop": np.array([[0, 0, 1, 1], [0.008, 10, 0.9, INDEX], [0.016, 13, 0.9, INDEX]]),
        "srcpos": radius * lit,
        "srcdir": -lit,
        "detpos": radius * read,
        "detdir": -read,
        "omega": 2e6 * np.pi * frequency_mhz,
    }


def slab_case(
    sides=(60, 60, 30), balls=((24, 33, 15, 7),), *, contrast=3.0, optodes=6, element=2.0, mua=0.008, musp=1.0, seed=0
):
    """Scans at 100 MHz with and without some balls, each (x, y, z, radius), of `contrast` times the μa.

    Each face has `optodes` × `optodes`. The values carry 0.1% of noise and no sigma. Redbird reads 1/(μa + μs′)
    under the surface, where the probe's detectors lie on it: the ratio of the two scans hardly feels that.
    It needs redbirdpy, so a test calls `pytest.importorskip` first.
    """
    import redbirdpy as redbird

    cfg, _ = redbird.meshprep(slab_cfg(sides, element, (optodes,) * 2, (optodes,) * 2, 100, mua, musp))
    probe, rng = fd.Probe(cfg["srcpos"], cfg["detpos"], [100]), np.random.default_rng(seed)

    def in_balls(x, y, z):
        return np.any([(x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < r**2 for a, b, c, r in balls], axis=0)

    def scan(factor):
        prop = np.tile([mua, musp, 0, INDEX], (len(cfg["node"]), 1))
        prop[in_balls(*cfg["node"].T), 0] *= factor
        values, _ = redbird.runforward(cfg | {"prop": prop, "bulk": {"mua": mua, "musp": musp, "n": INDEX}})
        noise = (rng.normal(size=values.shape) + 1j * rng.normal(size=values.shape)) / np.sqrt(2)
        return fd.Measurements(probe, [values * (1 + NOISE * noise)])

    shape = np.round(np.divide(sides, SPACING))
    grid = fd.Grid(shape, sides / shape)
    medium = fd.Medium(grid, mua, musp, INDEX)
    return Case(medium, scan(contrast), scan(1.0), in_balls(*grid.centres()), contrast * mua)
