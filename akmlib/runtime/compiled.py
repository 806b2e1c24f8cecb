"""Compiling a kernel with numba, and keeping the result wherever this user may write."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


@cache
def _cache_folder() -> str | None:
    """The first folder that takes a file. Numba's own probe can retry for ever on Windows."""
    personal = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    folders = [
        numba.config.CACHE_DIR,  # type: ignore[attr-defined]
        Path(__file__).with_name("__pycache__"),
        Path(personal or os.path.expanduser("~/.cache"), "akmlib"),  # noqa: PTH111 (never raises)
    ]
    for folder in map(Path, filter(None, folders)):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (probe := folder / f"probe-{os.getpid()}").open("w").close()
            probe.unlink()
            return str(folder)
    return None


class _ForgivingCache(FunctionCache):
    """A full disk or a damaged file costs the time to compile, and no more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first loads its whole compiler, where a kernel needs only the runtime."""
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling raises almost anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable | None = None, **options: Any) -> Any:
    """`numba.njit` without the GIL, as `@kernel` or `@kernel(fastmath=True)`.

    Plain loops over arrays that the caller allocates compile several times faster than array
    expressions do, and every user waits for that once.
    """
    if function is None:
        return lambda function: kernel(function, **options)
    config: Any = numba.config
    options |= {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    compiled: Any = numba.njit(**options)(function)
    if compiled is not function and (folder := _cache_folder()):  # NUMBA_DISABLE_JIT returns it
        theirs, config.CACHE_DIR = config.CACHE_DIR, folder
        with suppress(RuntimeError):  # there is nowhere to keep it, so each run compiles
            compiled._cache = _ForgivingCache(function)
        config.CACHE_DIR = theirs
    return compiled
