"""What a formula takes from all the rows: means, ranks, quantiles' bands and splines.

Each is worked out on the rows that have a value, and refused if it changes when they are shuffled.
`remember` runs that work for the fit's rows, and gives the same answer back for new ones. So a
prediction uses the control that was fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.data.operations import is_column, kind, masked, number, plain
from akmlib.data.vocabulary import in_order
from akmlib.errors import InputError
from akmlib.runtime.memory import require_memory

Remember = Callable[[Callable[[], Any]], Any]
MOST_IN_BASIS = 1000
# These give all the rows of a group one value, which new rows of that group can take too.
SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "count", "size", "nunique")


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


class Lookup(dict):
    """A value for each group or quantile. It suits `.map`, and cannot pass for a column."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(list(self.values()), dtype)


def of_all_rows(name: str, remember: Remember, values: list, options: dict[str, Any]) -> Any:
    if name in ("pd.cut", "pd.qcut"):
        return _bands(getattr(pd, name[3:]), remember, values[0], values[1:], options)
    if name == ".groupby":
        keys = values[1] if values[1:] else options["by"]
        keys = keys if isinstance(keys, list) else [keys]
        if not all(map(is_column, keys)):
            raise InputError("groupby needs columns, without quotes, as in x.groupby(firm)")
        return Grouped(values[0], keys)

    inputs = [_values(column) for column in _columns([*values, *options.values()])]
    keys = inputs
    summary = [*values[1:], options.get("func")][0]
    if name == ".transform" and isinstance(values[0], Grouped) and summary in SUMMARIES:
        keys = inputs[1:]
        if summary == "size":  # which counts the rows with no value too
            inputs = keys

    def compute() -> Any:
        rows = np.flatnonzero(np.logical_and.reduce([column.notna() for column in inputs]))
        result = _run(name, values, options, rows)
        shuffled = _run(name, values, options, np.random.default_rng(0).permutation(rows))
        if not _agree(result, shuffled):
            raise in_order(name.rpartition(".")[2])
        if not isinstance(result, pd.Series | pd.DataFrame):
            return result
        result.index = pd.MultiIndex.from_arrays([key.iloc[rows] for key in keys])
        return result[~result.index.duplicated()]

    found = remember(compute)
    if not isinstance(found, pd.Series | pd.DataFrame):
        return found
    found = found.reindex(pd.MultiIndex.from_arrays(keys)).reset_index(drop=True)
    if isinstance(found, pd.Series):
        return masked(found, *keys)
    undefined = ~np.isfinite(found.to_numpy()).all(axis=1)
    return Basis(dict(found.fillna(0).items()), found.shape[1], undefined)


def _columns(values: list) -> list[pd.Series]:
    found = []
    for value in values:
        if isinstance(value, Grouped):
            found += [value.values, *value.keys]
        elif isinstance(value, list):
            found += _columns(value)
        elif is_column(value):
            found.append(value)
    return found


def _values(column: pd.Series) -> pd.Series:
    if kind(column) != "number":
        return plain(column)
    numbers = number(column)
    return numbers.where(np.isfinite(numbers))


def _run(name: str, values: list, options: dict[str, Any], rows: Integers) -> Any:
    """On these rows, in this order. A value for each row comes back in the rows' own order."""

    def taken(value: Any) -> Any:
        if isinstance(value, Grouped):
            return taken(value.values).groupby(taken(value.keys))
        if isinstance(value, list):
            return [taken(each) for each in value]
        return _values(value).iloc[rows].reset_index(drop=True) if is_column(value) else value

    arguments = taken(values)
    owner, _, path = name.partition(".")
    if name == "len":
        function: Any = len
    else:
        function = attrgetter(path)({"np": np, "pd": pd}[owner] if owner else arguments.pop(0))
    result = function(*arguments, **{word: taken(value) for word, value in options.items()})

    if isinstance(result, tuple):
        raise InputError("it gives several things at once. Make the column first")
    if np.ndim(result) > 1:
        return pd.DataFrame(result).astype(float).set_axis(rows).sort_index()
    if np.ndim(result) == 0:
        return result
    if is_column(result) and not result.index.equals(pd.RangeIndex(len(rows))):
        return Lookup(result.sort_index().items())
    if len(result) != len(rows):
        return np.sort(result) if name.endswith("unique") else result
    return pd.Series(result).set_axis(rows).sort_index()


def _agree(one: Any, other: Any) -> bool:
    """To rounding, since a sum's last digits depend on its order."""
    one, other = (np.atleast_1d(np.asarray(each)) for each in (one, other))
    if one.dtype.kind == other.dtype.kind == "f" and one.shape == other.shape:
        size = np.abs(one[np.isfinite(one)]).max(initial=1)
        return np.allclose(one, other, rtol=0, atol=1e-9 * size, equal_nan=True)
    if one.size == other.size == 1 and kind(one[0]) in ("date", "duration"):
        return bool(abs(one[0] - other[0]) < pd.Timedelta(seconds=1))
    return pd.Series(one).equals(pd.Series(other))


def _bands(
    cut: Callable, remember: Remember, column: pd.Series, others: list, options: dict[str, Any]
) -> pd.Series:
    """A value outside stated bands has none. Bands found from the data are open at both ends."""
    options = dict(options)
    keyword = "bins" if cut is pd.cut else "q"
    bins = others[0] if others else options.pop(keyword)
    if cut is pd.cut and not isinstance(bins, Integral):
        edges = bins if isinstance(bins, pd.IntervalIndex) else np.asarray(bins).tolist()
        if not isinstance(bins, pd.IntervalIndex) and kind(edges[0]) == "number":
            column = number(column)
        return masked(pd.cut(plain(column), edges, *others[1:], **options), column)

    def found() -> tuple[np.ndarray, Any]:
        bands, edges = cut(_values(numbers), bins, *others[1:], **options, retbins=True)
        return edges[1:-1], bands.dtype

    numbers = number(column)
    inner, dtype = remember(found)
    band = np.searchsorted(inner, numbers, "left" if options.get("right", True) else "right")
    if isinstance(dtype, pd.CategoricalDtype):
        band = pd.Categorical.from_codes(band, dtype=dtype)
    return masked(band, _values(numbers))


def basis(name: str, state: dict, column: pd.Series, /, *others: Any, **options: Any) -> Any:
    """One of formulaic's transforms, which keep their knots or means in `state`."""
    from formulaic.transforms import TRANSFORMS

    sizes = [*others[:1], options.get("df"), options.get("degree")]
    width = max([int(size) for size in sizes if isinstance(size, Integral)], default=1)
    if width > MOST_IN_BASIS:
        raise InputError(f"it makes {width:,} columns, and the limit is {MOST_IN_BASIS:,}")
    require_memory(24.0 * width * len(column), "it", "Give it fewer columns")

    def transform(values: np.ndarray) -> Any:
        return TRANSFORMS[name](values, *others, **options, _state=state)

    values = number(column).to_numpy(float)
    is_finite = np.isfinite(values)
    if not is_finite.any():
        raise InputError("it is undefined in every row")
    if not state and not is_finite.all():
        transform(values[is_finite])
    result = transform(np.where(is_finite, values, values[is_finite][0]))
    if isinstance(result, dict) or np.ndim(result) > 1:
        width = len(result) if isinstance(result, dict) else result.shape[1]
        return Basis(result, width, ~is_finite)
    return pd.Series(np.where(is_finite, result, np.nan))
