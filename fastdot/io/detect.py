"""Questions that several formats answer, passed to the one that a file is in."""

import numpy as np

from fastdot.errors import InputError
from fastdot.io import nifti, nirfast, npy, snirf, table
from fastdot.io.text import read_bytes
from fastdot.problem import Grid
from fastdot.storage import PathLike, as_path


def wavelengths(path: PathLike) -> list[float]:
    """The wavelengths in nm of a SNIRF file, a NIRFAST .paa file or a table. It may name none."""
    ending = as_path(path).suffix.lower()
    if ending == ".snirf" or read_bytes(path, 4) == b"\x89HDF":
        return snirf.wavelengths(path)
    return nirfast.wavelengths(path) if ending == ".paa" else table.wavelengths(path)


def read_image(path: PathLike) -> tuple[np.ndarray, Grid | None]:
    """A region or a property image, indexed [x, y] or [x, y, z], and its grid if the file has one.

    NIfTI has a grid, and .npy has none. A mask of 0 and 1 comes back boolean, and anything else as floats.
    """
    if read_bytes(path, len(npy.MAGIC)) == npy.MAGIC:
        return npy.read_npy(path), None
    if as_path(path).name.lower().endswith(nifti.ENDINGS):
        return nifti.read_nifti(path)
    raise InputError(
        f"{path} is damaged or not an image that fastdot reads: one array from numpy.save (.npy), "
        "or NIfTI (.nii, .nii.gz)"
    )
