"""The coverage study counts what it says, and its figures show those counts."""

import numpy as np
import pandas as pd
import pytest

import akmlib as akm
from akmlib import compute_on
from akmlib.paper import plot_coverage, plot_sampling_errors
from akmlib.simulation import Population, market_frame, study
from akmlib.simulation.coverage import coverage


def test_coverage_is_a_count_in_which_an_empty_interval_misses():
    runs = pd.DataFrame(
        {
            "estimate": [1.0, 1.5, 3.0, 1.0],
            "se": [0.1, 0.1, 0.1, np.nan],
            "low": [0.8, 0.9, 2.0, np.nan],
            "high": [1.2, 1.7, 3.2, np.nan],
        }
    ).assign(truth=1.0, var_outcome=5.0, kind="normal", component="cov")
    runs = runs.assign(share_low=2 * runs["low"] / 5, share_high=2 * runs["high"] / 5)
    row = coverage(runs, ["component"]).loc["cov"]
    assert row[["coverage", "normal coverage", "share's coverage"]].tolist() == [0.5, 0.25, 0.5]


def test_each_case_of_a_study_has_its_own_draws_and_its_place_in_the_figures():
    case = Population.of(market_frame(200, 10)), "heavy tails", "match"
    with compute_on(1):
        runs = study({"one": case, "two": case}, draws=3, seed=0)
    assert runs["estimate"].nunique() == len(runs) == 18
    table = coverage(runs, ["case", "component"])
    drawn = plot_coverage(table, 3).axes[2].lines[0].get_xdata()
    assert list(drawn) == (100 * table.xs("cov", level="component")["coverage"]).tolist()
    figure = plot_sampling_errors(runs[runs["component"] == "cov"])
    assert [axes.get_title("left") for axes in figure.axes] == ["one", "two"]
    with pytest.raises(akm.InputError, match="2 or more"):
        study({"one": case}, draws=1, seed=0)
