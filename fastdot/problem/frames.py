"""Arithmetic along a recording's time axis, on arrays [frame, column]."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

LONGEST_BRIDGE_S = 2.0  # blood changes so little in this time that a straight line stands in for what is missing
_BLOCK = 2**20  # values that are worked on at a time, so that memory does not grow with the recording
_DOUBLE_BYTES = 2**26  # more frames than fit into this are kept in single precision
_JITTER = 0.01  # of a frame: times that are this near to even ones are filtered as they are
_LONGEST_PAUSE_S = 300.0  # the filter has forgotten what came before a pause this long
_ORDER = 3  # of the Butterworth filter, which runs both ways
_SAMPLED = 4096  # frames that tell a channel's noise


def precision(count: int) -> type:
    """The type in which so many values are kept."""
    return np.float64 if 8 * count <= _DOUBLE_BYTES else np.float32


def column_blocks(frames: int, columns: int) -> Iterator[slice]:
    width = max(_BLOCK // frames, 16)
    return (slice(first, first + width) for first in range(0, columns, width))


def frame_blocks(frames: int, columns: int) -> Iterator[slice]:
    height = max(_BLOCK // max(columns, 1), 1)
    return (slice(first, first + height) for first in range(0, frames, height))


def step_of(times: np.ndarray) -> float:
    """The usual time between frames."""
    return float(np.median(np.diff(times))) if len(times) > 1 else 1.0


def gaps_in(times: np.ndarray) -> np.ndarray:
    """Rows (start, end) of the spans without a frame that are too long to be bridged."""
    after = np.flatnonzero(np.diff(times) > max(LONGEST_BRIDGE_S, 2.5 * step_of(times)))
    return np.column_stack([times[after], times[after + 1]])


def clear_of(gaps: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Which of these spans touch no gap."""
    return np.asarray(~((starts[:, None] < gaps[:, 1]) & (ends[:, None] > gaps[:, 0])).any(axis=1))


def bridged(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A copy with straight lines in place of NaN. A column of nothing else stays so."""
    out = np.array(values, order="F")
    missing = np.isnan(out)
    for column in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        lost = missing[:, column]
        out[lost, column] = np.interp(times[lost], times[~lost], out[~lost, column])
    return out


def interpolation(times: np.ndarray, wanted: np.ndarray) -> sparse.csr_array:
    """The matrix [wanted time, frame] of linear interpolation."""
    place = np.interp(wanted, times, np.arange(len(times)))
    before = place.astype(np.intp)
    columns = np.column_stack([before, np.minimum(before + 1, len(times) - 1)])
    shares = np.column_stack([1 - (place - before), place - before])
    return sparse.csr_array(
        (shares.ravel(), columns.ravel(), 2 * np.arange(len(wanted) + 1)), (len(wanted), len(times))
    )


def band_passed(times: np.ndarray, values: np.ndarray, low_hz: float, high_hz: float) -> np.ndarray:
    """Filtered with no delay. The ends are mirrored, and uneven frames go to even times and back."""
    from scipy import fft

    step = step_of(times)
    clock = np.r_[0, np.cumsum(np.minimum(np.diff(times), max(_LONGEST_PAUSE_S, step)))]
    even = np.linspace(0, clock[-1], round(clock[-1] / step) + 1)
    uneven = len(even) != len(clock) or abs(even - clock).max() > _JITTER * step
    if uneven:
        values = np.asfortranarray(interpolation(clock, even) @ values)
    hz = np.arange(len(even)) / (2 * len(even) * step_of(even))
    gain = 1 / (1 + (hz / high_hz) ** (2 * _ORDER))
    if low_hz:
        gain *= 1 - 1 / (1 + (hz / low_hz) ** (2 * _ORDER))
        ramp = even - even.mean()  # a drift would have a corner where it is mirrored
        ramp = (ramp / (np.linalg.norm(ramp) or 1)).astype(values.dtype)
        drift = np.outer(-ramp @ values, ramp)
        values = np.add(drift, values.T, out=drift).T
    waves = fft.dct(values.T)
    waves *= gain.astype(waves.dtype)
    out = np.asarray(fft.idct(waves, overwrite_x=True).T)
    return np.asarray(interpolation(even, clock) @ out) if uneven else out


def roughness(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each column's noise, from second differences over a second: they pass neither slow blood nor the pulse."""
    lag = min(max(round(1 / step_of(times)), 1), (len(times) - 1) // 2)
    if not lag:
        return np.zeros(values.shape[1:])
    at = np.arange(lag, len(times) - lag, -(-len(times) // _SAMPLED))
    bends = abs(values[at - lag] - 2 * values[at] + values[at + lag])
    return np.asarray(np.median(bends, axis=0) / (0.6745 * np.sqrt(6)), float)
