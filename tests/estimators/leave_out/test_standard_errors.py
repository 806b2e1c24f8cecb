"""KSS's standard errors and intervals, against dense algebra, reference values and simulation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from akmlib.inference.intervals import critical_value, weak_interval
from akmlib.inference.leave_out import LeaveOut
from akmlib.inference.spectrum import spectrum
from dense_algebra import panel_of, triple
from dense_inference import Units, sample_of
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.inference import standard_errors, subgroups, variance
from akmlib.inference.table import estimate
from akmlib.linalg import Accuracy
from akmlib.runtime.parallel import compute_on
from akmlib.simulation.coverage import Population, coverage, market_frame

KSS_EXAMPLE = Path(__file__).parents[3] / "shared/data/kss_example.csv"
UNITS = pytest.mark.parametrize("leave_out", ["match", "observation"])
WEIGHTS = pytest.mark.parametrize("weighted", [False, True])


def errors(result):
    return np.array([result.se_var_worker, result.se_var_firm, result.se_cov])


def leave_out_of(panel, leave_out):
    return LeaveOut.of(panel, panel.solver.influence(Accuracy()), leave_out == "match")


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
def test_the_form_gives_the_estimate_and_its_variance(leave_out, weighted):
    _, panel = sample_of(1, weighted)
    dense, sample = Units(panel, leave_out == "match"), leave_out_of(panel, leave_out)
    result = akm.kss(panel, leave_out=leave_out, standard_errors=True)
    noise = variance.smoothed_noise(sample)
    ours = variance.forms_of(sample, np.empty((0, len(noise)))).times(np.eye(len(noise)), 1e-12)
    for k, B in enumerate(dense.forms()):
        C = dense.C(B)
        assert_allclose(ours[k] / panel.observations, C, atol=1e-11)
        # By match, a stayer's noise is a sample variance, which lies outside the form.
        outside = B.diagonal() * ~dense.left
        assert_allclose(dense.y @ C @ dense.y - outside @ dense.noise, triple(result)[k])
        within = outside * (noise - sample.stayers_shocks)
        expected = 4 * noise @ (C @ dense.y) ** 2 - 2 * noise @ C**2 @ noise
        expected += 2 * within**2 @ (1 / np.maximum(dense.count - 1, 1))
        assert_allclose(errors(result)[k] ** 2, expected, rtol=2e-3)


@UNITS
@WEIGHTS
def test_eigenvalues_and_the_weak_interval_match_dense_algebra(leave_out, weighted, monkeypatch):
    monkeypatch.setattr(standard_errors, "WEAK_RATIO", 0.0)
    _, panel = sample_of(2, weighted)
    dense, sample = Units(panel, leave_out == "match"), leave_out_of(panel, leave_out)
    result = akm.kss(panel, leave_out=leave_out, standard_errors=True)
    noise, y = variance.smoothed_noise(sample), dense.y
    assert result.eigenvalues.loc["cov", "eigenvalue"] < 0
    for k, B in enumerate(dense.forms()):
        values, vectors = np.linalg.eigh(B)
        order = np.argsort(-np.abs(values))
        first, w = values[order[0]], vectors[:, order[0]]
        expected = [first, *values[order[:3]] ** 2 / (values @ values), np.max(w**2)]
        assert_allclose(result.eigenvalues.iloc[k, :5], expected, rtol=1e-7)
        if k == 0 and leave_out == "match":
            continue  # the stayers' sample variances, outside the form, are tested above
        C = dense.C(B - first * np.outer(w, w))
        cross = 2 * (w * noise) @ C @ y
        rest = 4 * noise @ (C @ y) ** 2 - 2 * noise @ C**2 @ noise
        covariance = np.array([[w**2 @ noise, cross], [cross, rest]])
        if np.linalg.det(covariance) <= 0:
            covariance[1, 1] = cross**2 / covariance[0, 0] + 2 * noise @ C**2 @ noise
        centre = np.array([w @ y, dense.corrected(B - first * np.outer(w, w))])
        ends = weak_interval(first, centre, covariance)[:2]
        assert_allclose(result.intervals[["low", "high"]].iloc[k], ends, atol=2e-3 * np.ptp(ends))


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
    panel, firm = example.leave_out_set(), pd.read_csv(KSS_EXAMPLE, header=None)[1]
    size = np.log(firm.map(firm.iloc[panel.position].value_counts())).rename("size")
    assert_allclose(akm.project(panel, size).loc["size"], [0.01159178, 0.00184415], atol=5e-9)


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


def test_controls_are_partialled_out():
    frame, _ = sample_of(4)
    panel = panel_of(frame, controls="x + C(year)").leave_out_set()
    results = [akm.kss(p, standard_errors=True) for p in (panel, panel.with_outcome(panel.outcome))]
    raw = akm.kss(panel.with_outcome(panel.raw_outcome), standard_errors=True)
    assert_allclose(errors(results[0]), errors(results[1]))
    assert not np.allclose(errors(results[0]), errors(raw))


def test_probes_agree_with_the_whole_trace(market, monkeypatch):
    probed = akm.kss(market, standard_errors=True)
    randomised = akm.kss(market, standard_errors=True, draws=400)
    assert_allclose(triple(probed), triple(akm.kss(market)), rtol=0)
    monkeypatch.setattr(variance, "FEW_UNITS", 10_000)
    whole = akm.kss(market, standard_errors=True)
    assert_allclose(errors(probed), errors(whole), rtol=0.05)
    assert_allclose(errors(randomised), errors(whole), rtol=0.1)
    assert_allclose(randomised.eigenvalues.iloc[:, :5], whole.eigenvalues.iloc[:, :5], rtol=0.05)


def test_results_do_not_depend_on_where_they_ran(market, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(variance, "BLOCK", 10_000)
    monkeypatch.setattr(subgroups, "BLOCK", 10_000)

    def run(**where):
        panel, labels = market.with_weights(market.weights), market.source_index % 3
        with compute_on(**where):
            intervals = akm.kss(panel, standard_errors=True, draws=16).intervals
            return intervals.to_csv() + akm.kss_by_group(panel, labels, draws=16).to_csv()

    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(**options) as cluster:
        assert run(jobs=1) == run(jobs=2) == run(scheduler=cluster.scheduler_address)


def test_a_variance_that_is_not_positive_is_flagged_and_never_zero():
    population = Population.of(market_frame(300, 20, markets=2, bridges=2))
    results = [akm.kss(population.draw("heavy tails", s), standard_errors=True) for s in range(12)]
    assert any("was not positive" in " ".join(result.notices) for result in results)
    assert all((result.intervals["se"] > 0).all() for result in results)
    assert all("weak-identification" in " ".join(result.notices) for result in results)

    noiseless = population.panel
    result = akm.kss(noiseless, standard_errors=True)
    assert result.intervals[["se", "low", "high"]].isna().all(axis=None)
    assert "no standard error" in " ".join(result.notices)


@pytest.mark.parametrize("firms", [2, 3])
def test_very_few_firms(firms):
    _, panel = sample_of(5, firms=firms)
    table = akm.kss(panel, standard_errors=True).intervals
    assert (table["se"] > 0).all() and (table["low"] < table["high"]).all()
    values = np.linalg.eigvalsh(Units(panel).forms()[0])
    found = spectrum(panel.solver, Accuracy())
    assert_allclose(found.ratios[0], values[:-4:-1] ** 2 / (values @ values))


def test_standard_errors_match_the_spread_of_estimates():
    """Matches share shocks, and the worker variance counts those of stayers."""
    population = Population.of(market_frame(800, 40), weighted=True)
    runs = population.replicate("shared shocks", "match", range(150))
    table = coverage(runs, ["component"])
    assert_allclose(table["se / sd"], 1, atol=0.2)
    assert_allclose(table["bias / sd"], 0, atol=0.25)
    assert (table["coverage"] > 0.89).all()


def test_the_weak_interval_covers_where_the_normal_one_fails():
    population = Population.of(market_frame(600, 30, markets=2, bridges=6))
    table = coverage(population.replicate("heavy tails", "match", range(120)), ["component"])
    assert set(table["interval"]) == {"weak identification"}
    assert table["coverage"].min() > 0.93 > table["normal coverage"].min()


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
