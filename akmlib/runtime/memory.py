"""How much memory is left, so that work which cannot fit is refused before it starts."""

import ctypes
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from akmlib.errors import TooLargeError

# Anything smaller is not worth the time that the question takes.
SMALL = 1e8
# Where each version keeps a group's limit, its use, and the part of that which only caches files.
CGROUP_1 = "sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}_file"
CGROUP_2 = "sys/fs/cgroup", "memory.max", "memory.current", "{}_file"
AGES = "active", "inactive"


def free_memory() -> float:
    """The bytes that the machine, `ulimit -v` and a container or batch queue all still allow."""
    process, free = psutil.Process(), [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(cap - process.memory_info().vms)
    return max(min(free + room_in_cgroups()), 0)


def room_in_cgroups(root: Path = Path("/")) -> list[int]:
    """What is left in this process's control groups and all above them, which others may share."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    room = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, cache = CGROUP_1 if controllers else CGROUP_2
        own = Path(group.lstrip("/"))
        for folder in (root / mount / each for each in (own, *own.parents)):
            with suppress(OSError, ValueError):  # it says "max" where there is no limit
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                facts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                room.append(left + sum(int(facts.get(cache.format(age), 0)) for age in AGES))
    return room


def release_unused() -> None:
    """Arrow and Linux's C library both keep what was freed, unless they are asked for it back."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # not every C library has this
            ctypes.CDLL(None).malloc_trim(0)


def require_memory(needed: float, work: str, remedy: str, free: float | None = None) -> None:
    if needed <= SMALL:
        return
    free = free_memory() if free is None else free
    if needed > free:
        raise TooLargeError(
            f"{work} needs {needed / 1e9:,.1f} GB of memory by akmlib's estimate, and "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )
