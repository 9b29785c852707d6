"""Reading a case file, and its runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fastdot import storage
from fastdot.case import labels, meshes, schema, spectral, syntax
from fastdot.case.checking import checked, require_keys
from fastdot.case.document import Document
from fastdot.case.run import Run
from fastdot.errors import InputError
from fastdot.problem.checks import whole_number


@dataclass(frozen=True)
class Noise:
    """The errors that `fastdot simulate` adds: `level` times each value, or times the RMS of all."""

    level: float = 0.0
    kind: str = "relative"
    seed: int = 0


class Case(Document):
    """A case file, with one run for each wavelength."""

    @cached_property
    def runs(self) -> dict[float | None, Run]:
        """By the wavelengths of [data], or else of [probe]. With none, the one run is under None."""
        return self.runs_at(self.wavelengths("data") or self.wavelengths("probe"))

    def runs_at(self, wavelengths: list[float]) -> dict[float | None, Run]:
        return {nm: Run(self, nm) for nm in wavelengths} or {None: Run(self, None)}

    @cached_property
    def first(self) -> Run:
        """The run at the first wavelength. The data are read only if one of its values needs them."""
        return Run(self, None)

    @property
    def noise(self) -> Noise:
        noise = Noise(**self.tables.get("noise", {}))
        with self.within("[noise]"):
            if not 0 <= noise.level < 1:
                raise InputError(f"level is {noise.level:g}, but it must lie between 0 and 1: 2% is 0.02")
            whole_number(noise.seed, "seed", 0)
        return noise

    @property
    def accuracy(self) -> float | None:
        """That to which [simulate] asks for the equation's own values. The simulation checks its range."""
        accuracy: float | None = self.tables.get("simulate", {}).get("accuracy")
        return accuracy

    @property
    def scheduler(self) -> str | None:
        address: str | None = self.tables.get("dask", {}).get("scheduler")
        return address

    def text_for(self, data_file: Path | Mapping[float, Path]) -> str:
        """A case file, to lie beside `data_file` or those by wavelength, that inverts these data in this medium."""
        names = "grid", "medium", "tissue", "inclusion", "unmix", "spectrum"
        kept = {name: self.tables[name] for name in names if name in self.tables}
        files: Any = data_file
        if not isinstance(data_file, Path):
            files, data_file = {f"{nm:g}": file for nm, file in data_file.items()}, next(iter(data_file.values()))
        options = {key: value for key, value in self.tables.get("invert", {}).items() if key != "checkpoint"}
        return syntax.dumps(spectral.quoted(kept | {"data": {"file": files}, "invert": options}), data_file.parent)


def _check_imaging(tables: Mapping[str, Any]) -> None:
    """The head is a model, or labels with their tissues, or else the [medium]."""
    if "recording" not in tables:
        raise InputError("the table [recording] is missing: `fastdot inspect FILE` writes a case file that has it")
    head = tables.get("head", {})
    if "model" in head and (extra := sorted({"labels", "tissues"} & set(head))):
        raise InputError(f"[head] has model and {extra[0]}: keep one")
    if {"labels", "tissues"} & set(head):
        require_keys(head, ("labels", "tissues"), "[head]")
    elif "model" not in head and ("medium" not in tables or "spacing" in head):
        raise InputError('[head] needs model = "ellipsoid" or "slab", or labels and tissues. Or give a [medium].')
    if "tissue" in tables and {"model", "labels"} & set(head):
        raise InputError("[[tissue]] gives values for the labels of [medium], so [head] may have only landmarks")


def read_case(path: storage.PathLike, *, imaging: bool | None = False) -> Case:
    """Read a case file and check its tables, keys and types. Paths in it are relative to its folder.

    A case for `imaging` has a [recording], and any other a [medium]. With None, it may be either.
    """
    file = storage.as_path(path)
    document = syntax.parse(file)
    try:
        tables = checked(document, schema.CASE, "", file.parent)
        if imaging or (imaging is None and "recording" in tables):
            _check_imaging(tables)
        elif "medium" not in tables:
            raise InputError(
                "the table [medium] is missing" + ". A recording is for `fastdot image`." * ("recording" in tables)
            )
        if "medium" in tables:
            (meshes if "mesh" in tables["medium"] else labels).check_form(tables)
        if "probe" in tables and "file" not in tables["probe"]:
            require_keys(tables["probe"], ["sources", "detectors"], "[probe]")
        elif extra := sorted({"sources", "detectors"} & set(tables.get("probe", {}))):
            raise InputError(f"[probe] has a file, which gives its {extra[0]}: keep one")
        if "probe" in tables and "times_ns" not in tables["probe"]:
            require_keys(tables["probe"], ["frequencies_mhz"], "[probe]")
        elif "frequencies_mhz" in tables.get("probe", {}):
            raise InputError("[probe] has frequencies_mhz and times_ns: keep one")
        return Case(file, tables)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
