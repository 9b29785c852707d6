from dataclasses import replace

import numpy as np
import pytest
import tapping

import fastdot as fd

CENTRES = {"left": (-12, 4, 16), "right": (13, -6, 16)}


@pytest.fixture(scope="module")
def scene():
    return tapping.half_space(CENTRES)


@pytest.fixture(scope="module")
def recording(scene):
    return tapping.recorded(scene, np.random.default_rng(0), rate=4)


@pytest.fixture(scope="module")
def media(recording):
    return fd.Head.slab(recording, 3).media(tapping.NM)


@pytest.fixture(scope="module")
def series(media, recording):
    return fd.reconstruct(media, recording.cleaned().average("left"))


def distance(series, image, place):
    return np.linalg.norm(tapping.highest(series, image) - place)


def test_a_patch_under_a_flat_layout_is_found_with_its_two_haemoglobins_apart(series):
    hbo, hbr, hbt = (series.image(name, 6, 14) for name in ("hbo", "hbr", "hbt"))
    assert distance(series, hbo, CENTRES["left"]) < 7 and distance(series, -hbr, CENTRES["left"]) < 7
    assert np.nanmin(hbr) / np.nanmax(hbo) == pytest.approx(-4 / 12, abs=0.08)
    assert np.nanmax(abs(hbt - hbo - hbr)) < 1e-5 and np.isnan(hbo[0, 0, -1])
    assert series.peaks()[0].stands_out


def test_each_patch_has_its_own_course_through_a_whole_recording(media, recording):
    whole = fd.reconstruct(media, recording.cleaned())
    courses = [whole.course("hbo", whole.around(centre)) for centre in CENTRES.values()]
    truths = [tapping.response(recording.times_s, recording.events[name][:, 0]) for name in CENTRES]
    alike = np.corrcoef(courses, truths)[:2, 2:]
    assert np.diag(alike).min() > 0.85 and np.diag(alike[::-1]).max() < 0.1


def test_a_course_is_the_mean_of_what_the_frames_images_show(series):
    where = np.broadcast_to(series.grid.centres()[0] < 0, series.grid.shape)
    means = [np.nanmean(series.image("hbr", time, time)[where]) for time in series.times_s[::40]]
    assert series.course("hbr", where)[::40] == pytest.approx(means, rel=1e-3, abs=1e-6)


def test_a_change_of_all_the_tissue_comes_out_in_micromolar_to_within_the_blur(scene, media):
    slab, probe = (
        fd.Medium(fd.Grid((60, 60, 20), 2.0, (-60, -60, 0)), 0.016, 0.8),
        fd.Probe(*(np.insert(p, 2, 0, axis=1) for p in scene[:2]), 0),
    )
    paths = -fd.sensitivity(slab, probe, pairs=scene.pairs).matvec(np.ones(slab.grid.size)).real
    density = np.multiply.outer([0, 1], np.outer(tapping.PER_MICROMOLAR @ [2, -1], paths))
    series = fd.reconstruct(
        dict.fromkeys(tapping.NM, slab), fd.Recording(*scene[:2], tapping.NM, [0, 1], scene.pairs, density)
    )
    x, y, z = slab.grid.centres()
    under = (abs(x) < 15) & (abs(y) < 15) & (z < 14)
    assert [series.course(name, under)[1] for name in ("hbo", "hbr")] == pytest.approx([2, -1], rel=0.3)


def shallow(media, depth):
    recording = tapping.recorded(tapping.half_space({"skin": (6, 6, depth)}), np.random.default_rng(0))
    return fd.reconstruct(media, recording.cleaned().average("skin"))


def test_a_patch_in_the_scalp_is_not_put_into_the_brain(media):
    series = shallow(media, 0)
    assert not series.brain.flat[np.nanargmax(series.image("hbo", 6, 14))]


def test_a_patch_in_the_skull_is_not_called_the_brains(media):
    assert shallow(media, 7).depth_evidence < 3


def test_a_noisy_channel_counts_for_little(media, recording, series):
    density = recording.density.copy()
    density[:, :, ::7] += np.random.default_rng(1).normal(0, 0.5, density[:, :, ::7].shape)
    noisy = fd.reconstruct(media, replace(recording, density=density).cleaned(min_snr=None).average("left"))
    ours, theirs = (each.image("hbo", 6, 14)[series.seen] for each in (series, noisy))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9


def test_random_onsets_stand_out_no_more_often_than_chance_has_it(scene, media):
    """With a chance of 1 in 100 each, three of twelve would stand out once in 5000 runs."""
    rng, found = np.random.default_rng(0), []
    whole = fd.reconstruct(media, tapping.recorded(scene, rng, trials=5, rate=2).cleaned())
    for _ in range(12):
        shuffled = replace(whole.recording, events={"none": np.column_stack([rng.uniform(6, 290, 10), np.zeros(10)])})
        found.append(replace(whole, recording=shuffled.average("none")).peaks()[0].p)
    assert np.sum(np.less_equal(found, 0.01)) < 3 and np.mean(found) > 0.2


def test_one_trial_that_is_listed_many_times_does_not_stand_out_for_that(media, recording):
    repeated = replace(recording.cleaned(), events={"once": [(200, 10)], "often": [(200, 10)] * 30})
    once, often = (
        fd.reconstruct(media, repeated.average(name), regularization=1).peaks()[0] for name in repeated.events
    )
    assert often.z < 1.5 * once.z + 1 and not often.stands_out


def test_dead_channels_and_missing_frames_leave_a_finite_image(media, recording):
    density = recording.density.copy()
    density[:, 0, 3], density[:, 1, 4], density[100:103, :, 5] = np.nan, 0, np.nan
    with pytest.warns(UserWarning) as said:
        series = fd.reconstruct(media, replace(recording, density=density))
    assert "2 channels are NaN or constant" in str(said[0].message) and "Straight lines" in str(said[1].message)
    assert np.isfinite(series.image("hbo", 20, 30)[series.seen]).all()


def test_a_saved_series_gives_the_same_images(series, tmp_path):
    series.save(tmp_path / "series.npz")
    back = fd.load(tmp_path / "series.npz")
    assert np.array_equal(back.image("hbo", 5, 15), series.image("hbo", 5, 15), equal_nan=True)
    assert back.peaks()[0].position == series.peaks()[0].position and back.peaks()[0].p is None


def test_the_pictures_name_what_they_show(series, recording):
    figure = series.plot()
    assert "8 trials of 'left'. The peak stands out" in figure.get_suptitle()
    assert {"HbO, 5 to 15 s", "HbR, 5 to 15 s"} <= {axes.get_title() for axes in figure.axes}
    assert [axes.get_title() for axes in recording.plot().axes[:2]] == ["760 nm", "850 nm"]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda m, r: (m, replace(r, wavelengths_nm=[760], density=r.density[:, :1])), "one wavelength alone, 760 nm"),
        (lambda m, r: ({760: m[760], 830: m[850]}, r), "lack the recording's wavelength 850 nm: they have 760, 830"),
        (lambda m, r: (m[760], r), "dict with a Medium for each wavelength"),
        (lambda m, r: (m | {850: fd.Medium(fd.Grid((9, 9, 9), 2), 0.01, 1)}, r), "differ in their grid"),
        (lambda m, r: (m, replace(r, sources=r.sources + 200)), r"not on the medium's surface.*register"),
    ],
)
def test_what_cannot_be_imaged_is_refused_with_its_cause(media, recording, spoil, words):
    with pytest.raises(fd.InputError, match=words):
        fd.reconstruct(*spoil(media, recording))


def test_a_wrong_question_to_a_series_is_named(series):
    with pytest.raises(fd.InputError, match="'hbo', 'hbr', 'hbt'"):
        series.image("oxy", 0, 1)
    with pytest.raises(fd.InputError, match=r"no recorded frame.*from -5 to 25 s"):
        series.image("hbo", 30, 40)
    with pytest.raises(fd.InputError, match="sees none"):
        series.course("hbo", ~series.seen)


def test_the_public_tapping_raises_hbo_and_lowers_hbr_over_the_hand(public_data):
    head = tapping.colin(public_data)
    series = tapping.imaged(fd.io.read_recording(public_data / "recordings/unts_tapping.snirf"), head)
    for name, sign in (("hbo", 1), ("hbr", -1)):
        image = sign * series.image(name, 5, 15)
        assert np.nanmax(image) == np.nanmax(abs(image)) and distance(series, image, tapping.HAND) < 12
    assert series.peaks()[0].stands_out and np.array_equal(series.brain, head.labels > 2)


def test_patches_on_either_hemisphere_of_a_finer_head_are_found_through_a_file(public_data, tmp_path):
    rng, fine, head = np.random.default_rng(0), tapping.colin(public_data, 1), tapping.colin(public_data)
    scene = tapping.on_head(
        fine.labels, fine.grid, 3, {"left": head.landmarks["C3"], "right": head.landmarks["FC4"]}, rng
    )
    made, dead = tapping.with_dead_channels(tapping.recorded(scene, rng), rng)
    made = tapping.digitized(made, {name: head.landmarks[name] for name in ("Nz", "Iz", "LPA", "RPA", "Cz")}, rng)
    placed = fd.register(
        fd.io.read_recording(tapping.write(tmp_path / "a.snirf", made)).cleaned(), head.medium(), head.landmarks
    )
    assert set(placed.dropped) == dead
    whole = fd.reconstruct(head.media(tapping.NM), placed)
    for name, centre in scene.centres.items():
        series = replace(whole, recording=placed.average(name))
        assert distance(series, series.image("hbo", 6, 14), centre) < 12
        truth = tapping.response(made.times_s, made.events[name][:, 0])
        assert np.corrcoef(whole.course("hbo", whole.around(centre, 8)), truth)[0, 1] > 0.8
