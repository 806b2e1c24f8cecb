"""The randomised back end against the exact one, and networks that are hard to solve."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from dense_algebra import panel_of, random_frame, triple

import akmlib as akm
from akmlib import compute_on
from akmlib.linalg import FirmSystem, conjugate_gradients

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sparse_panel():
    return panel_of(random_frame(0, workers=1500, firms=300)).leave_out_set()


def movers_between(left, right, repeats=1, seed=0):
    """Synthetic movers, seen `repeats` times at a firm of `left` and once at one of `right`."""
    rng = np.random.default_rng(seed)
    workers, repeats = np.arange(len(left)), np.broadcast_to(repeats, len(left))
    worker, firm = (
        np.append(np.repeat(workers, repeats), workers),
        np.append(np.repeat(left, repeats), right),
    )
    effects = rng.normal(size=len(left))[worker] + rng.normal(size=firm.max() + 1)[firm]
    return pd.DataFrame(
        {"worker": worker, "firm": firm, "y": effects + 0.1 * rng.normal(size=len(firm))}
    )


def standard_errors(split):
    return np.array([split.mc_se_var_worker, split.mc_se_var_firm, split.mc_se_cov])


@pytest.mark.parametrize("method", [akm.kss, akm.ols_debiased])
def test_probes_are_unbiased_and_know_their_error(sparse_panel, method):
    runs = [method(sparse_panel, draws=48, seed=seed) for seed in range(100)]
    errors = np.array([triple(run) for run in runs]) - triple(method(sparse_panel, exact=True))
    assert {(run.backend, run.draws) for run in runs} == {("randomised", 48)}
    assert (np.abs(errors.mean(axis=0)) < 3.5 * errors.std(axis=0) / 10).all()
    reported = np.sqrt(np.mean([standard_errors(run) ** 2 for run in runs], axis=0))
    assert reported == pytest.approx(errors.std(axis=0), rel=0.25)


def test_jobs_do_not_change_the_numbers():
    tables = []
    for jobs in (1, 2):
        with compute_on(jobs):
            tables.append(akm.decompose(panel_of(random_frame(0, workers=400, firms=40)), draws=32))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def kss_from_a_pseudo_inverse(panel):
    """For movers with two firms each: all is in the change of outcome from one to the other."""
    matches = (
        panel.to_frame().groupby(["worker", "firm"]).outcome.agg(["mean", "size"]).reset_index()
    )
    movers = matches[matches.worker.duplicated(keep=False)]
    (j, k), (y1, y2), (d1, d2) = (
        movers[name].to_numpy().reshape(-1, 2).T for name in ("firm", "mean", "size")
    )
    moves, weight = np.eye(panel.firms)[j] - np.eye(panel.firms)[k], d1 * d2 / (d1 + d2)
    response = (
        moves
        @ np.linalg.pinv(moves.T * weight @ moves, rtol=1e-11, hermitian=True)
        * weight[:, None]
    )
    size = matches.groupby("firm")["size"].sum().to_numpy() / panel.observations
    response -= (response @ size)[:, None]
    firm = (y1 - y2) @ response
    noise = (y1 - y2) * (y1 - y2 - moves @ firm) / (1 - (response * moves).sum(axis=1))
    return size @ firm**2 - noise @ response**2 @ size


FIRMS = np.arange(600)
HARD = {
    "doubled chain": (np.tile(FIRMS[:-1], 2), np.tile(FIRMS[1:], 2), 1),
    "ring": (FIRMS, np.roll(FIRMS, 1), 2),
    "giant firm": (np.zeros(1198, int), np.tile(FIRMS[1:], 2), 40),
    "two islands": (
        np.append(np.tile(FIRMS, 20), [0, 1]),
        np.append(
            np.random.default_rng(0).integers(300, size=12_000) + np.tile(FIRMS, 20) // 300 * 300,
            [598, 599],
        ),
        1,
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_networks_agree_with_the_exact_answer(name):
    panel = panel_of(movers_between(*HARD[name])).leave_out_set()
    assert panel.firms == 600
    exact, randomised = akm.kss(panel, exact=True), akm.kss(panel, draws=200)
    assert (np.abs(triple(randomised) - triple(exact)) < 5 * standard_errors(randomised)).all()
    assert triple(akm.kss(panel)) == pytest.approx(triple(exact), abs=1e-12)
    assert exact.var_firm == pytest.approx(kss_from_a_pseudo_inverse(panel), rel=1e-6)


def test_a_chain_of_200_000_firms_is_solved_without_recursion():
    firms = np.arange(200_000)
    frame = movers_between(np.tile(firms[:-1], 2), np.tile(firms[1:], 2))
    panel = panel_of(frame).leave_out_set()
    assert panel.firms == len(firms)
    # On a chain each step in firm effects is the mean wage change of the movers who take it.
    before, after = frame.y.to_numpy().reshape(2, 2, -1).mean(axis=1)
    assert np.diff(akm.ols(panel).firm_effects) == pytest.approx(after - before, abs=1e-6)
    # Two movers share each step, so its error has variance σ², and steps err independently.
    size = panel.network.firm_degree / panel.observations
    beyond = np.cumsum(size)[:-1]
    noise = np.mean((frame.y - akm.ols(panel).predict(frame)) ** 2) * len(frame) / (len(firms) - 1)
    expected = akm.ols(panel).decomposition.var_firm - noise * beyond @ (1 - beyond)
    assert akm.ols_debiased(panel).var_firm == pytest.approx(expected, rel=1e-5)
    assert np.isfinite(triple(akm.kss(panel, draws=16))).all()


def test_renumbering_the_firms_changes_no_result(monkeypatch):
    frame, results = random_frame(3, workers=900, firms=60), []
    for threshold in (10_000, 0):
        monkeypatch.setattr("akmlib.linalg.system.FIRMS_IN_CACHE", threshold)
        panel = panel_of(frame, controls="x").leave_out_set()
        results.append(akm.kss(panel, draws=None if threshold else 4000))
    assert (np.diff(FirmSystem(panel.network).order) < 0).any()
    assert triple(results[1]) == pytest.approx(triple(results[0]), abs=1e-3)


def test_an_exact_result_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1e9))
    left, right = np.random.default_rng(0).integers(20_000, size=(2, 200_000))
    panel = panel_of(movers_between(left, right))
    for methods in (None, ["kss"]):
        with pytest.raises(akm.InputError, match=r"needs [\d,.]+ GB"):
            akm.decompose(panel, methods=methods, exact=True)


def test_a_solve_that_does_not_converge_gives_no_number(sparse_panel, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MOST_ITERATIONS", 3)
    for methods in (["ols"], None):
        with pytest.raises(akm.ConvergenceError, match="did not converge"):
            akm.decompose(sparse_panel, methods=methods)
