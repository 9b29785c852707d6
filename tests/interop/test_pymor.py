import logging
import subprocess
import sys

import numpy as np
import pytest

import fastdot as fd
from fastdot.interop.pymor import lti_model

pytest.importorskip("pymor")

from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

logging.getLogger("pymor").setLevel(logging.WARNING)
FREQUENCIES = [0, 100, 400]


def slab():
    grid = fd.Grid((20, 20, 20), (3.2, 3.2, 2.5))
    medium = fd.Medium(grid, 0.005, 1.0, reflection=1.0, zero_faces=("x-", "x+", "y-", "y+"))
    return medium, fd.Probe([[20, 20, 0], [44, 40, 0]], [[22, 40, 50], [54, 54, 50]], FREQUENCIES)


def uneven_ball():
    grid = fd.Grid((20, 20, 20), 2.0, -20)
    x, y, z = grid.centres()
    radius = np.sqrt(x**2 + y**2 + z**2)
    medium = fd.Medium(grid, 0.01 + 0.01 * (radius < 8), 1.0 + 0.3 * (radius > 12), 1.4, region=radius - 18)
    return medium, fd.Probe([[18, 0, 0], [0, 18, 0]], [[-18, 0, 0], [0, 0, 18], [0, -18, 0]], FREQUENCIES)


def small_disc():
    grid = fd.Grid((24, 24), 2.0, -24)
    medium = fd.Medium(grid, 0.01, 1.0, region=np.hypot(*grid.centres()) < 22)
    return medium, fd.Probe([[22, 0], [0, 22]], [[-22, 0]], FREQUENCIES)


def dark_slab():
    """Its far detector reads about 1e-12 of the peak."""
    return fd.Medium(fd.Grid((40, 10, 10), 2.0), 0.04, 1.0), fd.Probe([0, 9, 9], [[9, 9, 0], [80, 9, 9]], FREQUENCIES)


def transfer(model, frequency_mhz):
    return model.transfer_function.eval_tf(2j * np.pi * frequency_mhz / 1000)


@pytest.mark.parametrize("case", [slab, uneven_ball, small_disc, dark_slab])
def test_the_transfer_function_is_what_simulate_gives(case):
    model = lti_model(*case())
    np.testing.assert_allclose([transfer(model, f) for f in FREQUENCIES], fd.simulate(*case()).values, rtol=1e-6)


@pytest.mark.parametrize("case", [slab, uneven_ball, small_disc])
def test_balanced_truncation_to_order_30_is_within_a_thousandth(case):
    reduced = BTReductor(lti_model(*case())).reduce(30)
    assert reduced.order == 30
    np.testing.assert_allclose(transfer(reduced, 100), fd.simulate(*case()).values[1], rtol=1e-3)


def test_irka_gives_a_model_whose_error_pymor_can_measure():
    model = lti_model(*slab())
    reduced = IRKAReductor(model).reduce(12, maxit=10)
    assert (model - reduced).h2_norm() < 0.01 * model.h2_norm()


def test_the_models_solver_solves_the_adjoint_of_a_complex_shift():
    model = lti_model(*small_disc())
    shifted, given = (1 + 2j) * model.E - model.A, model.C.as_source_array()
    ours = shifted.apply_inverse_adjoint(given, solver=model.shifted_system_solver)
    assert (shifted.apply_adjoint(ours) - given).norm() < 1e-12 * given.norm()


def test_a_probe_in_place_of_the_medium_is_refused():
    with pytest.raises(fd.InputError, match="medium must be a Medium"):
        lti_model(*slab()[::-1])


def test_without_pymor_the_error_says_how_to_install_it():
    code = (
        "import sys; sys.modules['pymor'] = None; import fastdot as fd; from fastdot.interop.pymor import lti_model;"
        "lti_model(fd.Medium(fd.Grid((4, 4), 1), 0.01, 1), fd.Probe([1, 1], [2, 2], 0))"
    )
    assert (
        "pip install --upgrade pymor"
        in subprocess.run([sys.executable, "-c", code], capture_output=True).stderr.decode()
    )
