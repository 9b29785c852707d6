"""Whole inversions of the paper's case."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from unittest import mock

import numpy as np

import fastdot as fd
from fastdot.forward.simulate import grid_values
from fastdot.forward.solves import System
from fastdot.solvers.threads import core_count, thread_map
from fastdot.studies.paper import EXAMPLES
from fastdot.studies.phantoms import MUA_OUTSIDE, NOISE, dice, paper_case, with_noise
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


def in_a_cylinder(case):
    """The same, with the slab cut round and the optodes drawn in. No fast inverse helps there."""
    grid, probe = case.medium.grid, case.data.probe
    (x, y, _), middle = grid.centres(), grid.sides / 2
    medium = fd.Medium(
        grid, MUA_OUTSIDE, 1.0, region=np.hypot(x - middle[0], y - middle[1]) - 0.97 * middle[0] + 0 * case.mua
    )
    optodes = (middle + (side - middle) * (0.85, 0.85, 1) for side in (probe.sources, probe.detectors))
    clean = grid_values(medium, fd.Probe(*optodes, probe.frequencies_mhz), mua=case.mua)
    return replace(case, medium=medium, data=with_noise(clean, NOISE, "uniform", np.random.default_rng(0)))


class Examples(_Board):
    """The paper's two from its lattice, and the first in a curved body: Algorithm 2 against the full model.

    The last figure is the cost of a solve at which it would be three times as fast, were all else as it is.
    """

    CASES = {"cup": (0, False), "bent": (1, False), "curved cup": (0, True)}
    FIGURES = [
        "seconds, full",
        "times as fast",
        "solves, full",
        "solves",
        "first basis",
        "ms a solve",
        "ms for 3 times",
    ]
    params = [f"{case}: {figure}" for case, figure in product(CASES, FIGURES)]

    def setup_cache(self):
        warm_up()
        found = [figure for case in self.CASES.values() for figure in self.compared(*case)]
        return dict(zip(self.params, found, strict=True))

    def compared(self, number, curved):
        example, (voxels, optodes, count) = EXAMPLES[number], sized((32, 15, 4), (16, 3, 1))
        frequencies, options = example.frequencies_mhz[:count], {"samples": example.samples, "directions": sized(50, 4)}
        case = paper_case(example.shape, voxels=voxels, optodes=optodes, frequencies_mhz=frequencies)
        case = in_a_cylinder(case) if curved else case
        (full, solving), (ours, also) = (self.timed(case, method=m, **options) for m in ("full", "randomized"))
        many, few = (cost.large_solves + curved * cost.background_solves for cost in (full, ours))  # a box's are sums
        saved, others = many - 3 * few, 3 * (ours.seconds - also) - (full.seconds - solving)
        counts = full.large_solves, ours.large_solves, ours.basis_solves
        prices = solving / many, others / saved if saved > 0 else np.inf
        return full.seconds, full.seconds / ours.seconds, *counts, *np.multiply(prices, 1000)

    @staticmethod
    def timed(case, **options):
        """The cost, and the seconds of it in solves."""
        solve, spent = System.solve, []

        def clocked(*arguments, **more):
            start, answer = time.perf_counter(), solve(*arguments, **more)
            spent.append(time.perf_counter() - start)
            return answer

        with mock.patch.object(System, "solve", clocked):
            result = invert(case, start="lattice", **options)
        assert SMOKE or result.success, result.message
        return result.cost, sum(spent)


class SecondCore(_Board):
    """The scoreboard's kinds of scan by default settings, on one thread and on all."""

    params = ["median seconds", "median gain", "least gain", "gain of a matrix product"]

    def setup_cache(self):
        warm_up()
        scans = [case_of(PAPER)] if SMOKE else (tissue_scan(name, seed=100) for name in list(RECIPES)[:7])
        rows = list(map(self.timed, scans))
        (alone, shared), matrices = np.transpose(rows), [np.ones((sized(1000, 9),) * 2)] * core_count()
        one, every = (seconds(thread_map, lambda x: x @ x, matrices, count, repeat=9) for count in (1, None))
        figures = np.median(shared), np.median(alone / shared), min(alone / shared), one / every
        return dict(zip(self.params, figures, strict=True))

    @staticmethod
    def timed(scan):
        job = partial(fd.invert, scan.medium, scan.data, reference=None if SMOKE else scan.reference)
        job()
        shared = seconds(job)
        with mock.patch.dict(os.environ, FASTDOT_THREADS="1"):
            return seconds(job), shared


class NothingGiven(_Board):
    """The paper's case by default settings alone."""

    params = [f"{shape}: {figure}" for shape, figure in product(["cup", "bent", "pieces"], ["seconds", "dice"])]

    def setup_cache(self):
        warm_up()
        figures = {}
        for shape in ("cup", "bent", "pieces"):
            case = case_of(PAPER, shape=shape)
            result = fd.invert(case.medium, case.data)
            figures |= {f"{shape}: seconds": result.cost.seconds, f"{shape}: dice": dice(result.inclusion, case.truth)}
        return figures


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
