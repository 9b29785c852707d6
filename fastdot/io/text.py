"""Bytes to text, however an editor or a spreadsheet saved them."""

import codecs
import os
import re
from collections.abc import Iterator

from fastdot.errors import InputError
from fastdot.io.limits import TEXT_MIB
from fastdot.io.once import once
from fastdot.storage import PathLike, as_path

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FOREIGN = {
    b"\x89HDF": "an HDF5 file, such as SNIRF",
    b"PK\x03\x04": "a zip archive, such as an Excel workbook (save that as CSV) or a file for fastdot.load",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (save it as CSV)",
    b"\x1f\x8b": "compressed with gzip",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_COLOURS = re.compile("\x1b\\[[0-9;]*m")  # of output that was saved from a terminal
# A pasted note may carry a few control characters. Of random bytes, a tenth are such.
_STRAY_CONTROLS = 0.04
_CHUNK = 2**20


def read_bytes(path: PathLike, count: int) -> bytes:
    """A file's first `count` bytes. An empty file is an error."""
    file, chunks = as_path(path), []
    try:
        with file.open("rb") as stream:
            step = max(os.fstat(stream.fileno()).st_size, _CHUNK)
            while chunk := stream.read(min(count, step)):
                chunks.append(chunk)
                count -= len(chunk)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    if not chunks:
        raise InputError(f"{path} is empty")
    return b"".join(chunks)


@once
def read_text(path: PathLike, most_mib: int = TEXT_MIB) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or Windows-1252, with no byte-order mark and every line end as \\n."""
    limit = most_mib * 2**20
    too_large = os.path.isfile(as_path(path)) and os.path.getsize(path) > limit
    content = read_bytes(path, _CHUNK if too_large else limit + 1)  # a pipe does not tell its size
    for start, kind in _FOREIGN.items():
        if content.startswith(start):
            raise InputError(f"{path} is not a text file: it is {kind}")
    if too_large or len(content) > limit:
        raise InputError(f"{path} is too large: the limit for this kind of file is {most_mib} MiB")
    try:
        text = _decode(content).replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is damaged, truncated or not a text file: byte {error.start} is not {error.encoding}. "
            "Save it as UTF-8."
        ) from error
    text = _COLOURS.sub("", text)
    controls = _CONTROL.findall(text, 0, _CHUNK)
    if len(controls) > _STRAY_CONTROLS * min(len(text), _CHUNK):
        raise InputError(f"{path} is damaged or not a text file: it holds characters such as {controls[0]!r}")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """Each line with its number, from 1. They are cut as they are needed, for a list would be large."""
    return enumerate((match[0] for match in re.finditer("^.*", text, re.MULTILINE)), 1)


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    # Latin text in UTF-16 has a zero in every other byte.
    for first, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if content[first::2].count(0) > len(content) / 4:
            return content.decode(encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")  # other code pages differ only in the letters of names and notes
