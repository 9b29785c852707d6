"""The large tables of numbers that meshes are written as."""

import io
import re
import warnings
from contextlib import suppress

import numpy as np

from fastdot.errors import InputError
from fastdot.io.rows import as_matrix, split_titles
from fastdot.storage import PathLike

_FIRST_ROW = re.compile(r"^[ \t]*[-+.0-9]", re.MULTILINE)


def titled_table(path: PathLike, text: str) -> tuple[list[str], np.ndarray]:
    """The lines above the numbers, and the numbers.

    NumPy reads what a toolbox wrote at millions of rows a second. The tolerant reader gets the rest, and names a fault.
    """
    if first := _FIRST_ROW.search(text):
        titles = list(filter(str.strip, text[: first.start()].split("\n")))
        with suppress(ValueError, UserWarning), warnings.catch_warnings(action="error", category=UserWarning):
            if not any(re.search(r"\s[-+.]?[0-9]", title) for title in titles):  # which may be a damaged row
                return titles, np.loadtxt(io.StringIO(text[first.start() :]), ndmin=2, comments=None)
    titles, rows = split_titles(path, text)
    return titles, as_matrix(path, rows)


def scattering(path: PathLike, mua: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """μs′ from the diffusion coefficient κ = 1/(3(μa + μs′))."""
    if (wrong := np.flatnonzero(~((kappa > 0) & (3 * kappa * mua < 1)))).size:
        raise InputError(
            f"{path}: row {wrong[0] + 1} of its values has mua = {mua[wrong[0]]:g} and kappa = {kappa[wrong[0]]:g}, "
            "but kappa = 1/(3(mua + musp)) must leave a positive musp"
        )
    return np.asarray(1 / (3 * kappa) - mua)
