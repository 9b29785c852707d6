"""A medium from [medium] mesh, with the values that the case file gives in place of the mesh's own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.case.labels import by_label
from fastdot.errors import InputError
from fastdot.io.mesh import read_mesh, read_nim
from fastdot.problem import Grid, Medium, Mesh


def check_form(tables: Mapping[str, Any]) -> None:
    medium = tables["medium"]
    if extra := [key for key in ("labels", "region") if key in medium]:
        raise InputError(f"[medium] has a mesh, which gives its {extra[0]}: leave that key out")
    if "tissue" in tables and (extra := [key for key in ("mua", "musp") if key in medium]):
        raise InputError(f"[[tissue]] gives {extra[0]} for each of the mesh's labels: leave that key out of [medium]")
    if "origin" in tables.get("grid", {}) and "shape" not in tables["grid"]:
        raise InputError("[grid] has an origin, so it needs the key shape. A spacing alone gives the mesh's own grid")


def shape_of(medium: Mapping[str, Any], nm: float | None) -> Mesh:
    return read_mesh(medium["mesh"], wavelength=nm, length_unit=medium.get("length_unit", "mm"))


def medium_of(mesh: Mesh, grid: Grid, keys: Mapping[str, Any], tissues: Sequence[Mapping[str, Any]]) -> Medium:
    """`keys` are those of [medium]. A file of values is TOAST++'s .nim."""
    values = {name: keys[name] for name in ("mua", "musp", "n") if name in keys}
    values = {name: read_nim(value) if isinstance(value, Path) else value for name, value in values.items()}
    mesh = replace(mesh, **values, **(_by_labels(mesh, tissues) if tissues else {}))
    if missing := [name for name in ("mua", "musp") if getattr(mesh, name) is None]:
        raise InputError(
            f"{keys['mesh']} holds no {' and no '.join(missing)}: give the key, or [[tissue]] tables for its labels. "
            "A spectral mesh needs a wavelength under [data], or wavelengths_nm under [probe]."
        )
    return replace(mesh.medium(grid), **{name: keys[name] for name in ("reflection", "zero_faces") if name in keys})


def _by_labels(mesh: Mesh, tissues: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    if mesh.labels is None:
        raise InputError("the mesh has no labels for the [[tissue]] tables. Give mua and musp under [medium]")
    given, (present, kinds) = by_label(tissues, first=0), np.unique(mesh.labels, return_inverse=True)
    if missing := [str(label) for label in present.tolist() if label not in given]:
        raise InputError(f"the mesh has the label {', '.join(missing[:10])}, for which there is no [[tissue]]")
    return {name: np.array([given[label][name] for label in present.tolist()])[kinds] for name in ("mua", "musp")}
