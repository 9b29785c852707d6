import warnings

import numpy as np
import pytest

from fastdot.io import phase, units


def light(rng, frequency, count=60):
    """Pairs 10 to 70 mm apart in an infinite medium, with μa = 0.01, μs′ = 1 and n = 1.37."""
    distance = rng.uniform(10, 70, count)
    wavenumber = np.sqrt(3.03 * (0.01 + 2j * np.pi * frequency * 1e-3 * 1.37 / 299.792458))
    values = np.exp(-wavenumber * distance) / distance
    return phase.Phases(np.angle(values), np.abs(values), distance, np.full(count, frequency))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frequency", [30, 100, 500, 1000])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_is_told_through_an_offset_noise_and_wraps(frequency, sign):
    rng = np.random.default_rng(frequency)
    true = light(rng, frequency)
    for offset in np.linspace(0, 6, 7):
        written = (sign * true.written + offset + rng.normal(0, 0.02, 60)) % (2 * np.pi)
        assert phase.phase_sign("file", true._replace(written=written), lag_is_usual=True) == sign


def test_phases_with_an_offset_for_every_pair_are_never_judged_in_silence():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(100):
            scrambled = light(rng, 100)._replace(written=rng.uniform(-np.pi, np.pi, 60))
            assert phase.phase_sign("file", scrambled, lag_is_usual=True) == 1
    assert len(caught) == 100


@pytest.mark.parametrize(
    ("frequency", "scale", "declared", "doubt"),
    [
        (100, 180 / np.pi, units.RADIAN, "look like degrees"),
        (100, 1, units.DEGREE, "look like radians"),
        (5, 180 / np.pi, None, "names no unit"),
    ],
)
def test_a_unit_in_doubt_is_a_warning(frequency, scale, declared, doubt):
    true = light(np.random.default_rng(0), frequency)
    with pytest.warns(UserWarning, match=doubt):
        phase.phase_unit("file", true._replace(written=true.written * scale), declared)
