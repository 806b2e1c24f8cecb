"""Settings for the processes that akmlib starts. A user's own Python is left as it is.

By default Linux's C library returns every array over 32 MB to the system, and pays to have the
next one cleared. After each call, BLAS's idle threads spin on cores that ours could use. And Python
searches the libraries' many objects for garbage again and again. No setting here changes a number.
"""

import ctypes
import gc
import os
import sys
from contextlib import suppress

# The numbers of the options of `mallopt`.
TRIM_THRESHOLD = -1
MMAP_THRESHOLD = -3
ARENA_MAX = -8
# Freed arrays up to this size are kept for reuse. Keeping larger ones would raise the peak.
LARGEST_KEPT = 2**26
OBJECTS_BETWEEN_SEARCHES = 1_000_000
SHORT_SPIN = {"OPENBLAS_THREAD_TIMEOUT": "18"}  # log₂ of the cycles: about 0.1 ms
# With Arrow's own, numpy cannot reuse the addresses that reading took, and `ulimit -v` counts them.
ONE_ALLOCATOR = {"ARROW_DEFAULT_MEMORY_POOL": "system"}


def settle() -> None:
    """Call this before numpy is loaded."""
    gc.set_threshold(OBJECTS_BETWEEN_SEARCHES)
    os.environ.update(SHORT_SPIN | ONE_ALLOCATOR | os.environ)
    # jsonschema loads this grammar of web addresses if it can. That takes two seconds, and no
    # notebook needs it.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # not every C library has this
            mallopt = ctypes.CDLL(None).mallopt
            if mallopt(MMAP_THRESHOLD, LARGEST_KEPT):  # which older ones refuse
                mallopt(TRIM_THRESHOLD, 4 * LARGEST_KEPT)
                mallopt(ARENA_MAX, 1)  # so that one thread can reuse what another freed
