"""Which of a source's rows can be used, and their order."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.coding import Coded, combine, sort
from akmlib.data.dates import periods
from akmlib.data.identifiers import identifiers
from akmlib.data.numbers import numbers
from akmlib.data.roles import Names, Roles, listed
from akmlib.data.source import Table
from akmlib.data.stored import Stored
from akmlib.errors import InputError
from akmlib.network import Network
from akmlib.network.careers import sort_careers


def ids_in(table: Table, names: Names) -> Coded:
    return combine([identifiers(column, table.notices) for column in table.of_id(listed(names))])


def time_in(table: Table, roles: Roles, rows: int) -> Coded:
    if roles.time is None:
        return Coded(np.zeros(rows, np.int32), pd.Index([0]))
    roles.codes.require_settled(table[roles.time].values, roles.time)
    return periods(table[roles.time], roles.period, table.notices)


def weights_in(table: Table, roles: Roles) -> Floats | None:
    if roles.weights is None:
        return None
    column = table[roles.weights]
    weights = numbers(column)
    roles.codes.require_settled(pd.Series(weights), roles.weights)
    column.refuse(weights < 0, "a negative weight. Correct it, or empty it to drop the row.")
    return weights


class Cells(NamedTuple):
    """Rows in the source's order. The IDs and the time are codes, which are −1 where missing."""

    worker: Integers
    firm: Integers
    period: Integers
    outcome: Floats
    weights: Floats | None

    def usable(self, log: bool) -> tuple[Integers, dict[str, int]]:
        """The positions of the rows with no fault, and the others counted by their first fault."""
        is_usable, dropped = np.ones(len(self.outcome), bool), dict[str, int]()
        for reason, faulty in self._faults(log):
            if faulty.any() and (count := int(np.count_nonzero(is_usable & faulty))):
                dropped[reason] = count
                is_usable &= ~faulty
        position = np.arange(len(is_usable), dtype=np.int32)
        return position[is_usable] if dropped else position, dropped

    def _faults(self, log: bool) -> Iterable[tuple[str, Mask]]:
        yield "missing worker", self.worker < 0
        yield "missing firm", self.firm < 0
        yield "missing outcome", np.isnan(self.outcome)
        yield "infinite outcome", np.isinf(self.outcome)
        if log:
            yield "outcome not positive", self.outcome <= 0
        yield "missing time", self.period < 0
        if self.weights is not None:
            yield "missing weight", np.isnan(self.weights)
            yield "infinite weight", np.isinf(self.weights)
            yield "zero weight", self.weights == 0

    def at(self, position: Integers) -> "Cells":
        codes = self.worker[position], self.firm[position], self.period[position]
        return Cells(*codes, self.outcome[position], self.weights)

    def in_order(self, position: Integers, log: bool) -> tuple[Network, Stored]:
        """Sorted by worker, firm, time and outcome, so that the source's order changes nothing.

        These are the usable rows, and only the weights are still given by their `position`.
        """
        order, worker = sort(self.worker)
        ends = np.append(np.flatnonzero(worker[1:] != worker[:-1]) + 1, len(order))
        firm, period, position = (each.take(order) for each in (self.firm, self.period, position))
        outcome = self.outcome.take(order)
        del order
        if log:
            np.log(outcome, out=outcome)
        sort_careers(ends, firm, period, outcome, position)
        nodes = (int(each.max(initial=-1)) + 1 for each in (worker, firm))
        if period.max(initial=0) < 2**15:
            period = period.astype(np.int16)
        weights = None if self.weights is None else self.weights[position]
        stored = Stored(outcome, period, position, weights)
        return Network.from_sorted_links(worker, firm, *nodes), stored


def in_order_of_faults(dropped: Mapping[str, int]) -> dict[str, int]:
    none = np.empty(0, int)
    reasons = (reason for reason, _ in Cells(none, none, none, none, none)._faults(log=True))
    return {reason: dropped[reason] for reason in reasons if reason in dropped}


def require_some(rows: int, dropped: dict[str, int]) -> None:
    if not rows and not dropped:
        raise InputError("The data have 0 rows. Check the frame.")
    if not rows:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        raise InputError(f"Every row was dropped ({reasons}). Check the columns and the options.")
