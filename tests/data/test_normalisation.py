"""Controls that the effects absorb in part: one neutral split, or a refusal if there is none."""

import numpy as np
import pytest
from dense_algebra import dummies, panel_of
from hypothesis import given, settings
from hypothesis import strategies as st
from payroll import payroll
from scipy.linalg import null_space

import akmlib as akm
from akmlib.cli import main
from akmlib.linalg import control_regression as regression

WHOLE = payroll(workers=150, firms=12, years=5, moving=0.35)
FRAME = WHOLE[WHOLE.x < 0.8 + 0.3 * WHOLE.sector * (WHOLE.year - 2013)].reset_index(drop=True)
FRAME["female"] = 1 * (FRAME.sex == "f")
FRAME["y"] += 0.05 * (FRAME.sector + FRAME.female) * (FRAME.year - 2011)
FRAME["sector_year"] = 10_000 * FRAME.sector + FRAME.year
FRAME["sex_year"] = FRAME.sex + FRAME.year.astype(str)

CAREERS = payroll(workers=1500, years=8)
CAREERS["born"] = CAREERS.year - CAREERS.age
CAREERS["experience"] = CAREERS.age - 18 - 2 * CAREERS.school
PROFILE = (0.02 + 0.01 * CAREERS.school) * (CAREERS.year - 2011) - 8e-4 * (CAREERS.age - 40) ** 2
CAREERS["y"] += PROFILE


def least_variance(columns, weights=None):
    """Of all the controls' parts that fit best beside the effects, the one that varies least."""
    w = FRAME[weights].to_numpy(float) if weights else np.ones(len(FRAME))
    X, root = np.column_stack(columns).astype(float), np.sqrt(w)[:, None]
    X = root * (X - np.average(X, axis=0, weights=w))
    effects = root * np.hstack([dummies(FRAME.worker), dummies(FRAME.firm)])
    cleared = X - effects @ np.linalg.lstsq(effects, X, rcond=1e-9)[0]
    part = X @ np.linalg.lstsq(cleared, root[:, 0] * FRAME.y, rcond=1e-9)[0]
    free = X @ null_space(cleared, rcond=1e-9)
    return (part - free @ np.linalg.lstsq(free, part, rcond=1e-9)[0]) / root[:, 0]


def assert_takes(formula, part, weights=None):
    panel = panel_of(FRAME, controls=formula, weights=weights)
    assert np.ptp(panel.outcome - (FRAME.y.to_numpy() - part)[panel.position]) < 1e-5


BY_SECTOR, BY_SEX = dummies(FRAME.sector_year), dummies(FRAME.sex_year)
SLOPES = [FRAME.year, FRAME.female, FRAME.female * (FRAME.year - 2013)]


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(
    ("columns", "spellings"),
    [
        (
            [BY_SECTOR],
            ["C(sector):C(year)", "C(year)*C(sector)", "C(sector)*C(year, contr.sum)"]
            + ["C(year) + C(year):C(sector)", "C(sector_year)"],
        ),
        (SLOPES, ["year:C(sex)", "sex*year", "year + female:year", "C(sex):I(year - 1990)"]),
        ([BY_SECTOR, BY_SEX], ["C(year):C(sex) + C(sector):C(year)", "(sex + C(sector))*C(year)"]),
    ],
    ids=["sector by year", "a trend for each sex", "both sides"],
)
def test_every_spelling_takes_the_part_of_least_variance(columns, spellings, is_wide, monkeypatch):
    if is_wide:
        monkeypatch.setattr(regression, "MOST_DENSE", 0)
    for weights in (None, "hours"):
        part = least_variance(columns, weights)
        for formula in spellings[:2] if is_wide or weights else spellings:
            assert_takes(formula, part, weights)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.permutations(["x", "tenure", "C(sector_year)", "C(sex):C(year)", "C(year)"]))
def test_the_order_of_the_terms_is_of_no_account(terms):
    part = least_variance([FRAME.x, FRAME.tenure, BY_SECTOR, BY_SEX], "hours")
    assert_takes(" + ".join(terms), part, "hours")


def test_a_product_inside_i_is_not_judged_in_the_year_zero():
    """Either answer will do, but not a worker variance in the thousands."""
    try:
        found = panel_of(FRAME, controls="year + I(year * female)").outcome.var()
    except akm.InputError:
        return
    assert found == pytest.approx(np.var(FRAME.y - least_variance(SLOPES)), rel=0.05)


def test_the_controls_of_card_heining_and_kline_find_the_true_profiles():
    formula = "C(school):C(year) + C(school):(I((age - 40)**2) + I((age - 40)**3))"
    panel = panel_of(CAREERS, time="year", controls=formula)
    assert not panel.notices and not panel.control_fit.notices
    error = (panel.raw_outcome - panel.outcome)[np.argsort(panel.position)] - PROFILE
    # Each school's level goes to its workers.
    assert (error - error.groupby(CAREERS.school).transform("mean")).std() < 0.015


@pytest.mark.parametrize(
    "terms",
    [
        "experience + I(experience**2)",
        "I(experience**2) + I(experience**3)",
        "poly(age, 3)",
        "bs(age, df=5)",
        "np.log(age)",
        "C(school):age",
        "I(year - born) + I((year - born)**2)",
    ],
)
def test_a_shared_trend_is_refused_in_any_form(terms):
    with pytest.raises(akm.InputError, match="cannot be told from"):
        akm.ols(panel_of(CAREERS, time="year", controls=f"C(year) + {terms}"))


@pytest.mark.parametrize("terms", ["tenure + I(tenure**2)", "C(age // 10)", "C(born)", "x*hours"])
def test_controls_with_a_trend_of_their_own_are_not(terms):
    panel = panel_of(CAREERS, time="year", controls=f"C(year) + {terms}")
    assert akm.ols(panel).decomposition.var_firm == pytest.approx(CAREERS.premium.var(), rel=0.1)


def test_the_command_refuses_a_shared_trend_and_takes_either_remedy(tmp_path, capsys):
    CAREERS[CAREERS.worker <= 400].to_parquet(tmp_path / "pay.parquet")
    words = ["decompose", str(tmp_path / "pay.parquet"), "--methods", "ols"]
    words += ["--worker", "worker", "--firm", "firm", "--outcome", "y", "--controls"]
    assert main([*words, "C(year) + C(age)"]) == 2
    out, err = capsys.readouterr()
    assert not out and "--control-fit first-step" in err
    assert main([*words, "C(year) + C(age)", "--control-fit", "first-step"]) == 0
    assert main([*words, err.split("'")[1]]) == 0
