"""NIfTI images, through the optional package nibabel. Their affine places the centres of the voxels."""

import gzip
import itertools
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.errors import InputError
from fastdot.io import oblique, voxels
from fastdot.io.limits import BEST_COMPRESSION, check_size
from fastdot.io.readings import damage_reported, naming
from fastdot.problem import Grid

ENDINGS = (".nii", ".nii.gz")

_MM = {"meter": 1e3, "mm": 1.0, "micron": 1e-3, "unknown": 1.0}
# Axes that lean by less than this many radians are off by a tenth of a voxel in a thousand.
_LEAN = 1e-4
_FLATTEST = 0.01  # of the product of a voxel's sides: one with less volume comes of a damaged affine
_STRETCHED = 0.1  # values stored in finer steps than this are not all whole by chance


def write_nifti(path: storage.PathLike, image: ArrayLike, grid: Grid) -> None:
    """Write a boolean or real image of this grid as .nii or .nii.gz, in mm."""
    nibabel = _nibabel()
    values = voxels.to_write(image, grid)
    if not storage.as_path(path).name.lower().endswith(ENDINGS):
        raise InputError(f"cannot write {path}: a NIfTI file's name must end in .nii or .nii.gz")
    affine = np.eye(4)
    affine[: grid.ndim, : grid.ndim] = np.diag(grid.spacing)
    affine[: grid.ndim, 3] = [axis[0] for axis in grid.axes]
    kind = nibabel.Nifti1Image if max(grid.shape) < 2**15 else nibabel.Nifti2Image
    volume = kind(values, affine)
    volume.set_qform(affine, code="aligned")
    volume.header.set_xyzt_units("mm")
    content = volume.to_bytes()
    with storage.replacing(path) as scratch:
        scratch.write_bytes(gzip.compress(content, 6, mtime=0) if _is_gzip(path) else content)


def read_nifti(path: storage.PathLike) -> tuple[np.ndarray, Grid]:
    """An image and its grid, with the axes swapped and reversed to run along +x, +y and +z.

    An oblique image is resampled onto the upright grid around it.
    """
    nibabel = _nibabel()
    file = storage.as_path(path)
    with damage_reported(path, "a NIfTI image"), np.errstate(all="ignore"):
        volume = nibabel.load(file, mmap=False)
        held = file.stat().st_size * (BEST_COMPRESSION if _is_gzip(path) else 1)
        check_size(path, "the image", volume.shape, volume.get_data_dtype().itemsize, held)
        check_size(path, "the image", volume.shape, 8)
        array = _unscaled(np.asarray(volume.dataobj), volume)
        if _is_gzip(path):
            with gzip.open(file) as stream:
                stream.seek(0, 2)  # reaching the end verifies the checksum
        affine = _affine(volume.header)
        _check_places(path, volume.header, array.shape)
    if set(array.shape[3:]) == {1}:
        array = array.reshape(array.shape[:3])
    return _upright(path, voxels.from_file(path, array), affine)


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError as error:
        raise InputError(
            "NIfTI files need the package nibabel. Install it with `pip install nibabel`, "
            "or install fastdot with its extra `nifti`."
        ) from error
    return nibabel


def _is_gzip(path: storage.PathLike) -> bool:
    return storage.as_path(path).suffix.lower() == ".gz"


def _unscaled(array: np.ndarray, volume: Any) -> np.ndarray:
    """Labels that a writer has stretched over an integer type come back only nearly whole. Make them whole."""
    step = abs(volume.dataobj.slope)
    if (
        volume.get_data_dtype().kind in "iu"
        and step < _STRETCHED
        and np.all(abs(array - np.rint(array)) <= 0.51 * step + 1e-6 * abs(array).max(initial=0))
    ):
        return np.rint(array)
    return array


def _affine(header: Any) -> np.ndarray:
    """Its first three rows, in mm. A header with no orientation gives the spacing alone."""
    if header["sform_code"] or header["qform_code"]:
        affine = header.get_best_affine()[:3]
    else:
        affine = np.diag([*header["pixdim"][1:4], 1])[:3]
    # The header holds single precision, in which 0.1 is 0.10000000149.
    decimal = affine.astype(header["pixdim"].dtype).astype(str).astype(float)
    return decimal * _MM[header.get_xyzt_units()[0]]


def _check_places(path: storage.PathLike, header: Any, shape: tuple[int, ...]) -> None:
    """A header may place the image twice, and programs differ in which place they take."""
    if not (header["sform_code"] and header["qform_code"]):
        return
    corners = np.array([*itertools.product(*((0, count - 1) for count in (*shape, 1, 1)[:3]), [1])]).T
    sform, mm = header.get_sform(), _MM[header.get_xyzt_units()[0]]
    try:
        gap = np.linalg.norm((sform - header.get_qform()) @ corners, axis=0).max()
    except Exception:  # nibabel refuses a qform that is no rotation, and so gives no second place
        return
    if gap > np.linalg.norm(sform[:3, :3], axis=0).min() / 2:
        mirror = ", and one is the other's mirror" * bool(np.linalg.det(sform @ header.get_qform()) < 0)
        warnings.warn(
            f"{path} gives two places: its sform and its qform put a voxel up to {gap * mm:.3g} mm apart{mirror}. "
            "The sform is used. 3D Slicer and ITK may take the qform, so check positions that were picked there.",
            stacklevel=4,
        )


def _upright(path: storage.PathLike, image: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, Grid]:
    ndim = image.ndim
    steps = affine[:, :ndim]
    with np.errstate(all="ignore"):
        directions = steps / np.linalg.norm(steps, axis=0)
        sound = np.isfinite(affine).all() and abs(np.linalg.det(directions[:ndim])) > _FLATTEST
    if not sound or (abs(directions[ndim:]) > _LEAN).any():
        raise InputError(
            f"the affine of {path} is damaged, or its axes do not span {', '.join('xyz'[:ndim])}"
            f"{': a 2D image must lie in a plane of constant z' * (ndim == 2)}"
        )
    if np.count_nonzero(abs(directions) > _LEAN) > ndim:
        with naming(path):
            grid = oblique.enclosing_grid(image.shape, steps[:ndim], affine[:ndim, 3])
        check_size(path, "the oblique image, once upright,", grid.shape, 8)
        return oblique.resampled(image, steps[:ndim], affine[:ndim, 3], grid), grid
    order = np.abs(directions[:ndim]).argmax(axis=1)  # the file's axis that runs along x, y and z
    spacing = steps[np.arange(ndim), order]
    image = np.flip(image.transpose(order), tuple(np.flatnonzero(spacing < 0)))
    first_centre = affine[:ndim, 3] + np.minimum(spacing, 0) * (np.array(image.shape) - 1)
    with naming(path):
        grid = Grid(image.shape, np.abs(spacing), np.round(first_centre - np.abs(spacing) / 2, 9))
    return np.ascontiguousarray(image), grid
