"""Whole inversions of the paper's case."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import fastdot as fd
from fastdot.studies.phantoms import dice, paper_case

from .common import pyamg_seconds, sized, yardstick

PAPER, MILLION = sized((32, 15, 3), (16, 3, 1)), sized((100, 15, 3), (18, 3, 1))


def case_of(size, **options):
    side, optodes, frequencies = size
    return paper_case(voxels=side, optodes=optodes, frequencies_mhz=[50 * k for k in range(frequencies)], **options)


def invert(case, **options):
    return fd.invert(case.medium, case.data, mua_inside=case.mua_inside, **options)


def warm_up():
    invert(case_of((16, 3, 2)))


def _measure(size):
    warm_up()
    case = case_of(size)
    result = invert(case)
    assert result.success, result.message
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": result.cost.seconds, "GiB": peak / 2**30, "dice": dice(result.inclusion, case.truth)}


def measure(size):
    """In a new process, whose peak memory includes simulating the data."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_measure, size).result()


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

    track_large_solves.unit, track_pyamg_solves.unit = "solves", "PyAMG solves"


class Methods:
    """All four from the paper's lattice, with 8 × 8 optodes a face. `fastdot paper` runs them in full."""

    params, param_names = ["adaptive", "full", "interpolatory", "randomized"], ["method"]

    def setup_cache(self):
        warm_up()
        case = case_of(sized((32, 8, 3), PAPER))
        return {method: invert(case, method=method, start="lattice", directions=25).cost for method in self.params}

    def track_seconds(self, costs, method):
        return costs[method].seconds

    def track_large_solves(self, costs, method):
        return costs[method].large_solves

    track_seconds.unit, track_large_solves.unit = "seconds", "solves"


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


class MillionVoxels:
    params, param_names = ["seconds", "PyAMG solves", "GiB", "dice"], ["figure"]
    unit, timeout = "", 1800

    def setup_cache(self):
        figures = measure(MILLION)
        return figures | {
            "PyAMG solves": figures["seconds"] / pyamg_seconds(*yardstick(MILLION[0])[:2], columns=(112, 0))
        }

    def track_figure(self, figures, figure):
        return figures[figure]
