"""Each period's mean is taken out of the outcome, so that growth is no part of any share."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of, triple
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from payroll import payroll

import akmlib as akm
from akmlib.cli import main

FLAT = payroll()
GROWTH = 0.06 * (FLAT.year - 2011)
GROWING = FLAT.assign(y=FLAT.y + GROWTH)


def net(panel):
    """The outcome, in the frame's order."""
    return panel.outcome[np.argsort(panel.position)]


def demeaned(frame, weights=None):
    w = frame[weights] if weights else pd.Series(1, frame.index)
    means = (w * frame.y).groupby(frame.year).sum() / w.groupby(frame.year).sum()
    return frame.y - frame.year.map(means) + np.average(frame.y, weights=w)


@pytest.mark.parametrize("weights", [None, "hours"])
def test_the_outcome_is_net_of_each_period_s_mean_and_keeps_its_level(weights):
    frame = GROWING[(GROWING.x > -1) | (GROWING.year > 2013)].reset_index(drop=True)
    panel = panel_of(frame, time="year", weights=weights)
    assert_allclose(net(panel), demeaned(frame, weights))
    by_hand = panel_of(frame.assign(y=demeaned(frame, weights)), weights=weights)
    assert_allclose(
        triple(akm.kss(panel.leave_out_set())), triple(akm.kss(by_hand.leave_out_set()))
    )
    raw = np.cov(frame.y, aweights=frame[weights] if weights else None, ddof=0)
    assert panel.variance_parts["raw outcome variance"] == pytest.approx(raw)


def test_the_means_stay_without_a_time_or_on_request():
    for options in ({}, {"time": "year", "period_effects": False}):
        assert_allclose(net(panel_of(GROWING, **options)), GROWING.y)
    with pytest.raises(akm.InputError, match="True or False"):
        panel_of(GROWING, time="year", period_effects="no")


@settings(max_examples=6, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-3, 3), min_size=6, max_size=6),
    st.sampled_from([None, "hours"]),
    st.sampled_from([None, "x + C(tenure > 1)", "C(year)"]),
    st.integers(0, 99),
)
def test_no_path_of_prices_and_no_order_of_rows_moves_the_outcome(path, weights, controls, seed):
    options = {"time": "year", "weights": weights, "controls": controls}
    inflated = FLAT.assign(y=FLAT.y + np.array(path)[FLAT.year - 2011])
    shuffled = inflated.sample(frac=1, random_state=seed)
    assert np.ptp(panel_of(shuffled, **options).outcome - panel_of(FLAT, **options).outcome) < 1e-7


def test_a_condition_takes_the_means_of_its_own_rows():
    frame = GROWING.assign(y=GROWING.y + GROWTH * (GROWING.sex == "f"))
    condition = "sex == 'f' and year > 2011"
    later = panel_of(frame, time="year").where(condition)
    for panel in (later, panel_of(frame, time="year", where=condition)):
        assert_allclose(net(panel), demeaned(frame.query(condition)))


def test_a_period_of_a_few_rows_keeps_their_workers_effects():
    well_paid = FLAT.query("year == 2016 and 4.3 < y < 4.5").worker[:3]
    frame = FLAT[(FLAT.year < 2016) | FLAT.worker.isin(well_paid)]
    is_last = (frame.year == 2016).to_numpy()
    assert frame.y[is_last].mean() - frame.y.mean() > 0.2
    assert np.abs(net(panel_of(frame, time="year")) - frame.y).max() < 0.02
    # A level far beyond chance is the period's own, however few its rows.
    reformed = net(panel_of(frame.assign(y=frame.y + 5 * is_last), time="year"))
    assert reformed[is_last].mean() == pytest.approx(reformed.mean(), abs=0.02)


def test_daily_periods_remove_the_growth_and_little_else():
    days = 365 * (FLAT.year - 2011) + np.random.default_rng(0).integers(365, size=len(FLAT))
    frame = FLAT.assign(
        day=pd.Timestamp("2011") + pd.to_timedelta(days, "D"), y=FLAT.y + days / 3e3
    )
    panel = panel_of(frame, time="day", period="day")
    assert frame.y.var() > 1.2 * FLAT.y.var()
    assert panel.outcome.var() == pytest.approx(FLAT.y.var(), rel=0.05)


@pytest.mark.parametrize("fit", ["joint", "first-step"])
def test_a_control_that_rises_over_time_keeps_its_whole_coefficient(fit):
    frame = GROWING.assign(y=GROWING.y + 0.03 * GROWING.tenure)

    def slope(y, *others):
        columns = pd.concat([y, frame.tenure, *map(pd.get_dummies, others)], axis=1).astype(float)
        if fit == "joint":
            columns = pd.concat([columns, 1.0 * pd.get_dummies(frame.firm)], axis=1).to_numpy()
            columns = columns - columns.reshape(600, 6, -1).mean(axis=1).repeat(6, axis=0)
        columns = np.asarray(columns - columns.mean(axis=0))
        return np.linalg.lstsq(columns[:, 1:], columns[:, 0], rcond=1e-10)[0][0]

    # The means are of pay net of tenure, whose slope for that is fitted beside the years.
    part = slope(frame.y, frame.year) * frame.tenure
    deflated = demeaned(frame.assign(y=frame.y - part)) + part
    panel = panel_of(frame, time="year", controls="tenure", control_fit=fit)
    assert panel.coefficients["tenure"] == pytest.approx(slope(deflated))
    assert np.ptp(net(panel) - deflated + slope(deflated) * frame.tenure) < 1e-8
    assert abs(slope(deflated) - 0.03) < abs(slope(demeaned(frame)) - 0.03)


@pytest.mark.parametrize(
    "controls",
    [
        "C(year)",
        "year:C(sex)",
        "age + I(age**2)",
        "I(year - hired)",
    ],
)
def test_growth_is_removed_by_the_means_or_by_controls_for_the_time(controls):
    frame = GROWING.assign(hired=GROWING.year - GROWING.tenure)
    panel = panel_of(frame, time="year", controls=controls)
    assert np.std(net(panel) - FLAT.y) < 0.2 * GROWTH.std()


def test_a_prediction_has_its_period_s_mean_or_the_nearest_one():
    fit = akm.ols(panel_of(GROWING, time="year"))
    effects = FLAT.worker.map(fit.worker_effects) + FLAT.firm.map(fit.firm_effects)
    means = GROWING.groupby("year").y.mean()
    assert_allclose(fit.predict(GROWING), effects + FLAT.year.map(means))
    for year, nearest in {2020: 2016, 1999: 2011}.items():
        assert_allclose(fit.predict(FLAT.assign(year=year)), effects + means[nearest])
    assert_allclose(fit.predict(FLAT.drop(columns="year")), effects + means.mean())


@pytest.mark.parametrize("removed", [True, False])
def test_the_effects_folder_gives_back_the_fitted_values(tmp_path, capsys, removed):
    GROWING.to_csv(tmp_path / "pay.csv")
    options = "--worker worker --firm firm --outcome y --time year --controls x --methods ols"
    options += "" if removed else " --no-period-effects"
    files = [str(tmp_path / "pay.csv"), "--effects", str(tmp_path / "out")]
    assert main(["decompose", *files, *options.split()]) == 0
    assert ("net of each period's mean" in capsys.readouterr().err) == removed

    terms, workers, firms = (
        pd.read_csv(tmp_path / f"out/{name}.csv", index_col=0).filter(like="ols").iloc[:, 0]
        for name in ("coefficients", "workers", "firms")
    )
    fitted = terms["(intercept)"] + FLAT.worker.map(workers) + FLAT.firm.map(firms)
    fitted += terms["x"] * FLAT.x + [terms.get(f"(period {year})", 0) for year in FLAT.year]
    fit = akm.ols(panel_of(GROWING, time="year", controls="x", period_effects=removed))
    assert_allclose(fitted, fit.predict(GROWING))
    residual = GROWING.y - fitted
    assert residual.groupby(FLAT.worker).mean().abs().max() < 1e-7
    assert (residual.groupby(FLAT.year).mean().std() < 0.1 * GROWTH.std()) == removed
