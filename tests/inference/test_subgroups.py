"""Corrected subgroups and the between/within split, against dense algebra and simulation."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of, triple
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from leave_out_parts import smooth_matrix
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.estimators import effort
from akmlib.estimators.decomposition import COMPONENTS
from akmlib.simulation import Population, market_frame

ERRORS = [f"se_{name}" for name in COMPONENTS]


@pytest.mark.slow
@pytest.mark.parametrize("controls", [None, CONTROLS])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("column", ["worker", "firm", "year"])
def test_groups_match_dense_algebra(column, weighted, controls):
    frame, panel = sample_of(1, weighted, controls)
    labels, dense = f"{column} % 2", Rows(panel, control_columns(frame, panel))
    table = akm.kss_by_group(panel, labels, standard_errors=True)
    group_of_row = frame[column].to_numpy()[panel.position] % 2
    noise = smooth_matrix(panel, groups=group_of_row)
    for group in (0, 1):
        rows = group_of_row == group
        forms = dense.forms(rows)
        assert_allclose(table.loc[group, COMPONENTS], list(map(dense.corrected, forms)))
        variances = [max(dense.variance(dense.C(B), noise)) for B in forms]
        assert_allclose(table.loc[group, ERRORS] ** 2, variances, rtol=5e-3)
        assert_allclose(table.loc[group, "var_outcome"], dense.net_variance(rows), rtol=1e-3)
        assert table.loc[group, "observations"] == rows.sum()
    plain = akm.kss_by_group(panel, labels)
    pd.testing.assert_frame_equal(table.drop(columns=ERRORS), plain)


def test_probes_for_the_blocks_do_not_inflate_a_group_s_standard_errors(monkeypatch):
    frame = market_frame(1000, 150)
    panel, labels = Population.of(frame).draw("heavy tails", 0), "worker % 3"
    tables = []
    for probes in (16, 400):  # the second is more than a group has workers, and so exact
        monkeypatch.setattr(effort, "BLOCKS", effort.Budget(0, probes, probes))
        tables.append(akm.kss_by_group(panel, labels, standard_errors=True)[ERRORS])
    ratios = (tables[0] / tables[1]).to_numpy()
    assert_allclose(ratios, 1, atol=0.15)
    assert ratios.mean() == pytest.approx(1, abs=0.04)


def test_a_noisier_group_gets_a_larger_standard_error():
    frame = market_frame(1500, 20)
    population, labels = Population.of(frame), "worker % 2"
    scale = np.where(frame["worker"].iloc[population.panel.position] % 2, 0.3, 0.1)
    signal = population.worker + population.firm
    noises = scale * np.random.default_rng(0).normal(size=(60, len(scale)))
    panels = [population.panel.with_outcome(signal + noise) for noise in noises]
    spread = np.std([akm.kss_by_group(p, labels)["var_worker"] for p in panels], axis=0)
    found = akm.kss_by_group(panels[0], labels, standard_errors=True)["se_var_worker"]
    assert spread[1] > 1.5 * spread[0]
    assert_allclose(found, spread, rtol=0.3)


def test_one_group_is_the_whole_sample_and_missing_labels_form_a_group():
    frame, panel = sample_of(2)
    assert_allclose(akm.kss_by_group(panel, "year > 0")[COMPONENTS].iloc[0], triple(akm.kss(panel)))
    for kind in (object, "string", "category"):
        labels = pd.Series(np.where(frame["worker"] % 2, "a", None), frame.index, kind)
        table = akm.kss_by_group(panel_of(frame.assign(kind=labels)).leave_out_set(), "kind")
        assert table.index.isna().tolist() == [False, True]
        assert table["observations"].sum() == panel.observations


def test_probes_agree_with_the_exact_groups():
    frame = market_frame(1500, 240)
    panel, labels = Population.of(frame).draw("heavy tails", 0), "firm % 3"
    exact, probed = akm.kss_by_group(panel, labels), akm.kss_by_group(panel, labels, draws=400)
    correction = akm.ols(panel).by_group(labels)["var_firm"].to_numpy() - exact["var_firm"]
    gap = (probed[COMPONENTS] - exact[COMPONENTS]).abs().max(axis=1)
    assert (gap < 0.1 * correction).all()
    assert exact["mc_se"].isna().all() and (probed["mc_se"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("firms", [6, 30])
def test_a_group_s_monte_carlo_error_includes_that_of_the_leverages(firms):
    """With six firms every mode is summed exactly, and the leverages' error is all there is."""
    _, panel = sample_of(1, workers=25 * firms, firms=firms)
    runs = [akm.kss_by_group(panel, "worker % 2", draws=32, seed=s) for s in range(40)]
    spread = np.std([run[COMPONENTS] for run in runs], axis=0).max(axis=1)
    assert_allclose(np.sqrt(np.mean([run["mc_se"] ** 2 for run in runs], axis=0)), spread, rtol=0.4)


@pytest.mark.parametrize("controls", [None, CONTROLS])
@pytest.mark.parametrize("weighted", [False, True])
def test_between_within_matches_dense_algebra_and_adds_up(weighted, controls):
    frame, panel = sample_of(3, weighted, controls)
    dense, parts = Rows(panel, control_columns(frame, panel)), akm.between_within(panel)
    average = dense.F.T * dense.weight / (dense.weight @ dense.F)[:, None]
    mean = dense.F @ average @ dense.worker
    _, firm, cov = dense.forms()
    forms = [
        dense.covariance(mean, mean),
        firm,
        2 * cov,
        dense.covariance(*[dense.worker - mean] * 2),
    ]
    assert_allclose(parts[:4], list(map(dense.corrected, forms)))
    assert_allclose(parts.sum(), dense.net_variance())
    assert_allclose(parts.sum(), akm.kss(panel).var_outcome)

    table, noise = akm.between_within(panel, standard_errors=True), smooth_matrix(panel)
    assert table["estimate"].equals(parts)
    assert_allclose(table["share"], parts / parts.sum())
    variances = [max(dense.variance(dense.C(B), noise)) for B in forms]
    assert_allclose(table["se"][:4] ** 2, variances, rtol=5e-3)


@pytest.mark.slow
def test_the_five_parts_have_standard_errors_that_match_their_spread():
    """The residual squares the noise, whose heavy tails must therefore be allowed for."""
    population = Population.of(market_frame(500, 20))
    panels = [population.draw("heavy tails", seed) for seed in range(200)]
    spread = np.std([akm.between_within(panel) for panel in panels], axis=0)
    errors = [akm.between_within(panel, standard_errors=True)["se"] for panel in panels[:30]]
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), spread, rtol=0.2)


@pytest.mark.slow
def test_both_are_unbiased_where_the_plug_in_is_not():
    frame = market_frame(400, 40)
    population = Population.of(frame)
    rows, labels = frame.iloc[population.panel.position], "firm % 2"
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
        (lambda f: f["firm"].to_numpy(), "in place of its name"),
        (lambda f: f["firm"], "in place of its name"),
        (lambda f: f["firm"].tolist(), "in place of its name"),
        (lambda f: f[["firm", "year"]], "in place of its name"),
        (lambda f: "frim", "Did you mean 'firm'"),
        (lambda f: "firm == 0", "too small, the first being True"),
        (lambda f: "worker", "too small"),
    ],
)
def test_bad_labels_get_a_clear_error(labels, message):
    frame, panel = sample_of(5)
    with pytest.raises(akm.InputError, match=message):
        akm.kss_by_group(panel, labels(frame))


@pytest.mark.parametrize(
    "analysis",
    [
        lambda panel: akm.kss_by_group(panel, "year"),
        lambda panel: akm.between_within(panel, standard_errors=True),
        lambda panel: akm.project(panel, "x"),
        akm.diagnostics.compare_with_kss,
    ],
)
def test_an_analysis_finds_the_leave_out_set_and_says_so(analysis):
    frame, _ = sample_of(5)
    whole = panel_of(pd.concat([frame, frame[:1].assign(worker=-1)]))  # who is seen only once
    inner = whole.leave_out_set()
    found = analysis(whole)
    pd.testing.assert_frame_equal(found, analysis(inner))
    said = f"leave-out set, which holds {inner.observations} of the {whole.observations} rows"
    assert inner.observations < whole.observations
    assert said in akm.to_latex(found) and said in akm.to_latex(analysis(inner))
