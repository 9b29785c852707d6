"""The tissue: where it is, its optical properties and its surface."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.problem import segmentation
from fastdot.problem.checks import instance, number, numbers, one_of, require, settle
from fastdot.problem.grid import Grid
from fastdot.problem.region import checked_region

LIGHT_SPEED = 299.792458  # mm/ns
FACES = ("x-", "x+", "y-", "y+", "z-", "z+")
_LAST_LABEL = 2**24  # single precision, in which images are often stored, holds no larger whole number exactly


@dataclass(frozen=True, init=False, eq=False)
class Medium:
    """Tissue on a grid.

    `mua` and `musp` are numbers or images, in 1/mm. `region` is a boolean image or a signed distance
    in mm that is negative inside. `reflection` is the A of φ + 2AD ∂φ/∂ν = 0, by default from the
    refractive index `n`. `zero_faces` are the faces of the grid that are held at φ = 0. `labels` tells
    which tissue each voxel is of, and sets no value by itself: see `from_labels`.
    """

    grid: Grid
    mua: float | np.ndarray
    musp: float | np.ndarray
    n: float
    region: np.ndarray | None
    reflection: float
    zero_faces: tuple[str, ...]
    labels: np.ndarray | None = None  # the default also serves a pickle from before there were labels
    # A, if it came from n. `dataclasses.replace` hands it back, which tells that `reflection` was never chosen.
    _fresnel: float | None = field(default=None, repr=False)

    def __init__(
        self,
        grid: Grid,
        mua: ArrayLike,
        musp: ArrayLike,
        n: float = 1.37,
        *,
        region: ArrayLike | None = None,
        reflection: float | None = None,
        zero_faces: Iterable[str] = (),
        labels: ArrayLike | None = None,
        _fresnel: float | None = None,
    ) -> None:
        instance(grid, "grid", Grid)
        n = number(n, "the refractive index n", least=1.0)
        chosen = None if reflection is None else number(reflection, "reflection")
        derived = chosen is None or chosen == _fresnel
        reflection = fresnel_reflection(n) if chosen is None or derived else chosen
        if reflection <= 0:
            raise InputError(f"reflection is {reflection:g}, but it must be positive. For φ = 0, use zero_faces.")
        if isinstance(zero_faces, str) or not isinstance(zero_faces, Iterable):
            zero_faces = (zero_faces,)
        settle(
            self,
            grid=grid,
            mua=grid.coefficient(mua, "mua"),
            musp=grid.coefficient(musp, "musp"),
            n=n,
            region=None if region is None else checked_region(grid, region),
            reflection=reflection,
            zero_faces=tuple(one_of(face, "each of zero_faces", FACES[: 2 * grid.ndim]) for face in zero_faces),
            labels=None if labels is None else checked_labels(grid, labels),
            _fresnel=reflection if derived else None,
        )
        scattering = np.asarray(self.musp)
        exempt = ~self.inside if scattering.ndim else False
        require((scattering > 0) | exempt, scattering, "musp", "positive in the tissue")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An old pickle does not say whether its A was chosen. One that is Fresnel's, to rounding, was not."""
        if "_fresnel" not in state and math.isclose(state["reflection"], fresnel_reflection(state["n"]), rel_tol=1e-12):
            state = state | {"_fresnel": state["reflection"]}
        vars(self).update(state)

    @classmethod
    def from_labels(
        cls,
        grid: Grid,
        labels: ArrayLike,
        tissues: Mapping[int, ArrayLike],
        n: float = 1.37,
        *,
        reflection: float | None = None,
    ) -> "Medium":
        """A segmented body. `labels` is an image in which 0 is air, and `tissues` is {label: (mua, musp)}."""
        instance(grid, "grid", Grid)
        image = checked_labels(grid, labels)
        if np.asarray(labels).dtype == bool and isinstance(tissues, Mapping) and 255 in tissues and 1 not in tissues:
            image = 255 * image  # `read_image` takes bytes of 0 and 255 for a mask
        present = np.flatnonzero(np.bincount(image.ravel())[1:]) + 1
        if not present.size:
            raise InputError("labels is 0 everywhere, which is air: no voxel is tissue")
        mua, musp = _tissue_table(tissues, present.tolist())
        region = None if image.all() else image > 0
        return cls(grid, mua[image], musp[image], n, region=region, reflection=reflection, labels=image)

    def cleaned(self) -> "Medium":
        """Without specks of tissue in the air, and with enclosed air filled by the tissue that is nearest to it."""
        body = self.inside & ~segmentation.specks(self.inside)
        holes = segmentation.pockets(body) > 0
        if self.region is None or np.array_equal(region := body | holes, self.inside):
            return self
        images = {name: np.array(image) for name in ("mua", "musp", "labels") if np.ndim(image := getattr(self, name))}
        nearest = segmentation.donors(self.grid, body, holes) if holes.any() else holes
        for image in images.values():
            image[holes] = image[nearest]
            image[self.inside & ~region] = 0
        return replace(self, region=region, **images)  # type: ignore[arg-type]

    @property
    def flaws(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flat indices of the enclosed air, the number of each one's pocket, and those of the specks."""
        if "_flaws" not in (known := self.__dict__):
            known["_flaws"] = (np.zeros(0, np.intp),) * 3
            if self.region is not None:
                numbered = segmentation.pockets(self.inside)
                voxels = np.flatnonzero(numbered)
                known["_flaws"] = voxels, numbered.take(voxels), np.flatnonzero(segmentation.specks(self.inside))
        return known["_flaws"]

    @property
    def inside(self) -> np.ndarray:
        """The boolean image of the tissue."""
        if self.region is None:
            return np.ones(self.grid.shape, dtype=bool)
        return self.region if self.region.dtype == bool else self.region < 0

    @property
    def diffusion(self) -> np.ndarray:
        """The image of D = 1/(3(μa + μs′)) in mm. It means nothing outside the tissue."""
        total = np.asarray(self.mua + self.musp)
        return np.broadcast_to(1 / (3 * np.where(total > 0, total, 1.0)), self.grid.shape)

    @property
    def bulk(self) -> tuple[float, float]:
        """The medians of μa and μs′ over the tissue."""
        return self.bulk_of(0)

    def bulk_of(self, label: int) -> tuple[float, float]:
        """The same over the voxels of one label, or of all for 0."""
        if label not in (known := self.__dict__.setdefault("_bulks", {})):
            voxels = self.inside & (self.labels == label) if label else self.inside
            known[label] = tuple(
                float(np.median(value[voxels])) if isinstance(value, np.ndarray) else value
                for value in (self.mua, self.musp)
            )
        return known[label]

    def modulation(self, frequency_mhz: float) -> float:
        """ωn/c in 1/mm: the imaginary part of the absorption at this frequency."""
        return 2e-3 * np.pi * frequency_mhz * self.n / LIGHT_SPEED


@cache
def fresnel_reflection(n: float) -> float:
    """A = (1 + 3∫Rμ²dμ)/(1 − 2∫Rμdμ), for the Fresnel reflectance R of unpolarized light against air."""
    critical = np.sqrt(1 - 1 / n**2)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    # Integrate over the cosine in air, in which R is smooth up to total reflection.
    outer = (nodes + 1) / 2
    inner = np.sqrt(1 - (1 - outer**2) / n**2)
    across = (n * inner - outer) / (n * inner + outer)
    along = (n * outer - inner) / (n * outer + inner)
    density = (across**2 + along**2) / 2 * outer / n**2 * weights / 2
    return float((1 + critical**3 + 3 * density @ inner) / (1 - critical**2 - 2 * density.sum()))


def checked_labels(grid: Grid, labels: ArrayLike) -> np.ndarray:
    image: np.ndarray = labels if type(labels) is np.ndarray else np.zeros(0)
    if image.dtype.kind not in "biu" or image.shape != grid.shape:  # integers need no slow trip through floats
        image = grid.image(labels, "labels")
    rule = "a whole number from 0 to 2²⁴. Resample labels by nearest neighbours"
    if image.dtype.kind == "f":
        require(segmentation.is_nearly_whole(image), image, "labels", rule)
        if not (rounded := np.rint(image)).any():  # coefficients, which are all nearly 0
            require(image == 0, image, "labels", rule)
        image = rounded
    require((image >= 0) & (image <= _LAST_LABEL), image, "labels", rule)
    image = image.astype(np.int32, order="C")
    image.flags.writeable = False
    return image


def _tissue_table(tissues: Mapping[int, ArrayLike], present: list[int]) -> np.ndarray:
    """[μa or μs′, label], with 0 for the air."""
    if not isinstance(tissues, Mapping):
        raise InputError(f"tissues must be a dictionary {{label: (mua, musp)}}, not {type(tissues).__name__}")
    if missing := [label for label in present if label not in tissues]:
        raise InputError(
            f"tissues has no entry for the label{'s' * (len(missing) > 1)} {_listed(missing)} of the image; "
            f"it has {_listed(list(tissues)) or 'none'}. Give each label its (mua, musp), or set it to 0 for air."
        )
    table = np.zeros((2, present[-1] + 1))
    for label in present:
        pair = numbers(tissues[label], f"tissues[{label}]")
        if pair.shape != (2,):
            raise InputError(f"tissues[{label}] must be two numbers (mua, musp), not {tissues[label]!r}")
        table[0, label] = number(pair[0], f"mua of the label {label}", least=0)
        table[1, label] = number(pair[1], f"musp of the label {label}")
        require(pair[1] > 0, pair[1], f"musp of the label {label}", "positive")
    return table


def _listed(labels: list) -> str:
    return ", ".join(map(repr, labels[:10])) + ", …" * (len(labels) > 10)
