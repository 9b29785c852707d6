"""The results at several wavelengths, and the chromophores that they show."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastdot import storage
from fastdot.inversion.result import Result
from fastdot.spectra import Spectra, unmix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 20_000  # from a piece's posterior: the ends of an interval are then right to 1% of its width


class Amount(NamedTuple):
    """A piece's value, and the ends of its 95% interval."""

    value: float
    low: float
    high: float


class Logs(NamedTuple):
    """The Gaussian posterior of one piece's ln μa at the wavelengths."""

    mean: np.ndarray
    covariance: np.ndarray


class SpectralResults(dict[Any, Result]):
    """A dict of `Result` by wavelength, all with the same pieces in the same order.

    Its methods take `unmix`'s arguments. Where they give "hbo" and "hbr", they add "hbt", the total haemoglobin in
    µM, and "saturation", which is kept between 0 and 1.
    """

    def __init__(self, results: Mapping[Any, Result], logs: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        super().__init__(results)
        self._logs = tuple(Logs(*each) for each in logs)

    @property
    def success(self) -> bool:
        return all(result.success for result in self.values())

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `fastdot.load` reads back."""
        fields: dict[str, Any] = {"wavelengths": [np.asarray(nm).item() for nm in self]}
        fields["logs"] = [[part.tolist() for part in logs] for logs in self._logs]
        fields["version"] = storage.VERSIONS["result"]
        for index, result in enumerate(self.values()):
            fields |= {f"{index}.{name}": value for name, value in result.to_fields().items()}
        storage.write(path, "spectral results", fields)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "SpectralResults":
        results = {}
        for index, nm in enumerate(fields["wavelengths"]):
            own = {name.partition(".")[2]: value for name, value in fields.items() if name.startswith(f"{index}.")}
            results[nm] = Result.from_fields(storage.migrated("result", fields["version"], own)[0])
        return cls(results, [Logs(*map(np.array, logs)) for logs in fields["logs"]])

    def images(
        self, solve_for: str | Iterable[str] = ("hbo", "hbr"), *, spectra: Spectra | None = None, **known: ArrayLike
    ) -> dict[str, np.ndarray]:
        """Each chromophore's image, which is NaN outside the tissue."""
        mua = {nm: np.where(result.tissue, result.mua, np.nan) for nm, result in self.items()}
        return _with_blood(unmix(mua, solve_for, spectra=spectra, **known), known)

    def amounts(
        self, solve_for: str | Iterable[str] = ("hbo", "hbr"), *, spectra: Spectra | None = None, **known: ArrayLike
    ) -> list[dict[str, Amount]]:
        """Each piece's chromophores. The intervals allow for what the wavelengths' errors have in common: a smaller
        piece would absorb more at all of them, so the saturation is known far better than any one μa."""
        first, found = next(iter(self.values())), []
        names = list(self.images(solve_for, spectra=spectra, **known))
        for index, logs in enumerate(self._logs):
            pieces = [result.pieces()[index] for result in self.values()]
            draws = np.random.default_rng(0).multivariate_normal(*logs, _DRAWS, check_valid="ignore")
            mua = np.vstack([[piece.mua for piece in pieces], np.exp(draws)]).T
            there = {name: _at(first, pieces[0].centroid, amount) for name, amount in known.items()}
            sought = [name for name in names if name not in ("hbt", "saturation")]
            drawn = _with_blood(unmix(dict(zip(self, mua, strict=True)), sought, spectra=spectra, **there), there)
            found.append({name: _amount(values) for name, values in drawn.items()})
        return found

    def plot(
        self, solve_for: str | Iterable[str] = ("hbo", "hbr"), *, spectra: Spectra | None = None, **known: ArrayLike
    ) -> "Figure":
        """Total haemoglobin, its saturation and any other chromophore. In 3D, slices through the largest pieces."""
        from fastdot.plot import amounts_figure, mark_failure

        images, first = self.images(solve_for, spectra=spectra, **known), next(iter(self.values()))
        if "hbt" in images:
            blood = {name: images[name] for name in ("hbt", "saturation")}
            images = blood | {name: image for name, image in images.items() if name not in ("hbo", "hbr")}
        probes = [result.data.probe for result in self.values()]
        sides = ([probe.sources for probe in probes], [probe.detectors for probe in probes])
        sources, detectors = (np.unique(np.concatenate(side), axis=0) for side in sides)
        scene = replace(first._scenes(None)[0], mua=None, musp=None, labels=None)
        if len(sources) + len(detectors) > len(scene.sources) + len(scene.detectors):  # the probes differ
            scene = replace(scene, sources=sources, detectors=detectors, pairs=None)
        figure = amounts_figure(scene, images)
        if failed := [f"{nm:g}" for nm, result in self.items() if not result.success]:
            mark_failure(figure, f"The fit failed at {', '.join(failed)} nm.")
        return figure


def _with_blood(amounts: dict[str, Any], known: Mapping[str, ArrayLike]) -> dict[str, Any]:
    both = {**known, **amounts}
    if not {"hbo", "hbr"} <= set(both) or not {"hbo", "hbr"} & set(amounts):
        return amounts
    total = np.add(both["hbo"], both["hbr"])
    return amounts | {"hbt": total, "saturation": np.clip(both["hbo"] / np.maximum(total, 1e-30), 0, 1)}


def _at(result: Result, point: Sequence[float], amount: ArrayLike) -> float:
    """A known amount, which may be an image, in the voxel at this point."""
    grid = result.grid
    voxel = ((np.array(point) - grid.origin) / grid.spacing).astype(int)
    return float(np.broadcast_to(amount, grid.shape)[*voxel])


def _amount(values: np.ndarray) -> Amount:
    """Of the fit's own value, followed by the draws."""
    value, (low, high) = float(values[0]), np.quantile(values[1:], [0.025, 0.975]).tolist()
    return Amount(value, min(low, value), max(high, value))
