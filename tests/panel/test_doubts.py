"""Notices of capped pay and of firm IDs that hold too much, and their absence from sound data."""

import numpy as np
import pytest
from dense_algebra import panel_of
from economy import ROLES, codes, register

import akmlib as akm

FRAME = register(workers=400)


def test_pay_at_a_cap_is_counted_in_each_period():
    cap = FRAME.y.quantile(0.9) + 0.01 * (FRAME.year - 2013)
    frame = FRAME.assign(y=np.exp(FRAME.y.clip(upper=cap)))
    panel = panel_of(frame, time="year", log=True, controls="x")
    (notice,) = panel.notices
    assert (notice.code, notice.facts["share"]) == (
        "top_coded",
        pytest.approx((FRAME.y > cap).mean(), abs=0.002),
    )
    assert codes(panel_of(frame).notices) == {"top_coded"}
    assert not panel.where(f"y < {np.exp(cap.min()) - 0.01}").notices


@pytest.mark.parametrize("time", [{}, {"time": "start", "period": "day"}])
def test_strays_and_rounding_do_not_hide_a_cap(time):
    y = FRAME.y.clip(upper=FRAME.y.quantile(0.85)) + 1e-5 * FRAME.part
    (notice,) = panel_of(FRAME.assign(y=y.mask(y.index < 3, 9)), **time).notices
    assert notice.facts["share"] == pytest.approx(0.15, abs=0.003)


@pytest.mark.parametrize("outcome", [FRAME.y, FRAME.y.round(1), FRAME.hours % 5, FRAME.hours > 7])
def test_an_outcome_with_no_pile_at_its_top_gets_no_notice(outcome):
    assert not panel_of(FRAME.assign(y=outcome), time="year").notices


@pytest.mark.parametrize(
    ("firm", "code", "named"),
    [
        (["firm", "sex"], "network_split", "'sex'"),
        ("firm_sex", "network_split", "such as sex"),
        (["year", "firm"], "matches_split", "'year'"),
        ("firm_year", "matches_split", "the period"),
    ],
)
def test_an_id_that_splits_the_network_or_the_matches(firm, code, named):
    text = FRAME.firm.astype(str)
    frame = FRAME.assign(firm_sex=text + FRAME.sex, firm_year=FRAME.firm * 10_000 + FRAME.year)
    frame.loc[0, "sex"] = {"m": "f", "f": "m"}[frame.sex[0]]
    (notice,) = akm.Panel.from_frame(frame, **ROLES | {"firm": firm}, time="year").notices
    assert notice.code == code and named in notice


def test_plants_within_firms_get_no_notice():
    frame = FRAME.assign(siren=(FRAME.firm + 1) // 2, nic=FRAME.firm % 2)
    assert not akm.Panel.from_frame(frame, **ROLES | {"firm": ["siren", "nic"]}).notices
