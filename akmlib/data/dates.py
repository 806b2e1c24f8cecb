"""What a date is, and the period that it counts in."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from akmlib.data.coding import Coded, encode, merge
from akmlib.data.columns import Column, Intake, Parts, plain
from akmlib.data.missing import (
    YEARS,
    is_placeholder,
    is_placeholder_number,
    require_settled,
    without_codes,
)
from akmlib.data.numbers import mostly_numbers, numbers
from akmlib.data.text import ABSENT, TEXT, blanked, matches, spell, trimmed
from akmlib.errors import InputError
from akmlib.notices import Notice

PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "day": "D"}
YEAR = r"(1[89]\d\d|2[01]\d\d)"
MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
EITHER_ORDER = r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})\b"
SERIALS = 25_569, 60_000  # a spreadsheet's 1970 to 2064. Stata's and SAS's counts of days are less.
QUARTERS = (
    "The numbers in column {column!r} end in 01 to 04, and were read as quarters. If they are "
    "months, write them as 2010-04."
)
SHORT_FORMS: dict[str, Any] = {
    rf"^{YEAR}[- ]?q ?([1-4])$": lambda m: f"{m[1]}-{3 * int(m[2]) - 2}-1",
    rf"^([1-4]) ?q[-/ ]?{YEAR}$": lambda m: f"{m[2]}-{3 * int(m[1]) - 2}-1",
    rf"^q([1-4])[-/ ]?{YEAR}$": lambda m: f"{m[2]}-{3 * int(m[1]) - 2}-1",
    rf"^{YEAR}h([12])$": lambda m: f"{m[1]}-{6 * int(m[2]) - 5}-1",
    rf"^{YEAR}w(\d\d?)$": lambda m: str(np.datetime64(m[1], "D") + 7 * (int(m[2]) - 1)),
    rf"^{YEAR}(?:-?m|[-/])(\d\d?)$": r"\1-\2-1",
    rf"^(\d\d?)[-/.]{YEAR}$": r"\2-\1-1",
    r"^(\d{4})[/.](\d\d?)[/.](\d\d?)\b": r"\1-\2-\3",
    r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$": r"\1",
    rf"^{YEAR}(\d\d)(\d\d)$": r"\1-\2-\3",
    rf"^(\d\d?)({MONTH})(\d{{4}}):?": r"\1 \2 \3 ",
    r"(:\d\d(?:\.\d+)?) ?(?:z|utc|[+-]\d\d(?::?\d\d)?)$": r"\1",  # local time is what counts
}


def words(column: Column) -> pd.Series:
    text = pc.utf8_lower(trimmed(spell(column.values)))
    return pd.Series(pd.array(blanked(text, matches(text, ABSENT)), TEXT))


def parse(column: Column, order_matters: bool = True) -> pd.Series:
    """Distinct spellings as dates, with NaT for those that are not."""
    text = words(column)
    if (either := text.str.extract(EITHER_ORDER).dropna().astype(int)).size:
        day_first, month_first = (either[0] > 12).any(), (either[1] > 12).any()
        day_first |= not month_first and text.str.match(r"\d+\.").any()
        if order_matters and day_first == month_first:
            column.refuse(
                text.index.isin(either.index[either[0] != either[1]]),
                "a date whose day and month cannot be told apart. Write dates as 2010-12-31.",
            )
        text = text.str.replace(EITHER_ORDER, r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)
    cells = spell(text)
    for pattern, spelling in SHORT_FORMS.items():
        if (found := matches(cells, pattern)).any():
            text.loc[found] = text[found].astype(object).str.replace(pattern, spelling, regex=True)
            cells = spell(text)
    numeric = matches(cells, r"^\d{4}-\d\d?-\d")
    named = matches(cells, rf"\b{MONTH}\b.*\d{{4}}") | (numeric & matches(cells, r"[ap]m$"))
    iso = pd.to_datetime(text.where(numeric).str.upper(), format="ISO8601", errors="coerce")
    in_words = pd.to_datetime(text.where(named), format="mixed", errors="coerce")
    dates = np.where(named, in_words.to_numpy("datetime64[us]"), iso.to_numpy("datetime64[us]"))
    # pandas 2 reads a column's dates only from 1678 to 2261.
    for row in np.flatnonzero((numeric | named) & np.isnat(dates) & ~matches(cells, YEAR)):
        with suppress(ValueError):
            dates[row] = pd.Timestamp(text.iloc[row]).asm8
    serial = pd.to_numeric(text.where(matches(cells, r"^\d{5}(\.\d+)?$"))).astype(float)
    serials = _from_serials(serial.where(serial.between(*SERIALS)))
    return pd.Series(np.where(np.isnat(dates), serials, dates), text.index)


def _from_serials(days: pd.Series) -> pd.Series:
    seconds = np.rint((days.to_numpy() - SERIALS[0]) * 86_400).astype("timedelta64[s]")
    return pd.Series(np.datetime64("1970", "us") + seconds, days.index)


def from_numbers(column: Column, intake: Intake, period: str | None = None) -> pd.Series | None:
    """Numbers such as 20101231, 31122010 or a spreadsheet's serials as dates. Otherwise None.

    For a `period`, so are 201012 and 20104, which are a month and a quarter.
    """
    values = pd.Series(numbers([column]))
    held = values[~is_placeholder_number(values)].dropna()
    digits = (values // 1).map("{:.0f}".format).astype(TEXT).mask(values.isna())

    def are_all(pattern: str) -> bool:
        return len(held) > 0 and bool(matches(spell(digits[held.index]), f"^{pattern}$").all())

    def written(pattern: str, spelling: str) -> pd.Series:
        text = digits.where(matches(spell(digits), pattern))
        text = text.astype(object).str.replace(pattern, spelling, regex=True).astype(TEXT)
        return parse(replace(column, values=text), period not in (None, "year"))

    if are_all(rf"{YEAR}[01]\d[0-3]\d"):
        return written(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3")
    if are_all(rf"[0-3]?\d[0-3]\d{YEAR}"):
        return written(r"^(\d\d?)(\d\d)(\d{4})$", r"\1/\2/\3")
    if period in ("year", "quarter") and are_all(rf"{YEAR}0?[1-4]"):
        if period == "quarter" and are_all(r"\d{6}"):
            intake.notices.append(Notice("quarters_assumed", QUARTERS, column=str(column.name)))
        return written(r"^(\d{4})0?([1-4])$", r"\1q\2")
    if period and are_all(rf"{YEAR}\d\d"):
        return written(r"^(\d{4})(\d\d)$", r"\1m\2")
    if not (len(held) and SERIALS[0] <= held.min() <= held.max() < SERIALS[1]):
        return None
    intake.notices.append(
        Notice(
            "spreadsheet_dates",
            f"The numbers in column {column.name!r} were read as a spreadsheet's dates, which "
            "count days from 1900. If they are something else, number the periods 1, 2, 3 "
            "instead.",
        )
    )
    return _from_serials(values.where(values.between(*SERIALS)))


def periods(parts: Parts, period: str | None, intake: Intake) -> Coded:
    """Time as codes in order. Numbers stay as they are, and dates count by `period`, or by year."""
    name, dtype = parts[0].name, parts[0].values.dtype
    if period is not None and period not in PERIODS:
        raise InputError(f"The period is {period!r}. Choose from {', '.join(PERIODS)}.")
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and not period:
        same = all(part.values.dtype == dtype for part in parts)
        if same and dtype.categories.inferred_type == "string":
            return encode(pd.concat([part.values for part in parts]))
    coded = []
    dated = []
    plain_numbers = []
    for part in parts:
        rows, column = part.distinct()
        column = without_codes(replace(column, values=plain(column.values)), intake)
        column = _without_placeholders(column)
        require_settled(column.values, name, intake)
        column.require_exact()
        counted, dates = _count(column, period, intake)
        coded.append(rows.then(encode(counted)))
        if dates is None:
            plain_numbers.append((column, counted))
        else:
            dated.append(pd.DataFrame({"date": dates.astype(str), "period": counted}).dropna())
    for column, counted in plain_numbers if dated else []:
        problem = "which is not a year, while other files hold dates. Store time in one way."
        column.refuse((counted.notna() & ~counted.between(*YEARS)).to_numpy(), problem)
    if dated and not period:
        days, years = pd.concat(dated).nunique()
        if days > years:
            intake.notices.append(
                Notice(
                    "dates_merged",
                    "Time counts by year, which merges the {dates} dates in column {column!r} "
                    "into {years}. For shorter periods give --period quarter, month or day.",
                    dates=days,
                    column=str(name),
                    years=years,
                )
            )
    whole = merge(coded)
    return Coded(whole.codes, whole.labels.rename(name))


def _without_placeholders(column: Column) -> Column:
    values = column.values
    if values.dtype.kind == "M":
        found = is_placeholder(values)
    else:
        text = words(column)
        found = is_placeholder_number(pd.to_numeric(text, errors="coerce").astype(float))
        if values.dtype.kind == "O":
            found |= is_placeholder(parse(column, order_matters=False))
            found |= matches(spell(text), r"^(0000|9999)[-/.mq]|[-/.a-z](0000|9999)$")
    return replace(column, values=values.mask(found)) if found.any() else column


def _count(
    column: Column, period: str | None, intake: Intake
) -> tuple[pd.Series, pd.Series | None]:
    """The period of each distinct value and, unless they are plain numbers, their dates."""
    by_year, values = period in (None, "year"), column.values
    dates: pd.Series | None = values
    if values.dtype.kind != "M":
        text = None if values.dtype.kind in "iufm" else trimmed(spell(values))
        written = text is not None and (
            not mostly_numbers(text)
            or matches(text, r"\d[-/]\d").any()
            or matches(text, rf"^\d\d\.{YEAR}$").all()
        )
        dates = parse(column, not by_year) if written else from_numbers(column, intake, period)
        if dates is None:
            return _plain_numbers(column, period), None
        counted = dates.dt.year
        if by_year:  # the year can be told where the rest cannot, as in "mars 2010" or 20100000
            year = words(column).str.extract(rf"(?:^|\D){YEAR}(?:\d{{2}}|\d{{4}})?(?:\D|$)")[0]
            counted = counted.fillna(year.astype(float))
        column.refuse(
            (words(column).notna() & counted.isna()).to_numpy(),
            "which is not a number or a date with a four-digit year"
            f"{'' if by_year else ' and a month'}. Correct or empty it.",
        )
        if by_year:
            return counted, dates.astype(str).where(dates.notna(), words(column))
    assert dates is not None
    return dates.dt.year if by_year else dates.dt.to_period(PERIODS[str(period)]), dates


def _plain_numbers(column: Column, period: str | None) -> pd.Series:
    values = column.values if column.values.dtype.kind == "i" else pd.Series(numbers([column]))
    if period not in (None, "year"):
        problem = f"which is not a date, so it has no {period}. Store dates, or leave out --period."
        column.refuse(values.notna().to_numpy(), problem)
    if period == "year" and values.dropna().between(YEARS[0], YEARS[1] + 1).all():
        return values // 1  # as in 2010.25
    if period == "year":
        problem = "which is neither a year nor a date. Store dates, or leave out --period."
        column.refuse((values > YEARS[1]).to_numpy(), problem)
    return values
