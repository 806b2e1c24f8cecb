"""The values that some columns take, found chunk by chunk and merged up a tree.

What an ID or a category means depends on its column's other values, but not on their rows. So the
rules run once at the root, and the codes that they give pass back down the tree to each row.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from sys import getsizeof
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from akmlib.arrays import Integers
from akmlib.data.coding import Coded, combine, encode
from akmlib.data.columns import Column
from akmlib.data.out_of_core.chunks import Chunk
from akmlib.data.source import Piece, Table
from akmlib.data.stacking import stack
from akmlib.notices import Notice
from akmlib.runtime.spilling import RowCluster

BRANCHES = 4


@dataclass(frozen=True, eq=False)
class Distinct:
    """Each combination of some `columns`' values once, with its `counts` of rows and its `first`.

    It was made from one or more inputs. `places` says, for each, where its entries are among these.
    """

    columns: dict[Hashable, Column]
    counts: Integers
    first: Integers
    places: list[Integers]
    notices: list[Notice]

    def __sizeof__(self) -> int:
        arrays = self.counts, self.first, *self.places
        return sum(map(getsizeof, self.columns.values())) + sum(each.nbytes for each in arrays)

    @classmethod
    def of_piece(cls, names: Sequence[Hashable], start: int, piece: Piece) -> Self:
        rows = np.arange(start, start + piece.rows, dtype=np.int32)
        return cls._of({name: piece.columns[name] for name in names}, None, [rows], [])

    @classmethod
    def merged(cls, *parts: Self) -> Self:
        notices = [notice for part in parts for notice in part.notices]
        columns = {
            name: stack([part.columns[name] for part in parts], notices)
            for name in parts[0].columns
        }
        counts = np.concatenate([part.counts for part in parts])
        return cls._of(columns, counts, [part.first for part in parts], notices)

    @classmethod
    def _of(
        cls, columns: dict, counts: Integers | None, rows: list[Integers], notices: list[Notice]
    ) -> Self:
        """`rows` has, for each input, a row of the source for each of its entries."""
        coded = [encode(column.values) for column in columns.values()]
        with_gaps = [Coded(each.codes + 1, pd.RangeIndex(len(each.labels) + 1)) for each in coded]
        place = combine(with_gaps).at(slice(None)).codes
        example = np.empty(place.max() + 1, np.int32)
        example[place[::-1]] = np.arange(len(place), dtype=np.int32)[::-1]
        distinct = {
            name: replace(
                each, values=each.values.take(example).reset_index(drop=True), place=_some_row
            )
            for name, each in columns.items()
        }
        return cls(
            distinct,
            np.bincount(place, counts).astype(np.int32),
            np.concatenate(rows)[example],
            np.split(place, np.cumsum(list(map(len, rows)))[:-1]),
            list(dict.fromkeys(notices)),
        )


def _some_row(_: int) -> str:
    return "A row"


class Tree(NamedTuple):
    """The `future` of a `Distinct`, and its inputs: some `branches`, or else one `chunk`."""

    future: Any
    branches: list["Tree"]
    chunk: int = -1

    @classmethod
    def of(cls, cluster: RowCluster, chunks: list[Chunk], names: Sequence[Hashable]) -> "Tree":
        """Chunks of one type are merged first, so that the types meet once, as files' would."""
        alike: dict[str, list[Tree]] = {}
        for k, chunk in enumerate(chunks):
            task = chunk.guarded(partial(Distinct.of_piece, names, chunk.start))
            leaf = cls(cluster.submit(task, chunk.future, turn=k), [], k)
            kinds = [getattr(chunk.kind(name), "name", None) for name in names]
            alike.setdefault(str(kinds), []).append(leaf)

        def merged(branches: list[Tree]) -> Tree:
            if len(branches) == 1:
                return branches[0]
            futures = [branch.future for branch in branches]
            return cls(cluster.submit(Distinct.merged, *futures, turn=len(chunks)), branches)

        def grown(trees: list[Tree]) -> Tree:
            size = -(-len(trees) // BRANCHES)
            if size == 1:
                return merged(trees)
            return merged([grown(trees[k : k + size]) for k in range(0, len(trees), size)])

        return merged([grown(leaves) for leaves in alike.values()])

    def table(self, cluster: RowCluster, chunks: list[Chunk], notices: list[Notice]) -> Table:
        """The distinct values, to which the rules apply as they would to all the rows."""
        (root,) = cluster.results([cluster.submit(partial(replace, places=[]), self.future)])
        notices += root.notices

        def place(entry: int) -> str:
            row = int(root.first[entry])
            chunk = next(chunk for chunk in reversed(chunks) if chunk.start <= row)
            return chunk.place(row - chunk.start)

        own = {"place": place, "counts": root.counts}
        return Table({name: replace(each, **own) for name, each in root.columns.items()}, notices)

    def on_rows(self, cluster: RowCluster, codes: Integers) -> list[Any]:
        """From a code for each row of `table`, the future of those of each chunk's rows."""
        by_chunk = dict(self._down(cluster, codes.astype(np.int32)))
        return [by_chunk[k] for k in range(len(by_chunk))]

    def _down(self, cluster: RowCluster, codes: Any) -> Iterator[tuple[int, Any]]:
        if not self.branches:
            yield self.chunk, cluster.submit(partial(_of_input, 0), self.future, codes)
        for k, branch in enumerate(self.branches):
            yield from branch._down(
                cluster, cluster.submit(partial(_of_input, k), self.future, codes)
            )


def _of_input(number: int, distinct: Distinct, codes: Integers) -> Integers:
    return codes[distinct.places[number]]
