"""What a date is, and the period that it counts in.

Numbers in the time column are periods as they stand. They are dates only if `--period` says so.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Mask
from akmlib.data.coding import Coded, encode
from akmlib.data.columns import Column, plain
from akmlib.data.numbers import are_numbers, numbers
from akmlib.data.text import TEXT, matches, spell, words
from akmlib.errors import InputError
from akmlib.notices import Notice

PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "day": "D"}
YEARS = 1800, 2199
YEAR = r"(1[89]\d\d|2[01]\d\d)"
MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
EITHER_ORDER = r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})\b"
# A half year, a quarter, a month or a week, such as 2003q1 or "Mar 2003", which names no day.
NO_DAY = r"^(\d{4}[-/ ]?[qhwm]? ?\d\d?|q?\d\d? ?q?[-/. ]?\d{4}|[a-z]+[-/ ]?\d{4})$"
# Each is rewritten in turn, until the date is in ISO's form or has its month in words.
FORMS: dict[str, Any] = {
    rf"^q?([1-4]) ?q?[-/ ]?{YEAR}$": lambda m: f"{m[2]}q{m[1]}" if "q" in m[0] else m[0],
    rf"^{YEAR}[- ]?q ?([1-4])$": lambda m: f"{m[1]}-{3 * int(m[2]) - 2}-1",
    rf"^{YEAR}h([12])$": lambda m: f"{m[1]}-{6 * int(m[2]) - 5}-1",
    rf"^{YEAR}w(\d\d?)$": lambda m: str(np.datetime64(m[1], "D") + 7 * (int(m[2]) - 1)),
    rf"^{YEAR}(?:-?m|[-/])(\d\d?)$": r"\1-\2-1",
    r"^(\d{4})[/.](\d\d?)[/.](\d\d?)\b": r"\1-\2-\3",
    rf"^{YEAR}(\d\d)(\d\d)$": r"\1-\2-\3",
    rf"^(\d\d?)({MONTH})(\d{{4}}):?": r"\1 \2 \3 ",
    r"(:\d\d(?:\.\d+)?) ?(?:z|utc|[+-]\d\d(?::?\d\d)?)$": r"\1",  # local time is what counts
}
# How numbers spell dates, and the same in text. A spreadsheet's count of days is the last resort.
NUMBERED = {
    rf"^{YEAR}([01]\d)([0-3]\d)$": r"\1-\2-\3",
    rf"^([0-3]?\d)([0-3]\d){YEAR}$": r"\1/\2/\3",
    rf"^{YEAR}(\d\d?)$": r"\1-\2",
}
SERIALS = 25_569, 60_000  # 1970 to 2064. Stata's and SAS's counts of days are less.
# What a spreadsheet or a database writes for no date, or for no end.
EMPTY_DAYS = np.array(["1899-12-30", "1899-12-31", "1900-01-01", "2099-12-31"], "datetime64[us]")
EMPTY_NUMBERS = r"-\d+|0|9{2,}8?|9999\d{2,4}|\d{3,4}9999|2958465"
EMPTY_TEXT = r"^(0000|9999)[-/.mq]|[-/.a-z](0000|9999)$|^(0+|9{4,})$"
MERGED = (
    "Time counts by year, which merges the {dates} dates in column {column!r} into {years}. For "
    "shorter periods give --period quarter, month or day."
)


def as_dates(column: Column) -> pd.Series:
    """Text in which every cell is a date, or is missing."""
    rows, distinct = column.distinct()
    text = words(distinct.values)
    dates = _parse(distinct, text, "day")
    problem = "which is not a date with a four-digit year. Correct or empty it."
    distinct.refuse((text.notna() & dates.isna()).to_numpy(), problem)
    return Coded(rows.codes, pd.Index(dates)).series()


def are_dates(column: Column) -> bool:
    """Whether most of the first cells that hold anything are."""
    text = words(column.values.dropna().iloc[:200]).dropna()
    return bool(len(text) and _parse(column, text, "year").notna().mean() > 0.5)


def span(quoted: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and the last moment of the year, quarter, month or day that a text names."""
    text = quoted.strip().lower()
    written = f"{text}-01-01" if re.fullmatch(YEAR, text) else text
    column = Column(pd.Series([written], name="dates"), lambda _: "The text in quotes")
    first = _parse(column, words(column.values), "day")[0]
    if pd.isna(first):
        raise InputError(f"{quoted!r} is not a date. Write it as '2010-12-31'")
    if ":" in text:
        return first, first
    if written != text:
        length = pd.DateOffset(years=1)
    elif re.fullmatch(r"\d+w\d+", text):
        length = pd.DateOffset(days=7)
    elif not re.fullmatch(NO_DAY, text):
        length = pd.DateOffset(days=1)
    elif "q" in text:
        length = pd.DateOffset(months=3)
    else:
        length = pd.DateOffset(months=6 if re.search(r"\dh", text) else 1)
    return first, first + length - pd.Timedelta(microseconds=1)


def is_placeholder(dates: pd.Series) -> Mask:
    """Which dates, such as 9999-12-31, stand for "not yet" or "not known"."""
    days = dates.to_numpy("datetime64[us]").astype("datetime64[D]")
    first, last = np.datetime64(f"{YEARS[0]}-01-01"), np.datetime64(f"{YEARS[1]}-12-31")
    return (days < first) | (days > last) | np.isin(days, EMPTY_DAYS)


def is_placeholder_number(values: pd.Series) -> Mask:
    """Which numbers, such as 0, 9999 or 99991231, cannot be years or dates as the others are."""
    is_odd = matches(spell(values), f"^({EMPTY_NUMBERS})$")
    others = values[~is_odd].dropna()
    is_calendar = others.between(*YEARS) | (others >= 10 * YEARS[0])
    return is_odd & bool(len(others) and is_calendar.all())


def periods(column: Column, period: str | None, notices: list[Notice]) -> Coded:
    """Time as codes in order. Dates count by `period`, or else by their year."""
    dtype = column.values.dtype
    is_ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
    if is_ordered and not period and column.values.cat.categories.inferred_type == "string":
        return encode(_in_order_of_time(column))
    rows, distinct = column.distinct()
    distinct = distinct.holding(plain(distinct.values))
    are_periods = _holds_numbers(distinct)
    if are_periods:
        counted = _of_numbers(distinct, period)
    elif distinct.values.dtype.kind == "M":
        counted = _counted(distinct.values.mask(is_placeholder(distinct.values)), period)
    else:
        counted = _of_text(distinct, words(distinct.values), period)
    coded = encode(counted)
    if not period and not are_periods and counted.count() > len(coded.labels):
        facts = {"dates": counted.count(), "column": str(column.name), "years": len(coded.labels)}
        notices.append(Notice("dates_merged", MERGED, **facts))
    return Coded(rows.then(coded).codes, coded.labels.rename(column.name))


def _in_order_of_time(column: Column) -> pd.Series:
    """Ordered categories. If they are dates, their order may be the alphabet's: m10 before m9."""
    levels = column.holding(column.values.cat.categories)
    with suppress(InputError):
        order = np.argsort(as_dates(levels).to_numpy(), kind="stable")
        return column.values.cat.reorder_categories(levels.values[order])
    return column.values


def _counted(dates: pd.Series, period: str | None) -> pd.Series:
    return dates.dt.to_period(PERIODS[str(period)]) if _is_short(period) else dates.dt.year


def _is_short(period: str | None) -> bool:
    return period not in (None, "year")


def _holds_numbers(column: Column) -> bool:
    if column.values.dtype.kind != "O":
        return column.values.dtype.kind != "M"
    text = spell(words(column.values).dropna())
    is_written = matches(text, r"\d[-/]\d").any() or matches(text, rf"^\d\d?\.{YEAR}$").all()
    return are_numbers(text) and not is_written


def _of_text(column: Column, text: pd.Series, period: str | None) -> pd.Series:
    text = text.mask(matches(spell(text), EMPTY_TEXT))
    dates = _parse(column, text, period or "year")
    is_none = is_placeholder(dates)
    text, dates = text.mask(is_none), dates.mask(is_none)
    counted = _counted(dates, period)
    if not _is_short(period):  # a year shows where a date does not, as in the season 2012-13
        year = text.str.extract(rf"(?:^|\D){YEAR}(?:\D|$)")[0]
        counted = counted.fillna(year.astype(float))
    column.refuse(
        (text.notna() & counted.isna()).to_numpy(),
        "which is not a number or a date with a four-digit year"
        f"{' and a month' if _is_short(period) else ''}. Correct or empty it.",
    )
    return counted


def _of_numbers(column: Column, period: str | None) -> pd.Series:
    values = column.values if column.values.dtype.kind == "i" else pd.Series(numbers(column))
    if (is_none := is_placeholder_number(values)).any():
        values = values.mask(is_none)
    held = values.dropna()
    digits = words(values // 1)
    is_held = values.notna().to_numpy()

    def are_all(pattern: str) -> bool:
        return bool(matches(spell(digits), pattern)[is_held].all())

    if held.empty:
        return values
    if (held // 10_000 + 1 == held % 10_000).all() and held.min() > 10**7:
        if _is_short(period):
            column.refuse(is_held, f"a pair of years, which has no {period}. Leave out --period.")
        return values // 10_000 if period else values
    form = next((form for form in NUMBERED if are_all(form)), None)
    if form and _are_counts_of_days(held):
        form = None
    are_serials = held.between(*SERIALS).all()
    if not period:
        # Months or quarters that follow their year, as in 201012, are in order as they stand.
        is_in_order = held.max() < min(10**6, 2 * held.min())
        if are_serials or (form and not is_in_order):
            problem = "which may be a date. If it is, give --period year, quarter, month or day."
            column.refuse(is_held, f"{problem} If not, number the periods 1, 2, 3.")
        if are_all(rf"^\d\d?{YEAR}$") or _are_out_of_order(held):
            raise InputError(
                f"The numbers in column {column.name!r} are not in the order of time, as when a "
                "year has two digits across a century, or the month comes first or lacks its zero. "
                "Write years with four digits, as in 2002 or 2002-03, or list any code for none "
                "in --missing."
            )
        return values
    if form:
        return _of_text(column, _replaced(digits, form, NUMBERED[form]), period)
    if are_serials:
        days = pd.to_datetime(values.astype(float) // 1 - SERIALS[0], unit="D")
        return _of_text(column, words(days), period)
    if _is_short(period):
        problem = f"which is not a date, so it has no {period}. Store dates, or leave out --period."
        column.refuse(is_held, problem)
    problem = "which is neither a year nor a date. Store dates, or leave out --period."
    column.refuse(is_held & (values.fillna(0) >= YEARS[1] + 1).to_numpy(bool), problem)
    return values // 1 if held.min() >= YEARS[0] else _of_numbers(column, None)  # as for 2010.25


def _are_counts_of_days(held: pd.Series) -> bool:
    """Stata and SAS count 15 January 2015 as 20103, which as a quarter has no neighbours."""
    ordered = np.unique(held.to_numpy(float))
    if not 10**4 <= ordered[0] <= ordered[-1] < 10**5:
        return False
    return not np.isin(ordered % 10, [1, 2, 3, 4]).all() or np.diff(ordered).max(initial=0) > 300


def _are_out_of_order(held: pd.Series) -> bool:
    """Whether they wrap round a century, as 97 to 02 do, or are months like 2010.11 or 11.2010."""
    ordered = np.unique(held.to_numpy(float))
    cycle = 10.0 ** len(f"{ordered[-1]:.0f}")
    widest = np.diff(ordered).max(initial=0)
    wraps = cycle > 10 and ordered[0] >= 0 and cycle - ordered[-1] + ordered[0] <= cycle / 10
    decimals = set(np.rint(ordered % 1 * 10_000))
    months = {1100, 1200, *range(1000, 10_000, 1000)}
    lack_zeros = decimals <= months and decimals & {1100, 1200} and max(decimals) > 1200
    end_in_years = len(decimals) > 1 and ordered[-1] < 13 and decimals <= set(range(*YEARS))
    return bool((wraps and widest >= cycle / 4) or lack_zeros or end_in_years)


def _parse(column: Column, text: pd.Series, period: str) -> pd.Series:
    """Lower-case spellings as dates, or NaT. They are refused if their `period` is in doubt."""
    text = _with_year_first(column, text, period)
    text = _replaced(text, rf"^(\d\d?)[-/.]{YEAR}$", r"\2-\1")
    is_numbered = matches(spell(text.dropna()), rf"^{YEAR}[-/]0?[1-4]$")
    if is_numbered.all() and period == "quarter" and text.str[-1:].nunique() > 1:
        text = _replaced(text, r"[-/]0?(\d)$", r"q\1")
    elif is_numbered.all() and period == "day":
        problem = "which may be a month or a quarter. Write it as 2010-04 or 2010q4."
        column.refuse(matches(spell(text), r"[-/]\d$"), problem)
    for pattern, spelling in FORMS.items():
        text = _replaced(text, pattern, spelling)

    cells = spell(text)
    is_iso = matches(cells, r"^\d{4}-\d\d?-\d")
    in_words = matches(cells, rf"\b{MONTH}\b.*\d{{4}}") | (is_iso & matches(cells, r"[ap]m$"))
    iso = pd.to_datetime(text.where(is_iso).str.upper(), format="ISO8601", errors="coerce")
    named = pd.to_datetime(text.where(in_words), format="mixed", errors="coerce")
    dates = np.where(in_words, named.to_numpy("datetime64[us]"), iso.to_numpy("datetime64[us]"))
    # pandas 2 reads a column's dates only from 1678 to 2261.
    for row in np.flatnonzero((is_iso | in_words) & np.isnat(dates) & ~matches(cells, YEAR)):
        with suppress(ValueError):
            dates[row] = pd.Timestamp(text.iloc[row]).asm8
    return pd.Series(dates, text.index)


def _with_year_first(column: Column, text: pd.Series, period: str) -> pd.Series:
    """31/12/2010 and 12/31/2010 as 2010-12-31. Dates with points have the day first."""
    either = text.str.extract(EITHER_ORDER).dropna().astype(int)
    day_first, month_first = (either[0] > 12).any(), (either[1] > 12).any()
    day_first |= not month_first and text.str.match(r"\d+\.").any()
    if period != "year" and day_first == month_first:
        column.refuse(
            text.index.isin(either.index[either[0] != either[1]]),
            "a date whose day and month cannot be told apart. Write dates as 2010-12-31.",
        )
    return _replaced(text, EITHER_ORDER, r"\3-\2-\1" if day_first else r"\3-\1-\2")


def _replaced(text: pd.Series, pattern: str, spelling: Any) -> pd.Series:
    if not (found := matches(spell(text), pattern)).any():
        return text
    changed = text[found].astype(object).str.replace(pattern, spelling, regex=True)
    return text.mask(found, changed).astype(TEXT)
