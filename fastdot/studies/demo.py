"""A small 3D reconstruction that needs no file."""

from collections.abc import Callable

from fastdot.inversion.invert import invert
from fastdot.inversion.result import Result, Step
from fastdot.studies.phantoms import Phantom, paper_case


def run_demo(progress: Callable[[Step], None] | None = None) -> tuple[Phantom, Result]:
    """Hide the paper's cup in its slab, with fewer optodes and frequencies, and find it again.

    `result.plot(phantom.mua)` draws the two side by side.
    """
    phantom = paper_case("cup", voxels=32, optodes=8, frequencies_mhz=(0, 100))
    return phantom, invert(phantom.medium, phantom.data, mua_inside=phantom.mua_inside, progress=progress)
