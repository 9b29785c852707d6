"""Bytes to text, however an editor or a spreadsheet saved them."""

import codecs
import re

from fastdot.errors import InputError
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
# A pasted note may carry a few control characters. Of random bytes, a tenth are such.
_STRAY_CONTROLS = 0.04


def read_bytes(path: PathLike, count: int = -1) -> bytes:
    """A file's first `count` bytes, or all of them. An empty file is an error."""
    file = as_path(path)
    try:
        with file.open("rb") as stream:
            content = stream.read(count)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    if not content:
        raise InputError(f"{path} is empty")
    return content


def read_text(path: PathLike) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or Windows-1252, with no byte-order mark and every line end as \\n."""
    content = read_bytes(path)
    for start, kind in _FOREIGN.items():
        if content.startswith(start):
            raise InputError(f"{path} is not a text file: it is {kind}")
    try:
        text = _decode(content).replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is damaged, truncated or not a text file: byte {error.start} is not {error.encoding}. "
            "Save it as UTF-8."
        ) from error
    controls = _CONTROL.findall(text)
    if len(controls) > _STRAY_CONTROLS * len(text):
        raise InputError(f"{path} is damaged or not a text file: it holds characters such as {controls[0]!r}")
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
        return content.decode("cp1252")
