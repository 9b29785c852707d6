"""Each model's derivatives, the nuisances' columns, and the Hessian that is formed from a sample of the pairs."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import disc, strip

import fastdot as fd
from fastdot.inversion.job import Job
from fastdot.inversion.meter import Host, Ledger
from fastdot.inversion.scale.ladder import Ladder, Rung
from fastdot.inversion.search import noise
from fastdot.inversion.search.descent import current
from fastdot.inversion.search.fit import Fit
from fastdot.inversion.search.groups import priors
from fastdot.inversion.search.linear import Place
from fastdot.inversion.search.moves import fit_at
from fastdot.inversion.search.variance import Variance
from fastdot.unknowns.shape import Shape

SHAPE = Shape.round(np.array([[1.0, 4.0, 0.45, 0.3], [0.6, 6.0, 0.6, 0.35]]), 0.025).sharpened()


def scan_fit(case, kinds, shape=SHAPE, method="full", level=0.002):
    options = {"method": method, "directions": 6, "unknown": ["shape", "scattering", *kinds]}
    ladder = Ladder(Job.checked(case.medium, case.data(level), None, None, "auto", **options), Ledger(Host()))
    scan = ladder.scan(Rung(len(ladder.levels) - 1))
    fit = fit_at(scan, Place.first(scan), shape, priors(scan)[0], Variance())
    if reduced := fit.models.reduced:
        reduced.extend(fit.point.change, np.random.default_rng(0))
    return current(fit)


def fit_of(optodes, *arguments):
    return Fit((scan_fit(strip((24, 17, 6), optodes=optodes), *arguments),))


@pytest.mark.parametrize("kinds", [[], ["gains"], ["bulk", "uneven", "gains", "positions"]], ids=str)
@pytest.mark.parametrize("musp", [None, np.array([1.3])], ids=["absorbs", "scatters"])
@pytest.mark.parametrize("method", ["full", "adaptive", "randomized"])
def test_each_models_gradient_is_that_of_its_own_cost(kinds, musp, method):
    fit = fit_of(8, kinds, replace(SHAPE, musp=musp), method)
    weights, steps = {-2: 1, -1: -8, 1: 8, 2: -1}, 0.015 * fit.steps  # of fourth order
    expected = [sum(w * fit.trial(fit.x + k * step).cost for k, w in weights.items()) / 24 for step in np.diag(steps)]
    assert np.linalg.norm(fit.gradient * steps - expected) < 5e-3 * np.linalg.norm(expected)


def test_the_gradient_at_two_wavelengths_is_that_of_their_cost_with_the_functions_prior_counted_once():
    cases = [strip((24, 17, 6), spacing=2.0, inside=mua) for mua in (0.03, 0.004)]
    alone = [Fit((scan_fit(case, [], level=0.3),)) for case in cases]
    joint, rng = Fit(tuple(fit.scans[0] for fit in alone)), np.random.default_rng(0)
    for step in 1e-3 * joint.steps * rng.normal(size=(4, len(joint.x))):
        slope = (joint.trial(joint.x + step).cost - joint.trial(joint.x - step).cost) / 4
        assert slope == pytest.approx(joint.gradient @ step, rel=5e-3)
    assert joint.cost == pytest.approx(sum(fit.cost for fit in alone) - np.sum(alone[0].prior[0][:-1] ** 2))


@pytest.mark.parametrize("kinds", [[], ["gains"]], ids=str)
def test_a_sample_of_many_pairs_gives_the_curvature_in_every_direction(kinds, monkeypatch):
    (sampled,) = fit_of(70, kinds).scans
    rows, curvature = len(sampled.rows), sampled.curvature
    monkeypatch.setattr(noise, "PAIRS", 70**2)
    (whole,) = fit_of(70, kinds).scans
    assert rows < len(whole.rows) / 5
    stretches = np.sqrt(np.linalg.eigvals(np.linalg.solve(whole.curvature, curvature)).real)
    assert stretches.min() > 0.75 and stretches.max() < 1.25


def test_the_columns_of_the_positions_are_what_turning_wide_optodes_round_a_disc_does():
    case = disc()
    probe = replace(case.scan.probe, source_width=1.5, detector_width=1.0)
    case = replace(case, scan=fd.simulate(case.medium, probe))
    slopes = scan_fit(case, ["positions"], Shape.none(2)).linear.instrument.slopes.toarray().reshape(2, 12, 12, 24)

    def turned(mm):
        cos, sin = np.cos(mm / 30), np.sin(mm / 30)
        return fd.simulate(case.medium, replace(probe, sources=probe.sources @ [[cos, sin], [-sin, cos]])).values[0]

    expected, found = np.log(turned(0.5) / turned(-0.5)), slopes[..., :12].sum(axis=-1)
    np.testing.assert_allclose(abs(found[0] + 1j * found[1]), abs(expected), rtol=0.05, atol=0.003)
