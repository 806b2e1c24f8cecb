"""A source as chunks on the cluster, each read as a small file or frame would be."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import pandas as pd

from akmlib.data.columns import Column, match_names
from akmlib.data.files import require_few_enough
from akmlib.data.source import Asked, FileSource, FrameSource, Piece, Source
from akmlib.runtime.progress import progress
from akmlib.runtime.spilling import RowCluster

# On disk at the peak, for each cell that is read: its chunk, its codes, and the shuffle's copy.
BYTES_PER_CELL = 20


class Chunk(NamedTuple):
    """The `future` of a `Piece`, and its `outline`: that with each column's first value alone."""

    future: Any
    outline: Piece

    def kind(self, name: Hashable) -> Any:
        """A column's type, unless it holds nothing."""
        values = self.outline.columns[name].values
        return values.dtype if len(values) else None


@dataclass(frozen=True, eq=False)
class Spread:
    """A `source` of names and types, and any Dask `frame` that has its rows."""

    source: Source
    frame: Any = None

    @classmethod
    def of_frame(cls, frame: Any) -> Self:
        return cls(FrameSource.of(frame._meta), frame)

    def chunks(self, cluster: RowCluster, asked: Asked) -> list[Chunk]:
        """Those that have any rows."""
        source = self.source
        if isinstance(source, FileSource):
            cuts = source.cuts(asked)
            rows = sum(cut.rows for _, cut in cuts if cut is not None)
            require_few_enough(rows, "The files have")
            cluster.require_disk(BYTES_PER_CELL * len(asked.names) * rows)
            read = partial(source.read_piece, asked)
            futures = [cluster.submit(partial(read, *cut), turn=k) for k, cut in enumerate(cuts)]
        else:
            futures = self._of_frame(cluster, asked)
        outlines = [cluster.submit(_outline, future, turn=-1) for future in futures]
        outlines = list(progress(cluster.results(outlines), "Reading", len(outlines)))
        require_few_enough(sum(outline.rows for outline in outlines), "The data have")
        if isinstance(source, FileSource):
            source.record(outlines)
        return [chunk for chunk in map(Chunk, futures, outlines) if chunk.outline.rows]

    def _of_frame(self, cluster: RowCluster, asked: Asked) -> list[Any]:
        import dask

        names = self.source.names
        places = sorted(set(match_names(names, asked.names, "the frame").values()))
        wanted = self.frame[[names[k] for k in places if k < len(self.frame.columns)]]
        read = dask.delayed(partial(_of_partition, asked))
        return cluster.client.compute([read(*each) for each in enumerate(wanted.to_delayed())])


def _of_partition(asked: Asked, number: int, frame: pd.DataFrame) -> Piece:
    def place(row: int) -> str:
        return f"Row {row + 1} of partition {number}"

    return Piece(None, len(frame), FrameSource(frame).read(asked, place).columns)


def _outline(piece: Piece) -> Piece:
    def first(column: Column) -> Column:
        is_held = column.values.notna().to_numpy()
        return column.holding(column.values.take([is_held.argmax()] if is_held.any() else []))

    return replace(piece, columns={name: first(column) for name, column in piece.columns.items()})
