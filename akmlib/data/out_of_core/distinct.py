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
from akmlib.data.text import TEXT, spell
from akmlib.notices import Notice
from akmlib.runtime.spilling import RowCluster

BRANCHES = 4


@dataclass(frozen=True, eq=False)
class Distinct:
    """Each combination of some `columns`' values once. Their `counts` are its number of rows.

    It was made from one or more inputs. `places` says, for each, where its entries are among these.
    """

    columns: dict[Hashable, Column]
    places: list[Integers]
    notices: list[Notice]

    def __sizeof__(self) -> int:
        return sum(map(getsizeof, self.columns.values())) + sum(each.nbytes for each in self.places)

    @classmethod
    def of_piece(cls, names: Sequence[Hashable], as_text: set[Hashable], piece: Piece) -> Self:
        columns = {name: piece.columns[name] for name in names}
        for name in as_text:
            columns[name] = columns[name].holding(pd.array(spell(columns[name].values), TEXT))
        return cls._of(columns, None, [piece.rows], [])

    @classmethod
    def merged(cls, *parts: Self) -> Self:
        notices = [notice for part in parts for notice in part.notices]
        columns = {
            name: stack([part.columns[name] for part in parts], notices)
            for name in parts[0].columns
        }
        counts = [part.counts for part in parts]
        return cls._of(columns, np.concatenate(counts), list(map(len, counts)), notices)

    @classmethod
    def _of(
        cls, columns: dict, counts: Integers | None, sizes: list[int], notices: list[Notice]
    ) -> Self:
        coded = [encode(column.values) for column in columns.values()]
        with_gaps = [Coded(each.codes + 1, pd.RangeIndex(len(each.labels) + 1)) for each in coded]
        place = combine(with_gaps).at(slice(None)).codes
        example = np.empty(place.max() + 1, np.int32)
        example[place] = np.arange(len(place), dtype=np.int32)
        counts = np.bincount(place, counts).astype(np.int32)
        distinct = {
            name: replace(
                column,
                values=column.values.take(example).reset_index(drop=True),
                place=_some_row,
                counts=counts,
            )
            for name, column in columns.items()
        }
        return cls(distinct, np.split(place, np.cumsum(sizes)[:-1]), list(dict.fromkeys(notices)))

    @property
    def counts(self) -> Integers:
        return next(iter(self.columns.values())).counts  # type: ignore[return-value]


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
        # A CSV file's column is text throughout if it is so anywhere.
        texts = {(c.outline.file, name) for c in chunks for name in names if c.kind(name) == TEXT}
        alike: dict[str, list[Tree]] = {}
        for k, chunk in enumerate(chunks):
            untyped = (name for name in names if not chunk.outline.columns[name].typed)
            as_text = {name for name in untyped if (chunk.outline.file, name) in texts}
            task = partial(Distinct.of_piece, names, as_text)
            kinds = [TEXT if name in as_text else chunk.kind(name) for name in names]
            leaf = cls(cluster.submit(task, chunk.future, turn=k), [], k)
            alike.setdefault(str([getattr(kind, "name", None) for kind in kinds]), []).append(leaf)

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

    def table(self, cluster: RowCluster, notices: list[Notice]) -> Table:
        """The distinct values, to which the rules apply as they would to all the rows."""
        (root,) = cluster.results([cluster.submit(partial(replace, places=[]), self.future)])
        notices += root.notices
        return Table(root.columns, notices)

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
