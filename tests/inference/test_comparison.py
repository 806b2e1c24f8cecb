"""Groups and windows with their own effects: against dense algebra, a planted truth, bad input."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from economy import codes
from hypothesis import given, settings
from hypothesis import strategies as st
from leave_out_parts import smooth_matrix
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.estimators.decomposition import COMPONENTS, SHARES
from akmlib.inference.splits import Split
from akmlib.simulation import Register, market_frame

ROLES = {"worker": "worker", "firm": "firm", "outcome": "log_wage", "time": "year"}
FRAME = Register(workers=600, firms=20, years=7).draw()
PANEL = akm.Panel.from_frame(FRAME, **ROLES)


@pytest.mark.parametrize(("weights", "controls"), [(None, None), ("hours", CONTROLS)])
def test_each_level_is_dense_kss_on_that_groups_own_rows(weights, controls):
    frame, _ = sample_of(3, workers=160)
    frame["half"] = frame["worker"] % 2
    result = akm.compare(panel_of(frame, weights=weights, controls=controls), "half")
    for half, rows in frame.groupby("half"):
        own = panel_of(rows, weights=weights, controls=controls).leave_out_set()
        dense = Rows(own, control_columns(rows, own))
        level = result.levels.loc[half]
        assert_allclose(level[COMPONENTS].tolist(), list(map(dense.corrected, dense.forms())))
        assert level["observations"] == own.observations
        assert level["sd_firm"] == pytest.approx(level["var_firm"] ** 0.5)


@pytest.mark.parametrize("control_fit", ["joint", "first-step"])
def test_a_window_is_the_results_table_of_its_own_rows(control_fit):
    controls = "C(year) + C(pd.qcut(age, 3)) + C(sex):I((age-40)**2)"
    panel = akm.Panel.from_frame(FRAME, **ROLES, controls=controls, control_fit=control_fit)
    result = akm.compare(panel, window=3)
    assert result.levels.index.tolist() == ["2001-2003", "2004-2006"]
    own = akm.decompose(panel.where("2004 <= year <= 2006"), methods="kss", standard_errors=True)
    pd.testing.assert_frame_equal(result.levels[own.columns][1:].reset_index(drop=True), own)
    (left_over,) = (notice for notice in result.notices if notice.code == "outside_windows")
    assert left_over.counts == {"rows": 600}


def test_a_difference_is_a_later_group_less_the_first_and_their_variances_add():
    result = akm.compare(PANEL, "worker % 3")
    levels, differences = result.levels, result.differences
    assert differences.index.tolist() == [1, 2]
    for name in [*COMPONENTS, *SHARES, "sd_firm"]:
        assert differences[name][2] == levels[name][2] - levels[name][0]
        expected = levels[f"se_{name}"][2] ** 2 + levels[f"se_{name}"][0] ** 2
        assert differences[f"se_{name}"][2] ** 2 == pytest.approx(expected)
    assert "groups_dependent" not in codes(result.notices)


def test_rolling_windows_have_errors_only_where_they_do_not_overlap():
    result = akm.compare(PANEL, window=3, step=1)
    assert result.levels["se_var_firm"].notna().tolist() == [True] * 5
    assert result.differences["se_var_firm"].notna().tolist() == [False, False, True, True]
    assert result.differences["var_firm"].notna().all()
    assert "windows_overlap" in codes(result.notices)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(2, 5), st.integers(1, 6), st.sets(st.integers(2001, 2007), max_size=2))
def test_every_row_is_in_a_window_or_is_counted(window, step, absent):
    panel = PANEL.select(~np.isin(PANEL.to_frame()["time"], list(absent)), "test")
    split = Split.by_window(panel, window, step)
    years = panel.to_frame()["time"]
    assert {years[split.rows(name)].nunique() for name in split.spans} == {window}
    inside = np.any([split.rows(name) for name in split.spans], axis=0).sum()
    assert inside + sum(notice.counts["rows"] for notice in split.notices) == panel.observations


def test_a_planted_rise_is_found_where_common_effects_miss_it():
    frame = Register(workers=4000, firms=80, growth=1.4, pass_through=1).draw()
    panel = akm.Panel.from_frame(frame, **ROLES)
    truth = frame.groupby(frame["year"] > 2005)["firm_effect"].var().diff().iloc[1]
    change = akm.compare(panel, window=5).differences.iloc[0]
    assert abs(change["var_firm"] - truth) < 3 * change["se_var_firm"] < truth / 2
    common = akm.kss_by_group(panel.leave_out_set(), "year > 2005")
    assert common["var_firm"].diff().iloc[1] < truth / 4
    assert "with effects common to all" in akm.to_latex(common)


def test_a_group_with_no_leave_out_set_is_named_and_the_others_are_given():
    stays = FRAME.groupby("worker")["firm"].transform("nunique") == 1
    kind = FRAME["sex"].mask(stays, "a {stayer}").mask(FRAME["worker"] <= 4)
    result = akm.compare(akm.Panel.from_frame(FRAME.assign(kind=kind), **ROLES), "kind")
    assert result.levels.index.tolist() == ["female", "male"]
    assert result.differences.index.tolist() == ["male"]
    assert list(result.skipped) == ["a {stayer}"]
    assert result.notices[0].startswith("There is no result for a {stayer}. There is no leave-out")
    assert result.notices[1].counts == {"rows": 28}


def test_two_columns_are_crossed_and_never_multiplied():
    frame = FRAME.assign(region=1 + FRAME["worker"] % 2, code=1 + (FRAME["sex"] == "male"))
    panel = akm.Panel.from_frame(frame, **ROLES)
    levels = akm.compare(panel, "sex, region").levels
    assert levels.index.tolist() == ["female, 1", "female, 2", "male, 1", "male, 2"]
    own = panel.where("sex == 'male' and region == 1").leave_out_set()
    assert levels["var_firm"]["male, 1"] == pytest.approx(akm.kss(own).var_firm)
    assert akm.kss_by_group(panel.leave_out_set(), ["sex", "region"]).index.equals(levels.index)
    with pytest.raises(akm.InputError, match="put a comma"):
        akm.compare(panel, "code*region")


def test_a_panel_that_was_already_narrowed_says_so():
    once = FRAME[:3].assign(worker=[-1, -2, -3])
    inner = akm.Panel.from_frame(pd.concat([FRAME, once]), **ROLES).leave_out_set()
    for notices in (
        akm.compare(inner, "sex").notices,
        akm.describe_samples(inner).attrs["notices"],
    ):
        assert notices[0].code == "already_narrowed" and notices[0].counts == {"rows": 3}


def test_a_table_in_levels_keeps_its_correlation_and_says_how_it_was_made():
    frame = FRAME.assign(log_wage=1e4 * FRAME["log_wage"])
    result = akm.compare(
        akm.Panel.from_frame(frame, **ROLES, weights="age", controls="year"), "sex"
    )
    latex = akm.to_latex(result)
    assert f"{result.levels['correlation'].abs().iloc[0]:.4f}" in latex
    assert "net of the controls" in latex and "weighted" in latex


def test_workers_in_two_groups_are_counted():
    result = akm.compare(PANEL, "age >= 40")
    crossing = (FRAME["age"] >= 40).groupby(FRAME["worker"]).nunique() > 1
    (notice,) = (each for each in result.notices if each.code == "groups_dependent")
    assert notice.counts == {"workers": crossing.sum()}


def test_a_bottleneck_keeps_its_warning_and_its_interval():
    frame = market_frame(1200, 40, markets=2, bridges=8)
    noise = np.random.default_rng(0).normal(0, 0.2, len(frame))
    frame["y"] = frame["worker_effect"] + frame["firm_effect"] + noise
    result = akm.compare(panel_of(frame), "worker // 2 % 2")
    assert "weak_identification" in codes(result.notices)
    assert "rely on the interval" in akm.to_latex(result)


def test_the_figure_draws_each_groups_estimate_and_interval():
    result = akm.compare(PANEL, window=3, step=2)
    axes = result.plot().axes[1]
    assert_allclose(axes.lines[0].get_ydata(), result.levels["share_firm"])
    ends = [segment[:, 1] for segment in axes.collections[0].get_segments()]
    assert_allclose(ends, result.levels[["share_firm_low", "share_firm_high"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a column"),
        ({"by": "sex", "window": 3}, "either a column"),
        ({"by": "sex", "step": 1}, "windows alone"),
        ({"by": "worker"}, "is 600"),
        ({"by": "year > 0"}, "is 1"),
        ({"by": "year"}, "No group has a result. For 2001"),
        ({"by": "gender"}, "gender"),
        ({"window": 8}, "longer than the data, which have 7"),
        ({"window": 2.5}, "whole number"),
        ({"window": 3, "step": 0}, "step is 0"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(akm.InputError, match=message):
        akm.compare(PANEL, **options)


def test_windows_need_time():
    with pytest.raises(akm.InputError, match="time column"):
        akm.compare(akm.Panel.from_frame(FRAME, **ROLES | {"time": None}), window=2)


@pytest.mark.parametrize(("weights", "controls"), [(None, None), ("hours", CONTROLS)])
def test_the_difference_at_the_same_firms_matches_dense_algebra(weights, controls):
    frame, _ = sample_of(3, workers=200, firms=8)
    frame["half"] = frame["worker"] % 2
    frame = frame[frame["firm"] != frame["half"]]  # each group has a firm to itself
    result = akm.compare(panel_of(frame, weights=weights, controls=controls), "half")
    levels, variances = [], []
    for _, rows in frame.groupby("half"):
        own = panel_of(rows, weights=weights, controls=controls).leave_out_set()
        dense = Rows(own, control_columns(rows, own))
        is_shared = (own.to_frame()["firm"] > 1).to_numpy()
        forms, noise = dense.forms(is_shared), smooth_matrix(own)
        parts = np.array(list(map(dense.corrected, forms)))
        levels.append([*parts, *parts * [1, 1, 2] / dense.net_variance(is_shared)])
        variances.append([max(dense.variance(dense.C(B), noise)) for B in forms])
    found = result.same_firms.loc[1]
    expected = np.subtract(levels[1], levels[0])
    assert found["firms"] == 6
    assert_allclose(found[COMPONENTS], expected[:3])
    assert_allclose(found[SHARES[:3]], expected[3:], atol=1e-3 if controls else 1e-10)
    errors = found[[f"se_{name}" for name in COMPONENTS]]
    assert_allclose(errors**2, np.sum(variances, axis=0), rtol=0.05)


def test_each_group_is_set_beside_the_first_that_has_a_result_at_the_firms_that_they_share():
    """Group 0 never moves, 2 has every firm of 1, 3 lacks some, and 4 works elsewhere."""
    frame = FRAME.assign(kind=1 + FRAME["worker"] % 4)
    frame.loc[frame.groupby("worker")["firm"].transform("nunique") == 1, "kind"] *= (
        frame["worker"] % 5 > 0
    )
    frame["firm"] = frame["firm"] % 8 + 1
    frame.loc[(frame["kind"] == 4) | (frame["kind"] == 3) & (frame["firm"] > 5), "firm"] += 100
    panel = akm.Panel.from_frame(frame, **ROLES)
    result = akm.compare(panel, "kind")
    assert list(result.skipped) == [0] and result.differences.index.tolist() == [2, 3, 4]
    same = result.same_firms
    assert same["firms"].to_dict() == {2: 8, 3: 5}
    assert_allclose(same.loc[2, result.differences.columns], result.differences.loc[2])
    pair = akm.compare(panel.where("kind == 1 or kind == 3"), "kind")
    assert_allclose(same.loc[3], pair.same_firms.loc[3])

    columns = result.table.filter(like="same_firms_")
    assert columns.columns.tolist() == [f"same_firms_{name}" for name in same]
    assert_allclose(columns[4:6], same)
    assert columns.drop([4, 5]).isna().all(axis=None)

    for text in (repr(result), result._repr_html_(), akm.to_latex(result)):
        assert "At the same firms" in text
        assert f"{abs(same['share_firm'][3]):.3f}"[:-1] in text
    latex = akm.to_latex(result)
    assert [latex.count(f"kind = {group} less kind = 1") for group in (2, 3, 4)] == [2, 2, 1]
    assert "Difference at the same firms" in akm.to_latex(same)


def test_groups_that_share_no_firm_show_only_the_overall_difference():
    result = akm.compare(PANEL, "firm % 2")
    assert result.same_firms.empty and len(result.differences) == 1
    assert "same firms" not in repr(result)
