"""Numbers and text from an HDF5 file, in whichever shape and type its writer chose."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.io.hdf5_heap import check_names, check_strings
from fastdot.io.limits import BEST_COMPRESSION, check_size
from fastdot.io.readings import damage_reported
from fastdot.io.text import read_bytes
from fastdot.storage import PathLike

# A small dataset may be left unwritten, and then reads as its fill value.
_UNWRITTEN_BYTES = 4096


class Group:
    """A group of an open file. Links to other files are refused, and so is a size that the file lacks."""

    def __init__(self, path: PathLike, group: Any, name: str = "") -> None:
        self.path, self.name, self._group = path, name, group
        self.members: frozenset[str] = frozenset(group)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Group) and (self.path, self.name) == (other.path, other.name)

    def __hash__(self) -> int:
        return hash((self.path, self.name))

    def lacks(self, name: str) -> InputError:
        return InputError(f"{self.path} lacks {self.name}/{name}, or has it empty")

    def group(self, name: str) -> "Group":
        if name not in self.members:
            raise self.lacks(name)
        return Group(self.path, self._member(name, "Group"), f"{self.name}/{name}")

    def numbered(self, stem: str) -> dict[int, str]:
        """The members stem1, stem2, ... in order. A bare `stem` counts as the first."""
        matches = (re.fullmatch(f"{stem}([0-9]*)", name) for name in sorted(self.members))
        return dict(sorted((int(match[1] or 1), match[0]) for match in matches if match))

    def numbers(self, name: str) -> np.ndarray:
        """A dataset as floats. It is empty if there is none."""
        array = self._read(name)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{self.path}: {self.name}/{name} must hold real numbers, not {array.dtype}")
        return array.astype(float, copy=False)

    def shape(self, name: str) -> tuple[int, ...]:
        dataset = self._dataset(name)
        return (0,) if dataset is None else tuple(dataset.shape)

    def pieces(self, name: str, runs: Iterable[slice], axis: int) -> Iterator[np.ndarray]:
        """A matrix of any size, as floats: runs along one axis, which comes first in each."""
        dataset = self._dataset(name)
        if dataset.dtype.kind not in "biuf":
            raise InputError(f"{self.name}/{name} must hold real numbers, not {dataset.dtype}")
        for run in runs:
            yield np.asarray(dataset[:, run].T if axis else dataset[run], float)

    def texts(self, name: str) -> list[str]:
        """A dataset of strings, or of the character codes of one string."""
        array = self._read(name).ravel()
        if array.dtype.kind in "iu":
            return ["".join(map(chr, array.tolist())).strip("\0 ")]
        decoded = (each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in array)
        return [each.strip("\0 ") for each in decoded]

    def text(self, name: str) -> str:
        """One string, which MATLAB may have written a character at a time. It is empty if there is none."""
        return "".join(self.texts(name))

    def referenced_texts(self, name: str) -> list[str]:
        """A cell array of strings, as MATLAB stores one: references to character codes."""
        import h5py

        dataset = self._dataset(name)
        if dataset is None or not h5py.check_ref_dtype(dataset.dtype):
            return []
        places = (self._group[reference].name.rpartition("/") for reference in dataset[()].ravel())
        return [Group(self.path, self._group[group or "/"], group).text(own) for group, _, own in places]

    def _member(self, name: str, kind: str) -> Any:
        import h5py

        if isinstance(self._group.get(name, getlink=True), h5py.ExternalLink):
            raise InputError(f"{self.path}: {self.name}/{name} links to another file. Copy it into this one.")
        member = self._group[name]
        if not isinstance(member, getattr(h5py, kind)):
            raise InputError(f"{self.path}: {self.name}/{name} must be a {kind.lower()}")
        return member

    def _dataset(self, name: str) -> Any:
        """None if it is missing or empty."""
        dataset = self._member(name, "Dataset") if name in self.members else None
        if dataset is None or not dataset.size:
            return None
        place = f"{self.name}/{name}"
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{self.path}: {place} is stored in another file. Copy it into this one.")
        if dataset.nbytes > _UNWRITTEN_BYTES:
            stored = min(dataset.id.get_storage_size(), os.path.getsize(self.path))
            held = stored * (BEST_COMPRESSION if dataset.compression or dataset.scaleoffset else 1)
            check_size(self.path, place, dataset.shape, dataset.dtype.itemsize, held, math.inf)
        return dataset

    def _read(self, name: str) -> np.ndarray:
        import h5py

        if (dataset := self._dataset(name)) is None:
            return np.empty(0)
        place = f"{self.name}/{name}"
        check_size(self.path, place, dataset.shape, max(dataset.dtype.itemsize, 8))
        if dataset.dtype.hasobject:
            if not h5py.check_string_dtype(dataset.dtype):
                raise InputError(f"{self.path}: {place} must hold numbers or text")
            check_strings(self.path, dataset)
        return np.asarray(dataset[()])


@contextmanager
def opened(path: PathLike, kind: str) -> Iterator[Group]:
    """The root of a file, which error messages call a `kind` of file."""
    read_bytes(path, 1)
    with damage_reported(path, kind), _file(path) as file:
        yield Group(path, file)


def _file(path: PathLike) -> Any:
    """Without a lock, which a network drive may refuse, or else with the one that this process already holds."""
    import h5py

    check_names(path)
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "already open for write" in str(error):
            raise InputError(f"{path} is open for writing in another program, or was never closed by it") from error
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")
