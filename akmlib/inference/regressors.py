"""The right-hand side of a projection: a formula or a frame becomes checked columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError
from akmlib.notices import Notice
from akmlib.panel import Panel
from akmlib.panel.alignment import in_panel_order
from akmlib.panel.cells.columns import Intake, match_names
from akmlib.panel.cells.missing import without_codes
from akmlib.panel.cells.variables import Variables
from akmlib.panel.controls.design import ControlMatrix
from akmlib.panel.controls.formula import parse
from akmlib.panel.covariates import named, passed

CONSTANT = "constant"
MOST_TERMS = 500
# A term is refused when less than this share of its variation is its own.
COLLINEAR = 1e-10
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


def covariates_of(panel: Panel, covariates: Any, formula: str | None) -> Covariates:
    if isinstance(covariates, str):
        if formula is not None:
            raise InputError("There are two formulas. Give one, as project(panel, 'np.log(size)').")
        _refuse_outcome(panel, covariates)
        return _of_formula(covariates, named(panel, parse(covariates).uses))
    if np.ndim(covariates) == 0 or (isinstance(covariates, np.ndarray) and covariates.ndim > 1):
        raise InputError(
            "Give the covariates as a formula, such as 'size + C(sector)', or as a frame."
        )
    if formula is not None:
        return _of_formula(formula, passed(panel, covariates, parse(formula).uses))
    values, notices = in_panel_order(covariates, panel, "rows of covariates")
    return _of_columns(pd.DataFrame(values), Intake(panel.roles.codes, notices))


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
        defined = np.flatnonzero(design.defined(np.arange(len(used))))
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


def _of_columns(frame: pd.DataFrame, intake: Intake) -> Covariates:
    """As the formula that lists every column, with terms that carry the columns' own names."""
    if frame.shape[1] == 0:
        raise InputError("There are no covariates. Give a frame with at least one column.")
    columns = {}  # under names that any formula can read
    for number, (name, column) in enumerate(frame.items()):
        column = without_codes(column.infer_objects(), name, intake)
        if column.dtype.kind in "Mmc":
            raise InputError(f"The covariate {name!r} holds {column.dtype} values. Give numbers.")
        if column.dtype.kind in "biuf":
            columns[f"x{number}"] = pd.Series(column.to_numpy(float, na_value=np.nan))
        else:
            codes, levels = pd.factorize(column.mask(column.isin([""])), sort=True)
            levels = pd.Index(list(levels), dtype=object, tupleize_cols=False)
            columns[f"x{number}"] = pd.Series(pd.Categorical.from_codes(codes, levels))
    variables = Variables(pd.DataFrame(columns), notices=intake.notices)
    formula = " + ".join(columns)
    complete = variables.at(~variables.lacking(parse(formula).uses)).frame
    _require_variation(complete.set_axis(frame.columns, axis="columns"))

    names = []
    for name, (_, column) in zip(frame.columns, complete.items(), strict=True):
        is_number = column.dtype.kind == "f"
        names += [str(name)] if is_number else [f"{name}[{v}]" for v in column.cat.categories[1:]]
    found = _of_formula(formula, variables)
    terms = dict(zip(map(str, frame.columns), found.terms.values(), strict=True))
    return replace(found, names=names, labels=names, terms=terms)


def _require_variation(frame: pd.DataFrame) -> None:
    for name, column in frame.items():
        if len(column) and not column.hasnans and (column == column.iloc[0]).all():
            raise InputError(
                f"The covariate {name!r} is constant in this sample, so it is collinear with the "
                "constant that is always added. Drop it."
            )


def with_constant(given: Covariates, all_rows: int) -> tuple[list[str], sparse.csr_array, Floats]:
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


def checked_inverse(products: Floats, terms: list[str]) -> Floats:
    scale = np.sqrt(np.outer(products.diagonal(), products.diagonal())).clip(1e-300)
    left = products / scale
    for k, term in enumerate(terms):
        if left[k, k] <= COLLINEAR:
            raise InputError(
                f"The covariate {term!r} is collinear with the constant and the covariates "
                "before it. Drop one of them, or centre a power, as in I((year-2010)**3)."
            )
        left -= np.outer(left[k], left[k] / left[k, k])
    return np.linalg.inv(products / scale) / scale
