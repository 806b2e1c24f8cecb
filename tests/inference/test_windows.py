"""Windows that are given by their first and last period."""

import numpy as np
import pandas as pd
import pytest
from economy import codes

import akmlib as akm
from akmlib.simulation import Register

ROLES = {"worker": "worker", "firm": "firm", "outcome": "log_wage", "time": "year"}
FRAME = Register(workers=600, firms=20, years=7).draw()
PANEL = akm.Panel.from_frame(FRAME, **ROLES)


def by_ols(window, panel=PANEL, **options):
    return akm.compare(panel, window=window, methods="ols", **options)


def test_windows_may_overlap_nest_leave_gaps_and_come_in_any_order():
    windows = [(2004, 2006), (2001, 2002), (2005, 2006), (2001, 2006), (2002, 2004)]
    result = akm.compare(PANEL, window=windows)
    assert result.levels.index.tolist() == [f"{first}-{last}" for first, last in windows]
    for (first, last), level in zip(windows, result.levels["var_firm"], strict=True):
        own = PANEL.where(f"{first} <= year <= {last}").leave_out_set()
        assert level == pytest.approx(akm.kss(own).var_firm)
    firm = result.levels["var_firm"]
    assert result.differences["var_firm"].tolist() == (firm[1:] - firm["2004-2006"]).tolist()
    assert result.differences["se_var_firm"].notna().tolist() == [True, False, False, False]
    (outside,) = (notice for notice in result.notices if notice.code == "outside_windows")
    assert outside.counts == {"rows": 600}


@pytest.mark.parametrize(
    "window",
    [
        np.array([[2001, 2003], [2004, 2006]]),
        zip([2001.0, 2004.0], ["2003", "2006"], strict=True),
        "2001-2003, 2004:2006",
    ],
)
def test_each_spelling_gives_the_windows_of_that_length(window):
    pd.testing.assert_frame_equal(by_ols(window).table, by_ols(3).table)


@pytest.mark.parametrize("window", [(2002, 2005), [2002, 2005], [(2002, 2005)], "2002-2005"])
def test_a_lone_pair_is_one_window(window):
    result = by_ols(window)
    assert result.levels["observations"].to_dict() == {"2002-2005": 2400}
    assert result.differences.empty and "2002-2005" in repr(result)


def test_a_window_that_reaches_beyond_the_data_keeps_its_name_and_says_so():
    result = by_ols([(1996, 2003), (2004, 2007)])
    assert result.levels.index[0] == "1996-2003"
    assert result.notices == ["The window 1996-2003 has rows only from 2001 to 2003."]


SEASONS = ["spring", "summer", "autumn", "winter", "thaw", "flood", "drought"]
MONTHS = pd.date_range("2003-10-15", periods=7, freq="30D")
QUARTERS = pd.date_range("2003-04-01", periods=7, freq="QS")


@pytest.mark.parametrize(
    ("times", "period", "window", "name"),
    [
        (MONTHS, "month", "2003-11:2004-02", "2003-11 to 2004-02"),
        (MONTHS, "month", "2003-11-2004-02", "2003-11 to 2004-02"),
        (MONTHS, "month", ("2003m11", pd.Timestamp("2004-02-03")), "2003-11 to 2004-02"),
        (QUARTERS, "quarter", "2003q3-2004q2", "2003Q3-2004Q2"),
        (QUARTERS, "quarter", (pd.Period("2003Q3"), "2004-05"), "2003Q3-2004Q2"),
        (QUARTERS + pd.DateOffset(months=6), "quarter", (2004, 2004), "2004Q1-2004Q4"),
        (pd.Categorical(SEASONS, SEASONS, ordered=True), None, "summer-thaw", "summer-thaw"),
        (np.arange(7) / 2 - 1, None, (-0.5, 1), "-0.5 to 1"),
    ],
)
def test_periods_may_be_months_quarters_words_or_any_numbers(times, period, window, name):
    frame = FRAME.assign(year=times[FRAME["year"].to_numpy() - 2001])
    levels = by_ols(window, akm.Panel.from_frame(frame, **ROLES, period=period)).levels
    expected = akm.ols(PANEL.where("2002 <= year <= 2005")).decomposition.var_firm
    assert levels["var_firm"].to_dict() == {name: pytest.approx(expected)}


@pytest.mark.parametrize(
    ("window", "message"),
    [
        (
            [(2001, 2003), (1990, 1995)],
            "1990-1995 holds no rows. The periods run from 2001 to 2007",
        ),
        ([(2003, 2001)], "backwards"),
        ([(2001, 2003), (2000, 2003)], "repeats the rows of 2001-2003"),
        ([(2003, 2003)], "only one period"),
        ([(2007, 2010)], "only one period"),
        ([(2001, 2002, 2003)], "not a pair"),
        ([(2001, 2003), 2005], "not a pair"),
        ([2001, 2003, 2005], "not a pair"),
        ([], "not a pair"),
        ("2001-2003,", "not a pair"),
        ("3", "not a pair"),
        ([(2001, None)], "not a period"),
        ([(2001, np.nan)], "not a period"),
        (["2001-2003", "2004-2006"], r"not a period.*\[\(2001, 2007\)\]"),
    ],
)
def test_bad_windows_are_refused(window, message):
    with pytest.raises(akm.InputError, match=message):
        akm.compare(PANEL, window=window)


def test_given_windows_take_no_step():
    with pytest.raises(akm.InputError, match="take no step"):
        akm.compare(PANEL, window=[(2001, 2003)], step=1)


@pytest.fixture(scope="module")
def thin():
    """Only three workers are seen in 2007. So many move that every window has every firm."""
    frame = Register(workers=1500, firms=60, years=7, moving=0.4).draw()
    return akm.Panel.from_frame(frame.query("year < 2007 or worker <= 3"), **ROLES)


@pytest.mark.parametrize(
    "windows",
    [
        [(2001, 2006), (2001, 2007)],
        [(2001, 2007), (2001, 2006)],
        [(2001, 2003), (2004, 2006), (2001, 2007)],
        [(2001, 2007), (2004, 2006), (2001, 2003)],
        [(2001, 2004), (2003, 2007), (2003, 2004), (2001, 2006)],
    ],
)
def test_no_sum_of_windows_leaves_a_few_workers(thin, windows):
    result = by_ols(windows, thin, minimum_count=10)
    assert len(result.levels) == len(windows) - 1 and "groups_withheld" in codes(result.notices)


def test_a_whole_period_may_stand_beside_its_halves(thin):
    windows = [(2001, 2003), (2004, 2006), (2001, 2006)]
    assert len(by_ols(windows, thin, minimum_count=10).levels) == 3


def test_a_group_in_two_large_parts_is_refused_but_separate_groups_are_not():
    rows = Register(workers=300, firms=12, years=4, moving=0.4).draw().assign(island=0)
    other = rows.assign(worker=rows.worker + 1000, firm=rows.firm + 100, island=1)
    panel = akm.Panel.from_frame(pd.concat([rows, other]), **ROLES)
    with pytest.raises(akm.InputError, match="separate parts"):
        akm.compare(panel, window=2)
    assert len(akm.compare(panel, "island", methods="ols").levels) == 2
