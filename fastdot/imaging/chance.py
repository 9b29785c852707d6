"""How large an image would be if the trials had begun at random times of the same recording."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fastdot.problem import Recording, frames
from fastdot.solvers.threads import runs, thread_map

DRAWS = 999
# Of the largest RMS, which is added to every voxel's. Without it the many quiet voxels, where no response of interest
# can be, would set the bar. The test is exact for any weights that do not depend on the true onsets.
_FLOOR = 0.5
_BLOCK = 32  # images that are formed at a time


def random_means(average: Recording, start: float, end: float, channels: np.ndarray, seed: int) -> np.ndarray | None:
    """What the average's mean from `start` to `end` would be for random onsets, as [draw, wavelength, channel].

    None if there is no recording to draw from, or too little of it.
    """
    if not average.trials or not (whole := average.trials.whole):
        return None
    times, lags, onsets = whole.times_s, average.times_s, average.trials.onsets
    free = times[whole.fitting(times, lags[0], lags[-1])]
    if len(free) < 2 * len(lags):
        return None
    draws = np.random.default_rng(seed).choice(free, (DRAWS, len(onsets)))
    spans = [(start, end, 1.0), *([(lags[0], lags[lags < 0][-1], -1.0)] if lags[0] < 0 else [])]
    reading = _of_sums(times, draws, spans)
    # Trials that overlap share their noise, so their mean is larger than that of as many random ones.
    own, alone = (_of_sums(times, each, spans) for each in (onsets[None], onsets[:, None]))
    excess = np.sqrt(max(_energy(own) / _energy(alone) * len(onsets) ** 2, 1))
    out = np.empty((DRAWS, len(whole.wavelengths_nm), len(channels)), np.float32)
    for wavelength in range(out.shape[1]):
        for block in frames.column_blocks(len(times), len(channels)):
            values = frames.bridged(times, whole.density[:, wavelength, channels[block]])
            out[:, wavelength, block] = excess * (reading[:, 1:] @ np.cumsum(values, axis=0, dtype=float))
    return out


def _of_sums(times: np.ndarray, onsets: np.ndarray, spans: list[tuple[float, float, float]]) -> sparse.csr_array:
    """The matrix that takes running sums over 0, 1, … frames to each row of onsets' mean of signed means over spans."""
    half, rows = frames.step_of(times) / 2, np.repeat(np.arange(len(onsets)), onsets.shape[1])
    matrix = sparse.csr_array((len(onsets), len(times) + 1))
    for start, end, sign in spans:
        first = np.minimum(np.searchsorted(times, onsets.ravel() + start - half), len(times) - 1)
        last = np.maximum(np.searchsorted(times, onsets.ravel() + end + half), first + 1)
        weights = sign / (last - first) / onsets.shape[1]
        matrix += sparse.csr_array((np.r_[weights, -weights], (np.r_[rows, rows], np.r_[last, first])), matrix.shape)
    return matrix


def _energy(of_sums: sparse.csr_array) -> float:
    """The sum over the rows of the squares of the weights that they give to the frames."""
    follows = np.diff(of_sums.indices, append=0).clip(0)  # each row's weights add up to 0, so none reaches the next
    return float(np.cumsum(of_sums.data) ** 2 @ follows)


def tested(
    values: np.ndarray, images: Callable[[np.ndarray], np.ndarray], means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's value over its RMS in the draws, and the share of draws that do as much anywhere.

    `images` gives [voxel, draw] of some of the `means`.
    """
    blocks = runs(len(means), _BLOCK)
    spread = np.sqrt(np.sum(thread_map(lambda run: np.square(images(means[run])).sum(axis=1), blocks), 0) / len(means))
    spread = np.where(spread > 0, spread, np.inf)
    scale = np.hypot(spread, _FLOOR * np.max(spread, where=spread < np.inf, initial=0))
    extremes = np.sort(np.concatenate(thread_map(lambda run: abs(images(means[run]).T / scale).max(axis=1), blocks)))
    return abs(values) / spread, (1 + len(means) - np.searchsorted(extremes, abs(values) / scale)) / (1 + len(means))
