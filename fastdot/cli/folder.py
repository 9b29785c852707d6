"""The folder under --out, which holds one whole run or the one before it, and loses nothing of the user's."""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fastdot.cli.interrupts import deferred
from fastdot.errors import InputError

# The checksums of the files that fastdot wrote here, by which it knows them again.
RECORD = ".fastdot.json"
_SCRATCH = ".fastdot-"
_LARGEST_RECORD = 2**20


def check(out: Path, names: Iterable[str] = (), inputs: Iterable[Path] = ()) -> None:
    """Find out, before the work and leaving no trace, whether these files can go into `out`."""
    with _reported(out):
        existing = next(path for path in (out, *out.parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"--out {out} must be a folder, but {existing} is a file")
        with tempfile.TemporaryFile(dir=existing):
            pass
        read = set(map(os.path.realpath, inputs))
        for target in (out / name for name in names):
            if target.is_dir():
                raise InputError(f"{target} is a folder, where a file must go. Choose another --out.")
            if os.path.realpath(target) in read:
                raise InputError(f"{target} is an input of this run, and would be replaced. Choose another --out.")


@contextmanager
def replacing(out: Path, names: Sequence[str], tell: Callable[[str], None]) -> Iterator[Path]:
    """Yield an empty folder, whose files all move into `out` if the block finishes, and else none does.

    `names` are those that the command may write: an earlier run's go even if this run has no such file.
    """
    with ExitStack() as stack:
        with _reported(out), deferred():
            out.mkdir(parents=True, exist_ok=True)
            _sweep(out, stack)
            scratch = out / Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=out)).name
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        try:
            yield scratch
        except InputError as error:
            raise InputError(str(error).replace(f"{scratch.name}{os.sep}", "")) from error
        with _reported(out), deferred():
            for name, aside in _commit(scratch, out, names).items():
                tell(f"{out / name} was not fastdot's own, or had been changed. It is now {aside}.")


def _sweep(out: Path, stack: ExitStack) -> None:
    """Remove what killed runs have left. A run that is still writing holds a lock on the folder."""
    with suppress(ImportError, OSError):  # Windows and some network drives have no such locks
        import fcntl

        stack.callback(os.close, handle := os.open(out, os.O_RDONLY))
        with suppress(BlockingIOError):
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for left in out.glob(_SCRATCH + "[a-z0-9_]" * 8):
                shutil.rmtree(left, ignore_errors=True)
        with suppress(BlockingIOError):
            fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)


def _commit(scratch: Path, out: Path, names: Sequence[str]) -> dict[str, Path]:
    """Exchange the files by renaming alone, which needs no space. Returns where those that are kept went."""
    new = {path.name: _checksum(path) for path in scratch.iterdir()}
    known = recorded(out)
    replaced = sorted({*names, *new} - {RECORD})
    old = [name for name in replaced if os.path.lexists(out / name)]
    kept = {name: _unused(out / name) for name in old if _checksum(out / name) != known.get(name, "")}
    record = {name: checksum for name, checksum in known.items() if name not in replaced} | new
    (scratch / RECORD).write_text(json.dumps(record, indent=1, sort_keys=True))
    moves = [(out / name, kept.get(name, scratch / f"old.{name}")) for name in old]
    moves += [(scratch / name, out / name) for name in (*new, RECORD)]
    for count, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:  # as on Windows, where a viewer holds a picture open
            for back, moved in reversed(moves[:count]):
                moved.replace(back)
            raise
    return kept


def _checksum(path: Path) -> str | None:
    """None for a link, and for what else fastdot never writes."""
    if path.is_file() and not path.is_symlink():
        with suppress(OSError), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def recorded(out: Path) -> dict[str, str]:
    """A record that is missing or damaged vouches for no file."""
    with suppress(OSError, ValueError, AttributeError, RecursionError), (out / RECORD).open("rb") as file:
        return {name: str(checksum) for name, checksum in json.loads(file.read(_LARGEST_RECORD)).items()}
    return {}


def _unused(path: Path) -> Path:
    """The first free name of data.kept-1.csv, data.kept-2.csv and so on."""
    candidates = (path.with_stem(f"{path.stem}.kept-{count}") for count in itertools.count(1))
    return next(candidate for candidate in candidates if not os.path.lexists(candidate))


@contextmanager
def _reported(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to --out {out}: {error.strerror}. Choose another folder.") from error
