"""What a number is: its marks for decimals and thousands, and the marks for having none."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from akmlib.arrays import Floats
from akmlib.data.columns import Column, Parts, is_code
from akmlib.data.text import ABSENT, Text, blanked, mask, matches, spell, trimmed

NUMBER = {
    decimal: rf"(?i)^[+-]?(inf|infinity|(\d+([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?"
    rf"|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+([{decimal}]\d*)?)$"
    for decimal, group in (".,", ",.")
}


def numbers(parts: Parts, codes: tuple[str, ...] = ()) -> Floats:
    """Floats, with NaN for what is missing or is one of the `codes` for "none"."""
    floats = [_floats(part, codes) for part in parts]
    return floats[0] if len(floats) == 1 else np.concatenate(floats)


def _floats(column: Column, codes: tuple[str, ...]) -> Floats:
    values = column.values
    if values.dtype.kind in "Mc":
        problem = "which is not a real number. Choose a column of numbers."
        column.refuse(values.notna().to_numpy(), problem)
    if values.dtype.kind == "m":
        values = pd.Series(values.to_numpy() / np.timedelta64(1, "D"))
    floats = values.to_numpy(float) if values.dtype.kind in "biuf" else _parse(column, codes)
    if not codes:
        return floats
    stored = values.dtype if values.dtype.kind == "f" else floats.dtype
    return np.where(is_code(floats, stored, codes), np.nan, floats)


def _parse(column: Column, codes: tuple[str, ...]) -> Floats:
    text = spell(column.values)
    if codes:
        text = blanked(text, mask(pc.is_in(trimmed(text), pa.array(codes))))
    text = tidy(text)
    mark = column.decimal or decimal_mark(text)
    if mark is None and column.point and not matches(text, ",").any():
        mark = "."
    column.refuse(
        mask(pc.invert(pc.match_substring_regex(text, NUMBER[mark or "."]))),
        f"which is not a number with {mark or '.'!r} as decimal mark. Correct or empty the cell, "
        "or delete the row if it is not data. A control that holds codes belongs in C().",
    )
    if mark is None:
        problem = (
            "where the mark may set off decimals or thousands. Give --decimal . or --decimal ,"
        )
        column.refuse(matches(text, "[.,]"), f"{problem} to settle it, or store numbers.")
    return np.asarray(_cast(text, mark))


def _cast(text: Text, mark: str | None) -> Text:
    text = pc.replace_substring_regex(text, "[. '’]" if mark == "," else "[, '’]", "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


def floats_if_numbers(text: Text, mark: str) -> Text:
    """Floats if each cell is a number or a mark of absence, and otherwise the text as it was."""
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return text.cast(pa.float64())
    cells = tidy(text)
    valid = pc.all(pc.match_substring_regex(cells, NUMBER[mark]), min_count=0).as_py()
    return _cast(cells, mark) if valid else text


def tidy(text: Text) -> Text:
    """Numbers without padding or their currency sign, in ASCII; null for marks of absence."""
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.replace_substring(pc.utf8_normalize(trimmed(text), "NFKC"), "−", "-")
    head = str(text.drop_null()[:100].to_pylist())
    if currency := re.search("[$€£¥]", head):
        text = pc.replace_substring(text, currency.group(), "")
    text = pc.utf8_trim_whitespace(text)
    if re.search("(?i)true|false", head):
        text = pc.replace_substring_regex(text, "(?i)^true$", "1")
        text = pc.replace_substring_regex(text, "(?i)^false$", "0")
    return blanked(text, matches(text, ABSENT))


def mostly_numbers(text: Text) -> bool:
    """Judged by the first cells that hold anything. A column with none may be numbers."""
    sample = tidy(text[:1000]).drop_null() or tidy(pc.unique(text)).drop_null()
    return not sample or bool(matches(sample, "|".join(NUMBER.values())).mean() > 0.5)


def decimal_mark(text: Text) -> str | None:
    """The mark under which more tidy cells are numbers: 12,5 settles it, and 1,234 does not."""
    point, comma = (matches(text, NUMBER[mark]).sum() for mark in ".,")
    if point == comma:
        return None
    return "." if point > comma else ","
