"""A comparison by several methods, and of the five parts between and within firms."""

import io

import numpy as np
import pandas as pd
import pytest
from economy import codes
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.simulation import Register

ROLES = {"worker": "worker", "firm": "firm", "outcome": "log_wage", "time": "year"}
PARTS = ["segregation", "firm", "sorting", "within_worker", "residual"]
FRAME = Register(workers=600, firms=60, years=5).draw()
PANEL = akm.Panel.from_frame(FRAME, **ROLES, weights="age", controls="I((age-40)**2)")
SEXES = {sex: PANEL.where(f"sex == '{sex}'") for sex in ("female", "male")}


@pytest.fixture(scope="module")
def both():
    return akm.compare(PANEL, "sex", methods="ols,kss")


@pytest.fixture(scope="module")
def parts():
    return akm.compare(PANEL, "sex", methods=["ols", "kss"], parts="between_within")


def rows_with_effects(sex):
    fit = akm.ols(SEXES[sex].leave_out_set())
    rows = fit.panel.to_frame()
    return rows.assign(
        mu=rows["worker"].map(fit.worker_effects), phi=rows["firm"].map(fit.firm_effects)
    )


def moments(rows, *names):
    return np.cov(rows[list(names)].T, aweights=rows["weight"], ddof=0)


@pytest.mark.parametrize(
    ("methods", "sample"),
    [("ols,kss_worker", "leave-out"), ("ridge,ols_debiased", "largest"), ("ridge", "all")],
)
def test_the_methods_share_the_widest_sample_that_suits_them_all(methods, sample):
    options = {"methods": methods, "tuning": "reml" if "ridge" in methods else None}
    result = akm.compare(PANEL, "sex", **options)
    columns = ["observations", "var_worker", "var_firm", "cov", "se_var_firm"]
    errors = sample == "leave-out"
    female, male = (
        akm.decompose(own, sample=sample, standard_errors=errors, **options)[columns]
        for own in SEXES.values()
    )
    assert_allclose(result.levels[columns], pd.concat([female, male]))
    assert set(result.levels["sample"]) == {sample}
    assert result.differences["method"].tolist() == methods.split(",")
    assert_allclose(result.differences["cov"], male["cov"] - female["cov"])
    assert_allclose(
        result.differences["se_var_firm"], np.hypot(male["se_var_firm"], female["se_var_firm"])
    )
    assert ("KSS" in akm.to_latex(result)) == errors


def test_another_method_changes_nothing_of_kss(both):
    alone = akm.compare(PANEL, "sex")
    for name in ("levels", "differences", "same_firms"):
        expected = getattr(alone, name)
        found = getattr(both, name).query("method == 'kss'")
        pd.testing.assert_frame_equal(found[expected.columns], expected)
    assert "method" not in alone.differences


def test_ols_at_the_same_firms_is_the_variance_of_its_effects_there(both):
    female, male = map(rows_with_effects, SEXES)
    shared = set(female["firm"]) & set(male["firm"])
    first, later = (moments(x[x["firm"].isin(shared)], "mu", "phi") for x in (female, male))
    found = both.same_firms.query("method == 'ols'").iloc[0]
    assert found["firms"] == len(shared) < male["firm"].nunique()
    assert_allclose(found[["var_worker", "cov", "cov", "var_firm"]].tolist(), (later - first).flat)
    assert_allclose(both.table["same_firms_cov"][-2:], both.same_firms["cov"])


def test_errors_at_the_same_firms_allow_for_imputed_pay():
    """Few rows are at firms that are not shared, so the errors are nearly those over all firms."""
    frame = FRAME.assign(log_wage=FRAME["log_wage"].clip(upper=FRAME["log_wage"].quantile(0.7)))
    result = akm.compare(akm.Panel.from_frame(frame, **ROLES, top_coded="impute"), "sex")
    same, overall = result.same_firms.iloc[0], result.differences.iloc[0]
    assert same["var_worker"] != overall["var_worker"]
    assert same["se_var_worker"] == pytest.approx(overall["se_var_worker"], rel=0.1)


def test_a_group_with_no_leave_out_set_has_a_result_by_ols():
    chain = pd.DataFrame({"worker": np.arange(8) // 2 - 9, "firm": (np.arange(8) + 3) // 2})
    chain = chain.assign(year=2001 + np.arange(8) % 2, log_wage=np.arange(8) % 3, sex="other")
    panel = akm.Panel.from_frame(pd.concat([FRAME, chain]), **ROLES)
    assert akm.compare(panel, "sex", methods="ols").levels["observations"]["other"] == 8
    assert list(akm.compare(panel, "sex", methods="ols,kss").skipped) == ["other"]
    with pytest.raises(akm.InputError, match="For 2001: There are no movers"):
        akm.compare(PANEL, "year", methods="ols")


@pytest.mark.parametrize("draws", [None, 32])
def test_each_groups_parts_are_those_of_its_own_rows(draws):
    result = akm.compare(PANEL, "sex", parts="between_within", draws=draws)
    female, male = (
        akm.between_within(x, standard_errors=True, draws=draws) for x in SEXES.values()
    )
    errors = [f"se_{name}" for name in PARTS]
    assert_allclose(result.levels[PARTS], [female["estimate"], male["estimate"]])
    assert_allclose(result.levels[errors], [female["se"], male["se"]])
    change = result.differences
    assert_allclose(change[PARTS], [male["estimate"] - female["estimate"]])
    assert_allclose(change[errors], [np.hypot(male["se"], female["se"])])
    assert_allclose(change["total"], change[PARTS].sum(axis=1))


def test_the_plug_in_parts_are_moments_of_the_effects(parts):
    rows = rows_with_effects("male")
    sums = rows.assign(mu=rows["mu"] * rows["weight"]).groupby("firm")[["mu", "weight"]].sum()
    rows["mean"] = rows["firm"].map(sums["mu"] / sums["weight"])
    rows["own"], rows["rest"] = rows["mu"] - rows["mean"], rows.eval("outcome - mu - phi")
    of = moments(rows, "mean", "phi", "own", "rest", "outcome")
    expected = [of[0, 0], of[1, 1], 2 * of[0, 1], of[2, 2], of[3, 3], of[4, 4]]
    assert_allclose(
        parts.levels.query("method == 'ols'").loc["male", [*PARTS, "total"]].tolist(), expected
    )


def test_the_standard_error_of_the_total_is_its_spread_over_fresh_noise():
    sample = akm.Panel.from_frame(FRAME, **ROLES, period_effects=False).leave_out_set()
    noise = np.random.default_rng(0).normal(0, 0.2, (500, sample.observations))
    rows = sample.to_frame()
    outcomes = (np.sin(rows["worker"]) + np.cos(rows["firm"])).to_numpy() / 3 + noise
    result = akm.compare(sample.with_outcome(outcomes[0]), window=5, parts="between_within")
    assert result.levels["se_total"].iloc[0] == pytest.approx(outcomes.var(axis=1).std(), rel=0.15)


def test_a_table_names_the_methods_and_the_sample_and_survives_a_csv_file(both, parts):
    for result, line in [(both, "Sorting"), (parts, "Between firms: sorting")]:
        latex = akm.to_latex(result)
        assert "uses its own leave-out set, for every method" in latex
        assert "KSS decomposition" not in latex and "male less female" in latex
        assert latex.count("& OLS &") >= 1 and rf"\quad {line} &" in latex
        again = akm.to_latex(pd.read_csv(io.StringIO(result.table.to_csv(index=False))))
        assert again.split("toprule")[1].split("bottom")[0] in latex
        assert "less the first" in akm.to_latex(pd.concat([result.levels, result.differences]))
    only = akm.to_latex(both.levels.query("method == 'ols'"))
    assert "OLS" in only and "KSS" not in only


def test_a_figure_has_each_method_and_each_part(parts):
    figure = parts.plot()
    for axes, name in zip(figure.axes, [*PARTS, "total"], strict=True):
        drawn = np.array([line.get_xdata() for line in axes.lines])
        assert_allclose(drawn.T.flat, parts.levels[name])
    assert [text.get_text()[:3] for text in figure.legends[0].texts] == ["OLS", "KSS"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "ols,kks"}, "'kks' is unknown"),
        ({"methods": []}, "unknown"),
        ({"methods": "ols", "draws": 32}, "no effect"),
        ({"tuning": "reml"}, "ridge alone"),
        ({"parts": "within"}, "Give 'between_within'"),
        ({"parts": "between_within", "methods": "correlated_ridge"}, "gives no parts"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(akm.InputError, match=message):
        akm.compare(PANEL, "sex", **options)


LARGE = Register(workers=2000, firms=80, years=5).draw()


def test_the_output_check_rounds_every_method_and_part_and_hides_remls_penalties():
    panel = akm.Panel.from_frame(LARGE, **ROLES)
    options = {"methods": "ridge,kss", "tuning": "reml", "minimum_count": 10}
    for parts in (None, "between_within"):
        table = akm.compare(panel, "sex", parts=parts, **options).table
        assert len(table) == 6 and table.filter(like="lambda").isna().all(axis=None)
        numbers = table.select_dtypes(float).fillna(0).to_numpy().flat
        assert all(number == float(f"{number:.3g}") for number in numbers)


def test_a_group_whose_segregation_is_one_firms_is_withheld():
    """One firm's men, and only they, are very able. Nobody else is sorted."""
    generator = np.random.default_rng(0)
    ability = generator.normal(0, 0.3, 2001)
    firm = LARGE.groupby("firm").size().sort_values().index[60]
    ability[LARGE.query(f"firm == {firm} and sex == 'male'")["worker"].unique()] += 0.7
    pay = ability[LARGE["worker"]] + LARGE["firm_effect"] + generator.normal(0, 0.1, len(LARGE))
    panel = akm.Panel.from_frame(LARGE.assign(log_wage=pay), **ROLES)
    assert len(akm.compare(panel, "sex", methods="ols", minimum_count=10).levels) == 2
    result = akm.compare(panel, "sex", methods="ols", parts="between_within", minimum_count=10)
    assert result.levels.index.tolist() == ["female"] and "groups_withheld" in codes(result.notices)
