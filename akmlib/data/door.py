"""From typed columns to usable rows, by one set of rules for files and frames."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.coding import Coded, combine, sort
from akmlib.data.columns import Intake, Parts, Table, key, pieces
from akmlib.data.dates import periods
from akmlib.data.formula import parse, parse_expression, uses_of
from akmlib.data.labels import identifiers
from akmlib.data.missing import (
    Codes,
    has_odd_years,
    parse_codes,
    require_settled,
    without_codes,
)
from akmlib.data.numbers import numbers
from akmlib.data.variables import Use
from akmlib.errors import InputError
from akmlib.network.careers import sort_careers
from akmlib.notices import Notice

MOST_ROWS = 1_000_000_000
Names: TypeAlias = Hashable | list[Any]  # a column, or the columns of a composite ID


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
        singles = [self.outcome, self.time, self.weights]
        named = [*_listed(self.worker), *_listed(self.firm), *singles]
        if not all(isinstance(name, Hashable) for name in named) or [] in (self.worker, self.firm):
            raise InputError("Give each role the name of a column, or an ID a list of names.")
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
        if self.period_effects not in (True, False):
            raise InputError(f"period_effects is {self.period_effects!r}. Give True or False.")
        if self.second_jobs not in (None, "drop", "keep"):
            raise InputError(f"second_jobs is {self.second_jobs!r}. Choose 'drop' or 'keep'.")
        if self.second_jobs == "drop" and self.time is None:
            raise InputError("A second job is one in the same period, so name a column in --time.")
        if self.top_coded not in (None, "keep"):
            raise InputError(
                f"top_coded is {self.top_coded!r}, and the only choice is 'keep'. akmlib does not "
                "impute pay above a cap."
            )

    def check(self, table: Table) -> None:
        """No column has two roles, by whichever spelling it was found."""

        def own(names: Names) -> set[Hashable]:
            return {table.spelling[column] for column in _columns(table, names)}

        roles = [self.worker, self.firm, self.outcome]
        if self.time is not None:
            roles.append(self.time)
        columns = [own(role) for role in roles]
        worker, firm, outcome = columns[:3]
        if any(columns.count(each) > 1 for each in columns) or outcome & (worker | firm):
            raise InputError(f"One column has two roles among {roles}. Name another for each.")
        if outcome & own(list(self.uses())):
            raise InputError(f"The outcome {self.outcome!r} is among the controls. Take it out.")

    def uses(self, where: str | None = None, also: str | None = None) -> dict[str, Use]:
        """The columns that the controls read, and those of a condition and another formula."""
        formulas = [parse(each) for each in (self.controls, also) if each is not None]
        factors = [factor for formula in formulas for term in formula.terms for factor in term]
        return uses_of(factors if where is None else [*factors, parse_expression(where)])

    @property
    def ids(self) -> list[Any]:
        """The names of the IDs, and of the columns that they may be made of."""
        names = [*_listed(self.worker), *_listed(self.firm)]
        return [*names, *(piece for name in names for piece in pieces(name))]

    @property
    def columns(self) -> list[Any]:
        """All but the controls'."""
        names = [*_listed(self.worker), *_listed(self.firm), self.outcome, self.time, self.weights]
        return [name for name in dict.fromkeys(names) if name is not None]

    def numeric(self, uses: Mapping[str, Use]) -> set[Any]:
        """The columns, of these and the roles', in which a number's spelling cannot matter."""
        spelt = [name for name, use in uses.items() if use.keeps_spelling]
        return {self.outcome, self.weights, *uses} - {*self.ids, self.time, *spelt}

    def intake(self, notices: Iterable[Notice] = ()) -> Intake:
        """With the codes of `missing`. A plain list counts for the IDs and the outcome."""
        given = parse_codes(self.missing)
        plain = given.pop(None, ())
        by_column = {key(name): plain for name in [*self.ids, self.outcome]}
        by_column |= {key(name): codes for name, codes in given.items()}
        return Intake(plain, by_column, list(notices))

    def settles_codes(self, name: Hashable) -> bool:
        """Whether the user has given this very column's codes, or said that there are none."""
        given = parse_codes(self.missing)
        return given.pop(None, None) == () or key(name) in map(key, given)

    def require_true_years(
        self, columns: pd.DataFrame, uses: Mapping[str, Use], rows: Integers | slice = slice(None)
    ) -> None:
        """Among years, 0 or 9999 would ruin a slope. Beside a date they are read as missing."""
        if any(values.dtype.kind == "M" for _, values in columns.items()):
            return
        for name, use in uses.items():
            is_open = use != Use.CATEGORY and not self.settles_codes(name)
            if is_open and has_odd_years(columns[name]) and has_odd_years(columns[name].iloc[rows]):
                raise InputError(
                    f"Column {name!r} holds years, and some values such as 0 or 9999. If those "
                    f"stand for none, list them, as in --missing {name}=9999. If they are true "
                    f"values, give --missing {name}= with no code."
                )

    @property
    def removes_period_means(self) -> bool:
        """Unless a factor of the controls reads the time alone. I(year - born) is an age."""
        terms = [] if self.controls is None else parse(self.controls).terms
        reads = [{key(name) for _, name in factor.columns} for term in terms for factor in term]
        is_controlled = {key(self.time)} in reads
        return self.time is not None and self.period_effects and not is_controlled


def _listed(names: Names) -> list[Any]:
    return names if isinstance(names, list) else [names]


@dataclass(frozen=True)
class Rows:
    """The usable rows, where they stand in the source, and why the rest are not usable.

    `weights` has an entry for every row of the source.
    """

    worker: Coded
    firm: Coded
    time: Coded
    outcome: Floats
    weights: Floats | None
    position: Integers
    dropped: dict[str, int]

    @classmethod
    def admit(cls, table: Table, roles: Roles, intake: Intake) -> Self:
        """The rows in the source's order. `table` is emptied to save memory."""
        if not 0 < len(table.index) <= MOST_ROWS:
            raise InputError(f"The data have {len(table.index):,} rows. Give 1 to {MOST_ROWS:,}.")
        worker, firm = (_identify(table, names, intake) for names in (roles.worker, roles.firm))
        y = numbers(table.parts(roles.outcome), intake.codes(roles.outcome))
        time = Coded(np.zeros(len(y), np.int32), pd.Index([0]))
        if roles.time is not None:
            time = periods(table.parts(roles.time), roles.period, intake)
        weights = None if roles.weights is None else _weights(table.parts(roles.weights), intake)
        table.columns.clear()

        def faults() -> Iterable[tuple[str, Mask]]:
            yield "missing worker", worker.codes < 0
            yield "missing firm", firm.codes < 0
            yield "missing outcome", np.isnan(y)
            yield "infinite outcome", np.isinf(y)
            if roles.log:
                yield "outcome not positive", y <= 0
            yield "missing time", time.codes < 0
            if weights is not None:
                yield "missing weight", np.isnan(weights)
                yield "infinite weight", np.isinf(weights)
                yield "zero weight", weights == 0

        position, dropped = _usable_rows(faults(), len(y))
        rows = position if dropped else slice(None)
        if dropped:
            worker = worker.at(rows)
            firm = firm.at(rows)
            time = time.at(rows)
        outcome = np.log(y[rows]) if roles.log else y[rows]
        return cls(worker, firm, time, outcome, weights, position, dropped)

    def sorted(self) -> Self:
        """By worker, firm, time and outcome, so that no result depends on the source's order."""
        order, worker = sort(self.worker.codes)
        end = np.append(np.flatnonzero(worker[1:] != worker[:-1]) + 1, len(worker))
        firm, time = self.firm.codes.take(order), self.time.codes.take(order)
        outcome = self.outcome.take(order)
        position = self.position.take(order) if self.dropped else order.astype(np.int32)
        sort_careers(end, firm, time, outcome, position)
        if len(self.time.labels) <= np.iinfo(np.int16).max:
            time = time.astype(np.int16)
        return replace(
            self,
            worker=Coded(worker, self.worker.labels),
            firm=Coded(firm, self.firm.labels),
            time=Coded(time, self.time.labels),
            outcome=outcome,
            position=position,
        )


def _columns(table: Table, names: Names) -> list[Hashable]:
    split = [[name] if name in table.spelling else pieces(name) for name in _listed(names)]
    return list(dict.fromkeys(column for each in split for column in each))


def _identify(table: Table, names: Names, intake: Intake) -> Coded:
    return combine([identifiers(table.columns[name], intake) for name in _columns(table, names)])


def _weights(parts: Parts, intake: Intake) -> Floats:
    each = [numbers([without_codes(part, intake)]) for part in parts]
    weights = np.concatenate(each)
    require_settled(pd.Series(weights), parts[0].name, intake)
    ends = np.cumsum([len(values) for values in each])
    for part, values in zip(parts, np.split(weights, ends[:-1]), strict=True):
        part.refuse(values < 0, "a negative weight. Correct it, or empty it to drop the row.")
    return weights


def _usable_rows(faults: Iterable[tuple[str, Mask]], rows: int) -> tuple[Integers, dict[str, int]]:
    """The positions of the rows with no fault, and the others counted by their first fault."""
    usable, dropped = np.ones(rows, bool), dict[str, int]()
    for reason, faulty in faults:
        if faulty.any() and (count := int(np.count_nonzero(usable & faulty))):
            dropped[reason] = dropped.get(reason, 0) + count
            usable &= ~faulty
    if not usable.any():
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        raise InputError(f"Every row was dropped ({reasons}). Check the columns and the options.")
    position = np.arange(rows, dtype=np.int32)
    return position[usable] if dropped else position, dropped


def check_variation(outcome: Floats, subject: str, rounding: float = 0) -> None:
    low, high = float(outcome.min()), float(outcome.max())
    size = max(-low, high)
    if high - low <= 1e-13 * size + rounding:
        raise InputError(
            f"{subject} is constant, so there is no variance to split. Choose another."
        )
    if not 1e-50 < size < 1e50:
        raise InputError(f"{subject} reaches {size:.3g}. Rescale it, or recode missing values.")
