"""The public function for several wavelengths."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.errors import InputError
from fastdot.forward import memory
from fastdot.inversion.job import Job
from fastdot.inversion.meter import Host, Work
from fastdot.inversion.result import Step
from fastdot.inversion.run import at_wavelength, inverted
from fastdot.inversion.spectral.results import SpectralResults
from fastdot.problem import Curves, Measurements, Medium
from fastdot.problem.checks import number


def invert_spectral(
    media: Mapping[Any, Medium],
    data: Mapping[Any, Measurements | Curves],
    *,
    reference: Mapping[Any, Measurements | Curves | None] | None = None,
    unknown: str | Iterable[str] = "auto",
    mua_inside: Mapping[Any, float] | None = None,
    method: str = "adaptive",
    start: str | ArrayLike = "auto",
    samples: int = 4,
    directions: int | tuple[int, int] = 50,
    refine: bool = True,
    seed: int = 0,
    checkpoint: storage.PathLike | None = None,
    executor: Executor | None = None,
    progress: Callable[[Step], None] | None = None,
    watch: Callable[[Work], None] | None = None,
) -> SpectralResults:
    """Find one shape for all wavelengths, with its own values at each. The answer is a dict of `Result`.

    media, data, reference, mua_inside: each a dict by wavelength in nm, of what `invert` takes. The media share their
        grid and region. The scans may differ in their optodes, pairs and frequencies, and a reference may be None.
    checkpoint: a name such as run.npz, for which run-690nm.npz and so on hold each wavelength's part of the fit.

    The other arguments are `invert`'s, and hold at every wavelength.
    """
    host = Host(executor, progress, watch)
    _check_wavelengths(data, media=media, reference=reference, mua_inside=mua_inside)
    options: dict[str, Any] = {
        "method": method,
        "samples": samples,
        "directions": directions,
        "refine": refine,
        "seed": seed,
    }
    options["unknown"] = list(unknown) if isinstance(unknown, Iterator) else unknown
    jobs = {}
    for nm in data:
        with at_wavelength(nm):
            plain, inside = (reference or {}).get(nm), (mua_inside or {}).get(nm)
            jobs[nm] = Job.checked(media[nm], data[nm], plain, inside, start, narrow=True, **options)
    _check_together(jobs)
    paths = {nm: None if checkpoint is None else checkpoint_at(checkpoint, nm) for nm in jobs}
    return SpectralResults(*inverted(_in_one_box(jobs), paths, host))


def checkpoint_at(checkpoint: storage.PathLike, nm: float) -> Path:
    path = storage.as_path(checkpoint)
    return path.parent / f"{path.stem}-{nm:g}nm{path.suffix}"


def _check_wavelengths(data: Any, **others: Any) -> None:
    for name, given in {"data": data, **others}.items():
        if given is None and name in ("reference", "mua_inside"):
            continue
        if not isinstance(given, Mapping) or not given:
            found = "empty" if isinstance(given, Mapping) else f"a {type(given).__name__}"
            raise InputError(f"{name} must be a dict by wavelength in nm, as {{690: ..., 830: ...}}, but it is {found}")
        for nm in given:
            if number(nm, f"each key of {name} is a wavelength in nm, and") <= 0:
                raise InputError(f"{name} has the wavelength {nm:g} nm, but a wavelength must be positive")
        if set(given) != set(data):
            ours, theirs = (", ".join(f"{nm:.10g}" for nm in sorted(each)) for each in (given, data))
            raise InputError(f"{name} has the wavelengths {ours} nm, but data has {theirs} nm. They must be the same.")


def _check_together(jobs: Mapping[Any, Job]) -> None:
    (first, job), *others = jobs.items()
    medium, grid = job.view.whole, job.view.whole.grid
    for nm, other in others:
        theirs, both = other.view.whole, f"the media at {first:g} and {nm:g} nm"
        if theirs.grid != grid:
            raise InputError(f"{both} must share their grid to share a shape, but have {grid} and {theirs.grid}")
        ours, its = (each.inside if each.region is None else each.region for each in (medium, theirs))
        if count := np.count_nonzero(ours != its):
            raise InputError(f"{both} must share their region to share a shape, but differ in {count} voxels")
        if (other.mua_inside is None) != (job.mua_inside is None):
            raise InputError("mua_inside must be given at every wavelength, or at none")


def _in_one_box(jobs: Mapping[Any, Job]) -> dict[Any, Job]:
    """The jobs in the part of the medium that any of their probes sees."""
    boxed = {nm: job.narrowed(jobs.values()) for nm, job in jobs.items()}
    needed, grid = sum(job.memory() for job in boxed.values()), next(iter(jobs.values())).view.whole.grid
    memory.require(needed, f"inverting {len(jobs)} wavelengths", grid, ", or fewer wavelengths or optodes")
    return boxed
