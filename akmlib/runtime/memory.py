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
    with suppress(OSError, IndexError):
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # it says "max" where there is no limit
                free.append(
                    int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()) - used.rss
                )
    return max(min(free), 0)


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
