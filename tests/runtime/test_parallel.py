"""Tasks on this machine's cores."""

import os
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from akmlib import InputError, compute_on
from akmlib.runtime.parallel import run_all


def long_dot_product(seed):
    values = np.random.default_rng(seed).normal(size=300_000)
    return values @ values, {library["num_threads"] for library in threadpool_info()}


def test_results_do_not_depend_on_the_number_of_jobs():
    with compute_on(1):
        alone = run_all(long_dot_product, range(4), "")
    with compute_on(2):
        assert run_all(long_dot_product, range(4), "") == alone
    assert all(threads == {1} for _, threads in alone)


def test_threads_run_together_and_keep_the_order():
    meeting = threading.Barrier(2, timeout=60)

    def meet(item):
        meeting.wait()
        return item

    with compute_on(2):
        assert run_all(meet, range(6), "", threads=True) == list(range(6))


@pytest.mark.parametrize("threads", [True, False])
def test_a_task_runs_its_own_tasks_in_place_and_its_error_comes_back(threads):
    def place(_):
        return os.getpid(), threading.get_ident()

    def nested(_):
        return set(run_all(place, range(3), "", threads=True)) == {place(None)}

    def refuse(_):
        raise InputError("No movers.")

    with compute_on(2):
        assert run_all(nested, range(2), "", threads=threads) == [True, True]
        with pytest.raises(InputError, match="No movers"):
            run_all(refuse, range(2), "", threads=threads)
