"""Pictures of arrays. Each is a Matplotlib `Figure` made without pyplot, so none needs a display."""

from fastdot.plot.amounts import amounts_figure
from fastdot.plot.convergence import convergence_figure
from fastdot.plot.cortex import Activation, cortex_figure
from fastdot.plot.curves import curves_figure
from fastdot.plot.failure import mark_failure
from fastdot.plot.histograms import histograms_figure
from fastdot.plot.maps import Map, maps_figure
from fastdot.plot.recording import recording_figure
from fastdot.plot.scene import Scene
from fastdot.plot.slices import slices_figure
from fastdot.plot.values import fit_figure, measurements_figure
from fastdot.plot.volume import gallery_figure, volume_figure

__all__ = [
    "Activation",
    "Map",
    "Scene",
    "amounts_figure",
    "convergence_figure",
    "cortex_figure",
    "curves_figure",
    "fit_figure",
    "gallery_figure",
    "histograms_figure",
    "maps_figure",
    "mark_failure",
    "measurements_figure",
    "recording_figure",
    "slices_figure",
    "volume_figure",
]
