"""TOML text to tables, and back."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fastdot.errors import InputError
from fastdot.io.cells import line_error
from fastdot.io.limits import CASE_MIB
from fastdot.io.text import read_text

# What a line that TOML refuses may look like, and what to do about it.
SLIPS = {
    "[“”‘’]": 'Use straight quotes (").',
    "[−–]": "Use the plain minus sign (-).",
    r"\\": "Write paths with / in place of \\.",
    r"=\s*-?\d+,\d": "Write decimals with a point, and put a list in [brackets].",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"[=\[,]\s*-?\.\d|\d\.(?!\d)": "A number needs a digit on each side of its point.",
    r"=\s*[A-Za-z./~]": "Put text and file names in quotes.",
    r"^[^=\[]*$": "A line is key = value, a [table] or a # comment.",
}
# What TOML's parser takes minutes and gigabytes for, or makes into a number that no float can hold.
_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
LIMITS = {
    rf"(?m)(?:^|[\[{{,])(?:{_PART}\.){{32}}": "a key has more than 32 dotted parts",
    r"(?m)(?:^|[=\[,])[ \t]*+[-+]?[0-9][0-9a-fA-Fox_]{100}": "a number has more than 100 digits",
}


def parse(path: Path) -> dict[str, Any]:
    """The file's tables. An error quotes the line at fault."""
    text = read_text(path, CASE_MIB).replace("\N{NO-BREAK SPACE}", " ")
    for pattern, excess in LIMITS.items():
        if found := re.search(pattern, text):
            raise line_error(path, text.count("\n", 0, found.start()) + 1, f"{excess}, which is the limit")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a valid TOML case file: {error}{_advice(text, error)}") from error


def _advice(text: str, error: Exception) -> str:
    where = re.search(r"at line (\d+)", str(error))
    line = (text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]).strip()
    hint = next((hint for slip, hint in SLIPS.items() if re.search(slip, line[:1000].partition("#")[0])), "")
    return f", in `{line[:80]}`. {hint}".rstrip()


def dumps(tables: Mapping[str, Any], folder: Path) -> str:
    """Tables as the text of a case file that will lie in `folder`."""
    blocks = []
    for name, table in tables.items():
        heading, entries = (f"[[{name}]]", table) if isinstance(table, list) else (f"[{name}]", [table])
        blocks += ["\n".join([heading, *_pairs(entry, folder)]) for entry in entries]
    return "\n\n".join(blocks) + "\n"


def escaped(text: str, keep: Callable[[str], bool]) -> str:
    """Text with TOML's escape for each character that is not to be kept."""
    return "".join(c if keep(c) else f"\\u{ord(c):04x}" if ord(c) < 0x10000 else f"\\U{ord(c):08x}" for c in text)


def _pairs(table: Mapping[str, Any], folder: Path) -> list[str]:
    return [f"{key} = {_written(value, folder)}" for key, value in table.items()]


def _written(value: Any, folder: Path) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value, folder))} }}"
    if isinstance(value, Path):
        value = _seen_from(folder.resolve(), value.resolve()).as_posix()
        if re.search("[\ud800-\udfff]", value):
            raise InputError(f"a case file cannot name {value}, whose name is not valid Unicode. Rename it.")
    # JSON's numbers, texts, flags and lists are TOML's too.
    return escaped(json.dumps(value, ensure_ascii=False), str.isprintable)


def _seen_from(folder: Path, path: Path) -> Path:
    """A relative path to a file in or beside the folder, which may move with it, and else a full one."""
    return Path(os.path.relpath(path, folder)) if path.is_relative_to(folder.parent) else path
