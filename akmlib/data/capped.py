"""The rows whose pay is at a ceiling, and so is known only to be that much or more."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from akmlib.arrays import Floats, Mask
from akmlib.notices import Notice

IMPUTED = "pay_imputed"


@dataclass(frozen=True, eq=False)
class Capped:
    """Some of a panel's `rows`, each with its `recorded` outcome.

    The panel's own outcome holds one draw of their true pay. `further` has a row for each of some
    other draws, which gives how far each of these rows is above its record.
    """

    rows: Mask
    recorded: Floats
    further: Floats

    @classmethod
    def of(cls, rows: Mask, outcome: Floats) -> Self | None:
        """Before any draw."""
        recorded = outcome[rows]
        return cls(rows, recorded, np.empty((0, len(recorded)))) if rows.any() else None

    def select(self, rows: Mask) -> "Capped | None":
        kept = rows[self.rows]
        return (
            Capped(self.rows[rows], self.recorded[kept], self.further[:, kept])
            if kept.any()
            else None
        )

    def filled(self, outcome: Floats, excess: Floats | float) -> Floats:
        """The outcome with these rows so far above their record."""
        outcome = outcome.copy()
        outcome[self.rows] = self.recorded + excess
        return outcome


def share_imputed(capped: Capped | None) -> Notice:
    if capped is None:
        return Notice(IMPUTED, "No row is top-coded, so no pay is imputed.")
    template = (
        "Pay is top-coded in {rows} of the {all_rows} rows ({share}), and is imputed there "
        "from a normal two-way model."
    )
    rows, all_rows = len(capped.recorded), len(capped.rows)
    return Notice(IMPUTED, template, rows=rows, all_rows=all_rows, share=percent(rows, all_rows))


def percent(rows: int, all_rows: int) -> str:
    return f"{rows / all_rows:.1%}" if 1000 * rows >= all_rows else "under 0.1%"
