"""Run independent tasks on this machine's cores, or on a Dask cluster, with the same results."""

import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from akmlib.arguments import checked
from akmlib.errors import InputError
from akmlib.runtime import cluster
from akmlib.runtime.progress import inside_task, progress

Item = TypeVar("Item")
Result = TypeVar("Result")

# Fixed, so that sums over the tasks do not depend on the number of cores.
FEW_TASKS = 4

_jobs = ContextVar("jobs", default=-1)
_client: ContextVar[Any] = ContextVar("client", default=None)
_places: ContextVar[tuple[str | None, Path | None]] = ContextVar("places", default=(None, None))
# Set once nobody waits for an `overlapped` job. It then stops before its next tasks.
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


@checked
@contextmanager
def compute_on(
    jobs: int = -1, scheduler: str | None = None, spill: str | PathLike | None = None
) -> Iterator[None]:
    """Choose where the work inside a `with` block runs. The choice changes no number.

    Parameters
    ----------
    jobs : int, default -1
        How many of this machine's cores take tasks. The default is all, as outside the block.
    scheduler : str, optional
        The address of a Dask scheduler, such as "tcp://127.0.0.1:8786". Its cluster then takes
        Monte Carlo replications, random probes, the groups of `compare`, and any rows that are read
        out of core. It needs the extra `dask`.
    spill : str or path, optional
        With no scheduler, rows that are read out of core go to a private folder inside this one.
        The default is the system's folder for temporary files.

    Returns
    -------
    context manager
        The earlier choice comes back when the block ends.

    Examples
    --------
    >>> sample = akm.datasets.baseball_panel().leave_out_set()
    >>> with akm.compute_on(jobs=1):
    ...     split = akm.kss(sample, draws=96)
    >>> split == akm.kss(sample, draws=96)
    True
    """
    if jobs < 1 and jobs != -1:
        raise InputError(f"The number of jobs is {jobs}. Give 1 or more, or -1 for every core.")
    if scheduler and spill is not None:
        raise InputError(
            "--spill has no effect with --scheduler, whose workers each have a --local-directory."
        )
    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        stack.callback(_jobs.reset, _jobs.set(jobs))
        stack.callback(_client.reset, _client.set(client))
        folder = None if spill is None else Path(spill).expanduser()
        stack.callback(_places.reset, _places.set((scheduler, folder)))
        yield


@contextmanager
def one_task_at_a_time() -> Iterator[None]:
    """For tasks so large that a second would raise the peak of memory."""
    before = _jobs.set(1)
    try:
        yield
    finally:
        _jobs.reset(before)


def places() -> tuple[str | None, Path | None]:
    """The scheduler, and the folder to spill in, that were chosen."""
    return _places.get()


def run_all(
    task: Callable[[Item], Result], items: Sequence[Item], label: str, *, threads: bool = False
) -> list[Result]:
    """`task` of each item, in order, with a progress bar.

    Each task carries its own seed, so the results do not depend on where it ran. `threads` suits
    tasks that share large arrays and release the GIL; the others get a process each. Put what the
    items share in `task`, which goes to a cluster only once.
    """
    if inside_task.get() or len(items) <= 1:
        return [task(item) for item in items]

    run = partial(run_inside, task)
    if client := _client.get():
        results = cluster.run_on(client, run, items)
    else:
        results = _on_threads(run, items) if threads else _on_processes(run, items)
    with closing(results):
        return list(progress(results, label, len(items)))


def dealt_out(items: list[Item]) -> list[list[Item]]:
    """The items in a few parts, for tasks whose results are too large to keep one for each."""
    return [items[first::FEW_TASKS] for first in range(min(FEW_TASKS, len(items)))]


def in_turn(task: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
    """For large tasks, which use every core themselves. Only a cluster takes several at once."""
    if _client.get():
        return run_all(task, items, label)
    return [task(item) for item in progress(items, label)]


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """Each job's result, from threads of this process, whose arrays and caches they share."""
    if inside_task.get():
        return [job() for job in jobs]
    return list(_on_threads(partial(run_inside, operator.call), jobs))


def as_needed(jobs: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """As `side_by_side`, for many jobs. Only a few are begun before their results are taken."""
    if inside_task.get():
        yield from map(operator.call, jobs)
        return
    _stop_if_abandoned()
    threads = threads_allowed()
    with cluster.one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        begun = (pool.submit(run_inside, operator.call, job) for job in jobs)
        yield from (each.result() for each in ahead(begun, 2 * threads))


def ahead(items: Iterable[Item], count: int) -> Iterator[Item]:
    """The items, each only once `count` more have been made."""
    waiting: deque[Item] = deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


def threads_allowed() -> int:
    return _cores() if _jobs.get() == -1 else _jobs.get()


def overlapped(one: Callable[[], None], other: Callable[[], None], has_room: bool) -> None:
    """Run two long jobs at once, so that each uses the cores that the other leaves idle.

    Both still start tasks of their own. So they take turns if the number of jobs was limited, as
    they do if memory has no room for both. The numbers are the same either way.
    """
    with cluster.one_blas_thread():
        if not has_room or inside_task.get() or _client.get() or _jobs.get() != -1:
            one()
            other()
            return
        abandoned = threading.Event()
        context = copy_context()
        context.run(_abandoned.set, abandoned)
        with ThreadPoolExecutor(1) as pool:
            pending = pool.submit(context.run, one)
            try:
                other()
                pending.result()
            finally:
                abandoned.set()


def run_inside(task: Callable[..., Result], *arguments: Any) -> Result:
    """As one task of many, which starts none of its own."""
    before = inside_task.set(True)
    try:
        return task(*arguments)
    finally:
        inside_task.reset(before)


def _stop_if_abandoned() -> None:
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError


def _on_threads(run: Callable, items: Sequence) -> Generator:
    _stop_if_abandoned()
    threads = min(len(items), threads_allowed())
    # BLAS's own threads would compete with these.
    with cluster.one_blas_thread(), ThreadPoolExecutor(max(threads, 1)) as pool:
        yield from pool.map(run, items)


@cache
def _cores() -> int:
    """Those that this process may use, within any container's quota."""
    from joblib import cpu_count

    return cpu_count()


def _on_processes(run: Callable, items: Sequence) -> Generator:
    from joblib import Parallel, delayed, parallel_config

    options = {"inner_max_num_threads": 1, "initializer": _end_with, "initargs": (os.getpid(),)}
    with cluster.one_blas_thread(), parallel_config("loky", **options):
        pool = Parallel(_jobs.get(), return_as="generator", batch_size=1, max_nbytes=None)
        yield from pool(map(delayed(run), items))


def _end_with(parent: int) -> None:
    """Make this worker end with its parent, which cannot see to that when it is killed."""
    import psutil

    def watch() -> None:
        psutil.wait_procs([psutil.Process(parent)])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
