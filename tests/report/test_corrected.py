"""The report's corrected distributions give away no one's effect."""

import numpy as np
import pandas as pd
import pytest
from akmlib.report.corrected import Corrected
from akmlib.report.figures import plot_corrected
from akmlib.report.sections import Report

import akmlib as akm
from akmlib.inference.table import estimate

pytestmark = pytest.mark.slow

WORKERS = 1500


def report_of(firms=200, extra=0.0, largest=0.0, minimum=10, methods="correlated_ridge"):
    """Firm 0 pays an `extra` premium, and holds the share `largest` of the jobs besides its own."""
    random = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(4 * WORKERS), 4)
    firm = random.integers(firms, size=2 * WORKERS)
    firm = np.where(random.random(2 * WORKERS) < largest, 0, firm).repeat(2)
    y = random.normal(0, 0.3, WORKERS)[worker] + random.normal(0, 0.2, firms)[firm]
    y += random.normal(0, 0.05, len(y)) + extra * (firm == 0)
    frame = pd.DataFrame({"worker": worker, "firm": firm, "year": year, "y": y})
    roles = {"worker": "worker", "firm": "firm", "outcome": "y", "time": "year"}
    panel = akm.Panel.from_frame(frame, **roles, missing=[])
    return Report(estimate(panel, methods=methods), minimum)


def of_firms(corrected):
    return corrected.bins.query("side == 'firm'").reset_index(drop=True)


def test_it_is_the_distribution_in_bins_of_enough_units():
    report = report_of()
    corrected = Corrected.of(report)
    counts = corrected.bins["count"]
    assert counts.min() >= 10 and (counts % 10 == 0).all() and not corrected.notes

    found = akm.distribution(report.fits["all", "correlated_ridge"], "worker", weighted=False)
    inner = corrected.bins.query("side == 'worker'").iloc[1:-1]
    expected = WORKERS * (found.cdf(inner.high) - found.cdf(inner.low))
    np.testing.assert_allclose(inner["count"], expected, atol=5.5)
    gap = corrected.gaps.loc["90th less 10th", "Workers"]
    assert gap == pytest.approx(found.quantile(0.9) - found.quantile(0.1), rel=0.01)
    assert gap == float(f"{gap:.3g}")
    assert len(plot_corrected(corrected.bins).axes) == 2


def test_a_far_firm_is_in_an_open_bin():
    bins = of_firms(Corrected.of(report_of(extra=2.0)))
    assert bins.high.max() < 1 and bins["count"].min() >= 10


def test_a_firm_that_dominates_the_variance_withholds_its_side():
    corrected = Corrected.of(report_of(extra=10.0))
    assert of_firms(corrected).empty and list(corrected.gaps) == ["Workers"]
    assert "one firm dominates" in corrected.notes[-1]


def test_a_very_large_firm_makes_no_hump():
    bins = of_firms(Corrected.of(report_of(largest=0.3)))
    assert bins["count"].max() < 0.15 * bins["count"].sum()


def test_a_percentile_needs_enough_units_beyond_it():
    gaps = Corrected.of(report_of(firms=100)).gaps["Firms"]
    assert gaps.tolist()[:3] == ["withheld"] * 3
    assert gaps["75th less 25th"] > 0


@pytest.mark.parametrize(("firms", "minimum"), [(10, 1), (25, 10)])
def test_too_few_firms(firms, minimum):
    corrected = Corrected.of(report_of(firms=firms, minimum=minimum))
    assert of_firms(corrected).empty
    assert corrected.notes == ["There are too few firms to show the distribution of their effects."]


def test_without_correlated_ridge():
    corrected = Corrected.of(report_of(methods="ols"))
    assert corrected.bins.empty and corrected.gaps.empty and "no result" in corrected.notes[0]
