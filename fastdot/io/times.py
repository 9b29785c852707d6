"""A file's times of flight in ns, whichever unit it claims."""

import math
import warnings

from fastdot.io import units
from fastdot.problem.curves import LONGEST_NS, SHORTEST_NS
from fastdot.storage import PathLike

UNITS = units.sizes("time")
_USUAL_NS = 3.0


def time_unit(text: str) -> str | None:
    """The symbol of a unit of time, however it is spelt."""
    return units.symbol(text) if units.known_scale("time", text) else None


def ns_per_unit(path: PathLike, name: str, size: float, unit: str) -> float:
    """What the `unit` is worth, unless times of this `size` plainly have another: that is then a warning."""
    if not 0 < size < math.inf or SHORTEST_NS <= size * UNITS[unit] <= LONGEST_NS:
        return UNITS[unit]
    likely = min(UNITS, key=lambda each: abs(math.log(size) + math.log(UNITS[each] / _USUAL_NS)))
    warnings.warn(
        f"{path}: {name} of {size:.4g} {unit} cannot be those of diffuse light, and are read in {likely}", stacklevel=4
    )
    return UNITS[likely]
