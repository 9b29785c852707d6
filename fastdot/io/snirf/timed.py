"""A SNIRF file's time-domain channels: gates as curves, and moments as values at low frequencies."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.io import units
from fastdot.io.hdf5 import Group
from fastdot.io.limits import check_size
from fastdot.io.readings import curves_at, naming
from fastdot.io.snirf.probe import type_indices
from fastdot.io.snirf.values import Recording, mean_of, with_scatter
from fastdot.io.times import ns_per_unit, time_unit
from fastdot.problem import Curves, Measurements
from fastdot.problem.probe import checked_frequencies

# For the moments up to each order: the frequency at which the next order is still under 1% of a usual value.
_HIGHEST_MHZ = (0.0, 25.0, 100.0)


def gated_curves(nirs: Group, recording: Recording) -> Curves:
    """Each gate summed over time, which keeps its photon noise. A gate's time is its delay."""
    path, probe = recording.path, recording.probe
    delays, gate = _listed(nirs, recording, "timeDelays")
    widths = nirs.group("probe").numbers("timeDelayWidths").ravel()
    widths = widths if widths.shape == delays.shape and (widths > 0).all() else np.ones(len(delays))
    used, gate = np.unique(gate, return_inverse=True)
    centres, widths = delays[used] + (widths[used] - widths[used].min()) / 2, widths[used]
    factor = ns_per_unit(path, "timeDelays", abs(centres).max(), _unit(nirs, []))
    sums = np.array(
        [
            mean_of(samples)[0] * len(samples) if np.isnan(samples).any() else samples.sum()
            for samples in recording.series
        ]
    )
    order = np.argsort(centres)
    counts, centres, widths = _arranged(recording, gate, len(used), sums)[order], centres[order], widths[order]
    if np.ptp(widths) > 1e-6 * widths.max():  # a bin of `Curves` reaches halfway to its neighbours
        counts *= (np.gradient(centres) / widths)[:, None, None]
    missing = np.isnan(counts)
    if (partial := missing.any(axis=0) & ~missing.all(axis=0)).any():
        warnings.warn(f"{path}: {partial.sum()} pairs lack some of their gates, and are NaN", stacklevel=3)
    with naming(path):
        return curves_at(probe, units.convert(centres, factor), np.where(partial, np.nan, counts))


def moment_values(nirs: Group, recording: Recording, frequencies_mhz: ArrayLike | None, sigma: bool) -> Measurements:
    """ln Ψ = ln(counts) − iω·mean − ω²·variance/2. With `sigma`, the errors that the samples' scatter shows."""
    path, channels = recording.path, recording.channels
    listed, index = _listed(nirs, recording, "momentOrders")
    orders = listed[index]
    if 0 not in orders:
        raise InputError(f"{path} has no moments of order 0, the total counts, so it gives no amplitudes")
    count = next((order for order in (1, 2) if order not in orders), 3)
    with np.errstate(all="ignore"):
        averages = np.transpose([mean_of(samples) for samples in recording.series])
    for order, name in zip(range(1, count), ("mean times", "spreads of time"), strict=False):
        own = orders == order
        sizes = abs(averages[0, own & np.isfinite(averages[0])]) ** (1 / order)
        size = float(np.median(sizes)) if sizes.size else 0.0
        averages[:, own] *= ns_per_unit(path, name, size, _unit(nirs, channels.unit[own])) ** order
    slots = np.where(np.isin(orders, range(count)), orders, count).astype(int)  # higher orders share a spare slot
    moments, errors = (_arranged(recording, slots, count + 1, each)[:count] for each in averages)

    highest = _HIGHEST_MHZ[count - 1]
    frequencies = np.unique([0, highest]) if frequencies_mhz is None else checked_frequencies(frequencies_mhz)
    if frequencies.max() > highest:
        message = f"moments up to the order {count - 1} fix the values only up to about {highest:g} MHz"
        warnings.warn(f"{path}: {message}, not at {frequencies.max():g}", stacklevel=3)
    omega = 2e-3 * np.pi * frequencies[:, None, None]
    total = np.where(moments[0] >= 0, moments[0], np.nan)
    exponent, variance = 0j * omega, 0 * omega
    with np.errstate(all="ignore"):
        for factor, moment, error in zip((-1j * omega, -(omega**2) / 2), moments[1:], errors[1:], strict=False):
            exponent = exponent + np.where(omega > 0, factor * moment, 0)
            variance = variance + np.where(omega > 0, abs(factor * error) ** 2, 0)
        values, scatter = (
            total * np.exp(exponent),
            np.exp(exponent.real) * np.sqrt(errors[0] ** 2 + total**2 * variance),
        )
    if sigma:
        values = with_scatter(path, values, scatter)
    with naming(path):
        probe = replace(recording.probe, frequencies_mhz=frequencies)
        return Measurements(probe, values, scatter if sigma else None)


def _listed(nirs: Group, recording: Recording, name: str) -> tuple[np.ndarray, np.ndarray]:
    """One of the probe's lists, and each channel's index into it."""
    group = nirs.group("probe")
    if not (listed := group.numbers(name).ravel()).size:
        raise group.lacks(name)
    return listed, type_indices(group, recording.channels.frequency, len(listed), name)


def _unit(nirs: Group, stated: Iterable[str]) -> str:
    """The channels' own unit of time or of its square, or else the file's, or else SNIRF's default."""
    written = nirs.group("metaDataTags").text("TimeUnit") if "metaDataTags" in nirs.members else ""
    texts = [*(re.sub(r"(\^|\*\*)?[2²]$", "", text) for text in dict.fromkeys(stated)), written]
    return next(filter(None, map(time_unit, texts)), "s")


def _arranged(recording: Recording, slots: np.ndarray, count: int, readings: np.ndarray) -> np.ndarray:
    """readings[slot, detector, source], with NaN where no channel has one."""
    shape = (count, *recording.probe.shape[1:])
    check_size(recording.path, "the array of counts", shape, 32)
    array = np.full(shape, np.nan)
    array[slots, *recording.places[1:]] = readings
    return array
