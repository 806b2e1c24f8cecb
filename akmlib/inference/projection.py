"""Regress firm or worker effects on covariates, with leave-out standard errors.

With Q the covariates on the rows, the slopes (QᵀQ)⁻¹QᵀFφ̂ are weighted sums of the effects. So
each is linear in the outcome, aᵀy, and its variance is aᵀΩa.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError
from akmlib.estimators.leave_out.estimate import estimate_sums
from akmlib.estimators.leave_out.forms import Group
from akmlib.estimators.requirements import require_leave_out_set
from akmlib.estimators.workspace import Workspace
from akmlib.network import Network
from akmlib.notices import Notice, log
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
NOT_POSITIVE = (
    "The estimated variance of {terms} of the terms is not positive, so their standard errors are "
    "left empty. If too few movers inform them, use coarser covariates. With centred covariates "
    "the constant is zero by construction, and has no error."
)
LACKING = (
    "The regression leaves out {rows} rows in which a covariate is missing or undefined. They "
    "still help to estimate the effects."
)


@dataclass(frozen=True)
class Covariates:
    """Q on the rows that are `used`. `labels` are its `names` with a file's value labels."""

    names: list[str]
    labels: list[str]
    columns: sparse.csc_array
    used: Integers
    notices: list[Notice]


def project(
    panel: Panel,
    covariates: str | pd.DataFrame | pd.Series,
    effect: str = "firm",
    *,
    formula: str | None = None,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The `estimate` and `se` of each term, in a regression over the rows of a leave-out set.

    `covariates` is a formula over the columns of the panel's source, written as for controls:
    "np.log(size) + C(sector)". A constant is added, and the effects average zero over the sample.
    Rows that lack a covariate are left out of this regression alone, and a notice counts them.

    It may also be a frame with the source's rows. Each of its columns is then a term, or a set of
    dummies if it holds text, unless a `formula` builds the terms from them.

    The errors include that of any joint controls' coefficients. They allow any correlation within
    a mover's match. For worker effects they assume that stayers' match shocks vary as much as
    movers', since no data tell them from a stayer's own effect.
    A variance that is not positive leaves `se` empty, and `attrs["notices"]` says so.
    """
    workspace = Workspace.of(panel, exact, draws, seed)
    if effect not in ("firm", "worker"):
        raise InputError(f"The effect {effect!r} is unknown. Choose 'firm' or 'worker'.")
    require_leave_out_set(panel)
    given = _covariates(panel, covariates, formula)
    log(given.notices)
    terms, matrix, shift = _with_constant(given, panel.observations)
    weighted = matrix if panel.weights is None else sparse.diags_array(panel.weights) @ matrix
    bread = _inverse((matrix.T @ weighted).toarray(), terms)
    bread[:, 0] -= bread @ shift

    found = estimate_sums(
        workspace, _weights_on_effects(workspace.network, weighted, bread, effect)
    )
    # A variance that is mere rounding, beside that of a slope on pure noise, is no variance.
    positive = found["variance"] > 1e-20 * workspace.outcomes.variance * np.abs(bread.diagonal())
    table = pd.DataFrame(
        {"estimate": found["estimate"], "se": found["variance"].where(positive) ** 0.5}
    )
    table.index = pd.Index(terms, name="term")
    table.attrs["notices"] = [*dict.fromkeys(given.notices), *found.attrs["notices"]]
    table.attrs["names"] = [CONSTANT, *given.names]
    if not positive.all():
        missing = Notice("no_standard_error", NOT_POSITIVE, terms=np.count_nonzero(~positive))
        table.attrs["notices"].insert(0, missing)
    return table


def _weights_on_effects(
    network: Network, covariates: sparse.csr_array, bread: Floats, effect: str
) -> LinearOperator:
    """The weights that each slope gives the centred effects. An operator, as it can be vast."""
    whole = Group.whole(network)
    is_firm = effect == "firm"
    part = whole.firm if is_firm else whole.worker
    node = network.firm if is_firm else network.worker
    weight = whole.firm_weight if is_firm else whole.worker_weight
    rows = np.arange(network.observations)
    totals = sparse.csr_array((np.ones(len(rows)), (network.on_rows(node), rows))) @ covariates

    def times(slopes: Floats) -> Floats:
        of_nodes = totals @ (bread @ slopes)
        of_nodes -= np.multiply.outer(weight / weight.sum(), of_nodes.sum(axis=0))
        return part.T @ of_nodes

    return LinearOperator((part.shape[1], len(bread)), times, matmat=times, dtype=float)


def _covariates(panel: Panel, covariates: Any, formula: str | None) -> Covariates:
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
    return Covariates(names, labels, columns[:, kept], used, variables.notices)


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
    return replace(_of_formula(formula, variables), names=names, labels=names)


def _require_variation(frame: pd.DataFrame) -> None:
    for name, column in frame.items():
        if len(column) and not column.hasnans and (column == column.iloc[0]).all():
            raise InputError(
                f"The covariate {name!r} is constant in this sample, so it is collinear with the "
                "constant that is always added. Drop it."
            )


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


def _inverse(products: Floats, terms: list[str]) -> Floats:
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
