"""The command line: its formats, its notices, and one clear message for bad input."""

import io
import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from dense_algebra import panel_of, random_frame

import akmlib as akm
from akmlib.cli import main
from akmlib.runtime import memory
from akmlib.simulation import Register

pytestmark = pytest.mark.slow

COLUMNS = ["--worker", "worker", "--firm", "firm", "--outcome", "y"]
FRAME = random_frame(0, workers=150, firms=40)


@pytest.fixture
def decompose(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(options="", frame=FRAME):
        frame.to_csv("panel.csv", index=False)
        return main(["decompose", "panel.csv", *COLUMNS, *options.split()]), *capsys.readouterr()

    return run


def rows(*triples):
    return pd.DataFrame(triples, columns=["worker", "firm", "y"])


def test_json_and_csv_hold_the_python_table(decompose):
    expected = akm.decompose(panel_of(FRAME, time="year"))
    listed = json.loads(decompose("--time year --format json")[1])
    assert listed[0]["lambda_worker"] is listed[0]["draws"] is None
    from_csv = pd.read_csv(io.StringIO(decompose("--time year --format csv")[1]))
    for table in (pd.DataFrame(listed), from_csv):
        assert list(table.columns) == list(expected.columns)
        assert table.share_firm.to_numpy() == pytest.approx(expected.share_firm, rel=1e-7)


def test_the_table_names_the_back_end_and_notices_go_apart(decompose):
    frame = pd.concat([FRAME, FRAME.iloc[:2], FRAME.iloc[:3].assign(y=np.nan)]).assign(one=1)
    code, out, err = decompose("--time year --draws 40 --controls x+one", frame)
    assert code == 0
    assert re.search("Random probes +40 .*\n +Monte Carlo s.e. +0.0", out)
    assert "extension" in out and "nan" not in out.lower() and "Dropped" not in out
    for notice in ("Dropped 3: missing outcome", "Kept 2 repeated", "control one", "Coefficients"):
        assert notice in err


def test_standard_errors_and_intervals_are_printed_under_kss(decompose):
    split = akm.kss(panel_of(FRAME).leave_out_set(), standard_errors=True)
    out = decompose("--methods kss --standard-errors")[1]
    printed = re.search(
        r"Firm effects +(\S+)\s+\((\S+)\)\s+\[(\S+), (\S+)\]", out.replace("−", "-")
    )
    expected = split.intervals.loc["share_firm", ["estimate", "se", "low", "high"]].tolist()
    assert list(map(float, printed.groups())) == pytest.approx(expected, abs=1e-3)


def test_repeated_controls_add_up_and_many_levels_are_summarised(decompose):
    frame = FRAME.assign(job=np.arange(len(FRAME)) % 30)
    _, out, err = decompose("--methods ols --controls x --controls C(job) --format json", frame)
    expected = akm.ols(panel_of(frame, controls="x + C(job)").largest_component()).decomposition
    assert json.loads(out)[0]["var_firm"] == pytest.approx(expected.var_firm)
    assert "C(job) has 29 coefficients" in err and "[T." not in err
    assert "raw outcome variance" in err and "controls' part" in err


def test_project_gives_the_python_table(tmp_path, capsys):
    frame = FRAME.assign(size=FRAME.groupby("firm").y.transform("size"), region=FRAME.firm % 3)
    frame.to_csv(path := tmp_path / "panel.csv", index=False)
    options = ["--on", "np.log(size)", "--on", "C(region)", "--format", "csv"]
    assert main(["project", str(path), *COLUMNS, *options]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = akm.project(panel_of(frame).leave_out_set(), "np.log(size) + C(region)")
    assert (
        list(table)[:5] == ["term", "estimate", "se", "low", "high"]
        and table.term[1] == "np.log(size)"
    )
    assert table[["estimate", "se"]].to_numpy() == pytest.approx(expected.iloc[:, :2].to_numpy())

    assert main(["project", str(path), *COLUMNS, *options, "--no-population"]) == 0
    fixed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = akm.project(
        panel_of(frame).leave_out_set(), "np.log(size) + C(region)", population=False
    )
    assert fixed.se.to_numpy() == pytest.approx(expected.se) and fixed.se[1] < table.se[1]


def test_a_run_that_cannot_fit_in_memory_is_refused_with_the_estimate(decompose, monkeypatch):
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "free_memory", lambda: 1000)
    code, out, err = decompose()
    assert (code, out) == (2, "") and "GB of memory" in err and "--methods" in err


def test_undefined_default_methods_are_explained_and_the_rest_printed(decompose):
    chain = rows(*[(i, i + move, np.sin(3 * i + move**2)) for i in range(30) for move in (0, 1)])
    code, out, err = decompose("--format json", chain)
    assert code == 0
    assert [row["method"] for row in json.loads(out)] == ["ols", "ridge", "correlated_ridge"]
    assert "no residual degrees of freedom" in err and "no leave-out set" in err


@pytest.mark.parametrize(
    ("options", "frame", "message"),
    [
        ("--time yaer", FRAME, "'year'"),
        ("", FRAME.assign(y=2.5), "constant"),
        ("", FRAME.assign(y=1e300 * FRAME.y), "Rescale"),
        ("--log", FRAME.assign(y=-1.0), "outcome not positive"),
        ("--controls x", FRAME.assign(y=2 * FRAME.x), "constant"),
        ("", FRAME.assign(firm=1), "one firm"),
        ("", FRAME.assign(firm=FRAME.worker % 7), "no movers"),
        ("--methods kss", rows((1, 1, 1), (1, 2, 2), (2, 2, 4), (2, 2, 3)), "no leave-out set"),
        ("--methods ols_debiased", rows((1, 1, 1), (1, 2, 2), (2, 2, 4)), "degrees of freedom"),
        ("--methods ols --sample all", random_frame(0, firms=30), "connected"),
        ("--methods lasso", FRAME, "Choose from"),
        ("--lambda-worker -1 --lambda-firm 1", FRAME, "worker penalty"),
        ("--lambda-worker 1 --lambda-firm nan", FRAME, "firm penalty"),
        ("--lambda-worker 1", FRAME, "both"),
        ("--lambda-worker 1 --lambda-firm 1 --tuning reml", FRAME, "nothing to tune"),
        ("--methods kss --tuning reml", FRAME, "ridge alone"),
        ("--methods ols --draws 100", FRAME, "no effect"),
        ("--control-fit joint", FRAME, "no effect"),
        ("--methods kss --effects out", FRAME, "--effects needs"),
        ("--effects panel.csv/out", FRAME, "Cannot write"),
        ("--exact --draws 100", FRAME, "one or the other"),
        ("--draws 0", FRAME, "draws"),
        ("--seed -1", FRAME, "seed"),
        ("--jobs 0", FRAME, "jobs"),
        ("--time year --time x", FRAME, "twice"),
        ("--controls I(job**2)", FRAME.assign(job="clerk"), "'job' holds text"),
        ("--methods ols --standard-errors", FRAME, "kss"),
        ("--format xml", FRAME, "--help"),
    ],
)
def test_bad_input_gets_one_message(decompose, options, frame, message):
    code, out, err = decompose(options, frame)
    assert (code, out) == (2, "")
    assert message in err and len(err.splitlines()) == 1
    assert os.listdir() == ["panel.csv"]  # noqa: PTH208


def test_simulate_writes_the_whole_network_for_its_seed(tmp_path):
    def simulated(seed):
        out = tmp_path / "network.csv"
        assert (
            main(["simulate", "--c", "2", "--firms", "4500", "--seed", seed, "--out", str(out)])
            == 0
        )
        return pd.read_csv(out)

    frame = simulated("1")
    assert list(frame) == ["worker", "firm", "y", "worker_effect", "firm_effect"]
    assert len(frame) == pytest.approx(2 * 4500 * 1.4, rel=0.04)
    assert (frame.y - frame.worker_effect - frame.firm_effect).var() == pytest.approx(3, rel=0.05)
    assert frame.equals(simulated("1")) and not frame.equals(simulated("2"))


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_long_work_shows_progress_and_stops_on_ctrl_c(tmp_path):
    random_frame(0, workers=3000, firms=400).to_csv(tmp_path / "panel.csv", index=False)
    command = [sys.executable, "-m", "akmlib", "decompose", tmp_path / "panel.csv", *COLUMNS]
    with subprocess.Popen(
        [*command, "--methods", "correlated_ridge", "--draws", "100000"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        shown = b""
        while b"Traces" not in shown and process.poll() is None:
            shown += process.stderr.read(1)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (130, b"")
    assert b"Traceback" not in err


@pytest.mark.parametrize("command", ["compare --by sex", "compare --window 2", "gap --by sex"])
def test_compare_and_gap_give_the_python_table_in_every_format(command, tmp_path, capsys):
    frame = Register(workers=400, firms=15, years=4).draw().rename(columns={"log_wage": "y"})
    frame.astype({"sex": "category"}).to_stata(path := tmp_path / "wages.dta", write_index=False)
    name, *options = command.split()

    def printed(kind):
        more = ["--time", "year", "--controls", "C(year)", "--format", kind]
        assert main([name, str(path), *COLUMNS, *options, *more]) == 0
        out, err = capsys.readouterr()
        assert "Read 1,600 rows." in err.splitlines()
        return out

    panel = panel_of(frame, time="year", controls="C(year)")
    if name == "gap":
        result = akm.gap(panel, "sex")
        expected = result["se"]
    else:
        result = (
            akm.compare(panel, window=2) if "--window" in options else akm.compare(panel, "sex")
        )
        expected = pd.concat([result.levels, result.differences])["se_share_firm"]
    for table in (
        pd.read_csv(io.StringIO(printed("csv"))),
        pd.DataFrame(json.loads(printed("json"))),
    ):
        np.testing.assert_allclose(table[expected.name], expected)
        assert table.iloc[:, 0].tolist() == expected.index.tolist()
    assert printed("latex") == akm.to_latex(result)
    assert "Sorting" in printed("table")


def test_compare_takes_windows_methods_and_parts(tmp_path, capsys):
    frame = Register(workers=400, firms=15, years=5).draw().rename(columns={"log_wage": "y"})
    frame.to_csv(path := tmp_path / "wages.csv", index=False)
    start = ["compare", str(path), *COLUMNS, "--time", "year", "--parts", "between_within"]
    asked = {"window": [(2003, 2005), (2001, 2002)], "methods": "ols,kss"}
    expected = akm.compare(panel_of(frame, time="year"), **asked, parts="between_within").table
    for kind, read, options in [
        ("csv", pd.read_csv, "--window 2003-2005,2001-2002 --methods ols,kss"),
        ("json", pd.read_json, "--window 2003:2005 --window 2001-2002 --methods ols --methods kss"),
    ]:
        assert main([*start, *options.split(), "--format", kind]) == 0
        table = read(io.StringIO(capsys.readouterr().out))
        assert table["method"].tolist() == ["ols", "kss"] * 3
        np.testing.assert_allclose(table["se_segregation"], expected["se_segregation"])
    for options in ("--window 2 --window 3", "--window 2.5", "--window 2001-2003 --step 1"):
        assert main([*start, *options.split()]) == 2


def test_stata_effects_need_a_folder(decompose):
    assert decompose("--methods ols --effects-format dta")[0] == 2
    code, out, _ = decompose("--methods ols --effects out --effects-format dta --format latex")
    assert code == 0 and out.startswith(r"\begin{table}")
    assert len(pd.read_stata("out/firms.dta")) == FRAME["firm"].nunique()


def test_shares_of_the_raw_variance_are_not_called_net(tmp_path, capsys):
    frame = Register(workers=400, firms=15, years=5).draw().rename(columns={"log_wage": "y"})
    frame.to_csv(path := tmp_path / "wages.csv", index=False)
    command = ["decompose", str(path), *COLUMNS, "--controls", "I(age**2)", "--methods", "ols"]
    for options, is_raw in [([], False), (["--of", "raw"], True)]:
        assert main([*command, *options]) == 0
        out, err = capsys.readouterr()
        assert ("2 cov(worker, controls)" in out) == is_raw
        assert ("variance net of" in err) != is_raw
