"""Controls: the X of  y = Xγ + μ_i + φ_j + u,  its fitted γ, and what to know about that fit."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers
from akmlib.data.careers import Careers, clocks
from akmlib.data.design import ControlMatrix
from akmlib.data.formula import EXAMPLE, parse
from akmlib.data.operations import is_category, kind, quantity, text
from akmlib.data.variables import Variables
from akmlib.errors import InputError
from akmlib.linalg import Solver
from akmlib.linalg.control_equations import ControlError, Equations
from akmlib.linalg.control_regression import Coefficients, ControlRegression
from akmlib.network import Network
from akmlib.notices import Notice, log

# From this share of the net variance, the error in γ̂ shows in a table's second decimal.
NOTICEABLE = 0.005
# A first step of k controls on n workers explains up to k / n of the variance by chance. That is
# a loose bound, so the notice waits for this share, and for more than a few controls.
BY_CHANCE = 0.02
FEW = 10
# Year dummies multiply the variance of baseball's steep careers by 1.7. Beyond this no model holds.
MOST_ADDED = 3
ANY_SPLIT = (
    "and the worker effects, as age is the year less the year of birth. Every split of it gives "
    "other shares, so the normalisation is yours to choose. The usual one has no term for age "
    f"itself, and makes pay flat at 40, or at another age well inside the sample: '{EXAMPLE}'. Or "
    "give --control-fit first-step."
)
SHARED_TREND = "The trend in {terms} cannot be told from that in the other controls " + ANY_SPLIT
TREND_OF_PERIODS = "The trend in {terms} cannot be told from that in firms' premiums " + ANY_SPLIT


@dataclass(frozen=True)
class ControlFit:
    """γ, and the controls left out.

    The `normalised` coefficients depend on the normalisation, and without the `spare` ones the rest
    would be identified. `error` is how much γ̂'s error matters in a joint fit, and `error_share`
    roughly the share of the net variance that it adds.
    """

    coefficients: pd.Series
    dropped: dict[str, str]
    notices: tuple[Notice, ...] = ()
    normalised: frozenset[str] = frozenset()
    spare: frozenset[str] = frozenset()
    error: ControlError | None = None
    error_share: float = 0.0

    @property
    def rank(self) -> int:
        """The degrees of freedom that the controls take."""
        return len(self.coefficients) - len(self.spare)


@dataclass(frozen=True, eq=False)
class Controls:
    """The design of every row of the source. Samples find their rows in it by position.

    `clocks` has the columns of each variable that changes in most careers. `as_read` has no rows,
    but shows how the variables were read, so that new rows can be read alike.
    """

    design: ControlMatrix
    clocks: list[Integers]
    as_read: Variables
    logged: set[str] = field(default_factory=set)

    @classmethod
    def build(
        cls, formula: str, variables: Variables, network: Network, position: Integers
    ) -> Self:
        """From the source's rows at `position`, which make up the `network`."""
        frame = variables.frame
        rows = np.zeros(len(frame), bool)
        rows[position] = True
        variables = variables.at(slice(None) if rows.all() else rows)
        design = ControlMatrix.of(formula, variables)
        if not rows.all():
            cells = np.zeros((len(design.cells), len(rows)), design.cells.dtype)
            cells[:, rows] = design.cells
            design = replace(design, cells=cells)
        as_read = Variables(variables.frame.iloc[:0].copy(), variables.labels)
        return cls(design, clocks(design, network, position, frame), as_read)

    @property
    def formula(self) -> str:
        return self.design.formula

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each term of the formula, with its places in `names`."""
        return self.design.terms

    @property
    def labels(self) -> dict[str, str]:
        """Each of `names` as people read it, with a file's value labels in place of its codes."""
        return dict(zip(self.names, self.design.labels, strict=True))

    def part(self, fit: ControlFit, position: Integers) -> Floats:
        """Xγ for the rows at `position`."""
        return self.design.times(self._all_coefficients(fit), position)

    def predict(self, fit: ControlFit, new: Variables) -> Floats:
        """Xγ for new rows, or NaN where a control is missing or has a value never fitted."""
        columns = {name: _like(new.frame[name], old) for name, old in self.as_read.frame.items()}
        variables = replace(self.as_read, frame=pd.DataFrame(columns))
        rows = np.arange(len(new.frame))
        design = ControlMatrix.of(self.formula, variables, self.design.memory)
        is_known = design.defined(rows) & ~variables.lacking(parse(self.formula).uses)
        return np.where(is_known, design.times(self._all_coefficients(fit), rows), np.nan)

    def _all_coefficients(self, fit: ControlFit) -> Floats:
        return fit.coefficients.reindex(self.names, fill_value=0.0).to_numpy()

    def fit(
        self,
        solver: Solver,
        position: Integers,
        outcome: Floats,
        weights: Floats | None,
        joint: bool,
    ) -> tuple[ControlFit, Equations | None]:
        """γ with both sets of effects in the model (`joint`), or with an intercept alone.

        A joint fit also gives its equations, which are as large as the sample: keep them briefly.
        """
        effects = solver if joint else None
        found = ControlRegression(self.design, effects, position, outcome, weights).solve()
        reasons = {self.names[k]: why for k, why in sorted(found.dropped.items())}
        values = pd.Series(found.values, self.names, name="coefficient").drop(list(reasons))
        values.attrs["labels"] = {name: own for name, own in self.labels.items() if own != name}

        network = solver.network
        normalised = frozenset(self.names[k] for k in _normalised(found, self.design))
        fit = ControlFit(
            values, reasons, (), normalised, frozenset(self.names[k] for k in found.spare)
        )
        if joint:
            careers = Careers(self.design, self.clocks, network, position)
            self._refuse(careers.shared_trend(found.values, found.free, outcome), SHARED_TREND)
            some = slice(None, None, 1 + len(position) // 200_000)
            net_variance = np.var(outcome[some] - self.design.times(found.values, position[some]))
            if found.equations is not None and net_variance > 0:
                error = found.equations.error()
                effects_rank = network.workers + network.firms - network.components
                noise = found.squares / max(network.observations - effects_rank - fit.rank, 1)
                share = float(noise * max(error) / network.total / net_variance)
                fit = replace(fit, error=error, error_share=share)
            notices = _imprecision(fit.error_share) + _offset(net_variance, outcome[some].var())
        else:
            notices = _chance_fit(len(values), network.workers)
        # Once will do for all the samples.
        log(notice for notice in notices if notice.code not in self.logged)
        self.logged.update(notice.code for notice in notices)
        return replace(fit, notices=tuple(notices)), found.equations

    def _refuse(self, shared: list[int], template: str) -> None:
        """If these columns share a trend."""
        if terms := [term for term, own in self.terms.items() if set(shared).intersection(own)]:
            raise InputError(Notice("shared_trend", template, terms=" + ".join(terms)))

    def part_beside_periods(
        self,
        solver: Solver | None,
        position: Integers,
        outcome: Floats,
        weights: Floats | None,
        period: Integers,
    ) -> Floats:
        """Xγ from a fit with a dummy for each period, less any term that shares their trend."""
        values, shared = self._beside_periods(solver, position, outcome, weights, period)
        values[shared] = 0
        return self.design.times(values[: len(self.names)], position)

    def refuse_trend_of_periods(
        self,
        solver: Solver,
        position: Integers,
        outcome: Floats,
        weights: Floats | None,
        period: Integers,
    ) -> None:
        """For a model whose effects hold a dummy for each period."""
        _, shared = self._beside_periods(solver, position, outcome, weights, period)
        self._refuse(shared, TREND_OF_PERIODS)

    def _beside_periods(
        self,
        solver: Solver | None,
        position: Integers,
        outcome: Floats,
        weights: Floats | None,
        period: Integers,
    ) -> tuple[Floats, list[int]]:
        """γ and the periods' coefficients, and the columns that share a trend."""
        design = self.design.with_dummies(position, period)
        found = ControlRegression(design, solver, position, outcome, weights).solve()
        if solver is None:
            return found.values, []
        careers = Careers(design, [*self.clocks, design.groups[-1][1]], solver.network, position)
        return found.values, careers.shared_trend(found.values, found.free, outcome)


def _like(values: pd.Series, fitted: pd.Series) -> pd.Series:
    """New rows of a column, as the kind of thing that it held in the fit."""
    if kind(fitted) != "text":
        return quantity(values).astype("category") if is_category(fitted) else quantity(values)
    values = text(values)
    if not fitted.cat.ordered:
        return values
    return values.cat.set_categories(fitted.cat.categories, ordered=True)


def _normalised(found: Coefficients, design: ControlMatrix) -> Integers:
    """The columns whose coefficients the effects leave open."""
    size = np.sqrt(design.table.power(2).max(axis=0).toarray().ravel())
    moved = [np.abs(direction) * size for direction in found.free]
    return np.flatnonzero(np.sum([each > 1e-6 * each.max() for each in moved], axis=0))


def _offset(net_variance: float, raw_variance: float) -> list[Notice]:
    if net_variance <= 1.1 * raw_variance:
        return []
    if net_variance > MOST_ADDED * raw_variance:
        raise InputError(
            "The outcome varies several times as much net of the controls as before, so the "
            "effects only offset them. Measure each number from the middle of its range, as in "
            "I((year-2010)*female) or I((age-40)**2)."
        )
    template = (
        "The shares are of a variance that is larger net of the controls than before, since the "
        "effects offset them. Year dummies beside worker effects, for one, take in the growth of "
        "careers too. With --time and no year among the controls, only each period's mean is "
        "removed."
    )
    return [Notice("controls_add_variance", template)]


def _imprecision(share: float) -> list[Notice]:
    if share < NOTICEABLE:
        return []
    template = (
        "The controls' coefficients are imprecise, and their error adds roughly {share:.1%} of the "
        "outcome's variance to that of OLS's effects. The other methods allow for it."
    )
    return [Notice("controls_imprecise", template, share=float(share))]


def _chance_fit(controls: int, workers: int) -> list[Notice]:
    if controls <= max(FEW, BY_CHANCE * workers):
        return []
    template = (
        "A first step also removes whatever part of the effects the controls predict. With "
        "{controls} controls, chance alone makes that up to about {share:.1%} of their variance."
    )
    share = min(controls / workers, 1.0)
    return [Notice("first_step_large", template, controls=controls, share=share)]
