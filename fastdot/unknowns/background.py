"""The background as an unknown: a bulk factor, a profile in depth and a smooth field, on ln μa and on ln μs′.

The last two are sums of the box's cosines. The field's fall into bands of wavenumber, and each band has a prior scale
of its own, so that the data choose its spectrum. Coefficients are indexed [μa or μs′, mode]. Mode 0 is the bulk of the
whole medium. Those of single tissues follow it, then the profile's, and then the field's.
"""

from dataclasses import dataclass, replace

import numpy as np

from fastdot.problem import Grid, Medium

GRAIN = 7.0  # mm, half a wavelength: beside pieces, diffuse light hardly sees a finer field, but as a gain
_THINNEST, _MOST_LAYERS = 4.0, 12  # the same for the profile, which all pairs see together
_BULK, _PROFILE = -2, -1
_EDGES = (0.3, 0.5, 0.75)  # between the bands, in shares of the highest wavenumber
BANDS = len(_EDGES) + 1
_TISSUE = 0.4  # how far one tissue may be off by itself, over how far all may be: published values differ by so much


@dataclass(frozen=True, eq=False)
class Modes:
    """Each mode's number of half waves along the axes of the `box`, its band (−2 for a bulk, −1 for the profile),
    its amplitude, and the label to which it keeps (0 for none).

    Coefficients that all scatter by s give their band's field an RMS of s.
    """

    box: Grid
    orders: np.ndarray
    bands: np.ndarray
    amplitudes: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, medium: Medium, grid: Grid, most: int, depth: int | None, grain: float = GRAIN) -> "Modes":
        """The bulks, a profile along any axis of `depth`, and up to `most` of the smoothest cosines on a box. Labelled
        tissues have no profile, which would trade with their bulks."""
        tissues = np.zeros(0, int)
        if medium.labels is not None and len(present := np.unique(medium.labels[medium.inside])) > 1:
            tissues, depth = present[present > 0], None
        counts = np.minimum(grid.sides // grain + 1, np.minimum(grid.shape, max(most, 1))).astype(int)
        orders = np.indices(counts).reshape(grid.ndim, -1).T
        waves = np.linalg.norm(orders / grid.sides, axis=1)
        kept = np.argsort(waves, kind="stable")[: min(most, np.count_nonzero(waves <= 1 / grain))]
        bands = np.searchsorted(_EDGES, waves[kept] / (waves[kept].max(initial=0) or 1))
        amplitudes = np.sqrt(2.0 ** np.count_nonzero(orders[kept], axis=1) / np.bincount(bands)[bands])
        count = 0 if depth is None else min(grid.sides[depth] // _THINNEST, grid.shape[depth] // 2, _MOST_LAYERS, most)
        layers = np.arange(1, 1 + int(count))
        steps = np.sqrt(2 / (np.sum(1.0 / layers**2) or 1)) / layers  # the spectrum of a step at any depth
        bulks = np.zeros((1 + len(tissues), grid.ndim), int)
        return cls(
            grid,
            np.vstack([bulks, np.outer(layers, np.arange(grid.ndim) == depth), orders[kept]]),
            np.r_[np.full(len(bulks), _BULK), np.full(len(layers), _PROFILE), bands],
            np.r_[1.0, np.full(len(tissues), _TISSUE), steps, amplitudes],
            np.r_[0, tissues, 0 * layers, 0 * bands],
        )

    def first(self, count: int) -> "Modes":
        """All but the field's finer cosines, of which so many stay."""
        kept = slice(np.count_nonzero(self.bands < 0) + count)
        return Modes(self.box, self.orders[kept], self.bands[kept], self.amplitudes[kept], self.labels[kept])

    def __len__(self) -> int:
        return len(self.bands)

    @property
    def bulks(self) -> int:
        """How many modes come before the cosines."""
        return int(np.count_nonzero(self.bands == _BULK))

    @property
    def groups(self) -> np.ndarray:
        """For each mode, 0 for a bulk, 1 for the profile, and from 2 on its band."""
        return self.bands - _BULK

    def bulk_logs(self, coefficients: np.ndarray) -> dict[int, np.ndarray]:
        """By label, the logarithms of the factors on μa and μs′. The label 0 stands for a medium of one tissue."""
        own = {int(self.labels[k]): _TISSUE * coefficients[:, k] for k in range(1, self.bulks)}
        return {label: coefficients[:, 0] + logs for label, logs in own.items()} or {0: coefficients[:, 0]}

    def applied(self, medium: Medium, coefficients: np.ndarray) -> Medium:
        """On any grid. Beyond the box, the field stays as it is on the box's faces."""
        if not coefficients.any():
            return medium
        mua, musp = (np.exp(self._bulk(medium, row) + self._field(medium.grid, row)) for row in coefficients)
        return replace(medium, mua=medium.mua * mua, musp=medium.musp * musp)

    def unevenness(self, coefficients: np.ndarray) -> np.ndarray:
        """The RMS over the box of each property's field."""
        return self._spread(coefficients * (self.bands >= 0))

    def layering(self, coefficients: np.ndarray) -> np.ndarray:
        """And of its profile."""
        return self._spread(coefficients * (self.bands == _PROFILE))

    def _spread(self, coefficients: np.ndarray) -> np.ndarray:
        weights = self.amplitudes / np.sqrt(2.0 ** np.count_nonzero(self.orders, axis=1))
        return np.asarray(np.linalg.norm(coefficients * weights, axis=1))

    def _bulk(self, medium: Medium, coefficients: np.ndarray) -> np.ndarray | float:
        own = slice(1, self.bulks)
        if medium.labels is None or not coefficients[own].any():
            return float(coefficients[0])
        table = np.zeros(max(medium.labels.max(), self.labels.max()) + 1)
        table[self.labels[own]] = _TISSUE * coefficients[own]
        return np.asarray(coefficients[0] + table[medium.labels])

    def _field(self, grid: Grid, coefficients: np.ndarray) -> np.ndarray | float:
        own = slice(self.bulks, None)
        if not coefficients[own].any():
            return 0.0
        image = np.zeros(self.orders.max(axis=0) + 1)
        np.add.at(image, tuple(self.orders[own].T), (coefficients * self.amplitudes)[own])
        for axis, count in enumerate(image.shape):
            waves = self.box.cosines(axis, count, grid.axes[axis])
            image = np.tensordot(image, waves, (0, 0))  # takes the first axis from orders to voxels, and makes it last
        return image
