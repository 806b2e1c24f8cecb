"""Further columns by name, and conditions on the rows."""

import os
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dense_algebra import panel_of, triple
from economy import ROLES, codes, register, size_slope
from numpy.testing import assert_allclose

import akmlib as akm
from akmlib.cli import main
from akmlib.data import source

FRAME = register()
SLOPE = size_slope(FRAME)
YEARS = [
    rows.sample(frac=1, random_state=0, ignore_index=True) for _, rows in FRAME.groupby("year")
]
STACKED = pd.concat(YEARS)


def slope(panel, covariates="np.log(size)", **options):
    return akm.project(panel, covariates, **options)["estimate"].iloc[1]


@pytest.fixture(params=["frame", "arrow", "csv", "dta", "folder"])
def read(request, tmp_path):
    def read(frame, **options):
        if request.param in ("frame", "arrow"):
            data = frame if request.param == "frame" else pa.table(frame)
            return akm.Panel.from_frame(data, **ROLES, **options)
        if request.param == "csv":
            frame.to_csv(tmp_path / "a.csv", index=False)
        elif request.param == "dta":
            frame.to_stata(tmp_path / "a.dta", write_index=False)
        else:
            frame.to_parquet(tmp_path, partition_cols=["year"], index=False)
        return akm.read_panel(tmp_path, **ROLES, **options)

    return read


@pytest.mark.slow
def test_any_column_can_be_named_whatever_the_source(read):
    panel = pickle.loads(pickle.dumps(read(STACKED)))
    assert slope(panel, "np.log(SIZE)") == pytest.approx(SLOPE)
    for name, labels in [("Sex", FRAME.sex), ("year", FRAME.year), ("age // 20", FRAME.age // 20)]:
        for split in (akm.kss_by_group, lambda p, groups: akm.ols(p).by_group(groups)):
            found, right = split(panel, name), split(panel_of(FRAME.assign(g=labels)), "g")
            assert found.index.tolist() == right.index.tolist()
            assert_allclose(found["var_firm"], right["var_firm"])


@pytest.mark.slow
@pytest.mark.parametrize("fit", ["joint", "first-step"])
def test_a_condition_gives_the_panel_of_those_rows_alone(read, fit):
    frame = FRAME.assign(age=FRAME.age.where(FRAME.index % 9 > 0))
    model = {"controls": "C(year) + C(pd.qcut(x, 3))", "control_fit": fit, "weights": "hours"}
    condition = "year >= 2013 & (age < 55 | sex == 'f')"
    right = panel_of(frame.query(condition), **model)
    is_open = (frame.year >= 2013) & frame.age.isna() & (frame.sex == "m")
    whole = read(frame, **model)
    for panel in (
        whole.where(condition),
        akm.Panel.from_frame(frame, **ROLES, **model, where=condition),
    ):
        pd.testing.assert_series_equal(panel.coefficients, right.coefficients)
        assert_allclose(
            triple(akm.kss(panel.leave_out_set())), triple(akm.kss(right.leave_out_set()))
        )
        assert panel.dropped == {
            "missing value in the condition": is_open.sum(),
            "outside the condition": len(frame) - right.observations - is_open.sum(),
        }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("x.isna() or x > 0", lambda f: ~(f.x <= 0)),
        ("x != 0", lambda f: f.x.notna()),
        ("not (x > 0)", lambda f: f.x <= 0),
        ("start >= '2013-07-01'", lambda f: f.start >= "2013-07-01"),
        ("30 <= age < 50 and job not in ['a']", lambda f: f.age.between(30, 49) & (f.job != "a")),
        ("y < y.quantile(0.9)", lambda f: f.y < f.y.quantile(0.9)),
        ("start + 365 > 2014", lambda f: (f.start + pd.Timedelta(days=365)).dt.year > 2014),
        ("x.groupby(worker).transform('size') == 5", lambda f: f.y.notna()),
        ("part", lambda f: f.part == 1),
        ("rate == 0.1", lambda f: f.part == 1),
        ("code.str[:2] == '01'", lambda f: f.temp == 1),
    ],
)
def test_conditions(read, condition, rows):
    frame = FRAME.assign(
        x=FRAME.x.where(FRAME.index % 5 > 0),
        rate=np.float32(0.1 * FRAME.part),
        code=np.where(FRAME.temp, "0110", "1100"),
    )
    assert_allclose(np.sort(read(frame).where(condition).outcome), np.sort(frame.y[rows(frame)]))


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("year = 2012", "== for equal"),
        ("year > 2012 && part", "cannot be read"),
        ("age", "not true or false"),
        ("year > 2020", "Every row was dropped"),
        ("sex == f", "no column 'f'"),
        ("job in ['a', None]", "isna"),
        ("1 > 0", "names no column"),
        (FRAME.year > 2012, "Give text"),
    ],
)
def test_bad_conditions(condition, message):
    with pytest.raises(akm.InputError, match=message):
        panel_of(FRAME).where(condition)


def test_later_changes_to_the_frame_do_not_reach_the_panel():
    frame = FRAME.copy()
    panel = panel_of(frame)
    frame.loc[:, "size"] = frame["size"].to_numpy()[::-1]
    frame.sort_values("x", inplace=True)
    frame["new"] = frame.x
    assert slope(panel) == pytest.approx(SLOPE)
    with pytest.raises(akm.InputError, match="no column 'new'"):
        slope(panel, "new")


def test_a_file_that_has_changed_is_refused_unless_its_column_was_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("a.csv")
    panel = akm.read_panel("a.csv", **ROLES, also="size")
    monkeypatch.chdir(tmp_path.parent)
    assert len(akm.kss_by_group(panel, "sex")) == 2
    FRAME[::-1].to_csv(tmp_path / "a.csv")
    os.utime(tmp_path / "a.csv", (0, 0))
    assert slope(panel) == pytest.approx(SLOPE)
    with pytest.raises(akm.InputError, match="has changed"):
        akm.kss_by_group(panel, "sex")


def test_further_columns_come_from_the_panel_s_own_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME[::-1][["size", "x", "age"]].to_excel(book, sheet_name="other")
        FRAME[["worker", "firm", "y", "size"]].to_excel(book, sheet_name="jobs")
    panel = akm.read_panel(tmp_path / "a.xlsx", **ROLES)
    assert slope(panel) == pytest.approx(SLOPE)
    with pytest.raises(akm.InputError, match="no column 'x'"):
        slope(panel, "x + age")


def test_a_command_reads_its_file_once(tmp_path, monkeypatch, capsys):
    FRAME.assign(**{"=size": np.log(FRAME["size"])}).to_csv(tmp_path / "a.csv")
    reads, read_file = [], source.read_file
    monkeypatch.setattr(source, "read_file", lambda *given: reads.append(1) or read_file(*given))
    words = f"project {tmp_path / 'a.csv'} --worker worker --firm firm --outcome y --on `=size`"
    assert (
        main(
            [
                *words.split(),
                "--where",
                "year > 2011",
                "--where",
                "x < 2 or part",
                "--format",
                "csv",
            ]
        )
        == 0
    )
    out, err = capsys.readouterr()
    rows = FRAME.query("year > 2011 and (x < 2 or part == 1)")
    term, estimate, *_ = out.splitlines()[2].split(",")
    assert (term, float(estimate)) == ("'=size", pytest.approx(size_slope(rows)))
    assert reads == [1] and f"Dropped {len(FRAME) - len(rows)}: outside the condition" in err


@pytest.mark.parametrize(
    "passed",
    [FRAME.part, FRAME[["part"]], FRAME.part.to_numpy(), FRAME.part.tolist(), pa.array(FRAME.part)],
    ids=["series", "frame", "array", "list", "arrow"],
)
def test_a_column_cannot_be_passed_in_place_of_its_name(passed):
    panel = panel_of(FRAME)
    for question in (akm.project, akm.kss_by_group, akm.compare, akm.gap):
        with pytest.raises(akm.InputError, match="give its name"):
            question(panel, passed)
    with pytest.raises(akm.InputError, match="give its name"):
        akm.ols(panel).by_group(passed)
    with pytest.raises(akm.InputError, match="give its name"):
        panel_of(FRAME, weights=passed)


def test_columns_named_by_tuples():
    frame = FRAME[["worker", "firm", "y", "sex"]]
    frame = frame.set_axis(pd.MultiIndex.from_product([["a"], frame.columns]), axis="columns")
    panel = akm.Panel.from_frame(frame, **{role: ("a", name) for role, name in ROLES.items()})
    fit, right = akm.ols(panel), akm.ols(panel_of(FRAME))
    assert_allclose(fit.predict(frame), right.predict(FRAME))
    assert_allclose(fit.by_group(("a", "sex")), right.by_group("sex"))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"firm": "WORKER"}, "two roles"), ({"time": "Y"}, "two roles"), ({"controls": "Y"}, "among")],
)
def test_guards_know_a_column_by_any_spelling(read, options, message):
    panel = read(FRAME)
    with pytest.raises(akm.InputError, match=message):
        akm.Panel.from_frame(FRAME, **ROLES | options)
    with pytest.raises(akm.InputError, match="among the covariates"):
        akm.project(panel, "np.log(Y)")
    assert not codes(panel_of(FRAME.assign(Y=FRAME.x), controls="Y").notices)
