"""Imaging recordings: the time and the memory, how right it is, and the sensitivity beside Monte Carlo's."""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import fastdot as fd

from .anatomy import point_sources, pyamg_on_tissue, spread
from .common import DATA, SMOKE, _Board, peer, public, seconds, seeds, sized

sys.path.append(str(Path(__file__).parents[2] / "tests"))  # the recordings are made as the tests make theirs

import tapping

FIDUCIALS = "Nz", "Iz", "LPA", "RPA", "Cz"
_SCRATCH = tempfile.TemporaryDirectory()  # for a smoke run. Under asv, `setup_cache` has a folder of its own


class Tapping(_Board):
    """The public finger tapping on Colin27 at 2 mm, from its file to its peak, and then with random onsets."""

    params = ["seconds", "mm off, HbO", "mm off, HbR", "z", "share of random onsets that stand out"]

    def setup_cache(self):
        if SMOKE or not (path := public("recordings/unts_tapping.snirf")):
            return {}
        tapping.imaged(fd.io.read_recording(path), tapping.colin(DATA))  # compiles
        start = time.perf_counter()
        series = tapping.imaged(fd.io.read_recording(path), head := tapping.colin(DATA))
        z, taken = series.peaks()[0].z, time.perf_counter() - start
        peaks = [tapping.highest(series, sign * series.image(name, 5, 15)) for name, sign in (("hbo", 1), ("hbr", -1))]
        whole, media, claims = series.recording.trials.whole, head.media(series.recording.wavelengths_nm), []
        for seed in seeds(100, 20):
            onsets = np.random.default_rng([1, seed]).uniform(5, whole.times_s[-1] - 25, 20)
            random = replace(whole, events={"none": np.column_stack([onsets, 0 * onsets])}).average("none")
            claims.append(fd.reconstruct(media, random).peaks()[0].stands_out)
        off = np.linalg.norm(np.subtract(peaks, tapping.HAND), axis=1)
        return dict(zip(self.params, [taken, *off, z, np.mean(claims)], strict=True))


class Patches(_Board):
    """Caps over both hemispheres of Colin27, simulated at 1 mm with other tissue values, and imaged at 2 mm."""

    caps = {"dense": (5, 14, False), "sparse": (3, 28, True)}
    params = [
        f"{cap}: {figure}"
        for cap in ("dense", "sparse")
        for figure in ("median mm off", "worst mm off", "worst correlation in time", "median share of the true change")
    ]

    def setup_cache(self):
        if SMOKE or not public("anatomy/colin27.nii.gz"):
            return {}
        fine, head, figures = tapping.colin(DATA, 1), tapping.colin(DATA), []
        for cap in self.caps.values():
            off, alike, share = np.transpose([row for seed in seeds(6, 2) for row in self.found(fine, head, cap, seed)])
            figures += [np.median(off), off.max(), alike.min(), np.median(share)]
        return dict(zip(self.params, figures, strict=True))

    @staticmethod
    def found(fine, head, cap, seed):
        rng = np.random.default_rng([2, seed])
        sites = {side: head.landmarks[rng.choice(["F", "FC", "C", "CP", "P"]) + side] for side in "34"}
        scene = tapping.on_head(fine.labels, fine.grid, 3, sites, rng, *cap)
        made = tapping.with_dead_channels(tapping.recorded(scene, rng), rng)[0]
        made = tapping.digitized(made, {name: head.landmarks[name] for name in FIDUCIALS}, rng)
        placed, media = fd.register(made.cleaned(), head.medium(), head.landmarks), head.media(tapping.NM)
        whole = fd.reconstruct(media, placed)
        for name, centre in scene.centres.items():
            image = fd.reconstruct(media, placed.average(name)).image("hbo", 6, 14)
            peak, truth = tapping.highest(whole, image), tapping.response(made.times_s, made.events[name][:, 0])
            alike = np.corrcoef(whole.course("hbo", whole.around(peak)), truth)[0, 1]
            yield np.linalg.norm(peak - centre), alike, np.nanmax(image) / 12


class WholeCap:
    """1000 channels all over a head at 2 mm, at two wavelengths and 10 Hz: from the file to an image and a course."""

    params, param_names, timeout = [6, 60], ["minutes"], 900
    number, repeat, rounds, warmup_time = 1, 1, 1, 0

    def setup_cache(self):
        head, count = fd.Head.ellipsoid(sized(2, 8)), sized(240, 12)
        turn, height = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.linspace(1, sized(-0.1, 0.9), count)
        points = np.c_[np.sqrt(1 - height[:, None] ** 2) * np.c_[np.cos(turn), np.sin(turn)], height] * (78, 98, 95)
        distances, folder = fd.Probe(points[::2], points[1::2], 0).distances, Path(sized(".", _SCRATCH.name))
        pairs, rng = distances <= np.sort(distances, axis=None)[sized(999, 9)], np.random.default_rng(0)
        for minutes in self.params:
            times = np.arange(minutes * sized(600, 10)) / 10
            density = 0.005 * rng.standard_normal((len(times), 2, pairs.sum()), np.float32)
            made = fd.Recording(points[::2], points[1::2], tapping.NM, times, pairs, density, landmarks=head.landmarks)
            tapping.write(folder / f"{minutes}.snirf", made)
        return folder.resolve()

    def time_imaging(self, folder, minutes):
        head, recording = fd.Head.ellipsoid(sized(2, 8)), fd.io.read_recording(folder / f"{minutes}.snirf")
        placed = fd.register(recording.cleaned(), head.medium(), head.landmarks)
        series = fd.reconstruct(head.media(tapping.NM), placed)
        series.image("hbo", 0, series.times_s[-1])
        series.course("hbo", series.brain)

    def peakmem_imaging(self, folder, minutes):
        self.time_imaging(folder, minutes)


class AgainstMcx(_Board):
    """Two channels over the hand's cortex of Colin27 at 2 mm, with Cedalion's tissues. MCX runs through OpenCL.

    Its CSF is clear, and ours has μs′ = 0.3/mm. A pattern is the product of two optodes' fields in the grey matter.
    """

    params = ["our seconds", "MCX's seconds", "times as fast", "worst correlation", "our brain's share over MCX's"]
    tissues = {1: (0.0191, 0.66), 2: (0.0026, 0.01), 3: (0.0186, 1.1), 4: (0.0186, 1.1)}
    photons = 2 * 10**6

    def setup_cache(self):
        try:
            mcx = peer("pmcxcl")
            if SMOKE or not public("anatomy/colin27.nii.gz") or not mcx.gpuinfo():
                return {}
        except (NotImplementedError, RuntimeError):
            return {}
        head = tapping.colin(DATA)
        medium = fd.Medium.from_labels(head.grid, head.labels, self.tissues | {2: (0.0026, 0.3)}, n=1)
        points = np.array([head.landmarks[name] for name in ("C3", "FC3", "CCP5h")])
        points = fd.register(fd.Recording(points, points, 800, [0], np.eye(3), np.zeros((1, 1, 3))), medium).sources
        ours, theirs = fd.fluence(medium, probe := fd.Probe(points, points, 0))[0].real, []
        our_time = seconds(fd.fluence, medium, probe)
        their_time = seconds(lambda: theirs.extend(self.simulated(mcx, head, point) for point in points))
        patterns = [
            np.array([fields[0] * other for other in fields[1:]])[:, head.labels > 0] for fields in (ours, theirs)
        ]
        labels = head.labels[head.labels > 0]
        alike = [np.corrcoef(a[labels == 3], b[labels == 3])[0, 1] for a, b in zip(*patterns, strict=True)]
        shares = [each[:, labels > 2].sum(axis=1) / each.sum(axis=1) for each in patterns]
        figures = our_time, their_time, their_time / our_time, min(alike), np.median(shares[0] / shares[1])
        return dict(zip(self.params, figures, strict=True))

    def simulated(self, mcx, head, point):
        inward = (0, -15, 10) - point
        inward /= np.linalg.norm(inward)
        cfg = {"nphoton": self.photons, "vol": head.labels.astype(np.uint8), "unitinmm": 2, "outputtype": "fluence"}
        cfg |= {"srcpos": ((point - head.grid.origin) / 2).tolist(), "srcdir": inward.tolist(), "issrcfrom0": 1}
        cfg |= {"prop": [[0, 0, 1, 1], *([*values, 0, 1] for values in self.tissues.values())], "issavedet": 0}
        return mcx.run(cfg | {"tstart": 0, "tend": 5e-9, "tstep": 5e-9})["flux"][..., 0].astype(float)


class CapOnColin:
    """The sensitivity of 1212 channels of 258 optodes on Colin27 at 1 mm, onto 25,000 places on the cortex."""

    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 1200

    def setup(self):
        from scipy import ndimage, sparse
        from scipy.spatial import KDTree

        if not SMOKE and not public("anatomy/colin27.nii.gz"):
            raise NotImplementedError("anatomy/colin27.nii.gz is missing: set FASTDOT_DATA")
        head = fd.Head.ellipsoid(8) if SMOKE else tapping.colin(DATA, 1)
        self.medium, grid, rng = head.medium(), head.grid, np.random.default_rng(0)
        tissue = ndimage.binary_fill_holes(self.medium.inside)
        skin = grid.positions(np.flatnonzero(tissue & ~ndimage.binary_erosion(tissue)))
        optodes = spread(skin[skin[:, 2] > head.landmarks["Nz"][2] + 25], sized(258, 8))
        self.probe = fd.Probe(*np.split(rng.permutation(optodes), 2), 0)
        self.pairs = self.probe.distances <= np.sort(self.probe.distances, axis=None)[sized(1211, 3)]
        grey = np.flatnonzero(head.labels == next(label for label, name in head.tissues.items() if name == "grey"))
        places = grid.positions(grey)
        vertices = KDTree(places[rng.choice(len(grey), sized(25_000, 50))])
        self.onto = sparse.csr_array((np.ones(len(grey)), (grey, vertices.query(places)[1])), (grid.size, vertices.n))

    def time_matrix(self):
        return fd.sensitivity(self.medium, self.probe, pairs=self.pairs).matrix(self.onto)

    def peakmem_matrix(self):
        self.time_matrix()

    def track_in_pyamg_solves(self):
        ours = seconds(self.time_matrix, repeat=2)
        return ours / pyamg_on_tissue(fd.assemble(self.medium, 0), point_sources(self.medium, self.probe.sources[:2]))

    def track_worst_path(self):
        """In the cortex, against whole fields: of the channels of six sources, and of the six shortest."""
        some = self.pairs & (self.probe.distances <= np.sort(self.probe.distances[self.pairs])[sized(5, 0)])
        some[:, :6] = self.pairs[:, :6]
        whole = fd.sensitivity(self.medium, self.probe, pairs=some) @ self.onto.sum(axis=1)
        return abs(self.time_matrix().sum(axis=1)[some[self.pairs]] / whole.real - 1).max()

    def track_seconds_on_dask(self):
        """Two new workers on this machine, of one thread each."""
        from distributed import Client

        with Client(n_workers=2, threads_per_worker=1, processes=not SMOKE, dashboard_address=None) as client:
            return seconds(
                lambda: fd.sensitivity(self.medium, self.probe, pairs=self.pairs, executor=client).matrix(self.onto)
            )

    track_in_pyamg_solves.unit, track_worst_path.unit = "PyAMG solves", "relative error"
    track_seconds_on_dask.unit = "seconds"
