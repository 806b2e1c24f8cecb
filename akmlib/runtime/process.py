"""Settings for the processes that akmlib starts. A user's own Python is left as it is.

By default Linux's C library hands every large array back to the system, and pays to have the next
one cleared. And after each call, BLAS's idle threads spin on cores that ours could use. Together
those take a fifth of a large run's time. No setting here changes a number.
"""

import ctypes
import os
import sys
from contextlib import suppress

# One heap, which all threads share and which keeps what is freed. Each setting has its name as a
# variable of the environment, its number in `mallopt`, and its value.
MALLOC = {
    "MALLOC_ARENA_MAX": (-8, 1),
    "MALLOC_MMAP_MAX_": (-4, 0),
    "MALLOC_TRIM_THRESHOLD_": (-1, 2**30),
}
SHORT_SPIN = {"OPENBLAS_THREAD_TIMEOUT": "18"}  # log₂ of the cycles: about 0.1 ms


def environment() -> dict[str, str]:
    """For a new process. The user's own variables prevail."""
    return {name: str(value) for name, (_, value) in MALLOC.items()} | SHORT_SPIN | os.environ


def settle() -> None:
    """For this process, before numpy is loaded."""
    os.environ.update(SHORT_SPIN | os.environ)
    # jsonschema loads this grammar of web addresses if it can. That takes two seconds, and no
    # notebook needs it.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # not every C library has this
            for name, (option, value) in MALLOC.items():
                if name not in os.environ:
                    ctypes.CDLL(None).mallopt(option, value)
