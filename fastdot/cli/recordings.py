"""What `fastdot inspect` says of a recording, and the case file that images it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fastdot as fd
from fastdot.imaging.heads import TISSUES, flat_height
from fastdot.io.formats import container, stored
from fastdot.io.snirf.recording import has_frames

READING = "length_unit", "run", "block"
_USUAL_TISSUES = {4: ["scalp", "csf", "grey", "white"], 5: list(TISSUES)}  # by the number of labels
_LEAST_LANDMARKS = 3


def recording_in(scan: Mapping[str, Any]) -> tuple[fd.Recording | None, list[str]]:
    """The file's recording if it has one, and the lines that tell of its frames."""
    snirf = (name := container(file := scan["file"])) == "snirf"
    if not (has_frames(file) if snirf else name == "nirs" or (name == "fastdot" and stored(file).kind == "recording")):
        return None, []
    try:
        recording = fd.io.read_recording(file, **{key: scan[key] for key in READING if key in scan})
    except fd.InputError as error:
        if not snirf:
            raise
        return None, [f"Its frames cannot be imaged over time: {error}"]
    return recording, [f"{file.name}: a recording", str(recording)]


def starter(
    recording: fd.Recording, scan: Mapping[str, Any], anatomy: Path | None, landmarks: Path | None
) -> tuple[list[str], dict[str, Any]]:
    """The comments and the tables of a case file for `fastdot image`."""
    events = {name: len(rows) for name, rows in recording.events.items() if len(rows)}
    table = {key: scan[key] for key in ("file", *READING) if key in scan}
    guesses = [] if events else ["there are no events, so the image is of the 10 s in which the light changes most"]
    if events:
        table["event"] = max(events, key=events.__getitem__)
        guesses += ["the event is the one with the most trials"] * (len(events) > 1)
    head: dict[str, Any]
    if anatomy:
        count = round(float(fd.io.read_image(anatomy)[0].max()))
        head = {"labels": anatomy, "tissues": _USUAL_TISSUES.get(count, (list(TISSUES) + ["white"] * count)[:count])}
        guesses.append(f"tissues names the labels 1 to {count} in turn, each as one of {', '.join(TISSUES)}")
        guesses += ["with no --landmarks, the optodes are taken to be in the anatomy's frame"] * (not landmarks)
    elif flat_height(recording) is not None:
        head = {"model": "slab"}
        guesses.append("the layout is flat, so the head is a slab of five layers")
    else:
        head = {"model": "ellipsoid"}
        guesses.append("the head is an ellipsoid of five layers. For an atlas or an MRI, add --anatomy and --landmarks")
    if (landmarks or head.get("model") == "ellipsoid") and not is_digitized(recording):
        guesses.append("the file lacks landmarks: under [recording], give landmarks, a table or the raw SNIRF file")
    if landmarks and head.get("model") != "slab":
        head["landmarks"] = landmarks
    comments = [
        "Save this as a case file in the current folder, run `fastdot image` on it, and check what is guessed:",
        *(f"- {guess}" for guess in guesses),
        "Under [recording], start_s and end_s bound a trial; band_hz, max_distance and min_snr set the cleaning.",
        "Under [image], start_s and end_s are the span that is drawn.",
    ]
    return comments, {"recording": table, "head": head | {"spacing": 2.0}}


def is_task(recording: fd.Recording) -> bool:
    """Whether it has trials, and the wavelengths that haemoglobin takes."""
    return len(recording.wavelengths_nm) > 1 and any(map(len, recording.events.values()))


def is_digitized(recording: fd.Recording) -> bool:
    return len(recording.landmarks) >= _LEAST_LANDMARKS
