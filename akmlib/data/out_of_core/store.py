"""Blocks of rows as Dask's futures, which it spills to disk and can make again if they are lost."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from akmlib.arrays import Integers
from akmlib.data.blocks import Block, Blocks
from akmlib.data.stored import InMemory, Job, Selection, Stored, rows_needed
from akmlib.runtime.memory import require_memory
from akmlib.runtime.parallel import ahead
from akmlib.runtime.progress import progress
from akmlib.runtime.spilling import RowCluster

BYTES_PER_FETCHED_ROW = 300  # with the algebra that they are fetched for


@dataclass(frozen=True, eq=False)
class OnCluster:
    """A `Store`."""

    cluster: RowCluster | None
    futures: list[Any]
    starts: Integers
    level: float

    def __getstate__(self) -> dict[str, Any]:
        """Random probes take a panel to the cluster's workers, and need none of its rows."""
        return vars(self) | {"cluster": None, "futures": []}

    @property
    def whole(self) -> Stored:
        raise rows_needed("This analysis")

    def run(self, jobs: Iterable[Job]) -> Iterator[Any]:
        if self.cluster is None or not self.cluster.is_usable:
            raise rows_needed("A copy of a panel, or one whose cluster has stopped,")
        begun = (self.cluster.submit(job, self.futures[k], turn=k) for k, job in jobs)
        results = self.cluster.results(ahead(begun, self.cluster.window))
        return iter(progress(results, "Rows", len(self.futures)))

    def changed(self, jobs: Iterable[Job]) -> Self:
        """With each job's result in place of its block."""
        assert self.cluster is not None
        futures = list(self.futures)
        for k, job in jobs:
            futures[k] = self.cluster.submit(job, futures[k], turn=k)
        return replace(self, futures=futures)

    def in_blocks_of(self, rows: int) -> Self:
        return self

    def close(self) -> None:
        if self.cluster is not None:
            self.cluster.close()


def fetched(blocks: Blocks, work: str) -> Selection:
    """The same rows in memory, for `work` that cannot go block by block."""
    remedy = "Use fewer controls or coarser categories, or keep fewer rows with --where."
    require_memory(BYTES_PER_FETCHED_ROW * blocks.network.observations, work, remedy)
    first, *others = parts = list(blocks.each(_with_own_design))
    assert first.design is not None
    rows = Stored(
        outcome=np.concatenate([part.outcome for part in parts]),
        period=np.concatenate([part.period for part in parts]),
        position=np.arange(blocks.network.observations, dtype=np.int32),
        weights=None if first.weights is None else np.concatenate([p.weights for p in parts]),
        design=first.design.above(*(part.design for part in others)),
    )
    return Selection(InMemory.of(rows, blocks.network))


def _with_own_design(block: Block) -> Stored:
    return replace(block.stored, design=block.design)
