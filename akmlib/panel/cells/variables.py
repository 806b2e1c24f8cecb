"""What a control's column is: numbers, categories, dates or durations."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.errors import InputError
from akmlib.notices import Notice
from akmlib.panel.cells import dates
from akmlib.panel.cells.coding import Coded, encode
from akmlib.panel.cells.columns import Column, Intake, Parts, column_of
from akmlib.panel.cells.labels import categories
from akmlib.panel.cells.numbers import mostly_numbers, numbers
from akmlib.panel.cells.text import matches, spell

DURATION = r"^-?\d+ days?\b"


def variable(parts: Parts, category: bool, intake: Intake) -> pd.Series:
    """The column as a formula reads it. `category` says that it stands in C()."""
    name = parts[0].name
    parts = [_timed(part, category, intake) for part in parts]
    held = parts if len(parts) == 1 else [part for part in parts if part.values.notna().any()]
    kinds = {_kind(part) for part in held}
    if kinds & {"M", "m"}:
        return _concat([_as_time(part, "M" if "M" in kinds else "m", intake) for part in parts])
    codes = category or "category" in kinds or any(map(_zero_padded, held))
    if codes and len({part.values.dtype for part in parts}) > 1:
        parts = [_as_printed(part) for part in parts]
    if all(part.values.dtype.kind in "biuf" for part in parts):
        values = _concat([part.values for part in parts])
    elif "number" in kinds and not codes:
        values = pd.Series(numbers(parts))
    else:
        coded = categories(parts, intake)
        values = _categorical(coded, getattr(parts[0].values.dtype, "ordered", False))
        if "number" in kinds and "category" not in kinds:
            values = _numbers_if_distinct(coded, held[0])
    if not category and "category" not in kinds and (doubt := _doubt(values, held, kinds)):
        intake.notices.append(Notice("doubtful_control", f"Column {name!r} {doubt.format(name)}"))
    return values


def _doubt(values: pd.Series, parts: Parts, kinds: set[str]) -> str | None:
    """Why a column outside C() may not enter the model as the user thinks."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if not mostly_numbers(spell(pd.Series(values.cat.categories))):
            return None
        return (
            "is stored as text, so each of its values is a category, even if it is a number. "
            "Store plain numbers for a slope, or write C({})."
        )
    signs = {
        "has value labels": any(part.labelled for part in parts),
        "has leading zeros": any(map(_zero_padded, parts)),
        "is text in some of the files": "text" in kinds,
    }
    if sign := next((sign for sign in signs if signs[sign]), None):
        return f"{sign}, but enters the controls as a number. If it holds codes, write C({{}})."
    head = spell(values.iloc[:100].dropna())
    if len(head) and matches(head, rf"^{dates.YEAR}(0[1-9]|1[012])[0-3]\d(\.0)?$").all():
        return (
            "looks like dates written as 20101231, but enters the controls as a number, whose "
            "differences are not days. Store dates, or write them as 2010-12-31."
        )
    return None


def as_fitted(parts: Parts, fitted: Any) -> pd.Series:
    """New rows of a control that had the dtype `fitted`. An unseen category is missing."""
    if not isinstance(fitted, pd.CategoricalDtype):
        if fitted.kind in "Mm":
            return _concat([_as_time(part, fitted.kind, Intake()) for part in parts])
        exact = all(part.values.dtype.kind in "biuf" for part in parts)
        return _concat([part.values for part in parts]) if exact else pd.Series(numbers(parts))
    known = len(fitted.categories)
    both = categories([column_of(fitted.categories.to_series()), *parts], Intake())
    level = np.full(len(both.labels) + 1, -1)
    level[both.codes[:known]] = np.arange(known)
    level[-1] = -1
    return pd.Series(pd.Categorical.from_codes(level[both.codes[known:]], dtype=fitted))


def is_missing(values: pd.Series) -> Mask:
    return ~np.isfinite(values.to_numpy()) if values.dtype.kind == "f" else values.isna().to_numpy()


def complete(values: pd.Series, rows: Integers | slice) -> pd.Series:
    """Rows of which none is missing, with no nullable dtype and no unused category."""
    values = values.iloc[rows]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _categorical(encode(values), bool(values.cat.ordered)).set_axis(values.index)
    return values.astype(getattr(values.dtype, "numpy_dtype", values.dtype))


def _kind(column: Column) -> str:
    dtype = column.values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if dtype.kind in "Mm":
        return dtype.kind
    numeric = dtype.kind in "biufc" or (not column.typed and mostly_numbers(spell(column.values)))
    return "number" if numeric else "text"


def _as_printed(column: Column) -> Column:
    """Single precision's 1.1 as the 1.1 of other files, and not as 1.10000002."""
    if column.values.dtype != np.float32:
        return column
    codes, labels = pd.factorize(column.values.to_numpy(), use_na_sentinel=False)
    values = labels.astype(str).astype(float)[codes]
    return replace(column, values=pd.Series(values, name=column.name))


def _zero_padded(column: Column) -> bool:
    textual = column.values.dtype.kind == "O" and not column.typed
    return textual and bool(matches(spell(column.values.iloc[:1000]), r"^0\d+$").any())


def _concat(parts: list[pd.Series]) -> pd.Series:
    if len({part.dtype for part in parts}) > 1 and parts[0].dtype.kind in "biuf":
        whole = all(part.dtype.kind in "biu" for part in parts)
        parts = [part.astype("Int64" if whole else float) for part in parts]
    return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)


def _categorical(coded: Coded, ordered: bool) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(coded.codes, coded.labels, ordered))


def _numbers_if_distinct(coded: Coded, like: Column) -> pd.Series:
    """Numbers, so that C(year) + I(year**2) works, unless that would join 0110 to 110."""
    with suppress(InputError):
        values = encode(pd.Series(numbers([replace(like, values=pd.Series(coded.labels))])))
        if len(values.labels) == np.count_nonzero(values.codes >= 0):
            return coded.then(values).series()
    return _categorical(coded, ordered=False)


def _timed(column: Column, category: bool, intake: Intake) -> Column:
    """Untyped text as dates or durations, if every cell is one."""
    if column.typed or _kind(column) != "text":
        return column
    text = dates.words(column.distinct()[1]).dropna()
    seasons = text.str.extract(r"^\d\d(\d\d)[-/](\d\d)$").astype(float)
    if ((seasons[0] + 1) % 100 == seasons[1]).all():  # as in 2010-11
        return column
    kind = "m" if text.str.match(DURATION).all() else "M"
    if kind == "M" and not text.str.contains(r"\d{4}").all():
        return column
    try:
        values = _as_time(column, kind, intake)
    except InputError:
        head = replace(column, values=text.reset_index(drop=True))
        if category or dates.parse(head, order_matters=False).notna().mean() <= 0.5:
            return column
        raise
    if not category:
        intake.notices.append(
            Notice(
                "dates_as_days",
                f"Column {column.name!r} holds dates or durations, which enter the controls as "
                f"days. For a dummy for each, write C({column.name}).",
            )
        )
    return replace(column, values=values.rename(column.name))


def _as_time(column: Column, kind: str, intake: Intake) -> pd.Series:
    """Dates if `kind` is "M", and durations if it is "m"."""
    if column.values.dtype.kind == kind:
        return column.values.dt.as_unit("us")
    rows, distinct = column.distinct()
    text = dates.words(distinct)
    if kind == "m":
        times = pd.to_timedelta(text.where(text.str.match(DURATION)), errors="coerce")
    else:
        counted = distinct.values.dtype.kind in "iuf"
        found = dates.from_numbers(distinct, intake) if counted else None
        times = dates.parse(distinct) if found is None else found
    subject = "a date with a four-digit year" if kind == "M" else "a duration"
    distinct.refuse(
        (text.notna() & times.isna()).to_numpy(),
        f"which is not {subject}, as the column's other values are. Correct or empty it.",
    )
    return Coded(rows.codes, pd.Index(times.dt.as_unit("us"))).series()
