"""What the commands say and write of several wavelengths."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import fastdot as fd
from fastdot import storage
from fastdot.cli import outputs, summaries

_WORDS = {
    "hbt": ("Total haemoglobin", " uM"),
    "saturation": ("Saturation", ""),
    "hbo": ("Oxyhaemoglobin", " uM"),
    "hbr": ("Deoxyhaemoglobin", " uM"),
    "water": ("Water", ""),
    "lipid": ("Lipid", ""),
}

# The true tissue and its inclusion, if they are known.
Truth = tuple[fd.Medium | None, np.ndarray | None]


def summary(results: fd.SpectralResults, unmixing: Mapping[str, Any], truth: np.ndarray | None) -> str:
    """The verdict, the background's and each inclusion's chromophores, and then each wavelength's own fit."""
    first, failed = next(iter(results.values())), [nm for nm, result in results.items() if not result.success]
    lines = [
        f"No success at {summaries.listed(failed)} nm, so no chromophore can be trusted: {results[failed[0]].message}"
        if failed
        else f"Success: one shape explains the data at {summaries.listed(results)} nm."
    ]
    amounts = results.amounts(**unmixing) if unmixing else [{}] * len(first.pieces())
    if unmixing and (around := first.tissue & ~first.inclusion).any():
        medians = {name: float(np.median(image[around])) for name, image in results.images(**unmixing).items()}
        lines += ["Background (median):", *(f"  {_said(name, medians[name])}" for name in _ordered(medians))]
        known = [f"{name} = {amount:g}" for name, amount in unmixing.items() if name not in ("solve_for", "spectra")]
        lines.append(f"Taken as known: {', '.join(known) or 'nothing else absorbs, not even water'}")
    for count, (piece, found) in enumerate(zip(first.pieces(), amounts, strict=True), start=1):
        lines += summaries.of_place(count, piece)
        lines += [f"  {_said(name, *found[name])}" for name in _ordered(found)]
        lines += [f"  {nm:g} nm: {summaries.of_values(result.pieces()[count - 1])}" for nm, result in results.items()]
    if "shape" in (first.unknown or ()):
        lines += summaries.of_overlap(first, truth)
    for nm, result in results.items():
        lines.append(f"At {nm:g} nm: {'success' if result.success else 'no success'}. {result.message}")
    seconds, solves = max(r.cost.seconds for r in results.values()), sum(r.cost.large_solves for r in results.values())
    return "\n".join([*lines, f"Cost: {seconds:.1f} s, and {solves} solutions of the diffusion equation for the fit."])


def images(results: fd.SpectralResults, unmixing: Mapping[str, Any]) -> dict[str, np.ndarray | None]:
    """The chromophores, and each wavelength's coefficients."""
    own = {f"{name}_{nm:g}nm": getattr(result, name) for nm, result in results.items() for name in ("mua", "musp")}
    return (results.images(**unmixing) if unmixing else {}) | own


def write(out: Path, results: fd.SpectralResults, unmixing: Mapping[str, Any], truths: Mapping[Any, Truth]) -> None:
    """The chromophores' images and picture, the shape, and each wavelength's result, images and pictures."""
    first, (truth, outline) = next(iter(results.values())), next(iter(truths.values()))
    images = results.images(**unmixing) if unmixing else {}
    stems = {name if name in _WORDS else f"amount-{name}": np.nan_to_num(image) for name, image in images.items()}
    outputs.write_images(out, stems | {"probability": first.probability * first.tissue}, first.grid)
    storage.write_figure(
        results.plot(**unmixing) if unmixing else first.plot(truth, outline=outline), out / "image.png"
    )
    if first.grid.ndim == 3:
        storage.write_figure(first.plot_3d(truth, outline=outline), out / "view.png")
    for nm, result in results.items():
        result.save(out / outputs.named("result.npz", nm))
        own = {"image": result.mua, "musp": result.musp}
        outputs.write_images(out, {outputs.named(k, nm): each * result.tissue for k, each in own.items()}, first.grid)
        storage.write_figure(result.plot(truths[nm][0], outline=truths[nm][1]), out / outputs.named("image.png", nm))
        storage.write_figure(result.plot_fit(), out / outputs.named("fit.png", nm))


def _ordered(found: Mapping[str, Any]) -> list[str]:
    return [name for name in {**_WORDS, **found} if name in found]


def _said(name: str, value: float, *interval: float) -> str:
    words, unit = _WORDS.get(name, (name, ""))
    return f"{words} {value:.3g}{unit}" + (" (95%: {:.3g} to {:.3g})".format(*interval) if interval else "")
