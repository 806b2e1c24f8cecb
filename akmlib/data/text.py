"""Cells as text, in Arrow's arrays, on which patterns are matched at compiled speed."""

from contextlib import suppress
from typing import Any, TypeAlias
from unicodedata import normalize
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from akmlib.arrays import Mask

Text: TypeAlias = pa.Array | pa.ChunkedArray
# What pandas 3 calls "str": text in Arrow's arrays, with NaN for what is missing.
TEXT: Any = (
    pd.StringDtype("pyarrow_numpy")
    if pd.__version__.startswith("2.2")
    else pd.StringDtype("pyarrow", np.nan)
)

# Nothing, or a missing value of Stata, MySQL, pandas or a spreadsheet, which no one uses as a name.
NO_NAME = r"^(|\.[a-z]?|\\N|<NA>|#+|#N/A|#NV|#[A-Z/0]+[!?])$"
# Among numbers, all of these stand for a missing value.
ABSENT = rf"(?i){NO_NAME}|^(\._|-+|[–—?]|n/?a|n\.a\.?|na[nt]|[(<\[]?null[)>\]]?|nil|none|missing)$"


def spell(values: pd.Series) -> Text:
    """Any values as text. Bytes that do not spell anything are written as a UUID or in hex."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return spell(pd.Series(values.cat.categories)).take(
            pa.array(values.cat.codes, mask=values.isna())
        )
    if values.dtype.kind in "iu" or isinstance(values.dtype, pd.StringDtype):
        return pa.array(values).cast(pa.large_string())
    cells = values.astype(object).where(values.notna(), None).tolist()
    decoded = (cell.decode(errors="replace") for cell in cells if isinstance(cell, bytes))
    readable = all("\ufffd" not in text and text.isprintable() for text in decoded)

    def word(cell: object) -> str:
        if isinstance(cell, float):
            return str(cell).removesuffix(".0")
        if not isinstance(cell, bytes):
            return str(cell)
        if readable:
            return cell.decode()
        return str(UUID(bytes=cell)) if len(cell) == 16 else f"0x{cell.hex()}"

    return pa.array([None if cell is None else word(cell) for cell in cells], pa.large_string())


def trimmed(text: Text) -> Text:
    """Without padding or invisible marks, and with one form of each space and accented letter."""
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        if matches(text, r"[\p{M}\p{Hangul}]").any():  # Arrow 20 would not join their parts
            joined = [cell and normalize("NFC", cell) for cell in text.to_pylist()]
            text = pa.array(joined, text.type)
        text = pc.replace_substring_regex(text, r"\p{Zs}", " ")
        text = pc.replace_substring_regex(text, "[\u200b\u200e\u200f\u2060\ufeff]", "")
    return pc.utf8_trim(pc.utf8_trim_whitespace(text), "\0")


def mask(flags: Text) -> Mask:
    return np.asarray(flags.fill_null(False), bool)


def matches(text: Text, pattern: str) -> Mask:
    return mask(pc.match_substring_regex(text, pattern))


def blanked(text: Text, cells: Mask) -> Text:
    return pc.if_else(cells, None, text) if cells.any() else text


def words(values: pd.Series) -> pd.Series:
    """Any values as trimmed text in lower case, less the marks for a missing value."""
    text = pc.utf8_lower(trimmed(spell(values)))
    return pd.Series(pd.array(blanked(text, matches(text, ABSENT)), TEXT))


def is_text(cells: Text) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def integers_if_canonical(text: Text) -> Text:
    """Integers where printing them gives the text back, so that 007 never becomes 7."""
    with suppress(pa.ArrowInvalid):
        text[:100].cast(pa.int64())  # a failing cast is slow, so fail on a few rows
        integers = text.cast(pa.int64())
        unusual = text.filter(
            pc.or_(pc.starts_with(text, "0"), pc.invert(pc.ascii_is_decimal(text)))
        )
        if unusual.cast(pa.int64()).cast(text.type).equals(unusual):
            return integers
    return text
