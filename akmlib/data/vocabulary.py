"""What a formula may call. No result may depend on the order of the rows.

A function is listed under its name, as "np.where", and a method after a point, as ".where". Each
of `ROWWISE` gives a row a value from that row alone. Any other of numpy's or pandas' is taken to
depend on all the rows, and is left to `statistics`.
"""

import ast
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from akmlib.data.operations import (
    arithmetic,
    as_date,
    choose,
    compare,
    condition,
    converted,
    extreme,
    is_among,
    kind,
    masked,
    number,
    plain,
    rowwise,
)
from akmlib.errors import InputError

MODULES = ("np", "pd", "contr")
ACCESSORS = ("dt", "str", "cat")
BASES = ("poly", "bs", "cr", "cs", "cc", "center", "scale", "standardize")
# With these a formula gives missing values a meaning, so they do not drop their rows.
OF_MISSING = {".fillna", ".isna", ".notna", ".isnull", ".notnull", "np.nan_to_num", "np.isnan"}
OF_MISSING |= {"pd.isna", "pd.notna", "pd.isnull", "pd.notnull", "np.isfinite"}
IN_ORDER = {"lag", "shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "gradient"}
IN_ORDER |= {"cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill", "interpolate"}
IN_ORDER |= {"first", "last", "nth", "iloc", "index", "duplicated", "sort", "sort_values"}


def _select(tests: list, choices: list, default: Any = 0) -> pd.Series:
    pairs = reversed(list(zip(tests, choices, strict=True)))
    return reduce(lambda rest, pair: choose(pair[0], pair[1], rest), pairs, default)


def _clip(column: pd.Series, lower: Any = None, upper: Any = None, **named: Any) -> pd.Series:
    lower = named.get("a_min", named.get("min", lower))
    upper = named.get("a_max", named.get("max", upper))
    if lower is not None:
        column = extreme(operator.ge, column, lower)
    return column if upper is None else extreme(operator.le, column, upper)


def _between(column: pd.Series, left: Any, right: Any, inclusive: str = "both") -> pd.Series:
    above = operator.ge if inclusive in ("both", "left") else operator.gt
    below = operator.le if inclusive in ("both", "right") else operator.lt
    return compare(above, column, left) & compare(below, column, right)


def _require_like_keys(column: pd.Series, rule: Any) -> None:
    keys = list(rule) if isinstance(rule, dict | list) else [rule]
    if kind(column) == "number" and keys and all(isinstance(key, str) for key in keys):
        raise InputError(f"{column.name!r} holds numbers. Give its codes, with no quotes")


def _map(column: pd.Series, rule: Any) -> pd.Series:
    _require_like_keys(column, rule)
    return masked(plain(column).map(rule, na_action="ignore"), column)


def _replace(column: pd.Series, to_replace: Any, *value: Any, **options: Any) -> pd.Series:
    _require_like_keys(column, to_replace)
    return masked(_numbers_or_text(column).replace(to_replace, *value, **options), column)


def _fill(column: pd.Series, value: Any) -> pd.Series:
    is_date = kind(column) == "date" and isinstance(value, str)
    return choose(column.isna(), as_date(value) if is_date else value, column)


def _to_dates(column: pd.Series, **options: Any) -> pd.Series:
    """With no format, pandas would guess one from the first row."""
    if kind(column) == "date":
        return column
    if "unit" in options:
        return pd.to_datetime(number(column), **options)
    options.setdefault("format", "ISO8601")
    return pd.to_datetime(converted(column, str), **options)


def _numbers_or_text(column: pd.Series) -> pd.Series:
    return number(column) if kind(column) == "number" else plain(column)


def _same(value: Any) -> Any:
    return value


OPERATORS = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "truediv": operator.truediv,
    "floordiv": operator.floordiv,
    "mod": operator.mod,
    "pow": operator.pow,
}
COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_NUMERIC = {
    name: function
    for name, function in vars(np).items()
    if (isinstance(function, np.ufunc) and function.signature is None and function.nout == 1)
    or name in ("round", "around", "digitize", "searchsorted", "interp", "polyval", "isclose")
    or name in ("sinc", "float64")
}
ROWWISE: dict[str, Callable] = {
    **{f"np.{name}": partial(rowwise, function) for name, function in _NUMERIC.items()},
    **{name: partial(rowwise, _NUMERIC[name]) for name in ("abs", "sqrt", "exp", "exp2", "round")},
    **{name: partial(rowwise, _NUMERIC[name]) for name in ("log", "log2", "log10")},
    **{f".{name}": partial(rowwise, _NUMERIC[name]) for name in ("abs", "round")},
    **{f".{name}": partial(arithmetic, each) for name, each in OPERATORS.items()},
    **{f".{name}": partial(compare, each) for name, each in COMPARISONS.items()},
    **dict.fromkeys(["I", "np.array", "np.asarray", "pd.Series", ".to_numpy", ".copy"], _same),
    **dict.fromkeys(["max", "np.maximum"], partial(extreme, operator.ge)),
    **dict.fromkeys(["min", "np.minimum"], partial(extreme, operator.le)),
    **dict.fromkeys([".isin", "np.isin"], is_among),
    **dict.fromkeys([".map", ".apply"], _map),
    **dict.fromkeys([".isna", ".isnull", "pd.isna", "pd.isnull", "np.isnan"], pd.isna),
    **dict.fromkeys([".notna", ".notnull", "pd.notna", "pd.notnull"], pd.notna),
    "np.isfinite": lambda column: np.isfinite(number(column)),
    "np.nan_to_num": lambda column, **ends: pd.Series(np.nan_to_num(number(column), **ends)),
    "np.logical_and": lambda left, right: condition(left) & condition(right),
    "np.logical_or": lambda left, right: condition(left) | condition(right),
    "np.where": choose,
    "np.select": lambda condlist, choicelist, default=0: _select(condlist, choicelist, default),
    "np.clip": _clip,
    "pd.Categorical": lambda column, *levels, **options: _numbers_or_text(column).astype(
        pd.CategoricalDtype(*levels, **options)
    ),
    "pd.to_datetime": _to_dates,
    "pd.to_numeric": lambda column, **options: pd.to_numeric(plain(column), **options),
    "pd.to_timedelta": lambda column, unit: pd.to_timedelta(number(column), unit),
    "pow": partial(arithmetic, operator.pow),
    "sum": lambda values: reduce(partial(arithmetic, operator.add), values),
    ".astype": converted,
    ".between": _between,
    ".clip": _clip,
    ".fillna": _fill,
    ".mask": lambda column, test, other=None: choose(test, other, column),
    ".replace": _replace,
    ".where": lambda column, test, other=None: choose(test, column, other),
}


def name_of(call: ast.Call) -> str:
    """As the tables above list it. The methods of `.dt` and `.str` go by that name."""
    match call.func:
        case ast.Attribute(value=ast.Name(id=module)) if module in MODULES:
            return ast.unparse(call.func)
        case ast.Attribute(value=ast.Attribute(attr=accessor)) if accessor in ACCESSORS:
            return accessor
        case ast.Attribute(attr=method):
            return f".{method}"
        case ast.Name(id="min" | "max" | "sum" as name) if len(call.args) == 1:
            return name if isinstance(call.args[0], ast.List | ast.Tuple) else f"np.{name}"
    return ast.unparse(call.func)


def check(node: ast.AST) -> None:
    """Refuse a part of a formula, which reads a column, if it may not mean what it says."""
    match node:
        case ast.Call(func=ast.Name(id=name)) | ast.Attribute(attr=name) if name in IN_ORDER:
            raise in_order(name)
        case ast.Call() if "." not in (name := name_of(node)) and not is_rowwise(name):
            if name not in (*BASES, "len"):
                raise InputError(
                    f"a formula does not know {name}(). Use numpy's or pandas' functions, as in "
                    "np.log(x), or make the column first"
                )
        case ast.Compare(ops=[ast.Eq()], comparators=[ast.Constant(1)]):
            pass  # a & b == 1 is the same however it is bracketed
        case ast.Compare() if any(map(_joins_conditions, [node.left, *node.comparators])):
            raise InputError(
                "Python applies & and | before it compares. Put each comparison in brackets, as "
                "in (part == 1) & (temp == 0), or write `and` and `or`"
            )
        case ast.Lambda() | ast.ListComp() | ast.GeneratorExp():
            raise InputError("a loop or a lambda cannot read a column. Write `a if x > 0 else b`")


def is_rowwise(name: str) -> bool:
    # The bands of pd.cut depend at most on the least and the greatest value.
    return name in ROWWISE or name in ("C", "pd.cut", *ACCESSORS)


def in_order(name: str) -> InputError:
    return InputError(
        f"{name} depends on the order of the rows, and knows neither worker nor time. Make the "
        "column first. For a lag: frame['before'] = frame.sort_values('year').groupby('worker')"
        "['x'].shift(), or in Stata, after xtset, generate before = L.x"
    )


def _joins_conditions(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor)
