"""The bipartite graph  B = (d_ij),  where d_ij is the weight of worker i's rows at firm j.

A *match* is a pair (i, j) with d_ij > 0. A *mover* has several matches, and a *stayer* has one.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.network.search import Graph, Search, depth_first_search
from akmlib.runtime.compiled import kernel


def inverse_of(order: Integers) -> Integers:
    """The place of each item in `order`."""
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def numbers_among(kept: Mask) -> Integers:
    """For each item that is `kept`, its number once the others are gone."""
    return np.cumsum(kept, dtype=np.int32) - 1


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Matches sorted by worker, then firm. A node may have no match.

    `worker`, `firm` and `count` give each match's two ends and its number of rows. If rows have
    weights, `weight` is their total in each match. `known` says what a sample is by construction,
    which spares searching it again.
    """

    worker: Integers
    firm: Integers
    count: NDArray[Any]
    workers: int
    firms: int
    weight: Floats | None = None
    known: Literal["connected", "leave-out"] | None = None

    @classmethod
    def from_links(cls, worker: Integers, firm: Integers, workers: int, firms: int) -> Self:
        """From one (worker, firm) pair per observation, in any order."""
        order = np.argsort(worker.astype(np.int64) * firms + firm)
        return cls.from_sorted_links(worker[order], firm[order], workers, firms)

    @classmethod
    def from_sorted_links(cls, worker: Integers, firm: Integers, workers: int, firms: int) -> Self:
        opens_match = np.ones(len(worker), bool)
        opens_match[1:] = (worker[1:] != worker[:-1]) | (firm[1:] != firm[:-1])
        first = np.flatnonzero(opens_match)
        count = np.diff(first, append=len(worker)).astype(np.int32)
        return cls(
            worker[first].astype(np.int32), firm[first].astype(np.int32), count, workers, firms
        )

    def __repr__(self) -> str:
        return f"Network({self.workers:,} workers, {self.firms:,} firms, {self.matches:,} matches)"

    def forget(self) -> None:
        """Drop all that was derived from the matches. It is made again if it is needed."""
        for name in vars(self).keys() - {field.name for field in fields(self)}:
            vars(self).pop(name, None)

    # Sizes and degrees

    @property
    def matches(self) -> int:
        return len(self.count)

    @cached_property
    def observations(self) -> int:
        return int(self.count.sum())

    @cached_property
    def match_weight(self) -> Floats:
        """d_ij, wherever it stands for precision. For degrees of freedom use `count`."""
        return self.count.astype(float) if self.weight is None else self.weight

    @cached_property
    def total(self) -> float:
        """The weight of all matches. A panel's weights average one, so this is its N."""
        return float(self.match_weight.sum())

    @cached_property
    def worker_degree(self) -> Floats:
        return self.sum_by_worker(self.match_weight)

    @cached_property
    def firm_degree(self) -> Floats:
        return self.sum_by_firm(self.match_weight)

    @cached_property
    def time_share(self) -> Floats:
        """d_ij / d_i: each match's part of its worker's weight."""
        return self.match_weight / self.worker_degree[self.worker]

    @cached_property
    def worker_rows(self) -> Integers:
        return self.sum_by_worker(self.count).astype(np.int32)

    @cached_property
    def firm_rows(self) -> Integers:
        return self.sum_by_firm(self.count).astype(np.int32)

    # Matrices and sums

    @cached_property
    def worker_start(self) -> Integers:
        """Worker i's matches are those from `worker_start[i]` up to `worker_start[i + 1]`."""
        jobs = np.bincount(self.worker, minlength=self.workers)
        return np.concatenate([[0], np.cumsum(jobs)]).astype(np.int32)

    @cached_property
    def row_start(self) -> Integers:
        """The first row of each match."""
        return (np.cumsum(self.count) - self.count).astype(np.int32)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """B, workers by firms."""
        return self.matrix_of(self.match_weight)

    def matrix_of(self, values: Floats) -> sparse.csr_array:
        """A matrix shaped like B that holds one value per match."""
        return sparse.csr_array((values, self.firm, self.worker_start), (self.workers, self.firms))

    def sum_by_worker(self, values: Floats) -> Floats:
        return np.bincount(self.worker, values, self.workers).astype(float, copy=False)

    def sum_by_firm(self, values: Floats) -> Floats:
        return np.bincount(self.firm, values, self.firms).astype(float, copy=False)

    def sum_by_match(self, rows: NDArray[Any]) -> Floats:
        """Totals of a value per observation, given in the order of the matches."""
        if rows.shape != (self.observations,):  # the compiled loop would not notice
            raise IndexError(f"Give one value for each of the {self.observations:,} rows.")
        totals = np.empty(self.matches)
        add_runs(self.count, rows if rows.dtype == bool else np.asarray(rows, float), totals)
        return totals

    def on_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value per match, repeated for each of its rows."""
        return np.repeat(values, self.count, axis=0)

    # Movers

    @cached_property
    def is_mover(self) -> Mask:
        """For each worker, whether they were seen at more than one firm."""
        return np.diff(self.worker_start) > 1

    @cached_property
    def mover_matches(self) -> Integers:
        return np.flatnonzero(self.is_mover[self.worker])

    @cached_property
    def movers(self) -> "Network":
        """The movers alone, renumbered, with every firm. They carry all links between firms."""
        kept = self.mover_matches
        return Network(
            worker=numbers_among(self.is_mover)[self.worker[kept]],
            firm=self.firm[kept],
            count=self.count[kept],
            workers=int(self.is_mover.sum()),
            firms=self.firms,
            weight=None if self.weight is None else self.weight[kept],
        )

    # Other networks made from this one

    def weighted(self, row_weights: Floats | None) -> "Network":
        """The same matches with a weight for each row, given in the order of the matches."""
        return self if row_weights is None else replace(self, weight=self.sum_by_match(row_weights))

    def part(self, matches: slice) -> "Network":
        """Some whole workers' matches. The workers are numbered from zero, and all firms stay."""
        worker = self.worker[matches] - self.worker[matches.start]
        weight = None if self.weight is None else self.weight[matches]
        ends = worker, self.firm[matches]
        return Network(*ends, self.count[matches], int(worker[-1]) + 1, self.firms, weight)

    def recounted(self, count: Floats) -> "Network":
        """The same nodes with new counts and no weights, less the matches whose count is zero."""
        kept = count > 0
        whole = count[kept].astype(np.int32)
        return Network(self.worker[kept], self.firm[kept], whole, self.workers, self.firms)

    def renumbered(self, firms: Integers) -> tuple["Network", Integers, Integers]:
        """With the `firms` in this order, and workers in that of their firms.

        Also the old number of each worker and of each match. Every worker needs a match.
        """
        firm = inverse_of(firms)[self.firm]
        workers = np.argsort(firm[self.worker_start[:-1]], kind="stable")
        worker = inverse_of(workers)[self.worker]
        matches = np.argsort(worker.astype(np.int64) * self.firms + firm)
        network = replace(
            self,
            worker=worker[matches],
            firm=firm[matches],
            count=self.count[matches],
            weight=None if self.weight is None else self.weight[matches],
        )
        return network, workers, matches

    def compact(self) -> tuple["Network", Mask, Mask]:
        """The network without its isolated nodes, and masks of the workers and firms that stay."""
        workers = np.zeros(self.workers, bool)
        workers[self.worker] = True
        firms = np.zeros(self.firms, bool)
        firms[self.firm] = True
        network = Network(
            worker=numbers_among(workers)[self.worker],
            firm=numbers_among(firms)[self.firm],
            count=self.count,
            workers=int(workers.sum()),
            firms=int(firms.sum()),
            weight=self.weight,
        )
        return network, workers, firms

    # Connected samples

    @property
    def firm_component(self) -> Integers:
        """Each firm's connected component, named by its lowest firm."""
        if self.known:
            return np.zeros(self.firms, np.int32)
        return self._whole_search.component[: self.firms]

    @cached_property
    def components(self) -> int:
        """The number of connected components that hold an observation."""
        return int(np.count_nonzero(np.bincount(self.firm_component, self.firm_degree)))

    def largest_component(self) -> Mask:
        """The workers of the component with most firms, or on a tie most observations."""
        largest = _largest(self.firm_component, self.firm_rows)
        return self._workers_of(self.firm_component == largest)

    def leave_out_set(self) -> Mask:
        """The workers of a connected set that stays connected without any one of them.

        Keep the largest component, drop each mover who holds it together, and repeat.
        """
        if self.known == "leave-out":
            return np.ones(self.workers, bool)
        movers = self.movers
        stayer_rows = self.firm_rows - movers.firm_rows
        graph = self._movers_graph()
        firm_nodes = slice(self.firms)
        mover_nodes = slice(self.firms, None)

        present = np.ones(self.firms + movers.workers, bool)
        search = self._whole_search
        while True:
            mover_rows = movers.sum_by_firm(movers.count * present[mover_nodes][movers.worker])
            rows = (stayer_rows + mover_rows) * present[firm_nodes]
            present = search.component == _largest(search.component[firm_nodes], rows)
            cuts = (search.is_cut & present)[mover_nodes]
            if not cuts.any():
                break
            present[mover_nodes] &= ~cuts
            search = depth_first_search(graph, present)

        kept = self._workers_of(present[firm_nodes])
        kept[self.is_mover] = present[mover_nodes]
        return kept & (self.worker_rows > 1)

    def _workers_of(self, firms: Mask) -> Mask:
        workers = np.zeros(self.workers, bool)
        workers[self.worker[firms[self.firm]]] = True
        return workers

    @cached_property
    def _whole_search(self) -> Search:
        everyone = np.ones(self.firms + self.movers.workers, bool)
        return depth_first_search(self._movers_graph(), everyone)

    def _movers_graph(self) -> Graph:
        """The graph whose nodes are the firms, and then the movers."""
        movers = self.movers._without_spare_links()
        by_firm = movers.matrix_of(np.ones(movers.matches, bool)).tocsc()
        start = np.concatenate([by_firm.indptr[:-1], movers.matches + movers.worker_start])
        neighbour = np.concatenate([by_firm.indices + self.firms, movers.firm])
        return Graph(start.astype(np.int32), neighbour.astype(np.int32))

    def _without_spare_links(self) -> "Network":
        """Where two workers link the same run of firms, a third needs only one of those links.

        That changes no component and no cut. It halves a search over firms that are split by year.
        """
        start = self.worker_start
        first, jobs = self.firm[start[:-1]], np.diff(start)
        workers = np.flatnonzero(self.firm[start[1:] - 1] - first == jobs - 1)
        run = first[workers].astype(np.int64) * (self.firms + 1) + jobs[workers]
        order = np.argsort(run)
        is_spare = np.zeros(self.workers, bool)
        is_spare[workers[order[2:]]] = run[order[2:]] == run[order[:-2]]
        is_kept = ~is_spare[self.worker]
        is_kept[start[:-1]] = True
        return self.recounted(is_kept)


@kernel
def add_runs(count: Integers, values: NDArray[Any], totals: Floats) -> None:
    """`np.add.reduceat` is far slower on such short runs."""
    first = 0
    for run in range(len(count)):
        total = 0.0
        for row in range(np.uint32(first), np.uint32(first + count[run])):
            total += values[row]
        totals[run] = total
        first += count[run]


def _largest(component: Integers, firm_rows: Floats) -> int:
    """The component with most firms, then most rows, then the lowest name."""
    seen = firm_rows > 0
    firms = np.bincount(component[seen], minlength=1)
    rows = np.bincount(component[seen], firm_rows[seen], minlength=1)
    return int(np.argmax(np.where(firms == firms.max(), rows, 0)))
