"""Rows on a real local Dask cluster give what they give in memory, and leave nothing behind."""

import gc
import shutil
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pandas as pd
import psutil
import pytest
from dense_algebra import panel_of
from economy import register
from numpy.testing import assert_allclose
from payroll import payroll

import akmlib as akm
from akmlib.cli import main
from akmlib.data import files
from akmlib.data.columns import Column
from akmlib.data.out_of_core import chunks, evidence, formulas, partitions
from akmlib.data.source import Asked
from akmlib.data.text import TEXT
from akmlib.estimators.leave_out import regression
from akmlib.runtime import memory

pytestmark = pytest.mark.slow

pytest.importorskip("distributed")
dask_frames = pytest.importorskip("dask.dataframe")
COLUMNS = {"worker": "worker", "firm": "firm", "outcome": "y"}
FLAGS = ["--worker", "worker", "--firm", "firm", "--outcome", "y"]


@pytest.fixture(autouse=True)
def spill(monkeypatch, tmp_path):
    """Several chunks and partitions from a few rows, spilled to a folder of the test's own."""
    monkeypatch.setattr(files, "ROWS_IN_A_PIECE", 400)
    monkeypatch.setattr(partitions, "ROWS_IN_A_PARTITION", 600)
    monkeypatch.setattr(formulas, "MOST_CELLS", 50)
    (folder := tmp_path / "spill").mkdir()
    with akm.compute_on(spill=folder):
        yield folder


def careers(seed=0, workers=300):
    """Shuffled, with text IDs, second jobs, and a fault of each kind. No row of 2001 has pay."""
    generator = np.random.default_rng(seed)
    frame = payroll(seed, workers=workers, firms=25)[["worker", "firm", "year", "y"]]
    frame["year"] += 2001 - frame["year"].min()
    second = frame.sample(40, random_state=seed).assign(firm=1, y=lambda rows: rows["y"] - 0.1)
    frame = pd.concat([frame, second]).sample(frac=1, random_state=seed, ignore_index=True)
    rows = len(frame)
    frame["hours"] = generator.integers(0, 40, rows)
    frame["age"] = frame["year"] - 1950 - frame["worker"] % 30
    frame["trade"] = generator.choice(
        ["baker", "clerk", "nurse", None], rows, p=[0.5, 0.3, 0.19, 0.01]
    )
    frame["x"] = generator.normal(size=rows)
    frame["y"] = (frame["y"] + 0.1 * frame["x"]).mask(frame["year"] == 2001)
    frame["worker"] = ("w" + frame["worker"].astype(str)).mask(generator.random(rows) < 0.01)
    frame["firm"] = frame["firm"].mask(generator.random(rows) < 0.01, -9)
    return frame


OPTIONS = {
    "time": "year",
    "weights": "hours",
    "controls": "x + C(trade) + I((age-40)**2)",
    "missing": [-9],
    "where": "age < 55 or trade == 'clerk'",
    "second_jobs": "drop",
}


def read(path, **options):
    return akm.read_panel(path, **COLUMNS, **options)


def assert_same_panel(one, other):
    assert list(one.dropped.items()) == list(other.dropped.items())
    assert one.worker_ids.equals(other.worker_ids) and one.firm_ids.equals(other.firm_ids)
    assert one.notices == other.notices
    pd.testing.assert_series_equal(one.describe(), other.describe(), rtol=1e-9)
    pd.testing.assert_series_equal(one.coefficients, other.coefficients, rtol=1e-8)
    assert_allclose(one.by_match().mean, other.by_match().mean, atol=1e-9)


@pytest.mark.parametrize("is_large", [False, True])
def test_the_results_table_is_that_of_the_rows_in_memory(is_large, tmp_path, monkeypatch):
    """On a large panel γ̂'s error is negligible, and no row ever comes into memory."""
    careers().to_parquet(tmp_path / "a.parquet", row_group_size=150)
    if is_large:
        monkeypatch.setattr(regression, "ALWAYS_AFFORDABLE", 0)
        monkeypatch.setattr(regression, "NEGLIGIBLE", np.inf)
        monkeypatch.setattr("akmlib.estimators.shrinkage.NOTICEABLE", np.inf)
        monkeypatch.setattr("akmlib.data.panel.fetched", lambda *_: pytest.fail("Fetched."))
    panels = [read(tmp_path / "a.parquet", **OPTIONS, out_of_core=each) for each in (True, False)]
    assert len(panels[0].selection.store.futures) > 2 and len(panels[0].dropped) > 6
    assert_same_panel(*panels)
    methods = "ols,ols_debiased,ridge,kss,correlated_ridge"
    found, expected = (akm.decompose(p, methods=methods, standard_errors=True) for p in panels)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-9)
    shares = expected.filter(regex="^share_(worker|firm|2cov)$").columns
    assert_allclose(found[shares], expected[shares], rtol=0, atol=1e-9)
    assert found.attrs == expected.attrs


def test_no_number_depends_on_the_partitions_or_the_cores():
    frame, tables = careers(), []
    for parts, jobs in [(1, 1), (7, 3)]:
        with akm.compute_on(jobs):
            panel = panel_of(dask_frames.from_pandas(frame, npartitions=parts), weights="hours")
            tables.append(akm.decompose(panel, methods="ridge,kss", standard_errors=True, draws=16))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    in_memory = akm.decompose(panel_of(frame, weights="hours"), methods="ridge")
    assert_allclose(tables[0]["var_firm"][0], in_memory["var_firm"][0], rtol=1e-7)


@pytest.mark.parametrize("kind", [float, int, TEXT])
def test_the_outline_that_stays_in_memory_keeps_nothing_for_each_row(kind):
    rows = 200_000
    column = Column.of(pd.Series(range(rows)).astype(kind))
    tracemalloc.start()
    outline = evidence.telling(column)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert outline.values[0] == column.values[0]
    assert kept < rows


def test_a_csv_file_is_cut_only_between_its_rows(tmp_path):
    """Most of its pieces hold only whole numbers as IDs. One has 007, which is not 7."""
    frame = careers().assign(worker=lambda rows: rows["worker"].str[1:], note='say "a;\nb"')
    frame.loc[3, "worker"] = "007"
    text = frame.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "a.csv").write_text(f"Wages\n\n{text}\n\n")
    found, expected = (read(tmp_path / "a.csv", **OPTIONS, out_of_core=o) for o in (True, False))
    assert_same_panel(found, expected)

    (tmp_path / "a.csv").write_text(f"Wages\n\n{text}7;3;2003;lots;1;30;clerk;0;-\n")
    with pytest.raises(akm.InputError, match=f"Line {2 * len(frame) + 4} of a.csv, in column 'y'"):
        read(tmp_path / "a.csv", out_of_core=True)


@pytest.mark.parametrize("suffix", ["tsv", "parquet"])
def test_a_column_is_read_alike_in_every_piece(suffix, tmp_path):
    """Only its last rows show the decimal mark, or that the flags have a gap and so are words."""
    frame = payroll(workers=300)
    pay = (1000 + 500 * np.exp(frame["y"] - frame["y"].max())).round().map("{:,.0f}".format)
    frame["y"] = pay.str.replace(",", ".").where(frame.index < 1700, lambda text: text + ",50")
    frame["full"] = np.where(frame["worker"] % 3, "TRUE", "FALSE")
    frame.loc[1790, "full"] = "NA"
    frame["job"] = np.where(
        frame.index % 4, "k5", (frame.index // 600 * 3 + frame.index % 3).astype(str)
    )
    path = tmp_path / f"a.{suffix}"
    if suffix == "tsv":
        path.write_bytes(b"Wages\r" + frame.to_csv(sep="\t", index=False).encode())
    else:
        frame.to_parquet(path, row_group_size=400)
    options = {"log": True, "where": "full == 'TRUE'", "controls": "C(job)"}
    assert_same_panel(*(read(path, **options, out_of_core=each) for each in (True, False)))


def test_a_refusal_names_the_line_of_a_value_that_only_all_pieces_show_to_be_wrong(tmp_path):
    frame = payroll(workers=300).astype({"year": str})
    frame.loc[1500, "year"] = "soon"
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(akm.InputError, match="Line 1502 of a.csv, in column 'year', holds 'soon'"):
        read(tmp_path / "a.csv", time="year", out_of_core=True)


def test_a_frame_whose_rows_change_when_computed_again_is_refused():
    asked, frame = Asked(["worker", "y"], ["y"]), payroll()
    first, again = (chunks._of_partition(asked, 0, rows) for rows in (frame, frame[::-1]))
    guarded = chunks.Chunk(None, first, str, 0).guarded(lambda piece: piece.rows)
    assert guarded(chunks._of_partition(asked, 0, frame.copy())) == len(frame)
    with pytest.raises(akm.InputError, match="their order came out otherwise"):
        guarded(again)


def test_panels_can_be_read_on_several_threads(tmp_path, spill):
    import dask

    payroll(workers=100).to_parquet(path := tmp_path / "a.parquet")
    with dask.config.set({"temporary-directory": str(spill)}), ThreadPoolExecutor(3) as pool:
        before = deepcopy(dask.config.config)
        panels = list(pool.map(lambda _: read(path, out_of_core=True), range(3)))
        assert dask.config.config["distributed"] == before["distributed"]
    assert len(list(spill.glob("akmlib-rows-*"))) == len(panels)


def test_a_folder_of_years_in_several_formats_gives_the_same_effects(tmp_path, spill, capsys):
    for year, rows in careers().dropna(subset="trade").groupby("year"):
        (folder := tmp_path / "rows" / f"year={year}").mkdir(parents=True)
        rows = rows.drop(columns="year").assign(plant=lambda own: own["firm"] % 2)
        if year % 2:
            rows.to_csv(folder / "a.csv.gz", index=False)
        else:
            rows.to_parquet(folder / "a.parquet")
    command = ["decompose", str(tmp_path / "rows"), *FLAGS[:2], "--firm", "firm,plant", *FLAGS[4:]]
    command += ["--time", "year", "--missing=-9", "--controls", "C(trade)", "--methods", "ols"]
    assert not main([*command, "--effects", str(tmp_path / "one")])
    said = capsys.readouterr()
    on_dask = ["--out-of-core", "--spill", str(spill)]
    assert not main([*command, "--effects", str(tmp_path / "other"), *on_dask])
    assert capsys.readouterr() == said and not list(spill.iterdir())
    for name in ("workers.parquet", "firms.parquet", "coefficients.csv"):
        opened = pd.read_csv if name.endswith("csv") else pd.read_parquet
        pd.testing.assert_frame_equal(*(opened(tmp_path / k / name) for k in ("one", "other")))


@pytest.mark.parametrize(
    "options",
    [
        {"controls": "bs(x, df=4) + pd.qcut(age, 3)", "where": "x > x.quantile(0.05)"},
        {"controls": "C(rare):x + C(rare):I(x**2) + np.log(x + 2)", "control_fit": "first-step"},
        {"controls": "year:C(sex) + pd.cut(age, [0, 30, 40, 99])", "time": "year"},
    ],
)
def test_a_formula_means_what_it_does_in_memory(options):
    """Its statistics are over all rows, and a level with few rows keeps its own columns."""
    frame = careers().assign(sex=lambda rows: rows["worker"].str[-1] < "5")
    frame["rare"] = np.where(frame.index % 200 == 7, "b", "a")
    panel = panel_of(dask_frames.from_pandas(frame, npartitions=3), **options)
    expected = panel_of(frame, **options)
    assert_same_panel(panel, expected)
    fits = (akm.ridge(each, akm.Penalties(1, 1)) for each in (panel, expected))
    assert_allclose(*(fit.predict(frame[frame["x"].abs() < 1]) for fit in fits), rtol=1e-8)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: rows.assign(y=rows["y"].clip(upper=rows["y"].quantile(0.9))),
        lambda rows: pd.concat([rows, rows]),
        lambda rows: rows.assign(firm=rows["firm"].mask(rows.index % 5 == 0, -9)),
        lambda rows: rows.assign(y=np.nan),
    ],
    ids=["top-coded", "copies", "a code for no firm", "no pay"],
)
def test_rows_that_would_mislead_are_refused_in_the_same_words(spoil, spill):
    frame = spoil(payroll(workers=300))
    with pytest.raises(akm.InputError) as in_memory:
        panel_of(frame, time="year")
    with pytest.raises(akm.InputError) as on_dask:
        panel_of(dask_frames.from_pandas(frame, npartitions=3, sort=False), time="year")
    assert str(on_dask.value) == str(in_memory.value) and not list(spill.iterdir())


def test_an_analysis_that_needs_rows_says_so(tmp_path, capsys):
    register().to_csv(path := tmp_path / "a.csv", index=False)
    panel = read(path, time="year", out_of_core=True)
    analyses = [
        lambda: akm.decompose(panel, of="raw"),
        lambda: akm.decompose(panel, minimum_count=10),
        lambda: akm.kss(panel.leave_out_set(), leave_out="worker"),
        lambda: akm.kss(panel.leave_out_set(), leave_out="observation"),
        lambda: akm.project(panel, "size"),
        lambda: akm.compare(panel, window=2),
        lambda: akm.gap(panel, "worker % 2"),
        lambda: akm.drift(panel),
        lambda: akm.between_within(panel),
        lambda: akm.describe_samples(panel),
        lambda: panel.where("year > 2011"),
        lambda: read(path, top_coded="impute", out_of_core=True),
        panel.to_frame,
    ]
    for analysis in analyses:
        with pytest.raises(akm.InputError, match="needs the rows in memory"):
            analysis()
    for command in (["drift"], ["report", "--out", str(tmp_path)], ["decompose", "--of", "raw"]):
        assert main([*command, "no such file", *FLAGS, "--out-of-core"]) == 2
        assert "needs the rows in memory" in capsys.readouterr().err


def test_it_is_chosen_where_the_rows_would_not_fit(tmp_path, monkeypatch):
    payroll().to_parquet(path := tmp_path / "a.parquet", row_group_size=400)
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr("akmlib.data.source.free_memory", lambda: 1e5)
    panel = read(path)
    assert [notice.code for notice in panel.notices] == ["out_of_core"]
    assert not panel.selection.is_in_memory and panel.observations == len(payroll())
    with pytest.raises(akm.InputError, match="GB is free"):
        read(path, out_of_core=False)
    monkeypatch.setattr("akmlib.data.reading.find_spec", lambda _: None)
    with pytest.raises(akm.InputError, match="GB is free.*`dask` extra"):
        read(path)


def test_spilled_rows_are_private_and_go_with_their_last_panel(spill):
    def listening():
        ports = psutil.Process().net_connections()
        return {port.laddr for port in ports if port.status == psutil.CONN_LISTEN}

    gc.collect()
    before = listening()
    sample = panel_of(dask_frames.from_pandas(payroll(), npartitions=2)).leave_out_set()
    (folder,) = spill.iterdir()
    assert folder.stat().st_mode & 0o077 == 0 or sys.platform == "win32"
    assert {address.ip for address in listening() - before} <= {"127.0.0.1"}
    assert akm.kss(sample).var_firm > 0
    del sample
    gc.collect()
    assert not list(spill.iterdir()) and listening() <= before


def test_a_full_disk_is_an_error_that_leaves_earlier_files_whole(
    tmp_path, spill, monkeypatch, capsys
):
    payroll().to_parquet(tmp_path / "a.parquet")
    command = ["decompose", str(tmp_path / "a.parquet"), *FLAGS, "--methods", "ols"]
    command += ["--effects", str(tmp_path / "effects")]
    assert not main(command)
    before = (tmp_path / "effects/firms.csv").read_bytes()

    def full(*_):
        raise OSError(28, "No space left on device")

    no_room = shutil.disk_usage(spill)._replace(free=0)
    faults = {"distributed.shuffle._disk.DiskShardsBuffer._write_frames": full}
    for name, fault in (faults | {"shutil.disk_usage": lambda _: no_room}).items():
        monkeypatch.setattr(name, fault)
        assert main([*command, "--log", "--out-of-core", "--spill", str(spill)]) == 2
        assert "choose another disk with --spill" in capsys.readouterr().err
        assert (tmp_path / "effects/firms.csv").read_bytes() == before
        assert not list(spill.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot catch this signal")
def test_a_script_that_is_told_to_stop_removes_its_rows(tmp_path, spill):
    payroll().to_parquet(tmp_path / "a.parquet")
    script = f"""import os, signal, akmlib as akm
with akm.compute_on(spill="spill"):
    panel = akm.read_panel("a.parquet", **{COLUMNS}, out_of_core=True)
print(len(os.listdir("spill")), flush=True)
signal.raise_signal(signal.SIGTERM)
"""
    (tmp_path / "script.py").write_text(script)
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (run.returncode, run.stdout, run.stderr) == (128 + signal.SIGTERM, b"1\n", b"")
    assert not list(spill.iterdir())
