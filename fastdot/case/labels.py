"""A medium from an image of labels and the [[tissue]] tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.case.checking import require_keys
from fastdot.errors import InputError
from fastdot.io.dispatch import read_image
from fastdot.io.oblique import placed
from fastdot.io.once import once
from fastdot.problem import Grid, Medium
from fastdot.problem.medium import checked_labels


def check_form(tables: Mapping[str, Any]) -> None:
    """A medium has either its own coefficients, or labels and tissues. Only labels can give a grid its extent."""
    medium = tables["medium"]
    if "length_unit" in medium:
        raise InputError("[medium] has length_unit, which is that of a mesh: leave it out")
    if "labels" not in medium:
        if "tissue" in tables:
            raise InputError("[[tissue]] describes the labels of an image, so [medium] needs the key labels")
        require_keys(medium, ("mua", "musp"), "[medium]")
        require_keys(tables.get("grid", {"shape": None}), ("shape",), "[grid]")
    elif extra := [key for key in ("mua", "musp", "region") if key in medium]:
        raise InputError(f"[medium] has labels, which with [[tissue]] give its {extra[0]}: leave that key out")
    elif medium.get("fit_background"):
        raise InputError("fit_background would make the labelled tissues one. Leave it out: invert fits each of them")
    elif "tissue" not in tables:
        raise InputError("[medium] has labels, so each needs a table [[tissue]] with its label, mua and musp")


def by_label(tissues: Sequence[Mapping[str, Any]], first: int = 1) -> dict[int, Mapping[str, Any]]:
    found = {}
    for tissue in tissues:
        for label in tissue["label"] if isinstance(tissue["label"], list) else [tissue["label"]]:
            if label < first:
                raise InputError(
                    f"[[tissue]] has the label {label}, but labels start at {first}" + ": 0 is air" * first
                )
            if label in found:
                raise InputError(f"[[tissue]] gives the label {label} twice")
            found[label] = tissue
    return found


@once
def _on_grid(file: Path, grid: Grid) -> np.ndarray:
    image, stored = read_image(file)
    on_grid = placed(image if image.dtype == bool else checked_labels(Grid(image.shape, 1.0), image), stored, grid)
    if stored is not None and image.any() and not on_grid.any():
        raise InputError(f"[grid] holds none of the labels, whose own grid begins at {stored.origin} mm")
    return on_grid


def labelled(grid: Grid, file: Path, tissues: Sequence[Mapping[str, Any]], **surface: Any) -> Medium:
    """The medium of this file's labels. `surface` has the other arguments of `Medium`."""
    values = {label: (tissue["mua"], tissue["musp"]) for label, tissue in by_label(tissues).items()}
    medium = Medium.from_labels(grid, _on_grid(file, grid), values)
    return Medium(grid, medium.mua, medium.musp, region=medium.region, labels=medium.labels, **surface)
