"""What Redbird's reconstruction asks of `runforward`: several wavelengths, steady light, and a Jacobian."""

import copy

import numpy as np
import pytest
from redbird_data import ball_cfg, reconstruction, slab_cfg

import fastdot as fd
from fastdot.interop.redbird import runforward


@pytest.fixture
def redbird():
    return pytest.importorskip("redbirdpy")


def test_wavelengths_and_kinds_of_light_come_in_redbirds_own_dictionaries(redbird):
    cfg = slab_cfg((24, 18, 15), 1.5, (2, 1), (1, 3), 70)
    cfg["prop"] = {"690": cfg["prop"], "830": cfg["prop"] * [2, 0.8, 1, 1]}
    cfg, _ = redbird.meshprep(cfg)
    ours, theirs = (run(cfg, rfcw=[1, 2]) for run in (runforward, redbird.runforward))
    for mode in (1, 2):
        for wavelength in cfg["prop"]:
            detval, own = (each[0][mode]["detphi"][wavelength] for each in (ours, theirs))
            np.testing.assert_allclose(detval, own, rtol=0.15)
            assert np.iscomplexobj(detval) == (mode == 1)
            assert ours[1][mode]["phi"][wavelength].shape == theirs[1][mode]["phi"][wavelength].shape
    np.testing.assert_array_equal(runforward(cfg)[0]["830"], ours[0][1]["detphi"]["830"])


@pytest.mark.parametrize("frequency_mhz", [0, 70])
def test_the_jacobian_is_the_difference_quotient_of_the_active_pairs(frequency_mhz):
    cfg = ball_cfg(15, 10, 2.5, 3, 4, frequency_mhz)
    cfg["prop"], cfg["bulk"] = np.tile([0.01, 1, 0, 1.37], (len(cfg["node"]), 1)), {"mua": 0.01, "musp": 1}
    pairs = np.array([[2, 3, 1], [0, 4, 0], [1, 6, 1]])
    detval, _, found = runforward(cfg, sd=pairs, return_jacobian=True, lambda_=0.1)
    change = 1e-5 * np.random.default_rng(0).random(len(cfg["node"]))
    moved = runforward(cfg | {"prop": cfg["prop"] + np.outer(change, [1, -1, 0, 0])})[0]  # D is held
    np.testing.assert_allclose(change @ found["mua"], (moved - detval)[[0, 3], [2, 1]], rtol=0.01)


def test_the_jacobian_is_left_to_redbird_where_it_fits_the_coupling():
    assert runforward(slab_cfg((9, 9, 9), 3, (1, 1), (1, 1), 70), return_jacobian=True, sdcoupling="y")[2] is None
    with pytest.raises(fd.InputError, match="sd must pair"):
        runforward(slab_cfg((9, 9, 9), 3, (1, 1), (1, 1), 70), return_jacobian=True, sd=[[0, 0, 1]])


def test_a_step_that_makes_some_absorption_negative_is_a_warning():
    cfg = slab_cfg((12, 12, 12), 3, (1, 1), (1, 1), 0)
    cfg["prop"] = np.tile(cfg["prop"][1], (len(cfg["node"]), 1))
    cfg["prop"][:25, 0] = -0.01
    with pytest.warns(UserWarning, match="negative μa"):
        assert runforward(cfg)[0].item() > 0


@pytest.mark.parametrize("wavelengths", [(), ("690", "830")])
def test_redbirds_reconstruction_gives_the_same_image_on_our_solver(redbird, monkeypatch, wavelengths):
    cfg, recon, true, pairs = reconstruction(redbird, (36, 36, 24), 3, (3, 3), wavelengths=wavelengths)
    images = []
    for solver in (redbird.runforward, runforward):
        monkeypatch.setattr(redbird.recon, "runforward", solver)
        _, misfits, found = redbird.run(*copy.deepcopy((cfg, recon)), solver(true)[0], pairs, maxiter=3, lambda_=1e-3)[
            :3
        ]
        images.append((found["prop"]["830"] - cfg["prop"]["830"] if wavelengths else found["prop"] - cfg["prop"])[:, 0])
        assert misfits[-1] < 0.3 * misfits[0]
    assert np.corrcoef(images)[0, 1] > 0.95 and images[1].max() == pytest.approx(images[0].max(), rel=0.25)
