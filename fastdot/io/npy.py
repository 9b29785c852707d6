"""An image saved by `numpy.save`."""

import numpy as np

from fastdot.io import voxels
from fastdot.io.limits import check_size
from fastdot.io.readings import damage_reported
from fastdot.storage import PathLike

MAGIC = b"\x93NUMPY"


def read_npy(path: PathLike) -> np.ndarray:
    # Mapping allocates nothing. It fails for pickled objects, and for a shape that the file cannot fill.
    with damage_reported(path, "an array of numbers"), np.errstate(over="ignore"):
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    check_size(path, "the image", mapped.shape, 8)
    return voxels.from_file(path, np.asarray(mapped))
