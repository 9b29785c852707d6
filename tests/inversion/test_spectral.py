"""One shape for several wavelengths, and a photon counter's curves, against scans with a known truth."""

from dataclasses import replace

import numpy as np
import pytest
from blood import TUMOUR, WATER, Counter, ball, blood_in, blood_scan, mua_of, share_of
from scenes import facing, strip, true_misfit

import fastdot as fd
from fastdot.studies.phantoms import dice, with_noise

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BALL = (24, 17, 6)
DARK, LIGHT, PLAIN = (strip(BALL, spacing=2.0, inside=mua) for mua in (0.03, 0.004, 0.01))


def inputs(cases, level=0.005):
    return {nm: case.medium for nm, case in cases.items()}, {
        nm: case.data(level, seed=nm) for nm, case in cases.items()
    }


@pytest.fixture(scope="module")
def tumours():
    """For a few draws of the noise."""
    scan = blood_scan((60, 36), 2.0, 10, (27, 18), 5)
    return [fd.invert_spectral(scan.media, data, reference=plain) for data, plain in map(scan.noisy, range(4))]


def test_a_balls_blood_is_found(tumours):
    errors = np.array(list(map(blood_in, tumours))) - TUMOUR
    assert np.all(np.sqrt(np.mean(errors**2, axis=0)) < (0.2 * TUMOUR[0], 0.05))


def test_the_intervals_hold_the_truth_and_allow_for_errors_that_the_wavelengths_share(tumours):
    held = []
    for results in tumours:
        ((found,), pieces) = results.amounts(water=WATER), {nm: each.pieces()[0] for nm, each in results.items()}
        assert (found["hbt"].value, found["saturation"].value) == pytest.approx(blood_in(results))
        ends = [found[name][1:] for name in ("hbt", "saturation")] + [p.intervals["mua"] for p in pieces.values()]
        truths = [*TUMOUR, *(mua_of(nm, *TUMOUR) for nm in pieces)]
        held.append([low < truth < high for (low, high), truth in zip(ends, truths, strict=True)])
        rng = np.random.default_rng(0)
        logs = {nm: np.log(piece.intervals["mua"]) for nm, piece in pieces.items()}
        apart = fd.unmix({nm: rng.lognormal(e.mean(), np.ptp(e) / 3.92, 999) for nm, e in logs.items()}, water=WATER)
        width = np.ptp(np.quantile(apart["hbo"] / (apart["hbo"] + apart["hbr"]), [0.025, 0.975]))
        assert found["saturation"].high - found["saturation"].low < width / 2
    assert np.mean(held) >= 0.75  # the five of one draw miss together


def test_the_images_are_those_of_unmix_and_a_known_amount_may_be_an_image(tumours):
    results = tumours[0]
    images, water = results.images(water=WATER), np.full((30, 18), WATER)
    assert (images["hbt"][2, 2], images["saturation"][2, 2]) == pytest.approx(
        (20, 0.75), rel=0.02
    )  # fitted to the reference
    assert results.amounts(water=water) == results.amounts(water=WATER)
    labels = [axes.get_ylabel() for axes in results.plot(("hbo", "hbr", "water")).axes]
    assert {"total haemoglobin (µM)", "oxygen saturation", "share of water"} <= set(labels)


def test_the_results_are_stored_with_their_intervals(tumours, tmp_path):
    (results := tumours[0]).save(tmp_path / "all.npz")
    again = fd.load(tmp_path / "all.npz")
    assert isinstance(again, fd.SpectralResults) and list(again) == list(results)
    assert again.amounts(water=WATER) == results.amounts(water=WATER)
    assert all(again[nm].pieces() == results[nm].pieces() and again[nm].bulk == results[nm].bulk for nm in results)


def test_a_piece_may_be_darker_lighter_or_unseen_and_the_probes_may_differ():
    other = strip(BALL, spacing=2.0, inside=0.004, optodes=7, frequencies=(200,))
    media, data = inputs({780: PLAIN, 690: DARK, 830: other})
    results = fd.invert_spectral(media, data)
    assert isinstance(results, dict) and list(results) == [780, 690, 830] and results.success
    assert [result.pieces()[0].mua for result in results.values()] == pytest.approx([0.01, 0.03, 0.004], rel=0.12)
    for nm, result in results.items():
        (piece,), (first,) = result.pieces(), results[780].pieces()
        assert np.array_equal(result.inclusion, results[780].inclusion) and DARK.dice(result) > 0.9
        assert (piece.centroid, piece.volume) == (first.centroid, first.volume)
        assert piece.intervals["volume"] == pytest.approx(first.intervals["volume"])
        assert result.misfit == pytest.approx(true_misfit(media[nm], data[nm], result), rel=0.03)


def test_pieces_that_each_show_at_one_wavelength_are_both_in_every_result():
    cases = {690: strip((16, 17, 6), spacing=2.0), 830: strip((44, 19, 5), spacing=2.0)}
    results = fd.invert_spectral(*inputs(cases))
    values = [[piece.mua for piece in result.pieces()] for result in results.values()]
    np.testing.assert_allclose(values, [[0.03, 0.01], [0.01, 0.03]], rtol=0.15)


@pytest.mark.parametrize(("inside", "count"), [(0.0106, 1), (0.01, 0)])
def test_the_wavelengths_evidence_adds_up_for_a_faint_piece(inside, count):
    cases = dict.fromkeys(range(900, 960, 10), strip(BALL, spacing=2.0, inside=inside))
    media, data = inputs(cases, 0.06)
    assert sum(bool(fd.invert(media[nm], data[nm], unknown=["shape"]).pieces()) for nm in data) <= len(data) / 2
    assert len(fd.invert_spectral(media, data, unknown=["shape"])[900].pieces()) == count


def test_a_wavelength_with_a_mistake_fails_by_name_and_spares_the_others():
    media, data = inputs({690: DARK, 780: LIGHT, 830: DARK})
    data[830] = fd.Measurements(data[830].probe, data[830].values.conj(), data[830].sigma)
    with pytest.warns(UserWarning, match="at 830 nm: .*wrong sign"):
        results = fd.invert_spectral(media, data)
    assert [result.success for result in results.values()] == [True, True, False] and not results.success
    assert DARK.dice(results[690]) > 0.9 and "830" in results.plot().get_suptitle()


def test_labelled_tissue_is_fitted_in_the_box_that_either_probe_sees():
    grid = fd.Grid((150, 18), 2.0)
    labels, share = 1 + (grid.centres()[1] > 10) * np.ones(grid.shape, int), share_of(grid, ball((30, 20), 6))
    media, data, probe = {}, {}, facing((60, 36), 10)
    for nm, factor, shift in ((690, 3, 0), (830, 2, 8)):
        media[nm] = fd.Medium.from_labels(grid, labels, {1: (0.02, 0.8), 2: (nm * 2e-5, 1.0)})
        moved = fd.Probe(np.add(probe.sources, (shift, 0)), np.add(probe.detectors, (shift, 0)), 100)
        clean = fd.simulate(media[nm], moved, mua=media[nm].mua * (1 + (factor - 1) * share))
        data[nm] = with_noise(clean, 0.005, "relative", np.random.default_rng(nm))
    results = fd.invert_spectral(media, data)
    assert results.success and results[830].grid == grid and dice(results[830].inclusion, share > 0.5) > 0.85
    assert [r.pieces()[0].mua for r in results.values()] == pytest.approx([0.0414, 0.0332], rel=0.12)


def test_a_fine_grid_is_fitted_on_a_coarse_one_and_judged_on_its_own():
    cases = {nm: strip(BALL, spacing=0.2, frequencies=[100], inside=mua) for nm, mua in ((690, 0.03), (830, 0.02))}
    media, data = inputs(cases, 0.002)
    results = fd.invert_spectral(media, data)
    assert results.success and cases[690].dice(results[830]) > 0.95 and len(results.amounts()) == 1
    for nm, result in results.items():
        assert result.misfit == pytest.approx(true_misfit(result.medium, data[nm], result), abs=0.03)


def test_the_papers_problem_and_a_checkpoint_serve_too(tmp_path):
    (media, data), steps = inputs({690: DARK, 830: LIGHT}), ([], [])
    options = {"mua_inside": {690: 0.03, 830: 0.004}, "method": "randomized", "checkpoint": tmp_path / "run.npz"}
    first, again = (fd.invert_spectral(media, data, progress=seen.append, **options) for seen in steps)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run-690nm.npz", "run-830nm.npz"]
    assert first.success and DARK.dice(first[830]) > 0.9 and first[830].mua_inside == 0.004
    assert np.array_equal(first[690].inclusion, again[690].inclusion) and len(steps[1]) < len(steps[0])


MEDIA, DATA = inputs({690: DARK, 830: LIGHT})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"media": DARK.medium}, "media must be a dict by wavelength.*Medium"),
        ({"data": {}}, "data must be a dict.*empty"),
        ({"reference": DARK.plain}, "reference must be a dict"),
        ({"reference": {690: DARK.plain}}, "reference has the wavelengths 690 nm, but data has 690, 830"),
        ({"data": {"red": DATA[690]}}, "wavelength in nm.*'red'"),
        ({"data": {0: DATA[690]}}, "must be positive"),
        ({"data": DATA | {830: np.ones(3)}}, "at 830 nm: data must be a Measurements"),
        ({"media": MEDIA | {830: strip().medium}}, "690 and 830 nm must share their grid"),
        ({"media": MEDIA | {830: replace(DARK.medium, region=np.eye(30, 18) == 0)}}, "region.*18 voxels"),
        ({"mua_inside": 0.03}, "mua_inside must be a dict"),
        ({"mua_inside": {690: 0.03, 830: None}}, "every wavelength, or at none"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, cause):
    with pytest.raises(fd.InputError, match=cause):
        fd.invert_spectral(**{"media": MEDIA, "data": DATA} | changes)


def test_a_cylinder_is_placed_and_measured_from_raw_histograms():
    counter, centre, errors = Counter(), (38, 31, 10), []
    for seed, contrasts in enumerate([(3, 1), (1, 0.35), (0.5, 1.5)]):
        data, plain = counter.scans(counter.cylinder(centre, contrasts), seed)
        result = fd.invert_spectral({830: counter.medium}, {830: data}, reference={830: plain})[830]
        (piece,) = result.pieces()
        assert result.success and np.linalg.norm(np.subtract(piece.centroid, centre)) < 2.5
        errors.append(np.log(np.divide((piece.mua / counter.MUA, piece.musp / counter.MUSP), contrasts)))
    assert np.all(np.sqrt(np.mean(np.square(errors), axis=0)) < (0.35, 0.27))
