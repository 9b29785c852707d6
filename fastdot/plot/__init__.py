"""Pictures of arrays. Each is a Matplotlib `Figure` made without pyplot, so none needs a display."""

from matplotlib.figure import Figure

from fastdot import storage
from fastdot.plot.convergence import convergence_figure
from fastdot.plot.curves import curves_figure
from fastdot.plot.scene import Scene
from fastdot.plot.slices import slices_figure
from fastdot.plot.values import fit_figure, measurements_figure
from fastdot.plot.volume import gallery_figure, volume_figure

__all__ = [
    "Scene",
    "convergence_figure",
    "curves_figure",
    "fit_figure",
    "gallery_figure",
    "measurements_figure",
    "save",
    "slices_figure",
    "volume_figure",
]


def save(figure: Figure, path: storage.PathLike) -> None:
    """Write a figure in the format that the path's ending names, without harming an old file on failure."""
    with storage.replacing(path) as scratch:
        figure.savefig(scratch, dpi=150)
