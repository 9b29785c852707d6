"""Mistakes of sign and unit are named, and honest data raise no doubt."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import fastdot as fd
from fastdot.inversion.report.diagnose import doubts

SLAB = fd.Medium(fd.Grid((32, 32, 15), 2.0), 0.01, 1.0)
FACE = [(x, y) for x in np.linspace(12, 52, 5) for y in np.linspace(12, 52, 5)]
ROW = 12.5 + 13 * np.arange(4)
PROBES = {
    "transmission": fd.Probe([(*at, 0) for at in FACE], [(*at, 30) for at in FACE], 100),
    "reflection": fd.Probe([(x, 22, 0) for x in ROW], [(x, 42, 0) for x in ROW], [0, 100, 200]),
}
MISTAKES = {
    "wrong sign": np.conj,
    "degrees taken as radians": lambda values: abs(values) * np.exp(1j * np.angle(values, deg=True)),
    "radians taken as degrees": lambda values: abs(values) * np.exp(1j * np.radians(np.angle(values))),
}


@cache
def scans(name):
    """The values with a strong absorber, and without it."""
    x, y, z = SLAB.grid.centres()
    ball = (x - 28) ** 2 + (y - 34) ** 2 + (z - 13) ** 2 < 81
    return np.array([fd.simulate(SLAB, PROBES[name], mua=np.where(ball, mua, 0.01)).values for mua in (0.05, 0.01)])


@cache
def model(name, error=1.0):
    return fd.simulate(replace(SLAB, mua=0.01 * error, musp=1 / error), PROBES[name]).values


def measured(name, gains, seed=0, noise=0.01):
    """Both scans, with noise, and factors that are common to all, or each optode's own, or each pair's own."""
    generator, (_, *shape) = np.random.default_rng(seed), scans(name).shape
    sizes = {"none": [], "common": [()], "optode": [(shape[1], 1), (shape[2],)], "pair": [shape]}[gains]
    logs = sum(0.5 * generator.standard_normal(size) + 2j * np.pi * generator.random(size) for size in sizes)
    return scans(name) * np.exp(logs + noise * generator.standard_normal((2, *shape, 2)) @ [1, 1j])


def found(name, values, referenced, error=1.0):
    data, reference = (fd.Measurements(PROBES[name], scan) for scan in values)
    return " ".join(doubts(SLAB, data, reference if referenced else None, model(name, error)))


@pytest.mark.parametrize("name", PROBES)
@pytest.mark.parametrize("error", [0.7, 1.0, 1.3])
def test_honest_scans_raise_no_doubt(name, error):
    for seed in range(10):
        for gains, referenced in [("none", False), ("common", False), ("optode", True), ("pair", True)]:
            assert not found(name, measured(name, gains, seed, noise=0.02), referenced, error)


@pytest.mark.parametrize("name", PROBES)
@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize("referenced", [False, True])
@pytest.mark.parametrize("gains", ["none", "common", "optode"])
def test_a_mistake_of_phase_is_named(name, mistake, referenced, gains):
    for noise in (0.001, 0.01):
        assert mistake in found(name, MISTAKES[mistake](measured(name, gains, noise=noise)), referenced, error=1.1)


def test_the_scan_that_has_the_mistake_is_named():
    data, reference = measured("transmission", "common")
    assert "phase of the reference seems" in found("transmission", [data, reference.conj()], referenced=True)


@pytest.mark.parametrize("referenced", [False, True])
def test_a_large_slab_in_cm_is_named_by_how_fast_the_light_fades(referenced):
    """Its voxels are 0.5 cm, which could as well be 0.5 mm."""
    probe = PROBES["reflection"]
    medium = fd.Medium(fd.Grid((32, 32, 15), 0.5), 0.01, 1.0)
    small = fd.Probe(probe.sources / 4, probe.detectors / 4, probe.frequencies_mhz)
    true = fd.simulate(
        replace(SLAB, grid=fd.Grid((32, 32, 15), 5.0)),
        fd.Probe(small.sources * 10, small.detectors * 10, [0, 100, 200]),
    )
    data = fd.Measurements(small, true.values)
    assert "in cm" in doubts(medium, data, data if referenced else None, fd.simulate(medium, small).values)[0]


def test_coefficients_that_are_far_too_large_are_suspected_of_being_in_inverse_cm():
    medium, probe = replace(SLAB, mua=0.1, musp=4.0), PROBES["transmission"]
    data = fd.Measurements(probe, scans("transmission")[0])
    assert "1/cm" in doubts(medium, data, None, fd.simulate(medium, probe).values)[0]


def test_a_single_value_or_dead_channels_raise_no_doubt():
    values = measured("transmission", "common")
    assert not found("transmission", values * (np.arange(25) % 3 > 0), referenced=True)
    assert not found("transmission", np.where(np.arange(625).reshape(25, 25), np.nan, values), referenced=False)


@pytest.mark.parametrize("wavelength", [661, 761, 808, 849])
def test_the_ring_phantom_raises_a_doubt_only_when_it_is_misread(public_data, wavelength):
    folder, grid = public_data / "ring_phantom", fd.Grid((84, 84), 1.0, -42)
    data, plain = (
        fd.io.read_nirfast(folder / name, folder / "circle_spec", frequency_mhz=100, wavelength=wavelength)
        for name in ("anom.paa", "homog.paa")
    )
    medium = fd.Medium(grid, 0.007, 0.9, 1.33, region=np.hypot(*grid.centres()) - 41)
    values = fd.simulate(medium, data.probe).values
    assert doubts(medium, data, plain, values) == doubts(medium, data, None, values) == []
    for words, mistake in MISTAKES.items():
        wrong, wrong_plain = (replace(scan, values=mistake(scan.values)) for scan in (data, plain))
        assert words in doubts(medium, wrong, None, values)[0]
        assert words in doubts(medium, wrong, wrong_plain, values)[0]
