"""What a container, a batch system or the shell allows this process, which may be far less than the machine has."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_CGROUPS, _PROCESS = Path("/sys/fs/cgroup"), Path("/proc/self")
THREAD_SPACE = 2**27  # bytes of addresses that a thread maps: its stack, its heap and BLAS's buffer
ON_ADDRESSES = {"ulimit -v leaves": ("RLIMIT_AS", "VmSize"), "ulimit -d leaves": ("RLIMIT_DATA", "VmData")}


def memory_limits() -> dict[str, float]:
    """Bytes, by the words for what sets them. Those `ON_ADDRESSES` also count what is only mapped."""
    # Windows has no sysconf. There only the absurd is refused.
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**40
    files = [group / name for group in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    return {
        "this machine has": physical,
        "this container or batch job may use": min((n for file in files for n in _numbers(file)), default=math.inf),
    } | {words: _left_by(*names) for words, names in ON_ADDRESSES.items()}


def usable_cores() -> int:
    """Those that this process may run on, or fewer if its share of CPU time would not keep them busy.

    Their threads may map a quarter of what ulimit allows.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    room = min(_ulimit(name) for name, _ in ON_ADDRESSES.values()) / (4 * THREAD_SPACE)
    return max(int(min(cores, room, *_cpu_quotas())), 1)


@cache
def _cpu_quotas() -> list[int]:
    quotas = []
    for group in _groups("cpu"):
        times = [n for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for n in _numbers(group / name)]
        if len(times) == 2 and all(times):  # with no quota, only the period is a number
            quotas.append(math.ceil(times[0] / times[1]))
    return quotas


def _groups(controller: str) -> list[Path]:
    """The folders of this process's control group and of all above it, in version 1 or 2: each one's limit binds."""
    groups = [_CGROUPS, _CGROUPS / controller]
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(name.lstrip("/"))
            groups += [_CGROUPS / (controllers and controller) / each for each in (own, *own.parents)]
    return list(dict.fromkeys(groups))


def _ulimit(name: str) -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    allowed = resource.getrlimit(getattr(resource, name))[0]
    return math.inf if allowed == resource.RLIM_INFINITY else allowed


def _left_by(limit: str, use: str) -> float:
    """A resource limit, less what counts against it already: the libraries alone map about a gigabyte."""
    if math.isinf(allowed := _ulimit(limit)):
        return allowed
    lines = [line.split() for line in _text(_PROCESS / "status").splitlines() if line.startswith(f"{use}:")]
    return max(allowed - sum(1024 * int(line[1]) for line in lines), 0)


def _numbers(path: Path) -> list[int]:
    """No limit is written as "max" or -1."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""
