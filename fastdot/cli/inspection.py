"""`fastdot inspect`: what a file holds, as the comments of a case file that runs."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import fastdot as fd
from fastdot.case import scans, syntax, timed
from fastdot.case.starter import USUAL_MHZ, USUAL_TISSUE, guess_tissue
from fastdot.cli import meshes, recordings, summaries
from fastdot.cli.console import Console
from fastdot.io.mesh import is_mesh
from fastdot.io.once import parsing_once

_SEVERAL = 'For haemoglobin and its saturation, set wavelength = "all" under [data], or list those that you want.'
_TIMED = "For curves, [data] takes response (a file of the instrument's response), frequencies_mhz and drift."


@parsing_once()
def inspect(
    console: Console, reference: Path | None, anatomy: Path | None, landmarks: Path | None, **given: Any
) -> bool:
    """Say what a data file or a mesh holds, and print a starter case file for it."""
    scan = {key: value for key, value in given.items() if value is not None}
    if "format" not in scan and meshes.is_set(scan["file"]):
        return _print(console, *meshes.starter(scan, anatomy))
    body, anatomy = (anatomy, None) if anatomy and is_mesh(anatomy) else (None, anatomy)
    recording, comments = recordings.recording_in(scan)
    if recording is None and scans.format_of(scan) == "fastdot":
        if isinstance(stored := fd.load(scan["file"]), fd.Result):
            console.say(summaries.of_result(stored))
            return True
        if isinstance(stored, fd.SpectralResults):
            console.say("\n".join(f"At {nm:g} nm: {summaries.of_result(result)}" for nm, result in stored.items()))
            return True
        if isinstance(stored, fd.Series):
            console.say(f"Images of haemoglobin, which fastdot.load reads, from\n{stored.recording}")
            return True
    if recording is None and (anatomy or landmarks):
        raise fd.InputError(
            f"--anatomy and --landmarks are for a recording, and {scan['file']} is none. {''.join(comments)}"
        )

    tables: dict[str, Any] = {}
    for_image = recording is not None and bool(anatomy or (recordings.is_task(recording) and not reference))
    if not (recording and for_image and (anatomy or recordings.is_digitized(recording))):
        try:
            lines, tables = _of_scan(scan, reference, body)
        except fd.InputError:  # optical density, or a file too large to be read at once, is a recording all the same
            if recording is None or reference or set(scan) - {"file", *recordings.READING}:
                raise
            for_image = True
        else:
            comments += ["", "`fastdot invert` takes the average over time, which has no time course:"] * bool(comments)
            comments += lines
    if recording and for_image:
        lines, own = recordings.starter(recording, scan, anatomy, landmarks)
        comments[2:2] = ["", *lines]
        tables = own | tables
    return _print(console, comments, tables)


def _print(console: Console, comments: list[str], tables: dict[str, Any]) -> bool:
    heading = "\n".join(f"# {line}".rstrip() for line in "\n".join(comments).split("\n"))
    console.say_file(f"{heading}\n\n{syntax.dumps(tables, Path()).rstrip()}")
    return True


def _of_scan(scan: dict[str, Any], reference: Path | None, body: Path | None) -> tuple[list[str], dict[str, Any]]:
    """The comments and the tables of a case file for `fastdot invert`."""
    name = scans.format_of(scan)
    wavelengths = scans.wavelengths_of(scan)
    assumed = _assumptions(scan, name, wavelengths)
    scan = scan | assumed
    if name in scans.MESH_ENDINGS:
        scan["mesh"] = scans.mesh_of(scan)
    data, curves = scans.read_scan(scan), _curves(scan, name)
    if reference is not None:
        scans.read_scan(scans.inheriting({"file": reference}, scan))

    sources, detectors = data.used_optodes()
    used = data.probe.subset(sources, detectors)
    guess = guess_tissue(used, ~np.isnan(data.values[:, detectors][:, :, sources]).all(axis=0), layout=name == "snirf")
    tables = {
        "grid": guess.grid(),
        "medium": USUAL_TISSUE | ({"region": guess.region} if guess.region else {}),
        "data": scan | ({} if guess.z is None else {"z": guess.z}),
    }
    guesses = [
        f"- the tissue is {guess.description}",
        "- mua, musp and n are those of typical tissue; the first two are only where the fit begins",
    ]
    if meshed := meshes.under(used, scan.get("mesh"), body):
        tables |= meshed[1]
        guesses = [f"- the tissue, whose values are where the fit begins, is {meshed[0][0]}", *meshed[0][1:]]
    settled = reference is not None and bool(data.probe.frequencies_mhz.any())  # 0 MHz cannot tell mua from musp
    if reference is not None:
        tables["medium"]["fit_background"] = settled
        tables["reference"] = {"file": reference}
    tables["invert"] = {"unknown": "auto"}
    comments = [
        f"{scan['file'].name}: measurements in the {name} format",
        *([f"Wavelengths: {summaries.listed(wavelengths)} nm"] if wavelengths else []),
        *(
            [
                summaries.of_curves(curves),
            ]
            if curves
            else []
        ),
        summaries.of_measurements(data),
        "",
        "Save this as a case file in the current folder, and check what is guessed:",
        *guesses,
        *(["- the reference is of a uniform medium, to which fit_background fits them first"] if settled else []),
        *(f"- {key} is {value:g}" for key, value in assumed.items()),
        "",
        *([_SEVERAL] if len(wavelengths) > 1 else []),
        *([_TIMED] if curves else []),
        *([] if reference else ["A scan of the background alone makes the image surer: add --reference FILE."]),
        "Under [data], sigma can give the noise's floor, and relative_sigma its share of each value;",
        "max_distance leaves out the pairs that are farther apart;",
        "source_width and detector_width give the optodes' sizes, as standard deviations in mm.",
        'Under [invert], unknown may list what to fit: "shape", "scattering", "bulk", "uneven", "gains".',
    ]
    return comments, tables


def _curves(scan: scans.Scan, name: str) -> fd.Curves | None:
    if name != "snirf":
        return scans.curves_of(scan)
    with suppress(fd.InputError):  # most files have no gates
        return timed.read_curves(scan)
    return None


def _assumptions(scan: scans.Scan, name: str, wavelengths: list[float]) -> dict[str, float]:
    """Values for the keys without which the file cannot be read."""
    usual = {"wavelength": wavelengths[0]} if wavelengths else {}
    if name in scans.MESH_ENDINGS:
        usual["frequency_mhz"] = 0.0 if name == "toast" and "phase" not in scan else USUAL_MHZ
    return {key: value for key, value in usual.items() if key not in scan}
