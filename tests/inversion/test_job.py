"""Bad input is refused before any solve, and a likely mistake draws a warning."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import strip, times

import fastdot as fd
from fastdot.forward.solves import System

CASE = strip((24, 17, 6))
DATA, PROBE = CASE.data(), CASE.scan.probe


def moved(**changes):
    return fd.Measurements(replace(PROBE, **changes), DATA.values)


def only(measured):
    return times(DATA, np.where(measured, 1, np.nan))


BAD = [
    ({"medium": CASE.medium.grid}, "medium"),
    ({"data": DATA.values}, "data"),
    ({"reference": DATA.values}, "reference"),
    ({"method": "adaptve"}, "adaptive"),
    ({"start": "grid"}, "lattice"),
    ({"start": [1, 2, 3]}, "3 parameters"),
    ({"start": [1, np.nan, 0, 0]}, "finite"),
    ({"samples": 0}, "samples"),
    ({"samples": 2.5}, "samples"),
    ({"directions": (1, 2, 3)}, "pair"),
    ({"directions": (4, -1)}, "directions"),
    ({"refine": "no"}, "refine"),
    ({"seed": -1}, "seed"),
    ({"mua_inside": -0.01}, "mua_inside"),
    ({"mua_inside": np.nan}, "mua_inside"),
    ({"mua_inside": CASE.medium.mua}, "same as the background"),
    ({"executor": 4}, "executor"),
    ({"progress": True}, "progress"),
    ({"checkpoint": 3}, "path"),
    ({"data": moved(detectors=np.add(PROBE.detectors, (0, 30)))}, "detector 0 .* outside"),
    ({"medium": fd.Medium(fd.Grid((8, 8, 8), 8.0), 0.01, 1.0)}, "2D|2 coordinates"),
    ({"data": fd.Measurements(PROBE, 0 * DATA.values)}, "nothing was measured"),
    ({"data": only(np.eye(10)), "reference": only(1 - np.eye(10))}, "nothing was measured"),
    ({"data": only(np.eye(10)), "reference": DATA}, "two sources that share two detectors"),
    ({"data": only(np.arange(10) == 3), "reference": DATA}, "two sources that share two detectors"),
    ({"reference": strip(optodes=4).plain}, "another probe"),
    ({"reference": moved(sources=PROBE.sources[::-1])}, "another probe: its sources"),
    ({"reference": moved(detector_width=2)}, "another probe: its detector_width differs .* by 2 mm"),
    ({"reference": moved(frequencies_mhz=[0, 140])}, "another probe: its frequencies"),
    ({"medium": fd.Medium(fd.Grid((10**6, 10**6), 0.01), 0.01, 1.0)}, "GiB of memory.*Shrink the grid"),
]


@pytest.mark.parametrize(("arguments", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_input_is_refused_with_its_cause_before_any_solve(arguments, cause, monkeypatch):
    monkeypatch.delattr(System, "solve")
    with pytest.raises(fd.InputError, match=cause):
        fd.invert(**{"medium": CASE.medium, "data": DATA} | arguments)


def test_a_job_that_fits_only_adaptively_is_told_so(monkeypatch):
    case = strip((24, 17, 6), optodes=200)
    monkeypatch.setenv("FASTDOT_MEMORY_GIB", "0.05")
    with pytest.raises(fd.InputError, match=r'needs about \d+ MiB.*method="adaptive"'):
        fd.invert(case.medium, case.data(), method="interpolatory")
    assert fd.invert(case.medium, case.data()).success


@pytest.mark.parametrize(
    ("phases", "cause"), [(np.negative, "wrong sign"), (np.degrees, "degrees taken"), (np.radians, "radians taken")]
)
def test_a_mistaken_phase_draws_a_warning_that_the_message_repeats(phases, cause):
    data = fd.Measurements(PROBE, abs(DATA.values) * np.exp(1j * phases(np.angle(DATA.values))), DATA.sigma)
    with pytest.warns(UserWarning, match=cause) as caught:
        result = fd.invert(CASE.medium, data)
    assert not result.success and cause in result.message
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("unit", "name"), [(10, "in cm"), (1000, "in m ")])
def test_lengths_in_another_unit_draw_a_warning(unit, name):
    medium = replace(CASE.medium, grid=fd.Grid(CASE.medium.grid.shape, 1.5 / unit))
    with pytest.warns(UserWarning, match=name):
        result = fd.invert(medium, moved(sources=PROBE.sources / unit, detectors=PROBE.detectors / unit))
    assert not result.success
