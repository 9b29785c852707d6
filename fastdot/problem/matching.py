"""Two lists of the same optodes or frequencies, in different orders."""

from dataclasses import replace

import numpy as np

from fastdot.problem.measurements import Measurements
from fastdot.problem.probe import Probe

SAME_PLACE = 0.1  # mm: positions that were written with one decimal still agree
_SAME_FREQUENCY = 1e-4  # of the highest


def matched(ours: np.ndarray, theirs: np.ndarray, tolerance: float = SAME_PLACE) -> np.ndarray:
    """For each of our rows, the index of theirs that is at the same place, or -1. Of several, the same one or any."""
    from scipy.spatial import KDTree

    if ours.shape[1] != theirs.shape[1]:
        return np.full(len(ours), -1)
    gaps, found = KDTree(theirs).query(ours, p=np.inf)
    if len(ours) == len(theirs):
        found = np.where(abs(ours - theirs).max(axis=1) <= gaps, np.arange(len(ours)), found)
    return np.where(gaps <= tolerance, found, -1)


def in_order_of(probe: Probe, scan: Measurements) -> Measurements:
    """The scan with its optodes and frequencies in this probe's order, if it has them all. Else as it is."""
    own, highest = scan.probe, probe.frequencies_mhz.max()
    frequencies = matched(probe.frequencies_mhz[:, None], own.frequencies_mhz[:, None], _SAME_FREQUENCY * highest)
    order = frequencies, matched(probe.detectors, own.detectors), matched(probe.sources, own.sources)
    same = all(np.array_equal(each, np.arange(count)) for each, count in zip(order, own.shape, strict=True))
    if same or min(map(min, order)) < 0:
        return scan
    optodes, places = own.subset(order[2], order[1]), np.ix_(*order)
    sigma = np.broadcast_to(scan.sigma, own.shape)[places] if isinstance(scan.sigma, np.ndarray) else scan.sigma
    return Measurements(replace(optodes, frequencies_mhz=own.frequencies_mhz[frequencies]), scan.values[places], sigma)
