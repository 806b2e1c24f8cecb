"""Values that stand for "none" outside the IDs and the outcome: listed codes, and far-off dates.

A code for "no employer", such as 0 or 99, may be a true age or tenure. So in any other column a
listed number is missing only if it stands apart from the column's other values.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from akmlib.arrays import Mask
from akmlib.notices import Notice
from akmlib.panel.cells.columns import Column, Intake
from akmlib.panel.cells.text import spell, trimmed

YEARS = 1800, 2199
# What a spreadsheet or a database writes for no date, or for no end, within those years.
EMPTY_DAYS = np.array(["1899-12-30", "1899-12-31", "1900-01-01", "2099-12-31"], "datetime64[us]")
# Nines, those days as 19000101 or 01011900, and a spreadsheet's serial number for 9999-12-31.
PLACEHOLDER_DIGITS = r"9{2,}8?|9999\d{2,4}|\d{3,4}9999|1899123[01]"
PLACEHOLDER_DIGITS += r"|19000101|20991231|1011900|31122099|2958465"
DROPPED = (
    "Column {column!r} holds a code from --missing that stands apart from its other values, and "
    "is read as missing there too."
)
KEPT = (
    "Column {column!r} holds a code from --missing among its ordinary values, so there it is read "
    "as a value. If it stands for none, leave those rows out with --where."
)


def without_words(column: Column, intake: Intake) -> Column:
    """The column less the listed codes that are not numbers, such as "unknown"."""
    words = pd.Series(intake.missing, dtype=object)
    words = words[pd.to_numeric(words, errors="coerce").isna()]
    if words.empty or column.values.dtype.kind != "O":
        return column
    found = trimmed(spell(column.values)).to_pandas().isin(words).to_numpy()
    return replace(column, values=column.values.mask(intake.noting(found)))


def without_codes(values: pd.Series, name: object, intake: Intake) -> pd.Series:
    """The values less the listed numbers that stand apart. `intake` keeps that choice."""
    if not intake.missing or values.dtype.kind in "bmM":
        return values
    codes, distinct = pd.factorize(values)
    labels = pd.Series(np.asarray(distinct))
    if labels.dtype.kind == "O":
        labels = pd.to_numeric(labels.astype(str), errors="coerce")
    if name not in intake.absent:
        intake.absent[name] = _standing_apart(labels.dropna().to_numpy(), name, intake)
    absent = np.append(labels.isin(intake.absent[name]), False)[codes]
    if absent.any() and values.dtype.kind in "iu":
        values = values.astype("Int64")
    return values.mask(absent)


def _standing_apart(numbers: np.ndarray, name: object, intake: Intake) -> list[float]:
    """Of all the listed codes, since rows to be predicted may hold one that these do not."""
    is_listed = intake.is_code(numbers, numbers.dtype)
    held = numbers[is_listed].tolist()
    others = numbers[~is_listed].astype(float)
    low, high = (others.min(), others.max()) if len(others) > 1 else (-np.inf, np.inf)
    listed = pd.to_numeric(pd.Series(intake.missing), errors="coerce").dropna().tolist()
    apart = [
        code
        for code in {*held, *listed} - {0}
        if not low - 1 <= code <= high + 1 or code < 0 <= low
    ]
    if any(code in apart for code in held):
        intake.notices.append(Notice("code_is_missing", DROPPED, column=str(name)))
    if any(code not in apart for code in held):
        intake.notices.append(Notice("code_is_value", KEPT, column=str(name)))
    return apart


def has_odd_years(values: pd.Series) -> bool:
    """Whether numbers are years, but for some such as 0 or 9999."""
    sample = values.iloc[:: 1 + len(values) // 1000].dropna()
    if values.dtype.kind not in "iuf" or not sample.between(1900, 2050).sum() > len(sample) / 2:
        return False
    distinct = pd.Series(values.dropna().unique(), dtype=float)
    return bool(is_placeholder_number(distinct, Intake()).any())


def is_placeholder(dates: pd.Series) -> Mask:
    """Which dates, such as 9999-12-31, stand for "not yet" or "not known"."""
    days = dates.to_numpy("datetime64[us]").astype("datetime64[D]")
    first, last = np.datetime64(f"{YEARS[0]}-01-01"), np.datetime64(f"{YEARS[1]}-12-31")
    return (days < first) | (days > last) | np.isin(days, EMPTY_DAYS)


def is_placeholder_number(numbers: pd.Series, intake: Intake) -> Mask:
    """Which numbers, such as 0, 9999 or 99991231, cannot be years or dates as the others are."""
    digits = numbers.map("{:.0f}".format)
    is_odd = (numbers <= 0) | digits.str.fullmatch(PLACEHOLDER_DIGITS)
    suspect = is_odd.to_numpy(bool) | intake.is_code(numbers.to_numpy(), numbers.dtype)
    others = numbers[~suspect].dropna()
    calendar = others.between(*YEARS) | (others >= 10 * YEARS[0])
    if others.empty:  # one file may hold nothing else
        return suspect & (numbers > YEARS[1]).to_numpy()
    return suspect & bool(calendar.all())
