"""Images of haemoglobin over time, which are formed when they are asked for."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastdot import storage
from fastdot.errors import InputError
from fastdot.imaging import chance
from fastdot.imaging.basis import Basis
from fastdot.imaging.heads import used_optodes
from fastdot.imaging.inverse import Inverse
from fastdot.problem import Grid, Recording, cleaning, frames
from fastdot.problem.checks import number, one_of, require, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMES = {"hbo": "HbO", "hbr": "HbR", "hbt": "HbT"}
LEVEL = 0.01  # the share of recordings without a response in which some peak stands out all the same
_AMOUNTS = {"hbo": np.array([1.0, 0]), "hbr": np.array([0, 1.0]), "hbt": np.array([1.0, 1])}
_APART = 15.0  # mm: peaks that are nearer are one
_LESSER = 1 / 3  # of the largest peak: what is smaller may be its side lobe
_AROUND = 5.0  # mm round a peak, over which its course is taken
_LATENCY_S, _USUAL_S = 5.0, 10.0  # the blood's delay, and how long an event is taken to last if it does not say


@dataclass(frozen=True)
class Peak:
    """A change in µM at a position in mm.

    It is `z` times the RMS that random onsets give there, and `p` of all sets of such onsets do as much anywhere in
    the brain. Both are None where that cannot be drawn.
    """

    position: tuple[float, ...]
    value: float
    z: float | None
    p: float | None

    @property
    def stands_out(self) -> bool:
        return self.p is not None and self.p <= LEVEL


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """What `reconstruct` returns. `seen` and `brain` are boolean images, and `channels` the recording's that count."""

    grid: Grid
    recording: Recording
    channels: np.ndarray
    seen: np.ndarray
    brain: np.ndarray
    inverse: Inverse

    def __repr__(self) -> str:
        return f"<Series of {len(self.times_s)} frames on {' × '.join(map(str, self.grid.shape))} voxels>"

    @property
    def times_s(self) -> np.ndarray:
        return self.recording.times_s

    @property
    def regularization(self) -> float:
        """λ, as a share of the mean eigenvalue of A P Aᵀ."""
        return self.inverse.regularization

    @property
    def depth_evidence(self) -> float:
        """The log Bayes factor for changes in the brain against changes over it. Within ±3 the channels do not tell."""
        return self.inverse.depth_evidence

    def image(self, name: str, start_s: float, end_s: float) -> np.ndarray:
        """The change of "hbo", "hbr" or "hbt" in µM, as the mean over these times. It is NaN where nothing is seen."""
        mean = self._density[self._frames(start_s, end_s)].mean(axis=0, dtype=float)
        out = np.full(self.grid.shape, np.nan)
        out[self.seen] = self._voxels @ self.inverse.nodes(_amounts(name), mean[None])[:, 0]
        return out

    def course(self, name: str, where: ArrayLike) -> np.ndarray:
        """The same for each frame, as the mean over the voxels of a boolean image that are seen."""
        image = self.grid.image(where, "where")
        require((image == 0) | (image == 1), image, "where", "true or false")
        if not (chosen := image[self.seen]).any():
            raise InputError(f"the probe sees none of the {np.count_nonzero(image)} voxels of where")
        weights = self.inverse.reading(_amounts(name), chosen / chosen.sum() @ self._voxels).ravel()
        table = self._density.reshape(len(self.times_s), -1)
        return np.concatenate([table[run] @ weights for run in frames.frame_blocks(*table.shape)])

    def around(self, position: ArrayLike, radius: float = _AROUND) -> np.ndarray:
        """The boolean image of the brain within so many mm of a position."""
        if np.size(position) != self.grid.ndim:
            raise InputError(f"position is {position!r}, but it needs {self.grid.ndim} coordinates")
        offsets = zip(self.grid.centres(), np.ravel(position), strict=True)
        return np.asarray(self.brain & (sum((axis - at) ** 2 for axis, at in offsets) <= radius**2))

    def span(self, start_s: float | None = None, end_s: float | None = None) -> tuple[float, float]:
        """These times. One that is not given is, in an average, 5 s after the onset or after the event's end.

        Without trials, the span is the 10 s in which the channels change most.
        """
        times = self.times_s
        if self.recording.trials:
            duration = max((float(rows[0, 1]) for rows in self.recording.events.values()), default=0)
            length = duration if duration > 1 else _USUAL_S
            start = min(_LATENCY_S, max(times[-1] / 2, times[0]))
        else:
            power = np.cumsum(np.r_[0, np.einsum("fwc,fwc->f", self._density, self._density)])
            length = _USUAL_S
            start = times[np.argmax(power[np.searchsorted(times, times + length)] - power[:-1])]
        if start_s is not None or (end_s is not None and number(end_s, "end_s") <= start):
            start = max(end_s - length, times[0]) if start_s is None else number(start_s, "start_s")  # type: ignore[operator]
        return float(start), float(min(start + length, times[-1]) if end_s is None else end_s)

    def peaks(
        self, name: str = "hbo", start_s: float | None = None, end_s: float | None = None, *, seed: int = 0
    ) -> list[Peak]:
        """The peaks in the brain that stand out from chance, the largest first, or if none does the largest alone.

        Chance is what 999 sets of random onsets give in the same recording, so it takes an average of trials.
        """
        from scipy import ndimage

        start, end = self.span(start_s, end_s)
        shown = self.seen & self.brain
        values, points = self.image(name, start, end)[shown], self.grid.positions(np.flatnonzero(shown))
        first, last = self.times_s[self._frames(start, end)][[0, -1]]
        means = chance.random_means(self.recording, first, last, self.channels, whole_number(seed, "seed", 0))
        largest = int(abs(values).argmax())
        if means is None:
            return [Peak(tuple(points[largest].tolist()), float(values[largest]), None, None)]
        voxels, amounts = self._voxels[shown[self.seen]], _amounts(name)
        z, p = chance.tested(values, lambda some: voxels @ self.inverse.nodes(amounts, some), means)
        sizes = np.zeros(self.grid.shape)
        sizes[shown] = abs(values) * (p <= LEVEL)
        highest = ndimage.maximum_filter(sizes, 2 * np.ceil(np.divide(_APART, self.grid.spacing)).astype(int) + 1)
        found = np.flatnonzero(((sizes == highest) & (sizes > _LESSER * sizes.max()))[shown])
        found = found[np.argsort(-abs(values[found]))] if found.size else np.array([largest])
        return [Peak(tuple(points[k].tolist()), float(values[k]), float(z[k]), float(p[k])) for k in found]

    def plot(
        self, start_s: float | None = None, end_s: float | None = None, *, peaks: list[Peak] | None = None
    ) -> "Figure":
        """HbO and HbR on the brain's surface, and their course at the largest peak. `peaks` saves finding them anew."""
        from fastdot.plot import Activation, cortex_figure

        if self.grid.ndim != 3:
            raise InputError("a picture of the brain's surface needs a grid with three axes. Draw image() yourself.")
        span, recording = self.span(start_s, end_s), self.recording
        peaks = peaks or self.peaks("hbo", *span)
        near, peak = self.around(peaks[0].position), peaks[0]
        sources, detectors = np.split(used_optodes(recording), [recording.pairs.any(axis=0).sum()])
        verdict = "Not tested against chance"
        if peak.p is not None:
            verdict = f"{'The peak stands' if peak.stands_out else 'Nothing stands'} out from chance (p = {peak.p:.3g})"
        if trials := recording.trials:
            verdict = f"Mean of {len(trials.onsets)} trials of {', '.join(map(repr, recording.events))}. {verdict}"
        shown = Activation(
            images={NAMES[name]: self.image(name, *span) for name in ("hbo", "hbr")},
            courses={NAMES[name]: self.course(name, near) for name in ("hbo", "hbr")},
            times=self.times_s,
            span=span,
            events=recording.events,
            peaks=np.array([each.position for each in peaks]),
            verdict=verdict,
            doubted=peak.p is not None and not peak.stands_out,
        )
        corner, spacing = self.grid.positions(np.array(0)), np.array(self.grid.spacing)
        return cortex_figure(self.brain, corner, spacing, (sources, detectors), recording.landmarks, shown)

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `fastdot.load` reads back. It holds the channels and the inverse, and no image."""
        grid, inverse, backs = self.grid, self.inverse, sparse.vstack(self.inverse.backs, format="csr")
        fields = {"grid": [grid.shape, grid.spacing, grid.origin], "regularization": inverse.regularization}
        fields |= {"channels": self.channels, "seen": np.packbits(self.seen), "brain": np.packbits(self.brain)}
        fields |= {"depth_evidence": inverse.depth_evidence}
        fields |= {"gains": inverse.gains, "mixing": inverse.mixing, "nodes": self._basis.nodes.shape}
        fields |= {name: getattr(backs, name) for name in ("data", "indices", "indptr")}
        storage.write(path, "series", self.recording.to_fields() | fields)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Series":
        grid, (wavelengths, count, _) = Grid(*fields["grid"]), fields["gains"].shape
        if tuple(fields["nodes"]) != (nodes := Basis(grid).nodes).shape:
            raise ValueError("its nodes do not fit its grid")
        backs = sparse.csr_array(
            (fields["data"], fields["indices"], fields["indptr"]), (wavelengths * count, nodes.size)
        )
        backs.check_format()
        each = [backs[k * count : (k + 1) * count] for k in range(wavelengths)]
        seen, brain = (np.unpackbits(fields[name])[: grid.size].reshape(grid.shape) == 1 for name in ("seen", "brain"))
        inverse = Inverse(each, fields["gains"], fields["mixing"], fields["regularization"], fields["depth_evidence"])
        return cls(grid, Recording.from_fields(fields), fields["channels"], seen, brain, inverse)

    @cached_property
    def _basis(self) -> Basis:
        return Basis(self.grid)

    @cached_property
    def _voxels(self) -> sparse.csr_array:
        """[voxel that is seen, node]."""
        return self._basis.at(self.grid.positions(np.flatnonzero(self.seen)))

    @cached_property
    def _density(self) -> np.ndarray:
        return complete(self.recording, self.channels)

    def _frames(self, start_s: float, end_s: float) -> slice:
        start, end, times = number(start_s, "start_s"), number(end_s, "end_s"), self.times_s
        step = frames.step_of(times)
        first, last = np.searchsorted(times, [start - 1e-6 * step, end + 1e-6 * step]).tolist()
        held = f"the series runs from {times[0]:g} to {times[-1]:g} s, in frames {step:.3g} s apart"
        if first >= last or any(before < start and end < after for before, after in self.recording.gaps):
            raise InputError(f"no recorded frame lies between start_s = {start:g} and end_s = {end:g}: {held}")
        if start < times[0] - 1.5 * step or end > times[-1] + 1.5 * step:
            warnings.warn(f"{held}, so the mean from {start:g} to {end:g} s is of a part alone", stacklevel=3)
        return slice(first, last)


def complete(recording: Recording, channels: np.ndarray) -> np.ndarray:
    """The density of these channels, with no NaN. It is the recording's own if that will do."""
    density = recording.density
    if len(channels) == density.shape[2] and not np.isnan(density.min()):
        return density
    return cleaning.filtered(recording.times_s, density, channels, None)


def _amounts(name: str) -> np.ndarray:
    return _AMOUNTS[one_of(name.lower() if isinstance(name, str) else name, "name", _AMOUNTS)]
