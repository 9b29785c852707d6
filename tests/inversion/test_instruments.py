"""Scans as instruments give them: uncalibrated, drifting, with bad channels, and from no model of ours."""

from dataclasses import replace

import numpy as np
import pytest
from redbird_data import slab_case
from scenes import drifted, gains, patch, slab, strip, times, without_sigma

import fastdot as fd
from fastdot.studies.phantoms import dice

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CASE = strip((24, 17, 6))


def uncalibrated(case, noise, seed, *, sigma):
    """Two scans with a gain and a phase for every pair, between which each optode has drifted by 3%."""
    rng, probe = np.random.default_rng(seed), case.scan.probe
    factors = gains(probe, 0.5, probe.shape, rng)
    data = drifted(times(case.data(noise, seed=2 * seed), factors), 0.03, rng)
    scans = {"data": data, "reference": times(case.reference(noise, seed=2 * seed + 1), factors)}
    return scans if sigma else {name: without_sigma(scan) for name, scan in scans.items()}


@pytest.mark.parametrize(
    ("wavelength", "mua", "musp", "centre"),
    [(849, 0.0078, 0.86, (-15.3, -0.9)), (808, 0.006, 0.94, (-14.0, -0.8)), (761, 0.0061, 1.0, (-15.3, -0.9))],
)
def test_the_measured_phantoms_absorber_is_where_a_fit_of_one_disc_puts_it(public_data, wavelength, mua, musp, centre):
    """At 761 nm the two scans differ in their bulk too, so the place is that of the cleanest wavelength."""
    folder, grid = public_data / "ring_phantom", fd.Grid((84, 84), 1.0, -42)
    data, reference = (
        fd.io.read_nirfast(folder / name, folder / "circle_spec", frequency_mhz=100, wavelength=wavelength)
        for name in ("anom.paa", "homog.paa")
    )
    result = fd.invert(
        fd.Medium(grid, mua, musp, 1.33, region=np.hypot(*grid.centres()) - 41), data, reference=reference
    )
    assert result.success and result.mua_inside > mua
    assert np.linalg.norm(grid.positions(np.flatnonzero(result.inclusion)).mean(axis=0) - centre) < 5


def test_a_ball_and_its_contrast_are_found_in_redbirds_data():
    pytest.importorskip("redbirdpy")
    case = slab_case()
    result = fd.invert(case.medium, case.data, reference=case.reference)
    assert result.success and dice(result.inclusion, case.truth) >= 0.8
    assert result.mua_inside - case.medium.mua == pytest.approx(case.mua_inside - case.medium.mua, rel=0.25)


@pytest.mark.parametrize(
    ("place", "off", "sigma"), [((35, 25), 1.1, False), ((28, 25), 0.9, True), ((41, 21), 0.9, False)]
)
def test_eight_optodes_in_reflection_place_a_cubic_centimetre_within_4_mm(place, off, sigma):
    case = patch((*place, 10, 6.2))
    medium = replace(case.medium, mua=off * case.medium.mua, musp=off)
    result = fd.invert(medium, **uncalibrated(case, 0.02, 0, sigma=sigma))
    assert result.success and case.distance(result) < 4


@pytest.mark.parametrize("plain", [patch, slab], ids=["reflection", "transmission"])
def test_two_scans_of_a_plain_medium_show_nothing(plain):
    case = plain()
    for seed in range(6):
        result = fd.invert(case.medium, **uncalibrated(case, 0.005, seed, sigma=seed % 2))
        assert result.success and not result.inclusion.any()
        assert result.message.startswith("Nothing was found") and "not noise" not in result.message


def test_gains_and_drifts_leave_the_image_and_the_misfit_as_they_were():
    clean = fd.invert(CASE.medium, CASE.data(), reference=CASE.reference())
    scans = uncalibrated(CASE, 0.002, 0, sigma=True)
    rough = fd.invert(CASE.medium, **scans | {"data": drifted(scans["data"], 2.0, np.random.default_rng(1))})
    assert CASE.dice(clean) > 0.9 and abs(rough.mua - clean.mua).max() < 0.02 * clean.mua.max()
    assert rough.misfit == pytest.approx(clean.misfit, rel=1e-3)


def test_the_two_scans_noise_adds_in_quadrature():
    case = strip((24, 17, 6), optodes=30)
    scans = [case.data(0.003), case.reference(0.004)]
    unfitted = 29 / 30  # of the noise's RMS, by the count of pairs and couplings
    assert fd.invert(case.medium, scans[0], reference=scans[1]).misfit == pytest.approx(unfitted, rel=0.04)
    result = fd.invert(case.medium, without_sigma(scans[0]), reference=without_sigma(scans[1]))
    assert result.misfit == pytest.approx(0.005 * unfitted, rel=0.04)


def test_a_probe_in_two_unlinked_halves_has_couplings_for_each():
    halves = np.where(np.equal.outer(np.arange(10) % 2, np.arange(10) % 2), 1, np.nan)
    scans = uncalibrated(CASE, 0.002, 0, sigma=True)
    result = fd.invert(CASE.medium, times(scans["data"], halves), reference=scans["reference"])
    assert result.success and CASE.dice(result) > 0.85


FAULTS = {
    "dead channels": ((np.s_[:, 2, 3], 0), (np.s_[:, 7, 7], 0)),
    "dead optode": ((np.s_[:, 4], 0),),
    "wild values": ((np.s_[0, 2, 3], 3), (np.s_[1, 7, 7], 0.1), (np.s_[1, 0, 5], -1)),
    "optode that reads noise": ((np.s_[:, 4], 1e-5 * np.random.default_rng(0).normal(size=(2, 10))),),
}


@pytest.mark.parametrize("referenced", [False, True], ids=["alone", "reference"])
@pytest.mark.parametrize("sigma", [False, True], ids=["no sigma", "sigma"])
@pytest.mark.parametrize("fault", FAULTS)
def test_bad_channels_do_not_spoil_the_image_and_no_good_one_is_set_aside(fault, sigma, referenced):
    data, factors = CASE.data(), np.ones(CASE.scan.probe.shape)
    for where, factor in FAULTS[fault]:
        factors[where] = factor
    scans = [fd.Measurements(data.probe, data.values * factors, data.sigma), CASE.reference()]
    data, reference = scans if sigma else map(without_sigma, scans)
    result = fd.invert(CASE.medium, data, reference=reference if referenced else None)
    assert result.success and CASE.dice(result) > 0.9
    assert not result.ignored[factors == 1].any()
    if "noise" not in fault:  # whose sigma may say as much
        assert result.ignored[factors != 1].all() and f": {result.ignored.sum()} " in result.message
