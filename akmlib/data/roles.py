"""What the user asks of each column, checked before any row is read."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from akmlib.data.columns import key, match_names, pieces
from akmlib.data.dates import PERIODS
from akmlib.data.expressions import parse_expression, uses_of
from akmlib.data.formula import parse
from akmlib.data.missing import Codes, Missing, parse_codes
from akmlib.data.source import Asked, Source, Table
from akmlib.data.variables import Use, Uses
from akmlib.errors import InputError

Names: TypeAlias = Hashable | list[Hashable]  # a column, or the columns of a composite ID
TOP_CODED = (
    "top_coded is {!r}. Choose 'impute' or 'keep', or give a condition that marks the capped rows, "
    "such as 'wage >= 180'."
)


@dataclass(frozen=True, kw_only=True)
class Roles:
    """What the user asked of each column. `Panel.from_frame` explains the fields."""

    worker: Names
    firm: Names
    outcome: Hashable
    time: Hashable | None = None
    log: bool = False
    controls: str | None = None
    control_fit: str = "joint"
    weights: Hashable | None = None
    missing: Codes = None
    period: str | None = None
    period_effects: bool = True
    second_jobs: str | None = None
    top_coded: str | None = None

    def __post_init__(self) -> None:
        if [] in (self.worker, self.firm):
            raise InputError("Give each ID the name of a column, or a list of names.")
        if self.control_fit not in ("joint", "first-step"):
            raise InputError(
                f"control_fit is {self.control_fit!r}. Choose 'joint' or 'first-step'."
            )
        if self.control_fit != "joint" and not self.controls:
            raise InputError(
                "There are no controls to fit in a first step. Add some, or drop the option."
            )
        if self.period is not None and self.time is None:
            raise InputError("--period has no effect without --time. Add it, or drop --period.")
        if self.period not in (None, *PERIODS):
            raise InputError(f"The period is {self.period!r}. Choose from {', '.join(PERIODS)}.")
        if self.second_jobs not in (None, "drop", "keep"):
            raise InputError(f"second_jobs is {self.second_jobs!r}. Choose 'drop' or 'keep'.")
        if self.second_jobs == "drop" and self.time is None:
            raise InputError("A second job is one in the same period, so name a column in --time.")
        if self.top_coded is not None and not self.top_coded.strip():
            raise InputError(TOP_CODED.format(self.top_coded))

    @property
    def imputes(self) -> bool:
        return self.top_coded not in (None, "keep")

    @property
    def capped_where(self) -> str | None:
        """The condition that marks top-coded rows, if one was given."""
        return None if self.top_coded in ("impute", "keep") else self.top_coded

    @property
    def marks_caps_by_pay(self) -> bool:
        """Whether that condition reads the outcome, as a threshold does and a flag does not."""
        columns = [] if self.capped_where is None else parse_expression(self.capped_where).columns
        return key(self.outcome) in map(key, columns)

    def read(self, source: Source, asked: Asked) -> Table:
        """A misspelt choice for `top_coded` shows only as a column that is not there."""
        try:
            return source.read(asked)
        except InputError as error:
            if self.capped_where is None or repr(self.capped_where) not in str(error):
                raise
            raise InputError(f"{TOP_CODED.format(self.capped_where)} {error}") from None

    def check(self, header: Sequence[Hashable]) -> None:
        """No column of the source has two roles, by whichever spelling it was found."""

        def own(names: Names) -> set[int]:
            return set(match_names(header, listed(names), "the data").values())

        own([name for name in parse_codes(self.missing) if name is not None])
        roles = [self.worker, self.firm, self.outcome]
        if self.time is not None:
            roles.append(self.time)
        columns = [own(role) for role in roles]
        worker, firm, outcome = columns[:3]
        if any(columns.count(each) > 1 for each in columns) or outcome & (worker | firm):
            raise InputError(f"One column has two roles among {roles}. Name another for each.")
        if outcome & own(list(self.uses())):
            raise InputError(f"The outcome {self.outcome!r} is among the controls. Take it out.")

    def uses(self, *conditions: str | None, also: str | None = None) -> Uses:
        """The columns that the controls read, and those of any conditions and another formula."""
        formulas = [parse(each) for each in (self.controls, also) if each is not None]
        factors = [factor for formula in formulas for factor in formula.factors]
        factors += [parse_expression(each) for each in conditions if each is not None]
        return uses_of(factors)

    @property
    def ids(self) -> list[Any]:
        """The names of the IDs, and of the columns that they may be made of."""
        names = [*listed(self.worker), *listed(self.firm)]
        return [*names, *(piece for name in names for piece in pieces(name))]

    @property
    def columns(self) -> list[Any]:
        """All but the controls'."""
        names = [*listed(self.worker), *listed(self.firm), self.outcome, self.time, self.weights]
        return [name for name in dict.fromkeys(names) if name is not None]

    @cached_property
    def codes(self) -> Missing:
        return Missing.of(self.missing, [*self.ids, self.outcome])

    def asking(self, uses: Uses, others: Sequence[Any] = ()) -> Asked:
        """For a formula's columns, and for `others` that have roles."""
        spelled = [*self.ids, self.time, *(name for name in uses if Use.CODE in uses[name])]
        quantities = {self.outcome, self.weights, *uses}.difference(spelled)
        return Asked(list(dict.fromkeys([*others, *uses])), quantities, self.codes)

    @property
    def removes_period_means(self) -> bool:
        """Unless a factor of the controls reads the time alone. I(year - born) is an age."""
        factors = [] if self.controls is None else parse(self.controls).factors
        is_controlled = {key(self.time)} in [set(map(key, each.columns)) for each in factors]
        return self.time is not None and self.period_effects and not is_controlled


def listed(names: Names) -> list[Any]:
    return names if isinstance(names, list) else [names]
