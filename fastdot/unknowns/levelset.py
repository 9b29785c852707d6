"""A shape as tissue: each voxel's share of each piece, the change that this makes, its derivative, and the prior."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from fastdot.forward.sites import NO_VOXELS, Change, Ends, faces, strides
from fastdot.problem import Medium
from fastdot.unknowns import functions as radial
from fastdot.unknowns.shape import BALL, LEVEL, Shape

# A share rises from 0 to 1 while φ − LEVEL is within ±√(band² + (edge·|∇φ|)²), with the gradient taken per voxel.
# Over ±0.8 voxel it spreads as much as a plane's true share of a voxel does. Data fix the product of contrast and
# volume far better than either, so an edge that could widen would fade into a haze.
_BAND, _EDGE = 0.01, 0.8
_CLASSIC_BAND = 0.1

# The prior's standard deviations. A piece's first function has α near 1, since α and β could trade without end.
CONTRASTS = (1.0, 0.4)  # of ln μa and ln μs′, about the background's
_RADIUS, _RADII = 7.0, 0.7  # mm, and of its logarithm
_STRETCH, _HEIGHT, _FIRST_HEIGHT = 0.2, 1.0, 0.25
_STANDARD = (0.01, 1.0)
_CLEAREST = 0.002  # 1/mm: a piece is expected to absorb at least as water does, however clear the background


class Cover(NamedTuple):
    """One piece's voxels and its share H of each. δH is slopes[0]·δφ + slopes[1:]·δ∇φ."""

    voxels: np.ndarray
    share: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Placement:
    """A shape on the `voxels` that any piece reaches: shares[piece, voxel], and the tissue's μa and μa + μs′ there."""

    shape: Shape
    covers: list[Cover]
    voxels: np.ndarray
    shares: np.ndarray
    mua: np.ndarray
    total: np.ndarray

    @property
    def share(self) -> np.ndarray:
        return np.minimum(self.shares.sum(axis=0), 1)

    @property
    def weights(self) -> np.ndarray:
        """What each piece's values count for in each voxel. Where pieces overlap, they mix."""
        return self.shares / np.maximum(self.shares.sum(axis=0), 1)


class LevelSet:
    """The shapes that a background can hold. Their μa is `fitted`, or else held at what it is.

    A `relative` piece scales each tissue that it covers alike, where one value would turn a clear layer into a dark
    one. Its μa and μs′ are then what it would make of the `typical` ones.
    """

    def __init__(self, medium: Medium, fitted: bool, relative: bool = False) -> None:
        self.medium, self.grid, self.inside = medium, medium.grid, medium.inside.ravel()
        self.mua, self.total = (
            np.broadcast_to(v, self.grid.shape).ravel() for v in (medium.mua, medium.mua + medium.musp)
        )
        self.fitted, self.relative, self.unit = fitted, relative, float(self.grid.sides.max())
        self.typical = _STANDARD if relative else (max(medium.bulk[0], _CLEAREST), medium.bulk[1])

    def relief(self, voxels: np.ndarray | int) -> np.ndarray:
        """What a piece's μa and μs′ are multiplied by in these voxels."""
        values = np.array([self.mua[voxels], self.total[voxels] - self.mua[voxels]])
        return (values.T / self.typical).T if self.relative else np.ones(values.shape)

    def background(self, voxels: np.ndarray | int) -> np.ndarray:
        """The μa and μs′ of a piece that would change nothing in these voxels."""
        values = np.array([self.mua[voxels], self.total[voxels] - self.mua[voxels]])
        return (0 * values.T + self.typical).T if self.relative else values

    @cached_property
    def interior(self) -> np.ndarray:
        """Where a piece may change D. The surface's terms and the optodes' weights hang on the outermost voxels'."""
        from scipy.ndimage import binary_erosion

        return binary_erosion(self.medium.inside).ravel()

    def pack(self, shape: Shape) -> np.ndarray:
        """The free parameters: each function's, then the logarithms of the pieces' μa and μs′."""
        return np.concatenate([shape.functions[:, : self.free_count(shape)].ravel(), *map(np.log, self._values(shape))])

    def unpack(self, like: Shape, x: np.ndarray) -> Shape:
        functions, count = like.functions.copy(), self.free_count(like)
        functions[:, :count] = x[: count * len(functions)].reshape(-1, count)
        values = np.exp(np.clip(x[count * len(functions) :], -30, 10))
        mua, musp = np.split(values, [len(like.mua)]) if self.fitted else (like.mua, values)
        return replace(like, functions=functions, mua=mua, musp=None if like.musp is None else musp)

    def scales(self, shape: Shape, *, steady: bool = True) -> np.ndarray:
        """For each parameter, a change that moves the shape by about the size of its function."""
        functions = shape.functions
        beta = np.maximum(abs(functions[:, 1:2]), 0.5)
        # Among many functions, `steady` radii stay nearly as they are: narrow ones fit as well, but leave spikes.
        narrowing = max(0.5 * min(2.5 / max(len(functions), 1), 1), 0.05) if steady else 0.5
        scales = np.full(functions.shape, narrowing)
        scales[:, :2] = np.hstack([0.7 * np.maximum(abs(functions[:, :1]), 0.5), narrowing * beta])
        scales[:, 2 : 2 + shape.ndim] = 0.5 / beta
        return np.r_[scales[:, : self.free_count(shape)].ravel(), np.full(sum(map(len, self._values(shape))), 0.5)]

    def prior(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """For each parameter, the prior's residual and its derivative."""
        functions, centres = shape.functions, slice(2, 2 + shape.ndim)
        means, widths = np.zeros(functions.shape), np.full(functions.shape, _STRETCH)
        means[:, centres], widths[:, centres], widths[:, 0] = *self._anywhere, _HEIGHT
        if not shape.classic:
            first = np.unique(shape.owners, return_index=True)[1]
            means[first, 0], widths[first, 0] = 1.0, _FIRST_HEIGHT
        residuals, slopes = (functions - means) / widths, 1 / widths
        beta = np.copysign(np.maximum(abs(functions[:, 1]), 1e-3), functions[:, 1])
        residuals[:, 1], slopes[:, 1] = np.log(abs(beta) * _RADIUS / (BALL * self.unit)) / _RADII, 1 / (_RADII * beta)
        rows = [(residuals[:, : self.free_count(shape)].ravel(), slopes[:, : self.free_count(shape)].ravel())]
        for values, typical, width in zip(
            (shape.mua if self.fitted else None, shape.musp), self.typical, CONTRASTS, strict=True
        ):
            if values is not None:
                rows.append((np.log(values / typical) / width, np.full(len(values), 1 / width)))
        return np.concatenate([row[0] for row in rows]), np.concatenate([row[1] for row in rows])

    def scaled(self, shape: Shape, power: int) -> Shape:
        """From relative pieces' values to their means in 1/mm, or back for a `power` of −1."""
        if not (self.relative and len(shape.mua)):
            return shape
        placed, usual = self.place(shape), np.divide(self.medium.bulk, self.typical)[:, None]
        means = (self.relief(placed.voxels) @ placed.shares.T + 1e-9 * usual) / (placed.shares.sum(axis=1) + 1e-9)
        mua, musp = np.maximum(means, 1e-6) ** power
        return replace(shape, mua=shape.mua * mua, musp=None if shape.musp is None else shape.musp * musp)

    def within(self, shape: Shape, widths: np.ndarray) -> np.ndarray:
        """The pieces whose fitted contrasts in ln μa and ln μs′ lie in an ellipse of these half widths."""
        musp = self.typical[1] if shape.musp is None else shape.musp
        contrasts = np.log(np.maximum(shape.mua, 1e-9) / self.typical[0]), np.log(musp / self.typical[1])
        return np.asarray(self.fitted & (np.hypot(contrasts[0] / widths[0], contrasts[1] / widths[1]) < 1))

    def place(self, shape: Shape) -> Placement:
        covers = [self._cover(shape.functions[shape.owners == k], shape.classic) for k in range(len(shape.mua))]
        voxels = reduce(np.union1d, [cover.voxels for cover in covers] or [NO_VOXELS])
        shares = np.zeros((len(covers), len(voxels)))
        for row, cover in zip(shares, covers, strict=True):
            row[np.searchsorted(voxels, cover.voxels)] = cover.share
        plain = Placement(shape, covers, voxels, shares, self.mua[voxels], self.total[voxels])
        relief = self.relief(voxels)
        more_mua = shape.mua @ plain.weights * relief[0] - plain.share * plain.mua
        if not shape.changes_diffusion:
            return replace(plain, mua=np.maximum(plain.mua + more_mua, 0))
        musp = plain.total - plain.mua
        more_musp = 0 if shape.musp is None else shape.musp @ plain.weights * relief[1] - plain.share * musp
        total = plain.total + self.interior[voxels] * (more_mua + more_musp)
        return replace(plain, mua=np.maximum(plain.mua + more_mua, 0), total=total)

    def change(self, placed: Placement) -> Change:
        absorption = placed.mua - self.mua[placed.voxels]
        if not placed.shape.changes_diffusion:
            return Change(placed.voxels, absorption)
        sites, ends, factors = self._faces(placed)
        old, new = (total[ends.here] + total[ends.there] for total in (self.total, self._totals(placed)))
        return Change(np.r_[placed.voxels, sites], np.r_[absorption, factors * (1 / new - 1 / old)])

    def derivatives(self, placed: Placement, dtype: type = float) -> tuple[np.ndarray, np.ndarray]:
        """The sites at which the change moves, and there its derivative as [parameter, site]."""
        shape, weights = placed.shape, placed.weights * self.relief(placed.voxels)[:, None]
        columns, owners = self.share_derivatives(placed, dtype)
        by_mua, by_total = self._per_share(placed, columns, owners)
        own = [(shape.mua[:, None] * weights[0],) * 2] * self.fitted
        if shape.musp is not None:
            own.append((0 * weights[1], shape.musp[:, None] * weights[1]))
        by_mua = np.vstack([by_mua, *(both[0] for both in own)], dtype=dtype)
        if by_total is not None:
            by_total = np.vstack([by_total, *(both[1] for both in own)], dtype=dtype)
        return self._on_sites(placed, by_mua, by_total)

    def heights(self, placed: Placement, functions: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The change's derivative by the α of other functions, were they added, at the sites of `derivatives`."""
        columns = self._by_functions(placed, functions, owners, 1, np.float32)
        return self._on_sites(placed, *self._per_share(placed, columns, owners))[1]

    def share_derivatives(self, placed: Placement, dtype: type = float) -> tuple[np.ndarray, np.ndarray]:
        """∂H/∂p as [parameter, voxel] for the functions' parameters, and the piece whose H each moves."""
        shape, count = placed.shape, self.free_count(placed.shape)
        return self._by_functions(placed, shape.functions, shape.owners, count, dtype), np.repeat(shape.owners, count)

    def exposed(self, placed: Placement) -> np.ndarray:
        """Two images: the share of each voxel's absorption, and of its D, that moves with the background's."""
        exposed = np.ones((2, self.grid.size))
        if self.relative:
            exposed[0, placed.voxels] = placed.mua / np.maximum(self.mua[placed.voxels], 1e-9)
        else:
            exposed[: 1 + (placed.shape.musp is not None), placed.voxels] -= placed.share
        return exposed.reshape(2, *self.grid.shape)

    def inclusion(self, placed: Placement) -> np.ndarray:
        """The boolean image of H > ½."""
        image = np.zeros(self.grid.shape, bool)
        image.reshape(-1)[placed.voxels] = placed.share > 0.5
        return image

    def scattering(self, placed: Placement) -> Shape:
        """The same shape, with the μs′ that its pieces have now as their own."""
        if placed.shape.musp is not None:
            return placed.shape
        mua, musp = (
            (placed.shares @ values + 1e-9 * typical) / (placed.shares.sum(axis=1) + 1e-9)
            for values, typical in zip(self.background(placed.voxels), self.typical, strict=True)
        )
        totals, musp = mua + musp, musp if placed.shape.follows else mua + musp - placed.shape.mua
        return replace(placed.shape, musp=np.maximum(musp, totals / 10), follows=False)

    def tissue(self, placed: Placement) -> Medium:
        """The background with the pieces in it. Where they leave D as it is, μs′ falls by what μa gains."""
        mua, musp = self.mua.copy(), np.broadcast_to(self.medium.musp, self.grid.shape).flatten()
        mua[placed.voxels] = placed.mua
        musp[placed.voxels] = np.maximum(placed.total - placed.mua, 1e-3 * placed.total)
        return replace(self.medium, mua=mua.reshape(self.grid.shape), musp=musp.reshape(self.grid.shape))

    def free_count(self, shape: Shape) -> int:
        """How many of each function's numbers are free."""
        return 2 + shape.ndim if shape.classic else shape.functions.shape[1]

    def _values(self, shape: Shape) -> list[np.ndarray]:
        return [shape.mua] * self.fitted + ([] if shape.musp is None else [shape.musp])

    @cached_property
    def _anywhere(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the width of a Gaussian as dense as an even chance throughout the tissue."""
        spans, axes = [], set(range(self.grid.ndim))
        for axis, step in enumerate(self.grid.spacing):
            used = np.flatnonzero(self.inside.reshape(self.grid.shape).any(axis=tuple(axes - {axis})))
            spans.append(np.array([used[0], used[-1] + 1]) * step / self.unit)
        return np.mean(spans, axis=1), np.ptp(spans, axis=1) / np.sqrt(2 * np.pi)

    def _cover(self, functions: np.ndarray, classic: bool) -> Cover:
        voxels, phi, gradient = radial.level(self.grid, functions)
        band, edge = (_CLASSIC_BAND, 0.0) if classic else (_BAND, _EDGE)
        squares = (edge * np.array(self.grid.spacing) / self.unit) ** 2
        reach = np.sqrt(band**2 + squares @ gradient**2)
        kept = np.flatnonzero((phi - LEVEL > -reach) & self.inside[voxels])
        reach = reach[kept]
        t = np.minimum((phi[kept] - LEVEL) / reach, 1)
        share = np.where(t < 1, np.clip((1 + t + np.sin(np.pi * t) / np.pi) / 2, 0, 1), 1.0)
        slope = np.where(t < 1, (1 + np.cos(np.pi * t)) / (2 * reach), 0.0)
        return Cover(voxels[kept], share, np.vstack([slope, -slope * t / reach * squares[:, None] * gradient[:, kept]]))

    def _by_functions(
        self, placed: Placement, functions: np.ndarray, owners: np.ndarray, count: int, dtype: type
    ) -> np.ndarray:
        out: np.ndarray = np.zeros((len(functions), count, len(placed.voxels)), dtype)
        for piece, cover in enumerate(placed.covers):
            edge = np.flatnonzero(cover.slopes[0])
            voxels, own = cover.voxels[edge], np.flatnonzero(owners == piece)
            found = radial.derivatives(self.grid, functions[own], count, voxels, cover.slopes[:, edge])
            places = np.searchsorted(placed.voxels, voxels)
            for function, rows in zip(own, found, strict=True):
                out[function][:, places] = rows
        return out.reshape(len(functions) * count, len(placed.voxels))

    def _per_share(
        self, placed: Placement, columns: np.ndarray, owners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """From derivatives of the owners' shares to those of μa and, if pieces scatter, of μa + μs′."""
        shape, sums, relief = placed.shape, placed.shares.sum(axis=0), self.relief(placed.voxels)

        def moved(own: np.ndarray, background: np.ndarray, mixed: np.ndarray) -> np.ndarray:
            steps = (own - np.where(sums > 1, mixed, background[placed.voxels])) / np.maximum(sums, 1)
            return columns * steps.astype(columns.dtype)[owners]

        mua = shape.mua[:, None] * relief[0]
        by_mua = moved(mua, self.mua, placed.mua)
        if shape.musp is None:
            return by_mua, by_mua if shape.follows else None
        return by_mua, moved(mua + shape.musp[:, None] * relief[1], self.total, placed.total)

    def _on_sites(
        self, placed: Placement, by_mua: np.ndarray, by_total: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        voxels = placed.voxels
        if by_total is None:
            moving = np.flatnonzero(self.fitted | ((placed.shares > 0) & (placed.shares < 1)).any(axis=0))
            return voxels[moving], by_mua[:, moving]
        sites, ends, factors = self._faces(placed)
        totals, slots = self._totals(placed), np.full(self.grid.size, len(voxels))
        slots[voxels] = np.where(self.interior[voxels], np.arange(len(voxels)), len(voxels))
        by_total = np.pad(by_total, ((0, 0), (0, 1)))
        slopes = (-factors / (totals[ends.here] + totals[ends.there]) ** 2).astype(by_total.dtype)
        by_faces = (by_total.take(slots[ends.here], 1) + by_total.take(slots[ends.there], 1)) * slopes
        return np.r_[voxels, sites], np.hstack([by_mua, by_faces])

    def _faces(self, placed: Placement) -> tuple[np.ndarray, Ends, np.ndarray]:
        """The faces whose D may change. Each conducts its factor over the sum of its two voxels' μa + μs′."""
        after = faces(self.grid, placed.voxels[self.interior[placed.voxels]])
        sites = np.union1d(after, after - strides(self.grid)[:, None])
        factors = 2 / (3 * np.array(self.grid.spacing)[sites // self.grid.size - 1] ** 2)
        return sites, Ends.of(self.grid, sites), factors

    def _totals(self, placed: Placement) -> np.ndarray:
        totals = self.total.copy()
        totals[placed.voxels] = placed.total
        return totals
