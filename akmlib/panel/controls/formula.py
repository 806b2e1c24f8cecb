"""A formula's text: its terms, the columns that they read, and the spellings that lose a term.

Formulaic parses it. In its grammar `**`, `*` and `-` act on sets of terms, not on numbers, so
`(age-40)**2` is plain `age`. Such spellings are refused here.
"""

import ast
import keyword
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from akmlib.errors import InputError

EXAMPLE = "C(year) + I((age-40)**2) + I((age-40)**3)"
MODULES = ("np", "contr")
_POOLING = {
    "mean",
    "median",
    "std",
    "var",
    "min",
    "max",
    "sum",
    "average",
    "quantile",
    "percentile",
}
_POOLING |= {"qcut", "rank", "groupby", "shift", "diff", "cumsum"}
_STATEMENTS = set(keyword.kwlist) - {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
# What names a column in a way that Python cannot parse. Strings are matched so as to be passed by.
_AWKWARD = re.compile(
    r"`(?P<ticked>[^`]*)`|\bQ\((?P<quote>['\"])(?P<quoted>.*?)(?P=quote)\)|'[^']*'|\"[^\"]*\""
    r"|(?<=\bC\()\s*(?P<alone>\d+|and|or|not|in|is|if|else|for|lambda)\s*(?=[,)])"
    rf"|(?<![\w.])(?P<word>{'|'.join(_STATEMENTS - {'True', 'False', 'None'})})\b"
)


@dataclass(frozen=True)
class Factor:
    """One factor of a term: Python `code`, in which `columns` maps names to the data's columns."""

    label: str
    code: str
    columns: tuple[tuple[str, str], ...]

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @property
    def category(self) -> str | None:
        """The column, if this factor is C(column)."""
        match self.tree:
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                return dict(self.columns)[name]
        return None

    @property
    def is_rowwise(self) -> bool:
        """Whether a row's value surely depends on that row alone, as a spline's does not."""
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call):
                *owner, name = ast.unparse(node.func).split(".")
                plain = name in ("C", "I", "abs", "where", "clip", "astype", "isin", "between")
                if not (plain or owner == ["contr"] or isinstance(getattr(np, name, 0), np.ufunc)):
                    return False
            elif isinstance(node, ast.Subscript | ast.comprehension | ast.MatMult) or (
                isinstance(node, ast.Attribute) and node.attr in ("index", "size", "shape")
            ):
                return False
        return True

    @property
    def pools_rows(self) -> bool:
        """Whether it takes a mean, a rank or the like, which depends on the other rows."""
        return any(getattr(node, "attr", "") in _POOLING for node in ast.walk(self.tree))


Term = tuple[Factor, ...]


def formula_columns(formula: str) -> list[str]:
    """The names of the columns that a formula reads."""
    return columns_of(parse(formula))


def category_columns(formula: str) -> list[str]:
    """The columns that a formula reads as categories, with C()."""
    named = [factor.category for term in parse(formula) for factor in term]
    return [name for name in formula_columns(formula) if name in named]


def columns_of(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(name for t in terms for factor in t for _, name in factor.columns))


def parse(formula: str, texts: frozenset[str] | None = None) -> list[Term]:
    """The terms other than the intercept, main effects first.

    `a/b` is refused as a ratio only once `texts`, the columns of categories, show that it is one.
    """
    if not isinstance(formula, str):
        raise InputError(f"Give one formula, such as '{EXAMPLE}'.")
    return list(_parse(formula, texts))


def unusable(formula: str, error: BaseException) -> InputError:
    cause = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
    return InputError(
        f"The formula {formula!r} cannot be used: {cause}. Write it like '{EXAMPLE}', with "
        "arithmetic inside I() and `backticks` round a name that has spaces."
    )


@cache
def _parse(formula: str, texts: frozenset[str] | None) -> list[Term]:
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    hidden: dict[str, tuple[str, str]] = {}  # a stand-in name: the column, and how it was spelt

    def hide(found: re.Match) -> str:
        name = found["ticked"] or found["quoted"] or found["alone"] or found["word"]
        if name is None:
            return found[0]
        spelling = (
            f"Q({name!r})" if found["quoted"] else name if name.isidentifier() else f"`{name}`"
        )
        if name.isidentifier() and not keyword.iskeyword(name) and not found["quoted"]:
            return name
        stand_in = f"_{name.encode().hex()}_"
        hidden[stand_in] = name, spelling
        return stand_in

    def spelt(code: str) -> str:
        return re.sub(r"\w+", lambda word: hidden.get(word[0], ("", word[0]))[1], code)

    def factor(parsed: Any) -> Factor:
        bare = parsed.eval_method.value == "lookup"
        code = (
            f"_{parsed.expr.encode().hex()}_" if bare and parsed.expr not in hidden else parsed.expr
        )
        if bare:
            hidden.setdefault(code, (parsed.expr, parsed.expr))
        tree = ast.parse(code, mode="eval")
        if any(map(_is_caret_power, ast.walk(tree))):
            raise InputError(f"In a formula, write a power as I(age**2). Correct {formula!r}.")
        names = _names_in(tree)
        columns = tuple((name, hidden.get(name, (name,))[0]) for name in names)
        return Factor(spelt(code).strip("`") if bare else spelt(code), code, columns)

    def is_number(term: str) -> bool:
        names = [hidden.get(name, (name,))[0] for name in term.split(":")]
        return texts is not None and texts.isdisjoint(names)

    text = _AWKWARD.sub(hide, formula)
    try:
        _check(DefaultFormulaParser(include_intercept=False).get_ast(text), formula, is_number)
        terms = [tuple(map(factor, term.factors)) for term in Formula(text) if term.degree]
    except InputError:
        raise
    except Exception as error:
        raise unusable(formula, error) from None
    if not columns_of(terms):
        raise InputError(f"The formula {formula!r} names no column. Add one, or leave it out.")
    return terms


def _is_caret_power(node: ast.AST) -> bool:
    """Whether it is `age^2`, which Python reads as an exclusive or."""
    match node:
        case ast.BinOp(op=ast.BitXor(), right=right):
            return not any(isinstance(part, ast.Name) for part in ast.walk(right))
    return False


def _names_in(tree: ast.AST) -> list[str]:
    """The names that stand for columns: not functions, modules, types, contrasts or local names."""
    others: list[ast.AST] = []
    local = set()
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Attribute(attr="astype")):
                others += node.args
            case ast.Call(func=ast.Name(id="C")):
                others += [node.func, *node.args[1:], *(word.value for word in node.keywords)]
            case ast.Call():
                others.append(node.func)
            case ast.Attribute(value=ast.Name(id=name)) if name in MODULES:
                others.append(node.value)
            case ast.Attribute(value=ast.Name(id="pd")) if hasattr(pd, node.attr):
                others.append(node.value)
            case ast.arg(arg=name) | ast.Name(id=name, ctx=ast.Store()):
                local.add(name)
    names = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in others]
    return [name for name in dict.fromkeys(names) if name not in local]


def _check(node: Any, formula: str, is_number: Callable[[str], bool], in_sum: bool = True) -> None:
    """Refuse what reads as arithmetic, and which the grammar would quietly take otherwise."""
    if node is None:
        return
    if not hasattr(node, "operator"):
        slip = node.kind.value == "value" and not (in_sum and node.token in ("0", "1"))
    elif (symbol := node.operator.symbol) in ("~", "|"):
        raise InputError(f"Give the terms alone, with no ~ or | outside I(). Correct {formula!r}.")
    else:
        operands = node.args[:1] if symbol in ("**", "^") else node.args
        for operand in operands:
            _check(operand, formula, is_number, in_sum and symbol in "+-")
        sides = [{str(term) for term in operand.to_terms()} - {"1"} for operand in operands]
        numeric = [{term for term in side if not term.startswith("C(")} for side in sides]
        match symbol:
            case "**" | "^":
                slip = len(sides[0]) < 2
            case "*" | ":":
                factors = [{f for term in side for f in term.split(":")} for side in numeric]
                slip = any(not f.startswith("C(") for f in factors[0] & factors[1])
            case "-":
                slip = not sides[-1] <= (sides[0] if len(sides) == 2 else set())
            case _:
                slip = symbol == "/" and all(any(map(is_number, side)) for side in numeric)
    if slip:
        raise InputError(
            f"In {formula!r}, arithmetic would be read as the grammar of formulas, and a term "
            "would be lost. Put it inside I(), as in I(age**2), I((age-40)**2) or I(pay/hours)."
        )
