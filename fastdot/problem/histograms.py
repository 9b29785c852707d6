"""From a raw histogram of photons' arrival times to the Fourier sums of its light.

A histogram is taken as a circle, so that a curve may wrap round its window. Its bins are of equal width.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

_SMOOTHING_NS = 0.05  # shorter than any diffuse pulse
_RIPPLE = 0.02  # of a bin's count: the widths of a time-to-digital converter's bins differ by this much
_QUIET, _PEAK = 3.0, 8.0  # standard deviations: above the floor; and from trough to crest, which noise takes to 7
_DEAD_COUNT = 15.0  # a run of bins that should hold this many photons is empty by chance once in three million
_LEAST_LIVE, _LEAST_LIVE_NS = 16, 2.0  # a window is longer, so zeros around less surround a pulse without dark counts
_RISE_NS, _FALL_NS = 0.6, 1.8  # a dim curve has light this long before and after its peak, though the noise hides it
_DARK_SHARES = (1 / 16, 1 / 4)  # of the window: the least and the most from which the dark level is taken
_BRIDGE_ERROR = 0.2  # of the light that is interpolated across a gap
_CUT = 0.05  # a curve is cut if this share of its light falls into dead bins, or if one end is that share of the other
_CHANCE = 1e-6  # with which photon noise may give a flat top, before that is taken for a counter's limit
_FULL = (2**12 - 1, 2**15 - 1, 2**16 - 1)  # what counters hold
_BROAD = 0.7  # of the pulse's width: a peak that is wider has been through tissue too
# The light of a peak that is cut out, against what is kept. The first could as well be the pulse. The second is for a
# broad one, whose tail stays behind.
_RIVAL, _BROAD_RIVAL = 0.5, 0.1


def photons_per_count(counts: np.ndarray) -> float:
    """1 for whole numbers. Averaged or scaled counts[bin, curve] show it by their scatter from bin to bin."""
    if len(counts) < 5 or (counts == np.round(counts)).all():
        return 1.0
    centres = counts[2:-2]
    if not (lit := centres > 0.01 * counts.max(axis=0)).any():
        return 1.0
    # A fourth difference has 70 times a bin's variance, and the median of a squared normal variable is 0.455.
    variance = float(np.median(np.diff(counts, 4, axis=0)[lit] ** 2 / centres[lit])) / (70 * 0.455)
    return 1 / max(min(variance, 1.0, counts.max() / 100), 1e-12 * counts.max())


def live_bins(counts: np.ndarray, step: float) -> np.ndarray:
    """False in each run of empty bins that begins and ends too abruptly for chance."""
    live, filled, near = np.ones(len(counts), bool), np.flatnonzero(counts), np.arange(_width(step) + 1)
    lengths = np.diff(filled, append=filled[:1] + len(counts)) - 1
    for before, length in zip(filled[lengths > 0], lengths[lengths > 0], strict=True):
        sides = counts.take([before - near, before + length + 1 + near], mode="wrap").sum(axis=1)
        least_rate = max(np.sqrt(sides.min()) - 2, 0) ** 2 / len(near)
        if least_rate * length > _DEAD_COUNT and len(counts) - length > max(_LEAST_LIVE, _LEAST_LIVE_NS / step):
            live.put(before + 1 + np.arange(length), False, mode="wrap")
    return live


def clipped_share(counts: np.ndarray) -> float:
    """The share of a raw curve's light that a full counter has lost, by sticking at its limit or by starting anew."""
    top, total = counts.max(), counts.sum()
    if top < 1 or (counts != np.round(counts)).any():
        return 0.0
    limit, jumps = 2 ** np.ceil(np.log2(top + 1)), np.diff(counts)
    down, up = np.flatnonzero(jumps < -0.75 * limit), np.flatnonzero(jumps > 0.75 * limit)
    if limit - 1 in _FULL and down.size and up.size and down[0] < up[-1]:
        return float(limit * (up[-1] - down[0]) / total)
    ties, full = np.flatnonzero(counts == top), top in _FULL
    ties = ties[abs(ties - ties[len(ties) // 2]) <= len(ties)]  # those of one peak
    if not full and (len(ties) - 1) * np.log(3 / np.sqrt(top)) > np.log(_CHANCE):
        return 0.0
    # A peak is a parabola in the logarithm, whose curvature its flanks tell.
    half, far = (ties[-1] - ties[0] + full) / 2, max(len(ties) // 2, 1)
    flanks = np.maximum(counts.take([ties[0] - far, ties[-1] + far], mode="wrap"), 1)
    curvature = np.log(top / flanks).mean() / (((ties[-1] - ties[0]) / 2 + far) ** 2 - half**2)
    return float(top * np.expm1(curvature * (half**2 - (ties - (ties[0] + ties[-1]) / 2) ** 2)).sum() / total)


class Peak(NamedTuple):
    """Its highest bin, and the bins that it covers. Those may lie beyond the window, and then wrap round it."""

    top: int
    bins: np.ndarray


class Light(NamedTuple):
    """The sums Σ light·exp(−iωt), with t = 0 in the first bin; and the variance of each.

    `cut` is the share of the light that the window misses, and `rivalled` tells of a second pulse that was cut out.
    """

    sums: np.ndarray
    variances: np.ndarray
    cut: float = 0.0
    rivalled: bool = False


@dataclass(frozen=True)
class Histogram:
    """Photons in bins of `step` ns. `pulse` is the top of the peak with the most light, and `others` are the rest."""

    counts: np.ndarray
    live: np.ndarray
    step: float
    pulse: int
    others: tuple[Peak, ...]

    @classmethod
    def of(cls, counts: np.ndarray, live: np.ndarray, step: float) -> "Histogram":
        from scipy.signal import find_peaks

        width = _width(step)
        level = _smoothed(_bridged(counts, live, width), width)
        first = int(np.argmin(level))
        level = level.take(first + np.arange(len(level) + 1), mode="wrap")
        slope = 1e-9 * np.arange(len(level))  # or else two equal bins of one peak would each be prominent
        tops, found = find_peaks(_stabilized(level, width) + slope, prominence=_PEAK, width=0)
        if len(tops) < 2:
            return cls(counts, live, step, (first + int(np.argmax(level))) % len(counts), ())
        troughs = [0, *(a + np.argmin(level[a:b]) for a, b in pairwise(tops)), len(counts)]
        light = np.maximum(level - _floor(level, width), 0)
        main = np.argmax(np.add.reduceat(light, troughs[:-1]))
        low = np.maximum(found["left_ips"] - found["widths"], troughs[:-1]).astype(int)
        high = np.minimum(found["right_ips"] + found["widths"], troughs[1:]).astype(int)
        peaks = [
            Peak(int(first + top) % len(counts), first + np.arange(a, b))
            for top, a, b in zip(tops, low, high, strict=True)
        ]
        return cls(counts, live, step, peaks[main].top, tuple(peaks[:main] + peaks[main + 1 :]))

    def lag(self, later: int, earlier: int) -> int:
        """From one bin to another round the window, of which a quarter counts as lying before."""
        size = len(self.counts)
        return (later - earlier + size // 4) % size - size // 4

    def light(self, omega: np.ndarray, strays: list[Peak], echoes: list[int], earliest: float = -np.inf) -> Light:
        """At angular frequencies in rad/ns, without the dark level and the strays. Echoes follow by these lags.

        No light can come sooner than `earliest` ns after the window opens.
        """
        size, width, known = len(self.counts), _width(self.step), self.live.copy()
        for stray in strays:
            known.put(stray.bins, False, mode="wrap")
        counts = _bridged(self.counts, known, width)
        level = _smoothed(counts, width)
        floor = _floor(level[known], width)
        quiet = _stabilized(level, width) <= _stabilized(floor, width) + _QUIET

        # The light reaches from the foot of the pulse to the end of its tail, and under the noise a way beyond both.
        rise, fall = (int(np.argmax(quiet.take(self.pulse + way * np.arange(size), mode="wrap"))) for way in (-1, 1))
        start = self.pulse + min([0, *echoes]) - int(max(1.5 * rise, _RISE_NS / self.step))
        stop = self.pulse + max([0, *echoes]) + int(max(3 * fall, _FALL_NS / self.step)) + 1
        lit = np.arange(start, min(stop, start + size))
        lit = lit[(known | ~quiet)[lit % size]]
        dark = self._dark_bins(quiet & known, start)

        waves = np.exp(-1j * self.step * np.outer(omega, lit))
        weights = np.zeros((len(omega), size), complex)
        weights[:, lit % size] = waves
        weights[:, dark] -= waves.sum(axis=1, keepdims=True) / max(len(dark), 1)
        above = np.zeros(size)
        above[lit % size] = counts[lit % size] - floor
        bridged = lit[~known[lit % size]] % size  # these share the noise of the few bins beside them
        guessed = (_BRIDGE_ERROR * above[bridged].sum()) ** 2 + counts[bridged].sum() * len(bridged) / width
        sums = weights @ counts
        total = max(above.sum(), 1.0)
        cut = np.inf if above[~self.live].sum() > _CUT * total else self._beyond(counts, floor, earliest) / total
        rivalled = any(self._rivals(self.counts - counts, stray, level - floor, total) for stray in strays)
        return Light(sums, abs(weights) ** 2 @ counts + guessed, cut, rivalled)

    def _beyond(self, counts: np.ndarray, floor: float, earliest: float) -> float:
        """The light past an end at which the curve breaks off, if it goes on fading as it has from its peak."""
        width = _width(self.step)
        first, last = (counts[end].mean() - floor for end in (slice(width), slice(-width, None)))
        low, high = sorted((first, last))
        if high <= _PEAK * np.sqrt(floor / width) or low >= _CUT * high or high <= 0:
            return 0.0
        if first > last and 0 <= earliest <= width * self.step:  # the first gates hold the curve's very beginning
            return 0.0
        bins = self.pulse + 0.5 if first > last else len(counts) - 0.5 - self.pulse
        fading = np.log(max(_smoothed(counts, width)[self.pulse] - floor, high) / high) / bins
        return float(high / np.expm1(fading)) if fading else np.inf

    def _rivals(self, removed: np.ndarray, stray: Peak, level: np.ndarray, total: float) -> bool:
        """A peak's width is its light over its height."""
        own = removed.take(stray.bins, mode="wrap")
        height = _smoothed(removed, _width(self.step))[stray.top]
        broad = own.sum() * level[self.pulse] > _BROAD * total * height
        return bool(own.sum() > (_BROAD_RIVAL if broad else _RIVAL) * total)

    def _dark_bins(self, usable: np.ndarray, start: int) -> np.ndarray:
        """Those before the pulse, for afterpulses and the tail raise the later ones. One alone shows no level."""
        size = len(usable)
        back = start - 1 - np.arange(size)
        back = back[usable[back % size]]
        chosen = back[: max(int(np.clip(np.count_nonzero(back >= 0), *np.multiply(_DARK_SHARES, size))), 2)] % size
        return chosen if len(chosen) > 1 else chosen[:0]


class Extras(NamedTuple):
    """The stray peaks of each curve and of their response, and the lags of the response's echoes, in bins."""

    strays: list[list[Peak]]
    response_strays: list[Peak]
    echoes: list[int]


def extras(curves: list[Histogram], response: Histogram | None) -> Extras:
    """Tell the peaks that did not pass through the tissue from those that did.

    A second peak of the response is an echo of the pulse, which the tissue delays as it does the pulse: the division
    takes that out. But if the curves have that peak with no delay, it is stray in both.
    """
    if response is None:
        return Extras([list(curve.others) for curve in curves], [], [])
    kept, response_strays, echoes = set(), [], []
    for other in response.others:
        delayed, direct = set(), 0
        for index, curve in enumerate(curves):
            delay = curve.lag(curve.pulse, response.pulse)
            for peak in curve.others:
                lag = curve.lag(peak.top, other.top)
                if abs(lag) < min(abs(lag - delay), len(other.bins) / 2):
                    direct += 1
                elif abs(lag - delay) <= (len(peak.bins) + len(other.bins)) / 2:
                    delayed.add((index, peak.top))
        if direct > len(delayed):
            response_strays.append(other)
        else:
            kept |= delayed
            echoes.append(response.lag(other.top, response.pulse))
    strays = [[peak for peak in curve.others if (index, peak.top) not in kept] for index, curve in enumerate(curves)]
    return Extras(strays, response_strays, echoes)


def _width(step: float) -> int:
    """An odd number of bins to smooth over."""
    return 2 * int(_SMOOTHING_NS / step / 2) + 1


def _smoothed(counts: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(counts, width // 2, mode="wrap"), np.full(width, 1 / width), "valid")


def _stabilized(level: np.ndarray | float, width: int) -> np.ndarray:
    """A smoothed level on a scale on which its noise is 1: Anscombe's root, which the ripple bends to a logarithm."""
    return 2 / _RIPPLE * np.arcsinh(_RIPPLE * np.sqrt(level * width + 3 / 8))


def _floor(level: np.ndarray, width: int) -> float:
    """The highest level that is the mean of all bins that do not stand out above it."""
    while True:
        mean = float(level.mean())
        if (keep := _stabilized(level, width) <= _stabilized(mean, width) + _QUIET).all():
            return mean
        level = level[keep]


def _bridged(counts: np.ndarray, known: np.ndarray, width: int) -> np.ndarray:
    """Each gap filled by an exponential between the levels on its two sides."""
    if known.all():
        return counts
    bins, share = np.arange(len(counts)), _smoothed(known.astype(float), width)
    level = _smoothed(counts * known, width)[known] / share[known] + 1 / width
    return np.where(
        known, counts, np.exp(np.interp(bins, bins[known], np.log(level), period=len(bins))) - 1 / width
    ).clip(0)
