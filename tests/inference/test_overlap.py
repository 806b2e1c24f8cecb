"""A large panel's table runs correlated ridge beside the other methods."""

import threading
from dataclasses import replace

import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import akmlib as akm
from akmlib.inference import table
from akmlib.inference.methods import METHODS
from akmlib.runtime.parallel import overlapped, side_by_side
from akmlib.simulation import Register


def panel():
    rows = Register(workers=1500, firms=60).draw()
    columns = {"worker": "worker", "firm": "firm", "outcome": "log_wage", "time": "year"}
    return akm.Panel.from_frame(rows, **columns, controls="C(year)")


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(table, "OVERLAP_ROWS", range(10**9))


def with_correlated_ridge(monkeypatch, run):
    monkeypatch.setitem(METHODS, "correlated_ridge", replace(METHODS["correlated_ridge"], run=run))


@pytest.mark.slow
def test_no_number_depends_on_the_overlap_or_the_jobs(request):
    options = {"standard_errors": True, "draws": 16}
    in_turn = akm.decompose(panel(), **options)
    request.getfixturevalue("large")
    at_once = akm.decompose(panel(), **options)
    with akm.compute_on(jobs=1):
        on_one_core = akm.decompose(panel(), **options)
    pd.testing.assert_frame_equal(at_once, on_one_core, check_exact=True)
    pd.testing.assert_frame_equal(at_once, in_turn, rtol=1e-6)
    assert len(at_once) == 8 and at_once.attrs["notices"] == in_turn.attrs["notices"]


@pytest.mark.parametrize(("jobs", "is_aside"), [(-1, True), (2, False)])
def test_a_limit_on_the_jobs_keeps_the_methods_in_turn(large, monkeypatch, jobs, is_aside):
    threads = []

    def run(workspace, **options):
        threads.append(threading.current_thread())
        return akm.ridge(workspace.panel, akm.Penalties(1, 1))

    with_correlated_ridge(monkeypatch, run)
    with akm.compute_on(jobs):
        akm.decompose(panel(), methods="ols,correlated_ridge")
    assert [thread is not threading.current_thread() for thread in threads] == [is_aside]


def test_a_failure_on_the_side_is_noted_or_raised(large, monkeypatch):
    def run(workspace, **options):
        raise akm.ConvergenceError("It is stuck.")

    with_correlated_ridge(monkeypatch, run)
    found = akm.decompose(panel())
    assert len(found) == 7 and list(found.attrs["skipped"]) == ["all, correlated_ridge"]
    with pytest.raises(akm.ConvergenceError, match="stuck"):
        akm.decompose(panel(), methods="ols,correlated_ridge")


def test_an_interruption_stops_the_job_on_the_side_and_restores_blas():
    started, has_ended = threading.Event(), threading.Event()

    def endless_job():
        try:
            while True:
                side_by_side(started.set, started.wait)
        finally:
            has_ended.set()

    def interrupted():
        started.wait()
        raise KeyboardInterrupt

    before = threadpool_info()
    with pytest.raises(KeyboardInterrupt):
        overlapped(endless_job, interrupted, has_room=True)
    assert has_ended.is_set() and threadpool_info() == before


def test_jobs_take_turns_where_memory_is_short():
    threads = []

    def job():
        threads.append(threading.current_thread())

    overlapped(job, job, has_room=False)
    assert threads == [threading.current_thread()] * 2
