"""Each model's derivatives, and the Hessian that is formed from a sample of the pairs."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import strip

from fastdot.inversion import noise
from fastdot.inversion.job import Job
from fastdot.inversion.problem import Problem
from fastdot.inversion.relinearize import started
from fastdot.unknowns.shape import Shape

SHAPE = Shape.round(np.array([[1.0, 4.0, 0.45, 0.3], [0.6, 6.0, 0.6, 0.35]]), 0.025).sharpened()


def fit_of(optodes, kinds, shape=SHAPE, method="full"):
    case = strip((24, 17, 6), optodes=optodes)
    options = {"method": method, "directions": 6, "unknown": ["shape", "scattering", *kinds]}
    problem = Problem(Job.checked(case.medium, case.data(), None, None, "auto", **options))
    progress = started(problem, replace(problem.progress, shape=shape, level=len(problem.levels) - 1))
    progress = replace(progress, estimates=replace(progress.known, scales=noise.first_scales(kinds, False)))
    if reduced := (fit := problem.fit(progress)).models.reduced:
        reduced.extend(fit.point.change, np.random.default_rng(0))
    return problem.fit(progress)


@pytest.mark.parametrize("kinds", [[], ["gains"], ["bulk", "uneven", "gains"]], ids=str)
@pytest.mark.parametrize("musp", [None, np.array([1.3])], ids=["absorbs", "scatters"])
@pytest.mark.parametrize("method", ["full", "adaptive", "randomized"])
def test_each_models_gradient_is_that_of_its_own_cost(kinds, musp, method):
    fit = fit_of(8, kinds, replace(SHAPE, musp=musp), method)
    weights, steps = {-2: 1, -1: -8, 1: 8, 2: -1}, 0.015 * fit.models.level_set.scales(fit.shape)  # of fourth order
    expected = [sum(w * fit.trial(fit.x + k * step).cost for k, w in weights.items()) / 24 for step in np.diag(steps)]
    assert np.linalg.norm(fit.gradient * steps - expected) < 5e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("kinds", [[], ["gains"]], ids=str)
def test_a_sample_of_many_pairs_gives_the_curvature_in_every_direction(kinds, monkeypatch):
    sampled = fit_of(70, kinds)
    rows, curvature = len(sampled.jacobian.rows), sampled.curvature
    monkeypatch.setattr(noise, "PAIRS", 70**2)
    whole = fit_of(70, kinds)
    assert rows < len(whole.jacobian.rows) / 5
    stretches = np.sqrt(np.linalg.eigvals(np.linalg.solve(whole.curvature, curvature)).real)
    assert stretches.min() > 0.75 and stretches.max() < 1.25
