"""Parquet, Feather, Stata, SAS and SPSS. Value labels are never applied: an ID is its code."""

import warnings
from collections.abc import Collection, Mapping
from functools import partial

import pandas as pd
import pyarrow as pa

from akmlib.errors import InputError
from akmlib.panel.cells.columns import Column, from_arrow, plain
from akmlib.reading import calendars
from akmlib.reading.layout import Wanted

pa.array(pd.PeriodIndex([], freq="D"))  # which teaches Arrow the types that pandas writes


def _choose(names: list[str], rows: int, wanted: Wanted) -> dict[str, str]:
    """The file's own spelling of each wanted column."""
    wanted.check_size(rows)
    return {name: names[position] for name, position in wanted.locate(names).items()}


def _columns(
    values: Mapping[str, pd.Series], own: dict[str, str], wanted: Wanted, labelled: Collection[str]
) -> dict[str, Column]:
    def place(row: int) -> str:
        return f"Row {row + 1} of {wanted.path.name}"

    return {
        name: Column(plain(values[spelling]).rename(name), place, labelled=spelling in labelled)
        for name, spelling in own.items()
    }


def parquet(wanted: Wanted) -> dict[str, Column]:
    import pyarrow.parquet

    # Buffering ahead pays on a network's object store, and here would only cost memory.
    options = {"coerce_int96_timestamp_unit": "us", "pre_buffer": False}
    with pyarrow.parquet.ParquetFile(wanted.path, **options) as file:
        schema = file.schema_arrow
        own = _choose(schema.names, file.metadata.num_rows, wanted)
        return _from_table(file.read(sorted(set(own.values()))), schema, own, wanted)


def feather(wanted: Wanted) -> dict[str, Column]:
    import pyarrow.feather

    with pa.OSFile(str(wanted.path)) as file:
        schema = pa.ipc.open_file(file).schema
        own = _choose(schema.names, 0, wanted)
        table = pyarrow.feather.read_table(file, sorted(set(own.values())))
    return _from_table(table, schema, own, wanted)


def _from_table(
    table: pa.Table, schema: pa.Schema, own: dict[str, str], wanted: Wanted
) -> dict[str, Column]:
    values = {name: from_arrow(table[name]) for name in table.column_names}
    for column in (schema.pandas_metadata or {}).get("columns", []):
        # Parquet itself remembers only categories of text.
        if column["pandas_type"] == "categorical" and column.get("field_name") in values:
            values[column["field_name"]] = values[column["field_name"]].astype("category")
    return _columns(values, own, wanted, ())


def stata(wanted: Wanted) -> dict[str, Column]:
    """Through pandas, which is many times faster than ReadStat."""
    options = {"convert_categoricals": False, "convert_dates": False}
    with (
        warnings.catch_warnings(action="ignore"),
        pd.read_stata(wanted.path, iterator=True) as reader,
    ):
        names = list(reader.variable_labels())
        header = vars(reader)  # pandas has no public way to these
        rows, formats = header["_nobs"], dict(zip(names, header["_fmtlist"], strict=True))
        labelled = [name for name, labels in zip(names, header["_lbllist"], strict=True) if labels]
        own = _choose(names, rows, wanted)
        step, columns = min(4_000_000 // len(names) + 1, rows), sorted(set(own.values()))
        read = partial(reader.read, step, columns=columns, **options)  # type: ignore[attr-defined]
        frame = pd.concat([read() for _ in range(0, rows or 1, step or 1)], ignore_index=True)
    if len(frame) < rows:
        raise EOFError(f"it holds {len(frame):,} of its {rows:,} rows")
    values = {name: calendars.stata(frame[name], formats[name]) for name in columns}
    return _columns(values, own, wanted, labelled)


def readstat(form: str, wanted: Wanted, encoding: str | None = None) -> dict[str, Column]:
    import pyreadstat

    if form == "xport" and wanted.path.stat().st_size % 80:  # it records no number of rows
        raise EOFError("it ends within a record")
    if form == "por" and encoding:
        raise InputError("--encoding has no effect on an SPSS portable file. Leave it out.")
    options = {"disable_datetime_conversion": True} | ({"encoding": encoding} if encoding else {})
    read = partial(getattr(pyreadstat, f"read_{form}"), str(wanted.path), **options)
    _, about = read(metadataonly=True)
    own = _choose(about.column_names, about.number_rows or 0, wanted)
    frame, _ = read(usecols=None if form == "por" else sorted(set(own.values())))
    dated = calendars.spss if form in ("sav", "por") else calendars.sas
    formats = about.original_variable_types
    values = {name: dated(frame[name], formats.get(name) or "") for name in own.values()}
    return _columns(values, own, wanted, about.variable_to_label)
