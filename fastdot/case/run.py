"""What a case file describes at one wavelength."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fastdot.case import geometry, labels, meshes, scans, schema, spectral
from fastdot.case.checking import require_keys
from fastdot.case.chromophores import mixed
from fastdot.case.document import Document
from fastdot.errors import InputError
from fastdot.io import formats
from fastdot.io.dispatch import read_image
from fastdot.io.limits import check_size
from fastdot.io.mesh import mesh_files, probe_files, read_probe
from fastdot.io.oblique import covering, placed
from fastdot.problem import Grid, Measurements, Medium, Mesh, Probe
from fastdot.problem.checks import number, whole_number
from fastdot.problem.curves import checked_times
from fastdot.problem.matching import in_order_of


@dataclass(frozen=True)
class Run:
    """The values of a case at the wavelength `nm`. Each is made when it is first asked for, and kept."""

    case: Document
    nm: float | None

    @property
    def tables(self) -> Mapping[str, Any]:
        return self.case.tables

    @cached_property
    def mesh(self) -> Mesh | None:
        """That of the [medium], with its own values."""
        if "mesh" not in self.tables.get("medium", {}):
            return None
        nm = self.wavelength
        with self.case.within("[medium] mesh"):
            return meshes.shape_of(self.tables["medium"], nm)

    @cached_property
    def grid(self) -> Grid:
        """The [grid], or without one the grid of the medium's images or of its mesh."""
        if self.mesh and "shape" not in self.tables.get("grid", {}):
            with self.case.within("[medium] mesh"):
                return self.mesh.grid(self.tables.get("grid", {}).get("spacing"))
        if "grid" not in self.tables:
            given = [grid for _, grid in self._images.values() if grid is not None]
            if not given:
                raise InputError(f"{self.case.path}: the table [grid] is missing, and no image file gives a grid")
            return given[0]
        stored = None if "shape" in self.tables["grid"] else self._images["labels"][1]
        with self.case.within("[grid]"):
            table = self.tables["grid"]
            if "shape" not in table and (stored is None or "origin" in table):
                raise InputError("it needs the key shape. Spacing alone serves only for labels in a NIfTI file")
            grid = covering(stored, table["spacing"]) if stored else Grid(**table)
            check_size("the grid", "one image", grid.shape, 8)
        return grid

    @cached_property
    def medium(self) -> Medium:
        """The background before any fit."""
        return self._written_medium.cleaned() if self.tables["medium"].get("clean") else self._written_medium

    @cached_property
    def _written_medium(self) -> Medium:
        grid = self.grid
        keys = {key: value for key, value in self._table("medium").items() if key not in ("fit_background", "clean")}
        if self.mesh:
            tissues = self._entries("tissue") if "tissue" in self.tables else []
            with self.case.within("[medium]"):
                return meshes.medium_of(self.mesh, grid, keys, tissues)
        if file := keys.pop("labels", None):
            tissues = self._entries("tissue")
            with self.case.within("[medium] labels"):
                return labels.labelled(grid, file, tissues, **keys)
        keys |= {key: self._on_grid(keys[key], *image) for key, image in self._images.items()}
        if isinstance(keys.get("region"), dict):
            with self.case.within("[medium] region"):
                keys["region"] = geometry.signed_distance(keys["region"], grid)
        with self.case.within("[medium]"):
            return Medium(grid, **keys)

    @cached_property
    def probe(self) -> Probe:
        """The [probe], or without one the data's."""
        if "probe" not in self.tables and "data" in self.tables:
            return self.data.probe
        self.case.require("probe", "it gives the sources, detectors and frequencies_mhz")
        table = self._table("probe")
        with self.case.within("[probe]"):
            if self._layout:
                return scans.with_widths(
                    replace(self._layout[0], frequencies_mhz=table.get("frequencies_mhz", 0)), table
                )
            sources, source_width = geometry.optodes(table["sources"], "source")
            detectors, detector_width = geometry.optodes(table["detectors"], "detector")
            frequencies = table.get("frequencies_mhz", 0)
            probe = Probe(sources, detectors, frequencies, source_width=source_width, detector_width=detector_width)
            return scans.with_widths(probe, table)

    @cached_property
    def times_ns(self) -> np.ndarray | None:
        """Those at which the [probe] records curves, if it does."""
        if (given := self.tables.get("probe", {}).get("times_ns")) is None:
            return None
        with self.case.within("[probe] times_ns"):
            if isinstance(given, dict):
                check_size("the probe", "its times", [whole_number(given["count"], "count", 1)], 8)
                given = np.linspace(given["first"], given["last"], given["count"])
            return checked_times(given)

    @cached_property
    def pairs(self) -> np.ndarray:
        """The boolean array [detector, source] of the pairs in use: linked and near, or without a [probe], measured."""
        distances = self.probe.distances
        if "probe" not in self.tables:
            return np.asarray(~np.isnan(self.data.values).all(axis=0))
        linked = self._layout[1] if self._layout else True
        if not (near := linked & (distances <= self.tables["probe"].get("max_distance", np.inf))).any():
            raise InputError(
                f"{self.case.path}: [probe] max_distance leaves no pair: the nearest is {distances.min():g} mm"
            )
        return np.asarray(near)

    @property
    def tissue_names(self) -> dict[int, str]:
        tissues = labels.by_label(self.tables.get("tissue", []), first=0)
        return {label or max(tissues) + 1: tissue.get("name", f"label {label}") for label, tissue in tissues.items()}

    @cached_property
    def data(self) -> Measurements:
        self.case.require("data", "it names the file of measurements, such as simulate's data.npz")
        table = self._scan("data")
        with self.case.within("[data]"):
            return scans.read_scan(table)

    @cached_property
    def reference(self) -> Measurements | None:
        if "reference" not in self.tables:
            return None
        table = self._scan("reference")
        with self.case.within("[reference]"):
            scan = scans.read_scan(table)
        return in_order_of(self.data.probe, scan) if "data" in self.tables else scan

    @cached_property
    def true_mua(self) -> np.ndarray | None:
        """The medium's absorption with the inclusions in it, a later one over an earlier. None if none."""
        return self._with_inclusions("mua") if self.tables.get("inclusion") else None

    @cached_property
    def true_musp(self) -> np.ndarray | None:
        """The same for the reduced scattering. None if no inclusion gives its own."""
        own = any("musp" in table for table in self.tables.get("inclusion", []))
        return self._with_inclusions("musp") if own else None

    @property
    def truth(self) -> tuple[Medium | None, np.ndarray | None]:
        """The medium with its inclusions, and where they differ from it."""
        if self.true_mua is None:
            return None, None
        plain = self.medium
        truth = replace(plain, mua=self.true_mua, musp=plain.musp if self.true_musp is None else self.true_musp)
        return truth, np.asarray((truth.mua != plain.mua) | (truth.musp != plain.musp))

    @cached_property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `invert` that [invert] sets."""
        options = self._table("invert")
        if isinstance(start := options.get("start"), Path):
            with self.case.within("[invert] start"):
                kind, fields = formats.stored(start)
                if kind != "result" or "parameters" not in fields:
                    raise InputError(f"{start} is a {kind} file, not a result")
                options["start"] = fields["parameters"]
        return options

    @property
    def fits_background(self) -> bool:
        return bool(self.tables["medium"].get("fit_background"))

    @cached_property
    def wavelength(self) -> float | None:
        """In nm, if this file or the data's gives one."""
        return self.nm or next(iter(self.case.wavelengths("data") or self.case.wavelengths("probe")), None)

    def files(self, *names: str) -> list[Path]:
        """This file, and those that the tables with these names read."""
        found = [self.case.path]
        for name in filter(self.tables.__contains__, names):
            if name in ("data", "reference"):
                scan = self._scan(name)
                with self.case.within(f"[{name}]"):
                    found += scans.files_of(scan)
            else:
                entries = self.tables[name] if name == "spectrum" else self._entries(name)
                parts = {("medium", "mesh"): mesh_files, ("probe", "file"): probe_files}
                for key, value in (item for entry in entries for item in entry.items() if isinstance(item[1], Path)):
                    found += parts[name, key](value) if (name, key) in parts else [value]
        return list(dict.fromkeys(found))

    @cached_property
    def _layout(self) -> tuple[Probe, np.ndarray] | None:
        """The optodes and the links of a toolbox's files."""
        return read_probe(self.tables["probe"]["file"]) if "file" in self.tables["probe"] else None

    @cached_property
    def _images(self) -> dict[str, tuple[np.ndarray, Grid | None]]:
        medium = self._table("medium")
        with self.case.within("[medium]"):
            return {key: read_image(value) for key, value in medium.items() if isinstance(value, Path)}

    def _on_grid(self, file: Path, image: np.ndarray, stored: Grid | None) -> np.ndarray:
        """The image, with a warning if its file places it elsewhere. Beside labels it is resampled, as they are."""
        grid = self.grid
        if "labels" in self.tables["medium"]:
            return placed(image, stored, grid)
        if stored is not None and stored.shape == grid.shape:
            theirs, ours = ((each.spacing, each.origin) for each in (stored, grid))
            if not np.allclose(theirs, ours, rtol=1e-4, atol=1e-4):  # NIfTI keeps them in single precision
                warnings.warn(
                    f"{file} has spacing {stored.spacing} and origin {stored.origin}, but it is used with "
                    f"the case's {grid.spacing} and {grid.origin}",
                    stacklevel=2,
                )
        return image

    def _with_inclusions(self, key: str) -> np.ndarray:
        """The image of a coefficient. An inclusion that does not give it has the medium's."""
        background = np.broadcast_to(getattr(self.medium, key), self.grid.shape)
        image = background.copy()
        for count, table in enumerate(self._entries("inclusion"), start=1):
            with self.case.within(f"[[inclusion]] {count}"):
                if not {"mua", "musp"} & set(table):
                    raise InputError("it needs the key mua, or musp, or both")
                if table.get("musp") == 0:
                    raise InputError("musp is 0, but it must be positive")
                inside = self._inside(table)
                image[inside] = number(table[key], key, least=0) if key in table else background[inside]
        return image

    def _inside(self, inclusion: Mapping[str, Any]) -> np.ndarray:
        """The voxels of tissue that an inclusion covers."""
        if "file" not in inclusion:
            require_keys(inclusion, schema.SHAPE.required, "an inclusion without a file")
            inside = geometry.signed_distance(inclusion, self.grid) < 0
        elif extra := sorted(set(inclusion) - {"file", "mua", "musp"}):
            raise InputError(f"file and {extra[0]} are both given: keep either the file or the shape")
        else:
            file = inclusion["file"]
            image = self.grid.image(self._on_grid(file, *read_image(file)), str(file))
            inside = image < 0 if image.min() < 0 else image > 0
        if not np.any(inside & self.medium.inside):
            raise InputError("it covers no voxel of the tissue")
        return np.asarray(inside & self.medium.inside)

    def _scan(self, name: str) -> scans.Scan:
        table, nm = self._table(name), self.wavelength
        if schema.is_by_wavelength(self.tables[name]["file"]):  # there the wavelength has chosen the file
            table.pop("wavelength", None)
        data = self._scan("data") if name == "reference" and "data" in self.tables else {}
        with self.case.within(f"[{name}]"):
            return scans.at_wavelength(scans.inheriting(table, data), nm)

    def _table(self, name: str) -> dict[str, Any]:
        return self._entries(name)[0]

    def _entries(self, name: str) -> list[dict[str, Any]]:
        """The tables of this name, at the wavelength."""
        given = self.tables.get(name, {})
        entries = given if isinstance(given, list) else [given]
        varies = any(schema.is_by_wavelength(value) for entry in entries for value in entry.values())
        nm = self.wavelength if varies else None
        with self.case.within(f"[[{name}]]" if entries is given else f"[{name}]"):
            found = [spectral.resolved(entry, nm) for entry in entries]
        for count, entry in enumerate(found, start=1):
            if schema.AMOUNTS.accepts(entry.get("mua")):
                place = f"[[{name}]] {count}" if entries is given else f"[{name}]"
                entry["mua"] = mixed(self.case, place, entry["mua"], self.wavelength)
        return found
