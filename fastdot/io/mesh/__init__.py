"""Meshes in the files of NIRFAST and TOAST++ and in all that meshio knows, with the probes that lie beside them."""

from fastdot.io.mesh.general import write_mesh
from fastdot.io.mesh.probes import probe_files, read_probe
from fastdot.io.mesh.reader import is_mesh, mesh_files, mesh_wavelengths, read_mesh
from fastdot.io.mesh.toast import read_nim

__all__ = [
    "is_mesh",
    "mesh_files",
    "mesh_wavelengths",
    "probe_files",
    "read_mesh",
    "read_nim",
    "read_probe",
    "write_mesh",
]
