"""What an ID, a category, a date and a weight are. Each rule holds for a frame and for a file."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dense_algebra import random_frame

import akmlib as akm

ROLES = {"worker": "worker", "firm": "firm", "outcome": "y"}


@pytest.fixture(params=["frame", "csv"])
def admit(request, tmp_path):
    """A panel with these columns, and a worker and an outcome for each row unless given."""

    def admit(columns, **options):
        rows = np.arange(1, len(next(iter(columns.values()))) + 1)
        frame = pd.DataFrame({"worker": rows, "firm": 1, "y": np.sqrt(rows)} | columns)
        if request.param == "frame":
            return akm.Panel.from_frame(frame, **ROLES | options)
        frame.to_csv(tmp_path / "panel.csv", index=False)
        return akm.read_panel(tmp_path / "panel.csv", **ROLES | options)

    return admit


def firm_codes(panel, rows):
    codes = np.full(rows, -1)
    codes[panel.position] = np.repeat(panel.network.firm, panel.network.count)
    return codes.tolist()


@pytest.mark.parametrize(
    ("ids", "codes"),
    [
        (["7", "7.0", " 7 ", "7.00", "10"], [0, 0, 0, 0, 1]),
        (["1", "NULL", "NaN", r"\N", "#N/A", "NA", "None", ".", "-", "02"], [1] + [-1] * 8 + [0]),
        (["NA", "NB", ".a", " "], [0, 1, -1, -1]),
        (["a b", "a\xa0b", "a\u202fb\xa0", "\ufeffa b", "é", "e\u0301"], [0, 0, 0, 0, 1, 1]),
        (["007", "7", "1.1", "1.10"], [0, 3, 1, 2]),
        (["99999", "1e+05", "100000", "100001"], [0, 1, 1, 2]),
        (["1.2345671E7", "1.234567E7", "12345670"], [1, 0, 0]),
        (["1.000000000000000000e+00", "1", "12e45"], [0, 0, 1]),
        ([7, "7", 7.0, None, "A"], [0, 0, 0, -1, 1]),
        ([2**70, 2**70 + 1, 2**70], [0, 1, 0]),
        ([1.0, np.nan, 2.5], [0, -1, 1]),
    ],
)
def test_which_spellings_are_one_id(admit, ids, codes):
    assert firm_codes(admit({"firm": pd.Series(ids, dtype=object)}), len(ids)) == codes


@pytest.mark.parametrize(
    "rounded",
    ["1.23e+08", "1.23457E+13", "1,23457E+13", "1E+15", "1.2345679e8", "12345678901234568.0", 1e17],
)
def test_rounded_ids_are_refused(admit, rounded):
    with pytest.raises(akm.InputError, match="rounded"):
        admit({"firm": [type(rounded)(1), rounded]})


def test_ids_that_a_type_or_a_spreadsheet_has_cut(tmp_path):
    frame = random_frame(0)
    for dtype in ("float32", "Float32", "float32[pyarrow]"):
        with pytest.raises(akm.InputError, match="rounded to one"):
            akm.Panel.from_frame(frame.assign(firm=(frame.firm + 2.0**24).astype(dtype)), **ROLES)
    frame.assign(firm=(frame.firm + 123456789012345) * 1000).to_csv(tmp_path / "cut.csv")
    with pytest.raises(akm.InputError, match="15 digits"):
        akm.read_panel(tmp_path / "cut.csv", **ROLES)


@pytest.mark.parametrize("spelling", ["{:.1f}", "{:.8e}", "shortest"])
def test_ids_that_passed_through_single_precision(admit, spelling):
    def spelled(ids):
        return [str(each) if spelling == "shortest" else spelling.format(each) for each in ids]

    ids = 123_456_000 + 3 * np.arange(200)
    assert admit({"firm": spelled(ids.astype(float))}).firms == 200
    assert admit({"firm": spelled(10.0 * (ids - 10**8))}).firms == 200
    with pytest.raises(akm.InputError, match="rounded"):
        admit({"firm": spelled(np.float32(ids))})
    with pytest.raises(akm.InputError, match="as if rounded.* number them afresh"):
        admit({"firm": np.float32(ids).astype(int)})


@pytest.mark.parametrize("largest", [50, 10**6, 10**12, 2**63 - 1])
def test_integer_ids_of_any_size_keep_their_rows(largest):
    rng = np.random.default_rng(0)
    ids = rng.choice(rng.integers(-largest, largest, 60), (300, 2))
    frame = pd.DataFrame(ids, columns=["worker", "firm"]).assign(y=rng.normal(size=300))
    rows = akm.Panel.from_frame(frame, **ROLES).to_frame()
    assert rows.to_numpy(object).tolist() == sorted(frame.to_numpy(object).tolist())


def test_codes_for_none(admit):
    columns = {"firm": [-9.0, -9.0, -9.0, 4, 5, 6], "y": [1, 2, 3, -99.9, 5, 6]}
    assert admit(columns).observations == 6
    for missing in ([-9, -99.9], ["-9", "-99.90"], "-9,-99.9"):
        panel = admit(columns, missing=missing)
        assert (panel.dropped, panel.notices) == ({"missing firm": 3, "missing outcome": 1}, ())
    words = {"firm": ["none", "A", "B", "C"], "y": ["1.5", "refused", "2", "3"]}
    assert admit(words, missing=["none", "refused"]).observations == 2
    assert admit(words, missing=["refused"]).firm_ids.tolist() == ["B", "C", "none"]
    assert admit({"firm": [1, 2]}, missing=[-9]).dropped == {}
    assert admit({"firm": ["000", "000", "001", "002"]}, missing=[0]).dropped == {"missing firm": 2}


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%d%b%Y", "%B %d, %Y", "%Ym%m", "%b %Y", "%Y%m%d"]
    + ["%Y-%m", "%m.%Y", "%Y-%m-%dT00:30:00+02:00", "%d%b%Y:%H:%M:%S", "%d-%b-%Y", "serial", None],
)
def test_dates_count_by_the_period(admit, spelling):
    dates = pd.to_datetime(pd.Series(["2010-12-31", "2010-02-01", "2011-01-01", "2010-03-05"]))
    time = dates.dt.strftime(spelling) if spelling else dates
    time = (dates - pd.Timestamp("1899-12-30")).dt.days if spelling == "serial" else time
    if spelling in ("%Y%m%d", "serial"):
        with pytest.raises(akm.InputError, match="may be a date.* --period"):
            admit({"t": time}, time="t")
    else:
        assert "merges the 4 dates" in " ".join(admit({"t": time}, time="t").notices)
    by_year = admit({"t": time}, time="t", period="year")
    assert by_year.to_frame().time.tolist() == [2010, 2010, 2011, 2010]
    assert admit({"t": time}, time="t", period="quarter").period.tolist() == [1, 0, 2, 0]
    by_month = admit({"t": time}, time="t", period="month")
    assert by_month.to_frame().time.tolist() == dates.dt.to_period("M").tolist()
    assert "merges" not in " ".join(by_month.notices)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"t": ["01/02/2010", "01/03/2010"]}, {"time": "t", "period": "month"}, "told apart"),
        ({"t": [2010, 2011]}, {"time": "t", "period": "month"}, "not a date"),
        ({"t": ["2010-01-01", "soon"]}, {"time": "t"}, "'soon'"),
        ({"t": [1, 2]}, {"time": "t", "period": "week"}, "Choose from"),
        ({"t": [1, 2]}, {"period": "month"}, "without --time"),
        ({"w": [1, -2]}, {"weights": "w"}, "negative weight"),
        ({"w": [0, 0]}, {"weights": "w"}, "zero weight: 2"),
        ({"x": [1, 2]}, {"outcome": "x,y"}, "Only an ID"),
    ],
)
def test_refusals_name_their_cause(admit, columns, options, message):
    with pytest.raises(akm.InputError, match=message):
        admit(columns, **options)


def test_weights_follow_their_rows(admit):
    panel = admit({"worker": [5, 4, 3, 2, 1], "w": [1, 0, np.nan, np.inf, 3]}, weights="w")
    assert panel.dropped == {"missing weight": 1, "infinite weight": 1, "zero weight": 1}
    assert panel.weights.tolist() == pytest.approx([1.5, 0.5])


@pytest.mark.slow
def test_predictions_read_new_rows_as_the_fit_read_its_own():
    frame = random_frame(0).assign(job=lambda rows: np.where(rows.x > 0, "01", "2"))
    fit = akm.ols(akm.Panel.from_frame(frame, **ROLES, controls="job + C(year) + x"))
    respelled = frame.assign(
        worker=frame.worker.map(" {}.0".format),
        firm=frame.firm.astype(str),
        year=frame.year.astype(str),
        job=frame.job.astype("category"),
    )
    for rows in (respelled, pa.table(frame), frame.set_index("firm")):
        assert fit.predict(rows).to_numpy() == pytest.approx(fit.predict(frame).to_numpy())
    with pytest.warns(UserWarning, match="Only 0 of .* match a firm"):
        fit.predict(frame.assign(firm="Acme"))


def test_polars_types_come_through_arrow():
    frame = random_frame(0)
    text = pa.array(frame.firm.map("F{}".format), pa.string()).dictionary_encode()
    views = pa.array(text.dictionary.to_pylist(), pa.string_view())
    firm = pa.DictionaryArray.from_arrays(text.indices.cast(pa.uint32()), views)
    worker = pa.array(frame.worker.astype(str).tolist(), pa.string_view())
    panel = akm.Panel.from_frame(pa.table({"worker": worker, "firm": firm, "y": frame.y}), **ROLES)
    expected = akm.ols(akm.Panel.from_frame(frame, **ROLES)).decomposition
    assert akm.ols(panel).decomposition.var_firm == pytest.approx(expected.var_firm)
    assert panel.to_frame().firm.tolist() == [f"F{k}" for k in frame.firm[panel.position]]


def test_the_parts_of_the_variance_and_a_short_summary():
    frame = random_frame(0, workers=300).assign(job=lambda rows: rows.index % 50)
    frame["w"] = 1 + frame.index % 3
    panel = akm.Panel.from_frame(frame, **ROLES, controls="x + C(job)", weights="w")
    parts = [panel.raw_outcome, panel.raw_outcome - panel.outcome, panel.outcome]
    moments = np.cov(parts, ddof=0, aweights=frame.w[panel.position])
    right = [moments[0, 0], moments[1, 1], 2 * moments[1, 2], moments[2, 2]]
    assert panel.variance_parts.tolist() == pytest.approx(right)
    summary = akm.ols(panel).summary()
    assert "C(job): 49 coefficients" in summary and "raw outcome variance" in summary
    assert len(summary.splitlines()) < 30


def test_a_few_ids_printed_from_single_precision_are_refused(admit):
    with pytest.raises(akm.InputError, match="rounded"):
        admit({"firm": ["1.0000001e+08", "1.00000024e+08"]})
    assert admit({"firm": ["1.00000001e+08", "1.00000024e+08"]}).firms == 2


@pytest.mark.parametrize("mark", ["<null>", "[NULL]", "Missing"])
def test_a_database_tool_s_word_for_nothing_is_no_firm(admit, mark):
    assert admit({"firm": ["1", "2", mark]}).dropped.keys() == {"missing firm"}


@pytest.mark.parametrize(
    ("times", "period"),
    [
        ([20112012, 20122013, 20132014], None),
        ([20102011, 20112012, 20122013], "year"),
        (["1998/99", "1999/00", "2000/01"], None),
        (["2010-11", "2011-12", "2012-13"], None),
        (["2010-3", "2010-4", "2011-1"], "quarter"),
        (["3/2010", "4/2010", "1/2011"], "quarter"),
        (["2010-9", "2010-10", "2011-1"], "month"),
        ([20109, 201010, 20111], "month"),
        ([201009, 201010, 201101], None),
        ([1, 2, 60], None),
        ([20103, 20104, 20111], "quarter"),
    ],
)
def test_three_periods_stay_three_and_in_order(admit, times, period):
    assert admit({"t": times}, time="t", period=period).period.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "times",
    [
        [97, 99, 0, 2],
        ["98", "99", "00", "01"],
        [9899, 9900, 1],
        [9911, 9912, 1, 2],
        [991231, 101],
        [112010, 122010, 12011],
        [20109, 201010, 20111],
        [2010.2, 2010.11, 2010.12],
        [2010.9, 2010.1, 2010.11],
        [70, 80, 90, 0, 10, 20],
        [*range(70, 100), *range(24)],
    ],
)
def test_numbers_that_are_not_in_the_order_of_time_are_refused(admit, times):
    with pytest.raises(akm.InputError, match="four digits|--period"):
        admit({"t": times}, time="t")


@pytest.mark.parametrize("period", ["year", "quarter", "month"])
@pytest.mark.parametrize("days", [[18627, 18992, 19358], [19723, 20454], range(20089, 20120)])
def test_statas_counts_of_days_are_not_years_and_months(admit, days, period):
    with pytest.raises(akm.InputError, match="Store dates"):
        admit({"t": list(days)}, time="t", period=period)


def in_frame(times):
    rows = pd.DataFrame({"w": 1, "f": [1, 2, 3], "y": [1, 3, 2], "t": times})
    return akm.Panel.from_frame(rows, worker="w", firm="f", outcome="y", time="t")


def test_dates_that_were_encoded_in_the_alphabets_order_are_put_in_that_of_time():
    months = pd.Categorical(["2010m9", "2010m10", "2011m1"], ordered=True)
    assert in_frame(months).period.tolist() == [0, 1, 2]


def test_months_and_years_that_became_fractions_are_refused():
    with pytest.raises(akm.InputError, match="month comes first"):
        in_frame([11.2011, 12.2011, 1.2012])


def test_march_of_each_year_is_not_its_third_quarter(admit):
    panel = admit({"t": ["2010-03", "2011-03"]}, time="t", period="quarter")
    assert panel.period_labels.quarter.tolist() == [1, 1]
