"""TOAST++'s meshes (.msh), and its images by nodes (.nim)."""

import re
from pathlib import Path

import numpy as np

from fastdot.errors import InputError
from fastdot.io.limits import TABLE_MIB
from fastdot.io.mesh.subdivision import Block, subdivided
from fastdot.io.mesh.tables import scattering, titled_table
from fastdot.io.once import once
from fastdot.io.readings import naming
from fastdot.io.rows import as_vector, split_rows
from fastdot.io.text import read_bytes, read_text
from fastdot.problem import Mesh
from fastdot.problem.checks import whole_number
from fastdot.storage import PathLike

_SPEED = 0.3  # mm/ps: TOAST++'s speed of light, by which some files multiply their coefficients
# By an element's letter: its kind and its count of nodes. A brick's are put into VTK's order.
_ELEMENTS = {
    **dict.fromkeys("aop", ("triangle", 3)),
    **dict.fromkeys("fhq", ("triangle", 6)),
    **dict.fromkeys("ij", ("triangle", 10)),
    **dict.fromkeys("gk", ("tetra", 10)),
    "c": ("tetra", 4),
    "n": ("quad", 4),
    "d": ("wedge", 6),
    "e": ("hexahedron", 8),
}
_ORDERS = {"n": [0, 1, 3, 2], "e": [0, 1, 3, 2, 4, 5, 7, 6]}
_HEADING = re.compile(r"^[ \t]*(NodeList|ElementList|\[ParameterList\]|Surface)(.*)\n?", re.MULTILINE | re.IGNORECASE)


def holds_mesh(path: Path) -> bool:
    """Gmsh's and Ansys's files end in .msh too."""
    return bool(re.search(rb"(?i)meshdata|nodelist", read_bytes(path, 4096).replace(b"\0", b"")))


@once
def read(path: Path) -> Mesh:
    _, *parts = _HEADING.split(read_text(path, TABLE_MIB))
    sections = {name.lower(): (rest, body) for name, rest, body in zip(*(parts[k::3] for k in range(3)), strict=True)}
    if missing := [name for name in ("NodeList", "ElementList") if name.lower() not in sections]:
        raise InputError(f"{path} is cut short, or no mesh of TOAST++'s: it lacks the line {missing[0]}")
    nodes, labels = _nodes(path, *sections["nodelist"])
    blocks, order = _elements(path, *sections["elementlist"])
    values = _parameters(path, *sections["[parameterlist]"]) if "[parameterlist]" in sections else {}
    by_element = "[parameterlist]" in sections and sections["[parameterlist]"][0].strip().upper() == "E"
    if values and (count := len(values["n"])) != (len(order) if by_element else len(nodes)):
        raise InputError(f"{path} has {count} rows of parameters, for {len(nodes)} nodes and {len(order)} elements")
    with naming(path):
        elements, parents = subdivided(nodes, blocks)
        values = {name: each[order[parents]] if by_element else each for name, each in values.items()}
        if len(regions := re.findall(r"R([0-9]{1,7})", sections["elementlist"][1])) == len(order):
            labels = np.array(regions, int)[order[parents]]
        return Mesh(nodes, elements, values.get("mua"), values.get("musp"), values.get("n"), labels)


@once
def read_nim(path: PathLike, image: int | None = None) -> np.ndarray:
    """The values at a mesh's nodes, of the last image in a .nim file or of the one with this index from 0."""
    header, *images = re.split(r"(?mi)^[ \t]*Image[ \t]+[0-9]+.*", read_text(path, TABLE_MIB))
    size = re.search(r"(?i)ImageSize\s*=\s*([0-9]{1,12})", header)
    if not size or not images:
        raise InputError(
            f"{path} is cut short, or no .nim file: it lacks the line {'Image 0' if size else 'ImageSize'}"
        )
    if image is not None and whole_number(image, "image", 0) >= len(images):
        raise InputError(f"image is {image}, but those of {path} run from 0 to {len(images) - 1}")
    values = as_vector(path, split_rows(path, images[-1 if image is None else image]))
    if len(values) != int(size[1]):
        raise InputError(
            f"{path} has an image of {len(values)} values, but its ImageSize is {size[1]}. Is it cut short?"
        )
    return values


def _check_count(path: Path, what: str, heading: str, found: int) -> None:
    declared = re.match(r"\s*([0-9]{1,12})", heading)
    if not declared or int(declared[1]) != found or not found:
        raise InputError(
            f"{path} declares {declared[1] if declared else 'no number of'} {what}, but {found} follow. "
            "Is it cut short, or damaged?"
        )


def _nodes(path: Path, heading: str, body: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A node is a letter, its coordinates in brackets, and perhaps R and its region."""
    found = re.findall(r"\[([^\[\]\n]+)\][ \t]*(?:R([0-9]{1,7}))?", body)
    _check_count(path, "nodes", heading, len(found))
    places, regions = zip(*found, strict=True)
    nodes = titled_table(f"{path} (its nodes)", "\n".join(places))[1]
    _check_count(path, "nodes", heading, len(nodes))
    return nodes, np.array([int(each or 0) for each in regions]) if any(regions) else None


def _elements(path: Path, heading: str, body: str) -> tuple[list[Block], np.ndarray]:
    """The elements by kind, and the place of each in the file. Old files have digits for letters."""
    lines = [
        line for line in map(str.strip, re.sub(r"R-?[0-9]+", "", body).split("\n")) if line and line[0] not in "#%"
    ]
    _check_count(path, "elements", heading, len(lines))
    letters, blocks, order = np.array([line[0] for line in lines]), [], []
    for letter in np.unique(letters).tolist():
        name = chr(ord("a") + int(letter) - 1) if "1" <= letter <= "9" else letter
        if name not in _ELEMENTS:
            raise InputError(f"{path} has elements of the type {letter!r}, which is not read")
        (kind, count), own = _ELEMENTS[name], np.flatnonzero(letters == letter)
        table = titled_table(f"{path} (its elements)", "\n".join([lines[k][1:] for k in own.tolist()]))[1]
        if table.shape != (len(own), count):
            raise InputError(f"{path} is cut short or damaged: each element of the type {letter!r} needs {count} nodes")
        blocks.append(Block(kind, table[:, _ORDERS.get(name, slice(None))] - 1))
        order.append(own)
    return blocks, np.concatenate(order)


def _parameters(path: Path, _: str, body: str) -> dict[str, np.ndarray]:
    header, *rest = re.split(r"(?mi)^[ \t]*Data\b.*", body, maxsplit=1)
    if not rest:
        raise InputError(f"{path} is cut short: its parameters lack the line Data")
    if re.search(r"(?i)Size\s+0\b", header):
        return {}
    names = {"1": "MUA", "2": "KAPPA", "3": "N"} | dict(re.findall(r"PARAM([123])\s+(\w+)", header.upper()))
    first, second, third = names.values()
    table = titled_table(f"{path} (its parameters)", rest[0])[1]
    _check_count(path, "rows of parameters", header.upper().partition("SIZE")[2], len(table))
    known = first in ("MUA", "CMUA") and second.removeprefix("C") in ("KAPPA", "MUS") and third in ("N", "C")
    if not known or table.shape[1] != 3:
        raise InputError(
            f"{path} has {table.shape[1]} columns of {first}, {second} and {third}. It needs three: MUA, KAPPA or MUS, "
            "and N."
        )
    if not (table[:, 2] > 0).all():
        raise InputError(f"{path} has {third} = {table[:, 2].min():g} among its parameters, but it must be positive")
    n = table[:, 2] if third == "N" else _SPEED / table[:, 2]
    mua, other = (table[:, k] * (n / _SPEED if name[0] == "C" else 1) for k, name in enumerate((first, second)))
    return {"mua": mua, "musp": other if second.endswith("MUS") else scattering(path, mua, other), "n": n}
