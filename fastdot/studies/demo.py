"""A small 3D reconstruction that needs no file."""

from collections.abc import Callable

from fastdot.inversion.invert import invert
from fastdot.inversion.meter import Work
from fastdot.inversion.result import Result, Step
from fastdot.studies.scans import Scan, tissue_scan


def run_demo(
    progress: Callable[[Step], None] | None = None, watch: Callable[[Work], None] | None = None
) -> tuple[Scan, Result]:
    """Hide a tumour and a cyst in uneven tissue, scan it with unknown gains and no reference, and find them again.

    `result.plot(scan.tissue, outline=scan.truth)` draws the two side by side.
    """
    scan = tissue_scan("uneven with tumour and cyst", seed=2, accuracy=0.02)
    return scan, invert(scan.medium, scan.data, progress=progress, watch=watch)
