"""The report says what was estimated, and gives away no ID and no small count."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import akmlib as akm
from akmlib.report import Analysis, Plan, report
from akmlib.report.page import FILES
from akmlib.runtime.staging import RECORD, Destination, files_in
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


@pytest.fixture
def first_screen(tmp_path):
    """Its text, the doubts that it lists, and the analysis."""

    def read(panel, **plan):
        analysis = Analysis(panel, Plan(**plan), output_dir=tmp_path)
        page = analysis.to_html()
        screen = page[page.index("<body>") : page.index("<details")]

        def text(markup):
            return " ".join(html.unescape(re.sub("<[^>]*>", "", markup)).split())

        assert not re.search(r"[Qq]uote[^.]*OLS|\bnan\b|kss_|var_|share_", text(screen))
        return text(screen), list(map(text, re.findall("<li>(.*?)</li>", screen, re.S))), analysis

    return read


def register(**options):
    rows = Register(**{"workers": 1200, "firms": 40, "years": 5} | options).draw()
    return rows.rename(columns={"worker": "id", "log_wage": "y"})


def test_clean_data_pass_and_the_answer_has_few_numbers(first_screen):
    panel = akm.Panel.from_frame(register(workers=3000, firms=80), **COLUMNS, time="year")
    text, doubts, analysis = first_screen(panel, methods="ols,kss", by="sex")
    assert "passed every check" in text and not doubts
    kss = analysis.fits["leave-out", "kss"]
    assert f"{kss.share_worker:.1%} (an upper bound), firms for {kss.share_firm:.1%}" in text
    women = akm.compare(panel, "sex").levels["share_firm"]["female"]
    assert f"{women:.1%} for female" in text and text.count("%") <= 11


@pytest.mark.parametrize("methods", ["ols", "ridge", "ols,ols_debiased"])
def test_an_uncorrected_method_is_never_quoted(first_screen, frame, methods):
    text, doubts, _ = first_screen(akm.Panel.from_frame(frame, **COLUMNS), methods=methods)
    assert "Do not rely on these shares" in text and "quote" not in text
    assert "no estimate of the true ones" in doubts[0] and "Add kss" in doubts[0]


def test_what_could_not_be_checked_is_said_first(first_screen):
    chain = np.arange(60)  # each mover is the only link between two firms
    rows = pd.DataFrame({"id": chain.repeat(3), "firm": (chain[:, None] + [0, 0, 1]).ravel()})
    rows["y"] = np.random.default_rng(0).normal(size=180)
    panel = akm.Panel.from_frame(rows, **COLUMNS)
    text, doubts, analysis = first_screen(panel, by="id % 2")
    assert analysis.quoted == ("all", "correlated_ridge") and "passed" not in text
    said = [
        "model could not be checked",
        "time column",
        "groups could not be compared",
        "no result for KSS",
    ]
    places = [next(k for k, doubt in enumerate(doubts) if words in doubt) for words in said]
    assert places == sorted(places)
    with pytest.raises(akm.InputError, match="under 61 workers.*--minimum-count"):
        Analysis(panel, Plan(minimum_count=61))


@pytest.mark.parametrize(
    ("seen_once", "differs", "quoted"),
    [(20, False, "kss"), (7000, False, "correlated_ridge"), (7000, True, "kss")],
)
def test_which_estimate_is_quoted(first_screen, monkeypatch, seen_once, differs, quoted):
    gaps = pd.DataFrame({"differs": [False, differs, False]}, ["var_worker", "var_firm", "cov"])
    monkeypatch.setattr("akmlib.report.findings.model_check_in", lambda _: gaps)
    frame = register()
    once = frame.sample(seen_once, replace=True, random_state=0)
    frame = pd.concat([frame, once.assign(id=-1 - np.arange(seen_once))])
    panel = akm.Panel.from_frame(frame, **COLUMNS)
    text, _, analysis = first_screen(panel, methods="kss,correlated_ridge")
    assert analysis.quoted[1] == quoted
    low, high = analysis.fits[analysis.quoted].intervals.loc["share_firm", ["low", "high"]]
    assert f"{low:.1%} to {high:.1%} for firms" in text
    assert ("upper bound" in text) == (quoted == "kss")
    assert ("more than chance in the firm variance." in text) == differs
    assert ("describes under half the rows" in text) == differs


def test_an_uninformative_kss_estimate_does_not_overrule_the_model(first_screen, monkeypatch):
    gaps = pd.DataFrame({"differs": [True] * 3}, ["var_worker", "var_firm", "cov"])
    monkeypatch.setattr("akmlib.report.findings.model_check_in", lambda _: gaps)
    sample = world("six years", "none", 1500, seed=0)
    options = {"methods": "kss,correlated_ridge", "minimum_count": 1}
    text, doubts, analysis = first_screen(sample.panel, **options)
    assert analysis.quoted == ("all", "correlated_ridge")
    assert "far less precise" in text and "a check failed" in text
    assert any("disagree" in doubt for doubt in doubts[:2]) and "no output check" in doubts[-1]


@pytest.mark.parametrize(
    ("dip", "complement", "fault"),
    [(0, 0, None), (0.3, 0, "changing before workers move"), (0, 0.5, "same premium")],
)
def test_a_planted_fault_changes_the_verdict(first_screen, dip, complement, fault):
    random = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(10_000), 5)
    firm = random.integers(0, 50, (2000, 2))[worker, (year > 2) * (worker % 2)]
    mu, phi = random.normal(size=2000)[worker], random.normal(size=50)[firm]
    y = mu + phi + complement * mu * phi - dip * (year == 2) * (worker % 2)
    rows = {"id": worker, "firm": firm, "year": year, "y": y + random.normal(size=len(y)) / 4}
    panel = akm.Panel.from_frame(pd.DataFrame(rows), **COLUMNS, time="year")
    text, doubts, _ = first_screen(panel, methods="kss")
    assert ("a check failed" in text) == bool(fault)
    assert any(fault in doubt for doubt in doubts) if fault else not doubts


def test_two_periods_allow_the_symmetry_check_alone(first_screen, tmp_path):
    panel = akm.Panel.from_frame(register(years=2, moving=0.5), **COLUMNS, time="year")
    text, doubts, _ = first_screen(panel, methods="kss")
    assert "not all could be made" in text and "needs 4 periods" in doubts[0]
    checks = pd.read_csv(tmp_path / "tables/your_data_checks.csv")["Check"].tolist()
    assert checks == ["Gains less losses", "Pattern in the residuals"]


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
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert re.findall("<h1>(.*?)<", page)[0].endswith(" in panel {1}.csv, panel 2.parquet")
    order = ["The estimate to quote", "2000 to 2003", "How far to trust", "<details", "C(firm)"]
    assert sorted(order, key=page.index) == order
    assert set(files_in(out)) - set(FILES) == {RECORD, "tables/your_data_notes.csv"}
    for file in out.rglob("*.*"):
        assert b"SECRET" not in file.read_bytes()
        assert tmp_path.name.encode() not in file.read_bytes()
    tables = {file.stem[10:]: pd.read_csv(file, index_col=0) for file in out.glob("tables/*.csv")}
    assert tables["samples"]["all"]["Rows dropped: missing outcome"] == "fewer than 12"
    assert tables["samples"]["all"]["workers"] == "408"
    assert tables["event_study"].workers.min() >= 12
    results = tables["decomposition"].set_index("method")
    assert set(results.index) == {"ols", "ridge", "kss", "correlated_ridge"}  # uneven weights
    assert tables["comparison"].index[:2].tolist() == ["$outh$", "<b>north"]
    assert r"\$outh\$" in (out / "tables/your_data_comparison.tex").read_text(encoding="utf-8")
    expected = akm.kss(akm.read_panel(paths, **options).leave_out_set(), standard_errors=True)
    assert results.share_firm["kss"] == pytest.approx(expected.share_firm, 5e-3)
    assert results.se_var_firm["kss"] == pytest.approx(expected.se_var_firm, 5e-3)
    assert tables["between_within"].estimate.sum() == pytest.approx(expected.var_outcome, 5e-3)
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


def test_a_new_report_replaces_every_file_of_an_earlier_one(frame, tmp_path):
    frame.to_csv(tmp_path / "a.csv")
    names = ["tables/your_data_sorting.csv", "firms.csv"]
    with Destination(tmp_path / "out", names).staged() as stage:
        (stage / "tables").mkdir()
        for name in names:
            (stage / name).write_text("of another run", encoding="utf-8")
    report(tmp_path / "a.csv", tmp_path / "out", **COLUMNS, methods="ols")
    assert set(files_in(tmp_path / "out")) - set(FILES) == {RECORD, "firms.csv"}
