"""A factor's code, worked out on whole columns by the rules of `operations` and `vocabulary`."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from akmlib.data import statistics
from akmlib.data.factors import Factor
from akmlib.data.formula import unusable
from akmlib.data.operations import (
    arithmetic,
    choose,
    compare,
    condition,
    converted,
    is_among,
    is_column,
    is_year,
    joined,
    kind,
    masked,
    plain,
)
from akmlib.data.variables import PERIOD, Variables
from akmlib.data.vocabulary import ACCESSORS, BASES, ROWWISE, in_order, name_of
from akmlib.errors import InputError
from akmlib.notices import Notice

OPERATIONS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
LOGIC: dict[type, Any] = {
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
}


@dataclass(frozen=True)
class Categories:
    """What C() is given. `contrasts` and `options` are formulaic's."""

    values: pd.Series
    contrasts: Any = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Expression:
    """`memory` keeps what depends on the other rows, such as a mean, by the code that asks for it.

    An empty one is filled from these rows. One that an earlier fit has filled is used as it is.
    """

    factor: Factor
    variables: Variables
    memory: dict[str, Any] = field(default_factory=dict)

    def evaluate(self) -> Any:
        """A column, `Categories`, or a `statistics.Basis`."""
        try:
            with np.errstate(all="ignore"):
                result = self._value(self.factor.tree)
            if not isinstance(result, pd.Series | Categories | statistics.Basis):
                raise InputError("it does not give each row a value")
        except InputError as error:
            raise self.factor.refusal(error) from None
        except Exception as error:  # numpy and pandas raise many kinds
            raise unusable(self.factor.label, error) from None
        return result

    def _value(self, node: ast.expr) -> Any:
        value = self._value
        if node not in self.factor.varying:
            return _constant(node)
        match node:
            case ast.Name(id=name):
                return self.variables.frame[dict(self.factor.columns)[name]]
            case ast.BoolOp(op=op, values=parts):
                return reduce(partial(joined, LOGIC[type(op)]), map(value, parts))
            case ast.BinOp(left, op, right) if type(op) in LOGIC:
                return LOGIC[type(op)](condition(value(left)), condition(value(right)))
            case ast.BinOp(left, op, right) if type(op) in OPERATIONS:
                return arithmetic(OPERATIONS[type(op)], value(left), value(right))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~condition(value(operand))
            case ast.UnaryOp(op, operand):
                sign = -1 if isinstance(op, ast.USub) else 1
                return arithmetic(operator.mul, sign, value(operand))
            case ast.Compare(left, ops, others):
                links = zip(ops, pairwise([left, *others]), strict=True)
                return reduce(operator.and_, (self._compare(op, *sides) for op, sides in links))
            case ast.IfExp(test, body, orelse):
                return choose(value(test), value(body), value(orelse))
            case ast.List(parts) | ast.Tuple(parts):
                return [value(part) for part in parts]
            case ast.Attribute(ast.Attribute(owner, accessor), name) if accessor in ACCESSORS:
                return self._through(accessor, owner, operator.attrgetter(name))
            case ast.Subscript(ast.Attribute(owner, "str"), place):
                return self._through("str", owner, operator.itemgetter(_constant(place)))
            case ast.Subscript(owner, place) if place in self.factor.varying:
                return choose(value(place), value(owner))
            case ast.Attribute(owner, "size"):
                return statistics.of_all_rows(
                    "len", partial(self._remember, node), [value(owner)], {}
                )
            case ast.Attribute(owner, "values"):
                return value(owner)
            case ast.Attribute(owner, "week" | "year" | "day" as name):
                return getattr(value(owner), name)
            case ast.Subscript(owner, place) if isinstance(table := value(owner), pd.DataFrame):
                return table[_constant(place)]
            case ast.Subscript():
                raise in_order("A position in [ ]")
            case ast.Call():
                return self._call(node)
        raise InputError(
            "a formula cannot hold that. See docs/controls.md, or make the column first"
        )

    def _call(self, call: ast.Call) -> Any:
        name = name_of(call)
        parts = call.args
        if name.startswith("."):
            parts = [call.func.value, *parts]  # type: ignore[attr-defined]
        if name in (".isin", "np.isin") and len(parts) == 2:
            return self._compare(ast.In(), *parts)
        values: list[Any] = []
        for part in parts:
            if isinstance(part, ast.Starred):
                values.extend(self._value(part.value))
            else:
                values.append(self._value(part))
        options = {str(word.arg): self._value(word.value) for word in call.keywords}
        remember = partial(self._remember, call)
        match call.func:
            case ast.Attribute(ast.Attribute(owner), method) if name in ACCESSORS:
                if method == "cat" and not values and "others" not in options:
                    raise in_order("str.cat")
                invoke = operator.methodcaller(method, *map(_plain_if_column, values), **options)
                return self._through(name, owner, invoke, *values)
        if name == "C":
            contrasts = values[1] if len(values) > 1 else options.pop("contrasts", None)
            return Categories(values[0], contrasts, options)
        if name in ("min", "max") and len(values) == 1:
            values = values[0]
        if name in ROWWISE:
            result = ROWWISE[name](*values, **options)
            if name in (".astype", "pd.Categorical") and result.dtype == "category":
                return result.cat.set_categories(remember(lambda: result.cat.categories))
            return result
        if name in BASES:
            return statistics.basis(name, remember(dict), *values, **options)
        return statistics.of_all_rows(name, remember, values, options)

    def _through(self, accessor: str, owner: ast.expr, get: Callable, *others: Any) -> Any:
        """What `get` takes from a column's `.dt`, `.str` or `.cat`."""
        column = self._value(owner)
        if accessor == "str" and (labels := self._labels(owner, column)):
            column = plain(column).map(labels).astype(object)
        elif accessor == "str":
            column = plain(column) if kind(column) == "text" else converted(column, str)
        elif accessor == "dt" and kind(column) == "number":
            raise InputError(f".dt needs dates, and {column.name!r} holds numbers")
        result = get(getattr(column, accessor))
        return result if isinstance(result, pd.DataFrame) else masked(result, column, *others)

    def _labels(self, node: ast.expr, column: pd.Series) -> Mapping[Any, str]:
        return self.variables.labels.get(str(column.name), {}) if isinstance(node, ast.Name) else {}

    def _remember(self, node: ast.AST, compute: Callable[[], Any]) -> Any:
        code = ast.unparse(node)
        if code not in self.memory:
            self.memory[code] = compute()
        return self.memory[code]

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        one, other = self._value(left), self._value(right)
        if isinstance(op, ast.In | ast.NotIn):
            if is_column(other):
                other = self._remember(ast.List([right]), other.dropna().unique)
            elif np.iterable(other) and not isinstance(other, str):
                other = [code for each in other for code in self._codes(left, one, each)]
            return is_among(one, other) if isinstance(op, ast.In) else ~is_among(one, other)
        if type(op) not in OPERATIONS:
            raise InputError("`is` does not act on a column. Write == or x.isna()")
        for node, column, given in ((left, one, other), (right, other, one)):
            if _cuts_a_period(op, column, given):
                self._note(
                    "period_is_a_day",
                    "In {term}, the text in quotes is read as the first day of its period. For "
                    "whole periods write day <= 2007, or day < '2007-07-01'.",
                )
            if isinstance(given, str) and isinstance(op, ast.Eq | ast.NotEq):
                equal = is_among(column, self._codes(node, column, given))
                return equal if isinstance(op, ast.Eq) else ~equal
            is_count = kind(given) == "number" and not is_year(given)
            if kind(column) == "date" and is_count and not is_year(given // 10_000):
                self._note(
                    "date_against_number",
                    "{term} compares a date with a number, which is read as days since 1970. "
                    "To be sure, write the date in quotes, as in '2010-12-31'.",
                )
        return compare(OPERATIONS[type(op)], one, other)

    def _codes(self, node: ast.expr, column: Any, given: Any) -> list[Any]:
        """What `given` stands for in the column: itself, or the codes that have it as a label."""
        if not isinstance(given, str) or not is_column(column):
            return [given]
        labels = self._labels(node, column)
        if codes := [code for code, label in labels.items() if label == given]:
            return codes
        if kind(column) == "text" and not (converted(column, str) == given).any():
            self._note(
                "text_never_held", "{term} looks for a text that no row holds. Check its spelling."
            )
        return [given]

    def _note(self, code: str, template: str) -> None:
        self.variables.notices.append(Notice(code, template, term=self.factor.label))


def _plain_if_column(value: Any) -> Any:
    return plain(value) if is_column(value) else value


def _cuts_a_period(op: ast.cmpop, column: Any, given: Any) -> bool:
    """Whether it is like day <= "2007", which leaves out all but one day of that year."""
    if not isinstance(given, str) or not is_column(column) or kind(column) != "date":
        return False
    is_period = re.fullmatch(rf"\d{{4}}|{PERIOD}", given.lower())
    has_days = (plain(column).dt.day > 1).any()
    return bool(is_period and has_days) and not isinstance(op, ast.GtE | ast.Lt)


def _constant(node: ast.expr) -> Any:
    """Code that reads no column, such as a list of bands or a contrast, is plain Python."""
    from formulaic.transforms import TRANSFORMS

    names = {**TRANSFORMS, "pd": pd, "sqrt": np.sqrt}
    if isinstance(node, ast.Slice):
        ends = (node.lower, node.upper, node.step)
        return slice(*(end and _constant(end) for end in ends))
    return eval(compile(ast.Expression(node), "<formula>", "eval"), names)
