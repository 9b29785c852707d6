"""Holding a parsed case file to the schema."""

import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from fastdot.case.schema import CASE, FILE, NUMBER, TABLES, Kind, Table
from fastdot.errors import InputError

# Names that people use for a key, and that do not look like it.
SYNONYMS = {
    "absorption": "mua",
    "scattering": "musp",
    "refractive_index": "n",
    "ri": "n",
    "mask": "region",
    "segmentation": "labels",
    "path": "file",
    "qm": "mesh",
    "size": "shape",
    "type": "shape",
    "fit": "fit_background",
    "freq": "frequency_mhz",
    "within": "max_distance",
    "address": "scheduler",
    "sphere": "ball",
    "circle": "disc",
}
# In "scans\ref.csv" TOML has read the backslash and the r as one control character.
_BACKSLASHES = str.maketrans({"\\": "/", "\b": "/b", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t"})
_LARGEST = 1e100  # as for a whole number of 100 digits. Its cube is still a float


def checked(values: Mapping[str, Any], table: Table, place: str, folder: Path) -> dict[str, Any]:
    """A table with its keys and choices in lower case and its paths taken from `folder`.

    `place` is the table's name in messages, and is empty for the whole file.
    """
    result = {}
    for written, value in values.items():
        key = written.lower()
        if key not in table.keys:
            raise InputError(_unknown(written, table, place))
        name = f"{place} {key}" if place else f"[{key}]"
        if key in result:
            raise InputError(f"{name} is given twice, in different letter case")
        result[key] = _value(value, table.keys[key], name, folder)
    require_keys(result, table.required, place)
    return result


def require_keys(values: Mapping[str, Any], keys: Iterable[str], place: str) -> None:
    for key in keys:
        if key not in values:
            raise InputError(f"{place} needs the key {key}" if place else f"the table [{key}] is missing")


def _value(value: Any, kinds: tuple[Kind | Table, ...], name: str, folder: Path) -> Any:
    kind = next((kind for kind in kinds if kind.accepts(value)), None)
    quoted = NUMBER in kinds and _reads_as_number(value)
    if kind is None or quoted:
        words = [word for kind in kinds if isinstance(kind, Kind) for word in kind.choices]
        stray = next((each for each in value if each not in words), "") if isinstance(value, list) else value
        hint = " Write it with a decimal point and no quotes." if quoted else _suggestion(stray, words)
        wanted = " or ".join(kind.description for kind in kinds if not (quoted and kind is FILE))
        raise InputError(f"{name} must be {wanted}, not {_described(value)}.{hint}")
    if isinstance(kind, Table):
        if not kind.repeated:
            return checked(value, kind, name, folder)
        entries = value if isinstance(value, list) else [value]
        return [checked(entry, kind, f"[{name}] {k}", folder) for k, entry in enumerate(entries, start=1)]
    if kind.is_path:
        return _path(value, folder)
    if not kind.choices:
        _check_sizes(value, name)
        return value
    return [word.strip().lower() for word in value] if isinstance(value, list) else value.strip().lower()


def _check_sizes(value: Any, name: str) -> None:
    if isinstance(value, list):
        for each in value:
            _check_sizes(each, name)
    elif isinstance(value, float) and not abs(value) <= _LARGEST:
        raise InputError(f"{name} has {value}, but a number must be finite, and at most {_LARGEST:g} in size")


def _path(written: str, folder: Path) -> Path:
    """The file of exactly this name if there is one, so that a case file from Windows works anywhere."""
    if os.path.lexists(folder / written):
        return folder / written
    return folder / os.path.expanduser(written.translate(_BACKSLASHES).strip())


def _reads_as_number(value: Any) -> bool:
    try:
        float(value.replace(",", "."))
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def _described(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "a list of tables, as double brackets make"
    names = {str: "text", list: "list", int: "number", float: "number"}
    shown = f'"{value}"' if isinstance(value, str) else str(value)
    return f"the {names.get(type(value), 'date or time')} {shown[:60]}"


def _suggestion(word: Any, known: Iterable[str]) -> str:
    """A sentence that names the likeliest meaning of a misspelt word, or nothing."""
    lower = str(word).lower()
    close = get_close_matches(SYNONYMS.get(lower, lower), known, n=1)
    return f" Did you mean {close[0]}?" if close and close[0] != word else ""


def _unknown(key: str, table: Table, place: str) -> str:
    homes = [f"[{name}]" for name, other in TABLES.items() if key.lower() in other.keys]
    suggestion = _suggestion(key, table.keys)
    if key.lower() in TABLES:
        hint = f" Write it as a table of its own, [{key.lower()}]."
    elif homes:
        hint = f" It belongs under {' or '.join(homes)}.{suggestion * (table is not CASE)}"
    else:
        hint = suggestion or f" The known ones are {', '.join(table.keys)}."
    return f"{place} has no key {key}.{hint}" if place else f"there is no table or top-level key {key}.{hint}"
