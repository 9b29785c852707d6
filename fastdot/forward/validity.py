"""Media and probes that diffusion, or diffusion on this grid, cannot describe."""

import numpy as np

from fastdot.forward import optodes
from fastdot.forward.operator import Operator
from fastdot.problem import Medium, Probe

_CLEAR = 0.1  # 1/mm of μs′: light then flies straight for a centimetre, farther than any layer of the body is thick
_DARK = 0.5  # of μs′: where μa is more, light is absorbed before it has lost its direction
_FADING = 1.5  # e-folds of the light in one voxel, at which the stencil's decay is 8% too slow
_SUNK = 1.5  # scattering lengths: other codes put their optodes one of these deep
_NAMED = 5
_CLEAN = "To mend that, use medium.cleaned(), or put clean = true under [medium] in a case file."
_BURIED = 10.0  # mm; a cap is not registered this badly, so optodes that are all deeper are meant to be


def validity_doubts(operator: Operator, probe: Probe) -> list[str]:
    """One sentence for each, with the tissue's name and the way out."""
    medium = operator.medium
    doubts = tissue_doubts(medium)
    if probe.sources.shape[1] != medium.grid.ndim:
        return doubts
    points = optodes.to_surface(operator, np.concatenate([probe.sources, probe.detectors]))[0]
    depths, normals = optodes.depths(operator, points)
    voxels, steps = optodes.nearest_voxels(operator, points), np.linalg.norm(normals * medium.grid.spacing, axis=1)
    buried = _buried(medium, probe, voxels, depths, steps)
    found = _thin_skin(medium, voxels, steps), buried, _enclosed(medium, points), _specks(medium, points)
    return doubts + list(filter(None, found))


def tissue_doubts(medium: Medium) -> list[str]:
    """Those that hold whatever the probe is."""
    return list(filter(None, (_clear(medium), _dark(medium))))


def _clear(medium: Medium) -> str | None:
    if not (voxels := _where(medium, np.less(medium.musp, _CLEAR))).size:
        return None
    return (
        f"{_named(medium, voxels)} is nearly clear, with musp = {np.median(_at(medium, medium.musp, voxels)):.2g}/mm. "
        "Diffusion does not hold there, and values can be several times too large. Give CSF and other clear fluids "
        "musp = 0.3/mm, as diffusion codes do, leave air out of the region, or use a Monte Carlo code."
    )


def _dark(medium: Medium) -> str | None:
    if not (voxels := _where(medium, np.greater(medium.mua, _DARK * medium.musp) & (medium.musp >= _CLEAR))).size:
        return None
    mua, musp = (np.median(_at(medium, value, voxels)) for value in (medium.mua, medium.musp))
    return (
        f"{_named(medium, voxels)} has mua = {mua:.2g}/mm and musp = {musp:.2g}/mm, but diffusion needs far more "
        "scattering than absorption. Check the order of the two and their units. If this is a skin thinner than a "
        "voxel, leave it out and let the optodes' gains stand for it; or use a Monte Carlo code."
    )


def _thin_skin(medium: Medium, voxels: np.ndarray, steps: np.ndarray) -> str | None:
    mua, musp = _at(medium, medium.mua, voxels), _at(medium, medium.musp, voxels)
    fading = np.sqrt(3 * mua * (mua + musp))
    if not (steep := (fading * steps > _FADING) & (mua <= _DARK * musp)).any():
        return None
    depth = 1 / fading[steep].max()
    return (
        f"light fades within {depth:.2g} mm in {_named(medium, np.unique(voxels[steep]))}, under {steep.sum()} of the "
        f"optodes, and a voxel there is {steps[steep].max():.2g} mm deep. Use a spacing of {depth:.2g} mm or less. "
        "If this is a skin thinner than a voxel, leave it out and let the optodes' gains stand for it."
    )


def _buried(medium: Medium, probe: Probe, voxels: np.ndarray, depths: np.ndarray, steps: np.ndarray) -> str | None:
    under = depths > np.maximum(_SUNK / _at(medium, medium.musp, voxels), steps)
    if not under.any() or (under.all() and (not steps.any() or depths[steps > 0].min() > _BURIED)):
        return None
    which = f"the optodes all lie under the surface, by {depths.min():.2g} mm or more,"
    if not under.all():
        points = np.concatenate([probe.sources, probe.detectors])
        deepest = np.flatnonzero(under)[np.argsort(-depths[under], kind="stable")]
        named = [
            f"the {'source' if k < len(probe.sources) else 'detector'} at ({_place(points[k])}) by {depths[k]:.2g} mm"
            for k in deepest[:_NAMED]
        ]
        listed = ", ".join(named) + f" and {len(deepest) - _NAMED} more" * (len(deepest) > _NAMED)
        which = f"{len(deepest)} of the {len(under)} optodes lie under the surface ({listed}) while others are on it,"
    return (
        f"{which} and act there: values can be several times those on the skin. Unless they are meant to be buried, "
        "check their registration and the grid's origin, or move them onto the surface."
    )


def _enclosed(medium: Medium, points: np.ndarray) -> str | None:
    """A cavity with an optode on its wall is meant, as an endoscope's is, if it is larger than the optode's reach."""
    grid, (voxels, pocket, _) = medium.grid, medium.flaws
    if not voxels.size:
        return None
    wide = np.bincount(pocket)[pocket] * grid.voxel_volume > optodes.reach(grid) ** grid.ndim
    voxels = voxels[~np.isin(pocket, pocket[wide & _within_reach(medium, voxels, points)])]
    if not voxels.size:
        return None
    return (
        f"the tissue encloses {len(voxels):,} voxels of air, as at ({_place(grid.positions(voxels[0]))}). Light that "
        f"enters them is lost here, though in truth it comes out again, so values can be far too small. {_CLEAN}"
    )


def _specks(medium: Medium, points: np.ndarray) -> str | None:
    """Those far from the optodes are dark, and change nothing."""
    voxels = medium.flaws[2]
    if not voxels.size or not (voxels := voxels[_within_reach(medium, voxels, points)]).size:
        return None
    return (
        f"specks of tissue lie in the air beside the optodes, as at ({_place(medium.grid.positions(voxels[0]))}). An "
        f"optode may be placed on one, and its light then never reaches the body. {_CLEAN}"
    )


def _within_reach(medium: Medium, voxels: np.ndarray, points: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    return np.asarray(KDTree(points).query(medium.grid.positions(voxels))[0] <= optodes.reach(medium.grid))


def _place(point: np.ndarray) -> str:
    return ", ".join(f"{x:z.4g}" for x in np.round(point, 6))


def _where(medium: Medium, condition: np.ndarray) -> np.ndarray:
    return np.flatnonzero(condition & medium.inside) if condition.any() else np.zeros(0, np.intp)


def _at(medium: Medium, value: float | np.ndarray, voxels: np.ndarray) -> np.ndarray:
    return np.broadcast_to(value, medium.grid.shape).flat[voxels]


def _named(medium: Medium, voxels: np.ndarray) -> str:
    if medium.labels is not None:
        labels = np.unique(medium.labels.take(voxels))
        return f"the tissue with label{'s' * (len(labels) > 1)} {', '.join(map(str, labels[:10]))}"
    if len(voxels) == np.count_nonzero(medium.inside):
        return "the tissue"
    place = _place(medium.grid.positions(voxels[len(voxels) // 2]))
    return f"the tissue at ({place})" + (f" and in {len(voxels) - 1:,} more voxels" if len(voxels) > 1 else "")
