"""A source as chunks on the cluster, each read as a small file or frame would be."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Self
from zlib import crc32

import pandas as pd

from akmlib.data.columns import Column, match_names
from akmlib.data.files import require_few_enough
from akmlib.data.out_of_core.evidence import below, evidence_of, telling
from akmlib.data.source import Asked, FileSource, FrameSource, Piece, Source
from akmlib.errors import MachineError
from akmlib.runtime.progress import progress
from akmlib.runtime.spilling import RowCluster

# On disk at the peak, for each cell that is read: its chunk, its codes, and the shuffle's copy.
BYTES_PER_CELL = 20


class Chunk(NamedTuple):
    """The `future` of a `Piece`, whose first row is the source's row `start`.

    Its `outline` has only the `telling` cells, and `place` says where any of its rows stands.
    """

    future: Any
    outline: Piece
    place: Callable[[int], str]
    start: int

    def kind(self, name: Hashable) -> Any:
        """A column's type, unless it holds nothing."""
        values = self.outline.columns[name].values
        return values.dtype if len(values) else None

    def guarded(self, task: Callable) -> Callable:
        """A task of its piece, which Dask may have had to make again."""
        return partial(_if_unchanged, self.outline.stamp, task)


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
            read = partial(source.read_piece, asked._replace(in_pieces=True))
            futures = [cluster.submit(partial(read, *cut), turn=k) for k, cut in enumerate(cuts)]
        else:
            futures = self._of_frame(cluster, asked)
        chunks = _outlined(cluster, futures)
        require_few_enough(sum(chunk.outline.rows for chunk in chunks), "The data have")
        if isinstance(source, FileSource):
            source.record([chunk.outline for chunk in chunks])
        chunks = [chunk for chunk in chunks if chunk.outline.rows]
        return _settled(cluster, chunks, asked) if isinstance(source, FileSource) else chunks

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

    columns = FrameSource(frame).read(asked, place).columns
    hashes = (pd.util.hash_pandas_object(each.values, index=False) for each in columns.values())
    return Piece(
        None, len(frame), columns, stamp=sum(crc32(each.to_numpy().data) for each in hashes)
    )


def _if_unchanged(stamp: int, task: Callable, piece: Piece, *arguments: Any) -> Any:
    if piece.stamp != stamp:
        raise MachineError(
            "Dask had to compute a part of the frame again, and its rows or their order came out "
            "otherwise. Save the frame as Parquet, and read that."
        )
    return task(piece, *arguments)


def _outlined(cluster: RowCluster, futures: list[Any]) -> list[Chunk]:
    found = cluster.results([cluster.submit(_outline, future, turn=-1) for future in futures])
    chunks, start = [], 0
    for future, (outline, place) in zip(
        futures, progress(found, "Reading", len(futures)), strict=True
    ):
        chunks.append(Chunk(future, outline, place, start))
        start += outline.rows
    return chunks


def _outline(piece: Piece) -> tuple[Piece, Any]:
    columns = {name: telling(column) for name, column in piece.columns.items()}
    place = next((column.place for column in piece.columns.values()), None)
    return replace(piece, columns=columns), place


def _settled(cluster: RowCluster, chunks: list[Chunk], asked: Asked) -> list[Chunk]:
    """With the text that had to wait tidied, below the evidence of its whole file."""
    if not any(each.may_be_numbers for chunk in chunks for each in chunk.outline.columns.values()):
        return chunks
    futures = []
    for _, of_file in groupby(chunks, lambda chunk: chunk.outline.file):
        own = list(of_file)
        names = own[0].outline.columns
        evidence = {
            name: evidence_of(chunk.outline.columns[name] for chunk in own) for name in names
        }
        task = partial(_tidied, asked, evidence)
        futures += [cluster.submit(task, chunk.future, turn=chunk.start) for chunk in own]
    return _outlined(cluster, futures)


def _tidied(asked: Asked, evidence: dict[Hashable, Column | None], piece: Piece) -> Piece:
    columns = dict(piece.columns)
    for name, column in piece.columns.items():
        if column.may_be_numbers:
            values = asked.tidy(below(evidence[name], column)).values
            columns[name] = column.holding(values.iloc[-piece.rows :].reset_index(drop=True))
    return replace(piece, columns=columns)
