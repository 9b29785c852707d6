import numpy as np
import pytest
import tapping

import fastdot as fd
from fastdot.interop.mne import recording

mne = pytest.importorskip("mne")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:the recording names neither")


@pytest.fixture
def path(public_data):
    return public_data / "recordings/unts_tapping.snirf"


@pytest.mark.parametrize("as_density", [False, True])
def test_the_adapter_gives_the_files_channels_and_places_on_a_head(path, as_density):
    raw = mne.io.read_raw_snirf(path, verbose=False)
    ours, theirs = (
        fd.io.read_recording(path),
        recording(mne.preprocessing.nirs.optical_density(raw) if as_density else raw),
    )
    assert np.array_equal(theirs.pairs, ours.pairs) and np.array_equal(theirs.wavelengths_nm, ours.wavelengths_nm)
    assert abs(theirs.density - ours.density).max() < 1e-6
    assert theirs.times_s == pytest.approx(ours.times_s, abs=1e-4)
    assert theirs.events["tapping"] == pytest.approx(ours.events["tapping"])
    head = fd.Head.ellipsoid(4)
    ours, theirs = (fd.register(each, head.medium(), head.landmarks) for each in (ours, theirs))
    assert len(theirs.registration.landmark_errors) == 5
    assert theirs.detectors == pytest.approx(ours.detectors, abs=0.01)


def test_bad_channels_and_spans_stay_out_and_onsets_follow_a_crop(path):
    raw = mne.io.read_raw_snirf(path, verbose=False).crop(36)
    raw.info["bads"] = ["S2_D3 770"]
    raw.annotations.append(100, 3, "BAD_motion")
    found = recording(raw)
    assert found.dropped == {(2, 1): "marked bad in MNE"} and not found.pairs[2, 1]
    assert list(found.events) == ["tapping"] and found.events["tapping"][0, 0] == pytest.approx(60.12 - 36)
    with pytest.warns(UserWarning, match=r"1 of 20 trials.*gap \(64 to 67 s\)"):
        found.average("tapping")


def test_a_flat_layout_gets_no_landmarks_of_a_template(public_data):
    path = public_data / "recordings/homer3_tapping.snirf"
    found = recording(mne.io.read_raw_snirf(path, verbose=False))
    assert not found.landmarks and found.distances == pytest.approx(fd.io.read_recording(path).distances)


def test_haemoglobin_is_refused_with_the_step_to_leave_out(tmp_path):
    made = tapping.recorded(tapping.half_space({"a": (0, 0, 15)}, 2, 30), np.random.default_rng(0), trials=1)
    density = mne.preprocessing.nirs.optical_density(mne.io.read_raw_snirf(tapping.write(tmp_path / "a.snirf", made)))
    with pytest.raises(fd.InputError, match=r"hbo, hbr.*before beer_lambert_law"):
        recording(mne.preprocessing.nirs.beer_lambert_law(density))
    with pytest.raises(fd.InputError, match="MNE's Raw, not str"):
        recording("a.snirf")
