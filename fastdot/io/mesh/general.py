"""Meshes in the formats that meshio knows: Gmsh, VTK, Medit, TetGen, Abaqus and more."""

import importlib
import io
import re
import warnings
from collections.abc import Mapping
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.errors import InputError
from fastdot.io.hdf5_heap import check_heaps
from fastdot.io.mesh.subdivision import AXES, Block, subdivided
from fastdot.io.once import once
from fastdot.io.readings import damage_reported, naming
from fastdot.io.text import read_bytes
from fastdot.problem import Mesh
from fastdot.problem.checks import instance, numbers

_TAGS = ("gmsh:physical", "cellentityids", "medit:ref", "tetgen:ref", "netgen:index", "nastran:ref", "avsucd:material")
# The names of a file's fields, in any letter case, of which the first that it has is taken.
_FIELDS = {
    "mua": ("mua", "mu_a"),
    "musp": ("musp", "mu_sp", "mus_prime"),
    "n": ("n", "ri", "refractive_index"),
    "labels": ("labels", "label", "region", "seg", "tissue", *_TAGS),
}
_ENDS = {"gmsh": rb"\$End\w+\s*$", "tetgen": rb"(?m)^\s*[0-9]+\s"}
_TAIL = 4096  # bytes
# The readers that would wait for ever at a file's end for what it lacks.
_WAITING_IN_BYTES, _WAITING_IN_TEXT = ("ansys", "gmsh", "mdpa", "ply"), ("nastran", "off", "tecplot")
_TRIES = 100  # a sound file's end is met a few times
# meshio only writes the first. A flaw hangs it in the second, and can end Python in the third, its own experiment.
_UNREAD = (".svg", ".wkt", ".hmf")


def formats_of(path: Path) -> list[str]:
    """meshio's names of those that a file with this ending may be in."""
    import meshio

    endings = ["".join(path.suffixes[-count:]).lower() for count in (2, 1)]
    known = {ending: names for ending, names in meshio.extension_to_filetypes.items() if ending not in _UNREAD}
    if not (found := [name for ending in endings for name in known.get(ending, [])]):
        raise InputError(
            f"cannot tell the format of {path}. Meshes end in .node (NIRFAST), .msh (TOAST++ or Gmsh), or one of "
            f"{', '.join(sorted(known))}."
        )
    return found


@once
def read(path: Path) -> Mesh:
    formats = formats_of(path)
    name = "gmsh" if "gmsh" in formats and b"$" in read_bytes(path, 64) else formats[0]
    with damage_reported(path, f"in the {name} format"), np.errstate(all="ignore"):
        return _mesh(path, _parsed(path, name))


def _mesh(path: Path, stored: Any) -> Mesh:
    kinds = [re.sub(r"[0-9]+$", "", block.type) for block in stored.cells]
    if unknown := [kind for kind in kinds if kind not in (*AXES, "line", "vertex")]:
        raise InputError(f"{path} has elements of the kind {unknown[0]}, which is not read")
    chosen = [k for k, kind in enumerate(kinds) if kind in AXES and len(stored.cells[k].data)]
    if not chosen:
        raise InputError(f"{path} has no volume: it holds no triangles, tetrahedra or bricks. Is it cut short?")
    with naming(path):
        points = numbers(stored.points, "nodes")
        elements, parents = subdivided(points, [Block(kinds[k], np.asarray(stored.cells[k].data)) for k in chosen])
        fields = {name.lower(): values for name, values in stored.point_data.items()}
        for name, parts in stored.cell_data.items():  # where both have a name, the elements' is the sharper
            if any(name.lower() in names for names in _FIELDS.values()):
                fields[name.lower()] = np.concatenate([parts[k] for k in chosen])[parents]
        mesh = Mesh(points, elements)
    if path.suffix.lower() == ".inp" and (idle := len(points) - len(np.unique(elements))):  # Abaqus counts nothing
        warnings.warn(f"{path} has {idle:,} nodes that are in no element. Is it cut short?", stacklevel=3)
    for key, names in _FIELDS.items():
        for name in [name for name in names if name in fields][:1]:
            try:
                mesh = replace(mesh, **{key: fields[name]})
            except InputError as error:  # the name may mean something else in this file
                warnings.warn(f"{path}: its field {name!r} is left out, since {error}", stacklevel=3)
    return mesh


class _Bounded(io.FileIO):
    """A file that tires of being read at its end."""

    tries = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer)
        self.tries = 0 if count else self.tries + 1
        if self.tries > _TRIES:
            raise EOFError("it is cut short")
        return count


def _parsed(path: Path, name: str) -> Any:
    """meshio's own `read` prints its errors, and ends the program. Its readers print their warnings."""
    _check_end(path, name)
    check_heaps(path)
    module = importlib.import_module(f"meshio.{name.partition('-')[0]}")
    read = module.main.read_buffer if name == "gmsh" else module.read
    raw = io.BufferedReader(_Bounded(path))
    try:
        with io.TextIOWrapper(raw, "utf-8", "replace") as text, redirect_stderr(said := io.StringIO()):
            stored = read(raw if name in _WAITING_IN_BYTES else text if name in _WAITING_IN_TEXT else str(path))
    except ImportError as error:
        raise InputError(f"reading {path} needs the package {error.name}") from error
    if doubt := " ".join(said.getvalue().replace("Warning:", "").split()):
        warnings.warn(f"{path}: {doubt[:200]}", stacklevel=5)
    return stored


def _check_end(path: Path, name: str) -> None:
    """On some files that are cut short, meshio would wait for ever or take the part for the whole."""
    for file in (path.with_suffix(".node"), path.with_suffix(".ele")) if name == "tetgen" else (path,):
        read_bytes(file, 1)
        with file.open("rb") as stream:
            stream.seek(max(file.stat().st_size - _TAIL, 0))
            if name in _ENDS and not re.search(_ENDS[name], stream.read()):
                raise InputError(f"{file} is cut short, or not in the {name} format: it does not end as those files do")


def write_mesh(path: storage.PathLike, mesh: Mesh, images: Mapping[str, ArrayLike] | None = None) -> None:
    """Write a mesh with its values, and with more by name, each of which has one for each node or for each element.

    ParaView opens .vtu and .vtk, and `read_mesh` reads them back.
    """
    import meshio

    instance(mesh, "mesh", Mesh)
    if (ending := storage.as_path(path).suffix.lower()) not in (".vtu", ".vtk"):
        raise InputError(f"cannot write {path}: a mesh's name must end in .vtu or .vtk")
    own = {name: getattr(mesh, name) for name in _FIELDS if getattr(mesh, name) is not None}
    by_node, by_element = {}, {}
    for name, given in (own | dict(images or {})).items():
        values = np.array(given if given is mesh.labels else numbers(given, name))
        if not re.fullmatch(r"[\w.-]+", name, re.ASCII) or values.shape not in (
            (len(mesh.nodes),),
            (len(mesh.elements),),
        ):
            raise InputError(
                f"{name!r} has shape {values.shape}. It needs a name of letters and digits, and one value for each of "
                f"the {len(mesh.nodes)} nodes or {len(mesh.elements)} elements, as mesh.sample(image, grid) gives."
            )
        if len(values) == len(mesh.nodes):
            by_node[name] = values
        else:
            by_element[name] = [values]
    points = np.pad(mesh.nodes, [(0, 0), (0, 3 - mesh.nodes.shape[1])])
    cells = [("triangle" if mesh.nodes.shape[1] == 2 else "tetra", _upright(mesh))]
    with storage.replacing(path) as scratch:
        meshio.write(scratch, meshio.Mesh(points, cells, by_node, by_element), "vtu" if ending == ".vtu" else "vtk42")


def _upright(mesh: Mesh) -> np.ndarray:
    """Viewers take an element's volume with its sign."""
    elements = mesh.elements.copy()
    inverted = np.linalg.det(mesh.nodes[elements[:, 1:]] - mesh.nodes[elements[:, :1]]) < 0
    elements[inverted, :2] = elements[inverted, 1::-1]
    return elements
