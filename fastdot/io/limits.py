"""Sizes that a reader refuses before it allocates them."""

import math
from collections.abc import Sequence

from fastdot.errors import InputError
from fastdot.storage import PathLike

# More than 600³ voxels or thirty million measured values: far past what can be inverted.
LARGEST_BYTES = 2**31
# Text: a table of several million rows; a toolbox's file of a million; a case file that lists 50,000 optodes.
TABLE_MIB, TEXT_MIB, CASE_MIB = 512, 64, 2
# Of one kind, in an array that a case file describes. A camera has this many pixels.
MOST_OPTODES = 2**22
# Deflate, the compression of gzip and HDF5, shrinks nothing more than 1032-fold.
BEST_COMPRESSION = 1100


def check_size(
    path: PathLike, name: str, shape: Sequence[int], itemsize: int, held: float = math.inf, most: float | None = None
) -> None:
    """Refuse an array that needs more than the `held` bytes that the file can supply, or than the limit."""
    size = math.prod(map(int, shape)) * itemsize
    claim = f"{name} of shape {tuple(map(int, shape))} would take {size:,} bytes"
    if size > held:
        raise InputError(f"{path} is truncated or damaged: {claim}, more than the file holds")
    if size > (most or LARGEST_BYTES):
        raise InputError(f"{path} is too large: {claim}, and the limit is {LARGEST_BYTES >> 30} GiB")
