"""An expression's value in each row, by the rules of `operations` and `functions`."""

import ast
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from akmlib.data.expressions import Factor, as_written, column_of, name_of
from akmlib.data.functions import (
    DATE_PARTS,
    ROWWISE,
    STATISTICS,
    Basis,
    Categories,
    sum_contrasts,
)
from akmlib.data.operations import (
    arithmetic,
    choose,
    compare,
    condition,
    is_column,
    kind,
    masked,
    quantity,
    text,
)
from akmlib.data.variables import Variables
from akmlib.errors import InputError

ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
LOGIC: dict[type, Any] = {
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
}
# Each comparison, and the same with its sides swapped.
COMPARISONS: dict[type, Any] = {
    ast.Eq: (operator.eq, operator.eq),
    ast.NotEq: (operator.ne, operator.ne),
    ast.Lt: (operator.lt, operator.gt),
    ast.LtE: (operator.le, operator.ge),
    ast.Gt: (operator.gt, operator.lt),
    ast.GtE: (operator.ge, operator.le),
}


@dataclass(frozen=True)
class Expression:
    """A factor on some rows. `memory` keeps what depends on the other rows, such as a mean.

    An empty one is filled from these rows. One that an earlier fit has filled is used as it is.
    With `all_held`, each number that a column is said to equal must be in one of the rows.
    """

    factor: Factor
    variables: Variables
    memory: dict[str, Any] = field(default_factory=dict)
    all_held: bool = False

    def evaluate(self) -> pd.Series | Categories | Basis:
        try:
            with np.errstate(all="ignore"):
                result = self._value(self.factor.tree)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise self.factor.refusal(str(error).splitlines()[0]) from None
        if not isinstance(result, pd.Series | Categories | Basis):
            raise self.factor.refusal("it does not give each row one value")
        return result

    def _value(self, node: ast.expr) -> Any:
        value = self._value
        match node:
            case ast.Constant(bool() | int() | float() | str() as constant):
                return constant
            case ast.Name(id=name):
                return self.variables.frame[column_of(name)]
            case ast.List(parts) | ast.Tuple(parts) | ast.Set(parts):
                return [value(part) for part in parts]
            case ast.BinOp(left, op, right) if type(op) in ARITHMETIC:
                return arithmetic(ARITHMETIC[type(op)], value(left), value(right))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~condition(value(operand))
            case ast.UnaryOp(op, operand):
                sign = -1 if isinstance(op, ast.USub) else 1
                return arithmetic(operator.mul, sign, value(operand))
            case ast.BoolOp(op, parts):
                return reduce(LOGIC[type(op)], (condition(value(part)) for part in parts))
            case ast.BinOp(left, op, right) if type(op) in LOGIC:
                return LOGIC[type(op)](condition(value(left)), condition(value(right)))
            case ast.Compare(left, ops, others):
                links = zip(ops, pairwise([left, *others]), strict=True)
                return reduce(operator.and_, (self._compare(op, *sides) for op, sides in links))
            case ast.IfExp(test, body, orelse):
                return choose(value(test), value(body), value(orelse))
            case ast.Attribute(ast.Name(id="np"), "inf" | "pi" as name):
                return getattr(np, name)
            case ast.Attribute(ast.Name(id="contr"), "sum"):
                return sum_contrasts()
            case ast.Attribute(ast.Attribute(owner, "dt"), part) if part in (*DATE_PARTS, "days"):
                return _part_of_date(quantity(value(owner)), part)
            case ast.Subscript(ast.Attribute(owner, "str"), place):
                return self._letters(owner, place)
            case ast.Call():
                return self._call(node)
        raise InputError(
            f"a formula cannot hold {as_written(ast.unparse(node))}. docs/controls.md lists what "
            "it can. Make any other column first"
        )

    def _call(self, call: ast.Call) -> Any:
        name = name_of(call)
        parts = call.args
        if isinstance(call.func, ast.Attribute) and name.startswith("."):
            parts = [call.func.value, *parts]
        if name == ".isin":
            return self._compare(ast.In(), *parts)
        values = [self._value(part) for part in parts]
        options = {str(word.arg): self._value(word.value) for word in call.keywords}
        if name == "I" and all(isinstance(part, ast.Name) for part in parts):
            return quantity(*values, **options)  # for a slope, even in text such as 2003q1
        if name in ROWWISE:
            return ROWWISE[name](*values, **options)
        return STATISTICS[name](partial(self._remember, call), *values, **options)

    def _letters(self, owner: ast.expr, place: ast.expr) -> pd.Series:
        """As in code.str[:2]."""
        column = text(self._value(owner))
        if isinstance(place, ast.Slice):
            ends = (end and self._value(end) for end in (place.lower, place.upper, place.step))
            cut = column.cat.categories.str[slice(*ends)]
        else:
            cut = column.cat.categories.str[self._value(place)]
        codes, levels = pd.factorize(cut, sort=True)
        return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[column.cat.codes], levels))

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> pd.Series:
        one, other = self._value(left), self._value(right)
        if isinstance(op, ast.In | ast.NotIn):
            if not (is_column(one) and isinstance(other, list) and other):
                raise InputError("`in` needs a column and a list, as in job in ['a', 'b']")
            is_among = reduce(operator.or_, (self._equals(left, one, each) for each in other))
            return is_among if isinstance(op, ast.In) else ~is_among
        if type(op) not in COMPARISONS:
            raise InputError("`is` does not act on a column. Write == or x.isna()")
        operation, swapped = COMPARISONS[type(op)]
        if not is_column(one):
            one, other = other, one
            left, operation = right, swapped
        if not is_column(one):
            raise InputError("it compares two constants. Name a column")
        if operation in (operator.eq, operator.ne):
            equals = self._equals(left, one, other)
            return equals if operation is operator.eq else ~equals
        return compare(operation, one, self._stored(left, one, other)[0])

    def _equals(self, node: ast.expr, column: pd.Series, given: Any) -> pd.Series:
        """A text that no row of the source holds is a slip far more often than not."""
        values = self._stored(node, column, given)
        equals = reduce(operator.or_, (compare(operator.eq, column, value) for value in values))
        if isinstance(given, str) and kind(column) == "text":
            held = text(column).cat.categories
            if not self._remember(ast.Tuple([node, ast.Constant(given)]), lambda: given in held):
                raise InputError(f"no row holds {given!r}. There are {_some(held)}")
        elif self.all_held and not is_column(given) and not equals.any():
            raise InputError(f"no row holds {given!r}")
        return equals

    def _stored(self, node: ast.expr, column: pd.Series, given: Any) -> list[Any]:
        """What `given` stands for in the column: itself, or the codes that have it as a label."""
        labels: Mapping = {}
        if isinstance(node, ast.Name) and isinstance(given, str):
            labels = self.variables.labels.get(column_of(node.id), {})
        codes = [code for code, label in labels.items() if label == given]
        if labels and not codes and kind(column) == "number":
            raise InputError(
                f"no value has the label {given!r}. There are {_some(labels.values())}"
            )
        return codes or [given]

    def _remember(self, node: ast.AST, compute: Callable[[], Any]) -> Any:
        code = ast.unparse(node)
        if code not in self.memory:
            self.memory[code] = compute()
        return self.memory[code]


def _part_of_date(column: pd.Series, part: str) -> pd.Series:
    if part == "days" and kind(column) == "number":  # as a difference of dates is
        return masked(column // 1, column)
    if kind(column) != "date":
        raise InputError(f".dt needs dates, and {column.name!r} holds numbers")
    return masked(getattr(column.dt, part), column)


def _some(levels: Iterable[str]) -> str:
    listed = [repr(level) for level in levels]
    shown = ", ".join(listed[:8])
    return f"{shown} and others" if len(listed) > 8 else shown
