"""The checks of the additive model, less their thin cells, and a verdict on each."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from scipy import stats

from akmlib.errors import attempt
from akmlib.inference import diagnostics
from akmlib.panel import Panel
from akmlib.report.disclosure import releasable_grid
from akmlib.report.sections import Report

FALSE_ALARM = 0.01
CHECKS = ("event_study", "symmetry", "residual_cells", "match_model")
# What should be zero: its check, and the columns of its value, standard error and workers.
TESTS = {
    "Trend before a move": ("event_study", "trend_before", "se_before", ["workers"]),
    "Trend after a move": ("event_study", "trend_after", "se_after", ["workers"]),
    "Asymmetry of gains and losses": (
        "symmetry",
        "unexplained",
        "se",
        ["workers_up", "workers_down"],
    ),
    "Pattern in the residuals": ("residual_cells", "residual", "se", ["workers"]),
}


@dataclass(frozen=True, eq=False)
class Checks:
    """`tables` has a frame for each check on `sample`. For an empty one, `reasons` says why."""

    sample: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, report: Report) -> Self:
        name = next(filter(report.may_describe, ("largest", "leave-out")), "")
        checks, least = cls(name), report.minimum_count
        thin = f"Withheld: too few of its cells rest on {least:,} workers."
        for check in CHECKS:
            with attempt() as failure:
                table = checks._run(check, report.samples[name], least) if name else pd.DataFrame()
                reason = thin if name else "Withheld: no connected sample can be shown."
            if failure:
                table, reason = pd.DataFrame(), report.checked(failure[0].reason)
            checks.tables[check], checks.reasons[check] = table, reason if table.empty else ""
        return checks

    def _run(self, check: str, panel: Panel, least: int) -> pd.DataFrame:
        compute: Callable[[Panel], pd.DataFrame] = getattr(diagnostics, check)
        table = compute(panel)
        match check:
            case "event_study":
                # The level of the net outcome moves with the coefficients, withheld ones too.
                level = np.average(panel.outcome, weights=panel.weights)
                table[list(diagnostics.EVENT_TIMES)] -= level
                return table[table.workers >= least]
            case "symmetry":
                events = self.tables["event_study"]
                return table[
                    _apart(table, "up", events, least) & _apart(table, "down", events, least)
                ]
            case "residual_cells":
                return table[releasable_grid(table.workers, least)]
            case _:
                titles = {"root_mse": "Root mean squared error", "adjusted_r2": "Adjusted R²"}
                models = {"additive": "Worker and firm effects", "match": "One effect a match"}
                return table[list(titles)].rename(index=models, columns=titles).rename_axis(None)

    def verdicts(self) -> pd.DataFrame:
        """For each thing that should be zero: its typical size, and whether it exceeds chance."""
        rows = {}
        for title, (check, value, error, workers) in TESTS.items():
            if not (cells := self.tables[check]).empty:
                cells = cells[(cells[error] > 1e-9 * cells[value].abs().max() + 1e-12)]
                cells = cells[cells[workers].min(axis=1) > 1]
            if len(cells):
                # Each cell's t statistic is put on the normal scale before its square is summed.
                ratio, freedom = cells[value].abs() / cells[error], cells[workers].min(axis=1) - 1
                squares = stats.norm.isf(stats.t.sf(ratio, freedom)) ** 2
                rows[title] = {
                    "Cells": len(cells),
                    "Typical size": np.sqrt(np.mean(cells[value] ** 2)),
                    "Expected by chance": np.sqrt(np.mean(cells[error] ** 2)),
                    "Beyond chance": bool(stats.chi2.sf(squares.sum(), len(cells)) < FALSE_ALARM),
                }
        return pd.DataFrame.from_dict(rows, orient="index")

    def faults(self) -> list[str]:
        """Those of the `verdicts` that exceed chance, in words."""
        return [
            f"{str(title).lower()} (typically {row['Typical size']:.2g}, where chance gives "
            f"{row['Expected by chance']:.2g})"
            for title, row in self.verdicts().iterrows()
            if row["Beyond chance"]
        ]


def _apart(pairs: pd.DataFrame, way: str, events: pd.DataFrame, least: int) -> pd.Series:
    """Whether each mean rests on enough workers, even without the event study's moves."""
    moves, workers = pairs[f"moves_{way}"], pairs[f"workers_{way}"]
    if events.empty:
        return workers >= least
    cells = events if way == "up" else events.swaplevel()
    inside = cells[["moves", "workers"]].reindex(pairs.index, fill_value=0)
    return (moves == inside.moves) | (workers - inside.workers >= least)
