"""The worker share's interval holds the true share, whatever noise lasts in a match."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of

import akmlib as akm

NOISE_SD = 0.25


def market(years=6, match=0.0, serial=0.0, workers=6000, firms=60):
    """Half the workers move once. The noise has a `match` effect, and is AR(1) within a match."""
    rng = np.random.default_rng(0)
    moves_in = np.where(rng.random(workers) < 0.5, rng.integers(1, years, workers), years)
    job = (np.arange(years) >= moves_in[:, None]) * 1
    noise = rng.normal(0, NOISE_SD, (workers, years))
    for year in range(1, years):
        kept = serial * (moves_in != year)
        noise[:, year] = kept * noise[:, year - 1] + np.sqrt(1 - kept**2) * noise[:, year]
    noise += np.take_along_axis(rng.normal(0, match, (workers, 2)), job, axis=1)
    employers = rng.integers(firms, size=(workers, 1)) + [0, 1] * rng.integers(
        1, firms, (workers, 1)
    )
    firm = np.take_along_axis(employers % firms, job, axis=1).ravel()
    worker = np.arange(workers).repeat(years)
    mu, phi = rng.normal(0, 0.3, workers)[worker], rng.normal(0, 0.15, firms)[firm]
    columns = {"worker": worker, "firm": firm, "mu": mu, "noise": noise.ravel()}
    frame = pd.DataFrame(columns).assign(y=mu + phi + noise.ravel())
    return frame.assign(stays=(moves_in == years)[worker], w=rng.uniform(1, 4, len(frame)))


def intervals_of(frame, weights=None, **options):
    panel = panel_of(frame, weights=weights).leave_out_set()
    assert panel.observations == len(frame)
    return akm.kss(panel, standard_errors=True, **options).intervals


def true_share(frame, column, weights=None):
    spread = np.cov(frame[[column, "y"]].T, aweights=frame[weights] if weights else None)
    return spread[0, 0] / spread[1, 1]


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"match": 0.2}, None),
        ({"serial": 0.7}, None),
        ({"match": 0.2, "years": 2}, None),
        ({"match": 0.2, "serial": 0.5}, "w"),
        ({"match": 0.2, "years": 2}, "w"),
    ],
)
def test_the_interval_holds_the_truth_that_the_estimate_overstates(options, weights):
    frame = market(**options)
    table = intervals_of(frame, weights)
    worker, residual = table.loc["share_worker"], table.loc["share_residual"]
    truth = true_share(frame, "mu", weights)
    assert worker.low < truth < worker.estimate - 3 * worker.se
    assert residual.estimate + 3 * residual.se < true_share(frame, "noise", weights) < residual.high
    assert worker.high == pytest.approx(worker.estimate + 1.959964 * worker.se)
    assert residual.low == pytest.approx(residual.estimate - 1.959964 * residual.se)


@pytest.mark.parametrize("years", [2, 6])
def test_it_reaches_down_by_the_match_effects_of_the_stayers(years):
    frame = market(years, match=0.2)
    worker = intervals_of(frame).loc["var_worker"]
    further = worker.estimate - 1.96 * worker.se - worker.low
    assert further == pytest.approx(frame["stays"].mean() * 0.2**2, rel=0.15)


@pytest.mark.parametrize(("years", "weights"), [(6, None), (2, None), (6, "w")])
def test_under_independent_noise_it_is_little_wider_than_a_normal_one(years, weights):
    frame = market(years)
    worker = intervals_of(frame, weights).loc["share_worker"]
    assert worker.low < true_share(frame, "mu", weights) < worker.high
    assert 2 * 1.9599 <= (worker.high - worker.low) / worker.se < 1.5 * 2 * 1.96


def test_with_no_stayer_it_is_the_normal_one():
    worker = intervals_of(market(match=0.2, workers=2000).query("not stays")).loc["share_worker"]
    assert worker.low == pytest.approx(worker.estimate - 1.959964 * worker.se)
