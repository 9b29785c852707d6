"""Recordings of a task, whose light owes nothing to the model that images it, and a plain writer of SNIRF."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import h5py
import numpy as np
from scipy import ndimage
from scipy.linalg import block_diag
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import gammainc

import fastdot as fd

NM = 760, 850
PER_MICROMOLAR = np.array([[586, 1548.52], [1058, 691.32]]) * np.log(10) * 1e-7  # Prahl's, as [nm, HbO or HbR] in 1/mm
RESPONSE, PULSE = PER_MICROMOLAR @ [12, -4], PER_MICROMOLAR @ [1.0, 0.15]
COLIN = ["scalp", "csf", "grey", "white"]
HAND = -55, -12, 52  # where the public tapping lies on Colin27


class Scene(NamedTuple):
    """A probe, each channel's path in mm through the scalp and through each patch, and the patches' centres."""

    sources: np.ndarray
    detectors: np.ndarray
    pairs: np.ndarray
    scalp: np.ndarray
    paths: dict
    centres: dict


def response(times, onsets, duration=10.0):
    """A gamma function's answer to blocks, which levels off at 1."""

    since = np.subtract.outer(times, onsets)
    return (gammainc(5, since.clip(0)) - gammainc(5, (since - duration).clip(0))).sum(axis=1)


def chessboard(count, pitch):
    """Sources and detectors in a plane, around 0."""
    squares = np.indices((count, count)).reshape(2, -1).T
    black = squares.sum(axis=1) % 2 == 0
    return pitch * (squares[black] - (count - 1) / 2), pitch * (squares[~black] - (count - 1) / 2)


def half_space(centres, count=5, pitch=13.0):
    """Balls of radius 6 mm, from 2 mm under a flat layout on, by Rytov's rule and the half space's image sources."""
    sources, detectors = chessboard(count, pitch)
    distances = np.linalg.norm(detectors[:, None] - sources, axis=-1)
    pairs, diffusion, fading, beyond = distances < 42, 0.37, 0.21, 2.1

    def green(optodes, points):
        across = np.square(optodes[:, None] - points[:, :2]).sum(axis=-1)
        near, far = (np.sqrt(across + (points[:, 2] - z) ** 2) for z in (1.1, -1.1 - 2 * beyond))
        return (np.exp(-fading * near) / near - np.exp(-fading * far) / far) / (4 * np.pi * diffusion)

    def paths(points, volume):
        direct = green(sources, np.insert(detectors, 2, 1.1, axis=1)).T
        return (volume * green(detectors, points) @ green(sources, points).T / direct)[pairs]

    cube = np.indices((13,) * 3).reshape(3, -1).T - 6.0
    ball, skin = cube[np.linalg.norm(cube, axis=1) < 6], np.mgrid[-60:61:2, -60:61:2, 2:6:2].reshape(3, -1).T
    found = {name: paths((ball + centre)[ball[:, 2] + centre[2] >= 2], 1) for name, centre in centres.items()}
    return Scene(sources, detectors, pairs, paths(skin, 8), found, {name: np.array(at) for name, at in centres.items()})


def on_head(labels, grid, grey, sites, rng, count=4, pitch=15.0, short=False):
    """A cap over each site, and the grey matter within 10 mm of a point under it. `labels` has voxels of 1 mm.

    The tissues' values are up to a quarter off the usual ones, and the paths come from differences of `simulate`.
    """
    usual = {1: (0.017, 0.72), grey - 1: (0.003, 0.3), grey: (0.019, 0.85), grey + 1: (0.016, 1.2)}
    tissues = {k: usual.get(k, (0.013, 0.9)) * rng.uniform(0.75, 1.25, 2) for k in range(1, grey + 2)}
    body = ndimage.binary_fill_holes(labels > 0)
    skin = grid.positions(np.flatnonzero(body & ~ndimage.binary_erosion(body, border_value=1)))
    cortex, caps = grid.positions(np.flatnonzero(labels == grey)), []
    for site in sites.values():
        near = skin[np.linalg.norm(skin - site, axis=1) < 30]
        sideways, (sources, detectors) = (
            np.linalg.svd(near - near.mean(axis=0), full_matrices=False)[2][:2],
            chessboard(count, pitch),
        )
        detectors = np.vstack([detectors, sources + np.array([8, 0])]) if short else detectors
        optodes = [skin[KDTree(skin).query(site + flat @ sideways)[1]] for flat in (sources, detectors)]
        aim = site + rng.uniform(-8, 8, 2) @ sideways
        caps.append(_cap(labels, grid, tissues, grey, optodes, cortex[np.linalg.norm(cortex - aim, axis=1).argmin()]))
    sources, detectors, pairs, scalp, paths, centres = zip(*caps, strict=True)

    own = dict(zip(sites, block_diag(*paths), strict=True))
    joined = np.vstack(sources), np.vstack(detectors), block_diag(*pairs).astype(bool), np.concatenate(scalp)
    return Scene(*joined, own, dict(zip(sites, centres, strict=True)))


def _cap(labels, grid, tissues, grey, optodes, point):
    ends = (np.vstack(optodes) - grid.origin).astype(int)
    first = np.maximum(ends.min(axis=0) - 25, 0)
    part = labels[tuple(map(slice, first, ends.max(axis=0) + 25))]
    rest = fd.Medium.from_labels(fd.Grid(part.shape, 1.0, grid.origin + first), part, tissues, 1.4)
    probe, squares = fd.Probe(*optodes, 0), sum((x - at) ** 2 for x, at in zip(rest.grid.centres(), point, strict=True))
    pairs, patch = probe.distances < 42, (part == grey) & (squares < 10**2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.GridWarning)
        plain, active = (fd.simulate(rest, probe, pairs=pairs, mua=rest.mua + more * patch) for more in (0, 0.002))
    paths = np.log(plain.values[0][pairs] / active.values[0][pairs]).real / 0.002
    scalp = 25 * np.sqrt(probe.distances[pairs] / 8)  # mm, as in the first 5 mm of a half space
    return *optodes, pairs, scalp, paths, rest.grid.positions(np.flatnonzero(patch)).mean(axis=0)


def recorded(scene, rng, trials=8, rate=5.0, noise=0.002):
    """Each patch answers an event of its name, under a pulse, slow waves in the scalp, drifts and detectors' noise."""
    names = list(scene.paths)
    onsets = 20 + np.cumsum(rng.uniform(26, 34, trials * len(names))) - 26
    events = {name: onsets[k :: len(names)] for k, name in enumerate(names)}
    times, count = np.arange(0, onsets[-1] + 40, 1 / rate), len(scene.scalp)
    waves = ndimage.gaussian_filter1d(rng.normal(size=len(times)), 1.5 * rate)
    blood = np.sin(2 * np.pi * 1.1 * times + 3 * waves) + waves / waves.std()
    density = blood[:, None, None] * np.outer(PULSE, scene.scalp * rng.uniform(0.8, 1.2, count))
    for name, paths in scene.paths.items():
        density += response(times, events[name])[:, None, None] * np.outer(RESPONSE, paths)
    distances = fd.Probe(scene.sources, scene.detectors, 0).distances[scene.pairs]
    density += noise * np.exp((distances - 30) / 12) * rng.normal(size=density.shape)
    density += rng.normal(0, 0.02, (2, count)) * times[:, None, None] / times[-1]
    events = {name: [(onset, 10) for onset in each] for name, each in events.items()}
    return fd.Recording(scene.sources, scene.detectors, NM, times, scene.pairs, density, events=events)


def digitized(recording, landmarks, rng, error=1.5):
    """In a frame of its own, on a head of another size, with each point a little off."""
    turn, shift, size = Rotation.random(random_state=rng).as_matrix(), rng.normal(0, 200, 3), rng.uniform(0.88, 1.0)

    def seen(points, error):
        return size * (points + rng.normal(0, error, np.shape(points))) @ turn + shift

    marks = {name: seen(place, error) for name, place in landmarks.items()}
    sources, detectors = (seen(points, error / 2) for points in (recording.sources, recording.detectors))
    return replace(recording, sources=sources, detectors=detectors, landmarks=marks)


def with_dead_channels(recording, rng):
    """One that is dark, one that is pinned, and one that is noise. Returns their pairs too."""
    density, dead = recording.density.copy(), rng.choice(recording.density.shape[2], 3, replace=False)
    density[:, :, dead[0]], density[:, 1, dead[1]] = np.nan, 0
    density[:, :, dead[2]] = rng.normal(0, 0.4, density.shape[:2])
    return replace(recording, density=density), set(map(tuple, np.argwhere(recording.pairs)[dead].tolist()))


def write(path, recording, label=None, **changes):
    """Raw light or, with a label, the density itself. `changes` replace datasets, with __ for /. None removes one."""
    detector, source = np.nonzero(recording.pairs)
    frames, wavelengths, count = recording.density.shape
    table = recording.density.reshape(frames, -1)
    layout = f"Pos{recording.sources.shape[1]}D"
    tags = {"SubjectID": "1", "MeasurementDate": "2020-01-01", "MeasurementTime": "10:00:00Z", "FrequencyUnit": "Hz"}
    held = {f"metaDataTags/{name}": text for name, text in (tags | {"LengthUnit": "mm", "TimeUnit": "s"}).items()}
    held |= {f"probe/source{layout}": recording.sources, f"probe/detector{layout}": recording.detectors}
    held |= {"probe/wavelengths": recording.wavelengths_nm, "data1/time": recording.times_s}
    held["data1/dataTimeSeries"] = (
        table if label else np.nan_to_num(np.geomspace(1, 1e4, table.shape[1]) * np.exp(-table))
    )
    if recording.landmarks:
        held["probe/landmarkLabels"] = np.array(list(recording.landmarks), "S")
        held["probe/landmarkPos3D"] = np.array(list(recording.landmarks.values()))
    for k, (name, rows) in enumerate(recording.events.items(), 1):
        held |= {f"stim{k}/name": name, f"stim{k}/data": np.insert(rows, 2, 1, axis=1)}
    for k, (wavelength, channel) in enumerate(np.ndindex(wavelengths, count), 1):
        indices = {"source": source[channel], "detector": detector[channel], "wavelength": wavelength, "dataType": 0}
        held |= {f"data1/measurementList{k}/{name}Index": np.int32(index + 1) for name, index in indices.items()}
        held[f"data1/measurementList{k}/dataType"] = np.int32(99999 if label else 1)
        held[f"data1/measurementList{k}/dataTypeLabel"] = label
    with h5py.File(path, "w") as file:
        file["formatVersion"] = "1.1"
        for name, value in (held | {name.replace("__", "/"): value for name, value in changes.items()}).items():
            if value is not None:
                file[f"nirs/{name}"] = value
    return path


def highest(series, image):
    """The position of an image's largest value."""
    return series.grid.positions(np.nanargmax(image))


def colin(folder, spacing=2):
    return fd.Head.read(
        folder / "anatomy/colin27.nii.gz", COLIN, folder / "anatomy/colin27_landmarks.tsv", spacing=spacing
    )


def imaged(recording, head, event="tapping"):
    """The whole way, by defaults."""
    placed = fd.register(recording.cleaned(), head.medium(), head.landmarks)
    return fd.reconstruct(head.media(recording.wavelengths_nm), placed.average(event))
