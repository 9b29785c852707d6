"""Checks of the heaps in which HDF5 keeps strings of variable length, and the names of a group's members.

They have no checksum, and the library trusts them: a damaged length is allocated, and a damaged list is walked for
ever. The layouts are the "global heap" and the "local heap" of the HDF5 file format specification.
"""

import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from fastdot.io.once import once
from fastdot.storage import PathLike

_REFERENCE = np.dtype([("length", "<u4"), ("address", "<u8"), ("index", "<u4")])
# A collection and each of its objects begin alike: 8 bytes that identify them, and then their size.
_HEADER = struct.Struct("<8sQ")
# A local heap's signature and size, then where its first free block lies in its data, and where those lie.
_LOCAL = struct.Struct("<16xQQ")
_LAST = 1  # in place of the next free block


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
    check_names(path)
    with _mapped(path) as (stream, content):
        if content[:4] == b"\x89HDF" and not all(_is_sound(stream, at) for at in _found(content, b"GCOL\x01\0\0\0")):
            raise ValueError("its text lies in a broken heap")


@once
def check_names(path: PathLike) -> None:
    """Raise `ValueError` if the free blocks of some group's heap lead in a circle."""
    with _mapped(path) as (_, content):
        base = content.find(b"\x89HDF\r\n\x1a\n", 0, 2**16)
        for start in _found(content, b"HEAP\0\0\0\0") if base >= 0 else ():
            (free, data), seen = _LOCAL.unpack(content[start : start + _LOCAL.size].ljust(_LOCAL.size)), set()
            while free != _LAST and (at := base + data + free) < len(content):
                if free in seen:
                    raise ValueError("the names of a group lie in a broken heap")
                seen.add(free)
                free = int.from_bytes(content[at : at + 8], "little")


@contextmanager
def _mapped(path: PathLike) -> Iterator[tuple[BinaryIO, mmap.mmap]]:
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield stream, content


def _found(content: mmap.mmap, signature: bytes) -> Iterator[int]:
    start = -1
    while (start := content.find(signature, start + 1)) >= 0:
        yield start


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
