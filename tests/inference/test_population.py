"""Standard errors that allow for which firms and workers were drawn, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import dummies, panel_of, random_frame
from dense_inference import Rows
from economy import codes
from leave_out_parts import smooth_matrix
from numpy.testing import assert_allclose

import akmlib as akm

DRAWS = 64  # of pure noise, whose mean the library subtracts in a sample of this size


@pytest.fixture(scope="module")
def frame():
    """`size` is the firm's, `school` the worker's, and `x` the row's. Firm 1 is very large."""
    rows = random_frame(0, workers=220, firms=24, moving=0.5)
    rng = np.random.default_rng(1)
    rows["firm"] = np.maximum(rows["firm"] - 3, 1)
    rows["size"] = rng.normal(size=24)[rows["firm"]]
    rows["school"] = rng.normal(size=220)[rows["worker"]]
    rows["hours"] = rng.uniform(1, 4, len(rows))
    return rows.assign(y=rows["y"] + 0.5 * rng.normal(size=24)[rows["firm"]])


def added(panel, formula, effect):
    """To each term's variance, beyond that of the noise."""
    wide, narrow = (akm.project(panel, formula, effect, population=p) for p in (True, False))
    assert_allclose(wide["estimate"], narrow["estimate"], rtol=0)
    return wide["se"] ** 2 - narrow["se"] ** 2


def clustered_form(dense, Q, effects, members):
    """The matrix of Σ score² / d in y, for the last slope. `members` has each row's cluster."""
    slopes = np.linalg.solve(Q.T * dense.weight @ Q, Q.T * dense.weight)
    leaves = np.eye(len(Q)) - Q @ slopes
    means = members.T * dense.weight / (dense.weight @ members)[:, None]
    d = np.sum((means @ leaves @ members) ** 2, axis=1)
    scores = members.T * slopes[-1] @ leaves @ effects
    return scores.T / d @ scores


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "hours"])
@pytest.mark.parametrize(
    ("effect", "covariate", "clusters"),
    [
        ("firm", "size", {"firm": 1}),
        ("firm", "x", {"firm": 1}),
        ("worker", "school", {"worker": 1}),
        ("worker", "size", {"worker": 1, "firm": 1, "match": -1}),
    ],
)
def test_a_slope_s_further_variance_is_a_corrected_form(
    frame, effect, covariate, clusters, weights
):
    panel = panel_of(frame, weights=weights).leave_out_set()
    dense, rows = Rows(panel), frame.iloc[panel.position]
    rows = rows.assign(match=rows.groupby(["worker", "firm"]).ngroup())
    Q = np.column_stack([np.ones(len(rows)), rows[covariate]])
    B = sum(
        sign * clustered_form(dense, Q, getattr(dense, effect), dummies(rows[name]))
        for name, sign in clusters.items()
    )
    of_noise = B @ smooth_matrix(panel)
    slack = 3 * np.sqrt(2 * np.sum(of_noise * of_noise.T) / DRAWS)
    expected = dense.raw @ B @ dense.raw - np.trace(of_noise)
    assert abs(added(panel, covariate, effect)[covariate] - expected) < slack
    assert slack < min(np.trace(of_noise), expected / 5)


def test_where_the_covariates_leave_no_effect_next_to_nothing_is_added(frame):
    noise = np.random.default_rng(0).normal(size=(6, len(frame)))
    panels = [panel_of(frame.assign(y=frame["size"] + each)).leave_out_set() for each in noise]
    further = np.array([added(panel, "size", "firm")["size"] for panel in panels])
    of_noise = akm.project(panels[0], "size", population=False)["se"]["size"] ** 2
    assert further.min() == 0 and further.mean() < of_noise / 2


def test_a_term_that_rests_on_one_firm_keeps_the_error_of_the_noise_alone(frame):
    panel = panel_of(frame.assign(lone=frame["firm"] == 5)).leave_out_set()
    further = added(panel, "size + lone", "firm")
    assert further.iloc[2] == 0 < further["size"]
    notices = akm.project(panel, "size + lone").attrs["notices"]
    assert [each.split(":")[0] for each in notices if each.code == "rests_on_one"] == ["lone"]
    assert "rests_on_one" not in codes(akm.project(panel, "size").attrs["notices"])


def test_the_test_and_the_interval_of_a_slope_use_the_wider_error(frame):
    table = akm.project(panel_of(frame).leave_out_set(), "size")
    estimate, error = table.loc["size", ["estimate", "se"]]
    assert table["joint_chi2"]["size"] == pytest.approx((estimate / error) ** 2)
    assert table["high"]["size"] == pytest.approx(estimate + 1.959964 * error)


@pytest.mark.parametrize("population", [True, False])
def test_a_table_says_which_errors_it_shows(frame, population):
    panel = panel_of(frame)
    options = {} if population else {"population": False}
    slopes = akm.project(panel.leave_out_set(), "size", **options)
    for table in (slopes, akm.gap(panel, "worker % 2", **options)):
        text = akm.to_latex(table)
        assert ("were drawn" in text, "held fixed" in text) == (population, not population)


def two_groups(apart):
    """With next to no noise. The groups' premiums differ by firm, and they may work `apart`."""
    rng = np.random.default_rng(0)
    worker = np.arange(4000).repeat(2)
    b = worker % 2
    odds = np.exp(apart * rng.normal(size=150))
    firm = np.where(b, rng.choice(150, 8000, p=odds / odds.sum()), rng.integers(150, size=8000))
    premiums = rng.normal(0, 0.2, 150) + rng.normal(0, 0.05, (2, 150))
    y = rng.normal(0, 0.3, 4000)[worker] + premiums[b, firm] + rng.normal(0, 0.002, 8000)
    columns = {"worker": worker, "firm": firm, "b": b, "y": y, "w": rng.uniform(1, 3, 8000)}
    return pd.DataFrame(columns).assign(of_a=premiums[0, firm], of_b=premiums[1, firm])


@pytest.mark.parametrize(("apart", "weights"), [(0, None), (0.5, "w")])
def test_a_gap_s_errors_are_the_clustered_ones_of_the_true_premiums(apart, weights):
    rows = two_groups(apart)
    panel = panel_of(rows, weights=weights)
    table = akm.gap(panel, "b", reference="firm < 50")
    rows["w"] = rows[weights] if weights else 1.0

    def mean_of(column, among):
        """What each row adds to the error of a mean."""
        share = rows["w"] * among / (rows["w"] * among).sum()
        return share * (rows[column] - share @ rows[column])

    def error(scores, both_ways):
        by = (["worker"], ["firm"], ["worker", "firm"])
        squares = [np.sum(scores.groupby([rows[k] for k in keys]).sum() ** 2) for keys in by]
        return np.sqrt(np.dot(squares, [1, both_ways, -both_ways]))

    a, b, base = rows["b"] == 0, rows["b"] == 1, rows["firm"] < 50
    setting = (
        mean_of("of_b", a) - mean_of("of_b", base) - mean_of("of_a", a) + mean_of("of_a", base)
    )
    sorting = mean_of("of_b", b) - mean_of("of_b", a)
    size = rows.groupby("firm")["w"].transform("sum") / rows["w"].sum()
    line = np.polyfit(rows["of_b"], rows["of_a"], 1, w=rows["w"] ** 0.5)
    centred = rows["of_b"] - np.average(rows["of_b"], weights=rows["w"])
    scores = size * centred * (rows["of_a"] - np.polyval(line, rows["of_b"]))
    slope = np.linalg.norm(scores.groupby(rows["firm"]).first())
    expected = {
        "outcome": error(mean_of("y", b) - mean_of("y", a), int(apart > 0)),
        "sorting": error(sorting, int(apart > 0)),
        "pay_setting": error(setting, 1),
        "firm": error(sorting + setting, 1),
        "slope": slope / np.average(centred**2, weights=rows["w"]),
    }
    assert table["se"][list(expected)].to_dict() == pytest.approx(expected, rel=0.04)
    fixed = akm.gap(panel, "b", reference="firm < 50", population=False)
    assert_allclose(fixed["estimate"], table["estimate"])
    assert (fixed["se"] < table["se"] / 10)[["outcome", "firm", "pay_setting", "slope"]].all()
