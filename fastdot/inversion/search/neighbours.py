"""Light is diffuse, so neighbouring optodes share any true signal. What they do not share is noise, or an outlier."""

import numpy as np

from fastdot.problem import Probe

_OUTLYING = 9.0  # times the median residual: six standard deviations of real noise
_ISOLATED = 4.0  # times its neighbours' residuals
# An outlier is off by at least so many sigmas, and by such a share of itself. With a sigma, success hangs on what is
# set aside, and a bright value that a poor shape misses by a few percent must count.
_LEAST = {True: (6.0, 0.05), False: (0.0, 0.01)}
_NEIGHBOURS = 4
_FEWEST = 6  # values of one optode, for their median to be better than their mean
_MOST_OUTLYING = 0.3  # of the values


class Neighbours:
    """Each detector's and each source's nearest others."""

    def __init__(self, probe: Probe) -> None:
        self.detectors, self.sources = _nearest(probe.detectors), _nearest(probe.sources)
        self._by_distance = np.argsort(probe.distances.round(1), axis=None, kind="stable")

    def shared(self, residuals: np.ndarray) -> float:
        """The part of the residuals' squared norm that neighbours share, less two standard deviations of chance.

        Pairs at one distance are neighbours too: an instrument sets its detectors' gain by the distance.
        """
        sides = [(axis, near[:, 0]) for axis, near in ((1, self.detectors), (2, self.sources)) if near.size]
        products = [(residuals.conj() * residuals.take(near, axis)).real for axis, near in sides]
        ordered = residuals.reshape(len(residuals), -1)[:, self._by_distance]
        ordered = ordered[ordered != 0]
        products.append((ordered[1:].conj() * ordered[:-1]).real)
        # Two optodes may be each other's nearest, and then each product stands twice.
        return max([0.0, *(float(both.sum() - 2 * np.sqrt(2 * np.vdot(both, both))) for both in products)])

    def differences(self, errors: np.ndarray, places: np.ndarray) -> np.ndarray:
        """At some flat places, what the nearest optode's error does not share. White noise keeps its size."""
        k, d, s = np.unravel_index(places, errors.shape)
        if self.detectors.size:
            return np.asarray((errors[k, d, s] - errors[k, self.detectors[d, 0], s]) / np.sqrt(2))
        return np.asarray(
            (errors[k, d, s] - errors[k, d, self.sources[s, 0]]) / np.sqrt(2) if self.sources.size else errors[k, d, s]
        )

    def outlying(self, sizes: np.ndarray, relative: np.ndarray, used: np.ndarray, has_sigma: bool) -> np.ndarray:
        """The residuals whose size is far above the rest, and shared by no neighbouring optode."""
        if not used.any():
            return used
        sigmas, share = _LEAST[has_sigma]
        found = used & (sizes > max(sigmas, _OUTLYING * np.median(sizes[used]))) & (relative > share)
        suspects = np.nonzero(found)
        k, d, s = (index[:, None] for index in suspects)
        places = (k, self.detectors[suspects[1]], s), (k, d, self.sources[suspects[2]])
        around = [_second_largest(np.where(used[at], sizes[at], np.nan)) for at in places]
        found[suspects] = sizes[suspects] > _ISOLATED * np.fmin(*around)
        return found & (found.sum() <= _MOST_OUTLYING * used.sum())


def robust_gains(logs: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Each optode's share of some errors, by medians. An outlier pulls least-squares gains, and so hides itself."""
    left = np.where(used, np.array([logs.real, logs.imag]), np.nan)
    for axis in (-1, -2, -1, -2):
        counts = used.sum(axis, keepdims=True)
        ordered = np.sort(left, axis)
        middle = [np.take_along_axis(ordered, np.maximum(k // 2, 0)[None], axis) for k in (counts - 1, counts)]
        left -= np.where(counts >= _FEWEST, (middle[0] + middle[1]) / 2, 0)
    return np.where(used, logs - (left[0] + 1j * left[1]), 0)


def _nearest(optodes: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(optodes[:, None] - optodes[None], axis=-1)
    np.fill_diagonal(distances, -1)
    return np.argsort(distances, axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]


def _second_largest(rows: np.ndarray) -> np.ndarray:
    """NaN counts as absent. Of fewer than three entries, the largest is taken."""
    ordered = -np.sort(-np.column_stack([rows, np.full((len(rows), 2), np.nan)]), axis=1)
    return np.where(np.isnan(ordered[:, 2:3]).all(axis=1), ordered[:, 0], ordered[:, 1])
