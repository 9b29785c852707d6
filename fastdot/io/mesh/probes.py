"""The probe that lies beside a toolbox's mesh, with no data."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.io import nirfast, toast
from fastdot.problem import Probe
from fastdot.storage import PathLike, as_path


def read_probe(path: PathLike, frequencies_mhz: ArrayLike = 0) -> tuple[Probe, np.ndarray]:
    """The optodes of TOAST++'s .qm file or of a NIRFAST mesh, and the boolean [detector, source] of their links."""
    read = toast.read_layout if as_path(path).suffix.lower() == ".qm" else nirfast.read_layout
    (sources, detectors), links, (source_width, detector_width) = read(path)
    probe = Probe(sources, detectors, frequencies_mhz, source_width=source_width, detector_width=detector_width)
    pairs = np.zeros(probe.shape[1:], bool)
    pairs[links[:, 1], links[:, 0]] = True
    if not pairs.any():
        raise InputError(f"{path} links no source with any detector")
    return probe, pairs


def probe_files(path: Path) -> list[Path]:
    return [path] if path.suffix.lower() == ".qm" else list(filter(Path.exists, nirfast.mesh_files(path)))
