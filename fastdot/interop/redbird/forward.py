"""Redbird's forward problem, solved on a grid and read back at the mesh's nodes."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward import memory, optodes
from fastdot.forward.accuracy import Body, accurate, at_frequencies, checked_accuracy
from fastdot.forward.operator import Operator
from fastdot.forward.solves import Reading, System
from fastdot.forward.validity import tissue_doubts
from fastdot.interop.mesh import Mesh
from fastdot.interop.redbird import cfg as read
from fastdot.interop.redbird.thin import thin_tissues
from fastdot.problem import Grid, Medium, Probe
from fastdot.problem.checks import number
from fastdot.problem.medium import fresnel_reflection
from fastdot.solvers.threads import thread_map

_COARSEST = 2.0  # mm; larger elements may still describe the shape well, but larger voxels do not
_BOX_REFINEMENT = 0.8  # a box is solved so fast that its voxels can be smaller than its elements
_ACCURACY = 1e-2  # the bound on each value's error, below either discretization's; the error itself is about 1e-5
_WATCHED = 300  # nodes, spread over the mesh, that are held to that accuracy along with the detectors
_OUTSIDE = 0.1  # voxels; the surface on the grid is within this of the mesh's
_NODES_AT_A_TIME = 1024  # their fields stay in cache
_FIELD_BYTES = 8 + 16  # an optode's field at a voxel in single precision, and at a node in double
# What these choose of Redbird's solver, or list of the pairs, does not change its two arrays.
_IGNORED = ("sd", "method", "solverflag", "tol", "maxiter", "rhsblock", "nthread", "spd", "verbose")


def runforward(
    cfg: Mapping[str, Any], *, spacing: float | None = None, accuracy: float | None = None, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Take the place of `redbirdpy.runforward`: detval[detector, source] and phi[node, source then detector].

    Both are real if `omega` is 0 or absent. `cfg` need not have been through `meshprep`, and is left as it is.
    `spacing` is the voxel size in mm: by default the elements' size up to 2 mm, or 0.8 of that for a box.
    With an `accuracy`, such as 0.02, detval is the diffusion equation's own to that share; phi stays the grid's.
    Redbird's solver `options` are accepted and have no effect. What is not supported raises `InputError`.
    """
    for name, value in options.items():
        if name not in _IGNORED and not (name == "return_jacobian" and not value):
            raise read.refusal("options other than the solver's", f"runforward was given {name!r}")
    cfg, accuracy = read.supported(cfg), None if accuracy is None else checked_accuracy(accuracy)
    mesh, frequency = read.mesh(cfg), read.frequency_mhz(cfg)
    tissues = read.tissues(cfg, mesh)
    sources, detectors = (read.optodes(cfg, prefix, mesh, tissues) for prefix in ("src", "det"))
    points = np.concatenate([sources, detectors])
    grid = _grid(mesh, spacing, points)
    (mua, musp), region = mesh.rasterize(grid, tissues.table, tissues.rows)
    system = System(Medium(grid, mua, musp, tissues.n, region=region, reflection=_reflection(cfg, tissues.n)))
    _require_inside(system.operator, sources, "source", "src")
    _require_inside(system.operator, detectors, "detector", "det")
    jobs: list[Callable[[], Any]] = [
        lambda: _node_weights(system.operator, mesh),
        lambda: thin_tissues(mesh, tissues, system.medium) + tissue_doubts(system.medium),
    ]
    at_nodes, doubts = thread_map(lambda job: job(), jobs)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    values, phi = _solve(system, frequency, optodes.rows(system.operator, points), at_nodes)
    detval = np.array(values[len(sources) :, : len(sources)]) if len(detectors) else np.zeros(0)
    if accuracy and len(detectors):
        probe, pairs = Probe(sources, detectors, frequency), np.ones(detval.shape, bool)
        quantity = at_frequencies(system.medium, probe, accuracy)
        (exact,), _ = accurate(Body(system, sinks=False), probe, pairs, quantity, accuracy)
        detval = exact if frequency else exact.real
    return detval, phi


def _grid(mesh: Mesh, spacing: float | None, points: np.ndarray) -> Grid:
    if spacing is None:
        spacing = min(mesh.element_size, _COARSEST) * (1 if len(mesh.curved_faces) else _BOX_REFINEMENT)
    grid = mesh.grid(number(spacing, "spacing", least=1e-6))
    needed = memory.simulation_bytes(grid, Probe(points, points, 0))
    needed += _FIELD_BYTES * len(points) * max(grid.size, len(mesh.nodes))
    memory.require(needed, "runforward", grid, ", and check that the nodes are in mm")
    return grid


def _reflection(cfg: dict[str, Any], n: float) -> float:
    reff = read.effective_reflectance(cfg)
    return fresnel_reflection(read.bulk_index(cfg, n)) if reff is None else (1 + reff) / (1 - reff)


def _require_inside(operator: Operator, points: np.ndarray, kind: str, prefix: str) -> None:
    grid, depth = operator.medium.grid, optodes.depths(operator, points)[0]
    if (outside := np.flatnonzero(depth < -_OUTSIDE * max(grid.spacing))).size:
        raise InputError(
            f"{kind} {outside[0]} lies outside the mesh, at ({', '.join(f'{x:.4g}' for x in points[outside[0]])}), "
            f"once it is moved 1/(μa + μs′) along its direction. Is cfg['{prefix}pos'] on the surface, "
            f"and does cfg['{prefix}dir'] point into the tissue? Its rows are counted from 0."
        )


def _node_weights(operator: Operator, mesh: Mesh) -> sparse.csr_array:
    grid = operator.medium.grid
    gaps = np.linalg.norm(grid.positions(optodes.nearest_voxels(operator, mesh.nodes)) - mesh.nodes, axis=1)
    if gaps.max() > optodes.reach(grid) + max(grid.spacing):
        raise InputError(
            f"some nodes lie far from every voxel of tissue, at a spacing of {max(grid.spacing):.3g} "
            "mm. Remove nodes that belong to no element, or pass a smaller `spacing` if the mesh has thin parts."
        )
    return optodes.rows(operator, mesh.nodes)


def _solve(
    system: System, frequency_mhz: float, at_optodes: sparse.csr_array, at_nodes: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """Every optode's field, at the optodes and at the nodes."""
    count, voxels = at_optodes.shape[0], np.flatnonzero(system.operator.covered)
    watched = sparse.vstack([at_optodes, at_nodes[:: -(-at_nodes.shape[0] // _WATCHED)]], format="csr")
    reading = Reading(sparse.csr_array(watched), voxels, _ACCURACY, single=True)
    values, fields = system.solve(frequency_mhz, at_optodes / system.medium.grid.voxel_volume, reading)
    phi = np.empty((at_nodes.shape[0], count), complex if frequency_mhz else float)
    shares = at_nodes[:, voxels].astype(np.float32)

    def interpolate(start: int) -> None:
        block = slice(start, start + _NODES_AT_A_TIME)
        phi.view(float)[block] = shares[block] @ fields.view(np.float32)

    thread_map(interpolate, range(0, len(phi), _NODES_AT_A_TIME))
    return values[:count] if frequency_mhz else values[:count].real, phi
