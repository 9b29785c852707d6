"""Whole inversions of the paper's case."""

import multiprocessing
import os
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from unittest import mock

import numpy as np

import fastdot as fd
from fastdot.studies.paper import EXAMPLES
from fastdot.studies.phantoms import dice, paper_case
from fastdot.studies.scans import RECIPES, tissue_scan

from .common import LONG, SMOKE, _Board, pyamg_seconds, seconds, sized, yardstick

PAPER, MILLION = sized((32, 15, 3), (16, 3, 1)), sized((100, 15, 3), (18, 3, 1))


def case_of(size, **options):
    side, optodes, frequencies = size
    return paper_case(voxels=side, optodes=optodes, frequencies_mhz=[50 * k for k in range(frequencies)], **options)


def invert(case, **options):
    return fd.invert(case.medium, case.data, mua_inside=case.mua_inside, **options)


def warm_up():
    invert(case_of((16, 3, 2)))


def _apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 2**30


def _simulated(size, shape):
    case = case_of(size, shape=shape)
    return case.medium, case.data, case.mua_inside, case.truth, _peak()


def _inverted(medium, data, mua_inside, truth, simulating):
    warm_up()
    result = fd.invert(medium, data, mua_inside=mua_inside)
    assert result.success, result.message
    figures = {"seconds": result.cost.seconds, "large solves": result.cost.large_solves, "GiB": _peak()}
    return figures | {"GiB to simulate": simulating, "dice": dice(result.inclusion, truth)}


def measure(size, shape="cup"):
    """The data are simulated in one new process, and inverted in another. Each has its own peak memory."""
    return _apart(_inverted, *_apart(_simulated, size, shape))


class Default:
    """`asv profile` on `time_invert` shows the TREGS loop."""

    params, param_names = ["uniform", "relative"], ["noise"]
    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self, noise):
        warm_up()
        self.case = case_of(PAPER, noise=noise)

    def time_invert(self, noise):
        invert(self.case)

    peakmem_invert = time_invert

    def track_large_solves(self, noise):
        return invert(self.case).cost.large_solves

    def track_pyamg_solves(self, noise):
        return min(invert(self.case).cost.seconds for _ in range(3)) / pyamg_seconds(*yardstick(PAPER[0])[:2])

    def track_gain_of_all_cores(self, noise):
        with mock.patch.dict(os.environ, FASTDOT_THREADS="1"):
            alone = min(invert(self.case).cost.seconds for _ in range(2))
        return alone / min(invert(self.case).cost.seconds for _ in range(2))

    track_large_solves.unit, track_pyamg_solves.unit = "solves", "PyAMG solves"
    track_gain_of_all_cores.unit = "times as fast"


class PapersLoop:
    """The paper's methods from its lattice, with 8 × 8 optodes a face: small enough for `asv profile`."""

    params, param_names = ["full", "randomized"], ["method"]
    number, repeat, rounds, warmup_time = 1, 1, 1, 0

    def setup(self, method):
        warm_up()
        self.case = case_of(sized((32, 8, 3), PAPER))

    def time_invert(self, method):
        invert(self.case, method=method, start="lattice", directions=25)


class Methods:
    """The paper's three on its cup, by default settings. `fastdot paper` runs them from its lattice."""

    params, param_names, timeout = ["full", "interpolatory", "randomized"], ["method"], 1800

    def setup_cache(self):
        warm_up()
        case = case_of(PAPER)
        return {method: invert(case, method=method).cost for method in self.params}

    def track_seconds(self, costs, method):
        return costs[method].seconds

    def track_large_solves(self, costs, method):
        return costs[method].large_solves

    track_seconds.unit, track_large_solves.unit = "seconds", "solves"


class Examples(_Board):
    """The paper's two, from its lattice: Algorithm 2 against the full model. The third has voxels of 1.6 times less."""

    CASES = {"cup": (0, 32), "bent": (1, 32)}
    FIGURES = ["seconds, full", "seconds, randomized", "times as fast", "ms a solve", "first basis"]
    params = [f"{case}: {figure}" for case, figure in product(CASES, FIGURES)]

    def setup_cache(self):
        warm_up()
        return dict(zip(self.params, [each for case in self.CASES.values() for each in self.timed(*case)], strict=True))

    @staticmethod
    def timed(number, side):
        example, (voxels, optodes, count) = EXAMPLES[number], sized((side, 15, 4), (16, 3, 1))
        case = paper_case(
            example.shape, voxels=voxels, optodes=optodes, frequencies_mhz=example.frequencies_mhz[:count]
        )
        options = {"start": "lattice", "samples": example.samples, "directions": sized(50, 4)}
        full, ours = (invert(case, method=method, **options) for method in ("full", "randomized"))
        assert SMOKE or (full.success and ours.success)
        taken = full.cost.seconds, ours.cost.seconds
        return *taken, taken[0] / taken[1], 1000 * taken[0] / full.cost.large_solves, ours.cost.basis_solves


class SecondCore(_Board):
    """The scoreboard's kinds of scan by default settings, on one thread and on all."""

    params = ["median seconds", "median gain", "least gain"]

    def setup_cache(self):
        warm_up()
        rows = [self.timed(tissue_scan(name, seed=100)) for name in sized(list(RECIPES)[:7], [])] or [(1, 1)]
        alone, shared = np.transpose(rows)
        return dict(zip(self.params, [np.median(shared), np.median(alone / shared), min(alone / shared)], strict=True))

    @staticmethod
    def timed(scan):
        job = partial(fd.invert, scan.medium, scan.data, reference=scan.reference)
        shared = seconds(job, repeat=2)
        with mock.patch.dict(os.environ, FASTDOT_THREADS="1"):
            return seconds(job), shared


class Growth:
    """Ten times the voxels, or ten times the values by more optodes or more frequencies, over a base case."""

    SIZES = sized(
        {
            "voxels": ((32, 15, 3), (69, 15, 3)),
            "optodes": ((32, 15, 3), (32, 27, 3)),
            "frequencies": ((32, 15, 2), (32, 15, 20)),
        },
        {"voxels": (PAPER, MILLION)},
    )
    params, param_names = [list(SIZES), ["seconds", "GiB"]], ["ten times the", "of"]
    unit, timeout = "times", 1800

    def setup_cache(self):
        return {size: measure(size) for size in {size for pair in self.SIZES.values() for size in pair}}

    def track_factor(self, measured, grown, what):
        small, large = self.SIZES[grown]
        return measured[large][what] / measured[small][what]


class _Large(_Board):
    """A PyAMG solve is one at 100³."""

    SHAPES = sized(["cup", "bent", "pieces"], ["cup"])
    FIGURES = ["seconds", "PyAMG solves", "large solves", "GiB", "GiB to simulate", "dice"]
    params = [f"{shape}: {figure}" for shape, figure in product(SHAPES, FIGURES)]

    def measured(self, size):
        found = {shape: measure(size, shape) for shape in self.SHAPES}
        unit = pyamg_seconds(*yardstick(MILLION[0])[:2], columns=(112, 0))
        for figures in found.values():
            figures["PyAMG solves"] = figures["seconds"] / unit
        return {f"{shape}: {name}": value for shape, figures in found.items() for name, value in figures.items()}


class MillionVoxels(_Large):
    def setup_cache(self):
        return self.measured(MILLION)


class Workstation(_Large):
    """256³, with 64 + 64 optodes."""

    def setup_cache(self):
        return self.measured((256, 8, 3)) if LONG and not SMOKE else {}
