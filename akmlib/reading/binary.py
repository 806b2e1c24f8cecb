"""Parquet, Stata, SAS, SPSS and Excel. Value labels are never applied: an ID is its code."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from akmlib.errors import InputError
from akmlib.reading import layout
from akmlib.reading.values import Column, Place

Cells = tuple[dict[str, Column], Place]


def choose(names: Sequence[str], rows: int, wanted: Mapping[str, str], path: Path) -> list[str]:
    """The file's own spelling of each wanted column."""
    layout.check_size(rows, len(wanted), path)
    return [names[position] for position in layout.match_names(names, wanted, path).values()]


def cells(table: pa.Table, own: Sequence[str], wanted: Mapping[str, str]) -> Cells:
    columns = {name: table[spelling] for name, spelling in zip(wanted, own, strict=True)}
    return columns, lambda row: f"Row {row + 1}"


def parquet(path: Path, wanted: Mapping[str, str]) -> Cells:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        own = choose(file.schema_arrow.names, file.metadata.num_rows, wanted, path)
        return cells(file.read(sorted(set(own))), own, wanted)


def stata(path: Path, wanted: Mapping[str, str]) -> Cells:
    """Through pandas, which is many times faster than ReadStat and knows all of Stata's dates."""
    with warnings.catch_warnings(action="ignore"), pd.read_stata(path, iterator=True) as reader:
        names = list(reader.variable_labels())
        rows = getattr(reader, "_nobs", 0)
        own = choose(names, rows, wanted, path)
        options = {"columns": sorted(set(own)), "convert_categoricals": False}
        step = 4_000_000 // len(names) + 1
        read = partial(reader.read, step, **options)  # type: ignore[attr-defined]
        frames = (read() for _ in range(0, max(rows, 1), step))
        tables = [pa.Table.from_pandas(frame, preserve_index=False) for frame in frames]
    table = pa.concat_tables(tables, promote_options="permissive")
    if len(table) < rows:
        raise EOFError(f"it holds {len(table):,} of its {rows:,} rows")
    return cells(table, own, wanted)


def readstat(
    form: str, path: Path, wanted: Mapping[str, str], encoding: str | None = None
) -> Cells:
    import pyreadstat

    if form == "xport" and path.stat().st_size % 80:  # the format records no number of rows
        raise EOFError("it ends within a record")
    read = getattr(pyreadstat, f"read_{form}")
    _, about = read(str(path), metadataonly=True, encoding=encoding)
    own = choose(about.column_names, about.number_rows or 0, wanted, path)
    frame, _ = read(str(path), usecols=sorted(set(own)), encoding=encoding)
    return cells(pa.Table.from_pandas(frame, preserve_index=False), own, wanted)


def excel(
    path: Path, wanted: Mapping[str, str], header: bool = True, sheet: str | None = None
) -> Cells:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    titles = [
        title for title in book.sheet_names if not sheet or layout.key(title) == layout.key(sheet)
    ]
    if not titles:
        raise InputError(f"{path.name} has no sheet {sheet!r}. Choose from {book.sheet_names}.")
    sheets = {t: book.get_sheet_by_name(t).to_python(skip_empty_area=False) for t in titles}
    heads = {t: layout.find_header(rows, wanted, header) for t, rows in sheets.items() if rows}
    if not heads:
        raise InputError(f"{path.name} is empty. Save it again, or choose another --sheet.")
    found = {title: layout.names_found(names, wanted) for title, (names, _) in heads.items()}
    best = [title for title in found if found[title] == max(found.values())]
    names, start = heads[best[0]]
    positions = layout.match_names(names, wanted, path)
    if len(best) > 1:
        raise InputError(f"Sheets {best} of {path.name} all have the columns. Give --sheet.")
    rows = sheets[best[0]]
    kept = [i for i in range(start, len(rows)) if layout.filled(rows[i])]
    columns = {
        name: pa.array([spell(rows[i][position], wanted[name]) for i in kept], pa.large_string())
        for name, position in positions.items()
    }
    return columns, lambda row: f"Row {kept[row] + 1}"


def spell(cell: object, kind: str) -> str:
    """A cell as text, since one column of a sheet may mix numbers, dates and words."""
    if not isinstance(cell, float | int):
        return str(cell)
    if kind == "label" and abs(cell) >= 1e15:  # past the 15 digits that Excel keeps
        return f"{cell:.5E}"
    if cell == int(cell):
        return str(int(cell))
    # Without a decimal mark, so that a true number is never ambiguous.
    return repr(cell) if kind == "label" else f"{cell:.30f}e-30".replace(".", "")
