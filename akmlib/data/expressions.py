"""The language of conditions, of groups, and of whatever stands inside a formula's I() or C().

It is a small part of Python: columns, numbers and quoted text; arithmetic, comparisons, `in`,
`and`, `or`, `not` and `if`; and the calls in `functions`. Anything else is refused, and nothing is
run as Python code.
"""

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from akmlib.data.functions import OF_MISSING, ROWWISE, STATISTICS
from akmlib.data.variables import Use
from akmlib.errors import InputError

MODULES = ("np", "pd", "contr")
QUOTED = r"'[^']*'|\"[^\"]*\""
_RESERVED = set(keyword.kwlist) - {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
# What names a column in a way that Python cannot parse. Quotes are matched so as to be passed by.
_AWKWARD = re.compile(
    rf"`(?P<ticked>[^`]*)`|{QUOTED}"
    r"|(?<=\bC\()\s*(?P<alone>\d+|and|or|not|in|is|if|else|for|lambda)\s*(?=[,)])"
    rf"|(?<![\w.])(?P<word>{'|'.join(_RESERVED - {'True', 'False', 'None'})})\b"
)
_STAND_IN = r"\b_x((?:[0-9a-f]{2})+)_\b"
_A_SUM = "that is a sum. Write a range as 30 <= age <= 40, and put a date in quotes"
_UNQUOTED_DATE = r"(?<![\w.])(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3\d{4})(?![\w.])"


@dataclass(frozen=True)
class Factor:
    """An expression: its `label` as written, and its `code` with stand-ins for awkward names."""

    label: str
    code: str

    def __post_init__(self) -> None:
        for node in ast.walk(self.tree):
            if problem := _problem(node):
                raise self.refusal(problem)

    def refusal(self, problem: object) -> InputError:
        return InputError(f"{self.label} cannot be used: {str(problem).rstrip('.')}.")

    @cached_property
    def tree(self) -> ast.expr:
        return ast.parse(self.code.strip(), mode="eval").body

    @cached_property
    def uses(self) -> list[tuple[str, Use]]:
        """Each time that a column is read, and what for."""
        return list(_uses(self.tree, Use.ALONE))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.uses))

    @property
    def is_bare(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def category(self) -> str | None:
        """The column, if this is C(column)."""
        match self.tree:
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                return column_of(name)
        return None

    @property
    def is_rowwise(self) -> bool:
        """Whether the distinct rows give what all rows would. Even bands need only the ends."""
        calls = {name_of(node) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        return calls.isdisjoint(STATISTICS.keys() - {"pd.cut"})

    @property
    def needs_all_rows(self) -> bool:
        """Whether a row's value depends on other rows. In bands with listed edges it does not."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        cuts = [call for call in calls if name_of(call) == "pd.cut"]
        bins = [
            [*cut.args[1:2], *(k.value for k in cut.keywords if k.arg == "bins")] for cut in cuts
        ]
        are_listed = all(isinstance(each, ast.List | ast.Tuple) for own in bins for each in own)
        return not (self.is_rowwise and are_listed)


def parse_expression(written: str) -> Factor:
    """A condition, or whatever else could stand inside I()."""
    # As in Stata and in pandas' query, & is `and` and | is `or`.
    logic = {"&": " and ", "|": " or ", "\n": " "}
    code = re.sub(rf"{QUOTED}|[&|\n]", lambda m: logic.get(m[0], m[0]), with_stand_ins(written))
    try:
        factor = Factor(written, code)
    except SyntaxError:
        raise InputError(
            f"{written!r} cannot be read. Write it like \"year >= 2005 and sex == 'f'\", with == "
            "for equal, `not` for !, quotes round text and dates, and `backticks` round a name "
            "that has spaces."
        ) from None
    if not factor.columns:
        raise InputError(f"{written!r} names no column.")
    return factor


def uses_of(factors: Iterable[Factor]) -> dict[str, Use]:
    """The columns that the factors read, each with all that is asked of it."""
    uses: dict[str, Use] = {}
    for factor in factors:
        for name, use in factor.uses:
            uses[name] = uses.get(name, use) | use
    return uses


def with_stand_ins(written: str) -> str:
    """With a plain word, which spells it in hex, for each name that Python cannot parse."""
    unquoted = re.sub(f"`[^`]*`|{QUOTED}", "", written)
    if day := re.search(_UNQUOTED_DATE, unquoted):
        raise InputError(f"In {written!r}, {day[0]} would be a sum. Put a date in quotes.")
    if "#" in unquoted:
        raise InputError(
            f"In {written!r}, # has no meaning. Write an interaction as C(a):C(b), and groups "
            "by two columns as a,b."
        )

    def replaced(found: re.Match) -> str:
        name = found["ticked"] or found["alone"] or found["word"]
        if name is None or (name.isidentifier() and not keyword.iskeyword(name)):
            return name or found[0]
        return stand_in(name)

    return _AWKWARD.sub(replaced, written)


def stand_in(name: str) -> str:
    return f"_x{name.encode().hex()}_"


def as_written(code: str) -> str:
    def spelled(found: re.Match) -> str:
        name = column_of(found[0])
        return name if name.isidentifier() else f"`{name}`"

    return re.sub(_STAND_IN, spelled, code)


def column_of(word: str) -> str:
    found = re.fullmatch(_STAND_IN, word)
    return bytes.fromhex(found[1]).decode() if found else word


def name_of(call: ast.Call) -> str:
    match call.func:
        case ast.Attribute(value=ast.Name(id=module), attr=name) if module in MODULES:
            return f"{module}.{name}"
        case ast.Attribute(attr=method):
            return f".{method}"
    return ast.unparse(call.func)


def _uses(node: ast.AST, use: Use) -> Iterable[tuple[str, Use]]:
    """The columns under a node, which is itself put to this `use`."""
    parts = list(ast.iter_child_nodes(node))
    inner = Use.QUANTITY
    match node:
        case ast.Name(id=name):
            yield column_of(name), use
        case ast.Attribute(ast.Name(id=module), name) if module in MODULES:
            parts = []
        case ast.Attribute(attr="str"):
            inner = Use.CODE
        case ast.Compare() if _has_quotes(node):
            inner = Use.CODE
        case ast.Call(func=function):
            parts = parts[1:] if isinstance(function, ast.Name) else parts
            if (name := name_of(node)) == "C" or (name == ".isin" and _has_quotes(node)):
                inner = Use.CODE
            elif name in OF_MISSING:
                inner = Use.MAY_BE_MISSING
            elif name in ("I", "np.where", ".groupby"):
                inner = Use(0)
        case ast.IfExp() | ast.List():
            inner = Use(0)
        case ast.Attribute():  # a method is put to the use that its call is
            inner = use
    for part in parts:
        yield from _uses(part, inner | use & Use.MAY_BE_MISSING)


def _joins_conditions(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _has_quotes(node: ast.AST) -> bool:
    return any(isinstance(getattr(part, "value", None), str) for part in ast.walk(node))


def _problem(node: ast.AST) -> str | None:
    """What is wrong with a part of an expression, as far as that shows with no data."""
    match node:
        case ast.Call() if (name := name_of(node)) not in (*ROWWISE, *STATISTICS, ".isin"):
            return (
                f"a formula does not know {name}(). docs/controls.md lists what it does know. Make "
                "any other column first, above all one that depends on the order of the rows, as a "
                "lag does"
            )
        case ast.BinOp(op=ast.BitXor()):
            return "write a power as I(age**2)"
        case ast.Constant(None) | ast.Attribute(attr="nan"):
            return "nothing equals a missing value. Write x.isna() or x.notna()"
        case ast.Compare(left, _, others) if any(map(_joins_conditions, [left, *others])):
            return (
                "Python applies & and | before it compares. Write `and` and `or`, or put each "
                "comparison in brackets. To allow several values, write x in [1, 2]"
            )
        case ast.Compare(_, [ast.In() | ast.NotIn()], [listed]) | ast.Call(
            ast.Attribute(attr="isin"), [listed]
        ):
            if re.search(r"[\[({ ]\d+ [-/] \d+[\])},]", ast.unparse(listed)):
                return _A_SUM
        case ast.Compare(left, ops, others):
            is_equality = isinstance(ops[0], ast.Eq | ast.NotEq)
            date = r"(19|20)\d\d [-/] \d+|\d+ [-/] (19|20)\d\d"
            slip = rf"{date}|\d+ - \d+" if is_equality else date
            if any(re.fullmatch(slip, ast.unparse(side)) for side in (left, *others)):
                return _A_SUM
        case ast.BoolOp(ast.Or(), parts):
            unequal = [re.fullmatch(r"(\w+) != [-\d'].*", ast.unparse(part)) for part in parts]
            names = [found[1] for found in unequal if found]
            if len(set(names)) < len(names):
                return "every row differs from one value or the other. Write x not in [1, 2]"
        case ast.Lambda() | ast.comprehension() | ast.NamedExpr():
            return "a formula cannot hold that. Write `a if x > 0 else b`, or make the column first"
    return None
