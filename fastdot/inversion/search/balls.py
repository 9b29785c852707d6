"""What a small ball would do to the data, to first order, at the survey's voxels."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fastdot.forward.costate import Sensitivity
from fastdot.inversion.search.fit import Fit, ScanFit
from fastdot.unknowns import proposals
from fastdot.unknowns.functions import coordinates
from fastdot.unknowns.levelset import CONTRASTS

_PLACES = 40  # for each property, and again throughout the tissue
_RADIUS = 8.0  # mm: the prior is that of a piece this large
_PAIRS = 3000  # a frequency. A ball beside an optode shows in few, and on a small sample the gains seem to hide it.


class Choice(NamedTuple):
    """Balls at some voxels. amounts[ball, scan, property] is each one's volume times its relative change."""

    promise: float
    voxels: np.ndarray
    amounts: np.ndarray


@dataclass(frozen=True, eq=False)
class Balls:
    """At some voxels, for amounts in units of the `priors`: the cost's hessian[scan, column, column] and its
    gradient[scan, column]. Columns run over the properties, and within each over the voxels.

    `signs` is that of the given contrast at [scan, voxel], or 0.
    """

    voxels: np.ndarray
    hessian: np.ndarray
    gradient: np.ndarray
    signs: np.ndarray
    priors: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "Balls":
        """Outside the pieces: where the sensitivity alone best matches the residual, and evenly throughout."""
        first, scatters = fit.scans[0], "scattering" in fit.scan.unknown
        grid, placed, sites = (
            first.point.level_set.grid,
            first.point.placed,
            first.models.survey_sites(scatters=scatters),
        )
        sites = sites[:, ~np.isin(sites[0], placed.voxels[placed.share > 0.5])]
        priors = proposals.volume_of(_RADIUS, grid.ndim) * np.array(CONTRASTS[: 1 + scatters])
        if not sites.size:
            return cls(sites[0], np.zeros((1, 0, 0)), np.zeros((1, 0)), np.zeros((1, 0)), priors)
        mixings = [_mixing(each, sites, priors) for each in fit.scans]
        gradients, matches = [], 0.0
        for each, mixing in zip(fit.scans, mixings, strict=True):
            sensitivity = Sensitivity(each.point.response, sites.ravel(), each.noise.weights)
            gradients.append(np.sum(mixing * sensitivity.gradient(each.pulls).reshape(sites.shape), axis=1))
            norms = np.sum(mixing**2 * sensitivity.squared_norms().reshape(sites.shape), axis=1)
            matches += gradients[-1] ** 2 / (norms + 1)
        pools = [np.arange(sites.shape[1]), *np.argsort(-matches, axis=1)[:, : 3 * _PLACES]]
        best = np.unique(np.concatenate([p[proposals.spread(coordinates(grid, sites[0, p]), _PLACES)] for p in pools]))
        blocks = [_blocks(e, sites[:, best], mixing[:, :, best]) for e, mixing in zip(fit.scans, mixings, strict=True)]
        own = np.linalg.inv(fit.summed([mine for mine, _, _ in blocks]) + np.diag(fit.prior[1] ** 2))
        hessians, slopes = [], []
        for (_, cross, hessian), gradient, at in zip(blocks, gradients, fit.slots, strict=True):
            hessians.append(hessian - cross.T @ own[np.ix_(at, at)] @ cross)
            slopes.append(gradient[:, best].ravel() - (own @ fit.gradient)[at] @ cross)
        signs = [
            np.sign(
                0 * best if e.scan.mua_inside is None else e.scan.mua_inside - e.point.level_set.mua[sites[0, best]]
            )
            for e in fit.scans
        ]
        return cls(sites[0, best], np.array(hessians), np.array(slopes), np.array(signs), priors)

    def best(self, count: int, properties: int) -> Choice:
        """So many together, with μa alone or with μs′ too."""
        places = np.array(list(combinations(range(len(self.voxels)), count)), int).reshape(-1, count)
        if not len(places):
            return Choice(-np.inf, self.voxels[:0], np.zeros((0, 0, properties)))
        columns = (places[..., None] + len(self.voxels) * np.arange(properties)).reshape(len(places), -1)
        blocks = self.hessian[:, columns[:, :, None], columns[:, None]] + np.eye(count * properties)
        amounts = -np.linalg.solve(blocks, self.gradient[:, columns, None])[..., 0]
        gains = np.sum(-np.sum(amounts * self.gradient[:, columns], axis=-1) - np.linalg.slogdet(blocks)[1], axis=0)
        amounts = amounts.reshape(-1, *places.shape, properties)
        gains[(np.sum(self.signs[:, places] * amounts[..., 0], axis=0) < 0).any(axis=1)] = -np.inf
        best = int(np.argmax(gains))
        return Choice(
            gains[best], self.voxels[places[best]], amounts[:, best].swapaxes(0, 1) * self.priors[:properties]
        )


def _mixing(fit: ScanFit, sites: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """The change [property, kind, voxel] at the sites[kind, voxel], which are the voxels and the faces after them."""
    level_set, voxels, mixing = fit.point.level_set, sites[0], np.zeros((len(priors), *sites.shape))
    mixing[0, 0] = np.maximum(level_set.background(voxels)[0], level_set.typical[0]) * level_set.relief(voxels)[0]
    if len(priors) > 1:
        links = 1 / (3 * level_set.total[voxels] * np.square(level_set.grid.spacing)[:, None])
        mixing[1, 1:] = -links * level_set.interior[voxels]
    return np.asarray(mixing * priors[:, None, None] / level_set.grid.voxel_volume)


def _blocks(fit: ScanFit, sites: np.ndarray, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curvature on one sample: of the fit's parameters, of those with the balls, and of the balls."""
    weights, design = fit.noise.weighting.drawn(_PAIRS)
    columns = np.einsum("pkv,uv->pukv", mixing, np.eye(sites.shape[1])).reshape(-1, sites.size).astype(np.float32)
    rows, own = Sensitivity(fit.point.response, sites.ravel(), weights).rows(columns), fit.point.rows(weights)
    size, own = own.shape[1], own if len(own) else np.zeros((len(rows), own.shape[1]))
    both = fit.noise.on(design).curvature(np.hstack([own, rows])) / fit.noise.size**2
    return both[:size, :size], both[:size, size:], both[size:, size:]
