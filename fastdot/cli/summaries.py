"""Results, backgrounds and measurements in a few lines of text."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fastdot import Background, Curves, Measurements, Probe, Result, __version__
from fastdot.inversion.result import Piece
from fastdot.studies.phantoms import dice
from fastdot.studies.scans import Lesion


def of_result(result: Result, truth: np.ndarray | None = None) -> str:
    """The verdict, the cost, what was fitted, and each inclusion with its intervals.

    `truth` is the true inclusion, if it is known.
    """
    cost = result.cost
    error = f" +/- {result.misfit_uncertainty:.2g}" if result.misfit_uncertainty else ""
    meaning = "RMS relative error" if result.data.sigma is None else "1 is the noise level"
    lines = [
        f"{'Success' if result.success else 'No success'}: {result.message}",
        f"Misfit: {result.misfit:.3g}{error} ({meaning})",
        f"Cost: {cost.seconds:.1f} s for {len(result.history)} steps of the {result.method} method. Solutions of the "
        f"diffusion equation: {cost.large_solves} for the fit, {cost.background_solves} for the background.",
    ]
    if result.unknown is not None:
        lines.append(f"Unknowns that were fitted: {', '.join(result.unknown)}")
    if result.ignored.any():
        lines.append(f"Left out as dead, dark or outlying: {result.ignored.sum()} of the values")
    unknown = ("shape",) if result.unknown is None else result.unknown
    for label, own in (result.bulk or {}).items():
        if own["mua"][1] < own["mua"][2]:
            ranges = "absorption {:.3g} /mm ({:.3g} to {:.3g}), reduced scattering {:.3g} /mm ({:.3g} to {:.3g})"
            whose = f"Label {label}" if label else "Bulk"
            lines.append(f"{whose}, with 95% intervals: {ranges.format(*own['mua'], *own['musp'])}")
    for count, piece in enumerate(result.pieces(), start=1):
        lines += [f"Inclusion {count}: {_of_piece(piece)}", *_of_intervals(piece, "scattering" in unknown)]
    if "shape" not in unknown:
        return "\n".join([*lines, "No inclusion was sought: the image is of the background alone."])
    return "\n".join(lines + of_overlap(result, truth))


def of_overlap(result: Result, truth: np.ndarray | None) -> list[str]:
    overlap = [] if truth is None else [f"Overlap with the truth (Dice): {dice(truth, result.inclusion):.2f}"]
    return ["No inclusion was found."] * (not result.inclusion.any()) + overlap


def of_place(count: int, piece: Piece) -> list[str]:
    """What a piece has at every wavelength."""
    assert piece.intervals and piece.centroid_error
    (size, unit), (least, most) = _size_words(piece), piece.intervals["volume"]
    return [
        f"Inclusion {count}: centroid {_point(piece.centroid)} mm, "
        f"{size} {piece.volume:.0f} {unit} (95%: {least:.0f} to {most:.0f})",
        _of_centroid(piece.centroid_error),
    ]


def of_values(piece: Piece) -> str:
    """And what it has at one."""
    assert piece.intervals and piece.musp
    return "absorption {:.3g} /mm ({:.3g} to {:.3g}), reduced scattering {:.3g} /mm ({:.3g} to {:.3g})".format(
        piece.mua, *piece.intervals["mua"], piece.musp, *piece.intervals["musp"]
    )


def of_lesions(lesions: Iterable[Lesion]) -> list[str]:
    """A simulated scan's true pieces, in the words of those that were found."""
    return [
        f"True inclusion: {_of_piece(Piece(tuple(lesion.centre), lesion.volume, lesion.mua))}, "
        f"reduced scattering {lesion.musp:.3g} /mm"
        for lesion in lesions
    ]


def _of_piece(piece: Piece) -> str:
    size, unit = _size_words(piece)
    return f"centroid {_point(piece.centroid)} mm, {size} {piece.volume:.0f} {unit}, absorption {piece.mua:.3g} /mm"


def _of_intervals(piece: Piece, scatters: bool) -> list[str]:
    if piece.intervals is None or piece.centroid_error is None:
        return []
    (size, unit), (least, most) = _size_words(piece), piece.intervals["volume"]
    return [
        f"  Reduced scattering {piece.musp:.3g} /mm{'' if scatters else ', not fitted for this piece'}",
        f"  95% intervals: {size} {least:.0f} to {most:.0f} {unit}, "
        + "absorption {:.3g} to {:.3g} /mm, ".format(*piece.intervals["mua"])
        + "reduced scattering {:.3g} to {:.3g} /mm".format(*piece.intervals["musp"]),
        _of_centroid(piece.centroid_error),
    ]


def _of_centroid(errors: Iterable[float]) -> str:
    return f"  Standard deviation of the centroid: ({', '.join(f'{error:.2g}' for error in errors)}) mm"


def _size_words(piece: Piece) -> tuple[str, str]:
    return ("area", "mm^2") if len(piece.centroid) == 2 else ("volume", "mm^3")


def of_inputs(files: Iterable[Path] = (), *wavelengths: float | None) -> str:
    """What a run was made from, and by which version."""
    stated = listed(filter(None, wavelengths))
    return "\n".join(
        [
            f"Input files: {', '.join(map(os.path.abspath, files)) or 'none'}",
            f"Wavelength{'s' * (len(wavelengths) > 1)}: {f'{stated} nm' if stated else 'not stated'}",
            f"Written by fastdot {__version__}",
        ]
    )


def of_background(fit: Background) -> str:
    return (
        f"Background{'' if fit.success else ' (no success)'}: mua = {fit.mua:.4g} /mm, "
        f"musp = {fit.musp:.4g} /mm, gain {fit.gain:.4g}, phase {np.degrees(fit.phase):.1f} degrees, "
        f"RMS relative error {fit.misfit:.3g}"
    )


def of_measurements(data: Measurements) -> str:
    probe, measured = data.probe, ~np.isnan(data.values)
    optodes = np.concatenate([probe.sources, probe.detectors])
    distances, amplitudes = probe.distances[measured.any(axis=0)], np.abs(data.values[measured])
    return "\n".join(
        [
            f"Optodes: {len(probe.sources)} sources and {len(probe.detectors)} detectors in "
            f"{optodes.shape[1]}D, from {_point(optodes.min(axis=0))} to {_point(optodes.max(axis=0))} mm",
            *of_widths(probe),
            f"Frequencies: {listed(probe.frequencies_mhz)} MHz",
            f"Values: {measured.sum()} of {measured.size} measured, "
            f"{'without' if data.sigma is None else 'with'} sigma",
            f"Distances: {distances.min():.1f} to {distances.max():.1f} mm",
            f"Amplitudes: {amplitudes.min():.3g} to {amplitudes.max():.3g}",
        ]
    )


def of_widths(probe: Probe) -> list[str]:
    """Nothing, if all optodes are points."""
    if not any(widths.any() for widths in probe.widths):
        return []
    spans = (" to ".join(dict.fromkeys(f"{end:.3g}" for end in (each.min(), each.max()))) for each in probe.widths)
    return ["Widths (standard deviations): sources {} mm, detectors {} mm".format(*spans)]


def of_accuracy(clean: Measurements | Curves, accuracy: float) -> str:
    """The estimated errors of a simulation that has no noise in it."""
    if isinstance(clean, Curves):
        whole, sizes, errors = "a curve's peak", clean.counts.max(axis=0), np.max(np.asarray(clean.sigma), axis=0)
    else:
        whole, sizes, errors = "a value", np.abs(clean.values), np.asarray(clean.sigma)
    shares = 100 * errors[sizes > 0] / sizes[sizes > 0]
    asked = f"Accuracy: {100 * accuracy:g}% was asked for"
    if not shares.size:
        return f"{asked}, but no light arrives"
    return f"{asked}; the estimated error is {np.median(shares):.2g}% of {whole} (median), at most {shares.max():.3g}%"


def of_curves(curves: Curves) -> str:
    times, measured = curves.times_ns, ~np.isnan(curves.counts[0])
    distances, totals = curves.probe().distances[measured], curves.counts.sum(0)[measured]
    response = "without" if curves.response is None else "with"
    counted = f"{totals.min():.3g} to {totals.max():.3g} counts each, {response} the instrument's response"
    return (
        f"Curves: {measured.sum()} of {measured.size} pairs, {distances.min():.1f} to {distances.max():.1f} mm apart, "
        f"at {len(times)} times from {times[0]:g} to {times[-1]:g} ns; {'simulated' if curves.simulated else counted}"
    )


def listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number:g}" for number in numbers)


def _point(coordinates: Iterable[float]) -> str:
    return f"({', '.join(f'{coordinate:z.1f}' for coordinate in coordinates)})"
