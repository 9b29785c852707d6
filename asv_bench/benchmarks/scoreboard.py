"""How right the default inversion is, on data from other models. The figures are those of docs/methods.md."""

import sys
from pathlib import Path

import numpy as np

import fastdot as fd
from fastdot.studies.anatomy import breast_scan, cortex_scan
from fastdot.studies.phantoms import NOISE_KINDS, SHAPES, dice, paper_case
from fastdot.studies.scans import RECIPES, tissue_scan

from .common import SMOKE, _Board, peer, public, pyamg_seconds, seeds, sized, yardstick
from .inversion import warm_up

sys.path.append(str(Path(__file__).parents[2] / "tests"))

SCANS = list(RECIPES)[:7]
FIRST_SEED = 100


def judged(scan):
    """Whether the scan is solved, its Dice, its seconds, and for each interval whether it holds and its width."""
    result = fd.invert(scan.medium, scan.data, reference=scan.reference)
    pieces, overlap, intervals = result.pieces(), dice(result.inclusion, scan.truth), []
    solved = result.success and len(pieces) == len(scan.lesions) and overlap >= 0.8
    for lesion in scan.lesions if pieces else ():
        piece = min(pieces, key=lambda piece: np.linalg.norm(piece.centroid - lesion.centre))
        solved &= abs(piece.mua / lesion.mua - 1) <= 0.3 and abs(piece.musp / lesion.musp - 1) <= 0.3
        intervals += [
            (low <= getattr(lesion, name) <= high, high / low) for name, (low, high) in piece.intervals.items()
        ]
    return solved, overlap, result.cost.seconds, intervals


class _Scans(_Board):
    params = ["share solved", "median Dice", "share of intervals that hold", "median high/low", "median PyAMG solves"]

    def scored(self, turns, by_turns=False, **options):
        warm_up()
        cases = sized([(name, FIRST_SEED + k) for name in SCANS for k in turns], [(SCANS[4], FIRST_SEED)])
        solved, overlaps, times, intervals = zip(
            *(judged(tissue_scan(n, seed=s, **{"reflection": by_turns and bool(s % 2)} | options)) for n, s in cases),
            strict=True,
        )
        holds, widths = np.concatenate([each for each in intervals if each]).T
        unit = pyamg_seconds(*yardstick(sized(32, 16))[:2])
        figures = np.mean(solved), np.median(overlaps), holds.mean(), np.median(widths), np.median(times) / unit
        return dict(zip(self.params, figures, strict=True))


class Transmission(_Scans):
    def setup_cache(self):
        return self.scored(seeds(15, 2))


class Reflection(_Scans):
    def setup_cache(self):
        return self.scored(seeds(3, 1), reflection=True)


class Misplaced(_Scans):
    """Every optode is 1 mm off in each direction. The odd seeds are in reflection."""

    def setup_cache(self):
        return self.scored(seeds(4, 2), misplaced=1.0, by_turns=True)


class HandHeld(_Board):
    """9 + 14 optodes that are 1 mm off, a bulk that is guessed 30% off, and for the odd seeds a reference."""

    params = ["share with one piece within 1.5 mm", "share of mua's intervals that hold"]

    def setup_cache(self):
        hazards, rows = peer("hazards"), []
        for seed in sized(seeds(20, 6), [0]):
            rng = np.random.default_rng([seed, 5])
            bulk, centre = (1 + 0.3 * rng.choice([-1, 1], 2)) * (0.01, 1), (*rng.uniform(-6, 6, 2), 12)
            options = {"bulk": bulk, "reference": [None, "tissue"][seed % 2], "finer": sized(1.5, 1)}
            case = hazards.patient(hazards.hand_held(), seed, ["misplaced"], lesion=(*centre, 7.5), **options)
            pieces = (result := case.inverted()).pieces()
            near = [np.linalg.norm(np.subtract(piece.centroid, centre)) < 1.5 for piece in pieces]
            holds = [low < case.mua < high for low, high in (piece.intervals["mua"] for piece in pieces)]
            rows.append((result.success and near == [True], any(holds)))
        return dict(zip(self.params, np.mean(rows, axis=0), strict=True))


class Hazards(_Board):
    """Empty scans in 2D and 3D with any mix of uneven tissue, misplaced optodes, skin, a wrong index and no sigma."""

    params = ["share with a piece", "share of successes"]

    def setup_cache(self):
        results = [peer("hazards").empty(FIRST_SEED + k).inverted() for k in sized(seeds(200, 30), [1])]
        rows = [(bool(result.pieces()), result.success) for result in results]
        return dict(zip(self.params, np.mean(rows, axis=0), strict=True))


class Empty(_Board):
    """Uneven tissue with unknown gains, and nothing in it."""

    params = ["share of successes with no piece"]

    def setup_cache(self):
        scans = (tissue_scan("nothing", seed=FIRST_SEED + k) for k in seeds(100, 6))
        return {self.params[0]: np.mean([judged(scan)[0] for scan in scans])}


class Paper(_Board):
    """Five shapes, three seeds and two kinds of noise, with `mua_inside` given."""

    params = ["share of successes", "least Dice", "median Dice", "median large solves", "median seconds"]

    def setup_cache(self):
        warm_up()
        cases = [
            {"shape": shape, "noise": noise, "seed": k} for shape in SHAPES for noise in NOISE_KINDS for k in range(3)
        ]
        rows = []
        for case in (paper_case(**options) for options in sized(cases, [{"voxels": 16, "optodes": 3}])):
            result = fd.invert(case.medium, case.data, mua_inside=case.mua_inside)
            rows.append(
                (result.success, dice(result.inclusion, case.truth), result.cost.large_solves, result.cost.seconds)
            )
        rows = np.array(rows)
        return dict(zip(self.params, [rows[:, 0].mean(), rows[:, 1].min(), *np.median(rows[:, 1:], 0)], strict=True))


class Redbird(_Board):
    """A finite-element code's scans of one ball and of two, with a reference and 0.1% of noise."""

    params = ["share with the right pieces", "least Dice", "largest error of the contrast"]
    BALLS = [
        [(24, 33, 15, 7)],
        [(36, 27, 13, 8)],
        [(30, 30, 17, 6)],
        [(19, 22, 15, 7), (41, 38, 15, 7)],
        [(20, 40, 13, 6), (40, 22, 17, 8)],
    ]

    def setup_cache(self):
        try:
            peer("redbirdpy")
        except NotImplementedError:
            return {}
        rows = []
        for seed, balls in enumerate(sized(self.BALLS, self.BALLS[:1])):
            case = peer("redbird_data").slab_case(balls=balls, seed=seed, element=2.0)
            result = fd.invert(case.medium, case.data, reference=case.reference)
            contrast = (result.mua_inside - case.medium.mua) / (case.mua_inside - case.medium.mua)
            right = result.success and len(result.pieces()) == len(balls)
            rows.append((right, dice(result.inclusion, case.truth), abs(contrast - 1)))
        right, overlaps, errors = np.transpose(rows)
        return dict(zip(self.params, [right.mean(), overlaps.min(), errors.max()], strict=True))


class Ring(_Board):
    """NIRFAST's measured phantom at its six wavelengths. Its truth is not published, but it has one absorber."""

    params = ["share with one piece", "farthest from the median place"]

    def setup_cache(self):
        if not (folder := public("ring_phantom")):
            return {}
        grid, places = fd.Grid((84, 84), 1.0, -42), []
        medium = fd.Medium(grid, 0.007, 0.95, 1.33, region=np.hypot(*grid.centres()) - 41)
        for wavelength in (wavelengths := sized(fd.io.wavelengths(folder / "anom.paa"), [849])):
            data, reference = (
                fd.io.read_nirfast(folder / name, folder / "circle_spec", frequency_mhz=100, wavelength=wavelength)
                for name in ("anom.paa", "homog.paa")
            )
            result = fd.invert(medium, data, reference=reference)
            places += [piece.centroid for piece in result.pieces()] * (result.success and len(result.pieces()) == 1)
        farthest = np.linalg.norm(places - np.median(places, axis=0), axis=1).max()
        return dict(zip(self.params, [len(places) / len(wavelengths), farthest], strict=True))


class _Anatomy(_Board):
    params = ["share of successes", "least Dice", "farthest centroid", "median seconds"]

    def scored(self, make, name):
        if SMOKE or not (path := public(f"anatomy/{name}.npz")):  # a scan at 1 mm cannot be made tiny
            return {}
        warm_up()
        rows = []
        for scan in (make(dict(np.load(path)), seed=seed) for seed in seeds(4, 1)):
            result = fd.invert(scan.medium, scan.data, reference=scan.reference)
            off = [np.linalg.norm(piece.centroid - scan.lesions[0].centre) for piece in result.pieces()] or [np.inf]
            rows.append((result.success, dice(result.inclusion, scan.truth), off[0], result.cost.seconds))
        success, overlaps, off, times = np.transpose(rows)
        return dict(zip(self.params, [success.mean(), overlaps.min(), off.max(), np.median(times)], strict=True))


class Breast(_Anatomy):
    def setup_cache(self):
        return self.scored(breast_scan, "breast")


class FineBreast(_Board):
    """One scan, inverted at the 1 mm that it was simulated at."""

    params = ["success", "Dice", "seconds", "times as long as at 2 mm"]

    def setup_cache(self):
        if SMOKE or not (path := public("anatomy/breast.npz")):
            return {}
        warm_up()
        scans = [breast_scan(dict(np.load(path)), spacing=spacing) for spacing in (2, 1)]
        coarse, fine = (fd.invert(scan.medium, scan.data) for scan in scans)
        seconds, overlap = fine.cost.seconds, dice(fine.inclusion, scans[1].truth)
        return dict(zip(self.params, [fine.success, overlap, seconds, seconds / coarse.cost.seconds], strict=True))


class Cortex(_Anatomy):
    def setup_cache(self):
        return self.scored(cortex_scan, "head")
