"""A pass over a panel's rows, one block of whole workers at a time.

What the results table needs of rows is local to a worker. So each such step is a *task*: a function
of one `Block`, which returns a value for each of its matches or some totals. The same task serves
whether the blocks are slices of arrays in memory, or lie on a Dask cluster.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.stored import Job, Selection, Stored
from akmlib.linalg.cells import CellMatrix
from akmlib.network import MatchOutcomes, Network


@dataclass(frozen=True, eq=False)
class Netting:
    """What is taken out of the outcome: `period_means`, and the controls times `coefficients`.

    `runs` numbers each period's run. With it the controls end in a dummy for each but the first.
    """

    period_means: Floats | None = None
    coefficients: Floats | None = None
    runs: Integers | None = None


@dataclass(frozen=True, eq=False)
class Block:
    """Some workers' rows. Their `network` numbers them from zero, and has all the firms."""

    network: Network
    stored: Stored
    netting: Netting = Netting()

    @property
    def period(self) -> Integers:
        return self.stored.period

    @property
    def weights(self) -> Floats | None:
        return None if self.network.weight is None else self.stored.weights

    @cached_property
    def outcome(self) -> Floats:
        outcome = self.stored.outcome
        if (means := self.netting.period_means) is not None:
            outcome = outcome - means[self.period]
        if (coefficients := self.netting.coefficients) is not None:
            outcome = outcome - self.design.times(coefficients)
        return outcome

    @cached_property
    def design(self) -> CellMatrix:
        """X, for these rows."""
        assert self.stored.design is not None
        design = self.stored.design.at(self.stored.position)
        if (runs := self.netting.runs) is None:
            return design
        return design.with_dummies(runs[self.period], runs[-1] + 1)

    def variables(self, rows: Mask | Integers | slice = slice(None)) -> pd.DataFrame:
        """The columns that the controls read, until there is a design."""
        assert self.stored.variables is not None
        return self.stored.variables.take(self.stored.position[rows]).reset_index(drop=True)

    def worker_periods(self) -> Integers:
        """A number for each row, which it shares with the worker's other rows in its period."""
        cell = self.network.on_rows(self.network.worker.astype(np.int64))
        cell *= int(self.period.max()) + 1
        cell += self.period
        return cell


@dataclass(frozen=True, eq=False)
class Blocks:
    """All of a sample's. Beside its block, a task gets its own part of each of some `values`.

    Those are arrays with an entry for each match or for each row, or None. Lists and named tuples
    of such are cut likewise.
    """

    selection: Selection
    network: Network
    netting: Netting = Netting()

    def netted(self, **changes: Any) -> Self:
        return replace(self, netting=replace(self.netting, **changes))

    @property
    def unweighted(self) -> Self:
        return replace(self, network=replace(self.network, weight=None))

    @property
    def level(self) -> float:
        return self.selection.store.level

    @property
    def whole(self) -> Block:
        """All the rows as one block, which needs them in memory."""
        return Block(self.network, self.selection.whole, self.netting)

    def each(self, task: Callable, *values: Any) -> Iterator[Any]:
        """The result for each block in turn."""
        return self.selection.store.run(self._jobs(task, values))

    def collect(self, task: Callable, *values: Any) -> Any:
        """The blocks' arrays or frames end to end. A task may return a tuple of several."""
        return _joined(list(self.each(task, *values)))

    def add_up(self, task: Callable, *values: Any) -> Any:
        """The sum over blocks. It is taken in pairs, since a sparse sum grows as it goes."""
        sums: dict[int, Any] = {}  # by the number of blocks in each
        for total in self.each(task, *values):
            blocks = 1
            while blocks in sums:
                total = _sum(sums.pop(blocks), total)
                blocks *= 2
            sums[blocks] = total
        return reduce(_sum, reversed(sums.values()))

    def in_blocks_of(self, rows: int) -> Self:
        """For a task whose result is so large that short blocks would not pay for it."""
        store = self.selection.store.in_blocks_of(rows)
        return replace(self, selection=replace(self.selection, store=store))

    def marking(self, rows: Integers | slice) -> Mask:
        """These rows, as one of the `values`."""
        is_marked = np.zeros(self.network.observations, bool)
        is_marked[rows] = True
        return is_marked

    def by_match(self) -> MatchOutcomes:
        return self.collapsed()[1]

    def collapsed(self, rows: Mask | None = None) -> tuple[Network, MatchOutcomes]:
        """The matches of some rows or all, on all the nodes, and their outcomes."""
        parts = list(self.each(_collapsed, rows))
        network = self.network
        if rows is not None:
            network = network.recounted(network.sum_by_match(rows))
            if self.network.weight is not None:
                network = replace(network, weight=np.concatenate([weight for weight, _ in parts]))
        return network, MatchOutcomes.joined([(w.sum(), own) for w, own in parts if own])

    def _jobs(self, task: Callable, values: tuple) -> Iterator[Job]:
        network, selection = self.network, self.selection
        first_match = np.searchsorted(network.row_start, selection.starts.astype(np.int32))
        spans = zip(pairwise(selection.starts), pairwise(first_match), strict=True)
        for block, (rows, matches) in enumerate(spans):
            if rows[0] == rows[1]:
                continue
            cuts = {network.observations: slice(*rows), network.matches: slice(*matches)}
            own = network.part(slice(*matches)), self.netting, _cut(list(values), cuts)
            yield block, partial(_run, task, *own, selection.kept_in(block), selection.scale)


def _run(
    task: Callable,
    network: Network,
    netting: Netting,
    values: list,
    kept: Mask | None,
    scale: float,
    stored: Stored,
) -> Any:
    return task(Block(network, stored.at(kept, scale), netting), *values)


def _cut(values: Any, cuts: dict[int, slice]) -> Any:
    if isinstance(values, list):
        return [_cut(each, cuts) for each in values]
    if isinstance(values, tuple) and hasattr(values, "_make"):
        return values._make(_cut(each, cuts) for each in values)
    if values is None:
        return None
    assert len(values) in cuts, "A task's values need an entry for each match, or for each row."
    return values[cuts[len(values)]]


def _joined(parts: Any) -> Any:
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], tuple):
        return tuple(map(_joined, zip(*parts, strict=True)))
    if isinstance(parts[0], pd.DataFrame):
        return pd.concat(parts, ignore_index=True)
    return np.concatenate(parts)


def _sum(one: Any, other: Any) -> Any:
    return tuple(map(_sum, one, other)) if isinstance(one, tuple) else one + other


def _collapsed(block: Block, rows: Mask | None) -> tuple[Floats, MatchOutcomes | None]:
    network = block.network
    outcome = block.outcome
    weights = block.weights
    if rows is not None:
        outcome = outcome[rows]
        weights = None if weights is None else weights[rows]
        network = network.recounted(network.sum_by_match(rows)).weighted(weights)
    outcomes = MatchOutcomes.of(network, outcome, weights) if len(outcome) else None
    return network.match_weight, outcomes
