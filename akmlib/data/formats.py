"""The file formats, each known by its first bytes, since extensions are often wrong.

To add one, write a reader and list it in `FORMATS`. A reader gives the file's column names to
`wanted.locate`, and returns a `Column` for each place that comes back. It keeps the file's own
types and codes: what they mean is settled later, and alike for every format.
"""

import mmap
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader

from akmlib.arrays import Integers
from akmlib.data import calendars, delimited, files, workbook
from akmlib.data.columns import Column, from_arrow, plain
from akmlib.data.files import Cut, Wanted, unpack
from akmlib.errors import InputError, TooLargeError

# Of the bits that SAS keeps for a number, these are not its digits.
EXPONENT_BITS = {"sas7bdat": 11, "xport": 8}
MOST_CUTS_IN_A_GROUP = 16

pa.array(pd.PeriodIndex([], freq="D"))  # which teaches Arrow the types that pandas writes


def parquet(wanted: Wanted) -> dict[int, Column]:
    with _parquet_file(wanted.path) as file:
        wanted.check_size(wanted.cut.rows if wanted.cut else file.metadata.num_rows)
        read = partial(_rows_of, file, wanted.cut) if wanted.cut else file.read
        return _of_arrow(file.schema_arrow, read, wanted)


def _parquet_file(path: Path) -> Any:
    import pyarrow.parquet

    # Buffering ahead pays on a network's object store, and here would only cost memory.
    return pyarrow.parquet.ParquetFile(path, coerce_int96_timestamp_unit="us", pre_buffer=False)


def _group_starts(file: Any) -> Integers:
    sizes = (file.metadata.row_group(k).num_rows for k in range(file.num_row_groups))
    return np.cumsum([0, *sizes])


def _parquet_cuts(wanted: Wanted) -> list[Cut]:
    """Between groups of rows. A group must be read from its start, so a large one has few cuts."""
    with _parquet_file(wanted.path) as file:
        starts = _group_starts(file).tolist()
    ends = [0]
    for start, stop in pairwise(starts):
        if (pieces := min((stop - start) // files.ROWS_IN_A_PIECE, MOST_CUTS_IN_A_GROUP)) > 2:
            ends += [start + (stop - start) * k // pieces for k in range(1, pieces)]
        if stop - ends[-1] >= files.ROWS_IN_A_PIECE or ends[-1] < stop == starts[-1]:
            ends.append(stop)
    return [Cut(start, stop, stop - start) for start, stop in pairwise(ends)]


def _rows_of(file: Any, cut: Cut, names: list[str]) -> pa.Table:
    starts = _group_starts(file)
    groups = np.flatnonzero((starts[:-1] < cut.stop) & (starts[1:] > cut.start))
    batches, row = [], int(starts[groups[0]])
    for batch in file.iter_batches(files.ROWS_IN_A_PIECE, groups.tolist(), names):
        if row + len(batch) > cut.start:
            batches.append(batch[max(cut.start - row, 0) : cut.stop - row])
        if (row := row + len(batch)) >= cut.stop:
            break
    return pa.Table.from_batches(batches)


def feather(wanted: Wanted) -> dict[int, Column]:
    import pyarrow.feather

    with pa.OSFile(str(wanted.path)) as file:
        is_first_version = file.read(4) == b"FEA1"  # which has no separate list of its columns
        schema = (pyarrow.feather.read_table if is_first_version else pa.ipc.open_file)(file).schema
        return _of_arrow(schema, partial(pyarrow.feather.read_table, file), wanted)


def _of_arrow(schema: pa.Schema, read: Callable, wanted: Wanted) -> dict[int, Column]:
    names = {place: schema.names[place] for place in wanted.locate(schema.names)}
    table = read(list(names.values()))
    values = {name: from_arrow(table[name]) for name in table.column_names}
    for column in (schema.pandas_metadata or {}).get("columns", []):
        # Parquet itself remembers only categories of text.
        if column["pandas_type"] == "categorical" and column.get("field_name") in values:
            values[column["field_name"]] = values[column["field_name"]].astype("category")
    return {place: _column(values[name], wanted) for place, name in names.items()}


def stata(wanted: Wanted) -> dict[int, Column]:
    """Through pandas, which is many times faster than ReadStat."""
    options = {"convert_categoricals": False, "convert_dates": False}
    with warnings.catch_warnings(action="ignore"), _StataReader(wanted.path) as reader:
        header = list(reader.variable_labels())
        about = vars(reader)  # pandas has no public way to the rows, formats and sets of labels
        rows = about["_nobs"]
        formats = about["_fmtlist"]
        label_sets = about["_lbllist"]
        wanted.check_size(rows)
        names = {place: header[place] for place in wanted.locate(header)}
        reader.needs_long_text = any(about["_typlist"][place] == "Q" for place in names)
        step = min(4_000_000 // len(header) + 1, rows)  # a block has every column for a moment
        read = partial(reader.read, step, columns=list(names.values()), **options)  # type: ignore[attr-defined]
        frame = pd.concat([read() for _ in range(0, rows or 1, step or 1)], ignore_index=True)
        labels = reader.value_labels() if any(label_sets[place] for place in names) else {}
    if len(frame) < rows:
        raise EOFError(f"it holds {len(frame):,} of its {rows:,} rows")
    return {
        k: _column(calendars.stata(frame[name], formats[k]), wanted, labels.get(label_sets[k]))
        for k, name in names.items()
    }


class _StataReader(StataReader):
    """pandas would read every strL of the file again for each block of rows, wanted or not."""

    needs_long_text = False
    _has_long_text = False

    def _read_strls(self) -> None:
        if self.needs_long_text and not self._has_long_text:
            super()._read_strls()  # type: ignore[misc]
            self._has_long_text = True

    def _insert_strls(self, data: pd.DataFrame) -> pd.DataFrame:
        return super()._insert_strls(data) if self.needs_long_text else data  # type: ignore[misc]


def readstat(form: str, wanted: Wanted) -> dict[int, Column]:
    """SAS and SPSS."""
    import pyreadstat

    if form == "xport":
        _check_transport(wanted.path)
    encoding = wanted.options.encoding if form != "por" else None
    options = {"disable_datetime_conversion": True} | ({"encoding": encoding} if encoding else {})
    read = partial(getattr(pyreadstat, f"read_{form}"), str(wanted.path), **options)
    _, about = read(metadataonly=True)
    wanted.check_size(about.number_rows or 0)

    # In these two code pages ReadStat gives each text's last letter to the next. So it gets bytes.
    if page := re.search("125[58]", encoding or about.file_encoding or ""):
        read = partial(read, encoding="latin1")
        _, about = read(metadataonly=True)

    def decoded(text: Any) -> Any:
        is_raw = page and isinstance(text, str)
        return text.encode("latin1").decode(f"cp{page[0]}", "replace") if page and is_raw else text

    header = about.column_names
    names = {place: header[place] for place in wanted.locate([decoded(name) for name in header])}
    frame, _ = read(usecols=None if form == "por" else list(names.values()))
    dated = calendars.sas if form in EXPONENT_BITS else calendars.spss
    columns = {}
    for place, name in names.items():
        values = frame[name].map(decoded) if page else frame[name]
        values = dated(values, about.original_variable_types.get(name) or "")
        labels = about.variable_value_labels.get(name, {})
        column = _column(values, wanted, {decoded(k): decoded(v) for k, v in labels.items()})
        if form in EXPONENT_BITS and (width := about.variable_storage_width[name]) < 8:
            column = replace(column, exact_below=2.0 ** (8 * width - EXPONENT_BITS[form]))
        columns[place] = column
    return columns


def _check_transport(path: Path) -> None:
    """It records no number of rows, so ReadStat would take a second data set for more of them."""
    if path.stat().st_size % 80:
        raise EOFError("it ends within a record")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = b"HEADER RECORD*******MEMB"
        if content.find(start, content.find(start) + 1) >= 0:
            raise InputError(f"{path.name} holds several data sets. Export the one to read alone.")


def _column(values: pd.Series, wanted: Wanted, labels: Mapping[Any, str] | None = None) -> Column:
    name, first = wanted.path.name, wanted.cut.start + 1 if wanted.cut else 1
    return Column(plain(values), lambda row: f"Row {first + row} of {name}", labels=labels or {})


class Format(NamedTuple):
    """Its reader, the suffixes by which it is picked out of a folder, and the `FileOptions` that it
    heeds. All heed `decimal`. `cuts` says where a file can be read in pieces."""

    read: Callable[[Wanted], dict[int, Column]]
    suffixes: Collection[str]
    options: Collection[str] = ()
    cuts: Callable[[Wanted], list[Cut]] = lambda _: []


TEXT = Format(
    delimited.read,
    ["csv", "tsv", "tab", "txt", "dat", "gz", "bz2", "xz", "zst", "zip"],
    ["header", "encoding", "separator"],
    delimited.cuts,
)
WORKBOOK = Format(workbook.read, ["xls", "xlsx", "xlsm", "xlsb", "ods"], ["header", "sheet"])
# By a pattern for the first bytes. Any other file is taken for delimited text.
FORMATS = {
    rb"PAR1": Format(parquet, ["parquet", "parq", "pq"], cuts=_parquet_cuts),
    rb"ARROW1|FEA1": Format(feather, ["feather", "arrow"]),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": Format(stata, ["dta"]),
    rb"\0{12}\xc2\xea\x81\x60": Format(partial(readstat, "sas7bdat"), ["sas7bdat"], ["encoding"]),
    rb"HEADER RECORD\*{7}LIB": Format(partial(readstat, "xport"), ["xpt"], ["encoding"]),
    rb"\$FL[23]": Format(partial(readstat, "sav"), ["sav", "zsav"], ["encoding"]),
    rb".{0,60}SPSS PORT FILE|.{450,480}SPSSPORT": Format(partial(readstat, "por"), ["por"]),
    rb"\xd0\xcf\x11\xe0": WORKBOOK,
}
# Those that users most often bring, and that would otherwise get a vaguer message.
UNREADABLE = {
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]": "an R data file",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS can open",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*\[?\s*\{\s*"': "JSON",
}


def known_suffixes() -> list[str]:
    return [suffix for each in (TEXT, *FORMATS.values()) for suffix in each.suffixes]


def read_file(wanted: Wanted) -> tuple[dict[int, Column], Format]:
    """The wanted columns, by their place in the file, and the format that it had."""
    with _explained(wanted):
        found = _format_of(wanted.path)
        return found.read(wanted), found


def cuts_of(wanted: Wanted) -> list[Cut]:
    """There are none if it must be read whole."""
    with _explained(wanted):
        return _format_of(wanted.path).cuts(wanted)


@contextmanager
def _explained(wanted: Wanted) -> Iterator[None]:
    name = wanted.path.name
    try:
        yield
    except (InputError, ImportError):
        raise
    except PermissionError as error:
        raise InputError(f"{name} is locked. Close it, or ask for read access.") from error
    except MemoryError as error:
        raise TooLargeError(f"{name} does not fit in memory. Keep fewer years.") from error
    except Exception as error:  # each parser has exceptions of its own
        raise InputError(f"{name} {_cause(error, wanted.options.encoding)}") from error


def _format_of(path: Path) -> Format:
    if workbook.is_zipped_workbook(path):
        return WORKBOOK
    with path.open("rb") as file, unpack(path) as unpacked:
        start = unpacked.read(512)
        is_packed = file.read(512) != start
    for mark, found in FORMATS.items():
        if re.match(mark, start, re.DOTALL):
            if is_packed:
                raise InputError(f"{path.name} is compressed, and is not text. Unpack it first.")
            return found
    for mark, what in UNREADABLE.items():
        if re.match(mark, start):
            raise InputError(
                f"{path.name} is {what}. Save the data as a plain CSV, Parquet, Stata, SAS, "
                "SPSS or Excel file."
            )
    return TEXT


def _cause(error: Exception, encoding: str | None) -> str:
    said = str(error).rstrip(".")
    if isinstance(error, UnicodeError) or re.search(
        "(?i)encoding|utf8|character set|byte seq", said
    ):
        if encoding:
            return f"cannot be read as {encoding!r}. Give another --encoding, such as cp1252."
        return (
            "holds what is not text, or is in an unknown encoding. Give --encoding, or use UTF-8."
        )
    if re.search("(?i)password|encrypted", said):
        return "is protected by a password. Save a copy without it."
    if re.search("(?i)unsupported|not support|version of given", said):
        return f"uses a feature that cannot be read: {said}. Save it in another format or version."
    return f"cannot be read: {said}. If it is truncated or damaged, copy or export it again."
