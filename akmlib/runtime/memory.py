"""How much memory is left, so that work which cannot fit is refused before it starts."""

import ctypes
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from akmlib.errors import TooLargeError

# Anything smaller is not worth the time that the question takes.
SMALL = 1e8


def free_memory() -> float:
    """The bytes that the machine, `ulimit -v` and a container or batch queue all still allow."""
    process, free = psutil.Process(), [psutil.virtual_memory().available]
    used = process.memory_info()
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(cap - used.vms)
    free += [limit - used.rss for limit in cgroup_limits()]
    return max(min(free), 0)


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The limits on this process's control groups and all above them, in version 1 or 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # it says "max" where there is no limit
                limits.append(int((root / mount / folder / name).read_text()))
    return limits


def release_unused() -> None:
    """Linux keeps what a thread has freed for that thread alone, unless it is asked for it back."""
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
