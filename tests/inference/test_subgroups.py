"""Corrected subgroups and the between/within split, against dense algebra and simulation."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of, triple
from dense_inference import Units, sample_of
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.estimators.decomposition import COMPONENTS
from akmlib.simulation.coverage import Population, market_frame


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("column", ["worker", "firm", "year"])
def test_groups_match_dense_algebra(column, weighted):
    frame, panel = sample_of(1, weighted)
    labels, dense = frame[column] % 2, Units(panel)
    table = akm.kss_by_group(panel, labels.sort_index())
    for group in (0, 1):
        rows = labels.to_numpy()[panel.position] == group
        assert_allclose(table.loc[group, COMPONENTS], list(map(dense.corrected, dense.forms(rows))))
        assert table.loc[group, "observations"] == rows.sum()


def test_one_group_is_the_whole_sample_and_missing_labels_form_a_group():
    frame, panel = sample_of(2)
    assert_allclose(
        akm.kss_by_group(panel, ["a"] * len(frame))[COMPONENTS].iloc[0], triple(akm.kss(panel))
    )
    for kind in (object, "string", "category"):
        labels = pd.Series(np.where(frame["worker"] % 2, "a", None), frame.index, kind)
        table = akm.kss_by_group(panel, labels)
        assert table.index.isna().tolist() == [False, True]
        assert table["observations"].sum() == panel.observations


def test_probes_agree_with_the_exact_groups():
    frame = market_frame(1500, 240)
    panel, labels = Population.of(frame).draw("heavy tails", 0), frame["firm"] % 3
    exact, probed = akm.kss_by_group(panel, labels), akm.kss_by_group(panel, labels, draws=400)
    correction = akm.ols(panel).by_group(labels)["var_firm"] - exact["var_firm"]
    gap = (probed[COMPONENTS] - exact[COMPONENTS]).abs().max(axis=1)
    assert (gap < 0.1 * correction).all()
    assert exact["mc_se"].isna().all() and (probed["mc_se"] > 0).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_between_within_matches_dense_algebra_and_adds_up(weighted):
    _, panel = sample_of(3, weighted)
    dense, parts = Units(panel), akm.between_within(panel)
    average = dense.F.T * dense.weight / (dense.weight @ dense.F)[:, None]
    mean = dense.F @ average @ dense.worker
    expected = [dense.corrected(dense.covariance(p, p)) for p in (mean, dense.worker - mean)]
    assert_allclose(parts[["segregation", "within_worker"]], expected)
    assert_allclose(parts[["firm", "sorting"]], triple(akm.kss(panel))[1:] * [1, 2])
    assert_allclose(parts.sum(), np.cov(panel.outcome, ddof=0, aweights=dense.weight))


def test_both_are_unbiased_where_the_plug_in_is_not():
    frame = market_frame(400, 40)
    population = Population.of(frame)
    rows, labels = frame.iloc[population.panel.position], frame["firm"] % 2
    effects = rows[rows["firm"] % 2 == 1][["worker_effect", "firm_effect"]]
    truth = [
        *np.cov(effects.T, ddof=0)[[0, 1, 0], [0, 1, 1]],
        rows.groupby("firm")["worker_effect"].transform("mean").var(ddof=0),
    ]
    panels = [population.draw("heavy tails", seed) for seed in range(80)]
    found = np.array(
        [
            [*akm.kss_by_group(p, labels).loc[1, COMPONENTS], akm.between_within(p)["segregation"]]
            for p in panels
        ]
    )
    margin = 3 * found.std(axis=0) / np.sqrt(len(found))
    assert (np.abs(found.mean(axis=0) - truth) < margin).all()
    plug_in = np.mean([akm.ols(p).by_group(labels).loc[1, "var_firm"] for p in panels[:20]])
    assert plug_in - truth[1] > 2 * margin[1]


def test_a_part_that_is_not_positive_is_shown_and_flagged():
    _, panel = sample_of(4)
    noise = np.random.default_rng(0).normal(size=(10, panel.observations))
    splits = [akm.between_within(panel.with_outcome(outcome)) for outcome in noise]
    assert any(parts["firm"] < 0 for parts in splits)
    for parts in splits:
        assert (parts["firm"] < 0) == ("'firm'" in " ".join(parts.attrs["notices"]))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (lambda f: f["firm"].to_numpy()[1:], "source rows"),
        (lambda f: f["firm"].iloc[1:], "source rows"),
        (lambda f: f[["firm", "year"]], "one column"),
        (lambda f: "firm", "one column"),
        (lambda f: f["firm"] == 0, "too small, the first being True"),
        (lambda f: f["worker"], "too small"),
    ],
)
def test_bad_labels_get_a_clear_error(labels, message):
    frame, panel = sample_of(5)
    with pytest.raises(akm.InputError, match=message):
        akm.kss_by_group(panel, labels(frame))


def test_both_need_a_leave_out_set():
    frame, _ = sample_of(5)
    with pytest.raises(akm.InputError, match="leave_out_set"):
        akm.kss_by_group(panel_of(frame), frame["year"])
    with pytest.raises(akm.InputError, match="leave_out_set"):
        akm.between_within(panel_of(frame))
