"""Where a panel's rows are kept, and which of them a sample has.

Rows are kept once, in blocks of whole workers. A sample only marks its own among them.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, Mask
from akmlib.errors import MachineError
from akmlib.linalg.cells import CellMatrix
from akmlib.network import Network
from akmlib.runtime.parallel import as_needed

ROWS_IN_A_BLOCK = 250_000

Job = tuple[int, Callable[["Stored"], Any]]  # a block's number, and what to do with its rows


@dataclass(frozen=True, eq=False)
class Stored:
    """Some rows, sorted by worker, firm and time.

    Each finds its `variables`, and then the `design` that replaces them, at its `position`.
    """

    outcome: Floats
    period: Integers
    position: Integers
    weights: Floats | None = None
    variables: pd.DataFrame | None = None
    design: CellMatrix | None = None

    def __sizeof__(self) -> int:
        """Roughly. By this Dask knows what to spill."""
        cells = 0 if self.variables is None else self.variables.size
        cells += 0 if self.design is None else self.design.cells.size + 3 * self.design.table.nnz
        return 16 * len(self.outcome) + 4 * cells

    def at(self, rows: Mask | slice | None, scale: float = 1.0) -> Self:
        """These rows or else all, with any weights times `scale`."""
        chosen = slice(None) if rows is None else rows
        weights = None if self.weights is None else self.weights[chosen]
        return replace(
            self,
            outcome=self.outcome[chosen],
            period=self.period[chosen],
            position=self.position[chosen],
            weights=weights if weights is None or scale == 1 else scale * weights,
        )


class Store(Protocol):
    """Block k has the rows from `starts[k]` up to `starts[k + 1]`. `level` is a usual outcome."""

    @property
    def starts(self) -> Integers: ...

    @property
    def level(self) -> float: ...

    @property
    def whole(self) -> Stored:
        """All the rows, if they are in memory. If not, it raises `rows_needed`."""

    def run(self, jobs: Iterable[Job]) -> Iterator[Any]:
        """Each job's result, in order."""

    def in_blocks_of(self, rows: int) -> "Store":
        """With longer blocks if that is free, though still two if it had several."""

    def close(self) -> None:
        """Stop any cluster of its own now, and not only when the panel is dropped."""


def rows_needed(work: str) -> MachineError:
    return MachineError(
        f"{work} needs the rows in memory, and these are out of core. There akmlib gives the "
        "results table of the net variance, by OLS, debiased OLS, KSS by match and both ridges, "
        "and their effects. For anything else, keep fewer rows and read them into memory."
    )


@dataclass(frozen=True, eq=False)
class InMemory:
    whole: Stored
    starts: Integers

    @classmethod
    def of(cls, rows: Stored, network: Network) -> Self:
        ends = np.cumsum(network.worker_rows)
        blocks = -(-network.observations // ROWS_IN_A_BLOCK)
        cuts = ends[np.searchsorted(ends, np.arange(1, blocks + 1) * ends[-1] // blocks)]
        return cls(rows, np.unique([0, *cuts]))

    @cached_property
    def level(self) -> float:
        return float(self.whole.outcome.mean())

    def run(self, jobs: Iterable[Job]) -> Iterator[Any]:
        tasks = (partial(job, self.whole.at(slice(*self.starts[k : k + 2]))) for k, job in jobs)
        return (task() for task in tasks) if len(self.starts) == 2 else as_needed(tasks)

    def in_blocks_of(self, rows: int) -> Self:
        joined = int(np.clip(rows // ROWS_IN_A_BLOCK, 1, len(self.starts) // 2))
        return replace(self, starts=np.union1d(self.starts[::joined], self.starts[-1:]))

    def close(self) -> None:
        pass


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows of a `store` that are `kept`, or else all. `scale` makes their weights average 1."""

    store: Store
    kept: Mask | None = None
    scale: float = 1.0

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.store, InMemory)

    @cached_property
    def whole(self) -> Stored:
        """A sample's rows are copied only for an analysis that asks for them all at once."""
        return self.store.whole.at(self.kept, self.scale)

    @cached_property
    def starts(self) -> Integers:
        """As the store's, counting only the rows kept."""
        if self.kept is None:
            return self.store.starts
        counts = (np.count_nonzero(self.kept[a:b]) for a, b in pairwise(self.store.starts))
        return np.cumsum([0, *counts])

    def kept_in(self, block: int) -> Mask | None:
        first, last = self.store.starts[block : block + 2]
        return None if self.kept is None else self.kept[first:last]

    def among(self, rows: Mask) -> Self:
        """Those of its own rows that are marked."""
        if self.kept is None:
            return replace(self, kept=rows.copy())
        kept = self.kept.copy()
        kept[self.kept] = rows
        return replace(self, kept=kept)

    def holding(self, **changes: Any) -> "Selection":
        """The same rows in a store of their own, with other values for some fields of `Stored`."""
        return Selection(InMemory(replace(self.whole, **changes), np.unique(self.starts)))
