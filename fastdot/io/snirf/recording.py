"""Reading a SNIRF file frame by frame, with its events and its landmarks."""

import warnings
from collections.abc import Iterator

import numpy as np

from fastdot.errors import InputError
from fastdot.io import hdf5, units
from fastdot.io.columns import Columns, assembled
from fastdot.io.hdf5 import Group
from fastdot.io.readings import naming
from fastdot.io.snirf.channels import AMPLITUDE, PHASE, STEADY, Channels, read_channels
from fastdot.io.snirf.probe import channel_wavelengths, placed_channels, unit_scale
from fastdot.io.snirf.reader import KIND, data_blocks, only_run
from fastdot.io.times import UNITS, time_unit
from fastdot.problem import Recording, frames
from fastdot.storage import PathLike


def read_snirf_recording(path: PathLike, run: int | None, block: int | None, length_unit: str | None) -> Recording:
    """The optical density if the file has it, since that is what a program leaves after its cleaning, or the light."""
    with hdf5.opened(path, KIND) as root:
        nirs = only_run(root, run)
        blocks = [(each, read_channels(each)) for each in data_blocks(nirs, block)]
        is_light, masks = _chosen(path, [channels for _, channels in blocks])
        parts = [(*each, keep) for each, keep in zip(blocks, masks, strict=True) if keep.any()]
        if not is_light and len(parts) > 1 and _listed(*parts[-1][1:]) & _listed(*parts[-2][1:]):
            parts = parts[-1:]  # Cedalion writes each stage of a cleaning as a block
            warnings.warn(
                f"{path} has several blocks of optical density, and the last is read: {parts[0][0].name}. "
                "Name another by number as block.",
                stacklevel=3,
            )
        channels = Channels(*map(np.concatenate, zip(*(its.select(keep) for _, its, keep in parts), strict=True)))
        sources, detectors, source, detector = placed_channels(nirs, channels, length_unit)
        if np.isnan(nm := channel_wavelengths(nirs, channels)).any():
            raise nirs.group("probe").lacks("wavelengths")
        seconds, counts = _seconds(nirs), [_frame_count(each, len(keep)) for each, _, keep in parts]
        times = [_times(each, count) * seconds for (each, _, _), count in zip(parts, counts, strict=True)]
        if any(len(other) != counts[0] or not np.allclose(other, times[0]) for other in times[1:]):
            raise InputError(f"{path} has data blocks with different times. Name one by number as block.")
        runs = list(frames.frame_blocks(counts[0], sum(len(keep) for _, _, keep in parts)))
        pieces = (np.hstack(each) for each in zip(*(_pieces(part, keep, runs) for part, _, keep in parts), strict=True))
        factor = unit_scale(nirs, "length", length_unit)
        more = {"events": _events(nirs, seconds, times[0]), "landmarks": _landmarks(nirs, factor)}
        with naming(path):
            recording = assembled(
                (sources, detectors), Columns(source, detector, nm), times[0], pieces, is_light, **more
            )
    units.check_lengths(path, recording.distances, "If so, name their unit as length_unit.", factor)
    return recording


def content(path: PathLike, run: int | None, block: int | None) -> str:
    """Whether the file is best read as "curves", as a "recording" or as "measurements", which alone keep a phase."""
    with hdf5.opened(path, KIND) as root:
        blocks = data_blocks(only_run(root, run), block)
        channels = Channels(*map(np.concatenate, zip(*map(read_channels, blocks), strict=True)))
        count = max(np.prod(each.shape("dataTimeSeries")) / len(read_channels(each).kind) for each in blocks)
    light = channels.kind[channels.is_light("amplitude")]
    if _is_density(channels).any() or (count > 1 and light.size and PHASE not in light):
        return "recording"
    return "curves" if channels.is_light("gated").any() and not light.size else "measurements"


def has_frames(path: PathLike) -> bool:
    """Whether some block of the file has several times."""
    with hdf5.opened(path, KIND) as root:
        runs = map(root.group, root.numbered("nirs").values())
        return any(np.prod(run.group(name).shape("time")) > 1 for run in runs for name in run.numbered("data").values())


def read_snirf_landmarks(path: PathLike) -> dict[str, np.ndarray]:
    """Those of the file's first run, in mm."""
    with hdf5.opened(path, KIND) as root:
        nirs = only_run(root, min(root.numbered("nirs"), default=None))
        return _landmarks(nirs, unit_scale(nirs, "length", None))


def _chosen(path: PathLike, blocks: list[Channels]) -> tuple[bool, list[np.ndarray]]:
    """Whether light is read, and which columns of each block."""
    density = list(map(_is_density, blocks))
    if any(map(np.any, density)):
        return False, density
    for kind in (STEADY, AMPLITUDE):
        if any(map(np.any, light := [(each.kind == kind) & ~each.is_processed() for each in blocks])):
            return True, light
    held = Channels(*map(np.concatenate, zip(*blocks, strict=True))).describe()
    raise InputError(
        f"{path} holds {held}, but a recording needs raw intensity (dataType 1 or 101) or optical density (dOD). "
        "Export one of those: an image is formed from the light, and gives the haemoglobin."
    )


def _listed(channels: Channels, keep: np.ndarray) -> set[tuple[int, ...]]:
    return set(zip(channels.source[keep], channels.detector[keep], channels.wavelength[keep], strict=True))


def _is_density(channels: Channels) -> np.ndarray:
    return np.array([label.strip().lower() == "dod" for label in channels.label])


def _frame_count(block: Group, columns: int) -> int:
    shape = block.shape("dataTimeSeries")
    if not np.prod(shape):
        raise InputError(f"{block.path} holds no data: {block.name}/dataTimeSeries is missing or empty")
    if len(shape) != 2 or columns not in shape:
        raise InputError(
            f"{block.path}: {block.name} describes {columns} channels, but its dataTimeSeries has shape {shape}, "
            "and a recording's is (frames, channels)"
        )
    return shape[0] if shape[1] == columns else shape[1]


def _pieces(block: Group, keep: np.ndarray, runs: list[slice]) -> Iterator[np.ndarray]:
    offset = block.numbers("dataOffset").ravel()
    if offset.size not in (0, len(keep)):
        raise InputError(f"{block.name}/dataOffset has {offset.size} values for {len(keep)} channels")
    for piece in block.pieces("dataTimeSeries", runs, axis=int(block.shape("dataTimeSeries")[1] != len(keep))):
        yield (piece + offset if offset.size else piece)[:, slice(None) if keep.all() else keep]


def _times(block: Group, count: int) -> np.ndarray:
    times = block.numbers("time").ravel()
    if len(times) == 2 != count:  # the start and the step
        return np.asarray(times[0] + times[1] * np.arange(count))
    if len(times) != count:
        raise InputError(f"{block.path}: {block.name} has {count} frames, but its time has {len(times)} values")
    return times


def _seconds(nirs: Group) -> float:
    """What the file's unit of time is worth. The format's default is the second."""
    written = nirs.group("metaDataTags").text("TimeUnit") if "metaDataTags" in nirs.members else ""
    if written.lower() in units.NO_UNIT:
        return 1.0
    if (unit := time_unit(written)) is None:
        raise InputError(
            f"{nirs.path} has the unknown TimeUnit {written[:40]!r}. It must be one of {', '.join(UNITS)}."
        )
    return UNITS[unit] / UNITS["s"]


def _events(nirs: Group, seconds: float, times: np.ndarray) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for number, name in nirs.numbered("stim").items():
        stim = nirs.group(name)
        rows = np.atleast_2d(stim.numbers("data"))
        if rows.shape[1] < 3 and len(rows) == 3:  # MATLAB leaves one trial as a column
            rows = rows.T
        rows = np.column_stack([rows, np.zeros(len(rows))])[:, :2] if rows.size else np.zeros((0, 2))
        rows[:, 1] = np.nan_to_num(rows[:, 1])
        label = stim.text("name") or str(number)
        found[label] = np.concatenate([found.get(label, rows[:0]), rows[~np.isnan(rows[:, 0])]])
    # The format has onsets in s, but some programs write them in the unit of the frames' times.
    onsets = np.concatenate([np.zeros(0), *(rows[:, 0] for rows in found.values())])
    inside = [np.sum((times[0] <= onsets * unit) & (onsets * unit <= times[-1])) for unit in (1, seconds)]
    if inside[1] > 2 * inside[0]:
        warnings.warn(f"{nirs.path}: the onsets lie past the end in s, and are read in its TimeUnit", stacklevel=4)
        return {label: rows * seconds for label, rows in found.items()}
    return found


def _landmarks(nirs: Group, factor: float) -> dict[str, np.ndarray]:
    """A fourth column, where there is one, numbers each row's label from 1. Rows with none are named by number."""
    probe = nirs.group("probe")
    rows, labels = np.atleast_2d(probe.numbers("landmarkPos3D")), probe.texts("landmarkLabels")
    if rows.shape[1] not in (3, 4) and len(rows) in (3, 4):
        rows = rows.T
    if rows.shape[1] < 3:
        return {}
    numbers = np.arange(1, len(rows) + 1)
    if rows.shape[1] > 3 and (len(labels) != len(rows) or sorted(rows[:, 3]) == numbers.tolist()):
        numbers = np.nan_to_num(rows[:, 3]).astype(int)
    names = [
        labels[k - 1] if 0 < k <= len(labels) and labels[k - 1] else f"point {i}" for i, k in enumerate(numbers, 1)
    ]
    places = units.convert(rows[:, :3], factor)
    return {name: at for name, at in zip(names, places, strict=True) if np.isfinite(at).all() and places.any()}
