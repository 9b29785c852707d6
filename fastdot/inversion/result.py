"""What an inversion gives back."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.problem import Grid, Measurements, Medium, Probe
from fastdot.problem.checks import numbers
from fastdot.problem.medium import fresnel_reflection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fastdot.plot import Scene

_IMAGES = "mua", "musp", "region", "labels"
_SIDES = "sources", "detectors"


@dataclass(frozen=True)
class Cost:
    """The right-hand sides that were solved, the final order r of the reduced model, and the wall time."""

    large_solves: int = 0
    basis_solves: int = 0
    background_solves: int = 0
    small_solves: int = 0
    order: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Step:
    """The fit after one step. `misfit` is that of the model in use, on the grid and optodes of `level`."""

    round: int
    level: int
    misfit: float
    functions: int
    order: int
    large_solves: int
    seconds: float


@dataclass(frozen=True)
class Piece:
    """One connected part of the inclusion: centroid in mm, volume in mm³ (mm² in 2D), mean μa and μs′ in 1/mm.

    `intervals` holds (low, high) at 95% for the true piece's "mua", "musp" and "volume", and `centroid_error` one
    standard deviation for each axis. A result stored in version 1 has none of the last three.
    """

    centroid: tuple[float, ...]
    volume: float
    mua: float
    musp: float | None = None
    intervals: dict[str, tuple[float, float]] | None = field(default=None, hash=False)
    centroid_error: tuple[float, ...] | None = None

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Piece":
        tuples: dict[str, Any] = {name: tuple(fields[name]) for name in ("centroid", "centroid_error")}
        tuples["intervals"] = {name: tuple(ends) for name, ends in fields["intervals"].items()}
        return cls(**{**fields, **tuples})


@dataclass(frozen=True, eq=False)
class Result:
    """An image, and how far it can be believed.

    `misfit` is the full model's, with the standard error `misfit_uncertainty` (0 if it is exact).
    `data` is what was fitted: with a reference, the measurements calibrated by it and by the fitted
    couplings. `fitted` holds the model's values for them, and `ignored` marks the measured values
    that were set aside as dead, wild or dark. `tissue` is the boolean image of the medium's region.
    `medium` is the whole fitted tissue, `unknown` names what was fitted, and `probability` is each voxel's
    chance to lie in a piece. A result stored in version 1 has None for those three, `musp` and `found`.
    `probe` has the optodes where they were found to be, while `data` and `fitted` are for the given ones. `bulk` is
    {label: {"mua": (value, low, high), "musp": ...}} at 95%, and None in a result stored before version 3.
    `restarted` says that a given start lost to one from the data.
    """

    success: bool
    message: str
    misfit: float
    misfit_uncertainty: float
    mua_inside: float | None
    method: str
    cost: Cost
    grid: Grid
    mua: np.ndarray = field(repr=False)
    inclusion: np.ndarray = field(repr=False)
    tissue: np.ndarray = field(repr=False)
    parameters: np.ndarray = field(repr=False)
    history: tuple[Step, ...] = field(repr=False)
    data: Measurements = field(repr=False)
    fitted: np.ndarray = field(repr=False)
    ignored: np.ndarray = field(repr=False)
    musp: np.ndarray | None = field(default=None, repr=False)
    medium: Medium | None = field(default=None, repr=False)
    unknown: tuple[str, ...] | None = None
    probability: np.ndarray | None = field(default=None, repr=False)
    found: tuple[Piece, ...] | None = field(default=None, repr=False)
    bulk: dict[int, dict[str, tuple[float, float, float]]] | None = field(default=None, repr=False)
    restarted: bool = False
    shifted: Probe | None = field(default=None, repr=False)

    @property
    def probe(self) -> Probe:
        return self.shifted or self.data.probe

    def pieces(self) -> list[Piece]:
        """The inclusion's connected parts, largest first. One that is darker is apart from one that is lighter."""
        if self.found is not None:
            return list(self.found)
        from scipy import ndimage

        labels, count = ndimage.label(self.inclusion, np.ones((3,) * self.grid.ndim))
        parts = sorted((np.flatnonzero(labels == k + 1) for k in range(count)), key=len, reverse=True)
        return [
            Piece(
                centroid=tuple(self.grid.positions(voxels).mean(axis=0).tolist()),
                volume=len(voxels) * self.grid.voxel_volume,
                mua=float(self.mua.ravel()[voxels].mean()),
            )
            for voxels in parts
        ]

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `fastdot.load` reads back."""
        storage.write(path, "result", self.to_fields())

    def to_fields(self) -> dict[str, Any]:
        """What a stored file holds of this result."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__ if name not in ("data", "shifted")}
        fields |= {f"found_{side}": self.shifted and getattr(self.shifted, side) for side in _SIDES}
        fields |= {"cost": asdict(self.cost), "grid": asdict(self.grid)}
        fields["history"] = [asdict(step) for step in self.history]
        fields["found"] = None if self.found is None else [asdict(piece) for piece in self.found]
        if self.medium:  # its images are `mua` and `musp`
            fields["medium"] = {name: getattr(self.medium, name) for name in ("n", "reflection", "zero_faces")}
            fields |= {"region": self.medium.region, "labels": self.medium.labels}
        return fields | self.data.to_fields()

    def plot(
        self,
        truth: ArrayLike | Medium | None = None,
        *,
        through: ArrayLike | None = None,
        outline: ArrayLike | None = None,
    ) -> "Figure":
        """Slices of μa, and of μs′ where its image was fitted, through the inclusion or `through` a point in mm.

        `truth`, a boolean image, an absorption image or a medium, is drawn beside them. `outline` is the boolean
        image of its inclusion, which by default is where it stands out from its median.
        """
        from fastdot.plot import slices_figure

        point = None if through is None else numbers(through, "through")
        return self._marked(slices_figure(*self._scenes(truth, outline), point))

    def plot_3d(self, truth: ArrayLike | Medium | None = None, *, outline: ArrayLike | None = None) -> "Figure":
        """The inclusion's surface and the optodes in perspective, beside the `truth` if one is given."""
        from fastdot.plot import volume_figure

        return self._marked(volume_figure(*self._scenes(truth, outline)))

    def plot_convergence(self) -> "Figure":
        """The misfit after each step, and the full model's at the end."""
        from fastdot.plot import convergence_figure

        misfits, rounds = [step.misfit for step in self.history], [step.round for step in self.history]
        has_sigma = self.data.sigma is not None
        figure = convergence_figure(misfits, rounds, self.misfit, self.misfit_uncertainty, has_sigma=has_sigma)
        return self._marked(figure)

    def plot_fit(self) -> "Figure":
        """The data and the model's values against distance, and what is left between them."""
        from fastdot.plot import fit_figure

        probe, values = self.data.probe, self.data.values
        return self._marked(fit_figure(probe.distances, probe.frequencies_mhz, values, self.fitted, self.ignored))

    def _marked(self, figure: "Figure") -> "Figure":
        from fastdot.plot import mark_failure

        if not self.success:
            mark_failure(figure, self.message.split(". ")[0].removesuffix(".") + ".")
        return figure

    def _scenes(
        self, truth: ArrayLike | Medium | None, outline: ArrayLike | None = None
    ) -> tuple["Scene", "Scene | None"]:
        from fastdot.plot import Scene

        grid, probe, unknown = self.grid, self.data.probe, ("shape",) if self.unknown is None else self.unknown
        musp = self.musp if {"scattering", "uneven"} & set(unknown) else None
        setting = self.tissue, grid.origin, grid.spacing, probe.sources, probe.detectors
        scene = Scene(
            self.mua,
            self.inclusion,
            *setting,
            musp,
            self.probability,
            "shape" in unknown,
            self.medium.labels if self.medium else None,
            (np.isfinite(self.data.values) & ~self.ignored).any(axis=0),
            1 / math.sqrt(3 * math.prod(self.medium.bulk) + 1e-12) if self.medium else math.inf,
        )
        shape = None if outline is None else grid.image(outline, "outline") > 0
        if isinstance(truth, Medium):
            images = [np.broadcast_to(image, truth.grid.shape) for image in (truth.mua, truth.musp)]
            return scene, scene.showing(grid.image(images[0], "truth"), images[1], shape)
        if truth is None:
            return scene, None if shape is None else scene.showing(shape)
        return scene, scene.showing(grid.image(truth, "truth"), None, shape)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Result":
        grid, medium, unknown, found = Grid(**fields["grid"]), fields["medium"], fields["unknown"], fields["found"]
        if medium and math.isclose(medium["reflection"], fresnel_reflection(medium["n"]), rel_tol=1e-12):
            medium = medium | {"reflection": None}  # it came from n, on this machine or another, and so follows n
        data, places = Measurements.from_fields(fields), {side: fields[f"found_{side}"] for side in _SIDES}
        bulk = (fields["bulk"] or {}).items()
        nested = {
            "bulk": {int(label): {name: tuple(ends) for name, ends in own.items()} for label, own in bulk} or None,
            "shifted": None if places["sources"] is None else replace(data.probe, **places),
            "medium": medium and Medium(grid, **{name: fields[name] for name in _IMAGES}, **medium),
            "unknown": None if unknown is None else tuple(unknown),
            "found": None if found is None else tuple(map(Piece.from_fields, found)),
            "cost": Cost(**fields["cost"]),
            "grid": grid,
            "history": tuple(Step(**step) for step in fields["history"]),
            "data": data,
        }
        merged: dict[str, Any] = {**fields, **nested}
        return cls(**{name: merged[name] for name in cls.__dataclass_fields__})
