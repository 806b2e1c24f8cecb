"""Projections of effects on covariates, against dense algebra and simulation."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from leave_out_parts import smooth_of
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.estimators.leave_out import regression
from akmlib.simulation.coverage import Population, market_frame, with_careers


@pytest.mark.parametrize("controls", [None, CONTROLS])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effect", ["firm", "worker"])
def test_a_projection_matches_dense_algebra(effect, weighted, controls):
    frame, panel = sample_of(1, weighted, controls, workers=150)
    frame["sector"] = np.where(frame["firm"] % 2, "odd", "even")
    dense, rows = Rows(panel, control_columns(frame, panel)), frame.iloc[panel.position]
    Q = np.column_stack([np.ones(len(rows)), rows["x"], rows["sector"] == "odd"])
    part = getattr(dense, effect)
    part = part - dense.weight @ part / len(rows)
    a = np.linalg.solve(Q.T * dense.weight @ Q, Q.T * dense.weight @ part)
    table = akm.project(panel, frame[["x", "sector"]].sort_index(), effect)
    assert table.index.tolist() == ["constant", "x", "sector[odd]"]
    assert_allclose(table["estimate"], a @ dense.raw)
    # A stayer's shock is no part of the leave-out noise. It moves the worker effects alone.
    loading = dense.root / np.sqrt(dense.same_match @ dense.weight)
    shocks = np.repeat(smooth_of(panel).stayers_shocks, panel.network.count)
    of_stayers = np.outer(shocks * loading, loading) * dense.same_match
    assert_allclose(table["se"] ** 2, np.diag(a @ (dense.noise + of_stayers) @ a.T))
    assert (np.diag(a @ of_stayers @ a.T).max() > 1e-12) == (effect == "worker")


@pytest.mark.parametrize("effect", ["firm", "worker"])
@pytest.mark.parametrize("route", ["name", "frame", "columns"])
def test_rows_that_lack_a_covariate_leave_the_regression_but_not_the_fit(route, effect):
    frame, _ = sample_of(1, workers=150)
    frame["size"] = (frame["firm"] + frame["x"]).where(frame["trade"] > 0)
    panel = panel_of(frame, weights="hours", controls=CONTROLS).leave_out_set()
    dense, size = Rows(panel, control_columns(frame, panel)), frame["size"].iloc[panel.position]
    used = (size > 0).to_numpy()
    Q = np.column_stack([np.ones(len(size)), np.log(size.where(used, 1))]) * used[:, None]
    part = getattr(dense, effect)
    part = part - dense.weight @ part / len(size)
    a = np.linalg.solve(Q.T * dense.weight @ Q, Q.T * dense.weight @ part)

    if route == "name":
        table = akm.project(panel, "np.log(size)", effect)
    elif route == "frame":
        table = akm.project(panel, frame, effect, formula="np.log(size)")
    else:
        table = akm.project(panel, np.log(frame["size"].where(frame["size"] > 0)), effect)
    assert_allclose(table["estimate"], a @ dense.raw)
    assert table.attrs["notices"][-1].counts == {"rows": (~used).sum()}
    if effect == "firm":
        assert_allclose(table["se"] ** 2, np.diag(a @ dense.noise @ a.T))


@pytest.mark.parametrize(
    "values",
    [
        ["B", "__other__", "é [T.x]"],
        [True, False, True],
        pd.Categorical(["z", "y", "x"], ["w", "z", "y", "x"]),
        pd.cut([1, 5, 9], [0, 3, 6, 10]),
        pd.array([3, 1, 2], "Int64"),
        pd.Series([1, "a", 2.5], dtype=object),
    ],
)
def test_columns_of_any_type_give_the_terms_of_a_plain_regression(values):
    frame, panel = sample_of(2)
    column = pd.Series(values).iloc[frame["firm"] % 3].set_axis(frame.index).rename("a b")
    table = akm.project(panel, column)
    rows = column.iloc[panel.position]
    if rows.dtype.kind in "bi":
        names, Q = ["a b"], rows.to_numpy(float)[:, None]
    else:
        codes, levels = pd.factorize(rows, sort=True)
        names, Q = [f"a b[{level}]" for level in levels[1:]], np.eye(3)[codes][:, 1:]
    effects = frame["firm"].iloc[panel.position].map(akm.ols(panel).firm_effects)
    assert table.index.tolist() == ["constant", *names]
    assert_allclose(table["estimate"], np.linalg.lstsq(np.c_[np.ones(len(Q)), Q], effects)[0])


@pytest.mark.parametrize("always_affordable", [0, 10**9])
def test_a_slope_on_cohort_allows_for_the_error_in_the_age_profile(always_affordable, monkeypatch):
    """Only careers tell age from cohort, so this slope's error is mostly that of the controls."""
    monkeypatch.setattr(regression, "ALWAYS_AFFORDABLE", always_affordable)
    monkeypatch.setattr(regression, "NEGLIGIBLE", np.inf)
    frame = with_careers(market_frame(600, 20))
    population = Population.of(frame, controls="C(year) + I((age-40)**2) + I((age-40)**3)")
    panels = [population.draw("heavy tails", seed) for seed in range(80)]
    slope, error = np.array([akm.project(p, frame["born"], "worker").iloc[1] for p in panels]).T
    known = akm.project(panels[0].with_outcome(panels[0].outcome), frame["born"], "worker")
    assert_allclose(np.sqrt(np.mean(error**2)), slope.std(), rtol=0.2)
    assert known["se"].iloc[1] < slope.std() / 2


def test_a_covariate_that_no_worker_effect_can_follow_has_a_slope_of_zero():
    frame = market_frame(200, 8)
    panel = Population.of(frame).draw("heavy tails", 0)
    table = akm.project(panel, frame["year"] - 2003, "worker")
    assert_allclose(table["estimate"], 0, atol=1e-12)
    assert table["se"].isna().all()


def test_a_formula_gives_the_terms_that_columns_would():
    frame, panel = sample_of(2)
    frame["wave"] = pd.Categorical(frame["year"], range(1998, 2008))
    frame["far"] = 1e9 + frame["x"]
    columns = frame[["far", "wave"]].assign(log=np.log(frame["hours"]))
    table = akm.project(panel, frame, formula="far + C(wave) + np.log(hours)")
    assert_allclose(table, akm.project(panel, columns), rtol=1e-6)
    near = akm.project(panel, columns.assign(far=frame["x"]))
    assert_allclose(table[1:], near[1:], rtol=1e-4)


@pytest.mark.parametrize("effect", ["firm", "worker"])
def test_projections_are_unbiased_and_their_errors_right(effect):
    frame = market_frame(600, 30)
    population = Population.of(frame)
    size = np.log(frame.groupby("firm")["firm"].transform("size")).rename("size")
    truth = np.polyfit(size.iloc[population.panel.position], getattr(population, effect), 1)[0]
    draws = (population.draw("shared shocks", seed) for seed in range(150))
    slope, error = np.array([akm.project(p, size, effect).loc["size"] for p in draws]).T
    assert abs(slope.mean() - truth) < 3 * slope.std() / np.sqrt(len(slope))
    assert_allclose(np.sqrt(np.nanmean(error**2)), slope.std(), rtol=0.17)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda f: f[["x"]].assign(z=2 * f["x"] + 1), None, "'z' is collinear"),
        (lambda f: f[["x"]].assign(z=0.1), None, "'z' is constant"),
        (lambda f: f[["x"]].assign(z="a"), None, "'z' is constant"),
        (lambda f: f[["x"]].assign(z=(f["x"] + 0.1) - f["x"]), None, "'z' is collinear"),
        (lambda f: f["x"] * np.nan, None, "In every row"),
        (lambda f: f[["x"]].iloc[5:], None, "source rows"),
        (lambda f: f[[]], None, "no covariates"),
        (lambda f: f[["x", "x"]], None, "one name"),
        (lambda f: f[["x", "year"]].to_numpy(), None, "as a frame"),
        (lambda f: "x", "x", "two formulas"),
        (lambda f: "x + Y", None, "The outcome 'y' is among"),
        (lambda f: ["x", "year"], None, "source rows"),
        (lambda f: f, "size", "size"),
        (lambda f: f, "np.log(x - 99)", "undefined"),
        (lambda f: f, "year + C(year)", "collinear"),
        (lambda f: f, "x + I(0 * x)", "collinear"),
    ],
)
def test_bad_covariates_get_a_clear_error(change, formula, message):
    frame, panel = sample_of(3)
    with pytest.raises(akm.InputError, match=message):
        akm.project(panel, change(frame), formula=formula)


def test_other_bad_input_and_a_variance_that_is_not_positive():
    frame, panel = sample_of(3)
    with pytest.raises(akm.InputError, match="'firm' or 'worker'"):
        akm.project(panel, frame["x"], "match")
    with pytest.raises(akm.InputError, match="leave_out_set"):
        akm.project(panel_of(frame), frame["x"])
    noiseless = panel_of(frame.assign(y=frame["firm"] + frame["worker"] % 3)).leave_out_set()
    table = akm.project(noiseless, frame["x"])
    assert table["se"].isna().all() and "not positive" in table.attrs["notices"][0]


@pytest.mark.parametrize("controls", [None, CONTROLS])
@pytest.mark.parametrize("lacking", [False, True])
def test_the_tests_and_the_explained_share_match_dense_algebra(lacking, controls):
    frame, _ = sample_of(1, workers=200, firms=9)
    frame["y"] += 0.5 * frame["firm"]
    frame["size"] = (frame["firm"] ** 2).mask(lacking & (frame["trade"] == 0))
    panel = panel_of(frame, weights="hours", controls=controls).leave_out_set()
    table = akm.project(panel, "C(firm % 3) + size")

    dense, rows = Rows(panel, control_columns(frame, panel)), frame.iloc[panel.position]
    used = rows["size"].notna().to_numpy()
    Q = np.column_stack([used, rows.firm % 3 == 1, rows.firm % 3 == 2, rows["size"].fillna(0)])
    Q = Q * used[:, None]
    a = np.linalg.solve(Q.T * dense.weight @ Q, Q.T * dense.weight @ dense.firm)
    slopes, covariance = a[1:3] @ dense.raw, a[1:3] @ dense.noise @ a[1:3].T
    tests = table.attrs["tests"]
    chi2 = slopes @ np.linalg.solve(covariance, slopes)
    assert_allclose(tests["C(firm % 3)"]["chi2"], chi2, rtol=1e-5)  # stayers' shocks add a trace
    assert_allclose(tests["size"]["chi2"], (table["estimate"]["size"] / table["se"]["size"]) ** 2)
    assert [test["df"] for test in tests.values()] == [2, 1]

    fitted, total = (dense.covariance(part, part, used) for part in (Q @ a, dense.firm))
    share = dense.corrected(fitted) / dense.corrected(total)
    assert_allclose(table.attrs["explained"]["estimate"], share)
    assert table.attrs["sizes"] == {
        "observations": used.sum(),
        "workers": rows["worker"][used].nunique(),
        "firms": 9,
    }
    low, high = table.attrs["intervals"]["size"].values()
    assert_allclose((high - low) / table["se"]["size"], 2 * 1.959964)


def test_a_dummy_for_each_firm_explains_everything_and_coarser_ones_their_true_share():
    frame = market_frame(3000, 60)
    frame["lot"] = frame["firm"] % 20
    population = Population.of(frame)
    panel = population.draw("heavy tails", 0)
    assert akm.project(panel, "C(firm)").attrs["explained"]["estimate"] == pytest.approx(1)
    rows = frame.iloc[panel.position]
    truth = rows.groupby("lot")["firm_effect"].transform("mean").var() / rows["firm_effect"].var()
    estimate, error = akm.project(panel, "C(lot)").attrs["explained"].values()
    assert abs(estimate - truth) < 3 * error < 0.2
