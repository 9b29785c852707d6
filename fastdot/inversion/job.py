"""The arguments of an inversion, checked."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward import memory, optodes
from fastdot.inversion.comparison import usable
from fastdot.inversion.scale.levels import RESOLVING, Level, coarse_grid
from fastdot.inversion.scale.view import View
from fastdot.inversion.search.linear import COLUMN_BYTES
from fastdot.inversion.search.scan import UNKNOWNS
from fastdot.problem import Curves, Measurements, Medium, Probe
from fastdot.problem.checks import instance, number, numbers, one_of, require, whole_number
from fastdot.reduction.window import bytes_per_voxel
from fastdot.unknowns.levelset import LevelSet
from fastdot.unknowns.shape import Shape

METHODS = ("adaptive", "full", "interpolatory", "randomized")

_SAME_PLACE = 0.5  # mm: digitized positions of one optode differ by less between two scans
_WINDOW_SHARE = 0.25  # of a large grid lies near a typical inclusion
_FULL_SHARE = 1.5  # the full model keeps its fields on a wider part, for two or three shapes at once
_TYPICAL_ORDER = 200  # of the adaptive basis
_VALUE_BYTES, _IMAGE_BYTES = 500, 64
_MOST_MODES = 400  # of the field, for each property
_MOST_COLUMN_BYTES = 2**30  # of all the field's columns: among many values, it is the coarser for that


@dataclass(frozen=True)
class Job:
    """`start` is "auto", "lattice", or parameters. `directions` is for sources, then detectors.

    `unknown` holds what may be fitted. If the job `chooses`, each must earn its place. The `problem`'s medium is the
    `view`'s.
    """

    problem: Level
    mua_inside: float | None
    start: str | np.ndarray
    method: str
    samples: int
    directions: tuple[int, int]
    refine: bool
    seed: int
    unknown: tuple[str, ...]
    chooses: bool
    view: View

    @classmethod
    def checked(
        cls,
        medium: Medium,
        data: Measurements | Curves,
        reference: Measurements | Curves | None,
        mua_inside: Any,
        start: Any,
        *,
        method: Any = "adaptive",
        samples: Any = 4,
        directions: Any = 50,
        refine: Any = True,
        seed: Any = 0,
        unknown: Any = "auto",
        narrow: bool = False,
    ) -> "Job":
        """A `narrow` job is for the part of the medium that the probe sees."""
        instance(medium, "medium", Medium)
        data = measured(data, "data", like=reference)
        if reference is not None:
            reference = measured(reference, "reference", like=data)
            _require_same_probe(data.probe, reference.probe)
        memory.require(_IMAGE_BYTES * medium.grid.size, "inverting", medium.grid)
        data, reference = optodes.placed(medium, data, reference)
        used = usable(data, reference)
        if reference is not None and not any(map(_spare_pairs, used)):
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
            *_checked_unknown(unknown, mua_inside is not None or method != "adaptive"),
            View.entire(medium),
        )
        if job.chooses and not any(map(_spare_pairs, used)):  # gains or a field would explain any values at all
            job = replace(job, unknown=UNKNOWNS[:3])
        job = job.narrowed() if narrow else job
        if "shape" not in job.unknown and (mua_inside is not None or not job.from_data):
            raise InputError("mua_inside and start are for pieces, so with either, unknown must hold 'shape'")
        advice = ", or fewer optodes or frequencies" + (', or method="adaptive"' if method != "adaptive" else "")
        memory.require(job.memory() + memory.mapped(), "inverting", medium.grid, advice)
        return job

    def narrowed(self, others: Iterable["Job"] = ()) -> "Job":
        """In the box that this job's probe sees, and those of others on its grid. The lattice is the whole grid's."""
        levels = [replace(job.problem, medium=job.view.whole) for job in (self, *others)]
        flat = any(level.data.probe.sources.shape[1] != level.medium.grid.ndim for level in levels)  # refused later
        if flat or (isinstance(self.start, str) and self.start == "lattice"):
            return self
        view = View.of(levels[0], levels[1:])
        return replace(self, problem=replace(self.problem, medium=view.medium), view=view)

    def widened(self) -> "Job":
        """On the whole grid again, because the tissue is far clearer than its first guess."""
        whole = self.view.whole
        job = replace(self, problem=replace(self.problem, medium=whole), view=View.entire(whole))
        memory.require(job.memory(), "inverting", whole.grid, ", or a first guess nearer to the tissue's values")
        return job

    @property
    def from_data(self) -> bool:
        return isinstance(self.start, str) and self.start == "auto"

    @property
    def bridged(self) -> bool:
        """Whether a fine grid is fitted by way of a coarser one. The paper's methods are for the grid as it is."""
        return self.method == "adaptive"

    @property
    def relative(self) -> bool:
        """Whether a piece's values are factors on those of the tissues that it covers."""
        return self.view.whole.labels is not None and self.mua_inside is None and self.method == "adaptive"

    @property
    def most_modes(self) -> int:
        """The field has no more modes than there are values to tell them apart, or than memory allows."""
        data = self.problem.data
        fitting = _MOST_COLUMN_BYTES // (COLUMN_BYTES * data.values.size)
        return min(_MOST_MODES, 2 * int(np.isfinite(data.values).sum()), fitting) * ("uneven" in self.unknown)

    @property
    def first_mua(self) -> float:
        """A fitted absorption begins at twice the background's."""
        return 2 * max(self.problem.medium.bulk[0], 1e-4) if self.mua_inside is None else self.mua_inside

    def start_shape(self) -> Shape:
        if not isinstance(self.start, str):
            return self.shape_from(self.start)
        return self.shape_from(
            np.zeros(0) if self.from_data else Shape.lattice(self.problem.medium.grid, 0).vector(None)
        )

    def shape_from(self, parameters: np.ndarray) -> Shape:
        shape = self.view.within(Shape.from_vector(parameters, self.problem.medium.grid.ndim, self.first_mua))
        shape = shape.owned(shape.owners)
        if self.relative and len(shape.mua):
            shape = LevelSet(self.problem.medium, True, True).scaled(shape, -1)
        return self.adopted(shape)

    def adopted(self, shape: Shape) -> Shape:
        """With this job's `mua_inside`, and with D as it is unless the pieces may scatter."""
        mua = np.maximum(shape.mua, 1e-9) if self.mua_inside is None else np.full(len(shape.mua), self.mua_inside)
        shape = replace(shape, mua=mua)
        if "scattering" not in self.unknown:
            return replace(shape, musp=None, follows=False)
        if self.chooses and not shape.follows:
            return shape
        level_set = LevelSet(self.problem.medium, True, self.relative)
        return level_set.scattering(level_set.place(shape))

    @property
    def first_columns(self) -> int:
        """The real columns that one of the paper's methods solves before its first step, at the least."""
        probe = self.problem.data.probe
        optodes = sum(probe.shape[1:])
        sample = sum(self.directions) if self.method == "randomized" else optodes
        return int(sample * (1 if self.method == "full" else self.samples) * np.sum(1 + (probe.frequencies_mhz > 0)))

    def memory(self) -> float:
        """An estimate of the peak, in bytes, for an inclusion of ordinary size in an even background."""
        grid, probe = self.problem.medium.grid, self.problem.data.probe
        frequencies, detectors, sources = probe.shape
        share = _FULL_SHARE if self.method == "full" else _WINDOW_SHARE
        per_voxel = share * bytes_per_voxel(probe.frequencies_mhz.tolist(), detectors + sources)
        if self.method == "adaptive":
            per_voxel += 2 * 4 * min(_TYPICAL_ORDER, 10 * (detectors + sources))
        elif self.method != "full":  # the basis twice while it grows, and a block of candidates twice
            block = max(self.directions) if self.method == "randomized" else max(detectors, sources)
            per_voxel += 2 * 8 * 4 * (detectors + sources) + 2 * 16 * block
        values = frequencies * detectors * sources * _VALUE_BYTES
        fitted = coarse_grid(self.problem.medium, RESOLVING) if self.bridged else grid
        return memory.simulation_bytes(grid, probe, both_kinds=True) + per_voxel * fitted.size + values


def measured(scan: Measurements | Curves, name: str, like: object = None) -> Measurements:
    """Curves are taken at the frequencies of the other scan, if that has any."""
    if isinstance(scan, Curves):
        return scan.measurements(like.probe.frequencies_mhz if isinstance(like, Measurements) else None)
    instance(scan, name, Measurements)
    return scan


def _checked_start(start: Any, ndim: int) -> str | np.ndarray:
    if isinstance(start, str):
        if start not in ("auto", "lattice"):
            raise InputError(f"start must be 'auto', 'lattice' or an earlier result's parameters, not {start!r}")
        return start
    x = numbers(start, "start").ravel()
    require(np.isfinite(x), x, "start", "finite")
    Shape.from_vector(x, ndim, 1.0)
    return x


def _checked_unknown(unknown: Any, papers: bool) -> tuple[tuple[str, ...], bool]:
    """What may be fitted, and whether the data choose among it. `papers` says that the problem is the paper's."""
    if isinstance(unknown, str) and unknown == "auto":
        return (UNKNOWNS[:1], False) if papers else (UNKNOWNS, True)
    if isinstance(unknown, str) or not isinstance(unknown, Iterable):
        unknown = [unknown]
    names = {one_of(name, "unknown must be 'auto' or a list, and each in it", UNKNOWNS) for name in unknown}
    if not names:
        raise InputError(f"unknown is empty, so nothing would be fitted. Give 'auto', or some of {', '.join(UNKNOWNS)}")
    if "scattering" in names and "shape" not in names:
        raise InputError(
            "'scattering' is the pieces' own musp, so unknown must hold 'shape' too. 'uneven' fits an image of it"
        )
    if names == set(UNKNOWNS) - {"positions"}:  # as programs ask for everything, and pieces would stand in for it
        names.add("positions")
    return tuple(name for name in UNKNOWNS if name in names), False


def _spare_pairs(used: np.ndarray) -> int:
    """How many of the pairs used[detector, source] tell of the tissue, once each optode's gain is fitted."""
    from scipy.sparse.csgraph import connected_components

    links = sparse.csr_array(used)
    groups = connected_components(sparse.csr_array(sparse.block_array([[None, links], [links.T, None]])))[0]
    return int(links.nnz - sum(used.shape) + groups)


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
    for name, mine, other in zip(("source_width", "detector_width"), ours.widths, theirs.widths, strict=True):
        if (gap := abs(mine - other).max()) > _SAME_PLACE:
            raise InputError(f"the reference is from another probe: its {name} differs from the data's by {gap:g} mm")
