"""A probe's values, with their errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.errors import InputError
from fastdot.problem.checks import instance, number, numbers, require, settle
from fastdot.problem.probe import Probe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDING = 1e-9  # mm: a pair at the very limit stays, however its distance was rounded


@dataclass(frozen=True, init=False, eq=False)
class Measurements:
    """Complex fluence, indexed [frequency, detector, source], with NaN for a pair that was not measured.

    `sigma` is the RMS size of a value's complex error: a number, or an array that broadcasts to `values`.
    """

    probe: Probe
    values: np.ndarray
    sigma: float | np.ndarray | None

    def __init__(self, probe: Probe, values: ArrayLike, sigma: ArrayLike | None = None) -> None:
        instance(probe, "probe", Probe)
        array = numbers(values, "values", complex)
        if array.shape != probe.shape:
            hint = " They look transposed." if sorted(array.shape) == sorted(probe.shape) else ""
            raise InputError(
                f"values have shape {array.shape}, but the probe needs "
                f"(frequencies, detectors, sources) = {probe.shape}.{hint}"
            )
        require(~np.isinf(array), array, "values", "finite, or NaN for a pair that was not measured")
        if np.isnan(array).all():
            raise InputError("nothing was measured: all values are NaN")
        settle(self, probe=probe, values=array, sigma=None if sigma is None else _sigma(sigma, array))

    def within(self, mm: float) -> "Measurements":
        """These measurements, with NaN for every pair whose optodes are more than `mm` apart."""
        distances, measured = self.probe.distances, ~np.isnan(self.values).all(axis=0)
        limit = mm if isinstance(mm, float) and mm == np.inf else number(mm, "the largest distance", least=0)
        near = distances <= limit + _ROUNDING
        if not near[measured].any():
            raise InputError(
                f"no measured pair lies within {limit:g} mm: the nearest is {distances[measured].min():.3g} mm apart"
            )
        return Measurements(self.probe, np.where(near, self.values, np.nan), self.sigma)

    def used_optodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the sources, and which of the detectors, have a value."""
        measured = ~np.isnan(self.values).all(axis=0)
        return measured.any(axis=0), measured.any(axis=1)

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `fastdot.load` reads back."""
        storage.write(path, "measurements", self.to_fields())

    def plot(self) -> "Figure":
        """Amplitude and phase against the distance between source and detector."""
        from fastdot.plot import measurements_figure

        return measurements_figure(self.probe.distances, self.probe.frequencies_mhz, self.values)

    def to_fields(self) -> dict[str, Any]:
        """What a stored file holds of these measurements."""
        probe = {name: getattr(self.probe, name) for name in Probe.__dataclass_fields__}
        return probe | {"values": self.values, "sigma": self.sigma}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Measurements":
        probe = Probe(**{name: fields[name] for name in Probe.__dataclass_fields__})
        return cls(probe, fields["values"], fields["sigma"])


def _sigma(sigma: ArrayLike, values: np.ndarray) -> float | np.ndarray:
    array = numbers(sigma, "sigma")
    try:
        np.broadcast_to(array, values.shape)
    except ValueError:
        raise InputError(
            f"sigma has shape {array.shape}, which does not broadcast to the values' {values.shape}"
        ) from None
    # A sigma in proportion to the values is NaN or 0 where they are, and is never used there.
    unused = np.isnan(values) | ((values == 0) & (array == 0) & values.any())
    require((np.isfinite(array) & (array > 0)) | unused, array, "sigma", "positive and finite")
    return array if array.ndim else float(array)
