"""With many occupations that few workers change, γ̂'s error must not pass for worker effects."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of

import akmlib as akm


def careers(seed=0, by_ability=0.0, occupations=150, switching=0.14, workers=2500, firms=40):
    """Four years. The share `by_ability` of the workers' variance is between occupations."""
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(4 * workers), 4)

    def changing(values, share):
        when = np.where(rng.random(workers) < share, rng.integers(1, 4, workers), 4)
        return values[worker, (year >= when[worker]) * 1]

    held = rng.integers(occupations, size=(workers, 2))
    occupation = changing(held, switching)
    firm = changing(rng.integers(firms, size=(workers, 2)), 0.4)
    ability = np.sqrt(by_ability) * rng.normal(0, 0.3, occupations)[held[:, 0]]
    mu = (ability + np.sqrt(1 - by_ability) * rng.normal(0, 0.3, workers))[worker]
    net = mu + rng.normal(0, 0.15, firms)[firm] + rng.normal(0, 0.25, len(mu))
    columns = {"worker": worker, "firm": firm, "occupation": occupation, "mu": mu, "net": net}
    return pd.DataFrame(columns).assign(y=net + rng.normal(0, 0.2, occupations)[occupation])


@pytest.fixture(scope="module", params=[0, 0.3], ids=["at random", "by ability"])
def draws(request):
    """Several, since one draw's error in γ̂ moves the worker share by about 0.02."""
    frames = [careers(seed, request.param) for seed in range(4)]
    return [(frame, panel_of(frame, controls="C(occupation)")) for frame in frames]


def test_ridge_s_worker_share_is_near_that_with_the_true_coefficients(draws):
    def shares(frame, panel):
        known = map(panel.with_outcome, (frame["net"].to_numpy()[panel.position], panel.outcome))
        fits = (akm.ridge(each, akm.Penalties(0.7, 3)) for each in (panel, *known))
        return [fit.decomposition.share_worker for fit in fits]

    found, true, unshrunk = np.mean([shares(*draw) for draw in draws], axis=0)
    assert unshrunk - true > 0.03
    assert abs(found - true) < (unshrunk - true) / 3


@pytest.mark.slow
def test_correlated_ridge_s_worker_share_is_near_the_truth_and_its_interval_is_wider(draws):
    table = pd.DataFrame(akm.correlated_ridge(p).intervals.loc["share_worker"] for _, p in draws)
    truth = np.array([frame["mu"].var() / frame["net"].var() for frame, _ in draws])
    panel = draws[0][1]
    unshrunk = akm.correlated_ridge(panel.with_outcome(panel.outcome)).intervals.loc["share_worker"]
    assert unshrunk["low"] - truth[0] > 0.06
    assert abs(np.mean(table["estimate"] - truth)) < 0.025
    assert ((table["low"] < truth) & (truth < table["high"])).sum() >= 3
    assert (table["high"] - table["low"]).min() > unshrunk["high"] - unshrunk["low"]


def test_coefficients_that_are_well_measured_are_left_as_they_are():
    panel = panel_of(careers(0, 0.3, occupations=4, switching=0.5), controls="C(occupation)")
    fit = akm.ridge(panel, akm.Penalties(1, 1))
    pd.testing.assert_series_equal(fit.panel.coefficients, panel.coefficients)


def test_a_prediction_uses_the_coefficients_that_the_effects_were_fitted_with():
    frame = careers()
    panel = panel_of(frame, controls="C(occupation)")
    fit = akm.ridge(panel, akm.Penalties(1, 1))
    assert not np.allclose(fit.panel.coefficients, panel.coefficients, atol=0.01)
    # At ridge's optimum, a worker's residuals add up to the penalty times their effect.
    misses = (frame["y"] - fit.predict(frame)).groupby(frame["worker"]).sum()
    assert misses.to_numpy() == pytest.approx(fit.worker_effects.to_numpy(), abs=1e-6)


def test_sorting_that_runs_through_the_occupations_is_kept():
    frame = careers(by_ability=0.5, occupations=100, switching=0.1, workers=4000)
    first = frame.groupby("worker").transform("first")
    ability = first.groupby("occupation")["mu"].transform("mean")
    firm = frame["firm"] + 40 * ((ability > 0) ^ (frame["firm"] != first["firm"]))
    frame = frame.assign(firm=firm, y=frame["y"] + 0.4 * (firm >= 40))
    panel = panel_of(frame, controls="C(occupation)")
    unshrunk = panel.with_outcome(panel.outcome)
    found, unbiased = (akm.correlated_ridge(each).decomposition.cov for each in (panel, unshrunk))
    assert found == pytest.approx(unbiased, rel=0.06)
