"""The commands that compute. Each returns whether it succeeded, and its docstring opens with its help."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

import fastdot as fd
from fastdot.case import Run, read_case
from fastdot.case.chromophores import unmixing
from fastdot.case.schema import WIDTHS
from fastdot.cli import folder, outputs, simulation, spectral, summaries
from fastdot.cli.cluster import executor_at
from fastdot.cli.console import Console, labelled
from fastdot.forward import memory, optodes
from fastdot.inversion.spectral.invert import checkpoint_at
from fastdot.studies.demo import run_demo

_INVERTED = "medium", "inclusion", "spectrum", "data", "reference", "invert"


def demo(console: Console, out: Path) -> bool:
    """Find a simulated tumour and cyst in uneven tissue, and draw them beside the truth."""
    folder.check(out, outputs.result_files(out))
    console.note("Simulating a scan of a tumour and a cyst, and finding them. A first run also compiles the kernels.")
    scan, result = run_demo(console.step, console.work)
    lines = [summaries.of_result(result, scan.truth), *summaries.of_lesions(scan.lesions), summaries.of_inputs()]
    _report(console, out, result, lines, scan.tissue, scan.truth)
    return result.success


def simulate(console: Console, case_file: Path, out: Path, scheduler: str | None, accuracy: float | None) -> bool:
    """Compute the measurements, or the curves, of a case file's medium, inclusions and probe."""
    case = read_case(case_file)
    source, noise = "probe" if "probe" in case.tables else "data", case.noise
    accuracy = simulation.accuracy_of(case, accuracy)
    if noise.level and "times_ns" in case.tables.get("probe", {}):
        raise fd.InputError(f"{case_file}: [noise] is for frequencies, and curves are simulated without any")
    runs = _told_apart(case.runs_at(named := case.wavelengths(source)))
    media = {nm: medium_of(run, run.probe) for nm, run in runs.items()}
    truths = {nm: run.truth[0] or media[nm] for nm, run in runs.items()}
    read, files = _files(runs, "medium", "inclusion", "spectrum", source), outputs.simulation_files(out, runs)
    folder.check(out, files, read)
    stored = {nm: out / outputs.named("data.npz", nm if nm in runs else None) for nm in named}
    next_case, rng = case.text_for(stored or out / "data.npz"), np.random.default_rng(noise.seed)
    case.parsed.clear()
    with executor_at(scheduler or case.scheduler) as executor:
        scans = {nm: simulation.simulated(console, run, noise, accuracy, executor, rng) for nm, run in runs.items()}

    lines = [(f"At {nm:g} nm:\n" if nm else "") + text for nm, (_, text) in scans.items()]
    summary = "\n".join([*lines, summaries.of_inputs(read, *named)])
    with folder.replacing(out, files, console.note) as new:
        for nm, (scan, _) in scans.items():
            outputs.write_simulation(new, scan, truths[nm], nm)
        outputs.write_text(new / "invert.toml", next_case)
        outputs.write_text(new / "summary.txt", summary + "\n")
    console.say(f"{summary}\nWritten to {out}. The case file {out / 'invert.toml'} inverts these data.")
    return True


def invert(console: Console, case_file: Path, out: Path, scheduler: str | None, checkpoint: Path | None) -> bool:
    """Reconstruct an image from a case file's data, or from several wavelengths its haemoglobin."""
    case = read_case(case_file)
    runs = _told_apart(case.runs_at(case.wavelengths("data")))
    first, several = next(iter(runs.values())), len(runs) > 1
    if "unmix" in case.tables and not several:
        warnings.warn("[unmix] is not used, since it takes several wavelengths", stacklevel=1)
    sought = unmixing(case, runs) if several else {}
    media, data, references, truths, fitted = {}, {}, {}, {}, []
    for nm, run in runs.items():
        with _about(nm):
            (data[nm], references[nm]), truths[nm] = _scans(run), run.truth
    options: dict[str, Any] = first.options | ({"checkpoint": checkpoint} if checkpoint else {})
    if "mua_inside" in options and several:
        options["mua_inside"] = {nm: run.options["mua_inside"] for nm, run in runs.items()}
    kept = options.get("checkpoint")
    read, files = _files(runs, *_INVERTED), outputs.result_files(out, runs)
    folder.check(out, files, read + [checkpoint_at(kept, nm) if nm else kept for nm in runs if kept])
    inputs = summaries.of_inputs(read, *(run.wavelength for run in runs.values()))
    case.parsed.clear()
    with executor_at(scheduler or case.scheduler) as executor:
        for nm, run in runs.items():
            with _about(nm):
                media[nm], data[nm], lines = _prepared(run, data[nm])
            fitted += [_at(nm) + line for line in lines]
        options |= {"executor": executor, "progress": console.step, "watch": console.work}
        if not several:
            result = fd.invert(media[None], data[None], reference=references[None], **options)
            lines = [*fitted, summaries.of_result(result, truths[None][1]), inputs]
            _report(console, out, result, lines, *truths[None], first.mesh)
            return result.success
        results = fd.invert_spectral(media, data, reference=references, **options)
    outlines = [outline for _, outline in truths.values() if outline is not None]
    found = spectral.summary(results, sought, np.any(outlines, axis=0) if outlines else None)
    with _writing(console, out, files, summary := "\n".join([found, *fitted, inputs])) as new:
        spectral.write(new, results, sought, truths)
        if first.mesh:
            outputs.write_on_mesh(new, first.mesh, spectral.images(results, sought), first.grid)
        outputs.write_text(new / "summary.txt", summary + "\n")
    return results.success


def background(console: Console, case_file: Path) -> bool:
    """Fit a uniform mua and musp to a case file's reference, or to its data."""
    case = read_case(case_file)
    fits = {nm: _fit_background(run) for nm, run in _told_apart(case.runs_at(case.wavelengths("data"))).items()}
    console.say("\n".join(f"{_at(nm)}{summaries.of_background(fit)}\n{fit.message}" for nm, fit in fits.items()))
    return all(fit.success for fit in fits.values())


def paper(console: Console, out: Path, quick: bool) -> bool:
    """Reproduce the paper's table and figures."""
    from fastdot.studies.paper import run

    folder.check(out)
    with folder.replacing(out, (), console.note) as new:
        table = run(new, quick=quick, progress=console.note)
    console.say(f"{table}\nWritten to {out}.")
    return True


def medium_of(run: Run, probe: fd.Probe) -> fd.Medium:
    """The run's medium, unless its grid is so large that even making its images would be a waste."""
    memory.require(memory.simulation_bytes(run.grid, probe), "solving", run.grid, ", or fewer optodes")
    return run.medium


def _told_apart(runs: Mapping[Any, Run]) -> Mapping[Any, Run]:
    """By the wavelength that each one's files and lines name, which for a single run is None."""
    return runs if len(runs) > 1 else {None: next(iter(runs.values()))}


def _at(nm: float | None) -> str:
    return f"At {nm:g} nm: " if nm else ""


def _about(nm: float | None) -> AbstractContextManager[None]:
    return labelled(nm) if nm else nullcontext()


def _files(runs: Mapping[Any, Run], *names: str) -> list[Path]:
    return list(dict.fromkeys(file for run in runs.values() for file in run.files(*names)))


def _scans(run: Run) -> tuple[fd.Measurements, fd.Measurements | None]:
    data, reference = run.data, run.reference
    for key in WIDTHS:
        if np.any(run.tables.get("probe", {}).get(key, 0)) and not np.any(getattr(data.probe, key)):
            warnings.warn(f"{key} under [probe] does not apply to the data: put it under [data]", stacklevel=1)
    return optodes.placed(medium_of(run, data.probe), data, reference)


def _prepared(run: Run, data: fd.Measurements) -> tuple[fd.Medium, fd.Measurements, list[str]]:
    """The medium and the data to invert, and what there is to say of a background that was fitted first."""
    if not run.fits_background:
        return run.medium, data, []
    fit = _fit_background(run)
    return *_corrected(run, fit, data), [summaries.of_background(fit)]


def _fit_background(run: Run) -> fd.Background:
    plain = run.reference or run.data
    medium = medium_of(run, plain.probe)
    return fd.fit_background(medium, plain)


def _corrected(run: Run, fit: fd.Background, data: fd.Measurements) -> tuple[fd.Medium, fd.Measurements]:
    """The fitted medium and the data to go with it, which a reference or else that medium calibrates."""
    if not fit.success:
        warnings.warn(f"the background's fit failed, so [medium] is used as written. {fit.message}", stacklevel=1)
        return run.medium, data
    return fit.medium, data if run.reference else _calibrated(data, fit.medium)


def _calibrated(data: fd.Measurements, medium: fd.Medium) -> fd.Measurements:
    """The data without the instrument's gain and phase, of which each frequency has its own."""
    values, model = data.values, fd.simulate(medium, data.probe).values
    usable = (np.abs(values) > 0) & (model != 0)
    factors = np.ones((len(values), 1, 1), dtype=complex)
    for index in np.flatnonzero(usable.any(axis=(1, 2))):
        ratios = values[index][usable[index]] / model[index][usable[index]]
        factors[index] = np.median(np.abs(ratios)) * np.exp(1j * np.angle(np.sum(ratios / np.abs(ratios))))
    sigma = None if data.sigma is None else data.sigma / np.abs(factors)
    return fd.Measurements(data.probe, values / factors, sigma)


def _report(
    console: Console,
    out: Path,
    result: fd.Result,
    lines: list[str],
    truth: fd.Medium | None,
    outline: np.ndarray | None,
    mesh: fd.Mesh | None = None,
) -> None:
    summary = "\n".join(lines)
    with _writing(console, out, outputs.result_files(out), summary) as new:
        outputs.write_result(new, result, summary, truth, outline)
        if mesh:
            images = {"mua": result.mua, "musp": result.musp, "probability": result.probability}
            outputs.write_on_mesh(new, mesh, images, result.grid)


@contextmanager
def _writing(console: Console, out: Path, files: list[str], summary: str) -> Iterator[Path]:
    console.note("writing the files and pictures")
    with folder.replacing(out, files, console.note) as new:
        yield new
    console.say(f"{summary}\nWritten to {out}. The picture is {out / 'image.png'}.")
