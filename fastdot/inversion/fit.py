"""Shape → change → model → values → noise → residuals; and the evidence for what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastdot.forward.costate import Sensitivity
from fastdot.inversion.comparison import Comparison, logarithm, squared_norm
from fastdot.inversion.marginal import Split
from fastdot.inversion.models import Models, Point
from fastdot.inversion.neighbours import robust_gains
from fastdot.inversion.noise import FIELD, Frame, Noise, fitted_kinds
from fastdot.inversion.variance import Variance
from fastdot.tregs import Linearization
from fastdot.unknowns.shape import Shape

NOISE_LEVEL = 1.1  # the paper's stop, in units of sigma
NEAR = 2.0  # a fit under this may only lack a detail; above it, something else is wrong
_AIM = 0.985 * NOISE_LEVEL  # a reduced model's misfit may be this far under the full model's

MARGIN = 3.0  # the log evidence that each piece, function and kind of unknown must bring: odds of 20 to 1
_FURTHER_PIECE = 2  # margins more: a second piece can patch any error in the shape of the first
# A piece whose contrast is under so many times the field's RMS must bring so many margins more. Tissue is not Gaussian,
# and its largest patch often fits better as a piece.
_PEAKS, _PATCH = 4.0, 8
_PER_SCALE = 1.0  # and each scale that is set from the data, by Akaike's rule

# The model's own error is smooth, so however many values show it, it counts as only so many independent ones. It is
# what neighbouring optodes' residuals share. Above a given noise level the user says that the model can do better, so
# what is left counts as signal, and far more of it is resolved.
_INDEPENDENT, _RESOLVED = 50, 1000
# A fit can hide the model's error from its residuals. As shares of the pieces' signal, that of a finer grid, which no
# detail of a shape should chase; and that of another code, which must not pass for a piece, a μs′ or unevenness.
_GRID_ERROR, _CODE_ERROR = 0.003, 0.01
_CLOSE = 0.05  # of the pieces' signal: what another code leaves in all. A fit that leaves less needs no other unknown.
_NOT_NOISE = 0.2  # of the cost, shared by neighbouring optodes

# A wild value is off by at least so many sigmas, and by such a share of itself. With a sigma, success hangs
# on what is set aside, and a bright value that a poor shape misses by a few percent must count.
_WILD = {True: (6.0, 0.05), False: (0.0, 0.01)}


class Jacobian:
    """The derivatives at one point in one frame, formed when they are first needed."""

    def __init__(self, models: Models, point: Point, frame: Frame) -> None:
        self._models, self._point, self._frame = models, point, frame

    @cached_property
    def parts(self) -> tuple[Sensitivity, np.ndarray]:
        """The sensitivity at the sites that move, and the change's derivative there."""
        sites, columns = self._models.level_set.derivatives(self._point.placed, np.float32)
        return Sensitivity(self._point.response, sites, self._frame.sample[0]), columns

    @cached_property
    def rows(self) -> np.ndarray:
        return self.parts[0].rows(self.parts[1])


@dataclass(frozen=True, eq=False)
class Fit:
    """A shape under a noise model, as TREGS sees it. `radius` is the trust region's.

    A fit is `wary` while some kinds of unknown are still to come, which may explain what it leaves.
    """

    models: Models
    point: Point
    noise: Noise
    jacobian: Jacobian
    radius: float = 1.0
    wary: bool = False

    @classmethod
    def of(cls, models: Models, point: Point, noise: Noise, radius: float, wary: bool) -> "Fit":
        return cls(models, point, noise, Jacobian(models, point, noise.frame), radius, wary)

    def __str__(self) -> str:
        counts = f"{len(self.shape.mua)} pieces, {len(self.shape.functions)} functions, order {self.point.order}"
        kinds = fitted_kinds(self.noise.scales) + ["scattering"] * (self.shape.musp is not None)
        return f"misfit {self.misfit:.4g}, {counts}, temperature {self.temperature():.3g}, with {kinds}"

    def at(self, shape: Shape) -> "Fit":
        return self._at(self.models.at(shape))

    def anew(self) -> "Fit":
        """On a basis that has grown. It keeps its change, and with that the solver's set-up."""
        return self._at(self.models.evaluated(self.point.placed, self.point.change))

    def _at(self, point: Point) -> "Fit":
        return replace(self, point=point, jacobian=Jacobian(self.models, point, self.frame))

    def within(self, radius: float) -> "Fit":
        return replace(self, radius=radius)

    def trial(self, x: np.ndarray) -> "Fit":
        return self.at(self.models.level_set.unpack(self.shape, x))

    @property
    def foresee(self) -> Callable[[np.ndarray], "Fit | None"] | None:
        """A cheap stand-in for `trial`, if that is costly."""

        def near(x: np.ndarray) -> Fit | None:
            point = self.models.foreseen(self.point, self.models.level_set.unpack(self.shape, x))
            return point and self._at(point)

        return near if self.models.costly else None

    @property
    def shape(self) -> Shape:
        return self.point.placed.shape

    @property
    def empty(self) -> bool:
        return not self.point.change.sites.size

    @property
    def frame(self) -> Frame:
        return self.noise.frame

    @property
    def x(self) -> np.ndarray:
        return self.models.level_set.pack(self.shape)

    @cached_property
    def split(self) -> Split:
        return self.noise.split(self.point.response.values)

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        return self.models.level_set.prior(self.shape)

    @property
    def cost(self) -> float:
        return self.split.cost + squared_norm(self.prior[0])

    @property
    def count(self) -> int:
        return len(self.split.errors)

    @property
    def log_posterior(self) -> float:
        return self.noise.log_likelihood(self.split) - squared_norm(self.prior[0]) / 2

    @cached_property
    def residuals(self) -> np.ndarray:
        """What neither the model nor the nuisances explain, whitened, as [frequency, detector, source]."""
        return self.frame.spread(self.split.errors)

    @property
    def pulls(self) -> np.ndarray:
        """Half the cost's derivative by each ln Ψ."""
        return self.residuals * (self.frame.weights / -self.noise.size)

    @cached_property
    def curvature(self) -> np.ndarray:
        """The data's share of the Hessian."""
        return self.noise.curvature(self.jacobian.rows) if self.x.size else np.zeros((0, 0))

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._pull(self)

    def linearize(self) -> Linearization:
        hessian = self.curvature + np.diag(self.prior[1] ** 2)
        return Linearization(hessian, self.gradient, self.models.level_set.scales(self.shape), self._pull)

    @property
    def promise(self) -> float:
        """What a whole Gauss–Newton step would add to the log posterior."""
        if self.empty:
            return 0.0
        return float(self.gradient @ np.linalg.solve(self.curvature + np.diag(self.prior[1] ** 2), self.gradient) / 2)

    def _pull(self, other: "Fit") -> np.ndarray:
        sensitivity, columns = self.jacobian.parts
        return np.einsum("pv,v->p", columns, sensitivity.gradient(other.pulls)) + self.prior[1] * other.prior[0]

    @cached_property
    def signal(self) -> np.ndarray:
        return self.models.signal(self.point)

    @cached_property
    def structure(self) -> float:
        """The part of the cost that is not noise."""
        return self.models.neighbours.shared(self.residuals)

    @property
    def only_noise(self) -> bool:
        return self.structure <= _NOT_NOISE * squared_norm(self.residuals)

    @cached_property
    def _signal_cost(self) -> float:
        return squared_norm(self.frame.weights * self.signal) / self.noise.size**2

    @cached_property
    def close(self) -> bool:
        """Whether what is left is the model's own error, which goes with the signal. Unevenness does not."""
        if self.structure > _CLOSE**2 * self._signal_cost:
            return False
        return self.structure <= (_CODE_ERROR**2 + 2 * self.errors[0].model ** 2) * self._signal_cost

    @property
    def sharp(self) -> bool:
        """Whether the pieces are fitted as well as a grid allows."""
        return self.structure < _GRID_ERROR**2 * self._signal_cost

    @property
    def is_papers(self) -> bool:
        """Whether a shape alone explains the data. Only then is D held in the pieces, as the paper has it: D hardly
        shows μa's share in it, since a smaller piece does the same."""
        return self.noise.plain and (self.only_noise or self.sharp)

    @property
    def model_error(self) -> float:
        """The cost that the model's own error may account for."""
        return self.structure + _GRID_ERROR**2 * self._signal_cost

    @property
    def inflation(self) -> float:
        """The errors' variance along a smooth direction, such as any parameter's, over that of white noise."""
        return 1 + self.model_error / _INDEPENDENT

    @property
    def resolution(self) -> float:
        """The same, if what is left counts as signal."""
        return 1 + self.structure / _RESOLVED

    def temperature(self, claim: "Fit | None" = None) -> float:
        """What a gain in the cost is divided by. A `claim` about the tissue, beyond what that fit holds, must also
        stand out from what the model could get wrong of its pieces."""
        signal = self.above_noise and (not self.wary or self.close)
        # What even an uneven background leaves is the model's error, whatever sigma says.
        detail = self.resolution if signal and not (claim and self.noise.scales[:, FIELD].any()) else self.inflation
        if claim is None or claim.empty:
            return detail
        error = _CODE_ERROR**2 + min(self.errors[0].model, _CLOSE) ** 2
        signal_cost = min(squared_norm(self.frame.weights * claim.signal) / self.noise.size**2, self._signal_cost)
        return detail + error * signal_cost / _INDEPENDENT

    @cached_property
    def evidence(self) -> float:
        """Laplace's log evidence, less the price of each thing that is fitted."""
        shape, widths = self.shape, 1 / self.prior[1]
        occam = np.log1p(np.maximum(np.linalg.eigvalsh(self.curvature * widths * widths[:, None]), 0)).sum() / 2
        things = len(shape.functions) + len(shape.mua) * (shape.musp is not None) + len(fitted_kinds(self.noise.scales))
        things += _FURTHER_PIECE * max(len(shape.mua) - 1, 0)
        peaks = _PEAKS * np.linalg.norm(self.noise.scales[:, FIELD], axis=1) + 1e-9
        things += _PATCH * int(np.count_nonzero(self.models.level_set.within(shape, peaks)))
        return float(self.log_posterior - occam - MARGIN * things - _PER_SCALE * np.count_nonzero(self.noise.estimated))

    def lead(self, other: "Fit", *, claim: bool) -> float:
        """The log odds of this fit against another in its frame, at the noise and the model's error of the better."""
        better = max(self, other, key=lambda fit: fit.log_posterior)
        simpler = min(self, other, key=lambda fit: len(fit.x))
        size = better.noise.size * np.sqrt(better.temperature(simpler if claim else None))
        ours, theirs = (replace(fit, noise=replace(fit.noise, size=size)).evidence for fit in (self, other))
        return ours - theirs

    @cached_property
    def comparison(self) -> Comparison:
        """The data without the fitted nuisances, and without the values that are set aside."""
        frame, plain = self.frame, self.frame.errors.comparison
        if fitted_kinds(self.noise.scales) or frame.linear.point.any():
            logs = self.noise.gains(self.split) + frame.linear.effect(self.noise.coefficients(self.split))
            plain = replace(plain, target=plain.target * np.exp(-logs.real.clip(-200, 200) - 1j * logs.imag))
        return plain.without(frame.wild | (frame.dark & (not frame.errors.has_sigma)))

    @cached_property
    def misfit(self) -> float:
        return self.comparison.misfit(squared_norm(self.comparison.residuals(self.point.response.values)))

    @property
    def above_noise(self) -> bool:
        return self.frame.errors.has_sigma and self.misfit > _AIM

    @property
    def wanting(self) -> float:
        """The fall of the cost that would reach a trusted sigma, which a detail need not pay for in evidence."""
        near = self.frame.trusted and self.above_noise and self.misfit < NEAR
        return self.split.cost * (1 - (_AIM / self.misfit) ** 2) if near else np.inf

    @cached_property
    def errors(self) -> tuple[Variance, np.ndarray]:
        """The errors' size and the wild values, as this fit shows them."""
        known, values, comparison = self.frame.errors, self.point.response.values, self.comparison
        logs = logarithm(values / comparison.target)
        logs = logs.real + 1j * logs.imag * self.frame.modulated
        suspect = values * np.exp(-robust_gains(logs, known.used & ~self.frame.dark)) if self.frame.gains else values
        errors = abs(comparison.errors(suspect))
        relative = errors if comparison.ratio else abs(suspect - comparison.target) / np.maximum(abs(suspect), 1e-300)
        sizes, (sigmas, share) = known.comparison.weights * errors, _WILD[known.has_sigma]

        def wild(dark: np.ndarray) -> np.ndarray:
            lit = known.used & (known.has_sigma | ~dark)
            return self.models.neighbours.wild(sizes, lit, (sizes > sigmas) & (relative > share)) if lit.any() else lit

        variance = known.estimate(logs, self.signal, known.used & ~wild(self.frame.dark) & (values != 0))
        return variance, wild(known.dark(variance))
