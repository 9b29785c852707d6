"""The files that the commands write."""

import os
import tempfile
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from fastdot import io, storage
from fastdot.errors import InputError
from fastdot.inversion.result import Result
from fastdot.problem import Grid, Measurements

RESULT_FILES = (
    "result.npz",
    "summary.txt",
    "image.vtk",
    "image.nii",
    "image.png",
    "view.png",
    "convergence.png",
    "fit.png",
)
SIMULATION_FILES = ("data.npz", "data.csv", "data.png", "truth.vtk", "truth.nii", "invert.toml", "summary.txt")


def check_folder(out: Path, names: Iterable[str] = (), inputs: Iterable[Path] = ()) -> None:
    """Find out, before the work and leaving no trace, whether these files can go into `out`."""
    try:
        existing = next(path for path in (out, *out.parents) if path.exists() or path.is_symlink())
        if not existing.is_dir():
            raise InputError(f"--out {out} must be a folder, but {existing} is a file")
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise InputError(f"cannot write to --out {out}: {error.strerror}. Choose another folder.") from error
    read = set(map(os.path.realpath, inputs))
    for target in (out / name for name in names):
        if target.is_dir():
            raise InputError(f"{target} is a folder, where a file must go. Choose another --out.")
        if os.path.realpath(target) in read:
            raise InputError(f"{target} is an input of this run, and would be replaced. Choose another --out.")


def write_result(out: Path, result: Result, summary: str, truth: np.ndarray | None) -> None:
    """Write the `RESULT_FILES`, the most precious first."""
    result.save(out / "result.npz")
    write_text(out / "summary.txt", summary + "\n")
    _write_image(out / "image", result.mua * result.tissue, result.grid)
    storage.write_figure(result.plot(truth), out / "image.png")
    if result.grid.ndim == 3:
        storage.write_figure(result.plot_3d(truth), out / "view.png")
    storage.write_figure(result.plot_convergence(), out / "convergence.png")
    storage.write_figure(result.plot_fit(), out / "fit.png")


def write_simulation(out: Path, data: Measurements, mua: np.ndarray, grid: Grid) -> None:
    """Write the data and the absorption that gave them."""
    data.save(out / "data.npz")
    io.write_table(out / "data.csv", data)
    _write_image(out / "truth", mua, grid)
    storage.write_figure(data.plot(), out / "data.png")


def write_text(path: Path, text: str) -> None:
    with storage.replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def _write_image(stem: Path, image: np.ndarray, grid: Grid) -> None:
    io.write_vtk(stem.with_suffix(".vtk"), image, grid)
    if find_spec("nibabel"):
        io.write_nifti(stem.with_suffix(".nii"), image, grid)
