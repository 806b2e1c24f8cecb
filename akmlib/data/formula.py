"""A formula's text: its terms, the columns that they read, and the spellings that lose a term.

Formulaic parses it. In its grammar `**`, `*` and `-` act on sets of terms, not on numbers, so
`(age-40)**2` is plain `age`. Such spellings are refused here.
"""

import ast
import keyword
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from akmlib.data.factors import Factor, column_nodes
from akmlib.data.variables import Use
from akmlib.errors import InputError

EXAMPLE = "C(year) + I((age-40)**2) + I((age-40)**3)"
_STATEMENTS = set(keyword.kwlist) - {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
_STRINGS = r"'[^']*'|\"[^\"]*\""
# What names a column in a way that Python cannot parse. Strings are matched so as to be passed by.
_AWKWARD = re.compile(
    rf"`(?P<ticked>[^`]*)`|\bQ\((?P<quote>['\"])(?P<quoted>.*?)(?P=quote)\)|{_STRINGS}"
    r"|(?<=\bC\()\s*(?P<alone>\d+|and|or|not|in|is|if|else|for|lambda)\s*(?=[,)])"
    rf"|(?<![\w.])(?P<word>{'|'.join(_STATEMENTS - {'True', 'False', 'None'})})\b"
)

Term = tuple[Factor, ...]


@dataclass
class Formula:
    """The `terms` other than the intercept, main effects first."""

    terms: list[Term] = field(default_factory=list)

    @property
    def uses(self) -> dict[str, Use]:
        return uses_of(factor for term in self.terms for factor in term)


def uses_of(factors: Iterable[Factor]) -> dict[str, Use]:
    """The columns that the factors read, each with all that is asked of it."""
    uses: dict[str, Use] = {}
    for factor in factors:
        for name, use in factor.uses:
            uses[name] = uses.get(name, use) | use
    return uses


def columns_of(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(name for t in terms for factor in t for _, name in factor.columns))


def parse(formula: str, texts: frozenset[str] | None = None) -> Formula:
    """`a/b` is refused as a ratio once `texts`, the columns of categories, show that it is one."""
    if not isinstance(formula, str):
        raise InputError(f"Give one formula, such as '{EXAMPLE}'.")
    return _parse(formula, texts)


def parse_expression(text: str) -> Factor:
    """What could stand inside I(), such as a condition. As in pandas' query, & is `and`."""
    if not isinstance(text, str):
        raise InputError("Give the condition as text, such as 'year >= 2005 and age < 60'.")
    names = _Names()
    words = {"&": " and ", "|": " or "}
    code = re.sub(
        rf"{_STRINGS}|[&|]", lambda found: words.get(found[0], found[0]), names.hide(text)
    )
    try:
        return names.factor(" ".join(code.strip().splitlines()), text)
    except SyntaxError:
        raise InputError(
            f"{text!r} cannot be read. Write it like \"year >= 2005 and sex == 'f'\", with == for "
            "equal, `not` for !, and `backticks` round a name that has spaces."
        ) from None


def unusable(formula: str, error: BaseException) -> InputError:
    cause = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
    return InputError(
        f"The formula {formula!r} cannot be used: {cause}. Write it like '{EXAMPLE}', with "
        "arithmetic inside I() and `backticks` round a name that has spaces."
    )


class _Names(dict[str, tuple[str, str]]):
    """Stand-ins for the names that Python cannot parse, each with its column and its spelling."""

    def hide(self, text: str) -> str:
        return _AWKWARD.sub(self._stand_in, text)

    def _stand_in(self, found: re.Match) -> str:
        name = found["ticked"] or found["quoted"] or found["alone"] or found["word"]
        if name is None:
            return found[0]
        if found["quoted"]:
            return self.add(name, f"Q({name!r})")
        if not name.isidentifier():
            return self.add(name, f"`{name}`")
        return self.add(name, name) if keyword.iskeyword(name) else name

    def add(self, name: str, spelling: str) -> str:
        stand_in = f"_{name.encode().hex()}_"
        self[stand_in] = name, spelling
        return stand_in

    def column(self, word: str) -> str:
        return self[word][0] if word in self else word

    def spelt(self, code: str) -> str:
        return re.sub(r"\w+", lambda word: self.get(word[0], ("", word[0]))[1], code)

    def factor(self, code: str, label: str) -> Factor:
        tree = ast.parse(code, mode="eval")
        if any(map(_is_caret_power, ast.walk(tree))):
            raise InputError(f"In a formula, write a power as I(age**2). Correct {label!r}.")
        words = dict.fromkeys(node.id for node in column_nodes(tree))
        return Factor(label, code, tuple((word, self.column(word)) for word in words))


@cache
def _parse(formula: str, texts: frozenset[str] | None) -> Formula:
    import formulaic

    names = _Names()

    def factor(parsed: Any) -> Factor:
        code = parsed.expr
        if parsed.eval_method.value != "lookup":
            return names.factor(code, names.spelt(code))
        if code not in names:
            code = names.add(code, code)
        return names.factor(code, names.spelt(code).strip("`"))

    def is_number(term: str) -> bool:
        return texts is not None and texts.isdisjoint(map(names.column, term.split(":")))

    text = names.hide(formula)
    try:
        tree = formulaic.parser.DefaultFormulaParser(include_intercept=False).get_ast(text)
        _check(tree, formula, is_number)
        terms = [
            tuple(map(factor, term.factors)) for term in formulaic.Formula(text) if term.degree
        ]
    except InputError:
        raise
    except Exception as error:
        raise unusable(formula, error) from None
    if not columns_of(terms):
        raise InputError(f"The formula {formula!r} names no column. Add one, or leave it out.")
    return Formula(terms)


def _is_caret_power(node: ast.AST) -> bool:
    """Whether it is `age^2`, which Python reads as an exclusive or."""
    match node:
        case ast.BinOp(op=ast.BitXor(), right=right):
            return not any(isinstance(part, ast.Name) for part in ast.walk(right))
    return False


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
