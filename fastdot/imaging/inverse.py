"""The weighted minimum-norm inverse, x = P Aᵀ (A P Aᵀ + λ N)⁻¹ y, at each wavelength.

All wavelengths share the noise N, the prior P and λ. They are then blurred alike, so that unmixing them does not leak
one haemoglobin into the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fastdot.problem import Recording, frames

_STILLEST = 0.3  # of the median channel's noise, which every channel is taken to have besides its own
_MODEL_ERROR = 0.03  # of the strongest signal: no head is known better than this
# Depth is made up for down to where a node's squared sensitivity is this share of the best one's in the brain.
_DEEPEST = 0.2
_OUTSIDE = 0.3  # of the brain's prior variance, for the tissue over it
# Of the mean eigenvalue of A P Aᵀ. Under the first, the errors of the head's model would be fitted.
_REGULARIZATIONS = np.logspace(-2, 1, 61)
_SAMPLED = 2048  # frames from which the regularization is chosen


@dataclass(frozen=True)
class Inverse:
    """At wavelength k, the nodes' change of μa is backs[k]ᵀ gains[k] y, and `mixing` takes those to HbO and HbR."""

    backs: Sequence[sparse.csr_array]
    gains: np.ndarray
    mixing: np.ndarray
    regularization: float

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
    prior = sparse.diags_array((_OUTSIDE + (1 - _OUTSIDE) * brain) / (energy + level))
    spectra = [np.linalg.eigh((each @ prior @ each.T).toarray()) for each in whitened]
    scales = [values.mean() for values, _ in spectra]
    if regularization is None:
        sample = density[:: -(-len(density) // _SAMPLED)].swapaxes(0, 1) / noise
        powers = [np.square(y @ vectors).sum(axis=0) for y, (_, vectors) in zip(sample, spectra, strict=True)]
        regularization = _likeliest([values / values.mean() for values, _ in spectra], powers)
    gains = [
        (vectors / (values / scale + regularization)) @ vectors.T / noise
        for (values, vectors), scale in zip(spectra, scales, strict=True)
    ]
    backs = [
        sparse.csr_array(each @ prior / scale, dtype=np.float32) for each, scale in zip(whitened, scales, strict=True)
    ]
    return Inverse(backs, np.array(gains), mixing, regularization)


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


def _likeliest(eigenvalues: list[np.ndarray], powers: list[np.ndarray]) -> float:
    """The λ of the largest evidence, if each frame is Gaussian with a covariance in proportion to A P Aᵀ + λ N."""
    costs = np.zeros(len(_REGULARIZATIONS))
    for values, power in zip(eigenvalues, powers, strict=True):
        variances = values + _REGULARIZATIONS[:, None]
        if power.any():
            costs += np.log(np.mean(power / variances, axis=1)) + np.log(variances).mean(axis=1)
    # With one channel all are equally likely, and then the least shrinks least.
    return float(_REGULARIZATIONS[np.argmin(costs.round(9))])
