"""Arithmetic, comparisons and choices on whole columns, in which what is missing stays missing.

A value is a constant or a pandas Series. A *condition* is a Series that is true, false or missing
in each row, and follows the usual rule: true or missing is true, and false and missing is false.
"""

import datetime
import operator
from collections.abc import Callable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from akmlib.data import dates
from akmlib.data.columns import Column
from akmlib.data.missing import YEARS, is_placeholder
from akmlib.data.text import TEXT
from akmlib.errors import InputError

DAY = pd.Timedelta(days=1)
EPOCH = pd.Timestamp("1970-01-01")
NEVER_EQUAL = "nothing equals a missing value. Write x.isna() or x.notna()"


def is_column(value: Any) -> bool:
    return isinstance(value, pd.Series)


def kind(value: Any) -> str:
    """ "number", "date", "duration" or "text". A condition is a number."""
    if is_column(value):
        code = getattr(value.dtype, "categories", value).dtype.kind
        return "number" if code in "biuf" else {"M": "date", "m": "duration"}.get(code, "text")
    if isinstance(value, datetime.date | np.datetime64):
        return "date"
    if isinstance(value, datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset):
        return "duration"
    if isinstance(value, Real | np.bool_ | None):
        return "number"
    if isinstance(value, str):
        return "text"
    raise InputError("a list or an array knows nothing of the rows. Store it as a column")


def plain(value: Any) -> Any:
    """A column in one of numpy's own types, with NaN for what is missing."""
    if not is_column(value):
        return np.nan if value is None else value
    if kind(value) == "text":
        return value.astype(object)
    if isinstance(value.dtype, pd.CategoricalDtype):
        return pd.Series(np.asarray(value), name=value.name)
    if isinstance(value.dtype, np.dtype) or kind(value) != "number":
        return value
    return value.astype(float if value.hasnans else np.int64)


def number(value: Any) -> Any:
    """A condition is 1 or 0. A duration counts in days, and a date in days since 1970."""
    match kind(value):
        case "text":
            subject = f"{value.name!r} holds text or categories" if is_column(value) else "text"
            raise InputError(f"it needs numbers, and {subject}. Store numbers, or use C()")
        case "date":
            return (_real_dates(value) - EPOCH) / DAY
        case "duration":
            return (plain(value) if is_column(value) else pd.Timedelta(value)) / DAY
    stored = is_column(value) and isinstance(value.dtype, np.dtype)
    # Floats, since age**2 would overflow Stata's bytes. They cannot hold a long code.
    if stored and (value.dtype.kind not in "iu" or value.max() < 2**53):
        return value.astype(float)
    return plain(value)


def condition(value: Any) -> pd.Series:
    if not is_column(value):
        raise InputError(f"{value!r} is no condition. To allow several values, write x in [1, 2]")
    if isinstance(value.dtype, pd.BooleanDtype):
        return value
    if not _is_condition(value):
        subject = "a part of it" if value.name is None else repr(value.name)
        raise InputError(f"{subject} is not true or false. Compare it, as in x != 0")
    return masked(plain(value) == 1, value)


def joined(operation: Callable, left: Any, right: Any) -> pd.Series:
    """`and` or `or`. Of other numbers than 0 and 1 it picks one, as in `age > 40 and tenure`."""
    if _is_condition(left) and _is_condition(right):
        return operation(condition(left), condition(right))
    if _is_condition(left) and not is_column(right):
        condition(right)  # which refuses it, since x == 1 or 2 is always true
    is_true = compare(operator.ne, number(left), 0)
    if operation is operator.and_:
        return choose(is_true, number(right), number(left))
    return choose(is_true, number(left), number(right))


def _is_condition(value: Any) -> bool:
    if not is_column(value) or kind(value) != "number":
        return False
    return value.dtype.kind == "b" or bool(plain(value).dropna().isin([0, 1]).all())


def masked(result: Any, *inputs: Any) -> pd.Series:
    """`result`, but missing wherever one of the `inputs` is."""
    columns = [each for each in inputs if is_column(each)]
    result = pd.Series(result).infer_objects()
    if result.dtype.kind in "biu":
        result = result.astype("boolean" if result.dtype.kind == "b" else "Int64")
    return result.mask(reduce(operator.or_, (column.isna() for column in columns)))


def rowwise(function: Callable, /, *values: Any, **options: Any) -> pd.Series:
    """One of numpy's functions of numbers."""
    numbers = [number(each) if is_column(each) else each for each in values]
    if any(map(is_column, options.values())):
        raise InputError("a column must be given by position, not by keyword")
    arrays = [each.to_numpy(float) if is_column(each) else each for each in numbers]
    if isinstance(function, np.ufunc):
        arrays = [each if isinstance(each, np.ndarray) else number(each) for each in arrays]
    return masked(function(*arrays, **options), *numbers)


def arithmetic(operation: Callable, left: Any, right: Any) -> Any:
    if operation is operator.add and kind(left) == kind(right) == "text":
        return _text(left) + _text(right)
    if operation is operator.sub:
        left, right = _alike(left, right)
    if operation in (operator.add, operator.sub) and (kind(left), kind(right)) == (
        "date",
        "number",
    ):
        right = number(right) * DAY
    is_calendar = {kind(left), kind(right)} <= {"date", "duration"}
    if is_calendar and operation in (operator.add, operator.sub):
        return operation(_real_dates(left), _real_dates(right))
    left, right = number(left), number(right)
    if operation is operator.pow:
        left = left * 1.0
    result = operation(left, right)
    # 1 ** NaN is 1.
    return masked(result, left, right) if is_column(result) else result


def compare(operation: Callable, left: Any, right: Any) -> Any:
    if not is_column(left) and not is_column(right):
        return operation(left, right)
    if any(not is_column(side) and pd.isna([side])[0] for side in (left, right)):
        raise InputError(NEVER_EQUAL)
    left, right = _alike(left, right)
    kinds = {kind(left), kind(right)}
    if len(kinds) > 1 and "text" in kinds:
        column = left if is_column(left) else right
        if kind(column) == "text":
            raise InputError(
                f"it compares {column.name!r}, which holds text, with a number. Put the value in "
                "quotes, or store numbers in that column"
            )
        raise InputError(
            f"it compares {column.name!r}, which holds numbers, with text. Take the quotes away"
        )
    if len(kinds) > 1:
        left, right = number(left), number(right)
    elif kinds == {"text"} and not (_ranks(left, right) or _ranks(right, left)):
        left, right = _text(left), _text(right)
    elif kinds != {"text"}:
        left, right = plain(left), plain(right)
    return masked(operation(left, right), left, right)


def is_among(column: pd.Series, values: Any) -> pd.Series:
    if isinstance(values, str) or not is_column(column) or not np.iterable(values):
        raise InputError("`in` needs a column and a list, as in job in ['a', 'b']")
    values = list(values)
    if any(map(pd.isna, values)):
        raise InputError(NEVER_EQUAL)
    kinds = {kind(column), *map(kind, values)}
    if kinds == {"number"}:
        stored = np.float32 if column.dtype == np.float32 else None
        return masked(plain(column).isin(np.array(values, stored)), column)
    if kinds == {"text"}:
        return masked(_text(column).isin(values), column)
    equal = (compare(operator.eq, column, value) for value in values)
    return reduce(operator.or_, equal, masked(column.isna(), column))


def choose(test: Any, when_true: Any, when_false: Any = None) -> pd.Series:
    test = condition(test)
    either = pd.Series(plain(when_true), test.index)
    if kind(when_true) != kind(when_false) or kind(when_true) == "text":
        either = either.astype(object)
    elif kind(when_true) == "number":
        either = pd.Series(number(when_true), test.index)
        when_false = number(when_false)
    return masked(either.where(test.fillna(False).astype(bool), plain(when_false)), test)


def extreme(operation: Callable, *values: Any) -> Any:
    """The greatest of the values if `operation` is `>=`, and the least if it is `<=`."""

    def of_two(left: Any, right: Any) -> Any:
        left, right = _alike(left, right)
        if kind(left) != kind(right):
            left, right = number(left), number(right)
        test = compare(operation, left, right)
        if is_column(test):
            return choose(test, left, right)
        return left if test else right

    return reduce(of_two, values)


def converted(column: pd.Series, target: Any) -> pd.Series:
    """As `astype`. A whole number is spelt without ".0", and an integer never overflows."""
    if isinstance(target, pd.CategoricalDtype) or target == "category":
        return column.astype(target)
    code = pd.api.types.pandas_dtype(target).kind
    if code in "OUS":
        return _text(column)
    if code in "Mm":
        return plain(column).astype(target)
    numbers = pd.to_numeric(plain(column)) if kind(column) == "text" else number(column)
    if code == "b":
        return masked(numbers != 0, numbers)
    if code == "f":
        return numbers.astype(float)
    finite = numbers.where(np.isfinite(numbers))
    return masked(finite.fillna(0).astype(np.int64), finite)


def as_date(text: str) -> pd.Timestamp:
    day = dates.parse(Column(pd.Series([f"{text}-1" if len(text) == 4 else text]), _quoted))[0]
    if pd.isna(day):
        raise InputError(f"{text!r} is not a date. Write it as '2010-12-31'")
    return day


def _quoted(row: int) -> str:
    return "The text in quotes"


def _text(value: Any) -> Any:
    if not is_column(value):
        return value
    values = plain(value)
    if values.dtype.kind == "f":
        values = values.map(lambda each: f"{each:.0f}" if each % 1 == 0 else str(each))
    return values.astype(str).astype(TEXT).mask(value.isna())


def _ranks(column: Any, level: Any) -> bool:
    """Whether `column` has an order of its own, in which `level` has a place."""
    is_ordered = getattr(getattr(column, "dtype", None), "ordered", False)
    return bool(is_ordered) and not is_column(level) and level in column.cat.categories


def _real_dates(value: Any) -> Any:
    """A placeholder such as 9999-12-31 is later than any date, but by no number of days."""
    if kind(value) != "date":
        return plain(value)
    return (
        plain(value).mask(is_placeholder(plain(value))) if is_column(value) else pd.Timestamp(value)
    )


def is_year(value: Any) -> bool:
    if kind(value) != "number":
        return False
    values = pd.Series(plain(value)).dropna()
    return bool(values.between(*YEARS).sum() > len(values) / 2)


def _alike(left: Any, right: Any) -> tuple[Any, Any]:
    """Beside a date, text is a date too. Beside a year, a date counts by its year."""

    def like(value: Any, other: Any) -> Any:
        if isinstance(value, str) and kind(other) == "duration":
            return pd.Timedelta(value)
        if isinstance(value, str) and kind(other) == "date":
            return as_date(value)
        if isinstance(value, int) and kind(other) == "date" and is_year(value // 10_000):
            return as_date(str(value))
        if is_column(value) and kind(value) == "date" and is_year(other):
            return plain(value).dt.year.astype(float)
        if is_column(value) and kind(other) == "date" and is_year(value):
            return number(value).where(number(value).between(*YEARS))
        return value

    return like(left, right), like(right, left)
