"""Where a panel's rows came from, so that it can fetch any further column of them by name."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import pandas as pd

from akmlib.data.columns import Table, arrow_table


class Source(Protocol):
    """A frame, or files. Every table that it gives has the same rows in the same order."""

    @property
    def index(self) -> pd.Index:
        """A label for each row: a pandas frame's own, and otherwise 0, 1, 2…"""

    @property
    def names(self) -> Sequence[Hashable]:
        """Its columns, as it spells them."""

    def table(self, names: Collection[Hashable], numeric: Collection[Hashable] = ()) -> Table:
        """These columns. In the `numeric` ones, the spelling of a number cannot matter."""


@dataclass(frozen=True, eq=False)
class FrameSource:
    """A frame as it was when the panel was built."""

    frame: Any

    @classmethod
    def of(cls, frame: Any) -> Self:
        if not isinstance(frame, pd.DataFrame):
            return cls(arrow_table(frame))  # which cannot be changed
        # From release 3, pandas itself copies a column before anybody writes to it.
        return cls(frame.copy(deep=pd.__version__.startswith("2.")))

    @property
    def index(self) -> pd.Index:
        is_pandas = isinstance(self.frame, pd.DataFrame)
        return self.frame.index if is_pandas else pd.RangeIndex(self.frame.num_rows)

    @property
    def names(self) -> Sequence[Hashable]:
        if not isinstance(self.frame, pd.DataFrame):
            return list(self.frame.column_names)
        levels = [name for name in self.frame.index.names if name is not None]
        return list(dict.fromkeys([*self.frame.columns, *levels]))

    def table(self, names: Collection[Hashable], numeric: Collection[Hashable] = ()) -> Table:
        return Table.of(self.frame, names)
