"""NIRFAST's meshes: the files .node and .elem, and if they are there .param, .region and .excoef."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.io.limits import TABLE_MIB
from fastdot.io.mesh.tables import naming, scattering, titled_table
from fastdot.io.spectrum import choose_wavelength
from fastdot.io.text import read_text
from fastdot.problem import Mesh

SIBLINGS = (".elem", ".param", ".region", ".excoef")
_COLUMNS = {"stnd": 3, "stnd_spn": 4, "fluor": 8}  # of a .param file, by its first line
_SCATTERING = ("s-amplitude", "s-power")


def holds_nodes(path: Path) -> bool:
    """TetGen's nodes have the same ending, but its elements another."""
    return path.suffix.lower() == ".node" and (
        path.with_suffix(".elem").exists() or not path.with_suffix(".ele").exists()
    )


def read(path: Path, wavelength: float | None) -> Mesh:
    nodes, elem = _table(path)[1], path.with_suffix(".elem")
    if nodes.shape[1] not in (3, 4) or not np.isin(nodes[:, 0], (0, 1, 2)).all():
        raise InputError(f"{path} is no .node file of NIRFAST's, whose rows are a boundary flag of 0 or 1, x, y and z")
    titles, values = _table(param) if (param := path.with_suffix(".param")).exists() else ([], None)
    words = re.findall(r"[\w-]+", " ".join(titles).lower())
    kind = next((word for word in words if re.match("stnd|spec|fluor|dcs", word)), "")
    if kind.endswith("_bem"):
        raise InputError(f"{path} is a mesh for boundary elements ({kind}): surfaces with no volume")
    elements = _elements(elem, path, len(nodes))
    with naming(path):
        mesh = Mesh(nodes[:, 1:], elements)
    _check_surface(elem, mesh, nodes[:, 0] > 0)
    if values is not None:
        if len(values) != len(nodes):
            raise InputError(f"{param} has {len(values)} rows, but {path} has {len(nodes)} nodes. Is one cut short?")
        names = words[words.index(kind) + 1 :] if kind == "spec" else []
        found = _spectral(param, names, values, wavelength) if kind == "spec" else _standard(param, kind, values)
        with naming(param):
            mesh = replace(mesh, **found)
    if (region := path.with_suffix(".region")).exists():
        labels = _table(region)[1]
        with naming(region):
            mesh = replace(mesh, labels=labels)
    return mesh


def wavelengths(path: Path) -> list[float]:
    file = path.with_suffix(".excoef")
    return _table(file)[1][:, 0].tolist() if file.exists() else []


def _table(path: Path) -> tuple[list[str], np.ndarray]:
    return titled_table(path, read_text(path, TABLE_MIB))


def _elements(path: Path, node_file: Path, count: int) -> np.ndarray:
    """Numbered from 0. The file's are from 1, unless another program wrote it."""
    table = _table(path)[1]
    if table.shape[1] not in (3, 4):
        raise InputError(f"{path} has {table.shape[1]} columns, but an element has 3 or 4 nodes")
    first = int(table.min() != 0)
    if table.max() - first >= count:
        raise InputError(
            f"{path} has the nodes {table.min():g} to {table.max():g}, but {node_file} has only {count}. "
            "Is that file cut short?"
        )
    return table - first


def _check_surface(path: Path, mesh: Mesh, flagged: np.ndarray) -> None:
    """The files count nothing. But where elements are missing, nodes that are flagged as inner lie on the surface."""
    outer, used = (np.bincount(each.ravel(), minlength=len(flagged)) > 0 for each in (mesh.faces, mesh.elements))
    if not flagged.any() or not (exposed := np.count_nonzero(outer & ~flagged)):
        return
    doubt = f"{path} seems cut short: {exposed:,} nodes that are flagged as inner ones lie on its surface"
    if not used.all():
        raise InputError(f"{doubt}, and {np.count_nonzero(~used):,} are in no element. If it is whole, flag none.")
    warnings.warn(f"{doubt}. It is read as it is, with its holes.", stacklevel=4)


def _standard(path: Path, kind: str, values: np.ndarray) -> dict[str, Any]:
    """Files with no first line are told by their columns."""
    kind = kind or next((name for name in ("stnd", "fluor") if _COLUMNS[name] == values.shape[1]), "stnd")
    if values.shape[1] != _COLUMNS.get(kind):
        raise InputError(
            f"{path} is of the type {kind}, with {values.shape[1]} columns. The types that are read are "
            f"{', '.join(f'{name} with {count} columns' for name, count in _COLUMNS.items())}, and spec."
        )
    if kind == "stnd_spn":
        return {"mua": values[:, 0], "musp": values[:, 1], "n": values[:, 3]}
    if kind == "fluor":
        warnings.warn(f"{path}: fluorescence is not modelled, so only the excitation's values are read", stacklevel=4)
    return {"mua": values[:, 0], "musp": scattering(path, values[:, 0], values[:, 1]), "n": values[:, 2]}


def _spectral(path: Path, names: list[str], values: np.ndarray, wavelength: float | None) -> dict[str, Any]:
    """μa is the sum of the amounts times their extinctions, and μs′ is amplitude · (λ/µm)^−power."""
    if values.shape[1] - len(names) not in (0, 1) or not set(_SCATTERING) <= set(names):
        raise InputError(
            f"{path} has {values.shape[1]} columns, and names {', '.join(names) or 'none'}. A spectral mesh names "
            "its chromophores, S-Amplitude and S-Power, and has a column for each."
        )
    columns = dict(zip([*names, "n"], values.T, strict=False))
    found = {"n": columns.pop("n", np.array(1.33))}  # NIRFAST's own, where the file has none
    amplitude, power = (columns.pop(name) for name in _SCATTERING)
    file = path.with_suffix(".excoef")
    if wavelength is None and not file.exists():
        return found
    titles, table = _table(file)
    if wavelength is None and len(table) > 1:
        return found
    listed = [name for name in re.findall(r"[\w-]+", " ".join(titles).lower()) if name not in _SCATTERING]
    if table.shape[1] != len(listed) + 1 or not set(columns) <= set(listed):
        raise InputError(
            f"{file} has {table.shape[1]} columns, and names {', '.join(listed) or 'nothing'}. It needs one of "
            f"wavelengths and one for each name, among which are {', '.join(columns)}."
        )
    nm = choose_wavelength(file, table[:, 0].tolist(), wavelength)
    assert nm is not None
    extinctions = dict(zip(listed, table[table[:, 0] == nm][0, 1:], strict=True))
    mua = sum((extinctions[name] * amounts for name, amounts in columns.items()), np.zeros(len(values)))
    with np.errstate(all="ignore"):  # the mesh refuses what is not finite
        return found | {"mua": mua, "musp": amplitude * (nm / 1000) ** -power}
