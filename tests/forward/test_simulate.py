"""What `simulate` and `assemble` refuse, warn of and report."""

import numpy as np
import pytest

import fastdot as fd

MEDIUM = fd.Medium(fd.Grid((20, 16, 12), 2.0), 0.01, 1.0)
SOURCES, DETECTORS = np.array([(10, 10, 0), (30, 20, 0)]), np.array([(10, 20, 24), (20, 16, 24), (30, 10, 24)])
PROBE = fd.Probe(SOURCES, DETECTORS, [0, 100])


@pytest.mark.filterwarnings("error")
def test_values_are_indexed_by_frequency_detector_and_source_and_lag():
    calls = []
    values = fd.simulate(MEDIUM, PROBE, progress=lambda *counts: calls.append(counts)).values
    assert values.shape == (2, 3, 2)
    assert (values[0].real > 0).all()
    assert (values[0].imag == 0).all()
    assert (np.angle(values[1]) < 0).all()
    assert calls[-1] == (4, 4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"mua": -0.01}, "mua is -0.01"),
        ({"mua": np.full((20, 16, 12), np.nan)}, "mua.* is NaN"),
        ({"mua": np.ones((12, 16, 20))}, "transposed"),
        ({"solver": "lu"}, "solver must be one of"),
        ({"executor": 4}, "executor must be"),
        ({"medium": MEDIUM.grid}, "medium must be a Medium"),
        ({"probe": SOURCES}, "probe must be a Probe"),
        ({"medium": fd.Medium(fd.Grid((20000,) * 3, 1.0), 0.01, 1.0)}, "GiB of memory"),
    ],
)
def test_simulate_names_the_cause_of_bad_input(arguments, words):
    with pytest.raises(fd.InputError, match=words):
        fd.simulate(**{"medium": MEDIUM, "probe": PROBE} | arguments)


@pytest.mark.parametrize(
    ("medium", "frequency", "words"),
    [
        (MEDIUM, 1e8, "Hz"),
        (MEDIUM, -1, "negative"),
        (MEDIUM, [0, 100], "one number"),
        (fd.Medium(fd.Grid((20000,) * 3, 1.0), 0.01, 1.0), 0, "memory"),
    ],
)
def test_assemble_names_the_cause_of_bad_input(medium, frequency, words):
    with pytest.raises(fd.InputError, match=words):
        fd.assemble(medium, frequency)


@pytest.mark.parametrize(
    ("spacing", "scale", "coefficients", "words"),
    [
        (2.0, 0.1, 1, "optodes.* in cm"),
        (2.0, 0.001, 1, r"optodes.* in m \(metres"),
        (0.2, 0.1, 1, "grid.* in cm"),
        (0.002, 0.001, 1, r"grid.* in m \(metres"),
        (2.0, 1, 10, "1/cm"),
    ],
)
def test_lengths_in_cm_or_m_give_a_warning_that_names_them(spacing, scale, coefficients, words):
    medium = fd.Medium(fd.Grid((20, 16, 12), spacing), 0.01 * coefficients, coefficients)
    with pytest.warns(UserWarning, match=words):
        fd.simulate(medium, fd.Probe(SOURCES * scale, DETECTORS * scale, 100))


@pytest.mark.filterwarnings("error")
def test_a_short_pair_or_a_small_block_gives_no_warning():
    fd.simulate(MEDIUM, fd.Probe([20, 16, 0], [25, 16, 0], 100))
    fd.simulate(fd.Medium(fd.Grid((8, 8), 1.0), 0.01, 1.0), fd.Probe([4, 0], [4, 8], 100))
