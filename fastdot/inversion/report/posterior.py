"""How sure a fit is: Laplace's posterior, with every piece's μa and μs′ free, and the nuisances integrated out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastdot.forward.model import FullModel
from fastdot.inversion.comparison import as_parts, logarithm, quotient
from fastdot.inversion.result import Piece
from fastdot.inversion.search.balls import Balls
from fastdot.inversion.search.fit import MARGIN, Fit, ScanFit
from fastdot.inversion.search.groups import BULK, FIELD, GROUPS
from fastdot.problem import Medium
from fastdot.unknowns import functions as radial
from fastdot.unknowns.background import Modes
from fastdot.unknowns.levelset import LevelSet
from fastdot.unknowns.proposals import radius_of
from fastdot.unknowns.shape import LEVEL, Shape

_95 = 1.96
# No grid shows its own error in the residuals. Against finer grids it is about a tenth of a voxel in a piece's
# surface, which its contrast makes up for, and 2% in any value.
_SURFACE_ERROR, VALUE_ERROR = 0.1, 0.02
_LEAST_MUA = 0.01  # of the background's: stands in for a given 0, which has no logarithm
_RUN = 20_000  # voxels whose derivatives are held at once
# What neighbouring optodes' residuals share is the model's own error. It is smooth, so however many values show it, it
# counts as only so many independent ones.
_INDEPENDENT = 50
_PLACING = 2.5  # margins that a ball must gain: it also pays for its place and its size
_NUDGE = 0.1  # of the bulk's logarithms


class Part(NamedTuple):
    """A piece, and the μa in its `core`. The logarithm of that has these `slopes` by the parameters, would move by
    `shift` if they were set free, and by `swelling` with the grid's error in the surface."""

    piece: Piece
    core: float
    slopes: np.ndarray
    shift: float
    swelling: float


class Posterior:
    """One wavelength's marginal: a Gaussian in the parameters of a `shape` whose values are all free.

    Wavelengths that share the shape must all have the same parts, which then go `by_owner`.
    """

    def __init__(
        self, level_set: LevelSet, shape: Shape, covariance: np.ndarray, shift: np.ndarray, by_owner: bool
    ) -> None:
        self._level_set, self._grid = LevelSet(level_set.medium, True, level_set.relative), level_set.grid
        self._placed, self._covariance, self._shift = self._level_set.place(shape), covariance, shift
        self._by_owner = by_owner

    def on(self, level_set: LevelSet) -> "Posterior":
        """For the images of another background, on any grid of the same box."""
        return Posterior(level_set, self._placed.shape, self._covariance, self._shift, self._by_owner)

    def parts(self, tissue: Medium, inclusion: np.ndarray) -> list[Part]:
        """The connected parts of what is darker and of what is lighter, or if shared of each piece; largest first."""
        from scipy import ndimage, spatial

        grid, placed, parts = self._grid, self._placed, []
        if not inclusion.any():
            return []
        sides, lighter = np.zeros(grid.shape, int), placed.mua <= self._level_set.mua[placed.voxels]
        sides.reshape(-1)[placed.voxels] = placed.shares.argmax(axis=0) if self._by_owner else lighter
        for side in np.unique(sides[inclusion]):
            labels, count = ndimage.label(inclusion & (sides == side), np.ones((3,) * grid.ndim))
            parts += [np.flatnonzero(labels == k + 1) for k in range(count)]
        parts.sort(key=len, reverse=True)
        points, (columns, _) = grid.positions(placed.voxels), self._level_set.share_derivatives(placed)
        nearest = spatial.KDTree(grid.positions(np.concatenate(parts))).query(points)[1]
        regions = np.repeat(np.arange(len(parts)), list(map(len, parts)))[nearest]
        return [self._part(tissue, voxels, regions == k, points, columns) for k, voxels in enumerate(parts)]

    def probability(self) -> np.ndarray:
        """For each voxel, the chance that φ is above its level there."""
        from scipy.special import ndtr

        grid, shape, level_set = self._grid, self._placed.shape, self._level_set
        chances, count = np.zeros(grid.size), level_set.free_count(shape)
        for piece in range(len(shape.mua) if self._covariance.size else 0):
            own = np.flatnonzero(shape.owners == piece)
            parameters = (own[:, None] * count + np.arange(count)).ravel()
            covariance = self._covariance[np.ix_(parameters, parameters)]
            voxels, phi, gradient = radial.level(grid, shape.functions[own])
            squares = (_SURFACE_ERROR * np.array(grid.spacing) / level_set.unit) ** 2 @ gradient**2
            # Out where a function fades, φ is far from linear in the parameters, and no surface comes near.
            near = np.flatnonzero((phi > LEVEL / 30) & level_set.inside[voxels])
            for run in np.array_split(near, len(near) // _RUN + 1):
                slopes = radial.derivatives(grid, shape.functions[own], count, voxels[run], np.ones((1, len(run))))
                slopes = slopes.reshape(len(parameters), len(run))
                spread = np.sqrt(abs(np.sum(covariance @ slopes * slopes, axis=0)) + squares[run] + 1e-30)
                chances[voxels[run]] = np.maximum(chances[voxels[run]], ndtr((phi[run] - LEVEL) / spread))
        return chances.reshape(grid.shape)

    def _part(
        self, tissue: Medium, voxels: np.ndarray, region: np.ndarray, points: np.ndarray, columns: np.ndarray
    ) -> Part:
        """`region` marks the placed voxels that are nearest to this part, and `columns` holds ∂H/∂p on all."""
        grid, placed, shape = self._grid, self._placed, self._placed.shape
        share, masses, pieces = placed.share * region, placed.weights @ region, len(shape.mua)
        volume, centre = share.sum() * grid.voxel_volume, share @ points / share.sum()
        moving = (region & (placed.shares.sum(axis=0) <= 1)) / share.sum()
        slopes = np.zeros((3 + grid.ndim, len(self._covariance)))
        slopes[2:, : len(columns)] = (
            columns @ (moving[:, None] * np.column_stack([np.ones(len(points)), points - centre]))
        ).T
        cores = np.array([shape.mua @ masses, shape.musp @ masses]) / masses.sum()
        slopes[0, -2 * pieces : -pieces], slopes[1, -pieces:] = (
            v * masses / (v @ masses) for v in (shape.mua, shape.musp)
        )
        step = _SURFACE_ERROR * max(grid.spacing)
        swelling = grid.ndim * step / radius_of(volume, grid.ndim)
        contrasts = np.maximum(1 - np.divide(self._level_set.typical, cores), -3)
        cores *= self._level_set.relief(voxels).mean(axis=1)
        floors = np.r_[np.hypot(swelling * contrasts, VALUE_ERROR), swelling, [step] * grid.ndim]
        spreads = np.sqrt(abs(np.sum(slopes @ self._covariance * slopes, axis=1)) + floors**2)
        shifts = np.clip(slopes @ self._shift, -_95 * spreads, _95 * spreads)
        means = [float(np.ravel(image)[voxels].mean()) for image in (tissue.mua, tissue.musp)] + [
            len(voxels) * grid.voxel_volume
        ]
        intervals = {}
        for name, value, mean, shift, spread in zip(
            ("mua", "musp", "volume"), [*cores, volume], means, shifts, spreads, strict=False
        ):
            low, high = value * np.exp(shift - _95 * spread), value * np.exp(shift + _95 * spread)
            intervals[name] = float(min(low, mean or low)), float(max(high, mean))
        centroid = tuple(grid.positions(voxels).mean(axis=0).tolist())
        piece = Piece(centroid, means[2], means[0], means[1], intervals, tuple(spreads[3:].tolist()))
        return Part(piece, float(cores[0]), slopes[0], shifts[0], swelling * contrasts[0])


def posteriors(fit: Fit, baselines: Sequence[np.ndarray]) -> tuple[list[Posterior], list[np.ndarray], np.ndarray]:
    """Each wavelength's marginal, its slots in the joint posterior, and the joint covariance.

    `baselines` are the covariances of the bulks that the references have. The model's error and the tissue's
    heterogeneity are much the same at all wavelengths, so their variances are taken as many times.
    """
    copies, freed = len(fit.scans), fit.of(_freed(each, len(fit.scans)) for each in fit.scans)
    covariance, shift = np.zeros((0, 0)), np.zeros(0)
    if not fit.empty:
        curvatures, gradients = [], []
        for each, baseline in zip(freed.scans, baselines, strict=True):
            inflation = 1 + copies * (_inflation(each) - 1)
            curvature, gradient = _with_the_bulk_free(each, baseline)
            curvatures.append(curvature / inflation)
            gradients.append(gradient / inflation)
        residuals, slopes = freed.prior
        values, vectors = np.linalg.eigh(freed.summed(curvatures) / slopes / slopes[:, None])
        vectors /= slopes[:, None]
        covariance = vectors / (1 + np.maximum(values, 0)) @ vectors.T
        shift = -covariance @ (freed.summed(gradients) + residuals * slopes)
    slots = [at[: len(shift) and None] for at in freed.slots]
    marginals = [
        Posterior(each.point.level_set, each.shape, covariance[np.ix_(at, at)], shift[at], copies > 1)
        for each, at in zip(freed.scans, slots, strict=True)
    ]
    return marginals, slots, covariance


def logs_of(
    parts: Sequence[Part], slots: Sequence[np.ndarray], covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of one piece's ln μa at the wavelengths."""
    slopes, swelling = np.zeros((len(parts), len(covariance))), np.array([part.swelling for part in parts])
    for row, part, at in zip(slopes, parts, slots, strict=True):
        row[at] = part.slopes
    floor = np.outer(swelling, swelling) + VALUE_ERROR**2 * np.eye(len(parts))
    means = [np.log(part.core) + part.shift for part in parts]
    return np.array(means), slopes @ covariance @ slopes.T + floor


def bulk_intervals(
    background: Medium, modes: Modes, covariance: np.ndarray, product_only: bool
) -> dict[int, dict[str, tuple[float, float, float]]]:
    """By label, each value and the ends of its interval, from the covariance of the bulks' coefficients.

    Steady light of unknown gains shows the product of μa and μs′ only. The surface seems to tell them apart, but an
    index that is 0.04 off moves each by 13%, so their ratio keeps its prior.
    """
    along_ratio = product_only / sum(GROUPS[group].usual ** -2 for group in BULK)
    found, units = {}, np.eye(2 * modes.bulks).reshape(-1, 2, modes.bulks)
    for label in modes.bulk_logs(units[0]):
        slopes = np.array([modes.bulk_logs(unit)[label] for unit in units])
        variances = np.sum(slopes * (covariance @ slopes), axis=0)
        variances = np.maximum(variances, along_ratio * (variances > 0))
        factors = np.exp(_95 * np.sqrt(variances + VALUE_ERROR**2 * (variances > 0))).tolist()
        each = zip(("mua", "musp"), background.bulk_of(label), factors, strict=True)
        found[label] = {name: (value, value / factor, value * factor) for name, value, factor in each}
    return found


def smallest_seen(fit: ScanFit) -> float:
    """The radius at which a ball of twice the μa would just earn its place, in the better seen half of the tissue."""
    balls = Balls.of(Fit((fit,)))
    precision = np.median(balls.hessian[0].diagonal()[: len(balls.voxels)])
    volume = balls.priors[0] * np.sqrt(_PLACING * MARGIN * _inflation(fit) / max(precision, 1e-30))
    return radius_of(volume, fit.shape.ndim)


def _freed(fit: ScanFit, copies: int) -> ScanFit:
    point, scales = fit.point, fit.noise.scales.copy()
    level_set = LevelSet(point.level_set.medium, True, point.level_set.relative)
    shape = replace(
        level_set.scattering(point.placed), mua=np.maximum(fit.shape.mua, _LEAST_MUA * level_set.typical[0])
    )
    scales[FIELD] *= np.sqrt(copies)
    return ScanFit(fit.noise.scaled(scales) if copies > 1 else fit.noise, point.freed(level_set, shape))


def _inflation(fit: ScanFit) -> float:
    """The errors' variance along a smooth direction, such as any parameter's, over that of white noise."""
    return 1 + (fit.structure + fit.model_error) / _INDEPENDENT


def _with_the_bulk_free(fit: ScanFit, baseline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The data's curvature and gradient, less what an error in the reference's bulk could do to the pieces' signal."""
    own = np.flatnonzero(baseline.diagonal()[:: len(baseline) // 2] > VALUE_ERROR**2)
    gradient = fit.point.gradient(fit.pulls)
    if not own.size:
        return fit.curvature, gradient
    design, count = fit.noise.weighting.sample[1], fit.rows.shape[1]
    slopes = [(_nudged(fit, k) - fit.point.signal) / _NUDGE for k in own.tolist()]
    columns = [as_parts(slope).ravel()[design.rows] * design.weights for slope in slopes]
    both, at = fit.noise.curvature(np.column_stack([fit.rows, *columns])), own * (len(baseline) // 2)
    inner = both[count:, count:] + np.linalg.inv(baseline[np.ix_(at, at)] + 1e-12 * np.eye(len(at)))
    through = np.linalg.solve(inner, both[count:, :count]).T
    pulls = [np.vdot(fit.pulls, slope).real for slope in slopes]
    return both[:count, :count] - through @ both[count:, :count], gradient - through @ pulls


def _nudged(fit: ScanFit, index: int) -> np.ndarray:
    """The pieces' signal in a background with a little more μa, or μs′."""
    scan, coefficients = fit.scan, fit.linear.place.background.copy()
    coefficients[index, 0] += _NUDGE
    full = FullModel(scan.system(scan.modes.applied(scan.medium, coefficients)), fit.models.probe, accuracy=1e-5)
    level_set = LevelSet(full.system.medium, True, scan.relative)
    return logarithm(quotient(full.solve(level_set.change(level_set.place(fit.shape)))[0], full.background()))
