"""What a formula may contain: each part means what it says, whatever the order of the rows."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of
from economy import least_squares, register
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import akmlib as akm
from akmlib.linalg.cells import indicator

FRAME = register()
HOLES = FRAME.assign(z=FRAME.x.where(FRAME.index % 7 > 0))


def days(duration):
    return duration / pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("I((x > 0) + (hours > 30))", lambda f: 1 * (f.x > 0) + (f.hours > 30)),
        ("I((x > 0) - (hours > 30))", lambda f: 1 * (f.x > 0) - (f.hours > 30)),
        ("np.add(x > 0, hours > 30)", lambda f: 1 * (f.x > 0) + (f.hours > 30)),
        ("I(~part)", lambda f: 1 - f.part),
        (
            "I(start.dt.day_of_year**4 / 1e9)",
            lambda f: f.start.dt.day_of_year.astype(float) ** 4 / 1e9,
        ),
        ("I(start >= 2013)", lambda f: f.year >= 2013),
        ("I((start - 2013)**2)", lambda f: (f.year - 2013) ** 2),
        ("I(start in [2012, 2014])", lambda f: f.year.isin([2012, 2014])),
        (
            "I(min(stop, '2015-12-31') - start)",
            lambda f: days(f.stop.clip(upper="2015-12-31") - f.start),
        ),
        ("I(x.groupby(year).transform('mean'))", lambda f: f.groupby("year").x.transform("mean")),
        (
            "np.clip(x, x.quantile(0.05), x.quantile(0.95))",
            lambda f: f.x.clip(*f.x.quantile([0.05, 0.95])),
        ),
        ("I(z.fillna(0))", lambda f: f.z.fillna(0)),
        ("I(z.isna())", lambda f: f.z.isna()),
        ("np.where(z.isna(), hours, z)", lambda f: f.z.fillna(f.hours)),
        # These leave some rows undefined.
        ("I(np.log(x) > 0)", lambda f: (1.0 * (f.x > 1)).where(f.x > 0)),
        (
            "I(np.log(x) > 0 or part == 1)",
            lambda f: (1.0 * ((f.x > 1) | (f.part == 1))).where((f.x > 0) | (f.part == 1)),
        ),
        ("np.where(np.sqrt(x) > 1, 1, 0)", lambda f: (1.0 * (f.x > 1)).where(f.x > 0)),
        (
            "C(pd.cut(age, [25, 40, 55]))",
            lambda f: (1.0 * (f.age > 40)).where(f.age.between(26, 55)),
        ),
        ("I(np.sqrt(x)**0 * hours)", lambda f: f.hours.where(f.x > 0)),
    ],
)
def test_a_term_is_the_column_that_it_describes(formula, column):
    values = column(HOLES).astype(float)
    kept = values.notna()
    panel = panel_of(HOLES, controls=formula)
    assert panel.observations == kept.sum() == len(HOLES) - sum(panel.dropped.values())
    assert_allclose(panel.coefficients, least_squares(HOLES[kept], values[kept])[0])


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("I(part == 1 & temp == 0)", "brackets"),
        ("I(hours > 30 | temp)", "brackets"),
        ("I(hours & part)", "x != 0"),
        ("I(year == 2011 or 2012)", r"x in \[1, 2\]"),
        ("I(job == 'a' or 'b')", r"x in \[1, 2\]"),
        ("I('a' in job)", "a column and a list"),
        ("I(x == np.nan)", "isna"),
        ("I(x is None)", "isna"),
        ("lag(x)", "order of the rows"),
        ("I(age > 40 and x)", "x != 0"),
        ("I(start > 20130615)", "in quotes"),
        ("I(__import__('os').getpid() + x)", "does not know"),
        ("I(x.__class__)", "cannot hold"),
        ("x*(x + part)", r"inside I\(\)"),
        ("C(job, levels=['a', 'b'])", "'c' is not among its levels.* --where"),
        ("I(x.groupby(worker).shift())", "order of the rows"),
        ("I(x.groupby(worker).transform('first'))", "with one of"),
        ("I(x.groupby(worker).transform(lambda s: s.cumsum()))", "cannot hold"),
        ("np.diff(x, prepend=0)", "order of the rows"),
        ("np.maximum.accumulate(x)", "order of the rows"),
        ("I(hours.rank(method='first'))", "method"),
        ("I(x - x[0])", "cannot hold"),
        ("I(x * np.arange(750))", "does not know"),
        ("I(x.groupby(firm).mean())", "several values"),
        ("I(job * 2)", "holds text"),
        ("poly(x, 5000)", "limit is 1,000"),
        ("C(x + 1):C(x * 2)", "limit is 110,000"),
        ("C(x):bs(hours, df=200)", "limit is 110,000"),
    ],
)
def test_what_cannot_be_right_is_refused_with_a_remedy(formula, remedy):
    with pytest.raises(akm.InputError, match=remedy):
        panel_of(FRAME, controls=formula)


def test_a_long_chain_of_conditions():
    for word in ("or", "|"):
        chain = f" {word} ".join(f"(hours == {k})" for k in range(0, 120, 2))
        panel = panel_of(FRAME, controls=f"I({chain})")
        assert_allclose(panel.coefficients, least_squares(FRAME, FRAME.hours % 2 == 0)[0])


NUMBERS = st.recursive(
    st.sampled_from(["x", "z", "hours", "age", "(stop - start)", "z.fillna(1)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "*", "/", ">"]), inner),
        st.builds("(({0}) - ({0} * 1).{1}())".format, inner, st.sampled_from(["mean", "median"])),
        st.builds("({} * 1).groupby(job).transform('max')".format, inner),
        st.builds("({} * 1).rank()".format, inner),
        st.builds("np.log({})".format, inner),
        st.builds("({} if part and not temp else {})".format, inner, inner),
        st.builds("({} * 1).{}()".format, inner, st.sampled_from(["shift", "cummax", "argsort"])),
    ),
    max_leaves=3,
)
WRAPPERS = ["I({} * x)", "C(pd.qcut({} + x, 3))", "bs({} + x, df=4)", "C(job):poly({} + x, 2)"]


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(NUMBERS, st.sampled_from(WRAPPERS), st.integers(0, 99))
def test_shuffling_the_rows_changes_no_result(inner, wrapper, seed):
    def results(frame):
        try:
            panel = panel_of(frame, controls=wrapper.format(inner), time="year")
        except akm.InputError as error:
            return str(error)
        return panel.dropped, panel.coefficients.index.tolist(), panel.outcome

    one, other = results(HOLES), results(HOLES.sample(frac=1, random_state=seed))
    assert one[:2] == other[:2] and type(one) is type(other)
    if not isinstance(one, str):
        assert_allclose(one[2], other[2], atol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "I((age - age.mean())**2)",
        "I(x / x.max() > x.quantile(0.6))",
        "C(pd.qcut(x, 4)) + C(pd.cut(hours, 3))",
        "I(x.groupby(year).transform('mean')) + I(hours.rank(pct=True))",
        "poly(x, 2) + bs(hours, df=4) + I((age / age.std())**2)",
        "C(np.where(x > x.median(), 'high', 'low')):C(year)",
    ],
)
def test_predictions_use_the_statistics_of_the_fit(formula):
    fit = akm.ols(panel := panel_of(FRAME, controls=formula))
    effects = FRAME.worker.map(fit.worker_effects) + FRAME.firm.map(fit.firm_effects)
    right = fit.intercept + effects + pd.Series(panel.raw_outcome - panel.outcome, panel.position)
    for rows in (slice(3, 4), slice(10, 17)):
        assert_allclose(fit.predict(FRAME[rows]), right[rows])


def test_a_row_with_a_missing_or_unseen_control_has_no_prediction():
    frame = HOLES.assign(hours=HOLES.hours.mask(HOLES.index == 1, -9))
    frame.loc[2, ["job", "y"]] = "rare", np.nan
    fit = akm.ols(panel_of(frame, controls="z + hours + job", missing={"hours": [-9]}))
    with pytest.warns(UserWarning, match=f"{frame.z.isna().sum() + 2} of 750 rows"):
        predicted = fit.predict(frame)
    assert predicted.isna().equals(frame.z.isna() | frame.index.isin([1, 2]))


def test_levels_can_be_given_and_text_can_be_computed_with():
    frame = FRAME.assign(text=FRAME.hours.astype(str))
    for formula, columns in [
        ("C(job, levels=['c', 'a', 'b'])", [frame.job == "a", frame.job == "b"]),
        ("text + I(text**2)", [frame.hours, frame.hours**2]),
        ("I(text > 30)", [frame.hours > 30]),
    ]:
        panel = panel_of(frame, controls=formula)
        assert_allclose(panel.coefficients, least_squares(frame, *columns)[0])
        assert not panel.notices


def test_levels_need_only_cover_the_rows_in_use():
    fit = akm.ols(panel_of(FRAME, controls="C(job, levels=['a', 'b'])", where="job != 'c'"))
    rows = FRAME[FRAME.job != "c"]
    assert_allclose(fit.panel.coefficients, least_squares(rows, rows.job == "b")[0])
    with pytest.warns(UserWarning, match="of 750 rows"):
        assert fit.predict(FRAME).isna().equals(FRAME.job == "c")


def test_any_level_has_its_dummy():
    frame = FRAME.assign(job=FRAME.job.map({"a": "A", "b": "__b__", "c": "factor(0)]"}))
    found = panel_of(frame, controls="C(job)").coefficients
    assert found.index.tolist() == ["C(job)[T.__b__]", "C(job)[T.factor(0)]]"]
    assert_allclose(found, least_squares(frame, FRAME.job == "b", FRAME.job == "c")[0])


def test_a_dummy_for_each_date():
    daily = panel_of(FRAME, controls="C(start)", control_fit="first-step")
    assert len(daily.coefficients) == FRAME.start.nunique() - 1 and not daily.notices


@pytest.mark.parametrize("formula", ["C(sector):C(year)", "C(year)*C(sector)", "C(year)*sector"])
def test_effects_are_those_of_the_average_year(formula):
    frame = FRAME.assign(sector=FRAME.firm % 2)
    frame["y"] += 0.05 * frame.sector * (frame.year - 2013)
    panel = panel_of(frame, controls=formula)
    assert not panel.control_fit.notices
    right = pd.Series(least_squares(FRAME)[1]).groupby(FRAME.firm).first().to_numpy()
    assert np.ptp(akm.ols(panel).firm_effects - right) < 0.02


def test_cells_past_two_to_the_31_keep_their_place():
    matrix = indicator(np.array([[5, 2**31 + 7]], np.uint32), 2**32 - 1)
    assert isinstance(matrix, sparse.csr_array) and matrix.indices.tolist() == [5, 2**31 + 7]
