"""All that a formula or a condition may call. docs/controls.md lists the same.

A function goes under its name, as "np.log", and a method after a point, as ".fillna". Each of
`ROWWISE` gives a row a value from that row alone. Each of `STATISTICS` needs the other rows too,
though never their order. It is handed `remember`, which does its work on the fit's rows and gives
that same answer for new ones. So a prediction uses the control that was fitted.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Mask
from akmlib.data.operations import (
    choose,
    compare,
    extreme,
    is_column,
    kind,
    masked,
    number,
    quantity,
    snapped,
)
from akmlib.errors import InputError
from akmlib.runtime.memory import require_memory

Remember = Callable[[Callable[[], Any]], Any]

MOST_IN_BASIS = 1000
SUMMARIES = ("mean", "median", "std", "min", "max", "sum")
DATE_PARTS = ("year", "quarter", "month", "day", "day_of_week", "day_of_year")
# With these a formula gives missing values a meaning, so they do not drop their rows.
OF_MISSING = (".fillna", ".isna", ".notna")


@dataclass(frozen=True)
class Categories:
    """What C() is given. The `contrasts` are formulaic's."""

    values: pd.Series
    contrasts: Any = None
    levels: list | None = None

    def __post_init__(self) -> None:
        if not is_column(self.values):
            raise InputError("C() needs a column, or one value for each row")
        levels = [] if self.levels is None else self.levels
        if not isinstance(levels, list) or len(set(levels)) < len(levels):
            raise InputError("list each level once, as in levels=['a', 'b']")


@dataclass(frozen=True)
class Basis:
    """The `width` columns of a polynomial or a spline, as formulaic makes them."""

    columns: Any
    width: int
    undefined: Mask


@dataclass(frozen=True)
class Grouped:
    """`values.groupby(keys)`."""

    values: pd.Series
    keys: list[pd.Series]


def _of_numbers(function: Callable, *values: Any) -> Any:
    numbers = [number(each) for each in values]
    result = function(*(each.to_numpy(float) if is_column(each) else each for each in numbers))
    return masked(result, *numbers) if np.ndim(result) else result


def _grouped(values: pd.Series, keys: Any) -> Grouped:
    keys = keys if isinstance(keys, list) else [keys]
    if not all(map(is_column, keys)):
        raise InputError("groupby needs columns, without quotes, as in x.groupby(firm)")
    return Grouped(values, keys)


_NUMPY = {
    name: function
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and "d" * function.nin + "->d" in function.types
    if function.signature is None
}
ROWWISE: dict[str, Callable] = {
    **{f"np.{name}": partial(_of_numbers, function) for name, function in _NUMPY.items()},
    **dict.fromkeys(["np.round", "round"], partial(_of_numbers, np.round)),
    **dict.fromkeys(["np.maximum", "max"], partial(extreme, operator.ge)),
    **dict.fromkeys(["np.minimum", "min"], partial(extreme, operator.le)),
    "abs": partial(_of_numbers, np.abs),
    "np.clip": lambda x, low, high: extreme(operator.le, extreme(operator.ge, x, low), high),
    "np.where": choose,
    "I": lambda value: value,
    "C": Categories,
    "contr.treatment": lambda base: _contrasts().treatment(base),
    ".between": lambda x, low, high: compare(operator.ge, x, low) & compare(operator.le, x, high),
    ".fillna": lambda x, value: choose(x.isna(), value, x),
    ".groupby": _grouped,
    ".isna": pd.Series.isna,
    ".notna": pd.Series.notna,
}


def _contrasts() -> Any:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS["contr"]


def sum_contrasts() -> Any:
    return _contrasts().sum


def _finite(column: pd.Series) -> pd.Series:
    values = number(column)
    return values.where(np.isfinite(values))


def _summable(column: pd.Series) -> pd.Series:
    values = quantity(column)
    return values if kind(values) == "date" else _finite(values)


def _summary(name: str, remember: Remember, column: pd.Series, *share: float) -> Any:
    return remember(lambda: getattr(_summable(column), name)(*share))


def _by_group(remember: Remember, grouped: Grouped, summary: str) -> pd.Series:
    choices = (*SUMMARIES, "count", "size", "nunique")
    if not isinstance(grouped, Grouped) or summary not in choices:
        raise InputError(f"write x.groupby(year).transform('mean'), with one of {choices}")
    values = _summable(grouped.values) if summary in SUMMARIES else grouped.values
    keys = [key.astype(object) if kind(key) == "text" else quantity(key) for key in grouped.keys]
    found = remember(lambda: values.groupby(keys).agg(summary))
    groups = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
    found = found.reindex(groups)
    return masked(found.to_numpy(None if found.dtype.kind == "M" else float), *keys)


def _rank(remember: Remember, column: pd.Series, *, pct: bool = False) -> pd.Series:
    values = _finite(column)
    return values.map(remember(lambda: values.rank(pct=pct).groupby(values).first()))


def _bands(
    cut: Callable, remember: Remember, column: pd.Series, *given: Any, **options: Any
) -> Any:
    """A value outside stated bands has none. Bands found from the data are open at both ends."""
    keyword = "bins" if cut is pd.cut else "q"
    bins = given[0] if given else options.pop(keyword)
    values = _finite(column)
    if cut is pd.cut and not isinstance(bins, Integral):
        if kind(quantity(column)) == "date":
            raise InputError("bands need numbers. For those of years, write day.dt.year")
        for edge in filter(np.isfinite, bins):
            values = snapped(values, edge)
        return pd.cut(values, bins, *given[1:], **options)

    def found() -> tuple[np.ndarray, Any]:
        bands, edges = cut(values, bins, *given[1:], **options, retbins=True)
        return edges[1:-1], bands.dtype

    inner, dtype = remember(found)
    band = np.searchsorted(inner, values, "left" if options.get("right", True) else "right")
    is_named = isinstance(dtype, pd.CategoricalDtype)
    return masked(pd.Categorical.from_codes(band, dtype=dtype) if is_named else band, values)


def _basis(name: str, remember: Remember, column: pd.Series, *given: Any, **options: Any) -> Basis:
    """One of formulaic's transforms, which keep their knots or means in a `state`."""
    from formulaic.transforms import TRANSFORMS

    sizes = [*given[:1], options.get("df"), options.get("degree")]
    width = max([int(size) for size in sizes if isinstance(size, Integral)], default=1)
    if width > MOST_IN_BASIS:
        raise InputError(f"it makes {width:,} columns, and the limit is {MOST_IN_BASIS:,}")
    require_memory(24.0 * width * len(column), "it", "Give it fewer columns")
    state = remember(dict)

    def transform(values: np.ndarray) -> Any:
        return TRANSFORMS[name](values, *given, **options, _state=state)

    values = number(column).to_numpy(float)
    is_finite = np.isfinite(values)
    if not is_finite.any():
        raise InputError("it is undefined in every row")
    if not state and not is_finite.all():
        transform(values[is_finite])
    result = transform(np.where(is_finite, values, values[is_finite][0]))
    return Basis(result, len(result) if isinstance(result, dict) else result.shape[1], ~is_finite)


STATISTICS: dict[str, Callable] = {
    **{f".{name}": partial(_summary, name) for name in (*SUMMARIES, "quantile")},
    **{name: partial(_basis, name) for name in ("poly", "bs")},
    "pd.cut": partial(_bands, pd.cut),
    "pd.qcut": partial(_bands, pd.qcut),
    ".rank": _rank,
    ".transform": _by_group,
}
