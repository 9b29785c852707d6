"""A case file's checked tables, and what holds at all of its wavelengths."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from fastdot.case import scans, spectral
from fastdot.errors import InputError
from fastdot.io.once import parsing_once
from fastdot.spectra import absorption


@dataclass(frozen=True, eq=False)
class Document:
    """`parsed` keeps what has been read of the files that the tables name, so that each is parsed once."""

    path: Path
    tables: Mapping[str, Any]
    parsed: dict[Any, Any] = field(default_factory=dict, repr=False)

    def wavelengths(self, name: str) -> list[float]:
        """Those of [data] or of [probe], which may have none."""
        if name not in self.tables:
            return []
        table = self.tables[name]
        with self.within(f"[{name}]"):
            if name == "data":
                found = scans.wanted_wavelengths(table)
            else:
                found = spectral.listed(table["wavelengths_nm"]) if "wavelengths_nm" in table else []
        for scan in filter(self.tables.__contains__, ("data", "reference") * (name == "data" and len(found) > 1)):
            with self.within(f"[{scan}]"):
                scans.require_several(self.tables[scan], table)
        return found

    @cached_property
    def spectra(self) -> dict[str, Any]:
        """Those of the [[spectrum]] tables, as `absorption` and `unmix` take them."""
        with self.within("[[spectrum]]"):
            spectra = spectral.spectra_of(self.tables.get("spectrum", []))
            absorption([], spectra=spectra)  # which checks them
        return spectra

    def require(self, name: str, purpose: str) -> None:
        if name not in self.tables:
            raise InputError(f"{self.path}: the table [{name}] is missing: {purpose}")

    @contextmanager
    def within(self, place: str) -> Iterator[None]:
        """Read for one of the tables, and say that an error comes from there."""
        try:
            with parsing_once(self.parsed):
                yield
        except InputError as error:
            raise InputError(f"{self.path}: {place}: {error}") from error
