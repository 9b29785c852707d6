"""`factorized` and `simulate`, alone and beside their peers. Ratios count our set-up and not PyAMG's."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse

import fastdot as fd
from fastdot.studies.phantoms import paper_case

from .common import RTOL, SMOKE, _Board, peer, pyamg_seconds, seconds, sized, yardstick

SIDES = sized([32, 64], [8])


class _Yardstick:
    def prepare(self, side, **options):
        small, sources, shape = yardstick(8, **options)
        fd.factorized(small, shape)(sources.toarray(order="C"))
        self.matrix, self.sources, self.shape = yardstick(side, **options)
        self.dense = self.sources.toarray(order="C")

    def solve(self):
        return fd.factorized(self.matrix, self.shape, rtol=RTOL)(self.dense)

    def seconds_a_column(self):
        return seconds(self.solve, repeat=3) / self.dense.shape[1]


class Factorized(_Yardstick):
    params, param_names = [SIDES, ["smooth", "rough"]], ["side", "medium"]
    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self, side, medium):
        self.prepare(side, rough=medium == "rough")

    def time_225_sources(self, side, medium):
        self.solve()

    def peakmem_225_sources(self, side, medium):
        self.solve()

    def track_gain_on_pyamg(self, side, medium):
        return pyamg_seconds(self.matrix, self.sources) / self.seconds_a_column()

    def track_gain_of_all_cores(self, side, medium):
        with mock.patch.dict(os.environ, FASTDOT_THREADS="1"):
            alone = self.seconds_a_column()
        return alone / self.seconds_a_column()

    track_gain_on_pyamg.unit = track_gain_of_all_cores.unit = "times as fast"


class MillionVoxels(_Yardstick):
    """The rough yardstick at 100³."""

    unit = "times as fast"

    def setup(self):
        self.prepare(sized(100, 8), rough=True)

    def track_gain_on_pyamg(self):
        return pyamg_seconds(self.matrix, self.sources) / self.seconds_a_column()


class Choice:
    """The time of "auto" over that of the quicker of the separable solver and the multigrid, in a 64³ box."""

    params = [["small ball", "large ball", "smooth", "rough"], [1, 32]]
    param_names, unit = ["medium", "columns"], "times as slow"

    def setup(self, medium, columns):
        side = sized(64, 8)
        grid = fd.Grid((side,) * 3, 64 / side)
        x, y, z = grid.centres()
        radius = np.sqrt((x - 32) ** 2 + (y - 32) ** 2 + (z - 32) ** 2)
        factor = {
            "small ball": 1 + (radius < 8),
            "large ball": 1 + (radius < 24),
            "smooth": 1 + 0.1 * np.cos(x / 9) * np.cos(y / 7) * np.cos(z / 11),
            "rough": np.random.default_rng(0).uniform(0.8, 1.2, grid.shape),
        }[medium]
        self.matrix, self.shape = fd.assemble(fd.Medium(grid, 0.005 * factor, 1.0 * factor), 100), grid.shape
        self.dense = yardstick(side)[1][:, 7 * np.arange(columns)].toarray(order="C")

    def solve(self, solver):
        fd.factorized(self.matrix, self.shape, solver=solver, rtol=RTOL)(self.dense)

    def track_loss(self, medium, columns):
        auto, *others = (seconds(self.solve, solver, repeat=4) for solver in ("auto", "separable", "multigrid"))
        return auto / min(others)


class AgainstPardiso(_Yardstick):
    """At 0 MHz, with Pardiso in its mode for positive definite matrices and both set-ups counted."""

    params, param_names = SIDES, ["side"]
    unit = "times as fast"

    def setup(self, side):
        self.pypardiso = peer("pypardiso")
        self.prepare(8, frequency_mhz=0)
        self.pardiso()
        self.prepare(side, frequency_mhz=0)

    def pardiso(self):
        solver = self.pypardiso.PyPardisoSolver(mtype=2)
        x = solver.solve(sparse.csr_matrix(sparse.triu(self.matrix)), self.dense)
        solver.free_memory(everything=True)
        assert np.linalg.norm(self.matrix @ x[:, 0] - self.dense[:, 0]) < RTOL

    def track_gain(self, side):
        ours = seconds(self.solve, repeat=3)
        return seconds(self.pardiso) / ours


class Simulate:
    """Growth with the voxels, the optodes and the frequencies, in the paper's slab with its cup."""

    params = [sized([(32, 15, 3), (64, 15, 3), (32, 30, 3), (32, 15, 12)], [(8, 2, 2)])]
    param_names = ["(side, optodes a row, frequencies)"]

    number, repeat, rounds, warmup_time = 1, 2, 1, 0

    def setup(self, size):
        side, optodes, frequencies = size
        self.case = paper_case(voxels=side, optodes=1)
        self.probe = paper_case(voxels=4, optodes=optodes, frequencies_mhz=np.linspace(0, 100, frequencies)).data.probe
        self.mua = np.where(self.case.truth, 0.015, 0.005)
        fd.simulate(self.case.medium, self.case.data.probe, mua=self.mua)

    def time_simulate(self, size):
        fd.simulate(self.case.medium, self.probe, mua=self.mua)

    peakmem_simulate = time_simulate


class FirstUse:
    """A new process that imports fastdot and simulates, or also inverts, with kernels on disk or none."""

    params, param_names = [["simulate", "invert"], ["cached", "cold"]], ["job", "kernels"]
    unit = "seconds"
    SCRIPT = """
import sys, fastdot as fd
medium = fd.Medium(fd.Grid((20, 20, 10), 2.0), 0.01, 1.0)
spots = [(x, y) for x in (10, 20, 30) for y in (10, 20, 30)]
probe = fd.Probe([(x, y, 0) for x, y in spots], [(x, y, 20) for x, y in spots], [100])
x, y, z = medium.grid.centres()
data = fd.simulate(medium, probe, mua=0.01 + 0.02 * ((x - 20) ** 2 + (y - 20) ** 2 + (z - 10) ** 2 < 30))
if sys.argv[1] == "invert":
    fd.invert(medium, fd.Measurements(probe, data.values, 0.01 * abs(data.values)))
"""

    def setup(self, job, kernels):
        if SMOKE and kernels == "cold":
            raise NotImplementedError("compiling takes too long for a smoke run")

    def start(self, job, **environment):
        subprocess.run([sys.executable, "-c", self.SCRIPT, job], check=True, env=os.environ | environment)

    def track_seconds(self, job, kernels):
        if kernels == "cached":
            return seconds(self.start, job, repeat=sized(4, 1))
        with tempfile.TemporaryDirectory() as empty:
            return seconds(lambda: self.start(job, NUMBA_CACHE_DIR=empty))


class FirstRun(_Board):
    """The README's first example in a new process, with no kernel on disk and then with them all."""

    params = ["seconds cold", "seconds cached", "PyAMG solves of compiling"]

    def setup_cache(self):
        if SMOKE:
            return {}
        script = (Path(__file__).parents[2] / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
        with tempfile.TemporaryDirectory() as empty:
            options = {"check": True, "cwd": empty, "env": os.environ | {"NUMBA_CACHE_DIR": empty}}
            run = partial(subprocess.run, [sys.executable, "-c", script], stdout=subprocess.DEVNULL, **options)
            cold, cached = seconds(run), seconds(run, repeat=2)
        return dict(zip(self.params, [cold, cached, (cold - cached) / pyamg_seconds(*yardstick(32)[:2])], strict=True))
