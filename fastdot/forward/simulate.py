"""The forward model's public functions."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastdot.errors import GridWarning
from fastdot.forward import memory, optodes
from fastdot.forward.accuracy import Body, accurate, at_frequencies, checked_accuracy, grid_doubt
from fastdot.forward.operator import Operator
from fastdot.forward.pairs import Used, checked_pairs, in_use, stood
from fastdot.forward.solves import Block, Reading, System
from fastdot.forward.units import geometry_doubts
from fastdot.forward.validity import tissue_doubts, validity_doubts
from fastdot.problem import Measurements, Medium, Probe
from fastdot.problem.checks import instance, number
from fastdot.problem.probe import checked_frequencies
from fastdot.solvers.solver import check_solver

_WATCHED = 1000  # voxels, spread over the tissue, at which a whole field is held to the values' accuracy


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
    accuracy: float | None = None,
    mua: ArrayLike | None = None,
    pairs: ArrayLike | None = None,
    solver: str = "auto",
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Measurements:
    """The complex fluence at every detector for every source and frequency.

    With an `accuracy`, such as 0.02, the values are the diffusion equation's own to that share, and `sigma` is each
    one's estimated error. Without, they are the grid's, solved to 1e-6, and a `GridWarning` tells if
    those are likely to be over 20% off.

    `mua` replaces the absorption term alone: D stays the medium's. `pairs` is a boolean array
    [detector, source] of those that are wanted: the others cost nothing, and are NaN. `progress(done, total)`
    counts solves or, with an accuracy, pairs.
    """
    instance(medium, "medium", Medium)
    instance(probe, "probe", Probe)
    memory.require(
        memory.simulation_bytes(medium.grid, probe), "simulating", medium.grid, ", or fewer optodes at a time"
    )
    wanted = checked_pairs(pairs, probe)
    accuracy = None if accuracy is None else checked_accuracy(accuracy)
    system = checked_system(medium, probe, wanted, mua=mua, solver=solver, executor=executor)
    if accuracy:
        quantity = at_frequencies(medium, probe, accuracy)
        return Measurements(probe, *accurate(Body(system), probe, wanted, quantity, accuracy, progress))
    values = transfer(system, probe, progress, wanted)
    # Where diffusion does not hold, of which the caller has been told, its exact values are no way out.
    if (doubt := grid_doubt(system.operator, probe, wanted)) and not tissue_doubts(medium):
        warnings.warn(doubt, GridWarning, stacklevel=2)
    return Measurements(probe, values)


def grid_values(
    medium: Medium, probe: Probe, *, mua: ArrayLike | None = None, pairs: np.ndarray | None = None
) -> Measurements:
    """What plain `simulate` gives, with no warning, for callers that mean the grid's own values."""
    memory.require(memory.simulation_bytes(medium.grid, probe), "simulating", medium.grid)
    system = System(medium, mua=None if mua is None else medium.grid.coefficient(mua, "mua"))
    return Measurements(probe, transfer(system, probe, pairs=pairs))


def fluence(
    medium: Medium,
    probe: Probe,
    *,
    mua: ArrayLike | None = None,
    solver: str = "auto",
    executor: Executor | None = None,
) -> np.ndarray:
    """The complex field of each source, as [frequency, source, *grid.shape], with 0 in the air."""
    instance(medium, "medium", Medium)
    instance(probe, "probe", Probe)
    grid, (frequencies, _, count) = medium.grid, probe.shape
    needed = memory.simulation_bytes(grid, probe) + 16.0 * count * (frequencies + 2) * grid.size
    memory.require(needed, "the fluence", grid, ", or fewer sources at a time")
    system = checked_system(medium, probe, checked_pairs(None, probe), mua=mua, solver=solver, executor=executor)
    read = optodes.within_reach(system.operator, probe.detectors)  # what they read is as right as in `simulate`
    sources, detectors = optodes.weights(system.operator, stood(system.operator, probe, np.ones(count, bool), read))
    voxels, detectors = np.flatnonzero(system.operator.inside), detectors[np.flatnonzero(read)]
    watched = system.operator.ends(voxels[:: -(-len(voxels) // _WATCHED)]).matrix(grid.size)
    reading = Reading(sparse.csr_array(sparse.vstack([detectors, watched])), voxels, by_source=True)
    out = np.zeros((frequencies, count, grid.size), complex)
    for images, frequency in zip(out, probe.frequencies_mhz, strict=True):
        images[:, voxels] = system.solve(frequency, sources, reading)[1].T
    return out.reshape(frequencies, count, *grid.shape)


def checked_system(
    medium: Medium,
    probe: Probe,
    pairs: np.ndarray,
    *,
    mua: ArrayLike | None = None,
    solver: str,
    executor: Executor | None,
) -> System:
    """The system for a public function, whose caller is warned of what is doubtful."""
    check_solver(solver)
    absorption = None if mua is None else medium.grid.coefficient(mua, "mua")
    system = System(medium, mua=absorption, solver=solver, executor=executor)
    used = probe.subset(*in_use(pairs))
    for doubt in geometry_doubts(medium, probe) or validity_doubts(system.operator, used):
        warnings.warn(doubt, stacklevel=3)
    return system


def transfer(
    system: System, probe: Probe, progress: Callable[[int, int], None] | None = None, pairs: np.ndarray | None = None
) -> np.ndarray:
    """values[frequency, detector, source], for arguments that are checked already."""
    used = Used.of(system.operator, probe, checked_pairs(None, probe) if pairs is None else pairs)
    done, total = 0, len(probe.frequencies_mhz) * min(used.pairs.shape)

    def hear(block: Block) -> None:
        nonlocal done
        done += block.done
        if progress and block.done:
            progress(done, total)

    if progress:
        system.tally.hear = hear
    return used.scattered(used.values(system, probe.frequencies_mhz), probe.shape[1:])
