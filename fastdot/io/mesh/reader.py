"""A mesh from whichever format its file is in."""

from dataclasses import replace
from pathlib import Path

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.mesh import general, nirfast, toast
from fastdot.io.once import once
from fastdot.io.text import read_bytes
from fastdot.problem import Mesh
from fastdot.storage import PathLike, as_path

_DATA_ENDINGS = (".fem", ".dat", ".xml")  # meshio knows these, but here they mostly hold something else


@once
def read_mesh(path: PathLike, *, wavelength: float | None = None, length_unit: str = "mm") -> Mesh:
    """Read NIRFAST's .node file with its siblings, TOAST++'s .msh, or a file that meshio reads.

    Every node is kept, in the file's order. Bricks and elements of higher order are subdivided. A spectral mesh of
    NIRFAST's has μa and μs′ only at a `wavelength` of its .excoef file. `length_unit` is that of the nodes alone.
    """
    file, scale = _main_file(as_path(path)), units.scale("length", length_unit, "length_unit")
    read_bytes(file, 1)  # a missing file is the first thing to report
    if nirfast.holds_nodes(file):
        mesh = nirfast.read(file, wavelength)
    else:
        mesh = toast.read(file) if toast.holds_mesh(file) else general.read(file)
    return mesh if scale == 1 else replace(mesh, nodes=scale * mesh.nodes)


def is_mesh(path: PathLike) -> bool:
    """Whether a file's name is that of a mesh."""
    file = _main_file(as_path(path))
    if file.suffix.lower() in _DATA_ENDINGS:
        return False
    try:
        return bool(general.formats_of(file))
    except InputError:
        return False


def mesh_files(path: PathLike) -> list[Path]:
    """All that is read for a mesh."""
    file = _main_file(as_path(path))
    return [file, *filter(Path.exists, map(file.with_suffix, nirfast.SIBLINGS))] if file.suffix == ".node" else [file]


def mesh_wavelengths(path: PathLike) -> list[float]:
    """Those at which a spectral mesh has values."""
    return nirfast.wavelengths(file) if nirfast.holds_nodes(file := _main_file(as_path(path))) else []


def _main_file(path: Path) -> Path:
    """NIRFAST names a mesh by its stem, and a user may name any of its files."""
    if path.suffix in nirfast.SIBLINGS:
        return path.with_suffix(".node")
    return Path(f"{path}.node") if not path.is_file() and Path(f"{path}.node").is_file() else path
