"""Chunks become frames of plain numbers, which is all that Dask then has to shuffle."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Integers
from akmlib.data.coding import Coded
from akmlib.data.columns import Column
from akmlib.data.out_of_core.chunks import Chunk
from akmlib.data.out_of_core.distinct import Tree
from akmlib.data.out_of_core.evidence import below, evidence_of
from akmlib.data.source import Piece, Table
from akmlib.data.variables import Use, Variables
from akmlib.notices import Notice
from akmlib.runtime.spilling import RowCluster


class Recoding:
    """The frames' columns so far, each under its key.

    A chunk's own cells say what its numbers are. Codes need all of a column's distinct values.
    """

    def __init__(self, cluster: RowCluster, chunks: list[Chunk], notices: list[Notice]) -> None:
        self.cluster = cluster
        self.chunks = chunks
        self.notices = notices
        self.types: dict[str, Any] = {"position": np.int32}
        self._trees: dict[tuple, tuple[Tree, Table]] = {}
        self._codes: dict[str, list[Any]] = {}
        self._numbers: dict[str, Callable[[Piece], Any]] = {}

    def distinct(self, names: Sequence[Hashable]) -> Table:
        if (key := tuple(names)) not in self._trees:
            tree = Tree.of(self.cluster, self.chunks, names)
            self._trees[key] = tree, tree.table(self.cluster, self.chunks, self.notices)
        return self._trees[key][1]

    def add_codes(
        self, key: str, names: Sequence[Hashable], rule: Callable[[Table], Coded]
    ) -> Coded:
        """What the `rule` makes of these columns' distinct values."""
        coded = rule(self.distinct(names))
        self._codes[key] = self._trees[tuple(names)][0].on_rows(self.cluster, coded.codes)
        self.types[key] = np.int32
        return coded

    def add_numbers(
        self, key: str, name: Any, rule: Callable[[Table], Any], kind: Any = float
    ) -> None:
        """What the `rule` makes of this column in each chunk."""
        self._numbers[key] = partial(_read_below, self._evidence(name), name, rule)
        self.types[key] = kind

    def _evidence(self, name: Hashable) -> Column | None:
        return evidence_of(chunk.outline.columns[name] for chunk in self.chunks)

    def add_variable(self, key: str, name: str, use: Use, is_quantity: bool) -> Variables:
        """The values that its codes stand for. If it is kept as numbers, there are none."""
        read = partial(Variables.of, uses={name: use})
        if is_quantity and (kind := self._numeric_type(name)) is not None:
            self.add_numbers(key, name, lambda table: read(table).frame[name], kind)
            return Variables(pd.DataFrame({name: np.empty(0, kind)}))
        distinct = self.distinct([name])[name]
        variables = read(Table({name: below(self._evidence(name), distinct)}, self.notices))
        own = variables.frame.iloc[-len(distinct.values) :].reset_index(drop=True)
        variables = replace(variables, frame=own)
        each = variables.frame.index
        self.add_codes(key, [name], lambda _: Coded(each.to_numpy(), each))
        return variables

    def _numeric_type(self, name: str) -> Any:
        """None unless it holds numbers with no labels, which a numpy array keeps exactly."""
        kinds = {chunk.kind(name) for chunk in self.chunks}
        has_gaps, kinds = None in kinds, {kind for kind in kinds if kind is not None}
        if any(chunk.outline.columns[name].labels for chunk in self.chunks):
            return None
        if not kinds or any(kind.kind not in "biuf" for kind in kinds):
            return None
        if any(kind.kind == "f" for kind in kinds):
            return float
        is_plain = len(kinds) == 1 and all(isinstance(kind, np.dtype) for kind in kinds)
        return kinds.pop() if is_plain and not has_gaps else None

    def frame(self, cuts: Integers) -> Any:
        """A Dask frame, in which `part` numbers the range of workers' codes between the `cuts`."""
        import dask
        import dask.dataframe

        made = partial(_frame, self._numbers, self.types, cuts)
        frames = []
        for k, chunk in enumerate(self.chunks):
            codes = {key: futures[k] for key, futures in self._codes.items()}
            frames.append(dask.delayed(chunk.guarded(made))(chunk.future, chunk.start, codes))
        types = self.types | {"part": np.int32}
        empty = pd.DataFrame({key: np.empty(0, kind) for key, kind in types.items()})
        return dask.dataframe.from_delayed(frames, empty, verify_meta=False)


def _read_below(evidence: Column | None, name: Hashable, rule: Callable, piece: Piece) -> Any:
    return np.asarray(rule(Table({name: below(evidence, piece.columns[name])})))[-piece.rows :]


def _frame(
    numbers: dict[str, Callable],
    types: dict[str, Any],
    cuts: Integers,
    piece: Piece,
    start: int,
    codes: dict[str, Integers],
) -> pd.DataFrame:
    columns = codes | {key: rule(piece) for key, rule in numbers.items()}
    columns["position"] = position = np.arange(start, start + piece.rows, dtype=np.int32)
    columns = {key: np.asarray(columns[key], kind) for key, kind in types.items()}
    # Rows with no worker may be many, and are dealt out evenly.
    part = np.searchsorted(cuts, codes["worker"], side="right")
    part = np.where(codes["worker"] < 0, position % (len(cuts) + 1), part)
    return pd.DataFrame(columns | {"part": part.astype(np.int32)}, copy=False)
