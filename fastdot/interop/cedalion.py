"""A back end for Cedalion's `ForwardModel`, in place of Monte Carlo. It keeps Cedalion's files and conventions."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fastdot import storage
from fastdot.errors import InputError
from fastdot.forward import memory, optodes
from fastdot.forward.matrix import Products, checked_onto
from fastdot.forward.part import Part
from fastdot.forward.sites import Ends
from fastdot.forward.solves import Reading, System
from fastdot.problem import Grid, Medium, Probe
from fastdot.problem.checks import number
from fastdot.solvers.threads import runs

_ATTRIBUTES = "head_model", "measurement_list", "optode_pos", "tissue_properties", "unitinmm", "volume"
_BLOCK = 16  # fields that are held at a time on their way to a file
_CUTOFF = 1e-9  # of a row's peak in the scalp, and far under what a channel shows of the brain


def compute_fluence(
    model: Any, path: storage.PathLike, *, least_musp: float = 0.3, executor: Executor | None = None
) -> None:
    """Write the file that `model.compute_fluence_mcx(path)` would, with every optode as a source.

    Diffusion does not hold in Cedalion's clear CSF, so no tissue gets a μs′ under `least_musp`.
    """
    xarray, files = _packages(model)
    labels, wavelengths = model.optode_pos.label.values, model.measurement_list.wavelength.unique()
    units, image = "1 / millimeter ** 2", np.zeros(model.volume.shape, np.float32)
    at_optodes = np.empty((len(labels), len(labels), len(wavelengths)))
    with storage.replacing(path) as scratch, files.FluenceFile(scratch, "w") as file:
        file.create_fluence_dataset(model.optode_pos, wavelengths, image.shape, units)
        for alike, light in _lights(model, least_musp, executor):
            for run in runs(len(labels), _BLOCK):
                values, fields = light.solve(run, None)
                at_optodes[run, :, alike] = values.T[..., None]
                for optode, field in enumerate(fields.T, run.start):
                    image.put(light.voxels, field)
                    for wavelength in alike:
                        file.set_fluence_by_index(optode, wavelength, image)
        coords = {"optode1": labels, "optode2": labels, "wavelength": wavelengths}
        file.set_fluence_at_optodes(xarray.DataArray(at_optodes, coords, list(coords), attrs={"units": units}))


def compute_sensitivity(
    model: Any, path: storage.PathLike, *, least_musp: float = 0.3, executor: Executor | None = None
) -> Any:
    """Write and return the `Adot` that `model.compute_sensitivity` would make of that file, with no file between.

    It is the product of two sources' fields over the fluence in the optodes' voxels, and so it is larger than
    `fastdot.sensitivity`.
    """
    xarray, files = _packages(model)
    head, listed, labels = model.head_model, model.measurement_list, model.optode_pos.label.values.tolist()
    channels, wavelengths = listed[["channel", "source", "detector"]].drop_duplicates(), listed.wavelength.unique()
    if absent := sorted({*channels.source, *channels.detector} - set(labels)):
        raise InputError(f"the measurement list names the optode {absent[0]}, which has no position")
    source, detector = (np.array([labels.index(each) for each in channels[side]]) for side in ("source", "detector"))
    pairs = np.zeros((len(labels), len(labels)), bool)
    pairs[detector, source] = True
    order = np.searchsorted(np.flatnonzero(pairs), detector * len(labels) + source)
    to_vertices = sparse.hstack([head.voxel_to_vertex_brain, head.voxel_to_vertex_scalp], format="csr")
    out = np.zeros((len(channels), to_vertices.shape[1], len(wavelengths)))
    for alike, light in _lights(model, least_musp, executor):
        rows = light.rows(pairs, checked_onto(to_vertices, light.system.medium.grid))
        out[:, :, alike] = rows[order].toarray()[..., None]
    measured = set(zip(listed.channel, listed.wavelength, strict=True))
    out *= np.array([[(channel, nm) in measured for nm in wavelengths] for channel in channels.channel])[:, None]

    coords: dict[str, Any] = {name: ("channel", channels[name].tolist()) for name in channels}
    coords["wavelength"] = "wavelength", wavelengths.tolist()
    coords["is_brain"] = "vertex", np.arange(out.shape[1]) < head.brain.nvertices
    if "parcel" in (own := head.brain.vertices.coords):
        coords["parcel"] = "vertex", np.concatenate([own["parcel"].values, ["scalp"] * head.scalp.nvertices])
    adot = xarray.DataArray(out, coords, ("channel", "vertex", "wavelength"), attrs={"units": "mm"})
    with storage.replacing(path) as scratch:
        files.save_Adot(scratch, adot)
    return adot


@dataclass(frozen=True)
class _Light:
    """A head's equation, each optode as a source and as the voxel that it lies in, and the voxels of tissue."""

    system: System
    sources: sparse.csr_array
    readers: sparse.csr_array
    voxels: np.ndarray

    @classmethod
    def of(cls, medium: Medium, points: np.ndarray, executor: Executor | None) -> "_Light":
        probe = Probe(points, points, 0)
        memory.require(memory.simulation_bytes(medium.grid, probe), "the fluence", medium.grid)
        system = System(medium, executor=executor)
        readers = Ends.of(medium.grid, optodes.nearest_voxels(system.operator, points)).matrix(medium.grid.size)
        return cls(system, optodes.weights(system.operator, probe)[0], readers, np.flatnonzero(medium.inside))

    def solve(self, run: slice, pairs: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The values[reader, source] of these pairs, and the fields[voxel, source]."""
        reading = Reading(self.readers, self.voxels, single=True, by_source=True)
        values, fields = self.system.solve(0.0, self.sources[run], reading, pairs=pairs)
        return values.real.clip(0), np.maximum(fields, 0, out=fields)  # far away, rounding may leave either sign

    def rows(self, pairs: np.ndarray, onto: sparse.csr_array) -> sparse.csr_array:
        grid, count = self.system.medium.grid, len(self.voxels)
        part, slopes = Part.of(grid, self.system.medium.inside), np.zeros((4, count), np.float32)
        memory.require(4.0 * count * len(pairs), "the optodes' fields", grid, ", or compute_fluence")
        values, fields = self.solve(slice(None), pairs | pairs.T)
        means, images, slopes[0] = (values + values.T)[pairs] / 2, list(fields.T), grid.voxel_volume
        products = Products.of(part, slopes, part.voxels, onto, _CUTOFF)
        return products.rows((images, images), pairs, 1 / np.where(means > 0, means, np.inf))


def _lights(model: Any, least_musp: float, executor: Executor | None) -> Iterator[tuple[list[int], _Light]]:
    """The wavelengths' indices that share their tissues' values, with the light in those. Voxel centres are whole."""
    least, step, table = number(least_musp, "least_musp", least=0), model.unitinmm, np.asarray(model.tissue_properties)
    tables = np.broadcast_to(np.atleast_3d(table), (len(table), 4, model.measurement_list.wavelength.nunique()))
    distinct, which = np.unique(tables, axis=2, return_inverse=True)
    grid, commonest = Grid(model.volume.shape, step, -step / 2), np.bincount(model.volume.ravel())[1:].argmax() + 1
    for k, (mua, mus, g, n) in enumerate(distinct.T):
        tissues = dict(enumerate(zip(mua, np.maximum(mus * (1 - g), least), strict=True)))
        medium = Medium.from_labels(grid, model.volume, tissues, n[commonest])
        yield np.flatnonzero(which == k).tolist(), _Light.of(medium, step * np.asarray(model.optode_pos), executor)


def _packages(model: Any) -> tuple[Any, Any]:
    if not all(hasattr(model, name) for name in _ATTRIBUTES):
        raise InputError(f"model must be Cedalion's ForwardModel, not {type(model).__name__}")
    import xarray
    from cedalion.io import forward_model

    return xarray, forward_model
