"""What tissue could be. A flexible background can bring almost any misfit to 1, so a success needs this too."""

import numpy as np

from fastdot.inversion.scale.ladder import Ladder
from fastdot.inversion.search.fit import ScanFit
from fastdot.unknowns.levelset import CONTRASTS

# At their widest from 600 to 1000 nm, in 1/mm. A first guess outside them is the user's word, up to a factor.
_RANGES, _BEYOND_THE_GUESS = {"mua": (5e-4, 0.1), "musp": (0.15, 4.0)}, 2.0
# The RMS of a logarithm. Fat and gland in equal parts give about 0.3, and fat over muscle about 0.8. A voxel image
# holds the pieces too.
_UNEVENNESS, _WIDEST = 0.35, 1.2
_MOST_PIECES = 1 / 3  # of the tissue: beyond it, the pieces stand in for the background


def faint(fit: ScanFit) -> np.ndarray:
    """The pieces whose fitted contrasts the peaks of a heterogeneous background could reach."""
    return fit.point.level_set.within(fit.shape, 2 * _UNEVENNESS * np.array(CONTRASTS))


def implausible(ladder: Ladder, fit: ScanFit) -> str | None:
    """Why no tissue is like this fit."""
    guess, modes, background = ladder.job.problem.medium, ladder.modes, fit.estimate.background
    for label, logs in modes.bulk_logs(background.clip(-30, 30)).items():
        for (name, (low, high)), first, factor in zip(_RANGES.items(), guess.bulk_of(label), np.exp(logs), strict=True):
            if not min(low, first / _BEYOND_THE_GUESS) <= first * factor <= max(high, first * _BEYOND_THE_GUESS):
                whose = f"label {label}" if label else "the background"
                return f"{whose}'s {name} would be {first * factor:.2g}/mm, where tissue has {low:g} to {high:g}"
    most = _UNEVENNESS if "shape" in ladder.job.unknown else _WIDEST
    for name, field, profile in zip(_RANGES, modes.unevenness(background), modes.layering(background), strict=True):
        if field > most or profile > _WIDEST:
            return f"the background's {name} would vary by {np.hypot(field, profile):.0%} from place to place"
    if (share := fit.point.placed.share.sum() / np.count_nonzero(fit.point.level_set.inside)) > _MOST_PIECES:
        return f"the pieces would fill {share:.0%} of it"
    return None
