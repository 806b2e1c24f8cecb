"""The same numbers from a real Dask cluster on loopback, whatever happens to its workers."""

import json
import logging
import os
import socket
import threading
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import pytest

import akmlib as akm
from akmlib import InputError, compute_on
from akmlib.cli import main
from akmlib.runtime import cluster as dispatch
from akmlib.runtime.parallel import run_all
from akmlib.simulation.monte_carlo import replicate

pytestmark = pytest.mark.slow

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


def start_cluster(workers):
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}):
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )


@pytest.fixture(scope="module")
def cluster():
    with start_cluster(2) as running:
        yield running


class DieOnce(distributed.WorkerPlugin):
    """The first worker to start on a second item dies, with the results that it holds."""

    def __init__(self, grave, task="_run"):
        self.grave, self.task, self.started = grave, task, 0

    def transition(self, key, start, finish, **_):
        self.started += finish == "executing" and str(key).lstrip("('").startswith(self.task)
        if self.started == 2:
            with suppress(FileExistsError):
                self.grave.touch(exist_ok=False)
                os._exit(1)


@pytest.fixture
def grave(cluster, tmp_path):
    """A file that exists once a worker has died in the middle of the test's run."""
    with distributed.Client(cluster, set_as_default=False) as client:
        client.register_plugin(DieOnce(tmp_path / "grave"), name="die-once")
    return tmp_path / "grave"


def random_frame(seed):
    generator = np.random.default_rng(seed)
    worker, firm = np.repeat(np.arange(600), 4), generator.integers(60, size=2400)
    y = np.sin(worker) + np.cos(firm) + generator.normal(size=2400)
    return pd.DataFrame({"worker": worker, "firm": firm, "y": y})


def experiment(seed):
    panel = akm.Panel.from_frame(random_frame(seed), worker="worker", firm="firm", outcome="y")
    return akm.decompose(panel, methods=["ridge", "kss"], seed=seed)


def test_replications_give_the_local_numbers_though_a_worker_dies(cluster, grave):
    with compute_on(1):
        local = replicate(experiment, 6, 0, "")
    with compute_on(scheduler=cluster.scheduler_address):
        remote = replicate(experiment, 6, 0, "")
    assert grave.exists()
    pd.testing.assert_frame_equal(remote, local, check_exact=True)


def test_decompose_gives_the_local_numbers_though_a_worker_dies(cluster, grave, tmp_path, capsys):
    random_frame(0).to_csv(tmp_path / "panel.csv", index=False)
    command = ["decompose", str(tmp_path / "panel.csv"), "--worker", "worker", "--firm", "firm"]
    command += ["--outcome", "y", "--methods", "kss", "--draws", "64", "--format", "json"]
    assert not main([*command, "--scheduler", cluster.scheduler_address])
    remote = json.loads(capsys.readouterr().out)
    assert grave.exists()
    assert not main(command)
    assert remote == json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("task", ["shuffle-transfer", "rows"])
def test_rows_out_of_core_survive_a_worker(task, cluster, tmp_path, monkeypatch):
    """One dies in the middle of the shuffle, or later with the blocks that it holds."""
    monkeypatch.setattr("akmlib.data.files.ROWS_IN_A_PIECE", 300)
    monkeypatch.setattr("akmlib.data.out_of_core.partitions.ROWS_IN_A_PARTITION", 500)
    random_frame(0).to_parquet(tmp_path / "a.parquet", row_group_size=300)
    read = partial(
        akm.read_panel, tmp_path / "a.parquet", worker="worker", firm="firm", outcome="y"
    )
    estimate = partial(akm.decompose, methods="ridge,kss", standard_errors=True, draws=16)
    local = estimate(read(out_of_core=True))

    plugin = DieOnce(tmp_path / "grave", task)
    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2)
        with compute_on(scheduler=cluster.scheduler_address):
            if task != "rows":
                client.register_plugin(plugin, name="die-once")
            panel = read(out_of_core=True)
            client.register_plugin(plugin, name="die-once")
            remote = estimate(panel)
    assert (tmp_path / "grave").exists()
    pd.testing.assert_frame_equal(remote, local, check_exact=True)


def test_rows_on_a_scheduler_that_has_gone_are_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "SECONDS_TO_CONNECT", 2)
    random_frame(0).to_parquet(path := tmp_path / "a.parquet")
    with start_cluster(1) as small, compute_on(scheduler=small.scheduler_address):
        panel = akm.read_panel(path, worker="worker", firm="firm", outcome="y", out_of_core=True)
    with pytest.raises(InputError, match="went away"):
        akm.ols(panel)


def test_tasks_run_on_the_workers_and_what_they_share_is_packed_once(cluster):
    packed = []

    class Shared:
        def __reduce__(self):
            packed.append(1)
            return np.arange, (8,)

    shared = Shared()
    with compute_on(scheduler=cluster.scheduler_address):
        results = run_all(lambda i: (shared[i], os.getpid()), range(8), "", threads=True)
    values, processes = zip(*results, strict=True)
    assert values == tuple(range(8)) and os.getpid() not in processes
    assert packed == [1]


def test_an_error_in_a_task_comes_back_as_it_was(cluster):
    def fail(_):
        raise TimeoutError("own")

    with compute_on(scheduler=cluster.scheduler_address), pytest.raises(TimeoutError, match="own"):
        run_all(fail, range(2), "")


def test_a_task_that_kills_every_worker_is_an_error(cluster):
    with compute_on(scheduler=cluster.scheduler_address), pytest.raises(InputError, match="died"):
        run_all(lambda item: item or os._exit(1), range(2), "")


def test_a_cluster_without_workers_is_an_error(monkeypatch):
    monkeypatch.setattr(dispatch, "SECONDS_WITHOUT_WORKERS", 0.2)
    with (
        start_cluster(0) as empty,
        compute_on(scheduler=empty.scheduler_address),
        pytest.raises(InputError, match="no worker"),
    ):
        run_all(abs, range(2), "")


def test_a_scheduler_that_goes_away_is_an_error(monkeypatch):
    monkeypatch.setattr(dispatch, "SECONDS_TO_CONNECT", 2)
    with start_cluster(0) as empty, compute_on(scheduler=empty.scheduler_address):
        closing = threading.Timer(0.5, empty.close)
        closing.start()
        with pytest.raises(InputError, match="went away"):
            run_all(abs, range(2), "")
        closing.join()


def test_an_address_where_nothing_answers_is_an_error(monkeypatch):
    monkeypatch.setattr(dispatch, "SECONDS_TO_CONNECT", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler"), compute_on(scheduler=address):
            pass


def test_groups_are_tasks_for_the_cluster_and_give_the_local_numbers(cluster, monkeypatch):
    frame = random_frame(0).assign(x=np.arange(2400) % 7)
    panel = akm.Panel.from_frame(frame, worker="worker", firm="firm", outcome="y", controls="C(x)")
    sent = []
    run_on = dispatch.run_on

    def noted(client, task, items):
        sent.append(list(items))
        return run_on(client, task, items)

    monkeypatch.setattr(dispatch, "run_on", noted)
    with compute_on(scheduler=cluster.scheduler_address):
        remote = akm.compare(panel, "worker % 3", draws=32)
    samples, estimates = sent
    assert samples == [group for group, _ in estimates] == [0, 1, 2]
    pd.testing.assert_frame_equal(remote.table, akm.compare(panel, "worker % 3", draws=32).table)
