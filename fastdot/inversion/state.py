"""Where an inversion stands between two rounds, and the checkpoint that stores it."""

import os
from dataclasses import asdict, dataclass, field, fields

import numpy as np

from fastdot import storage
from fastdot.errors import InputError
from fastdot.inversion.fingerprint import differences, fingerprint
from fastdot.inversion.job import Job
from fastdot.inversion.result import Cost, Step

FIRST_RADIUS = 1.0


@dataclass
class State:
    """Everything that the next round depends on, but for the reduced basis.

    A field that an older checkpoint lacks takes its default.
    """

    x: np.ndarray
    round: int = 0
    level: int = 0
    radius: float = FIRST_RADIUS
    pace: str = "fast"  # how the last steps ended: "fast", "slow", "converged", or at the "target"
    patient: bool = False  # no new function was worth adding, so slow steps go on until they converge
    before: np.ndarray | None = None  # the parameters without the newest functions, while those are on trial
    proposed: np.ndarray | None = None  # the parameters just after functions were last added
    opens: bool = False  # whether those include a ball
    sure: np.ndarray | None = None  # the parameters before functions that passed their trial but may be spurious
    trial_steps: int = 0
    refusals: int = 0  # trials that failed in a row
    surveying: bool = True  # whether new balls are likely to be looked for on this level
    steps: int = 0  # on this level, since the contrast was last held or freed
    attempts: int = 0  # further ones that are used up
    held: float | None = None  # the absorption at which the present attempt holds a contrast that is to be fitted
    best: np.ndarray | None = None  # the parameters of the best attempt before this one
    best_ending: str = ""
    restarted: bool = False  # whether a further attempt did better than the first
    corrections: int = 0  # times that the final check sent the fit back
    ending: str | None = None  # why the fit is over: "target", "converged", "stalled", "steps" or "filled"
    check: list[float] | None = None  # the final check's misfit, uncertainty and gap
    wild: np.ndarray | None = None
    history: list[Step] = field(default_factory=list)
    cost: Cost = field(default_factory=Cost)


class Checkpoint:
    """One file, which belongs to one job."""

    def __init__(self, path: storage.PathLike, job: Job) -> None:
        self.path, self._fingerprint = storage.as_path(path), fingerprint(job)
        folder = next(parent for parent in self.path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write the checkpoint {path}: {folder} is not a folder that can be written")

    def write(self, state: State, basis: dict[str, np.ndarray]) -> None:
        plain = {"history": [asdict(step) for step in state.history], "cost": asdict(state.cost)}
        storage.write(self.path, "checkpoint", vars(state) | plain | basis | {"fingerprint": self._fingerprint})

    def read(self) -> tuple[State, dict[str, np.ndarray]] | None:
        """The state and the basis, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            kind, stored = storage.read(self.path)
        except InputError as error:
            raise InputError(f"the checkpoint cannot be used: {error}. Delete it to start anew.") from error
        if kind != "checkpoint":
            raise InputError(f"{self.path} holds a saved {kind} file, not a checkpoint. Name another file.")
        with storage.interpreting(self.path):
            different = differences(stored["fingerprint"], self._fingerprint)
            stored |= {"history": [Step(**step) for step in stored["history"]], "cost": Cost(**stored["cost"])}
            state = State(**{item.name: stored[item.name] for item in fields(State) if item.name in stored})
        if different:
            raise InputError(
                f"the checkpoint {self.path} belongs to another problem, which differs in: {', '.join(different)}. "
                "Name another file, or delete it to start anew."
            )
        return state, {name: stored[name] for name in ("vectors", "static") if name in stored}
