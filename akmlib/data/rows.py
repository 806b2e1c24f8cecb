"""The usable rows of a source, sorted into the matches of a network, and the count of the rest."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.capped import Capped
from akmlib.data.coding import Coded, combine, sort
from akmlib.data.dates import periods
from akmlib.data.identifiers import identifiers
from akmlib.data.numbers import numbers
from akmlib.data.roles import Roles, listed
from akmlib.data.source import Source, Table
from akmlib.errors import InputError
from akmlib.network import Network
from akmlib.network.careers import sort_careers


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """The part of a `Panel` that knows nothing of controls. Its docstring explains the fields."""

    network: Network
    worker_ids: pd.Index
    firm_ids: pd.Index
    position: Integers
    dropped: dict[str, int]
    source: Source
    roles: Roles
    raw_outcome: Floats
    period: Integers
    period_labels: pd.Index | None
    weights: Floats | None = None
    period_means: Floats | None = None  # less the mean of all rows, if they are removed
    capped: Capped | None = None  # the rows whose outcome is imputed, if there are any

    @classmethod
    def admit(cls, table: Table, source: Source, roles: Roles) -> Self:
        """Sorted by worker, firm, time and outcome, so that the source's order changes nothing.

        `table` is emptied as it is used, to save memory.
        """
        worker, firm = (
            combine([identifiers(column, table.notices) for column in table.of_id(listed(names))])
            for names in (roles.worker, roles.firm)
        )
        outcome = numbers(table[roles.outcome])
        time = _time(table, roles, len(outcome))
        weights = _weights(table, roles)
        table.columns.clear()
        pa.default_memory_pool().release_unused()

        faults = _faults(worker, firm, outcome, time, weights, roles.log)
        position, dropped = _usable_rows(faults, len(outcome))
        if dropped:
            worker, firm, time = (each.at(position) for each in (worker, firm, time))
            outcome = outcome[position]

        order, of_worker = sort(worker.codes)
        ends = np.append(np.flatnonzero(of_worker[1:] != of_worker[:-1]) + 1, len(order))
        of_firm, period, position = (
            each.take(order) for each in (firm.codes, time.codes, position)
        )
        outcome = np.log(outcome.take(order)) if roles.log else outcome.take(order)
        del order
        pa.default_memory_pool().release_unused()  # it held the outcome until now
        sort_careers(ends, of_firm, period, outcome, position)
        rows = cls(
            Network.from_sorted_links(of_worker, of_firm, len(worker.labels), len(firm.labels)),
            worker.labels,
            firm.labels,
            position,
            dropped,
            source,
            roles,
            outcome,
            period.astype(np.int16) if len(time.labels) < 2**15 else period,
            None if roles.time is None else time.labels,
        )
        return rows if weights is None else rows.with_weights(weights[position])

    @property
    def observations(self) -> int:
        """The number of rows, N."""
        return self.network.observations

    @property
    def workers(self) -> int:
        """The number of workers, n."""
        return self.network.workers

    @property
    def firms(self) -> int:
        """The number of firms, p."""
        return self.network.firms

    @property
    def has_uneven_weights(self) -> bool:
        return self.weights is not None and np.ptp(self.weights) > 1e-9

    @property
    def deflated(self) -> Floats:
        """The outcome less its period's mean, if that is removed, but before any controls."""
        if self.period_means is None:
            return self.raw_outcome
        return self.raw_outcome - self.period_means[self.period]

    @property
    def repeated_rows(self) -> int:
        """Rows beyond a worker's first in a period."""
        if self.period_labels is None:
            return 0
        cell = self.worker_periods()
        cell.sort(kind="stable")
        return int(np.count_nonzero(cell[1:] == cell[:-1]))

    def worker_periods(self) -> Integers:
        """A number for each row, which it shares with the worker's other rows in its period."""
        cell = self.network.on_rows(self.network.worker.astype(np.int64))
        cell *= int(self.period.max()) + 1
        cell += self.period
        return cell

    def select(self, rows: Mask, reason: str) -> Self:
        """The panel of the rows marked True. The others are counted under `reason`."""
        if rows.all():
            return self
        if not rows.any():
            raise InputError(f"Every row was dropped ({reason}). Check the data and the options.")
        network, workers, firms = self.network.recounted(self.network.sum_by_match(rows)).compact()
        weights = None if self.weights is None else self.weights[rows] / self.weights[rows].mean()
        return replace(
            self,
            network=network.weighted(weights),
            weights=weights,
            worker_ids=self.worker_ids[workers],
            firm_ids=self.firm_ids[firms],
            position=self.position[rows],
            dropped=added(self.dropped, {reason: self.observations - network.observations}),
            raw_outcome=self.raw_outcome[rows],
            period=self.period[rows],
            capped=self.capped and self.capped.select(rows),
        )

    def places_of(self, sample: "Rows") -> Integers:
        """Where each row of one of this panel's samples stands in this panel."""
        of_source = np.zeros(self.position.max() + 1, np.int32)
        of_source[self.position] = np.arange(self.observations, dtype=np.int32)
        return of_source[sample.position]

    def rows_of(self, sample: "Rows") -> Mask:
        """Which of this panel's rows are in one of its samples."""
        of_source = np.zeros(self.position.max() + 1, bool)
        of_source[sample.position] = True
        return of_source[self.position]

    def with_weights(self, weights: Floats) -> Self:
        """The same rows with positive analytic weights, given in this panel's row order."""
        weights = weights / weights.max()
        weights /= weights.mean()
        return replace(self, network=self.network.weighted(weights), weights=weights)


def added(before: dict[str, int], more: dict[str, int]) -> dict[str, int]:
    return before | {reason: before.get(reason, 0) + rows for reason, rows in more.items() if rows}


def _time(table: Table, roles: Roles, rows: int) -> Coded:
    if roles.time is None:
        return Coded(np.zeros(rows, np.int32), pd.Index([0]))
    roles.codes.require_settled(table[roles.time].values, roles.time)
    return periods(table[roles.time], roles.period, table.notices)


def _weights(table: Table, roles: Roles) -> Floats | None:
    if roles.weights is None:
        return None
    column = table[roles.weights]
    weights = numbers(column)
    roles.codes.require_settled(pd.Series(weights), roles.weights)
    column.refuse(weights < 0, "a negative weight. Correct it, or empty it to drop the row.")
    return weights


def _faults(
    worker: Coded, firm: Coded, outcome: Floats, time: Coded, weights: Floats | None, log: bool
) -> Iterable[tuple[str, Mask]]:
    yield "missing worker", worker.codes < 0
    yield "missing firm", firm.codes < 0
    yield "missing outcome", np.isnan(outcome)
    yield "infinite outcome", np.isinf(outcome)
    if log:
        yield "outcome not positive", outcome <= 0
    yield "missing time", time.codes < 0
    if weights is not None:
        yield "missing weight", np.isnan(weights)
        yield "infinite weight", np.isinf(weights)
        yield "zero weight", weights == 0


def _usable_rows(faults: Iterable[tuple[str, Mask]], rows: int) -> tuple[Integers, dict[str, int]]:
    """The positions of the rows with no fault, and the others counted by their first fault."""
    if not rows:
        raise InputError("The data have 0 rows. Check the frame.")
    usable, dropped = np.ones(rows, bool), dict[str, int]()
    for reason, faulty in faults:
        if faulty.any() and (count := int(np.count_nonzero(usable & faulty))):
            dropped[reason] = dropped.get(reason, 0) + count
            usable &= ~faulty
    if not usable.any():
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        raise InputError(f"Every row was dropped ({reasons}). Check the columns and the options.")
    position = np.arange(rows, dtype=np.int32)
    return position[usable] if dropped else position, dropped
