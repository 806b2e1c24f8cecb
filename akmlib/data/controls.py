"""Controls: the X of  y = Xγ + μ_i + φ_j + u,  its fitted γ, and what to know about that fit."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.blocks import Block, Blocks
from akmlib.data.careers import shared_trend
from akmlib.data.design import ControlMatrix
from akmlib.data.formula import EXAMPLE, parse
from akmlib.data.operations import is_category, kind, quantity, text
from akmlib.data.variables import Variables
from akmlib.errors import InputError
from akmlib.linalg import Solver
from akmlib.linalg.control_equations import ControlError, Equations
from akmlib.linalg.control_regression import Coefficients, ControlRegression
from akmlib.notices import Notice, log

# From this share of the net variance, the error in γ̂ shows in a table's second decimal.
NOTICEABLE = 0.005
# A first step of k controls on n workers explains up to k / n of the variance by chance. That is
# a loose bound, so the notice waits for this share, and for more than a few controls.
BY_CHANCE = 0.02
FEW = 10
SAMPLE = 200_000  # rows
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
    """A formula's columns. The rows' own values are stored with the rows.

    `clocks` has the columns of each variable that changes in most careers. `as_read` has no rows,
    but shows how the variables were read, so that new rows can be read alike.
    """

    design: ControlMatrix
    clocks: list[Integers]
    as_read: Variables
    logged: set[str] = field(default_factory=set)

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

    def predict(self, fit: ControlFit, new: Variables) -> Floats:
        """Xγ for new rows, or NaN where a control is missing or has a value never fitted."""
        columns = {name: _like(new.frame[name], old) for name, old in self.as_read.frame.items()}
        variables = replace(self.as_read, frame=pd.DataFrame(columns))
        design = ControlMatrix.of(self.formula, variables, self.design.memory)
        is_known = design.defined() & ~variables.lacking(parse(self.formula).uses)
        return np.where(is_known, design.times(self.all_coefficients(fit)), np.nan)

    def all_coefficients(self, fit: ControlFit) -> Floats:
        return fit.coefficients.reindex(self.names, fill_value=0.0).to_numpy()

    def fit(
        self, solver: Solver, blocks: Blocks, joint: bool
    ) -> tuple[ControlFit, Equations | None]:
        """γ with both sets of effects in the model (`joint`), or with an intercept alone.

        A joint fit also gives its equations, which are large: keep them briefly.
        """
        found = ControlRegression(self.design, solver if joint else None, blocks).solve()
        reasons = {self.names[k]: why for k, why in sorted(found.dropped.items())}
        values = pd.Series(found.values, self.names, name="coefficient").drop(list(reasons))
        values.attrs["labels"] = {name: own for name, own in self.labels.items() if own != name}

        network = solver.network
        normalised = frozenset(self.names[k] for k in _normalised(found, self.design))
        fit = ControlFit(
            values, reasons, (), normalised, frozenset(self.names[k] for k in found.spare)
        )
        if joint:
            self._refuse(shared_trend(blocks, self.clocks, found), SHARED_TREND)
            before, net_variance = _variances(blocks, found.values)
            if found.equations is not None and net_variance > 0:
                error = found.equations.error()
                effects_rank = network.workers + network.firms - network.components
                noise = found.squares / max(network.observations - effects_rank - fit.rank, 1)
                share = float(noise * max(error) / network.total / net_variance)
                fit = replace(fit, error=error, error_share=share)
            notices = _imprecision(fit.error_share) + _offset(net_variance, before)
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

    def beside_periods(
        self, solver: Solver | None, blocks: Blocks, runs: Integers
    ) -> tuple[Coefficients, list[int]]:
        """A fit with a dummy for each run of periods too, and the columns that share a trend."""
        design = self.design.with_dummies(np.zeros(0, int), runs[-1] + 1)
        blocks = blocks.netted(runs=runs)
        found = ControlRegression(design, solver, blocks).solve()
        if solver is None:
            return found, []
        return found, shared_trend(blocks, [*self.clocks, design.groups[-1][1]], found)

    def refuse_trend_of_periods(self, solver: Solver, blocks: Blocks, runs: Integers) -> None:
        """For a model whose effects hold a dummy for each period."""
        self._refuse(self.beside_periods(solver, blocks, runs)[1], TREND_OF_PERIODS)


def _variances(blocks: Blocks, coefficients: Floats) -> tuple[float, float]:
    """Roughly the outcome's, before and net of the controls."""

    def of_block(block: Block, rows: Mask) -> tuple[Floats, Floats]:
        return block.outcome[rows], block.design.rows(rows) @ coefficients

    some = blocks.marking(slice(None, None, 1 + blocks.network.observations // SAMPLE))
    outcome, part = blocks.collect(of_block, some)
    return outcome.var(), np.var(outcome - part)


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
