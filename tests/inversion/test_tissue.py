"""Real tissue: what is not known is fitted, and the result says how sure it is. Data come from a finer grid."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import drifted, strip, times, true_misfit, uneven_strip, without_sigma

import fastdot as fd
from fastdot.studies.phantoms import dice, with_noise
from fastdot.studies.scans import tissue_scan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CASE = strip((24, 17, 6))
DATA = CASE.data()


def uncalibrated(case, seed=0):
    return drifted(case.data(0.01, seed=seed), 0.2, np.random.default_rng(seed))


@pytest.mark.parametrize("name", ["absorbs and scatters", "only scatters", "tumour and cyst", "uneven"])
def test_each_piece_of_a_scan_is_found_with_its_own_values(name):
    scan = tissue_scan(name, seed=11)
    result = fd.invert(scan.medium, scan.data, reference=scan.reference)
    assert result.success and dice(result.inclusion, scan.truth) >= 0.8
    assert len(result.pieces()) == len(scan.lesions) and ("uneven" in result.unknown) == (name == "uneven")
    for lesion in scan.lesions:
        piece = min(result.pieces(), key=lambda piece: np.linalg.norm(piece.centroid - lesion.centre))
        assert (piece.mua, piece.musp) == pytest.approx((lesion.mua, lesion.musp), rel=0.3)
        assert np.all(abs(piece.centroid - lesion.centre) < 4 * np.array(piece.centroid_error))
    assert result.probability[scan.truth].mean() > 0.75 and result.probability[~scan.truth].mean() < 0.005


@pytest.mark.parametrize("sigma", [False, True])
@pytest.mark.parametrize(("mua", "musp"), [(0.5, 1), (1.1, 1), (1.4, 0.7)])
def test_a_wrong_bulk_and_unknown_gains_are_fitted_without_a_reference(mua, musp, sigma):
    data = drifted(times(DATA, 1e6), 0.3, np.random.default_rng(0))
    result = fd.invert(replace(CASE.medium, mua=0.01 * mua, musp=musp), data if sigma else without_sigma(data))
    assert result.success and CASE.dice(result) > 0.85 and {"bulk", "gains"} <= set(result.unknown)
    assert (np.median(result.mua), np.median(result.musp)) == pytest.approx((0.01, 1), rel=0.03)


def test_the_papers_problem_calls_for_the_shape_alone():
    assert fd.invert(CASE.medium, DATA).unknown == ("shape",)


@pytest.mark.parametrize("seed", range(4))
def test_uneven_tissue_with_nothing_in_it_shows_nothing_and_says_what_could_be_missed(seed):
    case = uneven_strip(seed=seed)
    result = fd.invert(case.medium, uncalibrated(case, seed))
    assert result.success and not result.pieces() and not result.probability.any()
    assert "could have been missed" in result.message


def test_the_fitted_medium_gives_the_fit_up_to_the_gains():
    case = uneven_strip((24, 17, 7), inside=0.04)
    result = fd.invert(case.medium, uncalibrated(case))
    assert result.success and case.dice(result) > 0.8
    np.testing.assert_allclose(fd.simulate(result.medium, case.scan.probe).values, result.fitted, rtol=2e-3)
    assert true_misfit(replace(result.medium, mua=result.mua), result.data, result) == pytest.approx(
        result.misfit, 0.05
    )


def test_without_the_shape_the_result_is_a_voxel_image():
    case = strip((24, 17, 6), inside=0.014)
    result = fd.invert(case.medium, case.data(), unknown=["uneven"])
    assert result.success and result.unknown == ("uneven",) and not result.pieces()
    assert case.truth.ravel()[np.argmax(result.mua)] and result.mua.max() > 0.0115


def test_the_intervals_hold_the_truth_and_widen_with_the_noise():
    case, truth = strip((24, 17, 6), spacing=0.75), {"mua": 0.03, "musp": 0.98, "volume": 36 * np.pi}
    held, widths = [], {}
    for noise, seed in [(noise, seed) for noise in (0.003, 0.03) for seed in range(5)]:
        (piece,) = fd.invert(
            CASE.medium, case.data(noise, seed=seed), reference=case.reference(noise, seed + 9)
        ).pieces()
        held += [piece.intervals[name][0] <= value <= piece.intervals[name][1] for name, value in truth.items()]
        widths[noise] = piece.intervals["mua"][1] / piece.intervals["mua"][0]
    assert np.mean(held) >= 0.85 and 1.05 < 1.05 * widths[0.003] < widths[0.03] < 5


def test_pairs_under_a_noise_floor_weigh_nothing():
    floor = np.quantile(abs(CASE.scan.values), 0.15)
    rng = np.random.default_rng(0)
    values = with_noise(CASE.scan, 0.003, "relative", rng).values + floor * rng.normal(size=CASE.scan.values.shape)
    result = fd.invert(CASE.medium, fd.Measurements(DATA.probe, values))
    assert result.success and CASE.distance(result) < 2 and "too dark" in result.message
    assert result.ignored.any() and abs(CASE.scan.values[result.ignored]).max() < 10 * floor


MISTAKES = {
    "wrong sign": lambda m, d: (m, fd.Measurements(d.probe, d.values.conj(), d.sigma)),
    "in 1/cm": lambda m, d: (replace(m, mua=10 * m.mua, musp=10 * m.musp), d),
    "swapped": lambda m, d: (
        m,
        fd.Measurements(d.probe, *(v[:, :, np.r_[0, 6, 2:6, 1, 7:10]] for v in (d.values, d.sigma))),
    ),
}


@pytest.mark.parametrize("sigma", [False, True])
@pytest.mark.parametrize("name", MISTAKES)
def test_no_background_makes_a_success_of_a_mistake(name, sigma):
    medium, data = MISTAKES[name](CASE.medium, drifted(DATA, 0.1, np.random.default_rng(0)))
    with pytest.warns(UserWarning, match=name):
        result = fd.invert(medium, data if sigma else without_sigma(data))
    assert not result.success and name in result.message


@pytest.mark.parametrize("unknown", [[], ["colour"], ["scattering"], 3])
def test_a_wrong_choice_of_unknowns_is_refused(unknown):
    with pytest.raises(fd.InputError, match="unknown"):
        fd.invert(CASE.medium, DATA, unknown=unknown)


def test_a_voxel_image_reaches_the_noise_level_at_a_contrast_of_three():
    fine, case = strip((24, 17, 7), spacing=0.75), strip((24, 17, 7))
    result = fd.invert(case.medium, fine.data(0.01), unknown=["uneven"])
    assert result.success and case.truth.ravel()[np.argmax(result.mua)] and result.mua.max() > 0.02


def test_toasts_noiseless_data_give_voxel_images_of_its_phantom_without_a_sigma(public_data):
    folder, names = public_data / "toast_formats", ("circle25_32x32.qm", "fmod_cplx_direct.fem", "farg_cplx_direct.fem")
    scan = fd.io.read_toast(*(folder / name for name in names), frequency_mhz=100)
    probe, mesh = replace(scan.probe, source_width=2, detector_width=2), fd.io.read_mesh(folder / "ellips_tri10.msh")
    start = replace(mesh, mua=0.025, musp=2.0, labels=None).medium(0.5)
    data = fd.Measurements(probe, np.where(probe.distances > 10, scan.values, np.nan))
    result = fd.invert(start, data, unknown=["uneven", "gains"])
    for name in ("mua", "musp"):
        assert (
            np.corrcoef(getattr(result, name)[start.inside], getattr(mesh.medium(0.5), name)[start.inside])[0, 1] > 0.75
        )
    assert result.success


def test_steady_light_does_not_tell_mua_from_musp_by_an_index_that_is_a_little_off():
    grid, across = fd.Grid((40, 20), 2.0), np.linspace(8, 72, 12)
    probe = fd.Probe([(x, 0) for x in across], [(x, 40) for x in across], 0)
    clean = fd.simulate(fd.Medium(grid, 0.01, 1.0, 1.37), probe, accuracy=0.01)
    result = fd.invert(fd.Medium(grid, 0.01, 1.0, 1.45), with_noise(clean, 0.01, "relative", np.random.default_rng(0)))
    assert result.bulk[0]["mua"][1] < 0.01 < result.bulk[0]["mua"][2] and "cannot fix" in result.message
