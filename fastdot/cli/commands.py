"""The commands that compute. Each returns whether it succeeded, and its docstring opens with its help."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import fastdot as fd
from fastdot.cli import folder, outputs, simulation, spectral, summaries
from fastdot.cli.chromophores import mixed, unmixing
from fastdot.cli.cluster import executor_at
from fastdot.cli.console import Console
from fastdot.forward import memory, optodes
from fastdot.inversion.spectral.invert import checkpoint_at, labelled
from fastdot.io.case import Case, read_case
from fastdot.io.case.schema import WIDTHS
from fastdot.studies.demo import run_demo

_DRAWING = "writing the files and pictures"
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
    if noise.level and case.times_ns is not None:
        raise fd.InputError(f"{case_file}: [noise] is for frequencies, and curves are simulated without any")
    named = case.by_wavelength(source)
    several = {nm: mixed(each) for nm, each in named.items() if len(named) > 1}
    cases: Mapping[Any, Case] = several or {None: mixed(next(iter(named.values()), case))}
    media = {nm: medium_of(each, each.probe) for nm, each in cases.items()}
    truths = {nm: _truth(each)[0] or media[nm] for nm, each in cases.items()}
    read, files = _files(cases, "medium", "inclusion", "spectrum", source), outputs.simulation_files(out, several)
    folder.check(out, files, read)
    stored = {nm: out / outputs.named("data.npz", nm if several else None) for nm in named}
    next_case, rng = case.text_for(stored or out / "data.npz"), np.random.default_rng(noise.seed)
    with executor_at(scheduler or case.scheduler) as executor:
        scans = {nm: simulation.simulated(console, each, accuracy, executor, rng) for nm, each in cases.items()}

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
    if len(cases := case.by_wavelength("data")) > 1:
        return _invert_spectral(console, cases, out, scheduler or case.scheduler, checkpoint)
    case = mixed(case)
    if "unmix" in case.tables:
        warnings.warn("[unmix] is not used, since it takes several wavelengths", stacklevel=1)
    (data, reference), (truth, outline) = _scans(case), _truth(case)
    options: dict[str, Any] = case.options | ({"checkpoint": checkpoint} if checkpoint else {})
    read = case.files(*_INVERTED)
    folder.check(out, outputs.result_files(out), [*read, options.get("checkpoint", case_file)])
    with executor_at(scheduler or case.scheduler) as executor:
        medium, data, lines = _prepared(case, data)
        options |= {"executor": executor, "progress": console.step, "watch": console.work}
        result = fd.invert(medium, data, reference=reference, **options)
    lines += [summaries.of_result(result, outline), summaries.of_inputs(read, case.wavelength)]
    _report(console, out, result, lines, truth, outline, case.mesh)
    return result.success


def background(console: Console, case_file: Path) -> bool:
    """Fit a uniform mua and musp to a case file's reference, or to its data."""
    case = read_case(case_file)
    cases = case.by_wavelength("data")
    fits = {f"At {nm:g} nm: ": _fit_background(each) for nm, each in cases.items() if len(cases) > 1}
    fits = fits or {"": _fit_background(case)}
    console.say("\n".join(f"{place}{summaries.of_background(fit)}\n{fit.message}" for place, fit in fits.items()))
    return all(fit.success for fit in fits.values())


def paper(console: Console, out: Path, quick: bool) -> bool:
    """Reproduce the paper's table and figures."""
    from fastdot.studies.paper import run

    folder.check(out)
    with folder.replacing(out, (), console.note) as new:
        table = run(new, quick=quick, progress=console.note)
    console.say(f"{table}\nWritten to {out}.")
    return True


def medium_of(case: Case, probe: fd.Probe) -> fd.Medium:
    """The case's medium, unless its grid is so large that even making its images would be a waste."""
    memory.require(memory.simulation_bytes(case.grid, probe), "solving", case.grid, ", or fewer optodes")
    return mixed(case).medium


def _invert_spectral(
    console: Console, cases: Mapping[float, Case], out: Path, scheduler: str | None, checkpoint: Path | None
) -> bool:
    first = next(iter(cases.values()))
    sought, cases = unmixing(first, cases), {nm: mixed(case) for nm, case in cases.items()}
    options: dict[str, Any] = first.options | ({"checkpoint": checkpoint} if checkpoint else {})
    if "mua_inside" in options:
        options["mua_inside"] = {nm: case.options["mua_inside"] for nm, case in cases.items()}
    media, data, references, truths, fitted = {}, {}, {}, {}, []
    for nm, case in cases.items():
        with labelled(nm):
            (data[nm], references[nm]), truths[nm] = _scans(case), _truth(case)
    read, files = _files(cases, *_INVERTED), outputs.result_files(out, cases)
    kept = [checkpoint_at(options["checkpoint"], nm) for nm in cases if "checkpoint" in options]
    folder.check(out, files, read + kept)
    with executor_at(scheduler) as executor:
        for nm, case in cases.items():
            with labelled(nm):
                media[nm], data[nm], lines = _prepared(case, data[nm])
            fitted += [f"At {nm:g} nm: {line}" for line in lines]
        options |= {"reference": references, "executor": executor, "progress": console.step, "watch": console.work}
        results = fd.invert_spectral(media, data, **options)
    outlines = [outline for _, outline in truths.values() if outline is not None]
    found = spectral.summary(results, sought, np.any(outlines, axis=0) if outlines else None)
    summary = "\n".join([found, *fitted, summaries.of_inputs(read, *cases)])
    console.note(_DRAWING)
    with folder.replacing(out, files, console.note) as new:
        spectral.write(new, results, sought, truths)
        if mesh := next(iter(cases.values())).mesh:
            outputs.write_on_mesh(new, mesh, spectral.images(results, sought), next(iter(media.values())).grid)
        outputs.write_text(new / "summary.txt", summary + "\n")
    console.say(f"{summary}\nWritten to {out}. The picture is {out / 'image.png'}.")
    return results.success


def _files(cases: Mapping[Any, Case], *names: str) -> list[Path]:
    return list(dict.fromkeys(file for case in cases.values() for file in case.files(*names)))


def _scans(case: Case) -> tuple[fd.Measurements, fd.Measurements | None]:
    data, reference = case.data, case.reference
    for key in WIDTHS:
        if np.any(case.tables.get("probe", {}).get(key, 0)) and not np.any(getattr(data.probe, key)):
            warnings.warn(f"{key} under [probe] does not apply to the data: put it under [data]", stacklevel=1)
    return optodes.placed(medium_of(case, data.probe), data, reference)


def _prepared(case: Case, data: fd.Measurements) -> tuple[fd.Medium, fd.Measurements, list[str]]:
    """The medium and the data to invert, and what there is to say of a background that was fitted first."""
    if not case.fits_background:
        return case.medium, data, []
    fit = _fit_background(case)
    return *_corrected(case, fit, data), [summaries.of_background(fit)]


def _truth(case: Case) -> spectral.Truth:
    """The case's medium with its inclusions, and where they differ from it."""
    if case.true_mua is None:
        return None, None
    plain = case.medium
    truth = replace(plain, mua=case.true_mua, musp=plain.musp if case.true_musp is None else case.true_musp)
    return truth, np.asarray((truth.mua != plain.mua) | (truth.musp != plain.musp))


def _fit_background(case: Case) -> fd.Background:
    plain = case.reference or case.data
    medium = medium_of(case, plain.probe)
    return fd.fit_background(medium, plain)


def _corrected(case: Case, fit: fd.Background, data: fd.Measurements) -> tuple[fd.Medium, fd.Measurements]:
    """The fitted medium and the data to go with it, which a reference or else that medium calibrates."""
    if not fit.success:
        warnings.warn(f"the background's fit failed, so [medium] is used as written. {fit.message}", stacklevel=1)
        return case.medium, data
    return fit.medium, data if case.reference else _calibrated(data, fit.medium)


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
    console.note(_DRAWING)
    with folder.replacing(out, outputs.result_files(out), console.note) as new:
        outputs.write_result(new, result, summary, truth, outline)
        if mesh:
            images = {"mua": result.mua, "musp": result.musp, "probability": result.probability}
            outputs.write_on_mesh(new, mesh, images, result.grid)
    console.say(f"{summary}\nWritten to {out}. The picture is {out / 'image.png'}.")
