"""The right-hand side of a projection: a formula becomes checked columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.data import Panel
from akmlib.data.columns import match_names
from akmlib.data.covariates import named
from akmlib.data.design import ControlMatrix
from akmlib.data.formula import parse
from akmlib.data.variables import Variables
from akmlib.errors import InputError
from akmlib.linalg.collinearity import COLLINEAR, sweep
from akmlib.notices import Notice

CONSTANT = "constant"
MOST_TERMS = 500
# A term is refused when less than this share of its variation is its own.
LACKING = (
    "The regression leaves out {rows} rows in which a covariate is missing or undefined. They "
    "still help to estimate the effects."
)


@dataclass(frozen=True)
class Covariates:
    """Q on the rows that are `used`. `labels` are its `names` with a file's value labels.

    `terms` gives the columns of each term of the formula.
    """

    names: list[str]
    labels: list[str]
    terms: dict[str, list[int]]
    columns: sparse.csc_array
    used: Integers
    notices: list[Notice]


def covariates_of(panel: Panel, formula: str) -> Covariates:
    _refuse_outcome(panel, formula)
    uses = parse(formula).uses
    variables = named(panel, uses)
    variables.require_true_years(uses, panel.roles.codes)
    return _of_formula(formula, variables)


def _refuse_outcome(panel: Panel, formula: str) -> None:
    outcome = panel.roles.outcome
    uses = parse(formula).uses
    places = match_names(panel.source.names, [outcome, *uses], "the data")
    if any(places.get(name) == places[outcome] for name in uses):
        raise InputError(f"The outcome {outcome!r} is among the covariates. Take it out.")


def _of_formula(formula: str, variables: Variables) -> Covariates:
    rows = len(variables.frame)
    used = np.flatnonzero(~variables.lacking(parse(formula).uses))
    if len(used):
        variables = variables.at(used)
        _require_variation(variables.frame)
        design = ControlMatrix.of(formula, variables)
        defined = np.flatnonzero(design.defined())
        used = used[defined]
    if not len(used):
        raise InputError("In every row a covariate is missing or undefined. Check the columns.")
    if len(used) < rows:
        variables.notices.append(Notice("covariates_missing", LACKING, rows=rows - len(used)))
    columns = design.rows(defined).tocsc()
    # A band that no row falls in is no term.
    is_dummy = np.array([name.endswith("]") for name in design.names])
    kept = np.flatnonzero((np.diff(columns.indptr) > 0) | ~is_dummy)
    names, labels = ([each[k] for k in kept] for each in (design.names, design.labels))
    terms = {
        term: np.flatnonzero(np.isin(kept, own)).tolist() for term, own in design.terms.items()
    }
    terms = {term: own for term, own in terms.items() if own}
    return Covariates(names, labels, terms, columns[:, kept], used, variables.notices)


def _require_variation(frame: pd.DataFrame) -> None:
    for name, column in frame.items():
        if len(column) and not column.hasnans and (column == column.iloc[0]).all():
            raise InputError(
                f"The covariate {name!r} is constant in this sample, so it is collinear with the "
                "constant that is always added. Drop it."
            )


@dataclass(frozen=True, eq=False)
class Regressors:
    """Q with a constant: its `labels`, its `columns`, and their weighted cross-`products`.

    A full column is centred, to keep its digits. `inverse` gives the slopes on the centred columns
    from Qᵀy, and `bread`ᵀ those on the columns as they were.
    """

    panel: Panel
    labels: list[str]
    columns: sparse.csr_array
    products: Floats
    inverse: Floats
    bread: Floats

    @classmethod
    def of(cls, panel: Panel, given: Covariates) -> Self:
        labels, columns, shift = _with_constant(given, panel.observations)
        weighted = columns if panel.weights is None else sparse.diags_array(panel.weights) @ columns
        products = (columns.T @ weighted).toarray()
        inverse = _checked_inverse(products, labels)
        bread = inverse.copy()
        bread[:, 0] -= inverse @ shift
        return cls(panel, labels, columns, products, inverse, bread)

    @property
    def spread(self) -> Floats:
        """The covariates' covariance."""
        means = self.products[0] / self.products[0, 0]
        return self.products / self.products[0, 0] - np.outer(means, means)

    @cached_property
    def by_match(self) -> sparse.csr_array:
        """Each match's weighted sum of the columns."""
        return self.match_totals(np.ones(self.panel.observations))

    def match_totals(self, values: Floats) -> sparse.csr_array:
        """The same, with each row times its value."""
        weights = self.panel.weights
        rows = np.arange(len(values) + 1, dtype=np.int32)
        start = np.append(self.panel.network.row_start, rows[-1])
        entries = values if weights is None else weights * values
        return sparse.csr_array((entries, rows[:-1], start)) @ self.columns


def _with_constant(given: Covariates, all_rows: int) -> tuple[list[str], sparse.csr_array, Floats]:
    """The terms, their columns, and the mean taken from each full one to keep its digits.

    In a row that is not used every column is zero, the constant too.
    """
    terms = [CONSTANT, *given.labels]
    columns = given.columns
    rows = len(given.used)
    if len(terms) > MOST_TERMS:
        raise InputError(
            f"The covariates make {len(terms):,} terms; the limit is {MOST_TERMS}. Use coarser "
            "categories, and check that no numeric column holds text."
        )
    if len(set(terms)) < len(terms):
        raise InputError(f"Two terms have one name, or one is named {CONSTANT!r}. Rename it.")
    filled = np.diff(columns.indptr)
    shift = columns.sum(axis=0) / rows * (filled == rows)
    columns.data -= np.repeat(shift, filled)
    # What centring leaves of a constant is rounding, which must not pass for variation.
    columns.data[np.abs(columns.data) < np.repeat(1e-12 * np.abs(shift), filled)] = 0
    matrix = sparse.hstack([sparse.csc_array(np.ones((rows, 1))), columns], "csr")
    if rows < all_rows:
        placed = sparse.csr_array((np.ones(rows), (given.used, np.arange(rows))), (all_rows, rows))
        matrix = placed @ matrix
    return terms, matrix, np.append(0, shift)


def _checked_inverse(products: Floats, terms: list[str]) -> Floats:
    scale = np.sqrt(np.outer(products.diagonal(), products.diagonal())).clip(1e-300)
    kept, _ = sweep(products / scale, np.full(len(terms), COLLINEAR))
    for term in np.delete(terms, kept).tolist():
        raise InputError(
            f"The covariate {term!r} is collinear with the constant and the covariates "
            "before it. Drop one of them, or centre a power, as in I((year-2010)**3)."
        )
    return np.linalg.inv(products / scale) / scale
