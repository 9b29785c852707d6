"""Parameters to absorption: the parametric level set (PaLS).

The parameters are (α, β, χ) of each function in turn, then ln(mua_inside) if that is fitted. Lengths
are measured from the grid's origin in units of its longest side, so they serve on any grid of that box.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fastdot.kernels import levelset as kernels
from fastdot.problem import Medium
from fastdot.solvers.stencil import three_axes

LEVEL, WIDTH = 0.15, 0.1  # the inclusion's share H rises from 0 to 1 while φ is within WIDTH of LEVEL
BALL = 0.537  # a lone function with α = 1 reaches LEVEL at this share of its radius 1/β


@dataclass(frozen=True)
class Shape:
    """The level set on the voxels where the inclusion has a share: H, dH/dφ, and mua_inside − μa there."""

    functions: np.ndarray
    mua_inside: float
    voxels: np.ndarray
    share: np.ndarray
    slope: np.ndarray
    contrast: np.ndarray

    @property
    def change(self) -> np.ndarray:
        return self.share * self.contrast


class LevelSet:
    """The shapes that a medium can hold. A `mua_inside` of None is fitted."""

    def __init__(self, medium: Medium, mua_inside: float | None) -> None:
        self.grid, self.inside, self.mua_inside = medium.grid, medium.inside, mua_inside
        self.fitted, self.width = mua_inside is None, medium.grid.ndim + 2
        self.background = np.broadcast_to(medium.mua, self.grid.shape).flatten()
        self.typical_mua = max(float(np.median(self.background[self.inside.ravel()])), 1e-4)
        self.unit = float(self.grid.sides.max())
        axes = [(axis - start) / self.unit for axis, start in zip(self.grid.axes, self.grid.origin, strict=True)]
        self._axes = axes[0], axes[1] if len(axes) == 3 else np.zeros(1), axes[-1]

    def join(self, functions: np.ndarray, mua_inside: float) -> np.ndarray:
        """The parameters."""
        return np.r_[np.ravel(functions), [np.log(mua_inside)] if self.fitted else []]

    def split(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """One row (α, β, χ) for each function, and the inclusion's absorption."""
        functions = x[: len(x) - self.fitted].reshape(-1, self.width)
        return functions, float(np.exp(min(x[-1], 10.0))) if self.mua_inside is None else self.mua_inside

    def phi(self, functions: np.ndarray) -> np.ndarray:
        """The flat image of φ."""
        image = np.zeros(three_axes(self.grid.shape))
        spatial = functions if self.grid.ndim == 3 else np.insert(functions, 3, 0.0, axis=1)
        kernels.add_functions(image, np.array(spatial), *self._axes)
        return image.ravel()

    def shape(self, x: np.ndarray) -> Shape:
        functions, mua_inside = self.split(x)
        phi = self.phi(functions)
        voxels = np.flatnonzero((phi > LEVEL - WIDTH) & self.inside.ravel())
        t = np.minimum((phi[voxels] - LEVEL) / WIDTH, 1)
        share = np.where(t < 1, np.clip((1 + t + np.sin(np.pi * t) / np.pi) / 2, 0, 1), 1.0)
        slope = np.where(t < 1, (1 + np.cos(np.pi * t)) / (2 * WIDTH), 0.0)
        return Shape(functions, mua_inside, voxels, share, slope, mua_inside - self.background[voxels])

    def images(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """The absorption, and the inclusion H > ½."""
        mua, inclusion = self.background.copy(), np.zeros(self.grid.size, dtype=bool)
        mua[shape.voxels] = np.maximum(mua[shape.voxels] + shape.change, 0)
        inclusion[shape.voxels] = shape.share > 0.5
        return mua.reshape(self.grid.shape), inclusion.reshape(self.grid.shape)

    def moving(self, shape: Shape) -> np.ndarray:
        """Which of the shape's voxels have a derivative: the band alone, unless the contrast is fitted."""
        return np.flatnonzero((shape.slope > 0) | self.fitted)

    def derivatives(self, shape: Shape, which: np.ndarray, dtype: type = float) -> np.ndarray:
        """∂μa/∂x as [parameter, voxel], on those of the shape's voxels that `which` picks."""
        out: np.ndarray = np.empty((shape.functions.size + self.fitted, len(which)), dtype)
        points = np.ascontiguousarray(self.coordinates(shape.voxels[which]).T)
        kernels.derivatives(out, np.array(shape.functions), points, (shape.slope * shape.contrast)[which])
        if self.fitted:
            out[-1] = shape.share[which] * shape.mua_inside
        return out

    def heights(self, functions: np.ndarray, shape: Shape, which: np.ndarray) -> np.ndarray:
        """∂μa/∂α of other functions, were they added to the shape."""
        other = replace(shape, functions=functions)
        return self.derivatives(other, which, np.float32)[: functions.size : self.width]

    def coordinates(self, voxels: np.ndarray | int) -> np.ndarray:
        """The voxels' centres in the level set's own units."""
        return (self.grid.positions(np.asarray(voxels)) - self.grid.origin) / self.unit

    def scales(self, x: np.ndarray, *, steady: bool = True) -> np.ndarray:
        """For each parameter, a change that moves the shape by about the size of its function."""
        functions, _ = self.split(x)
        alpha, beta = abs(functions[:, :1]), np.maximum(abs(functions[:, 1:2]), 0.5)
        # Among many functions, `steady` radii stay nearly as they are: narrow ones fit as well, but leave spikes.
        narrowing = max(0.5 * min(2.5 / max(len(functions), 1), 1), 0.05) if steady else 0.5
        scales = np.hstack(
            [0.7 * np.maximum(alpha, 0.5), narrowing * beta, np.repeat(0.5 / beta, self.grid.ndim, axis=1)]
        )
        return np.r_[scales.ravel(), [0.5] * self.fitted]

    def lattice(self) -> np.ndarray:
        """The paper's start: a checkerboard of 3 × 3 × 3 functions, or 5 × 5, with negative corners."""
        count, first, radius = (3, 0.28, 0.26) if self.grid.ndim == 3 else (5, 0.2, 0.18)
        places = np.array(list(itertools.product(range(count), repeat=self.grid.ndim)))
        centres = np.linspace(first, 1 - first, count)[places] * self.grid.sides / self.unit
        return np.column_stack([np.where(places.sum(axis=1) % 2, 1.0, -1.0), np.full(len(places), 1 / radius), centres])
