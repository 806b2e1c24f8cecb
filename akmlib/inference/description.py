"""A paper's first table: who is in the data, and who is left in the samples that are estimated."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Floats, Integers
from akmlib.data import Panel, covariates
from akmlib.data.design import column_from
from akmlib.data.expressions import Factor, uses_of
from akmlib.data.formula import parse
from akmlib.errors import InputError, attempt
from akmlib.inference.samples import SAMPLES, already_narrowed, as_result
from akmlib.notices import Notice

MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Variable:
    """A value for each row of the whole panel: a number, or the place of one of the `levels`.

    A missing number is NaN, and a missing level is −1.
    """

    name: str
    values: Floats | Integers
    levels: list[str] | None = None

    def described(self, rows: Integers, weights: Floats | None) -> dict[str, float]:
        values = self.values[rows]
        is_known = self._is_known(values)
        weights = np.ones(len(rows)) if weights is None else weights
        values = values[is_known]
        share = weights[is_known] / weights[is_known].sum()
        if self.levels is None:
            mean = share @ values
            sd = np.sqrt(share @ (values - mean) ** 2)
            facts = {f"{self.name}: mean": mean, f"{self.name}: sd": sd}
        else:
            shares = np.bincount(values, share, len(self.levels))
            facts = dict(zip((f"{self.name}: {k}" for k in self.levels), shares, strict=True))
        if not is_known.any():
            facts = dict.fromkeys(facts, np.nan)
        if not self._is_known(self.values).all():
            facts[f"{self.name}: rows missing"] = np.count_nonzero(~is_known)
        return facts

    def _is_known(self, values: Floats) -> Floats:
        return np.isfinite(values) if self.levels is None else values >= 0


@checked
def describe_samples(panel: Panel, columns: Iterable[str] | str = ()) -> pd.DataFrame:
    """A paper's first table: all rows, the largest component and the leave-out set, side by side.

    Parameters
    ----------
    panel : Panel
        The whole panel.
    columns : list of str, optional
        Terms as in a formula, such as `["age", "C(sex)"]`. A number gets its mean and standard
        deviation, and a category the share of each level. By default only the outcome is described.

    Returns
    -------
    pandas.DataFrame
        A column for each sample: its sizes, the outcome before any controls, and the `columns`.
        Means and shares are over the rows that have a value, under any weights.

    Examples
    --------
    >>> table = akm.describe_samples(akm.datasets.baseball_panel(), ["experience"])
    >>> table.loc[["observations", "movers", "experience: mean"]].round(1)
                          all  largest  leave-out
    observations      26426.0  26426.0    25210.0
    movers             2892.0   2892.0     2892.0
    experience: mean      5.8      5.8        6.0
    """
    outcome = f"log {panel.roles.outcome}" if panel.roles.log else str(panel.roles.outcome)
    variables = [Variable(outcome, panel.raw_outcome)]
    for term in [columns] if isinstance(columns, str) else columns:
        variables += _variables(panel, str(term))

    table = {}
    notices = already_narrowed(panel)
    for name, select in SAMPLES.items():
        with attempt() as failure:
            sample = select(panel)
            table[name] = _sizes(sample)
            rows = panel.places_of(sample)
            for variable in variables:
                table[name] |= variable.described(rows, sample.weights)
        if failure:
            notices.append(Notice("sample_missing", failure[0].reason))
    remarks = [] if panel.weights is None else ["The rows are weighted."]
    remarks += panel.on_imputing
    return as_result(pd.DataFrame(table, dtype=float), "samples", notices, remarks)


def _sizes(sample: Panel) -> dict[str, float]:
    movers = sample.network.movers
    return {
        "observations": sample.observations,
        "workers": sample.workers,
        "firms": sample.firms,
        "movers": movers.workers,
        "observations per worker": sample.observations / sample.workers,
        "workers per firm": sample.network.matches / sample.firms,
        "movers per firm": movers.matches / sample.firms,
    }


def _variables(panel: Panel, formula: str) -> list[Variable]:
    if formula in panel.source.names:
        formula = f"`{formula}`"  # a name may have spaces
    terms = parse(formula).terms
    if any(len(term) > 1 for term in terms):
        raise InputError(f"{formula!r} has an interaction. Describe each column, or write I(a*b).")
    return [_variable(panel, factor) for (factor,) in terms]


def _variable(panel: Panel, factor: Factor) -> Variable:
    if factor.category is not None:
        return _category(factor.category, covariates.groups(panel, factor.category))
    name = factor.label.strip("`")
    values = column_from(factor, covariates.named(panel, uses_of([factor])))
    if values.dtype.kind in "Mm":
        raise InputError(f"{name!r} holds dates. Describe a number, such as I({name}.dt.year).")
    if values.dtype.kind in "biuf" and not factor.label.startswith("C("):
        return Variable(name, values.to_numpy(float, na_value=np.nan))
    return _category(name, values)


def _category(name: str, values: pd.Series) -> Variable:
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{name!r} has {len(levels):,} levels; the limit is {MOST_LEVELS}. Use coarser ones."
        )
    return Variable(name, codes, [str(level).removesuffix(".0") for level in levels])
