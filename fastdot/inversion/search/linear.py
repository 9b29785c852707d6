"""The nuisances' columns, and everything else that is linearized about one background and one probe.

    ln(data) = ln Ψ(pieces) + columns · coefficients + errors

Real arrays are indexed [frequency, part, detector, source], where the parts are ln(amplitude) and phase.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.forward import memory, shifts
from fastdot.forward.accuracy.estimates import error_of
from fastdot.forward.model import FullModel
from fastdot.forward.smooth import cosine_derivatives
from fastdot.inversion.comparison import as_parts, logarithm, optode_phases, quotient
from fastdot.inversion.search.groups import BULK, COMMON, EACH, INDEX
from fastdot.inversion.search.models import Models
from fastdot.inversion.search.neighbours import robust_gains
from fastdot.inversion.search.scan import Scan
from fastdot.problem import Medium, Probe
from fastdot.solvers.dense import Matrix, product
from fastdot.unknowns.levelset import LevelSet
from fastdot.unknowns.shape import Shape

COLUMN_BYTES = 56  # of one of the background's modes for one value, with its weighted copies

_MM = 3.0  # the shift of an optode that counts as a distance of 1
_FAR_OUT, _FAR_OUT_MM = 5.0, 2.0  # times the median shift; and at least


class Place(NamedTuple):
    """The background's coefficients [μa or μs′, mode], and the optodes' shifts in mm along the surface."""

    background: np.ndarray
    shifts: np.ndarray

    @classmethod
    def first(cls, scan: Scan) -> "Place":
        return cls(np.zeros((2, len(scan.modes))), np.zeros((sum(scan.probe.shape[1:]), scan.medium.grid.ndim - 1)))

    def length(self, scan: Scan) -> float:
        """As a step, in the logarithms of the background. A field counts by twice its RMS, which its peaks reach."""
        modes = scan.modes
        bulk = np.abs(list(modes.bulk_logs(self.background).values())).max(axis=0)
        spread = np.hypot(modes.unevenness(self.background), modes.layering(self.background))
        return float(max(np.hypot(bulk, 2 * spread).max(), np.linalg.norm(self.shifts, axis=1).max() / _MM))


def far_out(shifts: np.ndarray) -> np.ndarray:
    """Those that are no part of the scatter of the rest."""
    return np.asarray(abs(shifts) > max(_FAR_OUT * np.median(abs(shifts)), _FAR_OUT_MM))


def models_at(scan: Scan, place: Place, basis: dict[str, np.ndarray] | None = None) -> Models:
    system = scan.system(scan.modes.applied(scan.medium, place.background))
    return Models(scan, system, shifts.shifted(system.operator, scan.probe, place.shifts), basis or {})


@dataclass(frozen=True, eq=False)
class Instrument:
    """The grid's error and the optodes' slopes. They are costly and change slowly, so they keep their own `place`."""

    scan: Scan
    place: Place

    @cached_property
    def grid_error(self) -> np.ndarray:
        scan, (full, probe) = self.scan, self._model
        return np.asarray(
            np.nan_to_num(error_of(full.system, probe, np.asarray(scan.errors.used.any(axis=0)))) + scan.finer
        )

    @cached_property
    def slopes(self) -> sparse.csr_array:
        """∂ ln Ψ by the shifts."""
        return self._by_optode(self._slopes)

    @cached_property
    def spreads(self) -> sparse.csr_array:
        """Nearly ∂ ln Ψ by half the variance of each optode's spot, along each direction."""
        return self._by_optode(self._slopes**2)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return shifts.derivatives(self._model[0], self.scan.probe, self.place.shifts)

    def _by_optode(self, values: np.ndarray) -> sparse.csr_array:
        """A value moves with its own source and its own detector alone."""
        parts = as_parts(values)
        _, _, detectors, sources, _, count = parts.shape
        optodes = np.stack(np.broadcast_arrays(np.arange(sources), sources + np.arange(detectors)[:, None]), axis=-1)
        columns = np.broadcast_to(optodes[..., None] * count + np.arange(count), parts.shape).ravel()
        starts = np.arange(0, parts.size + 1, 2 * count)
        return sparse.csr_array((parts.ravel(), columns, starts), (len(starts) - 1, self.place.shifts.size))

    @cached_property
    def _model(self) -> tuple[FullModel, Probe]:
        scan = self.scan
        system = scan.system(scan.modes.applied(scan.medium, self.place.background * (scan.modes.bands < 0)))
        probe = shifts.shifted(system.operator, scan.probe, self.place.shifts)
        return FullModel(system, probe), probe


@dataclass(frozen=True, eq=False)
class Linear:
    """The `models` stand at the `place`, and the columns of the `wanted` groups are formed with the `anchor` in them.

    Without an `instrument`, the grid's values are taken for the equation's.
    """

    scan: Scan
    place: Place
    anchor: Shape
    wanted: np.ndarray
    models: Models
    instrument: Instrument | None

    @cached_property
    def modes(self) -> np.ndarray:
        """Those of the background's that have columns."""
        return np.flatnonzero(self.wanted[BULK[:, None] + self.scan.modes.groups].any(axis=0))

    @cached_property
    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns [value, column], the background's first; and the group of each."""
        scan, blocks = self.scan, [self._of_the_background()]
        owners = [(BULK[:, None] + scan.modes.groups[self.modes]).ravel()]
        if self.wanted[INDEX["near pairs"]]:
            delays = scan.probe.frequencies_mhz / (scan.probe.frequencies_mhz.max() or 1)
            near = scan.errors.nearness[..., None] ** [1, 2]
            blocks += [near * unit[:, None, None, None] for unit in (np.ones(len(delays)), 1j * delays)]
            owners.append(np.full(4, INDEX["near pairs"]))
        if self.instrument and self.wanted[INDEX["grid"]]:
            blocks.append(self.instrument.grid_error[..., None])
            owners.append(np.array([INDEX["grid"]]))
        columns = as_parts(np.concatenate(blocks, axis=-1, dtype=np.complex64))
        return columns.reshape(2 * scan.errors.used.size, columns.shape[-1]), np.concatenate(owners)

    @cached_property
    def sparse(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The same for the optodes' shifts and spots, and for the pairs' own gains."""
        frequencies, pairs = self.scan.probe.shape[0], self.scan.errors.used[0].size
        blocks = {INDEX["position"]: sparse.csr_array((2 * frequencies * pairs, 0))}
        if self.instrument and self.wanted[INDEX["position"]]:
            blocks[INDEX["position"]] = self.instrument.slopes
        if self.instrument and self.wanted[INDEX["spot"]]:
            blocks[INDEX["spot"]] = self.instrument.spreads
        if self.scan.pair_gains:
            blocks[INDEX["pair's gain"]] = sparse.kron(np.tile([[1], [0]], (frequencies, 1)), sparse.eye_array(pairs))
        owners = np.repeat(list(blocks), [block.shape[1] for block in blocks.values()])
        return sparse.csr_array(sparse.hstack(list(blocks.values()))), owners

    @cached_property
    def owners(self) -> np.ndarray:
        return np.concatenate([self.dense[1], self.sparse[1]])

    def of_group(self, group: int) -> Matrix:
        columns, owners = self.dense if group in self.dense[1] else self.sparse
        own = np.flatnonzero(owners == group)
        return columns[:, slice(own[0], own[-1] + 1) if np.ptp(own) < len(own) else own]

    def effect(self, coefficients: np.ndarray) -> np.ndarray:
        """Of these columns on ln Ψ."""
        dense, rest = np.split(coefficients, [len(self.dense[1])])
        effect = product(self.dense[0], dense[:, None].astype(np.float32))[:, 0] + self.sparse[0] @ rest
        return np.asarray(effect.reshape(-1, 2, *self.scan.probe.shape[1:]))

    def estimate(self, coefficients: np.ndarray) -> Place:
        """Where these coefficients put the background and the optodes. What has no column stays."""
        background, moved = self.place.background.copy(), coefficients[self.owners == INDEX["position"]]
        background[:, self.modes] = coefficients[: 2 * len(self.modes)].reshape(2, -1)
        return Place(background, moved.reshape(self.place.shifts.shape) if moved.size else self.place.shifts)

    @cached_property
    def pivot(self) -> np.ndarray:
        """Ψ without the pieces. Phases are counted from it, so that they do not wrap."""
        plain = self.models.full.background()
        return np.where(plain == 0, 1, plain)

    @cached_property
    def known(self) -> np.ndarray:
        """What the nuisances' prior means add to this model's ln Ψ: light obeys the equation and not the grid, the
        optodes have the data's mean gain, and the background and the optodes are where they were said to be."""
        scan, held = self.scan, np.zeros(len(self.owners))
        held[: 2 * len(self.modes)] = self.place.background[:, self.modes].ravel()
        if (moved := self.owners == INDEX["position"]).any():
            held[moved] = self.place.shifts.ravel()
        known = -self.effect(held)
        if self.instrument and not (scan.referenced or scan.shape_only):
            known -= as_parts(self.instrument.grid_error)
        if self.wanted[[*EACH, *COMMON]].any():
            steady = ~scan.modulated[:, 0, 0]  # there an optode's phase is no data, and is just taken off
            turns = self._turns[steady]
            known[steady, 1] = turns + robust_gains(self.logs[steady, 1] - turns, scan.errors.used[steady]).real
            weights = self._trust[:, None] ** 2 * as_parts(1 + 1j * scan.modulated)
            totals = np.maximum(weights.sum((2, 3), keepdims=True), 1e-300)
            known += np.sum(weights * (self.logs - known), (2, 3), keepdims=True) / totals
        return known

    @cached_property
    def logs(self) -> np.ndarray:
        """ln(data / pivot)."""
        ratios = self.scan.errors.comparison.target / self.pivot
        return as_parts(logarithm(ratios * np.exp(-1j * self._turns)) + 1j * self._turns)

    @cached_property
    def goal(self) -> np.ndarray:
        """What the pieces, the nuisances and the errors must make up."""
        return np.asarray(self.logs - self.known)

    @cached_property
    def _turns(self) -> np.ndarray:
        """The optodes' own phases, which are taken out before the logarithm."""
        if not self.wanted[[*EACH, *COMMON]].any():
            return np.zeros((1, 1, 1))
        return optode_phases(quotient(self.scan.errors.comparison.target, self.pivot), self._trust)

    @cached_property
    def _trust(self) -> np.ndarray:
        errors = self.scan.errors
        return np.asarray(errors.used / np.sqrt(errors.variances(errors.wary, 0)))

    def _of_the_background(self) -> np.ndarray:
        """Thin tissues and layers need the scan's own grid, and the field does not."""
        scan, own = self.scan, (self.scan.modes.bands[self.modes] < 0) | (self.scan.coarse is self.scan.medium)
        needed = COLUMN_BYTES * len(self.modes) * scan.errors.used.size
        memory.require(needed, "fitting an uneven background", scan.medium.grid, ", or leave it out of unknown")
        runs = (scan.medium, self.modes[own]), (scan.coarse, self.modes[~own])
        parts = [self._derivatives(medium, modes) for medium, modes in runs if modes.size]
        columns = np.concatenate([np.zeros((*scan.probe.shape, 2, 0), np.complex64), *parts], axis=-1)
        return columns.reshape(*scan.probe.shape, 2 * len(self.modes))

    def _derivatives(self, guess: Medium, chosen: np.ndarray) -> np.ndarray:
        scan, modes, probe, full = self.scan, self.scan.modes, self.models.probe, self.models.full
        if guess is not scan.medium:
            full = FullModel(scan.system(modes.applied(guess, self.place.background)), probe)
        level_set = LevelSet(full.system.medium, True, scan.relative)
        placed = level_set.place(self.anchor)
        change, exposed = level_set.change(placed), level_set.exposed(placed)
        columns = cosine_derivatives(
            full, probe, change, exposed, modes.box, modes.orders[chosen], modes.labels[chosen]
        )
        return np.asarray(columns * modes.amplitudes[chosen].astype(np.float32))
