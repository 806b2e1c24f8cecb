from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import akmlib as akm
from akmlib.estimators.decomposition import SHARES
from akmlib.paper import network_statistics
from akmlib.paper.printed import DADS_SAMPLE, TABLE_3
from akmlib.simulation import stand_in_sample
from akmlib.simulation.stand_in import CALIBRATED, PRINTED_VARIANCE

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def whole():
    return stand_in_sample()


@pytest.fixture(scope="module")
def inner(whole):
    return whole.on(whole.panel.leave_out_set())


def test_the_network_has_the_printed_size(whole):
    ours = network_statistics(whole.panel.largest_component())
    ours["components"] = whole.panel.network.components
    printed = DADS_SAMPLE.drop(["worker_penalty", "firm_penalty"])
    np.testing.assert_allclose(pd.Series(ours)[printed.index], printed, rtol=0.08)


def test_the_fitted_rows_are_near_the_printed_ones(whole, inner):
    """One draw, whose sd is up to 0.02. The calibration script checks the mean of twenty."""
    for name, panel in {
        "largest": whole.panel.largest_component(),
        "leave-out": inner.panel,
    }.items():
        printed = TABLE_3.loc[name].drop("ridge")
        ours = akm.decompose(panel, methods=list(printed.index), sample=name)
        np.testing.assert_allclose(ours[SHARES], printed, atol=0.04)


def test_the_noise_is_unrelated_to_the_effects(whole):
    rows = whole.source.iloc[whole.panel.position]
    for side in ("worker", "firm"):
        assert abs(np.corrcoef(whole.noise, rows[f"{side}_effect"])[0, 1]) < 0.02


@settings(derandomize=True, max_examples=4, deadline=None)
@given(st.floats(0.05, 0.35), st.floats(-0.1, 0.1), st.integers(0, 99))
def test_sorting_and_segregation_are_set_apart(whole, segregation, sorting, seed):
    sample = replace(CALIBRATED, sorting=sorting, segregation=segregation).paid_to(whole, seed)
    rows = sample.source
    mu, phi = rows["worker_effect"], rows["firm_effect"]
    by_type = mu.cov(rows["firm_type"]) ** 2 / rows["firm_type"].var()
    moments = np.array([mu.var(), phi.var(), 2 * mu.cov(phi), by_type]) / PRINTED_VARIANCE
    expected = [CALIBRATED.worker, CALIBRATED.firm, sorting, segregation]
    np.testing.assert_allclose(moments, expected, atol=0.025)
    between = mu.groupby(rows["firm"]).transform("mean").var() / rows["y"].var()
    assert sample.segregation == pytest.approx(between)


def test_movers_noise_falls_on_split_years_only(whole):
    sample = replace(CALIBRATED, match=0, noise=0.1, movers_noise=0.3).paid_to(whole)
    rows = sample.source
    noise = rows["y"] - rows["worker_effect"] - rows["firm_effect"]
    variances = noise.groupby(rows["days"] < 360).var() / PRINTED_VARIANCE
    np.testing.assert_allclose(variances, [0.1, 0.4], rtol=0.03)


def test_ridge_reads_segregation_as_sorting_and_kss_does_not(inner):
    sample = replace(CALIBRATED, sorting=0, segregation=0.3).paid_to(inner)
    table = akm.decompose(sample.panel, methods=["ridge", "kss"], sample="leave-out")
    ridge, kss = table["share_2cov"] - sample.truth.share_2cov
    assert abs(kss) < 0.03 < 0.06 < ridge


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": -0.1}, "no negative variance"),
        ({"sorting": np.nan}, "finite"),
        ({"segregation": 0.5}, "from 0 to 0.376"),
        ({"segregation": 0, "sorting": 0.1}, "needs workers to differ"),
    ],
)
def test_impossible_wages_are_refused(change, message):
    with pytest.raises(akm.InputError, match=message):
        replace(CALIBRATED, **change)
