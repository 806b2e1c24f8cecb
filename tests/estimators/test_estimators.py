"""OLS, its corrections and ridge, against dense algebra on random small networks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense_algebra import Dense, panel_of, random_frame, triple
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import akmlib as akm
from akmlib.datasets import baseball_salaries
from akmlib.errors import MachineError
from akmlib.estimators.tuning import Validation
from akmlib.inference.methods import METHODS

seeds = st.integers(0, 10_000)
quick = settings(max_examples=15, derandomize=True, deadline=None)
ALL_METHODS = "ols,ols_debiased,ridge,kss,kss_observation,correlated_ridge"


@quick
@given(
    seeds,
    st.sampled_from([0, 1e-9, 0.01, 1, 500]),
    st.sampled_from([1e-10, 0.3, 40]),
    st.booleans(),
)
def test_ridge_on_disconnected_networks(seed, one, other, swap):
    panel = panel_of(random_frame(seed, firms=25, moving=0.15))
    penalties = (other, one) if swap else (one, other)
    fit, dense = akm.ridge(panel, akm.Penalties(*penalties)), Dense(panel)
    beta = dense.ridge(*penalties)
    assert np.append(fit.worker_effects, fit.firm_effects) == pytest.approx(beta, abs=2e-5)
    assert triple(fit) == pytest.approx(dense.components(beta), abs=2e-5)


@quick
@given(seeds)
def test_ols_and_its_homoscedastic_correction(seed):
    panel = panel_of(random_frame(seed, firms=12)).largest_component()
    fit, dense = akm.ols(panel), Dense(panel)
    beta = dense.ridge(0, 0)
    assert triple(fit) == pytest.approx(dense.components(beta), abs=1e-10)
    assert fit.predict(panel.to_frame()).to_numpy() == pytest.approx(
        dense.X @ beta + dense.y.mean()
    )
    assert (dense.F @ fit.firm_effects).mean() == pytest.approx(0, abs=1e-12)
    assert triple(akm.ols_debiased(panel)) == pytest.approx(
        dense.corrected("ols_debiased"), abs=1e-10
    )


@quick
@given(seeds)
def test_kss_equals_refitting_without_each_match_or_row(seed):
    panel = panel_of(random_frame(seed)).leave_out_set()
    dense = Dense(panel)
    assert triple(akm.kss(panel)) == pytest.approx(dense.corrected("kss"), abs=1e-10)
    by_row = akm.kss(panel, leave_out="observation")
    assert triple(by_row) == pytest.approx(dense.corrected("kss_observation"), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"time": "year"}, {"controls": "x + C(year)"}])
@pytest.mark.parametrize("draws", [None, 32])
def test_row_order_and_level_of_y_change_nothing(options, draws):
    frame = random_frame(1, workers=300, firms=20)
    changed = frame.sample(frac=1, random_state=0).assign(y=lambda rows: rows.y + 1000)
    first, second = (
        akm.decompose(panel_of(rows, **options), methods=ALL_METHODS, draws=draws)
        for rows in (frame, changed)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_tuning_finds_the_penalties_that_best_predict_the_last_year(seed):
    frame = random_frame(seed, workers=120, firms=30)
    train, test = frame[frame.year < 2003], frame[frame.year == 2003]
    dense = Dense(panel_of(train))

    def error(logs):
        beta = dense.ridge(*np.exp(logs))
        worker = pd.Series(beta[: dense.n], sorted(set(train.worker)))
        firm = pd.Series(beta[dense.n :], sorted(set(train.firm)))
        fitted = test.worker.map(worker).fillna(0) + test.firm.map(firm).fillna(0)
        return np.mean((test.y - train.y.mean() - fitted) ** 2)

    panel = panel_of(frame, time="year", period_effects=False)
    fit = akm.ridge(panel)
    found = np.log([fit.penalties.worker, fit.penalties.firm])
    best = minimize(error, [0, 0], bounds=[(np.log(1e-4), np.log(1e8))] * 2)
    assert error(found) <= best.fun + 1e-7
    for validation in (
        Validation.held_out(panel),
        Validation.between(panel_of(train), panel_of(test)),
    ):
        assert validation.error(fit.penalties) == pytest.approx(error(found))
    assert triple(fit) == pytest.approx(triple(akm.ridge(panel, fit.penalties)))


def test_without_time_the_error_is_the_average_over_ten_folds():
    frame = random_frame(0, workers=60).assign(w=lambda rows: 1 + rows.index % 3)
    panel, penalties = panel_of(frame, weights="w"), akm.Penalties(0.7, 2)
    rows = frame.iloc[panel.position]
    fold = np.random.default_rng(3).permutation(len(rows)) % 10
    X = pd.get_dummies(rows[["worker", "firm"]].astype(str)).to_numpy(float)
    penalty = np.diag(np.repeat([0.7, 2], [panel.workers, panel.firms]))
    squares = 0
    for k in range(10):
        w, y = panel.weights * (fold != k), rows.y.to_numpy()
        y = y - np.average(y, weights=w)
        misses = y - X @ np.linalg.solve(X.T * w @ X + penalty, X.T * w @ y)
        squares += (panel.weights * misses**2)[fold == k].sum()
    assert Validation.held_out(panel, 3).error(penalties) == pytest.approx(squares / len(rows))
    assert akm.ridge(panel, seed=1).penalties == akm.ridge(panel, seed=1).penalties


def test_stray_rows_in_a_last_period_do_not_decide_the_penalties():
    frame = random_frame(0, workers=2500, firms=100)
    strays = frame.iloc[:3].assign(year=2004, y=9.0)
    sound = akm.ridge(panel_of(frame, time="year"))
    fit = akm.ridge(panel_of(pd.concat([frame, strays]), time="year"))
    assert fit.decomposition.share_worker == pytest.approx(
        sound.decomposition.share_worker, abs=0.03
    )
    assert [notice.code for notice in fit.notices] == ["thin_last_period"] and not sound.notices
    few = akm.ridge(panel_of(frame[frame.worker < 200], time="year")).notices[0]
    assert few.counts == {"rows": ((frame.worker < 200) & (frame.year == 2003)).sum()}


def test_a_default_method_that_fails_is_skipped_but_a_lost_cluster_is_an_error(monkeypatch):
    panel = panel_of(random_frame(2, workers=150, firms=10))

    def fail_with(error):
        def run(workspace, **options):
            raise error

        monkeypatch.setitem(METHODS, "kss", replace(METHODS["kss"], run=run))

    fail_with(akm.ConvergenceError("It did not converge."))
    table = akm.decompose(panel)
    assert len(table) == 7 and table.attrs["skipped"] == {"leave-out, kss": "It did not converge."}
    with pytest.raises(akm.ConvergenceError):
        akm.decompose(panel, methods="ols,kss")
    fail_with(MachineError("The scheduler went away."))
    with pytest.raises(akm.InputError, match="went away"):
        akm.decompose(panel)


def test_an_unseen_worker_or_firm_has_effect_zero():
    fit = akm.ridge(panel_of(random_frame(0)), akm.Penalties(1, 1))
    predicted = fit.predict(pd.DataFrame({"worker": [3, -1, -1], "firm": [-1, 2, -1]}))
    expected = fit.intercept + np.array([fit.worker_effects[3], fit.firm_effects[2], 0])
    assert predicted.to_numpy() == pytest.approx(expected)


def test_subgroups_and_between_within():
    frame = random_frame(0, workers=200).sample(frac=1, random_state=0)
    frame.loc[frame.index[:5], "y"] = np.nan
    fit = akm.ridge(panel_of(frame), akm.Penalties(1, 1))
    rows = frame.assign(
        mu=frame.worker.map(fit.worker_effects), phi=frame.firm.map(fit.firm_effects)
    ).dropna()
    late = rows[rows.year > 2001]
    group = fit.by_group("year > 2001").loc[True]
    assert group.observations == len(late)
    assert group.share_2cov == pytest.approx(2 * late.mu.cov(late.phi) / late.y.var())
    table = fit.between_within()
    means = rows.groupby("firm")[["y", "mu"]].transform("mean").var(ddof=0)
    assert list(table.loc["between firms", ["var_outcome", "var_worker"]]) == pytest.approx(
        list(means)
    )
    assert list(table.iloc[:2].sum()) == pytest.approx(list(table.loc["total"]))
    with pytest.raises(akm.InputError, match="in place of its name"):
        fit.by_group(rows.year)


def test_default_table_and_widest_samples():
    panel = panel_of(random_frame(2, workers=150, firms=60))
    table = akm.decompose(panel)
    assert list(table["sample"]) == ["largest"] * 3 + ["leave-out"] * 4 + ["all"]
    assert list(table.method[3:]) == ["ols", "ols_debiased", "ridge", "kss", "correlated_ridge"]
    shares = table[["share_worker", "share_firm", "share_2cov", "share_residual"]]
    assert shares.sum(axis=1).to_numpy() == pytest.approx(1)
    named = akm.decompose(panel, methods=["kss", "ridge", "ols"])
    assert list(named["sample"]) == ["leave-out", "all", "largest"]
    with pytest.raises(akm.InputError, match="largest_component"):
        akm.ols(panel)
    with pytest.raises(akm.InputError, match="leave_out_set"):
        akm.kss(panel.largest_component())


def test_tuning_finds_the_deeper_of_two_dips():
    columns = {"worker": "player", "firm": "team", "outcome": "salary", "time": "year"}
    panel = akm.Panel.from_frame(baseball_salaries(), log=True, period_effects=False, **columns)
    validation = Validation.held_out(panel)
    grid = [akm.Penalties(w, f) for w in np.logspace(-4, 1, 6) for f in np.logspace(-4, 6, 21)]
    assert validation.error(validation.best()) <= min(map(validation.error, grid))


def test_growth_common_to_all_changes_neither_the_tuning_nor_the_table():
    frame = random_frame(1, workers=400, firms=20)
    growing = frame.assign(y=frame.y + 0.8 * (frame.year - 2000))
    by_hand = frame.assign(y=frame.y - frame.groupby("year").y.transform("mean"))
    panels = panel_of(growing, time="year"), panel_of(by_hand, time="year", period_effects=False)
    found, expected = (akm.ridge(panel) for panel in panels)
    assert vars(found.penalties) == pytest.approx(vars(expected.penalties), rel=1e-3)
    left_in = akm.ridge(panel_of(growing, time="year", period_effects=False))
    assert left_in.penalties.worker != pytest.approx(expected.penalties.worker, rel=0.1)
    tables = (akm.decompose(panel, methods="ols,kss", standard_errors=True) for panel in panels)
    pd.testing.assert_frame_equal(*tables)


def test_under_uneven_weights_debiased_ols_is_given_only_by_name():
    frame = random_frame(2, workers=150, firms=10).assign(even=7, uneven=lambda f: 1 + f.index % 3)
    assert "ols_debiased" in set(akm.decompose(panel_of(frame, weights="even")).method)
    panel = panel_of(frame, weights="uneven")
    table = akm.decompose(panel)
    assert set(table.method) == {"ols", "ridge", "kss", "correlated_ridge"}
    reasons = table.attrs["skipped"].values()
    assert reasons and all("name it in --methods" in reason for reason in reasons)
    named = akm.decompose(panel, methods="ols_debiased")
    assert named.var_firm[0] == pytest.approx(akm.ols_debiased(panel.largest_component()).var_firm)


def test_a_network_in_two_large_parts_is_refused_until_a_sample_is_named():
    def beside(workers):
        other = random_frame(1, workers, firms=6).eval("worker = worker + 999\nfirm = firm + 50")
        return panel_of(pd.concat([random_frame(0, 200, firms=8), other], ignore_index=True))

    panel = beside(150)
    share = 1 - panel.largest_component().observations / panel.observations
    for options in ({}, {"methods": "kss"}, {"methods": "ridge,ols"}):
        with pytest.raises(akm.InputError, match=f"holds {share:.0%} of .* --sample largest"):
            akm.decompose(panel, **options)
    assert akm.decompose(panel, methods="ols", sample="largest").firms[0] == 8
    assert akm.decompose(panel, methods="ridge").firms[0] == 14
    assert akm.decompose(beside(25), methods="ols").firms[0] == 8
