"""One or more files as the source of a panel: their columns, stacked, whenever they are named."""

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from akmlib.data import files
from akmlib.data.columns import Column, Table, from_arrow, key, pieces
from akmlib.data.formats import FileOptions, read_file
from akmlib.data.layout import Wanted
from akmlib.data.text import integers_if_canonical
from akmlib.errors import InputError
from akmlib.notices import Notice
from akmlib.runtime.memory import free_memory

RELABELLED = (
    "The files give different value labels to one code in column {column!r}. The code is taken to "
    "mean the same in all of them. If it does not, store the labels as text."
)


@dataclass(eq=False)
class FileSource:
    """The `landmarks` are the columns by which each file's header, separator and sheet are found.

    `stamps` shows whether a file has changed since. `kept` has columns that need no reading.
    """

    stamps: dict[Path, tuple[int, int] | None]
    options: FileOptions
    landmarks: Sequence[str]
    index: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    names: list[Hashable] = field(default_factory=list)
    kept: dict[Hashable, tuple[list[Column], Hashable, bool]] = field(default_factory=dict)

    @classmethod
    def open(
        cls,
        path: files.Paths,
        options: FileOptions,
        names: Sequence[str],
        numeric: Collection[str],
        landmarks: Sequence[str],
    ) -> tuple[Self, Table]:
        """The source, and the first columns to be read from it."""
        notices: list[Notice] = []
        found = [file.absolute() for file in files.expand(path, notices)]
        source = cls({file: _stamp(file) for file in found}, options, landmarks)
        table, used = source._read(names, numeric, notices)
        subject = found[0].name if len(found) == 1 else f"any of the {len(found):,} files"
        for option in sorted(options.given.keys() - used):
            flag = "no-header" if option == "header" else option
            raise InputError(f"--{flag} has no effect on {subject}. Leave it out.")
        if not len(table.index):
            raise InputError(
                f"There are column names but no rows in {subject}. Export the data again."
            )
        source.index = table.index
        return source, table

    def keep(self, table: Table, names: Collection[str], numeric: Collection[str]) -> None:
        self.kept |= {n: (list(table.parts(n)), table.spelling[n], n in numeric) for n in names}

    def table(self, names: Collection[Any], numeric: Collection[Any] = ()) -> Table:
        table = Table({}, self.index, {})
        for name in self.kept.keys() & set(names):
            parts, spelling, is_numeric = self.kept[name]
            if name in numeric or not is_numeric:
                table.columns[name] = parts
                table.spelling[name] = spelling
        if others := [name for name in names if name not in table.columns]:
            self._require_unchanged()
            read, _ = self._read(others, numeric, [])
            self._require_unchanged()
            table.columns.update(read.columns)
            table.spelling.update(read.spelling)
            return replace(table, notices=read.notices)
        return table

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": {}}

    def _require_unchanged(self) -> None:
        for file, stamp in self.stamps.items():
            if _stamp(file) != stamp:
                raise InputError(
                    f"{file.name} has changed or gone since the panel was read, so its rows may "
                    "no longer be the panel's. Read the panel again."
                )

    def _read(
        self, names: Sequence[str], numeric: Collection[str], notices: list[Notice]
    ) -> tuple[Table, set[str]]:
        """The columns, and the names of the options that applied to any file."""
        columns: dict[Hashable, list[Column]] = {}
        spelling: dict[Hashable, Hashable] = {}
        used = set()
        rows = 0
        free = free_memory()
        for file in self.stamps:
            folders = files.partitions(file)
            wanted = Wanted(file, names, self.landmarks, numeric, folders, notices, free)
            part, applied = read_file(wanted, self.options)
            used |= applied
            first = next(iter(part.values()))
            if not len(first.values):
                continue
            lacking = [str(piece) for name in names if name not in part for piece in pieces(name)]
            part |= {n: _constant(n, folders[key(n)], first) for n in lacking if n not in part}
            part.pop("", None)
            if columns and columns.keys() != part.keys():
                raise InputError(f"{file.name} splits an ID into other columns. Name them alike.")
            if not columns:
                spelling = {name: wanted.spelling.get(name, key(name)) for name in part}
                self.names = [*wanted.header, *(folders.keys() - set(map(key, wanted.header)))]
            columns = {name: [*columns.get(name, []), column] for name, column in part.items()}
            rows += len(first.values)
            wanted.check_size(rows)
        for parts in columns.values():
            if len(parts) > 1:
                notices += _compare_labels(parts)
        return Table(columns, pd.RangeIndex(rows), spelling, notices), used


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        return (status := file.stat()).st_size, status.st_mtime_ns
    except OSError:
        return None


def _constant(name: str, value: str | None, like: Column) -> Column:
    """The column that a folder's name stands for, which has no type, as in a CSV file."""
    cell = from_arrow(integers_if_canonical(pa.array([value], pa.large_string())))
    values = pd.Series(cell.array.take(np.zeros(len(like.values), np.intp)), name=name)
    return Column(values, like.place, typed=False, decimal=".")


def _compare_labels(parts: list[Column]) -> list[Notice]:
    """Stata's `encode` numbers each file's names afresh, so one code can mean two things.

    A label that has moved to another code shows that. One that has only changed may be a new name.
    """
    notices = []
    known: dict[Any, str] = {}
    for part in parts:
        # A label may start with its own code, as in "1. clerk".
        labels = {
            code: key(re.sub(r"^\W*\d+\W+(?=\D)", "", label)) for code, label in part.labels.items()
        }
        changed = [code for code in labels if known.get(code, labels[code]) != labels[code]]
        lost = {known[code] for code in changed}
        gained = {labels[code] for code in changed}
        if not (lost.isdisjoint(labels.values()) and gained.isdisjoint(known.values())):
            raise InputError(
                f"The value labels of column {part.name!r} show that the files number its values "
                f"differently: the code {str(changed[0]).removesuffix('.0')} changes its meaning "
                f"to {part.labels[changed[0]]!r}. Store the labels as text, with Stata's "
                "`decode`, or use one set of codes. If the codes are right, remove the labels."
            )
        if changed:
            notices.append(Notice("labels_differ", RELABELLED, column=str(part.name)))
        known |= labels
    return notices
