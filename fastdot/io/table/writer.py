"""Writing measurements as a table."""

import csv
import re

import numpy as np

from fastdot import storage
from fastdot.errors import InputError
from fastdot.problem import Measurements
from fastdot.problem.checks import instance, number

# A spreadsheet may split a line at a delimiter other than ours, so a cell can begin after any of them.
_FORMULA = re.compile(r"""(^|[,;|])([ "]*)(?=[=+\-@＝＋－＠])""")


def write_table(
    path: storage.PathLike, measurements: Measurements, *, wavelength: float | None = None, note: str = ""
) -> None:
    """Write a row for every frequency and pair: with tabs if the path ends in .tsv, and else with commas.

    A pair that was not measured has empty cells. A `wavelength` and a `note` each become a column.
    """
    instance(measurements, "measurements", Measurements)
    instance(note, "note", str)
    columns = _columns(measurements)
    count = measurements.values.size
    if wavelength is not None:
        columns["wavelength_nm"] = [number(wavelength, "wavelength", least=0)] * count
    if note:
        columns["note"] = [spreadsheet_text(note)] * count
    delimiter = "\t" if storage.as_path(path).suffix.lower() in (".tsv", ".tab") else ","
    with storage.replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


def spreadsheet_text(text: str) -> str:
    """A user's text on one line, with an apostrophe wherever a spreadsheet could see a formula begin."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return _FORMULA.sub(r"\1\2'", printable)


def _columns(measurements: Measurements) -> dict[str, list]:
    probe, values = measurements.probe, measurements.values
    if len(set(probe.frequencies_mhz)) < len(probe.frequencies_mhz):
        raise InputError(
            f"the frequencies {probe.frequencies_mhz.tolist()} repeat, which a table's rows cannot tell "
            "apart. Use write_snirf or save."
        )
    frequency, source, detector = np.indices(values.swapaxes(1, 2).shape).reshape(3, -1)
    readings = values[frequency, detector, source]
    columns = {"source": source + 1, "detector": detector + 1}
    for kind, positions in (("source", probe.sources[source]), ("detector", probe.detectors[detector])):
        columns |= {f"{kind}_{axis}_mm": along for axis, along in zip("xyz", positions.T, strict=False)}
    for kind, widths, index in zip(("source", "detector"), probe.widths, (source, detector), strict=True):
        if widths.any():
            columns[f"{kind}_width_mm"] = widths[index]
    columns["frequency_mhz"] = probe.frequencies_mhz[frequency]
    parts = {"real": readings.real, "imag": readings.imag}
    if measurements.sigma is not None:
        parts["sigma"] = np.broadcast_to(measurements.sigma, values.shape)[frequency, detector, source]
    columns |= {name: np.where(np.isnan(readings), "", part.astype(object)) for name, part in parts.items()}
    return {name: column.tolist() for name, column in columns.items()}
