"""What correlated ridge says of the firms that movers hardly reach."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import akmlib as akm
from akmlib.disclosure import OutputCheck
from akmlib.estimators.correlated import intervals, selection
from akmlib.estimators.correlated.fit import _fit_of
from akmlib.estimators.correlated.reml import split_prior
from akmlib.estimators.correlated.selection import select
from akmlib.estimators.shrinkage import Shrunk
from akmlib.linalg import Accuracy
from akmlib.simulation.linkage import DIFFERENCES, poorly_linked_world
from akmlib.simulation.worlds import WORKER_SD

pytestmark = pytest.mark.slow


def fit_of(panel, selected, seed):
    return _fit_of(Shrunk(panel), selected, seed, match_effects=True)


def movers_of(rows):
    moves = rows.groupby("worker").firm.transform("nunique") > 1
    return rows.worker.where(moves).groupby(rows.firm).transform("nunique")


@pytest.fixture(scope="module")
def sample():
    return poorly_linked_world("two years", "both vary more", 1500)


@pytest.fixture(scope="module")
def selected(sample):
    return select(sample.panel, Accuracy(draws=16))


def test_each_groups_share_is_that_of_its_rows_posterior_squares(sample, selected):
    fit = fit_of(sample.panel, selected, 0)
    rows = sample.panel.to_frame()
    mean = fit.firm_effects[rows.firm].to_numpy()
    squares = (mean - mean.mean()) ** 2 + fit.firm_sd[rows.firm].to_numpy() ** 2
    movers = movers_of(rows)
    groups = [movers == 0, movers == 1, movers.between(2, 4), movers > 4]
    expected = [
        [rows.firm[g].nunique(), g.mean(), squares[g].sum() / squares.sum()] for g in groups
    ]
    assert fit.by_movers.to_numpy() == pytest.approx(np.array(expected))
    said = float(fit.notices[-1].split("hold about ")[1].split("%")[0])
    assert said == pytest.approx(100 * (expected[0][2] + expected[1][2]), abs=2.5)
    assert "%" in OutputCheck(fit.panel, 10).text(fit.notices[-1])
    assert "%" not in OutputCheck(fit.panel, 2000).text(fit.notices[-1])
    assert "Firms by their number of movers" in fit.summary()


def test_a_leave_out_set_has_no_poorly_linked_firm(sample):
    fit = akm.correlated_ridge(sample.panel.leave_out_set(), draws=16)
    assert fit.by_movers.firms[["0", "1"]].sum() == 0
    assert "poorly_linked_firms" not in [notice.code for notice in fit.notices]


def test_unlinked_firms_get_the_wider_spread_of_pay_that_they_have(selected):
    layers = selected.design.layers
    pay = layers.of_firms @ layers.covariances(selected.reml.model.variances) @ [1, 2, 1]
    movers = np.bincount(selected.design.network.movers.firm, minlength=len(pay))
    assert pay[movers == 0].mean() > 1.4 * pay[movers > 9].mean()


def test_no_amount_of_data_removes_the_allowance_for_unlinked_firms(sample, selected, monkeypatch):
    """Each of the three shares in their split has a prior sd of 0.15, given that they add to 1."""
    certain = replace(selected.reml, information=1e8 * selected.reml.information)
    monkeypatch.setattr(intervals, "_from_markets", lambda _: 0 * certain.model.variances)
    fit = fit_of(sample.panel, replace(selected, reml=certain), 0)
    firm = fit.intervals.loc["share_firm"]
    rows = sample.source
    # Pay from the synthetic truth, in which workers' own parts have a known variance.
    pay = (rows.firm_effect + rows.worker_effect)[movers_of(rows) == 0]
    expected = 0.15 * np.sqrt(2 / 3) * (pay.var() - WORKER_SD**2) * len(pay) / len(rows)
    monkeypatch.setattr(intervals, "split_uncertainty", lambda *_: np.zeros((3, 3)))
    without = fit_of(sample.panel, replace(selected, reml=certain), 0).intervals.loc["share_firm"]
    added = np.sqrt((firm.high - firm.estimate) ** 2 - (without.high - without.estimate) ** 2)
    assert added == pytest.approx(1.96 * expected / rows.y.var(), rel=0.35)


def test_the_prior_is_as_wide_for_the_sorting_share_of_a_split_as_for_the_others(selected):
    design = selected.design
    variances = selected.reml.model.variances
    prior = split_prior(design, variances)

    def cost(firm, sorting, workforce):
        """Of moving these amounts of the first layer's pay. The covariance counts twice."""
        move = np.zeros(len(variances))
        move[:3] = firm, sorting / 2, workforce
        return move @ prior @ move

    assert cost(1, -1, 0) == pytest.approx(cost(1, 0, -1)) and cost(1, 0, -1) > 0
    assert cost(0, 1, -1) == pytest.approx(cost(1, 0, -1))


def test_the_allowance_for_markets_lies_on_the_side_to_which_they_move_the_estimate(
    sample, selected, monkeypatch
):
    firm = fit_of(sample.panel, selected, 0).intervals.loc["share_firm"]
    monkeypatch.setattr(selection, "market_loadings", lambda _: {})
    moved = firm.estimate - akm.correlated_ridge(sample.panel, draws=16).decomposition.share_firm
    lean = (firm.high - firm.estimate) - (firm.estimate - firm.low)
    assert 0.005 < lean < moved  # a first-order figure, which falls short of a refit's


@pytest.mark.parametrize(
    ("difference", "premium", "worker"),
    [
        ("premiums vary more", 1.5, 1),
        ("premiums vary less", 1 / 1.5, 1),
        ("premiums are lower", 1, 1),
        ("workforces vary more", 1, 1.08),
    ],
)
def test_the_worlds_change_firms_with_no_mover_as_they_say(difference, premium, worker):
    before, after = (
        poorly_linked_world("six years", name, 1500).source for name in (DIFFERENCES[0], difference)
    )
    unlinked = movers_of(before) == 0
    effects = ["firm_effect", "worker_effect"]
    ratios = after[unlinked][effects].std() / before[unlinked][effects].std()
    assert ratios.to_numpy() == pytest.approx([premium, worker], abs=0.04)
    noise = [rows.y - rows[effects].sum(axis=1) for rows in (before, after)]
    assert noise[0].to_numpy() == pytest.approx(noise[1])


@pytest.mark.parametrize(("further_links", "has_markets"), [(0, False), (20, False), (900, True)])
def test_the_branches_of_a_near_tree_are_not_taken_for_markets(further_links, has_markets):
    """Each of 400 firms is linked to an earlier one by a mover, and a match has one row."""
    rng = np.random.default_rng(0)
    later = np.arange(1, 400)
    near = rng.integers(390, size=further_links)
    one = np.append(later, near)
    other = np.append(rng.integers(later), near + rng.integers(1, 10, further_links))
    firm = np.concatenate([one, other, np.arange(400)])
    worker = np.concatenate([*[np.arange(len(one))] * 2, len(one) + np.arange(400)])
    y = rng.normal(size=worker.max() + 1)[worker] + rng.normal(size=400)[firm]
    frame = pd.DataFrame({"worker": worker, "firm": firm, "y": y + rng.normal(size=len(y))})
    panel = akm.Panel.from_frame(frame, worker="worker", firm="firm", outcome="y")
    fit = akm.correlated_ridge(panel, draws=16)
    assert ("market_firm" in fit.variances) == has_markets
    assert ("markets, which are groups" in " ".join(fit.notices)) != has_markets
