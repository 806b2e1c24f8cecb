import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from akmlib.exhibits import Exhibits
from akmlib.exhibits.table import LINES_ON_A_PAGE

PLAIN = r"\documentclass[12pt]{article}"
# All at 10 points, the one size for which every installation has fonts that pdftotext can read.
CYRILLIC = r"\documentclass{article}\usepackage[T2A,T1]{fontenc}\let\footnotesize\normalsize"


def printed(folder, frame, preamble=PLAIN, caption="A table."):
    """The text that pdflatex makes of a table."""
    if not all(map(shutil.which, ["pdflatex", "pdftotext", "kpsewhich"])):
        pytest.skip("pdflatex and pdftotext are not both installed")
    for name in ("booktabs.sty", "t2aenc.def", "sfrm1000.pfb"):
        if subprocess.run(["kpsewhich", name], capture_output=True).returncode:
            pytest.skip(f"LaTeX lacks {name}")
    Exhibits(folder).table("t", frame, caption)
    head = preamble + r"\usepackage{booktabs,graphicx}"
    body = r"\begin{document}\listoftables\input{tables/t}\end{document}"
    (folder / "paper.tex").write_text(head + body)
    for _ in range(2):  # the second pass sets the list of tables
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
        log = subprocess.run(command, cwd=folder, capture_output=True).stdout.decode("latin-1")
        assert "Output written" in log, log[-600:]
    assert "Float too large" not in log
    command = ["pdftotext", "-layout", "-enc", "UTF-8", "paper.pdf", "-"]
    return subprocess.run(command, cwd=folder, capture_output=True).stdout.decode()


def test_latin_and_cyrillic_labels_are_printed_as_written(tmp_path):
    labels = ["Москва", "Київ", "Łódź", "Śląskie", "Þór", "Île", "a--b", "[1] & 5%", "a_b"]
    frame = pd.DataFrame({"зарплата": range(len(labels))}, pd.Index(labels, name="регион"))
    text = printed(tmp_path, frame, CYRILLIC, "Доля 中")
    assert [label for label in [*labels, "зарплата", "регион"] if label not in text] == []
    assert "Доля [U+4E2D]" in text
    assert "Доля ?" in text


def test_no_character_stops_pdflatex_even_without_cyrillic_fonts(tmp_path):
    codes = [*range(1, 0x530), *range(0x1E00, 0x2300), 0x4E2D, 0xFEFF, 0x1F600]
    rows = ["".join(map(chr, part)) for part in np.array_split(codes, 70)]
    text = printed(tmp_path, pd.DataFrame({"label": rows}))
    assert "[U+0416]" in text
    assert "[U+1F600]" in text


def test_a_long_table_continues_under_one_number_and_loses_no_row(tmp_path):
    values = np.arange(2 * LINES_ON_A_PAGE + 1) + 500
    bins = pd.IntervalIndex.from_arrays(values - 500, values - 499, closed="left")
    text = printed(tmp_path, pd.DataFrame({"count": values}, bins))
    assert [value for value in values if text.count(str(value)) != 1] == []
    assert text.count("Table 1:") == 3
    assert "[0, 1)" in text


def test_row_numbers_that_pandas_made_up_are_not_printed(tmp_path):
    latex = Exhibits(tmp_path).table("t", pd.DataFrame({"a": [7], "b": [8]})).to_latex()
    assert "\\begin{tabular}{cc}" in latex
    assert "\n7 & 8 \\\\\n" in latex
