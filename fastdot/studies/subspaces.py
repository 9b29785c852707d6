"""The paper's 2D experiments on its two bases: singular values, canonical angles, and the gap."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastdot.forward.model import FullModel
from fastdot.forward.simulate import grid_values
from fastdot.forward.sites import Change
from fastdot.inversion.job import Job
from fastdot.inversion.meter import Host, Ledger
from fastdot.inversion.scale.ladder import Ladder, Rung
from fastdot.inversion.search.descent import Walk, step, tuned
from fastdot.inversion.search.linear import Place
from fastdot.inversion.search.loop import started
from fastdot.problem import Grid, Medium, Probe
from fastdot.reduction.basis import candidate_rows
from fastdot.reduction.projected import ProjectedModel
from fastdot.studies.phantoms import MUA_INSIDE, MUA_OUTSIDE, NOISE, with_noise

SAMPLES = 4
_SIDE = 50.0  # mm
_STEPS = 40


@dataclass(frozen=True)
class Path:
    """A full model, and its iterates from the paper's lattice of 25 functions toward a bent absorber."""

    full: FullModel
    iterates: list[Change]

    @classmethod
    def follow(cls, pixels: int, optodes: int, frequencies_mhz: ArrayLike, steps: int = _STEPS) -> "Path":
        grid = Grid((pixels, pixels), _SIDE / pixels)
        medium = Medium(grid, MUA_OUTSIDE, 1.0, reflection=1.0, zero_faces=("x-", "x+"))
        across = np.linspace(0.15, 0.85, optodes) * _SIDE
        probe = Probe([(x, 0) for x in across], [(x, _SIDE) for x in across], frequencies_mhz)
        x, y = grid.centres()
        arch = (abs(np.hypot(x - 25, y - 19) - 11) < 3.5) & (y > 17)
        clean = grid_values(medium, probe, mua=np.where(arch, MUA_INSIDE, MUA_OUTSIDE))
        data = with_noise(clean, NOISE, "uniform", np.random.default_rng(0))

        job = Job.checked(medium, data, None, MUA_INSIDE, "lattice", method="full")
        ladder, walk = Ladder(job, Ledger(Host())), Walk(np.random.default_rng(0))
        scan = ladder.scan(Rung(len(ladder.levels) - 1))
        fit = started([scan], [Place.first(scan)], [job.start_shape()], walk)
        iterates = [fit.scans[0].point.change]
        while fit.scans[0].above_noise and len(iterates) <= steps and (further := step(tuned(fit), walk)):
            fit = further
            iterates.append(fit.scans[0].point.change)
        return cls(FullModel(fit.scans[0].models.full.system, probe), iterates)

    def basis(self, directions: int | None) -> np.ndarray:
        """Vᵀ from the first iterates, by Algorithm 2 with so many directions a side, or else by Algorithm 1."""
        model, rng = (
            ProjectedModel(self.full, (directions, directions) if directions else None),
            np.random.default_rng(0),
        )
        for change in self.iterates[:SAMPLES]:
            model.extend(change, rng)
        return model.basis.vectors

    def singular_values(self) -> np.ndarray:
        """Those of Algorithm 1's candidate basis for the sources, relative to the largest."""
        rows = np.vstack([self._source_fields(change) for change in self.iterates[:SAMPLES]])
        values = np.linalg.svd(rows, compute_uv=False)
        return values / values[0]

    def cosines(self, directions: int) -> np.ndarray:
        """Of the canonical angles between the two algorithms' bases."""
        return np.linalg.svd(self.basis(None) @ self.basis(directions).T, compute_uv=False)

    def gaps(self, directions: int) -> np.ndarray:
        """The sine of the largest angle between each iterate's fields and Algorithm 2's basis."""
        basis, gaps = self.basis(directions), []
        for change in self.iterates:
            fields = np.linalg.qr(self._source_fields(change).T)[0]
            gaps.append(np.linalg.norm(fields - basis.T @ (basis @ fields), 2))
        return np.array(gaps)

    def _source_fields(self, change: Change) -> np.ndarray:
        fields = self.full.solve(change, np.arange(self.full.sources.shape[1]))[1]
        return candidate_rows(fields, np.dtype(float))
