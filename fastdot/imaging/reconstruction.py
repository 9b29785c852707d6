"""From a recording on a head to its series of images."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.imaging.basis import Basis
from fastdot.imaging.brain import brain_of
from fastdot.imaging.heads import in_use
from fastdot.imaging.inverse import channel_noise, inverse_of
from fastdot.imaging.registration import check_near, lifted
from fastdot.imaging.series import Series, complete
from fastdot.imaging.skin import Skin
from fastdot.io.spectrum import TOLERANCE_NM
from fastdot.problem import Medium, Recording
from fastdot.problem.checks import instance, number
from fastdot.problem.recording import frozen, listed
from fastdot.spectra import Spectra, unmix

_FAINTEST = 1e-3  # of the largest sensitivity: what is fainter is not seen
_OFF = 4.0  # mm beyond a voxel, by which an optode may miss the surface


def reconstruct(
    media: Mapping[float, Medium],
    recording: Recording,
    *,
    brain: Any = None,
    regularization: float | None = None,
    spectra: Spectra | None = None,
    executor: Executor | None = None,
) -> Series:
    """The changes of haemoglobin that a recording shows, in a head that is given as a medium for each wavelength.

    The optodes must lie on its surface: see `register`. `brain` is a boolean image or a list of labels, by default
    what lies under the CSF. `regularization` is by default the likeliest for these data, between 0.01 and 10.
    """
    instance(recording, "recording", Recording)
    mixing, own = _mixing(recording.wavelengths_nm, spectra), _by_wavelength(media, recording.wavelengths_nm)
    if regularization is not None:
        regularization = number(regularization, "regularization", least=1e-9)
    recording, grid = _placed(recording, own[0]), own[0].grid
    optodes = np.concatenate([recording.sources, recording.detectors])[in_use(recording)]
    inside, brain, channels = own[0].inside, brain_of(own[0], optodes, brain), _usable(recording)
    pairs = np.zeros_like(recording.pairs)
    pairs.flat[np.flatnonzero(recording.pairs)[channels]] = True

    basis, distinct = Basis(grid), list(dict.fromkeys(own))
    solved = basis.rows(distinct, recording.probe, pairs, executor)
    rows = [solved[distinct.index(medium)] for medium in own]
    strength = basis.image(np.sqrt(sum(each.power(2).sum(axis=0) for each in rows)))
    seen = inside & (strength > _FAINTEST * strength.max())
    if not (seen & brain).any():
        raise InputError(
            f"no channel sees the brain: the longest is {recording.distances[channels].max():.3g} mm. "
            "Are the positions in mm? To image other tissue, give it as brain."
        )
    density, share = complete(recording, channels), basis.sums(brain) / np.maximum(basis.sums(inside), 1e-9)
    inverse = inverse_of(rows, channel_noise(recording, density, channels), density, share, mixing, regularization)
    return Series(grid, recording, channels, frozen(seen), frozen(brain), inverse)


def _mixing(wavelengths: np.ndarray, spectra: Spectra | None) -> np.ndarray:
    """[HbO or HbR, wavelength]."""
    if len(wavelengths) < 2:
        raise InputError(
            f"the recording has one wavelength alone, {wavelengths[0]:g} nm, but it takes two or more to tell HbO from "
            "HbR. For the change of absorption, solve with fastdot.sensitivity(...).matrix()."
        )
    found = unmix(dict(zip(wavelengths.tolist(), np.eye(len(wavelengths)), strict=True)), spectra=spectra)
    return np.array([found["hbo"], found["hbr"]])


def _by_wavelength(media: Mapping[float, Medium], wavelengths: np.ndarray) -> list[Medium]:
    if not isinstance(media, Mapping) or not media:
        found = "an empty one" if isinstance(media, Mapping) else f"a {type(media).__name__}"
        raise InputError(
            f"media must be a dict with a Medium for each wavelength, {listed(wavelengths)} nm, not {found}"
        )
    keys, own = np.array([number(nm, "each wavelength of media") for nm in media]), []
    for nm in wavelengths:
        if abs(keys - nm).min() > TOLERANCE_NM:
            raise InputError(f"media lack the recording's wavelength {nm:g} nm: they have {listed(keys)} nm")
        own.append(list(media.values())[abs(keys - nm).argmin()])
        instance(own[-1], f"the medium at {nm:g} nm", Medium)
        if own[-1].grid != own[0].grid or not np.array_equal(own[-1].inside, own[0].inside):
            raise InputError(f"the media at {wavelengths[0]:g} and {nm:g} nm differ in their grid or their region")
    return own


def _placed(recording: Recording, medium: Medium) -> Recording:
    """With a flat layout laid on the medium."""
    points = lifted(recording, medium)
    distances = np.where(in_use(recording), Skin(medium).distances(points), 0)
    advice = "Put them there with fastdot.register, or take Head.slab(recording) for a flat layout."
    check_near(recording, distances, _OFF + max(medium.grid.spacing), advice)
    sources, detectors = np.split(frozen(points), [len(recording.sources)])
    return recording.with_(sources=sources, detectors=detectors)


def _usable(recording: Recording) -> np.ndarray:
    """The channels that have a signal. One that never changes would seem to be the surest of all."""
    low, high = (extreme.reduce(recording.density, axis=0) for extreme in (np.fmin, np.fmax))
    good, constant = ~np.isnan(low).any(axis=0), (low == high).any(axis=0)
    if (good & ~constant).any():
        good &= ~constant
    if not good.any():
        raise InputError("every channel is NaN in all frames of some wavelength")
    if not good.all():
        warnings.warn(f"{(~good).sum()} channels are NaN or constant throughout, and are left out", stacklevel=3)
    recording.warn_of_missing(good)
    return np.flatnonzero(good)
