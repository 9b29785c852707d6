"""`fastdot sensitivity`: what one pair sees of the tissue, and what the whole probe does."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from fastdot import Medium, Probe, forward, storage
from fastdot.case import read_case
from fastdot.cli import folder, outputs, summaries
from fastdot.cli.cluster import executor_at
from fastdot.cli.commands import medium_of
from fastdot.cli.console import Console
from fastdot.cli.imaging import setup_of
from fastdot.errors import InputError
from fastdot.forward.sensitivity import Jacobian
from fastdot.problem.probe import counting

SYMBOLS = {"mua": r"\mu_a", "musp": r"\mu_s'"}
_CUTOFF = 1e-9  # of a row's peak: a short pair's faint path in the brain is of interest too


def sensitivity(
    console: Console,
    case_file: Path,
    out: Path,
    scheduler: str | None,
    source: int | None,
    detector: int | None,
    of: str,
    frequency_mhz: float | None,
) -> bool:
    """Draw a pair's sensitivity and the probe's coverage over the tissue."""
    case = read_case(case_file, imaging=None)
    if "recording" in case.tables and not {"probe", "data"} & set(case.tables):
        _, recording, media, names, read = setup_of(case)
        probe, pairs, (nm, medium) = recording.probe, recording.pairs, next(iter(media.items()))
    else:
        case.require("medium", "it gives the tissue")
        run = case.first
        probe, pairs, names, nm = run.probe, run.pairs, run.tissue_names, run.wavelength  # type: ignore[assignment]
        medium, read = medium_of(run, probe), run.files("medium", "probe" if "probe" in case.tables else "data")
    detector, source = _chosen(probe, pairs, detector, source)
    folder.check(out, outputs.SENSITIVITY_FILES, read)
    frequency = probe.frequencies_mhz[0] if frequency_mhz is None else frequency_mhz
    one = np.zeros_like(pairs)
    one[detector, source] = True
    with executor_at(scheduler or case.scheduler) as executor:
        modulated, steady = (replace(probe, frequencies_mhz=np.array([each])) for each in (frequency, 0))
        pair = forward.sensitivity(medium, modulated, of=of, pairs=one, executor=executor).image(0, detector, source)
        console.note(f"Solving for the optodes of {pairs.sum()} pairs.")
        whole = forward.sensitivity(medium, steady, pairs=pairs, executor=executor)
        coverage = -(whole.H @ np.ones(whole.shape[0])).real.reshape(pair.shape) / whole.shape[0]
        paths = _paths(whole, medium, probe, pairs, names)

    lines = [
        f"Pair: source {source} and detector {detector}, {probe.distances[detector, source]:.1f} mm apart, "
        f"at {frequency:g} MHz. That is counted from 0: in data files they are {source + 1} and {detector + 1}.",
        f"d ln(amplitude) / d {of}: {_by_tissue(pair.real, medium, names)}",
        f"Mean path of the light in {pairs.sum()} pairs: {_by_tissue(coverage, medium, names)}",
        summaries.of_inputs(read, nm),
    ]
    summary = "\n".join(lines)
    label = rf"pair: $|\partial \ln\,$amplitude$\,/\,\partial {SYMBOLS[of]}|$ (mm)"
    maps = [(pair.real, label, one), (coverage, "coverage: mean path in a voxel (mm)", pairs)]
    with folder.replacing(out, outputs.SENSITIVITY_FILES, console.note) as new:
        outputs.write_images(new, {"amplitude": pair.real, "phase": pair.imag, "coverage": coverage}, medium.grid)
        _draw(new / "sensitivity.png", medium, probe, maps)
        outputs.write_columns(new / "paths.csv", paths)
        outputs.write_text(new / "summary.txt", summary + "\n")
    console.say(
        f"{summary}\nWritten to {out}. The picture is {out / 'sensitivity.png'}, and each pair's path is in paths.csv, "
        "which counts optodes from 0."
    )
    return True


def _chosen(probe: Probe, pairs: np.ndarray, detector: int | None, source: int | None) -> tuple[int, int]:
    """The pair that is named. Where that leaves a choice, the one of median distance among those that are used."""
    fitting = pairs | (detector is not None and source is not None)
    for name, index, lines in (("detector", detector, fitting), ("source", source, fitting.T)):
        if index is not None:
            if not 0 <= index < len(lines):
                raise InputError(f"--{name} is {index}, but the probe's {name}s are counted from 0 to {len(lines) - 1}")
            lines[np.arange(len(lines)) != index] = False
            if not fitting.any():
                raise InputError(
                    f"{name} {index} is in no pair that is used. {counting(name, index)} "
                    "Name both --source and --detector."
                )
    detector, source = np.argwhere(fitting)[np.argsort(probe.distances[fitting], kind="stable")[fitting.sum() // 2]]
    return int(detector), int(source)


def _paths(
    whole: Jacobian, medium: Medium, probe: Probe, pairs: np.ndarray, names: Mapping[int, str]
) -> dict[str, np.ndarray]:
    """The columns of a table of each pair's mean path in mm, in all and in each tissue."""
    voxels = np.flatnonzero(medium.inside)
    labels, columns = np.unique(
        0 * voxels if medium.labels is None else medium.labels.take(voxels), return_inverse=True
    )
    onto = sparse.csr_array((np.ones(len(voxels)), (voxels, columns)), (medium.grid.size, len(labels)))
    parts = -sparse.csr_array(whole.matrix(onto, cutoff=_CUTOFF)).toarray()
    detector, source = np.nonzero(pairs)
    table = {
        "source": source,
        "detector": detector,
        "distance_mm": probe.distances[pairs],
        "path_mm": parts.sum(axis=1),
    }
    for label, part in zip(labels.tolist(), parts.T, strict=True) if medium.labels is not None else ():
        heading = f"path_in_{names[label]}_mm"
        table[heading] = table.get(heading, 0) + part
    return table


def _draw(path: Path, medium: Medium, probe: Probe, maps: list[tuple[np.ndarray, str, np.ndarray]]) -> None:
    """Each image with its label and its pairs, over the medium's labels, or without any over its absorption."""
    from fastdot.plot import Map, Scene, maps_figure

    grid, inside, sources, detectors = medium.grid, medium.inside, probe.sources, probe.detectors
    scene = Scene(None, np.zeros_like(inside), inside, grid.origin, grid.spacing, sources, detectors)
    anatomy = medium.mua * inside if medium.labels is None else medium.labels
    shown = [Map(image, label, sources[used.any(axis=0)], detectors[used.any(axis=1)]) for image, label, used in maps]
    storage.write_figure(maps_figure(scene, anatomy, shown), path)


def _by_tissue(image: np.ndarray, medium: Medium, names: Mapping[int, str]) -> str:
    """The sum of an image in mm, and its part in each tissue."""
    parts: dict[str, float] = {}
    if medium.labels is not None:
        sums = np.bincount(medium.labels.ravel(), image.ravel())
        for label in np.unique(medium.labels[medium.inside]):
            parts[names[label]] = parts.get(names[label], 0) + float(sums[label])
    listed = ", ".join(f"{name} {part:.3g}" for name, part in parts.items())
    return f"{image.sum():.4g} mm" + f" ({listed})" * bool(parts)
