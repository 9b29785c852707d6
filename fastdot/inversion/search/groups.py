"""The nuisances. Each kind of error is a group of columns whose coefficients share one Gaussian prior."""

from typing import NamedTuple

import numpy as np

from fastdot.inversion.search.scan import Scan
from fastdot.unknowns.background import BANDS


class Group(NamedTuple):
    """It is there if its `kind` is among the unknowns. Its prior's scale starts at `usual`, and the evidence tunes it
    up to `most`, unless that is 0."""

    name: str
    kind: str
    usual: float
    most: float = 0.0


def _of_the_background(name: str, bulk: float, layers: float, band: float) -> list[Group]:
    field = [Group(f"{name} in band {k}", "uneven", band, 4 * band) for k in range(BANDS)]
    return [Group(name, "bulk", bulk), Group(f"{name} by depth", "uneven", layers, 10 * layers), *field]


# In logarithms, radians and mm. Tissue's μs′ varies about half as much as its μa.
GROUPS = (
    *_of_the_background("mua", 0.7, 0.1, 0.03),
    *_of_the_background("musp", 0.4, 0.05, 0.015),
    Group("gain", "gains", 0.1, 3.0),
    Group("phase", "gains", 0.1, 3.0),
    Group("common gain", "gains", 10.0),
    Group("common phase", "gains", 10.0),
    Group("pair's gain", "pairs", 10.0),
    Group("position", "positions", 0.3, 3.0),
    Group("spot", "model", 0.03, 0.3),  # mm²: an optode may be a little wider or narrower than its model
    Group("near pairs", "model", 0.01, 0.1),  # where diffusion fails, and the skin shows
    Group("grid", "model", 0.5),  # in shares of the grid's error
)
INDEX = {group.name: index for index, group in enumerate(GROUPS)}
BULK = np.array([INDEX["mua"], INDEX["musp"]])
LAYERS, FIELD = BULK + 1, BULK[:, None] + 2 + np.arange(BANDS)
EACH, COMMON = (np.array([INDEX[f"{whose}gain"], INDEX[f"{whose}phase"]]) for whose in ("", "common "))
OF_OPTODES = [INDEX["position"], INDEX["spot"]]
FLEXIBLE = np.r_[FIELD.ravel(), OF_OPTODES]  # with columns enough to stand in for a piece

_DRIFT = 10.0  # since a reference: so wide that any drift of an optode leaves the image as it was
_IMAGE = 8.0  # times the room, for a field that has no pieces beside it and is the image itself


def priors(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """Each group's first scale, which is 0 if the scan has no such nuisance, and its largest."""
    kinds = {*scan.unknown, "model" * (not scan.shape_only), "pairs" * scan.pair_gains}
    usual, most = np.array([(group.usual * (group.kind in kinds), group.most) for group in GROUPS]).T
    usual[INDEX["spot"]] *= "positions" in scan.unknown and not scan.referenced
    if "shape" not in scan.unknown:
        most[FIELD] *= _IMAGE
    if scan.referenced:  # the grid's error cancels, and the bulk need not have changed
        usual[EACH], most[EACH], usual[COMMON], usual[INDEX["grid"]], most[BULK] = _DRIFT, 0, 0, 0, usual[BULK]
    return usual, most


def kinds_in(scales: np.ndarray) -> set[str]:
    return {group.kind for group, scale in zip(GROUPS, scales, strict=True) if scale}
