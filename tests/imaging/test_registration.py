from dataclasses import replace

import numpy as np
import pytest
import tapping

import fastdot as fd

SEMI = np.array([78, 98, 95])
THREE = "Nz", "LPA", "RPA"


@pytest.fixture(scope="module")
def head():
    return fd.Head.ellipsoid(3)


@pytest.fixture(scope="module")
def cap():
    """Over the left hemisphere, on the ellipsoid's own surface."""
    rays = np.random.default_rng(0).normal((-0.6, 0.1, 0.8), 0.2, (12, 3))
    points = SEMI * rays / np.linalg.norm(rays, axis=1, keepdims=True)
    return fd.Recording(points[:6], points[6:], tapping.NM, [0, 1], np.eye(6), np.zeros((2, 2, 6)))


def seen(cap, head, names=None, error=0):
    marks = {name: place for name, place in head.landmarks.items() if name in (names or head.landmarks)}
    return tapping.digitized(cap, marks, np.random.default_rng(1), error)


def scaled(recording, factors):
    marks = {name: place * factors for name, place in recording.landmarks.items()}
    return replace(
        recording, sources=recording.sources * factors, detectors=recording.detectors * factors, landmarks=marks
    )


def swapped(recording, first, second):
    marks = recording.landmarks
    return replace(recording, landmarks=marks | {first: marks[second], second: marks[first]})


@pytest.mark.parametrize("names", [None, THREE, ("Nz", "Iz", "LPA", "RPA"), ("Nz", "Cz", "LPA")])
def test_a_digitizers_frame_is_undone(cap, head, names):
    placed = fd.register(seen(cap, head, names), head.medium(), head.landmarks)
    assert abs(placed.sources - cap.sources).max() < 0.1 and abs(placed.detectors - cap.detectors).max() < 0.1
    assert max(placed.registration.landmark_errors.values()) < 1e-6


def test_a_narrower_head_is_stretched_and_the_disagreement_reported(cap, head):
    placed = fd.register(
        seen(
            scaled(cap, [0.85, 1, 1]), replace(head, landmarks={k: v * [0.85, 1, 1] for k, v in head.landmarks.items()})
        ),
        head.medium(),
        head.landmarks,
    )
    assert abs(placed.sources - cap.sources).max() < 1
    assert 5 < placed.registration.landmark_errors["LPA"] < 12 and "disagree by" in str(placed)


@pytest.mark.parametrize("height", [9, -7])
def test_optodes_move_straight_onto_a_staircase_past_any_cavity(cap, head, height):
    normals = cap.sources / SEMI**2
    off = replace(cap, sources=cap.sources + height * normals / np.linalg.norm(normals, axis=1, keepdims=True))
    hollow = fd.Medium(
        head.grid,
        0.01,
        1.0,
        region=(head.region < 0) & ~((head.region < -9) & (head.region > -15) & (head.grid.centres()[2] > 0)),
    )
    placed = fd.register(off, hollow)
    assert np.linalg.norm(placed.sources - cap.sources, axis=1).max() < 1.5
    assert placed.registration.moved[:6] == pytest.approx([abs(height)] * 6, abs=1.5)  # half a voxel


def test_usual_spellings_match_and_a_table_serves(cap, head, tmp_path):
    ours = seen(cap, head)
    spelt = dict(zip(["NASION", "inion", "Al", "right ear", "CZ"], ours.landmarks.values(), strict=True))
    (tmp_path / "marks.csv").write_text("".join(f"{k},{x},{y},{z}\n" for k, (x, y, z) in head.landmarks.items()))
    placed = fd.register(replace(ours, landmarks=spelt), head.medium(), tmp_path / "marks.csv")
    assert list(placed.registration.landmark_errors) == list(head.landmarks)


@pytest.mark.parametrize(
    ("names", "spoil", "words"),
    [
        (None, lambda r: scaled(r, [1, -1, 1]), "mirror image.*left-handed"),
        (THREE, lambda r: scaled(r, [1, -1, 1]), "mirror image.*left-handed"),
        (("Nz", "Iz", "LPA", "RPA"), lambda r: scaled(r, [1, -1, 1]), "mirror image.*left-handed"),
        (None, lambda r: swapped(r, "LPA", "RPA"), "LPA and RPA are swapped"),
        (THREE, lambda r: swapped(r, "LPA", "RPA"), "LPA and RPA are swapped"),
        (THREE, lambda r: swapped(r, "Nz", "RPA"), "swapped"),
        (None, lambda r: swapped(r, "Nz", "Cz"), "Nz and Cz.*swapped"),
        (None, lambda r: scaled(r, 0.1), "unit is wrong. Are the recording's in cm"),
        (None, lambda r: scaled(r, 0.001), "Are the recording's in m\\?"),
        (("Nz", "LPA"), lambda r: r, "three landmarks.*share Nz, LPA"),
        (None, lambda r: replace(r, landmarks={}), "recording has none.*slab"),
        (None, lambda r: replace(r, landmarks=dict.fromkeys(r.landmarks, (0, 0, 0))), "one line or point"),
        (None, lambda r: replace(r, landmarks=r.landmarks | {"Iz": r.landmarks["Iz"] + 50}), "disagree.*Iz"),
        (None, lambda r: replace(r, sources=r.sources + 300), "not on the medium's surface.*unit"),
    ],
)
def test_a_frame_that_cannot_be_right_is_refused_with_its_cause(cap, head, names, spoil, words):
    with pytest.raises(fd.InputError, match=words):
        fd.register(spoil(seen(cap, head, names, error=2)), head.medium(), head.landmarks)


@pytest.mark.parametrize(("factor", "shift", "words"), [(0.001, 0, "the head's in m"), (1, 120, "not in voxels")])
def test_a_heads_landmarks_in_another_frame_are_refused(cap, head, factor, shift, words):
    with pytest.raises(fd.InputError, match=words):
        fd.register(seen(cap, head), head.medium(), {k: factor * at + shift for k, at in head.landmarks.items()})


def test_an_optode_that_no_channel_uses_may_lie_anywhere(cap, head):
    parked = replace(cap, detectors=np.vstack([cap.detectors, (900, 0, 0)]), pairs=np.eye(7, 6))
    assert abs(fd.register(parked, head.medium()).sources - cap.sources).max() < 0.1


def test_three_landmarks_that_cannot_tell_the_side_are_a_warning(cap, head):
    with pytest.warns(UserWarning, match="mirror image in it lands on the head as well"):
        fd.register(swapped(seen(cap, head, ("LPA", "Cz", "RPA")), "LPA", "RPA"), head.medium(), head.landmarks)


def test_a_cap_that_shrinks_to_a_spot_is_refused(cap, head):
    middle = cap.sources[0]
    small = replace(cap, sources=middle + (cap.sources - middle) / 10, detectors=middle + (cap.detectors - middle) / 10)
    with pytest.raises(fd.InputError, match="all the optodes lie within"):
        fd.register(seen(small, head), head.medium(), head.landmarks)


def test_a_name_too_many_for_a_heads_labels_is_refused(head, tmp_path):
    fd.io.write_nifti(tmp_path / "head.nii", np.minimum(head.labels, 4), head.grid)
    with pytest.raises(fd.InputError, match=r"5 names, but the labels of .* run to 4"):
        fd.Head.read(tmp_path / "head.nii", ["scalp", "skull", "csf", "grey", "white"])
