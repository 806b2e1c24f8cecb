"""A factor's Python code, made to work on whole columns of numbers, text and dates."""

import ast
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from akmlib.errors import InputError
from akmlib.panel.controls.formula import Factor

DAY = np.timedelta64(1, "D")


def days(values: Any) -> Any:
    """A duration in days, a date in days since 1970, and anything else as it is."""
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind == "M":
        values = pd.Series(values).dt.tz_localize(None) - pd.Timestamp("1970-01-01")
    return values / DAY if kind in ("m", "M") else values


# What the code may use beside formulaic's own names.
CONTEXT = {"I": days, "pd": pd, "sqrt": np.sqrt}


def rewritten(factor: Factor, frame: pd.DataFrame, data: dict[str, pd.Series]) -> str:
    """The factor's code, with each column put in `data` under a safe name and in the right form."""
    tree, names = factor.tree, dict(factor.columns)
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    columns = {
        node: frame[names[node.id]].infer_objects()
        for node in nodes
        if isinstance(node, ast.Name) and node.id in names and node not in called
    }
    _check_comparisons(factor, nodes, columns)
    logical = [
        child
        for node in nodes
        if isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
        for child in ast.iter_child_nodes(node)
    ]
    cast = [n.value for n in nodes if isinstance(n, ast.Attribute) and n.attr == "astype"]
    calendar = _needs_calendar(tree, {n for n, each in columns.items() if each.dtype.kind in "mM"})
    for node, column in columns.items():
        if column.dtype.kind in "mM" and (calendar or factor.category):
            form = "date"
        elif column.dtype.kind not in "biufmM":
            form, column = "label", _labels(column)
        # A form's name must not depend on the values, since new rows may hold only some of them.
        elif factor.category or node in cast:
            whole = (column.astype(float) % 1 == 0).all()
            form, column = "code", column.astype(np.int64 if whole else float)
        elif node in logical:
            flag = column.isin([0, 1]).all()
            form, column = "flag", column.astype(bool) if flag else days(column).astype(float)
        else:  # floats, since age**2 silently overflows Stata's bytes
            form, column = "number", days(column).astype(float)
        node.id = f"_{names[node.id].encode().hex()}_{form}_"
        data[node.id] = column
    # Formulaic knows a bare call as Python, but other code only in braces.
    bare = isinstance(tree, ast.Name) or (isinstance(tree, ast.Call) and tree.func in called[:1])
    simple = bare and "(" not in ast.unparse(getattr(tree, "func", tree))
    code = ast.unparse(_by_row(tree))
    return code if simple else f"I({code})"


def _labels(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column.astype(str).astype("category")


def _needs_calendar(node: ast.AST, dates: set[ast.Name]) -> bool:
    """Whether `dates` must stay dates, as in `day.dt.month` and `day > "2010-01-01"`."""
    if isinstance(node, ast.Compare) and dates.isdisjoint(ast.walk(node)):
        return False
    return (
        getattr(node, "attr", "") in ("dt", "astype", "Timedelta", "Timestamp")
        or isinstance(getattr(node, "value", 0), str)
        or any(_needs_calendar(child, dates) for child in ast.iter_child_nodes(node))
    )


def _check_comparisons(
    factor: Factor, nodes: list[ast.AST], columns: dict[ast.Name, pd.Series]
) -> None:
    """Text never equals a number, so comparing the two would quietly give a constant."""
    for node in nodes:
        match node:
            case ast.Compare(left=left, comparators=[right]):
                pairs = [(left, right), (right, left)]
            case ast.Call(func=ast.Attribute(value=left, attr="isin"), args=[right]):
                pairs = [(left, right)]
            case _:
                continue
        for name, other in pairs:
            values = [getattr(each, "value", None) for each in getattr(other, "elts", [other])]
            if not isinstance(name, ast.Name) or name not in columns:
                continue
            column, spelt = columns[name], dict(factor.columns)[name.id]
            held = getattr(column.dtype, "categories", column)
            if held.dtype.kind in "biuf" and all(isinstance(v, str) for v in values):
                raise InputError(
                    f"{factor.label} compares {spelt!r}, which holds numbers, with text. Take the "
                    "quotes away, and give a code rather than its value label."
                )
            text = pd.api.types.is_string_dtype(held)
            if text and all(isinstance(v, int | float) for v in values):
                raise InputError(
                    f"{factor.label} compares {spelt!r}, which holds text, with a number. Put the "
                    "value in quotes, or store numbers in that column."
                )


def _by_row(node: Any) -> Any:
    """Python's `and`, `or`, `not`, `if`, `in`, `max` and `a < b < c`, as they act on each row."""
    if not isinstance(node, ast.AST) or isinstance(node, ast.Lambda) or hasattr(node, "generators"):
        return node
    for field, part in ast.iter_fields(node):
        setattr(node, field, [*map(_by_row, part)] if isinstance(part, list) else _by_row(part))
    match node:
        case ast.BoolOp(op=ast.And()):
            return reduce(lambda a, b: _numpy("where", a, b, a), node.values)
        case ast.BoolOp():
            return reduce(lambda a, b: _numpy("where", a, a, b), node.values)
        case ast.UnaryOp(op=ast.Not()):
            return _numpy("logical_not", node.operand)
        case ast.IfExp():
            return _numpy("where", node.test, node.body, node.orelse)
        case ast.Call(func=ast.Name(id="max" | "min" as name), args=[_, _, *_]):
            return reduce(lambda a, b: _numpy(f"{name}imum", a, b), node.args)
        case ast.Compare(ops=[_, _, *_]):
            links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            parts: list[ast.expr] = [ast.Compare(a, [op], [b]) for a, op, b in links]
            return reduce(lambda a, b: _numpy("logical_and", a, b), parts)
        case ast.Compare(
            ops=[ast.In() | ast.NotIn() as op],
            comparators=[
                ast.List() | ast.Tuple() | ast.Set() | ast.Call(func=ast.Name(id="range")) as among
            ],
        ):
            found = _numpy("isin", node.left, ast.List([ast.Starred(among)]))
            return found if isinstance(op, ast.In) else _numpy("logical_not", found)
    return node


def _numpy(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Attribute(ast.Name("np"), name), list(arguments), [])
