"""One factor of a formula's term: its code, the columns that it reads, and what it asks of them."""

import ast
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from akmlib.data.variables import Use
from akmlib.data.vocabulary import MODULES, OF_MISSING, check, is_rowwise, name_of
from akmlib.errors import InputError

# These take a column of any kind, so they say nothing of whether its text stands for numbers.
OF_ANY_KIND = {"C", "I", "pd.Categorical", "np.where", ".where", ".mask", ".map", ".apply"}
OF_ANY_KIND |= {".replace", ".groupby", ".value_counts", ".nunique", ".unique", ".astype"}
OF_ANY_KIND |= {".isin", "np.isin", ".eq", ".ne", "pd.to_datetime", *OF_MISSING}


@dataclass(frozen=True)
class Factor:
    """Python `code`, in which `columns` maps names to the data's columns. `label` is as written."""

    label: str
    code: str
    columns: tuple[tuple[str, str], ...]

    def __post_init__(self) -> None:
        for node in ast.walk(self.tree):
            if node in self.varying:
                try:
                    check(node)
                except InputError as error:
                    raise self.refusal(error) from None

    def refusal(self, error: InputError) -> InputError:
        return type(error)(f"{self.label} cannot be used: {str(error).rstrip('.')}.")

    @cached_property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @cached_property
    def varying(self) -> set[ast.AST]:
        """The parts of `tree` that read a column. The others are constants."""
        found: set[ast.AST] = set(column_nodes(self.tree))
        for node in reversed(list(ast.walk(self.tree))):
            if not found.isdisjoint(ast.iter_child_nodes(node)):
                found.add(node)
        return found

    @property
    def category(self) -> str | None:
        """The column, if this factor is C(column)."""
        match self.tree:
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                return dict(self.columns)[name]
        return None

    @property
    def is_rowwise(self) -> bool:
        """Whether a row's value depends on that row alone, as a spline's does not."""
        calls = [node for node in self.varying if isinstance(node, ast.Call)]
        counts_rows = any(getattr(node, "attr", "") == "size" for node in self.varying)
        return all(is_rowwise(name_of(call)) for call in calls) and not counts_rows

    @property
    def uses(self) -> list[tuple[str, Use]]:
        """Each time that a column is read, and what for."""
        parent = {child: node for node in self.varying for child in ast.iter_child_nodes(node)}
        found = []
        for node in column_nodes(self.tree):
            above: list[ast.AST] = [node]
            while above[-1] in parent:
                above.append(parent[above[-1]])
            use = _use(above[1:])
            if any(isinstance(each, ast.Call) and name_of(each) in OF_MISSING for each in above):
                use |= Use.MAY_BE_MISSING
            found.append((dict(self.columns)[node.id], use))
        return found


def _use(above: list[ast.AST]) -> Use:
    """From what stands round a column's name, nearest first."""
    match above:
        case []:
            return Use.ALONE
        case [ast.Call(func=ast.Name(id="C")), *_]:
            return Use.CATEGORY
        case [ast.Attribute(attr="str"), *_]:
            return Use.TEXT
        case [ast.Attribute(), ast.Call() as call, *_] | [ast.Call() as call, *_]:
            if name_of(call) == ".astype" and "str" in ast.unparse(call.args or call.keywords):  # type: ignore[arg-type]
                return Use.TEXT
            if name_of(call) in (".isin", "np.isin", ".eq", ".ne"):
                return _matched_with(call.args)
            return Use.COMPUTED if name_of(call) in OF_ANY_KIND else Use.NUMBER
        case [ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], others), *_]:
            return _matched_with([left, *others])
        case [ast.Attribute(attr="cat") | ast.IfExp() | ast.List() | ast.keyword(), *_]:
            return Use.COMPUTED
    return Use.NUMBER


def _matched_with(sides: list[ast.expr]) -> Use:
    parts = [part for side in sides for part in getattr(side, "elts", [side])]
    constants = [part.value for part in parts if isinstance(part, ast.Constant)]
    if not constants:
        return Use.COMPUTED
    return Use.TEXT if isinstance(constants[0], str) else Use.NUMBER


def column_nodes(tree: ast.AST) -> list[ast.Name]:
    """The names that stand for columns: not functions, modules, types, contrasts or local names."""
    others: set[ast.AST] = set()
    local = set()
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Attribute(attr="astype" | "map" | "apply" | "transform")):
                others.update(node.args)
            case ast.Call(func=ast.Name(id="C")):
                others.update([node.func, *node.args[1:], *(word.value for word in node.keywords)])
            case ast.Call():
                others.add(node.func)
            case ast.Attribute(value=ast.Name(id=name)) if name in MODULES:
                if name != "pd" or hasattr(pd, node.attr):
                    others.add(node.value)
            case ast.arg(arg=name) | ast.Name(id=name, ctx=ast.Store()):
                local.add(name)
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return [node for node in names if node not in others and node.id not in local]
