"""The gap between two groups: against dense algebra, by hand on a toy, and with bad input."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of
from dense_inference import CONTROLS, Rows, control_columns, sample_of
from economy import codes
from hypothesis import given, settings
from hypothesis import strategies as st
from leave_out_parts import smooth_matrix
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.simulation import Register, two_group_toy

ROLES = {"worker": "worker", "firm": "firm", "outcome": "log_wage"}
LINEAR = ["firm", "sorting", "pay_setting", "sorting_other", "pay_setting_other"]
FRAME = Register(workers=400, firms=15, years=5).draw()
PANEL = akm.Panel.from_frame(FRAME, **ROLES)


class DenseSide:
    """`premium` maps the group's outcomes to its effects at the `firms`."""

    def __init__(self, frame, firms, **options):
        self.panel = panel_of(frame, **options).leave_out_set()
        self.dense = Rows(self.panel, control_columns(frame, self.panel))
        rows = frame.iloc[self.panel.position]
        self.premium = self.dense.firm[[np.argmax(rows["firm"] == firm) for firm in firms]]
        self.rows = rows[rows["firm"].isin(firms)]


@pytest.mark.parametrize("controls", [None, CONTROLS])
@pytest.mark.parametrize("weights", [None, "hours"])
def test_every_term_matches_dense_algebra(weights, controls):
    frame, _ = sample_of(4, workers=200, firms=8)
    frame["half"] = frame["worker"] % 2
    frame["hours"] *= 1 + 2 * frame["half"]
    frame["y"] += 0.3 * frame["firm"] * (1 + frame["half"])
    frame = frame[(frame["firm"] > 0) | (frame["half"] == 1)]  # a firm that only one group has
    frame["w"] = frame["hours"] if weights else 1.0
    options = {"weights": weights, "controls": controls}
    table = akm.gap(
        panel_of(frame, **options), "half", reference="firm < 3 and trade > 0", population=False
    )

    firms = range(1, 8)
    a, b = (DenseSide(rows, firms, **options) for _, rows in frame.groupby("half"))
    both = pd.concat([a.rows, b.rows])

    def shares(rows):
        return (
            rows.groupby("firm")["w"].sum().reindex(firms, fill_value=0).to_numpy() / rows.w.sum()
        )

    base = shares(both.query("firm < 3 and trade > 0"))
    of_a, of_b = shares(a.rows) - base, shares(b.rows) - base
    on_premiums = {
        "firm": (-of_a, of_b),
        "sorting": (0 * of_a, of_b - of_a),
        "pay_setting": (-of_a, of_a),
        "sorting_other": (of_b - of_a, 0 * of_a),
        "pay_setting_other": (-of_b, of_b),
    }
    for term, pair in on_premiums.items():
        sums = [(w @ side.premium, side.dense) for w, side in zip(pair, (a, b), strict=True)]
        assert_allclose(table["estimate"][term], sum(w @ dense.raw for w, dense in sums))
        assert_allclose(table["se"][term] ** 2, sum(w @ dense.noise @ w for w, dense in sums))

    means = [np.average(side.rows["y"], weights=side.rows["w"]) for side in (a, b)]
    assert_allclose(table["estimate"]["outcome"], means[1] - means[0])
    centring = np.diag(shares(both)) - np.outer(shares(both), shares(both))
    cross = a.premium.T @ centring @ b.premium
    B = b.premium.T @ centring @ b.premium
    slope = a.dense.raw @ cross @ b.dense.raw / b.dense.corrected(B)
    assert_allclose(table["estimate"]["slope"], slope)

    # The slope's error is that of one quadratic form in both groups' outcomes.
    none = np.zeros((len(cross),) * 2)
    C = np.block([[none, cross / 2], [cross.T / 2, -slope * b.dense.C(B)]])
    noise = np.block([[smooth_matrix(a.panel), 0 * cross], [0 * cross.T, smooth_matrix(b.panel)]])
    y = np.append(a.dense.raw, b.dense.raw)
    variance = 4 * y @ C @ noise @ C @ y - 2 * np.trace(C @ noise @ C @ noise)
    assert_allclose(table["se"]["slope"], variance**0.5 / b.dense.corrected(B), rtol=0.02)
    share = len(b.rows) / (frame["half"] == 1).sum()
    assert table["share_of_rows_b"].iloc[0] == share < 1
    assert f"{share:.1%}" in table.attrs["notices"][0]


def test_the_toy_by_hand():
    table = akm.gap(akm.Panel.from_frame(two_group_toy(), **ROLES), "sex", reference="firm == 'A'")
    men_at_mens = (4 * 0.2 + 6 * 0.4) / 12
    men_at_womens = (4 * 0.2 + 2 * 0.4) / 12
    expected = {"sorting": men_at_mens - men_at_womens, "pay_setting": men_at_womens / 2}
    assert table["estimate"][[*expected, "slope"]].tolist() == pytest.approx(
        [*expected.values(), 0.5]
    )


@settings(derandomize=True, deadline=None, max_examples=6)
@given(st.integers(1, 15), st.integers(25, 50))
def test_the_parts_add_up_and_sorting_does_not_move_with_the_reference(firm, age):
    table = akm.gap(PANEL, "sex", reference=f"firm == {firm} or age == {age}")
    parts = table["estimate"]
    assert parts["sorting"] + parts["pay_setting"] == pytest.approx(parts["firm"])
    assert parts["sorting_other"] + parts["pay_setting_other"] == pytest.approx(parts["firm"])
    without = akm.gap(PANEL, "sex")
    pd.testing.assert_frame_equal(table.loc[without.dropna().index], without.dropna())
    assert without.dropna().index.tolist() == ["outcome", "sorting", "sorting_other", "slope"]
    assert "no_reference" in codes(without.attrs["notices"])


def test_the_table_names_its_reference_and_doubts_a_wide_one():
    narrow, wide = (akm.gap(PANEL, "sex", reference=r) for r in ("sector == 55", "year == 2001"))
    assert "where sector == 55" in akm.to_latex(narrow)
    assert "has 3 of the shared firms" in str(narrow.attrs["notices"])
    assert ["assumes away" in str(table.attrs["notices"]) for table in (narrow, wide)] == [
        False,
        True,
    ]


def test_planted_pay_setting_has_the_right_sign_and_size():
    frame = Register(workers=6000, firms=80).draw()
    table = akm.gap(akm.Panel.from_frame(frame, **ROLES), "sex", reference="sector == 55")
    truth = frame.query("sex == 'female'")["firm_effect"].mean() * (1 / 0.8 - 1)
    estimate, error = table.loc["pay_setting", ["estimate", "se"]]
    assert abs(estimate - truth) < 3 * error < truth
    assert abs(table["estimate"]["slope"] - 0.8) < 3 * table["se"]["slope"] < 0.1


@pytest.mark.parametrize(
    ("by", "reference", "message"),
    [
        ("worker % 3", None, "between two groups, and 'worker % 3' has 3"),
        ("firm > 7", None, "share no firms"),
        ("sex", "sector > 98", "selects no row"),
        ("sex", "sector", "sector"),
        ("worker == 1", None, "The group True cannot be used. There is no leave-out set"),
    ],
)
def test_bad_input_is_refused(by, reference, message):
    with pytest.raises(akm.InputError, match=message):
        akm.gap(PANEL, by, reference=reference)


def test_the_base_is_the_group_that_is_subtracted():
    usual, same, turned = (
        akm.gap(PANEL, "sex", base=base, reference="sector == 55")
        for base in (None, "female", "male")
    )
    pd.testing.assert_frame_equal(usual, same)
    terms = ["outcome", "firm", "sorting", "pay_setting"]
    mirrored = ["outcome", "firm", "sorting_other", "pay_setting_other"]
    assert_allclose(turned["estimate"][terms], -usual["estimate"][mirrored])
    assert "female less male" in akm.to_latex(turned)
    coded = akm.gap(PANEL, "worker % 2", base="1")  # as it comes from the command line
    assert "worker \\% 2 = 0 less worker \\% 2 = 1" in akm.to_latex(coded)
    with pytest.raises(akm.InputError, match="the groups are 'female' and 'male'"):
        akm.gap(PANEL, "sex", base="men")
