"""The values in a condition or a formula that may point at somebody, as in `number != 7000123`.

A value may be printed only if N workers and N firms hold it, in each column that it is set against.
They are counted over the whole source, since a condition may have dropped just those rows.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from akmlib.data import Panel
from akmlib.data.design import column_from
from akmlib.data.expressions import (
    MODULES,
    QUOTED,
    Factor,
    column_of,
    name_of,
    parse_expression,
    uses_of,
)
from akmlib.data.roles import listed
from akmlib.data.variables import Variables
from akmlib.errors import attempt

LARGEST_PLAIN = 10_000  # a larger number may be an ID or a wage, wherever it stands
_LITERAL = rf"`[^`]*`|{QUOTED}|(?<![\w.])(?:0[xob]\w+|\.?\d[\d_.]*(?:[eE][-+]?\d+)?)"


def rare_values(panel: Panel, expressions: Iterable[Factor], minimum: int) -> set[Any]:
    tests: list[tuple[Any, Factor]] = []
    rare = set()
    for expression in expressions:
        for value, columns in _compared(expression.tree, [], expression.columns):
            for column in columns:
                with attempt() as failure:
                    tests.append((value, parse_expression(f"`{column}` == {value!r}")))
                rare |= {value} if failure else set()
    if not tests:
        return rare

    roles = panel.roles
    sides = [listed(roles.worker), listed(roles.firm)]
    uses = uses_of(test for _, test in tests)
    table = panel.source.read(roles.asking(uses, [*sides[0], *sides[1]]))
    ids = [pd.concat([column.values for column in table.of_id(own)], axis=1) for own in sides]
    for value, test in tests:
        is_common = False
        with attempt():  # a text that no row holds is refused
            truth = column_from(test, Variables.of(table, uses_of([test])))
            holds = truth.to_numpy(bool, na_value=False)
            is_common = all(len(own[holds].drop_duplicates()) >= minimum for own in ids)
        rare |= set() if is_common else {value}
    return rare


def without(values: set[Any], expression: str) -> str:
    """The text of an expression or a formula, with "…" for each of these values."""

    def hidden(found: re.Match[str]) -> str:
        try:
            return "…" if ast.literal_eval(found[0]) in values else found[0]
        except (SyntaxError, ValueError):
            return found[0] if found[0].startswith("`") else "…"

    return re.sub(_LITERAL, hidden, expression) if values else expression


def _compared(
    node: ast.AST, columns: list[str], read: list[str]
) -> Iterator[tuple[Any, list[str]]]:
    """Each value, with the columns whose rows it picks out. The 40 of (age-40)**2 has none."""
    if isinstance(node, ast.Constant) and not isinstance(node.value, bool):
        is_long = isinstance(node.value, int | float) and node.value > LARGEST_PLAIN
        yield node.value, columns or (read if is_long else [])
    if _picks_rows(node):
        columns = _columns(node)
    for child in ast.iter_child_nodes(node):
        yield from _compared(child, columns, read)


def _picks_rows(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Compare)
    names_a_level = name_of(node) == "C" and len(node.args) + len(node.keywords) > 1
    return names_a_level or name_of(node) in (".isin", ".between")


def _columns(node: ast.AST) -> list[str]:
    called = {each.func for each in ast.walk(node) if isinstance(each, ast.Call)}
    names = [each for each in ast.walk(node) if isinstance(each, ast.Name) and each not in called]
    return list({column_of(name.id) for name in names if name.id not in MODULES})
