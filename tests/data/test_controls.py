"""Controls against dense least squares on columns built by hand, and what is said of them."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of
from hypothesis import given, settings
from hypothesis import strategies as st

from akmlib import InputError, ols
from akmlib.linalg import control_regression as regression
from akmlib.simulation import Population, market_frame, with_careers

REMEDY = "C(year) + I((age-40)**2) + I((age-40)**3)"


def careers(seed=0, workers=120, firms=6, years=5):
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), years)
    year = np.tile(np.arange(2001, 2001 + years), workers)
    spell = np.cumsum((rng.random(len(worker)) < 0.3) | (year == 2001))
    firm = rng.integers(firms, size=spell.max() + 1)[spell]
    age = rng.integers(20, 60, workers)[worker] + year - 2001
    frame = pd.DataFrame({"worker": worker, "firm": firm, "year": year, "age": age})
    frame["job"] = rng.choice(list("abcd"), len(frame))
    frame["x"], frame["w"] = rng.normal(size=len(frame)), rng.uniform(0.2, 3, len(frame))
    effects = rng.normal(0, 0.3, workers)[worker] + rng.normal(0, 0.2, firms)[firm]
    profile = 0.02 * (year - 2001) - 4e-4 * (age - 40) ** 2 + 0.1 * frame.x
    return frame.assign(y=effects + profile + rng.normal(0, 0.1, len(frame)))


FRAME = careers()


def dummies(column):
    return pd.get_dummies(column, drop_first=True).to_numpy(float)


def assert_fits(frame, formula, columns, joint=True, weights=None, tolerance=1e-8):
    """The net outcome is y less the fit of `columns`, up to a constant."""
    columns = np.column_stack(columns).astype(float)
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    effects = [dummies(frame.worker), dummies(frame.firm)] if joint else []
    design = np.column_stack([columns, np.ones(len(frame)), *effects])
    root = np.sqrt(frame[weights].to_numpy()) if weights else np.ones(len(frame))
    gamma = np.linalg.lstsq(design * root[:, None], frame.y * root, rcond=None)[0]
    net = frame.y.to_numpy() - columns @ gamma[: columns.shape[1]]
    fit = "joint" if joint else "first-step"
    panel = panel_of(frame, controls=formula, control_fit=fit, weights=weights)
    assert np.ptp(panel.outcome - net[panel.position]) < tolerance
    return panel


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        (REMEDY, lambda f: [dummies(f.year), (f.age - 40) ** 2, (f.age - 40) ** 3]),
        ("I(np.log(age)**2)", lambda f: [np.log(f.age) ** 2]),
        ("I(age*age)", lambda f: [f.age**2]),
        ("I((age < 30) | (age > 50))", lambda f: [(f.age < 30) | (f.age > 50)]),
        ("I(~(x > 0))", lambda f: [f.x <= 0]),
        ("I(np.where(age > 40, x, 0))", lambda f: [f.x * (f.age > 40)]),
        ("I(job == 'b')", lambda f: [f.job == "b"]),
        ("I(x - x.mean())", lambda f: [f.x]),
        ("I(age // 10 % 2)", lambda f: [f.age // 10 % 2]),
        ("I(30 < age <= 50 and not x > 0)", lambda f: [f.age.between(31, 50) & (f.x <= 0)]),
        ("I(x if age > 40 or w > 2 else 0)", lambda f: [f.x * ((f.age > 40) | (f.w > 2))]),
        ("I(job not in {'a', 'c'})", lambda f: [f.job.isin(["b", "d"])]),
        ("max(age - 40, 0) + np.sqrt(w)", lambda f: [(f.age - 40).clip(0), f.w**0.5]),
        ("C('young' if age < 30 else 'old')", lambda f: [f.age < 30]),
        ("C(pd.cut(age, [0, 30, 50, 99]))", lambda f: [f.age > 30, f.age > 50]),
        ("job/x", lambda f: [dummies(f.job), f.x, dummies(f.job) * f[["x"]].to_numpy()]),
        ("job", lambda f: [dummies(f.job)]),
        ("C(job, contr.sum)", lambda f: [dummies(f.job)]),
        ("C(job):C(year)", lambda f: [dummies(f.job + f.year.astype(str))]),
        ("x*C(job)", lambda f: [f.x, dummies(f.job), dummies(f.job) * f[["x"]].to_numpy()]),
        ("(x + w)**2", lambda f: [f.x, f.w, f.x * f.w]),
        ("poly(x, 3)", lambda f: [f.x, f.x**2, f.x**3]),
        ("year + I(year**2) + I(year**3)", lambda f: [(f.year - 2003) ** k for k in (1, 2, 3)]),
    ],
)
def test_a_formula_is_fitted_as_meant(formula, columns):
    # The cubic's own columns are near 8e9, so they carry fewer digits of what varies.
    tolerance = 1e-6 if "year**3" in formula else 1e-8
    assert not assert_fits(FRAME, formula, columns(FRAME), tolerance=tolerance).dropped_controls


@pytest.mark.parametrize(
    "formula",
    ["(age-40)**2", "np.log(age)**2", "age*age", "age^2", "x/w", "x - w", "2*x", "x + age:age"],
)
def test_arithmetic_outside_i_is_refused_with_the_right_spelling(formula):
    with pytest.raises(InputError, match=r"I\(age\*\*2\)"):
        panel_of(FRAME, controls=formula)


@pytest.mark.parametrize("name", ["class", "C", "I", "np", "in", "pay grade", "âge"])
def test_any_column_name_works(name):
    spelt = f"`{name}`" if name in ("in", "pay grade") else name
    frame = FRAME.assign(**{name: FRAME.age % 3})
    assert_fits(frame, f"C({spelt}) + I(x**2)", [dummies(frame[name]), frame.x**2])
    assert_fits(
        frame, f"{spelt} + I({spelt}**2) + C(job)", [dummies(frame[name]), dummies(frame.job)]
    )


def test_small_integers_do_not_overflow():
    assert_fits(FRAME.astype({"age": np.int8}), "I(age**3)", [FRAME.age**3])


def test_dates_and_durations_count_in_days():
    days = (FRAME.x * 300).round()
    hired = pd.Timestamp("2000-01-01") + pd.to_timedelta(FRAME.age, "D")
    frame = FRAME.assign(hired=hired, tenure=pd.to_timedelta(days, "D"))
    frame["paid"] = frame.hired + frame.tenure
    expected = panel_of(FRAME.assign(days=days), controls="days").coefficients.item()
    for formula in ("tenure", "I(paid - hired)"):
        assert panel_of(frame, controls=formula).coefficients.item() == pytest.approx(expected)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.booleans(), st.sampled_from([None, "w"]), st.booleans())
def test_every_route_agrees_with_dense_algebra(seed, joint, weights, wide):
    frame = careers(seed, workers=60)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("akmlib.data.stored.ROWS_IN_A_BLOCK", 70)
        patch.setattr(regression, "MOST_DENSE", 0 if wide else 4000)
        columns = [frame.x, dummies(frame.job + frame.year.astype(str))]
        assert_fits(frame, "x + C(job):C(year)", columns, joint, weights, tolerance=1e-7)


def test_absorbed_and_repeated_controls_are_dropped_with_the_reason():
    frame = FRAME.assign(born=FRAME.year - FRAME.age, size=FRAME.firm**2, twice=2 * FRAME.x)
    panel = assert_fits(frame, "x + born + size + twice", [frame.x])
    assert {name: why.split()[0] for name, why in panel.dropped_controls.items()} == {
        "born": "absorbed",
        "size": "absorbed",
        "twice": "collinear",
    }
    assert not panel.control_fit.notices


@pytest.mark.parametrize(
    "formula", ["C(year) + age", "C(year) + C(age)", "C(year) + I(age**2)", "year + I(age**2)"]
)
def test_a_trend_that_age_and_the_year_share_is_refused_with_a_formula_that_works(formula):
    frame = careers(workers=2000)
    with pytest.raises(InputError, match="normalis.* first-step") as refusal:
        ols(panel_of(frame, controls=formula))
    assert REMEDY in str(refusal.value)
    assert len(panel_of(frame, controls=formula, control_fit="first-step").coefficients)


@pytest.mark.parametrize("formula", [REMEDY, "C(year)", "x + C(job)", "x + I(x + w / 100)"])
def test_a_sound_formula_gets_no_notice(formula):
    assert not panel_of(careers(workers=2000), controls=formula).control_fit.notices


def test_imprecise_controls_get_a_notice_with_the_size_of_their_error():
    """Few workers change occupation, so its dummies matter though they are few."""
    population = Population.of(with_careers(market_frame(1200, 30), 60), controls="C(occupation)")
    panels = [population.draw("heavy tails", seed) for seed in range(12)]
    (notice,) = panels[0].control_fit.notices
    # The true coefficients are zero, so all of the controls' part is error.
    parts = sum(panel.variance_parts for panel in panels)
    share = parts["variance of the controls' part"] / parts["net outcome variance"]
    assert notice.code == "controls_imprecise"
    assert notice.facts["share"] == pytest.approx(share, rel=0.35)


def test_a_large_first_step_gets_a_notice():
    panel = panel_of(FRAME, controls="C(job):C(year)", control_fit="first-step")
    (notice,) = panel.control_fit.notices
    assert (notice.code, notice.counts) == ("first_step_large", {"controls": 19})


def test_too_many_columns_are_refused_before_they_are_built():
    with pytest.raises(InputError, match="limit is 110,000"):
        panel_of(FRAME, controls="C(x):C(w)")


def test_undefined_controls_drop_their_rows_and_are_counted():
    panel = panel_of(FRAME, controls="np.log(x)")
    assert panel.dropped == {"infinite or undefined control": (FRAME.x <= 0).sum()}


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("I(year == '2003')", "Take the quotes away"),
        ("I(year.isin(['2003', '2004']))", "Take the quotes away"),
        ("I(1 != job)", "in quotes"),
        ("I(age^2)", "write a power"),
    ],
)
def test_python_that_cannot_mean_what_it_says_is_refused(formula, remedy):
    with pytest.raises(InputError, match=remedy):
        panel_of(FRAME, controls=formula)


def test_a_duration_counts_in_days_beside_a_comparison_of_text():
    frame = FRAME.assign(spell=pd.to_timedelta(FRAME.age * 10, "D"))
    assert_fits(frame, "I((spell > 400) & (job == 'b'))", [(frame.age > 40) & (frame.job == "b")])


@pytest.mark.parametrize("most_dense", [4000, 0])
def test_many_levels_keep_their_own_curves_in_the_calendar_year(most_dense, monkeypatch):
    monkeypatch.setattr(regression, "MOST_DENSE", most_dense)
    frame = careers(workers=200, years=6)
    frame["trade"] = np.random.default_rng(0).integers(30, size=len(frame))
    level, t = dummies(frame.trade), frame[["year"]].to_numpy() - 2003
    columns = [level, t, t**2, level * t, level * t**2]
    panel = assert_fits(frame, "C(trade)*(year + I(year**2))", columns, tolerance=1e-6)
    assert not panel.dropped_controls


def test_predicting_for_a_row_whose_fractional_category_happens_to_be_whole():
    frame = FRAME.assign(grade=FRAME.age % 3 / 2)
    fit, whole = ols(panel_of(frame, controls="C(grade)")), frame.grade == 1
    assert np.allclose(fit.predict(frame[whole]), fit.predict(frame)[whole])


@pytest.mark.parametrize(
    "formula", ["C(year) + I((year-born-{})**2)", "(C(year) + I((age-{})**2)):C(sex)"]
)
def test_age_is_judged_on_its_own_where_it_shares_a_column_with_the_year(formula):
    frame = careers(workers=400)
    frame = frame.assign(born=frame.year - frame.age, sex=frame.worker % 2)
    assert not panel_of(frame, controls=formula.format(40)).control_fit.notices
    with pytest.raises(InputError, match="normalis"):
        ols(panel_of(frame, controls=formula.format(0)))
