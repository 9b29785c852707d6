"""A fine grid's answer from a fit on a coarse one. No fine field is kept.

What the fine grid adds to ln Ψ, its *defect*, is small, hardly moves with the shape, and is of low rank. So a few
optodes' fine solves give all of it, and it is taken off the data that the coarse model is fitted to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdot.forward.model import FullModel, alike
from fastdot.forward.sites import Change
from fastdot.inversion.comparison import logarithm, quotient
from fastdot.inversion.search.fit import ScanFit
from fastdot.problem import Medium, Probe
from fastdot.unknowns.levelset import LevelSet

# Sources, and as many detectors, for each estimate. The second only adds how the defect has moved with the shape.
# The others follow a check that failed, and leave out no frequency.
SKELETONS, TRUSTED = (16, 8, 16, 24), 2
_RESOLVED = 3e-3  # of the defect: below this it is the reduced model's error, which has no low rank
_INHERITED = 3  # times that is what an earlier estimate left, which has none either
_COMPLETE = 0.9  # of the pairs: where fewer were measured, the rest are too faint to interpolate from


class Fine(NamedTuple):
    """The fine grid's model and level set for a fit's background.

    `ratio` is the first guess's fine values over its coarse ones. `defect` holds the logarithms of two further
    factors: for the fitted background, and for the pieces.
    """

    full: FullModel
    level_set: LevelSet
    ratio: np.ndarray
    defect: np.ndarray

    @property
    def factors(self) -> np.ndarray:
        """What turns the fit's values into the fine model's."""
        return np.asarray(self.ratio * np.exp(self.defect.sum(axis=0)))

    def solver(self, fit: ScanFit) -> Callable[[np.ndarray], np.ndarray]:
        """From some sources to their fine values, as the fit should have them."""
        change, factors = self._change(fit), self.factors
        return lambda sources: self.full.solve(change, only=sources)[0] / factors[:, :, sources]

    def estimated(self, fit: ScanFit, attempt: int, *, moved: bool) -> np.ndarray:
        """The defect at this fit. All optodes are solved if they are few, or if the background has `moved` anyway."""
        change, values = self._change(fit), fit.point.response.values * self.ratio
        _, detectors, sources = values.shape
        few = min(detectors, sources) <= SKELETONS[0] * (6 if moved else 2)
        plain = _log_ratio(self.full.background(), fit.point.plain * self.ratio) if moved else 0 * values
        if not change.sites.size:
            return np.array([plain, 0 * plain])
        if few or fit.scan.errors.used.any(axis=0).mean() < _COMPLETE:
            found = self.full.solve(change, adjoint=detectors < sources)[0]
            return np.array([plain, _log_ratio(found.swapaxes(1, 2) if detectors < sources else found, values) - plain])
        frequencies = np.array(self.full.frequencies)
        kept = _solved_at(self.full.system.medium, frequencies, attempt)
        values = (values * np.exp(plain + self.defect[1]))[kept]
        rows, columns = (_telling(fit.point.signal[kept].swapaxes(0, axis), SKELETONS[attempt]) for axis in (1, 2))
        solved = [
            (full.solve(change, only=columns)[0][0], full.solve(change, adjoint=True, only=rows)[0][0].T)
            for full in (self.full.at([frequency]) for frequency in frequencies[kept].tolist())
        ]
        down = _log_ratio(np.array([both[0] for both in solved]), values[:, :, columns])
        across = _log_ratio(np.array([both[1] for both in solved]), values[:, rows])
        known = np.linalg.norm(self.defect[1][kept][:, rows][:, :, columns], 2, (1, 2))
        shares = _RESOLVED * (1 + _INHERITED * known / np.linalg.norm(down[:, rows], 2, (1, 2)))
        more = down @ np.linalg.pinv(down[:, rows], np.minimum(shares, 0.3)) @ across
        return np.array([plain, self.defect[1] + _at_all(frequencies, kept, more)])

    def _change(self, fit: ScanFit) -> Change:
        return self.level_set.change(self.level_set.place(fit.shape))


def planned(medium: Medium, probe: Probe, attempt: int, draws: int) -> int:
    """The real columns that the estimates from this one on, and a check of so many `draws`, solve at the least."""
    frequencies, side = probe.frequencies_mhz, min(probe.shape[1:])
    parts, few = 1 + (frequencies > 0), side <= 2 * SKELETONS[0]
    estimates = sum(
        side * parts.sum() if few else 2 * SKELETONS[k] * parts[_solved_at(medium, frequencies, k)].sum()
        for k in range(attempt, TRUSTED)
    )
    return int(estimates + min(side, draws) * parts.sum())


def _solved_at(medium: Medium, frequencies: np.ndarray, attempt: int) -> np.ndarray:
    """Which frequencies an estimate solves at. What the highest cannot tell of those near it, the second adds."""
    if attempt >= TRUSTED:
        return np.arange(len(frequencies))
    ends = np.unique([frequencies.argmin(), frequencies.argmax()])
    return np.array([frequencies.argmax()]) if not attempt and alike(medium, frequencies.tolist()) else ends


def _at_all(frequencies: np.ndarray, kept: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """From some frequencies to all. An amplitude is even in the frequency, and a phase is odd."""
    if len(kept) == 1 and frequencies[kept]:
        return np.asarray(logs.real + 1j * logs.imag * (frequencies / frequencies[kept])[:, None, None])
    order = np.argsort(frequencies[kept])
    real, imaginary = (
        np.array(
            [
                np.interp(frequencies**power, frequencies[kept][order] ** power, unit[order])
                for unit in np.eye(len(kept))
            ]
        )
        for power in (2, 1)
    )
    return np.asarray(np.tensordot(real, logs.real, (0, 0)) + 1j * np.tensordot(imaginary, logs.imag, (0, 0)))


def _telling(signals: np.ndarray, count: int) -> np.ndarray:
    """The optodes from which all the others' signals are best interpolated, by pivots in the leading directions."""
    from scipy.linalg import qr

    flat = signals.reshape(len(signals), -1)
    vectors = np.linalg.eigh(flat @ flat.conj().T)[1][:, -count:]
    return np.sort(qr(vectors.T, mode="r", pivoting=True)[1][:count])


def _log_ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return logarithm(quotient(above, below))
