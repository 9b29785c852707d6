"""A few numbers that tell one job from another, on any machine and in any release.

A hash would not do: it changes with the last bit of any input. Each input is listed by name, so that
a later release can add one without disowning the checkpoints that exist.
"""

from typing import Any

import numpy as np

from fastdot.inversion.job import Job

_SAME = 1e-7  # of an array's norm: above another machine's rounding, and below any noise
_FAINTEST = 1e-9  # of an array's largest entry: down to here, each entry counts by its relative change
_WAVES = np.sqrt([2.0, 3.0, 5.0, 7.0])  # radians an entry; they share no period with any grid


def fingerprint(job: Job) -> dict[str, Any]:
    """Plain values for a file's header. The names are part of the checkpoint's format."""
    medium, data, reference = job.view.whole, job.problem.data, job.problem.reference
    words = {
        "method": job.method,
        "start": job.start if isinstance(job.start, str) else "parameters",
        "samples": job.samples,
        "directions": list(job.directions),
        "refine": job.refine,
        "seed": job.seed,
        "unknown": "auto" if job.chooses else list(job.unknown),
        "grid's shape": np.array(medium.grid.shape).tolist(),
        "zero_faces": sorted(medium.zero_faces),
    }
    arrays = {
        "start's parameters": None if isinstance(job.start, str) else job.start,
        "mua_inside": job.mua_inside,
        "grid's spacing": medium.grid.spacing,
        "grid's origin": medium.grid.origin,
        "mua": medium.mua,
        "musp": medium.musp,
        "n": medium.n,
        "region": medium.region,
        "labels": medium.labels,
        "reflection": medium.reflection,
        "sources": data.probe.sources,
        "detectors": data.probe.detectors,
        "source_width": data.probe.widths[0],
        "detector_width": data.probe.widths[1],
        "frequencies": data.probe.frequencies_mhz,
        "values": data.values,
        "sigma": data.sigma,
        "reference's values": reference and reference.values,
        "reference's sigma": reference and reference.sigma,
    }
    return words | {name: None if array is None else _sketch(array) for name, array in arrays.items()}


def differences(stored: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """The names of the stored inputs that are not the present job's."""
    return [name for name, value in stored.items() if not _agree(value, present.get(name))]


def _sketch(array: Any) -> dict[str, Any]:
    flat = np.nan_to_num(np.ravel(array) * 1.0)
    sizes, places = abs(flat), np.arange(flat.size)
    largest = float(sizes.max(initial=0))
    levels = np.arcsinh(sizes / (_FAINTEST * largest or 1))
    levelled = flat / np.where(sizes > 0, sizes, 1) * levels
    sums = np.array([levelled @ np.cos(wave * places) for wave in _WAVES]) / (np.linalg.norm(levels) or 1)
    return {"shape": list(np.shape(array)), "largest": largest, "sums": np.r_[sums.real, sums.imag].tolist()}


def _agree(stored: Any, present: Any) -> bool:
    if not (isinstance(stored, dict) and isinstance(present, dict)):
        return bool(stored == present)
    return bool(
        stored["shape"] == present["shape"]
        and np.isclose(stored["largest"], present["largest"], rtol=10 * _SAME, atol=0)
        and np.allclose(stored["sums"], present["sums"], rtol=0, atol=_SAME)
    )
