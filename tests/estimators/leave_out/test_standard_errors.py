"""KSS's standard errors and intervals, against dense algebra, reference values and simulation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of, triple
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from leave_out_parts import smooth_matrix
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib import arrays, compute_on
from akmlib.estimators.leave_out import sampling, standard_errors, variance
from akmlib.estimators.leave_out.bottlenecks import critical_value, weak_interval
from akmlib.inference.table import estimate
from akmlib.simulation import Population, Register, market_frame, with_careers
from akmlib.simulation.coverage import coverage

KSS_EXAMPLE = Path(__file__).parents[4] / "shared/data/kss_example.csv"
UNITS = pytest.mark.parametrize("leave_out", ["match", "observation"])
WEIGHTS = pytest.mark.parametrize("weighted", [False, True])
WITH_CONTROLS = pytest.mark.parametrize("controls", [None, CONTROLS])


def errors(result):
    return np.array([result.se_var_worker, result.se_var_firm, result.se_cov])


@pytest.fixture(scope="module")
def example():
    if not KSS_EXAMPLE.exists():
        pytest.skip("needs test.csv of VarianceComponentsHDFE.jl as ../shared/data/kss_example.csv")
    return akm.read_panel(KSS_EXAMPLE, header=False, worker="1", firm="2", outcome="4")


@pytest.fixture(scope="module")
def market():
    return Population.of(market_frame(1500, 240), weighted=True).draw("shared shocks", 0)


@UNITS
@WEIGHTS
@WITH_CONTROLS
def test_the_form_gives_the_estimate_and_its_variance(leave_out, weighted, controls):
    frame, panel = sample_of(1, weighted, controls)
    dense = Rows(panel, control_columns(frame, panel), leave_out == "match")
    result = akm.kss(panel, leave_out=leave_out, standard_errors=True)
    noise = smooth_matrix(panel, leave_out == "match")
    for k, B in enumerate(dense.forms()):
        C = dense.C(B)
        assert_allclose(dense.corrected(B), triple(result)[k])
        # With controls, C leaves out the small part of the estimate that undoes their netting.
        slack = 0.05 * errors(result)[k] if controls else 1e-10
        assert_allclose(dense.raw @ C @ dense.raw, triple(result)[k], rtol=0, atol=slack)
        assert_allclose(errors(result)[k] ** 2, max(dense.variance(C, noise)), rtol=2e-3)


@UNITS
@WEIGHTS
@WITH_CONTROLS
def test_eigenvalues_and_the_weak_interval_match_dense_algebra(
    leave_out, weighted, controls, monkeypatch
):
    monkeypatch.setattr(standard_errors, "WEAK_RATIO", 0.0)
    # The worker variance's interval would reach further down. That has tests of its own.
    monkeypatch.setattr(sampling, "from_lasting_noise", lambda *_: sampling.Excess())
    frame, panel = sample_of(2, weighted, controls)
    dense = Rows(panel, control_columns(frame, panel), leave_out == "match")
    result = akm.kss(panel, leave_out=leave_out, standard_errors=True)
    noise = smooth_matrix(panel, leave_out == "match")
    together = dense.same_match if leave_out == "match" else np.eye(len(noise))
    assert result.eigenvalues.loc["cov", "eigenvalue"] < 0
    for k, B in enumerate(dense.forms()):
        values, vectors = np.linalg.eigh(B)
        order = np.argsort(-np.abs(values))
        first, w = values[order[0]], vectors[:, order[0]]
        expected = [first, *values[order[:3]] ** 2 / (values @ values), np.max(together @ w**2)]
        assert_allclose(result.eigenvalues.iloc[k, :5], expected, rtol=1e-4 if controls else 1e-7)

        C = dense.C(B - first * np.outer(w, w))
        along, cross = w @ noise @ w, 2 * w @ noise @ C @ dense.raw
        rest, least = dense.variance(C, noise)
        covariance = np.array([[along, cross], [cross, max(rest, cross**2 / along + least)]])
        centre = np.array([w @ dense.raw, dense.corrected(B - first * np.outer(w, w))])
        ends = weak_interval(first, centre, covariance)[:2]
        assert_allclose(result.intervals[["low", "high"]].iloc[k], ends, atol=2e-3 * np.ptp(ends))


def test_no_standard_error_is_below_what_noise_alone_implies():
    """With no true effects V̂ is below its bound half the time, and sometimes just above zero."""
    _, panel = sample_of(3)
    just_above_zero = 0
    for outcome in np.random.default_rng(0).normal(size=(15, panel.observations)):
        sample = panel.with_outcome(outcome)
        dense, noise = Rows(sample), smooth_matrix(sample)
        estimated, least = np.transpose([dense.variance(dense.C(B), noise) for B in dense.forms()])
        result = akm.kss(sample, standard_errors=True)
        assert_allclose(errors(result) ** 2, np.maximum(estimated, least), rtol=2e-3)
        just_above_zero += np.sum((estimated > 0) & (estimated < least / 2))
    assert just_above_zero > 0


def test_critical_values():
    found = [critical_value(curvature) for curvature in (0, 0.25, 0.5, 1, 2, 4, np.inf)]
    assert_allclose(found, [1.96, 2.0614, 2.1324, 2.2225, 2.3071, 2.3682, 2.4477], atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"leave_out": "observation"}, {"draws": 200}])
def test_reference_standard_errors_and_eigenvalues(example, options):
    result = akm.kss(example.leave_out_set(), standard_errors=True, **options)
    assert_allclose(errors(result), [0.00120, 0.00101, 0.00075], rtol=0.05)
    table, slack = result.eigenvalues, 0.02 * ("draws" in options)
    assert_allclose(table["eigenvalue"], [0.00282719, 0.00282719, -0.00281380], slack, 5e-9)
    expected = [
        [0.04436, 0.04182, 0.03321, 0.26916],
        [0.04652, 0.04386, 0.03484, 0.26621],
        [0.04849, 0.04570, 0.03625, 0.26811],
    ]
    assert_allclose(table.iloc[:, 1:5], expected, slack, 5e-6)
    assert set(result.intervals["kind"]) == {"normal"}


def test_reference_weak_interval(example, monkeypatch):
    monkeypatch.setattr(standard_errors, "WEAK_RATIO", 0.0)
    result = akm.kss(example.leave_out_set(), leave_out="observation", standard_errors=True)
    expected = [[0.08283, 0.08768], [0.00825, 0.01239], [0.00306, 0.00614]]
    assert_allclose(result.intervals[["low", "high"]][:3], expected, atol=1e-4)
    assert_allclose(result.eigenvalues["curvature"], [0.132, 0.159, 0.198], rtol=0.2)


def test_reference_projection(example):
    frame = pd.read_csv(KSS_EXAMPLE, header=None).rename(columns={0: "worker", 1: "firm", 3: "y"})
    sizes = frame["firm"].iloc[example.leave_out_set().position].value_counts()
    panel = panel_of(frame.assign(size=frame["firm"].map(sizes))).leave_out_set()
    table = akm.project(panel, "np.log(size)", population=False)
    assert_allclose(
        table.loc["np.log(size)", ["estimate", "se"]], [0.01159178, 0.00184415], atol=5e-9
    )


@UNITS
def test_level_scale_and_row_order_do_not_matter(leave_out):
    frame, panel = sample_of(3, weighted=True)
    moves = frame.sort_values("year").groupby("worker")["firm"]
    assert (moves.agg(lambda firm: (firm != firm.shift()).sum()) > moves.nunique()).any()
    moved = frame.assign(y=1e4 + 3 * frame["y"], hours=7 * frame["hours"], firm=-frame["firm"])
    other = panel_of(moved.sort_index(), weights="hours").leave_out_set()
    before, after = (akm.kss(p, leave_out=leave_out, standard_errors=True) for p in (panel, other))
    assert "weak identification" in set(before.intervals["kind"])
    scale = np.array([9, 9, 9, 1, 1, 1, 1])[:, None]
    assert_allclose(after.intervals.iloc[:, :4], scale * before.intervals.iloc[:, :4], rtol=5e-3)


def test_a_first_step_is_taken_as_known():
    frame, _ = sample_of(4)
    panel = panel_of(frame, controls="x + C(year)", control_fit="first-step").leave_out_set()
    results = [akm.kss(p, standard_errors=True) for p in (panel, panel.with_outcome(panel.outcome))]
    raw = akm.kss(panel.with_outcome(panel.raw_outcome), standard_errors=True)
    assert_allclose(triple(results[0]), triple(results[1]))
    assert_allclose(errors(results[0]), errors(results[1]))
    assert not np.allclose(errors(results[0]), errors(raw))


def test_probes_agree_with_the_whole_trace(monkeypatch):
    panel = Population.of(market_frame(300, 40), weighted=True).draw("shared shocks", 0)
    assert panel.observations > variance.FEW_ROWS
    probed = akm.kss(panel, standard_errors=True)
    assert_allclose(triple(probed), triple(akm.kss(panel)), rtol=0)
    monkeypatch.setattr(variance, "FEW_ROWS", 10_000)
    assert_allclose(errors(probed), errors(akm.kss(panel, standard_errors=True)), rtol=0.05)


def test_the_randomised_back_end_gives_the_exact_one_s_standard_errors(market):
    exact, randomised = (akm.kss(market, standard_errors=True, draws=d) for d in (None, 400))
    assert_allclose(errors(randomised), errors(exact), rtol=0.1)
    assert_allclose(randomised.eigenvalues.iloc[:, :5], exact.eigenvalues.iloc[:, :5], rtol=0.05)


@pytest.mark.slow
def test_results_do_not_depend_on_where_they_ran(monkeypatch):
    distributed = pytest.importorskip("distributed")
    frame = with_careers(market_frame(1500, 240), occupations=20)
    panel = Population.of(frame, True, "C(occupation)").draw("shared shocks", 0)
    monkeypatch.setattr(arrays, "VALUES_IN_A_BLOCK", 60_000)

    def run(**where):
        options = {"standard_errors": True, "draws": 16}
        with compute_on(**where):
            intervals = akm.kss(panel, **options).intervals
            groups = akm.kss_by_group(panel, "worker % 3", **options)
            slopes = akm.project(panel, "C(job_title)", "worker", draws=16)
        return intervals.to_csv() + groups.to_csv() + slopes.to_csv()

    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(**options) as cluster:
        assert run(jobs=1) == run(jobs=2) == run(scheduler=cluster.scheduler_address)


def test_a_variance_that_is_not_positive_is_bounded_unless_there_is_no_noise():
    population = Population.of(market_frame(300, 20, markets=2, bridges=2))
    results = [akm.kss(population.draw("heavy tails", s), standard_errors=True) for s in range(12)]
    assert all((result.intervals["se"] > 0).all() for result in results)
    assert all("weak-identification" in " ".join(result.notices) for result in results)

    noiseless = population.panel
    result = akm.kss(noiseless, standard_errors=True)
    assert result.intervals[["se", "low", "high"]].isna().all(axis=None)
    assert "no standard error" in " ".join(result.notices)


@pytest.mark.parametrize("firms", [2, 3])
def test_very_few_firms(firms):
    _, panel = sample_of(5, firms=firms)
    result = akm.kss(panel, standard_errors=True)
    table = result.intervals
    assert (table["se"] > 0).all() and (table["low"] < table["high"]).all()
    values = np.linalg.eigvalsh(Rows(panel).forms()[0])
    ratios = result.eigenvalues.filter(like="ratio").iloc[0]
    assert_allclose(ratios, values[:-4:-1] ** 2 / (values @ values))


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_estimates():
    """Matches share shocks, and the worker variance counts those of stayers."""
    population = Population.of(market_frame(800, 40), weighted=True)
    runs = population.replicate("shared shocks", "match", range(150))
    table = coverage(runs, ["component"])
    assert_allclose(table["se / sd"], 1, atol=0.2)
    assert_allclose(table["bias / sd"], 0, atol=0.25)
    assert (table["coverage"] > 0.89).all()


@pytest.mark.slow
def test_intervals_cover_at_a_bottleneck():
    """Without its lower bound, V̂ left the estimate ± 1.96 standard errors well short here."""
    population = Population.of(market_frame(600, 30, markets=2, bridges=6))
    table = coverage(population.replicate("heavy tails", "match", range(120)), ["component"])
    assert set(table["interval"]) == {"weak identification"}
    assert table[["coverage", "normal coverage"]].min(axis=None) > 0.93


def test_the_results_table_carries_errors_intervals_and_notices():
    frame, panel = sample_of(6)
    methods = ["ols", "kss", "kss_observation", "correlated_ridge"]
    results = estimate(panel_of(frame), methods=methods, standard_errors=True)
    table, result = results.table.set_index("method"), akm.kss(panel, standard_errors=True)
    row = table.loc["kss"]
    assert_allclose(row[["se_var_worker", "se_var_firm", "se_cov"]].tolist(), errors(result))
    assert_allclose(row["eigenvalue_ratio"], result.eigenvalues["ratio_1"].max())
    ends = 2 * result.intervals.loc["cov", ["low", "high"]] / result.var_outcome
    assert_allclose(row[["share_2cov_low", "share_2cov_high"]].tolist(), ends.tolist())
    assert table["se_cov"].notna().tolist() == [False, True, True, False]
    assert table["share_worker_with_matches"].notna().tolist() == [False, False, False, True]
    assert result.notices and all(text in " ".join(results.notices) for text in result.notices)
    assert len(set(results.notices)) == len(results.notices)
    assert akm.decompose(panel, methods="kss")["se_cov"].isna().all()


def test_standard_errors_that_cannot_be_given_are_refused():
    _, panel = sample_of(6)
    with pytest.raises(akm.InputError, match="apply to kss"):
        akm.decompose(panel, methods="ols", standard_errors=True)
    with pytest.raises(akm.InputError, match="no standard errors"):
        akm.kss(panel, centring="leave_out_two_way", standard_errors=True)


@pytest.mark.slow
def test_a_shares_error_allows_for_that_of_the_outcomes_variance():
    """With var y taken as known, the residual share's would be twice too large here."""
    register = Register(workers=600, firms=20, years=4)
    roles = {"worker": "worker", "firm": "firm", "outcome": "log_wage"}
    panels = (akm.Panel.from_frame(register.draw(seed), **roles) for seed in range(120))
    runs = pd.concat([akm.decompose(p, methods="kss", standard_errors=True) for p in panels])
    for share in ("share_worker", "share_firm", "share_2cov", "share_residual"):
        assert 0.8 < runs[f"se_{share}"].mean() / runs[share].std() < 1.25, share


@pytest.mark.slow
def test_the_correlations_error_matches_its_spread_over_fresh_noise():
    rows = Register(workers=600, firms=40, years=5, moving=0.3).draw()
    panel = panel_of(rows.assign(y=rows["worker_effect"] + rows["firm_effect"])).leave_out_set()
    noise = np.random.default_rng(0).normal(0, 0.15, (200, panel.observations))
    draws = [panel.with_outcome(panel.outcome + each) for each in noise]
    spread = np.std([akm.kss(each).correlation for each in draws])
    errors = [akm.kss(each, standard_errors=True).se_correlation for each in draws[:10]]
    assert np.mean(errors) == pytest.approx(spread, rel=0.15)

    no_premiums = panel.with_outcome(noise[0] + np.repeat(noise[1, : panel.workers], 5))
    assert np.isnan(akm.kss(no_premiums, standard_errors=True).se_correlation)
