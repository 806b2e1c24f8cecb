"""Where a panel's rows come from: a frame, or files. Either gives any of its columns by name."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from sys import getsizeof
from typing import Any, NamedTuple, Self

import pandas as pd
import pyarrow as pa

from akmlib.data import files
from akmlib.data.columns import Column, from_arrow, key, match_names, pieces
from akmlib.data.files import Cut, FileOptions, Wanted
from akmlib.data.formats import cuts_of, known_suffixes, read_file
from akmlib.data.missing import Missing
from akmlib.data.stacking import as_codes, as_quantity, stack
from akmlib.data.text import TEXT
from akmlib.errors import InputError
from akmlib.notices import Notice
from akmlib.runtime.memory import free_memory
from akmlib.runtime.parallel import side_by_side


class Asked(NamedTuple):
    """Some columns. In the `quantities`, only a number's value matters, and not its spelling."""

    names: Sequence[Any]
    quantities: Collection[Any] = ()
    missing: Missing = Missing()
    in_pieces: bool = False  # if so, text that may be numbers waits until all of it has been seen

    def tidy(self, column: Column) -> Column:
        """Less its codes for none, and as numbers where nothing is lost by that."""
        if self.in_pieces and column.may_be_numbers:
            return column
        column = self.missing.blanked(column)
        if column.name in self.quantities:
            return self.missing.blanked(as_quantity(column))
        return as_codes(column)


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, under the user's names, and remarks on their reading."""

    columns: dict[Hashable, Column]
    notices: list[Notice] = field(default_factory=list)

    def __getitem__(self, name: Hashable) -> Column:
        if name not in self.columns:
            raise InputError(f"There is no column {name!r}. Only an ID can have several columns.")
        return self.columns[name]

    def of_id(self, names: Sequence[Hashable]) -> list[Column]:
        """The columns of an ID, of which each name may list several, as "siren,nic" does."""
        split = (each for n in names for each in ([n] if n in self.columns else pieces(n)))
        return [self.columns[name] for name in dict.fromkeys(split)]


@dataclass(frozen=True, eq=False)
class Piece:
    """Some rows of a source, with the `columns` asked for.

    Those of a `file` come with all its `names`, the `types` that it stores, and the `options` that
    its format heeds. Those of a Dask frame come with a `stamp` of their values and their order.
    """

    file: Path | None
    rows: int
    columns: dict[Hashable, Column]
    names: Sequence[Hashable] = ()
    types: dict[Hashable, Any] = field(default_factory=dict)
    options: Collection[str] = ()
    stamp: int = 0

    def __sizeof__(self) -> int:
        """By which Dask knows what to spill."""
        return sum(map(getsizeof, self.columns.values()))


@dataclass(frozen=True, eq=False)
class FrameSource:
    """A pandas or Arrow frame, as it was when the panel was built."""

    frame: Any

    @classmethod
    def of(cls, frame: Any) -> Self:
        if isinstance(frame, pd.DataFrame):
            # From release 3, pandas itself copies a column before anybody writes to it.
            return cls(frame.copy(deep=pd.__version__.startswith("2.")))
        if not hasattr(frame, "__arrow_c_stream__"):
            raise InputError(
                f"A {type(frame).__name__} is not a frame. Pass a pandas, Polars or Arrow frame "
                "(collect a lazy one first), or give a file to read_panel."
            )
        try:
            return cls(pa.table(frame))
        except pa.ArrowInvalid as error:
            raise InputError(
                f"Arrow cannot take this {type(frame).__name__} as a frame: {error}. Select only "
                "the columns needed, and cast any of an unusual type to text."
            ) from None

    @property
    def index(self) -> pd.Index:
        is_pandas = isinstance(self.frame, pd.DataFrame)
        return self.frame.index if is_pandas else pd.RangeIndex(self.frame.num_rows)

    @property
    def names(self) -> list[Hashable]:
        """Its columns, and then the levels of its index."""
        if not isinstance(self.frame, pd.DataFrame):
            return list(self.frame.column_names)
        columns = list(self.frame.columns)
        return [*columns, *(n for n in self.index.names if n is not None and n not in columns)]

    def read(self, asked: Asked, place: Callable[[int], str] | None = None) -> Table:
        """`place` says where a row is, if the frame is a part of another."""
        places = match_names(self.names, asked.names, "the frame")
        columns = {name: Column.of(self._values(k).rename(name)) for name, k in places.items()}
        if place is not None:
            columns = {name: replace(column, place=place) for name, column in columns.items()}
        return Table({name: asked.tidy(column) for name, column in columns.items()})

    def type_of(self, name: Hashable) -> Any:
        return Column.of(self._values(self.names.index(name))).values.dtype

    def _values(self, place: int) -> pd.Series:
        if not isinstance(self.frame, pd.DataFrame):
            return from_arrow(self.frame.column(place))
        if place < self.frame.shape[1]:
            return self.frame.iloc[:, place]
        return pd.Series(self.index.get_level_values(self.index.names.index(self.names[place])))


@dataclass(eq=False)
class FileSource:
    """Files, whose `stamps` show whether they have changed since they were first read.

    The `landmarks` are the columns by which each one's header, separator and sheet are found.
    `kept` has columns that need no reading, by their name and whether they are quantities.
    """

    stamps: dict[Path, tuple[int, int] | None]
    options: FileOptions
    landmarks: Sequence[str]
    notices: list[Notice]
    names: list[Hashable] = field(default_factory=list)
    kept: dict[tuple[Hashable, bool], Column] = field(default_factory=dict)
    types: dict[Hashable, set] = field(default_factory=dict)

    @classmethod
    def of(cls, path: files.Paths, options: FileOptions, landmarks: Sequence[str]) -> Self:
        notices: list[Notice] = []
        found = [file.absolute() for file in files.expand(path, known_suffixes(), notices)]
        return cls({file: _stamp(file) for file in found}, options, landmarks, notices)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": {}}

    def read(self, asked: Asked) -> Table:
        columns = {}
        for (name, is_quantity), column in self.kept.items():
            if name in asked.names and (name in asked.quantities or not is_quantity):
                columns[name] = asked.tidy(column)
        table = Table(columns, list(self.notices))
        if others := [name for name in asked.names if name not in columns]:
            parts = self._read_files(asked._replace(names=others))
            for name in list(parts[0]):
                table.columns[name] = stack([part.pop(name) for part in parts], table.notices)
            pa.default_memory_pool().release_unused()
        return table

    def type_of(self, name: Hashable) -> Any:
        """That of a column which was read, if all the files store it alike."""
        types = self.types.get(name, set())
        return next(iter(types)) if len(types) == 1 else None

    def _read_files(self, asked: Asked) -> list[dict[Hashable, Column]]:
        """The columns of each file that has any rows."""
        pieces: list[Piece] = []
        free = free_memory()
        for file in self.stamps:
            pieces.append(self.read_piece(asked, file, free=free))
            self._wanted(asked, file, free).check_size(sum(piece.rows for piece in pieces))
        self.record(pieces)
        return [piece.columns for piece in pieces if piece.rows]

    def cuts(self, asked: Asked) -> list[tuple[Path, Cut | None]]:
        """The pieces in which the files can be read."""
        whole: list[Any] = [None]
        found = {file: cuts_of(self._wanted(asked, file)) or whole for file in self.stamps}
        return [(file, cut) for file, cuts in found.items() for cut in cuts]

    def read_piece(
        self, asked: Asked, file: Path, cut: Cut | None = None, free: float | None = None
    ) -> Piece:
        self._require_unchanged(file)
        wanted = replace(self._wanted(asked, file, free), cut=cut)
        found, form = read_file(wanted)
        self._require_unchanged(file)
        if not (rows := len(next(iter(found.values())).values)):
            return Piece(file, 0, {}, options=form.options)
        names = [*wanted.header, *(set(wanted.optional) - set(map(key, wanted.header)))]
        types: dict[Hashable, Any] = {names[place]: found[place].values.dtype for place in found}
        return Piece(file, rows, _tidied(found, names, wanted, asked), names, types, form.options)

    def _wanted(self, asked: Asked, file: Path, free: float | None = None) -> Wanted:
        return Wanted(file, self.options, asked.names, self.landmarks, files.partitions(file), free)

    def record(self, pieces: list[Piece]) -> None:
        """Note the names and types that were read, and refuse what shows only in all the files."""
        unheeded = self.options.given.difference(["decimal"], *(each.options for each in pieces))
        parts = [piece for piece in pieces if piece.rows]
        for piece in parts:
            self.names = self.names or list(piece.names)
            for name, kind in piece.types.items():
                self.types.setdefault(name, set()).add(kind)
            if piece.file and piece.columns.keys() != parts[0].columns.keys():
                raise InputError(
                    f"{piece.file.name} splits an ID into other columns. Name them alike."
                )

        several = len(self.stamps)
        subject = next(iter(self.stamps)).name if several == 1 else f"any of the {several:,} files"
        for option in sorted(unheeded):
            flag = "no-header" if option == "header" else option
            raise InputError(f"--{flag} has no effect on {subject}. Leave it out.")
        if not parts:
            raise InputError(f"There are column names but no rows in {subject}. Export it again.")

    def _require_unchanged(self, file: Path) -> None:
        if _stamp(file) != self.stamps[file]:
            raise InputError(
                f"{file.name} has changed or gone since the panel was read, so its rows may no "
                "longer be the panel's. Read the panel again."
            )


Source = FrameSource | FileSource


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        return (status := file.stat()).st_size, status.st_mtime_ns
    except OSError:
        return None


def _tidied(
    found: dict[int, Column], names: list[str], wanted: Wanted, asked: Asked
) -> dict[Hashable, Column]:
    """One file's columns under the user's names. `found` is emptied, to save memory."""
    folders, any_column = files.partitions(wanted.path), next(iter(found.values()))

    def tidied(name: Any, place: int) -> Column:
        column = found.get(place) or _constant(folders[names[place]], any_column)
        named = replace(column, values=column.values.rename(name), decimal=wanted.options.decimal)
        return asked.tidy(named)

    pa.default_memory_pool().release_unused()
    places = match_names(names, asked.names, wanted.path.name)
    columns = side_by_side(*(partial(tidied, name, place) for name, place in places.items()))
    found.clear()
    return dict(zip(places, columns, strict=True))


def _constant(value: str | None, like: Column) -> Column:
    """The column that a folder's name stands for, which has no type, as in a CSV file."""
    cells = pd.Series(value, like.values.index, TEXT)
    return Column(cells, like.place, typed=False, usual_decimal=".")
