"""What a reference shows of the tissue and the probe before the change.

Its gains cancel in the ratio to the data, but a piece's signal still hangs on the bulk values round it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastdot.forward import shifts
from fastdot.inversion.report.plausibility import implausible
from fastdot.inversion.scale.climb import Climb
from fastdot.inversion.scale.ladder import Ladder
from fastdot.inversion.scale.levels import Level
from fastdot.inversion.search.groups import BULK, GROUPS
from fastdot.problem import Measurements, Probe

# Of each value, beyond its sigma. An instrument whose optodes each have one gain is explained to less than this.
# One with a gain for each pair, as with a fibre switch and attenuators, is not, and tells nothing of the bulk.
_EXPLAINED = 0.05


_MODES = 80  # of the background: the reference's field only keeps its heterogeneity out of the bulk and the optodes


class Baseline(NamedTuple):
    """The `given` probe; the background's coefficients, and the covariance of the bulks'. `doubted` says that a
    reference could not be explained, so that the first guess stands."""

    given: Probe
    background: np.ndarray
    covariance: np.ndarray
    doubted: bool = False


def on_baseline(ladder: Ladder) -> tuple[Ladder, Baseline]:
    """The job with the bulk values and the optodes' places that its reference shows, if it has one and may fit them."""
    job, modes, (medium, data, reference) = ladder.job, ladder.modes, vars(ladder.job.problem).values()
    baseline = Baseline(data.probe, np.zeros((2, len(modes))), np.zeros((2 * modes.bulks,) * 2))
    if reference is None or "bulk" not in job.unknown:
        return ladder, baseline
    unknown = tuple(name for name in ("bulk", "uneven", "gains", "positions") if name in (*job.unknown, "gains"))
    alone = Level(medium, Measurements(data.probe, reference.values, reference.sigma), None)
    own = replace(job, problem=alone, unknown=unknown, start="auto", mua_inside=None)
    climb = Climb([Ladder(own, ladder.ledger, modes.first(_MODES))], implausible)
    progress = climb.started([own.start_shape()])
    while better := climb.first_level(progress):
        progress = better
    (fit,) = progress.fit.scans
    excess = np.median((abs(fit.errors) ** 2 - fit.scan.errors.given)[fit.scan.errors.used & ~fit.noise.dark])
    if implausible(climb.ladders[0], fit) or not excess < _EXPLAINED**2:
        widths = np.repeat([GROUPS[group].usual for group in BULK], modes.bulks)
        return ladder, baseline._replace(covariance=np.diag(widths**2), doubted=True)
    background, probe, kept = baseline.background.copy(), data.probe, np.flatnonzero(modes.bands < 0)
    background[:, kept] = fit.estimate.background[:, kept]
    if fit.scan.probe.shape[1:] == probe.shape[1:]:
        probe = shifts.shifted(ladder.operator, probe, fit.estimate.shifts)
    scans = (Measurements(probe, scan.values, scan.sigma) for scan in (data, reference))
    job = replace(job, problem=Level(modes.applied(medium, background), *scans))
    (covariance,) = progress.spreads or progress.fit.bulk_covariances
    return Ladder(job, ladder.ledger, modes), baseline._replace(background=background, covariance=covariance)
