"""The weighted minimum-norm inverse, x = P Aᵀ (A P Aᵀ + λ N)⁻¹ y, at each wavelength.

All wavelengths share the noise N, the prior P and λ. They are then blurred alike, so that unmixing them does not leak
one haemoglobin into the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastdot.problem import Recording, frames

_STILLEST = 0.3  # of the median channel's noise, which every channel is taken to have besides its own
_MODEL_ERROR = 0.03  # of the strongest signal: no head is known better than this
# Depth is made up for down to where a node's squared sensitivity is this share of the best one's in the brain.
_DEEPEST = 0.2
# The prior variance of the tissue over the brain, in units of the brain's: as a rule, and where the data call for more.
_OUTSIDE = 0.3, 10.0
_PRIOR_ODDS = 1.0  # their logarithm: before any data, a response is three times as likely to be the brain's
DECISIVE = 3.0  # a log Bayes factor of 20 to 1
_ROUNDING = 1e-12
# Of the mean eigenvalue of A P Aᵀ. Under the first, the errors of the head's model would be fitted.
_REGULARIZATIONS = np.logspace(-2, 1, 61)
_SAMPLED = 2048  # frames from which the regularization is chosen


@dataclass(frozen=True)
class Inverse:
    """At wavelength k, the nodes' change of μa is backs[k]ᵀ gains[k] y, and `mixing` takes those to HbO and HbR.

    `depth_evidence` is the log Bayes factor for changes that lie in the brain, against ones that lie over it.
    """

    backs: Sequence[sparse.csr_array]
    gains: np.ndarray
    mixing: np.ndarray
    regularization: float
    depth_evidence: float

    def nodes(self, amounts: np.ndarray, density: np.ndarray) -> np.ndarray:
        """[node, image] of so much HbO plus so much HbR, from density[image, wavelength, channel]."""
        planes = zip(amounts @ self.mixing, self.backs, self.gains, density.swapaxes(0, 1), strict=True)
        return np.asarray(sum(back.T @ (share * gain @ y.T).astype(back.dtype) for share, back, gain, y in planes))

    def reading(self, amounts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The adjoint: the weights [wavelength, channel] of density that give this weighted sum over the nodes."""
        planes = zip(amounts @ self.mixing, self.backs, self.gains, strict=True)
        return np.array([share * (back @ weights) @ gain for share, back, gain in planes])


def inverse_of(
    rows: list[sparse.csr_array],
    noise: np.ndarray,
    density: np.ndarray,
    brain: np.ndarray,
    mixing: np.ndarray,
    regularization: float | None,
) -> Inverse:
    """`rows` are each wavelength's [channel, node], and `brain` is each node's share of brain."""
    whitened = [sparse.diags_array(1 / noise) @ each for each in rows]
    energy = sum(each.power(2).sum(axis=0) for each in whitened)
    level = _DEEPEST * (np.max(energy * (brain >= brain.max() / 2)) or np.max(energy))
    samples = density[:: -(-len(density) // _SAMPLED)].swapaxes(0, 1) / noise
    priors = [sparse.diags_array((outside + (1 - outside) * brain) / (energy + level)) for outside in _OUTSIDE]
    models = [[_Model.of(each, prior, y) for each, y in zip(whitened, samples, strict=True)] for prior in priors]
    # The pulse and slow waves move the whole scalp in every recording, and tell nothing of where a response lies.
    evenly = [each @ (1 - brain) for each in whitened]
    deep, shallow = (np.mean(list(map(_Model.evidence, own, evenly)), axis=0).max() for own in models)
    prior, own = (priors[1], models[1]) if shallow - deep > _PRIOR_ODDS else (priors[0], models[0])
    if regularization is None:  # with one channel all are equally likely, and then the least shrinks least
        regularization = float(_REGULARIZATIONS[np.argmax(np.round(sum(map(_Model.evidence, own)), 6))])
    gains = [(each.vectors / (each.values + regularization)) @ each.vectors.T / noise for each in own]
    backs = [sparse.csr_array(a @ prior / each.scale, dtype=np.float32) for a, each in zip(whitened, own, strict=True)]
    return Inverse(backs, np.array(gains), mixing, regularization, float(deep - shallow))


class _Model(NamedTuple):
    """One wavelength's A P Aᵀ, as `scale` times eigenvalues of the mean 1, with some frames along its eigenvectors."""

    scale: float
    values: np.ndarray
    vectors: np.ndarray
    frames: np.ndarray

    @classmethod
    def of(cls, rows: sparse.csr_array, prior: sparse.dia_array, samples: np.ndarray) -> "_Model":
        values, vectors = np.linalg.eigh((rows @ prior @ rows.T).toarray())
        return cls(values.mean(), values / values.mean(), vectors, samples @ vectors)

    def evidence(self, free: np.ndarray | None = None) -> np.ndarray:
        """For each λ, the log likelihood of a frame, if its covariance is in proportion to A P Aᵀ + λ N.

        A frame may hold any amount of the `free` pattern. Frames repeat one response, so together they count as one.
        """
        weights, count = 1 / (self.values + _REGULARIZATIONS[:, None]), len(self.values)
        misfit, volume = weights @ np.square(self.frames).sum(axis=0), np.log(weights).sum(axis=1)
        least = _ROUNDING * misfit
        if free is not None and free.any():
            pulls = weights * (along := free @ self.vectors)
            misfit -= np.square(pulls @ self.frames.T).sum(axis=1) / (pulls @ along)
            volume, count = volume - np.log(pulls @ along), count - 1
        return np.asarray((volume - count * np.log(np.maximum(misfit, least))) / 2 if least.any() else 0 * volume)


def channel_noise(recording: Recording, density: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The standard error over trials, or else the frames' roughness, with floors. It is relative, and has the mean 1.

    `density` is that of these channels, with no NaN.
    """
    error = recording.trials.error if recording.trials else None
    own = frames.roughness(recording.times_s, density) if error is None else error[:, channels]
    variance = np.mean(own**2, axis=0)
    signal = np.mean(np.square(density[:: -(-len(density) // _SAMPLED)], dtype=float), axis=(0, 1)) - variance
    # A channel that is mostly noise tells nothing of the signal's size.
    strongest = np.max(signal, where=signal > variance, initial=0)
    noise = np.sqrt(variance + _STILLEST**2 * np.median(variance) + _MODEL_ERROR**2 * strongest)
    noise = np.where(noise > 0, noise, noise.max() or 1)
    return np.asarray(noise / noise.mean())
