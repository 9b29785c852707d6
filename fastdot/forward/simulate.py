"""The forward model's public functions."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastdot.forward import memory, optodes
from fastdot.forward.operator import Operator
from fastdot.forward.solves import Reading, System
from fastdot.forward.units import geometry_doubts
from fastdot.problem import Measurements, Medium, Probe
from fastdot.problem.checks import instance, number
from fastdot.problem.probe import checked_frequencies
from fastdot.solvers.solver import check_solver


def assemble(medium: Medium, frequency_mhz: float, *, mua: ArrayLike | None = None) -> sparse.csr_array:
    """The matrix of −∇·D∇ + μa + iωn/c per unit volume, with one row for every voxel; real at 0 MHz.

    `mua` replaces the absorption term alone: D stays the medium's.
    """
    instance(medium, "medium", Medium)
    (frequency,) = checked_frequencies(number(frequency_mhz, "frequency_mhz"), "frequency_mhz")
    memory.require(memory.MATRIX_BYTES * medium.grid.size, "the matrix", medium.grid)
    absorption = None if mua is None else medium.grid.coefficient(mua, "mua")
    return Operator(medium, absorption).stencil(frequency).to_sparse()


def simulate(
    medium: Medium,
    probe: Probe,
    *,
    mua: ArrayLike | None = None,
    solver: str = "auto",
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Measurements:
    """The complex fluence at every detector for every source and frequency, each right to 1e-6 of itself.

    `mua` replaces the absorption term alone: D stays the medium's. `progress(done, total)` counts solves.
    """
    instance(medium, "medium", Medium)
    instance(probe, "probe", Probe)
    check_solver(solver)
    grid = medium.grid
    memory.require(memory.simulation_bytes(grid, probe), "simulating", grid, ", or fewer optodes at a time")
    absorption = None if mua is None else grid.coefficient(mua, "mua")
    for doubt in geometry_doubts(medium, probe):
        warnings.warn(doubt, stacklevel=2)
    system = System(medium, mua=absorption, solver=solver, executor=executor)
    return Measurements(probe, transfer(system, probe, progress))


def transfer(system: System, probe: Probe, progress: Callable[[int, int], None] | None = None) -> np.ndarray:
    """values[frequency, detector, source], for arguments that are checked already."""
    sources, detectors = optodes.weights(system.operator, probe)
    swapped = detectors.shape[0] < sources.shape[0]  # the matrix is symmetric, so solve for the fewer
    if swapped:
        sources, detectors = detectors, sources
    done, total = 0, len(probe.frequencies_mhz) * sources.shape[0]

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress:
            progress(done, total)

    values = [system.solve(f, sources, Reading(detectors), advance=advance)[0] for f in probe.frequencies_mhz]
    return np.swapaxes(values, 1, 2) if swapped else np.array(values)
