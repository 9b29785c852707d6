"""The paper's Table 1 and its figures, beside our own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastdot import plot, storage
from fastdot.forward.simulate import grid_values
from fastdot.inversion.invert import invert
from fastdot.inversion.result import Result
from fastdot.solvers.threads import serial_blas
from fastdot.studies import subspaces
from fastdot.studies.phantoms import Phantom, dice, paper_case
from fastdot.unknowns.levelset import LevelSet
from fastdot.unknowns.shape import Shape


@dataclass(frozen=True)
class Example:
    """`published` holds the paper's large solves, small solves and r for each of its methods."""

    shape: str
    samples: int
    frequencies_mhz: tuple[int, ...]
    published: dict[str, tuple[int, int, int]]


EXAMPLES = (
    Example(
        "cup",
        4,
        (0, 50, 100),
        {"full": (18900, 0, 0), "interpolatory": (5400, 16875, 1368), "randomized": (1200, 17550, 1294)},
    ),
    Example(
        "bent",
        3,
        (0, 50, 100, 150),
        {"full": (47700, 0, 0), "interpolatory": (5400, 21600, 1228), "randomized": (1200, 27000, 1184)},
    ),
)
METHODS = ("full", "interpolatory", "randomized", "adaptive")


@dataclass(frozen=True)
class _Size:
    voxels: int
    optodes: int  # along each side of a face
    directions: int
    pixels: int  # in 2D
    line: int  # optodes a side in 2D
    line_directions: int


_FULL, _QUICK = _Size(32, 15, 50, 201, 32, 16), _Size(20, 4, 8, 33, 8, 4)
_HEADER = (
    "Example",
    "Method",
    "Paper: large",
    "Paper: small (r)",
    "First basis",
    "All large",
    "Background",
    "Small (r)",
    "Seconds",
    "True misfit",
    "Dice",
)


def run(out: Path, *, quick: bool = False, progress: Callable[[str], None] | None = None) -> str:
    """Write the table and the figures into a folder, and return the table as Markdown.

    Every method starts from the paper's lattice. `quick` shrinks every case to a few seconds.
    """
    size, tell = _QUICK if quick else _FULL, progress or (lambda _: None)
    rows = [_HEADER, ("---",) * len(_HEADER)]
    for number, example in enumerate(EXAMPLES, start=1):
        phantom = paper_case(
            example.shape, voxels=size.voxels, optodes=size.optodes, frequencies_mhz=example.frequencies_mhz
        )
        truth = _scene(phantom)
        scenes = {"truth": truth}
        for method in METHODS:
            tell(f"Example {number}, {method}")
            options: dict[str, Any] = {"method": method, "samples": example.samples, "directions": size.directions}
            result = invert(phantom.medium, phantom.data, mua_inside=phantom.mua_inside, start="lattice", **options)
            rows.append((f"{number}: {example.shape}", method, *_cells(example, phantom, result)))
            scenes[method] = replace(truth, mua=result.mua, inclusion=result.inclusion)
        storage.write_figure(plot.gallery_figure(scenes), out / f"example{number}.png")
    level_set = LevelSet(phantom.medium, fitted=False)
    placed = level_set.place(Shape.lattice(level_set.grid, phantom.mua_inside))
    mua, inclusion = np.array(level_set.tissue(placed).mua), level_set.inclusion(placed)
    storage.write_figure(
        plot.gallery_figure({"The start": replace(truth, mua=mua, inclusion=inclusion)}), out / "start.png"
    )
    tell("The bases in 2D")
    with serial_blas():
        _draw_subspaces(out, size)
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    if quick:
        table += (
            f"\nQuick mode: {size.voxels}³ voxels and {size.optodes**2} optodes a face, so the counts do not compare.\n"
        )
    with storage.replacing(out / "table.md") as scratch:
        scratch.write_text(table, encoding="utf-8")
    return table


def _scene(phantom: Phantom) -> plot.Scene:
    medium, probe = phantom.medium, phantom.data.probe
    grid = medium.grid
    return plot.Scene(
        phantom.mua, phantom.truth, medium.inside, grid.origin, grid.spacing, probe.sources, probe.detectors
    )


def _cells(example: Example, phantom: Phantom, result: Result) -> list[str]:
    """The paper's counts, ours, and the misfit recomputed from the image."""
    large, small, order = example.published.get(result.method, (0, 0, 0))
    cost, data = result.cost, phantom.data
    errors = (grid_values(phantom.medium, data.probe, mua=result.mua).values - data.values) / data.sigma

    restarted = " (not from the lattice)" * result.restarted

    def count(solves: int, r: int = 0) -> str:
        return f"{solves:,}" + f" ({r})" * bool(r) if solves else "–"

    return [
        count(large),
        count(small, order),
        count(cost.basis_solves),
        count(cost.large_solves),
        count(cost.background_solves),
        count(cost.small_solves, cost.order),
        f"{cost.seconds:.1f}",
        f"{np.sqrt(np.mean(abs(errors) ** 2)):.3f}" + " (failed)" * (not result.success) + restarted,
        f"{dice(result.inclusion, phantom.truth):.2f}",
    ]


def _draw_subspaces(out: Path, size: _Size) -> None:
    directions, case = size.line_directions, f"{size.pixels}², {size.line} + {size.line} optodes"
    first = subspaces.Path.follow(size.pixels, size.line, (0, 100), steps=subspaces.SAMPLES - 1)
    steady = subspaces.Path.follow(size.pixels, size.line, (0,))
    both = f"{case}, {subspaces.SAMPLES} samples, 2 frequencies"
    figures = {
        "singular_values": plot.curves_figure(
            first.singular_values(), f"The sources' candidate basis\n{both}", ("index", "singular value / largest")
        ),
        "canonical_angles": plot.curves_figure(
            first.cosines(directions),
            f"Algorithm 1's basis against Algorithm 2's (ℓ = {directions})\n{both}",
            ("index", "cosine of the canonical angle"),
            log=False,
        ),
        "gap": plot.curves_figure(
            steady.gaps(directions),
            f"A(p)⁻¹B against the basis from the first {subspaces.SAMPLES} iterates (ℓ = {directions})\n"
            f"{case}, 25 functions, 0 MHz",
            ("iterate", "gap: sine of the largest angle"),
        ),
    }
    for name, figure in figures.items():
        storage.write_figure(figure, out / f"{name}.png")
