"""Shape → change → model → values → noise → residuals; and the evidence for what comes out."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastdot.inversion.comparison import Comparison, as_complex, as_parts, logarithm, squared_norm
from fastdot.inversion.search.groups import BULK, COMMON, EACH, FIELD, FLEXIBLE
from fastdot.inversion.search.linear import Linear, Place
from fastdot.inversion.search.marginal import Split
from fastdot.inversion.search.models import Models, Point
from fastdot.inversion.search.neighbours import robust_gains
from fastdot.inversion.search.noise import Noise
from fastdot.inversion.search.scan import Scan
from fastdot.tregs import Linearization
from fastdot.unknowns.shape import Shape

NOISE_LEVEL = 1.1  # the paper's stop, in units of sigma
_AIM = 0.985 * NOISE_LEVEL  # a reduced model's misfit may be this far under the full model's
NOT_NOISE = 0.2  # of the cost: if neighbouring optodes share more of it, more than noise is left

MARGIN = 12.0  # in −2 ln evidence, that a richer shape must gain
_SECOND_ORDER = 0.1  # of a value: what the first order misses of a step of length 1 in the background
_MODEL_ERROR = 0.003  # of the pieces' signal: what no grid gets right, and so no detail should chase
_DETAIL = 0.01  # of the cost: but what gains more is no detail
_PRECISION = 5e-4  # of the cost, among many values
_FAR_LESS = 0.7  # of what is not noise
_PATIENT, _DAMPING = 0.01, 0.02  # of what is not noise: a gain that is worth more steps, and one of length 1


@dataclass(frozen=True, eq=False)
class ScanFit:
    """A shape under one scan's noise model."""

    noise: Noise
    point: Point

    @property
    def linear(self) -> Linear:
        return self.noise.linear

    @property
    def scan(self) -> Scan:
        return self.linear.scan

    @property
    def models(self) -> Models:
        return self.linear.models

    @property
    def shape(self) -> Shape:
        return self.point.placed.shape

    def at(self, shape: Shape) -> "ScanFit":
        return ScanFit(self.noise, self.models.at(shape))

    def under(self, noise: Noise) -> "ScanFit":
        return ScanFit(noise, self.point)

    @cached_property
    def split(self) -> Split:
        return self.noise.split(self.linear.goal - as_parts(self.point.signal))

    @cached_property
    def residuals(self) -> np.ndarray:
        """What neither the model nor the nuisances explain, whitened, as [frequency, detector, source]."""
        return self.noise.spread(self.split.errors)

    @property
    def pulls(self) -> np.ndarray:
        """Half the cost's derivative by each ln Ψ."""
        return np.asarray(-self.residuals * self.noise.weights)

    @property
    def rows(self) -> np.ndarray:
        """The Jacobian's, on the sample of the pairs."""
        return self.point.rows(self.noise.weighting.sample[0])

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.noise.curvature(self.rows)

    @cached_property
    def estimate(self) -> Place:
        return self.linear.estimate(self.noise.coefficients(self.split))

    @cached_property
    def nuisances(self) -> np.ndarray:
        """What they all add to the model's ln Ψ."""
        linear, noise = self.linear, self.noise
        return as_complex(linear.known + linear.effect(noise.coefficients(self.split)) + noise.gains(self.split))

    @cached_property
    def errors(self) -> np.ndarray:
        """Of each value's logarithm, also where it weighs nothing."""
        errors = as_complex(self.linear.logs) - self.point.signal - self.nuisances
        return np.asarray(errors.real + 1j * errors.imag * self.scan.modulated)

    @cached_property
    def comparison(self) -> Comparison:
        """The data without the nuisances, and without the values that the misfit leaves out."""
        known, logs = self.scan.errors, self.nuisances
        plain = known.comparison
        if logs.any():
            plain = replace(plain, target=plain.target * np.exp(-logs.real.clip(-200, 200) - 1j * logs.imag))
        return plain.without(self.noise.outlying | (self.noise.dark & (not known.has_sigma)))

    @cached_property
    def misfit(self) -> float:
        return self.comparison.misfit(squared_norm(self.comparison.residuals(self.point.response.values)))

    @property
    def has_field(self) -> bool:
        return bool(self.noise.scales[FIELD].any())

    @property
    def above_noise(self) -> bool:
        return self.scan.errors.has_sigma and self.misfit > _AIM

    @property
    def at_noise_level(self) -> bool:
        return self.scan.errors.has_sigma and self.misfit <= _AIM

    @cached_property
    def structure(self) -> float:
        """The part of the cost that is not noise, since neighbouring optodes share it."""
        return self.scan.neighbours.shared(self.residuals)

    @cached_property
    def model_error(self) -> float:
        """The cost that the model's error in the pieces' signal may account for."""
        return _MODEL_ERROR**2 * squared_norm(self.noise.weights * self.point.signal)

    def tuned(self) -> "ScanFit":
        noise, scan, signal = self.noise, self.scan, abs(self.point.signal)
        spare = max(1 - noise.determined.sum() / max(len(self.split.errors), 1), 0.1)
        counted = scan.errors.used & ~noise.outlying & (self.point.response.values != 0)
        variance = scan.errors.estimate(self.errors, scan.neighbours, signal, counted, spare, scan.shape_only)
        if "shape" not in scan.unknown and not scan.chooses:  # a step fits no closer than its first order holds
            step = Place(*map(np.subtract, self.estimate, self.linear.place)).length(scan)
            variance = variance._replace(share=max(variance.share, _SECOND_ORDER * min(step, 1) ** 2))
        return self.under(noise.tuned(self.split, variance, signal, self.errors))

    def recalled(self) -> "ScanFit":
        """With the groups that have left, if what is unexplained calls for them."""
        noise = self.noise.recalled(self.split, self.model_error * self.at_noise_level)
        return self if noise is self.noise else self.under(noise)

    @cached_property
    def outlying(self) -> np.ndarray:
        """The values whose errors stand alone among their neighbours'. An outlier pulls least-squares gains."""
        known, values, target = self.scan.errors, self.point.response.values, self.comparison.target
        lit = known.used & ~known.dark(self.noise.variance)
        if self.noise.scales[[*EACH, *COMMON]].any():
            values = values * np.exp(robust_gains(logarithm(target / np.where(values == 0, target, values)), lit))
        errors = abs(self.comparison.errors(values))
        relative = errors if self.scan.referenced else abs(values - target) / np.maximum(abs(values), 1e-300)
        used = known.used if known.has_sigma else lit | self.noise.outlying
        return self.scan.neighbours.outlying(known.comparison.weights * errors, relative, used, known.has_sigma)


@dataclass(frozen=True, eq=False)
class Fit:
    """The scans' fits, which share their functions, as one point of TREGS.

    The parameters are the functions', and then each scan's own μa and μs′ of the pieces. `radius` is the trust
    region's.
    """

    scans: tuple[ScanFit, ...]
    radius: float = 1.0

    def __str__(self) -> str:
        misfits = ", ".join(f"{each.misfit:.4g}" for each in self.scans)
        return f"score {self.score:.1f}, misfit {misfits}, pieces {len(self.shape.mua)}, parameters {len(self.x)}"

    def of(self, scans: Iterable[ScanFit]) -> "Fit":
        return replace(self, scans=tuple(scans))

    def each(self, change: Callable[[ScanFit], ScanFit]) -> "Fit":
        scans = tuple(map(change, self.scans))
        return self if all(new is old for new, old in zip(scans, self.scans, strict=True)) else self.of(scans)

    def at(self, shapes: Iterable[Shape]) -> "Fit":
        return self.of(each.at(shape) for each, shape in zip(self.scans, shapes, strict=True))

    def shapes_at(self, x: np.ndarray) -> list[Shape]:
        return [each.point.level_set.unpack(each.shape, x[at]) for each, at in zip(self.scans, self.slots, strict=True)]

    def trial(self, x: np.ndarray) -> "Fit":
        return self.at(self.shapes_at(x))

    def foresight(self, other: "Fit") -> Callable[[np.ndarray], "Fit | None"]:
        """A cheap stand-in for `trial` near the other fit, from its values and this one's fields."""
        known = [
            replace(theirs.point, response=replace(ours.point.response, values=theirs.point.response.values))
            for ours, theirs in zip(self.scans, other.scans, strict=True)
        ]

        def foreseen(x: np.ndarray) -> Fit | None:
            triples = zip(self.scans, known, self.shapes_at(x), strict=True)
            points = [each.models.foreseen(point, shape) for each, point, shape in triples]
            found = [ScanFit(each.noise, point) for each, point in zip(self.scans, points, strict=True) if point]
            return self.of(found) if len(found) == len(points) else None

        return foreseen

    @property
    def scan(self) -> Scan:
        """The first, for what all have in common."""
        return self.scans[0].scan

    @property
    def shape(self) -> Shape:
        return self.scans[0].shape

    @property
    def empty(self) -> bool:
        return not self.scans[0].point.change.sites.size

    @cached_property
    def slots(self) -> list[np.ndarray]:
        """Where each scan's parameters are."""
        level_set = self.scans[0].point.level_set
        shared = len(self.shape.functions) * level_set.free_count(self.shape)
        own = len(level_set.pack(self.shape)) - shared
        return [np.r_[:shared, shared + own * k + np.arange(own)] for k in range(len(self.scans))]

    def joined(self, vectors: Iterable[np.ndarray]) -> np.ndarray:
        """Of vectors that agree in what is shared."""
        joined = np.zeros(self.slots[-1].max(initial=-1) + 1)
        for vector, at in zip(vectors, self.slots, strict=True):
            joined[at] = vector
        return joined

    def summed(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Of the scans' gradients, or of their Hessians."""
        total = np.zeros((len(self.x),) * arrays[0].ndim)
        for array, at in zip(arrays, self.slots, strict=True):
            total[np.ix_(*[at] * array.ndim)] += array
        return total

    @cached_property
    def x(self) -> np.ndarray:
        return self.joined(each.point.level_set.pack(each.shape) for each in self.scans)

    @cached_property
    def prior(self) -> list[np.ndarray]:
        """For each parameter, the prior's residual and its derivative."""
        priors = [each.point.level_set.prior(each.shape) for each in self.scans]
        return [self.joined(parts) for parts in zip(*priors, strict=True)]

    @property
    def cost(self) -> float:
        return sum(each.split.cost for each in self.scans) + squared_norm(self.prior[0])

    @property
    def count(self) -> int:
        return sum(len(each.split.errors) for each in self.scans)

    @cached_property
    def hessian(self) -> np.ndarray:
        return self.summed([each.curvature for each in self.scans]) + np.diag(self.prior[1] ** 2)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._gradient_at(self)

    @cached_property
    def steps(self) -> np.ndarray:
        """The change of each parameter that counts as a step of length 1."""
        return self.joined(each.point.level_set.scales(each.shape) for each in self.scans)

    def linearize(self) -> Linearization:
        return Linearization(self.hessian, self.gradient, self.steps, self._gradient_at)

    @property
    def damped(self) -> np.ndarray:
        """The Hessian for a step that is short enough to be trusted."""
        return self.hessian + np.diag((self.resolution + _DAMPING * self.structure) / self.steps**2)

    @property
    def promise(self) -> float:
        """What a whole Gauss–Newton step would take off the cost."""
        return float(self.gradient @ np.linalg.solve(self.hessian, self.gradient))

    @property
    def deviance(self) -> float:
        """−2 ln of the posterior density, with the nuisances integrated out."""
        return self.cost + sum(each.noise.price for each in self.scans)

    @cached_property
    def score(self) -> float:
        """−2 ln evidence, by Laplace's method in the shape's parameters too."""
        ratios = np.linalg.eigvalsh(self.hessian / self.prior[1] / self.prior[1][:, None])
        return self.deviance + float(np.log(np.maximum(ratios, 1)).sum())

    @property
    def model_error(self) -> float:
        """What no grid gets right of the pieces' signal, or as much more as the residuals show."""
        shown = (max(each.noise.variance.model / _MODEL_ERROR, 1) ** 2 * each.model_error for each in self.scans)
        return min(sum(shown), _DETAIL * self.count)

    @cached_property
    def margin(self) -> float:
        """Of the evidence, that settles a choice. Heterogeneous tissue shows the same patches at every wavelength."""
        copies = max(sum(each.has_field for each in self.scans), 1)
        return MARGIN * copies + self.model_error

    @cached_property
    def lead(self) -> float:
        """What a richer shape must gain: the margin or, once the noise level is reached with no flexible nuisance,
        a share of what the grid's error in the pieces could give."""
        reached = all(each.at_noise_level and not each.noise.scales[FLEXIBLE].any() for each in self.scans)
        return max(self.margin, reached * sum(each.model_error for each in self.scans) / 4)

    @property
    def far_less(self) -> float:
        """A gain that leaves far less: most of what is not noise, or half of the variance."""
        return min(_FAR_LESS * self.structure, np.log(2) * self.count)

    @property
    def resolution(self) -> float:
        """A gain under this could not sway a choice."""
        return max(MARGIN / 6, _PRECISION * self.count)

    @property
    def precision(self) -> float:
        """And one under this is not worth more steps."""
        return self.resolution + _PATIENT * self.structure

    @property
    def structure(self) -> float:
        return sum(each.structure for each in self.scans)

    @property
    def bulk_covariances(self) -> list[np.ndarray]:
        """For each scan, that of its bulks' coefficients with the shape free to follow."""
        found, shape = list[np.ndarray](), np.linalg.inv(self.hessian)
        for each, slots in zip(self.scans, self.slots, strict=True):
            noise, bulks = each.noise, each.scan.modes.bulks
            owners = each.linear.owners[noise.weighting.columns]
            own = np.flatnonzero(np.isin(owners, BULK))
            covariance = noise.marginal.covariance(own)
            if not self.empty:
                following = noise.sampled.explaining(each.rows.astype(float) / noise.size)[own]
                covariance += following @ shape[np.ix_(slots, slots)] @ following.T
            places = np.flatnonzero(np.repeat(noise.weighting.live[BULK], bulks))
            whole, scales = np.zeros((2 * bulks, 2 * bulks)), noise.scales[owners[own]]
            whole[np.ix_(places, places)] = covariance * scales * scales[:, None]
            found.append(whole)
        return found

    def _gradient_at(self, other: "Fit") -> np.ndarray:
        """This fit's Jacobian, transposed, times another's residuals."""
        each = [ours.point.gradient(theirs.pulls) for ours, theirs in zip(self.scans, other.scans, strict=True)]
        return np.asarray(self.summed(each) + self.prior[1] * other.prior[0])
