"""The arguments of an inversion, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.inversion.comparison import usable
from fastdot.inversion.couplings import spare_pairs
from fastdot.inversion.levels import Level
from fastdot.levelset import LevelSet
from fastdot.problem import Measurements, Medium, Probe
from fastdot.problem.checks import instance, number, numbers, one_of, require, whole_number
from fastdot.reduction.window import bytes_per_voxel

METHODS = ("adaptive", "full", "interpolatory", "randomized")

_SAME_PLACE = 0.5  # mm: digitized positions of one optode differ by less between two scans
_WINDOW_SHARE = 0.25  # of a large grid lies near a typical inclusion
_TYPICAL_ORDER = 200  # of the adaptive basis
_VALUE_BYTES = 300


@dataclass(frozen=True)
class Job:
    """`start` is "auto", "lattice", or parameters. `directions` is for sources, then detectors."""

    problem: Level
    mua_inside: float | None
    start: str | np.ndarray
    method: str
    samples: int
    directions: tuple[int, int]
    refine: bool
    seed: int

    @classmethod
    def checked(
        cls,
        medium: Medium,
        data: Measurements,
        reference: Measurements | None,
        mua_inside: Any,
        start: Any,
        *,
        method: Any = "adaptive",
        samples: Any = 4,
        directions: Any = 50,
        refine: Any = True,
        seed: Any = 0,
    ) -> "Job":
        instance(medium, "medium", Medium)
        instance(data, "data", Measurements)
        if reference is not None:
            instance(reference, "reference", Measurements)
            _require_same_probe(data.probe, reference.probe)
        used = usable(data, reference)
        if reference is not None and not any(map(spare_pairs, used)):
            raise InputError(
                "with a reference, a drift of each optode is fitted, and that alone explains all of these values: "
                "it takes two sources that share two detectors to see more. If nothing drifted, leave out the "
                "reference, and give data / reference times the values of simulate(medium, probe)"
            )
        if mua_inside is not None:
            mua_inside = number(mua_inside, "mua_inside", least=0.0)
            if np.all(medium.mua == mua_inside):
                raise InputError(f"mua_inside is {mua_inside:g}, the same as the background's: nothing could be seen")
        pair = directions if isinstance(directions, tuple | list | np.ndarray) else (directions, directions)
        if np.shape(np.asarray(pair, object)) != (2,):
            raise InputError(f"directions must be a number or a pair (sources, detectors), not {directions!r}")
        if not isinstance(refine, bool | np.bool_):
            raise InputError(f"refine must be True or False, not {refine!r}")
        job = cls(
            Level(medium, data, reference),
            mua_inside,
            _checked_start(start, medium.grid.ndim),
            one_of(method, "method", METHODS),
            whole_number(samples, "samples", 1),
            (whole_number(pair[0], "directions", 1), whole_number(pair[1], "directions", 1)),
            bool(refine) or method == "adaptive",
            whole_number(seed, "seed", 0),
        )
        advice = ", or fewer optodes or frequencies" + (', or method="adaptive"' if method != "adaptive" else "")
        memory.require(job.memory(), "inverting", medium.grid, advice)
        return job

    @property
    def from_data(self) -> bool:
        return isinstance(self.start, str) and self.start == "auto"

    @property
    def has_sigma(self) -> bool:
        return any(scan is not None and scan.sigma is not None for scan in (self.problem.data, self.problem.reference))

    def first_parameters(self, level_set: LevelSet) -> np.ndarray:
        """Of the start's functions, if it has any. A fitted absorption begins at twice the background's."""
        guess = 2 * level_set.typical_mua
        if isinstance(self.start, str):
            return level_set.join(np.zeros(0) if self.from_data else level_set.lattice(), guess)
        count, fitted = divmod(len(self.start), level_set.width)
        return level_set.join(self.start[: count * level_set.width], np.exp(self.start[-1]) if fitted else guess)

    def memory(self) -> float:
        """An estimate of the peak, in bytes, for an inclusion of ordinary size."""
        grid, probe = self.problem.medium.grid, self.problem.data.probe
        frequencies, detectors, sources = probe.shape
        per_voxel = _WINDOW_SHARE * bytes_per_voxel(probe.frequencies_mhz.tolist(), detectors + sources)
        if self.method == "adaptive":
            per_voxel += 2 * 4 * min(_TYPICAL_ORDER, 10 * (detectors + sources))
        elif self.method != "full":  # the basis twice while it grows, and a block of candidates twice
            block = max(self.directions) if self.method == "randomized" else max(detectors, sources)
            per_voxel += 2 * 8 * 4 * (detectors + sources) + 2 * 16 * block
        values = frequencies * detectors * sources
        return memory.simulation_bytes(grid, probe) + per_voxel * grid.size + _VALUE_BYTES * values


def _checked_start(start: Any, ndim: int) -> str | np.ndarray:
    if isinstance(start, str):
        if start not in ("auto", "lattice"):
            raise InputError(f"start must be 'auto', 'lattice' or an earlier result's parameters, not {start!r}")
        return start
    x = numbers(start, "start").ravel()
    if len(x) % (ndim + 2) > 1:
        raise InputError(
            f"start has {len(x)} parameters, but in {ndim}D each function has {ndim + 2}, "
            "and one more may follow for a fitted mua_inside"
        )
    require(np.isfinite(x), x, "start", "finite")
    return x


def _require_same_probe(ours: Probe, theirs: Probe) -> None:
    for name in ("sources", "detectors", "frequencies_mhz"):
        mine, other = getattr(ours, name), getattr(theirs, name)
        if mine.shape != other.shape:
            found = f"its {name} have shape {other.shape}, and the data's {mine.shape}"
        elif (gap := abs(mine - other).max()) > (_SAME_PLACE if mine.ndim == 2 else 1e-4 * mine.max()):
            found = f"its {name} differ from the data's by up to {gap:g}"
        else:
            continue
        raise InputError(f"the reference is from another probe: {found}")
