"""Every line of Python and every command in docs/recipes.md, in order, and the README's example."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from akmlib.cli import main

ROOT = Path(__file__).parents[1]


def blocks(language, page="docs/recipes.md"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def test_the_readme_shows_what_its_example_prints(capsys):
    [example], [shown] = blocks("python", "README.md"), blocks("text", "README.md")
    exec(example, {})
    assert capsys.readouterr().out == shown


@pytest.mark.slow
def test_a_stata_file_becomes_every_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    first, *others = blocks("python")
    names = {}
    exec(first, names)
    rows = names["rows"]
    second_jobs = rows[:40].assign(firm=rows["firm"][:40] % 50 + 1, wage=rows["wage"][:40] / 2)
    pd.concat([second_jobs, rows]).to_stata("wages.dta", write_index=False)
    for block in others:
        exec(block, names)
    assert "{'second job': 40}" in capsys.readouterr().out
    kept = names["panel"].to_frame().sort_values(["worker", "time"])
    assert kept["firm"].tolist() == rows["firm"].tolist()
    tables = [path.read_text(encoding="utf-8") for path in Path("tables").iterdir()]
    assert len(tables) == 12 and all(r"\bottomrule" in table for table in tables)

    setting, *commands = "".join(blocks("sh")).splitlines()
    for command in commands:
        command = command.replace("$DATA", shlex.split(setting)[0].removeprefix("DATA="))
        assert main(shlex.split(command.split(" > ")[0])[1:]) == 0
        assert (" > " in command) == capsys.readouterr().out.startswith(r"\begin{table}")
    merged = names["jobs"][len(second_jobs) :].merge(pd.read_stata("effects/firms.dta"), on="firm")
    assert len(merged) == len(rows)
    assert np.corrcoef(merged["firm_effect"], merged["largest_ols"])[0, 1] > 0.999
