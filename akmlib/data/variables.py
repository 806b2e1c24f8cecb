"""What a formula's column is: numbers, categories, dates or durations."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Any, Self

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.data import dates
from akmlib.data.coding import Coded, encode
from akmlib.data.columns import Column, Intake, Parts, Table, column_of
from akmlib.data.labels import categories
from akmlib.data.missing import require_settled, without_codes
from akmlib.data.numbers import mostly_numbers, numbers
from akmlib.data.text import matches, spell
from akmlib.errors import InputError
from akmlib.notices import Notice

DURATION = r"^-?\d+ days?\b"
# A quarter or a month, such as 2003q1 or "Mar 2003", which names no day.
PERIOD = r"^(\d{4}[-/ ]?[qhwm]? ?\d\d?|q?\d\d? ?q?[-/. ]?\d{4}|[a-z]+[-/ ]?\d{4})$"
TEXT_AS_CATEGORY = "Column {column!r} is stored as text, so each of its numbers is a category."


class Use(Flag):
    """What a formula does with a column. It settles what the column's type leaves open."""

    ALONE = auto()  # as a term by itself
    CATEGORY = auto()  # in C()
    NUMBER = auto()  # in arithmetic, or compared with a number
    TEXT = auto()  # as in code.str[:2], or compared with text
    COMPUTED = auto()  # in any other expression
    MAY_BE_MISSING = auto()  # as in x.fillna(0)

    @property
    def keeps_spelling(self) -> bool:
        """Whether 1.10 may have to be told from 1.1."""
        return bool(self & (Use.CATEGORY | Use.TEXT))


@dataclass(frozen=True)
class Variables:
    """Columns as a formula reads them, any value labels for their codes, and doubts about them."""

    frame: pd.DataFrame
    labels: dict[str, Mapping[Any, str]] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def of(cls, table: Table, uses: Mapping[str, Use], intake: Intake, in_use: Integers) -> Self:
        """For all of the table's rows, of which only those `in_use` can be refused."""
        columns = {name: variable(table.parts(name), use, intake) for name, use in uses.items()}
        for name, values in columns.items():
            if intake.unsettled(name):
                require_settled(values.iloc[in_use], name, intake)
        labels = {name: reduce(or_, (dict(p.labels) for p in table.parts(name))) for name in uses}
        return cls(pd.DataFrame(columns, copy=False), labels, intake.notices)  # type: ignore[arg-type]

    def at(self, rows: Integers | Mask | slice) -> Self:
        """These rows, with no nullable type unless it is needed, and no unused category."""
        columns = {name: _tidy(values.iloc[rows]) for name, values in self.frame.items()}
        return replace(self, frame=pd.DataFrame(columns, copy=False))

    def lacking(self, uses: Mapping[str, Use]) -> Mask:
        """The rows with a missing value, in a column for which the formula does not allow one."""
        lacking = np.zeros(len(self.frame), bool)
        for name, use in uses.items():
            if Use.MAY_BE_MISSING not in use:
                lacking |= is_missing(self.frame[name])
        return lacking


def variable(parts: Parts, use: Use, intake: Intake) -> pd.Series:
    """The column as a formula reads it."""
    parts = [without_codes(part, intake) for part in parts]
    if Use.NUMBER in use:  # so text can only stand for numbers or dates
        parts = [replace(part, typed=False) for part in parts]
    if use.keeps_spelling:
        for part in parts:
            part.require_exact()
    parts = [_timed(part, use, intake) for part in parts]
    held = parts if len(parts) == 1 else [part for part in parts if part.values.notna().any()]
    kinds = {_kind(part) for part in held}
    if kinds & {"M", "m"}:
        return _concat([_as_time(part, "M" if "M" in kinds else "m", intake) for part in parts])
    codes = use.keeps_spelling or "category" in kinds or any(map(_zero_padded, held))
    if codes and len({part.values.dtype for part in parts}) > 1:
        parts = [_as_printed(part) for part in parts]
    if all(part.values.dtype.kind in "biuf" for part in parts):
        values = _concat([part.values for part in parts])
    elif "number" in kinds and not codes:
        values = pd.Series(numbers(parts))
    else:
        coded = categories(parts, intake)
        values = _categorical(coded, getattr(parts[0].values.dtype, "ordered", False))
        if "number" in kinds and "category" not in kinds and Use.TEXT not in use:
            values = _numbers_if_distinct(coded, held[0])
    if Use.ALONE in use and not use.keeps_spelling and "category" not in kinds:
        _check_bare_term(values, held, intake)
    return values


def _check_bare_term(values: pd.Series, parts: Parts, intake: Intake) -> None:
    """A column alone in a formula gets a slope, which is wrong if its numbers are codes."""
    name = parts[0].name
    if isinstance(values.dtype, pd.CategoricalDtype):
        if mostly_numbers(spell(pd.Series(values.cat.categories))):
            intake.notices.append(Notice("text_as_category", TEXT_AS_CATEGORY, column=name))
        return
    labels = [code for part in parts for code in part.labels]
    signs = {
        "has a label for each value": bool(labels) and values.dropna().isin(labels).all(),
        "has leading zeros": any(map(_zero_padded, parts)),
    }
    for sign, is_there in signs.items():
        if is_there and values.nunique() > 2:  # or a slope is a dummy
            raise InputError(
                f"Column {name!r} {sign}, so its numbers may be codes. Write C({name}) for "
                f"dummies, or I({name}) for a slope."
            )


def as_fitted(parts: Parts, fitted: Any, intake: Intake) -> pd.Series:
    """New rows of a column that had the dtype `fitted`. Any new category comes after the old."""
    parts = [without_codes(part, intake) for part in parts]
    if isinstance(fitted, pd.CategoricalDtype):
        known = fitted.categories
        both = categories([column_of(known.to_series()), *parts], Intake())
        old = both.codes[: len(known)]
        new = np.setdiff1d(np.arange(len(both.labels)), old)
        level = np.full(len(both.labels) + 1, -1)
        level[np.append(old, new)] = np.arange(len(old) + len(new))
        level[-1] = -1
        levels = known.append(both.labels[new]) if len(new) else known
        values = _categorical(Coded(level[both.codes[len(known) :]], levels), bool(fitted.ordered))
    elif fitted.kind in "Mm":
        values = _concat([_as_time(part, fitted.kind, Intake()) for part in parts])
    elif all(part.values.dtype.kind in "biuf" for part in parts):
        values = _concat([part.values for part in parts])
    else:
        values = pd.Series(numbers(parts))
    return values


def is_missing(values: pd.Series) -> Mask:
    return ~np.isfinite(values.to_numpy()) if values.dtype.kind == "f" else values.isna().to_numpy()


def _tidy(values: pd.Series) -> pd.Series:
    values = values.reset_index(drop=True)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _categorical(encode(values), bool(values.cat.ordered))
    if values.dtype.kind == "f":
        return values.mask(np.isinf(values)) if np.isinf(values).any() else values
    if isinstance(values.dtype, np.dtype) or values.hasnans:
        return values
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


def _timed(column: Column, use: Use, intake: Intake) -> Column:
    """Untyped text as dates or durations, if every cell is one."""
    if column.typed or _kind(column) != "text":
        return column
    text = dates.words(column.distinct()[1]).dropna()
    seasons = text.str.extract(r"^\d\d(\d\d)[-/](\d\d)$").astype(float)
    if ((seasons[0] + 1) % 100 == seasons[1]).all():  # as in 2010-11
        return column
    if use == Use.ALONE and text.str.match(PERIOD).all():
        return column
    kind = "m" if text.str.match(DURATION).all() else "M"
    if kind == "M" and not text.str.contains(r"\d{4}").all():
        return column
    try:
        values = _as_time(column, kind, intake)
    except InputError:
        head = replace(column, values=text.reset_index(drop=True))
        if use.keeps_spelling or dates.parse(head, order_matters=False).notna().mean() <= 0.5:
            return column
        raise
    return replace(column, values=values.rename(column.name))


def _as_time(column: Column, kind: str, intake: Intake) -> pd.Series:
    """Dates if `kind` is "M", and durations if it is "m"."""
    if column.values.dtype.kind == kind:
        return column.values.dt.as_unit("us")
    rows, distinct = column.distinct()
    text = dates.words(distinct)
    if kind == "m":
        times = pd.to_timedelta(text.where(matches(spell(text), DURATION)), errors="coerce")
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
