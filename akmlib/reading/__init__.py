"""A user's files, as they were saved, become typed columns. `panel` decides what they mean."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from akmlib.errors import InputError
from akmlib.notices import Notice
from akmlib.panel import Panel
from akmlib.panel.cells.columns import Column, Intake, Table, from_arrow, key, pieces
from akmlib.panel.cells.dates import periods
from akmlib.panel.cells.labels import identifiers
from akmlib.panel.cells.numbers import numbers
from akmlib.panel.cells.text import integers_if_canonical
from akmlib.panel.cells.variables import variable
from akmlib.panel.door import Codes, Names, Roles
from akmlib.reading import files
from akmlib.reading.files import Paths
from akmlib.reading.formats import FileOptions, read_file
from akmlib.reading.layout import Wanted
from akmlib.runtime.memory import free_memory

__all__ = ["read_columns", "read_panel", "read_table"]

Kind = Literal["label", "number", "time", "auto", "category"]


def read_panel(
    path: Paths,
    *,
    worker: Names,
    firm: Names,
    outcome: str,
    time: str | None = None,
    log: bool = False,
    controls: str | None = None,
    control_fit: str = "joint",
    weights: str | None = None,
    missing: Codes = None,
    period: str | None = None,
    header: bool = True,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Panel:
    """Read a panel from CSV, Parquet, Stata, SAS, SPSS or Excel files, folders or patterns.

    The arguments up to `period` are those of `Panel.from_frame`. The rest settle what a file leaves
    open, and are errors if they apply to none. With `header=False` columns are called "1", "2"…
    """
    roles = Roles(
        worker=_spelled(worker),
        firm=_spelled(firm),
        outcome=str(outcome),
        time=str(time) if time else None,
        log=log,
        controls=controls,
        control_fit=control_fit,
        weights=str(weights) if weights else None,
        missing=missing,
        period=period,
    )
    options = FileOptions(header, encoding, separator, decimal, sheet)
    return Panel.from_table(_load(path, roles.columns, roles.numeric_columns, options), roles)


def read_columns(
    path: Paths, names: Sequence[str], categories: Collection[str] = (), **options: Any
) -> pd.DataFrame:
    """Further columns, with a row for each of the source's, read as a formula would read them."""
    kinds: dict[str, Kind] = {name: "category" if name in categories else "auto" for name in names}
    return read_table(path, kinds, **options)


def read_table(path: Paths, columns: Mapping[str, Kind], **options: Any) -> pd.DataFrame:
    """Load only `columns`, under the names given there, each as the door reads its kind.

    The kinds are an ID ("label"), an outcome ("number"), "time", and a control outside C() ("auto")
    or in it ("category"). The options are those of `read_panel` from `header` on.
    """
    numeric = [name for name, kind in columns.items() if kind in ("number", "auto")]
    table = _load(path, list(columns), numeric, FileOptions(**options))
    intake, frame = Intake(notices=list(table.notices)), {}
    for name, kind in columns.items():
        parts = table.parts(name)
        if kind == "label":
            frame[name] = identifiers(parts, intake).series()
        elif kind == "number":
            frame[name] = pd.Series(numbers(parts))
        elif kind == "time":
            frame[name] = periods(parts, None, intake).series()
        else:
            frame[name] = variable(parts, kind == "category", intake)
    intake.log()
    return pd.DataFrame(frame, copy=False)


def _spelled(names: Names) -> Names:
    return [str(name) for name in names] if isinstance(names, list | tuple) else str(names)


def _load(path: Paths, names: list[str], numeric: Collection[str], options: FileOptions) -> Table:
    notices: list[Notice] = []
    found, unused, rows = files.expand(path, notices), set(options.given), 0
    columns: dict[Hashable, list[Column]] = {}
    free = free_memory()
    for file in found:
        folders = files.partitions(file)
        wanted = Wanted(file, names, numeric, folders, notices, free)
        part, used = read_file(wanted, options)
        unused -= used
        if not len((first := next(iter(part.values()))).values):
            continue
        lacking = [str(piece) for name in names if name not in part for piece in pieces(name)]
        part |= {n: _constant(n, folders[key(n)], first) for n in lacking if n not in part}
        part.pop("", None)
        if columns and columns.keys() != part.keys():
            raise InputError(f"{file.name} splits an ID into other columns. Name them alike.")
        columns = {name: [*columns.get(name, []), column] for name, column in part.items()}
        wanted.check_size(rows := rows + len(first.values))
    subject = found[0].name if len(found) == 1 else f"any of the {len(found):,} files"
    for option in sorted(unused):
        flag = "no-header" if option == "header" else option
        raise InputError(f"--{flag} has no effect on {subject}. Leave it out.")
    if not rows:
        raise InputError(f"There are column names but no rows in {subject}. Export the data again.")
    return Table(columns, pd.RangeIndex(rows), notices)


def _constant(name: str, value: str | None, like: Column) -> Column:
    """The column that a folder's name stands for, which has no type, as in a CSV file."""
    cell = from_arrow(integers_if_canonical(pa.array([value], pa.large_string())))
    values = pd.Series(cell.array.take(np.zeros(len(like.values), np.intp)), name=name)
    return replace(like, values=values, typed=False, decimal=".", labelled=False)
