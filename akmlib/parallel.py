"""Run independent tasks through joblib: on this machine's cores, or on a Dask cluster."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from akmlib.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_jobs = ContextVar("jobs", default=-1)
_on_cluster = ContextVar("on_cluster", default=False)
_inside_task = ContextVar("inside_task", default=False)


@contextmanager
def compute_on(jobs: int = -1, scheduler: str | None = None) -> Iterator[None]:
    """Inside this block, tasks use `jobs` cores (-1: all), or the Dask cluster at `scheduler`."""
    if jobs < 1 and jobs != -1:
        raise InputError(f"The number of jobs is {jobs}. Give 1 or more, or -1 for every core.")
    jobs_before, cluster_before = _jobs.set(jobs), _on_cluster.set(bool(scheduler))
    try:
        if scheduler:
            with _cluster(scheduler):
                yield
        else:
            yield
    finally:
        _jobs.reset(jobs_before)
        _on_cluster.reset(cluster_before)


@contextmanager
def _cluster(scheduler: str) -> Iterator[None]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install akmlib with its `dask` extra.") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler}. Start one, or correct the address."
        ) from error
    with client:
        yield


def run_all(
    task: Callable[[Item], Result], items: Sequence[Item], label: str, *, threads: bool = False
) -> list[Result]:
    """`task` of each item, in order, with a progress bar on standard error once it runs long.

    Each task carries its own seed, so the results do not depend on where it ran. `threads` suits
    tasks that share large arrays and release the GIL; the others get a process each.
    """
    if _inside_task.get() or len(items) == 1:
        return [task(item) for item in items]

    from joblib import Parallel, delayed, parallel_config
    from tqdm import tqdm

    backend = "dask" if _on_cluster.get() else "threading" if threads else "loky"
    jobs = -1 if _on_cluster.get() else _jobs.get()
    options = {"initializer": _end_with, "initargs": (os.getpid(),)} if backend == "loky" else {}
    with parallel_config(backend=backend, **options):
        results = Parallel(jobs, return_as="generator", batch_size=1)(
            delayed(_run_one)(task, item, threads) for item in items
        )
        return list(tqdm(results, label, len(items), leave=False, delay=2, file=sys.stderr))


def _run_one(task: Callable[[Item], Result], item: Item, threads: bool) -> Result:
    before = _inside_task.set(True)
    try:
        if threads:
            return task(item)
        from threadpoolctl import threadpool_limits

        # BLAS rounds differently with each thread count, which would tie results to `jobs`.
        with threadpool_limits(1):
            return task(item)
    finally:
        _inside_task.reset(before)


def _end_with(parent: int) -> None:
    """Make this worker end with its parent, which cannot see to that when it is killed."""
    import psutil

    def watch() -> None:
        psutil.wait_procs([psutil.Process(parent)])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
