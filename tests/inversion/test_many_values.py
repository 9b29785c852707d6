import numpy as np

import fastdot as fd
from fastdot.studies.phantoms import dice, with_noise


def test_a_third_of_a_million_values_are_fitted_and_checked():
    medium = fd.Medium(fd.Grid((30, 20), 2.0), 0.01, 1.0)
    across = np.linspace(6, 54, 290)
    probe = fd.Probe([(x, 0) for x in across], [(x, 40) for x in across], [0, 50, 100, 150])
    x, y = medium.grid.centres()
    truth = np.hypot(x - 24, y - 22) < 7
    clean = fd.simulate(medium, probe, mua=np.where(truth, 0.03, 0.01), solver="direct")
    data = with_noise(clean, 0.01, "relative", np.random.default_rng(0))

    result = fd.invert(medium, data, mua_inside=0.03)

    errors = (fd.simulate(medium, probe, mua=result.mua).values - data.values) / data.sigma
    assert result.success and dice(result.inclusion, truth) > 0.9
    assert abs(result.misfit - np.sqrt(np.mean(abs(errors) ** 2))) < 0.02
