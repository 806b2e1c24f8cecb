"""Values that stand for "none": the codes that a user lists, and far-off dates.

A code for "no employer", such as 99, may be a true age or tenure. So a plain list of codes is for
the IDs and the outcome, and any other column has codes of its own.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from akmlib.arrays import Mask
from akmlib.data.columns import Column, Intake, is_code
from akmlib.data.text import spell, trimmed
from akmlib.errors import InputError

Codes: TypeAlias = Mapping[Any, Any] | Iterable[str | float] | str | float | None

YEARS = 1800, 2199
# What a spreadsheet or a database writes for no date, or for no end, within those years.
EMPTY_DAYS = np.array(["1899-12-30", "1899-12-31", "1900-01-01", "2099-12-31"], "datetime64[us]")
# Nines, those days as 19000101 or 01011900, and a spreadsheet's serial number for 9999-12-31.
PLACEHOLDER_DIGITS = r"9{2,}8?|9999\d{2,4}|\d{3,4}9999|1899123[01]"
PLACEHOLDER_DIGITS += r"|19000101|20991231|1011900|31122099|2958465"


def parse_codes(given: Codes) -> dict[Hashable, tuple[str, ...]]:
    """Each column's codes as text, with a plain list under None.

    As text they are written like "-9,0; hours=99; age=". In a list, "hours=99" names a column too.
    """
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {name: _as_text(codes) for name, codes in given.items()}
    if isinstance(given, str):
        entries = [each if "=" in each else f"={each}" for each in given.split(";")]
    else:
        entries = [each if "=" in each else f"={each}" for each in _as_text(given)] or ["="]
    found: dict[Hashable, tuple[str, ...]] = {}
    for entry in entries:
        name, _, codes = entry.partition("=")
        column = name.strip() or None
        found[column] = (*found.get(column, ()), *_as_text(codes))
    return found


def _as_text(codes: Any) -> tuple[str, ...]:
    """In which -9.0 is -9."""
    listed = codes.split(",") if isinstance(codes, str) else codes
    spelled = [str(code).strip() for code in (listed if isinstance(listed, Iterable) else [listed])]
    return tuple(code.removesuffix(".0") for code in spelled if code)


def without_codes(column: Column, intake: Intake) -> Column:
    """The column less its own codes. A word in the plain list, such as "unknown", counts too."""
    plain = pd.Series(intake.unsettled(column.name), dtype=object)
    words = plain[pd.to_numeric(plain, errors="coerce").isna()]
    values = column.values
    if not (absent := _holds(values, [*intake.codes(column.name), *words])).any():
        return column
    if values.dtype.kind in "iu":
        values = values.astype("Int64")
    return replace(column, values=values.mask(absent))


def require_settled(values: pd.Series, name: object, intake: Intake) -> None:
    """Only the user knows whether a plain code is missing here too. Zero is too common to ask."""
    for code in intake.unsettled(name):
        if code != "0" and _holds(values, [code]).any():
            raise InputError(
                f"Column {name!r} holds {code}, which --missing lists for the IDs and the outcome. "
                f"If it is missing there too, add --missing {name}={code}. If it is a true value, "
                f"add --missing {name}= with no code. In Python, give each column its own codes, "
                f"as in missing={{{name!r}: [{code}]}}."
            )


def _holds(values: pd.Series, codes: list[str]) -> Mask:
    if not codes or values.dtype.kind in "bmM":
        return np.zeros(len(values), bool)
    rows, distinct = pd.factorize(values)
    labels = pd.Series(np.asarray(distinct))
    found = np.zeros(len(labels), bool)
    if labels.dtype.kind == "O":
        text = trimmed(spell(labels)).to_pandas()
        found |= text.isin(codes).to_numpy()
        labels = pd.to_numeric(text.astype(object), errors="coerce")
    found |= is_code(labels.to_numpy(), labels.dtype, codes)
    return np.append(found, False)[rows]


def has_odd_years(values: pd.Series) -> bool:
    """Whether numbers are years, but for some such as 0 or 9999."""
    sample = values.iloc[:: 1 + len(values) // 1000].dropna()
    if values.dtype.kind not in "iuf" or not sample.between(1900, 2050).sum() > len(sample) / 2:
        return False
    distinct = pd.Series(values.dropna().unique(), dtype=float)
    return bool(is_placeholder_number(distinct).any())


def is_placeholder(dates: pd.Series) -> Mask:
    """Which dates, such as 9999-12-31, stand for "not yet" or "not known"."""
    days = dates.to_numpy("datetime64[us]").astype("datetime64[D]")
    first, last = np.datetime64(f"{YEARS[0]}-01-01"), np.datetime64(f"{YEARS[1]}-12-31")
    return (days < first) | (days > last) | np.isin(days, EMPTY_DAYS)


def is_placeholder_number(numbers: pd.Series) -> Mask:
    """Which numbers, such as 0, 9999 or 99991231, cannot be years or dates as the others are."""
    digits = numbers.map("{:.0f}".format)
    is_odd = (numbers <= 0) | digits.str.fullmatch(PLACEHOLDER_DIGITS)
    suspect = is_odd.to_numpy(bool)
    others = numbers[~suspect].dropna()
    calendar = others.between(*YEARS) | (others >= 10 * YEARS[0])
    if others.empty:  # one file may hold nothing else
        return suspect & (numbers > YEARS[1]).to_numpy()
    return suspect & bool(calendar.all())
