"""Regress firm or worker effects on covariates, with leave-out standard errors.

With Q the covariates on the rows, the slopes (QᵀQ)⁻¹QᵀFφ̂ are weighted sums of the effects. So
each is linear in the outcome, aᵀy, and the noise gives it the variance aᵀΩa. `drawn` adds that
from which firms and workers are in the sample.
"""

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator

from akmlib.arguments import checked
from akmlib.arrays import Floats, Integers
from akmlib.data import Panel
from akmlib.disclosure import OutputCheck
from akmlib.disclosure.check import REFUSED
from akmlib.disclosure.coefficients import releasable_columns
from akmlib.errors import InputError
from akmlib.estimators.leave_out.bottlenecks import NORMAL
from akmlib.estimators.leave_out.forms import Form, Group, components
from akmlib.estimators.leave_out.ratios import Slopes, explained_share
from akmlib.estimators.leave_out.sums import estimate_sums, joint_test, sums_by
from akmlib.estimators.workspace import Workspace
from akmlib.exhibits.layout import JOINT
from akmlib.inference.drawn import Drawn
from akmlib.inference.regressors import Covariates, Regressors, covariates_of
from akmlib.inference.samples import (
    as_result,
    ols_effects,
    on_leave_out_set,
    remarks_on,
    sizes_of,
    which_sample,
)
from akmlib.linalg import Accuracy
from akmlib.network import Network
from akmlib.notices import Notice, log

NOT_POSITIVE = (
    "The estimated variance of {terms} of the terms is not positive, so their standard errors are "
    "left empty. If too few movers inform them, use coarser covariates. With centred covariates "
    "the constant is zero by construction, and has no error."
)
ALONE = (
    "{terms}: a slope that rests on one firm or one worker describes no population. Its standard "
    "error is for the noise alone, and it is left out of a joint test with others."
)
UNTESTED = (
    "There is no joint test of {terms}, since the slopes' covariance is too poorly measured. "
    "Merge the levels that have few movers."
)
WITHHELD = Notice(
    "slopes_withheld",
    f"Some numbers are withheld, since they rest on {REFUSED}. With a slope go the constant, the "
    "explained share and that term's joint test, which could give it away.",
)
POPULATION = {
    True: "The standard errors allow for the noise, and for which workers and firms were drawn.",
    False: "The standard errors allow for the noise alone, with the workers and firms held fixed.",
}


@checked
def project(
    panel: Panel,
    covariates: str,
    effect: str = "firm",
    *,
    population: bool = True,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    minimum_count: int = 1,
) -> pd.DataFrame:
    """Regress firm or worker effects on covariates, with leave-out standard errors.

    The regression is over the rows of the sample::

        φ̂_j = constant + zᵀ slopes + the rest

    where φ̂_j is OLS's effect of the row's firm, and z holds the row's covariates. The effects
    average zero over the sample. An ordinary regression has the same slopes, but its standard
    errors are far too small, since all the rows of a firm share one estimation error.

    Parameters
    ----------
    panel : Panel
        Any sample. Its leave-out set is used.
    covariates : str
        A formula over the source's columns, written as for controls: `"np.log(size) + C(sector)"`.
        Rows that lack a covariate are left out of this regression alone.
    effect : {"firm", "worker"}, default "firm"
        Which effects to regress.
    population : bool, default True
        Whether the standard errors allow for which firms and workers were drawn, as a claim about
        firms in general needs. False gives KSS's, which hold the true effects fixed.
    exact, draws, seed : optional
        As for `kss`.
    minimum_count : int, default 1
        Above 1, the result goes through the output check, for export from a secure data centre:
        each number must rest on so many workers and firms, and is rounded. 10 is usual.

    Returns
    -------
    pandas.DataFrame
        A row for each slope, with its `estimate`, its `se` and the 95% interval from `low` to
        `high`. `joint_chi2`, `joint_df` and `joint_p` test that its term's slopes are all zero.
        Every row also has the corrected share of the effects' variance that is `explained`, with
        `se_explained`, and the `observations`, `workers` and `firms` of the regression.
        `attrs["notices"]` lists what to know before quoting a number.

    Notes
    -----
    The errors include that of any joint controls' coefficients, and allow any correlation within a
    mover's match. For worker effects they assume that stayers' match shocks vary as much as
    movers', since no data tell them from a stayer's own effect.

    Examples
    --------
    Within a sector of a synthetic register, do larger firms pay more?

    >>> from akmlib.simulation import Register
    >>> rows = Register(workers=2000, firms=50).draw()
    >>> panel = akm.Panel.from_frame(rows, worker="worker", firm="firm", outcome="log_wage")
    >>> table = akm.project(panel, "np.log(size) + C(sector)")
    >>> table.loc[["np.log(size)"], ["estimate", "se"]].round(3)
                  estimate     se
    term
    np.log(size)     0.028  0.021
    >>> round(float(table["explained"].iloc[0]), 2)
    0.69
    """
    if effect not in ("firm", "worker"):
        raise InputError(f"The effect {effect!r} is unknown. Choose 'firm' or 'worker'.")
    check = OutputCheck(panel, minimum_count, formula=covariates)
    workspace = on_leave_out_set(panel, Accuracy(exact, draws, seed))
    panel = workspace.panel
    given = covariates_of(panel, covariates)
    log(given.notices)
    design = Regressors.of(panel, given)
    weights = _weights_on_effects(workspace.network, design, effect)
    found = estimate_sums(workspace, weights)
    places = {term: [column + 1 for column in own] for term, own in given.terms.items()}

    variances = pd.Series(found.covariance.diagonal().copy(), pd.Index(design.labels, name="term"))
    tested: dict[str, tuple] = {term: (own,) for term, own in places.items()}
    alone = []
    if population:
        of_constant, *drawn = Drawn.by_term(workspace, design, effect, [[0], *places.values()])
        variances.iloc[0] += of_constant.variances[0]
        for (term, own), its in zip(places.items(), drawn, strict=True):
            variances.iloc[own] += its.variances[own]
            tested[term] = its.for_joint_test(own)
            if its.alone[own].any():
                alone.append(term)
    tests = {term: joint_test(workspace, weights, found, *own) for term, own in tested.items()}

    # A variance that is mere rounding, beside that of a slope on pure noise, is no variance.
    positive = variances > 1e-14 * workspace.outcomes.variance * np.abs(design.bread.diagonal())
    table = pd.DataFrame({"estimate": found.values, "se": variances.where(positive) ** 0.5})
    slopes = Slopes(found, weights, design.spread)
    explained = explained_share(workspace, slopes, _variance_of(panel, effect, given.used))
    notices = [*explained.notices, *dict.fromkeys(given.notices), *found.notices]
    notices += workspace.panel.control_fit.notices
    if alone:
        notices.append(Notice("rests_on_one", ALONE, terms=", ".join(alone)))
    if not positive.all():
        missing = Notice("no_standard_error", NOT_POSITIVE, terms=np.count_nonzero(~positive))
        notices.insert(0, missing)
    if untested := [term for term, test in tests.items() if test.df > 1 and np.isnan(test.p)]:
        notices.append(Notice("no_joint_test", UNTESTED, terms=", ".join(untested)))

    table["low"] = table["estimate"] - NORMAL * table["se"]
    table["high"] = table["estimate"] + NORMAL * table["se"]
    of_slopes = [tests[term] for term, own in places.items() for _ in own]
    table[JOINT] = np.array([[np.nan] * len(JOINT), *of_slopes])
    table = table.assign(explained=explained.estimate, se_explained=explained.se)
    table = table.assign(**sizes_of(panel, given.used))

    if not check.rules.are_off:
        shown = _releasable(table, workspace, given, effect, check)
        if not shown.equals(table):
            notices = [WITHHELD, *notices]
        table = shown
    remarks = [POPULATION[population], which_sample(panel), *remarks_on(panel)]
    codes = dict(zip(given.labels, given.names, strict=True))
    codes = {label: name for label, name in codes.items() if label != name and label in table.index}
    table = as_result(table, "projection", notices, remarks, effect=effect, codes=codes)
    return check.released(table)


def _releasable(
    table: pd.DataFrame, workspace: Workspace, given: Covariates, effect: str, check: OutputCheck
) -> pd.DataFrame:
    """The rows that pass, with any other number blank that could give away one that does not."""
    panel, rules = workspace.panel, check.rules
    is_used = np.zeros(panel.observations, bool)
    is_used[given.used] = True
    check.require(rules.allow_rows(panel, is_used), "The regression")
    effects = ols_effects(workspace)
    values = getattr(effects, effect)[getattr(workspace.network, effect)]
    regressed = workspace.network.on_rows(values)[is_used]
    slopes = list(range(len(given.names)))
    used = panel.select(is_used, "")
    allowed = releasable_columns(used, given.columns.tocsr(), given.terms, slopes, rules, regressed)
    check.require(bool(allowed), "Every slope")

    table = table.copy()
    for own in given.terms.values():
        if not set(own) <= set(allowed):
            table.loc[table.index[1:][own], JOINT] = np.nan
    is_whole = allowed == slopes
    # The slopes and the explained share give the effects' variance.
    if not (is_whole and rules.allow_rows(panel, is_used, [effects])):
        table[["explained", "se_explained"]] = np.nan
    # The effects average zero, so the constant tells of whatever the other terms leave out.
    has_constant = is_whole and rules.are_apart(panel, is_used, np.ones_like(is_used))
    return table.iloc[[0] * has_constant + [column + 1 for column in allowed]]


def _variance_of(panel: Panel, effect: str, rows: Integers) -> Form:
    """Over all the rows it is one of the usual components, which need no further solves."""
    if len(rows) == panel.observations:
        return components(panel.network)[f"var_{effect}"]
    return Group.of_rows(panel, rows).components()[f"var_{effect}"]


def _weights_on_effects(network: Network, design: Regressors, effect: str) -> LinearOperator:
    """The weights that each slope gives the centred effects. An operator, as it can be vast."""
    whole = Group.whole(network)
    is_firm = effect == "firm"
    part = whole.firm if is_firm else whole.worker
    node = network.firm if is_firm else network.worker
    weight = whole.firm_weight if is_firm else whole.worker_weight
    totals = sums_by(node).tocsr() @ design.by_match
    bread = design.bread

    def times(slopes: Floats) -> Floats:
        of_nodes = totals @ (bread @ slopes)
        of_nodes -= np.multiply.outer(weight / weight.sum(), of_nodes.sum(axis=0))
        return part.T @ of_nodes

    def slopes_of(effects: Floats) -> Floats:
        of_nodes = part @ effects
        return bread.T @ (totals.T @ (of_nodes - np.average(of_nodes, axis=0, weights=weight)))

    shape = part.shape[1], len(bread)
    return LinearOperator(shape, times, slopes_of, times, float, rmatmat=slopes_of)
