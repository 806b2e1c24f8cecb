"""The exhibits of the overview and of the two notebooks on theory."""

import numpy as np
import pandas as pd
import pytest

from akmlib import Panel, Penalties
from akmlib.paper import overview, theory
from akmlib.simulation import paper_design, simulate
from akmlib.theory import Realised, gaps_as_the_network_grows

pytestmark = pytest.mark.slow


def test_each_bar_stands_by_its_method_and_only_a_known_truth_is_drawn():
    ours = pd.DataFrame(
        {
            "share_2cov": [-0.1, 0.02],
            "share_2cov_low": [None, -0.01],
            "share_2cov_high": [None, 0.05],
        },
        ["ols", "kss"],
    )
    published = pd.DataFrame({"share_2cov": [0.3]}, ["kss"])
    left, right = overview.reported_sorting({"a": ours, "b": published}, {"a": 0.07}).axes
    names = [label.get_text() for label in left.get_yticklabels()]

    def bars(axes):
        return {names[round(bar.get_center()[1])]: bar.get_width() for bar in axes.patches}

    def truths(axes):
        return [line.get_xdata()[0] for line in axes.lines if line.is_dashed()]

    assert bars(left) == {"OLS": -0.1, "KSS": 0.02}
    assert bars(right) == {"KSS": 0.3}
    assert [-0.01, 0.05] in [list(line.get_xdata()) for line in left.lines]
    assert (truths(left), truths(right)) == ([0.07], [])
    assert [text.get_text() for text in left.texts] == ["−0.10", "0.02", "Truth: 0.07"]


def test_players_beyond_the_axes_are_counted():
    ols = pd.Series(np.r_[np.linspace(0, 1, 1999), 50])
    figure = overview.shrinkage(ols, ols / 2, pd.Series(["few", "many"] * 1000))
    low, high = figure.axes[1].get_xlim()
    assert high < 2
    assert figure.get_supxlabel().startswith(f"{np.sum((ols < low) | (ols > high))} players")


def test_weak_eigenvalues_are_drawn_as_shares():
    spectra = {"ols": {2: np.array([0.01, 0.5]), 4: np.array([0.01, 0.2, 0.5, 1])}}
    pile, growth = theory.spectra(spectra, weak=0.05).axes
    assert list(pile.lines[0].get_ydata()) == [0.25, 0.5, 0.75, 1]
    assert list(growth.lines[0].get_ydata()) == [0.5, 0.25]


@pytest.fixture(scope="module")
def growth():
    designs = [paper_design(2, firms) for firms in (60, 100)]
    return gaps_as_the_network_grows(designs, Penalties(1, 1), ("bias_firm",), 0.01, 2, seed=0)


def test_a_bound_shares_its_gaps_axes_and_is_drawn_only_where_it_applies(growth):
    (axes,) = theory.gaps_and_bounds(growth.loc[["tuned", "log squared"]], columns=2).axes
    covered = growth.loc["log squared"]
    _tuned_gap, gap, bound = (line.get_ydata() for line in axes.lines)
    np.testing.assert_allclose(gap, covered["mean_gap"] / np.sqrt([60, 100]))
    np.testing.assert_allclose(bound, covered["bound"] / np.sqrt([60, 100]))
    assert axes.texts[-1].get_text().strip() == f"× {bound[-1] / gap[-1]:,.0f}"


def test_the_verdict_counts_only_gaps_that_a_theorem_covers(growth):
    assert "8 gaps, and none of them broke" in theory.verdict(growth, 2)
    assert "8 gaps, and 4 of them broke" in theory.verdict(growth.assign(violations=1), 2)
    assert "holds at none" in theory.verdict(growth.loc[["tuned"]], 2)


def test_only_the_uncorrected_lemma_fails_until_the_laplacian_is_wrong(monkeypatch):
    model, effects = paper_design(2, 60)
    wages = simulate(model, effects)
    network = Panel.from_frame(wages, worker="worker", firm="firm", outcome="y").network

    def failures():
        holds = theory.lemma_checks(model, network, Penalties(1, 2))["holds"]
        return set(holds[~holds].index.get_level_values("lemma"))

    assert failures() == {"2.2 as printed"}
    right = Realised.laplacian
    monkeypatch.setattr(Realised, "laplacian", lambda *given: -right(*given))
    assert {"2.1", "2.3"} <= failures()
