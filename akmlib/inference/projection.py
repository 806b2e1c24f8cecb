"""Regress firm or worker effects on covariates, with leave-out standard errors.

With Q the covariates on the rows, the slopes (QᵀQ)⁻¹QᵀFφ̂ are weighted sums of the effects. So
each is linear in the outcome, aᵀy, and its variance is aᵀΩa.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from akmlib.arrays import Floats
from akmlib.errors import InputError
from akmlib.estimators.leave_out.estimate import estimate_sums
from akmlib.estimators.leave_out.forms import Group
from akmlib.estimators.requirements import require_leave_out_set
from akmlib.estimators.workspace import Workspace
from akmlib.network import Network
from akmlib.notices import Notice
from akmlib.panel import Panel
from akmlib.panel.cells.columns import require_columns
from akmlib.panel.controls import Controls
from akmlib.panel.controls.formula import formula_columns

CONSTANT = "constant"
MOST_TERMS = 500
# A term is refused when less than this share of its variation is its own.
COLLINEAR = 1e-10
NOT_POSITIVE = (
    "The estimated variance of {terms} of the terms is not positive, so their standard errors are "
    "left empty. If too few movers inform them, use coarser covariates. With centred covariates "
    "the constant is zero by construction, and has no error."
)


def project(
    panel: Panel,
    covariates: pd.DataFrame | pd.Series,
    effect: str = "firm",
    *,
    formula: str | None = None,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The `estimate` and `se` of each term, in a regression over the rows of a leave-out set.

    `covariates` has the rows of the panel's source. A constant is added, and a column of text or
    categories becomes dummies for all its values but the first. A `formula`, written as for
    controls, builds the terms from those columns instead. The effects average zero.

    The errors include that of any joint controls' coefficients. They allow any correlation within
    a mover's match. For worker effects they assume that stayers' match shocks vary as much as
    movers', since no data tell them from a stayer's own effect.
    A variance that is not positive leaves `se` empty, and `attrs["notices"]` says so.
    """
    workspace = Workspace.of(panel, exact, draws, seed)
    if effect not in ("firm", "worker"):
        raise InputError(f"The effect {effect!r} is unknown. Choose 'firm' or 'worker'.")
    require_leave_out_set(panel)
    if np.ndim(covariates) == 0 or (isinstance(covariates, np.ndarray) and covariates.ndim > 1):
        raise InputError("Give the covariates as a frame, such as frame[['size', 'sector']].")
    frame = pd.DataFrame(panel.aligned(covariates, "rows of covariates")).infer_objects()
    columns = _of_columns(frame) if formula is None else _of_formula(frame, formula)
    terms, matrix, shift = _with_constant(*columns)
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
    table.attrs["notices"] = found.attrs["notices"]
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


def _of_columns(frame: pd.DataFrame) -> tuple[list[str], sparse.csc_array]:
    """As the formula that lists every column, with terms that carry the columns' own names."""
    if frame.shape[1] == 0:
        raise InputError("There are no covariates. Give a frame with at least one column.")
    _require_values(frame)
    names = []
    columns = {}  # under names that any formula can read
    terms = []
    for number, (name, column) in enumerate(frame.items()):
        stand_in = f"x{number}"
        if column.dtype.kind in "Mmc":
            raise InputError(f"The covariate {name!r} holds {column.dtype} values. Give numbers.")
        if column.dtype.kind in "biuf":
            columns[stand_in] = column.to_numpy(float)
            terms.append(stand_in)
            names.append(str(name))
        else:
            columns[stand_in], levels = pd.factorize(column, sort=True)
            terms.append(f"C({stand_in})")
            names += [f"{name}[{level}]" for level in levels[1:]]
    return names, _of_formula(pd.DataFrame(columns), " + ".join(terms))[1]


def _of_formula(frame: pd.DataFrame, formula: str) -> tuple[list[str], sparse.csc_array]:
    names = formula_columns(formula)
    rows = np.arange(len(frame))
    require_columns(frame, names)
    _require_values(frame[names])
    built = Controls.build(formula, frame[names], rows)
    if undefined := np.sum(~built.usable(rows)):
        raise InputError(
            f"The formula {formula!r} is infinite or undefined in {undefined:,} of the sample's "
            "rows. Change it, or drop those rows before building the panel."
        )
    return built.names, built.rows(rows).tocsc()


def _require_values(frame: pd.DataFrame) -> None:
    for name, column in frame.items():
        if missing := np.sum(column.isna() | column.isin(["", np.inf, -np.inf])):
            raise InputError(
                f"The covariate {name!r} is missing or infinite in {missing:,} of the sample's "
                "rows. Fill it in, or drop those rows before building the panel."
            )
        if (column == column.iloc[0]).all():
            raise InputError(
                f"The covariate {name!r} is constant in this sample, so it is collinear with the "
                "constant that is always added. Drop it."
            )


def _with_constant(
    terms: list[str], columns: sparse.csc_array
) -> tuple[list[str], sparse.csr_array, Floats]:
    """The terms, their columns, and the mean taken from each full one to keep its digits."""
    terms = [CONSTANT, *terms]
    rows = columns.shape[0]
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
