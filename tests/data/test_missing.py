"""Codes for none outside the IDs and the outcome, and dates that stand for no date."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of
from economy import ROLES, least_squares, register
from numpy.testing import assert_allclose

import akmlib as akm

FRAME = register()
HOLES = FRAME.index % 10 == 3
KEPT = FRAME[~HOLES]


@pytest.fixture(params=["frame", "csv"])
def admit(request, tmp_path):
    def admit(frame, **options):
        if request.param == "frame":
            return panel_of(frame, **options)
        frame.to_csv(tmp_path / "a.csv", index=False)
        return akm.read_panel(tmp_path / "a.csv", **ROLES, **options)

    return admit


@pytest.mark.slow
@pytest.mark.parametrize("code", [-1, 9999, -99.9, "refused"])
def test_a_column_s_own_code_is_missing_in_any_role(admit, code):
    missing = [code] if code == "refused" else {"v": [code]}  # a word is no true value

    def holed(name):
        return FRAME.assign(v=FRAME[name].astype(object).mask(HOLES, code).infer_objects())

    panel = admit(holed("hours"), controls="I(v**2)", missing=missing)
    assert_allclose(panel.coefficients, least_squares(KEPT, KEPT.hours**2)[0])
    for name, role, reason in [("hours", "weights", "weight"), ("year", "time", "time")]:
        panel = admit(holed(name), **{role: "v"}, missing=missing)
        assert panel.dropped == {f"missing {reason}": HOLES.sum()}
    assert admit(holed("part"), controls="C(v)", missing=missing).observations == len(KEPT)
    panel = admit(holed("hours"), missing=missing)
    assert panel.where("v < 30").observations == (KEPT.hours < 30).sum()
    assert akm.project(panel, "v").attrs["notices"][-1].counts == {"rows": HOLES.sum()}


@pytest.mark.parametrize(
    "use", [{"controls": "v"}, {"controls": "C(v)"}, {"weights": "v"}, {"where": "v > 0"}]
)
def test_a_plain_code_in_another_column_is_refused_until_it_is_settled(admit, use):
    frame = FRAME.assign(v=(1 + FRAME.hours % 4).mask(HOLES, 999))
    with pytest.raises(akm.InputError, match="'v' holds 999.* --missing v=999.* --missing v= "):
        admit(frame, **use, missing=[999])
    assert admit(frame, **use, missing={"V": [999]}).observations == len(KEPT)
    assert admit(frame, **use, missing=[999, "v="]).observations == len(FRAME)


def test_a_plain_code_needs_no_settling_if_it_is_zero_or_in_no_row_that_is_used(admit):
    assert admit(FRAME, controls="part", missing=[0]).dropped == {}
    frame = FRAME.assign(firm=FRAME.firm.mask(HOLES, -9), hours=FRAME.hours.mask(HOLES, -9))
    panel = admit(frame, controls="hours", missing=[-9])
    assert_allclose(panel.coefficients, least_squares(KEPT, KEPT.hours)[0])


def test_codes_are_asked_for_in_the_time_and_in_a_column_that_is_named_later():
    frame = FRAME.assign(wave=(FRAME.year - 2010).mask(HOLES, -9))
    with pytest.raises(akm.InputError, match="'wave' holds -9"):
        panel_of(frame, time="wave", missing=[-9])
    with pytest.raises(akm.InputError, match="'wave' holds -9"):
        akm.project(panel_of(frame, missing=[-9]), "wave")
    with pytest.raises(akm.InputError, match="no column 'waves'"):
        panel_of(frame, missing={"waves": [-9]})


def test_a_column_s_own_codes_replace_the_plain_ones():
    frame = FRAME.assign(firm=FRAME.firm.mask(HOLES, 99))
    assert panel_of(frame, missing=[99]).dropped["missing worker"] == 5
    for missing in ({"firm": 99}, "firm=99", "99; worker=", [99, "worker="]):
        assert panel_of(frame, missing=missing).dropped == {"missing firm": HOLES.sum()}


def test_a_formula_may_test_for_a_code_that_is_a_value_and_new_rows_heed_the_others():
    frame = FRAME.assign(v=FRAME.hours.mask(HOLES, -9))
    panel = panel_of(frame, controls="I(v == -9) + max(v, 0)", missing=[-9, "v="])
    assert_allclose(panel.coefficients, least_squares(frame, HOLES, frame.v.clip(0))[0])
    fit = akm.ols(panel_of(FRAME, controls="hours", missing={"hours": [-9, 99]}))
    with pytest.warns(UserWarning, match="2 of 3 rows"):
        assert fit.predict(FRAME[:3].assign(hours=[-9, 99, 50])).isna().tolist() == [
            True,
            True,
            False,
        ]


@pytest.mark.parametrize("code", [0, 9999])
def test_a_placeholder_among_years_that_get_a_slope_is_refused(admit, code):
    hired = FRAME.year - FRAME.hours // 5
    frame, formula = FRAME.assign(hired=hired.mask(HOLES, code)), "I(year - hired)"
    with pytest.raises(akm.InputError, match="'hired' holds years.* --missing hired="):
        admit(frame, controls=formula)
    panel = admit(frame, controls=formula, missing={"hired": [code]})
    assert_allclose(panel.coefficients, least_squares(KEPT, KEPT.hours // 5)[0])
    assert admit(frame, controls=formula, missing={"hired": []}).dropped == {}
    assert admit(frame, controls="C(hired)").dropped == {}


def test_a_long_code_is_matched_exactly_beside_a_decimal_one():
    none = 10**17 + 99
    frame = FRAME.assign(firm=(none - FRAME.firm).mask(HOLES, none))
    assert panel_of(frame, missing=[none, 99.99]).dropped == {"missing firm": HOLES.sum()}


@pytest.mark.parametrize(
    ("spelling", "placeholder"),
    [
        ("%Y", "9999"),
        ("%Y", "0"),
        ("%Y%m%d", "99991231"),
        ("%Y%m%d", "0"),
        ("%Y%m%d", "20991231"),
        ("%d%m%Y", "31129999"),
        ("%m%d%Y", "99999999"),
        ("%Y%m", "999999"),
        ("%Y-%m-%d", "9999-12-31"),
        ("%Y-%m-%d", "0000-00-00"),
        ("%d/%m/%Y", "01/01/1900"),
    ],
)
def test_a_placeholder_is_no_period(admit, spelling, placeholder):
    time = FRAME.start.dt.strftime(spelling).mask(HOLES, placeholder)
    time = time.astype(np.int64) if time.str.isdigit().all() else time
    panel = admit(FRAME.assign(t=time), time="t", period="year")
    assert panel.to_frame().time.tolist() == FRAME.year[panel.position].tolist()
    assert panel.dropped == {"missing time": HOLES.sum()}


def test_quarters_and_fractions_of_a_year_as_numbers(admit):
    quarter = FRAME.start.dt.quarter
    for time in (100 * FRAME.year + quarter, 10 * FRAME.year + quarter):
        panel = admit(FRAME.assign(t=time), time="t", period="quarter")
        right = FRAME.start.dt.to_period("Q")[panel.position]
        assert panel.to_frame().time.tolist() == right.tolist()
    panel = admit(FRAME.assign(t=FRAME.year + (quarter - 1) / 4), time="t", period="year")
    assert panel.period_labels.tolist() == list(range(2011, 2016))
    assert admit(FRAME.assign(t=FRAME.year - 2011), time="t").dropped == {}
    with pytest.raises(akm.InputError, match="neither a year nor a date"):
        admit(
            FRAME.assign(t=FRAME.year * 1000 + FRAME.start.dt.day_of_year), time="t", period="year"
        )


def test_an_open_spell_has_no_length_but_ends_after_any_date(admit):
    frame = FRAME.assign(stop=FRAME.stop.dt.as_unit("us").mask(HOLES, np.datetime64("9999-12-31")))
    panel = admit(frame, controls="I(stop - start)")
    assert_allclose(panel.coefficients, least_squares(KEPT, (KEPT.stop - KEPT.start).dt.days)[0])
    assert panel.dropped == {"infinite or undefined control": HOLES.sum()}
    panel = admit(frame, controls="I(stop > '2014-01-01')")
    assert_allclose(panel.coefficients, least_squares(frame, HOLES | (FRAME.stop > "2014"))[0])


def test_quarters_in_a_text_file_are_categories_unless_they_are_subtracted(tmp_path):
    quarter = FRAME.start.dt.quarter
    FRAME.assign(q="2003q" + quarter.astype(str), first="2003q1").to_csv(tmp_path / "a.csv")
    for formula, columns in [
        ("q", pd.get_dummies(quarter, drop_first=True)),
        ("I(q - first)", quarter.map({1: 0, 2: 90, 3: 181, 4: 273})),
    ]:
        panel = akm.read_panel(tmp_path / "a.csv", **ROLES, controls=formula)
        assert_allclose(panel.coefficients, least_squares(FRAME, columns)[0])
