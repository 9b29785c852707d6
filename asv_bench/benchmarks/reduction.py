"""Building and evaluating the models, at the true shape of the paper's case."""

import numpy as np

from fastdot.forward.model import FullModel
from fastdot.forward.sites import Change
from fastdot.forward.solves import System
from fastdot.reduction.projected import ProjectedModel
from fastdot.reduction.range_finder import new_directions
from fastdot.reduction.scattered import ScatteredModel
from fastdot.studies.phantoms import paper_case

from .common import seconds, sized


class RangeFinder:
    """1000 candidates of length 32³ and rank 200, against a basis of 1100."""

    unit = "times as fast"

    def setup(self):
        rng = np.random.default_rng(0)
        self.candidates = rng.standard_normal((1000, 200)) @ rng.standard_normal((200, sized(32**3, 1500)))
        self.basis = np.eye(1100, self.candidates.shape[1])

    def time_find(self):
        found = new_directions(self.basis, self.candidates, 1e-4, np.random.default_rng(0))
        assert len(found) == 200

    def track_gain_on_svd(self):
        return seconds(lambda: np.linalg.svd(self.candidates.T, full_matrices=False)) / seconds(self.time_find)


class Models:
    params, param_names = ["adaptive", "randomized", "interpolatory"], ["model"]
    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self, model):
        case = paper_case(voxels=sized(32, 10), optodes=1)
        probe = paper_case(voxels=4, optodes=sized(15, 2)).data.probe
        voxels = np.flatnonzero(case.truth)
        self.change = Change(voxels, np.full(len(voxels), 0.01))
        full = FullModel(System(case.medium), probe, accuracy=1e-4, single=True)
        if model == "adaptive":
            self.model = ScatteredModel(full)
        else:
            self.model = ProjectedModel(full, (50, 50) if model == "randomized" else None)
        self.time_extend(model)
        self.time_evaluate(model)

    def time_extend(self, model):
        self.model.extend(self.change, np.random.default_rng(len(self.model.basis)))

    def time_evaluate(self, model):
        self.model.evaluate(self.change)

    def peakmem_one_sample(self, model):
        self.time_evaluate(model)

    def track_order_after_one_sample(self, model):
        return len(self.model.basis)

    track_order_after_one_sample.unit = "directions"
