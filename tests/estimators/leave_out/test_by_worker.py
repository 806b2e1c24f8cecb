"""KSS with a whole worker left out."""

import numpy as np
import pytest
from dense_algebra import panel_of, triple
from dense_careers import Careers
from dense_inference import CONTROLS, control_columns, sample_of
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.estimators.leave_out.components import kss_in
from akmlib.estimators.workspace import Workspace
from akmlib.linalg import Accuracy, Solver, careers
from akmlib.simulation import Register


@pytest.mark.parametrize("controls", [None, CONTROLS])
@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_what_refitting_without_each_worker_gives(weighted, controls):
    frame, panel = sample_of(1, weighted, controls)
    rows = frame.iloc[panel.position]
    dense = Careers(rows, rows.firm, panel.weights, control_columns(frame, panel))
    split = akm.kss(panel, leave_out="worker")
    assert_allclose(triple(split), dense.components(), atol=1e-9)
    assert split.origin.method == "kss_worker"


def expected_error(panel, leave_out, noise):
    """The estimate is a quadratic form, so its bias is its sum over a root of the noise."""
    values, vectors = np.linalg.eigh(noise)
    shared = Workspace.of(panel)
    outcomes = (vectors * np.sqrt(values.clip(0))).T
    return sum(triple(kss_in(shared.with_outcome(each), leave_out)) for each in outcomes)


def test_noise_that_follows_a_worker_biases_only_the_worker_variance():
    frame, panel = sample_of(2, workers=30, firms=4, years=6, moving=0.7)
    rows = panel.to_frame()
    time, worker = rows["time"].to_numpy(), rows["worker"].to_numpy()
    noise = (worker[:, None] == worker) * 0.7 ** abs(time[:, None] - time)
    by_worker, by_match = (expected_error(panel, unit, noise) for unit in ("worker", "match"))
    # Centring y on its own mean leaves a bias of order 1 / N in the covariance.
    assert abs(by_worker[1]) < 1e-10 and abs(by_worker[2]) < 1e-3 and by_worker[0] > 0.3
    assert abs(by_match[1]) > 1e-5
    assert abs(expected_error(panel, "worker", np.eye(len(rows)))[0]) < 0.02


def test_few_probes_give_an_unbiased_inverse():
    _, panel = sample_of(3, weighted=True, workers=25, firms=6, moving=0.7)
    system = Solver(panel.network).system
    identity = np.eye(panel.network.matches)
    exact = careers.CareerInverses.exact(system) @ identity
    traces = [np.trace(careers.CareerInverses.probed(system, 16, k) @ identity) for k in range(200)]
    error = np.std(traces) / np.sqrt(len(traces))
    assert abs(np.mean(traces) - exact.trace()) < 3 * error < 0.1 * (exact - identity).trace()


@pytest.mark.parametrize("controls", [None, "I((age-40)**2) + C(age // 10)"])
def test_probes_agree_with_exact_algebra_on_any_number_of_cores(controls):
    rows = Register(workers=600, firms=60, years=5, persistence=0.5).draw()
    panel = panel_of(rows.assign(y=rows.log_wage), time="year", controls=controls).leave_out_set()
    exact = akm.kss(panel, leave_out="worker", standard_errors=True)
    probed = akm.kss(panel, leave_out="worker", standard_errors=True, draws=64)
    errors = [probed.mc_se_var_worker, probed.mc_se_var_firm, probed.mc_se_cov]
    assert (np.abs(triple(probed) - triple(exact)) < 4 * np.array(errors)).all()
    assert_allclose(probed.intervals["se"], exact.intervals["se"], rtol=0.1)
    assert (exact.draws, probed.draws) == (None, 64)
    with akm.compute_on(jobs=1):
        assert akm.kss(panel, leave_out="worker", standard_errors=True, draws=64) == probed


def test_a_long_career_gets_more_probes_up_to_a_limit(monkeypatch):
    _, panel = sample_of(4, workers=40, firms=30, years=30, moving=0.9)
    longest = np.diff(panel.network.worker_start).max()
    assert Solver(panel.network, Accuracy(draws=16)).careers.draws >= 2 * longest > 16
    monkeypatch.setattr(careers, "MOST_MATCHES", 10)
    with pytest.raises(akm.InputError, match="at most 10 can be left out"):
        akm.kss(panel, leave_out="worker", draws=16)


def test_it_is_a_method_of_the_table_and_needs_a_leave_out_set():
    frame, panel = sample_of(5)
    whole = panel_of(frame, time="year", period_effects=False)
    row = akm.decompose(whole, methods="kss_worker", standard_errors=True).iloc[0]
    assert row["se_cov"] == akm.kss(panel, leave_out="worker", standard_errors=True).se_cov
    with pytest.raises(akm.InputError, match="leave_out_set"):
        akm.kss(whole, leave_out="worker")
    with pytest.raises(akm.InputError, match="'match', 'observation' or 'worker'"):
        akm.kss(panel, leave_out="firm")


@pytest.mark.parametrize("time", ["year", None])
def test_the_worker_variance_s_interval_reaches_down_only_by_noise_that_lasts(time):
    def reach(**noise):
        rows = Register(workers=3000, firms=30, years=6, **noise).draw()
        sample = panel_of(rows.assign(y=rows.log_wage), time=time).leave_out_set()
        found = akm.kss(sample, leave_out="worker", standard_errors=True).intervals.iloc[0]
        stays = rows.groupby("worker").firm.transform("nunique") == 1
        return found.estimate - 1.96 * found.se - found.low, stays.mean()

    assert reach(shock_sd=0)[0] < 0.004
    # A stayer's shock counts in full, and a mover's in part.
    below, stayers = reach(shock_sd=0.2)
    assert 0.04 * stayers < below < 0.04


def test_with_two_jobs_at_most_the_firm_variance_is_that_by_match():
    _, panel = sample_of(6, weighted=True, workers=150, years=2, moving=0.6)
    assert akm.kss(panel, leave_out="worker").var_firm == pytest.approx(akm.kss(panel).var_firm)
