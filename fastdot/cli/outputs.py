"""The files that the commands write."""

import csv
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fastdot import io, storage
from fastdot.cli.console import printable
from fastdot.cli.folder import RECORD, recorded
from fastdot.inversion.result import Result
from fastdot.problem import Curves, Grid, Measurements, Medium, Mesh


def _images(*stems: str) -> list[str]:
    return [stem + ending for stem in stems for ending in (".vtk", ".nii")]


PICTURES = ("image.png", "view.png", "convergence.png", "fit.png")
RESULT_FILES = ("result.npz", "summary.txt", "pieces.csv", *_images("image", "musp", "probability"), *PICTURES, RECORD)
MESH_FILE = "mesh.vtu"
SIMULATION_FILES: tuple[str, ...] = ("data.npz", "data.csv", "data.png", "invert.toml", "summary.txt", RECORD)
SIMULATION_FILES += tuple(_images("truth", "truth_musp"))
IMAGING_FILES: tuple[str, ...] = (
    "series.npz",
    "image.png",
    "channels.png",
    "channels.csv",
    "course.csv",
    "summary.txt",
)
IMAGING_FILES += (*_images("hbo", "hbr", "hbt"), RECORD)
SENSITIVITY_FILES = ("sensitivity.png", "paths.csv", "summary.txt", *_images("amplitude", "phase", "coverage"), RECORD)
# Those that a run at several wavelengths writes for each of them, and those of its chromophores.
_OWN_RESULTS = ("result.npz", "image.png", "fit.png", *_images("image", "musp"))
_OWN_SIMULATIONS = ("data.npz", "data.csv", "data.png", *_images("truth", "truth_musp"))
_AMOUNTS = _images("hbt", "saturation", "hbo", "hbr", "water", "lipid")


def named(name: str, nm: float | None) -> str:
    """A file's name at one of several wavelengths."""
    stem, dot, ending = name.partition(".")
    return name if nm is None else f"{stem}-{nm:g}nm{dot}{ending}"


def result_files(out: Path, wavelengths: Iterable[float | None] = ()) -> list[str]:
    """Those that an inversion may write, and those that one at other wavelengths left in the folder."""
    own = [named(name, nm) for nm in wavelengths if nm for name in _OWN_RESULTS]
    return [
        *RESULT_FILES,
        MESH_FILE,
        *own,
        *(_AMOUNTS if own else ()),
        *_earlier(out, [*_OWN_RESULTS, *_AMOUNTS, "amount"]),
    ]


def simulation_files(out: Path, wavelengths: Iterable[float | None] = ()) -> list[str]:
    own = [named(name, nm) for nm in wavelengths if nm for name in _OWN_SIMULATIONS]
    return [*SIMULATION_FILES, *own, *_earlier(out, _OWN_SIMULATIONS)]


def _earlier(out: Path, kinds: Collection[str]) -> list[str]:
    return [name for name in recorded(out) if re.sub(r"(?<=^amount)-\w+\.\w+$|-[0-9.]+nm", "", name) in kinds]


def write_result(out: Path, result: Result, summary: str, truth: Medium | None, outline: np.ndarray | None) -> None:
    """Write the result, its summary, its images and its pictures. `outline` is the truth's inclusion."""
    result.save(out / "result.npz")
    write_text(out / "summary.txt", summary + "\n")
    write_pieces(out / "pieces.csv", {None: result})
    images = {"image": result.mua, "musp": result.musp, "probability": result.probability}
    write_images(out, {stem: each * result.tissue for stem, each in images.items() if each is not None}, result.grid)
    storage.write_figure(result.plot(truth, outline=outline), out / "image.png")
    if result.grid.ndim == 3:
        storage.write_figure(result.plot_3d(truth, outline=outline), out / "view.png")
    storage.write_figure(result.plot_convergence(), out / "convergence.png")
    storage.write_figure(result.plot_fit(), out / "fit.png")


def write_pieces(path: Path, results: Mapping[float | None, Result]) -> None:
    """One row for each piece and wavelength, with the ends of its 95% intervals. No piece leaves the header alone."""
    ndim, named = next(iter(results.values())).grid.ndim, None not in results
    units = {"volume": f"mm{ndim}", "mua": "per_mm", "musp": "per_mm"}
    header = ["piece", *["wavelength_nm"] * named, "success"]
    header += [f"{axis}{what}_mm" for what in ("", "_error") for axis in "xyz"[:ndim]]
    rows = [header + [f"{name}{end}_{unit}" for name, unit in units.items() for end in ("", "_low", "_high")]]
    for nm, result in results.items():
        for count, piece in enumerate(result.pieces(), start=1):
            assert piece.intervals and piece.centroid_error
            numbers = [*piece.centroid, *piece.centroid_error]
            numbers += [number for name in units for number in (getattr(piece, name), *piece.intervals[name])]
            first = [str(count), *([f"{nm:g}"] if named else []), str(result.success).lower()]
            rows.append(first + [f"{number:.6g}" for number in numbers])
    write_text(path, "".join(",".join(row) + "\n" for row in rows))


def write_simulation(out: Path, data: Measurements | Curves, tissue: Medium, nm: float | None = None) -> None:
    """Write the data and the tissue that gave them. `nm` is for one of several wavelengths."""
    data.save(out / named("data.npz", nm))
    if isinstance(data, Measurements):
        io.write_table(out / named("data.csv", nm), data)
    images = {"truth": tissue.mua, "truth_musp": tissue.musp}
    write_images(out, {named(stem, nm): image * tissue.inside for stem, image in images.items()}, tissue.grid)
    storage.write_figure(data.plot(), out / named("data.png", nm))


def write_on_mesh(out: Path, mesh: Mesh, images: Mapping[str, np.ndarray | None], grid: Grid) -> None:
    """The images at the nodes of the case's mesh, in place of its own values."""
    values = {name: mesh.sample(image, grid) for name, image in images.items() if image is not None}
    io.write_mesh(out / MESH_FILE, replace(mesh, mua=None, musp=None), values)


def write_text(path: Path, text: str) -> None:
    with storage.replacing(path) as scratch:
        scratch.write_text(printable(text), encoding="utf-8")


def write_columns(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """A table with a header."""
    with storage.replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        rows = zip(*columns.values(), strict=True)
        cells = ([f"{cell:.8g}" if isinstance(cell, float | np.floating) else cell for cell in row] for row in rows)
        csv.writer(file, lineterminator="\n").writerows([list(columns), *cells])


def write_images(out: Path, images: Mapping[str, np.ndarray], grid: Grid) -> None:
    for stem, image in images.items():
        io.write_vtk(out / f"{stem}.vtk", image, grid)
        if find_spec("nibabel"):
            io.write_nifti(out / f"{stem}.nii", image, grid)
