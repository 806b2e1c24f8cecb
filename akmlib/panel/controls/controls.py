"""Controls: the X of  y = Xγ + μ_i + φ_j + u,  its fitted γ, and what to know about that fit."""

import logging
import warnings
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.errors import InputError
from akmlib.linalg import Solver
from akmlib.notices import Notice
from akmlib.panel.cells.columns import require_columns
from akmlib.panel.controls.design import ControlMatrix, indicator
from akmlib.panel.controls.equations import ControlError, Equations
from akmlib.panel.controls.formula import EXAMPLE, formula_columns, parse
from akmlib.panel.controls.regression import Coefficients, ControlRegression

# From this share of the net variance, the error in γ̂ shows in a table's second decimal.
NOTICEABLE = 0.005
# A first step of k controls on n workers explains up to k / n of the variance by chance. That is
# a loose bound, so the notice waits for this share, and for more than a few controls.
BY_CHANCE = 0.02
FEW = 10
REMEDY = (
    "If that is age against the year, the usual remedy is a profile that is flat at 40, or at "
    f"another age well inside the sample: {EXAMPLE}."
)


@dataclass(frozen=True)
class ControlFit:
    """γ, and the controls left out. `error` is how much γ̂'s error matters, in a joint fit."""

    coefficients: pd.Series
    dropped: dict[str, str]
    notices: tuple[Notice, ...] = ()
    error: ControlError | None = None


@dataclass(frozen=True, eq=False)
class Controls:
    """The design of every row of the source. Samples find their rows in it by position."""

    design: ControlMatrix
    finite: Mask | None
    logged: set[str] = field(default_factory=set)

    @classmethod
    def build(cls, formula: str, frame: pd.DataFrame, position: Integers) -> Self:
        """From the rows of the source frame that stand at `position`, which rises."""
        design = ControlMatrix.of(formula, frame)
        if position[-1] >= len(position):
            cells = np.zeros((position[-1] + 1, design.cells.shape[1]), design.cells.dtype)
            cells[position] = design.cells
            design = replace(design, cells=cells)
        finite = np.isfinite(design.table.sum(axis=1))
        design.table.data[np.repeat(~finite, np.diff(design.table.indptr))] = 0
        return cls(design, None if finite.all() else finite)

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

    def usable(self, position: Integers) -> Mask:
        """Which of the rows at `position` have every control finite."""
        if self.finite is None:
            return np.ones(len(position), bool)
        return np.logical_and.reduce(self.finite[self.design.cells[position]], axis=1)

    def rows(self, position: Integers) -> sparse.csr_array:
        """X for the rows at `position`."""
        table = self.design.table
        return indicator(self.design.cells[position], table.shape[0]) @ table

    def part(self, fit: ControlFit, position: Integers) -> Floats:
        """Xγ for the rows at `position`."""
        return self.design.times(self._all_coefficients(fit), position)

    def predict(self, fit: ControlFit, frame: pd.DataFrame) -> Floats:
        """Xγ for new rows."""
        needed = formula_columns(self.formula)
        require_columns(frame, needed)
        if pooling := [f.label for term in parse(self.formula) for f in term if f.pools_rows]:
            warnings.warn(
                f"{pooling[0]} is computed afresh from the rows to be predicted, so it is the "
                "fitted control only if they are the fit's own. Compute it as a column first.",
                stacklevel=3,
            )
        try:
            design = ControlMatrix.of(self.formula, frame, self.design.specs)
            part = design.times(self._all_coefficients(fit), np.arange(len(frame)))
        except InputError:
            part = np.array(np.nan)
        if not np.isfinite(part).all() or frame[needed].isna().any(axis=None):
            raise InputError(
                f"The controls {needed} have missing values, or values of a kind or category that "
                "the fit never saw. Drop or recode those rows."
            )
        return part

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
        found = ControlRegression(self.design, effects, position, outcome, weights).solve(
            self.finite
        )
        reasons = {self.names[k]: why for k, why in sorted(found.dropped.items())}
        values = pd.Series(found.values, self.names, name="coefficient").drop(list(reasons))

        network = solver.network
        error = None if found.equations is None else found.equations.error()
        if joint:
            some = slice(None, None, 1 + len(position) // 200_000)
            net_variance = np.var(outcome[some] - self.design.times(found.values, position[some]))
            notices = self._normalisation(found, net_variance > 1.1 * outcome[some].var())
            freedom = network.observations - network.workers - network.firms + network.components
            # Controls that are nearly collinear are imprecise for the reason already given.
            if error is not None and net_variance > 0 and not found.nearly:
                noise = found.squares / max(freedom - len(values), 1)
                notices += _imprecision(noise * max(error) / network.total / net_variance)
        else:
            notices = _chance_fit(len(values), network.workers)
        # A Python user might never look at the notices. Once will do for all the samples.
        for notice in notices:
            if notice.code not in self.logged:
                logging.getLogger(__name__).warning(notice)
                self.logged.add(notice.code)
        return ControlFit(values, reasons, tuple(notices), error), found.equations

    def _normalisation(self, found: Coefficients, adds_variance: bool) -> list[Notice]:
        """Say so if the split rests on how the formula was written, rather than on the data."""

        def terms_of(columns: list[int]) -> str:
            chosen = set(columns)
            return ", ".join(term for term, own in self.terms.items() if chosen.intersection(own))

        if found.normalised:
            return [
                Notice(
                    "controls_normalised",
                    "Some controls are collinear with the effects, so the split depends on a "
                    f"normalisation. A coefficient of {terms_of(found.normalised)} was normalised "
                    f"to zero; another choice would give other shares. {REMEDY}",
                )
            ]
        if found.unidentified:
            return [
                Notice(
                    "controls_unidentified",
                    f"Some levels of {terms_of(found.unidentified)} cannot be told apart from the "
                    "effects, so the split depends on a normalisation. Their coefficients were "
                    "normalised to be as small as possible, and the effects take the rest. "
                    f"{REMEDY}",
                )
            ]
        if found.nearly:
            return [
                Notice(
                    "controls_nearly_collinear",
                    f"{terms_of(found.nearly)} and the worker effects are nearly collinear, so "
                    "the split rests on a normalisation: the slope that the formula happens to "
                    f"rule out. I(age**2), for one, makes pay flat at age 0. {REMEDY}",
                )
            ]
        if adds_variance:
            return [
                Notice(
                    "controls_add_variance",
                    "The outcome varies more net of the controls than before, so the effects are "
                    "offsetting them and the split rests on a normalisation. A trend in the year "
                    "also takes in the growth of pay with age, and the reverse; and a term such "
                    "as year:C(sex) compares its groups in the year 0. Measure such a variable "
                    f"from the middle of its range, or try --control-fit first-step. {REMEDY}",
                )
            ]
        return []


def _imprecision(share: float) -> list[Notice]:
    if share < NOTICEABLE:
        return []
    template = (
        "The controls' coefficients are imprecise, and their error adds roughly {share:.1%} of the "
        "outcome's variance to that of the effects. KSS and debiased OLS remove this. OLS, ridge "
        "and correlated ridge take the coefficients as known: for those, use coarser controls."
    )
    return [Notice("controls_imprecise", template, share=float(share))]


def _chance_fit(controls: int, workers: int) -> list[Notice]:
    if controls <= max(FEW, BY_CHANCE * workers):
        return []
    template = (
        "Every method takes a first step's coefficients as known. With {controls} controls, chance "
        "alone can move up to about {share:.1%} of the variance from the effects to the controls. "
        "Use coarser controls, or --control-fit joint, whose error KSS removes."
    )
    share = min(controls / workers, 1.0)
    return [Notice("first_step_large", template, controls=controls, share=share)]
