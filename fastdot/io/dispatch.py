"""Reading a file whatever its format is."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.io import nifti, nirfast, npy, snirf, table, toast
from fastdot.io.formats import FORMATS, container, format_of, saved, stored
from fastdot.io.mesh import mesh_wavelengths, read_mesh
from fastdot.io.once import once, parsing_once
from fastdot.io.recordings import read_recording
from fastdot.io.table.curves import curve_wavelengths, read_curve_table
from fastdot.io.text import read_bytes
from fastdot.problem import Curves, Grid, Measurements
from fastdot.problem.checks import one_of
from fastdot.storage import PathLike, as_path

LAYOUT_ENDINGS = {"nirfast": ".link", "toast": ".qm"}  # of the formats whose data do not hold their optodes
_RECORDING, _GATES = ("landmarks", "length_unit", "run", "block"), ("wavelength", "length_unit", "run", "block")
_NIRFAST_PARTS = (".link", ".source", ".meas")
_NO_DATA = {
    (*nifti.ENDINGS, ".npy"): "an image, which read_image reads with its grid",
    (".nim",): "an image on a mesh's nodes, which read_nim reads",
    (".qm", *_NIRFAST_PARTS): "a probe with no data, which read_probe reads",
}


def read(path: PathLike, *, format: str | None = None, **options: Any) -> Any:
    """What a data file holds: `Measurements`, `Curves`, a `Recording` or a `Mesh`.

    The options are those of that kind's own reader. A SNIRF file with gates alone gives curves, and one with frames of
    continuous-wave light or optical density a recording, unless an option is one that only `read_snirf` has.
    NIRFAST's and TOAST++'s optodes are in the file `mesh`, by default the one beside the data. `format` is needed only
    if neither a file's content nor its ending tells it.
    """
    with parsing_once():
        for endings, what in _NO_DATA.items():
            if format is None and as_path(path).name.lower().endswith(endings):
                raise InputError(f"{path} is {what}")
        named = None if format is None else one_of(format, "format", FORMATS)
        name = format_of(path, named, modulated="frequency_mhz" in options)
        reader, known = _reader(path, name, options)
        if unused := sorted(options.keys() - set(known)):
            listed = ", ".join(known) or "none"
            raise InputError(f"{unused[0]} has no use for {path}, in the {name} format, whose options are: {listed}")
        return reader(path, **options)


def _reader(path: PathLike, name: str, options: dict[str, Any]) -> tuple[Callable[..., Any], Sequence[str]]:
    """The function that reads what the file holds, and its options."""
    if name == "snirf":
        held = snirf.content(path, options.get("run"), options.get("block"))
        if held == "recording" and options.keys() <= set(_RECORDING):
            return read_recording, _RECORDING
        if held == "curves" and options.keys() <= set(_GATES):
            return read_curves, _GATES
    if name == "fastdot" and stored(path).kind == "recording":
        return read_recording, ["landmarks"]
    readers: dict[str, Callable[..., Any]] = {"curves": read_curves, "nirs": read_recording, "mesh": read_mesh}
    return readers.get(name, partial(read_measurements, name=name)), FORMATS[name].options


def read_measurements(path: PathLike, name: str, **options: Any) -> Measurements:
    """From a file in the format of this name."""
    if name == "fastdot":
        return saved(path, "measurements", Measurements)
    if name not in LAYOUT_ENDINGS:
        return snirf.read_snirf(path, **options) if name == "snirf" else table.read_table(path, **options)
    if "frequency_mhz" not in options:
        raise InputError(f"{path} does not hold its modulation frequency: give it as frequency_mhz")
    layout = layout_of(path, name, options.pop("mesh", None))
    return (
        nirfast.read_nirfast(path, layout, **options)
        if name == "nirfast"
        else toast.read_toast(layout, path, **options)
    )


def read_curves(
    path: PathLike,
    *,
    wavelength: float | None = None,
    run: int | None = None,
    block: int | None = None,
    length_unit: str | None = None,
) -> Curves:
    """Read one wavelength's curves: a SNIRF file's gated channels, each summed over time, a table, or saved ones.

    A table's header names the positions (source_x ... detector_z), time_ns and counts, and optionally response,
    wavelength, source_width and detector_width. The other options are for SNIRF, as in `read_snirf`.
    """
    if (name := container(path)) == "snirf":
        return snirf.read_gates(path, wavelength, run, block, length_unit)
    if name == "fastdot":
        return saved(path, "curves", Curves)
    if (run, block, length_unit) != (None, None, None):
        raise InputError(f"{path} is a table, and run, block and length_unit are for SNIRF. Units go in its header.")
    return read_curve_table(path, wavelength)


def wavelengths(path: PathLike) -> list[float]:
    """The wavelengths in nm that a data file names, which may be none."""
    with parsing_once():
        return wavelengths_in(path, format_of(path, None if container(path) else "table"))


def wavelengths_in(path: PathLike, name: str) -> list[float]:
    """Of a file in the format of this name."""
    if name == "nirs" or (name == "fastdot" and stored(path).kind == "recording"):
        return list(read_recording(path).wavelengths_nm.tolist())
    if name == "toast" or container(path) == "fastdot":
        return []
    readers = {"snirf": snirf.wavelengths, "nirfast": nirfast.wavelengths, "table": table.wavelengths}
    return (readers | {"curves": curve_wavelengths, "mesh": mesh_wavelengths})[name](path)


def layout_of(path: PathLike, name: str, mesh: PathLike | None = None) -> Path:
    """NIRFAST's stem or TOAST++'s .qm file: the one that is named, or else the only one beside the data."""
    ending, file = LAYOUT_ENDINGS[name], as_path(path)
    found = sorted(file.parent.glob(f"*{ending}")) if mesh is None else [as_path(mesh)]
    if not found and ending == ".link":  # data that name their pairs need none
        found = sorted(file.parent.glob("*.source"))
    found = [each for each in found if each.stem == file.stem] or found
    if len(found) != 1:
        raise InputError(
            f"{file} does not hold its optodes, and its folder has {len(found)} {ending} files"
            f"{': ' * bool(found)}{', '.join(each.name for each in found)}. Name the right one as mesh."
        )
    return found[0].with_suffix("") if found[0].suffix in _NIRFAST_PARTS else found[0]


@once
def read_image(path: PathLike) -> tuple[np.ndarray, Grid | None]:
    """A region or a property image, indexed [x, y] or [x, y, z], and its grid if the file has one.

    NIfTI has a grid, and .npy has none. A mask of 0 and 1 comes back boolean, and anything else as floats.
    """
    if read_bytes(path, len(npy.MAGIC)) == npy.MAGIC:
        return npy.read_npy(path), None
    if as_path(path).name.lower().endswith(nifti.ENDINGS):
        return nifti.read_nifti(path)
    raise InputError(
        f"{path} is damaged or not an image that fastdot reads: one array from numpy.save (.npy), "
        "or NIfTI (.nii, .nii.gz)"
    )
