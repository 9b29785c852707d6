"""Fits at several wavelengths that share their functions, as one least-squares problem with one evidence.

The wavelengths' noise is independent, but the model's own error and the tissue's unevenness are much the same at all.
So wherever evidence or precision is summed over n wavelengths, the variance of those two is taken n times.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastdot.inversion.comparison import squared_norm
from fastdot.inversion.fit import Fit
from fastdot.inversion.noise import KINDS
from fastdot.inversion.posterior import Laplace, Posterior
from fastdot.tregs import Linearization
from fastdot.unknowns.shape import Shape


@dataclass(frozen=True)
class Layout:
    """The joint parameters: `shared` ones of the functions, and then `own` ones for each of `count` fits."""

    shared: int
    own: int
    count: int

    @property
    def size(self) -> int:
        return self.shared + self.own * self.count

    def slots(self, index: int) -> np.ndarray:
        """Where one fit's parameters are."""
        return np.r_[: self.shared, self.shared + self.own * index + np.arange(self.own)]

    def joined(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """Of vectors that agree in what is shared."""
        return np.concatenate([vectors[0][: self.shared], *(vector[self.shared :] for vector in vectors)])

    def summed(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Of gradients, or of Hessians."""
        total = np.zeros((self.size,) * arrays[0].ndim)
        for index, array in enumerate(arrays):
            total[np.ix_(*[self.slots(index)] * array.ndim)] += array
        return total


@dataclass(frozen=True, eq=False)
class Joint:
    """The sum of the fits' costs, with the functions' prior counted once."""

    fits: tuple[Fit, ...]
    foresee = None

    @classmethod
    def of(cls, fits: Iterable[Fit]) -> "Joint":
        return cls(tuple(fits))

    @property
    def shape(self) -> Shape:
        """The functions, with the first wavelength's values."""
        return self.fits[0].shape

    @cached_property
    def layout(self) -> Layout:
        first = self.fits[0]
        shared = len(self.shape.functions) * first.models.level_set.free_count(self.shape)
        return Layout(shared, len(first.x) - shared, len(self.fits))

    def __str__(self) -> str:
        return "; ".join(map(str, self.fits))

    @property
    def empty(self) -> bool:
        return self.fits[0].empty

    @property
    def radius(self) -> float:
        return self.fits[0].radius

    def within(self, radius: float) -> "Joint":
        return Joint.of(fit.within(radius) for fit in self.fits)

    def at(self, shapes: Iterable[Shape]) -> "Joint":
        return Joint.of(fit.at(shape) for fit, shape in zip(self.fits, shapes, strict=True))

    def trial(self, x: np.ndarray) -> "Joint":
        return Joint.of(fit.trial(x[self.layout.slots(index)]) for index, fit in enumerate(self.fits))

    @property
    def x(self) -> np.ndarray:
        return self.layout.joined([fit.x for fit in self.fits])

    @property
    def cost(self) -> float:
        return sum(fit.split.cost for fit in self.fits) + squared_norm(self._prior[0])

    @property
    def count(self) -> int:
        return sum(fit.count for fit in self.fits)

    @property
    def log_posterior(self) -> float:
        return sum(fit.noise.log_likelihood(fit.split) for fit in self.fits) - squared_norm(self._prior[0]) / 2

    @property
    def structure(self) -> float:
        return sum(fit.structure for fit in self.fits)

    def temperature(self) -> float:
        return 1 + sum(fit.temperature() - 1 for fit in self.fits)

    def linearize(self) -> Linearization:
        layout, each = self.layout, [fit.linearize() for fit in self.fits]
        slopes = self._prior[1]

        def pull(other: Joint) -> np.ndarray:
            pulls = [own.pull(fit) for own, fit in zip(each, other.fits, strict=True)]
            return layout.summed(pulls) - other._surplus * slopes

        gradient = layout.summed([own.gradient for own in each]) - self._surplus * slopes
        scales = layout.joined([own.scale for own in each])
        return Linearization(self._curvature + np.diag(slopes**2), gradient, scales, pull)

    @property
    def evidence(self) -> float:
        """Laplace's log evidence, up to a constant of the frames. The shape pays its price once, as in one fit, and
        so do the nuisances for their scales."""
        first = self.fits[0]
        price = first.log_posterior - _occam(first.curvature, first.prior[1]) - first.evidence
        repeated = (1 - 1 / len(self.fits)) * sum(fit.noise.marginal.log_determinant for fit in self.fits) / 2
        return self.log_posterior + repeated - _occam(self._curvature, self._prior[1]) - price

    def lead(self, other: "Joint", *, claim: bool) -> float:
        """The log odds against another in the same frames, each wavelength at the noise of the better."""
        better = max(self, other, key=lambda joint: joint.log_posterior)
        simpler = min(self, other, key=lambda joint: joint.layout.size)
        sizes = [
            fit.noise.size * np.sqrt(1 + len(self.fits) * (fit.temperature(lesser if claim else None) - 1))
            for fit, lesser in zip(better.fits, simpler.fits, strict=True)
        ]
        return self.pooled(sizes).evidence - other.pooled(sizes).evidence

    def pooled(self, sizes: Sequence[float]) -> "Joint":
        """At these sizes of the noise, and with the unevenness counted once."""
        fits, field = [], KINDS["uneven"]
        for fit, size in zip(self.fits, sizes, strict=True):
            scales = fit.noise.scales.copy()
            scales[:, field] *= np.sqrt(len(self.fits))
            fits.append(replace(fit, noise=replace(fit.noise, scales=scales, size=size)))
        return Joint.of(fits)

    def posteriors(self) -> tuple[list[Posterior], list[np.ndarray], np.ndarray]:
        """Each wavelength's marginal of the joint posterior, its slots in that, and the joint covariance."""
        fits = self.pooled([fit.noise.size for fit in self.fits]).fits
        each = [Posterior(fit, len(fits)) for fit in fits]
        if not fits[0].point.placed.voxels.size:
            return each, [], np.zeros((0, 0))
        layout = replace(self.layout, own=len(each[0].laplace.slopes) - self.layout.shared)
        curvatures, pulls, slopes = zip(*(posterior.laplace for posterior in each), strict=True)
        pull = layout.summed(pulls)
        pull[: layout.shared] += (self._surplus * self._prior[1])[: layout.shared]
        pull *= all(map(np.any, pulls))
        covariance, shift = Laplace(layout.summed(curvatures), pull, layout.joined(slopes)).solved()
        slots = [layout.slots(index) for index in range(len(each))]
        marginals = [one.shared(covariance[np.ix_(at, at)], shift[at]) for one, at in zip(each, slots, strict=True)]
        return marginals, slots, covariance

    @cached_property
    def _prior(self) -> list[np.ndarray]:
        return [self.layout.joined(parts) for parts in zip(*(fit.prior for fit in self.fits), strict=True)]

    @property
    def _surplus(self) -> np.ndarray:
        """The prior's residuals that a sum over the fits holds too often."""
        return (len(self.fits) - 1) * self._prior[0] * (np.arange(self.layout.size) < self.layout.shared)

    @cached_property
    def _curvature(self) -> np.ndarray:
        return self.layout.summed([fit.curvature for fit in self.fits])


def _occam(curvature: np.ndarray, slopes: np.ndarray) -> float:
    return float(np.log1p(np.maximum(np.linalg.eigvalsh(curvature / slopes / slopes[:, None]), 0)).sum() / 2)
