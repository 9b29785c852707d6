"""Where the light goes in and comes out, and how it is modulated."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.problem.checks import numbers, require, settle

# The diffusion equation fails at a few GHz, and no instrument modulates as slowly as this many Hz.
HIGHEST_MHZ = 2e4


@dataclass(frozen=True, init=False, eq=False)
class Probe:
    """Sources and detectors, one row of coordinates in mm each, and the frequencies in MHz.

    A width is the standard deviation in mm of a Gaussian along the surface: a number, or one for each optode.
    """

    sources: np.ndarray
    detectors: np.ndarray
    frequencies_mhz: np.ndarray
    source_width: float | np.ndarray = 0.0  # the defaults also serve a pickle from before there were widths
    detector_width: float | np.ndarray = 0.0

    def __init__(
        self,
        sources: ArrayLike,
        detectors: ArrayLike,
        frequencies_mhz: ArrayLike,
        *,
        source_width: ArrayLike = 0,
        detector_width: ArrayLike = 0,
    ) -> None:
        settle(
            self,
            sources=_optodes(sources, "sources"),
            detectors=_optodes(detectors, "detectors"),
            frequencies_mhz=checked_frequencies(frequencies_mhz),
        )
        if self.sources.shape[1] != self.detectors.shape[1]:
            raise InputError(
                f"sources have {self.sources.shape[1]} coordinates but detectors have {self.detectors.shape[1]}"
            )
        settle(
            self,
            source_width=_width(source_width, "source", len(self.sources)),
            detector_width=_width(detector_width, "detector", len(self.detectors)),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of this probe's values: (frequencies, detectors, sources)."""
        return len(self.frequencies_mhz), len(self.detectors), len(self.sources)

    @property
    def distances(self) -> np.ndarray:
        """The straight distance of each pair in mm, indexed [detector, source]."""
        return np.linalg.norm(self.detectors[:, None] - self.sources[None], axis=-1)

    @property
    def widths(self) -> tuple[np.ndarray, np.ndarray]:
        """The width of each source, and of each detector."""
        return np.full(len(self.sources), self.source_width), np.full(len(self.detectors), self.detector_width)

    def subset(self, sources: np.ndarray | slice, detectors: np.ndarray | slice) -> "Probe":
        """The probe of the optodes that these indices or masks choose."""
        widths = self.widths
        return Probe(
            self.sources[sources],
            self.detectors[detectors],
            self.frequencies_mhz,
            source_width=widths[0][sources] if np.ndim(self.source_width) else self.source_width,
            detector_width=widths[1][detectors] if np.ndim(self.detector_width) else self.detector_width,
        )


def counting(kind: str, index: int) -> str:
    """A sentence for a message that names an optode by its index."""
    return f"That is counted from 0. Data files count from 1, and call it {kind} {index + 1}."


def pair_distances(probe: Probe, detector: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The distances of the pairs with these indices, an axis at a time, for they may be millions."""
    distances = np.zeros(len(source))
    for detectors, sources in zip(probe.detectors.T, probe.sources.T, strict=True):
        np.hypot(distances, detectors[detector] - sources[source], out=distances)
    return distances


def checked_frequencies(value: ArrayLike, name: str = "frequencies_mhz") -> np.ndarray:
    """One or more modulation frequencies in MHz, as a vector."""
    array = np.atleast_1d(numbers(value, name))
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} must be a frequency or a list of at least one, not shape {array.shape}")
    require(np.isfinite(array) & (array >= 0), array, name, "a finite frequency that is not negative")
    if (highest := array.max()) > HIGHEST_MHZ:
        raise InputError(
            f"the frequency {highest:g} MHz is far too high for diffuse light. Is it in Hz? "
            f"{name} is in MHz: {highest:g} Hz is {highest / 1e6:g} MHz."
        )
    return array


def _optodes(value: ArrayLike, name: str) -> np.ndarray:
    array = np.atleast_2d(numbers(value, name))
    if not array.size:
        raise InputError(f"{name} is empty: a probe needs at least one")
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        hint = " It looks transposed." if array.ndim == 2 and len(array) in (2, 3) else ""
        raise InputError(f"{name} must have one row of 2 or 3 coordinates each, not shape {array.shape}.{hint}")
    require(np.isfinite(array), array, name, "finite")
    return array


def _width(value: ArrayLike, kind: str, count: int) -> float | np.ndarray:
    array = numbers(value, f"{kind}_width")
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{kind}_width must be a number or one for each of the {count} {kind}s, not shape {array.shape}"
        )
    require(np.isfinite(array) & (array >= 0), array, f"{kind}_width", "finite and not negative")
    return array if array.ndim else float(array)
