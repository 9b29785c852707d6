"""Readers and writers, one module a format. docs/formats.md describes what each accepts."""

from fastdot.io.dispatch import read, read_curves, read_image, wavelengths
from fastdot.io.mesh import read_mesh, read_nim, read_probe, write_mesh
from fastdot.io.nifti import write_nifti
from fastdot.io.nirfast import read_nirfast
from fastdot.io.recordings import read_landmarks, read_recording
from fastdot.io.snirf import read_snirf, write_snirf
from fastdot.io.table import read_table, write_table
from fastdot.io.toast import read_toast
from fastdot.io.vtk import write_vtk

__all__ = [
    "read",
    "read_curves",
    "read_image",
    "read_landmarks",
    "read_mesh",
    "read_nim",
    "read_nirfast",
    "read_probe",
    "read_recording",
    "read_snirf",
    "read_table",
    "read_toast",
    "wavelengths",
    "write_mesh",
    "write_nifti",
    "write_snirf",
    "write_table",
    "write_vtk",
]
