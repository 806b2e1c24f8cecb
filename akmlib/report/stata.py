"""A table of effects as a Stata file, whose keys merge on the user's own file."""

import re
import warnings
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader, StataWriterUTF8  # type: ignore[attr-defined]

from akmlib.data.source import FileSource, Source

# Stata's widest number is a double, which holds whole numbers exactly up to here.
LARGEST_EXACT = 2**53
# So that the same effects give the same bytes.
NO_TIME = datetime(2000, 1, 1)
# The names that Stata refuses. pandas would also change many that it allows, such as class.
RESERVED = "_all _b byte _coef _cons double float if in int long _n _N _pi _pred _rc _se _skip strL"
RESERVED += " using with"


def write_stata(table: pa.Table, path: Path, source: Source) -> None:
    """In the format of Stata 14. A name that Stata refuses is mended, and kept as the label."""
    frame = pd.DataFrame({name: _storable(table[name]) for name in table.column_names})
    dates = frame.select_dtypes("datetime")
    units = {name: _unit(values, source) for name, values in dates.items()}
    labels = {name: name[:80] for name in table.column_names}
    with warnings.catch_warnings(action="ignore", category=pd.errors.InvalidColumnName):
        _Writer(path, frame, units, False, time_stamp=NO_TIME, variable_labels=labels).write_file()


class _Writer(StataWriterUTF8):
    def _prepare_pandas(self, data: pd.DataFrame) -> None:
        self.RESERVED_WORDS = set(RESERVED.split())
        super()._prepare_pandas(data)


def _storable(column: pa.ChunkedArray) -> pd.Series:
    """Numbers and dates as they are, if Stata can hold them exactly, and all else as text."""
    values = column.to_pandas(date_as_object=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype)
    if values.dtype.kind == "M":
        return values.dt.tz_localize(None)
    if values.dtype.kind in "bf":
        return values
    if values.dtype.kind in "iu" and max(-int(values.min()), int(values.max())) < LARGEST_EXACT:
        return values
    text = [each.hex() if isinstance(each, bytes) else str(each) for each in values]
    return pd.Series(text, dtype=object)


def _unit(dates: pd.Series, source: Source) -> str:
    """Stata merges on the count of days, months or so on. So it must be that of the user's file."""
    if isinstance(source, FileSource):
        with suppress(ValueError), StataReader(next(iter(source.stamps))) as reader:
            formats = dict(zip(reader.variable_labels(), vars(reader)["_fmtlist"], strict=True))
            if unit := re.match(r"%-?(t[cwmqh])", formats[str(dates.name)].lower()):
                return unit[1]
    return "td" if (dates == dates.dt.normalize()).all() else "tc"
