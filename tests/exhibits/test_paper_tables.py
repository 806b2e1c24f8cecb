"""Results as they appear in a paper and in a notebook."""

import io
import pickle
import re
import shutil
import subprocess

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import akmlib as akm
from akmlib.exhibits.layout import decimals, written
from akmlib.simulation import Register

NAMES = {"female": "R&D_[50%] <b>", "male": "Łódź--中 $x$"}


@pytest.fixture(scope="module")
def results():
    frame = Register(workers=900, firms=45, years=8).draw()
    frame = frame.assign(sex=frame["sex"].map(NAMES), tiny=frame["size"] * 1000)
    roles = {"worker": "worker", "firm": "firm", "outcome": "log_wage", "time": "year"}
    panel = akm.Panel.from_frame(frame, **roles)
    inner = panel.leave_out_set()
    return {
        "table": akm.decompose(panel, standard_errors=True),
        "groups": akm.compare(panel, "sex"),
        "rolling": akm.compare(panel, window=3, step=1),
        "gap": akm.gap(panel, "sex", reference="sector == 55"),
        "projection": akm.project(inner, "tiny + C(firm % 22)"),
        "samples": akm.describe_samples(panel, ["age", "sex"]),
        "subgroups": akm.kss_by_group(inner, "sex"),
        "parts": akm.between_within(inner),
        "kss": akm.kss(inner),
        "fit": akm.ols(inner),
    }


def line_after(latex, label):
    lines = latex.splitlines()
    first = next(k for k, line in enumerate(lines) if line.startswith(rf"\quad {label} &"))
    return [[cell.strip(" \\") for cell in line.split("&")[1:]] for line in lines[first:][:2]]


def test_a_method_has_a_column_with_its_errors_beneath_and_its_sizes_at_the_foot(results):
    table = results["table"]
    latex = akm.to_latex(table)
    estimates, errors = line_after(latex, "Firm effects")
    assert estimates == [f"{share:.4f}" for share in table["share_firm"]]
    assert errors[:7] == [""] * 6 + [f"({table['se_share_firm'][6]:.4f})"]
    assert line_after(latex, "Observations")[0] == [f"{n:,}" for n in table["observations"]]
    assert latex.index("Residual") < latex.index("Observations") < latex.index(r"\bottomrule")
    assert r"\label{tab:decomposition}" in latex


def test_some_rows_of_a_results_table_or_its_csv_file_will_do(results):
    table = results["table"]
    again = pd.read_csv(io.StringIO(table.to_csv(index=False)))
    remark = " The effects and variances are net of each period's mean."  # which no column holds
    assert remark in akm.to_latex(table)
    assert akm.to_latex(again) == akm.to_latex(table).replace(remark, "")
    latex = akm.to_latex(table[table["method"] == "kss"], digits=2, caption="50%", label="tab:k")
    assert line_after(latex, "Firm effects")[0] == [f"{table['share_firm'][6]:.2f}"]
    assert r"\caption{50\%}" in latex and r"\label{tab:k}" in latex


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e9, 1e9), st.floats(1e-11, 1e6))
def test_a_number_has_no_exponent_and_its_error_never_vanishes(estimate, error):
    places = decimals([estimate], [error])
    assert re.fullmatch(r"-?[\d,]+(\.\d+)?", written(estimate, places))
    assert float(written(error, places).replace(",", "")) == pytest.approx(error, rel=0.5)


@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_every_table_compiles_and_can_be_referred_to(results, packages, tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex and pdftotext are not both installed")
    body = ""
    for name, result in results.items():
        assert not re.search(r"\de[-+]\d", akm.to_latex(result, tmp_path / f"{name}.tex"))
        body += rf"\input{{{name}}} See \ref{{tab:{name}}}.\clearpage"
    head = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(head + body + r"\end{document}")
    for _ in range(2):
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
        log = subprocess.run(command, cwd=tmp_path, capture_output=True).stdout.decode("latin-1")
    assert "Output written" in log, log[-600:]
    assert not re.search("undefined|multiply|Float too large", log)
    assert "graphicx" not in packages or "Overfull" not in log
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True).stdout
    assert f"See {len(results)}.".encode() in text
    assert b"(continued)" in text and b"C(firm % 22)[T.21" in text


def test_a_notebook_shows_the_method_the_sample_and_every_share(results):
    table = results["table"]
    page = table._repr_html_()
    assert "..." not in page and "Leave-out set" in page and "KSS" in page
    assert all(
        f"{value:.4f}" in page for value in table[["share_firm", "share_2cov"]].to_numpy().flat
    )
    for name in ("groups", "gap", "samples", "subgroups", "parts", "projection"):
        page = results[name]._repr_html_()
        assert "<b>" not in page and "eave-out" in page
    assert re.match(r".* by kss on sample leave-out: [\d,]+ rows", repr(results["kss"]))


def test_a_displayed_frame_is_still_a_plain_one(results, tmp_path):
    table = pickle.loads(pickle.dumps(results["table"]))
    assert type(results["table"]) is pd.DataFrame
    pd.testing.assert_frame_equal(table, results["table"])
    assert list(results["projection"]) == ["estimate", "se"]
    assert len(pd.concat([results["projection"], results["projection"], results["gap"]])) > 40
    for name in ("projection", "gap", "samples"):
        results[name].to_parquet(tmp_path / "stored.parquet")
        assert akm.to_latex(pd.read_parquet(tmp_path / "stored.parquet")) == akm.to_latex(
            results[name]
        )


def test_a_column_that_a_user_adds_is_displayed():
    frame = Register(workers=100, firms=5).draw()
    table = akm.describe_samples(
        akm.Panel.from_frame(frame, worker="worker", firm="firm", outcome="log_wage")
    )
    table["my own"] = 1
    assert "my own" in table._repr_html_()


def test_bad_input_is_refused(results):
    for result, options, message in [
        (pd.DataFrame({"a": [1]}), {}, "lacks 'method'"),
        ([1], {}, "no result"),
        (results["table"][:0], {}, "empty"),
        (results["gap"], {"label": "a b}"}, "label"),
        (results["gap"], {"digits": -1}, "digits"),
    ]:
        with pytest.raises(akm.InputError, match=message):
            akm.to_latex(result, **options)
