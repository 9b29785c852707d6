"""`fastdot image`: from a recording's file to haemoglobin on the brain."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fastdot as fd
from fastdot import storage
from fastdot.case import Case, Run, read_case
from fastdot.cli import folder, outputs, recordings, summaries
from fastdot.cli.cluster import executor_at
from fastdot.cli.commands import medium_of
from fastdot.cli.console import Console
from fastdot.imaging.chance import DRAWS
from fastdot.imaging.inverse import DECISIVE
from fastdot.imaging.series import LEVEL, NAMES

_READING = "landmarks", *recordings.READING
_CLEANING = "band_hz", "max_distance", "min_snr", "drop_saturated", "short_distance"
_AFTER_S = 15.0  # after an event's end, by when the blood is back at rest


class Setup(NamedTuple):
    """A case's recording as it was read, and cleaned on its head, with that head's media and tissues' names."""

    raw: fd.Recording
    placed: fd.Recording
    media: dict[float, fd.Medium]
    tissues: Mapping[int, str]
    files: list[Path]


def image(console: Console, case_file: Path, out: Path, scheduler: str | None) -> bool:
    """Image the haemoglobin of a case file's recording on the brain's surface."""
    case = read_case(case_file, imaging=True)
    options = dict(case.tables.get("image", {}))
    folder.check(out, outputs.IMAGING_FILES, _files(case))
    setup = setup_of(case)
    with case.within("[recording]"):
        recording = _averaged(setup.placed, case.tables["recording"])
    console.note(f"Solving for the optodes of {recording.pairs.sum()} channels.")
    times, seed = [options.pop(key, None) for key in ("start_s", "end_s")], options.pop("seed", 0)
    with executor_at(scheduler or case.scheduler) as executor:
        series = fd.reconstruct(setup.media, recording, spectra=case.spectra, executor=executor, **options)
    with case.within("[image]"):
        span = series.span(*times)
        images, peaks = {name: series.image(name, *span) for name in NAMES}, series.peaks("hbo", *span, seed=seed)

    lines = [str(setup.placed), *_findings(series, images, peaks, span)]
    summary = "\n".join([*lines, summaries.of_inputs(setup.files, *recording.wavelengths_nm)])
    console.note("writing the files and pictures")
    with folder.replacing(out, outputs.IMAGING_FILES, console.note) as new:
        series.save(new / "series.npz")
        outputs.write_images(new, images, series.grid)
        courses = {f"{name}_uM": series.course(name, series.around(peaks[0].position)) for name in NAMES}
        outputs.write_columns(new / "course.csv", {"time_s": series.times_s} | courses)
        outputs.write_columns(new / "channels.csv", _channels(setup))
        storage.write_figure(series.plot(*span, peaks=peaks), new / "image.png")
        storage.write_figure(setup.placed.plot(), new / "channels.png")
        outputs.write_text(new / "summary.txt", summary + "\n")
    console.say(f"{summary}\nWritten to {out}. The picture is {out / 'image.png'}.")
    return True


def setup_of(case: Case) -> Setup:
    table, head = case.tables["recording"], case.tables.get("head", {})
    with case.within("[recording]"):
        raw = fd.io.read_recording(table["file"], **{key: table[key] for key in _READING if key in table})
        steps: dict[str, Any] = {key: None if table[key] is False else table[key] for key in _CLEANING if key in table}
        recording = raw.cleaned(**steps)
    landmarks, tissues = head.get("landmarks"), case.first.tissue_names
    if {"model", "labels"} & set(head):
        with case.within("[head]"):
            built = _head(head, recording)
            media, tissues, landmarks = (
                built.media(raw.wavelengths_nm),
                dict(built.tissues),
                landmarks or built.landmarks,
            )
    else:
        media = {nm: medium_of(Run(case, nm), raw.probe) for nm in raw.wavelengths_nm.tolist()}
    with case.within("[head]"):
        placed = fd.register(recording, next(iter(media.values())), landmarks)
    return Setup(raw, placed, media, tissues, _files(case))


def _files(case: Case) -> list[Path]:
    own = {"model", "labels"} & set(case.tables.get("head", {}))
    return case.first.files("recording", "head", "spectrum", *(() if own else ("medium",)))


def _head(table: Mapping[str, Any], recording: fd.Recording) -> fd.Head:
    size = {key: table[key] for key in ["spacing"] if key in table}
    if "labels" in table:
        return fd.Head.read(table["labels"], table["tissues"], **size)
    return fd.Head.slab(recording, **size) if table["model"] == "slab" else fd.Head.ellipsoid(**size)


def _averaged(recording: fd.Recording, table: Mapping[str, Any]) -> fd.Recording:
    """By the event that is named, or by the only one. Without any, the frames stay as they are."""
    events = [name for name, rows in recording.events.items() if len(rows)]
    if "event" not in table and len(events) > 1:
        raise fd.InputError(f"it has the events {', '.join(map(repr, events))}. Name one as event, or write false.")
    if (event := table.get("event", events[0] if events else False)) is False:
        return recording
    durations = recording.events.get(str(event), np.zeros((0, 2)))[:, 1]
    end = max(25, np.median(durations) + _AFTER_S) if durations.size else 25
    return recording.average(event, table.get("start_s", -5), table.get("end_s", end))


def _findings(
    series: fd.Series, images: Mapping[str, np.ndarray], peaks: list[fd.Peak], span: tuple[float, float]
) -> list[str]:
    recording, first = series.recording, peaks[0]
    of = f" after {len(recording.trials.onsets)} onsets of {next(iter(recording.events))!r}" if recording.trials else ""
    lines = [
        f"Image: the mean from {span[0]:.4g} to {span[1]:.4g} s{of}, with regularization {series.regularization:.2g}"
    ]

    def described(peak: fd.Peak) -> str:
        voxel = tuple(((np.array(peak.position) - series.grid.origin) // series.grid.spacing).astype(int))
        place = ", ".join(f"{x + 0:.0f}" for x in np.round(peak.position))
        return f"HbO {peak.value:+.2g} µM and HbR {images['hbr'][voxel]:+.2g} µM at ({place}) mm"

    if first.p is None:
        reason = "the recording is too short to draw other onsets" if recording.trials else "it has no trials"
        return [*lines, f"Largest change: {described(first)}. It is not tested against chance, for {reason}."]
    if not first.stands_out:
        return [
            *lines,
            f"Nothing stands out from chance. The largest change is {first.z:.1f} times what random onsets give there, "
            f"and {first.p:.0%} of such sets do as much somewhere (p = {first.p:.3g}, where a peak needs {LEVEL}).",
        ]
    lines += [
        f"Peak: {described(peak)}. It stands out: {peak.z:.1f} times what random onsets give there, and "
        f"{round((peak.p or 0) * (DRAWS + 1)) - 1} of {DRAWS} such sets do as much anywhere (p = {peak.p:.3g})."
        for peak in peaks
    ]
    if (outside := np.nanmax(abs(images["hbo"][~series.brain]), initial=0)) > abs(first.value):
        lines.append(f"HbO changes more outside the brain, by up to {outside:.2g} µM: the response may be the scalp's.")
    elif series.depth_evidence < DECISIVE:
        lines.append("These channels do not tell the brain from the scalp over it, so the depth is assumed.")
    return lines


def _channels(setup: Setup) -> dict[str, Any]:
    detector, source = np.nonzero(setup.raw.pairs)
    states = [setup.placed.dropped.get(pair, "") for pair in zip(detector.tolist(), source.tolist(), strict=True)]
    return {"source": source, "detector": detector, "distance_mm": setup.raw.distances, "dropped": states}
