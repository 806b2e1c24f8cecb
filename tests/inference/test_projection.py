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
from akmlib.simulation import Population, market_frame, with_careers


@pytest.mark.parametrize("controls", [None, CONTROLS])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effect", ["firm", "worker"])
def test_a_projection_matches_dense_algebra(effect, weighted, controls):
    frame, _ = sample_of(1, workers=150)
    frame["sector"] = np.where(frame["firm"] % 2, "odd", "even")
    panel = panel_of(
        frame, weights="hours" if weighted else None, controls=controls
    ).leave_out_set()
    dense, rows = Rows(panel, control_columns(frame, panel)), frame.iloc[panel.position]
    Q = np.column_stack([np.ones(len(rows)), rows["x"], rows["sector"] == "odd"])
    part = getattr(dense, effect)
    part = part - dense.weight @ part / len(rows)
    a = np.linalg.solve(Q.T * dense.weight @ Q, Q.T * dense.weight @ part)
    table = akm.project(panel, "x + sector", effect, population=False)
    assert table.index.tolist() == ["constant", "x", "sector[T.odd]"]
    assert_allclose(table["estimate"], a @ dense.raw)
    # A stayer's shock is no part of the leave-out noise. It moves the worker effects alone.
    loading = dense.root / np.sqrt(dense.same_match @ dense.weight)
    shocks = np.repeat(smooth_of(panel).stayers_shocks, panel.network.count)
    of_stayers = np.outer(shocks * loading, loading) * dense.same_match
    assert_allclose(table["se"] ** 2, np.diag(a @ (dense.noise + of_stayers) @ a.T))
    assert (np.diag(a @ of_stayers @ a.T).max() > 1e-12) == (effect == "worker")


@pytest.mark.parametrize("effect", ["firm", "worker"])
@pytest.mark.parametrize("route", ["formula", "column"])
def test_rows_that_lack_a_covariate_leave_the_regression_but_not_the_fit(route, effect):
    frame, _ = sample_of(1, workers=150)
    frame["size"] = (frame["firm"] + frame["x"]).where(frame["trade"] > 0)
    frame["log_size"] = np.log(frame["size"].where(frame["size"] > 0))
    panel = panel_of(frame, weights="hours", controls=CONTROLS).leave_out_set()
    dense, size = Rows(panel, control_columns(frame, panel)), frame["size"].iloc[panel.position]
    used = (size > 0).to_numpy()
    Q = np.column_stack([np.ones(len(size)), np.log(size.where(used, 1))]) * used[:, None]
    part = getattr(dense, effect)
    part = part - dense.weight @ part / len(size)
    a = np.linalg.solve(Q.T * dense.weight @ Q, Q.T * dense.weight @ part)

    formula = "np.log(size)" if route == "formula" else "log_size"
    table = akm.project(panel, formula, effect, population=False)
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
    frame, _ = sample_of(2)
    frame["a b"] = column = pd.Series(values).iloc[frame["firm"] % 3].set_axis(frame.index)
    panel = panel_of(frame).leave_out_set()
    term = "C(`a b`)" if column.map(type).nunique() > 1 else "`a b`"  # numbers among text
    table = akm.project(panel, term)
    name = term if term.startswith("C") else "a b"
    rows = column.iloc[panel.position]
    if rows.dtype.kind in "bi":
        names, Q = ["a b"], rows.to_numpy(float)[:, None]
    else:
        codes, levels = pd.factorize(rows, sort=True)
        names, Q = [f"{name}[T.{level}]" for level in levels[1:]], np.eye(3)[codes][:, 1:]
    effects = frame["firm"].iloc[panel.position].map(akm.ols(panel).firm_effects)
    assert table.index.tolist() == ["constant", *names]
    assert_allclose(table["estimate"], np.linalg.lstsq(np.c_[np.ones(len(Q)), Q], effects)[0])


@pytest.mark.slow
@pytest.mark.parametrize("always_affordable", [0, 10**9])
def test_a_slope_on_cohort_allows_for_the_error_in_the_age_profile(always_affordable, monkeypatch):
    """Only careers tell age from cohort, so this slope's error is mostly that of the controls."""
    monkeypatch.setattr(regression, "ALWAYS_AFFORDABLE", always_affordable)
    monkeypatch.setattr(regression, "NEGLIGIBLE", np.inf)

    def of_cohort(panel):
        return akm.project(panel, "born", "worker", population=False).loc[
            "born", ["estimate", "se"]
        ]

    frame = with_careers(market_frame(600, 20))
    population = Population.of(frame, controls="C(year) + I((age-40)**2) + I((age-40)**3)")
    panels = [population.draw("heavy tails", seed) for seed in range(80)]
    slope, error = np.array([of_cohort(p) for p in panels]).T
    known = of_cohort(panels[0].with_outcome(panels[0].outcome))
    assert_allclose(np.sqrt(np.mean(error**2)), slope.std(), rtol=0.2)
    assert known["se"] < slope.std() / 2


@pytest.mark.parametrize("population", [False, True])
def test_a_covariate_that_no_worker_effect_can_follow_has_a_slope_of_zero(population):
    frame = market_frame(200, 8)
    panel = Population.of(frame).draw("heavy tails", 0)
    table = akm.project(panel, "I(year - 2003)", "worker", population=population)
    assert_allclose(table["estimate"], 0, atol=1e-12)
    assert table["se"].isna().all()


def test_a_formula_gives_the_terms_that_columns_would():
    frame, _ = sample_of(2)
    frame["wave"] = pd.Categorical(frame["year"], range(1998, 2008))
    frame = frame.assign(far=1e9 + frame["x"], log=np.log(frame["hours"]))
    panel = panel_of(frame).leave_out_set()
    table = akm.project(panel, "far + C(wave) + np.log(hours)")
    assert_allclose(table, akm.project(panel, "far + wave + log"), rtol=1e-6)
    assert_allclose(table[1:], akm.project(panel, "x + wave + log")[1:], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["firm", "worker"])
def test_projections_are_unbiased_and_their_errors_right(effect):
    frame = market_frame(600, 30)
    frame["size"] = size = np.log(frame.groupby("firm")["firm"].transform("size"))
    population = Population.of(frame)
    truth = np.polyfit(size.iloc[population.panel.position], getattr(population, effect), 1)[0]
    draws = (population.draw("shared shocks", seed) for seed in range(150))
    tables = (akm.project(p, "size", effect, population=False) for p in draws)
    slope, error = np.array([table.loc["size", ["estimate", "se"]] for table in tables]).T
    assert abs(slope.mean() - truth) < 3 * slope.std() / np.sqrt(len(slope))
    assert_allclose(np.sqrt(np.nanmean(error**2)), slope.std(), rtol=0.17)


@pytest.mark.parametrize(
    ("z", "formula", "message"),
    [
        (lambda f: 2 * f["x"] + 1, "x + z", "'z' is collinear"),
        (0.1, "x + z", "'z' is constant"),
        ("a", "x + z", "'z' is constant"),
        (lambda f: (f["x"] + 0.1) - f["x"], "x + z", "'z' is collinear"),
        (np.nan, "z", "In every row"),
        (0, "", "names no column"),
        (0, "constant", "named 'constant'"),
        (0, "x + Y", "The outcome 'y' is among"),
        (0, "size", "size"),
        (0, "np.log(x - 99)", "undefined"),
        (0, "year + C(year)", "collinear"),
        (0, "x + I(0 * x)", "collinear"),
    ],
)
def test_bad_covariates_get_a_clear_error(z, formula, message):
    frame, _ = sample_of(3)
    panel = panel_of(frame.assign(z=z, constant=frame["x"])).leave_out_set()
    with pytest.raises(akm.InputError, match=message):
        akm.project(panel, formula)


def test_a_column_or_a_frame_is_refused_in_place_of_its_name():
    frame, panel = sample_of(3)
    for given in (frame["x"], frame[["x"]], frame["x"].to_numpy(), ["x", "year"]):
        with pytest.raises(akm.InputError, match="in place of its name"):
            akm.project(panel, given)


def test_other_bad_input_and_a_variance_that_is_not_positive():
    frame, panel = sample_of(3)
    with pytest.raises(akm.InputError, match="'firm' or 'worker'"):
        akm.project(panel, "x", "match")
    noiseless = panel_of(frame.assign(y=frame["firm"] + frame["worker"] % 3)).leave_out_set()
    table = akm.project(noiseless, "x", population=False)
    assert table["se"].isna().all() and "not positive" in table.attrs["notices"][0]
    assert akm.project(noiseless, "x")["se"]["x"] > 0  # other firms could still have been drawn


@pytest.mark.parametrize("controls", [None, CONTROLS])
@pytest.mark.parametrize("lacking", [False, True])
def test_the_tests_and_the_explained_share_match_dense_algebra(lacking, controls):
    frame, _ = sample_of(1, workers=200, firms=9)
    frame["y"] += 0.5 * frame["firm"]
    frame["size"] = (frame["firm"] ** 2).mask(lacking & (frame["trade"] == 0))
    panel = panel_of(frame, weights="hours", controls=controls).leave_out_set()
    table = akm.project(panel, "C(firm % 3) + size", population=False)

    dense, rows = Rows(panel, control_columns(frame, panel)), frame.iloc[panel.position]
    used = rows["size"].notna().to_numpy()
    Q = np.column_stack([used, rows.firm % 3 == 1, rows.firm % 3 == 2, rows["size"].fillna(0)])
    Q = Q * used[:, None]
    a = np.linalg.solve(Q.T * dense.weight @ Q, Q.T * dense.weight @ dense.firm)
    slopes, covariance = a[1:3] @ dense.raw, a[1:3] @ dense.noise @ a[1:3].T
    chi2 = slopes @ np.linalg.solve(covariance, slopes)
    assert_allclose(table["joint_chi2"][1:3], chi2, rtol=1e-5)  # stayers' shocks add a trace
    assert_allclose(
        table["joint_chi2"]["size"], (table["estimate"]["size"] / table["se"]["size"]) ** 2
    )
    assert table["joint_df"][1:].tolist() == [2, 2, 1]

    fitted, total = (dense.covariance(part, part, used) for part in (Q @ a, dense.firm))
    share = dense.corrected(fitted) / dense.corrected(total)
    assert_allclose(table["explained"], share)
    assert table[["observations", "workers", "firms"]].iloc[0].to_dict() == {
        "observations": used.sum(),
        "workers": rows["worker"][used].nunique(),
        "firms": 9,
    }
    low, high = table.loc["size", ["low", "high"]]
    assert_allclose((high - low) / table["se"]["size"], 2 * 1.959964)


def test_a_dummy_for_each_firm_explains_everything_and_coarser_ones_their_true_share():
    frame = market_frame(3000, 60)
    frame["lot"] = frame["firm"] % 20
    population = Population.of(frame)
    panel = population.draw("heavy tails", 0)
    assert akm.project(panel, "C(firm)")["explained"].iloc[0] == pytest.approx(1)
    rows = frame.iloc[panel.position]
    truth = rows.groupby("lot")["firm_effect"].transform("mean").var() / rows["firm_effect"].var()
    estimate, error = akm.project(panel, "C(lot)")[["explained", "se_explained"]].iloc[0]
    assert abs(estimate - truth) < 3 * error < 0.2
