"""Results as they appear in a paper and in a notebook."""

import io
import pickle
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from IPython.core.interactiveshell import InteractiveShell

import akmlib as akm
from akmlib.exhibits.layout import laid_out, show_in_jupyter
from akmlib.exhibits.numbers import decimals, written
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
        "moves": akm.diagnostics.event_study(panel),
        "symmetry": akm.diagnostics.symmetry(panel),
        "cells": akm.diagnostics.residual_cells(panel),
        "matches": akm.diagnostics.match_model(panel),
        "raw": panel.variance_parts,
        "controls": akm.Panel.from_frame(frame, **roles, controls="C(age // 10)").coefficients,
        "both": {name: akm.project(panel, name) for name in ("size", "age")},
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
    assert re.fullmatch(r"−?[\d,]+(\.\d+)?", written(estimate, places))
    assert float(written(error, places).replace(",", "")) == pytest.approx(error, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("packages", "language"),
    [("booktabs", "english"), ("booktabs,graphicx", "czech"), ("booktabs,graphicx", "slovak")],
)
def test_every_table_compiles_and_can_be_referred_to(results, packages, language, tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex and pdftotext are not both installed")
    if subprocess.run(["kpsewhich", f"{language}.ldf"], capture_output=True).returncode:
        pytest.skip(f"LaTeX lacks {language}")
    body = ""
    for name, result in results.items():
        assert not re.search(r"\de[-+]\d", akm.to_latex(result, tmp_path / f"{name}.tex"))
        body += rf"\input{{{name}}} See \ref{{tab:{name}}}.\clearpage"
    head = rf"\documentclass{{article}}\usepackage{{{packages}}}"
    head += rf"\usepackage[{language}]{{babel}}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(head + body + r"\end{document}")
    for _ in range(2):
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
        log = subprocess.run(command, cwd=tmp_path, capture_output=True).stdout.decode("latin-1")
    assert "Output written" in log, log[-600:]
    assert not re.search("undefined|multiply|Float too large", log)
    assert "graphicx" not in packages or "Overfull" not in log
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True).stdout
    assert f"See {len(results)}.".encode() in text
    assert b"(continued)" in text and b"firm % 22: 21" in text


@pytest.fixture
def in_jupyter(tmp_path, monkeypatch):
    """The HTML that a notebook shows for a value."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    shell = InteractiveShell()
    monkeypatch.setattr("IPython.get_ipython", lambda: shell)
    show_in_jupyter()
    return lambda value: shell.display_formatter.format(value)[0].get("text/html")


def test_a_notebook_shows_the_method_the_sample_and_every_share(results, in_jupyter):
    table = results["table"]
    page = in_jupyter(table)
    assert "..." not in page and "Leave-out set" in page and "KSS" in page
    assert all(
        f"{value:.4f}" in page for value in table[["share_firm", "share_2cov"]].to_numpy().flat
    )
    for name in ("groups", "gap", "samples", "subgroups", "parts", "projection"):
        page = in_jupyter(results[name])
        assert "<b>" not in page and "eave-out" in page
    assert re.match(r".* by kss on sample leave-out: [\d,]+ rows", repr(results["kss"]))
    own = pd.DataFrame({"estimate": [0.5]})
    assert in_jupyter(own) == own._repr_html_() and in_jupyter(own["estimate"]) is None


def test_a_result_is_a_plain_frame_with_no_number_in_its_attrs(results, tmp_path):
    table = pickle.loads(pickle.dumps(results["table"]))
    pd.testing.assert_frame_equal(table, results["table"])

    def leaves(value):
        if isinstance(value, dict | list):
            parts = value.values() if isinstance(value, dict) else value
            return [leaf for part in parts for leaf in leaves(part)]
        return [value]

    for name in ("table", "projection", "gap", "samples", "subgroups", "symmetry"):
        assert type(results[name]) is pd.DataFrame and "_repr_html_" not in vars(results[name])
        assert all(isinstance(leaf, str) for leaf in leaves(results[name].attrs))
        results[name].to_parquet(tmp_path / "stored.parquet")
        stored = pd.read_parquet(tmp_path / "stored.parquet")
        assert akm.to_latex(stored) == akm.to_latex(results[name])


def numbers_in(text):
    """Those with a decimal point, in order."""
    return [float(x) for x in re.findall(r"-?\d+\.\d+", re.sub(r"\$-\$|−", "-", text))]


@pytest.mark.parametrize("name", ["projection", "gap", "subgroups", "matches", "parts", "controls"])
def test_the_screen_the_notebook_and_latex_have_the_same_numbers(results, name):
    table = laid_out(results[name])
    latex = table.to_latex()
    body = "".join(re.findall(r"\\midrule(.*?)\\bottomrule", latex, re.S))
    cells = "".join(re.findall("<td.*?</td>", table._repr_html_()))
    assert numbers_in(body) == numbers_in(cells) == numbers_in(table.to_text()) != []


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.sampled_from(["projection", "gap"]), st.floats(2, 500), st.integers(0, 10**6))
def test_a_changed_frame_prints_what_it_now_holds(results, name, factor, seed):
    table = results[name].sample(4, random_state=seed)
    table.iloc[1] *= factor
    table = table.rename(index={table.index[1]: "Mine: renamed"})
    latex = akm.to_latex(table, digits=7)
    estimates, errors = line_after(latex, "Mine: renamed")
    row = table.loc["Mine: renamed"]
    assert numbers_in(" ".join(estimates).replace(",", "")) == pytest.approx(
        row.filter(["estimate", "low", "high"]).tolist(), abs=1e-7
    )
    assert numbers_in(errors[0].replace(",", "")) == pytest.approx([row["se"]], abs=1e-7)
    assert latex.count(r"\quad  & (") == 4 + (name == "projection")  # and the explained share's
    assert line_after(latex, "Firms")[0][0] == f"{results[name]['firms'].iloc[0]:.0f}"


def test_renamed_and_added_columns_are_printed(results):
    table = results["table"].rename(columns={"share_firm": "Plants"}).assign(mine=0.125)
    latex = akm.to_latex(table.replace({"method": {"ols": "Plain"}}))
    assert line_after(latex, "Plants")[0][0] == f"{table['Plants'][0]:.4f}"
    assert line_after(latex, "mine")[0] == ["0.1250"] * 8 and " & Plain & " in latex
    assert "0.1250" in akm.to_latex(results["gap"].assign(mine=0.125))


@pytest.mark.parametrize("combine", [dict, pd.concat, lambda x: pd.concat(x, names=["model"])])
def test_results_stand_side_by_side_under_their_keys(results, combine):
    both = results["both"]
    latex = akm.to_latex(combine({"Big": both["size"], "Old": both["age"]}), digits=6)
    assert " & Big & Old " in latex
    assert line_after(latex, "age")[0] == [
        "",
        f"{both['age'].estimate['age']:.6f}".replace("-", "$-$"),
    ]
    assert line_after(latex, "Observations")[0] == ["7,200"] * 2

    table = results["table"].query("method == 'kss'")
    latex = akm.to_latex(combine({1990: table, 2000: table.assign(share_firm=0.5)}))
    assert "{1990}" in latex and "{2000}" in latex
    assert line_after(latex, "Firm effects")[0] == [f"{table.share_firm.iloc[0]:.4f}", "0.5000"]


def test_regressions_that_are_stacked_with_no_keys_keep_their_own_feet(results):
    first, second = results["both"].values()
    latex = akm.to_latex(pd.concat([first, second]), digits=6)
    assert numbers_in(" ".join(line_after(latex, "Corrected share")[0])) == pytest.approx(
        [first["explained"].iloc[0], second["explained"].iloc[0]], abs=1e-6
    )


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("C(sector)[T.55]", "sector: 55"),
        ("C(job, contr.treatment('a:b'))[T.R&D (x:y)]", "job: R&D (x:y)"),
        ("np.log(size)", "log size"),
        ("I((age - 40) ** 2)", "(age - 40)²"),
        ("age:C(sex)[T.f]", "age × sex: f"),
        ("I(team == 'np.x')", "team = 'np.x'"),
        ("pd.cut(age, [0, 30, 99])[T.(30, 99]]", "age: (30, 99]"),
        ("Size: large", "Size: large"),
        ("10:30", "10:30"),
    ],
)
def test_terms_read_as_words(term, words):
    assert f"  {words}  " in laid_out(pd.Series({term: 1.0}, name="estimate")).to_text()


def test_labels_replace_terms_groups_and_nouns(results):
    third = results["projection"].index[4]
    labels = {"tiny": "Size", third: "Third", "Worker": "Doctor", "firms": "Clinics"}
    latex = akm.to_latex(results["projection"], labels=labels)
    assert all(rf"\quad {label} &" in latex for label in ("Size", "Third", "Doctors", "Clinics"))
    latex = akm.to_latex(results["groups"], labels={NAMES["male"]: "Men", "Worker": "GP"})
    assert "Men less R" in latex and "GP effects" in latex and "orker" not in latex


def test_a_noun_gets_its_own_plural(results):
    assert r"\quad Companies &" in akm.to_latex(results["kss"], labels={"Firm": "Company"})


def test_a_difference_is_named_as_one_without_its_attrs(results):
    groups = results["groups"]
    text = laid_out(pd.concat([groups.levels, groups.differences]))._repr_html_()
    assert text.count("less the first") == 1 and "Level" in text


def test_one_column_of_a_result_is_printed_as_what_it_is(results, in_jupyter):
    page = in_jupyter(results["projection"]["se"])
    assert "S.e." in page and "Estimate" not in page
    assert "Total" not in akm.to_latex(results["parts"].rename("se"))
    for changed in (results["projection"].astype(str), results["gap"].isna(), results["table"].T):
        assert "(no)" not in in_jupyter(changed)
    assert in_jupyter(summary := results["gap"].describe()) == summary._repr_html_()
    assert "Between firms: sorting &" in akm.to_latex(results["parts"].reset_index(name="estimate"))


def test_each_term_of_several_slopes_has_one_joint_test_in_any_order():
    rows = Register(workers=900, firms=60).draw()
    panel = akm.Panel.from_frame(rows, worker="worker", firm="firm", outcome="log_wage")
    table = akm.project(panel, "C(sector) * age", population=False).sort_values("estimate")
    tests = re.findall(r"quad (.*) & p [=$]", akm.to_latex(table))
    assert sorted(tests) == ["sector", r"sector $\times$ age"]


def test_value_labels_are_printed_for_coefficients(tmp_path):
    rows = Register(workers=200, firms=10).draw()
    rows["band"] = pd.Categorical(np.where(rows["age"] < 40, "young", "old"), ["young", "old"])
    rows.to_stata(tmp_path / "a.dta")
    roles = {"worker": "worker", "firm": "firm", "outcome": "log_wage", "controls": "C(band)"}
    coefficients = akm.read_panel(tmp_path / "a.dta", **roles).coefficients
    assert list(coefficients.index) == ["C(band)[T.1]"]
    assert r"\quad band: old &" in akm.to_latex(coefficients)


def test_the_five_parts_get_their_total_and_shares(results):
    parts = results["parts"]
    latex = akm.to_latex(parts, digits=3)
    assert line_after(latex, "Total")[0] == [f"{parts.sum():.3f}", "1.000"]
    assert line_after(latex, "Between firms: sorting")[0][1] == f"{parts.sorting / parts.sum():.3f}"
    assert "Total" not in akm.to_latex(parts[:3])


def test_a_checked_number_shows_all_of_its_three_digits():
    table = pd.DataFrame({"estimate": [0.000213, 12300.0, 0.5]}, list("abc"))
    table.attrs["significant"] = 3
    assert laid_out(table).to_text().split()[-5::2] == ["0.000213", "12,300", "0.500"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")  # matplotlib warns of a missing letter or a collapsed layout
def test_long_and_japanese_groups_can_be_read_in_a_figure(results):
    levels = results["groups"].levels.set_axis(["製造業\U000f0000", "A very long name " * 9])
    figure = replace(results["groups"], levels=levels).plot()
    figure.savefig(io.BytesIO())
    labels = figure.axes[0].get_yticklabels()
    assert "[U+F0000]" in labels[0].get_text()
    title = figure.texts[0].get_window_extent()
    assert not any(label.get_window_extent().overlaps(title) for label in labels)


def test_bad_input_is_refused(results):
    for result, options, message in [
        ([1], {}, "has no table"),
        ({}, {}, "has no table"),
        (results["gap"], {"labels": ["a"]}, "labels"),
        (results["table"][:0], {}, "empty"),
        (results["gap"], {"label": "a b}"}, "label"),
        (results["gap"], {"digits": -1}, "digits"),
    ]:
        with pytest.raises(akm.InputError, match=message):
            akm.to_latex(result, **options)
