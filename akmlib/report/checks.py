"""The checks of the additive model, less their thin cells, and a verdict on each."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri, stdtr

from akmlib.arrays import Floats
from akmlib.errors import attempt
from akmlib.estimators.results import Fit
from akmlib.inference.diagnostics import EVENT_TIMES, Diagnostics
from akmlib.report.disclosure import releasable_grid
from akmlib.report.rules import Records, Rules
from akmlib.report.sections import Report
from akmlib.report.titles import rough

FALSE_ALARM = 0.01
THIN = "Withheld: none of its cells passes the output check."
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


def _event_study(found: Diagnostics, rules: Rules) -> pd.DataFrame:
    # The level of the net outcome moves with the coefficients, withheld ones too.
    level = np.average(found.panel.outcome, weights=found.panel.weights)
    times = list(EVENT_TIMES)
    table = found.event_study()
    table[times] -= level
    moves = found.long_moves
    values = [moves[time].to_numpy() - level for time in times]
    ends = _at_both_ends(moves, values)
    members: dict = moves.groupby(["origin", "destination"]).indices
    return table[
        [all(rules.allow(end[members[k]], about_firms=False) for end in ends) for k in table.index]
    ]


def _symmetry(found: Diagnostics, rules: Rules) -> pd.DataFrame:
    """The event study has some of each cell's moves, and could be subtracted from it."""
    table = found.symmetry()
    moves = found.moves
    is_long = np.zeros(len(moves), bool)
    with attempt():
        is_long = moves.index.isin(found.long_moves.index)
    ends = _at_both_ends(moves, [moves["change"].to_numpy()])

    def passes(origin: int, destination: int) -> bool:
        own = ((moves["origin"] == origin) & (moves["destination"] == destination)).to_numpy()
        return all(
            rules.allow(end[own], about_firms=False) and rules.are_apart(end, own, own & is_long)
            for end in ends
        )

    return table[[passes(low, high) and passes(high, low) for low, high in table.index]]


def _at_both_ends(moves: pd.DataFrame, values: list[Floats]) -> list[Records]:
    """The moves as records of the firm that is joined, and of the one that is left."""
    worker = moves["worker"].to_numpy()
    weight = moves["weight"].to_numpy()
    firms = (moves[end].to_numpy() for end in ("firm", "old_firm"))
    return [Records(worker, firm, weight, values, is_variance=False) for firm in firms]


def _residual_cells(found: Diagnostics, rules: Rules) -> pd.DataFrame:
    matches = found.movers_matches
    worker, firm, weight = (matches[name].to_numpy() for name in ("worker", "firm", "weight"))
    records = Records(worker, firm, weight, [matches["residual"].to_numpy()], is_variance=False)
    kept = releasable_grid(records, matches[["worker_decile", "firm_decile"]], rules)
    table = found.residual_cells()
    return table[table.index.isin(kept)]


def _match_model(found: Diagnostics, rules: Rules) -> pd.DataFrame:
    titles = {"root_mse": "Root mean squared error", "adjusted_r2": "Adjusted R²"}
    models = {"additive": "Worker and firm effects", "match": "One effect a match"}
    return found.match_model()[list(titles)].rename(index=models, columns=titles).rename_axis(None)


CHECKS = {
    "event_study": _event_study,
    "symmetry": _symmetry,
    "residual_cells": _residual_cells,
    "match_model": _match_model,
}


@dataclass(frozen=True, eq=False)
class Checks:
    """`tables` has a frame for each check on `sample`. For an empty one, `reasons` says why."""

    sample: str
    rules: Rules
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, report: Report) -> Self:
        name = next(filter(report.may_describe, ("largest", "leave-out")), None)
        if name is None:
            reasons = dict.fromkeys(CHECKS, "Withheld: no connected sample can be shown.")
            return cls("", report.rules, {check: pd.DataFrame() for check in CHECKS}, reasons)
        fit = report.released.fits.get((name, "ols"))
        found = Diagnostics(report.samples[name], fit if isinstance(fit, Fit) else None)
        checks = cls(name, report.rules)
        for check, releasable in CHECKS.items():
            table = pd.DataFrame()
            with attempt() as failure:
                table = releasable(found, report.rules)
            reason = report.checked(failure[0].reason) if failure else THIN
            checks.tables[check] = report.rules.rounded(table)
            checks.reasons[check] = reason if table.empty else ""
        return checks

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
                squares = ndtri(stdtr(freedom, -ratio)) ** 2
                rows[title] = {
                    "Cells": len(cells),
                    "Typical size": np.sqrt(np.mean(cells[value] ** 2)),
                    "Expected by chance": np.sqrt(np.mean(cells[error] ** 2)),
                    "Beyond chance": bool(chdtrc(len(cells), squares.sum()) < FALSE_ALARM),
                }
        return self.rules.rounded(pd.DataFrame.from_dict(rows, orient="index"))

    def faults(self) -> list[str]:
        """Those of the `verdicts` that exceed chance, in words."""
        return [
            f"{str(title).lower()} (typically {rough(row['Typical size'])}, where chance gives "
            f"{rough(row['Expected by chance'])})"
            for title, row in self.verdicts().iterrows()
            if row["Beyond chance"]
        ]
