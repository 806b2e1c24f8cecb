"""The Dask cluster that holds a panel's rows: the user's, or else one that spills to this disk.

Ours is one worker with a thread for each core, inside this process. Its parts talk through memory,
so nobody else on a shared machine can ask it for rows, and a script needs no `__main__` guard.
"""

import errno
import logging
import os
import shutil
import signal
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from akmlib.errors import InputError, MachineError
from akmlib.runtime import cluster, parallel
from akmlib.runtime.staging import require_writable

LOOPBACK = "127.0.0.1"
LEAST_FREE = 50e6  # bytes of disk
NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
LOCAL = {
    # The memory limit serves only for this target. Whatever is larger goes to disk, and stays.
    "distributed.worker.memory.target": 1e-3,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    "distributed.worker.memory.spill-compression": False,
    "distributed.p2p.storage.buffer": "64 MB",
    # The worker shares this process, whose own long steps may delay its heartbeat.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


class RowCluster:
    """Its `client`, and the `folder` of spilled rows if it is ours. It ends with its last user."""

    def __init__(self, client: Any, folder: Path | None, cleanup: ExitStack) -> None:
        self.client = client
        self.folder = folder
        # Tasks that it is given at a time. Their arguments wait in the scheduler's memory.
        self.window = 2 * max(sum(client.nthreads().values()), 1)
        self._process = os.getpid()
        self.close = weakref.finalize(self, _close, cleanup, self._process)

    @property
    def is_usable(self) -> bool:
        """A forked process has this object, but none of the threads behind it."""
        return self.close.alive and self._process == os.getpid()

    @classmethod
    def start(cls, of_frame: bool = False) -> Self:
        """A Dask frame may lie on its user's own cluster already."""
        distributed = cluster.dask_distributed("Working out of core")
        scheduler, spill = parallel.places()
        with ExitStack() as cleanup:
            folder = None
            if scheduler:
                client = cleanup.enter_context(cluster.connect(scheduler))
            elif not of_frame or not (client := _default_client(distributed)):
                with cluster.SETTINGS:
                    folder = _private_folder(spill, cleanup)
                    client = _local_client(distributed, folder, cleanup)
            return cls(client, folder, cleanup.pop_all())

    @contextmanager
    def closed_on_error(self) -> Iterator[Self]:
        try:
            with self.failures():
                yield self
        except BaseException:
            self.close()
            raise

    @contextmanager
    def failures(self) -> Iterator[None]:
        try:
            with cluster.failures(self.client):
                yield
        except (OSError, RuntimeError) as error:
            cause: BaseException = error
            while cause.__cause__ is not None:  # the shuffle wraps it in errors of its own
                cause = cause.__cause__
            if isinstance(cause, OSError) and cause.errno in NO_ROOM:
                raise self._no_room(f"Dask cannot write the rows ({cause.strerror})") from error
            if isinstance(cause, MemoryError):
                raise cause from None
            raise

    def submit(self, task: Callable, *arguments: Any, turn: int = 0) -> Any:
        """A future. Tasks of an earlier `turn` go first."""
        with self.submitting():
            run = partial(parallel.run_inside, task)
            return self.client.submit(run, *arguments, key=f"rows-{uuid4().hex}", priority=-turn)

    @contextmanager
    def submitting(self) -> Iterator[None]:
        with self.failures(), cluster.large_arguments():
            yield

    def results(self, futures: Iterable[Any]) -> Iterator[Any]:
        with self.failures():
            for future in futures:
                yield cluster.result(self.client, future, self.require_disk)

    def require_disk(self, needed: float = LEAST_FREE) -> None:
        """Dask itself would keep in memory whatever it cannot spill, until that ran out too."""
        if self.folder is not None and (free := shutil.disk_usage(self.folder).free) < needed:
            lack = f"The rows need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free"
            raise self._no_room("The disk is full" if needed == LEAST_FREE else lack)

    def _no_room(self, problem: str) -> MachineError:
        if self.folder is None:
            return MachineError(f"{problem}. Give the workers a larger --local-directory.")
        return MachineError(
            f"{problem} in {self.folder.parent}. Make room, or choose another disk with --spill."
        )


def _default_client(distributed: Any) -> Any:
    with suppress(ValueError):
        return distributed.default_client()


def _private_folder(parent: Path | None, cleanup: ExitStack) -> Path:
    """Only its owner may enter it. SIGTERM and SIGHUP then unwind the program, and so remove it."""
    import dask

    parent = Path(parent or dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    if not parent.is_dir():
        raise InputError(f"There is no folder {parent} to spill the rows in. Make it first.")
    require_writable(parent)
    for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(number) == signal.SIG_DFL:
            with suppress(ValueError):  # only the main thread may handle signals
                signal.signal(number, _leave)
    folder = Path(tempfile.mkdtemp(prefix="akmlib-rows-", dir=parent.absolute()))
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _leave(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # so that a second one cannot stop the cleaning
    raise SystemExit(128 + number)


def _local_client(distributed: Any, folder: Path, cleanup: ExitStack) -> Any:
    """Not a `LocalCluster`, whose worker would open a port on every interface."""
    import dask
    from distributed.comm.inproc import global_manager

    # Dask's log would repeat each refusal with a traceback, and with it cells of the data.
    for handler in logging.getLogger("distributed").handlers:
        handler.addFilter(quiet := logging.Filter("none of its records"))
        cleanup.callback(handler.removeFilter, quiet)
    global_manager._ip = LOOPBACK  # or it asks the network for this machine's address
    private = {"protocol": "inproc", "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    worker = private | {"nthreads": parallel.threads_allowed(), "memory_limit": "1 GB"}
    with dask.config.set(LOCAL | {"temporary-directory": str(folder)}):
        local = distributed.SpecCluster(
            scheduler={"cls": distributed.Scheduler, "options": private},
            workers={0: {"cls": distributed.Worker, "options": worker}},
        )
        cleanup.enter_context(local)
        return cleanup.enter_context(distributed.Client(local, set_as_default=False))


def _close(cleanup: ExitStack, process: int) -> None:
    """Garbage may be collected on Dask's own thread, which cannot wait for itself."""
    if os.getpid() != process:
        return
    if threading.current_thread() is threading.main_thread():
        cleanup.close()
    else:
        threading.Thread(target=cleanup.close).start()
