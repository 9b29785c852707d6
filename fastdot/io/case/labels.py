"""A medium from an image of labels and the [[tissue]] tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.io import oblique
from fastdot.io.case.checking import require_keys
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


def covering(stored: Grid | None, spacing: Any, **more: Any) -> Grid:
    """The grid of this spacing that covers the labels' own."""
    if stored is None or more:
        raise InputError("it needs the key shape. Spacing alone serves only for labels in a NIfTI file")
    steps = Grid(stored.shape, spacing).spacing
    with np.errstate(over="ignore"):  # the grid refuses an endless shape
        return Grid(np.ceil(stored.sides / steps - 1e-4), steps, stored.origin)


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


def placed(image: np.ndarray, stored: Grid | None, grid: Grid) -> np.ndarray:
    """The image on this grid, resampled if its file places it on another."""
    if stored is None or stored == grid or stored.ndim != grid.ndim:
        return image
    return oblique.resampled(image, np.diag(stored.spacing), stored.positions(np.array(0)), grid)


def labelled(
    grid: Grid, image: np.ndarray, stored: Grid | None, tissues: Sequence[Mapping[str, Any]], **surface: Any
) -> Medium:
    """The medium of these labels. `surface` has the other arguments of `Medium`."""
    values = {label: (tissue["mua"], tissue["musp"]) for label, tissue in by_label(tissues).items()}
    if image.dtype != bool:
        image = checked_labels(Grid(image.shape, 1.0), image)
    on_grid = placed(image, stored, grid)
    if stored is not None and image.any() and not on_grid.any():
        raise InputError(f"[grid] holds none of the labels, whose own grid begins at {stored.origin} mm")
    medium = Medium.from_labels(grid, on_grid, values)
    return Medium(grid, medium.mua, medium.musp, region=medium.region, labels=medium.labels, **surface)
