"""Samples against brute force, the count of dropped rows, IDs and controls."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of, random_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import akmlib as akm


def firm_components(rows):
    adjacency = pd.crosstab(rows.worker, rows.firm)
    return rows.firm.map(
        dict(
            zip(
                adjacency,
                connected_components((adjacency.T @ adjacency).to_numpy())[1],
                strict=True,
            )
        )
    )


def largest(rows):
    sizes = rows.groupby(firm_components(rows)).firm.agg(["nunique", "size"])
    best = sizes.sort_values(["nunique", "size"], ascending=False, kind="stable").index[0]
    return rows[firm_components(rows) == best]


def leave_out(rows):
    while len(rows):
        rows = largest(rows)
        movers = rows.groupby("worker").firm.nunique().loc[lambda firms: firms > 1].index
        rests = {worker: rows[rows.worker != worker] for worker in movers}
        cuts = [
            worker
            for worker, rest in rests.items()
            if rest.firm.nunique() < rows.firm.nunique() or firm_components(rest).nunique() > 1
        ]
        if not cuts:
            break
        rows = rows[~rows.worker.isin(cuts)]
    return rows[rows.worker.duplicated(keep=False)]


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.integers(3, 16))
def test_samples_match_brute_force(seed, firms):
    frame = random_frame(seed, workers=30, firms=firms)
    panel, expected = panel_of(frame), leave_out(frame)
    assert panel.network.components == firm_components(frame).nunique()
    assert sorted(panel.largest_component().position) == list(largest(frame).index)
    if expected.firm.nunique() < 2:
        with pytest.raises(akm.InputError, match="no leave-out set"):
            panel.leave_out_set()
    else:
        sample = panel.leave_out_set()
        assert sorted(sample.position) == list(expected.index)
        assert sample.observations + sum(sample.dropped.values()) == len(frame)


def test_rows_come_out_sorted_even_for_a_worker_with_thousands():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, [3, 50, 4], (5000, 3)), columns=["worker", "firm", "time"])
    frame["y"] = rng.normal(size=len(frame))
    expected = frame.sort_values(["worker", "firm", "time", "y"]).index
    assert list(panel_of(frame, time="time").position) == list(expected)


def test_every_dropped_row_is_counted_and_the_frame_is_untouched():
    frame = random_frame(0).assign(
        y=lambda rows: np.exp(rows.y), firm=lambda rows: rows.firm.astype(str)
    )
    frame.loc[:3, "y"] = [np.nan, np.inf, 0, -1]
    frame.loc[4:5, "firm"] = [None, ""]
    frame.loc[6:7, "x"] = [np.nan, -100]
    before = frame.copy()
    panel = panel_of(frame, log=True, controls="np.log(x + 50)")
    assert panel.dropped == {
        "missing firm": 2,
        "missing outcome": 1,
        "infinite outcome": 1,
        "outcome not positive": 2,
        "missing control": 1,
        "infinite or undefined control": 1,
    }
    clean = panel_of(frame.iloc[8:], log=True, controls="np.log(x + 50)")
    assert panel.outcome == pytest.approx(clean.outcome)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "x7", "NA"],
        [2**63 - 1, 2**63 - 2, -(2**63)],
        [7, "A", -1.5],
        pd.Categorical(["b", "a", "c"], categories=["z", "c", "b", "a"]),
        pd.array([5, 1, 3], dtype="Int8"),
    ],
)
def test_ids_are_labels(labels):
    frame = random_frame(0, firms=3)
    named = frame.assign(firm=pd.Series(labels).take(frame.firm).array)
    effects, expected = (akm.ols(panel_of(rows)).firm_effects for rows in (named, frame))
    assert [effects.to_dict()[label] for label in labels] == pytest.approx(list(expected))


def test_dates_count_by_year_and_repeats_are_kept():
    frame = random_frame(0)
    frame = pd.concat([frame, frame.iloc[:3]], ignore_index=True)
    days = pd.to_timedelta(np.arange(len(frame)), "D")
    dated = panel_of(
        frame.assign(year=pd.to_datetime(frame.year.astype(str), format="%Y") + days), time="year"
    )
    assert (dated.observations, dated.repeated_rows) == (len(frame), 3)
    assert list(dated.to_frame().time) == list(panel_of(frame, time="year").to_frame().time)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "yaer"}, "Did you mean 'year'"),
        ({"time": "y"}, "two roles"),
        ({"controls": "x + y"}, "outcome"),
        ({"controls": "x**2"}, r"I\(age\*\*2\)"),
        ({"controls": "(x + year)**2 + x^2"}, r"I\(age\*\*2\)"),
        ({"controls": "C(year"}, "cannot be used"),
        ({"controls": "nothing(x)"}, "cannot be used"),
        ({"control_fit": "first-step"}, "no controls"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises(akm.InputError, match=message):
        panel_of(random_frame(0, workers=300), **options)


@pytest.mark.parametrize(
    "recode",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"sales": float, "worker": str, "firm": "category"}),
        lambda frame: frame.assign(kind=pd.Categorical(frame.kind, ["unused", "a", "b"])),
    ],
)
def test_the_types_of_columns_change_neither_the_fit_nor_its_predictions(recode):
    frame = random_frame(0, workers=80)
    frame = frame.assign(
        sales=(5e9 + 1e9 * frame.x).astype(int),
        kind=np.where(frame.x % 1 < 0.5, "a", "b"),
        high=frame.x > 0,
    )
    formula = "I(sales**2) + kind + high + C(year)"
    fit, other = (akm.ols(panel_of(rows, controls=formula)) for rows in (frame, recode(frame)))
    assert other.panel.coefficients.to_dict() == pytest.approx(
        fit.panel.coefficients.to_dict(), rel=1e-6, abs=0
    )
    for predicted in (fit.predict(recode(frame)), other.predict(frame)):
        assert predicted.to_numpy() == pytest.approx(fit.predict(frame).to_numpy())
    for unusable in (frame.assign(year=1900), frame.assign(kind=None), frame.drop(columns="high")):
        with pytest.raises(akm.InputError):
            fit.predict(unusable)


@pytest.mark.parametrize(
    "recode",
    [lambda year: year.astype(str) + "-06-30", lambda year: pd.Categorical(year, ordered=True)],
)
def test_time_as_text_or_categories(recode):
    frame = random_frame(0)
    years = panel_of(frame.assign(year=recode(frame.year)), time="year").to_frame().time
    assert list(years) == list(panel_of(frame, time="year").to_frame().time)
