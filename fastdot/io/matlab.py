"""Variables from a MATLAB file of level 5, as -v6 and -v7 write it.

SciPy's reader trusts the file's type codes, and a damaged one ends Python. The layout is that of MathWorks'
"MAT-File Format": after a header, elements that each have a tag of their type and size, and may hold others.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from fastdot.io.limits import LARGEST_BYTES, check_size
from fastdot.storage import PathLike, as_path

Element = tuple[int, memoryview]

_HEADER = 128
_COMPRESSED, _UTF8 = 15, 16
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    17: "u2",
    18: "u4",
}
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC = 1, 2, 4, 5, range(6, 16)
_LOGICAL, _COMPLEX = 0x200, 0x800


def read_variables(path: PathLike, names: Collection[str]) -> dict[str, Any]:
    """Those of these names: arrays without axes of length 1, texts, dicts for structs and lists for cells.

    What else a struct holds is None. Damage raises any exception.
    """
    content = memoryview(as_path(path).read_bytes())
    order, found = {b"IM": "<", b"MI": ">"}[bytes(content[_HEADER - 2 : _HEADER])], {}
    for kind, body in _elements(content[_HEADER:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            body = next(_elements(memoryview(stream.decompress(body, LARGEST_BYTES)), order))[1]
            if not stream.eof:  # the checksum is at the end
                raise ValueError("a variable is cut short, or over 2 GiB")
        parts = _elements(body, order)
        name = bytes([next(parts) for _ in range(3)][2][1]).decode("latin-1")
        if name in names:
            found[name] = _value(path, body, order)
    return found


def _elements(content: memoryview, order: str) -> Iterator[Element]:
    start = 0
    while start < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        first, step = start + 8, 8 + size + (kind != _COMPRESSED) * (-size % 8)
        if kind >> 16:  # up to four bytes lie within the tag
            kind, size, first, step = kind & 0xFFFF, kind >> 16, start + 4, 8
        if first + size > min(start + step, len(content)):
            raise ValueError("an element is longer than what holds it")
        yield kind, content[first : first + size]
        start += step


def _numbers(element: Element, order: str) -> np.ndarray:
    kind, body = element
    if kind == _UTF8:
        return np.array(list(map(ord, bytes(body).decode(errors="replace"))), int)
    return np.frombuffer(body, order + _TYPES[kind])


def _value(path: PathLike, body: memoryview, order: str) -> Any:
    if not len(body):
        return np.empty(0)
    flags, *parts = _elements(body, order)
    word = int(_numbers(flags, order)[0])
    if (kind := word & 0xFF) not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC) or word & _COMPLEX:
        return None
    shape, parts = _numbers(parts[0], order).tolist(), parts[2:]
    if kind == _CELL:
        return [_value(path, each, order) for _, each in parts]
    if kind == _STRUCT:
        width, listed = int(_numbers(parts[0], order)[0]), bytes(parts[1][1])
        names = [listed[k : k + width].partition(b"\0")[0].decode("latin-1") for k in range(0, len(listed), width or 1)]
        values = (_value(path, each, order) for _, each in parts[2:])
        return dict(zip(names, values, strict=True)) if math.prod(shape) == 1 else None
    if kind == _SPARSE:
        check_size(path, "a sparse array", shape, 8)
        rows, starts = (_numbers(each, order) for each in parts[:2])
        entries = np.ones(len(rows)) if word & _LOGICAL else _numbers(parts[2], order)  # MATLAB mistags the former
        array, count = np.zeros(shape), min(starts[-1], len(rows))
        array[rows[:count], np.searchsorted(starts, np.arange(count), "right") - 1] = entries[:count]
        return array.squeeze()
    array = _numbers(parts[0], order)
    if kind != _CHAR:
        return array.reshape(shape, order="F").squeeze().astype(float)
    lines = ["".join(map(chr, row.tolist())) for row in array.reshape(shape, order="F")] if array.size else [""]
    return lines[0] if len(lines) == 1 else lines
