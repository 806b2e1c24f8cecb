"""A table of effects as a Stata file, with IDs that still merge."""

import warnings
from datetime import datetime
from pathlib import Path

import pandas as pd
import pyarrow as pa

# Stata's widest number is a double, which holds whole numbers exactly up to here.
LARGEST_EXACT = 2**53
# So that the same effects give the same bytes.
NO_TIME = datetime(2000, 1, 1)


def write_stata(table: pa.Table, path: Path) -> None:
    """In the format of Stata 14. A name that Stata refuses is mended, and kept as the label."""
    frame = pd.DataFrame({name: _storable(table[name]) for name in table.column_names})
    labels = {name: name[:80] for name in table.column_names}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.InvalidColumnName)
        frame.to_stata(
            path, write_index=False, version=118, time_stamp=NO_TIME, variable_labels=labels
        )


def _storable(column: pa.ChunkedArray) -> pd.Series:
    """Numbers as they are, if Stata can hold them exactly, and all else as text."""
    values = column.to_pandas()
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype)
    if values.dtype.kind in "bf":
        return values
    if values.dtype.kind in "iu" and max(-int(values.min()), int(values.max())) < LARGEST_EXACT:
        return values
    text = [each.hex() if isinstance(each, bytes) else str(each) for each in values]
    return pd.Series(text, dtype=object)
