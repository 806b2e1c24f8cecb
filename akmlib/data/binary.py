"""Parquet, Feather, Stata, SAS and SPSS. A column keeps its codes, with their labels beside."""

import mmap
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader

from akmlib.data import calendars
from akmlib.data.columns import Column, from_arrow, plain
from akmlib.data.layout import Wanted
from akmlib.errors import InputError

# Of the bits that SAS keeps for a number, these are not its digits.
EXPONENT_BITS = {"sas7bdat": 11, "xport": 8}

pa.array(pd.PeriodIndex([], freq="D"))  # which teaches Arrow the types that pandas writes


def _choose(names: list[str], rows: int, wanted: Wanted) -> dict[str, str]:
    """The file's own spelling of each wanted column."""
    wanted.check_size(rows)
    return {name: names[position] for name, position in wanted.locate(names).items()}


def _columns(
    values: Mapping[str, pd.Series], own: dict[str, str], wanted: Wanted, labels: Mapping[str, dict]
) -> dict[str, Column]:
    def place(row: int) -> str:
        return f"Row {row + 1} of {wanted.path.name}"

    return {
        name: Column(plain(values[spelling]).rename(name), place, labels=labels.get(spelling, {}))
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
        is_first_version = file.read(4) == b"FEA1"  # which has no separate list of its columns
        schema = (pyarrow.feather.read_table if is_first_version else pa.ipc.open_file)(file).schema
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
    return _columns(values, own, wanted, {})


def stata(wanted: Wanted) -> dict[str, Column]:
    """Through pandas, which is many times faster than ReadStat."""
    options = {"convert_categoricals": False, "convert_dates": False}
    with warnings.catch_warnings(action="ignore"), _StataReader(wanted.path) as reader:
        names = list(reader.variable_labels())
        header = vars(reader)  # pandas has no public way to these
        rows = header["_nobs"]
        formats = dict(zip(names, header["_fmtlist"], strict=True))
        label_sets = dict(zip(names, header["_lbllist"], strict=True))
        own = _choose(names, rows, wanted)
        columns = sorted(set(own.values()))
        reader.needs_long_text = any(header["_typlist"][names.index(n)] == "Q" for n in columns)
        step = min(4_000_000 // len(names) + 1, rows)
        read = partial(reader.read, step, columns=columns, **options)  # type: ignore[attr-defined]
        frame = pd.concat([read() for _ in range(0, rows or 1, step or 1)], ignore_index=True)
        known = reader.value_labels() if any(label_sets[name] for name in columns) else {}
    if len(frame) < rows:
        raise EOFError(f"it holds {len(frame):,} of its {rows:,} rows")
    values = {name: calendars.stata(frame[name], formats[name]) for name in columns}
    return _columns(values, own, wanted, {n: known.get(label_sets[n], {}) for n in columns})


class _StataReader(StataReader):
    """pandas would read every strL of the file again for each block of rows, wanted or not."""

    needs_long_text = False
    _has_long_text = False

    def _read_strls(self) -> None:
        if self.needs_long_text and not self._has_long_text:
            try:
                super()._read_strls()  # type: ignore[misc]
            except UnicodeError:  # as pandas itself does for shorter text
                declared, self._encoding = self._encoding, "latin-1"  # type: ignore[has-type]
                super()._read_strls()  # type: ignore[misc]
                self._encoding = declared
            self._has_long_text = True

    def _insert_strls(self, data: pd.DataFrame) -> pd.DataFrame:
        return super()._insert_strls(data) if self.needs_long_text else data  # type: ignore[misc]


def readstat(form: str, wanted: Wanted, encoding: str | None = None) -> dict[str, Column]:
    import pyreadstat

    if form == "xport":
        _check_transport(wanted.path)
    if form == "por" and encoding:
        raise InputError("--encoding has no effect on an SPSS portable file. Leave it out.")
    options = {"disable_datetime_conversion": True} | ({"encoding": encoding} if encoding else {})
    read = partial(getattr(pyreadstat, f"read_{form}"), str(wanted.path), **options)
    _, about = read(metadataonly=True)

    # In these two code pages ReadStat gives each text's last letter to the next. So it gets bytes.
    page = re.search("125[58]", encoding or about.file_encoding or "")

    def decoded(text: Any) -> Any:
        if page and isinstance(text, str):
            return text.encode("latin1").decode(f"cp{page[0]}", "replace")
        return text

    if page:
        read = partial(read, encoding="latin1")
        _, about = read(metadataonly=True)
    stored = {decoded(name): name for name in about.column_names}
    own = {n: stored[s] for n, s in _choose(list(stored), about.number_rows or 0, wanted).items()}
    frame, _ = read(usecols=None if form == "por" else sorted(set(own.values())))
    frame = frame.map(decoded) if page else frame

    dated = calendars.spss if form in ("sav", "por") else calendars.sas
    formats = about.original_variable_types
    values = {name: dated(frame[name], formats.get(name) or "") for name in own.values()}
    labels = {
        name: {decoded(code): decoded(label) for code, label in each.items()}
        for name, each in about.variable_value_labels.items()
        if name in values
    }
    columns = _columns(values, own, wanted, labels)
    for name, column in columns.items():
        width = about.variable_storage_width[own[name]]
        if form in EXPONENT_BITS and column.values.dtype.kind == "f" and width < 8:
            columns[name] = replace(column, exact_to=2.0 ** (8 * width - EXPONENT_BITS[form]))
    return columns


def _check_transport(path: Path) -> None:
    """It records no number of rows, so ReadStat would take a second data set for more of them."""
    if path.stat().st_size % 80:
        raise EOFError("it ends within a record")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = b"HEADER RECORD*******MEMB"
        if content.find(start, content.find(start) + 1) >= 0:
            raise InputError(
                f"{path.name} holds several data sets. Export the one to be read alone."
            )
