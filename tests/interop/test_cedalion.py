"""Against Cedalion itself, and against the MNE-NIRS that it brings. `make test-cedalion` sets up their environment."""

import numpy as np
import pytest
import tapping

import fastdot as fd
from fastdot.interop.cedalion import compute_fluence, compute_sensitivity

cedalion = pytest.importorskip("cedalion", reason="it pins NumPy and SciPy: run `make test-cedalion`")
pytestmark = pytest.mark.filterwarnings("ignore:voxel size is not 1")
LAYERS = {"scalp": 5, "skull": 10, "csf": 12, "gm": 18, "wm": 50}  # mm down to each one's bottom, in a ball of 50


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    import cedalion.dataclasses as cdc
    import nibabel
    import pandas
    from cedalion.imagereco.forward_model import ForwardModel, TwoSurfaceHeadModel

    folder, depth = tmp_path_factory.mktemp("head"), 50 - 2 * np.linalg.norm(np.indices((56,) * 3) - 27.5, axis=0)
    for k, name in enumerate(LAYERS):
        mask = (depth > 0) & (np.digitize(depth, list(LAYERS.values())) == k)
        nibabel.save(nibabel.Nifti1Image(mask.astype(np.uint8), np.diag([2.0, 2, 2, 1])), folder / f"{name}.nii")
    files = {name: f"{name}.nii" for name in LAYERS}
    head = TwoSurfaceHeadModel.from_segmentation(str(folder), files, brain_face_count=None, scalp_face_count=None)
    sources, detectors = tapping.chessboard(4, 16)
    rays = np.insert(np.vstack([sources, detectors]), 2, 45, axis=1)
    names = [f"{kind}{k + 1}" for kind in "SD" for k in range(8)]
    types = [cdc.PointType.SOURCE] * 8 + [cdc.PointType.DETECTOR] * 8
    places = 27.5 + 25 * rays / np.linalg.norm(rays, axis=1, keepdims=True)
    optodes = cdc.build_labeled_points(places, crs="ijk", units="1", labels=names, types=types)
    near = np.argwhere(np.linalg.norm(sources[:, None] - detectors, axis=-1) < 40) + 1
    rows = [(f"S{s}D{d}", f"S{s}", f"D{d}", float(nm)) for nm in tapping.NM for s, d in near]
    return ForwardModel(head, optodes, pandas.DataFrame(rows, columns=["channel", "source", "detector", "wavelength"]))


@pytest.fixture(scope="module")
def adot(model, tmp_path_factory):
    from cedalion.io.forward_model import load_Adot

    compute_sensitivity(model, path := tmp_path_factory.mktemp("adot") / "Adot.nc")
    return load_Adot(path)


def test_cedalion_makes_the_same_sensitivity_of_our_file_of_fluence(model, adot, tmp_path):
    import xarray
    from cedalion.io.forward_model import load_Adot

    compute_fluence(model, tmp_path / "fluence.h5")
    model.compute_sensitivity(tmp_path / "fluence.h5", tmp_path / "theirs.nc")
    theirs = load_Adot(tmp_path / "theirs.nc")
    xarray.testing.assert_allclose(adot, theirs, rtol=1e-4, atol=1e-6)
    assert adot.attrs == theirs.attrs and adot.min() >= 0


def test_cedalions_reconstruction_finds_a_patch_with_our_sensitivity(model, adot):
    from cedalion.imagereco.solver import pseudo_inverse_stacked

    grid = fd.Grid((110,) * 3, 1.0, -1)
    x, y, z = (axis - 55 for axis in grid.centres())
    radius, centre = np.sqrt(x**2 + y**2 + z**2), np.array([8, -6, 34])
    medium = fd.Medium(grid, 0.015, 0.8, region=radius - 50)
    patch = ((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2 < 36) * 1e-3
    at = dict(zip(model.optode_pos.label.values.tolist(), 2 * model.optode_pos.values, strict=True))
    probe = fd.Probe([at[f"S{k + 1}"] for k in range(8)], [at[f"D{k + 1}"] for k in range(8)], 0)
    rest, active = (fd.simulate(medium, probe, mua=0.015 + more * patch).values[0].real for more in (0, 1))
    pairs = tuple([int(name[1:]) - 1 for name in adot[side].values] for side in ("detector", "source"))
    density = np.outer(tapping.RESPONSE, np.log(rest / active)[pairs] / 1e-3).ravel()

    inverse = pseudo_inverse_stacked(model.compute_stacked_sensitivity(adot), alpha=0.001, alpha_spatial=0.001)
    hbo, hbr = (inverse.values @ density).reshape(2, -1)[:, adot.is_brain.values]
    vertices = 2 * model.head_model.brain.mesh.vertices - 55
    assert np.linalg.norm(vertices[[hbo.argmax(), hbr.argmin()]] - centre, axis=1).max() < 8


def test_what_is_no_model_is_named(tmp_path):
    with pytest.raises(fd.InputError, match="ForwardModel, not dict"):
        compute_sensitivity({}, tmp_path / "Adot.nc")


@pytest.mark.parametrize("writer", ["cedalion", "mne"])
@pytest.mark.filterwarnings("ignore")
def test_the_density_that_another_package_wrote_gives_the_raw_files_image(writer, public_data, tmp_path):
    raw, path, options = public_data / "recordings/unts_tapping.snirf", tmp_path / "density.snirf", {}
    if writer == "cedalion":
        import cedalion.io
        import cedalion.nirs

        (theirs,) = cedalion.io.read_snirf(raw)
        theirs["od"] = cedalion.nirs.int2od(theirs["amp"])
        cedalion.io.write_snirf(path, theirs)
        options["landmarks"] = raw  # it writes none
    else:
        import mne
        from mne_nirs.io.snirf import write_raw_snirf

        write_raw_snirf(mne.preprocessing.nirs.optical_density(mne.io.read_raw_snirf(raw)), str(path))
    head = tapping.colin(public_data)
    ours, theirs = (
        tapping.imaged(each, head).image("hbo", 5, 15)
        for each in (fd.io.read_recording(raw), fd.io.read_recording(path, **options))
    )
    assert np.nan_to_num(theirs) == pytest.approx(np.nan_to_num(ours), abs=1e-3 * np.nanmax(ours))
