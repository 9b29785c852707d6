"""The Jacobian's matrix with no whole field: each group of pairs is solved only where its light goes.

Beyond that the field is taken to be 0. A group's rows are formed where it is solved, and its fields are then dropped.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fastdot.forward import memory
from fastdot.forward.derivative import Side, StencilSlopes, reciprocal, through_weights
from fastdot.forward.matrix import Products, Rows, check_entries
from fastdot.forward.part import Part
from fastdot.forward.reach import Reach
from fastdot.forward.solves import Reading, System, both_sides
from fastdot.solvers.executors import delegate
from fastdot.solvers.solver import Solver
from fastdot.solvers.stencil import Stencil
from fastdot.solvers.threads import core_count, serial_blas, thread_map

_FIELDS_SHARE = 0.25  # of the memory, for the fields of all groups in hand
_BEYOND = 10.0  # times the cutoff: the share of a path that may lie beyond what is solved
_ACCURACIES = 1e-6, 1e-2


@dataclass(frozen=True)
class _Group:
    """All that a worker needs. The `terms` [5, voxel] are the diagonal, the mass and the links on its part."""

    part: Part
    products: Products
    terms: np.ndarray
    modulations: list[float]
    sides: tuple[Side, Side]
    pairs: np.ndarray
    corners: np.ndarray
    solver: str
    accuracy: float

    def rows(self, threads: int | None = None) -> list[Rows]:
        """For each frequency."""
        with serial_blas():
            return [self._rows(modulation, threads) for modulation in self.modulations]

    def _rows(self, modulation: float, threads: int | None) -> Rows:
        part, (diagonal, mass) = self.part, self.terms[:2]
        diagonal = diagonal + 1j * modulation * mass if modulation else diagonal
        solver = Solver(Stencil(part.image(diagonal, self.terms[0].mean()), part.image(self.terms[2:])), self.solver)
        weights = [part.weights(side.weights) for side in self.sides]
        reading = Reading(None, part.places, self.accuracy, single=True)
        values, fields = both_sides(solver, weights, self.pairs, reading, threads)
        del solver

        def read(side: int, voxels: np.ndarray) -> np.ndarray:
            return np.column_stack([field[part.among(voxels)] for field in fields[side]])

        rows = self.products.rows(fields, self.pairs, -reciprocal(values), self.corners, threads)
        return Rows(rows, through_weights(self.sides, self.pairs, read, values))


def rows_by_groups(
    system: System,
    slopes: StencilSlopes,
    sides: tuple[Side, Side],
    pairs: np.ndarray,
    places: np.ndarray,
    frequencies_mhz: np.ndarray,
    onto: sparse.csr_array | None,
    cutoff: float,
) -> Rows:
    """`places` are those of each pair's two optodes, as [pair, axis]."""
    operator, grid = system.operator, system.medium.grid
    counted = operator.covered if onto is None else np.diff(onto.indptr) > 0
    reach = Reach(operator, (sides[0].weights, sides[1].weights), pairs, counted.ravel(), _BEYOND * cutoff)
    threads, mass = memory.threads(grid, len(places)), operator.mass
    groups = reach.groups(places, 1 + bool(frequencies_mhz.any()), _FIELDS_SHARE * memory.installed() / threads / 4)
    modulations, optodes = [system.medium.modulation(each) for each in frequencies_mhz], np.nonzero(pairs)
    answers = dict[int, list[Rows]]()

    def group(k: int) -> _Group:
        part, (read, lit) = reach.part(groups[k]), (np.unique(side[groups[k]]) for side in optodes)
        voxels, some = part.voxels, np.zeros_like(pairs)
        some[optodes[0][groups[k]], optodes[1][groups[k]]] = True
        links = operator.static.links.reshape(3, -1).take(voxels, 1) * part.joined
        return _Group(
            part,
            Products.of(part, slopes.at(voxels).astype(np.float32), slopes.owners[voxels], onto, cutoff),
            np.vstack([operator.static.diagonal.take(voxels), mass.take(voxels), links]),
            modulations,
            (sides[0].take(read), sides[1].take(lit)),
            some[np.ix_(read, lit)],
            reach.corners[groups[k]],
            system.solver,
            float(np.clip(math.sqrt(cutoff), *_ACCURACIES)),
        )

    def keep(k: int, rows: list[Rows]) -> None:
        answers[k] = rows
        check_entries(sum(each.stencil.nnz for rows in list(answers.values()) for each in rows), grid)

    left = list(range(len(groups)))
    if system.executor:
        left = delegate(system.executor, _Group.rows, lambda k: (group(k),), left, keep)
    threads = max(min(threads, len(left)), 1)
    thread_map(lambda k: keep(k, group(k).rows(max(core_count() // threads, 1))), left, threads)
    order = np.argsort(np.concatenate(groups)) + len(places) * np.arange(len(modulations))[:, None]
    stacked = Rows.of_blocks([answers[k][f] for f in range(len(modulations)) for k in range(len(groups))])
    answers.clear()
    return Rows(*(each[order.ravel()] for each in stacked))
