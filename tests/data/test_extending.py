"""The guide's new file format as it is printed, and the manual's list of what formulas hold."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import akmlib as akm
from akmlib.data import formats
from akmlib.data.functions import ROWWISE, STATISTICS

ROOT = Path(__file__).parents[2]
ROLES = {"worker": "worker", "firm": "firm", "outcome": "pay"}
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "worker": np.repeat(np.arange(60), 4),
        "firm": RANDOM.integers(1, 7, 240),
        "pay": RANDOM.normal(size=240),
        "x": RANDOM.integers(1, 60, 240),
        "y": RANDOM.normal(size=240),
        "year": np.tile(np.arange(2001, 2005), 60),
        "code": RANDOM.choice(["ab1", "ab2", "cd1"], 240),
        "start": pd.Timestamp("2000-01-01"),
        "stop": pd.to_datetime(RANDOM.integers(11_000, 13_000, 240), unit="D"),
    }
).eval("day = stop")
MANUAL = (ROOT / "docs/controls.md").read_text(encoding="utf-8")
TABLES = "\n".join(line for line in MANUAL.split("## Age")[0].splitlines() if line.startswith("|"))
SHOWN = re.findall(r"`([^`]+)`", TABLES.split("| Arithmetic |")[1])


def test_the_guides_reader_is_all_that_a_new_format_needs(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", dict(formats.FORMATS))
    guide = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(def orc.*?)```", guide, re.S)[1], dict(vars(formats)))
    FRAME[:100].iloc[:, :7].to_orc(tmp_path / "a.orc")
    FRAME[100:].to_csv(tmp_path / "b.csv")
    options = ROLES | {"time": "year", "controls": "x + code"}
    read, given = akm.read_panel(tmp_path, **options), akm.Panel.from_frame(FRAME, **options)
    assert read.observations == 240 and np.allclose(read.outcome, given.outcome)


@pytest.mark.parametrize(
    "shown", [each for each in SHOWN if re.search(r"\b(x|code|day\.|stop)", each)]
)
def test_all_that_the_manual_lists_can_stand_in_a_formula(shown):
    term = shown if "cut" in shown else f"I({shown})"
    formula = f"I(y * ({shown}))" if re.fullmatch(r"x\.\w+\([\d.]*\)", shown) else term
    panel = akm.Panel.from_frame(FRAME, controls=formula, control_fit="first-step", **ROLES)
    assert panel.observations == 240 and len(panel.coefficients) + len(panel.dropped_controls)


def test_the_manual_lists_every_function():
    def is_numpys(name):
        return name.startswith("np.") and isinstance(getattr(np, name[3:]), np.ufunc)

    names = [name for name in ROWWISE | STATISTICS if not is_numpys(name)]
    assert len(names) > 20 and [name for name in names if f"{name}(" not in TABLES] == []
