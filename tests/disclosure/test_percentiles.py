"""The report's gaps between percentiles give away no one's effect."""

import numpy as np
import pandas as pd
import pytest

import akmlib as akm
from akmlib.report import Plan
from akmlib.report.findings import Findings

pytestmark = pytest.mark.slow


def report_of(
    workers=1500, firms=200, chief=0.0, largest=0.0, minimum=10, methods="correlated_ridge"
):
    """Worker 0 earns `chief` more."""
    random = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(4 * workers), 4)
    firm = random.integers(firms, size=2 * workers).repeat(2)
    firm[random.random(2 * workers).repeat(2) < largest] = 0  # which pays a usual premium
    y = random.normal(0, 0.3, workers)[worker] + np.append(0.2, random.normal(0, 0.2, firms))[firm]
    y += random.normal(0, 0.05, len(y)) + chief * (worker == 0)
    frame = pd.DataFrame({"worker": worker, "firm": firm, "year": year, "y": y})
    roles = {"worker": "worker", "firm": "firm", "outcome": "y", "time": "year"}
    panel = akm.Panel.from_frame(frame, **roles, missing=[])
    return Findings(panel, Plan(methods=methods, minimum_count=minimum), "")


def test_they_are_those_of_the_corrected_distribution():
    report = report_of()
    found = akm.distribution(report.results.fits["all", "correlated_ridge"], "worker", False)
    gap = report.percentile_gaps.loc["90th less 10th", "Workers"]
    assert gap == pytest.approx(found.quantile(0.9) - found.quantile(0.1), rel=0.01)
    assert gap == float(f"{gap:.3g}")


def test_a_worker_who_stands_out_withholds_them_though_the_variance_is_shown():
    """The variance, less the one that the percentiles imply, would be that worker's."""
    report = report_of(chief=5.3, firms=60, workers=3000)
    assert len(report.table) == 1 and "Workers" not in report.percentile_gaps


def test_a_percentile_needs_enough_units_beyond_it():
    gaps = report_of(firms=100).percentile_gaps["Firms"]
    assert gaps.dropna().index.tolist() == ["75th less 25th"]
    assert list(report_of(firms=25).percentile_gaps) == ["Workers"]


def test_there_are_none_without_correlated_ridge():
    assert report_of(methods="ols").percentile_gaps.empty


def test_a_large_firm_withholds_them_though_it_passes_in_the_variance():
    """They give the variance over firms, and that over rows is more by the large firm's part."""
    report = report_of(largest=0.25, workers=3000)
    assert len(report.table) == 1 and list(report.percentile_gaps) == ["Workers"]
