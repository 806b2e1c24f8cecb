"""A column as its file or frame stores it, and how it is found by name."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from akmlib.arrays import Integers, Mask
from akmlib.data.coding import Coded, encode
from akmlib.data.text import TEXT, is_text
from akmlib.errors import InputError


@dataclass(frozen=True)
class Column:
    """Its `values`, and what else their source says about them."""

    values: pd.Series
    place: Callable[[int], str] = lambda row: f"Row {row + 1}"  # as in "Line 12 of wages.csv"
    typed: bool = True  # False where, as in a CSV file, text may stand for a number or a date
    decimal: str | None = None  # the decimal mark, if the user gave it
    usual_decimal: str | None = None  # that of such files, for when the cells do not show it
    labels: Mapping[Any, str] = field(default_factory=dict)  # the file's label for each code
    exact_below: float = np.inf  # where the file's storage starts to round whole numbers
    counts: Integers | None = None  # the rows that each value stands for, if it is not one

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        """A frame's column. Objects of several kinds are like a CSV file's cells: untyped."""
        values = plain(values)
        is_mixed = values.dtype == object and pd.api.types.infer_dtype(values) != "bytes"
        return cls(values, typed=not is_mixed, usual_decimal=".")

    def __sizeof__(self) -> int:
        return int(self.values.memory_usage(index=False))

    @property
    def name(self) -> Any:
        return self.values.name

    @property
    def may_be_numbers(self) -> bool:
        """Whether it is text that the source does not vouch for as text."""
        return self.values.dtype == TEXT and (not self.typed or bool(self.decimal))

    def holding(self, values: Any) -> Self:
        """The same rows with other values."""
        return replace(self, values=pd.Series(values, name=self.name, copy=False))

    def refuse(self, bad: Mask, problem: str) -> None:
        """Raise an error that names the first bad cell, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            cell = str(self.values.iloc[row])[:60]
            raise InputError(
                f"{self.place(row)}, in column {self.name!r}, holds {cell!r}, {problem}"
            )

    def distinct(self) -> tuple[Coded, Self]:
        """Codes, and their labels as a column. Rules then run once a value, not once a row."""
        coded = encode(self.values)
        return coded, replace(
            self,
            values=pd.Series(coded.labels, name=self.name),
            place=lambda label: self.place(int((coded.codes == label).argmax())),
        )


def from_arrow(cells: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Integers with gaps stay integers, since floats would round the long ones."""
    kind = cells.type
    if pa.types.is_dictionary(kind):
        whole = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        order, levels = pd.factorize(from_arrow(whole.dictionary))
        codes = np.append(order, -1)[whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        return pd.Series(pd.Categorical.from_codes(codes, levels, kind.ordered))
    if pa.types.is_string_view(kind) or pa.types.is_null(kind):
        cells = cells.cast(pa.large_string())
    elif pa.types.is_binary_view(kind):
        cells = cells.cast(pa.large_binary())
    elif pa.types.is_decimal(kind):
        try:
            cells = cells.cast(pa.int64())
        except pa.ArrowInvalid:  # through text, which alone gives the nearest float
            cells = cells.cast(pa.string()).cast(pa.float64()) if kind.scale else cells
    elif pa.types.is_boolean(kind) and cells.null_count:
        cells = cells.cast(pa.int8())
    if cells.null_count and pa.types.is_integer(cells.type):
        nullable = pd.UInt64Dtype() if cells.type == pa.uint64() else pd.Int64Dtype()
        return cells.to_pandas(types_mapper=lambda _: nullable)
    if is_text(cells):
        return cells.to_pandas(types_mapper=lambda _: TEXT)
    return cells.to_pandas(date_as_object=False)


def plain(values: pd.Series) -> pd.Series:
    """The values in the one dtype that stands for their kind. Dates keep their local time."""
    name, dtype = values.name, values.dtype
    if isinstance(dtype, pd.SparseDtype):
        values = pd.Series(np.asarray(values))
    elif isinstance(dtype, pd.StringDtype):
        values = values.astype(TEXT)
    elif isinstance(dtype, pd.ArrowDtype | pd.BooleanDtype | pd.Float32Dtype | pd.Float64Dtype):
        values = from_arrow(pa.array(values))
    elif values.dtype == object and pd.api.types.infer_dtype(values) not in ("bytes", "mixed"):
        with suppress(pa.ArrowException, OverflowError):
            values = from_arrow(pa.array(values, from_pandas=True))
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    return pd.Series(values.reset_index(drop=True), name=name)


def key(name: object) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def pieces(name: Hashable) -> list[Hashable]:
    """The columns of a composite ID that is written as "a,b" or ("a", "b")."""
    if isinstance(name, str):
        return [piece.strip() for piece in name.split(",")] if "," in name else [name]
    return list(name) if isinstance(name, tuple) else [name]


def match_names(
    names: Sequence[Any], wanted: Iterable[Any], source: str, optional: Collection[str] = ()
) -> dict[Any, int]:
    """The position of each wanted column. An exact name wins over one spelled otherwise."""
    positions = {}
    for name in wanted:
        found = [i for i, other in enumerate(names) if other == name]
        found = found or [i for i, other in enumerate(names) if key(other) == key(name)]
        if len(found) > 1:
            raise InputError(
                f"Columns {found[0] + 1} and {found[1] + 1} of {source} are both called "
                f"{name!r}. Rename one of them."
            )
        if found:
            positions[name] = found[0]
        elif len(pieces(name)) > 1:
            positions |= match_names(names, pieces(name), source, optional)
        elif key(name) not in optional:
            raise _no_column(name, [str(other) for other in names], source)
    return positions


def _no_column(name: Hashable, names: list[str], source: str) -> InputError:
    spelling = {key(other): other for other in names}
    nearest = difflib.get_close_matches(key(name), spelling, n=1, cutoff=0.5)
    hint = f" Did you mean {spelling[nearest[0]]!r}?" if nearest else ""
    if isinstance(name, str) and name.isdigit() and names[:2] != ["1", "2"]:
        hint = " If a file has no row of names, give --no-header."
    listed = ", ".join(repr(other[:40]) for other in names[:30])
    if len(names) > 30:
        listed += "…"
    return InputError(f"There is no column {name!r}.{hint} The columns of {source} are {listed}.")
