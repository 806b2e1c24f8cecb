"""Send tasks to a Dask cluster, and turn its failures into messages.

This talks to Dask directly. joblib's Dask back end hangs for ever once the scheduler gives up on
a task, and leaves a cluster of one worker idle.
"""

import pickle
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from akmlib.errors import InputError, MachineError

SECONDS_TO_CONNECT = 10
SECONDS_WITHOUT_WORKERS = 300
_GONE = "The Dask scheduler went away, or its client was closed. Restart it, or do without it."
SETTINGS = threading.RLock()  # Dask's are shared by all threads


def dask_distributed(work: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise MachineError(f"{work} needs Dask. Install akmlib with its `dask` extra.") from None
    return distributed


def connect(scheduler: str) -> Any:
    client = dask_distributed("A scheduler").Client
    try:
        return client(scheduler, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MachineError(
            f"No Dask scheduler answers at {scheduler}. Start one, or correct the address."
        ) from error


@contextmanager
def large_arguments() -> Iterator[None]:
    """Arguments are submitted, not scattered: no worker's death can lose the scheduler's copy."""
    import dask

    with SETTINGS, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        yield


@contextmanager
def failures(client: Any) -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise MachineError(
            "Every worker that took one of the tasks died. Give the workers more memory."
        ) from error
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, CancelledError) or client.status != "running":
            raise MachineError(_GONE) from error
        raise


def run_on(client: Any, task: Callable, items: Sequence) -> Generator:
    """`task` of each item, in order. The scheduler reruns the work of a worker that dies."""
    import cloudpickle

    with failures(client):
        with large_arguments():
            shared = client.submit(bytes, cloudpickle.dumps(task), pure=False)
        pickled = [cloudpickle.dumps(item) for item in items]
        futures = client.map(_run, pickled, task=shared, pure=False)
        try:
            for future in futures:
                yield result(client, future)
        finally:
            for future in (shared, *futures):
                future.release()


def result(client: Any, future: Any, meanwhile: Callable[[], None] = lambda: None) -> Any:
    while not future.done():
        try:
            client.wait_for_workers(1, timeout=SECONDS_WITHOUT_WORKERS)
        except TimeoutError as error:
            raise MachineError(
                "The Dask cluster has no worker. Start some, or leave out --scheduler."
            ) from error
        except OSError as error:
            raise MachineError(_GONE) from error
        meanwhile()
        with suppress(TimeoutError):
            future.exception(timeout=1)
    return future.result()


def _run(item: bytes, task: bytes) -> Any:
    one_blas_thread()  # Never restored: the worker's other threads may be running tasks too.
    return pickle.loads(task)(pickle.loads(item))


def one_blas_thread() -> Any:
    """BLAS rounds differently with each thread count, which would tie results to the machine."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (only a library that is already loaded can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
