"""Redbird's forward problem, solved on a grid and read back at the mesh's nodes."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastdot.errors import InputError
from fastdot.forward import memory, optodes
from fastdot.forward.accuracy import Body, accurate, at_frequencies, checked_accuracy
from fastdot.forward.operator import Operator
from fastdot.forward.solves import Reading, System
from fastdot.forward.validity import tissue_doubts
from fastdot.interop.redbird import cfg as read
from fastdot.interop.redbird.jacobian import active_pairs, by_nodes
from fastdot.problem import Grid, Medium, Probe
from fastdot.problem.checks import number
from fastdot.problem.medium import fresnel_reflection
from fastdot.problem.simplices import Simplices
from fastdot.problem.thin import lost_parts, thin_tissues
from fastdot.problem.voxelization import Voxelization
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
    cfg: Mapping[str, Any],
    *,
    spacing: float | None = None,
    accuracy: float | None = None,
    rfcw: Any = 1,
    return_jacobian: bool = False,
    **options: Any,
) -> tuple[Any, ...]:
    """Take the place of `redbirdpy.runforward`: detval[detector, source] and phi[node, source then detector].

    Both are real if `omega` is 0 or absent, and dictionaries if `prop` has several wavelengths. `cfg` need not have
    been through `meshprep`, and is left as it is. `rfcw` is 1, or 2 for steady light, or a list of both.
    `spacing` is the voxel size in mm: by default the elements' size up to 2 mm, or 0.8 of that for a box.
    With an `accuracy`, such as 0.02, detval is the diffusion equation's own to that share; phi stays the grid's.

    `return_jacobian` adds {"mua": ∂detval/∂μa as [node, pair]}, which Redbird's reconstruction takes in place of its
    own. That hands on all its `options`, which like those of Redbird's solver have no effect.
    """
    if unknown := [name for name in options if name not in _IGNORED and not return_jacobian]:
        raise read.refusal("options other than the solver's", f"runforward was given {unknown[0]!r}")
    if not (modes := np.ravel(rfcw).tolist()) or not set(modes) <= {1, 2}:
        raise InputError(
            f"rfcw is {rfcw!r}, but it must be 1 for modulated light, 2 for steady light, or a list of both"
        )
    cfgs, accuracy = read.by_wavelength(cfg), None if accuracy is None else checked_accuracy(accuracy)
    # Redbird can fit the optodes' coupling, or both kinds of light at once, only with its own Jacobian.
    derived = return_jacobian and len(modes) == 1 and options.get("sdcoupling", "n") in ("n", False)
    mesh = read.mesh(next(iter(cfgs.values())))
    voxels, answers = Voxelization(mesh, _grid(mesh, spacing)), {}
    for wavelength, own in cfgs.items():
        run = _Run.of(own, voxels)
        for doubt in run.doubts:
            warnings.warn(doubt, stacklevel=2)
        pairs = active_pairs(options.get("sd"), wavelength, len(run.sources), len(run.detectors)) if derived else None
        for mode in modes:
            frequency = read.frequency_mhz(own) * (mode == 1)
            answer = run.solved(frequency, pairs)
            if accuracy and len(run.detectors):
                probe, wanted = Probe(run.sources, run.detectors, frequency), np.ones(answer.detval.shape, bool)
                quantity = at_frequencies(run.system.medium, probe, accuracy)
                (exact,), _ = accurate(Body(run.system, sinks=False), probe, wanted, quantity, accuracy)
                answer = answer._replace(detval=exact if frequency else exact.real)
            answers[mode, wavelength] = answer

    def gathered(mode: int, name: str) -> Any:
        found = {wavelength: getattr(answers[mode, wavelength], name) for wavelength in cfgs}
        return found if len(found) > 1 else found.popitem()[1]

    detval, phi = (
        gathered(modes[0], name) if len(modes) == 1 else {mode: {key: gathered(mode, name)} for mode in modes}
        for name, key in (("detval", "detphi"), ("phi", "phi"))
    )
    if not return_jacobian:
        return detval, phi
    jacobians = {wavelength: answers[modes[0], wavelength].jacobian for wavelength in cfgs}
    return detval, phi, {"mua": jacobians.get(None, jacobians)} if derived else None


class _Answer(NamedTuple):
    detval: np.ndarray
    phi: np.ndarray
    jacobian: np.ndarray | None


@dataclass(frozen=True)
class _Run:
    """One wavelength's tissue on the grid, and where its optodes act."""

    voxels: Voxelization
    system: System
    sources: np.ndarray
    detectors: np.ndarray
    doubts: list[str]

    @classmethod
    def of(cls, cfg: dict[str, Any], voxels: Voxelization) -> "_Run":
        mesh, grid = voxels.shape, voxels.grid
        tissues = read.tissues(cfg, mesh)
        sources, detectors = (read.optodes(cfg, prefix, mesh, tissues) for prefix in ("src", "det"))
        _require_memory(mesh, grid, np.concatenate([sources, detectors]))
        mua, musp = (
            voxels.means(tissues.table, tissues.rows) if np.ptp(tissues.table, axis=0).any() else tissues.table[0]
        )
        doubts = ["cfg['prop'] gives some voxels a negative μa, which is taken as 0"] * bool(np.min(mua) < 0)
        medium = Medium(
            grid, np.maximum(mua, 0), musp, tissues.n, region=voxels.region, reflection=_reflection(cfg, tissues.n)
        )
        system = System(medium)
        _require_inside(system.operator, sources, "source", "src")
        _require_inside(system.operator, detectors, "detector", "det")
        doubts += lost_parts(voxels) + thin_tissues(voxels, medium, tissues.of) + tissue_doubts(medium)
        return cls(voxels, system, sources, detectors, doubts)

    def solved(self, frequency_mhz: float, pairs: np.ndarray | None) -> _Answer:
        """Every optode's field is read at the optodes and at the nodes. The Jacobian is that of the `pairs`."""
        operator, at_nodes, count = self.system.operator, self._at_nodes, len(self.sources)
        at_optodes = optodes.rows(operator, np.concatenate([self.sources, self.detectors]))
        covered = np.flatnonzero(operator.covered)
        watched = sparse.vstack([at_optodes, at_nodes[:: -(-at_nodes.shape[0] // _WATCHED)]], format="csr")
        reading = Reading(sparse.csr_array(watched), covered, _ACCURACY, single=True)
        values, fields = self.system.solve(frequency_mhz, at_optodes / self.voxels.grid.voxel_volume, reading)
        phi = np.empty((at_nodes.shape[0], at_optodes.shape[0]), complex if frequency_mhz else float)
        shares = at_nodes[:, covered].astype(np.float32)

        def interpolate(start: int) -> None:
            block = slice(start, start + _NODES_AT_A_TIME)
            phi.view(float)[block] = shares[block] @ fields.view(np.float32)

        thread_map(interpolate, range(0, len(phi), _NODES_AT_A_TIME))
        detval = np.array((values if frequency_mhz else values.real)[count : phi.shape[1], :count])
        jacobian = None if pairs is None else by_nodes(operator, self.voxels, fields, count, pairs)
        return _Answer(detval if len(self.detectors) else np.zeros(0), phi, jacobian)

    @cached_property
    def _at_nodes(self) -> sparse.csr_array:
        operator, nodes, grid = self.system.operator, self.voxels.shape.nodes, self.voxels.grid
        gaps = np.linalg.norm(grid.positions(optodes.nearest_voxels(operator, nodes)) - nodes, axis=1)
        if gaps.max() > optodes.reach(grid) + max(grid.spacing):
            raise InputError(
                f"some nodes lie far from every voxel of tissue, at a spacing of {max(grid.spacing):.3g} "
                "mm. Remove nodes that belong to no element, or pass a smaller `spacing` if the mesh has thin parts."
            )
        return optodes.rows(operator, nodes)


def _grid(mesh: Simplices, spacing: float | None) -> Grid:
    if spacing is None:
        spacing = min(mesh.element_size, _COARSEST) * (_BOX_REFINEMENT if mesh.is_box else 1)
    grid = mesh.grid(number(spacing, "spacing", least=1e-6))
    _require_memory(mesh, grid, mesh.nodes[:1])
    return grid


def _require_memory(mesh: Simplices, grid: Grid, points: np.ndarray) -> None:
    needed = memory.simulation_bytes(grid, Probe(points, points, 0))
    needed += _FIELD_BYTES * len(points) * max(grid.size, len(mesh.nodes))
    memory.require(needed, "runforward", grid, ", and check that the nodes are in mm")


def _reflection(cfg: dict[str, Any], n: float) -> float:
    reff = read.effective_reflectance(cfg)
    return fresnel_reflection(read.bulk_index(cfg, n)) if reff is None else (1 + reff) / (1 - reff)


def _require_inside(operator: Operator, points: np.ndarray, kind: str, prefix: str) -> None:
    grid, depth = operator.medium.grid, optodes.depths(operator, points)[0]
    if (outside := np.flatnonzero(depth < -_OUTSIDE * max(grid.spacing))).size:
        raise InputError(
            f"{kind} {outside[0]} lies outside the mesh, at ({', '.join(f'{x:.4g}' for x in points[outside[0]])}), "
            f"once it is moved 1/(μa + μs′) along its direction. Is cfg['{prefix}pos'] on the surface, "
            f"and does cfg['{prefix}dir'] point into the tissue? Are all lengths in mm?"
        )
