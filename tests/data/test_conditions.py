"""A condition means what it says, or is refused, wherever it is used."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of
from economy import ROLES, register

import akmlib as akm

FRAME = register().assign(
    sector=lambda rows: np.take([55, 56, 10, 20], rows.firm % 4),
    paid=lambda rows: pd.to_datetime(rows.year.astype(str) + "-12-31 14:30"),
    fte=lambda rows: np.take([0.5, 0.6, 0.8, 1], rows.worker % 4),
    quarter=lambda rows: rows.year.astype(str) + "q" + rows.start.dt.quarter.astype(str),
)
USES = {
    "where": lambda panel, condition: panel.where(condition),
    "by": lambda panel, condition: akm.kss_by_group(panel, condition),
    "reference": lambda panel, condition: akm.gap(panel, "sex", reference=condition),
    "on": lambda panel, condition: akm.project(panel, f"I({condition})"),
    "controls": lambda _, condition: panel_of(FRAME, controls=f"I({condition})"),
}


@pytest.fixture(scope="module", params=["frame", "csv", "dta"])
def panel(request, tmp_path_factory):
    """With `fte` in single precision, as Stata stores it and as it exports it."""
    stored = FRAME.astype({"fte": np.float32})
    path = tmp_path_factory.mktemp("conditions") / "rows"
    if request.param == "frame":
        return panel_of(stored)
    if request.param == "csv":
        stored.assign(fte=stored.fte.map("{:.8f}".format)).to_csv(path, index=False)
    else:
        stored.to_stata(path)
    return akm.read_panel(path, **ROLES)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("paid <= '2012-12-31'", FRAME.year <= 2012),
        ("paid == '2012-12-31'", FRAME.year == 2012),
        ("'2012-12-31' < paid", FRAME.year > 2012),
        ("paid < '2012-12-31 15:00'", FRAME.year <= 2012),
        ("start <= '2013'", FRAME.year <= 2013),
        ("start > '2013-06'", FRAME.start >= "2013-07-01"),
        ("start in ['2012q4', '2014']", (FRAME.quarter == "2012q4") | (FRAME.year == 2014)),
        ("start.between('2012', '2013q1')", FRAME.start.between("2012-01-01", "2013-03-31")),
        ("quarter >= '2013q3'", FRAME.start >= "2013-07-01"),
        ("(stop - start).dt.days > 100", (FRAME.stop - FRAME.start).dt.days > 100),
        ("fte <= 0.6", FRAME.fte < 0.7),
        ("fte in [0.6, 0.8]", FRAME.fte.between(0.55, 0.9)),
        ("fte + 5e6 < 5000001", FRAME.fte < 1),
        (
            "start == start.groupby(worker).transform('min')",
            FRAME.start == FRAME.groupby("worker").start.transform("min"),
        ),
        ("paid - 365 * 5 >= '2008-06-30'", FRAME.year >= 2013),
        ("fte * 100 > 60", FRAME.fte > 0.7),
        ("pd.cut(fte, [0, 0.6, 1], labels=['part', 'full']) == 'part'", FRAME.fte < 0.7),
        ("sector == 55 | sector == 56", FRAME.sector > 50),
        ("year in [2009, 2012] and sector != -9", FRAME.year == 2012),
        ("job.isin(['a', 'b'])", FRAME.job != "c"),
    ],
)
def test_a_condition_keeps_the_rows_that_it_describes(panel, condition, rows):
    assert sorted(panel.where(condition).position) == np.flatnonzero(rows).tolist()


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("condition", "remedy"),
    [
        ("sector == (55 | 56)", r"in \[1, 2\]"),
        ("sector == (55 or 56)", r"in \[1, 2\]"),
        ("sector == 55 or 56", r"in \[1, 2\]"),
        ("sector in [55 | 56]", r"in \[1, 2\]"),
        ("sector == [55, 56]", r"in \[1, 2\]"),
        ("sector != 55 or sector != 56", "not in"),
        ("year in [2012-2014]", "range"),
        ("sector not in [10/20]", "range"),
        ("~year.isin([2012-2014])", "range"),
        ("year >= 2012/13", "quotes"),
        ("sector#job", "interaction"),
        ("x.rank('dense') < 5", "positional"),
        ("start >= 2012-12-31", "quotes"),
        ("start >= 2012-01-05", "quotes"),
        ("start >= 31/12/2012", "quotes"),
        ("start >= 2012-12", "quotes"),
        ("start >= 20121231", "quotes"),
        ("year >= 2012-12-31", "quotes"),
        ("start >= '01/02/2012'", "told apart"),
        ("job in ['a', 'B']", "no row holds 'B'.* 'a', 'b', 'c'"),
        ("job != 'B'", "no row holds 'B'"),
        ("job.str[:1] == 'B'", "no row holds 'B'"),
        ("job >= 'b'", "holds text"),
        ("job.str.contains('a')", "does not know"),
    ],
)
def test_what_would_mean_something_else_is_refused(use, condition, remedy):
    with pytest.raises(akm.InputError, match=remedy):
        USES[use](panel_of(FRAME), condition)


def test_each_code_of_a_reference_must_be_held():
    with pytest.raises(akm.InputError, match="no row holds 65"):
        akm.gap(panel_of(FRAME), "sex", reference="sector in [55, 65]")


def test_a_level_need_only_be_in_the_source_and_not_in_each_group():
    whole = panel_of(FRAME, controls="x + I(job == 'c')")
    assert list(whole.where("job != 'c'").where("job != 'c'").dropped_controls) == ["I(job == 'c')"]


def test_single_precision_does_not_show_in_a_heading():
    groups = akm.kss_by_group(panel_of(FRAME.astype({"fte": np.float32})), "fte")
    assert groups.index.tolist() == [0.5, 0.6, 0.8, 1]


def test_bands_need_no_c():
    bare, wrapped = (panel_of(FRAME, controls=f) for f in ("pd.qcut(x, 4)", "C(pd.qcut(x, 4))"))
    assert len(bare.coefficients) == 3 and np.allclose(bare.coefficients, wrapped.coefficients)


def test_single_precision_does_not_show_after_arithmetic():
    panel = panel_of(FRAME.astype({"fte": np.float32}))
    assert panel.where("fte - 0.6 > 0").observations == (FRAME.fte > 0.7).sum()


def test_codes_in_text_are_ordered_only_against_one_of_their_length():
    panel = panel_of(FRAME.assign(code=np.take(["0111", "1011", "4711"], FRAME.firm % 3)))
    for condition in ("code >= '4500'", "code.str[:2] >= '45'"):
        assert panel.where(condition).observations == (FRAME.firm % 3 == 2).sum()
    with pytest.raises(akm.InputError, match="not as long"):
        panel.where("code >= '45'")


def test_labels_that_are_numbers_are_not_compared_as_their_codes(tmp_path):
    encoded = FRAME.assign(band=pd.Categorical(np.take(["25", "30", "35"], FRAME.worker % 3)))
    encoded.to_stata(tmp_path / "a.dta")
    panel = akm.read_panel(tmp_path / "a.dta", **ROLES)
    assert panel.where("band == '25'").observations == (FRAME.worker % 3 == 0).sum()
    with pytest.raises(akm.InputError, match="destring"):
        panel.where("band < 30")


def test_i_makes_a_trend_of_quarters():
    trend, dummies = (
        panel_of(FRAME, controls=f, control_fit="first-step") for f in ("I(quarter)", "quarter")
    )
    assert (len(trend.coefficients), len(dummies.coefficients)) == (1, FRAME.quarter.nunique() - 1)


@pytest.mark.parametrize(
    "formula", ["C(job, levels=['a', 'a'])", "C(job, levels='abc')", "C(C(job))"]
)
def test_c_checks_what_it_is_given(formula):
    with pytest.raises(akm.InputError, match="level once|needs a column"):
        panel_of(FRAME, controls=formula)
