"""Imputed pay is judged against the uncapped pay of a synthetic payroll."""

import numpy as np
import pandas as pd
import pytest
from economy import ROLES
from payroll import payroll

import akmlib as akm
from akmlib.cli import main
from akmlib.report import Analysis, Plan

FRAME = payroll().rename(columns={"y": "true"})
CAP = FRAME.true.quantile(0.85)
FRAME["y"] = FRAME.true.clip(upper=CAP)
FRAME["east"] = (FRAME.firm % 4 == 0).astype(int)
FRAME["days"] = np.exp(FRAME.x)
SHARE = "540 of the 3,600 rows (15.0%)"


def build(frame=FRAME, **options):
    return akm.Panel.from_frame(frame, **ROLES | {"time": "year", "top_coded": "impute"} | options)


def completed(panel):
    """In the order of the frame's rows."""
    return pd.Series(panel.raw_outcome, panel.position).sort_index()


def components(panel):
    return akm.kss(panel.leave_out_set()).to_series()[["var_worker", "var_firm", "cov"]]


def test_the_components_are_those_of_uncapped_pay():
    frame = payroll(workers=8000, firms=200)
    frame["y"] += frame.groupby("worker").premium.transform("mean")  # which is sorting
    frame["y"] += 0.05 * (frame.year - 2011) + 0.1 * frame.x
    capped = frame.assign(y=np.minimum(frame.y, frame.groupby("year").y.transform("quantile", 0.8)))
    options = {"controls": "x", "weights": "hours"}
    panel, true = build(capped, **options), build(frame, **options, top_coded=None)
    np.testing.assert_allclose(components(panel), components(true), rtol=0.04)
    np.testing.assert_allclose(panel.coefficients, true.coefficients, rtol=0.02)
    np.testing.assert_allclose(panel.period_means, true.period_means, atol=0.004)
    assert (components(build(capped, **options, top_coded="keep")) < 0.8 * components(true)).all()


def test_imputed_rows_keep_a_firms_shock_in_their_period():
    frame = payroll(workers=2000, firms=10)
    shocks = np.random.default_rng(1).normal(0, 0.1, (11, 6))
    shocks -= shocks.mean(axis=0) + shocks.mean(axis=1, keepdims=True)
    shock = pd.Series(shocks[frame.firm, frame.year - 2011])
    true = frame.y + shock
    error = completed(build(frame.assign(y=true.clip(upper=true.quantile(0.7))))) - true
    assert abs(error.cov(shock) / shock.var()) < 0.04


def test_pay_in_money_is_drawn_as_its_log_is():
    frame = FRAME.assign(y=np.exp(FRAME.y))
    np.testing.assert_allclose(np.log(completed(build(frame))), completed(build(frame, log=True)))


def test_every_periods_cap_is_found_and_other_rows_stay():
    rows = {2011: 2, 2012: 4, 2013: 30, 2014: 90, 2015: 120, 2016: 1}
    caps = FRAME.groupby("year").true.transform(lambda pay: pay.nlargest(rows[pay.name]).min())
    frame = FRAME.assign(y=np.minimum(FRAME.true, caps))
    change = completed(build(frame)) - frame.y
    assert (change >= 0).all()
    assert (change > 0).equals((FRAME.true >= caps) & (FRAME.year < 2016))


def test_with_no_cap_nothing_is_imputed():
    panel = build(outcome="true")
    assert completed(panel).equals(FRAME.true)
    assert "no pay is imputed" in panel.notices[0]


def test_a_second_ceiling_needs_a_condition():
    frame = FRAME.assign(y=np.exp(FRAME.true).clip(upper=np.where(FRAME.east, 70, 85)))
    with pytest.raises(akm.InputError, match="piled at a high value.* condition"):
        build(frame, log=True)
    panel = build(frame, log=True, top_coded="(east == 1 and y >= 70) or y >= 85")
    assert (completed(panel) > np.log(frame.y)).equals(frame.y < np.exp(FRAME.true))


@pytest.mark.parametrize(
    "options", [{}, {"time": None, "controls": "x"}, {"time": None, "weights": "days"}]
)
def test_the_order_of_the_rows_changes_nothing(options):
    shuffled = FRAME.sample(frac=1, random_state=0)
    found = completed(build(shuffled, **options)).set_axis(shuffled.index).sort_index()
    np.testing.assert_allclose(found, completed(build(**options)), rtol=1e-8)


def test_a_group_is_imputed_afresh_by_every_route():
    options = {"controls": "x", "control_fit": "first-step"}
    panel = build(**options)
    later = panel.where("sex == 'f'")
    assert completed(later).equals(completed(build(where="sex == 'f'", **options)))
    assert len(later.notices) == 1
    assert "of the 1,800 rows" in later.notices[0]
    found = akm.compare(panel, "sex").levels.loc["f", "var_worker"]
    assert found == pytest.approx(components(later)["var_worker"])


def test_a_sample_keeps_its_draws_and_another_outcome_has_none():
    panel = build()
    sample = panel.select(panel.period > 1, "early")
    for whole, part in zip(panel.completions(), sample.completions(), strict=True):
        np.testing.assert_array_equal(whole.raw_outcome[panel.period > 1], part.raw_outcome)
    assert not list(panel.with_outcome(panel.outcome).completions())


def test_standard_errors_add_twice_the_variance_over_further_draws():
    def slope(panel):
        return akm.project(panel, "ability", "worker", population=False).loc["ability"]

    panel = build(period_effects=False)
    further = [slope(each)["estimate"] for each in panel.completions()]
    as_if_true = slope(panel.with_outcome(panel.outcome))["se"]
    added = slope(panel)["se"] ** 2 - as_if_true**2
    assert added == pytest.approx(2 * np.var(further, ddof=1))
    assert added > 0.1 * as_if_true**2


def test_a_gaps_standard_errors_allow_for_imputing():
    options = {"by": "sex", "population": False}
    groups = [completed(build(where=f"sex == '{sex}'")) for sex in "fm"]
    found = akm.gap(build(), **options).dropna()
    as_if_true = akm.gap(
        build(FRAME.assign(y=pd.concat(groups)), top_coded=None), **options
    ).dropna()
    np.testing.assert_allclose(found["estimate"], as_if_true["estimate"], atol=1e-8)
    assert (found["se"] > 1.01 * as_if_true["se"]).all()


@pytest.mark.parametrize(
    ("frame", "top_coded", "message"),
    [
        (FRAME, "imput", "'imput'. Choose 'impute' or 'keep'"),
        (FRAME, f"y > {CAP + 1}", "highest value, and are not marked"),
        (FRAME.assign(y=FRAME.y.clip(upper=FRAME.y.quantile(0.4))), "impute", "Over half"),
        (FRAME.assign(y=FRAME.y.mask(FRAME.y == CAP, 99)), "impute", "record the cap itself"),
        (FRAME[FRAME.year == 2011], "impute", "seen twice"),
    ],
)
def test_what_cannot_be_imputed_is_refused(frame, top_coded, message):
    with pytest.raises(akm.InputError, match=message):
        build(frame, top_coded=top_coded)


def test_a_sampler_that_keeps_drifting_gives_no_number():
    frame = payroll(workers=3000, years=3, noise=0.01)
    frame["y"] = frame.y.clip(upper=CAP).mask(frame.year == 2013, CAP)
    with pytest.raises(akm.ConvergenceError, match="not settled"):
        build(frame)


def test_results_say_what_share_is_imputed():
    panel = build()
    fit = akm.ols(panel)
    assert SHARE in fit.summary()
    for table in (
        akm.describe_samples(panel),
        akm.diagnostics.match_model(panel),
        fit.by_group("sex"),
    ):
        assert SHARE in " ".join(table.attrs["remarks"])


def test_the_command_says_so_beside_a_csv_and_the_effects(tmp_path, capsys):
    FRAME.assign(y=FRAME.y.astype("float32")).to_stata(tmp_path / "pay.dta")
    flags = "--worker worker --firm firm --outcome y --time year --top-coded impute --methods ols"
    effects = ["--effects", str(tmp_path / "effects"), "--format", "csv"]
    main(["decompose", str(tmp_path / "pay.dta"), *flags.split(), *effects])
    assert SHARE in capsys.readouterr().err
    assert SHARE in (tmp_path / "effects" / "README.txt").read_text(encoding="utf-8")


def test_the_output_check_hides_a_rare_cap_and_the_count(tmp_path):
    frame = FRAME.assign(y=np.exp(FRAME.true).clip(upper=np.exp(FRAME.true).nlargest(3).min()))
    cap = f"{frame.y.max() - 0.01:.2f}"
    panel = build(frame, log=True, top_coded=f"y >= {cap}")
    page = Analysis(panel, Plan(methods="ols"), output_dir=tmp_path).to_html()
    assert "fewer than 10 of the 3,600 rows (share withheld)" in page
    assert f"= {cap}" not in page
    assert "= …" in page
    tables = [file.read_text(encoding="utf-8") for file in tmp_path.glob("tables/*.tex")]
    assert tables
    assert all("top-coded" in table for table in tables)


def test_a_threshold_below_the_cap_is_refused_and_a_flag_is_believed():
    with pytest.raises(akm.InputError, match="whose pay is at no ceiling"):
        build(top_coded=f"y >= {FRAME.true.quantile(0.7)}")
    near = build(top_coded=f"y >= {CAP - 0.01}")
    assert near.capped.rows.sum() == (FRAME.y >= CAP - 0.01).sum() > 540

    # Each row has its own ceiling, and the flag is empty where pay is below it.
    ceiling = CAP + 0.2 * FRAME.x
    flag = np.where(FRAME.true >= ceiling, 1, np.nan)
    panel = build(FRAME.assign(y=FRAME.true.clip(upper=ceiling), flag=flag), top_coded="flag == 1")
    assert (panel.observations, panel.capped.rows.sum()) == (len(FRAME), np.nansum(flag))
    assert "imputed" in akm.to_latex(build(controls="x").coefficients)
