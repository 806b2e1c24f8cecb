"""From the cells of one column, whatever the file's format, to labels, numbers or years."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from akmlib.errors import InputError

Column: TypeAlias = pa.Array | pa.ChunkedArray
Place = Callable[[int], str]  # says where a row is, as in "Line 12 of wages.csv"

STATA_MISSING = r"(\.[a-z]?)?"
MISSING = rf"(?i)^({STATA_MISSING}|\._|-|n/?a|<na>|na[nt]|null|none|\\n|#n/a|#[a-z/0]+[!?])$"
YEAR = r"(?:^|\D)(?P<year>(?:1[89]|2[01])\d\d)(?:\D|$)"
NUMBER = {
    decimal: rf"(?i)^[+-]?(inf|infinity|(\d+([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?"
    rf"|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+([{decimal}]\d*)?)$"
    for decimal, group in (".,", ",.")
}


def convert(column: Column, kind: str, decimal: str | None, place: Place) -> Column:
    """The column as one of the kinds that `read_table` describes."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_temporal(column.type) and kind in ("time", "auto", "category"):
        return pc.year(column)
    if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        plain = pa.types.is_boolean(column.type) or pa.types.is_decimal(column.type)
        column = column.cast(pa.float64() if plain and kind != "label" else pa.large_string())
    if kind == "label":
        return labels(column, place)
    if kind == "time":
        return periods(column, decimal, place)
    if kind == "number" or (kind == "auto" and mostly_numbers(column)):
        return numbers(column, decimal, place)
    try:
        return whole_if_possible(numbers(column, decimal, place))
    except InputError:
        return labels(column, place)


def refuse(bad: Column, column: Column, place: Place, problem: str) -> None:
    """Raise an error that names the first bad cell, if there is one."""
    if pc.any(bad).as_py():
        row = pc.index(bad, True).as_py()
        raise InputError(f"{place(row)} holds {str(column[row].as_py())[:60]!r}, {problem}")


def is_text(column: Column) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def without(text: Column, missing: str) -> Column:
    return pc.if_else(pc.match_substring_regex(text, missing), None, text)


def integers_if_canonical(text: Column) -> Column:
    """Integers where printing them gives the text back, so that 007 never becomes 7."""
    with suppress(pa.ArrowInvalid):
        text[:100].cast(pa.int64())  # a failing cast is slow, so fail on a few rows
        integers = text.cast(pa.int64())
        unusual = text.filter(pc.less(text, "1"))  # what starts with 0 or a sign
        if unusual.cast(pa.int64()).cast(text.type).equals(unusual):
            return integers
    return text


def whole_if_possible(column: Column) -> Column:
    with suppress(pa.ArrowInvalid):
        return column.cast(pa.int64())
    return column


def labels(column: Column, place: Place) -> Column:
    """IDs as 64-bit integers if they all are, otherwise as text."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
        exact = 2.0 ** (24 if column.type == pa.float32() else 53)
        problem = "too large for the file's floating-point type to keep IDs apart. Store them as"
        refuse(pc.greater(pc.abs(column), exact), column, place, f"{problem} text or integers.")
    if not is_text(column):
        column = whole_if_possible(column)
        return column if column.type == pa.int64() else column.cast(pa.large_string())
    text = pc.utf8_trim(pc.utf8_trim_whitespace(column), "\0")
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.utf8_normalize(text, "NFC")
    text = without(text, f"^{STATA_MISSING}$")
    problem = "an ID that a spreadsheet has rounded. Export the file again with IDs as text."
    refuse(pc.match_substring_regex(text, r"^\d[.,]\d{1,5}E\+\d\d$"), text, place, problem)
    if pc.all(pc.ends_with(text, ".0")).as_py():  # integers that passed through floats
        integers = integers_if_canonical(pc.utf8_slice_codeunits(text, 0, -2))
        return text if is_text(integers) else integers
    absent = pc.equal(text, "NA")
    if pc.any(absent).as_py() and pc.all(pc.or_(absent, pc.ascii_is_decimal(text))).as_py():
        notice = "%s holds NA, which is read as an ID. If it means missing, leave the cell empty."
        logging.getLogger(__name__).warning(notice, place(pc.index(absent, True).as_py()))
    return integers_if_canonical(text)


def tidy(text: Column) -> Column:
    """Numbers without padding or their currency sign, in ASCII; null for marks of absence."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
    if currency := re.search("[$€£¥]", str(text[:100].to_pylist())):
        text = pc.replace_substring(text, currency.group(), "")
    return without(pc.utf8_trim_whitespace(text), MISSING)


def mostly_numbers(column: Column) -> bool:
    if not is_text(column):
        return True
    valid = pc.match_substring_regex(tidy(column.drop_null()[:1000]), "|".join(NUMBER.values()))
    return bool((pc.mean(valid).as_py() or 0) > 0.5)


def decimal_mark(text: Column) -> str | None:
    """The mark under which more cells are numbers: 12,5 settles it, and 1,234 does not."""
    text = tidy(text)
    point, comma = (pc.sum(pc.match_substring_regex(text, NUMBER[m])).as_py() for m in ".,")
    return None if point == comma else "." if point > comma else ","


def numbers(column: Column, decimal: str | None, place: Place) -> Column:
    """Floats. A cell that is neither a number nor a mark of absence is an error."""
    if not is_text(column):
        column = column.cast(pa.float64(), safe=False)
        return pc.if_else(pc.is_nan(column), None, column)
    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.float64())
    text, mark = tidy(column), decimal or decimal_mark(column)
    refuse(
        pc.invert(pc.match_substring_regex(text, NUMBER[mark or "."])),
        column,
        place,
        f"which is not a number with {mark or '.'!r} as decimal mark. Correct or empty the cell, "
        "delete the row if it is not data, or choose another column.",
    )
    if mark is None:
        problem = (
            "where the mark may set off decimals or thousands. Give --decimal . or --decimal ,"
        )
        refuse(pc.match_substring_regex(text, "[.,]"), column, place, f"{problem} to settle it.")
    text = pc.replace_substring_regex(text, "[. '’]" if mark == "," else "[, '’]", "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


def periods(column: Column, decimal: str | None, place: Place) -> Column:
    """Numbers as they are, and dates as their year, for which day and month may be in any order."""
    if not mostly_numbers(column):
        text = tidy(column)
        years = pc.struct_field(pc.extract_regex(text, YEAR), "year")
        problem = "which is not a number or a date with a four-digit year. Correct or empty it."
        refuse(pc.and_(text.is_valid(), years.is_null()), column, place, problem)
        return years.cast(pa.int64())
    if not pa.types.is_integer(column.type):
        column = numbers(column, decimal, place)
    column = whole_if_possible(column)
    first, last = (bound or 0 for bound in pc.min_max(column).as_py().values())
    if column.type == pa.int64() and first >= 1800_01_01 and last <= 2199_12_31:
        return pc.divide(column, 1_00_00)
    if first > 3000 and last < 80_000:
        notice = "%s may be a date saved as a count of days. Each value is read as its own period."
        logging.getLogger(__name__).warning(f"{notice} Save dates or years instead.", place(0))
    return column
