"""The report says what was estimated, and gives away no ID and no small count."""

import re

import numpy as np
import pandas as pd
import pytest
from akmlib.report.groups import Groups
from akmlib.report.sections import Report

import akmlib as akm
from akmlib.inference.table import estimate
from akmlib.report import report
from akmlib.report.answer import Answer
from akmlib.report.checks import Checks
from akmlib.report.page import FILES
from akmlib.runtime.staging import RECORD, files_in
from akmlib.simulation import Register, world

pytestmark = pytest.mark.slow

COLUMNS = {"worker": "id", "firm": "firm", "outcome": "y"}


@pytest.fixture(scope="module")
def frame():
    """400 workers over four years at 60 firms, and two more at a firm of their own."""
    random = np.random.default_rng(1)
    worker, year = np.divmod(np.arange(1608), 4)
    firm = np.where(worker < 400, random.integers(0, 60, (402, 2)).repeat(2), 60)
    y = random.normal(size=402)[worker] + random.normal(size=61)[firm] + random.normal(size=1608)
    return pd.DataFrame(
        {
            "id": [f"SECRET-W{i}" for i in worker],
            "firm": [f"SECRET-F{j}" for j in firm],
            "year": 2000 + year,
            "y": y,
        }
    )


def test_undefined_methods_and_small_samples_are_explained():
    chain = np.arange(60)  # each mover is the only link between two firms
    rows = pd.DataFrame({"id": chain.repeat(3), "firm": (chain[:, None] + [0, 0, 1]).ravel()})
    rows["y"] = np.random.default_rng(0).normal(size=180)
    results = estimate(akm.Panel.from_frame(rows, **COLUMNS))
    summary = Report(results, 10)
    reasons = summary.left_out()["Reason"]
    assert "no leave-out set" in reasons["leave-out", "KSS, leave-match-out"]
    assert "**KSS** has no" in summary.findings()
    assert "unchecked" in summary.model_check()[1]
    answer = Answer(summary)
    assert answer.quoted == ("all", "correlated_ridge")
    assert "no leave-out set" in answer.sentences("y")
    assert "unchecked" in answer.warnings(checks := Checks.of(summary))
    assert "time column" in checks.reasons["event_study"]
    assert summary.standard_errors().empty and summary.between_within().empty
    assert Groups(summary, "id % 2").with_common_effects().empty
    with pytest.raises(akm.InputError, match="--minimum-count"):
        Report(results, 61)


@pytest.mark.parametrize(
    ("seen_once", "differs", "quoted"),
    [(20, False, "kss"), (7000, False, "correlated_ridge"), (7000, True, "kss")],
)
def test_which_estimate_is_quoted(monkeypatch, seen_once, differs, quoted):
    gaps = pd.DataFrame({"differs": [False, differs, False]}, ["var_worker", "var_firm", "cov"])
    monkeypatch.setattr("akmlib.report.sections.model_check_in", lambda _: gaps)
    frame = (
        Register(workers=1200, firms=40, years=5)
        .draw()
        .rename(columns={"worker": "id", "log_wage": "y"})
    )
    once = frame.sample(seen_once, replace=True, random_state=0).assign(
        id=-1 - np.arange(seen_once)
    )
    panel = akm.Panel.from_frame(pd.concat([frame, once]), **COLUMNS)
    results = estimate(panel, methods="kss,correlated_ridge", standard_errors=True)
    answer = Answer(summary := Report(results, 10))
    assert answer.quoted[1] == quoted
    low, high = results.fits[answer.quoted].intervals.loc["share_firm", ["low", "high"]]
    sentences = answer.sentences("y")
    assert f"({low:.1%} to {high:.1%})" in sentences
    model = summary.table.xs(("all", "correlated_ridge"))
    between = f"between {model.share_worker_low:.1%} and {model.share_worker_high:.1%}"
    assert ("upper bound" in sentences) == (between in sentences) == (quoted == "kss")
    warnings = answer.warnings(Checks.of(summary))
    assert bool(re.search("Warning.* in the firm variance\\.", warnings)) == differs
    assert ("under half the rows" in warnings) == differs


def test_an_uninformative_kss_estimate_does_not_overrule_the_model(monkeypatch):
    gaps = pd.DataFrame({"differs": [True] * 3}, ["var_worker", "var_firm", "cov"])
    monkeypatch.setattr("akmlib.report.sections.model_check_in", lambda _: gaps)
    sample = world("six years", "none", 1500, seed=0)
    results = estimate(sample.panel, methods="kss,correlated_ridge", standard_errors=True)
    answer = Answer(Report(results, 10))
    assert answer.quoted == ("all", "correlated_ridge")
    assert "far less precise" in answer.sentences("y")
    assert "prefer KSS" not in answer.warnings(Checks.of(answer.report))
    assert answer.shares().Share["Firm"] == pytest.approx(sample.truth.share_firm, abs=0.04)


def test_an_interval_that_misses_its_own_estimate_is_explained(frame):
    results = estimate(akm.Panel.from_frame(frame, **COLUMNS), methods="kss", standard_errors=True)

    def warnings():
        return Answer(summary := Report(results, 10)).warnings(Checks.of(summary))

    assert "does not hold its own estimate" not in warnings()
    intervals = results.fits["leave-out", "kss"].intervals
    intervals.loc["share_2cov", "high"] = intervals.estimate["share_2cov"] - 0.01
    assert "does not hold its own estimate" in warnings()


def test_a_leave_out_set_with_many_movers_is_not_called_weak():
    frame = (
        Register(workers=2500, firms=40, years=5)
        .draw()
        .rename(columns={"worker": "id", "log_wage": "y"})
    )
    summary = Report(
        estimate(akm.Panel.from_frame(frame, **COLUMNS), methods="correlated_ridge"), 10
    )
    assert summary.model_check()[1] == "**Correlated ridge and KSS differ by no more than chance.**"


@pytest.mark.parametrize(
    ("dip", "complement", "faults"),
    [(0, 0, []), (0.3, 0, ["trend before a move"]), (0, 0.5, ["pattern in the residuals"])],
)
def test_a_planted_fault_is_a_warning(dip, complement, faults):
    random = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(10_000), 5)
    firm = random.integers(0, 50, (2000, 2))[worker, (year > 2) * (worker % 2)]
    mu, phi = random.normal(size=2000)[worker], random.normal(size=50)[firm]
    y = mu + phi + complement * mu * phi - dip * (year == 2) * (worker % 2)
    rows = {"id": worker, "firm": firm, "year": year, "y": y + random.normal(size=len(y)) / 4}
    panel = akm.Panel.from_frame(pd.DataFrame(rows), **COLUMNS, time="year")
    summary = Report(estimate(panel, methods="ols"), 10)
    warnings = Answer(summary).warnings(Checks.of(summary))
    assert ("depart from the additive model" in warnings) == bool(faults)
    assert all(fault in warnings for fault in faults)


def test_two_periods_allow_the_symmetry_check_alone(frame):
    panel = akm.Panel.from_frame(frame[frame.year.between(2001, 2002)], **COLUMNS, time="year")
    checks = Checks.of(Report(estimate(panel, methods="ols"), 10))
    assert "needs 4 periods" in checks.reasons["event_study"]
    assert checks.verdicts().Cells["Asymmetry of gains and losses"] == 6


def test_the_report_answers_first_and_passes_an_output_check(frame, tmp_path):
    outcome = '<script>"$x^$" \\ {y}*'
    paths, out = [tmp_path / "panel {1}.csv", tmp_path / "panel 2.parquet"], tmp_path / "report"
    rows = frame.assign(
        y=frame.y.mask(frame.index < 3, -9),
        plant="SECRET-P",
        hours=1 + frame.index % 3,
        region=np.where(frame.index // 4 % 2, "<b>north", "$outh$"),
    ).rename(columns={"y": outcome})
    rows[rows.year < 2002].to_csv(paths[0])
    rows[rows.year >= 2002].to_parquet(paths[1])
    (out / "tables").mkdir(parents=True)
    (out / "tables/your_data_notes.csv").write_text("mine", encoding="utf-8")
    options = COLUMNS | {"outcome": outcome, "time": "year", "firm": ["firm", "plant"]}
    options |= {"controls": "C(year) + C(firm)", "weights": "hours", "missing": [-9]}

    page = report(paths, out, **options, by="region", minimum_count=12).read_text(encoding="utf-8")

    assert "<script" not in page and "<b>" not in page
    assert "&lt;script&gt;" in page
    assert not re.search(r"\b(nan|NaN|None)\b(?! of)", re.sub(r'src="data:[^"]*"', "", page))
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:", "#part"}
    assert re.findall("<h1.*?>(.*?)<", page) == ["Worker and firm effects in your data"]
    assert "baseball" not in re.sub(r"data:[^\")]*", "", page).lower()
    order = [
        "panel {1}.csv",
        "2000 to 2003: 1,608 rows",
        "The estimate to quote",
        "<img",
        "Warnings",
    ]
    order += ["Contents", "<details>", "C(year) + C(firm)", "Raw outcome"]
    assert page.count("<table") == page.split("<details>", 1)[1].count("<table") > 10
    assert sorted(order, key=page.index) == order
    assert set(files_in(out)) - set(FILES) == {RECORD, "tables/your_data_notes.csv"}
    for file in out.rglob("*.*"):
        assert b"SECRET" not in file.read_bytes()
        assert tmp_path.name.encode() not in file.read_bytes()
    tables = {file.stem[10:]: pd.read_csv(file) for file in out.glob("tables/*.csv")}
    assert tables["dropped"].Rows[0] == "fewer than 12"
    assert tables["network"]["all"][1] == "408"
    assert tables["distributions"]["count"].min() >= 12
    assert tables["sorting"][["firms", "workers"]].min(axis=None) >= 12
    assert min(tables["movers"].Firms.min(), tables["event_study"].workers.min()) >= 12
    methods = tables["shares"].Method
    assert methods.nunique() == 5 and not methods.str.contains("ebiased").any()  # uneven weights
    assert tables["subgroups"].Group.tolist() == ["$outh$", "<b>north"]
    expected = akm.kss(akm.read_panel(paths, **options).leave_out_set(), standard_errors=True)
    assert tables["answer"].Share[1] == pytest.approx(expected.share_firm, 5e-3)
    assert tables["standard_errors"]["S.e."][1] == pytest.approx(expected.se_var_firm, 5e-3)
    assert tables["between_within"].Variance.sum() == pytest.approx(expected.var_outcome, 5e-3)
    by_region = akm.compare(akm.read_panel(paths, **options), "region").table
    assert tables["comparison"].share_firm.tolist() == pytest.approx(
        by_region.share_firm.tolist(), 5e-3
    )
    for name, table in tables.items():
        for value in table.select_dtypes(float).to_numpy().flat:
            assert np.isnan(value) or value == float(f"{value:.3g}") or value % 12 == 0, name

    before = {file: file.read_bytes() for file in out.rglob("*.*")}
    with pytest.raises(akm.InputError, match="Did you mean 'firm'"):
        report(paths, out, **options | {"firm": "firms"})
    assert {file: file.read_bytes() for file in out.rglob("*.*")} == before


def test_bad_input_leaves_nothing_behind(frame, tmp_path):
    path, out = tmp_path / "panel.csv", tmp_path / "report"
    frame.to_csv(path)
    for change, message in [
        ({"methods": "ols", "by": "year"}, "drop --by"),
        ({"minimum_count": 0}, "minimum count"),
        ({"methods": ["kss"], "tuning": "reml"}, "ridge alone"),
        ({"colour": "red"}, "no option 'colour'"),
    ]:
        with pytest.raises(akm.InputError, match=message):
            report(path, out, **COLUMNS | change)
    assert not list(out.rglob("*"))
    with pytest.raises(akm.InputError, match="Cannot write"):
        report(path, path / "below a file", **COLUMNS)
