"""The rows whose pay is at a ceiling, and so is known only to be that much or more."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from akmlib.arrays import Floats, Mask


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
