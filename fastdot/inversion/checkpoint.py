"""Storing where an inversion stands between two rounds. Each wavelength has a file of its own."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fastdot import storage
from fastdot.errors import InputError
from fastdot.inversion.fingerprint import differences, fingerprint
from fastdot.inversion.job import Job
from fastdot.inversion.result import Cost, Step
from fastdot.inversion.scale.climb import Climb, Progress
from fastdot.inversion.scale.ladder import Ladder, Rung
from fastdot.inversion.search.fit import Fit, ScanFit
from fastdot.inversion.search.linear import Instrument, Linear, Place, models_at
from fastdot.inversion.search.noise import Noise, Weighting
from fastdot.inversion.search.variance import Variance
from fastdot.unknowns.shape import Shape

Fields = dict[str, Any]

_PROGRESS = "round", "rounds", "restarted", "bridges", "corrections", "done"
_NOISE = "scales", "size", "outlying", "dark", "moves", "strays"
_WEIGHTING = "weights", "live", "signal"


class Checkpoint:
    """One file, which belongs to one job."""

    def __init__(self, path: storage.PathLike, job: Job) -> None:
        self.path, self.fingerprint = storage.as_path(path), fingerprint(job)
        folder = next(parent for parent in self.path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write the checkpoint {path}: {folder} is not a folder that can be written")

    def read(self) -> Fields:
        """Nothing, if there is no file yet."""
        if not self.path.exists():
            return {}
        try:
            kind, stored = storage.read(self.path)
        except InputError as error:
            raise InputError(f"the checkpoint cannot be used: {error}. Delete it to start anew.") from error
        if kind != "checkpoint":
            raise InputError(f"{self.path} holds a saved {kind} file, not a checkpoint. Name another file.")
        with storage.interpreting(self.path):
            different = differences(stored["fingerprint"], self.fingerprint)
        if different:
            raise InputError(
                f"the checkpoint {self.path} belongs to another problem, which differs in: {', '.join(different)}. "
                "Name another file, or delete it to start anew."
            )
        return stored | {"path": self.path}


def write(
    files: Sequence[Checkpoint], ladders: Sequence[Ladder], progress: Progress, costs: Sequence[Cost] = ()
) -> None:
    """With the `costs` that were reported, once there are any."""
    common = {name: getattr(progress, name) for name in _PROGRESS}
    common |= {"radius": progress.fit.radius, "wavelengths": len(files)}
    for k, file in enumerate(files):
        fit, ledger = progress.fit.scans[k], ladders[k].ledger
        spent = costs[k] if costs else ledger.cost(fit.models.order)
        fields = common | _fields(fit) | progress.rungs[k]._asdict() | {"fingerprint": file.fingerprint}
        fields |= {"history": [asdict(step) for step in ledger.history], "cost": asdict(spent)}
        storage.write(file.path, "checkpoint", fields | {"spread": progress.spreads[k] if progress.spreads else None})


def resumed(climb: Climb, stored: Sequence[Fields]) -> Progress | None:
    """Files of an older version, or that were not written in one round, give only a shape and a bulk to go on from."""
    present = [(ladder, fields) for ladder, fields in zip(climb.ladders, stored, strict=False) if fields]
    if not present:
        return None
    first, shapes, bulks = present[0][1], {}, []
    for ladder, fields in present:
        with storage.interpreting(fields["path"]):
            ladder.ledger.resume([Step(**step) for step in fields["history"]], cost(fields))
            old = "parameters" in fields
            shapes[ladder] = ladder.job.shape_from(fields["parameters"]) if old else _shape(fields, "shape")
    if all(fields.get("wavelengths") == len(stored) and _same_round(fields, first) for fields in stored):
        with storage.interpreting(first["path"]):
            return _progress(climb, stored)
    richest = max(shapes.values(), key=lambda shape: len(shape.functions))
    for ladder, fields in zip(climb.ladders, stored, strict=True):
        modes = None if ladder.job.problem.reference else fields.get("modes", fields.get("place_background"))
        bulks.append(np.zeros((2, 0)) if modes is None else modes[:, : ladder.modes.bulks])
    progress = climb.started([ladder.job.adopted(richest) for ladder in climb.ladders], bulks, first["round"])
    return replace(progress, restarted=first["restarted"])


def cost(fields: Fields) -> Cost:
    return Cost(**fields["cost"])


def _same_round(fields: Fields, other: Fields) -> bool:
    return all(fields[name] == other[name] for name in _PROGRESS)


def _fields(fit: ScanFit) -> Fields:
    noise, linear = fit.noise, fit.linear
    assert linear.instrument
    fields = {name: getattr(noise, name) for name in _NOISE} | {"variance": noise.variance, "wanted": linear.wanted}
    fields |= {name: getattr(noise.weighting, name) for name in _WEIGHTING} | fit.models.basis()
    parts = {"shape": vars(fit.shape), "anchor": vars(linear.anchor)}
    parts |= {"place": linear.place._asdict(), "instrument": linear.instrument.place._asdict()}
    return fields | {f"{whose}_{name}": value for whose, part in parts.items() for name, value in part.items()}


def _progress(climb: Climb, stored: Sequence[Fields]) -> Progress:
    first, rungs = stored[0], tuple(Rung(*(fields[name] for name in Rung._fields)) for fields in stored)
    fit = Fit(tuple(map(_fit, climb.ladders, rungs, stored)), first["radius"])
    spreads = tuple(fields["spread"] for fields in stored if fields["spread"] is not None)
    return Progress(fit, rungs, spreads=spreads, **{name: first[name] for name in _PROGRESS})


def _fit(ladder: Ladder, rung: Rung, fields: Fields) -> ScanFit:
    scan = ladder.scan(rung)
    place, costly = (Place(*(fields[f"{whose}_{name}"] for name in Place._fields)) for whose in ("place", "instrument"))
    models = models_at(scan, place, {name: fields[name] for name in ("vectors", "static") if name in fields})
    linear = Linear(scan, place, _shape(fields, "anchor"), fields["wanted"], models, Instrument(scan, costly))
    weighting = Weighting(linear, *(fields[name] for name in _WEIGHTING))
    noise = Noise(weighting, variance=Variance(*fields["variance"]), **{name: fields[name] for name in _NOISE})
    return ScanFit(noise, models.at(_shape(fields, "shape")))


def _shape(fields: Fields, name: str) -> Shape:
    return Shape(**{key: fields[f"{name}_{key}"] for key in Shape.__dataclass_fields__})
