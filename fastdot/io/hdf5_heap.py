"""A check of the heap in which HDF5 keeps strings of variable length.

The heap has no checksum, and the library trusts it: a damaged length is allocated, and a damaged list
of objects is walked for ever. The layout is the "global heap" of the HDF5 file format specification.
"""

import mmap
import os
import re
import struct
from typing import Any, BinaryIO

import numpy as np

from fastdot.storage import PathLike

_REFERENCE = np.dtype([("length", "<u4"), ("address", "<u8"), ("index", "<u4")])
# A collection and each of its objects begin alike: 8 bytes that identify them, and then their size.
_HEADER = struct.Struct("<8sQ")


def check_strings(path: PathLike, dataset: Any) -> None:
    """Raise `ValueError` if the strings of a dataset in one piece, as nearly all are, lie in a broken heap."""
    offset, file = dataset.id.get_offset(), dataset.file
    if offset is None or file.id.get_create_plist().get_sizes() != (8, 8):
        return
    file_size = os.path.getsize(path)
    with open(path, "rb") as stream:
        stream.seek(offset)
        references = np.frombuffer(stream.read(dataset.size * _REFERENCE.itemsize), _REFERENCE)
        if references["length"].sum(dtype=float) > file_size:
            raise ValueError(f"{dataset.name} declares more text than the file holds")
        for address in set(references["address"].tolist()) - {0}:
            if not _is_sound(stream, file.userblock_size + address):
                raise ValueError(f"the text of {dataset.name} lies in a broken heap")


def check_heaps(path: PathLike) -> None:
    """The same for all the heaps of a file that another library is to read. Files of other kinds have none."""
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        starts = (
            [found.start() for found in re.finditer(b"GCOL\x01\0\0\0", content)] if content[:4] == b"\x89HDF" else []
        )
        if not all(_is_sound(stream, start) for start in starts):
            raise ValueError("its text lies in a broken heap")


def _is_sound(stream: BinaryIO, start: int) -> bool:
    """Whether a collection's objects follow one another up to its end."""
    stream.seek(start)
    signature, size = _HEADER.unpack(stream.read(_HEADER.size))
    position = _HEADER.size
    while signature.startswith(b"GCOL") and position + _HEADER.size <= size:
        stream.seek(start + position)
        identity, length = _HEADER.unpack(stream.read(_HEADER.size))
        is_free_space = identity.startswith(b"\0\0")
        step = length if is_free_space else _HEADER.size + length + -length % 8
        if not step:
            return False
        position += step
    return signature.startswith(b"GCOL") and position <= size
