"""KSS from the matches' means and a few passes over blocks is KSS from all the rows at once."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of, random_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.data import stored
from akmlib.estimators.leave_out import components, regression, standard_errors

FORMULAS = [None, "x + C(year)", "C(sector):C(year) + I((year + 2000)**3):x"]


def frame_of(seed):
    frame = random_frame(seed, workers=70, firms=7, years=5)
    generator = np.random.default_rng(seed)
    frame["hours"] = generator.uniform(1, 4, len(frame))
    frame["y"] += 0.3 * generator.standard_t(4, len(frame))
    return frame.assign(sector=frame["firm"] % 2)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.integers(0, 999), st.sampled_from([None, "hours"]), st.sampled_from(FORMULAS), st.booleans()
)
def test_both_routes_give_every_interval(seed, weights, controls, is_weak):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "ROWS_IN_A_BLOCK", 60)
        patch.setattr(regression, "ALWAYS_AFFORDABLE", 0)
        patch.setattr(regression, "NEGLIGIBLE", np.inf)
        patch.setattr(standard_errors, "WEAK_RATIO", 0.0 if is_weak else 1.0)
        panel = panel_of(frame_of(seed), time="year", weights=weights, controls=controls)
        sample = panel.leave_out_set()
        on_means = akm.kss(sample, standard_errors=True), akm.ols_debiased(sample)
        patch.setattr(
            components, "_regression", lambda workspace, _: regression.Regression(workspace)
        )
        on_rows = akm.kss(sample, standard_errors=True), akm.ols_debiased(sample)
    for one, other in zip(on_means, on_rows, strict=True):
        assert_allclose(one.to_series(), other.to_series(), rtol=1e-9)
    pd.testing.assert_frame_equal(on_means[0].intervals, on_rows[0].intervals, rtol=2e-4)
    pd.testing.assert_frame_equal(on_means[0].eigenvalues, on_rows[0].eigenvalues, rtol=2e-3)


def test_the_results_table_copies_no_row_of_a_sample(monkeypatch):
    monkeypatch.setattr(regression, "ALWAYS_AFFORDABLE", 0)
    monkeypatch.setattr(regression, "NEGLIGIBLE", np.inf)
    frame = frame_of(0)
    apart = frame.head(10).assign(worker=lambda rows: rows["worker"] + 500, firm=99)
    panel = panel_of(pd.concat([frame, apart]), time="year", weights="hours", controls="x")
    monkeypatch.setattr(
        stored.Selection, "whole", property(lambda _: pytest.fail("It was copied."))
    )
    table = akm.decompose(panel, methods="ols,ols_debiased,kss", standard_errors=True)
    assert (table["observations"] <= len(frame)).all() and table["se_cov"].iloc[-1] > 0
