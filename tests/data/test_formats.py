"""One table gives one panel and one model, however it is saved, split or passed."""

import datetime
import decimal
import uuid

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.chart import BarChart, Reference

import akmlib as akm
from akmlib.data import calendars

ROLES = {"worker": "worker", "firm": "firm", "outcome": "y"}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "de.csv": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", na_rep="NULL", date_format="%d.%m.%Y"
    ),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: pyarrow.feather.write_feather(frame, path),
    "dta": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
FRAMES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "index levels": lambda frame: frame.set_index(["worker", "start"]),
    "arrow": lambda frame: pa.table(frame),
    "stream": lambda frame: pa.table(frame).to_reader(),
}


def table(seed=0, workers=30):
    rng, rows = np.random.default_rng(seed), 4 * workers
    start = pd.Timestamp("2010-01-01") + pd.to_timedelta(rng.integers(0, 90, rows), "D")
    return pd.DataFrame(
        {
            "worker": np.repeat(np.arange(workers) + 95, 4),
            "firm": rng.integers(8, 13, rows),
            "year": np.tile([2010, 2011, 2012, 2013], workers),
            "start": start,
            "stop": start + pd.to_timedelta(rng.integers(1, 400, rows), "D"),
            "job": rng.choice(["0110", "110", "1.10", "1.1"], rows),
            "hours": rng.integers(1, 40, rows),
            "y": rng.normal(3, 1, rows).round(4),
        }
    )


def saved(frame, folder, extension, stem="panel"):
    path = folder / f"{stem}.{extension}"
    WRITERS[extension](frame, path)
    return path


def assert_same(panel, expected):
    assert panel.dropped == expected.dropped
    for part in ("position", "period", "raw_outcome"):
        np.testing.assert_allclose(getattr(panel, part), getattr(expected, part), rtol=1e-13)
    np.testing.assert_array_equal(panel.network.firm, expected.network.firm)
    np.testing.assert_allclose(panel.outcome, expected.outcome, atol=1e-9)


@pytest.mark.slow
@settings(derandomize=True, max_examples=5, deadline=None)
@given(st.integers(0, 10_000), st.sampled_from(["{}", "{:05}", "Mill {}", None]))
def test_every_format_and_frame_gives_the_same_panel_and_model(tmp_path_factory, seed, spelling):
    frame, folder = table(seed), tmp_path_factory.mktemp("formats")
    frame["firm"] = frame.firm.map(spelling.format) if spelling else frame.firm
    frame.loc[[3, 50], "worker"], frame.loc[7, "y"], frame.loc[9, "hours"] = np.nan, np.nan, 0
    frame.loc[11, "stop"] = pd.NaT
    options = ROLES | {"time": "start", "period": "month", "weights": "hours"}
    options |= {"controls": "C(job) + C(year) + I(stop - start)", "period_effects": False}
    expected = akm.Panel.from_frame(frame, **options)
    panels = [akm.Panel.from_frame(recode(frame), **options) for recode in FRAMES.values()]
    panels += [akm.read_panel(saved(frame, folder, each), **options) for each in WRITERS]
    for panel in panels:
        assert_same(panel, expected)
        assert panel.coefficients.to_dict() == pytest.approx(expected.coefficients.to_dict())

    rows = frame.iloc[expected.position]
    dummies = [pd.get_dummies(rows[name]) for name in ("worker", "firm", "job", "year")]
    design = np.column_stack([(rows.stop - rows.start).dt.days, *dummies]).astype(float)
    root = np.sqrt(rows.hours.to_numpy())
    right = np.linalg.lstsq(design * root[:, None], rows.y * root, rcond=1e-10)[0]
    assert akm.ols(panels[-1]).predict(rows).to_numpy() == pytest.approx(design @ right)
    assert expected.dropped == {
        "missing worker": 2,
        "missing outcome": 1,
        "zero weight": 1,
        "missing control": 1,
    }


def test_files_may_differ_in_order_types_and_format(tmp_path):
    frame = table().sort_values("year", kind="stable", ignore_index=True)
    options = ROLES | {"time": "stop", "controls": "C(year) + hours + start"}
    recodes = {
        "de.csv": lambda rows: rows.iloc[:, ::-1],
        "dta": lambda rows: rows.assign(firm=rows.firm.astype(str), y=rows.y.astype(str)),
        "parquet": lambda rows: rows.astype({"worker": "float32", "hours": str, "year": str}),
        "xlsx": lambda rows: rows.rename(columns=str.upper),
    }
    paths = [
        saved(recodes[extension](rows), tmp_path, extension, year)
        for (year, rows), extension in zip(frame.groupby("year"), recodes, strict=True)
    ]
    (tmp_path / "README.txt").write_text("About these files")
    for source in (paths, tmp_path, str(tmp_path / "20*")):
        panel = akm.read_panel(source, **options)
        assert_same(panel, akm.Panel.from_frame(frame, **options))
    assert panel.where("hours > 20").observations == (frame.hours > 20).sum()
    with pytest.raises(akm.InputError, match="count twice"):
        akm.read_panel([tmp_path, paths[0]], **options)
    saved(frame.drop(columns="y"), tmp_path, "csv", "2014")
    with pytest.raises(akm.InputError, match="no column 'y'.* 2014.csv"):
        akm.read_panel(tmp_path, **options)


def test_partitions_are_columns(tmp_path):
    frame = table().assign(firm=lambda rows: rows.firm.map("A/{}".format))
    frame.loc[0, "firm"] = None
    frame.to_parquet(tmp_path, partition_cols=["year", "firm"])
    (tmp_path / "_SUCCESS").touch()
    options = ROLES | {"time": "year", "controls": "I(year**2)"}
    panel, expected = akm.read_panel(tmp_path, **options), akm.Panel.from_frame(frame, **options)
    pd.testing.assert_frame_equal(panel.to_frame(), expected.to_frame())
    assert panel.dropped == {"missing firm": 1}
    assert panel.where("year == 2011").observations == 30


@pytest.mark.parametrize("extension", ["csv", "parquet"])
def test_codes_that_have_their_zeros_in_one_file_only_are_refused(tmp_path, extension):
    frame = table()
    saved(frame[:60].assign(firm=frame.firm.map("{:04}".format)), tmp_path, "csv", 1)
    saved(frame[60:], tmp_path, extension, 2)
    with pytest.raises(akm.InputError, match="1.csv.* without its zeros"):
        akm.read_panel(tmp_path, **ROLES)
    saved(frame[60:].assign(firm=frame.firm + 1000), tmp_path, extension, 2)
    assert akm.read_panel(tmp_path, **ROLES).firms == 10


def test_composite_ids(tmp_path):
    frame = table().assign(siren=lambda f: f.firm.map({8: 1, 9: 11, 10: 1, 11: 11, 12: 2}))
    frame["nic"] = frame.firm.map({8: "11", 9: "1", 10: "01", 11: "11", 12: "1"})
    expected = akm.ols(akm.Panel.from_frame(frame, **ROLES)).predict(frame)
    path = saved(frame, tmp_path, "csv")
    for firm in (["siren", "nic"], "siren, nic"):
        fit = akm.ols(akm.read_panel(path, **ROLES | {"firm": firm}))
        assert fit.firm_effects.index.names == ["siren", "nic"]
        assert len(frame.merge(fit.firm_effects.reset_index(), on=["siren", "nic"])) == len(frame)
        assert fit.predict(frame).to_numpy() == pytest.approx(expected.to_numpy())
    frame["siren,nic"] = frame.worker % 2
    assert akm.read_panel(saved(frame, tmp_path, "csv"), **ROLES | {"firm": "siren,nic"}).firms == 2


IDS = {
    "digits": lambda k: str(k),
    "padded": lambda k: f" {k:03}  ",
    "no-break space": lambda k: f"Mill\xa0{k}",
    "uuid": lambda k: uuid.UUID(int=k),
    "binary": lambda k: bytes([255, k, 0]),
    "decimal": lambda k: decimal.Decimal(k),
    "long decimal": lambda k: decimal.Decimal(10**22 + k),
    "unsigned": lambda k: np.uint64(2**63 + k),
    "date": lambda k: datetime.datetime(2000, 1, k),
}


@pytest.mark.parametrize("kind", IDS)
def test_effects_merge_back_onto_their_source(tmp_path, kind):
    frame, path = table(), tmp_path / "panel.parquet"
    expected = akm.ols(akm.Panel.from_frame(frame, **ROLES)).firm_effects[frame.firm].to_numpy()
    ids = [IDS[kind](k) for k in frame.firm]
    firm = pa.array([each.bytes for each in ids], pa.uuid()) if kind == "uuid" else pa.array(ids)
    pyarrow.parquet.write_table(
        pa.table({"worker": frame.worker, "firm": firm, "y": frame.y}), path
    )
    source = pd.read_parquet(path)
    for panel in (akm.read_panel(path, **ROLES), akm.Panel.from_frame(source, **ROLES)):
        fit = akm.ols(panel)
        merged = source.merge(fit.firm_effects.reset_index(), on="firm", how="left")
        assert merged.firm_effect.to_numpy() == pytest.approx(expected)
        assert (source.y - fit.predict(source)).groupby(frame.firm).sum().abs().max() < 1e-8


@pytest.mark.parametrize(
    ("display", "count", "date"),
    [
        ("%td", 18_263, "2010-01-01"),
        ("%-tdCCYY", -1, "1959-12-31"),
        ("%tw", 2651, "2010-12-24"),
        ("%tm", 601, "2010-02-01"),
        ("%tq", 203, "2010-10-01"),
        ("%th", 101, "2010-07-01"),
        ("%tc", 18_263 * 86_400_000, "2010-01-01"),
        ("%tC", 18_263 * 86_400_000 + 23_000, "2009-12-31 23:59:59"),
    ],
)
def test_statas_dates(display, count, date):
    dates = calendars.stata(pd.Series([count, np.nan]), display)
    assert dates[0] == pd.Timestamp(date) and dates[1] is pd.NaT


def test_months_are_dates_in_every_format(tmp_path):
    months = pd.period_range("2010-11", periods=4, freq="M")
    frame = table()[:4][list(ROLES)[:2] + ["y"]].assign(month=months.to_timestamp().as_unit("us"))
    frame.to_stata(tmp_path / "a.dta", convert_dates={"month": "tm"})
    frame.assign(month=months).to_parquet(tmp_path / "a.parquet")
    frame.assign(month=months).to_csv(tmp_path / "a.csv")
    seconds = frame.month - pd.Timestamp("1582-10-14")
    for display in ("MOYR8", "QYR8"):
        counts = frame.assign(month=seconds.dt.total_seconds())
        pyreadstat.write_sav(
            counts, tmp_path / f"{display}.sav", variable_format={"month": display}
        )
    days = frame.assign(month=(frame.month - pd.Timestamp("1960")).dt.days)
    pyreadstat.write_xport(days, tmp_path / "a.xpt", variable_format={"month": "MONYY7."})
    for path in tmp_path.iterdir():
        panel = akm.read_panel(path, **ROLES, time="month", period="month")
        assert panel.to_frame().time.tolist() == months[panel.position].tolist()


def test_durations_and_portable_files(tmp_path):
    frame = table().assign(length=lambda rows: rows.stop - rows.start)
    for extension in ("parquet", "csv"):
        path = saved(frame, tmp_path, extension)
        longer = akm.read_panel(path, **ROLES, where="length > 200")
        assert longer.observations == (frame.length.dt.days > 200).sum()
    pyreadstat.write_por(frame[list(ROLES.values())], tmp_path / "panel.por")
    assert_same(
        akm.read_panel(tmp_path / "panel.por", **ROLES), akm.Panel.from_frame(frame, **ROLES)
    )


def test_text_is_a_category_wherever_it_is_typed_so(tmp_path):
    frame = table().assign(job=lambda rows: (rows.hours % 3).astype(str))
    for extension in ("parquet", "dta", "sav", "xpt", "xlsx"):
        panel = akm.read_panel(saved(frame, tmp_path, extension), **ROLES, controls="job")
        assert list(panel.coefficients.index) == ["job[T.1]", "job[T.2]"]
        assert "stored as text" in panel.notices[0]
    assert (
        len(akm.read_panel(saved(frame, tmp_path, "csv"), **ROLES, controls="job").coefficients)
        == 1
    )


def test_workbooks_with_charts_passwords_and_long_ids(tmp_path):
    path = saved(table(), tmp_path, "xlsx")
    book, chart = openpyxl.load_workbook(path), BarChart()
    chart.add_data(Reference(book.active, 8, 2, 8, 9))
    book.create_chartsheet("Chart", 0).add_chart(chart)
    book.save(path)
    assert akm.read_panel(path, **ROLES).observations == 120
    path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600) + "EncryptedPackage".encode("utf-16-le"))
    with pytest.raises(akm.InputError, match="protected by a password"):
        akm.read_panel(path, **ROLES)
    long = table().assign(worker=lambda rows: rows.worker + 1234567890123000)
    with pytest.raises(akm.InputError, match="rounded"):
        akm.read_panel(saved(long, tmp_path, "xlsx"), **ROLES)


def test_a_sas_file_asks_for_its_encoding(tmp_path):
    path = saved(table().assign(firm=lambda rows: rows.firm.map("Caf_{}".format)), tmp_path, "xpt")
    path.write_bytes(path.read_bytes().replace(b"Caf_", b"Caf\xe9"))
    with pytest.raises(akm.InputError, match="Give --encoding"):
        akm.read_panel(path, **ROLES)
    assert "Café8" in akm.read_panel(path, **ROLES, encoding="cp1252").firm_ids


@pytest.mark.parametrize("end", ["", "\n", "\n\n"])
def test_text_after_a_closing_quote(tmp_path, end):
    path = tmp_path / "panel.csv"
    path.write_text('worker,firm,y\n1,"Le Moulin" SARL,1\n2,"Le Four" SA,2' + end)
    assert akm.read_panel(path, **ROLES).firm_ids.tolist() == ["Le Four SA", "Le Moulin SARL"]
