"""The checks of the additive model: a verdict on each, and the cells that may be shown."""

from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri, stdtr

from akmlib.arrays import Mask
from akmlib.disclosure import OutputCheck, Parts, Rules
from akmlib.disclosure.rules import dominates
from akmlib.errors import attempt
from akmlib.inference.diagnostics import EVENT_TIMES, Diagnostics

FALSE_ALARM = 0.01
VERDICT = ["Beyond chance", "Typical size", "Expected by chance"]
THIN = "Too few movers are left once the output check has been applied."
# What should be zero: its check, and the columns of its value, standard error and workers.
TESTS = {
    "Trend before a move": ("event_study", "trend_before", "se_before", ["workers"]),
    "Trend after a move": ("event_study", "trend_after", "se_after", ["workers"]),
    "Gains less losses": ("symmetry", "unexplained", "se", ["workers_up", "workers_down"]),
    "Pattern in the residuals": ("residual_cells", "residual", "se", ["workers"]),
}


@dataclass(frozen=True, eq=False)
class Checks:
    """Each check is in `cells`, or else in `reasons`. `shown` marks the cells that may leave."""

    check: OutputCheck
    cells: dict[str, pd.DataFrame] = field(default_factory=dict)
    shown: dict[str, Mask] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, found: Diagnostics, check: OutputCheck) -> Self:
        checks = cls(check)
        for name, run in CHECKS.items():
            with attempt() as failure:
                checks.cells[name], checks.shown[name] = run(found, check.rules)
            if failure:
                checks.reasons[name] = check.text(failure[0].reason)
        return checks

    def table(self, name: str) -> pd.DataFrame:
        """It is empty if there is nothing to show."""
        if name not in self.cells:
            return pd.DataFrame()
        return self.check.released(self.cells[name][self.shown[name]])

    def why_not(self, name: str) -> str:
        return self.reasons.get(name, THIN)

    def verdicts(self) -> pd.DataFrame:
        """For each thing that should be zero: whether it exceeds chance, and its typical size.

        The size is over the cells shown alone, or it would give away one that is not.
        """
        rows = {}
        for title, (name, value, error, workers) in TESTS.items():
            if (cells := self.cells.get(name)) is None:
                continue
            freedom = cells[workers].min(axis=1) - 1
            has_error = cells[error] > 1e-9 * cells[value].abs().max() + 1e-12
            if not (
                is_tested := has_error & (freedom >= max(self.check.rules.minimum - 1, 1))
            ).any():
                continue
            # Each cell's t statistic is put on the normal scale before its square is summed.
            squares = ndtri(stdtr(freedom, -cells[value].abs() / cells[error]))[is_tested] ** 2
            shown = cells[is_tested & self.shown[name]]
            sizes = (shown[[value, error]] ** 2).mean() ** 0.5
            rows[title] = [bool(chdtrc(len(squares), squares.sum()) < FALSE_ALARM), *sizes]
        return self.check.released(
            pd.DataFrame(rows.values(), list(rows), VERDICT).rename_axis("Check")
        )


def _event_study(found: Diagnostics, rules: Rules) -> tuple[pd.DataFrame, Mask]:
    # The level of the net outcome moves with the coefficients, withheld ones too.
    level = np.average(found.panel.outcome, weights=found.panel.weights)
    times = list(EVENT_TIMES)
    table = found.event_study()
    table[times] -= level
    table.attrs["remarks"].append("The outcome is measured from its mean.")
    moves = found.long_moves.copy()
    moves[times] -= level
    values = [*times, "trend_before", "trend_after"]
    cells = moves.groupby(["origin", "destination"])
    return table, np.array([_passes(cells.get_group(k), values, rules) for k in table.index])


def _symmetry(found: Diagnostics, rules: Rules) -> tuple[pd.DataFrame, Mask]:
    """The event study has some of each cell's moves, and could be subtracted from it."""
    table = found.symmetry()
    moves = found.moves.assign(is_long=False)
    with attempt():
        moves["is_long"] = moves.index.isin(found.long_moves.index)
    cells = moves.groupby(["origin", "destination"])

    def passes(cell: tuple[int, int]) -> bool:
        own = cells.get_group(cell)
        sets = [own, own[~own["is_long"]]]
        return all(_passes(each, ["change"], rules) for each in sets if len(each))

    return table, np.array([passes((j, k)) and passes((k, j)) for j, k in table.index])


def _passes(moves: pd.DataFrame, values: list[str], rules: Rules) -> bool:
    """As records of the firm that is joined, and of the one that is left."""
    if rules.are_off:
        return True
    worker = pd.factorize(moves["worker"])[0]
    numbers = [moves[name].to_numpy() for name in ("weight", *values)]
    ends = (Parts.of_means(worker, moves[end].to_numpy(), *numbers) for end in ("firm", "old_firm"))
    return not any(rules.objection(parts, about_firms=False) for parts in ends)


def _residual_cells(found: Diagnostics, rules: Rules) -> tuple[pd.DataFrame, Mask]:
    """Only the cells' typical size leaves, which is a sum of the squares of many."""
    table = found.residual_cells()
    squares = table["residual"][table["workers"] >= rules.minimum].to_numpy() ** 2
    is_hidden = rules.are_off or (len(squares) > 0 and not dominates(squares))
    return table, np.full(len(table), is_hidden)


def _match_model(found: Diagnostics, rules: Rules) -> tuple[pd.DataFrame, Mask]:
    """Only the gain leaves, which is a sum of movers' squared residuals."""
    fit = found.match_model()["adjusted_r2"]
    jobs = found.movers_matches
    columns = (jobs[name].to_numpy() for name in ("worker", "firm", "weight"))
    is_hidden = rules.allow(partial(Parts.of_means, *columns, jobs["residual"].to_numpy() ** 2))
    return pd.DataFrame({"gain": [fit["match"] - fit["additive"]]}), np.array([is_hidden])


CHECKS = {
    "event_study": _event_study,
    "symmetry": _symmetry,
    "residual_cells": _residual_cells,
    "match_model": _match_model,
}
