"""Slices through images of chromophores."""

from collections.abc import Mapping

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fastdot.plot import slices
from fastdot.plot.scene import Scene

BLOODLESS = 0.1  # of the median total haemoglobin: with less, a saturation means nothing, and is left blank
QUANTITIES = {
    "hbt": ("total haemoglobin (µM)", "viridis"),
    "saturation": ("oxygen saturation", "coolwarm"),
    "hbo": ("oxyhaemoglobin (µM)", "viridis"),
    "hbr": ("deoxyhaemoglobin (µM)", "viridis"),
    "water": ("share of water", "cividis"),
    "lipid": ("share of lipid", "cividis"),
}


def amounts_figure(scene: Scene, images: Mapping[str, np.ndarray]) -> Figure:
    """Each image with the pieces' outlines. In 3D, three planes through each of the two largest pieces."""
    flat = scene.tissue.ndim == 2
    voxels = slices.piece_centres(scene)[: 1 if flat else 2]
    panels = [(voxel, plane) for voxel in voxels for plane in slices.PLANES[: 1 if flat else 3]]
    figure, blocks = slices.layout(scene, len(panels), len(images))
    for (name, image), block in zip(images.items(), blocks, strict=True):
        label, palette = QUANTITIES.get(name, (name, "cividis"))
        values = image[scene.tissue]
        limits = (0, 1) if name == "saturation" else (min(values.min(), 0), 1.05 * max(values.max(), 1e-30))
        scale, shown = Normalize(*limits), scene.tissue
        if name == "saturation":
            shown = shown & (images["hbt"] > BLOODLESS * np.median(images["hbt"][shown]))
        for axes, (voxel, plane) in zip(block.flat, panels, strict=True):
            cut = tuple(slice(None) if axis in plane else index for axis, index in enumerate(voxel))
            slices.draw_image(axes, scene, plane, image[cut], shown[cut], cmap=palette, norm=scale)
            slices.shade_unseen(axes, scene, plane, cut)
            scene.draw_optodes(axes, plane)
            for outline, (level, heights) in slices.outlines_of(scene, None, cut).items():
                slices.draw_outline(axes, scene, plane, outline, level, heights)
            axes.set_title(slices.position(scene, voxel, plane), size=10, pad=9)
        figure.colorbar(ScalarMappable(scale, palette), ax=block, label=label, shrink=0.85, aspect=25)
    slices.add_legend(figure, "" if flat else " (projected)")
    if scene.remark:
        figure.suptitle(scene.remark)
    return figure
