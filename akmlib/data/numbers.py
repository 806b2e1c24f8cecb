"""What a number is: its marks for decimals and thousands, and the marks for having none."""

import re
from contextlib import suppress
from numbers import Real

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmlib.arrays import Floats
from akmlib.data.columns import Column
from akmlib.data.text import ABSENT, Text, blanked, mask, matches, spell, trimmed

NUMBER = {
    decimal: rf"(?i)^[+-]?(inf|infinity|(\d+([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?"
    rf"|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+([{decimal}]\d*)?)$"
    for decimal, group in (".,", ",.")
}
CURRENCY = "[$€£¥]"
HEAD = 1000  # cells, which usually show what a column holds


def numbers(column: Column) -> Floats:
    """Floats, with NaN for what is missing. A duration counts in days."""
    values = column.values
    if values.dtype.kind in "Mc":
        problem = "which is not a real number. Choose a column of numbers."
        column.refuse(values.notna().to_numpy(), problem)
    if values.dtype.kind == "m":
        return values.to_numpy() / np.timedelta64(1, "D")
    if values.dtype.kind in "biuf":
        return values.to_numpy(float)
    if values.dtype != object:
        return _parsed(column)
    # In a workbook or a frame, true numbers can stand among text.
    is_number = np.array([isinstance(value, Real) for value in values], bool)
    floats = _parsed(column.holding(values.mask(is_number))).copy()
    floats[is_number] = values[is_number]
    return floats


def are_numbers(text: Text) -> bool:
    """Whether most of the first cells that hold anything are. An empty column may be numbers."""
    sample = _tidy(text[:HEAD]).drop_null() or _tidy(pc.unique(text)).drop_null()
    return not sample or bool(matches(sample, "|".join(NUMBER.values())).mean() > 0.5)


def _parsed(column: Column) -> Floats:
    text = spell(column.values)
    if (column.decimal or _decimal_mark(_tidy(text[:HEAD]))) == ".":
        with suppress(pa.ArrowInvalid):  # the usual case, and many times faster than the rest
            return np.asarray(text.cast(pa.float64()))
    text = _tidy(text)
    mark = column.decimal or _decimal_mark(text)
    column.refuse(
        mask(pc.invert(pc.match_substring_regex(text, NUMBER[mark or "."]))),
        f"which is not a number with {mark or '.'!r} as decimal mark. Correct or empty the cell, "
        "or delete the row if it is not data. A control that holds codes belongs in C().",
    )
    if mark is None:
        _refuse_open_mark(column, text)
    text = pc.replace_substring_regex(text, "[. '’]" if mark == "," else "[, '’]", "")
    return np.asarray(pc.replace_substring(text, ",", ".").cast(pa.float64()))


def _decimal_mark(text: Text) -> str | None:
    """The mark under which more cells are numbers: 12,5 settles it, and 1,234 does not."""
    point, comma = (matches(text, NUMBER[mark]).sum() for mark in ".,")
    if point == comma:
        return None
    return "." if point > comma else ","


def _refuse_open_mark(column: Column, text: Text) -> None:
    """1.234 is about one where the point is usual, or where every cell has three decimals."""
    has_points = column.usual_decimal is None and matches(text.drop_null(), r"\.").all()
    is_money = matches(spell(column.values.iloc[:HEAD]), CURRENCY).any()  # which has two at most
    column.refuse(
        matches(
            text, "," if column.usual_decimal == "." or (has_points and not is_money) else "[.,]"
        ),
        "where the mark may set off decimals or thousands. Give --decimal . or --decimal , to "
        "settle it, or store numbers.",
    )


def _tidy(text: Text) -> Text:
    """Numbers without padding or their currency sign, in ASCII; null for marks of absence."""
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.replace_substring(pc.utf8_normalize(trimmed(text), "NFKC"), "−", "-")
    head = str(text.drop_null()[:100].to_pylist())
    if currency := re.search(CURRENCY, head):
        text = pc.replace_substring(text, currency.group(), "")
    text = pc.utf8_trim_whitespace(text)
    if re.search("(?i)true|false", head):
        text = pc.replace_substring_regex(text, "(?i)^true$", "1")
        text = pc.replace_substring_regex(text, "(?i)^false$", "0")
    return blanked(text, matches(text, ABSENT))
