import pickle
from dataclasses import replace

import numpy as np
import pytest

import fastdot as fd

TIMES = np.arange(3000) / 5
ONSETS = np.arange(30, 560, 40.0)


def row(lengths, density, times=TIMES, **more):
    """One source, with a detector at each length. Both wavelengths have density[frame, channel]."""
    both = np.stack([density, 2 * np.asarray(density)], axis=1)
    more = {"events": {"tap": [(onset, 10) for onset in ONSETS]}} | more
    return fd.Recording(
        [(0, 0)], [(x, 0) for x in lengths], (760, 850), times, np.ones((len(lengths), 1)), both, **more
    )


def wave(hz, times=TIMES):
    return 0.01 * np.sin(2 * np.pi * hz * times)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(0, 0.003, (len(TIMES), count))


def test_cleaning_says_which_channels_it_dropped_and_why():
    density = noise(9)
    density[:, 1], density[:, 2], density[:, 3] = np.nan, 0, density[:, 3].clip(-0.002)
    density[:, 4] *= 50
    density[1000:, 5] = np.nan
    density[:, 7] += TIMES / 600  # a drift is no noise
    density[:, 8] = (density[:, 8].clip(-0.005) / 0.004).round() * 0.004  # nor are coarse counts a ceiling
    cleaned = row([30] * 6 + [60, 30, 30], density).cleaned()
    reasons = {detector: reason.split(" at ")[0] for (detector, _), reason in cleaned.dropped.items()}
    assert reasons == {1: "dead", 2: "constant", 3: "saturated", 4: "noisy", 5: "dead", 6: "too long"}
    assert np.flatnonzero(cleaned.pairs).tolist() == [0, 7, 8] and cleaned.density.shape == (3000, 2, 3)
    assert "2 dead, 1 constant, 1 saturated, 1 noisy, 1 too long" in str(cleaned)


def test_a_smooth_response_that_rests_at_its_baseline_is_not_saturated():
    bumps = 0.01 * np.maximum(1 - (np.subtract.outer(TIMES, ONSETS) / 8) ** 2, 0).sum(axis=1)
    assert not row([30, 30], np.outer(bumps, [1, 0.5])).cleaned().dropped


def test_each_step_of_cleaning_can_be_left_out():
    recording = row([8, 30, 60], noise(3) * [1, 50, 0])
    kept = recording.cleaned(band_hz=None, max_distance=None, min_snr=None, drop_saturated=False, short_distance=None)
    assert np.array_equal(kept.density, recording.density)
    with pytest.raises(fd.InputError, match=r"leaves no channel: 3 too long.*max_distance"):
        recording.cleaned(max_distance=5)


@pytest.mark.parametrize("jitter", [0, 0.06])
def test_the_band_passes_the_blood_with_no_delay_and_stops_the_pulse_and_the_drift(jitter):
    times = TIMES + np.random.default_rng(0).uniform(-jitter, jitter, len(TIMES))
    density = wave(0.05, times) + wave(1.1, times) + wave(0.002, times) + times / 1000
    cleaned = row([30], density[:, None], times).cleaned()
    assert np.array_equal(cleaned.times_s, times)
    assert abs(cleaned.density[:, 0, 0] - wave(0.05, times))[500:-500].std() < 0.03 * 0.01


def test_what_short_channels_see_is_taken_off_the_long_ones():
    scalp, brain = wave(0.1), wave(0.03)
    cleaned = row([8, 9, 30], np.column_stack([scalp, scalp, 2.5 * scalp + brain]) + noise(3) / 30).cleaned()
    assert abs(cleaned.density[:, 0, 2] - brain)[500:-500].max() < 5e-4


def test_a_response_that_short_channels_barely_see_is_not_taken_off():
    brain = wave(0.03)
    cleaned = row([10, 30], np.column_stack([0.02 * brain, brain]) + noise(2) / 300).cleaned(drop_saturated=False)
    assert cleaned.density[:, 0, 1].std() > 0.85 * brain.std()


def test_an_average_counts_from_the_onset_between_frames_and_loses_the_baseline():
    onsets = ONSETS + 0.07
    density = 1 + np.maximum(10 - abs(np.subtract.outer(TIMES, onsets) - 11), 0).sum(axis=1)
    average = row([30], density[:, None], events={"tap": [(onset, 10) for onset in onsets]}).average("tap", -4, 20)
    assert average.times_s == pytest.approx(np.arange(-20, 101) / 5)
    assert average.density[:, 0, 0] == pytest.approx(np.maximum(10 - abs(average.times_s - 11), 0), abs=0.1)
    assert average.density[50, :, 0] == pytest.approx([5, 10])
    assert average.events["tap"].tolist() == [[0, 10]]


def test_an_averages_error_is_the_noise_over_the_root_of_its_trials():
    error = row([30] * 8, noise(8)).average("tap").trials.error
    assert error.mean(axis=1) == pytest.approx(np.array([0.003, 0.006]) / np.sqrt(len(ONSETS)), rel=0.08)


def test_an_unknown_event_is_told_from_those_that_there_are():
    with pytest.raises(fd.InputError, match=r"no event 'taps'. Its events are 'tap'. Did you mean 'tap'"):
        row([30], noise(1)).average("taps")


def test_trials_past_the_end_are_left_out_with_a_word_and_all_of_them_is_an_error():
    recording = row([30], noise(1), events={"tap": [(100, 0), (590, 0)], "first": [(100, 0)], "late": [(700, 0)]})
    with pytest.warns(UserWarning, match=r"1 of 2 trials.*onsets at 590 s.*past the end"):
        assert np.array_equal(recording.average("tap").density, recording.average("first").density)
    with pytest.raises(fd.InputError, match=r"all trials of 'late'.*past the end.*0 to 599.8 s"):
        recording.average("late")


@pytest.mark.parametrize("as_nan", [True, False])
def test_a_gap_spoils_only_its_own_trial_even_after_cleaning(as_nan):
    density, lost = np.column_stack([wave(0.025)] * 2) + noise(2) / 30, (TIMES > 112) & (TIMES < 128)
    whole = row([30, 30], density).cleaned().average("tap")
    density[lost] = np.nan
    recording = row([30, 30], density) if as_nan else row([30, 30], density[~lost], TIMES[~lost])
    with pytest.warns(UserWarning) as said:
        cleaned = recording.cleaned()
        average = cleaned.average("tap")
    assert "gap (112 to 128 s)" in str(said[-1].message) and np.isfinite(cleaned.density).all()
    assert 110 not in average.trials.onsets and len(average.trials.onsets) == len(ONSETS) - 1
    assert abs(average.density - whole.density).max() < 0.03 * abs(whole.density).max()


def test_a_few_missing_frames_are_bridged_with_a_word_and_do_not_spread():
    density = np.column_stack([wave(0.05)] * 2)
    density[[5, 700, 701, 702], 1] = np.nan
    with pytest.warns(UserWarning, match=r"1 channels are NaN.*4 of 3000 frames"):
        cleaned = row([30, 30], density).cleaned()
    assert abs(np.diff(cleaned.density, axis=2)).max() < 2e-4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"times_s": np.r_[TIMES[:7], TIMES[6:-1]]}, r"times_s\[7\] is 1.2, but it must be later"),
        ({"density": np.zeros((3000, 3, 2))}, "transposed"),
        ({"density": np.full((3000, 2, 3), np.inf)}, r"density\[0, 0, 0\] is inf"),
        ({"pairs": np.ones((1, 3))}, r"\(detectors, sources\)"),
        ({"wavelengths_nm": [800, 800]}, "that differ"),
        ({"events": {"tap": [10, 20, 30]}}, "rows of two times"),
        ({"landmarks": {"Nz": (0, np.nan, 0)}}, r"landmarks\['Nz'\]"),
    ],
)
def test_a_wrong_argument_is_named(change, words):
    with pytest.raises(fd.InputError, match=words):
        replace(row([30] * 3, noise(3)), **change)


def test_a_recording_keeps_its_own_frames():
    density = np.zeros((3000, 2, 1))
    recording = replace(row([30], noise(1)), density=density)
    density += 1
    assert not recording.density.any() and not recording.density.flags.writeable


def test_a_saved_or_pickled_average_is_read_back_whole(tmp_path):
    average = row([30, 60], noise(2), landmarks={"Nz": (1, 2, 3)}).cleaned().average("tap")
    average.save(tmp_path / "a.npz")
    for back in (
        fd.load(tmp_path / "a.npz"),
        fd.io.read_recording(tmp_path / "a.npz"),
        pickle.loads(pickle.dumps(average)),
    ):
        assert str(back) == str(average) and back.dropped == average.dropped
        assert np.array_equal(back.density, average.density) and np.array_equal(back.trials.error, average.trials.error)
