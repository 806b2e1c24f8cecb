"""Columns as their source types them, from a file or a frame, before they are given a meaning."""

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

from akmlib.arrays import Mask
from akmlib.data.coding import Coded, encode
from akmlib.data.text import TEXT, is_text
from akmlib.errors import InputError
from akmlib.notices import Notice

Place = Callable[[int], str]  # says where a row is, as in "Line 12 of wages.csv"


@dataclass(frozen=True)
class Column:
    """One column of one file or frame."""

    values: pd.Series
    place: Place = lambda row: f"Row {row + 1}"
    typed: bool = True  # False where, as in a CSV file, text may stand for a number or a date
    decimal: str | None = None  # the decimal mark, if it is known
    point: bool = False  # whether 1.234, if nothing else settles it, is about one
    labels: Mapping[Any, str] = field(default_factory=dict)  # the file's label for each code
    exact_to: float = np.inf  # the last whole number that the file's storage surely keeps

    @property
    def name(self) -> Any:
        return self.values.name

    def refuse(self, bad: Mask, problem: str) -> None:
        """Raise an error that names the first bad cell, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            cell = str(self.values.iloc[row])[:60]
            raise InputError(
                f"{self.place(row)}, in column {self.name!r}, holds {cell!r}, {problem}"
            )

    def require_exact(self, absent: Mask | bool = False) -> None:
        """Codes and times must be kept to the last digit, though pay need not be."""
        if self.exact_to < np.inf and self.values.dtype.kind in "iuf":
            self.refuse(
                (self.values.abs() > self.exact_to).to_numpy() & ~np.asarray(absent),
                "but SAS's short LENGTH for it keeps whole numbers only up to "
                f"{self.exact_to:,.0f}, so different values may have been merged. Export it again "
                "with LENGTH 8.",
            )

    def distinct(self) -> tuple[Coded, Self]:
        """Codes, and their labels as a column. Rules then run once a value, not once a row."""
        coded = encode(self.values)
        return coded, replace(
            self,
            values=pd.Series(coded.labels, name=self.name),
            place=lambda label: self.place(int((coded.codes == label).argmax())),
        )


Parts = Sequence[Column]  # the same column in each of several files


@dataclass
class Intake:
    """The user's codes for "none", and what there is to tell the user so far.

    `by_column` has the codes of each column that has its own, under the `key` of its name. The
    `plain` codes were listed for the IDs and the outcome.
    """

    plain: tuple[str, ...] = ()
    by_column: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    def codes(self, name: object) -> tuple[str, ...]:
        return self.by_column.get(key(name), ())

    def unsettled(self, name: object) -> tuple[str, ...]:
        """The plain codes, which in another column may be true values."""
        return () if key(name) in self.by_column else self.plain


def is_code(numbers: np.ndarray, stored: Any, codes: Iterable[str]) -> Mask:
    """Which numbers are among the codes, as a column of the type `stored` would hold them."""
    found = np.zeros(len(numbers), bool)
    for code in codes:
        with suppress(ValueError), np.errstate(over="ignore"):
            if stored.kind == "f":
                found |= numbers == np.array(float(code), getattr(stored, "numpy_dtype", stored))
            elif re.fullmatch(r"[+-]?\d+(\.0*)?", code):  # exactly, however long
                found |= numbers == int(code.partition(".")[0])
    return found


@dataclass(frozen=True)
class Table:
    """The columns asked for, under the user's names. `spelling` has the source's own."""

    columns: dict[Hashable, list[Column]]
    index: pd.Index
    spelling: dict[Hashable, Hashable]
    notices: Sequence[Notice] = ()

    def parts(self, name: Hashable) -> Parts:
        if name not in self.columns:
            raise InputError(f"There is no column {name!r}. Only an ID can have several columns.")
        return self.columns[name]

    @classmethod
    def of(cls, frame: Any, wanted: Collection[Hashable]) -> Self:
        """From the columns and index levels of a pandas frame, or from a Polars or Arrow one."""
        if isinstance(frame, pd.DataFrame):
            index = frame.index
            levels = [name for name in index.names if name is not None and name not in list(frame)]
            names = [*frame.columns, *levels]

            def values(place: int) -> pd.Series:
                if place < frame.shape[1]:
                    return frame.iloc[:, place]
                return pd.Series(index.get_level_values(index.names.index(names[place])))
        else:
            table = arrow_table(frame)
            index = pd.RangeIndex(table.num_rows)
            names = table.column_names

            def values(place: int) -> pd.Series:
                return from_arrow(table.column(place))

        places = match_names(names, wanted, "the frame")
        columns = {name: [column_of(values(k).rename(name))] for name, k in places.items()}
        return cls(columns, index, {name: names[k] for name, k in places.items()})


def arrow_table(frame: Any) -> pa.Table:
    if isinstance(frame, pa.Table):
        return frame
    if not hasattr(frame, "__arrow_c_stream__"):
        raise InputError(
            f"A {type(frame).__name__} is not a frame. Pass a pandas, Polars or Arrow frame "
            "(collect a lazy one first), or give a file to read_panel."
        )
    try:
        return pa.table(frame)
    except pa.ArrowInvalid as error:
        raise InputError(
            f"Arrow cannot take this {type(frame).__name__} as a frame: {error}. Select only the "
            "columns needed, and cast any of an unusual type to text."
        ) from None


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


def column_of(values: pd.Series) -> Column:
    """A frame's column. Objects of several kinds are like a CSV file's cells: untyped."""
    values = plain(values)
    mixed = values.dtype == object and pd.api.types.infer_dtype(values) != "bytes"
    return Column(values, typed=not mixed, point=True)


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


def require_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Insist on these very names."""
    for name in names:
        if name not in frame.columns:
            raise _no_column(name, [str(other) for other in frame.columns], "the frame")
