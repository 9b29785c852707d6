"""How well blood is measured from several wavelengths, and a cylinder from a photon counter's raw histograms."""

import sys
from pathlib import Path

import numpy as np

import fastdot as fd
from fastdot.studies.phantoms import dice

from .common import sized

sys.path.append(str(Path(__file__).parents[2] / "tests"))

from blood import TUMOUR, WATER, Counter, blood_in, blood_scan


class Blood:
    """A ball of radius 7 mm at 8 places in a slab of 40 mm, under 25 + 25 optodes at three wavelengths."""

    params = [["shared", "separate", "no reference"], ["haemoglobin", "saturation", "dice"]]
    param_names = ["shape", "of"]
    unit, timeout = "", 900

    def setup_cache(self):
        figures, held = {name: [] for name in self.params[0]}, []
        for seed in range(sized(8, 1)):
            centre = np.random.default_rng(seed).uniform((22, 22, 16), (38, 38, 24))
            scan = blood_scan(*sized(((60, 60, 40), 2.0, 5, centre), ((60, 36), 3.0, 6, (30, 18))), 7)
            data, plain = scan.noisy(seed)
            shared = fd.invert_spectral(scan.media, data, reference=plain)
            separate = {nm: fd.invert(scan.media[nm], data[nm], reference=plain[nm]) for nm in data}
            alone = fd.invert_spectral(scan.media, data)
            for rows, results in zip(figures.values(), (shared, separate, alone), strict=True):
                (total, saturation), overlaps = (
                    blood_in(results),
                    [dice(r.inclusion, scan.truth) for r in results.values()],
                )
                rows.append([abs(total / TUMOUR[0] - 1), abs(saturation - TUMOUR[1]), min(overlaps)])
            found = shared.amounts(water=WATER)[0]
            held += [found[k].low < true < found[k].high for k, true in zip(("hbt", "saturation"), TUMOUR, strict=True)]
        return {name: np.array(rows) for name, rows in figures.items()} | {"held": np.mean(held)}

    def track_worst(self, figures, shape, of):
        """The largest relative error of the total haemoglobin, that of the saturation, and the least overlap."""
        column = figures[shape][:, self.params[1].index(of)]
        return column.min() if of == "dice" else column.max()

    def track_share_of_intervals_that_hold_the_truth(self, figures):
        return figures["held"]

    track_share_of_intervals_that_hold_the_truth.params = []
    track_share_of_intervals_that_hold_the_truth.param_names = []


class Histograms:
    """Nine cylinders, each scanned three times. One that is missed counts with the background's values."""

    CONTRASTS = [(5, 1), (3, 1), (2, 1), (0.5, 1), (1, 0.35), (1, 1.5), (2, 0.6), (4, 1.5), (0.5, 0.5)]
    params = ["missed", "farthest in mm", "RMS error of ln mua", "RMS error of ln musp"]
    param_names = ["figure"]
    unit, timeout = "", 900

    def setup_cache(self):
        counter, distances, errors = Counter(*sized((2.0, 2.0), (4.0, 1.0))), [], []
        for k, contrasts in enumerate(self.CONTRASTS[: sized(None, 1)]):
            centre = np.r_[np.random.default_rng(k).uniform((33, 27), (47, 33)), 10]
            light = counter.cylinder(centre, contrasts)
            for seed in range(sized(3, 1)):
                data, plain = counter.scans(light, 10 * k + seed)
                pieces = fd.invert(counter.medium, data, reference=plain).pieces()[:1]
                distances += [np.linalg.norm(piece.centroid - centre) for piece in pieces]
                found = (pieces[0].mua / counter.MUA, pieces[0].musp / counter.MUSP) if pieces else 1
                errors.append(np.log(np.divide(found, contrasts)))
        return [len(errors) - len(distances), max(distances, default=np.nan), *np.sqrt(np.mean(np.square(errors), 0))]

    def track_figure(self, figures, figure):
        return figures[self.params.index(figure)]
