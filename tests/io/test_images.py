import contextlib
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fastdot as fd
from fastdot.io.oblique import resampled

GRIDS = [fd.Grid((4, 3, 2), (0.1, 1.5, 2), (-1.7, 0, 30)), fd.Grid((4, 3), (0.5, 2), -8)]


@pytest.fixture
def nibabel():
    return pytest.importorskip("nibabel")


def ramp(grid):
    """An image from which each voxel's position can be read."""
    return sum(weight * along for weight, along in zip((1, 10, 100), grid.centres(), strict=False))


@pytest.mark.parametrize("grid", GRIDS)
def test_niftis_affine_puts_each_voxel_at_its_centre(nibabel, grid, tmp_path):
    fd.io.write_nifti(tmp_path / "a.nii.gz", ramp(grid), grid)
    volume = nibabel.load(tmp_path / "a.nii.gz")
    values = np.atleast_3d(volume.get_fdata())
    for affine in (volume.get_sform(), volume.get_qform()):
        centres = nibabel.affines.apply_affine(affine, list(np.ndindex(values.shape)))
        np.testing.assert_allclose(centres @ [1, 10, 100], values.ravel(), atol=1e-4)
    assert volume.header.get_xyzt_units()[0] == "mm"


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("boolean", [False, True])
def test_vtks_points_are_the_centres_with_x_running_fastest(grid, boolean, tmp_path):
    middle = ramp(grid).mean() + 0.01
    fd.io.write_vtk(tmp_path / "a.vtk", ramp(grid) > middle if boolean else ramp(grid), grid)
    *lines, points = (tmp_path / "a.vtk").read_bytes().split(b"\n", 10)
    header = {line.split()[0].decode(): line.decode().split()[1:] for line in lines}
    counts, origin, spacing = (np.array(header[key], float) for key in ("DIMENSIONS", "ORIGIN", "SPACING"))
    indices = np.array(list(np.ndindex(*counts.astype(int)[::-1])))[:, ::-1]
    expected = (origin + indices * spacing) @ [1, 10, 100]
    values = np.frombuffer(points[:-1], {"double": ">f8", "unsigned_char": "u1"}[header["SCALARS"][1]])
    np.testing.assert_allclose(values, expected > middle if boolean else expected)


def test_a_scanners_swapped_and_reversed_axes_are_set_upright(nibabel, tmp_path):
    affine = np.array([[0, 0, -2e-3, 0.01], [1e-3, 0, 0, -0.005], [0, -3e-3, 0, 0], [0, 0, 0, 1]])
    centres = 1000 * nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((4, 3, 2)), 0, -1))
    volume = nibabel.Nifti1Image((centres @ [1, 10, 100])[..., None], affine)
    volume.header.set_xyzt_units("meter")
    nibabel.save(volume, tmp_path / "a.nii")
    image, grid = fd.io.read_image(tmp_path / "a.nii")
    assert (grid.shape, grid.spacing) == ((2, 4, 3), (2, 1, 3))
    np.testing.assert_allclose(image, ramp(grid))


def oblique_image(nibabel, path, function):
    """Write a function of x, y and z on tilted, mirrored and unequal voxels, and read it."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.2, -0.3, 1.3]).as_matrix() * [1.0, -1.25, 1.5]
    affine[:3, 3] = affine[:3, :3] @ [-21, -17, -14]
    centres = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((42, 34, 28)), 0, -1))
    nibabel.save(nibabel.Nifti1Image(function(*np.moveaxis(centres, -1, 0)), affine), path)
    return fd.io.read_image(path)


def test_an_oblique_image_is_resampled_in_place(nibabel, tmp_path):
    image, grid = oblique_image(nibabel, tmp_path / "a.nii", lambda x, y, z: x + 10 * y + 100 * z)
    assert grid.spacing == (1.25, 1.0, 1.5)
    within = sum(axis**2 for axis in grid.centres()) < 19**2
    np.testing.assert_allclose(image[within], ramp(grid)[within], atol=1e-3)


@pytest.mark.parametrize("core", [1, 7])
def test_oblique_labels_and_masks_keep_their_values_and_their_shapes(nibabel, core, tmp_path):
    def labels(x, y, z):
        return np.select([(x - 5) ** 2 + y**2 + z**2 < 64, x**2 + y**2 + z**2 < 18**2], [core, 1]).astype(np.uint8)

    image, grid = oblique_image(nibabel, tmp_path / "a.nii", labels)
    assert (set(np.unique(image)), image.dtype == bool) == ({0, 1, core}, core == 1)
    expected = labels(*grid.centres())
    assert np.count_nonzero(image != expected) < 0.04 * np.count_nonzero(expected)


@pytest.mark.parametrize("stored", [np.uint8, np.int16])
def test_labels_that_were_stretched_over_an_integer_type_come_back_whole(nibabel, stored, tmp_path):
    labels = np.arange(8.0).reshape(2, 2, 2)
    nibabel.save(nibabel.Nifti1Image(labels, np.eye(4), dtype=stored), tmp_path / "a.nii")
    assert not np.array_equal(nibabel.load(tmp_path / "a.nii").get_fdata(), labels)
    assert np.array_equal(fd.io.read_image(tmp_path / "a.nii")[0], labels)


def test_a_slice_that_leaves_its_plane_is_refused(nibabel, tmp_path):
    nibabel.save(nibabel.Nifti1Image(np.ones((2, 2)), np.eye(4) + np.diag([0.1, 0.1, 0], -1)), tmp_path / "a.nii")
    with pytest.raises(fd.InputError, match="plane of constant z"):
        fd.io.read_image(tmp_path / "a.nii")


@pytest.mark.parametrize(
    ("stored", "expected"),
    [(np.eye(3, dtype=int), np.eye(3) > 0), (255 * np.eye(3, dtype="u1"), np.eye(3) > 0), (-np.eye(3), -np.eye(3))],
)
def test_masks_are_boolean_and_other_arrays_are_floats(stored, expected, tmp_path):
    np.save(tmp_path / "a.npy", stored)
    image, grid = fd.io.read_image(tmp_path / "a.npy")
    assert grid is None and image.dtype == expected.dtype and np.array_equal(image, expected)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [(np.array([[{}]]), "not an array of numbers"), (np.ones((2, 2), complex), "real"), (np.ones(3), "two or three")],
)
def test_an_array_that_is_no_image_is_refused(stored, cause, tmp_path):
    np.save(tmp_path / "a.npy", stored)
    with pytest.raises(fd.InputError, match=cause):
        fd.io.read_image(tmp_path / "a.npy")


def test_a_transposed_image_or_a_wrong_ending_is_not_written(tmp_path):
    with pytest.raises(fd.InputError, match="transposed"):
        fd.io.write_vtk(tmp_path / "a.vtk", np.ones((3, 4)), GRIDS[1])
    with pytest.raises(fd.InputError, match=r"ends in \.vtk"):
        fd.io.write_vtk(tmp_path / "a.vti", np.ones((4, 3)), GRIDS[1])
    assert not list(tmp_path.iterdir())


def test_a_missing_nibabel_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(fd.InputError, match="pip install nibabel"):
        fd.io.write_nifti(tmp_path / "a.nii", np.ones((4, 3)), GRIDS[1])


def test_importing_loads_neither_h5py_nor_nibabel():
    code = "import sys, fastdot.io; assert not {'h5py', 'nibabel'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("air", [0, np.nan])
def test_the_air_of_an_oblique_map_blends_into_no_tissue(nibabel, air, tmp_path):
    def ball(x, y, z):
        return x**2 + y**2 + z**2 < 15**2

    mask = oblique_image(nibabel, tmp_path / "a.nii", lambda *xyz: ball(*xyz).astype("u1"))[0]
    musp = oblique_image(nibabel, tmp_path / "a.nii", lambda *xyz: np.where(ball(*xyz), 1.25, air))[0]
    np.testing.assert_allclose(musp, np.where(mask, 1.25, air))


def test_oblique_labels_that_are_nearly_whole_get_no_new_values(nibabel, tmp_path):
    image = oblique_image(nibabel, tmp_path / "a.nii", lambda x, y, z: np.select([x > 5, x > -5], [0.9882, 3.0118]))[0]
    assert np.unique(image).tolist() == [0, 0.9882, 3.0118]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("layer", "share"), [(slice(4, 5), "200%"), (slice(5, 6), "0%"), (slice(4, 6), None)])
def test_a_layer_that_resampling_loses_or_doubles_is_named(layer, share):
    labels = np.ones((12, 12))
    labels[:, layer], labels[:, layer.stop :] = 2, 3
    with pytest.warns(UserWarning, match=f"label 2 has {share} of") if share else contextlib.nullcontext():
        coarse = resampled(labels, np.eye(2), np.full(2, 0.5), fd.Grid((2, 6), 2.0))  # a crop loses nothing
    assert (coarse == 2).any() == (share != "0%")


@pytest.mark.filterwarnings("error")
def test_a_header_that_gives_two_places_is_named(nibabel, tmp_path):
    volume = nibabel.Nifti1Image(np.ones((20, 8, 8)), np.diag([-2.0, 2, 2, 1]))
    volume.set_qform(np.diag([2.0, 2, 2, 1]), "scanner", update_affine=False)
    nibabel.save(volume, tmp_path / "a.nii")
    with pytest.warns(UserWarning, match="76 mm apart, and one is the other's mirror. The sform is used"):
        assert fd.io.read_image(tmp_path / "a.nii")[1].origin[0] == -39


def test_a_head_is_read_without_its_enclosed_air(nibabel, tmp_path):
    labels = np.pad(np.pad(np.zeros((1, 1, 1)), 3, constant_values=1.98), 2)
    fd.io.write_nifti(tmp_path / "a.nii", labels, fd.Grid(labels.shape, 2.0))
    with pytest.warns(UserWarning, match="1 voxels of enclosed air"):
        assert np.count_nonzero(fd.Head.read(tmp_path / "a.nii", ["scalp", "grey"]).labels == 2) == 7**3
