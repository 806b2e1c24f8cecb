"""A formula's terms, and the spellings that would lose one.

Formulaic parses it. In its grammar `**`, `*` and `-` act on sets of terms, not on numbers, so
`(age-40)**2` is plain `age`. Such spellings are refused here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from akmlib.data.expressions import Factor, as_written, column_of, stand_in, uses_of, with_stand_ins
from akmlib.data.variables import Use
from akmlib.errors import InputError

EXAMPLE = "C(year) + I((age-40)**2) + I((age-40)**3)"

Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """The `terms` other than the intercept, main effects first."""

    terms: list[Term]

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term]

    @property
    def uses(self) -> dict[str, Use]:
        return uses_of(self.factors)


def columns_of(terms: list[Term]) -> list[str]:
    return list(Formula(terms).uses)


@cache
def parse(formula: str, texts: frozenset[str] | None = None) -> Formula:
    """`a/b` is refused as a ratio once `texts`, the columns of categories, show that it is one."""
    import formulaic

    def factor(parsed: Any) -> Factor:
        if parsed.eval_method.value != "lookup":
            return Factor(as_written(parsed.expr), parsed.expr)
        name = column_of(parsed.expr)
        return Factor(name, stand_in(name))

    def is_number(term: str) -> bool:
        return texts is not None and texts.isdisjoint(map(column_of, term.split(":")))

    text = with_stand_ins(formula)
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


def unusable(formula: str, error: BaseException) -> InputError:
    cause = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
    return InputError(
        f"The formula {formula!r} cannot be used: {cause}. Write it like '{EXAMPLE}', with "
        "arithmetic inside I() and `backticks` round a name that has spaces."
    )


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
