"""Values to a stated accuracy: their error against series, their cost, and Redbird's error against its time."""

import itertools
import sys
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np

import fastdot as fd
from fastdot.forward.accuracy import Body
from fastdot.forward.optodes import rows
from fastdot.forward.simulate import grid_values
from fastdot.forward.solves import Reading, System
from fastdot.interop.redbird import runforward
from fastdot.problem.medium import fresnel_reflection

from .common import _Board, head, peer, pyamg_seconds, seconds, seeds, sized, yardstick

sys.path.append(str(Path(__file__).parents[2] / "tests"))  # the bodies are those whose accuracy is tested

from bodies import FLAT, ROUND, body
from exact import layered_integral
from redbird_data import INDEX, slab_cfg

BODIES = sized([*FLAT, *ROUND], ["slab", "disc"])


class StatedAccuracy(_Board):
    """`accuracy=0.02` from voxels of 2 mm, for 8 sources and the pairs 10–45 mm apart, over several placings."""

    kinds = ("worst error", "share within 2 sigma", "sigma over error", "seconds", "PyAMG solves", "at 2 mm", "at 3 mm")
    params = [[f"{name}: {kind}" for name, kind in itertools.product(BODIES, kinds)]]

    def setup_cache(self):
        figures, unit = {}, pyamg_seconds(*yardstick(sized(32, 8))[:2])
        for name in BODIES:
            cases, coarse = ([body(name, spacing, seed) for seed in seeds(20, 5)] for spacing in (2, 3))
            errors, sigma = np.concatenate([case.simulated(accuracy=0.02) for case in cases], axis=1)
            time = np.median([seconds(lambda case=case: case.simulated(accuracy=0.02)) for case in cases])
            with warnings.catch_warnings(action="ignore", category=fd.GridWarning):
                plain = [max(case.simulated()[0].max() for case in each) for each in (cases, coarse)]
            found = errors.max(), np.mean(errors < 2 * sigma), np.linalg.norm(sigma) / np.linalg.norm(errors)
            figures |= {f"{name}: {k}": v for k, v in zip(self.kinds, (*found, time, time / unit, *plain), strict=True)}
        return figures


class GridError:
    params, param_names = ["two layers", sized("ball", "disc")], ["body"]

    def setup(self, name):
        self.case = body(name, seed=0)[:3]
        fd.grid_error(*self.case)

    def time_grid_error(self, name):
        fd.grid_error(*self.case)


class HeadAccuracy(_Board):
    """Patches of 3 + 8 optodes on the head at 2 mm, against the limit of one large crop at 0.67 and 0.4 mm."""

    params = [["worst error", "share within 2 sigma", "sigma over error", "seconds", "at 2 mm"]]

    def setup_cache(self):
        try:
            medium, scalp = head(2)
        except NotImplementedError:
            return {}
        sites = np.r_[scalp.argmax(axis=0), scalp[:, :2].argmin(axis=0)]
        patches = [head_patch(medium, scalp, scalp[sites[k]]) for k in seeds(5, 2)]
        errors, sigma, plain, times = np.concatenate(patches, axis=1)
        found = errors.max(), np.mean(errors < 2 * sigma), np.linalg.norm(sigma) / np.linalg.norm(errors)
        return dict(zip(self.params[0], (*found, np.median(times), plain.max()), strict=True))


def head_patch(medium, scalp, middle):
    """For each pair: its relative error, what that is said to be, the grid's own, and the patch's time."""
    points = np.random.default_rng(0).permutation(scalp[np.linalg.norm(scalp - middle, axis=1) < 24])[:11]
    probe = fd.Probe(points[:3], points[3:], 100)
    pairs, start = (probe.distances >= 10) & (probe.distances <= 45), perf_counter()
    data = fd.simulate(medium, probe, pairs=pairs, accuracy=sized(0.02, 0.3))
    time = perf_counter() - start
    coarse, fine = (on_a_fine_crop(medium, probe, factor)[pairs] for factor in sized((3, 5), (1, 2)))
    fine *= (fine / coarse) ** (3**2 / (5**2 - 3**2))  # the finer crop is itself still half a percent off
    fine *= (on_a_fine_crop(medium, probe, 1, 300) / on_a_fine_crop(medium, probe, 1))[pairs]  # the CSF leads light out
    errors, plain = (abs(each.values[0, pairs] / fine - 1) for each in (data, grid_values(medium, probe)))
    return errors, data.sigma[0, pairs] / abs(fine), plain, np.full(len(fine), time)


def on_a_fine_crop(medium, probe, factor, margin=26):
    """The same tissues and surface, read with multilinear weights.

    The optodes are held where they act: the normal of a mask is so vague that it could move a source by 0.3 mm.
    """
    grid, whole = medium.grid, Body(System(medium))
    sources, detectors = (side.places for side in whole.acting(probe))
    places = (np.concatenate([sources, detectors]) - grid.origin) / grid.spacing
    first, last = (
        np.clip(np.rint(end), 0, grid.shape).astype(int)
        for end in (places.min(axis=0) - margin / grid.spacing[0], places.max(axis=0) + margin / grid.spacing[0])
    )
    crop = whole.resampled(tuple(map(slice, first, last)), factor)
    lit, read = (rows(crop.operator, points) for points in (sources, detectors))
    return crop.solve(probe.frequencies_mhz[0], lit / crop.medium.grid.voxel_volume, Reading(read))[0]


class ErrorAgainstRedbirds(_Board):
    """8 + 24 optodes on one face of a slab of 72 × 72 × 30 mm: each code's worst error at 10–30 mm, and its time.

    Redbird solves with Pardiso, on ever smaller elements. Its `meshprep` is not counted. We get the coarsest mesh.
    """

    elements = sized((3, 2, 1.5), (10,))
    runs = [*(f"Redbird at {size} mm" for size in elements), "fastdot", "fastdot to 0.1", "fastdot to 0.02"]
    params = [[f"{run}: {kind}" for run, kind in itertools.product(runs, ("error", "seconds"))]]

    def setup_cache(self):
        try:
            redbird = peer("pypardiso") and peer("redbirdpy")
        except NotImplementedError:
            return {}
        spots, depth = np.c_[np.random.default_rng(0).uniform(24, 48, (32, 2)), np.zeros(32)], 1 / 1.01
        optodes = {"srcpos": spots[:8], "detpos": spots[8:], "detdir": np.array([0.0, 0, 1])}
        apart = np.linalg.norm(spots[8:, None] - spots[:8], axis=2)
        pairs = (apart >= 10) & (apart <= 30)
        # Both optodes lie at one depth, where the integral does not converge: take the mean of just above and below.
        boundary = {"n": INDEX, "reflection": fresnel_reflection(INDEX), "start": depth}
        exact = np.mean(
            [layered_integral([(30, 0.01, 1)], apart[pairs], depth + dz, 100, **boundary) for dz in (-0.1, 0.1)], axis=0
        )
        cfgs = [slab_cfg((72, 72, 30), size, (1, 1), (1, 1), 100, mua=0.01) | optodes for size in self.elements]
        warnings.simplefilter("ignore", fd.GridWarning)  # of the nearest pairs, which are not judged
        redbird.runforward(redbird.meshprep(slab_cfg((9, 9, 9), 3, (1, 1), (1, 1), 70))[0])
        runforward(cfgs[0], accuracy=0.02)
        jobs = itertools.chain(
            ((redbird.runforward, redbird.meshprep(dict(cfg))[0], {}) for cfg in cfgs),
            ((runforward, cfgs[0], options) for options in ({}, {"accuracy": 0.1}, {"accuracy": 0.02})),
        )
        figures = {}
        for run, (function, cfg, options) in zip(self.runs, jobs, strict=True):
            start = perf_counter()
            values = function(cfg, **options)[0]
            figures |= {
                f"{run}: seconds": perf_counter() - start,
                f"{run}: error": abs(values[pairs] / exact - 1).max(),
            }
        return figures
