"""Which channels of a recording hold light that has crossed tissue, and what is left of them without the scalp.

All is judged by optical density, so that a file of raw light and one of density come out alike.
"""

import numpy as np

from fastdot.problem import frames

_MOST_MISSING = 0.1  # of the frames that other channels have
# The pulse alone moves living tissue's density by 1e-3 or more. A channel is pinned if it moves far less than that,
# and than the others of its recording.
_STILL, _STILLER = 2e-4, 30
_CLIPPED = 0.05  # of the frames, at the channel's brightest
_CEILING = 1e-3  # of a channel's scatter: frames this near to its brightest are at it
_TURNS_HZ = 0.3  # how often a curve with a pulse or noise turns at the least, and a response at the most
_DRIFT_HZ = 0.01  # what is slower is no noise
_PATCHY = 2.0  # times as much as its length explains, that a channel may see of what the short ones see


def faults(times: np.ndarray, density: np.ndarray, min_snr: float, saturated: bool) -> dict[int, tuple[int, str]]:
    """For each bad channel of density[frame, wavelength, channel]: a wavelength's index, and what is wrong there."""
    table = density.reshape(len(times), -1)
    missing, scatter, clipped = np.zeros((3, table.shape[1]))
    for block in frames.column_blocks(*table.shape):
        values = frames.bridged(times, table[:, block])
        missing[block] = np.isnan(table[:, block]).mean(axis=0)
        scatter[block] = frames.band_passed(times, values - values[0], _DRIFT_HZ, np.inf).std(axis=0)
        clipped[block] = _share_at_ceiling(values, scatter[block], frames.step_of(times))
    lit = missing < 1
    if not lit.any():
        return dict.fromkeys(range(density.shape[2]), (0, "dead"))
    usual = np.median(missing[lit])
    still = scatter <= min(_STILL, np.quantile(scatter[lit], 0.75) / _STILLER)
    verdicts = {
        "dead": ~lit | (missing - usual > _MOST_MISSING * (1 - usual)),
        "constant": (scatter == 0) & saturated,
        "saturated": (still | (clipped > _CLIPPED)) & saturated,
        "noisy": scatter * min_snr > 1,
    }
    found: dict[int, tuple[int, str]] = {}
    for verdict, columns in verdicts.items():
        for wavelength, channel in np.argwhere(columns.reshape(density.shape[1:])).tolist():
            found.setdefault(channel, (wavelength, verdict))
    return found


def _share_at_ceiling(values: np.ndarray, scatter: np.ndarray, step: float) -> np.ndarray:
    """The share of frames at a column's brightest, beyond those just under it: coarse counts fill both alike.

    A ceiling cuts off the pulse and the noise. A smooth curve that rests at its brightest has met none.
    """
    above = values - np.fmin.reduce(values, axis=0)
    at = above <= _CEILING * scatter
    shares = at.mean(axis=0)
    for column in np.flatnonzero(shares > _CLIPPED):
        rest = above[~at[:, column], column]
        turns = np.count_nonzero(np.diff(rest)[1:] * np.diff(rest)[:-1] < 0)
        under = np.count_nonzero(rest <= rest.min(initial=np.inf) + _CEILING * scatter[column]) / len(values)
        shares[column] = (shares[column] - under) * (turns > _TURNS_HZ * step * len(rest))
    return np.asarray(shares)


def filtered(times: np.ndarray, density: np.ndarray, kept: np.ndarray, band: tuple[float, float] | None) -> np.ndarray:
    """The `kept` channels, bridged and band-passed."""
    out: np.ndarray = np.empty((*density.shape[:2], len(kept)), density.dtype)
    for wavelength in range(density.shape[1]):
        for block in frames.column_blocks(len(times), len(kept)):
            values = frames.bridged(times, density[:, wavelength, kept[block]])
            out[:, wavelength, block] = frames.band_passed(times, values, *band) if band else values
    return out


def remove_scalp(times: np.ndarray, density: np.ndarray, distances: np.ndarray, short: np.ndarray) -> None:
    """At each wavelength, fit the mean of the `short` channels to every channel and take it off, in place.

    A short channel that is rougher than the others counts for less, lest its noise go into every channel.
    """
    # Unbounded, the fit would enlarge the little that short channels see of the brain, and take that off too.
    most = _PATCHY * np.maximum(distances / max(distances[short].mean(), 1), 1)
    runs = list(frames.frame_blocks(len(density), density.shape[2]))
    for plane in density.swapaxes(0, 1):
        variance = frames.roughness(times, plane) ** 2
        weights = short / np.maximum(variance, np.median(variance[short]) or np.max(variance) or 1)
        mean = np.concatenate([plane[run] @ (weights / weights.sum()) for run in runs])
        mean -= mean.mean()
        shares = np.clip(sum(mean[run] @ plane[run] for run in runs) / (mean @ mean or 1), -most, most)
        for run in runs:
            plane[run] -= np.outer(mean[run], shares)
