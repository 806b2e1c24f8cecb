"""Arithmetic, comparisons and choices on whole columns, in which what is missing stays missing.

A value is a constant or a pandas Series, and is a number, a date or text. Text is held as
categories. A *condition* is a Series that is true, false or missing in each row, and follows the
usual rule: true or missing is true, and false and missing is false.
"""

import operator
from collections.abc import Callable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from akmlib.data import dates
from akmlib.data.columns import Column
from akmlib.data.numbers import are_numbers, numbers
from akmlib.data.text import spell
from akmlib.errors import InputError

DAY = pd.Timedelta(days=1)
EPOCH = pd.Timestamp("1970-01-01")
# Stata's floats hold 0.6 as 0.60000002, and its CSV files write it so.
SINGLE_PRECISION = 1e-7
FROM_WHOLE = 1e-3  # at most, so that 100 × 0.60000002 is 60, while 4,999,999.75 is not five million


def is_column(value: Any) -> bool:
    return isinstance(value, pd.Series)


def is_category(value: Any) -> bool:
    return is_column(value) and isinstance(value.dtype, pd.CategoricalDtype)


def kind(value: Any) -> str:
    """One of "number", "date" and "text". A condition is a number."""
    if is_column(value):
        code = getattr(value.dtype, "categories", value).dtype.kind
        if code in "biuf":
            return "number"
        return "date" if code == "M" else "text"
    if isinstance(value, Real | np.bool_):
        return "number"
    if isinstance(value, str | pd.Timestamp):
        return "text" if isinstance(value, str) else "date"
    raise InputError("it gives several values where one is needed. To allow any, write x in [1, 2]")


def quantity(value: Any) -> Any:
    """Numbers or dates, in one of numpy's own types. Text must spell them."""
    if not is_column(value):
        return dates.span(value)[0] if kind(value) == "text" else value
    if is_category(value):
        value = value.cat.remove_unused_categories()
        levels = Column.of(pd.Series(value.cat.categories, name=value.name))
        known = levels.values if kind(value) != "text" else _spelled_by(levels)
        return known.reindex(value.cat.codes).set_axis(value.index).rename(value.name)
    if isinstance(value.dtype, np.dtype):
        return value
    return value.astype(float if value.hasnans else np.int64)


def _spelled_by(levels: Column) -> pd.Series:
    levels = Column(levels.values, lambda _: "A cell", usual_decimal=".")
    if are_numbers(spell(levels.values)):
        return pd.Series(numbers(levels))
    if dates.are_dates(levels):
        return dates.as_dates(levels)
    raise InputError(
        f"it needs numbers or dates, and {levels.name!r} holds text. Use C(), or pick out values "
        "in quotes, as in job in ['a', 'b']"
    )


def number(value: Any) -> Any:
    """A condition is 1 or 0, and a date counts in days since 1970."""
    value = quantity(value)
    if kind(value) == "date":
        return (_real_dates(value) - EPOCH) / DAY
    # Floats, since age**2 would overflow Stata's bytes. They cannot hold a long code.
    is_long = is_column(value) and value.dtype.kind in "iu" and value.max() >= 2**53
    return value.astype(float) if is_column(value) and not is_long else value


def text(column: pd.Series) -> pd.Series:
    """Any column as categories of text. A whole number is spelled without ".0"."""
    column = column if is_category(column) else column.astype("category")
    names = spell(pd.Series(column.cat.categories)).to_pylist()
    return column.cat.rename_categories(names)


def condition(value: Any) -> pd.Series:
    if not is_column(value):
        raise InputError(f"{value!r} is no condition. To allow several values, write x in [1, 2]")
    if isinstance(value.dtype, pd.BooleanDtype):
        return value
    if kind(value) != "number" or not number(value).dropna().isin([0, 1]).all():
        subject = "a part of it" if value.name is None else repr(value.name)
        raise InputError(f"{subject} is not true or false. Compare it, as in x != 0")
    return masked(number(value) == 1, value)


def masked(result: Any, *inputs: Any) -> pd.Series:
    """`result`, but missing wherever one of the `inputs` is."""
    result = pd.Series(result)
    if result.dtype.kind in "biu":
        result = result.astype("boolean" if result.dtype.kind == "b" else "Int64")
    return result.mask(reduce(operator.or_, (each.isna() for each in inputs if is_column(each))))


def arithmetic(operation: Callable, left: Any, right: Any) -> Any:
    """A difference of dates is in days, and a number that is added to a date is one of days."""
    left, right = quantity(left), quantity(right)
    if operation is operator.sub:
        left, right = _alike(left, right)
    if operation in (operator.add, operator.sub) and kind(left) == "date":
        if kind(right) == "number":
            return operation(_real_dates(left), number(right) * DAY)
        return operation(_real_dates(left), _real_dates(right)) / DAY
    left, right = number(left), number(right)
    result = operation(left * 1.0 if operation is operator.pow else left, right)
    return masked(result, left, right) if is_column(result) else result  # 1 ** NaN is 1


def compare(operation: Callable, left: Any, right: Any) -> pd.Series:
    """`left` is a column. Text in quotes beside dates stands for the whole of its day or year."""
    is_equality = operation in (operator.eq, operator.ne)
    if kind(left) == kind(right) == "text" and is_equality:
        return masked(operation(_as_objects(left), _as_objects(right)), left, right)
    if isinstance(right, str) and is_category(left) and left.cat.ordered:
        return masked(operation(left, right), left)

    # Codes of one width have the same order as numbers and as text. 0111 and 45 do not.
    widths = set(text(left).cat.categories.str.len()) if kind(left) == "text" else set()
    left = quantity(left)
    if isinstance(right, str) and kind(left) == "date":
        first, last = dates.span(right)
        return masked(operation((left > last) * 1 - (left < first), 0), left)
    if isinstance(right, str) and widths - {len(right)}:
        raise InputError(
            f"the codes in {left.name!r} are not as long as {right!r}. Compare their first digits, "
            "as in code.str[:2] >= '45', or take the quotes away to compare numbers"
        )
    if isinstance(right, str) and not (widths and right.isdigit()):
        raise InputError(
            f"it compares {left.name!r}, which holds numbers, with text. Take the quotes away"
        )
    left, right = _alike(left, int(right) if isinstance(right, str) else quantity(right))
    if kind(left) != kind(right):
        raise InputError(
            "it compares a date with a number that is not a year. Put a date in quotes, as in "
            "day >= '2010-12-31'"
        )
    if kind(left) == "number":
        left, right = number(left), number(right)
        left = snapped(left, right)
    return masked(operation(left, right), left, right)


def snapped(values: pd.Series, to: Any) -> pd.Series:
    """With `to` in place of any fraction that single precision could not tell from it."""
    if values.dtype.kind != "f":
        return values
    allowed = np.minimum(SINGLE_PRECISION * np.abs(to), np.where(to % 1, np.inf, FROM_WHOLE))
    is_near = (values - to).abs() <= allowed
    return values.mask(is_near & (values % 1 != 0), to) if is_near.any() else values


def choose(test: Any, when_true: Any, when_false: Any) -> pd.Series:
    """One value or the other in each row, and none where the test has none."""
    test = condition(test)
    kinds = {kind(when_true), kind(when_false)}
    is_quoted = isinstance(when_true, str) or isinstance(when_false, str)
    is_text = kinds == {"text"} or (is_quoted and "date" not in kinds)
    if is_text:
        when_true, when_false = _as_objects(when_true), _as_objects(when_false)
    else:
        when_true, when_false = _alike(quantity(when_true), quantity(when_false))
        if kind(when_true) != "date" or kind(when_false) != "date":
            when_true, when_false = number(when_true), number(when_false)
    either = pd.Series(when_true, test.index).where(test.fillna(False).astype(bool), when_false)
    return masked(either.astype("category") if is_text else either, test)


def extreme(operation: Callable, *values: Any) -> pd.Series:
    """The greatest of the values if `operation` is `>=`, and the least if it is `<=`."""
    first, *others = sorted(values, key=is_column, reverse=True)
    if not others:
        raise InputError("min and max need several values. For a column's own, write x.max()")
    return reduce(lambda a, b: choose(compare(operation, a, b), a, b), others, first)


def _as_objects(value: Any) -> Any:
    return text(value).astype(object) if is_column(value) else str(value)


def _real_dates(value: Any) -> Any:
    """A placeholder such as 9999-12-31 is later than any date, but by no number of days."""
    return value.mask(dates.is_placeholder(value)) if is_column(value) else value


def _alike(left: Any, right: Any) -> tuple[Any, Any]:
    """Beside a year, a date counts by its year. Five years' days, 1825, are not one."""

    def is_year(value: Any) -> bool:
        values = pd.Series(value).dropna()
        return kind(value) == "number" and values.between(1850, 2150).sum() > len(values) / 2

    def like(value: Any, other: Any) -> Any:
        is_dates = is_column(value) and kind(value) == "date"
        return value.dt.year.astype(float) if is_dates and is_year(other) else value

    return like(left, right), like(right, left)
